"""The gate of every retrieval: no byte of an instance leaves until its patient is known and in the spool.

An instance or a data set of metadata says itself whose it is, and its start is held until it has. For frames,
bulk data and pictures the backend says so, in the head of its reply. Either way `_admit` sees each part
before any of it is written, and the exchange calls `write_draft` before what was written is sent.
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
    """What has left of one patient."""

    __slots__ = ("counts", "fold", "inferred", "pending", "subject")

    def __init__(self, pending: PendingRecord, patient: Patient | None, inferred: bool) -> None:
        self.pending = pending
        self.subject = AuditedPatient(*patient) if patient else None
        self.inferred = inferred and patient is not None
        self.counts: dict[str, int] = {}
        self.fold: FoldedRecord | None = None

    def add(self, sop_class: str, number: int) -> None:
        if sop_class not in self.counts and len(self.counts) >= _MAX_SOP_CLASSES:
            sop_class = ""
        if number:
            self.counts[sop_class] = self.counts.get(sop_class, 0) + number


class RetrieveAuditor:
    """The witness of a retrieval: it admits each instance, and keeps a record for each patient.

    `presumed` is the patient of whatever names none, where something else says whose study it is.
    """

    presumed: Patient | None = None
    _observer: HeaderObserver | None = None
    _shown: tuple[str, str] | None = None

    def __init__(self, trail: AuditTrail, access: Access, folds: FoldedRecords, limits: Limits) -> None:
        self.resource = access.resource
        self.admitted = self.whole = 0  # parts
        self._first_pending = trail.reserve()
        self._trail = trail
        self._access = access
        self._limits = limits
        self._folds = folds if access.resource in FOLDED and limits.fold_seconds else None
        self._tallies: dict[object, _Tally] = {}
        self._undrafted: list[_Tally] = []
        self._drafted_at: float | None = None
        self._counted = False  # since the last draft
        self._declared = False  # the head named the patients
        self._uncounted: list[_Tally] = []  # those of them for whom it did not say how many instances

    def served_from(self, location: str) -> None:
        """For a request that named none; before anything is counted."""
        self._access = replace(self._access, location=location)

    @property
    def progress(self) -> str:
        return progress_of(self.admitted, self.whole)

    def reply_started(self, head: BackendHead) -> None:
        self._observer = head.observer
        for patient, sop_class, instances, inferred, shown in head.contents:
            self._declared, self._shown = True, shown
            tally = self._tally(patient, inferred)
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
            return None if self._declared else patient_reader(type_of(headers), self._limits)

        def admit_and_tell(header: Header) -> bool:
            assert identified is not None
            identified(header)
            return self._admit(header)

        return Gate(reader_for, admit_and_tell if identified else self._admit, onward, self._passed)

    def _admit(self, header: Header) -> bool:
        """Raises Refusal or SpoolFull, if the part must not leave."""
        if self._declared:
            for tally in self._uncounted:  # which of them a picture shows is not known
                tally.add("", 1)
        else:
            self._tally(header.patient, inferred=False).add(header.sop_class, 1)
            if self._observer is not None:
                self._observer.saw(header)
        self.admitted += 1
        self._counted = True
        return True

    def _passed(self) -> None:
        self.whole += 1

    def _tally(self, patient: Patient | None, inferred: bool) -> _Tally:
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

    def _nothing_yet(self) -> _Tally:
        return _Tally(self._first_pending, self.presumed, inferred=True)

    def write_draft(self) -> None:
        """Draft a record for each patient who has none, and now and then bring the counts up to date."""
        if self._drafted_at is not None and not self._counted:
            return
        now = self._trail.now()
        due = self._undrafted
        if self._drafted_at is None:
            due = due or [self._nothing_yet()]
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
        self._counted = False

    def cut(self) -> None:
        """A part that was still held has not left, so the counts stand."""

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        if self._observer is not None and outcome == SUCCESS:
            self._observer.saw_all()
        for tally in self._tallies.values() or [self._nothing_yet()]:
            if not disclosed:
                tally.counts.clear()
            event = self._event(tally, outcome, description)
            if tally.fold is not None and outcome == SUCCESS:
                tally.fold.add(event, self._shown)
                tally.pending.release()
            else:
                tally.pending.commit(event)
            if tally.fold is not None:
                tally.fold.leave()

    def _event(self, tally: _Tally, outcome: int, description: str) -> TransferEvent:
        counts = tuple(tally.counts.items())
        return TransferEvent(self._access, outcome, description, tally.subject, tally.inferred, counts)
