"""How a data element is written: its VR, and the head of tag, VR and length before its value (PS3.5 6.2, 7).

The streaming reader, the file reader and the writers all take their VRs from the tables here.
"""

from struct import Struct

# PS3.5 tables 6.2-1, 7.1-1 and 7.1-2
BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
LONG_VRS = BINARY_VRS | {"SQ", "SV", "UC", "UR", "UT", "UV"}
NUMBER_FORMATS = {"FD": "d", "FL": "f", "SL": "l", "SS": "h", "SV": "q", "UL": "L", "US": "H", "UV": "Q"}
TEXT_VRS = frozenset({"AE", "AS", "CS", "DA", "DS", "DT", "IS", "LO", "LT", "PN", "SH", "ST", "TM", "UI"})
TEXT_VRS |= {"UC", "UR", "UT"}
VRS = LONG_VRS | TEXT_VRS | {"AT", *NUMBER_FORMATS}
# The size of the units whose bytes have an order.
WORD_BYTES = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), 2),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), 4),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), 8),
}

# The VRs by their two bytes: all, those with a length of two bytes, and those with one of four.
RAW_VRS = {vr.encode(): vr for vr in VRS}
RAW_SHORT_VRS = {raw: vr for raw, vr in RAW_VRS.items() if vr not in LONG_VRS}
RAW_LONG_VRS = frozenset(RAW_VRS.keys() - RAW_SHORT_VRS.keys())

UNDEFINED = 0xFFFFFFFF  # the length of a value that ends with a delimiter
ITEM, ITEM_END, SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
ITEM_TAG = b"\xfe\xff\0\xe0"  # in little endian

# The tables below are keyed by whether the data is big endian.
SEQUENCE_DELIMITERS = {False: b"\xfe\xff\xdd\xe0\0\0\0\0", True: b"\xff\xfe\xe0\xdd\0\0\0\0"}
# Each function takes the data and an offset. The HEADS unpack the group, the element number, the VR if there
# is one, and the length. LENGTHS unpack only a length of four bytes.
EXPLICIT_HEADS, IMPLICIT_HEADS, LENGTHS = (
    {big: Struct("<>"[big] + fields).unpack_from for big in (False, True)} for fields in ("HH2sH", "HHL", "L")
)
