"""A search's records: Query (110112) for each request, and Import (110107) for each manifest. Blocking."""

from twisted.internet.interfaces import IReactorTime

from xcwado.audit import journal
from xcwado.audit.events import Access, Party, Query, Record, Subject
from xcwado.cli.retrieve.recorder import Recorder
from xcwado.consumer.finding.model import Criteria
from xcwado.consumer.finding.server import Asked, Log
from xcwado.net.runtime import Runtime

_NAMES = {"ITI-67": "MobileDocumentReferenceQuery", "RAD-129": "SearchForStudies"}


def log_of(runtime: Runtime, recorder: Recorder | None, criteria: Criteria) -> Log | None:
    return _SearchLog(recorder, runtime.clock, criteria) if recorder else None


class _SearchLog:
    def __init__(self, recorder: Recorder, clock: IReactorTime, criteria: Criteria) -> None:
        self._recorder, self._clock = recorder, clock
        self._patient = Subject(criteria.patient, "", criteria.issuer, "ISO")

    def began(self, asked: Asked) -> int:
        self._recorder.check_room()
        key = next(self._recorder.keys)
        self._recorder.store([journal.draft(key, self._record(asked))])
        return key

    def ended(self, key: int, asked: Asked) -> None:
        self._recorder.store([journal.final(key, self._record(asked))])

    def _record(self, asked: Asked) -> Record:
        recorder = self._recorder
        access = Access(
            request_id=asked.request_id,
            requester=recorder.requester,
            gateway=Party(str(asked.server), asked.server.address.host),
            community=asked.community,
            location=asked.repository,
            study="",
            requesting_community=recorder.settings.community,
            transaction=asked.transaction,
        )
        name = _NAMES.get(asked.transaction, asked.transaction)
        event = Query(access, asked.outcome, name, asked.text, asked.description, self._patient)
        return Record(self._clock.seconds(), recorder.origin, event)
