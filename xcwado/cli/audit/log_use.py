"""Recording that someone reads the spool, in a lane of its own that a gateway then adopts. Blocking."""

import errno
import os
import secrets
import shutil
from pathlib import Path

from xcwado.audit import journal
from xcwado.audit.events import Record
from xcwado.audit.lane import MAIN_LANE, Lane
from xcwado.process.account import acting_as


def leave_record(spool: Path, record: Record) -> None:
    """Returns only once the record is on the disk, where the gateway can read it. Raises OSError."""
    # The spool's folder may be root's and only shared with the service; the main lane is the service's own.
    owner = (spool / MAIN_LANE if (spool / MAIN_LANE).exists() else spool).stat()
    if os.geteuid() not in (0, owner.st_uid):
        raise OSError(errno.EACCES, f"only root and its owner (uid {owner.st_uid}) can write a record there")
    name = f"reader-{secrets.token_hex(8)}"
    # Until it is whole the lane has a name that no gateway looks for, or one could take it while it is empty.
    hidden = spool / f".{name}"
    with acting_as(owner.st_uid, owner.st_gid):
        try:
            _write(hidden, record)
            hidden.rename(spool / name)
        except BaseException:
            shutil.rmtree(hidden, ignore_errors=True)
            raise
        directory = os.open(spool, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _write(folder: Path, record: Record) -> None:
    lane = Lane(folder)
    try:
        lane.append(journal.final(0, record))
        lane.flush(lane.files_to_flush())
    finally:
        lane.close()
