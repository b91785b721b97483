"""What a manifest from a repository says, in the form that searches and retrievals need. No I/O."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from xcwado.dicom import tags
from xcwado.dicom.charset import decode
from xcwado.dicom.uid import is_token
from xcwado.manifests.model import Manifest, SeriesReference
from xcwado.manifests.part10 import Found, Wanted, read_part10, start_of
from xcwado.manifests.reading import ManifestError, read_manifest

_NAMES = (tags.PATIENT_NAME, tags.REFERRING_PHYSICIAN)
_FACTS = (
    *_NAMES,
    *(tags.STUDY_DATE, tags.STUDY_TIME, tags.UTC_OFFSET, tags.STUDY_DESCRIPTION, tags.STUDY_ID),
    *(tags.BIRTH_DATE, tags.SEX),
)
_WANTED: Wanted = {
    **dict.fromkeys((*_FACTS, tags.CHARACTER_SET, tags.ACCESSION_NUMBER)),
    tags.ACCESSION_ISSUER: dict.fromkeys((tags.LOCAL_NAMESPACE, tags.UNIVERSAL_ID)),
}
_BYTES_EACH, _BYTES_FOR_AN_INSTANCE = 4096, 400


class ListedSeries(NamedTuple):
    reference: SeriesReference
    instances: frozenset[str]


class AccessionNumber(NamedTuple):
    """An accession number, with its issuer where the manifest names one."""

    id: str
    issuer: str  # an OID
    namespace: str  # the issuer's local name


class ManifestContents(NamedTuple):
    community: str
    studies: Mapping[str, list[ListedSeries]]
    facts: Mapping[int, str]  # attributes of the study and its patient, by tag
    accession: AccessionNumber | None
    size: int  # about what it takes in memory


def read_contents(data: bytes, max_bytes: int) -> ManifestContents:
    """Raises ManifestError."""
    start = start_of(data)
    if start is None:
        raise ManifestError("it is not a DICOM file")
    manifest = read_manifest(data, max_bytes)
    found = read_part10(data, start, _WANTED, max_bytes)

    def text(item: Found, tag: int) -> str:
        raw: Any = item.get(tag, b"")
        return decode(raw, found.get(tags.CHARACTER_SET, b""), is_name=tag in _NAMES).strip(" \0")

    issuer = (found.get(tags.ACCESSION_ISSUER) or [{}])[0]
    number = text(found, tags.ACCESSION_NUMBER)
    accession = AccessionNumber(number, text(issuer, tags.UNIVERSAL_ID), text(issuer, tags.LOCAL_NAMESPACE))
    facts = {tag: value for tag in _FACTS if (value := text(found, tag))}
    size = _BYTES_EACH + sum(map(len, (*facts.values(), *accession)))
    for series in manifest.series:
        size += _BYTES_FOR_AN_INSTANCE * (len(series.instances) + 2) + len(series.retrieve_url)
    return ManifestContents(
        manifest.community, _studies(manifest), facts, accession if number else None, size
    )


def _studies(manifest: Manifest) -> dict[str, list[ListedSeries]]:
    studies: dict[str, list[ListedSeries]] = {}
    for series in manifest.series:
        instances = frozenset(each.uid for each in series.instances)
        if not all(map(is_token, (series.study, series.uid, *instances))):
            raise ManifestError("it lists a UID with characters that no UID has")
        studies.setdefault(series.study, []).append(ListedSeries(series, instances))
    return studies
