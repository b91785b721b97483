"""A search's criteria and findings, and the studies that a manifest lists. No I/O."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from xcwado.consumer.finding.accession import match_accession, with_issuers
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicom import tags
from xcwado.dicom.header import Patient
from xcwado.dicom.matching import MatchingKey, Test, matcher
from xcwado.dicom.uid import bare
from xcwado.manifests.contents import AccessionNumber, ManifestContents, read_contents
from xcwado.manifests.model import Manifest, SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest

PatientMatch = Literal["ours", "other", "no id", "no issuer", "named issuer"]


@dataclass(frozen=True)
class FoundStudy:
    """A study that a search has found. What is not known of it is empty or None."""

    uid: str
    date: str = ""  # YYYYMMDD
    modalities: tuple[str, ...] = ()
    accessions: tuple[AccessionNumber, ...] = ()
    description: str = ""
    community: str = ""
    document: str = ""  # the id of its manifest
    patient: Patient | None = None
    instances: int | None = None
    manifest: Manifest | None = None  # with this study's series only
    retrieve_url: str = ""  # the base of the one that QIDO-RS gave; not checked
    attributes: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)  # from QIDO-RS


@dataclass(frozen=True)
class SearchCriteria:
    """The patient whose studies are wanted, and the conditions that narrow them. Empty ones match all.

    With no `patient`, `keys` must hold a name, and the studies may be listed but never fetched.
    """

    patient: str
    issuer: str  # a bare OID
    issuer_names: tuple[str, ...] = ()  # as Issuer of Patient ID may have it
    assume_issuer: bool = False  # where an archive names none
    study: str = ""
    accession: AccessionNumber | None = None
    since: str = ""  # YYYYMMDD, inclusive
    until: str = ""
    modalities: frozenset[str] = frozenset()
    keys: tuple[MatchingKey, ...] = ()  # for QIDO-RS alone; each has one value, and its keyword as its name

    def may_admit(self, study: FoundStudy) -> bool:
        """Whether the study matches as far as is known. Registries have gaps, and a gap rules nothing out."""
        return (
            (not (self.study and study.uid) or study.uid == self.study)
            and not (
                self.accession
                and study.accessions
                and match_accession(self.accession, study.accessions) == "other"
            )
            and (not study.date or self.since <= study.date <= (self.until or study.date))
            and (not (self.modalities and study.modalities) or bool(self.modalities & {*study.modalities}))
            and all(test(study.attributes) for tag, _, test in self._tests if tag in study.attributes)
        )

    def doubt_about(self, study: FoundStudy) -> str:
        """What must be known of a study before it is listed, but is not. Empty if there is nothing."""
        if self.accession:
            if not study.accessions:
                return "its accession number is not known"
            match = match_accession(self.accession, study.accessions)
            if match == "no issuer" and not self.assume_issuer:
                return "its accession number names no issuer; --assume-issuer takes it"
            if match == "incomparable issuer":
                return "its accession number gives the issuer in another form than --accession-issuer"
        return next(
            (f"its {name} is not known" for tag, name, _ in self._tests if tag not in study.attributes), ""
        )

    def is_settled(self, study: FoundStudy) -> bool:
        """Whether an entry says enough to be listed without its manifest."""
        wanted = self.accession
        return bool(study.uid) and (wanted is None or match_accession(wanted, study.accessions) == "same")

    def patient_only(self) -> "SearchCriteria":
        """The same patient, with no conditions."""
        return SearchCriteria(self.patient, self.issuer, self.issuer_names, self.assume_issuer)

    @cached_property
    def _tests(self) -> list[tuple[str, str, Test]]:
        return [(f"{key.path[0]:08X}", key.name, matcher([key])) for key in self.keys]

    def match_patient(self, patient: Patient | None) -> PatientMatch:
        """Say whether this is the wanted patient ("ours") or not ("other"), or else what is lacking."""
        if not self.patient:
            return "ours"
        if patient is None or not patient.id:
            return "no id"
        match = self.match_issuer(patient) if patient.id == self.patient else "other"
        return "ours" if match == "no issuer" and self.assume_issuer else match

    def match_issuer(self, patient: Patient) -> PatientMatch:
        """Say whether the patient's ID is of the wanted issuer ("ours") or not ("other"), assuming nothing.

        The issuer may also be absent ("no issuer"), or have only a name that cannot be compared with the OID
        ("named issuer"). A Universal Entity ID that is no OID, such as a URI, is such a name.
        """
        ours = (self.issuer, *self.issuer_names)
        universal, local = (bare(text, lenient=True) for text in (patient.universal_id, patient.issuer))
        if not (name := universal or local):
            return "no issuer"
        if name in ours:
            return "ours"
        if not name.strip("0123456789.") or (self.issuer_names and local not in ours):
            return "other"
        return "named issuer"

    def contradicts(self, study: FoundStudy) -> bool:
        """Whether the study's patient has another ID of the same issuer.

        An ID of another issuer may well be this patient's local one. So may a manifest's that names no
        issuer, since `assume_issuer` speaks only of the archive's.
        """
        patient = study.patient
        if patient is None or not self.patient or patient.id in ("", self.patient):
            return False
        match = self.match_issuer(patient)
        return match == "ours" or (match == "no issuer" and self.assume_issuer and study.manifest is None)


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
            if self.criteria.contradicts(study):
                self.add_problem(
                    f"study {study.uid} is left out, since it is held under another patient's id"
                )
            elif doubt := self.criteria.doubt_about(study):
                self.add_problem(f"study {study.uid} is left out, since {doubt}")
            else:
                self._studies.setdefault((study.community, study.uid, study.document), study)

    def add_problem(self, problem: str) -> None:
        self._problems[problem] = None

    def add_warnings(self, server: str, warnings: Sequence[str]) -> None:
        """Add the first few of the warnings in a server's answer as problems."""
        for warning in warnings[:8]:
            self.add_problem(f"{server} warns of its answer: {warning[:300]}")


def studies_in(document: bytes, entry: FoundStudy, max_bytes: int) -> list[FoundStudy]:
    """Return `entry` filled in for each study that the manifest lists, whichever the entry itself names.

    Raises TransferFailed if the manifest cannot be read.
    """
    try:
        manifest = read_manifest(document, max_bytes)
    except ManifestError as error:
        raise TransferFailed(f"the manifest cannot be used: {error}") from None
    try:
        contents = read_contents(document, max_bytes)
    except ManifestError:  # a FHIR bundle, say
        contents = None
    entry = replace(entry, patient=manifest.patient)
    community, studies = entry.community or manifest.community, []
    by_study: dict[str, list[SeriesReference]] = {}
    for series in manifest.series:
        by_study.setdefault(series.study, []).append(series)
    for uid, listed in by_study.items():
        own = replace(manifest, series=tuple(listed))
        count = len({instance.uid for series in listed for instance in series.instances})
        study = replace(entry, uid=uid, community=community, instances=count, manifest=own)
        studies.append(_filled(study, contents) if contents else study)
    return studies


def _filled(entry: FoundStudy, contents: ManifestContents) -> FoundStudy:
    """Fill the entry's gaps from the manifest. Neither dates a study that is not the manifest's own."""
    if not contents.describes(entry.uid):
        return replace(entry, date="", description="")
    own = (contents.accession,) if contents.accession else ()
    day = contents.facts.get(tags.STUDY_DATE, "")
    return replace(
        entry,
        date=entry.date or (day if re.fullmatch("[0-9]{8}", day) else ""),
        accessions=with_issuers(entry.accessions, own) or own,
        description=entry.description or contents.facts.get(tags.STUDY_DESCRIPTION, ""),
    )
