"""One incoming HTTP/1.1 connection, serving a Twisted resource.

This stands in for twisted.web's HTTPChannel, which reads any body before asking, restarts its timeout on
every byte, has none during a response, and forgets a pause between requests. Resources get a
twisted.web.http.Request whose writing and ending are replaced, so that nothing relies on how Twisted's own
talks to its channel.
"""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.http import NO_BODY_CODES, datetimeToString
from twisted.web.http import Request as TwistedRequest
from twisted.web.resource import IResource
from twisted.web.server import NOT_DONE_YET
from zope.interface import implementer

from xcwado.config.settings import Limits
from xcwado.net.http1 import RequestHead, RequestReader
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.transport import Transport
from xcwado.refusal import Refusal

log = Logger("xcwado")


@lru_cache(maxsize=1)
def _own_headers(second: int) -> bytes:
    return b"Server: xcwado\r\nDate: %b\r\n" % datetimeToString(second)


class Request(TwistedRequest):
    """A request with no body, and who sent it. Once its connection has gone, writing to it does nothing."""

    def __init__(self, channel: "Channel", head: RequestHead) -> None:
        stand_in: Any = channel
        TwistedRequest.__init__(self, stand_in)
        self.method, self.uri, self.clientproto = head.method, head.target, head.version
        self.path = head.target.partition(b"?")[0]
        self.fields = head.fields
        self.fault = head.fault
        self.remote = channel.link.remote
        self.peer = channel.link.peer
        self._channel = channel
        self._has_body = True
        for name, values in head.fields.items():
            if len(name) <= 64:  # Twisted keeps every name that it has seen
                self.requestHeaders.setRawHeaders(name, values)

    def notifyFinish(self) -> Deferred[None]:
        """Fires when the kernel has the reply's last byte, not when `finish` has merely queued it."""
        watcher: Deferred[None] = Deferred()
        self._channel.watchers.append(watcher)
        return watcher

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        if not streaming:
            raise ValueError("only streaming producers are supported")
        self._channel.producer = producer
        if self._channel.link.backlogged:
            producer.pauseProducing()

    def unregisterProducer(self) -> None:
        self._channel.producer = None

    def write(self, data: bytes) -> None:
        self._send(data, last=False)

    def finish(self) -> None:
        self.finish_with(b"")

    def finish_with(self, data: bytes) -> None:
        """Write the end of the body and finish, in one TLS write."""
        self._send(data, last=True)
        self.finished = True
        self._channel.reply_queued()

    def loseConnection(self) -> None:
        """Send what was written and close. A reply that is not finished stays visibly unfinished."""
        self._channel.close()

    def _send(self, data: bytes, last: bool) -> None:
        if self.finished:
            raise RuntimeError("the reply is finished")
        before = b"" if self.startedWriting else self._head()
        data = data if self._has_body else b""
        after = b""
        if self.chunked:
            if data:
                before, after = b"%b%x\r\n" % (before, len(data)), b"\r\n"
            if last:
                after += b"0\r\n\r\n"
        self._channel.link.writeSequence((before, data, after))

    def _head(self) -> bytes:
        self.startedWriting = True
        head = [b"HTTP/1.1 %d %b\r\n" % (self.code, self.code_message), _own_headers(int(time.time()))]
        sized = False
        for name, values in self.responseHeaders.getAllRawHeaders():
            sized = sized or name == b"Content-Length"
            for value in values:
                head += (name, b": ", value, b"\r\n")
        self._has_body = self.method != b"HEAD" and self.code not in NO_BODY_CODES
        if self._has_body and not sized:
            self.chunked = True
            head.append(b"Transfer-Encoding: chunked\r\n")
        head.append(b"\r\n" if self._channel.persistent else b"Connection: close\r\n\r\n")
        return b"".join(head)

    def __repr__(self) -> str:
        return f"<Request from {self.remote}>"  # the URI identifies a study


@implementer(IPushProducer)
class Channel(Protocol):
    link: Transport

    def __init__(
        self,
        runtime: Runtime,
        resource: IResource,
        limits: Callable[[], Limits],
        refusal: Refusal | None = None,
    ) -> None:
        """With `refusal`, the connection gets that for its first request, and is closed."""
        self._reactor = runtime.reactor
        self._resource = resource
        self._limits = limits
        self._refusal = refusal
        self._reader = RequestReader()
        self._deadline = Deadline(runtime.clock, self._expired)
        self._timing_head = False
        self._request: Request | None = None
        self._replied = False
        self.persistent = True
        self._ended = False
        self.producer: IPushProducer | None = None
        self.watchers: list[Deferred[None]] = []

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
        self._time_head()

    def dataReceived(self, data: bytes) -> None:
        self._reader.feed(data)
        if self._request is None:
            self._serve_next()
        elif len(self._reader.buffer) > self._limits().header_bytes:
            self.link.pauseProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._ended = True
        self._deadline.close()
        self._request = self.producer = None
        watchers, self.watchers = self.watchers, []
        for watcher in watchers:
            watcher.errback(reason)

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

    def _time_head(self) -> None:
        if not self._timing_head:
            self._timing_head = True
            self._deadline.set(self._limits().header_seconds, None)

    def _expired(self, _reason: None) -> None:
        if self._reader.buffer:
            cause = f"the request's headers did not arrive within {self._limits().header_seconds:g} s"
            self._serve(RequestHead.unreadable(408, cause))
        else:
            self.close()

    def _serve_next(self) -> None:
        if self._ended or self._request is not None:
            return
        head = self._reader.next(self._limits())
        if head is None:
            self.link.resumeProducing()
            self._time_head()
        else:
            self._serve(head._replace(fault=self._refusal, keep_alive=False) if self._refusal else head)

    def _serve(self, head: RequestHead) -> None:
        self._deadline.clear()
        self._timing_head = False
        self.persistent = self.persistent and head.keep_alive
        request = self._request = Request(self, head)
        try:
            body = self._resource.render(request)
        except Exception:  # noqa: BLE001 - a fault of ours must not end as a reply that looks whole
            log.failure("a request could not be handled")
            self.link.abortConnection()
            return
        if body is not NOT_DONE_YET:
            request.responseHeaders.setRawHeaders(b"Content-Length", [b"%d" % len(body)])
            request.finish_with(body)

    def _reply_sent(self) -> None:
        self._request, self._replied = None, False
        watchers, self.watchers = self.watchers, []
        for watcher in watchers:
            watcher.callback(None)
        if not self.persistent:
            self.close()
        elif self._reader.buffer:
            self._reactor.callLater(0, self._serve_next)  # a pipeline gets no more turns than others do
        else:
            self.link.resumeProducing()
            self._deadline.set(self._limits().idle_seconds, None)

    # From the request

    def reply_queued(self) -> None:
        self._replied = True
        if not self.link.backlogged:
            self._reply_sent()

    def close(self) -> None:
        self._ended = True
        self._deadline.close()
        self.link.loseConnection()

    def getPeer(self) -> object:
        return self.link.getPeer()

    def getHost(self) -> object:
        return self.link.getHost()

    def isSecure(self) -> bool:
        return self.link.peer is not None
