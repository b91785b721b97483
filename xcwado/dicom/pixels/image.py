"""What a data set says of its pixel data (PS3.3 C.7.6.3), and whether the bytes bear it out."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from xcwado.dicom.dataset.reader import ITEM, ITEM_END, PIXEL_REPRESENTATION, DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import decimal
from xcwado.dicom.elements import BITS_ALLOCATED, PIXEL_TAGS
from xcwado.dicom.pixels.codestream import Codestream
from xcwado.dicom.pixels.padding import Shape, fits
from xcwado.dicom.pixels.storage import Storage, storage_of
from xcwado.dicom.syntaxes import NATIVE, compression_of

SAMPLES, PHOTOMETRIC, PLANAR, FRAMES = 0x00280002, 0x00280004, 0x00280006, 0x00280008
ROWS, COLUMNS, BITS_STORED, HIGH_BIT = 0x00280010, 0x00280011, 0x00280101, 0x00280102
EXTENDED_OFFSETS = 0x7FE00001

_WANTED = {SAMPLES, PHOTOMETRIC, PLANAR, FRAMES, ROWS, COLUMNS, EXTENDED_OFFSETS}
_WANTED |= {BITS_ALLOCATED, BITS_STORED, HIGH_BIT, PIXEL_REPRESENTATION}
_MOST_FRAMES = 10**12  # as in an IS
_WITH_HEADERS = ("jpeg", "jpeg-ls", "jpeg-2000", "rle")


class Image(NamedTuple):
    """Pixel data and its description. Any number may be zero, or wrong, until it has been checked.

    It holds positions and no file, so it outlives one that is closed.
    """

    pixels: Element
    path: tuple[int, ...]  # as `Walk.path`
    storage: Storage
    frames: int
    rows: int
    columns: int
    samples: int
    bits: int  # allocated
    bits_stored: int
    high_bit: int
    signed: bool
    planar: bool
    photometric: str
    extended_offsets: Element | None
    fits: bool = False  # native data holds its frames, and at most padding besides

    @property
    def syntax(self) -> str:
        return self.storage.syntax

    @property
    def encapsulated(self) -> bool:
        return self.storage.encapsulated

    @property
    def halved(self) -> bool:
        """Two samples a pixel (PS3.3 C.7.6.3.1.2), unless a decompressor has left the term behind."""
        if self.encapsulated or not self.photometric.endswith("_422"):
            return False
        return self.pixels.length * 8 < self.rows * self.columns * self.bits * self.samples * self.frames

    @property
    def frame_bits(self) -> int:
        """Of one frame that is not compressed."""
        return self.rows * self.columns * self.bits * (2 if self.halved else self.samples)

    @property
    def frame_bytes(self) -> int:
        return -(-self.frame_bits // 8)

    @property
    def unpacked_bytes(self) -> int:
        """Of one frame with every sample present, and in whole bytes."""
        return self.rows * self.columns * self.samples * -(-self.bits // 8)

    @property
    def shape(self) -> Shape:
        numbers = self.frames, self.rows, self.columns, self.samples, self.bits, self.frame_bits
        return Shape(*numbers, self.signed, by_plane=self.planar and self.samples > 1)

    def check_value(self) -> None:
        """Raises Damaged if what has no fragments may be compressed all the same."""
        # Whatever the transfer syntax, an icon may be native (PS3.5 A.4).
        doubtful = self.storage.begins_frame or (self.syntax not in NATIVE and not self.path)
        if doubtful and not self.encapsulated:
            self.check_frames()

    def check_frames(self) -> None:
        """Raises Damaged unless the description fits the bytes, as far as can be told without decoding."""
        storage = self.storage
        if not self.encapsulated:
            if storage.begins_frame and self.syntax not in NATIVE:
                raise DamagedFile("its compressed pixel data is not in fragments")
            if not self.fits:
                raise DamagedFile("its pixel data does not hold the frames that are declared")
        elif storage.header is not None:
            self.check_header(storage.header)
        elif compression_of(self.syntax).codec in _WITH_HEADERS and not storage.begins_frame:
            raise DamagedFile("its pixel data is not compressed as its transfer syntax says")

    def check_header(self, header: Codestream) -> None:
        """Raises Damaged unless a compressed frame is of the size that is declared."""
        if (header.rows, header.columns, header.samples) != (self.rows, self.columns, self.samples):
            raise DamagedFile("a compressed frame is not of the size that is declared")
        if header.precision > max(self.bits, 8):
            raise DamagedFile("a compressed frame has more bits than are allocated")


def _image(data: DataSet, pixels: Element, path: tuple[int, ...], seen: dict[int, Element]) -> Image:
    def value(tag: int) -> bytes:
        return seen[tag].value or b"" if tag in seen else b""

    def number(tag: int) -> int:
        return int.from_bytes(value(tag)[:2], "little")

    frames_text = value(FRAMES).strip(b" \0").decode("latin-1")
    frames = decimal(frames_text)
    image = Image(
        pixels,
        path,
        storage_of(data, pixels),
        frames=min(max(int(frames or 1), 1), _MOST_FRAMES),
        rows=number(ROWS),
        columns=number(COLUMNS),
        samples=number(SAMPLES) or 1,
        bits=number(BITS_ALLOCATED),
        bits_stored=number(BITS_STORED) or number(BITS_ALLOCATED),
        high_bit=number(HIGH_BIT),
        signed=bool(number(PIXEL_REPRESENTATION)),
        planar=bool(number(PLANAR)),
        photometric=value(PHOTOMETRIC).strip(b" \0").decode("latin-1"),
        extended_offsets=seen.get(EXTENDED_OFFSETS),
    )
    if image.encapsulated or not image.frame_bits:
        return image
    if frames_text and frames is None:  # a count that cannot be read contradicts nothing
        image = image._replace(frames=max(8 * pixels.length // image.frame_bits, 1))
    return image._replace(fits=fits(image.shape, pixels.length, partial(_read, data, pixels)))


def _read(data: DataSet, pixels: Element, start: int, stop: int) -> bytes:
    return b"".join(data.pieces(pixels, start, stop))


def with_images(data: DataSet) -> Iterator[tuple[tuple[int, ...], Element, Image | None]]:
    """Each element that has a value, with its path, and with its description if it is pixel data."""
    walk = DataSetWalk(data)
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
            image = _image(data, element, walk.path, seen[-1]) if tag in PIXEL_TAGS else None
            yield walk.path, element, image


def main_image(data: DataSet) -> Image | None:
    return next((image for path, _, image in with_images(data) if image and not path), None)
