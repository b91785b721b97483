"""What one transfer discloses of each patient, kept in the spool ahead of the bytes themselves."""

from collections.abc import Sequence

from msgspec.structs import replace

from xcwado.audit.events import SERIOUS_FAILURE, Access, Subject, Transfer
from xcwado.audit.spool import Slot
from xcwado.audit.trail import Trail
from xcwado.backends.base import Content
from xcwado.config.settings import Limits
from xcwado.dicomweb.header import Header, HeaderReader, Patient
from xcwado.refusal import Refusal

INTERRUPTED = "the gateway stopped during this transfer; more instances than are counted may have left"
_REDRAFT_SECONDS = 5
_MAX_SOP_CLASSES = 64  # for one patient; further ones are counted as unknown
_MAX_STUDIES = 10_000

_StudyKey = tuple[str, str, str]


def _identity(patient: Patient | None) -> object:
    """Equal for two headers of one patient, however each spells the name."""
    return patient and (patient[:3] if patient.id else patient.name)


class KnownStudies:
    """The patient of each study that has lately passed, for replies that have no DICOM header."""

    def __init__(self) -> None:
        self._patients: dict[_StudyKey, Patient | None] = {}

    def learn(self, study: _StudyKey, patient: Patient) -> None:
        known = self._patients.pop(study, patient)
        # A study with two patients gets none: no guess is better than a wrong one.
        self._patients[study] = known if _identity(known) == _identity(patient) else None
        if len(self._patients) > _MAX_STUDIES:
            del self._patients[next(iter(self._patients))]

    def patient(self, study: _StudyKey) -> Patient | None:
        return self._patients.get(study)


class _Tally:
    __slots__ = ("counts", "inferred", "slot", "subject")

    def __init__(self, slot: Slot, patient: Patient | None, inferred: bool) -> None:
        self.slot = slot
        self.subject = Subject(*patient) if patient else None
        self.inferred = inferred
        self.counts: dict[str, int] = {}


class Disclosure:
    """Watches instances pass. Call `secure` before any bytes that it has seen leave, and `close` once.

    Its methods raise SpoolFull when a record has no room; the bytes must then stay.
    """

    def __init__(self, trail: Trail, access: Access, studies: KnownStudies, limits: Limits) -> None:
        self._first_slot = trail.reserve()
        self._trail = trail
        self._access = access
        self._studies = studies
        self._study = access.community, access.location, access.study
        self._limits = limits
        self._tallies: dict[object, _Tally] = {}
        self._undrafted: list[_Tally] = []
        self._drafted_at: float | None = None
        self._counted = False  # since the last draft
        self._reader: HeaderReader | None = None
        self._ending = self._declared = False
        self.resource = access.resource
        self.instances = 0
        self.whole = 0

    def served_from(self, location: str) -> None:
        """For a request that named none; before anything is counted."""
        self._access = access = replace(self._access, location=location)
        self._study = access.community, location, access.study

    def declare(self, contents: Sequence[Content]) -> None:
        """The backend knows what the reply is made from, so its parts need not be looked at."""
        self._declared = True
        for patient, sop_class, instances in contents:
            self._count(patient, sop_class, infer=False, number=instances)

    def instance_began(self, dicom: bool) -> None:
        """A part begins. Only in a reply of instances, or of their renderings, is each part one."""
        if self._declared:
            return
        if dicom and self.resource == "instances":
            limits = self._limits
            self._reader = HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth)
        elif self._access.instance:
            self._count(None, "", infer=True, number=0 if self.instances else 1)
        else:
            self._count(None, "", infer=True, number=0 if self.resource in ("metadata", "bulkdata") else 1)

    def instance_data(self, data: bytes, start: int, end: int) -> None:
        if self._reader is not None and (header := self._reader.feed(data, start, end)) is not None:
            self._identified(header, cut=False)

    def instance_ended(self) -> None:
        if self._reader is not None:
            self._identified(self._reader.finish(), cut=False)
        self.whole = min(self.whole + 1, self.instances)

    def _identified(self, header: Header, cut: bool) -> None:
        self._reader = None
        # A readable header with no patient is a fact, which the study's other instances cannot overrule.
        self._count(header.patient, header.sop_class, infer=cut or not header.sop_class)

    def _count(self, patient: Patient | None, sop_class: str, infer: bool, number: int = 1) -> None:
        inferred = False
        if patient is None and infer:
            patient = self._studies.patient(self._study)
            inferred = patient is not None
        tally = self._tallies.get(_identity(patient)) or self._new_tally(patient, inferred)
        tally.inferred = tally.inferred and inferred
        if sop_class not in tally.counts and len(tally.counts) >= _MAX_SOP_CLASSES:
            sop_class = ""
        if number:
            tally.counts[sop_class] = tally.counts.get(sop_class, 0) + number
        self.instances += number
        self._counted = True

    def _new_tally(self, patient: Patient | None, inferred: bool) -> _Tally:
        # Once the transfer is over, what has left is recorded whatever the limits say.
        if len(self._tallies) >= self._limits.patients and not self._ending:
            raise Refusal(502, f"the reply holds more than {self._limits.patients} different patients")
        slot = self._trail.spool.reserve(even_if_full=self._ending) if self._tallies else self._first_slot
        tally = self._tallies[_identity(patient)] = _Tally(slot, patient, inferred)
        self._undrafted.append(tally)
        if patient is not None and not inferred:
            self._studies.learn(self._study, patient)
        return tally

    def _nothing_yet(self) -> _Tally:
        patient = self._studies.patient(self._study)
        return _Tally(self._first_slot, patient, inferred=patient is not None)

    def secure(self) -> None:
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
            tally.slot.draft(self._trail.stamp(self._event(tally, SERIOUS_FAILURE, INTERRUPTED)))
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
            tally.slot.commit(self._trail.stamp(self._event(tally, outcome, description)))

    def _event(self, tally: _Tally, outcome: int, description: str) -> Transfer:
        counts = tuple(tally.counts.items())
        return Transfer(self._access, outcome, description, tally.subject, tally.inferred, counts)
