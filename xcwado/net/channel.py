"""One incoming HTTP/1.1 connection, serving a Twisted resource.

This replaces twisted.web's HTTPChannel, which reads a whole request body before consulting the resource,
restarts its timeout on every byte, has none during a response, and forgets a pause between requests. Here:

- Requests are served one at a time, and the next begins only when the kernel has all of the last reply.
- A request's body is read only if the resource asks for it. If it is left unread, the connection ends after
  the reply.
- A request that cannot be parsed still goes to the resource, with `fault` set, so that it is refused and
  logged like any other.
- An error in a resource aborts the connection, so that the reply never looks whole.
"""

import time
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.http import NO_BODY_CODES, RESPONSES, datetimeToString
from twisted.web.http import Request as TwistedRequest
from twisted.web.http_headers import Headers
from twisted.web.resource import IResource
from twisted.web.server import NOT_DONE_YET
from zope.interface import implementer

from xcwado.config.settings import Limits
from xcwado.net.http1 import RequestHead, RequestReader
from xcwado.net.records import Piece
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.transport import Transport
from xcwado.net.upload import BodySink, Upload
from xcwado.refusal import HeaderList, Refusal

log = Logger("xcwado")


Watcher = Callable[[Failure | None], None]  # see `Request.when_over`


@lru_cache(maxsize=16)
def _status_and_date(status: int, second: int) -> bytes:
    reason = RESPONSES.get(status, b"Loop Detected" if status == 508 else b"Unknown Status")
    return b"HTTP/1.1 %d %b\r\nServer: xcwado\r\nDate: %b" % (status, reason, datetimeToString(second))


class Request(TwistedRequest):
    """An incoming request, and the writer of its reply. Once the connection has gone, writes do nothing.

    It is a twisted.web Request whose headers, writing and ending are replaced, so that nothing relies on how
    Twisted's own talks to its channel. It has no cookies, sessions or forms. Twisted's `Headers` cost a tenth
    of a small request, so they are made only on demand; `fields` and `set_head` are the fast way.

    `remote` is the caller's address, and `peer` the holder of its certificate, if any. `fault` is the Refusal
    for a request that breaks HTTP. `unread` is true while it has a body that is not yet read.
    """

    _has_body = True
    _header_lines = b""

    def __init__(self, channel: "Channel", head: RequestHead) -> None:
        self.method, self.uri, self.clientproto, self.fields, _, self.fault, self.unread = head
        self.path = head.target.partition(b"?")[0]
        self.remote = channel.link.remote
        self.peer = channel.link.peer
        self._channel = channel

    @cached_property
    def requestHeaders(self) -> Headers:  # type: ignore[override]
        # Twisted caches every header name that it sees, so long ones are left out.
        return Headers({name: values for name, values in self.fields.items() if len(name) <= 64})

    @cached_property
    def responseHeaders(self) -> Headers:  # type: ignore[override]
        return Headers()

    def set_head(self, status: int, headers: HeaderList) -> None:
        """Set the status and all the headers of the reply, in place of `responseHeaders`."""
        self.code = status
        lines = b"\r\n".join(map(b": ".join, headers))
        if not lines.count(b"\n") == lines.count(b"\r") == len(headers) - 1:
            lines = b"\r\n".join(b" ".join(b": ".join(header).splitlines()) for header in headers)
        self._header_lines = b"\r\n%b\r\n" % lines if lines else b"\r\n"

    def check_bodiless(self) -> None:
        """Raise a Refusal if the request is malformed or has a body."""
        if self.fault is not None:
            raise self.fault
        if self.unread:
            raise Refusal(413, "a request here must have no body")

    def read_body(self, sink: BodySink) -> Upload:
        """Return an `Upload` that passes the request's body to `sink` once it is started."""
        return self._channel.open_upload(self, sink)

    def when_over(self, watcher: Watcher) -> None:
        """Call `watcher` once: with None when the kernel has all of the reply, or with why it never will."""
        self._channel.watchers.append(watcher)

    def notifyFinish(self) -> Deferred[None]:
        finished: Deferred[None] = Deferred()
        self.when_over(lambda reason: finished.errback(reason) if reason else finished.callback(None))
        return finished

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        if not streaming:
            raise ValueError("only streaming producers are supported")
        self._channel.producer = producer
        if self._channel.link.backlogged:
            producer.pauseProducing()

    def unregisterProducer(self) -> None:
        self._channel.producer = None

    def write(self, data: bytes) -> None:
        self.send((data,), len(data), last=False)

    def finish(self) -> None:
        self.send((), 0, last=True)

    def loseConnection(self) -> None:
        """Send what was written and close. A reply that is not finished stays visibly unfinished."""
        self._channel.close()

    def send(self, pieces: Sequence[Piece], size: int, last: bool) -> None:
        """Write pieces of `size` bytes in all, and with `last` finish, in one TLS write."""
        if self.finished:
            raise RuntimeError("the reply is finished")
        before = b"" if self.startedWriting else self._head()
        after = b""
        if not self._has_body:
            pieces = ()
        elif self.chunked:
            if size:
                before, after = b"%b%x\r\n" % (before, size), b"\r\n"
            if last:
                after += b"0\r\n\r\n"
        self._channel.link.writeSequence((before, *pieces, after))
        if last:
            self.finished = True
            self._channel.reply_queued()

    def _head(self) -> bytes:
        self.startedWriting = True
        if not self._header_lines:
            raw = self.responseHeaders.getAllRawHeaders()
            self.set_head(self.code, [(name, value) for name, values in raw for value in values])
        if self.unread:
            self._channel.persistent = False
        self._has_body = self.method != b"HEAD" and self.code not in NO_BODY_CODES
        self.chunked = self._has_body and b"\nContent-Length:" not in self._header_lines
        return b"".join(
            (
                _status_and_date(self.code, int(time.time())),
                self._header_lines,
                b"Transfer-Encoding: chunked\r\n" if self.chunked else b"",
                b"\r\n" if self._channel.persistent else b"Connection: close\r\n\r\n",
            )
        )

    def __repr__(self) -> str:
        return f"<Request from {self.remote}>"  # the URI identifies a study


@implementer(IPushProducer)
class Channel(Protocol):
    """The server side of one HTTP/1.1 connection, which passes each request to `resource.render`.

    `limits` is called at each use, so that a reload reaches open connections. With `refusal`, the first
    request has that as its `fault`, and the connection is then closed.
    """

    link: Transport

    def __init__(
        self,
        runtime: Runtime,
        resource: IResource,
        limits: Callable[[], Limits],
        refusal: Refusal | None = None,
    ) -> None:
        self._reactor = runtime.reactor
        self._clock = runtime.clock
        self._resource = resource
        self._limits = limits
        self._refusal = refusal
        self._reader = RequestReader()
        self._deadline = Deadline(runtime.clock, self._expired)
        self._header_timer_running = False
        self._request: Request | None = None
        self._upload: Upload | None = None
        self._replied = False  # the whole reply is written, but has yet to reach the kernel
        self._next_scheduled = False  # a pipelined request will be served on the next turn
        self.persistent = True
        self._ended = False
        self.producer: IPushProducer | None = None
        self.watchers: list[Watcher] = []

    def retire(self) -> None:
        """Take no request after the current one."""
        self.persistent = False
        if self.connected and self._request is None:
            self.close()

    # From the transport

    def makeConnection(self, transport: Any) -> None:
        self.link = transport
        Protocol.makeConnection(self, transport)
        transport.registerProducer(self, True)
        self._start_header_timer()

    def dataReceived(self, data: bytes) -> None:
        if self._upload is not None:
            self._upload.feed(data)
            return
        self._reader.feed(data)
        if self._request is None and not self._next_scheduled:
            self._serve_next()
        elif len(self._reader.buffer) > self._limits().header_bytes:
            self.link.pauseProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._ended = True
        self._deadline.close()
        upload, self._upload = self._upload, None
        self._request = self.producer = None
        self._notify_watchers(reason)
        if upload is not None:
            upload.fail(Refusal(400, "the connection ended before the request's body did"))

    def pauseProducing(self) -> None:
        if self.producer is not None:
            self.producer.pauseProducing()

    def resumeProducing(self) -> None:
        if self._replied:
            self._reply_sent()
        elif self.producer is not None:
            self.producer.resumeProducing()

    def stopProducing(self) -> None:
        self.link.abortConnection()

    # One request after another

    def _start_header_timer(self) -> None:
        if not self._header_timer_running:
            self._header_timer_running = True
            self._deadline.set(self._limits().header_seconds, None)

    def _expired(self, _reason: None) -> None:
        if self._reader.buffer:
            cause = f"the request's headers did not arrive within {self._limits().header_seconds:g} s"
            self._serve(RequestHead.unreadable(408, cause))
        else:
            self.close()

    def _serve_next(self) -> None:
        self._next_scheduled = False
        if self._ended or self._request is not None:
            return
        head = self._reader.next(self._limits())
        if head is None:
            self.link.resumeProducing()
            self._start_header_timer()
        else:
            self._serve(head._replace(fault=self._refusal, keep_alive=False) if self._refusal else head)

    def _serve(self, head: RequestHead) -> None:
        self._deadline.clear()
        self._header_timer_running = False
        self.persistent = self.persistent and head.keep_alive
        request = self._request = Request(self, head)
        try:
            body = self._resource.render(request)
            if body is not NOT_DONE_YET:
                request.responseHeaders.setRawHeaders(b"Content-Length", [b"%d" % len(body)])
                request.send((body,), len(body), last=True)
        except Exception:  # noqa: BLE001 - a fault of ours must not end as a reply that looks whole
            log.failure("a request could not be handled")
            self.link.abortConnection()

    def _notify_watchers(self, reason: Failure | None) -> None:
        watchers, self.watchers = self.watchers, []
        for watcher in watchers:
            try:
                watcher(reason)
            except Exception:  # noqa: BLE001 - the other watchers, and the connection, must still go on
                log.failure("the end of a request could not be handled")

    def _reply_sent(self) -> None:
        self._request, self._replied = None, False
        self._notify_watchers(None)
        if not self.persistent:
            self.close()
        elif self._reader.buffer:
            self._next_scheduled = True
            self._reactor.callLater(0, self._serve_next)  # a pipeline gets no more turns than others do
        else:
            self.link.resumeProducing()
            self._deadline.set(self._limits().idle_seconds, None)

    # From the request

    def open_upload(self, request: Request, sink: BodySink) -> Upload:
        def ended(reusable: bool) -> None:
            self._upload, request.unread = None, not reusable

        buffered = bytes(self._reader.buffer)
        self._reader.buffer.clear()
        self._upload = Upload(self._clock, self.link, request.fields, self._limits(), buffered, sink, ended)
        return self._upload

    def reply_queued(self) -> None:
        if self._upload is not None:
            self._upload.stopProducing()
        self._replied = True
        if not self.link.backlogged:
            self._reply_sent()

    def close(self) -> None:
        self._ended = True
        self._deadline.close()
        self.link.loseConnection()
