"""What a data set declares about its pixel data (PS3.3 C.7.6.3), and what the bytes show.

Files are often mislabelled, and a wrong picture is worse than none. So:

- Where the bytes plainly show another codec, or fragments, they overrule the transfer syntax and the length.
- Where they contradict the declared size or number of frames, the `check_` methods raise DamagedFile.
- Describing an image decodes nothing, and needs no optional library.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import decimal
from xcwado.dicom.encoding import ITEM, ITEM_END, ITEM_TAG, SEQUENCE_DELIMITERS, UNDEFINED
from xcwado.dicom.pixels.codestream import CodestreamHeader, begins_frame, header_of, rle_offsets
from xcwado.dicom.pixels.padding import FrameShape, fits
from xcwado.dicom.syntaxes import LOSSY_OR_NOT, NATIVE, RLE, compression_of
from xcwado.dicom.tags import BITS_ALLOCATED, PIXEL_REPRESENTATION, PIXEL_TAGS

_HEADER_BYTES = 64 * 1024  # of a frame, in which its header is sought
_HEADER_FRAGMENTS = 64
_PIXEL_HEAD = b"\xe0\x7f\x10\0O"  # in Explicit VR Little Endian


class PixelStorage(NamedTuple):
    """How pixel data is really stored, which its transfer syntax and its length do not always say."""

    syntax: str  # the file's, unless the first frame is plainly of another codec
    encapsulated: bool
    stop: int | None = None  # where fragments end that have no delimiter
    begins_frame: bool = False  # the bytes, or those of the first fragment, start as a compressed frame does
    header: CodestreamHeader | None = None  # of the first frame


def looks_compressed(length: int, start: bytes) -> bool:
    """A quick test of pixel data by its length and its first 64 bytes. `storage_of` makes sure."""
    return length == UNDEFINED or start.startswith(ITEM_TAG) or begins_frame(start)


def shows_compressed_pixels(start: bytes) -> bool:
    """Apply `looks_compressed` to the first bytes of an Explicit VR file, without parsing them."""
    at = 0
    while (at := start.find(_PIXEL_HEAD, at)) >= 0:
        length, at = int.from_bytes(start[at + 8 : at + 12], "little"), at + 12
        if looks_compressed(length, start[at : at + 64]):
            return True
        at += length
    return False


def storage_of(data: DataSet, pixels: Element) -> PixelStorage:
    """Examine the start of a pixel data element to find how it is stored."""
    stop = None
    if pixels.length != UNDEFINED:
        start = data.source.read(pixels.at, min(pixels.length, 1024))
        if not start.startswith(ITEM_TAG) or (stop := _end_of_fragments(data, pixels)) is None:
            compressed = start.startswith(ITEM_TAG) or bool(header_of(start) or rle_offsets(start))
            return PixelStorage(data.syntax, False, begins_frame=compressed)
    start = b""
    for at, length in islice(data.fragments(pixels.at, stop), 1, _HEADER_FRAGMENTS):
        start += data.source.read(at, min(length, _HEADER_BYTES - len(start)))
        if (header := header_of(start)) or len(start) == _HEADER_BYTES:
            break
    else:
        header = None
    return PixelStorage(_true_syntax(data.syntax, start, header), True, stop, begins_frame(start), header)


def _end_of_fragments(data: DataSet, pixels: Element) -> int | None:
    """Where the fragments end, if a value of defined length holds an offset table and fragments."""
    stop = pixels.at + pixels.length
    if pixels.length >= 8 and data.source.read(stop - 8, 8) == SEQUENCE_DELIMITERS[False]:
        stop -= 8
    try:
        return stop if sum(1 for _ in data.fragments(pixels.at, stop)) > 1 else None
    except DamagedFile:
        return None


def _true_syntax(label: str, start: bytes, header: CodestreamHeader | None) -> str:
    """The file's transfer syntax, `label`, unless the first frame is plainly of another codec."""
    found = header.syntax if header else RLE if rle_offsets(start) else ""
    labelled, real = compression_of(label), compression_of(found)
    if not found or not (labelled.codec or label in NATIVE or not label):
        return label
    agrees = labelled.codec == real.codec and (real.codec != "jpeg" or labelled.lossy == real.lossy)
    # Progressive JPEG has only a retired syntax, and the decoders take it under any lossy one.
    return label if agrees or (not real.codec and labelled.codec == "jpeg" and labelled.lossy) else found


SAMPLES, PHOTOMETRIC, PLANAR, FRAMES = 0x00280002, 0x00280004, 0x00280006, 0x00280008
ROWS, COLUMNS, BITS_STORED, HIGH_BIT = 0x00280010, 0x00280011, 0x00280101, 0x00280102
LOSSY_COMPRESSION, EXTENDED_OFFSETS = 0x00282110, 0x7FE00001

_WANTED = {SAMPLES, PHOTOMETRIC, PLANAR, FRAMES, ROWS, COLUMNS, EXTENDED_OFFSETS}
_WANTED |= {BITS_ALLOCATED, BITS_STORED, HIGH_BIT, PIXEL_REPRESENTATION, LOSSY_COMPRESSION}
_MOST_FRAMES = 10**12  # as in an IS
_WITH_HEADERS = ("jpeg", "jpeg-ls", "jpeg-2000", "rle")


class Image(NamedTuple):
    """A pixel data element, with the attributes that describe it.

    Any number may be zero or wrong until `check_frames` has passed. It holds positions and no file, so it can
    be kept after the file is closed.
    """

    pixels: Element
    path: tuple[int, ...]  # as `DataSetWalk.path`
    storage: PixelStorage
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
    declared_lossy: bool = False  # by Lossy Image Compression

    @property
    def syntax(self) -> str:
        return self.storage.syntax

    @property
    def encapsulated(self) -> bool:
        return self.storage.encapsulated

    @property
    def lossy(self) -> bool:
        """Whether its transfer syntax allows loss, and nothing shows that there has been none."""
        header = self.storage.header
        if self.syntax in LOSSY_OR_NOT and header is not None and header.reversible:
            return self.declared_lossy
        return compression_of(self.syntax).lossy

    @property
    def subsampled(self) -> bool:
        """Whether it has two samples a pixel (PS3.3 C.7.6.3.1.2). A decompressor may leave a false "_422"."""
        if self.encapsulated or not self.photometric.endswith("_422"):
            return False
        return self.pixels.length * 8 < self.rows * self.columns * self.bits * self.samples * self.frames

    @property
    def frame_bits(self) -> int:
        """The size of one uncompressed frame."""
        return self.rows * self.columns * self.bits * (2 if self.subsampled else self.samples)

    @property
    def frame_bytes(self) -> int:
        return -(-self.frame_bits // 8)

    @property
    def unpacked_bytes(self) -> int:
        """The size of one frame with no subsampling, and with each sample in whole bytes."""
        return self.rows * self.columns * self.samples * -(-self.bits // 8)

    @property
    def shape(self) -> FrameShape:
        numbers = self.frames, self.rows, self.columns, self.samples, self.bits, self.frame_bits
        return FrameShape(*numbers, self.signed, by_plane=self.planar and self.samples > 1)

    def check_value(self) -> None:
        """Raise DamagedFile if pixel data that has no fragments may nevertheless be compressed."""
        # Whatever the transfer syntax, an icon may be native (PS3.5 A.4).
        suspect = self.storage.begins_frame or (self.syntax not in NATIVE and not self.path)
        if suspect and not self.encapsulated:
            self.check_frames()

    def check_frames(self) -> None:
        """Raise DamagedFile unless the description fits the bytes, as far as shows without decoding."""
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

    def check_header(self, header: CodestreamHeader) -> None:
        """Raise DamagedFile unless a compressed frame has the declared size and depth."""
        if (header.rows, header.columns, header.samples) != (self.rows, self.columns, self.samples):
            raise DamagedFile("a compressed frame is not of the size that is declared")
        if header.precision > max(self.bits, 8):
            raise DamagedFile("a compressed frame has more bits than are allocated")


def _image(data: DataSet, pixels: Element, path: tuple[int, ...], found: dict[int, Element]) -> Image:
    def value(tag: int) -> bytes:
        return found[tag].value or b"" if tag in found else b""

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
        extended_offsets=found.get(EXTENDED_OFFSETS),
        declared_lossy=value(LOSSY_COMPRESSION).strip(b" \0") == b"01",
    )
    if image.encapsulated or not image.frame_bits:
        return image
    if frames_text and frames is None:  # a count that cannot be read contradicts nothing
        image = image._replace(frames=max(8 * pixels.length // image.frame_bits, 1))
    return image._replace(fits=fits(image.shape, pixels.length, partial(_read, data, pixels)))


def _read(data: DataSet, pixels: Element, start: int, stop: int) -> bytes:
    return b"".join(data.pieces(pixels, start, stop))


def with_images(data: DataSet) -> Iterator[tuple[tuple[int, ...], Element, Image | None]]:
    """Yield each element that has a value, with its path, and with its Image if it is pixel data."""
    walk = DataSetWalk(data)
    found: list[dict[int, Element]] = [{}]  # for each data set that is open
    for element in walk:
        tag = element.tag
        if tag in _WANTED:
            found[-1][tag] = element
        elif tag == ITEM:
            found.append({})
        elif tag == ITEM_END:
            found.pop()
        if element.length:
            image = _image(data, element, walk.path, found[-1]) if tag in PIXEL_TAGS else None
            yield walk.path, element, image


def main_image(data: DataSet) -> Image | None:
    """The top-level image, as opposed to an icon or another in a sequence."""
    return next((image for path, _, image in with_images(data) if image and not path), None)
