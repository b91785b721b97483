"""Entries and their manifests as the results of a search. No I/O."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from xcwado.dicom import tags
from xcwado.dicom.attributes import VRS
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.matching import MatchingKey, is_universal, matcher
from xcwado.dicomweb.search.query import ResultSelector, SearchQuery
from xcwado.dicomweb.search.results import Result
from xcwado.dicomweb.uri import Resource
from xcwado.manifests.contents import AccessionNumber
from xcwado.refusal import Refusal
from xcwado.xds.soap.stored_query import CodedValue, ReferenceId
from xcwado.xds.wia.locations import RegisteredManifest
from xcwado.xds.wia.mapping import DESIGNATOR, DESIGNATORS, MODALITIES, PROCEDURE, REGIONS, SERVICE

_MODALITY, _MEANING, _SOP_CLASSES = 0x00080060, 0x00080104, 0x00080062
_STUDY_SERIES, _STUDY_INSTANCES, _SERIES_INSTANCES = 0x00201206, 0x00201208, 0x00201209
_PATIENT = (tags.PATIENT_ID, tags.ISSUER, tags.ISSUER_QUALIFIERS)  # matched by the registry
_MATCHED = frozenset(
    {
        *_PATIENT,
        *(tags.CHARACTER_SET, tags.PATIENT_NAME, tags.BIRTH_DATE, tags.SEX, tags.REFERRING_PHYSICIAN),
        *(tags.STUDY, tags.STUDY_DATE, tags.STUDY_TIME, tags.STUDY_ID, tags.STUDY_DESCRIPTION),
        *(
            tags.ACCESSION_NUMBER,
            tags.ACCESSION_ISSUER,
            MODALITIES,
            REGIONS,
            PROCEDURE,
            SERVICE,
            _SOP_CLASSES,
        ),
        *(tags.SERIES, tags.SOP_CLASS, tags.SOP_INSTANCE, _STUDY_SERIES, _STUDY_INSTANCES, _SERIES_INSTANCES),
    }
)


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
            dataset[f"{tag:08X}"] = {"vr": vr, "Value": values}
    return dataset


def _items(codes: Iterable[CodedValue]) -> list[Result]:
    return [
        _dataset({tags.CODE_VALUE: code, DESIGNATOR: DESIGNATORS.get(scheme, scheme), _MEANING: meaning})
        for code, scheme, meaning in dict.fromkeys(codes)
    ]


def _accession(reference: ReferenceId | AccessionNumber) -> Result:
    issuer = {
        tags.LOCAL_NAMESPACE: reference.namespace,
        tags.UNIVERSAL_ID: reference.issuer,
        tags.UNIVERSAL_ID_TYPE: reference.issuer and "ISO",
    }
    return _dataset({tags.ACCESSION_NUMBER: reference.id, tags.ACCESSION_ISSUER: _dataset(issuer)})


def _facts(manifest: RegisteredManifest) -> dict[int, str]:
    """The date is the registry's, since that is what it matched. For the rest the manifest comes first."""
    entry = manifest.entry
    facts = {
        tags.PATIENT_NAME: entry.patient_name,
        tags.BIRTH_DATE: entry.birth_date,
        tags.SEX: entry.sex,
        tags.STUDY_DESCRIPTION: entry.title,
        **manifest.contents.facts,
    }
    if len(start := entry.start_time) >= 8 and start.isascii() and start.isdigit():
        facts |= {tags.STUDY_DATE: start[:8], tags.STUDY_TIME: start[8:14], tags.UTC_OFFSET: "+0000"}
    return {tag: value for tag, value in facts.items() if value}


def _local(key: MatchingKey) -> MatchingKey:
    """A coding scheme may be given by its OID."""
    if key.path[-1] != DESIGNATOR:
        return key
    return key._replace(values=tuple(DESIGNATORS.get(value, value) for value in key.values))


class ResultBuilder:
    """The maker of QIDO-RS results from registry entries and their manifests, for one search.

    It gives only those that match. The constructor raises a 400 Refusal for a key that neither a registry nor
    a manifest can match.
    """

    def __init__(self, search: SearchQuery, resource: Resource, domain: str, url: str) -> None:
        for key in search.keys:
            if key.path[0] not in _MATCHED and not is_universal(key):
                raise Refusal(400, f"neither the registry nor its manifests can be searched by {key.name}")
        keys = [_local(key._replace(values=()) if key.path[0] in _PATIENT else key) for key in search.keys]
        regions = [key for key in (*keys, *search.fields) if key.path[0] == REGIONS]
        if any(len(key.path) != 2 and not is_universal(key) for key in regions):
            raise Refusal(400, "the anatomic regions are a sequence: give a value for an attribute in it")
        self._in_regions, self._shows_regions = matcher(regions), bool(regions) or search.all_fields
        search = search._replace(
            keys=tuple(key for key in keys if key not in regions),
            fields=tuple(key for key in search.fields if key not in regions),
        )
        self.selection = ResultSelector(search, resource)
        self._level, self._resource, self._domain, self._url = search.level, resource, domain, url

    def of_study(self, uid: str, patient: str, manifests: Sequence[RegisteredManifest]) -> Iterator[Result]:
        series: dict[str, dict[str, str]] = {}
        modalities: dict[str, set[str]] = {}
        for entry, contents in manifests:
            of_entry = sorted(set(entry.modalities))[:2]  # a series has a modality only if there is just one
            for reference, _ in contents.studies[uid]:
                classes = {each.uid: each.sop_class for each in reference.instances}
                series.setdefault(reference.uid, {}).update(classes)
                modalities.setdefault(reference.uid, set()).update(of_entry)
        study = self._study(uid, patient, manifests, series)
        if study is None:
            return
        if self._level == "study":
            yield self._shown(study)
            return
        for series_uid, instances in series.items():
            url, known = f"{self._url}/studies/{uid}/series/{series_uid}", sorted(modalities[series_uid])
            own = {tags.SERIES: series_uid, _SERIES_INSTANCES: len(instances), tags.RETRIEVE_URL: url}
            above = study | _dataset(own | {_MODALITY: known if len(known) == 1 else ""})
            if self._resource.series not in ("", series_uid) or not self.selection.tests["series"](above):
                continue
            if self._level == "series":
                yield self._shown(above)
                continue
            for instance, sop_class in instances.items():
                link = f"{url}/instances/{instance}"
                one = _dataset(
                    {tags.SOP_INSTANCE: instance, tags.SOP_CLASS: sop_class, tags.RETRIEVE_URL: link}
                )
                if self.selection.tests["instance"](one):
                    yield self._shown(above | one)

    def _study(
        self,
        uid: str,
        patient: str,
        manifests: Sequence[RegisteredManifest],
        series: Mapping[str, Mapping[str, str]],
    ) -> Result | None:
        """As the first manifest and accession number that match describe it, if any do."""
        entries = [manifest.entry for manifest in manifests]
        modalities = {modality for entry in entries for modality in entry.modalities}
        common = {
            tags.STUDY: uid,
            tags.PATIENT_ID: patient,
            tags.ISSUER: self._domain,
            tags.ISSUER_QUALIFIERS: _dataset(
                {tags.UNIVERSAL_ID: self._domain, tags.UNIVERSAL_ID_TYPE: "ISO"}
            ),
            tags.RETRIEVE_URL: f"{self._url}/studies/{uid}",
            MODALITIES: sorted(modalities),
            REGIONS: _items(code for e in entries for code in e.events if code.code not in modalities),
            PROCEDURE: _items(code for entry in entries for code in entry.types),
            SERVICE: _items(code for entry in entries for code in entry.practices),
            _SOP_CLASSES: sorted({each for instances in series.values() for each in instances.values()}),
            _STUDY_SERIES: len(series),
            _STUDY_INSTANCES: sum(map(len, series.values())),
        }
        gaps = {tag: value for manifest in reversed(manifests) for tag, value in _facts(manifest).items()}
        for manifest in manifests:
            described = _dataset({**gaps, **_facts(manifest), **common})
            accessions = list(map(_accession, manifest.entry.accessions))
            if manifest.contents.accession:
                accessions.append(_accession(manifest.contents.accession))
            for accession in accessions or [{}]:
                if self.selection.tests["study"](study := described | accession) and self._in_regions(study):
                    return study
        return None

    def _shown(self, dataset: Result) -> Result:
        tag = f"{REGIONS:08X}"
        regions = {tag: dataset.get(tag, {"vr": "SQ"})} if self._shows_regions else {}
        return self.selection.result(dataset) | regions
