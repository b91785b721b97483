"""Reading the frames of pixel data one at a time, as stored or uncompressed (PS3.5 8.1, 8.2 and A.4)."""

from array import array
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.reader import DataSet, Element
from xcwado.dicom.dataset.source import PIECE, DamagedFile, read_exactly
from xcwado.dicom.pixels.codestream import begins_frame
from xcwado.dicom.pixels.decoding import decode, memory_to_decode
from xcwado.dicom.pixels.image import Image
from xcwado.refusal import Refusal

_MOST_FRAMES = 4 * 1024 * 1024  # that are looked for without an offset table, at 8 bytes each
_UNDIVIDED = "its fragments cannot be divided into the frames that are declared"


def native_length(image: Image) -> int:
    """The length of the whole pixel data value when uncompressed, with its padding."""
    if not image.encapsulated:
        return image.pixels.length
    length = image.frames * image.frame_bytes
    return length + length % 2


class FrameReader:
    """A reader of the pixel data of one image in an open file. Frames are counted from 0.

    Every method may block, and raises DamagedFile if the frames cannot be found or decoded. To be decoded, an
    image must have passed `why_cannot_decode`; the pieces that are yielded then include MemoryClaims. A
    compressed frame larger than `frame_bytes` raises a 406 Refusal.
    """

    def __init__(self, data: DataSet, image: Image, frame_bytes: int) -> None:
        self._data = data
        self._image = image
        self._limit = frame_bytes

    def native_frame(self, index: int) -> Iterator[bytes]:
        """Yield one uncompressed frame: `image.frame_bytes` bytes, in little endian."""
        image = self._image
        if image.encapsulated:
            yield from self.decoded_frame(index, 0, image.frame_bytes)
            return
        image.check_frames()
        start, stop = index * image.frame_bits, (index + 1) * image.frame_bits
        if not image.frame_bits % 8:
            yield from self._data.pieces(image.pixels, start // 8, stop // 8)
            return
        # One-bit frames follow each other with no padding, lowest bit first.
        for at in range(start, stop, 8 * PIECE):
            count = min(8 * PIECE, stop - at)
            stored = b"".join(self._data.pieces(image.pixels, at // 8, (at + count + 7) // 8))
            bits = int.from_bytes(stored, "little") >> at % 8 & (1 << count) - 1
            yield bits.to_bytes((count + 7) // 8, "little")

    def native_value(self, start: int, stop: int) -> Iterator[bytes]:
        """Yield a range of the `native_length` bytes of the value, decoding only the frames in it."""
        image, size = self._image, self._image.frame_bytes
        if not image.encapsulated:
            image.check_value()
            yield from self._data.pieces(image.pixels, start, stop)
            return
        for index in range(start // size, min(-(-stop // size), image.frames)):
            yield from self.decoded_frame(index, max(start - index * size, 0), stop - index * size)
        if stop > image.frames * size:
            yield b"\0"

    def stored_length(self, index: int | None) -> int:
        """The length of an encapsulated frame; with no `index`, of all the fragments, as for a video."""
        total, marked = 0, index is not None and self._image.storage.begins_frame
        for at, length in self._fragments(index):
            # The first fragment must begin a frame, and no other may, or the count or the offsets are wrong.
            if marked and length and self._begins_frame(at) == bool(total):
                raise DamagedFile(_UNDIVIDED)
            total += length
        if not total:
            raise DamagedFile("a compressed frame is empty")
        return total

    def stored(self, index: int | None, start: int, stop: int) -> Iterator[bytes]:
        """Yield a range of the `stored_length` bytes, as they are in the file."""
        for at, length in self._fragments(index):
            yield from self._data.pieces(Element(0, "OB", None, at, length), max(start, 0), stop)
            start, stop = start - length, stop - length
            if stop <= 0:
                return

    def decoded_frame(self, index: int, start: int, stop: int) -> Iterator[bytes]:
        """Decode an encapsulated frame, and yield a range of it, claiming memory for each step."""
        memory, packed = self.memory_for(index), bytearray()  # a list of tiny fragments would take far more
        yield (reading := MemoryClaim(memory, reading=True))
        for piece in self.stored(index, 0, self.stored_length(index)):
            packed += piece
            yield reading
        yield MemoryClaim(memory)
        whole = bytes(packed)
        del packed
        frame = decode(self._image, whole)
        del whole
        yield MemoryClaim(len(frame))
        for at in range(start, min(stop, len(frame)), PIECE):
            yield frame[at : min(at + PIECE, stop)]
        del frame
        yield MemoryClaim(0)

    def memory_for(self, index: int) -> int:
        """The peak bytes of decoding a frame; 0 for native data, which is read piece by piece."""
        if not self._image.encapsulated:
            return 0
        if (length := self.stored_length(index)) > self._limit:
            raise Refusal(406, "a compressed frame is larger than the source's limit, frame_bytes")
        return memory_to_decode(self._image, length)

    def estimated_memory(self) -> int:
        """The greater `memory_for` of the first and last frames. Finding the last checks the count too."""
        return max(map(self.memory_for, {0, self._image.frames - 1}))

    def _begins_frame(self, at: int) -> bool:
        return begins_frame(self._data.source.read(at, 64))

    def _fragments_from(self, at: int) -> Iterator[tuple[int, int]]:
        return self._data.fragments(at, self._image.storage.stop)

    def _fragments(self, index: int | None) -> Iterator[tuple[int, int]]:
        if index is None or self._image.frames == 1:
            return self._fragments_from(self._first_fragment_at)
        start = self._start_of(index)
        if index + 1 == self._image.frames:
            return self._fragments_from(start)
        if (stop := self._start_of(index + 1)) <= start:
            raise DamagedFile("its offset table is out of order")
        return self._data.fragments(start, stop)

    @cached_property
    def _basic_table(self) -> Element:
        for at, length in islice(self._fragments_from(self._image.pixels.at), 1):
            if next(self._fragments_from(at + length), None):
                return Element(0, "OB", None, at, length)
        raise DamagedFile("its pixel data has no fragments")

    @property
    def _first_fragment_at(self) -> int:
        return self._basic_table.at + self._basic_table.length

    def _start_of(self, index: int) -> int:
        for table, width in ((self._image.extended_offsets, 8), (self._basic_table, 4)):
            if table is not None and table.length == width * self._image.frames:
                offset = int.from_bytes(
                    read_exactly(self._data.source, table.at + width * index, width), "little"
                )
                if offset >> 48:
                    raise DamagedFile("its offset table points outside the file")
                return self._first_fragment_at + offset
        return self._found_starts[index]

    @cached_property
    def _found_starts(self) -> "array[int]":
        """Where frames start when there is no offset table.

        Each fragment is a frame; if there are more fragments than frames, each that begins a codestream
        starts one.
        """
        frames = self._image.frames
        most = min(frames, _MOST_FRAMES) + 1
        starts = array("Q", islice((at - 8 for at, _ in self._fragments_from(self._first_fragment_at)), most))
        if len(starts) > frames:
            marked = (
                at - 8 for at, _ in self._fragments_from(self._first_fragment_at) if self._begins_frame(at)
            )
            starts = array("Q", islice(marked, most))
        if len(starts) != frames or starts[0] != self._first_fragment_at:
            raise DamagedFile(_UNDIVIDED)
        return starts
