"""The head of a data element as it is written: tag, VR and length (PS3.5 7.1, 7.5)."""

from struct import Struct

from xcwado.dicom.dataset.dictionary import LONG_VRS, VRS

ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD

# Each VR by its two bytes: all, those with a length of two bytes, and those with one of four.
RAW_VRS = {vr.encode(): vr for vr in VRS}
RAW_SHORT_VRS = {raw: vr for raw, vr in RAW_VRS.items() if vr not in LONG_VRS}
RAW_LONG_VRS = frozenset(RAW_VRS.keys() - RAW_SHORT_VRS.keys())

# Functions of the data and an offset, by whether it is big endian. They give the group, the element number,
# the VR if there is one, and the length. LENGTHS give just a length of four bytes.
EXPLICIT_HEADS, IMPLICIT_HEADS, LENGTHS = (
    {big: Struct("<>"[big] + fields).unpack_from for big in (False, True)} for fields in ("HH2sH", "HHL", "L")
)
