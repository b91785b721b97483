"""Whether an image's pixels may identify its patient, judged by its attributes alone."""

from collections.abc import Mapping
from enum import Enum, auto

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.tags import SOP_CLASS

_IMAGE_TYPE, _MODALITY, _CONVERSION_TYPE = 0x00080008, 0x00080060, 0x00080064
_BURNED_IN, _RECOGNIZABLE = 0x00280301, 0x00280302
RISK_TAGS = frozenset({SOP_CLASS, _IMAGE_TYPE, _MODALITY, _CONVERSION_TYPE, _BURNED_IN, _RECOGNIZABLE})

# Each SOP class stands for those under it too.
_STORAGE = "1.2.840.10008.5.1.4.1.1"
_PHOTOGRAPHS = f"{_STORAGE}.77.1.4."
# Ultrasound, secondary captures and endoscopy.
_CAPTURES = tuple(f"{_STORAGE}.{end}." for end in ("3", "6", "7", "77.1.1"))
_CAPTURE_MODALITIES = frozenset({"US", "IVUS", "ES", "OT", "HC"})
_IMAGES_OF_TEXT = frozenset({"SCREEN SAVE", "LABEL", "OVERVIEW"})  # the last two show a slide's label
_SCANNED_DOCUMENT = "SD"


class IdentityRisk(Enum):
    """How far the pixels of an image may show who its patient is."""

    NONE = auto()
    SMALL_TEXT = auto()  # it is of a kind that often has a name along an edge
    HIGH = auto()  # it says that it identifies the patient, or is a photograph, a document or a label


def identity_risk(data: DataSet) -> IdentityRisk:
    """It reads the file, so it blocks."""
    walk = DataSetWalk(data)
    texts = dict.fromkeys(RISK_TAGS, "")
    for tag, _, value, _, _, _ in walk:
        if tag in RISK_TAGS and not walk.path:
            texts[tag] += "?" if value is None else value.strip(b" \0").decode("latin-1")
    return risk_from(texts)


def risk_from(texts: Mapping[int, str]) -> IdentityRisk:
    """The risk by the texts of `RISK_TAGS`, in which backslashes part the values. Any may be absent."""
    found = {tag: texts.get(tag, "").upper() for tag in RISK_TAGS}
    if not {found[_RECOGNIZABLE], found[_BURNED_IN]} <= {"", "NO"}:
        return IdentityRisk.HIGH
    if found[_BURNED_IN] == "NO":
        return IdentityRisk.NONE
    sop_class, modality, conversion = f"{found[SOP_CLASS]}.", found[_MODALITY], found[_CONVERSION_TYPE]
    if (
        sop_class.startswith(_PHOTOGRAPHS)
        or modality in ("XC", "DOC")
        or conversion == _SCANNED_DOCUMENT
        or _IMAGES_OF_TEXT.intersection(map(str.strip, found[_IMAGE_TYPE].split("\\")))
    ):
        return IdentityRisk.HIGH
    is_capture = sop_class.startswith(_CAPTURES) or modality in _CAPTURE_MODALITIES or conversion
    return IdentityRisk.SMALL_TEXT if is_capture else IdentityRisk.NONE
