"""A TCP transport with TLS built in, made for bulk data.

Twisted's own stack hands each 16 KiB TLS record through several layers, and copies and queues every write
for the next turn of the reactor. This one decrypts all that one read brought and delivers it as one chunk,
and encrypts and sends a write at once. It queues only what the kernel refused, and pauses its producer as
soon as there is any, so a connection never holds much more than one chunk.

The protocol is connected only once the peer is verified. `connectionLost` gets ConnectionDone if the peer
closed in good order, and may be called from inside `abortConnection`.
"""

import contextlib
import socket
import struct
from collections import deque
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

from OpenSSL import SSL
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.internet.interfaces import (
    IConsumer,
    IProtocol,
    IPushProducer,
    IReadWriteDescriptor,
    ITransport,
)
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address
from xcwado.net.errors import Cause, PeerSilent, PeerStalled, TlsFailure
from xcwado.net.records import CHUNK_BYTES, INBOX, Piece
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.tls import TlsSession
from xcwado.net.trust import Peer

_HANDSHAKE_READ = 32 * 1024
_LINGER_SECONDS = 10
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class _State(Enum):
    HANDSHAKE = auto()
    OPEN = auto()
    CLOSING = auto()
    CLOSED = auto()


_OPEN = _State.OPEN


def _twisted_address(address: Address) -> IPv4Address | IPv6Address:
    return (IPv6Address if ":" in address.host else IPv4Address)("TCP", address.host, address.port)


@implementer(ITransport, IConsumer, IPushProducer, IReadWriteDescriptor)
class Transport:
    disconnecting = False

    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        remote: Address,
        session: TlsSession | None,
        stall_seconds: float,
    ) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.remote = remote
        self.local = Address(*sock.getsockname()[:2])
        self.peer: Peer | None = None
        self._peer_address = _twisted_address(remote)
        self._host_address = _twisted_address(self.local)
        self._reactor = runtime.reactor
        self._socket = sock
        self._fileno = sock.fileno()
        self._session = session
        self._stall_seconds = stall_seconds
        self._deadline = Deadline(runtime.clock, self._expired)
        self._state = _State.HANDSHAKE
        self._protocol: IProtocol | None = None
        self._unconnected: IProtocol | None = None
        self._settled: Callable[[Exception | None], None] | None = None
        self._closed: Callable[[Transport], None] | None = None
        self._producer: IPushProducer | None = None
        self._unsent: deque[memoryview] = deque()
        self._held: list[bytes] = []  # written during a late handshake, and not yet encrypted
        self._write_error: OSError | None = None
        self._heard = False
        self._reading = False

    def start(
        self,
        protocol: IProtocol,
        seconds: float,
        settled: Callable[[Exception | None], None],
        closed: Callable[["Transport"], None] | None = None,
    ) -> None:
        """Shake hands within `seconds`, and then connect `protocol`.

        `settled` is called once: with why that failed, or with None.
        `closed` is called when the socket is gone, whatever happened.
        """
        self._unconnected, self._settled, self._closed = protocol, settled, closed
        self.resumeProducing()
        if self._session is None:
            self._open()
        else:
            self._deadline.set(seconds, f"it did not finish the TLS handshake within {seconds:g} s")
            self._shake_hands(self._session)

    @property
    def closed(self) -> bool:
        return self._state is _State.CLOSED

    @property
    def backlogged(self) -> bool:
        """Whether some of what was written has yet to reach the kernel."""
        return bool(self._unsent or self._held)

    def _shake_hands(self, session: TlsSession) -> None:
        try:
            session.records.shake_hands()
        except SSL.WantReadError:
            session.records.encrypt((), 0, self._send)
            return
        except SSL.Error as error:
            self._refuse(session, session.failure(error))
            return
        self.peer = session.verdict.peer
        if not session.admitted:
            self._refuse(session, TlsFailure(Cause.BAD_CERTIFICATE, "its certificate was not verified"))
            return
        self._deadline.clear()
        session.connection.set_info_callback(session.late.observe)
        session.records.encrypt((), 0, self._send)
        self._open()

    def _refuse(self, session: TlsSession, failure: TlsFailure) -> None:
        # Linger, or the reset that unread data causes could overtake the alert that says why.
        session.records.encrypt((), 0, self._send)
        self._begin_closing()
        self._settle(failure)

    def _settle(self, failure: Exception | None) -> None:
        settled, self._settled, self._unconnected = self._settled, None, None
        if settled is not None:
            settled(failure)

    def _open(self) -> None:
        assert self._unconnected is not None
        self._state = _OPEN
        self._protocol = self._unconnected
        self._protocol.makeConnection(self)
        self._settle(None)

    # Reading

    def doRead(self) -> None:
        try:
            size = self._socket.recv_into(INBOX, CHUNK_BYTES if self._state is _OPEN else _HANDSHAKE_READ)
        except BlockingIOError:
            return
        except OSError as error:
            self._close(ConnectionLost(error.strerror))
            return
        session = self._session
        if not size:
            self._peer_closed()
        elif session is None:
            if self._state is _OPEN and self._protocol is not None:
                self._protocol.dataReceived(INBOX[:size].tobytes())
        elif self._protocol is not None:
            self._decrypt(session, self._protocol, size)
        elif self._state is _State.HANDSHAKE:
            self._heard = True
            session.connection.bio_write(INBOX[:size])
            self._shake_hands(session)
            if self._protocol is not None:
                self._decrypt(session, self._protocol, 0)

    def _decrypt(self, session: TlsSession, protocol: IProtocol, size: int) -> None:
        data, error = session.records.decrypt(size)
        if session.late.steps or session.late.noticed:
            self._answer_late_messages(session, with_data=bool(data), failed=error is not None)
        if data and self._state is _OPEN:
            protocol.dataReceived(data)
        if error is None:
            return
        if isinstance(error, SSL.ZeroReturnError):
            self._peer_closed()
        else:
            self._close(session.failure(error))

    def _answer_late_messages(self, session: TlsSession, *, with_data: bool, failed: bool) -> None:
        """Send what TLS wrote during a read, and then whatever had to wait for that."""
        late = session.late
        late.noticed = False
        if late.too_many:
            self._close(TlsFailure(Cause.TLS_ERROR, "it sent one TLS handshake message after another"))
        if self._state is not _OPEN:
            return
        session.records.encrypt((), 0, self._send)
        if with_data and not self._unsent:
            late.steps = 0
        if self._held and not late.under_way and not failed:
            held, self._held = self._held, []
            self.write_records(held)
            if not self._unsent:
                self._drained()

    def _peer_closed(self) -> None:
        if self._state is _State.HANDSHAKE:
            why = "it hung up during the TLS handshake; it may not trust our certificate"
            left = TlsFailure(Cause.HUNG_UP, why)
            self._close(left if self._heard else PeerSilent("it hung up before the TLS handshake"))
        elif self._write_error is not None:
            # The failed send used up the socket's error, so this read saw a plain end.
            self._close(ConnectionLost(self._write_error.strerror))
        else:
            if self._state is _OPEN:
                self._say_goodbye()
            self._close(ConnectionLost("closed with data unsent") if self.backlogged else ConnectionDone())

    def pauseProducing(self) -> None:
        if self._reading and self._state is _OPEN:
            self._reading = False
            self._reactor.removeReader(self)

    def resumeProducing(self) -> None:
        if not self._reading and self._state is not _State.CLOSED:
            self._reading = True
            self._reactor.addReader(self)

    def stopProducing(self) -> None:
        self.abortConnection()

    # Writing

    def write(self, data: bytes) -> None:
        self.writeSequence((data,))

    def writeSequence(self, data: Iterable[Piece]) -> None:
        if self._state is not _OPEN:
            return
        pieces = tuple(data)
        if self._session is None:
            self._send(memoryview(b"".join(pieces)))
        elif self._session.late.under_way:
            self._hold([b"".join(pieces)])
        else:
            try:
                self._session.records.encrypt(pieces, sum(map(len, pieces)), self._send)
            except SSL.Error as error:
                self._write_failed(self._session.failure(error))

    def write_records(self, messages: Iterable[bytes]) -> None:
        """As `writeSequence`, but a TLS record ends with each message."""
        if self._state is not _OPEN or self._session is None:
            self.writeSequence(messages)
        elif self._session.late.under_way:
            self._hold(messages)
        else:
            try:
                self._session.records.encrypt_each(messages, self._send)
            except SSL.Error as error:
                self._write_failed(self._session.failure(error))

    def _hold(self, messages: Iterable[bytes]) -> None:
        waiting = self.backlogged
        self._held += messages
        if self._held and not waiting:
            self._await_reader()
            if self._producer is not None:
                self._producer.pauseProducing()

    def _write_failed(self, failure: TlsFailure) -> None:
        # Data is lost, so the connection must end. A read in progress may know a better reason, and the
        # writer is not to be re-entered.
        self._write_error = OSError(0, str(failure))
        self._reactor.callLater(0, self._close, failure)

    def _send(self, data: memoryview) -> None:
        if self._unsent:
            self._unsent.append(memoryview(data.tobytes()))
            return
        try:
            sent = self._socket.send(data)
        except BlockingIOError:
            sent = 0
        except OSError as error:
            # The reactor reports the loss on its next turn; the writer is not to be re-entered.
            self._write_error, sent = error, 0
        if sent < len(data):
            self._unsent.append(memoryview(data[sent:].tobytes()))
            self._reactor.addWriter(self)
            self._await_reader()
            if self._producer is not None:
                self._producer.pauseProducing()

    def _await_reader(self) -> None:
        if self._state is not _State.HANDSHAKE:
            self._deadline.set(self._stall_seconds, f"it read nothing for {self._stall_seconds:g} s")

    def doWrite(self) -> None:
        self._send_unsent()

    def _send_unsent(self) -> bool:
        """Returns whether anything changed."""
        unsent, moved = self._unsent, False
        while unsent:
            try:
                sent = self._socket.send(unsent[0])
            except BlockingIOError:
                break
            except OSError as error:
                self._close(ConnectionLost((self._write_error or error).strerror))
                return True
            moved = True
            if sent < len(unsent[0]):
                unsent[0] = unsent[0][sent:]
                break
            unsent.popleft()
        if moved and unsent:
            self._await_reader()
        elif moved:
            self._reactor.removeWriter(self)
            if self._state is _State.CLOSING:
                self._half_close()
            elif self._state is _OPEN and not self._held:
                self._drained()
        return moved

    def _drained(self) -> None:
        self._deadline.clear()
        if self._producer is not None:
            self._producer.resumeProducing()

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        if not streaming:
            raise ValueError("only streaming producers are supported")
        self._producer = producer
        if self.backlogged:
            producer.pauseProducing()

    def unregisterProducer(self) -> None:
        self._producer = None

    # Ending

    def loseConnection(self) -> None:
        """Send what is queued and close our half; the peer then has a few seconds to close its own."""
        if self._held:  # it cannot be sent, and an orderly close would hide that
            self.abortConnection()
        elif self._state is _OPEN:
            self._say_goodbye()
            self._begin_closing()

    def _say_goodbye(self) -> None:
        if self._session is not None:
            with contextlib.suppress(SSL.Error):
                self._session.connection.shutdown()
            self._producer = None
            self._session.records.encrypt((), 0, self._send)

    def _begin_closing(self) -> None:
        self._state = _State.CLOSING
        self.disconnecting = True
        self.resumeProducing()
        if not self._unsent:
            self._half_close()

    def _half_close(self) -> None:
        try:
            self._socket.shutdown(socket.SHUT_WR)
        except OSError as error:
            self._write_error = error
        self._deadline.set(_LINGER_SECONDS, f"it did not close its end within {_LINGER_SECONDS} s")

    def abortConnection(self) -> None:
        self._close(ConnectionAborted())

    def _expired(self, why: str) -> None:
        if self._state is _State.HANDSHAKE or not self._unsent:
            self._close(PeerStalled(why))
        # The kernel calls a socket writable only when much of its buffer is free, which takes a slow
        # reader longer than any timeout. A send tells slow from stalled.
        elif not self._send_unsent():
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._close(PeerStalled(why))

    def connectionLost(self, reason: Failure) -> None:
        # From the reactor: the socket failed, a protocol raised, or the process is stopping.
        self._close(ConnectionLost(reason.getErrorMessage()))

    def _close(self, reason: Exception) -> None:
        if self._state is _State.CLOSED:
            return
        if self._state is _State.HANDSHAKE and not self._heard and isinstance(reason, ConnectionLost):
            reason = PeerSilent("it reset the connection before the TLS handshake")
        self._state = _State.CLOSED
        self._deadline.close()
        self._reactor.removeReader(self)
        self._reactor.removeWriter(self)
        # The reactor may hold another event for this descriptor, which must not meet a new socket.
        self._reactor.callLater(0, self._socket.close)
        self._unsent.clear()
        self._held.clear()
        protocol, closed = self._protocol, self._closed
        self._protocol = self._closed = self._producer = self._session = None
        self._settle(reason)
        if protocol is not None:
            protocol.connectionLost(Failure(reason))
        if closed is not None:
            closed(self)

    def fileno(self) -> int:
        return self._fileno

    def logPrefix(self) -> str:
        return "xcwado"

    def getPeer(self) -> IPv4Address | IPv6Address:
        return self._peer_address

    def getHost(self) -> IPv4Address | IPv6Address:
        return self._host_address
