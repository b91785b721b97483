"""The HTTP/1.1 client for upstreams: streaming, with pooled connections and a timer for every wait.

A call ends exactly once: with the last of the body, with a failure, or by `stopProducing`. A reply that is
cut short is a failure wherever HTTP's framing can show it. A request is sent again only if a reused
connection closes before any of the reply has come.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any
from typing import Protocol as Interface

from twisted.internet.defer import Deferred
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address, Limits
from xcwado.net.connect import connect
from xcwado.net.errors import LinkError
from xcwado.net.http1 import MalformedReply, ReplyHead, ReplyReader
from xcwado.net.runtime import Deadline, Runtime, start_task
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport


class ReplyReceiver(Interface):
    """The callbacks through which an `HttpCall` delivers its reply.

    The head comes first, and then the body in pieces. Nothing follows a piece marked `last`, `link_failed`,
    or the call's `stopProducing`.
    """

    def head_received(self, head: ReplyHead) -> None: ...

    def body_received(self, data: bytes, last: bool) -> None: ...

    def link_failed(self, error: LinkError) -> None: ...


BodyFactory = Callable[[], Iterator[bytes]]  # makes a request's body; called again if the request is resent


class _Wait(Enum):
    """What a connection's timer is waiting for."""

    FIRST_BYTE = auto()
    MORE = auto()
    REUSE = auto()


class ConnectionPool:
    """The connections to one server under one TLS identity. Identities never share a connection."""

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self.runtime = runtime
        self.address = address
        self.tls = tls
        self.limits = limits
        self.idle: list[_Connection] = []
        self.closed = False

    def close(self) -> None:
        """Close the idle connections now, and the others as their replies end."""
        self.closed = True
        while self.idle:
            self.idle.pop().link.abortConnection()


@implementer(IPushProducer)
class HttpCall:
    """One request, and the producer of its reply.

    `request` is the serialized head, and `body`, if any, is sent after it as it is. Call `start` once; the
    receiver may be told of a failure before that returns. The call may be paused or stopped at any time.
    """

    def __init__(
        self, pool: ConnectionPool, request: bytes, receiver: ReplyReceiver, body: BodyFactory | None = None
    ) -> None:
        self.request = request
        self.body = body
        self.receiver: ReplyReceiver | None = receiver
        self.paused = False
        self.connection: _Connection | None = None
        self._pool = pool
        self._connecting: Deferred[None] | None = None

    def start(self) -> None:
        if not self._pool.idle:
            self.start_on_new_connection()
            return
        try:
            self._pool.idle.pop().send(self)
        except Exception as error:  # noqa: BLE001 - from the request's body; the receiver must be told
            self._fail_with(error)

    def start_on_new_connection(self) -> None:
        self._connecting = start_task(self._connect(), self._fail_with)

    async def _connect(self) -> None:
        pool = self._pool
        connection = _Connection(pool)
        await connect(pool.runtime, pool.address, pool.tls, connection, pool.limits)
        connection.send(self)

    def _fail_with(self, error: Exception) -> None:
        if self.connection is not None:
            self.connection.abandon()
        self.fail(LinkError.raised(error))

    def fail(self, error: LinkError) -> None:
        receiver, self.receiver = self.receiver, None
        if receiver is not None:
            receiver.link_failed(error)

    def pauseProducing(self) -> None:
        self.paused = True
        if self.connection is not None:
            self.connection.pause()

    def resumeProducing(self) -> None:
        self.paused = False
        if self.connection is not None:
            self.connection.resume()

    def stopProducing(self) -> None:
        if self.receiver is None:
            return
        self.receiver = None
        if self.connection is not None:
            self.connection.abandon()
        elif self._connecting is not None:
            self._connecting.cancel()


class _Connection(Protocol):
    """One connection to the server, which carries one call at a time and then returns to its pool."""

    link: Transport
    _reader: ReplyReader

    def __init__(self, pool: ConnectionPool) -> None:
        self._pool = pool
        self._limits = pool.limits
        self._deadline = Deadline(pool.runtime.clock, self._expired)
        self._call: HttpCall | None = None
        self._unsent: Iterator[bytes] | None = None  # the rest of the request's body
        self._reused = False
        self._received_any = False
        self._body_started = False

    def makeConnection(self, transport: Any) -> None:
        self.link = transport

    def send(self, call: HttpCall) -> None:
        self._call, call.connection = call, self
        self._reader = ReplyReader(self._limits.header_bytes)
        self._received_any = self._body_started = False
        self._deadline.set(self._limits.first_byte_seconds, _Wait.FIRST_BYTE)
        self.link.write(call.request)
        if call.body is not None:
            self._unsent = call.body()
            self.link.registerProducer(self, True)
            self.resumeProducing()
        if call.paused:
            self.pause()

    def pauseProducing(self) -> None:
        """Nothing to do: `resumeProducing` checks the transport's backlog before each write."""

    def resumeProducing(self) -> None:
        while self._unsent is not None and not self.link.backlogged:
            if (data := next(self._unsent, None)) is None:
                self._unsent = None
                self.link.unregisterProducer()
            else:
                self.link.write(data)

    def pause(self) -> None:
        self._deadline.clear()  # a server that we have paused is not late
        self.link.pauseProducing()

    def resume(self) -> None:
        self._deadline.set(self._limits.silence_seconds, _Wait.MORE)
        self.link.resumeProducing()

    def abandon(self) -> None:
        self._detach()
        self.link.abortConnection()

    def _detach(self) -> HttpCall | None:
        call, self._call = self._call, None
        if call is not None:
            call.connection = None
        return call

    def dataReceived(self, data: bytes) -> None:
        call = self._call
        if call is None:  # an idle connection should carry no data
            self.link.abortConnection()
            return
        reader = self._reader
        self._received_any = True
        had_head = reader.head is not None
        try:
            body = reader.feed(data)
        except MalformedReply as error:
            self.abandon()
            call.fail(LinkError("http", str(error)))
            return
        if reader.head is None:
            return
        last = reader.complete
        if last:
            self._release(reader.reusable and self._unsent is None and not self.link.backlogged)
        elif (body or self._body_started) and not call.paused:
            self._body_started = True
            self._deadline.set(self._limits.silence_seconds, _Wait.MORE)
        if not had_head and call.receiver is not None:
            call.receiver.head_received(reader.head)
        receiver = call.receiver
        if receiver is not None and (body or last):
            if last:
                call.receiver = None
            receiver.body_received(body, last)

    def _release(self, reusable: bool) -> None:
        self._detach()
        pool = self._pool
        peer = self.link.peer
        if reusable and not pool.closed and (peer is None or peer.expires > pool.runtime.clock.seconds()):
            self._reused = True
            self.link.resumeProducing()
            # Half of what we grant our own callers, so that between two gateways the client closes first.
            self._deadline.set(self._limits.idle_seconds / 2, _Wait.REUSE)
            pool.idle.append(self)
        else:
            self.link.abortConnection()

    def _expired(self, wait: _Wait) -> None:
        call = self._call
        self.abandon()
        if call is not None:
            if wait is _Wait.FIRST_BYTE:
                why = f"it sent no data within {self._limits.first_byte_seconds:g} s"
            else:
                why = f"it fell silent for {self._limits.silence_seconds:g} s"
            call.fail(LinkError("http", why, timed_out=True))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._deadline.close()
        if self in self._pool.idle:
            self._pool.idle.remove(self)
        call = self._detach()
        if call is None or call.receiver is None:
            return
        head = self._reader.head
        if self._reused and not self._received_any:
            call.start_on_new_connection()  # the server closed it just as we reused it
        elif head is not None and not head.framed and isinstance(reason.value, ConnectionDone):
            receiver, call.receiver = call.receiver, None
            receiver.body_received(b"", True)
        else:
            assert reason.value is not None
            call.fail(LinkError.of("http", reason.value))
