"""The studies, series and instances that a search may find, and the attributes of each. No I/O.

An attribute comes from the entries and manifests if they have it, and is then `known`. Otherwise it comes
from an instance's header, which the search must first have read. The patient's id is always the registry's.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from xcwado.dicom import tags
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS, VRS
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicomweb.search.results import Result, text_of, values_of
from xcwado.manifests.contents import AccessionNumber
from xcwado.xds.soap.stored_query import CodedValue, ReferenceId
from xcwado.xds.wia.header_parsers import patient_name
from xcwado.xds.wia.locations import RegisteredManifest, RetrieveLocation
from xcwado.xds.wia.mapping import DESIGNATOR, DESIGNATORS, MODALITIES, PROCEDURE, REGIONS, SERVICE
from xcwado.xds.wia.times import StudyMoment, study_moment

InstanceKey = tuple[str, str, str]  # the UIDs of the study, the series and the instance
Headers = Mapping[InstanceKey, str]  # as DICOM JSON

AVAILABILITY = 0x00080056
_MODALITY, _MEANING, _SOP_CLASSES = 0x00080060, 0x00080104, 0x00080062
_STUDY_SERIES, _STUDY_INSTANCES, _SERIES_INSTANCES = 0x00201206, 0x00201208, 0x00201209
_TAGS_AT = {
    level: frozenset(f"{tag:08X}" for tag, each in ATTRIBUTES.items() if each.level == level)
    for level in LEVELS
}


def hex_tag(tag: int) -> str:
    return f"{tag:08X}"


_MOMENT = tuple(map(hex_tag, (tags.STUDY_DATE, tags.STUDY_TIME, tags.UTC_OFFSET)))
_ACCESSION = hex_tag(tags.ACCESSION_NUMBER), hex_tag(tags.ACCESSION_ISSUER)
# The patient's name, birth, sex, and other ids and names
_IDENTITY = ("00100010", "00100030", "00100032", "00100040", "00101000", "00101001", "00101002", "00081120")
_BODY = ("00101010", "00101020", "00101030")  # the patient's age, size and weight, at the time of a study


class Candidate(Protocol):
    """A study, a series or an instance that manifests list."""

    @property
    def uid(self) -> str: ...

    @property
    def lineage(self) -> Sequence["Candidate"]:
        """Its study, and so on down to itself."""

    @property
    def known(self) -> Collection[str]:
        """The tags of its own level for which no header is needed."""

    def samples(self, lacking: Collection[str]) -> Iterable[Sequence["InstanceCandidate"]]:
        """The headers that would give these tags. Of each group, any one instance's will do."""

    def versions(self, headers: Headers) -> Sequence[Result]:
        """The attributes of its own level. Only a study can have several, if its manifests differ."""


class EndpointNames(NamedTuple):
    """The affinity domain's OID, this node's community, and the endpoint's own URL."""

    domain: str
    community: str
    url: str


class StudyCandidate:
    """The Candidate for a study, which is made of all its manifests. `needs_zone` is for `study_moment`."""

    def __init__(
        self,
        uid: str,
        patient: str,
        manifests: Sequence[RegisteredManifest],
        names: EndpointNames,
        needs_zone: bool,
    ) -> None:
        self.uid, self.patient, self.domain = uid, patient, names.domain
        self.url = f"{names.url}/studies/{uid}"
        # A registry's order may change between pages.
        self._manifests = sorted(manifests, key=lambda each: each.entry.unique_id)
        self._needs_zone = needs_zone
        series: dict[str, SeriesCandidate] = {}
        for manifest in self._manifests:
            for reference, instances in manifest.contents.studies[uid]:
                if reference.uid not in series:
                    series[reference.uid] = SeriesCandidate(self, reference.uid)
                own = series[reference.uid]
                own.instances.update((each.uid, each.sop_class) for each in reference.instances)
                location = RetrieveLocation.of(manifest, reference, names.community)
                own.listings.append(_SeriesListing(manifest, location, instances))
        self.series = list(series.values())

    @property
    def lineage(self) -> Sequence[Candidate]:
        return (self,)

    @cached_property
    def known(self) -> Collection[str]:
        known = {tag for dataset in (self._computed, *self._stated) for tag in dataset}
        accessions = [each for manifest in self._manifests for each in _accessions(manifest, self.uid)]
        known |= set.intersection(*map(set, accessions)) if accessions else set()
        if not any(series.adds_modality for series in self.series):
            known.add(hex_tag(MODALITIES))
        return known

    def samples(self, lacking: Collection[str]) -> Iterable[Sequence["InstanceCandidate"]]:
        for_modalities = set(lacking) == {hex_tag(MODALITIES)}
        return [each.sample for each in self.series if each.adds_modality or not for_modalities]

    def versions(self, headers: Headers) -> Sequence[Result]:
        """One for each manifest and accession number. What a manifest lacks, another may give."""
        stated_by_any = _merged(self._stated)
        images = self._from_images(headers, stated_by_any)
        imaged_accession = {tag: images.pop(tag) for tag in _ACCESSION if tag in images}
        modalities = {each for series in self.series for each in series.modalities(headers)}
        computed = self._computed | _dataset({MODALITIES: sorted(modalities)})
        imaged_number, versions = text_of(imaged_accession, _ACCESSION[0]), []
        for manifest, stated in zip(self._manifests, self._stated, strict=True):
            own = _moment(stated).completed_by(_moment(stated_by_any)).completed_by(_moment(images))
            start_time = manifest.entry.start_time if manifest.contents.describes(self.uid) else ""
            date, time, offset = study_moment(own, start_time, needs_zone=self._needs_zone)
            described = _without(images | stated_by_any | stated, _MOMENT) | computed
            described |= _dataset({tags.STUDY_DATE: date, tags.STUDY_TIME: time, tags.UTC_OFFSET: offset})
            for accession in _accessions(manifest, self.uid, imaged_number) or [imaged_accession]:
                # The images may know the issuer of the same number.
                same = text_of(accession, _ACCESSION[0]) == imaged_number
                versions.append(described | (imaged_accession if same else {}) | accession)
        return versions

    def _from_images(self, headers: Headers, stated: Result) -> Result:
        """The study's attributes in the headers that have been read, but never a mixture of two patients."""
        found: Result = {}
        for header in filter(None, (series.header(headers) for series in self.series)):
            own = _at_level(header, "study") | _dataset({AVAILABILITY: "ONLINE"})
            if _names_another_patient(own, found | stated):
                own = _without(own, _IDENTITY + _BODY)
            found = own | found
        return found

    @cached_property
    def _stated(self) -> list[Result]:
        return [_stated(manifest, self.uid) for manifest in self._manifests]

    @cached_property
    def _computed(self) -> Result:
        entries = [manifest.entry for manifest in self._manifests]
        modalities = {modality for entry in entries for modality in entry.modalities}
        issuer = _dataset({tags.UNIVERSAL_ID: self.domain, tags.UNIVERSAL_ID_TYPE: "ISO"})
        return _dataset(
            {
                tags.STUDY: self.uid,
                tags.PATIENT_ID: self.patient,
                tags.ISSUER: self.domain,
                tags.ISSUER_QUALIFIERS: issuer,
                tags.RETRIEVE_URL: self.url,
                REGIONS: _items(code for e in entries for code in e.events if code.code not in modalities),
                PROCEDURE: _items(code for entry in entries for code in entry.types),
                SERVICE: _items(code for entry in entries for code in entry.practices),
                _SOP_CLASSES: sorted({each for series in self.series for each in series.instances.values()}),
                _STUDY_SERIES: len(self.series),
                _STUDY_INSTANCES: sum(len(series.instances) for series in self.series),
            }
        )


class _SeriesListing(NamedTuple):
    """The instances of a series that one manifest lists at one location."""

    manifest: RegisteredManifest
    location: RetrieveLocation
    instances: frozenset[str]


class SeriesCandidate:
    """The Candidate for a series. `instances` has the SOP class of each, in the order of the manifests."""

    def __init__(self, study: StudyCandidate, uid: str) -> None:
        self.study, self.uid, self.url = study, uid, f"{study.url}/series/{uid}"
        self.instances: dict[str, str] = {}
        self.listings: list[_SeriesListing] = []

    @property
    def lineage(self) -> Sequence[Candidate]:
        return self.study, self

    @cached_property
    def known(self) -> Result:
        described = (each.manifest.contents.descriptions.series.get(self.uid, {}) for each in self.listings)
        own = {tags.SERIES: self.uid, _SERIES_INSTANCES: len(self.instances), tags.RETRIEVE_URL: self.url}
        return _merged(described) | _dataset(own)

    @cached_property
    def sample(self) -> Sequence["InstanceCandidate"]:
        """The instance whose header speaks for the series, and another for when that cannot be read."""
        ends = next(iter(self.instances)), next(reversed(self.instances))
        return [InstanceCandidate(self, uid) for uid in dict.fromkeys(ends)]

    def samples(self, lacking: Collection[str]) -> Iterable[Sequence["InstanceCandidate"]]:
        return [self.sample]

    def header(self, headers: Headers) -> Result:
        return next(filter(None, (each.header(headers) for each in self.sample)), {})

    def versions(self, headers: Headers) -> Sequence[Result]:
        """An entry's only modality is a last resort, since entries seldom list those of reports."""
        header = self.header(headers)
        guess = _dataset({_MODALITY: list(self._coded) if len(self._coded) == 1 else []})
        return [guess | _at_level(header, "series") | self.known]

    @property
    def adds_modality(self) -> bool:
        """Whether Modalities In Study needs this series' header."""
        return not self._coded and hex_tag(_MODALITY) not in self.known

    def modalities(self, headers: Headers) -> set[str]:
        own = self.header(headers) if self.adds_modality else self.known
        return self._coded | {each for each in values_of(own, hex_tag(_MODALITY)) if isinstance(each, str)}

    @cached_property
    def _coded(self) -> set[str]:
        """The modalities of its entries, unless they may be another study's."""
        manifests = (each.manifest for each in self.listings)
        return {
            modality
            for entry, contents in manifests
            if not contents.lists_several_studies
            for modality in entry.modalities
        }


class InstanceCandidate(NamedTuple):
    """The Candidate for an instance."""

    series: SeriesCandidate
    uid: str

    @property
    def key(self) -> InstanceKey:
        return self.series.study.uid, self.series.uid, self.uid

    @property
    def locations(self) -> list[RetrieveLocation]:
        return list(
            dict.fromkeys(each.location for each in self.series.listings if self.uid in each.instances)
        )

    @property
    def lineage(self) -> Sequence[Candidate]:
        return *self.series.lineage, self

    @property
    def known(self) -> Result:
        series, uid = self
        described = (each.manifest.contents.descriptions.instances.get(uid, {}) for each in series.listings)
        url = f"{series.url}/instances/{uid}"
        own = {tags.SOP_INSTANCE: uid, tags.SOP_CLASS: series.instances[uid], tags.RETRIEVE_URL: url}
        return _merged(described) | _dataset(own)

    def samples(self, lacking: Collection[str]) -> Iterable[Sequence["InstanceCandidate"]]:
        return [[self]]

    def header(self, headers: Headers) -> Result:
        header: Result = json.loads(headers.get(self.key, "{}"))
        return header

    def versions(self, headers: Headers) -> Sequence[Result]:
        return [_at_level(self.header(headers), "instance") | self.known]


def _dataset(attributes: Mapping[int, Any]) -> Result:
    """From a value or a list of values for each tag. What is empty is left out."""
    dataset: Result = {}
    for tag, value in attributes.items():
        vr, values = VRS.get(tag, "SQ"), value if isinstance(value, list) else [value]
        if values := [each for each in values if each]:
            if vr == "PN":
                values = [
                    {g: n for g, n in zip(NAME_GROUPS, v.split("="), strict=False) if n} for v in values
                ]
            dataset[hex_tag(tag)] = {"vr": vr, "Value": values}
    return dataset


def _merged(datasets: Iterable[Result]) -> Result:
    """One data set, with each attribute from the first of these that has it."""
    return {tag: attribute for dataset in reversed(list(datasets)) for tag, attribute in dataset.items()}


def _at_level(dataset: Result, level: str) -> Result:
    return {tag: attribute for tag, attribute in dataset.items() if tag in _TAGS_AT[level]}


def _without(dataset: Result, unwanted: Collection[str]) -> Result:
    return {tag: attribute for tag, attribute in dataset.items() if tag not in unwanted}


def _names_another_patient(header: Result, known: Result) -> bool:
    """By name or birth date. A different id proves nothing, since an image may have a local one."""
    pairs = zip(_name_and_birth(header), _name_and_birth(known), strict=True)
    return any(one and other and one != other for one, other in pairs)


def _name_and_birth(dataset: Result) -> tuple[str, str]:
    name = patient_name(dataset).casefold().replace(" ", "").rstrip("^")
    return name, text_of(dataset, hex_tag(tags.BIRTH_DATE))


def _moment(dataset: Result) -> StudyMoment:
    return StudyMoment(*(text_of(dataset, tag) for tag in _MOMENT))


def _items(codes: Iterable[CodedValue]) -> list[Result]:
    return [
        _dataset({tags.CODE_VALUE: code, DESIGNATOR: DESIGNATORS.get(scheme, scheme), _MEANING: meaning})
        for code, scheme, meaning in dict.fromkeys(codes)
    ]


def _accessions(manifest: RegisteredManifest, study: str, imaged_number: str = "") -> list[Result]:
    """Each accession number of a study, with its issuer: those of the entry, and then the manifest's.

    An entry of several studies does not say which has which number, so the manifest or the images must.
    """
    entry, contents = manifest
    stated = contents.accession if contents.describes(study) else None
    number = stated.id if stated else imaged_number
    registered = [
        each for each in entry.accessions if each.id == number or not contents.lists_several_studies
    ]
    return [*map(_accession, registered), *([_accession(stated)] if stated else [])]


def _accession(reference: ReferenceId | AccessionNumber) -> Result:
    issuer = {
        tags.LOCAL_NAMESPACE: reference.namespace,
        tags.UNIVERSAL_ID: reference.issuer,
        tags.UNIVERSAL_ID_TYPE: reference.issuer and "ISO",
    }
    return _dataset({tags.ACCESSION_NUMBER: reference.id, tags.ACCESSION_ISSUER: _dataset(issuer)})


def _stated(manifest: RegisteredManifest, study: str) -> Result:
    """What a manifest, or else its entry, says of the study and the patient, but for accession numbers."""
    entry, contents = manifest
    registered = {
        tags.PATIENT_NAME: entry.patient_name,
        tags.BIRTH_DATE: entry.birth_date,
        tags.SEX: entry.sex,
        tags.STUDY_DESCRIPTION: entry.title,
    }
    stated = _dataset(registered) | contents.descriptions.study | _dataset(contents.facts)
    if not contents.describes(study):
        return {tag: stated[tag] for tag in _IDENTITY if tag in stated}
    return _without(stated, _ACCESSION)
