"""A lane of the spool for one run of a command, which a gateway adopts afterwards. Blocking."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from xcwado.audit.lane import MAIN_LANE, Lane
from xcwado.process.account import acting_as

PREFIX = "reader-"


def as_owner(spool: Path) -> contextlib.AbstractContextManager[None]:
    """What is written within this can be read by the gateway. Raises OSError."""
    # The spool's folder may be root's and only shared with the service; the main lane is the service's own.
    owner = (spool / MAIN_LANE if (spool / MAIN_LANE).exists() else spool).stat()
    if os.geteuid() not in (0, owner.st_uid):
        raise OSError(errno.EACCES, f"only root and its owner (uid {owner.st_uid}) can write a record there")
    return acting_as(owner.st_uid, owner.st_gid)


def new_lane(spool: Path, lines: Iterable[bytes] = ()) -> Lane:
    """Returns only once the lane and its `lines` are on the disk. It is held until closed. Raises OSError."""
    name = f"{PREFIX}{secrets.token_hex(8)}"
    # Until it is held the lane has a name that no gateway looks for, or one could take it while it is empty.
    hidden = spool / f".{name}"
    with as_owner(spool), contextlib.ExitStack() as undo:
        undo.callback(shutil.rmtree, hidden, ignore_errors=True)
        lane = undo.enter_context(contextlib.closing(Lane(hidden)))
        for line in lines:
            lane.append(line)
        lane.flush(lane.files_to_flush())
        lane.folder = hidden.rename(spool / name)
        directory = os.open(spool, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
        undo.pop_all()
    return lane
