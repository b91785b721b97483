"""Element values as text, and which values metadata gives only as links (PS3.18 F.2, PS3.19 A.1)."""

import math
import re
import struct

from xcwado.dicom.charset import decode
from xcwado.dicom.dataset.reader import SHORT_VALUE, Element
from xcwado.dicom.encoding import BINARY_VRS, NUMBER_FORMATS, WORD_BYTES
from xcwado.dicom.tags import PIXEL_TAGS

UTF_8 = b"ISO_IR 192"
NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

# Text has more room, since as bulk data it cannot be given in UTF-8.
_LONGEST_INLINE = dict.fromkeys(BINARY_VRS, SHORT_VALUE) | {"UC": 1024 * 1024, "UT": 1024 * 1024}
_ONE_VALUE = frozenset({"LT", "ST", "UR", "UT"})
_PADDED_IN_FRONT = frozenset({"AE", "CS", "DS", "IS", "UI"})
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
_DECIMAL = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?\Z")


def decimal(text: str) -> float | None:
    """The finite number in a DS value, or None. Some writers put the decimal comma of their locale."""
    number = float(text.replace(",", ".")) if _DECIMAL.match(text) else math.nan
    return number if math.isfinite(number) else None


def is_bulk(element: Element) -> bool:
    """Whether metadata gives a link in place of the element's value."""
    if element.tag in PIXEL_TAGS:
        return element.length > 0
    return element.length > _LONGEST_INLINE.get(element.vr, 0xFFFF)


def bulk_path(instance_path: str, path: tuple[int, ...], tag: int) -> str:
    """The link to an element's value. `path` is that of the DataSetWalk at the element."""
    steps = (f"{step}" if index % 2 else f"{step:08X}" for index, step in enumerate((*path, tag)))
    return f"{instance_path}/bulkdata/{'/'.join(steps)}"


def usable_vr(vr: str, value: bytes) -> str:
    """`vr`, or UN if the value's length does not fit a whole count of its numbers."""
    return "UN" if vr not in BINARY_VRS and len(value) % (4 if vr == "AT" else WORD_BYTES.get(vr, 1)) else vr


def texts(vr: str, value: bytes, character_set: bytes) -> list[str]:
    """Each of an element's values as text, without padding. `vr` must be usable, and not binary or SQ."""
    if vr in NUMBER_FORMATS:
        numbers = struct.unpack(f"<{len(value) // WORD_BYTES[vr]}{NUMBER_FORMATS[vr]}", value)
        return [repr(n) if math.isfinite(n) else _NOT_FINITE[repr(n)] for n in numbers]
    if vr == "AT":
        return [f"{group:04X}{number:04X}" for group, number in struct.iter_unpack("<HH", value)]
    plain = value.isascii() and b"\x1b" not in value
    text = value.decode() if plain else decode(value, character_set, is_name=vr == "PN")
    if vr in _ONE_VALUE:
        found = [text.rstrip(" \0")]
    elif vr in _PADDED_IN_FRONT:
        found = [each.strip(" \0") for each in text.split("\\")]
    else:
        found = [each.rstrip(" \0") for each in text.split("\\")]
    return [] if found == [""] else found
