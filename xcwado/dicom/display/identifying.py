"""Whether an image's pixels may identify its patient, judged by its attributes alone."""

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.tags import SOP_CLASS

_IMAGE_TYPE, _MODALITY, _CONVERSION_TYPE = 0x00080008, 0x00080060, 0x00080064
_BURNED_IN, _RECOGNIZABLE = 0x00280301, 0x00280302
_WANTED = frozenset({SOP_CLASS, _IMAGE_TYPE, _MODALITY, _CONVERSION_TYPE, _BURNED_IN, _RECOGNIZABLE})

# Ultrasound; secondary capture; endoscopy; photographs. Each stands for the classes under it too.
_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{end}." for end in ("3", "6", "7", "77.1.1", "77.1.4"))
_MODALITIES = frozenset({"US", "IVUS", "ES", "XC", "OT", "DOC", "HC"})
_IMAGE_TYPES = frozenset({"SCREEN SAVE", "LABEL", "OVERVIEW"})  # the last two show a slide's label


def may_identify_patient(data: DataSet) -> bool:
    """True if the instance says so, or does not say and is of a kind that often has a name in its pixels.

    It reads the file, so it blocks.
    """
    walk = DataSetWalk(data)
    found = dict.fromkeys(_WANTED, "")
    for tag, _, value, _, _, _ in walk:
        if tag in _WANTED and not walk.path:
            found[tag] += "?" if value is None else value.strip(b" \0").decode("latin-1").upper()
    if found[_RECOGNIZABLE] not in ("", "NO"):
        return True
    if found[_BURNED_IN]:
        return found[_BURNED_IN] != "NO"
    return bool(
        f"{found[SOP_CLASS]}.".startswith(_CLASSES)
        or found[_MODALITY] in _MODALITIES
        or found[_CONVERSION_TYPE]  # a scanned film or document, or a copy of a screen
        or _IMAGE_TYPES.intersection(map(str.strip, found[_IMAGE_TYPE].split("\\")))
    )
