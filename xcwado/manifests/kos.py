"""Reading a Key Object Selection document (PS3.3 A.35.4), as a DICOM file or as DICOM JSON (PS3.18 F).

Part of a list must never pass for the list, so any damage is an error. pydicom is not used: it returns a cut
sequence as a short one, quotes values in its warnings, and takes several times as long.
"""

import io
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from xcwado.dicom import tags
from xcwado.dicom.charset import decode
from xcwado.dicom.dataset.reader import DataSet, Wanted
from xcwado.dicom.dataset.selection import Selection, select
from xcwado.dicom.dataset.source import (
    BadDeflateStream,
    DamagedFile,
    InflatedTooLarge,
    NestedTooDeep,
    TruncatedFile,
)
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.manifests.model import (
    InstanceReference,
    Manifest,
    ManifestError,
    SeriesReference,
    instance_reference,
    json_text,
    optional_uid,
    patient,
    required_uid,
    short_text,
)

MAX_DEPTH = 64
MAX_ITEMS = 1_000_000  # of those that are kept: an empty item takes far more memory than its 8 bytes on disk
MAX_OTHER_ITEMS = 100_000  # of the kept items that are not instances, which take more memory still

# Rejected for quality, rejected for patient safety, wrong worklist entry, retention expired (IHE IOCM)
_REJECTION_NOTES = frozenset({"113001", "113037", "113038", "113039"})

_MAX_TITLES, _MAX_TITLE = 8, 64  # real archives exceed the standard's 16 characters

_ADDRESS: Wanted = dict.fromkeys((tags.LOCATION, tags.RETRIEVE_URL, tags.COMMUNITY, tags.RETRIEVE_AE_TITLE))
_INSTANCE: Wanted = dict.fromkeys((tags.REFERENCED_CLASS, tags.REFERENCED_INSTANCE))
_SERIES: Wanted = {**_ADDRESS, tags.SERIES: None, tags.SOP_SEQUENCE: _INSTANCE}
_DOCUMENT: Wanted = {
    **_ADDRESS,
    **dict.fromkeys((tags.CHARACTER_SET, tags.SOP_CLASS, tags.SOP_INSTANCE)),
    **dict.fromkeys((tags.PATIENT_NAME, tags.PATIENT_ID, tags.ISSUER)),
    tags.ISSUER_QUALIFIERS: dict.fromkeys((tags.UNIVERSAL_ID, tags.UNIVERSAL_ID_TYPE)),
    tags.TITLE: {tags.CODE_VALUE: None},
    tags.EVIDENCE: {**_ADDRESS, tags.STUDY: None, tags.SERIES_SEQUENCE: _SERIES},
    tags.CONTENT: {},
}
_INSTANCE_KEYS = {f"{tag:08X}" for tag in _INSTANCE}
_RELATIONSHIP_KEY, _CLASS_KEY = f"{tags.RELATIONSHIP_TYPE:08X}", f"{tags.SOP_CLASS:08X}"
_NO_ADDRESS = ("", "", "", "")


def is_dicom(data: bytes) -> bool:
    """Whether it starts as a DICOM file does, or as a KOS without file meta."""
    return data.startswith(b"DICM", 128) or data.startswith((b"DICM", b"\x02\0", b"\x08\0", b"\0\x08"))


def read_attributes(data: bytes, wanted: Wanted, max_bytes: int) -> Selection:
    """The `wanted` attributes of a DICOM file, and the file meta's SOP class. Raises ManifestError.

    The items of a Referenced SOP Sequence become InstanceReferences. `max_bytes` limits inflation.
    """
    kept = others = 0

    def convert(sequence: int, item: Selection) -> object:
        nonlocal kept, others
        is_instance = sequence == tags.SOP_SEQUENCE
        kept, others = kept + 1, others + (not is_instance)
        if kept > MAX_ITEMS:
            raise ManifestError(f"the file has more than {MAX_ITEMS:,} references")
        if others > MAX_OTHER_ITEMS:
            raise ManifestError(f"the file has more than {MAX_OTHER_ITEMS:,} series, studies and codes")
        return _instance(item) if is_instance else item

    try:
        data_set = DataSet(io.BytesIO(data), MAX_DEPTH, max_bytes)
        found = select(data_set, wanted, convert)
    except DamagedFile as damage:
        causes: dict[type[DamagedFile], str] = {
            TruncatedFile: "the file is cut short",
            NestedTooDeep: f"the file's sequences are nested more than {MAX_DEPTH} deep",
            BadDeflateStream: "the file's deflated data is damaged",
            InflatedTooLarge: f"the file inflates to more than the limit of {max_bytes:,} bytes",
        }
        raise ManifestError(causes.get(type(damage), "the file's DICOM elements are malformed")) from None
    if (sop_class := data_set.meta.get(tags.MEDIA_SOP_CLASS)) and sop_class.value:
        found[tags.MEDIA_SOP_CLASS] = sop_class.value
    return found


def from_part10(data: bytes, max_bytes: int) -> Manifest:
    """Read a KOS from a DICOM file. Raises ManifestError."""
    document = read_attributes(data, _DOCUMENT, max_bytes)
    _check_kind(document)
    # A data set has no end mark, but every KOS has a content tree, and that follows all that is read.
    if tags.CONTENT not in document:
        raise ManifestError("the file is cut short, or lacks its Content Sequence")
    return _manifest(document)


def compact(attributes: dict[str, Any]) -> Any:
    """An `object_hook` for parsing the input of `from_json`. It shrinks the commonest objects."""
    if _RELATIONSHIP_KEY in attributes and _CLASS_KEY not in attributes:
        return None  # an item of the content tree, which is not read
    if attributes.keys() == _INSTANCE_KEYS:
        with suppress(ManifestError):  # it may be in a sequence that is not read
            return _instance(_select_json(attributes, _INSTANCE))
    return attributes


def from_json(attributes: dict[str, Any]) -> Manifest:
    """Read a KOS from parsed DICOM JSON. Raises ManifestError."""
    document = _select_json(attributes, _DOCUMENT)
    _check_kind(document)
    return _manifest(document)


def _select_json(attributes: Any, wanted: Wanted) -> Selection:
    """Select from DICOM JSON as `read_attributes` does from a file, but with text in place of bytes."""
    if not isinstance(attributes, dict):
        raise ManifestError("a sequence item in the DICOM JSON is not an object")
    found: Selection = {}
    for tag, inner in wanted.items():
        key = f"{tag:08X}"
        attribute = attributes.get(key) or attributes.get(key.lower())
        if attribute is None or inner == {}:
            continue
        values = (attribute.get("Value") or []) if isinstance(attribute, dict) else None
        if not isinstance(values, list) or (
            not values and attribute.keys() & {"InlineBinary", "BulkDataURI"}
        ):
            raise ManifestError(f"attribute {key} in the DICOM JSON has no array as its Value")
        if inner is None:
            found[tag] = "\\".join(map(_json_value, values))
        elif tag == tags.SOP_SEQUENCE:
            found[tag] = [
                item if isinstance(item, InstanceReference) else _instance(_select_json(item, inner))
                for item in values
            ]
        else:
            found[tag] = [_select_json(item, inner) for item in values]
    return found


def _json_value(value: Any) -> str:
    if isinstance(value, dict):
        return "=".join(json_text(value.get(group)) for group in NAME_GROUPS).rstrip("=")
    return json_text(value)


def _text(item: Selection, tag: int, character_set: bytes = b"") -> str:
    value = item.get(tag, "")
    if isinstance(value, str):
        return value
    plain = value.isascii() and b"\x1b" not in value
    text: str = value.decode() if plain else decode(value, character_set, is_name=tag == tags.PATIENT_NAME)
    return text.strip(" \0")


def _check_kind(document: Selection) -> None:
    sop_class = _text(document, tags.SOP_CLASS) or _text(document, tags.MEDIA_SOP_CLASS)
    if sop_class != tags.KEY_OBJECT_SELECTION:
        raise ManifestError("it is DICOM, but not a Key Object Selection document")
    if any(_text(code, tags.CODE_VALUE) in _REJECTION_NOTES for code in document.get(tags.TITLE, ())):
        raise ManifestError("it is a rejection note, which withdraws the instances that it lists")


def _manifest(document: Selection) -> Manifest:
    character_set = document.get(tags.CHARACTER_SET, b"")
    qualifiers = (document.get(tags.ISSUER_QUALIFIERS) or [{}])[0]
    who = patient(
        _text(document, tags.PATIENT_ID, character_set),
        _text(document, tags.ISSUER, character_set),
        _text(qualifiers, tags.UNIVERSAL_ID, character_set),
        _text(qualifiers, tags.UNIVERSAL_ID_TYPE),
        _text(document, tags.PATIENT_NAME, character_set),
    )
    listed = list(_series(document))
    communities = {community for _, community in listed if community}
    if len(communities) > 1:
        raise ManifestError("its series are in more than one community")
    uid = optional_uid(_text(document, tags.SOP_INSTANCE), "SOP Instance UID")
    return Manifest(uid, who, tuple(series for series, _ in listed), "".join(communities))


def _series(document: Selection) -> Iterator[tuple[SeriesReference, str]]:
    """Yield each listed series, with its community."""
    of_document = _address(document, _NO_ADDRESS)
    for study in _items(document, tags.EVIDENCE, "its Current Requested Procedure Evidence Sequence"):
        study_uid = required_uid(_text(study, tags.STUDY), "Study Instance UID")
        of_study = _address(study, of_document)
        for series in _items(study, tags.SERIES_SEQUENCE, "a study's Referenced Series Sequence"):
            instances = tuple(_items(series, tags.SOP_SEQUENCE, "a series' Referenced SOP Sequence"))
            location, url, community, titles = _address(series, of_study)
            uid = required_uid(_text(series, tags.SERIES), "Series Instance UID")
            location = optional_uid(location, "Retrieve Location UID")
            community = optional_uid(community, "Home Community ID")
            url = short_text(url, "a Retrieve URL")
            yield SeriesReference(study_uid, uid, instances, location, url, _ae_titles(titles)), community


def _ae_titles(text: str) -> tuple[str, ...]:
    """The first few titles. One that can name no source is left out, since the series may not need it."""
    values = text.split("\\") if len(text) <= _MAX_TITLES * _MAX_TITLE else []  # every series may inherit it
    titles = (each.strip(" ") for each in values[:_MAX_TITLES])
    return tuple(t for t in titles if 0 < len(t) <= _MAX_TITLE and t.isascii() and t.isprintable())


def _address(item: Selection, inherited: tuple[str, ...]) -> tuple[str, ...]:
    """The location, Retrieve URL, community and AE titles of an item, each inherited if the item lacks it."""
    return tuple(_text(item, tag) or above for tag, above in zip(_ADDRESS, inherited, strict=True))


def _instance(item: Selection) -> InstanceReference:
    uid, sop_class = _text(item, tags.REFERENCED_INSTANCE), _text(item, tags.REFERENCED_CLASS)
    return instance_reference(uid, sop_class, "Referenced ")


def _items(item: Selection, tag: int, name: str) -> list[Any]:
    items: list[Any] = item.get(tag, [])
    if not items:
        raise ManifestError(f"{name} is missing or empty")
    return items
