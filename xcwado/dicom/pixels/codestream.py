"""What the header of a compressed frame says, so that it can be checked before a decoder trusts it."""

import struct
from typing import NamedTuple

from xcwado.dicom.syntaxes import IMPLICIT

JPEG_START = b"\xff\xd8"
JPEG_2000_START = b"\xff\x4f\xff\x51"
JP2_START = b"\0\0\0\x0cjP  "
END = b"\xff\xd9"  # of JPEG, JPEG-LS and JPEG 2000 alike

_STARTS = (JPEG_START + b"\xff", JPEG_2000_START, JP2_START)
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # ITU-T T.81 table B.1, and T.87
_HUFFMAN_DCT = (0xC0, 0xC1, 0xC2)
_SCAN, _JFIF, _ADOBE = 0xDA, 0xE0, 0xEE
_JPEG_SYNTAXES = {0xC0: "4.50", 0xC1: "4.51", 0xC2: "4.55", 0xC3: "4.57", 0xF7: "4.81"}
_CODING_STYLE, _TILE_PART = 0xFF52, 0xFF90  # ITU-T T.800 table A.2
_SYCC_BOX = b"colr\1\0\0\0\0\0\x12"
_RLE_HEADER = struct.Struct("<16L")


class CodestreamHeader(NamedTuple):
    """The header of one frame of JPEG, JPEG-LS or JPEG 2000."""

    syntax: str  # a transfer syntax that allows such a frame, or empty
    rows: int
    columns: int
    samples: int
    precision: int
    # Whether the samples are YCbCr after only the codec's own transform; None if the header does not say.
    ycbcr: bool | None = None
    subsampled: bool = False
    common: bool = False  # the 8-bit JPEG that every library reads
    last_coefficient_at: int = 0  # in sequential JPEG, the place of Se, which can only be 63
    tiles: int = 0  # in JPEG 2000
    data_at: int = 0  # where the first scan or tile begins
    reversible: bool = False  # JPEG 2000 with the wavelet that can be lossless


def begins_frame(data: bytes) -> bool:
    """Whether `data` starts as a codestream or an RLE frame does. The first 64 bytes are enough."""
    return data.startswith(_STARTS) or bool(rle_offsets(data))


def rle_offsets(data: bytes) -> list[int]:
    """Where the segments of an RLE frame begin (PS3.5 G.5); empty if `data` is not such a frame."""
    if len(data) < _RLE_HEADER.size:
        return []
    count, *offsets = _RLE_HEADER.unpack_from(data)
    used = offsets[:count]
    return used if 1 <= count <= 15 and used[0] == _RLE_HEADER.size and used == sorted(used) else []


def header_of(data: bytes) -> CodestreamHeader | None:
    """Parse the header at the start of a compressed frame; None if it is unknown, malformed or cut short."""
    if data.startswith(JPEG_START):
        return _jpeg_header(data)
    if not data.startswith(_STARTS) or (at := data.find(JPEG_2000_START)) < 0:
        return None
    try:
        return _jpeg_2000_header(data, at)
    except (struct.error, ZeroDivisionError):
        return None


def _jpeg_header(data: bytes) -> CodestreamHeader | None:
    at, found, ycbcr, ids, sequential = 2, None, None, b"", False
    while at + 4 <= len(data) and data[at] == 0xFF:
        marker, length = struct.unpack_from(">BH", data, at + 1)
        if marker == 0xFF:  # a fill byte
            at += 1
            continue
        segment = data[at + 4 : at + 2 + length]
        if marker == _SCAN:
            ycbcr = False if ids.upper() == b"RGB" else ycbcr
            last_coefficient_at = at + length if sequential else 0
            return found and found._replace(ycbcr=ycbcr, last_coefficient_at=last_coefficient_at, data_at=at)
        if marker in _FRAME_MARKERS and len(segment) >= 6:
            if found is not None:
                break
            precision, rows, columns, samples = struct.unpack_from(">BHHB", segment)
            syntax = f"{IMPLICIT}.{_JPEG_SYNTAXES[marker]}" if marker in _JPEG_SYNTAXES else ""
            subsampled, common = len(set(segment[7::3])) > 1, marker in _HUFFMAN_DCT and precision == 8
            found = CodestreamHeader(syntax, rows, columns, samples, precision, None, subsampled, common)
            ids, sequential = segment[6::3], marker in _HUFFMAN_DCT[:2]
        elif marker == _JFIF and segment.startswith(b"JFIF"):
            ycbcr = True
        elif marker == _ADOBE and segment.startswith(b"Adobe") and len(segment) >= 12 and ycbcr is None:
            ycbcr = bool(segment[11])
        at += 2 + length
    return None


def _jpeg_2000_header(data: bytes, start: int) -> CodestreamHeader | None:
    """Parse SIZ and COD (ITU-T T.800 A.5.1, A.6.1). Some writers leave JP2 boxes before `start`."""
    right, bottom, left, top, wide, high, tile_left, tile_top, samples = struct.unpack_from(
        ">8LH", data, start + 8
    )
    [components] = struct.unpack_from(f"{3 * samples}s", data, start + 42)
    if len(depths := {depth & 0x7F for depth in components[::3]}) != 1:
        return None
    at, ycbcr = start + 2, True if data.find(_SYCC_BOX, 0, start) >= 0 else None
    reversible = False
    while (segment := struct.unpack_from(">HH", data, at))[0] != _TILE_PART:
        if segment[0] == _CODING_STYLE:
            if struct.unpack_from("B", data, at + 8)[0]:
                ycbcr = False  # the decoder undoes this colour transform
            reversible = data[at + 13 : at + 14] == b"\1"
        at += 2 + segment[1]
    return CodestreamHeader(
        f"{IMPLICIT}.4.91",
        bottom - top,
        right - left,
        samples,
        depths.pop() + 1,
        ycbcr,
        subsampled=set(components[1::3] + components[2::3]) != {1},
        tiles=-(-(right - tile_left) // wide) * -(-(bottom - tile_top) // high),
        data_at=at,
        reversible=reversible,
    )
