"""The spool as a source of messages. It cannot be opened without a record of that."""

import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from xcwado.audit import dicom_xml
from xcwado.audit.events import LogUsedEvent, Origin, Record
from xcwado.audit.filtering import RecordFilter
from xcwado.audit.reading import SpoolReader, partitions_of
from xcwado.cli.errors import CommandError
from xcwado.cli.own_partition import leave_record
from xcwado.config.settings import MIB
from xcwado.node.account import account_name


class SpoolMessages:
    ended = False

    def __init__(self, spool: Path, origin: Origin | None, query: RecordFilter) -> None:
        """Without `origin`, the record of this reading names the node that wrote the spool."""
        self.name = str(spool)
        if not spool.exists():
            raise CommandError(f"there is no spool at {spool}; a gateway makes it when it first starts")
        if not partitions_of(spool):
            raise CommandError(f"{spool} is not a spool that a gateway has used")
        self._reader = SpoolReader(spool)
        use = LogUsedEvent(account_name(), spool.absolute().as_uri(), _description(query))
        try:
            leave_record(spool, Record(time.time(), origin or _origin_in(spool), use))
        except OSError as error:
            raise CommandError(
                f"reading {spool} must be audited, and cannot be: {error.strerror}; nothing is shown"
            ) from None

    @property
    def fault(self) -> str:
        damaged = self._reader.damaged
        return f"{damaged} damaged lines were passed over" if damaged else ""

    def read(self) -> Iterator[bytes]:
        for record in self._reader.read():
            yield from dicom_xml.encode(record, MIB)


def _description(query: RecordFilter) -> str:
    sudoer = os.environ.get("SUDO_USER")
    parts = ("xcwado audit tail", sudoer and f"through sudo by {sudoer}", str(query) and f"for {query}")
    # Arguments that are not UTF-8 arrive as lone surrogates, which no record can hold.
    return " ".join(filter(None, parts)).encode(errors="backslashreplace").decode()


def _origin_in(spool: Path) -> Origin:
    host, first = socket.gethostname(), next(SpoolReader(spool).read(), None)
    if first is None:
        return Origin(host, "", host, os.getpid())
    return Origin(first.origin.source_id, first.origin.community, host, os.getpid())
