"""A search's criteria and findings, and the studies that a manifest lists. No I/O."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from xcwado.consumer.outcome import TransferFailed
from xcwado.dicom import tags
from xcwado.dicom.header import Patient
from xcwado.dicom.uid import bare
from xcwado.manifests.contents import read_contents
from xcwado.manifests.model import Manifest, SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest

PatientMatch = Literal["ours", "other", "no issuer", "named issuer"]


@dataclass(frozen=True)
class FoundStudy:
    """A study that a search has found. What is not known of it is empty or None."""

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
    retrieve_url: str = ""  # the base of the one that QIDO-RS gave; not checked


@dataclass(frozen=True)
class SearchCriteria:
    """The patient whose studies are wanted, and the conditions that narrow them. Empty ones match all."""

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
        """Whether the study matches as far as is known. Registries have gaps, and a gap rules nothing out."""
        return (
            (not (self.study and study.uid) or study.uid == self.study)
            and (not (self.accession and study.accessions) or self.accession in study.accessions)
            and (not study.date or self.since <= study.date <= (self.until or study.date))
            and (not (self.modalities and study.modalities) or bool(self.modalities & {*study.modalities}))
        )

    def is_settled(self, study: FoundStudy) -> bool:
        """Whether an entry says enough to be listed without its manifest."""
        return bool(study.uid and (study.accessions or not self.accession))

    def match_patient(self, patient: Patient | None) -> PatientMatch:
        """Say whether this is the wanted patient ("ours") or not ("other").

        The ID may also match while the issuer is absent ("no issuer"), or has only a name that cannot be
        compared with the OID ("named issuer").
        """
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
        """Whether the patient has another ID of the same issuer.

        An ID of another issuer may well be this patient's local one.
        """
        if patient is None or patient.id in ("", self.patient):
            return False
        return replace(self, assume_issuer=False).match_patient(patient._replace(id=self.patient)) == "ours"


@dataclass
class Findings:
    """The studies that a search has found so far, and the reasons why the list may be incomplete."""

    criteria: SearchCriteria
    _problems: dict[str, None] = field(default_factory=dict)
    _studies: dict[tuple[str, str, str], FoundStudy] = field(default_factory=dict)

    @property
    def problems(self) -> list[str]:
        """Why the list may lack something."""
        return list(self._problems)

    @property
    def studies(self) -> list[FoundStudy]:
        """The studies, latest first. A study with several manifests is there once for each."""
        return sorted(self._studies.values(), key=lambda study: study.date, reverse=True)

    def add(self, studies: Iterable[FoundStudy]) -> None:
        """Keep the studies that meet the criteria. One that may or may not is left out, as a problem."""
        for study in filter(self.criteria.may_admit, studies):
            if self.criteria.contradicts(study.patient):
                self.add_problem(
                    f"study {study.uid} is left out, since it is held under another patient's id"
                )
            elif self.criteria.accession and not study.accessions:
                self.add_problem(f"study {study.uid} is left out, since its accession number is not known")
            else:
                self._studies.setdefault((study.community, study.uid, study.document), study)

    def add_problem(self, problem: str) -> None:
        self._problems[problem] = None


def studies_in(document: bytes, entry: FoundStudy, max_bytes: int) -> list[FoundStudy]:
    """Return `entry` filled in for each study that the manifest lists, whichever the entry itself names.

    Raises TransferFailed if the manifest cannot be read.
    """
    try:
        manifest = read_manifest(document, max_bytes)
    except ManifestError as error:
        raise TransferFailed(f"the manifest cannot be used: {error}") from None
    entry = replace(_filled(entry, document, max_bytes), patient=manifest.patient)
    community, studies = entry.community or manifest.community, []
    by_study: dict[str, list[SeriesReference]] = {}
    for series in manifest.series:
        by_study.setdefault(series.study, []).append(series)
    for uid, listed in by_study.items():
        own = replace(manifest, series=tuple(listed))
        count = len({instance.uid for series in listed for instance in series.instances})
        studies.append(replace(entry, uid=uid, community=community, instances=count, manifest=own))
    return studies


def _filled(entry: FoundStudy, document: bytes, max_bytes: int) -> FoundStudy:
    """Fill the entry's gaps from the manifest, if that is a DICOM file."""
    try:
        contents = read_contents(document, max_bytes)
    except ManifestError:
        return entry
    day = contents.facts.get(tags.STUDY_DATE, "")
    return replace(
        entry,
        date=entry.date or (day if re.fullmatch("[0-9]{8}", day) else ""),
        accessions=entry.accessions or ((contents.accession.id,) if contents.accession else ()),
        description=entry.description or contents.facts.get(tags.STUDY_DESCRIPTION, ""),
    )
