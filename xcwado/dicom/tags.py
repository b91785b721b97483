"""The tags that the code refers to by name, and look-ups in the data dictionary (PS3.6).

The dictionary is pydicom's, which is imported only when a tag is first looked up.
"""

import re
from functools import lru_cache

from xcwado.dicom.encoding import VRS

MEDIA_SOP_CLASS = 0x00020002
MEDIA_SOP_INSTANCE = 0x00020003
TRANSFER_SYNTAX = 0x00020010
SOURCE_TITLE = 0x00020016
CHARACTER_SET = 0x00080005
SOP_CLASS = 0x00080016
SOP_INSTANCE = 0x00080018
STUDY_DATE = 0x00080020
CONTENT_DATE = 0x00080023
STUDY_TIME = 0x00080030
CONTENT_TIME = 0x00080033
ACCESSION_NUMBER = 0x00080050
ACCESSION_ISSUER = 0x00080051
RETRIEVE_AE_TITLE = 0x00080054
MANUFACTURER = 0x00080070
REFERRING_PHYSICIAN = 0x00080090
CODE_VALUE = 0x00080100
UTC_OFFSET = 0x00080201
STUDY_DESCRIPTION = 0x00081030
SERIES_SEQUENCE = 0x00081115
REFERENCED_CLASS = 0x00081150
REFERENCED_INSTANCE = 0x00081155
RETRIEVE_URL = 0x00081190
SOP_SEQUENCE = 0x00081199
PATIENT_NAME = 0x00100010
PATIENT_ID = 0x00100020
ISSUER = 0x00100021
ISSUER_QUALIFIERS = 0x00100024
BIRTH_DATE = 0x00100030
SEX = 0x00100040
STUDY = 0x0020000D
SERIES = 0x0020000E
STUDY_ID = 0x00200010
INSTANCE_NUMBER = 0x00200013
BITS_ALLOCATED = 0x00280100
PIXEL_REPRESENTATION = 0x00280103
LOCAL_NAMESPACE = 0x00400031
UNIVERSAL_ID = 0x00400032
UNIVERSAL_ID_TYPE = 0x00400033
RELATIONSHIP_TYPE = 0x0040A010
TITLE = 0x0040A043
EVIDENCE = 0x0040A375
CONTENT = 0x0040A730
LOCATION = 0x0040E011
COMMUNITY = 0x0040E031
PIXEL_DATA = 0x7FE00010
PIXEL_TAGS = frozenset({0x7FE00008, 0x7FE00009, PIXEL_DATA})  # float, double float and integer
LAST_TAG = 0xFFFDFFFF  # items and delimiters lie above it

KEY_OBJECT_SELECTION = "1.2.840.10008.5.1.4.1.1.88.59"  # the SOP class of a manifest
US_OR_SS = "US or SS"  # the VR of an element that follows the Pixel Representation
HEX_TAG = re.compile(r"[0-9A-Fa-f]{8}\Z")  # a tag as DICOM JSON and queries spell it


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
    """The dictionary's VR, or US_OR_SS. Private elements are UN: a wrong guess would change their meaning."""
    vr = _entry(tag)[0]
    return vr if vr in VRS or vr == US_OR_SS else "OW" if "OW" in vr else "UN"


def keyword_of(tag: int) -> str:
    """The dictionary's keyword, or "" for a private or unknown tag."""
    return _entry(tag)[1]
