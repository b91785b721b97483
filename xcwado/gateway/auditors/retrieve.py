"""The auditor of a retrieval: no byte of an instance leaves until its patient is known and in the spool.

A request goes through these steps, and gets one record for each patient in its reply:

1. Making the `RetrieveAuditor` reserves room for a record, before any backend is asked.
2. The patient is found. An instance or a data set of metadata names its own, so the `gate` holds back its
   start until the header is read. A frame, bulk data or a picture has no header, so the backend names the
   patient in `BackendHead.contents`, which `reply_started` reads. A folder knows it from its own files; for
   an upstream, `backends/patients` finds it out.
3. `_admit` sees each part before any of it is written to the response body.
4. The exchange calls `write_draft` before it sends what was written. Each new patient gets a draft that says
   "interrupted", which becomes the record if the process dies (see `audit/spool.py`).
5. The exchange calls `close` once, which commits each record with the real outcome.

If steps 1 to 4 raise SpoolFull or Refusal, the request is refused, or broken off if it has begun.

A viewer asks for thousands of frames, so requests for the `FOLDED` resources share a record while
`limits.fold_seconds` is set. In step 4 such a request joins a `FoldedRecord`, whose one draft covers it. In
step 5 it adds its counts to that record and releases its own; only if it fails does it commit its own.
"""

from collections.abc import Callable

from msgspec.structs import replace

from xcwado.audit.events import SERIOUS_FAILURE, SUCCESS, Access, AuditedPatient, TransferEvent
from xcwado.audit.spool import PendingRecord
from xcwado.audit.trail import AuditTrail
from xcwado.backends.base import BackendHead, HeaderObserver
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header, Patient
from xcwado.dicomweb.gate import AnyHeaderReader, Gate, patient_reader
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.gateway.auditors.folding import FOLDED, FoldedRecord, FoldedRecords
from xcwado.refusal import too_many_patients

INTERRUPTED = "the gateway stopped during this transfer; more instances than are counted may have left"
_REDRAFT_SECONDS = 5
_MAX_SOP_CLASSES = 64  # for one patient; further ones are counted as unknown


def progress_of(admitted: int, whole: int) -> str:
    return f"{admitted} instances begun, at most {whole} whole"


class _Tally:
    """One patient's record in the making: the instances admitted so far, by SOP class."""

    __slots__ = ("counts", "fold", "inferred", "patient", "pending")

    def __init__(self, pending: PendingRecord, patient: Patient | None, inferred: bool) -> None:
        self.pending = pending
        self.patient = AuditedPatient(*patient) if patient else None
        self.inferred = inferred and patient is not None  # not read from the bytes that leave
        self.counts: dict[str, int] = {}
        self.fold: FoldedRecord | None = None

    def add(self, sop_class: str, number: int) -> None:
        if sop_class not in self.counts and len(self.counts) >= _MAX_SOP_CLASSES:
            sop_class = ""
        if number:
            self.counts[sop_class] = self.counts.get(sop_class, 0) + number


class RetrieveAuditor:
    """The PartAuditor of a retrieval. Making one reserves room in the spool, or raises SpoolFull.

    A front that knows whose study it is, as from a registry, sets `presumed`. That patient is then recorded
    for whatever names none.
    """

    presumed: Patient | None = None
    _observer: HeaderObserver | None = None
    _thumbnail_of: tuple[str, str] | None = None
    _last_instance = b""  # that the Content-Location of a part named
    _instances_begun = 0  # by those, and only if `_uncounted` or `_overlaps` needs it

    def __init__(self, trail: AuditTrail, access: Access, folds: FoldedRecords, limits: Limits) -> None:
        self.resource = access.resource
        self.admitted = self.whole = 0  # parts that the gate has let in, and that have passed to their end
        self._first_pending = trail.reserve()
        self._trail = trail
        self._access = access
        self._limits = limits
        self._folds = folds if access.resource in FOLDED and limits.fold_seconds else None
        self._tallies: dict[object, _Tally] = {}  # by `Patient.identity`
        self._undrafted: list[_Tally] = []
        self._drafted_at: float | None = None
        self._admitted_since_draft = False
        self._named_in_head = False  # so the gate need read no headers
        self._uncounted: list[_Tally] = []  # patients for whom the head gave no number of instances
        # The patients and SOP classes that the head names twice, and how many instances could be in both.
        self._overlaps: list[tuple[_Tally, str, int]] = []

    def served_from(self, location: str) -> None:
        self._access = replace(self._access, location=location)

    @property
    def progress(self) -> str:
        return progress_of(self.admitted, self.whole)

    def reply_started(self, head: BackendHead) -> None:
        self._observer = head.observer
        for patient, sop_class, instances, inferred, shown in head.contents:
            self._named_in_head, self._thumbnail_of = True, shown
            tally = self._tally(patient, inferred)
            if overlap := min(instances, tally.counts.get(sop_class, 0)):
                self._overlaps.append((tally, sop_class, overlap))
            tally.add(sop_class, instances)
            if not instances and self.resource in ("rendered", "thumbnail"):
                self._uncounted.append(tally)

    # The gate

    def gate(
        self,
        type_of: Callable[[PartHeaders], str],
        onward: PartHandler,
        identified: Callable[[Header], None] | None = None,
    ) -> PartHandler:
        def reader_for(headers: PartHeaders) -> AnyHeaderReader | None:
            if not self._named_in_head:
                return patient_reader(type_of(headers), self._limits)
            if self._uncounted or self._overlaps:
                self._count_part(dict(headers).get(b"content-location", b""))
            return None

        def report_and_admit(header: Header) -> bool:
            assert identified is not None
            identified(header)
            return self._admit(header)

        return Gate(reader_for, report_and_admit if identified else self._admit, onward, self._passed)

    def _count_part(self, location: bytes) -> None:
        """Count an instance for a part, unless its Content-Location names the same one as the last."""
        instance = location.partition(b"/instances/")[2].partition(b"/")[0]
        if not instance or instance != self._last_instance:
            self._instances_begun += 1
            for tally in self._uncounted:  # which patient a picture shows is not known
                tally.add("", 1)
        self._last_instance = instance

    def _discount_repeats(self) -> None:
        """An instance that two sources hold is counted by both, but sent once."""
        excess = sum(sum(tally.counts.values()) for tally in self._tallies.values()) - self._instances_begun
        for tally, sop_class, most in self._overlaps:
            repeats = max(min(excess, most), 0)
            tally.add(sop_class, -repeats)
            excess -= repeats

    def _admit(self, header: Header) -> bool:
        """Count a part, or raise Refusal or SpoolFull if it must not leave."""
        if not self._named_in_head:
            self._tally(header.patient, inferred=False).add(header.sop_class, 1)
            if self._observer is not None:
                self._observer.saw(header)
        self.admitted += 1
        self._admitted_since_draft = True
        return True

    def _passed(self) -> None:
        self.whole += 1

    def _tally(self, patient: Patient | None, inferred: bool) -> _Tally:
        """Return the patient's tally. The first uses the room reserved at the start; others need more."""
        if patient is None:
            patient, inferred = self.presumed, True
        identity = patient and patient.identity
        if (tally := self._tallies.get(identity)) is None:
            if len(self._tallies) >= self._limits.patients:
                raise too_many_patients(self._limits.patients)
            pending = self._trail.reserve_another() if self._tallies else self._first_pending
            tally = self._tallies[identity] = _Tally(pending, patient, inferred)
            self._undrafted.append(tally)
        return tally

    # The records

    def _empty_tally(self) -> _Tally:
        """A tally for a request that has met no patient, since that gets a record too."""
        return _Tally(self._first_pending, self.presumed, inferred=True)

    def write_draft(self) -> None:
        """Draft a record for each patient who has none, and every few seconds update the counts of all."""
        if self._drafted_at is not None and not self._admitted_since_draft:
            return
        now = self._trail.now()
        due = self._undrafted
        if self._drafted_at is None:
            due = due or [self._empty_tally()]
            self._drafted_at = now
        elif now - self._drafted_at >= _REDRAFT_SECONDS and not self._trail.spool.obstacle:
            due = list(self._tallies.values())
            self._drafted_at = now
        for tally in due:
            if self._folds is None or not self._tallies:
                tally.pending.draft(self._event(tally, SERIOUS_FAILURE, INTERRUPTED))
            elif tally.fold is None:
                tally.fold = self._folds.join(self._event(tally, SUCCESS, ""), self._limits.fold_seconds)
        self._undrafted = []
        self._admitted_since_draft = False

    def cut(self) -> None:
        """The counts are right as they are, since a part that the gate still held was never counted."""
        self._observer = None  # it has not seen all

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        if self._observer is not None and outcome == SUCCESS:
            self._observer.saw_all()
        if self._overlaps:
            self._discount_repeats()
        for tally in self._tallies.values() or [self._empty_tally()]:
            if not disclosed:
                tally.counts.clear()
            event = self._event(tally, outcome, description)
            if tally.fold is not None and outcome == SUCCESS and disclosed:
                tally.fold.add(event, self._thumbnail_of)
                tally.pending.release()
            else:
                tally.pending.commit(event)
            if tally.fold is not None:
                tally.fold.leave()

    def _event(self, tally: _Tally, outcome: int, description: str) -> TransferEvent:
        counts = tuple(tally.counts.items())
        return TransferEvent(self._access, outcome, description, tally.patient, tally.inferred, counts)
