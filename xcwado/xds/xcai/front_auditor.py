"""The witness of a SOAP retrieval: one disclosure for each study that it names."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.backends.base import Backend, BackendHead, InstanceRef
from xcwado.dicomweb.media import DICOM
from xcwado.dicomweb.multipart import PartHandler
from xcwado.gateway.auditors.retrieve import RetrieveAuditor, progress_of
from xcwado.gateway.context import RequestContext
from xcwado.xds.soap.names import ERROR_CODES
from xcwado.xds.xcai.front_job import RetrieveJob

_Study = tuple[str, str, str]  # community, location and study


class SoapAuditor:
    """A Witness that keeps a Disclosure for each study of one SOAP request."""

    def __init__(self, gathering: RetrieveJob) -> None:
        self._gathering = gathering
        self._disclosures: dict[_Study, RetrieveAuditor] = {}
        self._asked: Counter[_Study] = Counter()
        self._touched: set[RetrieveAuditor] = set()  # since the last `write_draft`
        self._secured: set[RetrieveAuditor] = set()
        self.answered = False  # so each study's own outcome is known

    def reserve(self, context: RequestContext, transaction: str, reply_to: str) -> None:
        """Raises SpoolFull."""
        plan = self._gathering.plan
        groups: list[tuple[Backend | None, Sequence[InstanceRef]]] = [
            *((self._gathering.backends[place], documents) for place, documents in plan.errands.items()),
            (None, list(plan.failures)),
        ]
        studies: dict[_Study, tuple[Backend | None, InstanceRef]] = {}
        for backend, documents in groups:
            for document in documents:
                key = document[:3]
                self._asked[key] += 1
                first = studies.setdefault(key, (backend, document))[1]
                if first != document:  # the record names only what all have in common
                    series = first.series if first.series == document.series else ""
                    studies[key] = studies[key][0], first._replace(series=series, instance="")
        for key, (backend, common) in studies.items():
            facts = context.access_facts(plan.target(common), transaction, backend)
            self._disclosures[key] = context.retrieve_auditor(replace(facts, reply_to=reply_to))

    def gate(self, document: InstanceRef, onward: PartHandler) -> PartHandler:
        """The gate of that document's study, for one part."""
        disclosure = self._disclosures[document[:3]]
        return disclosure.gate(lambda _: DICOM, onward, lambda _: self._touched.add(disclosure))

    @property
    def progress(self) -> str:
        disclosures = self._disclosures.values()
        return progress_of(
            sum(each.admitted for each in disclosures), sum(each.whole for each in disclosures)
        )

    def reply_started(self, head: BackendHead) -> None:
        """Every instance is read as it leaves."""

    def write_draft(self) -> None:
        for disclosure in self._touched:
            disclosure.write_draft()
        self._secured |= self._touched
        self._touched.clear()

    def cut(self) -> None:
        self.answered = False

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        lacking: dict[_Study, Counter[str]] = {}
        serious = set()
        for document, failure in self._gathering.failures.items():
            lacking.setdefault(document[:3], Counter())[f"{ERROR_CODES[failure.kind]}: {failure.text}"] += 1
            if failure.status >= 500:
                serious.add(document[:3])
        for key, disclosure in self._disclosures.items():
            if self.answered and disclosed:
                outcome, description = SUCCESS, ""
                if reasons := lacking.get(key):
                    outcome = SERIOUS_FAILURE if key in serious else MINOR_FAILURE
                    description = (
                        f"{reasons.total()} of {self._asked[key]} instances not sent; {'; '.join(reasons)}"
                    )
            disclosure.close(outcome, description, disclosed and disclosure in self._secured)
