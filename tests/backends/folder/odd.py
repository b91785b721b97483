"""Small images written byte by byte, so that their labels can disagree with their bytes."""

import struct
from io import BytesIO

from PIL import Image

from tests.backends.folder.formats import FormatCase
from tests.dicom.encoded import EXPLICIT, IMPLICIT, PREAMBLE, UNDEFINED, meta

RLE, JPEG, LOSSLESS_JPEG, JPEG_2000 = (f"1.2.840.10008.1.2.{end}" for end in ("5", "4.50", "4.70", "4.90"))
SAMPLES, PHOTOMETRIC, FRAMES, ROWS, COLUMNS = (0x00280000 + n for n in (2, 4, 8, 0x10, 0x11))
BITS, BITS_STORED, HIGH_BIT, PIXELS = 0x00280100, 0x00280101, 0x00280102, 0x7FE00010
NO_IMAGE = dict.fromkeys((SAMPLES, PHOTOMETRIC, ROWS, COLUMNS, BITS, BITS_STORED, PIXELS))
SERIES = "/studies/5/series/6"
GREY = bytes(range(255, -1, -1))
DELIMITER = EXPLICIT.element(0xFFFEE0DD, "", b"")


def packed_rle(plane):
    rows = (plane[at : at + 16] for at in range(0, len(plane), 16))
    return struct.pack("<16L", 1, 64, *[0] * 14) + b"".join(b"\x0f" + row for row in rows)


def saved(picture, kind, **options):
    file = BytesIO()
    picture.save(file, kind, **options)
    return file.getvalue()


def jpeg_2000(picture, **options):
    return saved(picture, "JPEG2000", **{"no_jp2": True, "num_resolutions": 2} | options)


GREY_RLE = packed_rle(GREY)
GREY_JPEG_2000 = jpeg_2000(Image.frombytes("L", (16, 16), GREY))


def items(*frames):
    return b"".join(EXPLICIT.item(frame + bytes(len(frame) % 2), defined=True) for frame in (b"", *frames))


def fragments(*frames):
    """A change that encapsulates a value."""
    return "OB", items(*frames) + DELIMITER, UNDEFINED


def stored(number, changes=None, syntax=EXPLICIT.uid):
    """GREY, 16 by 16. A change is a number, a VR with a value and perhaps a length, or None to leave out."""
    values = {
        0x00080016: ("UI", b"1.8\0"),
        0x00080018: ("UI", b"7.%02d" % number),
        0x00100020: ("LO", b"P1"),
        0x0020000D: ("UI", b"5\0"),
        0x0020000E: ("UI", b"6\0"),
        0x00200013: ("IS", b"%02d" % number),
        PHOTOMETRIC: ("CS", b"MONOCHROME2 "),
        PIXELS: ("OB", GREY),
    } | {SAMPLES: 1, ROWS: 16, COLUMNS: 16, BITS: 8, BITS_STORED: 8, 0x00280103: 0}
    write = (IMPLICIT if syntax == IMPLICIT.uid else EXPLICIT).element
    elements = (
        write(tag, "US", struct.pack("<H", value)) if isinstance(value, int) else write(tag, *value)
        for tag, value in sorted((values | (changes or {})).items())
        if value is not None
    )
    return PREAMBLE + meta(syntax) + b"".join(elements)


def one(number):
    return f"{SERIES}/instances/7.{number:02}"


class OddCase(FormatCase):
    def shelve(self, *files, **limits):
        """As `serve`, for files that pydicom need not be able to read."""
        (self.folder / "images").mkdir()
        for number, content in enumerate(files):
            (self.folder / "images" / str(number)).write_bytes(content)
        self.node = self.gateway({"folder": "images"}, dicomweb={}, **({"limits": limits} if limits else {}))
        self.base = self.node.base("dicomweb")
