"""The byte planes of an RLE frame (PS3.5 G).

Nothing in such a frame gives its rows and columns, and the library's own function for frames drops whatever
is left over. So each segment is decoded by itself, and must be as long as the image is large.
"""

from importlib import import_module
from itertools import pairwise

from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels.codestream import rle_offsets
from xcwado.dicom.pixels.padding import padding_start

_UNMEASURED = 64 * 1024  # a segment can grow 64 times, so a longer one is measured before it is decoded
WRONG_SIZE = "a frame does not decode to the size that is declared"


def decode_rle(data: bytes, pixels: int, samples: int, width: int) -> bytearray:
    """Little-endian samples of `width` bytes, by plane. Raises Damaged, or what the library raises."""
    offsets = rle_offsets(data)
    if len(offsets) != samples * width:
        raise DamagedFile(WRONG_SIZE)
    plain = bytearray(pixels * samples * width)
    for number, (start, stop) in enumerate(pairwise([*offsets, len(data)])):
        segment = data[start:stop]
        padding = padding_start(segment)
        if len(segment) > _UNMEASURED or padding < len(segment) - 1:
            segment = segment[: _end_of_runs(segment, pixels, padding)]
        plane = import_module("rle.rle").decode_segment(segment)
        if not pixels <= len(plane) <= pixels + 1:  # some writers pad a plane before they encode it
            raise DamagedFile(WRONG_SIZE)
        sample, byte = divmod(number, width)  # the most significant byte comes first
        first = sample * pixels * width
        plain[first + width - 1 - byte : first + pixels * width : width] = plane[:pixels]
    return plain


def _end_of_runs(segment: bytes, pixels: int, padding: int) -> int:
    """Raises Damaged if they give too much. What follows a whole plane from `padding` on is not a run."""
    at, size, end = 0, 0, len(segment) - 1
    while at < end and (size < pixels or at < padding):
        code = segment[at]
        if code < 128:
            at, size = at + code + 2, size + code + 1
        elif code > 128:
            at, size = at + 2, size + 257 - code
        else:
            at += 1
        if size > pixels + 2:
            raise DamagedFile(WRONG_SIZE)
    return at
