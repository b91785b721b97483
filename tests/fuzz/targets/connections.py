"""What arrives on a socket or a pipe: HTTP/1.1, PROXY headers and a worker's messages."""

from tests.fuzz.target import LIMITS, expect, target, text_of
from xcwado.backends.http import upstream_head
from xcwado.net import proxy_protocol
from xcwado.net.http1 import BodyReader, MalformedReply, ReplyReader, RequestReader
from xcwado.node.messages import LogLine, MessageReceiver, frame

_CHUNKS = "3;a=b\r\nabc\r\n1\r\nd\r\n0\r\nTrailer: x\r\n\r\n"
_PROXY_2 = b"\r\n\r\n\0\r\nQUIT\n"


def _body(reader, chunks):
    """Every chunk is fed, since a second message is refused only if it is seen."""
    return b"".join(map(reader.feed, chunks))


@target(
    "GET /wado/studies?a=b HTTP/1.1\r\nHost: a\r\nAccept: */*\r\n\r\n\r\nGET / HTTP/1.0\r\n\r\n",
    "POST /xcai HTTP/1.1\r\nHost: a\r\nContent-Length: 04\r\nConnection: close, te\r\n\r\nabcd",
    f"POST /xcai HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{_CHUNKS}",
    "OPTIONS * HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
    refusals=MalformedReply,
    streaming=True,
    largest=2 * LIMITS.header_bytes,
)
def http_requests(chunks):
    reader, heads, remaining = RequestReader(), [], iter(chunks)
    for chunk in remaining:
        reader.feed(chunk)
        while head := reader.next(LIMITS):
            if head.fault:
                return heads
            heads.append(head)
            if head.has_body:
                body = BodyReader.of_request(head.fields, LIMITS.header_bytes)
                content = _body(body, [reader.buffer, *remaining])
                return heads, body.complete and content
            if not head.keep_alive:
                return heads
    return heads


@target(
    "HTTP/1.1 200 OK\r\nContent-Type: application/dicom\r\nContent-Length: 4\r\n\r\nabcd",
    f"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n{_CHUNKS}",
    'HTTP/1.0 206 Partial\r\nWarning: 299 a "b"\r\nX-Incomplete: 1\r\nConnection: close\r\n\r\nabcd',
    "HTTP/1.1 429 Slow\r\nRetry-After: 12\r\nContent-Length: 0\r\n\r\n",
    "HTTP/1.1 204 No Content\r\n\r\n",
    refusals=MalformedReply,
    streaming=True,
)
def http_reply(chunks):
    reader = ReplyReader(LIMITS.header_bytes)
    content = _body(reader, chunks)
    if reader.head is None or (reader.head.framed and not reader.complete):
        return None
    expect(reader.head.length in (None, len(content)), "the body is not of its declared length")
    return reader.head, upstream_head(reader.head, ["pacs.test"], ranged=False).warnings, content


@target(
    "PROXY TCP4 192.0.2.1 192.0.2.2 4000 443\r\n\x16",
    "PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 4000 443\r\n",
    "PROXY UNKNOWN\r\n",
    _PROXY_2 + b"\x21\x11\0\x0f" + bytes(range(15)),
    _PROXY_2 + b"\x21\x21\0\x24" + bytes(range(36)),
    _PROXY_2 + b"\x20\0\0\0",
    refusals=proxy_protocol.BadProxyHeader,
    streaming=True,
    largest=8192,
)
def proxy_header(chunks):
    taken = b""
    for chunk in chunks:
        if header := proxy_protocol.parse(taken + chunk):
            expect(len(taken) < header.size <= len(taken + chunk), "bytes that follow the header were taken")
            return header
        taken += chunk
    return None


@target("a line\nand é another", streaming=True)
def worker_messages(chunks):
    """Only the framing is tried: the content is a pickle from the gateway's own process."""
    sent = [LogLine("info", line) for line in text_of(b"".join(chunks)).split("\n")]
    stream, received, size = b"".join(map(frame, sent)), [], len(chunks[0]) + 1
    inbox = MessageReceiver(received.append)
    for at in range(0, len(stream), size):
        inbox.feed(stream[at : at + size])
    expect(received == sent, "other messages arrived than were sent")
    return received
