"""Random access to the bytes of a file or of its deflated data set, and the errors for a damaged file."""

import sys
import zlib
from typing import BinaryIO, NamedTuple, Protocol

from xcwado.dicom.deflate import new_decompressor
from xcwado.refusal import Refusal

PIECE = 256 * 1024  # how much of a long value or of output is handled at a time

_INFLATE_IN = 16 * 1024
_LOOK_BACK = 64 * 1024
_FIRST_SPACING = 4 * 1024 * 1024
_MOST_CHECKPOINTS = 64


class DamagedFile(Refusal):
    """A stored file that cannot be read as DICOM, as a 502. `detail` quotes nothing from the file."""

    def __init__(self, detail: str) -> None:
        super().__init__(502, "a file of the source is damaged", detail)


class TruncatedFile(DamagedFile):
    """A file that ends inside an element, a sequence or its deflate stream."""

    def __init__(self, detail: str = "it is cut short") -> None:
        super().__init__(detail)


class NestedTooDeep(DamagedFile):
    """A file with more levels of sequences than the reader's `max_depth`."""

    def __init__(self) -> None:
        super().__init__("its sequences are nested too deep")


class BadDeflateStream(DamagedFile):
    """A deflated data set that zlib rejects."""

    def __init__(self) -> None:
        super().__init__("its deflate stream is malformed")


class InflatedTooLarge(DamagedFile):
    """A deflated data set that expands to more than the reader's `max_inflated` bytes."""

    def __init__(self) -> None:
        super().__init__("it inflates to more than the limit")


class ByteSource(Protocol):
    """Bytes that can be read at any offset. A read may block."""

    def read(self, at: int, count: int) -> bytes:
        """Return `count` bytes from offset `at`, or fewer only at the end."""


def read_exactly(source: ByteSource, at: int, count: int) -> bytes:
    """Return `count` bytes from offset `at`, or raise TruncatedFile."""
    data = source.read(at, count)
    if len(data) != count:
        raise TruncatedFile
    return data


class FileSource:
    """A ByteSource over an open, seekable file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, at: int, count: int) -> bytes:
        self._file.seek(at)
        return self._file.read(count)


class _Checkpoint(NamedTuple):
    plain_at: int
    packed_at: int
    inflater: "zlib._Decompress"


class InflatedSource:
    """A ByteSource over the output of the deflate stream at offset `start` of another (PS3.5 A.5).

    Going back costs little, since the inflater's state is saved at a bounded number of checkpoints. `read`
    raises DamagedFile if the stream is malformed, is cut short, or gives more than `max_bytes`.
    """

    def __init__(self, packed: ByteSource, start: int, max_bytes: int = sys.maxsize) -> None:
        self._packed, self._max_bytes = packed, max_bytes
        self._checkpoints = [_Checkpoint(0, start, new_decompressor(packed.read(start, 1)))]
        self._spacing = _FIRST_SPACING
        self._resume(self._checkpoints[0])

    def _resume(self, point: _Checkpoint) -> None:
        self._end, self._packed_at, self._inflater = point.plain_at, point.packed_at, point.inflater.copy()
        self._held = bytearray()  # what comes just before `_end`

    def read(self, at: int, count: int) -> bytes:
        point = next(point for point in reversed(self._checkpoints) if point.plain_at <= at)
        if at < self._end - len(self._held) or point.plain_at > self._end:
            self._resume(point)
        while self._end < at + count and not self._inflater.eof:
            del self._held[: max(0, at - _LOOK_BACK - (self._end - len(self._held)))]
            self._inflate()
        start = at - (self._end - len(self._held))
        return bytes(self._held[start : start + count])

    def _inflate(self) -> None:
        packed = self._packed.read(self._packed_at, _INFLATE_IN)
        try:
            plain = self._inflater.decompress(packed, PIECE)
        except zlib.error:
            raise BadDeflateStream from None
        if not (packed or plain or self._inflater.eof):
            raise TruncatedFile("its deflate stream is cut short")
        self._packed_at += len(packed) - len(self._inflater.unconsumed_tail)
        self._held += plain
        self._end += len(plain)
        if self._end > self._max_bytes:
            raise InflatedTooLarge
        if self._end >= self._checkpoints[-1].plain_at + self._spacing and not self._inflater.eof:
            self._checkpoints.append(_Checkpoint(self._end, self._packed_at, self._inflater.copy()))
            if len(self._checkpoints) > _MOST_CHECKPOINTS:
                self._checkpoints, self._spacing = self._checkpoints[::2], 2 * self._spacing
