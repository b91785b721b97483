"""The auditor of a QIDO-RS search."""

from collections.abc import Callable

from msgspec.structs import replace

from xcwado.audit.events import SERIOUS_FAILURE, Access, AuditedPatient, QueryEvent
from xcwado.audit.trail import AuditTrail
from xcwado.backends.base import BackendHead
from xcwado.dicom.header import Header
from xcwado.dicom.tags import ISSUER, PATIENT_ID
from xcwado.dicomweb.metadata import header_reader
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.dicomweb.search.query import named_readings
from xcwado.dicomweb.uri import Target

INTERRUPTED = "the gateway stopped during this search; some of its results may have left"

_MOST_READ = 64 * 1024  # bytes of a result


class SearchAuditor:
    """A PartAuditor that records the query of a search, and the patient that it names.

    A raw plus sign in the patient's ID or issuer may stand for a space. The first result then shows who was
    meant. Otherwise the results pass unread.

    Making one reserves room in the spool, or raises SpoolFull.
    """

    resource = "search"
    progress = "some results"

    def __init__(self, trail: AuditTrail, access: Access, target: Target) -> None:
        self._pending = trail.reserve()
        self._drafted = False
        path, query = target.resource.path, target.source_query.decode()
        name = f"SearchFor{path.rpartition('/')[2].title()}"  # as PS3.18 once named the transactions
        text = f"{path}?{query}" if query else path
        ids, issuers = (named_readings(target.source_query, tag) for tag in (PATIENT_ID, ISSUER))
        self._readings = [AuditedPatient(each, issuer) for each in ids for issuer in issuers or [""]]
        patient = next(iter(self._readings), None)
        self._query = QueryEvent(access, SERIOUS_FAILURE, name, text, INTERRUPTED, patient)

    def served_from(self, location: str) -> None:
        self._query = replace(self._query, access=replace(self._query.access, location=location))

    def write_draft(self) -> None:
        if not self._drafted:
            self._pending.draft(self._query)
            self._drafted = True

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        self._pending.commit(replace(self._query, outcome=outcome, description=description))

    def gate(
        self,
        type_of: Callable[[PartHeaders], str],
        onward: PartHandler,
        identified: Callable[[Header], None] | None = None,
    ) -> PartHandler:
        return _ResultWatcher(type_of, onward, self._settle) if self._readings[1:] else onward

    def _settle(self, header: Header) -> None:
        """Keep the reading that agrees best with a result."""
        if self._readings[1:] and (found := header.patient):
            meant = max(self._readings, key=lambda each: (each.id == found.id, each.issuer == found.issuer))
            self._readings, self._drafted = [meant], False
            self._query = replace(self._query, patient=meant)

    def reply_started(self, head: BackendHead) -> None: ...

    def cut(self) -> None: ...


class _ResultWatcher:
    """A PartHandler that passes results to `onward`, and gives the header of each to `found`."""

    def __init__(
        self, type_of: Callable[[PartHeaders], str], onward: PartHandler, found: Callable[[Header], None]
    ) -> None:
        self._type_of, self._onward, self._found = type_of, onward, found

    def part_began(self, headers: PartHeaders) -> None:
        self._reader = header_reader(self._type_of(headers), _MOST_READ)
        self._onward.part_began(headers)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._reader.feed(data, start, end)
        self._onward.part_data(data, start, end)

    def part_ended(self) -> None:
        self._found(self._reader.finish())
        self._onward.part_ended()
