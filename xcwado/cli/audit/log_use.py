"""Recording that someone reads the spool, in a lane of its own that a gateway then adopts. Blocking."""

from pathlib import Path

from xcwado.audit import journal
from xcwado.audit.events import Record
from xcwado.cli.audit.own_lane import new_partition


def leave_record(spool: Path, record: Record) -> None:
    """Returns only once the record is on the disk, where the gateway can read it. Raises OSError."""
    new_partition(spool, [journal.final(0, record)]).close()
