"""DICOM written byte by byte, so that it can break the rules, and the files that come with pydicom."""

import struct
import zlib
from pathlib import Path

import pydicom

BUNDLED = Path(pydicom.__file__).parent / "data"
UNDEFINED = 0xFFFFFFFF
PREAMBLE = bytes(128) + b"DICM"


def bundled(name):
    return (BUNDLED / "test_files" / name).read_bytes()


class Encoding:
    def __init__(self, uid, order, explicit):
        self.uid, self.order, self.explicit = uid, order, explicit

    def tag(self, tag):
        return struct.pack(self.order + "HH", tag >> 16, tag & 0xFFFF)

    def element(self, tag, vr, value, length=None):
        length = len(value) if length is None else length
        if not self.explicit or not vr:
            fields = struct.pack(self.order + "L", length)
        elif vr in ("OB", "OD", "OF", "OW", "SQ", "UN", "UT", "ZZ"):
            fields = struct.pack(self.order + "2sxxL", vr.encode(), length)
        else:
            fields = struct.pack(self.order + "2sH", vr.encode(), length)
        return self.tag(tag) + fields + value

    def item(self, content, defined=False):
        if defined:
            return self.element(0xFFFEE000, "", content)
        return self.element(0xFFFEE000, "", content, UNDEFINED) + self.element(0xFFFEE00D, "", b"")

    def sequence(self, tag, *items, defined=False, vr="SQ", inside=None):
        if defined:
            return self.element(tag, vr, b"".join(items))
        end = (inside or self).element(0xFFFEE0DD, "", b"")
        return self.element(tag, vr, b"".join(items) + end, UNDEFINED)

    def file(self, *elements):
        return PREAMBLE + meta(self.uid) + b"".join(elements)


EXPLICIT = Encoding("1.2.840.10008.1.2.1", "<", True)
IMPLICIT = Encoding("1.2.840.10008.1.2", "<", False)
BIG = Encoding("1.2.840.10008.1.2.2", ">", True)
ENCODINGS = (EXPLICIT, IMPLICIT, BIG)
DEFLATED = "1.2.840.10008.1.2.1.99"


def meta(syntax, encoding=EXPLICIT):
    """File meta with no group length."""
    return (
        encoding.element(0x00020001, "OB", b"\0\1")
        + encoding.element(0x00020002, "UI", b"1.8\0")
        + encoding.element(0x00020003, "UI", b"1.9\0")
        + encoding.element(0x00020010, "UI", syntax.encode() + b"\0" * (len(syntax) % 2))
    )


def deflated(data_set, syntax=DEFLATED, *, level=6, wbits=-15):
    return PREAMBLE + meta(syntax) + zlib.compress(data_set, level, wbits)
