"""The searchable attributes that a KOS manifest gives for its study, series and instances. No I/O.

A plain manifest has only the study's. Some put a series' or an instance's beside its UID in the evidence, and
MADO puts them in an Image Library (PS3.16 TID 1600) in the content tree. All of that is optional, so what
cannot be read is left out and is no error.
"""

import io
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from xcwado.dicom import tags
from xcwado.dicom.attributes import ATTRIBUTES, TAGS
from xcwado.dicom.dataset.json_model import excerpt, json_member
from xcwado.dicom.dataset.reader import SHORT_VALUE, DataSet, Wanted
from xcwado.dicom.dataset.selection import Selection, select
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.manifests.kos import MAX_DEPTH

Attributes = dict[str, Any]  # a data set in the DICOM JSON Model

# What the endpoint works out itself. A file's patient id may be a local one, so it never counts.
_COMPUTED = (
    "PatientID IssuerOfPatientID IssuerOfPatientIDQualifiersSequence RetrieveURL InstanceAvailability"
    " ModalitiesInStudy SOPClassesInStudy NumberOfStudyRelatedSeries NumberOfStudyRelatedInstances"
    " NumberOfSeriesRelatedInstances"
)
# The searchable attributes that may be taken from a manifest or an instance, by tag.
DESCRIBED = {tag: each for tag, each in ATTRIBUTES.items() if each.keyword not in _COMPUTED.split()}

_SCHEME, _CONCEPT_CODE, _MEASURED, _NUMBER = 0x00080102, 0x0040A168, 0x0040A300, 0x0040A30A
_PLAIN_VALUES = (0x0040A121, 0x0040A122, 0x0040A124, 0x0040A160)  # Date, Time, UID and Text Value
_SCHEMES = ("DCM", "99IHE")
_LIBRARY_GROUP = "126200"
# The codes for each attribute. MADO's trial text has temporary ones.
_CONCEPTS = {
    code: TAGS[keyword.lower()]
    for keyword, codes in {
        "Modality": "121139",
        "SeriesInstanceUID": "112002",
        "SeriesNumber": "113607",
        "SeriesDescription": "131563 MADOTEMP002",
        "SeriesDate": "131561 MADOTEMP003",
        "SeriesTime": "131562 MADOTEMP004",
        "InstanceNumber": "113609",
        "NumberOfFrames": "121140",
    }.items()
    for code in codes.split()
}
_TREE_DEPTH = 5  # an entry's descriptor, under a group, a library and one needless container
_BYTES_FOR_AN_ATTRIBUTE = 500


def _plain_attributes(level: str) -> Wanted:
    return {tag: None for tag, each in DESCRIBED.items() if each.level == level and each.vr != "SQ"}


def _content_item(depth: int) -> Wanted:
    return {
        **dict.fromkeys(_PLAIN_VALUES),
        tags.TITLE: dict.fromkeys((tags.CODE_VALUE, _SCHEME)),
        tags.SOP_SEQUENCE: {tags.REFERENCED_INSTANCE: None},
        _CONCEPT_CODE: {tags.CODE_VALUE: None},
        _MEASURED: {_NUMBER: None},
        **({tags.CONTENT: _content_item(depth - 1)} if depth > 1 else {}),
    }


_STUDY = {tag: each for tag, each in DESCRIBED.items() if each.level == "study"}
_SERIES, _INSTANCE = _plain_attributes("series"), _plain_attributes("instance")
_WANTED: Wanted = {
    tags.CHARACTER_SET: None,
    tags.EVIDENCE: {
        tags.SERIES_SEQUENCE: {**_SERIES, tags.SOP_SEQUENCE: {**_INSTANCE, tags.REFERENCED_INSTANCE: None}}
    },
    tags.CONTENT: _content_item(_TREE_DEPTH),
}


class ManifestDescriptions(NamedTuple):
    """The attributes that a manifest gives for its own study, and for series and instances by their UIDs."""

    study: Attributes
    series: Mapping[str, Attributes]
    instances: Mapping[str, Attributes]

    @property
    def size(self) -> int:
        """About what it takes in memory."""
        count = sum(map(len, (self.study, *self.series.values(), *self.instances.values())))
        return _BYTES_FOR_AN_ATTRIBUTE * count + len(json.dumps(self))


NO_DESCRIPTIONS = ManifestDescriptions({}, {}, {})


def read_descriptions(data: bytes, max_bytes: int) -> ManifestDescriptions:
    """Read them from a DICOM file. `max_bytes` limits inflation. No input makes it raise."""
    collector = _Collector()
    try:
        data_set = DataSet(io.BytesIO(data), MAX_DEPTH, max_bytes)
        character_set = select(data_set, _WANTED, collector.item).get(tags.CHARACTER_SET, b"")
        study = excerpt(DataSet(io.BytesIO(data), MAX_DEPTH, max_bytes), _STUDY, max_bytes, lambda: None)
    except DamagedFile:
        return NO_DESCRIPTIONS
    series, instances = (
        {uid: _decoded(values, character_set) for uid, values in found.items()}
        for found in (collector.series, collector.instances)
    )
    return ManifestDescriptions(study, series, instances)


class _Collector:
    """The raw values for each series and instance, gathered item by item so that no tree is kept."""

    def __init__(self) -> None:
        self.series: dict[str, Selection] = {}
        self.instances: dict[str, Selection] = {}

    def item(self, sequence: int, item: Selection) -> object:
        """Take one item, and return what its parent needs of it."""
        if sequence == tags.CONTENT:
            return self._content(item)
        if sequence == tags.SERIES_SEQUENCE:
            _note(self.series, item.get(tags.SERIES), item, _SERIES)
        elif sequence == tags.SOP_SEQUENCE:
            _note(self.instances, item.get(tags.REFERENCED_INSTANCE), item, _INSTANCE)
            return item.get(tags.REFERENCED_INSTANCE)
        elif sequence == tags.TITLE:
            return _ascii(item.get(tags.CODE_VALUE)) if _ascii(item.get(_SCHEME)) in _SCHEMES else None
        return item.get(tags.CODE_VALUE) or item.get(_NUMBER)

    def _content(self, item: Selection) -> tuple[int, bytes] | None:
        """The tag and value of an item that describes its parent."""
        concept, below = _first(item, tags.TITLE), dict(filter(None, item.get(tags.CONTENT, ())))
        if concept == _LIBRARY_GROUP:
            _note(self.series, below.get(tags.SERIES), below, _SERIES)
        _note(self.instances, _first(item, tags.SOP_SEQUENCE), below, _INSTANCE)
        values = (*map(item.get, _PLAIN_VALUES), _first(item, _CONCEPT_CODE), _first(item, _MEASURED))
        value = next(filter(None, values), None)
        return (_CONCEPTS[concept], value) if concept in _CONCEPTS and value else None


def _first(item: Selection, sequence: int) -> Any:
    return next(iter(item.get(sequence, ())), None)


def _ascii(value: bytes | None) -> str:
    return (value or b"").decode("latin-1").strip(" \0")


def _note(found: dict[str, Selection], uid: bytes | None, item: Selection, wanted: Wanted) -> None:
    values = {
        tag: value
        for tag, value in item.items()
        if tag in wanted and tag != tags.SERIES and len(value) <= SHORT_VALUE
    }
    if uid and values:
        found.setdefault(_ascii(uid), {}).update(values)


def _decoded(values: Selection, character_set: bytes) -> Attributes:
    members = (json_member(tag, value, character_set) for tag, value in values.items())
    attributes = json.loads(f"{{{','.join(filter(None, members))}}}")
    return {tag: each for tag, each in attributes.items() if any(v is not None for v in each["Value"])}
