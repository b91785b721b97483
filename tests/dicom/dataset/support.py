"""Images written byte by byte, and the bundled files as pydicom reads them."""

import json
import struct
import warnings
from io import BytesIO

import pydicom

from tests.dicom.encoded import BUNDLED, EXPLICIT, PREAMBLE, UNDEFINED, meta
from xcwado.dicom.dataset.json_model import JsonWriter
from xcwado.dicom.dataset.reader import DataSet

PIXELS = 0x7FE00010
LIMIT = 1 << 28
_NO_PREAMBLE = {"ExplVR_BigEndNoMeta", "ExplVR_LitEndNoMeta", "no_meta", "rtstruct"}
_CUT = {"MR_truncated", "rtplan_truncated"}
SOUND_FILES = [path for path in sorted(BUNDLED.glob("*_files/*.dcm")) if path.stem not in _NO_PREAMBLE | _CUT]


def opened(content, depth=64):
    return DataSet(BytesIO(content), depth)


def as_json(content):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(b"".join(JsonWriter().write(opened(content), "/i")).decode(), parse_constant=refuse)


def ignore_warnings(case):
    """pydicom, which is the reference, warns of much in its own files."""
    case.enterContext(warnings.catch_warnings())
    warnings.simplefilter("ignore")


def read(content):
    return pydicom.dcmread(BytesIO(content))


def described(rows, columns, bits, frames=1, encoding=EXPLICIT):
    def number(tag, value):
        return encoding.element(tag, "US", struct.pack(encoding.order + "H", value))

    return (
        number(0x00280002, 1)
        + encoding.element(0x00280004, "CS", b"MONOCHROME2 ")
        + encoding.element(0x00280008, "IS", b"%-12d" % frames)
        + number(0x00280010, rows)
        + number(0x00280011, columns)
        + number(0x00280100, bits)
        + number(0x00280101, bits)
        + number(0x00280103, 0)
    )


def encapsulated(frames, table=""):
    """Pixel data from frames that are lists of fragments, with a "basic" or "extended" table or none."""
    items = [b"".join(EXPLICIT.item(fragment, defined=True) for fragment in frame) for frame in frames]
    offsets = [sum(map(len, items[:index])) for index in range(len(items))]
    basic = struct.pack(f"<{len(items)}L", *offsets) if table == "basic" else b""
    extended = struct.pack(f"<HH2sxxL{len(items)}Q", 0x7FE0, 1, b"OV", 8 * len(items), *offsets)
    value = EXPLICIT.item(basic, defined=True) + b"".join(items) + EXPLICIT.element(0xFFFEE0DD, "", b"")
    return (extended if table == "extended" else b"") + EXPLICIT.element(PIXELS, "OB", value, UNDEFINED)


def file_in(syntax, *elements):
    uids = ((0x00080016, b"1.8\0"), (0x00080018, b"1.9\0"), (0x0020000D, b"1.2\0"), (0x0020000E, b"1.3\0"))
    identity = b"".join(EXPLICIT.element(tag, "UI", uid) for tag, uid in uids)
    return PREAMBLE + meta(syntax) + identity + b"".join(elements)
