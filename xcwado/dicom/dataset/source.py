"""Bytes by position: those of a file, or those that a deflate stream in it stands for (PS3.5 A.5)."""

import sys
import zlib
from typing import BinaryIO, NamedTuple, Protocol

from xcwado.refusal import Refusal

PIECE = 256 * 1024

_INFLATE_IN = 16 * 1024
_LOOK_BACK = 64 * 1024
_FIRST_SPACING = 4 * 1024 * 1024
_MOST_MARKS = 64


class DamagedFile(Refusal):
    """`detail` quotes nothing from the file."""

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
    def read(self, at: int, count: int) -> bytes:
        """Fewer than `count` bytes only at the end."""


def read_exactly(source: ByteSource, at: int, count: int) -> bytes:
    data = source.read(at, count)
    if len(data) != count:
        raise TruncatedFile
    return data


class FileSource:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, at: int, count: int) -> bytes:
        self._file.seek(at)
        return self._file.read(count)


class _Mark(NamedTuple):
    plain_at: int
    packed_at: int
    inflater: "zlib._Decompress"


class InflatedSource:
    """Going back costs little: the inflater's state is kept at a bounded number of places along the way."""

    def __init__(self, packed: ByteSource, start: int, max_bytes: int = sys.maxsize) -> None:
        self._packed, self._max_bytes = packed, max_bytes
        # The standard asks for bare deflate, but zlib and gzip wrappers are met too.
        wrapped = packed.read(start, 1) in (b"\x78", b"\x1f")
        self._marks = [
            _Mark(0, start, zlib.decompressobj(32 + zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS))
        ]
        self._spacing = _FIRST_SPACING
        self._resume(self._marks[0])

    def _resume(self, mark: _Mark) -> None:
        self._end, self._packed_at, self._inflater = mark.plain_at, mark.packed_at, mark.inflater.copy()
        self._held = bytearray()  # what comes just before `_end`

    def read(self, at: int, count: int) -> bytes:
        mark = next(mark for mark in reversed(self._marks) if mark.plain_at <= at)
        if at < self._end - len(self._held) or mark.plain_at > self._end:
            self._resume(mark)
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
        if self._end >= self._marks[-1].plain_at + self._spacing and not self._inflater.eof:
            self._marks.append(_Mark(self._end, self._packed_at, self._inflater.copy()))
            if len(self._marks) > _MOST_MARKS:
                self._marks, self._spacing = self._marks[::2], 2 * self._spacing
