"""Deciding whether bytes after the last uncompressed frame are padding, or show that its size is wrong."""

import struct
from collections.abc import Callable
from operator import sub
from typing import NamedTuple

Read = Callable[[int, int], bytes]  # from a start to a stop

MOST_PADDING = 4096  # bytes
_FILLERS = b"\0 \xff"
_MOST_WIDTHS = 16  # beyond the declared one, that are tried
_COMPARED = 8192  # samples, for each width
_CLEARLY_LESS = 0.9


class FrameShape(NamedTuple):
    """The declared layout of uncompressed frames. No number is zero."""

    frames: int
    rows: int
    columns: int
    samples: int
    bits: int  # allocated
    frame_bits: int
    signed: bool
    by_plane: bool


def fits(shape: FrameShape, length: int, read: Read) -> bool:
    """Whether `length` uncompressed bytes are frames of that shape, with at most padding after them.

    A black border looks like padding, so a surplus that another layout would explain needs further evidence.
    """
    bits = shape.frames * shape.frame_bits
    needed = -(-bits // 8)
    if not needed <= length <= needed + MOST_PADDING:
        return False
    if length <= needed + needed % 2:  # as the standard has it
        return not _shows_padded_frames(shape, length, read)
    if 8 * length >= bits + _least_growth(shape):
        return _shows_its_width(shape, length, read)
    if _frames_may_be_padded(shape, length):
        return False
    return length == needed + 1 or not padding_start(read(needed, length))


def _least_growth(shape: FrameShape) -> int:
    """The bits that one more column, row or frame would add. A row after a lone plane would move no pixel."""
    bits = shape.frames * shape.frame_bits
    row = bits // shape.rows if shape.frames > 1 or shape.by_plane else bits
    return min(bits // shape.columns, row, shape.frame_bits)


def padding_start(data: bytes) -> int:
    """Where a last run of zeros, spaces or FF bytes begins; the length if there is none."""
    return len(data.rstrip(data[-1:])) if data[-1:] in _FILLERS else len(data)


def _frames_may_be_padded(shape: FrameShape, length: int) -> bool:
    """Whether `length` would fit frames that each begin on a boundary of 1, 2 or 4 bytes."""
    gaps = {-shape.frame_bits % boundary for boundary in (8, 16, 32)} - {0}
    lengths = (shape.frames * (shape.frame_bits + gap) // 8 for gap in gaps)
    return shape.frames > 1 and any(length in (each, each + each % 2) for each in lengths)


def _shows_padded_frames(shape: FrameShape, length: int, read: Read) -> bool:
    """Whether 1-bit frames are each padded, although packed ones would have the same length.

    The sign is that the first frame is followed by zero bits, and set bits follow where the last should end.
    """
    if not shape.frame_bits % 8 or not _frames_may_be_padded(shape, length):
        return False

    def any_set(start: int, stop: int) -> bool:
        return bool(int.from_bytes(read(start // 8, stop), "little") >> start % 8)

    bits = shape.frame_bits
    return any_set(shape.frames * bits, length) and not any_set(bits, bits // 8 + 1)


def _shows_its_width(shape: FrameShape, length: int, read: Read) -> bool:
    """Whether a lone frame ends just where the padding begins, and its rows line up at no greater width."""
    size, samples = shape.bits // 8, shape.samples
    whole = shape.rows * shape.columns * samples * shape.bits  # unless it is subsampled
    if shape.frames > 1 or shape.bits not in (8, 16) or shape.by_plane or shape.frame_bits != whole:
        return False
    end, pixel = whole // 8, size * samples
    widest = length // (shape.rows * pixel)
    if length >= 2 * end or widest > shape.columns + _MOST_WIDTHS:
        return False
    if not 0 < padding_start(read(end - pixel, length)) <= pixel:
        return False
    count = min(_COMPARED + widest * samples, end // size)
    start = (end // size - count) // 2 * size
    code = "BHbh"[size - 1 + 2 * shape.signed]
    values = struct.unpack(f"<{count}{code}", read(start, start + count * size))
    upper = values[: max(count - widest * samples, 0)]
    declared, *wider = (
        sum(map(abs, map(sub, upper, values[width * samples :])))
        for width in range(shape.columns, widest + 1)
    )
    return all(declared < _CLEARLY_LESS * each for each in wider)
