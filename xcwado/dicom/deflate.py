"""Inflating a deflated data set as it arrives (PS3.5 A.5)."""

import zlib
from collections.abc import Callable
from contextlib import suppress

_INPUT_STEP = 4096
_OUTPUT_STEP = 32768
_MAX_TRAILER = 9  # a pad byte (PS3.5 A.5), and the gzip trailer that some writers leave on
_MAX_BURST = 16 * 1024 * 1024
_MAX_RATIO = 32


def new_decompressor(first_byte: bytes) -> "zlib._Decompress":
    """PS3.5 A.5 asks for bare deflate, but some writers wrap it as zlib or gzip."""
    wrapped = first_byte in (b"\x78", b"\x1f")
    return zlib.decompressobj(32 + zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)


class DataSetInflater:
    """An incremental inflater for one deflated data set, in constant memory. No input makes it raise.

    `consume` gets each piece of output, and returns whether it wants more. Without it, the stream is only
    followed to its end. With `limit_expansion`, a stream is given up once it expands more than 32 times,
    beyond a first 16 MiB, so that no call to `feed` takes long.
    """

    __slots__ = ("_allowance", "_consume", "_trailer", "_zlib")

    def __init__(
        self, first_byte: bytes, consume: Callable[[bytes], bool] | None, *, limit_expansion: bool
    ) -> None:
        self._zlib = new_decompressor(first_byte)
        self._consume = consume
        self._allowance = _MAX_BURST if limit_expansion else None  # bytes that may still be inflated
        self._trailer = 0  # bytes seen after the end of the stream

    @property
    def ended(self) -> bool:
        return self._zlib.eof

    def feed(self, data: bytes, at: int, end: int) -> bool:
        """Take data[at:end], and return whether to go on.

        It is False if the stream is malformed, given up or not wanted, or if anything but a trailer and zeros
        follows it.
        """
        while at < end and not self._zlib.eof:
            piece = data[at : min(end, at + _INPUT_STEP)]
            if not self._inflate(piece):
                return False
            at += len(piece) - len(self._zlib.unused_data)
        padding = data[at + max(0, _MAX_TRAILER - self._trailer) : end]
        self._trailer += end - at
        return not padding.strip(b"\0")

    def _inflate(self, piece: bytes) -> bool:
        consume = self._consume
        if self._allowance is not None:
            self._allowance = min(self._allowance + _MAX_RATIO * len(piece), _MAX_BURST)
        while True:
            before = self._zlib.copy() if consume else self._zlib
            try:
                plain = self._zlib.decompress(piece, _OUTPUT_STEP)
            except zlib.error:
                if consume:
                    # zlib drops the output of a call that fails, but a receiver could still read that output.
                    with suppress(zlib.error):
                        for index in range(len(piece)):
                            consume(before.decompress(piece[index : index + 1]))
                return False
            if consume and not consume(plain):
                return False
            if self._allowance is not None:
                self._allowance -= len(plain)
                if self._allowance < 0:
                    return False
            if self._zlib.eof or len(plain) < _OUTPUT_STEP:
                return True
            piece = self._zlib.unconsumed_tail
