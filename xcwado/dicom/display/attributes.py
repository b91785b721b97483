"""The attributes and lookup tables that say how a frame is shown (PS3.3 C.7.6.3.1.5, C.7.6.16, C.11).

They may be at the top of the data set, in the shared functional groups, or in those of one frame.
"""

import struct
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import decimal, texts, usable_vr
from xcwado.dicom.display.samples import Array

PADDING, PADDING_LIMIT = 0x00280120, 0x00280121
CENTER, WIDTH, INTERCEPT, SLOPE, FUNCTION = 0x00281050, 0x00281051, 0x00281052, 0x00281053, 0x00281056
PALETTE_DESCRIPTOR, PALETTE_DATA, PALETTE_SEGMENTS = 0x00281101, 0x00281201, 0x00281221  # of red
MODALITY_LUT, LUT_DESCRIPTOR, LUT_DATA, VOI_LUT = 0x00283000, 0x00283002, 0x00283006, 0x00283010
FRAME_VOI, TRANSFORMATION = 0x00289132, 0x00289145
PRESENTATION_SHAPE = 0x20500020

_DISPLAY_RATE, _CINE_RATE, _FRAME_TIME, _FRAME_TIMES = 0x00082144, 0x00180040, 0x00181063, 0x00181065
_SHARED, _PER_FRAME = 0x52009229, 0x52009230
_WANTED = {PADDING, PADDING_LIMIT, CENTER, WIDTH, INTERCEPT, SLOPE, FUNCTION, PRESENTATION_SHAPE}
_WANTED |= {LUT_DESCRIPTOR, LUT_DATA, PALETTE_DESCRIPTOR}
_WANTED |= {_DISPLAY_RATE, _CINE_RATE, _FRAME_TIME, _FRAME_TIMES}
_WANTED |= {red + n for red in (PALETTE_DATA, PALETTE_SEGMENTS) for n in range(3)}
_LONGEST_TABLE = 6 * 65536  # a segment for each entry
_USUAL_FRAME_TIME = 100.0  # milliseconds

Path = tuple[int, ...]
DisplayElements = Mapping[Path, Mapping[int, Element]]


_TABLES = ((), (MODALITY_LUT, 1), (VOI_LUT, 1))
_IN_GROUP = frozenset((macro, 1, *table) for macro in (FRAME_VOI, TRANSFORMATION) for table in _TABLES)


def _is_relevant(path: Path, numbers: Container[int]) -> bool:
    if path[2:] not in _IN_GROUP:
        return path in _TABLES
    return path[:2] == (_SHARED, 1) or (path[0] == _PER_FRAME and path[1] in numbers)


def read_display_elements(data: DataSet, numbers: Container[int]) -> DisplayElements:
    """Find, in one pass over the file, the elements that affect these frames, which count from 1."""
    walk = DataSetWalk(data)
    found: dict[Path, dict[int, Element]] = {}
    for element in walk:
        if element.tag in _WANTED and element.length and _is_relevant(walk.path, numbers):
            found.setdefault(walk.path, {})[element.tag] = element
    return found


class DisplayAttributes(NamedTuple):
    """A view of the display attributes of a data set, or of the item at `path` in it.

    `elements` comes from `read_display_elements`. An absent or malformed attribute reads as empty or None.
    `raw` reads the file, which must still be open.
    """

    data: DataSet
    elements: DisplayElements
    path: Path = ()

    def first_item(self, sequence: int) -> "DisplayAttributes":
        return self._replace(path=(*self.path, sequence, 1))

    def of_frame(self, number: int, macro: int) -> "DisplayAttributes":
        """The view of a macro: in the frame's functional group, or the shared one, or else the data set."""
        for group in (_PER_FRAME, number), (_SHARED, 1):
            path = (*group, macro, 1)
            if any((*path, *inner) in self.elements for inner in _TABLES):
                return self._replace(path=path)
        return self

    def frames_with_groups(self) -> set[int]:
        """The numbers of the frames that have display attributes of their own."""
        return {path[1] for path in self.elements if path[:1] == (_PER_FRAME,)}

    def frame_times(self) -> list[float]:
        """For how many milliseconds each frame is shown (PS3.3 C.7.6.5). The last goes for any further."""
        if (time := self.number(_FRAME_TIME) or 0) > 0:
            return [time]
        # Each of these is the time since the frame before.
        steps = [decimal(text) or 0 for text in texts("DS", self.raw(_FRAME_TIMES), b"")[1:]]
        if steps and min(steps) > 0:
            return steps
        rates = (self.number(tag) or 0 for tag in (_DISPLAY_RATE, _CINE_RATE))
        return [next((1000 / rate for rate in rates if rate > 0), _USUAL_FRAME_TIME)]

    def raw(self, tag: int) -> bytes:
        """The bytes of a value, in little endian."""
        element = self.elements.get(self.path, {}).get(tag)
        return b"".join(self.data.pieces(element, 0, _LONGEST_TABLE)) if element else b""

    def text(self, tag: int) -> str:
        """The first value, as text."""
        element = self.elements.get(self.path, {}).get(tag)
        if element is None or not element.value:
            return ""
        return next(iter(texts(usable_vr(element.vr, element.value), element.value, b"")), "")

    def number(self, tag: int) -> float | None:
        return decimal(self.text(tag))

    def needed_number(self, tag: int) -> float | None:
        """Like `number`, but raises DamagedFile for a malformed value, which no default could replace."""
        if (number := self.number(tag)) is None and self.text(tag):
            raise DamagedFile("its rescale slope or intercept is not a number")
        return number


_DISCRETE, _LINEAR, _INDIRECT = range(3)


class LookupTable(NamedTuple):
    """A modality, VOI or palette LUT. An input outside its range gets the first or the last entry."""

    first: int  # the input that the first entry is for
    entries: Array
    bits: int

    def look_up(self, values: Array) -> Array:
        places = np.clip(np.nan_to_num(values.astype(np.float64)) - self.first, 0, len(self.entries) - 1)
        return self.entries[np.rint(places).astype(np.intp)]

    def to_8_bits(self) -> "LookupTable":
        largest = int(self.entries.max())
        # Files claim 8 bits for entries of 16, and the reverse.
        bits = 8 if largest < 256 and self.bits == 16 else max(self.bits, largest.bit_length())
        return LookupTable(self.first, np.rint(self.entries * (255 / (2**bits - 1))).astype(np.uint8), 8)


def _table(descriptor: bytes, data: bytes, signed: bool, segmented: bool = False) -> LookupTable | None:
    if len(descriptor) != 6 or len(data) < 2:
        return None
    # Writers get the descriptor's VR wrong, and implicit VR has none, so the input decides on the sign.
    count, first, bits = struct.unpack("<HhH" if signed else "<HHH", descriptor)
    count, bits = count or 65536, bits if 1 <= bits <= 16 else 16
    narrow = bits <= 8 and (segmented or len(data) < 2 * count)
    entries = np.frombuffer(data, np.uint8) if narrow else np.frombuffer(data, "<u2", len(data) // 2)
    if segmented:
        entries = np.array(expand_segments(entries.tolist(), entries.itemsize, count))
    return LookupTable(first, entries[:count], bits)


def table_in(item: DisplayAttributes, signed: bool) -> LookupTable | None:
    """The LUT in an item of a Modality or VOI LUT Sequence, if any. `signed` describes the LUT's input."""
    return _table(item.raw(LUT_DESCRIPTOR), item.raw(LUT_DATA), signed)


def palette(attributes: DisplayAttributes, signed: bool) -> list[LookupTable]:
    """The red, green and blue tables, each with 8-bit entries. Raises DamagedFile if one is missing."""
    descriptor, tables = attributes.raw(PALETTE_DESCRIPTOR), []
    for colour in range(3):
        plain = attributes.raw(PALETTE_DATA + colour)
        table = _table(descriptor, plain or attributes.raw(PALETTE_SEGMENTS + colour), signed, not plain)
        if table is None:
            raise DamagedFile("its palette is incomplete")
        tables.append(table.to_8_bits())
    return tables


def expand_segments(words: list[int], word_bytes: int, count: int) -> list[int]:
    """Expand a segmented table (PS3.3 C.7.9.2) to between 1 and `count` entries. Raises DamagedFile."""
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
    """Append the segment at `at` to `entries`, and return the index of the next one."""
    match words[at : at + 3]:
        case [kind, length, _] if length and kind == _DISCRETE:
            entries += words[at + 2 : at + 2 + length]
            return at + 2 + length
        case [kind, length, last] if length and kind == _LINEAR and entries:
            start = entries[-1]
            entries += [round(start + (last - start) * n / length) for n in range(1, length + 1)]
            return at + 3
    raise DamagedFile("a segment of its palette is malformed")
