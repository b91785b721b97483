"""Front: the audit records of a RAD-69 or RAD-75 request."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.backends.base import Backend, BackendHead, InstanceRef
from xcwado.dicomweb.media import DICOM
from xcwado.dicomweb.multipart import PartHandler
from xcwado.gateway.auditors.retrieve import RetrieveAuditor, progress_of
from xcwado.gateway.context import CallerContext
from xcwado.xds.soap.names import ERROR_CODES
from xcwado.xds.xcai.front_job import RetrieveJob

_Study = tuple[str, str, str]  # community, location and study


class SoapAuditor:
    """The `Auditor` of one SOAP response, which keeps a `RetrieveAuditor` for each study that was asked for.

    If the response is sent whole, each study's record has its own outcome, and counts its missing instances.
    If not, they all have the outcome of the exchange.
    """

    def __init__(self, job: RetrieveJob) -> None:
        self._job = job
        self._auditors: dict[_Study, RetrieveAuditor] = {}
        self._requested: Counter[_Study] = Counter()
        self._undrafted: set[RetrieveAuditor] = set()  # that have admitted an instance since `write_draft`
        self._drafted: set[RetrieveAuditor] = set()
        self.answered = False  # the response is complete, so each study has an outcome of its own

    def reserve(self, context: CallerContext, transaction: str, reply_to: str) -> None:
        """Reserve room in the spool for each study's record. Call it once, first. Raises `SpoolFull`."""
        plan = self._job.plan
        groups: list[tuple[Backend | None, Sequence[InstanceRef]]] = [
            *((context.config.backends[key], documents) for key, documents in plan.by_backend.items()),
            (None, list(plan.failures)),
        ]
        studies: dict[_Study, tuple[Backend | None, InstanceRef]] = {}
        for backend, documents in groups:
            for document in documents:
                key = document[:3]
                self._requested[key] += 1
                first = studies.setdefault(key, (backend, document))[1]
                if first != document:  # a record names only what its instances have in common
                    series = first.series if first.series == document.series else ""
                    studies[key] = studies[key][0], first._replace(series=series, instance="")
        for key, (backend, common) in studies.items():
            facts = context.access_facts(plan.target(common), transaction, backend)
            self._auditors[key] = context.retrieve_auditor(replace(facts, reply_to=reply_to))

    def gate(self, document: InstanceRef, onward: PartHandler) -> PartHandler:
        """Return the gate through which this instance must pass to `onward`, to be checked and recorded."""
        auditor = self._auditors[document[:3]]
        return auditor.gate(lambda _: DICOM, onward, lambda _: self._undrafted.add(auditor))

    @property
    def progress(self) -> str:
        auditors = self._auditors.values()
        return progress_of(sum(each.admitted for each in auditors), sum(each.whole for each in auditors))

    def reply_started(self, head: BackendHead) -> None:
        """Nothing to learn from the head: each instance's patient is read from its own header."""

    def write_draft(self) -> None:
        for auditor in self._undrafted:
            auditor.write_draft()
        self._drafted |= self._undrafted
        self._undrafted.clear()

    def cut(self) -> None:
        self.answered = False

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        missing: dict[_Study, Counter[str]] = {}
        serious = set()
        for document, failure in self._job.failures.items():
            missing.setdefault(document[:3], Counter())[f"{ERROR_CODES[failure.kind]}: {failure.text}"] += 1
            if failure.status >= 500:
                serious.add(document[:3])
        for key, auditor in self._auditors.items():
            if self.answered and disclosed:
                outcome, description = SUCCESS, ""
                if reasons := missing.get(key):
                    outcome = SERIOUS_FAILURE if key in serious else MINOR_FAILURE
                    count = f"{reasons.total()} of {self._requested[key]}"
                    description = f"{count} instances not sent; {'; '.join(reasons)}"
            auditor.close(outcome, description, disclosed and auditor in self._drafted)
