"""Reading a body as a series of parts while it streams by, and writing multipart (RFC 2046 5.1.1).

Every reader here keeps these rules:

- It does no I/O. The caller passes each chunk to `feed` and then calls `finish`; both call a PartHandler.
- `part_ended` is called only for a part that is whole, and `finish` raises unless the whole body is. A
  truncated body therefore never looks complete.
- Payload is passed as a range of a chunk, so the search copies none of it. Between chunks a reader keeps
  only a possible start of a delimiter, or a part's unfinished headers.
- Bad input raises MultipartError, after which the reader must not be used.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import Protocol

from xcwado.config.settings import Limits
from xcwado.dicom.header import EndFinder
from xcwado.dicomweb.media import MAY_BE_DICOM, MediaType, parse_media_type

# The Accept value that asks for DICOM instances in whatever transfer syntax the source has them.
ACCEPT_AS_STORED = 'multipart/related; type="application/dicom"; transfer-syntax=*'

PartHeaders = Sequence[tuple[bytes, bytes]]  # names in lower case

_MAX_PADDING = 256
_MIN_MEAN_PART_BYTES = 64  # less than a delimiter, a Content-Type and some payload
_MAX_TINY_PARTS = 1024  # in a row, roughly
_MAX_OUTSIDE = 1024 * 1024  # of preamble, and of epilogue
# After "--boundary": the rest of a delimiter line, or something that could still become one.
_LINE_REST = re.compile(rb"(--)?[ \t]{0,%d}(?:(\r?\n)|\r?\Z)|-\Z" % _MAX_PADDING)
_END_OF_HEADERS = re.compile(rb"\n\r?\n")
_HEADER = re.compile(rb"^([!#$%&'*+.^_`|~0-9A-Za-z-]++)[ \t]*+:([\t -~\x80-\xff]*+)\r?$", re.M)
_FOLD = re.compile(rb"\r?\n[ \t]+")


class MultipartError(Exception):
    """A body that is malformed, truncated or over a limit.

    The message quotes nothing from the body, so it can be logged. Its "it" is the sender, whom the caller
    names.
    """


class PartHandler(Protocol):
    """A receiver of the parts of a body.

    For each part there is one `part_began`, any number of `part_data`, and one `part_ended` if the part is
    whole. An exception from any of them passes through the reader to the caller of `feed` or `finish`.
    """

    def part_began(self, headers: PartHeaders) -> None: ...

    def part_data(self, data: bytes, start: int, end: int) -> None:
        """Receive `data[start:end]`, the next bytes of the current part."""

    def part_ended(self) -> None: ...


class PartSizes:
    """A guard against runs of parts so tiny that one chunk of them would hold up the reactor."""

    __slots__ = ("_deficit", "_least_mean")

    def __init__(self, least_mean: int) -> None:
        self._least_mean = least_mean
        self._deficit = 0  # bytes by which recent parts fell below the mean; never negative

    def add(self, size: int) -> None:
        """Count a part of `size` bytes. Raises MultipartError after too many small ones."""
        if self._deficit or size < self._least_mean:
            self._deficit = max(self._deficit + self._least_mean - size, 0)
            if self._deficit > _MAX_TINY_PARTS * self._least_mean:
                raise MultipartError("it has thousands of parts or data sets with next to nothing in them")


class _State(Enum):
    PREAMBLE = auto()
    HEADERS = auto()
    PAYLOAD = auto()
    EPILOGUE = auto()


_PREAMBLE, _HEADERS, _PAYLOAD, _EPILOGUE = _State  # a member is slow to look up through its class


class MultipartReader:
    """A PartsReader for one multipart body, whose lines may end in CRLF or LF."""

    def __init__(self, boundary: bytes, max_header_bytes: int) -> None:
        self._dashes = b"--" + boundary
        self._max_header_bytes = max_header_bytes
        self._state = _PREAMBLE
        # The first delimiter shows whether lines end in CRLF or LF. Guessing at each one would take the
        # last byte from a payload that ends in CR.
        self._needle = b"\n" + self._dashes
        self._held = b"\n"  # so that a delimiter at the very start is found like any other
        self._skip = 0  # held bytes that are context, not payload
        self._outside_bytes = 0  # of the preamble or the epilogue
        self._parts = 0
        self._part_bytes = 0  # of the current part so far, with its delimiter and headers
        self._declared_bytes = 0  # the least that `_part_bytes` must reach, by the part's Content-Length
        self._sizes = PartSizes(_MIN_MEAN_PART_BYTES)
        self._both_readings: re.Pattern[bytes] | None = None  # until an ambiguous boundary is settled
        if is_ambiguous(boundary):
            readings = re.escape(boundary), re.escape(boundary[1:-1]), _MAX_PADDING
            self._both_readings = re.compile(rb"\n(--%b|--%b)(?:--)?[ \t]{0,%d}\r?\n" % readings)

    def feed(self, data: bytes, handler: PartHandler) -> None:
        if self._held:
            data, self._held = self._held + data, b""
        if self._both_readings is not None and not self._choose_boundary(self._both_readings, data, handler):
            return
        position, size = 0, len(data)
        while 0 <= position < size:
            if self._state is _HEADERS:
                position = self._read_headers(data, position, handler)
            else:
                position = self._read_to_delimiter(data, position, handler)

    def _choose_boundary(self, both_readings: re.Pattern[bytes], data: bytes, handler: PartHandler) -> bool:
        """Settle by the first delimiter whether apostrophes belong to the boundary. False until one comes."""
        if found := both_readings.search(data):
            self._both_readings, self._dashes, self._needle = None, found[1], b"\n" + found[1]
            return True
        self._held = data[-(len(self._needle) + _MAX_PADDING + 4) :]
        self._emit(data, 0, len(data) - len(self._held), handler)
        return False

    def finish(self, handler: PartHandler) -> None:
        """Call once, when the body has ended. Raises MultipartError unless it was whole."""
        if self._state is not _EPILOGUE and self._held.rstrip().endswith(self._dashes + b"--"):
            self.feed(b"\n", handler)
        if self._state is _PREAMBLE:
            raise MultipartError("its multipart body never shows the declared boundary")
        if self._state is not _EPILOGUE:
            raise MultipartError("its multipart body ended before the closing delimiter")
        if not self._parts:
            raise MultipartError("its multipart body has no parts")

    def _read_to_delimiter(self, data: bytes, position: int, handler: PartHandler) -> int:
        """Return the position at which to go on, or -1 when `data` is used up."""
        needle, search = self._needle, position
        while (found := data.find(needle, search)) >= 0:
            rest = _LINE_REST.match(data, found + len(needle))
            if rest is None:  # a longer line that merely starts like a delimiter
                search = found + 1
                continue
            if rest[2] is None:
                break
            if position < found:
                self._emit(data, position, found, handler)
            self._delimiter(bool(rest[1]), rest[2], handler)
            return rest.end() - 1  # on the LF, which the search for the end of the headers needs
        else:
            found = data.rfind(needle[0], max(position, len(data) - len(needle) + 1))
            if found < 0 or not needle.startswith(data[found:]):
                found = len(data)
        self._emit(data, position, found, handler)
        self._held = data[found:]
        return -1

    def _emit(self, data: bytes, start: int, end: int, handler: PartHandler) -> None:
        """Pass a range to the handler if it is payload; otherwise only count it."""
        if self._state is not _PAYLOAD:
            self._outside_bytes += end - start
            if self._outside_bytes > _MAX_OUTSIDE:
                raise MultipartError("its multipart body has too much data outside the parts")
            return
        if self._skip:
            skipped = self._skip if self._skip < end - start else end - start
            self._skip -= skipped
            start += skipped
        if start < end:
            self._part_bytes += end - start
            handler.part_data(data, start, end)

    def _delimiter(self, closing: bool, line_end: bytes, handler: PartHandler) -> None:
        if self._state is _EPILOGUE:
            # What looked like the end was inside a payload, and the rest would be lost unnoticed.
            raise MultipartError("its multipart body goes on after the closing delimiter")
        if self._state is _PAYLOAD:
            if self._part_bytes < self._declared_bytes:
                raise MultipartError("a part is shorter than its Content-Length")
            self._sizes.add(self._part_bytes)
            handler.part_ended()
        else:
            self._needle, self._outside_bytes = line_end + self._dashes, 0
        self._state = _EPILOGUE if closing else _HEADERS

    def _read_headers(self, data: bytes, position: int, handler: PartHandler) -> int:
        limit = position + self._max_header_bytes + 3
        found = _END_OF_HEADERS.search(data, position, limit)
        if found is None:
            if len(data) >= limit:
                raise MultipartError(f"a part's headers are longer than {self._max_header_bytes} bytes")
            self._held = data[position:]
            return -1
        headers, self._declared_bytes = _parse_headers(data[position + 1 : found.start()]), 0
        self._part_bytes = len(self._needle) + found.end() - position
        for name, value in headers:
            if name == b"content-length" and value.isdigit() and len(value) < 20:
                self._declared_bytes = self._part_bytes + int(value)
        handler.part_began(headers)
        self._parts += 1
        self._state = _PAYLOAD
        # An empty part may share the end of its blank line with the next delimiter.
        self._skip = 2 if data[found.end() - 2] == 0x0D else 1
        return found.end() - self._skip


def _parse_headers(block: bytes) -> PartHeaders:
    if b"\n " in block or b"\n\t" in block:
        block = _FOLD.sub(b" ", block)
    headers = _HEADER.findall(block)
    if block and len(headers) != block.count(b"\n") + 1:
        raise MultipartError("a part's headers are malformed")
    return [(name.lower(), value.strip()) for name, value in headers]


def boundary_of(media: MediaType, max_bytes: int) -> bytes | None:
    """The boundary, or None if the type is not multipart. Raises MultipartError if absent or too long."""
    if not media.name.startswith("multipart/"):
        return None
    boundary = media.parameters.get("boundary", "").encode("latin-1")
    if not boundary:
        raise MultipartError("its multipart reply declares no boundary")
    if len(boundary) > max_bytes:
        raise MultipartError(f"its multipart boundary is longer than {max_bytes} bytes")
    return boundary


def is_ambiguous(boundary: bytes) -> bool:
    """Whether the boundary is in apostrophes, which some peers mean as quotes and RFC 2046 does not."""
    return len(boundary) > 2 and boundary[:1] == boundary[-1:] == b"'"


def part_opening(boundary: bytes, headers: Sequence[tuple[bytes, bytes]], first: bool) -> bytes:
    """The delimiter and the headers that go before a part's payload."""
    opening = b"--" + boundary if first else b"\r\n--" + boundary
    return b"\r\n".join((opening, *map(b": ".join, headers), b"\r\n"))


def closing_delimiter(boundary: bytes) -> bytes:
    return b"\r\n--%b--\r\n" % boundary


_LAST_BYTES = {
    # DICOM pads a JPEG to an even length, and a renderer may hand that on.
    "image/jpeg": (b"\xff\xd9", b"\xff\xd9\x00", b"\xff\xd9\xff"),
    "image/jp2": (b"\xff\xd9",),
    "image/png": (b"IEND\xaeB`\x82",),
    "application/pdf": (b"%%EOF", b"%%EOF\n", b"%%EOF\r", b"%%EOF\r\n"),
}


class EndDetector:
    """A test of whether a body is whole by its own format, for when neither HTTP nor multipart can tell.

    It knows DICOM, JPEG, JPEG 2000, PNG and PDF. A body of any other type never counts as whole.
    """

    def __init__(self, media_type: str, max_depth: int) -> None:
        self._endings = _LAST_BYTES.get(media_type, ())
        self._dicom = EndFinder(max_depth=max_depth) if media_type in MAY_BE_DICOM else None
        self._tail = b""

    def feed(self, data: bytes) -> None:
        self._tail = (self._tail + data[-16:])[-16:]
        if self._dicom is not None:
            self._dicom.feed(data)

    @property
    def seen(self) -> bool:
        """Whether the bytes so far end as a whole body of this type does."""
        return self._dicom.complete if self._dicom is not None else self._tail.endswith(self._endings)


_UNENCODED = (b"", b"binary", b"8bit", b"7bit", b"identity")


class PartsReader(Protocol):
    """A parser that is fed a body in chunks, and passes its parts to a PartHandler.

    Both methods raise MultipartError for a bad body.
    """

    def feed(self, data: bytes, handler: PartHandler) -> None: ...

    def finish(self, handler: PartHandler) -> None:
        """Call once, when the body has ended. Raises MultipartError unless it was whole."""


class SinglePartReader:
    """A PartsReader that presents a body which is not multipart as one part.

    `framed` says that HTTP marks the body's end, by a length or by chunking. If not, an EndDetector must find
    it.
    """

    def __init__(self, media_type: str, framed: bool, limits: Limits) -> None:
        self.empty = True
        self._headers = [(b"content-type", media_type.encode())]
        self._end_detector = None if framed else EndDetector(media_type, limits.dicom_depth)

    def feed(self, data: bytes, handler: PartHandler) -> None:
        if not data:
            return
        if self.empty:
            self.empty = False
            handler.part_began(self._headers)
        handler.part_data(data, 0, len(data))
        if self._end_detector is not None:
            self._end_detector.feed(data)

    def finish(self, handler: PartHandler) -> None:
        if self.empty:
            raise MultipartError("its reply is empty")
        if self._end_detector is not None and not self._end_detector.seen:
            raise MultipartError(
                "it closed the connection, and nothing in its reply shows that that was the end"
            )
        handler.part_ended()


def parts_reader(content_type: bytes, framed: bool, limits: Limits) -> MultipartReader | SinglePartReader:
    """The reader for a reply of this Content-Type. Raises MultipartError for a bad boundary."""
    media = parse_media_type(content_type.decode("latin-1"))
    boundary = boundary_of(media, limits.boundary_bytes)
    if boundary is None:
        return SinglePartReader(media.name, framed, limits)
    return MultipartReader(boundary, limits.part_header_bytes)


def plain_type(headers: PartHeaders) -> MediaType:
    """The media type of a part. Raises MultipartError if the part has a content or transfer encoding."""
    fields = dict(headers)
    for name in (b"content-encoding", b"content-transfer-encoding"):
        if fields.get(name, b"").lower() not in _UNENCODED:
            raise MultipartError("a part has an encoding that cannot be undone here")
    return parse_media_type(fields.get(b"content-type", b"").decode("latin-1"))


class Discard:
    """A PartHandler that ignores every part."""

    def part_began(self, headers: PartHeaders) -> None: ...

    def part_data(self, data: bytes, start: int, end: int) -> None: ...

    def part_ended(self) -> None: ...
