"""Splitting stored syslog into messages: lines, or the octet-counted frames of RFC 5425. No I/O."""

import re
from collections.abc import Iterator

MAX_MESSAGE_BYTES = 2 * 1024 * 1024  # twice the greatest limits.record_bytes

_FRAME = re.compile(rb"([1-9][0-9]{0,6}) (?=<[0-9]{1,3}>)")
_FRAME_OR_LINE_END = re.compile(_FRAME.pattern + rb"|\n")
_HALF_A_HEADER = re.compile(rb"[0-9]( (<[0-9]{0,3})?)?\Z")
_HEADER_BYTES = 13
_LINE_END = re.compile(rb"\n")


class SyslogSplitter:
    """An incremental splitter for any mixture of lines and frames, in bounded memory.

    A sender's connection may have broken in the middle of a message, so a frame also ends where the next one
    begins. A message longer than `MAX_MESSAGE_BYTES` is cut to that length.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0  # no message ends before this place in the buffer
        self._framed = False  # what came last was a frame, so the next may follow with no line end
        self._skipping = False

    def feed(self, data: bytes) -> Iterator[bytes]:
        self._buffer += data
        return self._take(final=False)

    def finish(self) -> Iterator[bytes]:
        """Yield what is left when the input ends. The splitter can then take another input."""
        yield from self._take(final=True)
        self._framed = self._skipping = False

    def _take(self, final: bool) -> Iterator[bytes]:
        buffer, position, messages = self._buffer, 0, []
        while position < len(buffer) and (span := self._next(buffer, position, final)):
            start, end, position = span
            if not self._skipping:
                messages.append(bytes(buffer[start:end][:MAX_MESSAGE_BYTES].strip()))
            self._skipping, self._searched = False, 0
        del buffer[:position]
        if len(self._buffer) > MAX_MESSAGE_BYTES + 100:
            if not self._skipping:
                messages.append(bytes(self._buffer[:MAX_MESSAGE_BYTES]))
            self._buffer = self._buffer[-_HEADER_BYTES:]  # the next frame may begin there
            self._skipping = True
        self._searched = max(len(self._buffer) - _HEADER_BYTES, 0)
        return filter(None, messages)

    def _next(self, buffer: bytearray, position: int, final: bool) -> tuple[int, int, int] | None:
        """Where the next message starts and ends, and where to go on; None if it is not all here."""
        frame = _FRAME.match(buffer, position)
        if frame:
            self._framed = True
            return _frame_span(buffer, frame.end(), int(frame[1]), self._searched, final)
        found = (_FRAME_OR_LINE_END if self._framed else _LINE_END).search(
            buffer, max(position, self._searched)
        )
        if found is None:
            return (position, len(buffer), len(buffer)) if final else None
        if found[0] != b"\n":
            return position, found.start(), found.start()
        self._framed = False
        return position, found.start(), found.end()


def _frame_span(
    buffer: bytearray, start: int, size: int, searched: int, final: bool
) -> tuple[int, int, int] | None:
    end = horizon = start + size
    # The count of a frame that was cut may run out in the middle of the next one's header.
    if end <= len(buffer) and _HALF_A_HEADER.search(buffer, max(end - _HEADER_BYTES, start), end):
        horizon += _HEADER_BYTES
    inner = _FRAME.search(buffer, max(start, searched), horizon)
    if inner and inner.start() < end:
        return start, inner.start(), inner.start()
    return (start, end, end) if horizon <= len(buffer) or final else None
