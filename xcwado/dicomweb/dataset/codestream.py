"""What the header of a compressed frame says, so that it can be checked before a decoder trusts it."""

import struct
from typing import NamedTuple

from xcwado.dicomweb.dataset.source import Damaged

JPEG_START = b"\xff\xd8"
JPEG_2000_START = b"\xff\x4f\xff\x51"
JP2_START = b"\0\0\0\x0cjP  "

_END = b"\xff\xd9"  # in both
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # ITU-T T.81 table B.1, and T.87
_HUFFMAN_DCT = (0xC0, 0xC1, 0xC2)
_SCAN, _JFIF, _ADOBE = 0xDA, 0xE0, 0xEE


class Codestream(NamedTuple):
    rows: int
    columns: int
    samples: int
    precision: int
    common: bool = False  # the 8-bit JPEG that every library reads
    ycbcr: bool | None = None  # None if it does not say
    last_coefficient_at: int = 0  # in sequential JPEG, the place of Se, which can only be 63


def jpeg_header(data: bytes) -> Codestream:
    """For JPEG and JPEG-LS."""
    at, found, ycbcr, ids, sequential = 2, None, None, b"", False
    while data.startswith(JPEG_START) and at + 4 <= len(data) and data[at] == 0xFF:
        marker, length = struct.unpack_from(">BH", data, at + 1)
        if marker == 0xFF:  # a fill byte
            at += 1
            continue
        segment = data[at + 4 : at + 2 + length]
        if marker == _SCAN:
            # Some decoders make up what is missing.
            if found is None or data.rfind(_END, at) < 0:
                break
            ycbcr = False if ids.upper() == b"RGB" else ycbcr
            return found._replace(ycbcr=ycbcr, last_coefficient_at=at + length if sequential else 0)
        if marker in _FRAME_MARKERS and len(segment) >= 6:
            if found is not None:
                break
            precision, rows, columns, samples = struct.unpack_from(">BHHB", segment)
            found = Codestream(rows, columns, samples, precision, marker in _HUFFMAN_DCT and precision == 8)
            ids, sequential = segment[6::3], marker in _HUFFMAN_DCT[:2]
        elif marker == _JFIF and segment.startswith(b"JFIF"):
            ycbcr = True
        elif marker == _ADOBE and segment.startswith(b"Adobe") and len(segment) >= 12 and ycbcr is None:
            ycbcr = bool(segment[11])
        at += 2 + length
    raise Damaged("a JPEG frame is malformed or cut short")


def jpeg_2000_header(data: bytes) -> Codestream:
    """For a bare codestream (ITU-T T.800 A.5.1)."""
    if not data.startswith(JPEG_2000_START) or data.rfind(_END, 43) < 0:
        raise Damaged("a JPEG 2000 frame is malformed or cut short")
    right, bottom, left, top, samples, depth = struct.unpack_from(">4L16xHB", data, 8)
    return Codestream(bottom - top, right - left, samples, (depth & 0x7F) + 1)
