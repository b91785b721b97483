"""Decompression of gzip and zlib data, in steps of bounded work. No I/O.

A small input can expand a thousandfold, so every gzip body and file is read through this module.
"""

import zlib
from collections import deque
from collections.abc import Iterator

STEP_BYTES = 16 * 1024  # of input, and of output

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class TruncatedData(zlib.error):
    """The error for compressed data that ends before its stream does."""


class Decompressor:
    """An incremental decompressor of one gzip or zlib body, which may have several members.

    `feed` only queues input. Call `step` while `pending` is true, and check `whole` after the last input.
    """

    def __init__(self) -> None:
        self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._input: deque[bytes | memoryview] = deque()
        self._may_hold_output = False

    @property
    def pending(self) -> bool:
        """Whether there is another step to take, before any more input."""
        return bool(self._input) or self._may_hold_output

    @property
    def whole(self) -> bool:
        """Whether the input so far ends exactly at the end of a member."""
        return self._member.eof and not self._input

    def feed(self, data: bytes) -> None:
        view = memoryview(data)
        self._input += (view[start : start + STEP_BYTES] for start in range(0, len(view), STEP_BYTES))

    def step(self) -> bytes:
        """Return up to STEP_BYTES of output, which may be none. Raises zlib.error."""
        data = self._input.popleft() if self._input else b""
        if data and self._member.eof:
            self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
        member = self._member
        output = member.decompress(data, STEP_BYTES)
        if rest := member.unused_data if member.eof else member.unconsumed_tail:
            self._input.appendleft(rest)
        self._may_hold_output = len(output) == STEP_BYTES and not member.eof
        return output

    def pieces(self, data: bytes, size: int) -> Iterator[bytes]:
        """Feed `data` and yield all its output, about `size` bytes at a time. For a caller that may block.

        If the data is damaged, the output before the damage is yielded, and then zlib.error is raised.
        """
        self.feed(data)
        piece = bytearray()
        while self.pending:
            try:
                piece += self.step()
            except zlib.error:
                yield bytes(piece)
                raise
            if len(piece) >= size or not self.pending:
                yield bytes(piece)
                piece.clear()


def decompress(data: bytes, limit: int) -> bytes:
    """Decompress a whole body. Blocking. Raises TruncatedData, or another zlib.error if it is damaged.

    The work stops as soon as there are more than `limit` bytes, so a longer result is only the start.
    """
    decompressor, output = Decompressor(), bytearray()
    decompressor.feed(data)
    while decompressor.pending and len(output) <= limit:
        output += decompressor.step()
    if len(output) <= limit and not decompressor.whole:
        raise TruncatedData
    return bytes(output)
