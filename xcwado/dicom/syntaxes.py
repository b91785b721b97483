"""Transfer syntaxes, and the media types of their pixel data (PS3.18 8.7.3; Supplement 161, table 6.5-1)."""

from typing import NamedTuple

IMPLICIT = "1.2.840.10008.1.2"
EXPLICIT = f"{IMPLICIT}.1"
BIG_ENDIAN = f"{IMPLICIT}.2"
DEFLATED = f"{IMPLICIT}.1.99"
RLE = f"{IMPLICIT}.5"
NATIVE = frozenset({IMPLICIT, EXPLICIT, BIG_ENDIAN, DEFLATED})
DEFLATED_DATA_SETS = frozenset({DEFLATED, f"{IMPLICIT}.4.95", f"{IMPLICIT}.4.205"})

OCTET_STREAM = "application/octet-stream"


class Compression(NamedTuple):
    """A compressed transfer syntax: the media types of its frames, its codec, and whether it is lossy."""

    media_types: tuple[str, ...] = ()  # today's spelling first
    codec: str = ""  # empty if xcwado cannot decode it
    lossy: bool = False  # or possibly so

    @property
    def video(self) -> bool:
        return any(name.startswith("video/") for name in self.media_types)


_JPEG = ("image/jpeg", "image/dicom+jpeg")
_JPEG_LS = ("image/jls", "image/x-jls", "image/dicom+jpeg-ls")
_JP2 = ("image/jp2", "image/dicom+jp2")
_JPX = ("image/jpx", "image/dicom+jpx")
_MPEG_2 = Compression(("video/mpeg", "video/mpeg2"), lossy=True)
_MP4 = Compression(("video/mp4",), lossy=True)
_HEVC = Compression(("video/h265", "video/mp4"), lossy=True)
_BY_ENDING = {
    "1.98": Compression((), "none"),
    "4.50": Compression(_JPEG, "jpeg", lossy=True),
    "4.51": Compression(_JPEG, "jpeg", lossy=True),
    "4.57": Compression(_JPEG, "jpeg"),
    "4.70": Compression(_JPEG, "jpeg"),
    "4.80": Compression(_JPEG_LS, "jpeg-ls"),
    "4.81": Compression(_JPEG_LS, "jpeg-ls", lossy=True),
    "4.90": Compression(_JP2, "jpeg-2000"),
    "4.91": Compression(_JP2, "jpeg-2000", lossy=True),
    "4.92": Compression(_JPX),
    "4.93": Compression(_JPX, lossy=True),
    **{f"4.{number}{more}": _MPEG_2 for number in (100, 101) for more in ("", ".1")},
    **{f"4.{number}{more}": _MP4 for number in range(102, 107) for more in ("", ".1")},
    "4.107": _HEVC,
    "4.108": _HEVC,
    "4.110": Compression(("image/jxl",)),
    "4.111": Compression(("image/jxl",), lossy=True),
    "4.112": Compression(("image/jxl",), lossy=True),
    "4.201": Compression(("image/jphc",), "jpeg-2000"),
    "4.202": Compression(("image/jphc",), "jpeg-2000"),
    "4.203": Compression(("image/jphc",), "jpeg-2000", lossy=True),
    "5": Compression(("image/dicom-rle", "image/x-dicom-rle", "image/dicom+rle"), "rle"),
    "8.1": Compression(("application/x-deflate",), "deflate"),
}
_COMPRESSIONS = {f"{IMPLICIT}.{ending}": compression for ending, compression in _BY_ENDING.items()}
# What an image's media type means if no transfer syntax comes with it (PS3.18 table 8.7.3-5).
DEFAULT_SYNTAXES = frozenset(
    f"{IMPLICIT}.{ending}" for ending in ("4.70", "4.80", "4.90", "4.92", "4.110", "4.201", "5", "8.1")
)
LOSSY_OR_NOT = frozenset({f"{IMPLICIT}.4.91", f"{IMPLICIT}.4.203"})  # their codestreams show which
# What to ask of a peer that has no wildcard. Lossy ones come last, as a peer may convert to the first it can.
EVERY_SYNTAX = (
    *(EXPLICIT, IMPLICIT, DEFLATED, BIG_ENDIAN),
    *sorted(_COMPRESSIONS, key=lambda syntax: _COMPRESSIONS[syntax].lossy),
)
BULK_MEDIA_TYPES = frozenset({OCTET_STREAM, *(name for c in _BY_ENDING.values() for name in c.media_types)})


def compression_of(syntax: str) -> Compression:
    """The Compression of a transfer syntax UID, which is empty for a native or unknown one."""
    return _COMPRESSIONS.get(syntax, Compression())
