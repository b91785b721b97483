"""The audit records of one run of the consumer, kept in a partition of its own.

A retrieval leaves a Study-used record (110103) for each request and patient, and its draft is on the disk
before any of that patient's files is kept.
"""

import itertools
import threading
from collections import Counter
from collections.abc import Callable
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
    Party,
    Record,
    TransferEvent,
)
from xcwado.audit.partition import SpoolPartition, segment_sizes
from xcwado.audit.spool import PendingRecord
from xcwado.audit.trail import origin_of
from xcwado.config.settings import BaseUrl, Settings
from xcwado.consumer.client import AllowedServers
from xcwado.consumer.outcome import ConsumerError
from xcwado.consumer.plan import WantedInstances
from xcwado.consumer.transfer import RetrieveProtocol, TransferAuditor
from xcwado.dicom.header import Header, Patient
from xcwado.net.tls import TlsContext
from xcwado.net.trust import Peer
from xcwado.node.own_partition import PREFIX, new_partition

_TRANSFER_INTERRUPTED = (
    "the consumer stopped during this transfer; it may have kept more instances than are counted"
)


class Recorder:
    """The RecordStore of one run of the consumer: a new partition of the spool, which any thread may write.

    Making one and `flush` wait for the disk; other writes reach only the page cache. Every method raises
    ConsumerError if it cannot record. The caller must close `partition`, which stays locked until then.
    """

    def __init__(self, settings: Settings, servers: AllowedServers) -> None:
        self.settings = settings
        self.gateway = servers.gateway
        self._origin = origin_of(settings)
        self.requester = self._holder_of(servers.tls)
        self._requesters = {base: self._holder_of(tls) for base, tls in servers.own_tls.items()}
        self._keys = itertools.count(1)
        self._lock = threading.Lock()
        self._fault = ""
        spool = settings.audit.spool
        try:
            spool.mkdir(0o700, parents=True, exist_ok=True)
            self._used = sum(sum(segment_sizes(partition).values()) for partition in spool.glob(f"{PREFIX}*"))
            self.partition: SpoolPartition = new_partition(spool)
        except OSError as error:
            raise self._refusal(error.strerror or str(error)) from None

    def _holder_of(self, tls: TlsContext) -> Party:
        own = Peer.of(x509.load_der_x509_certificate(tls.settings.chain[0]))
        return Party(own.subject, self._origin.host, own.fingerprint)

    def requester_at(self, server: BaseUrl) -> Party:
        """The consumer as this server knows it, which may be by a certificate for that server alone."""
        return self._requesters.get(server, self.requester)

    def auditor(
        self, clock: IReactorTime, protocol: RetrieveProtocol, wanted: WantedInstances, request_id: str
    ) -> TransferAuditor:
        """Return the auditor of one transfer, if the spool has room for its records."""
        self.check_room()
        return _SpoolTransferAuditor(self, clock, protocol, wanted, request_id)

    def check_room(self) -> None:
        if self._used + self.partition.size > self.settings.limits.spool_bytes:
            raise self._refusal("it is full of records that are not yet delivered")

    def new_record(self, clock: IReactorTime) -> PendingRecord:
        return PendingRecord(
            self, next(self._keys), lambda event: Record(clock.seconds(), self._origin, event)
        )

    def write_draft(self, key: int, record: Record) -> None:
        self._write(partial(self.partition.append, journal.draft(key, record)))

    def commit(self, key: int, record: Record) -> None:
        self._write(partial(self.partition.append, journal.final(key, record)))

    def release(self, key: int) -> None:
        self._write(partial(self.partition.append, journal.withdrawal(key)))

    def flush(self) -> None:
        """Return once everything written so far is on the disk."""
        self._write(lambda: self.partition.flush(self.partition.files_to_flush()))

    def _write(self, operation: Callable[[], None]) -> None:
        with self._lock:
            try:
                # The first failure is final: after a failed fsync, the next on the same file proves nothing.
                if not self._fault:
                    operation()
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
    """The instances of one study and patient that a transfer has kept, by SOP class."""

    pending: PendingRecord
    study: str
    patient: Patient | None
    counts: Counter[str] = field(default_factory=Counter)


class _SpoolTransferAuditor:
    """A TransferAuditor that keeps one record for each study and patient in the reply."""

    def __init__(
        self,
        recorder: Recorder,
        clock: IReactorTime,
        protocol: RetrieveProtocol,
        wanted: WantedInstances,
        request_id: str,
    ) -> None:
        self._recorder = recorder
        self._clock = clock
        self._protocol = protocol
        self._wanted = wanted
        self._request_id = request_id
        self._tallies: dict[object, _Tally] = {}

    def before_keeping(self, server: BaseUrl, header: Header) -> None:
        recorder, patient = self._recorder, header.patient
        key = header.study, patient and patient.identity
        if key in self._tallies:
            self._tallies[key].counts[header.sop_class] += 1
            return
        if len(self._tallies) >= (most := recorder.settings.limits.patients):
            raise ConsumerError(f"a reply holds more than {most:,} different patients and studies")
        tally = _Tally(recorder.new_record(self._clock), header.study, patient, Counter([header.sop_class]))
        tally.pending.draft(self._event(server, tally, SERIOUS_FAILURE, _TRANSFER_INTERRUPTED))
        recorder.flush()
        self._tallies[key] = tally

    def ended(self, server: BaseUrl, outcome: int, description: str) -> None:
        recorder, wanted = self._recorder, self._wanted
        tallies = self._tallies.values() or [
            _Tally(recorder.new_record(self._clock), wanted.request.study, wanted.patient)
        ]
        for tally in tallies:
            tally.pending.commit(self._event(server, tally, outcome, description))
        recorder.flush()

    def _event(self, server: BaseUrl, tally: _Tally, outcome: int, description: str) -> TransferEvent:
        recorder, request = self._recorder, self._wanted.request
        access = Access(
            request_id=self._request_id,
            requester=recorder.requester_at(server),
            gateway=Party(str(recorder.gateway), recorder.gateway.address.host),
            community=request.community,
            location=request.location,
            study=tally.study,
            requesting_community=recorder.settings.community,
            upstream=Party(str(server), server.address.host),
            upstream_transaction=self._protocol.transaction(self._wanted, server == recorder.gateway),
            transferred=False,
            accessed=True,
        )
        if tally.study == request.study:
            access = replace(access, series=request.series, instance=request.instance)
        patient = AuditedPatient(*tally.patient) if tally.patient else None
        return TransferEvent(access, outcome, description, patient, counts=tuple(tally.counts.items()))
