"""Where a folder source and Orthanc differ on the same files.

docs/development/orthanc-differences.md explains each.
"""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from tests.interop.readings import Pixels


class Difference(NamedTuple):
    resource: str
    files: list[str]  # all that the request covers
    key: str
    ours: object
    theirs: object

    def __str__(self):
        return f"{self.resource} of {self.files[0]}, {self.key}: {self.ours!r:.90} or {self.theirs!r:.90}"


class Known(NamedTuple):
    """The patterns are globs, separated by spaces."""

    title: str
    resources: str
    files: str
    keys: str
    holds: Callable  # of our value and Orthanc's

    def explains(self, difference):
        def matches(text, patterns):
            return any(fnmatchcase(text, pattern) for pattern in patterns.split())

        return (
            matches(difference.resource, self.resources)
            and any(matches(name, self.files) for name in difference.files)
            and matches(difference.key, self.keys)
            and self.holds(difference.ours, difference.theirs)
        )


def _statuses(title, resources, files, ours, *theirs):
    return Known(title, resources, files, "status", lambda a, b: a == ours and b in theirs)


def _stripped(element):
    return element[0], [value.strip() if isinstance(value, str) else value for value in element[1]]


def _not_split(ours, theirs):
    return bool(ours and theirs) and len(ours[1]) > 1 and (theirs[1] is None or "¥" in theirs[1][0])


def _halves_swapped(ours, theirs):
    def words(value):
        data = value.values.tobytes() if isinstance(value, Pixels) else value[1] if len(value) == 2 else value
        return np.frombuffer(data, "<u2").reshape(-1, 2)

    return np.array_equal(words(ours)[:, ::-1], words(theirs))


def _off_by_one(ours, theirs):
    return Pixels(np.frombuffer(ours, "<u2"), 1) == Pixels(np.frombuffer(theirs, "<u2"))


def _same_shape(ours, theirs):
    return ours.values.shape == theirs.values.shape


def _same_order(ours, theirs):
    """Whether the two are different windows on the same values."""
    order = np.lexsort((ours.values.flat, theirs.values.flat))
    return _same_shape(ours, theirs) and np.diff(ours.values.ravel()[order].astype(int)).min() >= 0


PICTURES = "rendered rendered_frame adjusted *pictures"
DECODED = f"decoded frames {PICTURES}"
NO_PREAMBLE = "ExplVR_*NoMeta.dcm rtstruct.dcm"
JPEG_2000 = "*J2K* JPEG2000.dcm *_jp2k* *_jpeg2k.dcm SC_rgb_gdcm_KY.dcm"
BIG_ENDIAN = "ExplVR_BigEnd.dcm *_big*endian.dcm *_expb*"
SC_422 = "SC_ybr_full_422_uncompressed.dcm"
MISFILED = "rtdose_rle*"

KNOWN = [
    _statuses("No preamble", "*", NO_PREAMBLE, 200, "unreadable"),
    Known("Truncated files", "*", "*_truncated.dcm", "status", lambda a, b: a in (502, 503) and b == 404),
    _statuses("Implicit VR under an explicit syntax", "*", "SC_rgb_jpeg.dcm", 200, 404),
    Known("Attributes stored as UN", "metadata", MISFILED, "00280009 300C0002*", lambda a, b: b is None),
    _statuses("Attributes stored as UN", PICTURES, MISFILED, 200, 500),
    Known("Character set", "metadata", "*", "*00080005", lambda a, b: a == ("CS", ["ISO_IR 192"])),
    Known("Japanese text", "metadata", "chrH32.dcm chrJap* chrSQ*", "0010*", lambda a, b: a[0] == b[0]),
    Known("Japanese text", "metadata", "J2K_pixelrep_*", "*", _not_split),
    Known(
        "Padding", "metadata", "*", "*", lambda a, b: bool(a and b and a[1] and b[1]) and a == _stripped(b)
    ),
    Known(
        "Empty name groups",
        "metadata",
        "chrX?.dcm",
        "00100010",
        lambda a, b: b[1] == [a[1][0] | {"Phonetic": ""}],
    ),
    Known(
        "Backslashes in text",
        "metadata",
        "examples_ybr_*",
        "00191050",
        lambda a, b: a[1] == ["\\".join(v or "" for v in b[1])],
    ),
    Known(
        "Tiny numbers", "metadata", "[0-9]*", "004[35]*", lambda a, b: a[1][0] < 1e-20 and b == ("FL", [0])
    ),
    Known("A malformed number", "metadata", "badVR.dcm", "00280008", lambda a, b: a == ("IS", [None])),
    _statuses("A malformed number", f"*frames {PICTURES}", "badVR.dcm", 200, 400),
    Known("Links to compressed pixels", "metadata", "*", "7FE00010", lambda a, b: a[0] == "OB" and b is None),
    _statuses("JPEG 2000", DECODED, JPEG_2000, 200, 400, 500),
    _statuses("A corrupt codestream", DECODED, "JPEG2000-embedded-*", 502, 400, 500),
    Known("Rounding", "frames", "JPGExtended.dcm JPEG-lossy.dcm", "*", _off_by_one),
    Known(
        "32-bit big endian", "decoded frames metadata", "rtdose_expb*", "pixels ? 7FE00010", _halves_swapped
    ),
    _statuses("Stored frames", "stored_frames", f"{BIG_ENDIAN} image_dfl.dcm", 200, 500),
    _statuses("Uncompressed YBR_FULL_422", f"*frames {PICTURES}", SC_422, 200, 400),
    _statuses("Deep pixels", PICTURES, "SC_rgb_rle_16* SC_rgb_rle_32* rtdose*", 200, 400),
    _statuses("No image", PICTURES, "*", 406, 400),
    Known(
        "The default window",
        "rendered rendered_frame",
        "[0-9]* MR_small* *_overlay.dcm",
        "pixels",
        _same_order,
    ),
    Known("One-bit pixels", "adjusted", "liver_*", "pixels", _same_order),
    _statuses("Encoded commas", "client_window", "*", 200, 400),
    Known("linear-exact", "exact", "*", "pixels", _same_order),
    Known(
        "Viewport",
        "viewport",
        "*",
        "pixels",
        lambda a, b: (a.values.shape, b.values.shape) == ((16, 16), (16, 32)),
    ),
    Known("Rendered series and studies", "*pictures", "*", "sizes", lambda a, b: len(b) == 1 and b[0] in a),
    _statuses("Thumbnails", "thumbnail", "*", 200, 404),
]
