"""Small DICOM files to start fuzzing from."""

import struct
from io import BytesIO

import jpeg_ls
import numpy as np
from PIL import Image

from tests.dicom.dataset.support import PIXELS, encapsulated
from tests.dicom.encoded import BIG, ENCODINGS, EXPLICIT, IMPLICIT, PREAMBLE, deflated, meta

_ROWS, _COLUMNS = 8, 8
_LEVELS = bytes(n // 8 * 9 for n in range(_ROWS * _COLUMNS))
_SYNTAX_ROOT = "1.2.840.10008.1.2."


def _text(encoding, tag, vr, value):
    return encoding.element(tag, vr, value + (b"\0" if vr == "UI" else b" ") * (len(value) % 2))


def _words(encoding, tag, *numbers, vr="US"):
    return encoding.element(tag, vr, struct.pack(f"{encoding.order}{len(numbers)}H", *numbers))


def _instance_uid(encoding):
    return _text(encoding, 0x00080018, "UI", b"1.9")


def _identity(encoding, defined=False):
    def sequence(tag, *elements):
        return encoding.sequence(tag, encoding.item(b"".join(elements), defined), defined=defined)

    return b"".join(
        [
            _text(encoding, 0x00080005, "CS", b"ISO_IR 100"),
            _text(encoding, 0x00080016, "UI", b"1.8"),
            _instance_uid(encoding),
            sequence(0x00081120, _text(encoding, 0x00100020, "LO", b"OTHER")),
            _text(encoding, 0x00100010, "PN", b"M\xfcller^Zo\xeb"),
            _text(encoding, 0x00100020, "LO", b"P1"),
            _text(encoding, 0x00100021, "LO", b"NORTH"),
            sequence(0x00100024, _text(encoding, 0x00400032, "UT", b"2.9")),
            _text(encoding, 0x0020000D, "UI", b"1.2"),
            _text(encoding, 0x0020000E, "UI", b"1.3"),
        ]
    )


def _pixel_description(
    encoding,
    photometric=b"MONOCHROME2",
    *,
    bits=8,
    frames=1,
    planar=0,
    signed=0,
    rows=_ROWS,
    columns=_COLUMNS,
):
    samples = 3 if photometric.startswith((b"RGB", b"YBR")) else 1
    numbers = {0x10: rows, 0x11: columns, 0x100: bits, 0x101: bits, 0x102: bits - 1, 0x103: signed}
    return b"".join(
        [
            _words(encoding, 0x00280002, samples),
            _text(encoding, 0x00280004, "CS", photometric),
            _words(encoding, 0x00280006, planar) if samples > 1 else b"",
            _text(encoding, 0x00280008, "IS", b"%d" % frames),
            *(_words(encoding, 0x00280000 | element, number) for element, number in numbers.items()),
        ]
    )


def _image(encoding, size, *description, between=b"", **options):
    """With `size` bytes of pixels, and the elements `between` just before them."""
    pixels = encoding.element(
        PIXELS, "OW" if options.get("bits", 8) > 8 else "OB", bytes(n % 251 for n in range(size))
    )
    return _pixel_description(encoding, *description, **options) + between + pixels


def _file(encoding, *elements):
    return encoding.file(_instance_uid(encoding), *elements)


def _compressed(syntax_suffix, frames, table="", photometric=b"MONOCHROME2"):
    """Each frame is in two fragments, unless it is RLE."""
    padded = [frame + b"\0" * (len(frame) % 2) for frame in frames]
    fragments = [[frame] if syntax_suffix == "5" else [frame[:20], frame[20:]] for frame in padded]
    description = _pixel_description(EXPLICIT, photometric, frames=len(frames))
    return (
        PREAMBLE
        + meta(_SYNTAX_ROOT + syntax_suffix)
        + _instance_uid(EXPLICIT)
        + description
        + encapsulated(fragments, table)
    )


def _codestream(mode, kind, **options):
    file = BytesIO()
    Image.frombytes("L", (_COLUMNS, _ROWS), _LEVELS).convert(mode).save(file, kind, **options)
    return file.getvalue()


def _sequence_of_one(tag, *elements):
    return EXPLICIT.sequence(tag, EXPLICIT.item(b"".join(elements)))


HEADERS = (
    *(each.file(_identity(each, defined=each is IMPLICIT), _image(each, 128, bits=16)) for each in ENCODINGS),
    deflated(_identity(EXPLICIT) + _image(EXPLICIT, 64), level=0),
    deflated(_identity(EXPLICIT) + _image(EXPLICIT, 64)),
)
EVERY_VR = _file(
    EXPLICIT,
    _text(EXPLICIT, 0x00080020, "DA", b"20240229"),
    _text(EXPLICIT, 0x00090010, "LO", b"A <creator>"),
    EXPLICIT.sequence(0x00091001, IMPLICIT.item(_words(IMPLICIT, 0x00280106, 1)), vr="UN"),
    *(
        EXPLICIT.element(0x00091010 + number, vr, b"1.5\\-2e3")
        for number, vr in enumerate(("AT", "DS", "FD", "FL", "IS", "LT", "OB", "PN", "SL", "SS", "UL", "UT"))
    ),
    _text(EXPLICIT, 0x00101020, "DS", b"+01.80"),
)
NATIVE = (
    _file(IMPLICIT, _image(IMPLICIT, 256, bits=16, frames=2, signed=1)),
    _file(BIG, _image(BIG, 128, b"MONOCHROME1", bits=16)),
    _file(EXPLICIT, _image(EXPLICIT, 4, bits=1, frames=2, rows=3, columns=5)),
    _file(EXPLICIT, _image(EXPLICIT, 192, b"RGB", planar=1)),
    _file(EXPLICIT, _image(EXPLICIT, 128, b"YBR_FULL_422")),
)

CODESTREAMS = {
    "4.50": _codestream("RGB", "JPEG", optimize=True),
    # Each sample is 0 or 1 away from the one before it (ITU-T T.81 H.1.2).
    "4.70": bytes.fromhex("ffd8 ffc3000b 08 0008 0008 01 011100 ffc40015 00 0101")
    + bytes(14)
    + bytes.fromhex("0001 ffda0008 01 0100 010000 a0 0000000000000000 ffd9"),
    "4.80": bytes(jpeg_ls.encode_array(np.frombuffer(_LEVELS, np.uint8).reshape(_ROWS, _COLUMNS))),
    "4.90": _codestream("L", "JPEG2000", no_jp2=True, comment="-"),
}
_RLE = struct.pack("<16L", 1, 64, *[0] * 14) + b"\x3b" + _LEVELS[:60] + b"\xfd\7"
LOSSLESS = (
    _compressed("5", [_RLE, _RLE], "basic"),
    _compressed("4.80", [CODESTREAMS["4.80"]] * 2),
    _compressed("4.70", [CODESTREAMS["4.70"]]),
    _compressed("4.90", [CODESTREAMS["4.90"]] * 2),
)
COMPRESSED = (
    *LOSSLESS,
    _compressed("5", [_RLE, _RLE], "extended"),
    _compressed("4.50", [CODESTREAMS["4.50"]], photometric=b"YBR_FULL_422"),
)

_WINDOW = _text(EXPLICIT, 0x00281050, "DS", b"40\\50") + _text(EXPLICIT, 0x00281051, "DS", b"400")
_RESCALE = _text(EXPLICIT, 0x00281052, "DS", b"-1024") + _text(EXPLICIT, 0x00281053, "DS", b"1.5")
_TABLE = _words(EXPLICIT, 0x00283002, 4, 1, 16) + _words(EXPLICIT, 0x00283006, 0, 9, 99, 999)
_SEGMENTS = (0, 2, 0, 9, 1, 4, 999, 2, 1, 8, 0)  # discrete, linear and indirect (PS3.3 C.7.9.2)
_PALETTE = (
    _words(EXPLICIT, 0x00281101, 10, 0, 16)
    + _words(EXPLICIT, 0x00281201, *range(10), vr="OW")
    + b"".join(_words(EXPLICIT, tag, *_SEGMENTS, vr="OW") for tag in (0x00281222, 0x00281223))
)
DISPLAYED = tuple(
    _file(EXPLICIT, _image(EXPLICIT, 64, photometric, between=between))
    for photometric, between in (
        (b"MONOCHROME2", _WINDOW + _RESCALE + _text(EXPLICIT, 0x00281056, "CS", b"SIGMOID")),
        (b"MONOCHROME2", _words(EXPLICIT, 0x00280120, 0) + _sequence_of_one(0x00283000, _TABLE)),
        (b"MONOCHROME2", _sequence_of_one(0x00283010, _TABLE)),
        (
            b"MONOCHROME2",
            _sequence_of_one(
                0x52009229, _sequence_of_one(0x00289132, _WINDOW), _sequence_of_one(0x00289145, _RESCALE)
            ),
        ),
        (b"PALETTE COLOR", _PALETTE),
    )
)

XML_DOCUMENT = b'<?xml-stylesheet href="a.xsl"?><Report xmlns="urn:hl7-org:v3"><id a="1"/></Report>'
DOCUMENTS = tuple(
    _file(
        EXPLICIT,
        EXPLICIT.element(0x00420011, "OB", content + b"\0" * (len(content) % 2)),
        _text(EXPLICIT, 0x00420012, "LO", label),
        EXPLICIT.element(0x00420015, "UL", struct.pack("<L", len(content))),
    )
    for content, label in ((XML_DOCUMENT, b"text/XML"), (b"%PDF-1.4 %%EOF\n", b""))
)
