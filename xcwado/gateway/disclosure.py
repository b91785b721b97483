"""What one transfer discloses of each patient, kept in the spool ahead of the bytes themselves."""

from collections.abc import Sequence

from msgspec.structs import replace

from xcwado.audit.events import SERIOUS_FAILURE, SUCCESS, Access, Subject, Transfer
from xcwado.audit.spool import Slot
from xcwado.audit.trail import Trail
from xcwado.backends.base import Content
from xcwado.config.settings import Limits
from xcwado.dicomweb.header import Header, HeaderReader, Patient
from xcwado.dicomweb.media import MAY_BE_DICOM
from xcwado.dicomweb.metadata import JSON_TYPES, XML_TYPES, MetadataHeaderReader, header_reader
from xcwado.gateway.folding import FOLDED, Fold, Folds
from xcwado.gateway.patients import KnownStudies, identity
from xcwado.refusal import Refusal

INTERRUPTED = "the gateway stopped during this transfer; more instances than are counted may have left"
_REDRAFT_SECONDS = 5
_MAX_SOP_CLASSES = 64  # for one patient; further ones are counted as unknown


class _Tally:
    __slots__ = ("counts", "fold", "inferred", "slot", "subject")

    def __init__(self, slot: Slot, patient: Patient | None, inferred: bool) -> None:
        self.slot = slot
        self.subject = Subject(*patient) if patient else None
        self.inferred = inferred
        self.counts: dict[str, int] = {}
        self.fold: Fold | None = None


class Disclosure:
    """The witness of a retrieval: it watches instances pass, and keeps a record for each patient."""

    _glimpse: Slot | None = None  # for the patient of a header that is still being read
    _glimpsed: Transfer | None = None

    def __init__(
        self, trail: Trail, access: Access, studies: KnownStudies, folds: Folds, limits: Limits
    ) -> None:
        self._first_slot = trail.reserve()
        self._trail = trail
        self._access = access
        self._studies = studies
        self._study = access.community, access.location, access.study
        self._limits = limits
        self._folds = folds if access.resource in FOLDED and limits.fold_seconds else None
        self._tallies: dict[object, _Tally] = {}
        self._undrafted: list[_Tally] = []
        self._drafted_at: float | None = None
        self._counted = False  # since the last draft
        self._reader: HeaderReader | MetadataHeaderReader | None = None
        self._ending = self._declared = False
        self.resource = access.resource
        self._instances = 0
        self._whole = 0

    def served_from(self, location: str) -> None:
        """For a request that named none; before anything is counted."""
        self._access = replace(self._access, location=location)

    @property
    def undecided(self) -> bool:
        return self._reader is not None

    @property
    def progress(self) -> str:
        return f"{self._instances} instances begun, at most {self._whole} whole"

    def declare(self, contents: Sequence[Content]) -> None:
        """The backend knows what the reply is made from, so its parts need not be looked at."""
        self._declared = True
        for patient, sop_class, instances in contents:
            self._count(patient, sop_class, infer=False, number=instances)

    def instance_began(self, media_type: str) -> None:
        """A part begins. In a reply of frames or bulk data, several may be of one instance."""
        if self._declared:
            return
        if self.resource == "instances" and media_type in MAY_BE_DICOM:
            limits = self._limits
            self._reader = HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth)
        elif self.resource == "metadata" and (media_type in JSON_TYPES or media_type in XML_TYPES):
            self._reader = header_reader(media_type)
        elif self._access.instance:
            self._count(None, "", infer=True, number=0 if self._instances else 1)
        else:
            self._count(None, "", infer=True, number=0 if self.resource in ("metadata", "bulkdata") else 1)

    def instance_data(self, data: bytes, start: int, end: int) -> None:
        if self._reader is not None and (header := self._reader.feed(data, start, end)) is not None:
            self._identified(header, cut=False)

    def instance_ended(self) -> None:
        if self._reader is not None:
            self._identified(self._reader.finish(), cut=False)
        self._whole = min(self._whole + 1, self._instances)

    def _identified(self, header: Header, cut: bool) -> None:
        self._reader = None
        # A readable header with no patient is a fact, which the study's other instances cannot overrule.
        self._count(header.patient, header.sop_class, infer=cut or not header.sop_class)

    def _count(self, patient: Patient | None, sop_class: str, infer: bool, number: int = 1) -> None:
        inferred = False
        if patient is None and infer:
            patient = self._studies.patient(self._study)
            inferred = patient is not None
        tally = self._tallies.get(identity(patient)) or self._new_tally(patient, inferred)
        tally.inferred = tally.inferred and inferred
        if sop_class not in tally.counts and len(tally.counts) >= _MAX_SOP_CLASSES:
            sop_class = ""
        if number:
            tally.counts[sop_class] = tally.counts.get(sop_class, 0) + number
        self._instances += number
        self._counted = True

    def _new_tally(self, patient: Patient | None, inferred: bool) -> _Tally:
        # Once the transfer is over, what has left is recorded whatever the limits say.
        if len(self._tallies) >= self._limits.patients and not self._ending:
            raise Refusal(502, f"the reply holds more than {self._limits.patients} different patients")
        slot = self._trail.spool.reserve(even_if_full=self._ending) if self._tallies else self._first_slot
        tally = self._tallies[identity(patient)] = _Tally(slot, patient, inferred)
        self._undrafted.append(tally)
        if patient is not None and not inferred:
            self._studies.learn(self._study, patient)
        return tally

    def _nothing_yet(self) -> _Tally:
        patient = self._studies.patient(self._study)
        return _Tally(self._first_slot, patient, inferred=patient is not None)

    def secure(self) -> None:
        if self._drafted_at is None or self._counted:
            self._draft()
        if self._reader is not None or self._glimpse is not None:
            self._draft_glimpse()

    def _draft_glimpse(self) -> None:
        """A chunk can end after a patient's name or id, and before the header has said all about them."""
        patient = self._reader.patient_so_far if isinstance(self._reader, HeaderReader) else None
        if patient is None or identity(patient) in self._tallies:
            self._drop_glimpse()
            return
        self._glimpse = self._glimpse or self._trail.spool.reserve(even_if_full=True)
        event = Transfer(self._access, SERIOUS_FAILURE, INTERRUPTED, Subject(*patient), counts=(("", 1),))
        if event != self._glimpsed:
            self._glimpse.draft(self._trail.stamp(event))
            self._glimpsed = event

    def _drop_glimpse(self) -> None:
        slot, self._glimpse, self._glimpsed = self._glimpse, None, None
        if slot is not None:
            slot.release()

    def _draft(self) -> None:
        """Draft a record for each patient who has none, and now and then bring the counts up to date."""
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
                tally.slot.draft(self._trail.stamp(self._event(tally, SERIOUS_FAILURE, INTERRUPTED)))
            elif tally.fold is None:
                tally.fold = self._folds.join(self._event(tally, SUCCESS, ""), self._limits.fold_seconds)
        self._undrafted = []
        self._counted = False

    def cut(self) -> None:
        """The transfer broke. Count the instance that it was in, if that is not yet done."""
        if self._reader is not None:
            self._ending = True
            self._identified(self._reader.finish(), cut=True)

    def close(self, outcome: int, description: str, disclosed: bool) -> None:
        for tally in self._tallies.values() or [self._nothing_yet()]:
            if not disclosed:
                tally.counts.clear()
            event = self._event(tally, outcome, description)
            if tally.fold is not None and outcome == SUCCESS:
                tally.fold.add(event)
                tally.slot.release()
            else:
                tally.slot.commit(self._trail.stamp(event))
            if tally.fold is not None:
                tally.fold.leave()
        self._drop_glimpse()

    def _event(self, tally: _Tally, outcome: int, description: str) -> Transfer:
        counts = tuple(tally.counts.items())
        return Transfer(self._access, outcome, description, tally.subject, tally.inferred, counts)
