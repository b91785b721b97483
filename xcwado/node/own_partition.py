"""A partition of the spool for one run of a command. Blocking.

A command cannot append to a running gateway's partition, so it writes one of its own, which an
OrphanCollector takes over afterwards.
"""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from xcwado.audit.partition import MAIN_PARTITION, SpoolPartition
from xcwado.node.account import acting_as

PREFIX = "reader-"


def owner_of(spool: Path) -> os.stat_result:
    """The status of the folder that shows whose the spool is. Raises OSError."""
    # The spool's folder may be root's and only shared with the service, but the main partition never is.
    return (spool / MAIN_PARTITION if (spool / MAIN_PARTITION).exists() else spool).stat()


def as_owner(spool: Path) -> contextlib.AbstractContextManager[None]:
    """Act as the spool's owner, so that the gateway can read what is written. Raises OSError."""
    owner = owner_of(spool)
    if os.geteuid() == owner.st_uid:
        return contextlib.nullcontext()
    if os.geteuid() != 0:
        raise OSError(errno.EACCES, f"only root and its owner (uid {owner.st_uid}) can write a record there")
    return acting_as(owner.st_uid, owner.st_gid)


def new_partition(spool: Path, lines: Iterable[bytes] = ()) -> SpoolPartition:
    """Return a locked partition, once it and its `lines` are on the disk. Raises OSError."""
    name = f"{PREFIX}{secrets.token_hex(8)}"
    # Until it is locked it has a name that no gateway looks for, or one could take it while it is empty.
    hidden = spool / f".{name}"
    with as_owner(spool), contextlib.ExitStack() as undo:
        undo.callback(shutil.rmtree, hidden, ignore_errors=True)
        partition = undo.enter_context(contextlib.closing(SpoolPartition(hidden)))
        for line in lines:
            partition.append(line)
        partition.flush(partition.files_to_flush())
        partition.folder = hidden.rename(spool / name)
        directory = os.open(spool, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
        undo.pop_all()
    return partition
