"""A TCP transport with TLS built in, made for bulk data.

Twisted's own stack hands each 16 KiB TLS record through several layers, and copies and queues every write for
the next turn of the reactor. This module is the hot path of every transfer, and keeps these rules instead:

- All that one read brings is decrypted and delivered as one chunk.
- A write is encrypted and sent at once. Only what the kernel refuses is queued, and the producer is then
  paused, so a connection never holds much more than one chunk.
- A protocol is connected only once the peer is verified.
- A write that fails never calls `connectionLost` itself; that follows on a later turn. `abortConnection` does
  call it before returning.
- `connectionLost` gets ConnectionDone only if the peer closed in good order and nothing was left unsent.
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


_OPEN = _State.OPEN  # a global is quicker to read than an enum member


def _twisted_address(address: Address) -> IPv4Address | IPv6Address:
    return (IPv6Address if ":" in address.host else IPv4Address)("TCP", address.host, address.port)


class SocketDescriptor:
    """A base class for the owner of a non-blocking socket that the reactor watches."""

    def __init__(self, runtime: Runtime, sock: socket.socket) -> None:
        sock.setblocking(False)
        self._reactor = runtime.reactor
        self._socket = sock
        self._fileno = sock.fileno()

    def _close_socket(self) -> None:
        # On the next turn: the reactor may hold another event for this descriptor number, which must not
        # reach a new socket.
        self._reactor.callLater(0, self._socket.close)

    def fileno(self) -> int:
        return self._fileno

    def logPrefix(self) -> str:
        return "xcwado"


@implementer(ITransport, IConsumer, IPushProducer, IReadWriteDescriptor)
class Transport(SocketDescriptor):
    """One TCP connection, incoming or outgoing, which uses TLS unless `session` is None.

    Call `start` once. After the handshake `peer` is the verified certificate's holder, if there is one.
    Writing to a connection that is not open does nothing. A peer that reads nothing for `stall_seconds` while
    data is queued is reset.
    """

    disconnecting = False

    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        remote: Address,
        session: TlsSession | None,
        stall_seconds: float,
    ) -> None:
        super().__init__(runtime, sock)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self.remote = remote
        self.peer: Peer | None = None
        self._peer_address = _twisted_address(remote)
        self._host_address = _twisted_address(Address(*sock.getsockname()[:2]))
        self._session = session
        self._stall_seconds = stall_seconds
        self._deadline = Deadline(runtime.clock, self._expired)
        self._state = _State.HANDSHAKE
        self._protocol: IProtocol | None = None
        self._pending_protocol: IProtocol | None = None
        self._on_handshake: Callable[[Exception | None], None] | None = None
        self._on_close: Callable[[Transport], None] | None = None
        self._producer: IPushProducer | None = None
        self._unsent: deque[memoryview] = deque()
        self._held: list[bytes] = []  # written during a renegotiation, and not yet encrypted
        self._write_error: OSError | None = None
        self._received_any = False
        self._reading = False

    def start(
        self,
        protocol: IProtocol,
        seconds: float,
        on_handshake: Callable[[Exception | None], None],
        on_close: Callable[["Transport"], None] | None = None,
    ) -> None:
        """Complete the TLS handshake within `seconds`, and then connect `protocol`.

        `on_handshake` is called once, with the failure or None. Without TLS that is before this method
        returns. `on_close` is called when the connection has ended, whether or not the handshake succeeded.
        """
        self._pending_protocol, self._on_handshake, self._on_close = protocol, on_handshake, on_close
        self.resumeProducing()
        if self._session is None:
            self._open()
        else:
            self._deadline.set(seconds, f"it did not finish the TLS handshake within {seconds:g} s")
            self._continue_handshake(self._session)

    @property
    def closed(self) -> bool:
        return self._state is _State.CLOSED

    @property
    def backlogged(self) -> bool:
        """Whether some of what was written has yet to reach the kernel."""
        return bool(self._unsent or self._held)

    def _continue_handshake(self, session: TlsSession) -> None:
        try:
            session.records.do_handshake()
        except SSL.WantReadError:
            session.records.encrypt((), 0, self._send)
            return
        except SSL.Error as error:
            self._fail_handshake(session, session.failure(error))
            return
        self.peer = session.verdict.peer
        if not session.admitted:
            self._fail_handshake(
                session, TlsFailure(Cause.BAD_CERTIFICATE, "its certificate was not verified")
            )
            return
        self._deadline.clear()
        session.connection.set_info_callback(session.post_handshake.observe)
        session.records.encrypt((), 0, self._send)
        self._open()

    def _fail_handshake(self, session: TlsSession, failure: TlsFailure) -> None:
        # Linger, or the reset that unread data causes could overtake the alert that says why.
        session.records.encrypt((), 0, self._send)
        self._begin_closing()
        self._report_handshake(failure)

    def _report_handshake(self, failure: Exception | None) -> None:
        on_handshake, self._on_handshake, self._pending_protocol = self._on_handshake, None, None
        if on_handshake is not None:
            on_handshake(failure)

    def _open(self) -> None:
        assert self._pending_protocol is not None
        self._state = _OPEN
        self._protocol = self._pending_protocol
        self._protocol.makeConnection(self)
        self._report_handshake(None)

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
            self._received_any = True
            session.connection.bio_write(INBOX[:size])
            self._continue_handshake(session)
            if self._protocol is not None:
                self._decrypt(session, self._protocol, 0)

    def _decrypt(self, session: TlsSession, protocol: IProtocol, size: int) -> None:
        data, error = session.records.decrypt(size)
        if session.post_handshake.steps or session.post_handshake.noticed:
            self._answer_post_handshake(session, with_data=bool(data), failed=error is not None)
        if data and self._state is _OPEN:
            protocol.dataReceived(data)
        if error is None:
            return
        if isinstance(error, SSL.ZeroReturnError):
            self._peer_closed()
        else:
            self._close(session.failure(error))

    def _answer_post_handshake(self, session: TlsSession, *, with_data: bool, failed: bool) -> None:
        """Send what TLS itself wrote during a read, and then any data that was held for a renegotiation."""
        post_handshake = session.post_handshake
        post_handshake.noticed = False
        if post_handshake.too_many:
            self._close(TlsFailure(Cause.TLS_ERROR, "it sent one TLS handshake message after another"))
        if self._state is not _OPEN:
            return
        session.records.encrypt((), 0, self._send)
        if with_data and not self._unsent:
            post_handshake.steps = 0
        if self._held and not post_handshake.in_progress and not failed:
            held, self._held = self._held, []
            self.write_records(held)
            if not self._unsent:
                self._drained()

    def _peer_closed(self) -> None:
        if self._state is _State.HANDSHAKE:
            why = "it hung up during the TLS handshake; it may not trust our certificate"
            failure = TlsFailure(Cause.HUNG_UP, why)
            self._close(failure if self._received_any else PeerSilent("it hung up before the TLS handshake"))
        elif self._write_error is not None:
            # The failed send used up the socket's error, so this read saw a plain end.
            self._close(ConnectionLost(self._write_error.strerror))
        else:
            if self._state is _OPEN:
                self._send_close_notify()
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
        elif self._session.post_handshake.in_progress:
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
        elif self._session.post_handshake.in_progress:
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
            self._restart_stall_timer()
            if self._producer is not None:
                self._producer.pauseProducing()

    def _write_failed(self, failure: TlsFailure) -> None:
        # Data is lost, so the connection must end. A read in progress may know a better reason, and the
        # writer must not be re-entered.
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
            # The reactor reports the loss on its next turn; the writer must not be re-entered.
            self._write_error, sent = error, 0
        if sent < len(data):
            self._unsent.append(memoryview(data[sent:].tobytes()))
            self._reactor.addWriter(self)
            self._restart_stall_timer()
            if self._producer is not None:
                self._producer.pauseProducing()

    def _restart_stall_timer(self) -> None:
        if self._state is not _State.HANDSHAKE:
            self._deadline.set(self._stall_seconds, f"it read nothing for {self._stall_seconds:g} s")

    def doWrite(self) -> None:
        self._send_unsent()

    def _send_unsent(self) -> bool:
        """Send as much of the queue as the kernel takes. Return whether any went, or the socket failed."""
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
            self._restart_stall_timer()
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
        if self._held:  # held data can no longer be sent, and an orderly close would hide its loss
            self.abortConnection()
        elif self._state is _OPEN:
            self._send_close_notify()
            self._begin_closing()

    def _send_close_notify(self) -> None:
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
        if self._state is _State.HANDSHAKE and not self._received_any and isinstance(reason, ConnectionLost):
            reason = PeerSilent("it reset the connection before the TLS handshake")
        self._state = _State.CLOSED
        self._deadline.close()
        self._reactor.removeReader(self)
        self._reactor.removeWriter(self)
        self._close_socket()
        self._unsent.clear()
        self._held.clear()
        protocol, on_close = self._protocol, self._on_close
        self._protocol = self._on_close = self._producer = self._session = None
        self._report_handshake(reason)
        if protocol is not None:
            protocol.connectionLost(Failure(reason))
        if on_close is not None:
            on_close(self)

    def getPeer(self) -> IPv4Address | IPv6Address:
        return self._peer_address

    def getHost(self) -> IPv4Address | IPv6Address:
        return self._host_address
