"""Study-used records (110103), one for each request and patient, on the disk ahead of the files. Blocking."""

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from cryptography import x509
from msgspec.structs import replace
from twisted.internet.interfaces import IReactorTime

from xcwado.audit import journal
from xcwado.audit.events import (
    SERIOUS_FAILURE,
    Access,
    AuditedPatient,
    LookupEvent,
    Party,
    Record,
    TransferEvent,
)
from xcwado.audit.partition import SpoolPartition, segment_sizes
from xcwado.audit.trail import origin_of
from xcwado.cli.own_partition import PREFIX, new_partition
from xcwado.config.settings import BaseUrl, Settings
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.finding.log import SearchLog
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.waiting import blocking
from xcwado.dicom.header import Header, Patient
from xcwado.net.runtime import Runtime
from xcwado.net.trust import Peer

INTERRUPTED = "the consumer stopped during this transfer; it may have kept more instances than are counted"


class Recorder:
    """Raises ConsumerError where it cannot record. Its `partition` is held until someone closes it."""

    def __init__(self, settings: Settings, reach: AllowedServers) -> None:
        self.settings = settings
        self.gateway = reach.gateway
        self.origin = origin_of(settings)
        own = Peer.of(x509.load_der_x509_certificate(reach.tls.settings.chain[0]))
        self.requester = Party(own.subject, self.origin.host, own.fingerprint)
        self.keys = itertools.count(1)
        self._lock = threading.Lock()
        self._fault = ""
        spool = settings.audit.spool
        try:
            spool.mkdir(0o700, parents=True, exist_ok=True)
            self._used = sum(sum(segment_sizes(partition).values()) for partition in spool.glob(f"{PREFIX}*"))
            self.partition: SpoolPartition = new_partition(spool)
        except OSError as error:
            raise self._refusal(error.strerror or str(error)) from None

    def auditor(self, clock: IReactorTime, wanted: WantedInstances, request_id: str) -> "_Witness":
        self.check_room()
        return _Witness(self, clock, wanted, request_id)

    def check_room(self) -> None:
        if self._used + self.partition.size > self.settings.limits.spool_bytes:
            raise self._refusal("it is full of records that are not yet delivered")

    def store(self, lines: Iterable[bytes], *, flush: bool = True) -> None:
        """Returns once they are on the disk; or, without `flush`, in the page cache."""
        with self._lock:
            try:
                # After a failed fsync, the next one on the same file proves nothing.
                if not self._fault:
                    for line in lines:
                        self.partition.append(line)
                    if flush:
                        self.partition.flush(self.partition.files_to_flush())
            except OSError as error:
                self._fault = error.strerror or str(error)
        if self._fault:
            raise self._refusal(self._fault)

    def _refusal(self, why: str) -> ConsumerError:
        spool = self.settings.audit.spool
        return ConsumerError(
            f"no image is kept without an audit record, nor a search made, and {spool} takes none: {why}"
        )


@dataclass
class _Tally:
    key: int  # of its draft
    study: str
    patient: Patient | None
    counts: Counter[str] = field(default_factory=Counter)


class _Witness:
    def __init__(
        self, recorder: Recorder, clock: IReactorTime, wanted: WantedInstances, request_id: str
    ) -> None:
        self._recorder = recorder
        self._clock = clock
        self._wanted = wanted
        self._request_id = request_id
        self._tallies: dict[object, _Tally] = {}

    def keeping(self, server: BaseUrl, header: Header) -> None:
        patient = header.patient
        # The same for two headers of one patient, however each spells the name.
        whose = header.study, patient and (patient[:3] if patient.id else patient.name)
        if whose in self._tallies:
            self._tallies[whose].counts[header.sop_class] += 1
            return
        if len(self._tallies) >= (most := self._recorder.settings.limits.patients):
            raise ConsumerError(f"a reply holds more than {most:,} different patients and studies")
        tally = _Tally(next(self._recorder.keys), header.study, patient, Counter([header.sop_class]))
        draft = self._record(server, tally, SERIOUS_FAILURE, INTERRUPTED)
        self._recorder.store([journal.draft(tally.key, draft)])
        self._tallies[whose] = tally

    def ended(self, server: BaseUrl, outcome: int, description: str) -> None:
        tallies = list(self._tallies.values()) or [_Tally(0, self._wanted.ask.study, self._wanted.patient)]
        self._recorder.store(
            [journal.final(tally.key, self._record(server, tally, outcome, description)) for tally in tallies]
        )

    def _record(self, server: BaseUrl, tally: _Tally, outcome: int, description: str) -> Record:
        recorder, ask = self._recorder, self._wanted.ask
        access = Access(
            request_id=self._request_id,
            requester=recorder.requester,
            gateway=Party(str(recorder.gateway), recorder.gateway.address.host),
            community=ask.community,
            location=ask.location,
            study=tally.study,
            requesting_community=recorder.settings.community,
            upstream=Party(str(server), server.address.host),
            upstream_transaction="RAD-160" if ask.community and server == recorder.gateway else "RAD-107",
            transferred=False,
            accessed=True,
        )
        if tally.study == ask.study:
            access = replace(access, series=ask.series, instance=ask.instance)
        subject = AuditedPatient(*tally.patient) if tally.patient else None
        event = TransferEvent(access, outcome, description, subject, counts=tuple(tally.counts.items()))
        return Record(self._clock.seconds(), recorder.origin, event)


_INTERRUPTED = "the consumer stopped during this request"


def search_log(runtime: Runtime, recorder: Recorder | None) -> SearchLog:
    return _SpoolLog(runtime, recorder) if recorder else SearchLog()


class _SpoolLog(SearchLog):
    def __init__(self, runtime: Runtime, recorder: Recorder) -> None:
        self._runtime, self._recorder = runtime, recorder

    def began(self, lookup: LookupEvent) -> Callable[[int, str], None]:
        recorder = self._recorder
        recorder.check_room()
        key = next(recorder.keys)

        def record(outcome: int, description: str) -> Record:
            event = replace(lookup, asker=recorder.requester, outcome=outcome, description=description)
            return Record(self._runtime.clock.seconds(), recorder.origin, event)

        recorder.store([journal.draft(key, record(lookup.outcome, _INTERRUPTED))], flush=False)
        return lambda outcome, why: recorder.store([journal.final(key, record(outcome, why))], flush=False)

    async def flush(self) -> None:
        await blocking(self._runtime, partial(self._recorder.store, ()))
