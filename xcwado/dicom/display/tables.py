"""The lookup tables of an image: modality, VOI and palette (PS3.3 C.11.1, C.11.2 and C.7.6.3.1.5)."""

import struct
from typing import NamedTuple

import numpy as np

from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.display.attributes import (
    LUT_DATA,
    LUT_DESCRIPTOR,
    PALETTE_DATA,
    PALETTE_DESCRIPTOR,
    PALETTE_SEGMENTS,
    Attributes,
)
from xcwado.dicom.display.stored_bits import Array

_DISCRETE, _LINEAR, _INDIRECT = range(3)


class Table(NamedTuple):
    first: int  # the input that the first entry is for
    entries: Array
    bits: int

    def look_up(self, values: Array) -> Array:
        places = np.clip(np.nan_to_num(values.astype(np.float64)) - self.first, 0, len(self.entries) - 1)
        return self.entries[np.rint(places).astype(np.intp)]

    def to_8_bits(self) -> "Table":
        largest = int(self.entries.max())
        # Files claim 8 bits for entries of 16, and the reverse.
        bits = 8 if largest < 256 and self.bits == 16 else max(self.bits, largest.bit_length())
        return Table(self.first, np.rint(self.entries * (255 / (2**bits - 1))).astype(np.uint8), 8)


def _table(descriptor: bytes, data: bytes, signed: bool, segmented: bool = False) -> Table | None:
    if len(descriptor) != 6 or len(data) < 2:
        return None
    # Writers get the descriptor's VR wrong, and implicit VR has none, so the input decides on the sign.
    count, first, bits = struct.unpack("<HhH" if signed else "<HHH", descriptor)
    count, bits = count or 65536, bits if 1 <= bits <= 16 else 16
    narrow = bits <= 8 and (segmented or len(data) < 2 * count)
    entries = np.frombuffer(data, np.uint8) if narrow else np.frombuffer(data, "<u2", len(data) // 2)
    if segmented:
        entries = np.array(expanded(entries.tolist(), entries.itemsize, count))
    return Table(first, entries[:count], bits)


def table_in(item: Attributes, signed: bool) -> Table | None:
    return _table(item.raw(LUT_DESCRIPTOR), item.raw(LUT_DATA), signed)


def palette(attributes: Attributes, signed: bool) -> list[Table]:
    """Red, green and blue, each giving 8 bits."""
    descriptor, tables = attributes.raw(PALETTE_DESCRIPTOR), []
    for colour in range(3):
        plain = attributes.raw(PALETTE_DATA + colour)
        table = _table(descriptor, plain or attributes.raw(PALETTE_SEGMENTS + colour), signed, not plain)
        if table is None:
            raise DamagedFile("its palette is incomplete")
        tables.append(table.to_8_bits())
    return tables


def expanded(words: list[int], word_bytes: int, count: int) -> list[int]:
    """From 1 to `count` entries of a segmented table (PS3.3 C.7.9.2). Raises Damaged."""
    entries: list[int] = []
    at = 0
    while at + 2 < len(words) and len(entries) < count:
        if words[at] != _INDIRECT:
            at = _add_segment(words, at, entries)
            continue
        end = at + 2 + 4 // word_bytes
        copied = sum(word << 8 * word_bytes * n for n, word in enumerate(words[at + 2 : end])) // word_bytes
        for _ in range(words[at + 1]):
            if len(entries) < count:
                copied = _add_segment(words, copied, entries)
        at = end
    if not entries:
        raise DamagedFile("its palette is empty")
    return entries[:count]


def _add_segment(words: list[int], at: int, entries: list[int]) -> int:
    """Returns where the next one begins."""
    match words[at : at + 3]:
        case [kind, length, _] if length and kind == _DISCRETE:
            entries += words[at + 2 : at + 2 + length]
            return at + 2 + length
        case [kind, length, last] if length and kind == _LINEAR and entries:
            start = entries[-1]
            entries += [round(start + (last - start) * n / length) for n in range(1, length + 1)]
            return at + 3
    raise DamagedFile("a segment of its palette is malformed")
