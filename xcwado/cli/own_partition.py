"""Leaving one audit record in the spool, from a command. Blocking."""

from pathlib import Path

from xcwado.audit import journal
from xcwado.audit.events import Record
from xcwado.node.own_partition import new_partition


def leave_record(spool: Path, record: Record) -> None:
    """Put one record on the disk, in a partition of its own, for a gateway to deliver. Raises OSError."""
    new_partition(spool, [journal.final(0, record)]).close()
