"""What a manifest says, in the form that searches and retrievals need. No I/O."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

from xcwado.dicom import tags
from xcwado.dicom.charset import decode
from xcwado.dicom.dataset.reader import Wanted
from xcwado.dicom.dataset.selection import Selection
from xcwado.dicom.uid import is_token
from xcwado.manifests.descriptions import NO_DESCRIPTIONS, ManifestDescriptions, read_descriptions
from xcwado.manifests.kos import is_dicom, read_attributes
from xcwado.manifests.model import Manifest, SeriesReference
from xcwado.manifests.reading import ManifestError, read_manifest

_NAMES = (tags.PATIENT_NAME, tags.REFERRING_PHYSICIAN)
_FACTS = (
    *_NAMES,
    *(tags.STUDY_DATE, tags.STUDY_TIME, tags.UTC_OFFSET, tags.STUDY_DESCRIPTION, tags.STUDY_ID),
    *(tags.STUDY, tags.BIRTH_DATE, tags.SEX),
)
_WANTED: Wanted = {
    **dict.fromkeys((*_FACTS, tags.CHARACTER_SET, tags.ACCESSION_NUMBER)),
    tags.ACCESSION_ISSUER: dict.fromkeys((tags.LOCAL_NAMESPACE, tags.UNIVERSAL_ID)),
}
_BYTES_EACH, _BYTES_FOR_AN_INSTANCE = 4096, 400


class ListedSeries(NamedTuple):
    """A series of a manifest, with its SOP Instance UIDs as a set."""

    reference: SeriesReference
    instances: frozenset[str]


class AccessionNumber(NamedTuple):
    """An accession number, with its issuer where the manifest names one."""

    id: str
    issuer: str  # an OID
    namespace: str  # the issuer's local name


class ManifestContents(NamedTuple):
    """A manifest as the store holds it: its series by study, and what a search may show or match."""

    community: str
    studies: Mapping[str, list[ListedSeries]]
    facts: Mapping[int, str]  # attributes of the study and its patient, by tag
    accession: AccessionNumber | None
    size: int  # about what it takes in memory
    descriptions: ManifestDescriptions = NO_DESCRIPTIONS

    @property
    def lists_several_studies(self) -> bool:
        return len(self.studies) > 1

    def describes(self, study: str) -> bool:
        """Whether its attributes are of this study. It may list others, such as priors, beside its own."""
        return not self.lists_several_studies or self.facts.get(tags.STUDY) == study


def read_contents(data: bytes, max_bytes: int) -> ManifestContents:
    """Raises ManifestError."""
    if not is_dicom(data):
        raise ManifestError("it is not a DICOM file")
    manifest = read_manifest(data, max_bytes)
    found = read_attributes(data, _WANTED, max_bytes)

    def text(item: Selection, tag: int) -> str:
        raw: Any = item.get(tag, b"")
        return decode(raw, found.get(tags.CHARACTER_SET, b""), is_name=tag in _NAMES).strip(" \0")

    issuer = (found.get(tags.ACCESSION_ISSUER) or [{}])[0]
    number = text(found, tags.ACCESSION_NUMBER)
    accession = AccessionNumber(number, text(issuer, tags.UNIVERSAL_ID), text(issuer, tags.LOCAL_NAMESPACE))
    facts = {tag: value for tag in _FACTS if (value := text(found, tag))}
    contents = listed_contents(manifest)
    for reference, instances in chain.from_iterable(contents.studies.values()):
        if not all(map(is_token, (reference.study, reference.uid, *instances))):
            raise ManifestError("it lists a UID with characters that no UID has")
    descriptions = read_descriptions(data, max_bytes)
    size = contents.size + sum(map(len, (*facts.values(), *accession))) + descriptions.size
    return contents._replace(
        facts=facts, accession=accession if number else None, size=size, descriptions=descriptions
    )


def listed_contents(manifest: Manifest) -> ManifestContents:
    """Only what it lists, with nothing about its patient."""
    return ManifestContents(manifest.community, by_study(manifest.series), {}, None, size_of(manifest.series))


def size_of(series: Iterable[SeriesReference]) -> int:
    """About what these series take in memory."""
    return _BYTES_EACH + sum(
        _BYTES_FOR_AN_INSTANCE * (len(each.instances) + 2)
        + sum(map(len, (each.retrieve_url, *each.ae_titles)))
        for each in series
    )


def by_study(references: Iterable[SeriesReference]) -> dict[str, list[ListedSeries]]:
    studies: dict[str, list[ListedSeries]] = {}
    for series in references:
        instances = frozenset(each.uid for each in series.instances)
        studies.setdefault(series.study, []).append(ListedSeries(series, instances))
    return studies
