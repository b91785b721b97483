"""Reading HTTP/1.1 messages. No I/O.

llhttp does the grammar of requests and of chunks. A reply's head is read here, since llhttp would need a new
parser for each reply whose body it does not see.
"""

import re
from typing import NamedTuple

import httptools

from xcwado.config.settings import Limits
from xcwado.refusal import Refusal

Fields = dict[bytes, list[bytes]]  # by lower-cased name

# Lines that end in a bare LF end the head too, so that the parser gets to refuse them at once.
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_BLANK_LINES = re.compile(rb"[\r\n]+")
_REPLY_HEAD = re.compile(
    rb"HTTP/1\.[01] ([0-9]{3})(?: [\t -~\x80-\xff]*+)?\r\n"
    rb"((?:[0-9A-Za-z!#$%&'*+.^_`|~-]++:[\t -~\x80-\xff]*+\r\n)*+)\r\n\Z"
)
_CHUNKED_HEAD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


class MalformedReply(Exception):
    """The error for a reply, or a chunked request body, that breaks HTTP. It quotes nothing from either."""


class _Collector:
    """A receiver of httptools' callbacks."""

    def __init__(self) -> None:
        self.target = b""
        self.fields: Fields = {}
        self.body: list[bytes] = []
        self.on_body = self.body.append
        self.begun = 0
        self.complete = False

    def on_message_begin(self) -> None:
        self.begun += 1

    def on_url(self, target: bytes) -> None:
        self.target += target

    def on_header(self, name: bytes, value: bytes) -> None:
        self.fields.setdefault(name.lower(), []).append(value.strip())

    def on_message_complete(self) -> None:
        self.complete = True


class _ChunkCollector(_Collector):
    """A collector that also counts heads, to notice a second message after a chunked body."""

    heads = 0

    def on_headers_complete(self) -> None:
        self.heads += 1


def _tokens(values: list[bytes] | None) -> list[bytes]:
    return [token.strip() for token in b",".join(values).lower().split(b",")] if values else []


def _asks_to_close(fields: Fields) -> bool:
    values = fields.get(b"connection")
    return values is not None and values != [b"keep-alive"] and b"close" in _tokens(values)


class RequestHead(NamedTuple):
    """The request line and headers of one request."""

    method: bytes
    target: bytes
    version: bytes
    fields: Fields
    keep_alive: bool
    fault: Refusal | None = None  # why this request cannot be served; no later byte can be trusted
    has_body: bool = False

    @classmethod
    def unreadable(cls, status: int, cause: str) -> "RequestHead":
        """Make a stand-in for a head that cannot be parsed, whose `fault` says why."""
        return cls(b"GET", b"/", b"HTTP/1.1", {}, False, Refusal(status, cause))


class RequestReader:
    """An incremental parser of the request heads on one connection.

    It never raises: a bad request gives a head with a `fault`. A body is left in `buffer`, for a
    `BodyReader`.
    """

    def __init__(self) -> None:
        self.buffer = bytearray()  # a bytearray can drop its start without copying the rest
        self._searched = 0
        self._collector = _Collector()
        self._parser = httptools.HttpRequestParser(self._collector)

    def feed(self, data: bytes) -> None:
        self.buffer += data

    def next(self, limits: Limits) -> RequestHead | None:
        """Take the next head from the buffer, or return None if it is not yet complete."""
        buffer = self.buffer
        if not self._searched and (blank := _BLANK_LINES.match(buffer)):
            del buffer[: blank.end()]
        found = _END_OF_HEAD.search(buffer, max(self._searched - 2, 0))
        size = found.end() if found else len(buffer)
        if size > min(limits.url_bytes, limits.header_bytes) and (
            refused := _refuse_if_too_long(buffer[:size], limits)
        ):
            return refused
        if found is None:
            self._searched = size
            return None
        head = _parse_request(buffer[:size], self._parser, self._collector)
        del buffer[:size]
        self._searched = 0
        if head.has_body:  # the old parser would wait for that body
            self._parser = httptools.HttpRequestParser(self._collector)
        return head


def _refuse_if_too_long(head: bytearray, limits: Limits) -> RequestHead | None:
    line, _, fields = head.partition(b"\n")
    words = line.split(b" ", 2)
    if max(map(len, words)) > limits.url_bytes:
        return RequestHead.unreadable(414, f"the URL is longer than {limits.url_bytes} bytes")
    if len(fields) > limits.header_bytes:
        return RequestHead.unreadable(431, f"the headers are longer than {limits.header_bytes} bytes")
    return None


def _parse_request(
    head: bytearray, parser: httptools.HttpRequestParser, collector: _Collector
) -> RequestHead:
    collector.target, collector.fields = b"", {}
    try:
        parser.feed_data(head)
    except httptools.HttpParserUpgrade:
        pass  # a server may ignore an Upgrade header
    except httptools.HttpParserError:
        return RequestHead.unreadable(400, "the request is not valid HTTP/1.1")
    fields = collector.fields
    version = b"HTTP/" + parser.get_http_version().encode()
    fault = None
    if version not in (b"HTTP/1.1", b"HTTP/1.0"):
        return RequestHead.unreadable(505, "only HTTP/1.1 is spoken here")
    coding = fields.get(b"transfer-encoding")
    has_body = bool(coding or fields.get(b"content-length", [b""])[0].strip(b"0"))
    if coding and _tokens(coding) != [b"chunked"]:
        fault = Refusal(400, "the request has a transfer coding other than chunked")
    elif version == b"HTTP/1.1" and len(fields.get(b"host", ())) != 1:
        fault = Refusal(400, "the request must have one Host header")
    keep_alive = version == b"HTTP/1.1" and not _asks_to_close(fields) and not fault
    return RequestHead(parser.get_method(), collector.target, version, fields, keep_alive, fault, has_body)


class ReplyHead(NamedTuple):
    """The status and headers of one reply. `length` is the body's, if the head gives it."""

    status: int
    fields: Fields
    length: int | None
    framed: bool  # False: the body ends when the connection does, whole or not


class BodyReader:
    """An incremental parser of one body: of `length` bytes, or chunked, or else ended by the close.

    `trailer_bytes` limits the bytes in a row that are not body, such as trailers and chunk extensions.
    """

    def __init__(self, trailer_bytes: int, length: int | None = None) -> None:
        self._limit = trailer_bytes
        self._overhead = 0  # bytes read since the last that belonged to the body
        self._remaining = length
        self._chunked: tuple[httptools.HttpResponseParser, _ChunkCollector] | None = None
        self.complete = False
        self.reusable = True  # no bytes have followed the body

    @classmethod
    def of_request(cls, fields: Fields, trailer_bytes: int) -> "BodyReader":
        if b"transfer-encoding" not in fields:
            return cls(trailer_bytes, int(fields.get(b"content-length", [b""])[0].lstrip(b"0") or 0))
        reader = cls(trailer_bytes)
        reader._expect_chunks()
        return reader

    def _expect_chunks(self) -> None:
        collector = _ChunkCollector()
        self._chunked = httptools.HttpResponseParser(collector), collector
        self._chunked[0].feed_data(_CHUNKED_HEAD)

    def feed(self, data: bytes) -> bytes:
        """Return the body bytes in `data`. Raises MalformedReply."""
        if self._remaining is not None:
            if len(data) > self._remaining:
                data, self.reusable = data[: self._remaining], False
            self._remaining -= len(data)
            self.complete = not self._remaining
        elif self._chunked is not None and data:
            return self._read_chunks(data, *self._chunked)
        return data

    def _read_chunks(
        self, data: bytes, parser: httptools.HttpResponseParser, collector: _ChunkCollector
    ) -> bytes:
        try:
            parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if not collector.complete:
                raise MalformedReply("its reply's chunks are malformed") from None
            self.reusable = False
        if collector.begun > 1:
            self.reusable = False
            if collector.heads > 1:  # the second reply's body would be taken for more of this one
                raise MalformedReply("it sent more than one reply")
        self.complete = collector.complete
        body = b"".join(collector.body)
        collector.body.clear()
        self._overhead = 0 if body else self._overhead + len(data)
        if self._overhead > self._limit:
            raise MalformedReply(f"its reply's trailers are longer than {self._limit} bytes")
        return body


class ReplyReader(BodyReader):
    """An incremental parser of one reply, which skips any 1xx heads before it.

    `head` and `complete` are set as soon as they are known. `trailer_bytes` limits the head too.
    """

    head: ReplyHead | None = None
    _buffer = b""

    def feed(self, data: bytes) -> bytes:
        if self.head is None:
            data = self._read_head(data)
            if self.head is None:
                return b""
        return BodyReader.feed(self, data)

    def _read_head(self, data: bytes) -> bytes:
        searched = max(len(self._buffer) - 2, 0)
        data, start = self._buffer + data, 0
        while self.head is None:  # any number of 1xx heads may come first
            if not b"HTTP/1.".startswith(data[start : start + 7]):
                raise MalformedReply("its reply is not HTTP/1.1")
            found = _END_OF_HEAD.search(data, searched)
            end = found.end() if found else len(data)
            if self._overhead + end - start > self._limit:
                raise MalformedReply(f"its reply's headers are longer than {self._limit} bytes")
            if found is None:
                self._buffer = data[start:]
                return b""
            self._overhead += end - start
            self._parse_head(data[start:end])
            start = searched = end
        self._buffer, self._overhead = b"", 0
        return data[start:]

    def _parse_head(self, head: bytes) -> None:
        found = _REPLY_HEAD.match(head)
        if found is None or (status := int(found[1])) == 101:
            raise MalformedReply("its reply's headers are not valid HTTP/1.1")
        if status < 200:
            return
        fields: Fields = {}
        for line in found[2].splitlines():
            name, _, value = line.partition(b":")
            fields.setdefault(name.lower(), []).append(value.strip())
        length, coding = fields.get(b"content-length"), fields.get(b"transfer-encoding")
        if length and (coding or len(length) > 1 or not length[0].isdigit() or len(length[0]) > 19):
            raise MalformedReply("its reply's headers leave its length in doubt")
        if status in (204, 304):
            self._remaining = 0
        elif coding:
            if _tokens(coding) != [b"chunked"]:
                raise MalformedReply("its reply has a transfer coding other than chunked")
            self._expect_chunks()
        elif length:
            self._remaining = int(length[0])
        framed = self._remaining is not None or self._chunked is not None
        self.head = ReplyHead(status, fields, self._remaining, framed)
        self.reusable = framed and head[7:8] == b"1" and not _asks_to_close(fields)
