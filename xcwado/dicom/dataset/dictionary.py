"""Value representations, and what PS3.6 says of a tag. pydicom is imported only when a tag is looked up."""

from functools import lru_cache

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
US_OR_SS = "US or SS"


def is_private_creator(tag: int) -> bool:
    return bool(tag & 0x10000) and 0x10 <= tag & 0xFFFF <= 0xFF


@lru_cache(maxsize=8192)
def _entry(tag: int) -> tuple[str, str]:
    if tag & 0x10000:
        return "LO" if is_private_creator(tag) else "UN", ""
    from pydicom.datadict import get_entry

    try:
        vr, _, _, _, keyword = get_entry(tag)
    except KeyError:
        return "UN", ""
    return vr, keyword


@lru_cache(maxsize=8192)
def implicit_vr(tag: int) -> str:
    """A VR, or US_OR_SS. Private elements are UN: a wrong guess would change their meaning."""
    vr = _entry(tag)[0]
    return vr if vr in VRS or vr == US_OR_SS else "OW" if "OW" in vr else "UN"


def keyword_of(tag: int) -> str:
    return _entry(tag)[1]
