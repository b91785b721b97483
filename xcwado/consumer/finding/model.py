"""What is looked for, whose a study is, and what was found. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from xcwado.dicom.header import Patient
from xcwado.dicom.uid import bare
from xcwado.manifests.model import Manifest

Whose = Literal["ours", "other", "no issuer", "named issuer"]


@dataclass(frozen=True)
class FoundStudy:
    """What is not known is empty."""

    uid: str
    date: str = ""  # YYYYMMDD
    modalities: tuple[str, ...] = ()
    accessions: tuple[str, ...] = ()
    description: str = ""
    community: str = ""
    document: str = ""  # the id of its manifest
    patient: Patient | None = None
    instances: int | None = None
    manifest: Manifest | None = None  # with this study's series only


@dataclass(frozen=True)
class SearchCriteria:
    patient: str
    issuer: str  # a bare OID
    issuer_names: tuple[str, ...] = ()  # as Issuer of Patient ID may have it
    assume_issuer: bool = False  # where an archive names none
    study: str = ""
    accession: str = ""
    since: str = ""  # YYYYMMDD, inclusive
    until: str = ""
    modalities: frozenset[str] = frozenset()

    def may_admit(self, study: FoundStudy) -> bool:
        """By what is known so far. Registries have gaps, and a gap rules nothing out."""
        return (
            (not (self.study and study.uid) or study.uid == self.study)
            and (not (self.accession and study.accessions) or self.accession in study.accessions)
            and (not study.date or self.since <= study.date <= (self.until or study.date))
            and (not (self.modalities and study.modalities) or bool(self.modalities & {*study.modalities}))
        )

    def is_settled(self, study: FoundStudy) -> bool:
        """Whether an entry says enough to be listed without its manifest."""
        return bool(study.uid and (study.accessions or not self.accession))

    def whose(self, patient: Patient | None) -> Whose:
        if patient is None or patient.id != self.patient:
            return "other"
        if patient.universal_id:
            return "ours" if bare(patient.universal_id, lenient=True) == self.issuer else "other"
        if not patient.issuer:
            return "ours" if self.assume_issuer else "no issuer"
        if bare(patient.issuer, lenient=True) in (self.issuer, *self.issuer_names):
            return "ours"
        is_oid = not bare(patient.issuer, lenient=True).strip("0123456789.")
        return "other" if is_oid or self.issuer_names else "named issuer"

    def contradicts(self, patient: Patient | None) -> bool:
        """Another id of the same issuer. An id of another issuer may well be this patient's local one."""
        if patient is None or patient.id in ("", self.patient):
            return False
        return replace(self, assume_issuer=False).whose(patient._replace(id=self.patient)) == "ours"


@dataclass
class Findings:
    criteria: SearchCriteria
    _problems: dict[str, None] = field(default_factory=dict)
    _studies: dict[tuple[str, str, str], FoundStudy] = field(default_factory=dict)

    @property
    def problems(self) -> list[str]:
        """Why the list may lack something."""
        return list(self._problems)

    @property
    def studies(self) -> list[FoundStudy]:
        """The latest first. A study with several manifests is there once for each."""
        return sorted(self._studies.values(), key=lambda study: study.date, reverse=True)

    def add(self, studies: Iterable[FoundStudy]) -> None:
        for study in filter(self.criteria.may_admit, studies):
            if self.criteria.contradicts(study.patient):
                self.lack(f"study {study.uid} is left out, since it is held under another patient's id")
            elif self.criteria.accession and not study.accessions:
                self.lack(f"study {study.uid} is left out, since its accession number is not known")
            else:
                self._studies.setdefault((study.community, study.uid, study.document), study)

    def lack(self, problem: str) -> None:
        self._problems[problem] = None
