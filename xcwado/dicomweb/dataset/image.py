"""What a data set says of its pixel data (PS3.3 C.7.6.3)."""

from collections.abc import Iterator
from typing import NamedTuple

from xcwado.dicomweb.dataset.reader import (
    ITEM,
    ITEM_END,
    PIXEL_REPRESENTATION,
    DataSet,
    Element,
    Walk,
)
from xcwado.dicomweb.elements import BITS_ALLOCATED, PIXEL_TAGS
from xcwado.dicomweb.flaws import UNDEFINED

SAMPLES, PHOTOMETRIC, PLANAR, FRAMES = 0x00280002, 0x00280004, 0x00280006, 0x00280008
ROWS, COLUMNS, BITS_STORED = 0x00280010, 0x00280011, 0x00280101
EXTENDED_OFFSETS = 0x7FE00001

_WANTED = {SAMPLES, PHOTOMETRIC, PLANAR, FRAMES, ROWS, COLUMNS, EXTENDED_OFFSETS}
_WANTED |= {BITS_ALLOCATED, BITS_STORED, PIXEL_REPRESENTATION}


class Image(NamedTuple):
    """Any number may be zero, or wrong. It holds positions and no file, so it outlives one that is closed."""

    pixels: Element
    path: tuple[int, ...]  # as `Walk.path`
    syntax: str
    frames: int
    rows: int
    columns: int
    samples: int
    bits: int  # allocated
    bits_stored: int
    signed: bool
    planar: bool
    photometric: str
    extended_offsets: Element | None

    @property
    def encapsulated(self) -> bool:
        return self.pixels.length == UNDEFINED

    @property
    def frame_bits(self) -> int:
        """Of one frame that is not compressed."""
        plane = self.rows * self.columns * self.bits
        full = plane * self.samples
        # Two samples a pixel (PS3.3 C.7.6.3.1.2), unless a decompressor has left the term behind.
        halved = self.photometric.endswith("_422") and self.pixels.length * 8 < full * self.frames
        return plane * 2 if halved and not self.encapsulated else full

    @property
    def frame_bytes(self) -> int:
        return -(-self.frame_bits // 8)


def _image(pixels: Element, path: tuple[int, ...], syntax: str, seen: dict[int, Element]) -> Image:
    def value(tag: int) -> bytes:
        return seen[tag].value or b"" if tag in seen else b""

    def number(tag: int) -> int:
        return int.from_bytes(value(tag)[:2], "little")

    frames = value(FRAMES).strip(b" \0+")
    return Image(
        pixels,
        path,
        syntax,
        frames=max(int(frames), 1) if frames.isdigit() else 1,
        rows=number(ROWS),
        columns=number(COLUMNS),
        samples=number(SAMPLES) or 1,
        bits=number(BITS_ALLOCATED),
        bits_stored=number(BITS_STORED) or number(BITS_ALLOCATED),
        signed=bool(number(PIXEL_REPRESENTATION)),
        planar=bool(number(PLANAR)),
        photometric=value(PHOTOMETRIC).strip(b" \0").decode("latin-1"),
        extended_offsets=seen.get(EXTENDED_OFFSETS),
    )


def with_images(data: DataSet) -> Iterator[tuple[tuple[int, ...], Element, Image | None]]:
    """Each element that has a value, with its path, and with its description if it is pixel data."""
    walk = Walk(data)
    seen: list[dict[int, Element]] = [{}]  # for each data set that is open
    for element in walk:
        tag = element.tag
        if tag in _WANTED:
            seen[-1][tag] = element
        elif tag == ITEM:
            seen.append({})
        elif tag == ITEM_END:
            seen.pop()
        if element.length:
            image = _image(element, walk.path, data.syntax, seen[-1]) if tag in PIXEL_TAGS else None
            yield walk.path, element, image


def main_image(data: DataSet) -> Image | None:
    return next((image for path, _, image in with_images(data) if image and not path), None)
