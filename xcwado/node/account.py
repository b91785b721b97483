"""The operating system account that the service runs as."""

import contextlib
import os
import pwd
from collections.abc import Iterator


def account_name() -> str:
    """Return the effective user's name, or its uid if it has none."""
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return str(os.geteuid())


@contextlib.contextmanager
def acting_as(uid: int | None, gid: int | None) -> Iterator[None]:
    """Take on another effective user and group for the block, so that new files belong to them.

    It does nothing unless the process is root and `uid` is given.
    """
    if uid is None or os.geteuid() != 0:
        yield
        return
    groups, own_gid = os.getgroups(), os.getegid()
    try:
        account = pwd.getpwuid(uid)
        gid = account.pw_gid if gid is None else gid
        os.initgroups(account.pw_name, gid)
    except KeyError:
        os.setgroups([])
    os.setegid(own_gid if gid is None else gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(own_gid)
        os.setgroups(groups)
