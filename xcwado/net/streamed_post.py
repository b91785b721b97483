"""A POST whose body is written as a server writes a response, for asynchronous SOAP responses.

It shares the connector and the reply parser with `client.py`, but is no `HttpCall`. That pulls a body which
it can send twice, on a pooled connection; here the body is pushed, once, and only the status is read.
"""

from collections.abc import Sequence

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectionAborted
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from xcwado.config.settings import Address, BaseUrl, Limits
from xcwado.net.channel import Watcher
from xcwado.net.connect import connect
from xcwado.net.errors import LinkError
from xcwado.net.http1 import Fields, MalformedReply, ReplyReader
from xcwado.net.records import Piece
from xcwado.net.retry_after import seconds_to_wait
from xcwado.net.runtime import Deadline, Runtime, start_task
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport
from xcwado.net.trust import Peer
from xcwado.refusal import HeaderList


class StreamedPost(Protocol):
    """One chunked POST on a connection of its own, with the writing methods of `channel.Request`.

    An `Exchange` can therefore write to either. `peer` is the caller that asked for this response. The
    callbacks given to `when_over` are called once: with None when the whole body is sent and the receiver has
    answered 2xx, or else with the failure. `final` then says that no other attempt should be made.
    """

    def __init__(
        self, runtime: Runtime, base: BaseUrl, target: str, tls: TlsContext, limits: Limits, peer: Peer | None
    ) -> None:
        self.fields: Fields = {}
        self.remote: Address = base.address
        self.peer = peer
        self.final = False  # another attempt would fail too, or is not wanted
        self._runtime, self._tls, self._limits = runtime, tls, limits
        self._head = f"POST {target} HTTP/1.1\r\nHost: {base.authority}\r\nUser-Agent: xcwado\r\n".encode()
        self._link: Transport | None = None
        self._opening: Deferred[Transport] | None = None
        self._producer: IPushProducer | None = None
        self._watchers: list[Watcher] | None = []
        self._reader = ReplyReader(limits.header_bytes)
        self._deadline: Deadline[None] = Deadline(runtime.clock, self._expired)
        self._finished = False

    async def open(self) -> None:
        """Connect. If that fails, the watchers are given the reason, and CancelledError is raised."""
        self._opening = Deferred.fromCoroutine(
            connect(self._runtime, self.remote, self._tls, self, self._limits)
        )
        try:
            self._link = await self._opening
        except CancelledError:
            raise
        except Exception as error:  # noqa: BLE001 - the watchers must be told of any error
            self._fail_with(error)
        if self._link is None:
            raise CancelledError
        self._link.registerProducer(self, True)

    def set_head(self, _status: int, headers: HeaderList) -> None:
        lines = [b"%b: %b\r\n" % header for header in headers if header[0] != b"Content-Length"]
        self._head += b"".join(lines) + b"Transfer-Encoding: chunked\r\nConnection: close\r\n\r\n"

    def send(self, pieces: Sequence[Piece], size: int, last: bool) -> None:
        if self._link is None:
            start_task(self._open_and_send(pieces, size, last), self._fail_with)
            return
        head, self._head = self._head, b""
        chunk = (b"%x\r\n" % size, *pieces, b"\r\n") if size else ()
        self._link.writeSequence((head, *chunk, b"0\r\n\r\n" if last else b""))
        self._finished = last
        self._await_response()

    def _await_response(self) -> None:
        if not self._finished or self._link is None or self._link.backlogged:
            return
        if self._reader.head is None:
            self._deadline.set(self._limits.first_byte_seconds, None)
        else:  # some stacks answer 202 on seeing the headers, and read on
            self._end(None)

    async def _open_and_send(self, pieces: Sequence[Piece], size: int, last: bool) -> None:
        """Send without an earlier `open`. Only a SOAP fault does so, and that is one small write."""
        await self.open()
        self.send(pieces, size, last)

    def _fail_with(self, error: Exception) -> None:
        self._end(LinkError.raised(error))

    def when_over(self, watcher: Watcher) -> None:
        assert self._watchers is not None
        self._watchers.append(watcher)

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        self._producer = producer

    def unregisterProducer(self) -> None:
        self._producer = None

    def loseConnection(self) -> None:
        self.final = True
        self._end(ConnectionAborted())

    def pauseProducing(self) -> None:
        if self._producer is not None:
            self._producer.pauseProducing()

    def resumeProducing(self) -> None:
        if self._finished:
            self._await_response()
        elif self._producer is not None:
            self._producer.resumeProducing()

    def dataReceived(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
        except MalformedReply as malformed:
            self._end(LinkError("http", str(malformed)))
            return
        if self._reader.head is None:
            return
        status = self._reader.head.status
        if status >= 300:
            self.final = status < 500 and status not in (408, 429)
            error = LinkError("http", f"it answered {status}")
            retry_after = self._reader.head.fields.get(b"retry-after", [b""])[0].decode("latin-1")
            error.wait_seconds = seconds_to_wait(retry_after, self._runtime.clock.seconds()) or 0
            self._end(error)
        else:
            self._await_response()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        assert reason.value is not None
        self._end(LinkError.of("http", reason.value))

    def _expired(self, _: None) -> None:
        self._end(LinkError("http", f"it did not answer within {self._limits.first_byte_seconds:g} s"))

    def _end(self, error: Exception | None) -> None:
        watchers, self._watchers = self._watchers, None
        if watchers is None:
            return
        self._deadline.close()
        if self._link is not None:
            (self._link.abortConnection if error else self._link.loseConnection)()
        elif self._opening is not None:
            self._opening.cancel()
        for watcher in watchers:
            watcher(Failure(error) if error else None)
