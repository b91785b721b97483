"""The attributes that say how a frame is shown, wherever the data set keeps them (PS3.3 C.7.6.16, C.11)."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import decimal, texts, usable_vr

PADDING, PADDING_LIMIT = 0x00280120, 0x00280121
CENTER, WIDTH, INTERCEPT, SLOPE, FUNCTION = 0x00281050, 0x00281051, 0x00281052, 0x00281053, 0x00281056
PALETTE_DESCRIPTOR, PALETTE_DATA, PALETTE_SEGMENTS = 0x00281101, 0x00281201, 0x00281221  # of red
MODALITY_LUT, LUT_DESCRIPTOR, LUT_DATA, VOI_LUT = 0x00283000, 0x00283002, 0x00283006, 0x00283010
FRAME_VOI, TRANSFORMATION = 0x00289132, 0x00289145
PRESENTATION_SHAPE = 0x20500020

_SHARED, _PER_FRAME = 0x52009229, 0x52009230
_WANTED = {PADDING, PADDING_LIMIT, CENTER, WIDTH, INTERCEPT, SLOPE, FUNCTION, PRESENTATION_SHAPE}
_WANTED |= {LUT_DESCRIPTOR, LUT_DATA, PALETTE_DESCRIPTOR}
_WANTED |= {red + n for red in (PALETTE_DATA, PALETTE_SEGMENTS) for n in range(3)}
_LONGEST_TABLE = 6 * 65536  # a segment for each entry

Path = tuple[int, ...]
Gathered = Mapping[Path, Mapping[int, Element]]


def _places(numbers: Iterable[int]) -> set[Path]:
    groups = [(_SHARED, 1), *((_PER_FRAME, number) for number in numbers)]
    holders = [(), *((*group, macro, 1) for group in groups for macro in (FRAME_VOI, TRANSFORMATION))]
    return {(*holder, *inner) for holder in holders for inner in ((), (MODALITY_LUT, 1), (VOI_LUT, 1))}


def gather(data: DataSet, numbers: Iterable[int]) -> Gathered:
    """In one pass, what bears on the frames with these numbers, which count from 1."""
    walk, places = DataSetWalk(data), _places(numbers)
    found: dict[Path, dict[int, Element]] = {}
    for element in walk:
        if element.tag in _WANTED and element.length and walk.path in places:
            found.setdefault(walk.path, {})[element.tag] = element
    return found


class Attributes(NamedTuple):
    """Of the data set, or of one item in it. What is absent or malformed is empty."""

    data: DataSet
    gathered: Gathered
    path: Path = ()

    def first_item(self, sequence: int) -> "Attributes":
        return self._replace(path=(*self.path, sequence, 1))

    def of_frame(self, number: int, macro: int) -> "Attributes":
        """The frame's own functional group, or the shared one, or else the data set."""
        for group in (_PER_FRAME, number), (_SHARED, 1):
            path = (*group, macro, 1)
            if any((*path, *inner) in self.gathered for inner in ((), (MODALITY_LUT, 1), (VOI_LUT, 1))):
                return self._replace(path=path)
        return self

    def raw(self, tag: int) -> bytes:
        """In little endian."""
        element = self.gathered.get(self.path, {}).get(tag)
        return b"".join(self.data.pieces(element, 0, _LONGEST_TABLE)) if element else b""

    def text(self, tag: int) -> str:
        """The first value."""
        element = self.gathered.get(self.path, {}).get(tag)
        if element is None or not element.value:
            return ""
        return next(iter(texts(usable_vr(element.vr, element.value), element.value, b"")), "")

    def number(self, tag: int) -> float | None:
        return decimal(self.text(tag))

    def needed_number(self, tag: int) -> float | None:
        """Raises Damaged if it is there but is no number, since no default could stand in for it."""
        if (number := self.number(tag)) is None and self.text(tag):
            raise DamagedFile("its rescale slope or intercept is not a number")
        return number
