"""The auditor of a QIDO-RS search."""

from collections.abc import Callable
from urllib.parse import parse_qsl

from msgspec.structs import replace

from xcwado.audit.events import SERIOUS_FAILURE, Access, AuditedPatient, QueryEvent
from xcwado.audit.trail import AuditTrail
from xcwado.backends.base import BackendHead
from xcwado.dicom.header import Header
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.dicomweb.uri import Target

INTERRUPTED = "the gateway stopped during this search; some of its results may have left"


def _patient_named(query: str) -> AuditedPatient | None:
    keys = {name.lower(): value.strip() for name, value in parse_qsl(query)}
    patient_id = keys.get("patientid") or keys.get("00100020", "")
    if not patient_id or "*" in patient_id or "?" in patient_id:
        return None
    return AuditedPatient(patient_id, keys.get("issuerofpatientid") or keys.get("00100021", ""))


class SearchAuditor:
    """A PartAuditor that records the query of a search, and lets every result pass unread.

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
        self._query = QueryEvent(access, SERIOUS_FAILURE, name, text, INTERRUPTED, _patient_named(query))

    def served_from(self, location: str) -> None:
        self._query = replace(self._query, access=replace(self._query.access, location=location))

    def write_draft(self) -> None:
        if not self._drafted:
            self._pending.draft(self._query)
            self._drafted = True

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        self._pending.commit(replace(self._query, outcome=outcome, description=description))

    # The results are not recorded.

    def gate(
        self,
        type_of: Callable[[PartHeaders], str],
        onward: PartHandler,
        identified: Callable[[Header], None] | None = None,
    ) -> PartHandler:
        return onward

    def reply_started(self, head: BackendHead) -> None: ...

    def cut(self) -> None: ...
