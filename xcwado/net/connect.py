"""Outgoing connections: name, TCP and TLS, under one deadline."""

import errno
import os
import socket
from typing import Any, Literal

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.error import ConnectionDone, ConnectionLost
from twisted.internet.interfaces import IProtocol, IWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address, Limits
from xcwado.net.causes import Cause
from xcwado.net.names import look_up
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, TlsFailure
from xcwado.net.transport import Silent, Stalled, Transport, describe
from xcwado.net.trust import is_ip_address
from xcwado.refusal import place_of

Stage = Literal["name", "tcp", "tls", "http"]

_OF_THE_STREAM = (Cause.NOT_TLS, Cause.HANDSHAKE_ENDED, Cause.TLS_ERROR)  # and not about a certificate


class LinkError(Exception):
    """A peer could not be reached, or stopped making sense. The message calls the peer "it"."""

    def __init__(self, stage: Stage, message: str, cause: Cause = Cause.OTHER, *, timed_out: bool = False):
        super().__init__(message)
        self.stage = stage
        self.cause = cause
        self.timed_out = timed_out
        self.wait_seconds: float = 0  # that the peer has asked for, before another attempt

    @classmethod
    def of(cls, stage: Stage, reason: BaseException) -> "LinkError":
        """For a connection that ended. Either side may judge the other's certificate after the handshake."""
        if isinstance(reason, TlsFailure):
            return cls(stage if reason.cause in _OF_THE_STREAM else "tls", str(reason), reason.cause)
        if isinstance(reason, Silent):
            return cls(stage, str(reason), Cause.NOT_TLS)
        cause = Cause.CLOSED if isinstance(reason, ConnectionDone | ConnectionLost) else Cause.OTHER
        return cls(stage, describe(reason), cause, timed_out=isinstance(reason, Stalled))

    @classmethod
    def raised(cls, error: Exception) -> "LinkError":
        """For whatever the use of a link has raised."""
        if isinstance(error, LinkError):
            return error
        if isinstance(error, OSError):
            cause = Cause.PORT_CLOSED if isinstance(error, ConnectionRefusedError) else Cause.OTHER
            return cls("tcp", f"cannot connect: {error.strerror or error}", cause)
        return cls("http", f"the gateway failed with {place_of(error)}", Cause.OWN_FAULT)


async def connect(
    runtime: Runtime, address: Address, tls: TlsContext | None, protocol: IProtocol, limits: Limits
) -> Transport:
    """Connect `protocol` to a verified server, or raise LinkError. Cancelling leaves nothing open."""
    clock = runtime.clock
    give_up = clock.seconds() + limits.connect_seconds
    candidates = await resolve(runtime, address, limits.connect_seconds)
    while True:
        # A share of the time each, so that a dead first address leaves some for the others.
        share = max(give_up - clock.seconds(), 0) / len(candidates)
        try:
            sock = await _Dial(runtime, *candidates.pop(0)).done.addTimeout(share, clock)
            break
        except TimedOut:
            failure = LinkError("tcp", f"no answer within {limits.connect_seconds:g} s", timed_out=True)
        except OSError as error:
            failure = LinkError.raised(error)
        if not candidates:
            raise failure

    session = tls.connect(address.host) if tls else None
    transport = Transport(runtime, sock, address, session, limits.stalled_reader_seconds)
    opened: Deferred[Exception | None] = Deferred()

    def settled(failure: Exception | None) -> None:
        if not opened.called:
            opened.callback(failure)

    transport.start(protocol, max(give_up - clock.seconds(), 0), settled)
    try:
        problem = await opened
    except CancelledError:
        transport.abortConnection()
        raise
    if problem is not None:
        raise LinkError.of("tls", problem)
    return transport


async def resolve(runtime: Runtime, address: Address, seconds: float) -> list[tuple[int, Any]]:
    """The address family and socket address of each place that `address` stands for."""
    if is_ip_address(address.host):
        return [(socket.AF_INET6 if ":" in address.host else socket.AF_INET, (address.host, address.port))]
    try:
        found = await look_up(runtime, address.host).addTimeout(seconds, runtime.clock)
        return [(family, (host, address.port, *scope)) for family, (host, _, *scope) in found]
    except TimedOut:
        raise LinkError("name", f"its name did not resolve within {seconds:g} s", timed_out=True) from None
    except (OSError, UnicodeError) as error:
        raise LinkError("name", f"its name does not resolve ({error.args[-1]})") from None


@implementer(IWriteDescriptor)
class _Dial:
    """One TCP connection attempt."""

    def __init__(self, runtime: Runtime, family: int, target: Any) -> None:
        self._reactor = runtime.reactor
        self._socket = socket.socket(family, socket.SOCK_STREAM)
        self._socket.setblocking(False)
        self._fileno = self._socket.fileno()
        self.done: Deferred[socket.socket] = Deferred(lambda _: self._drop())
        code = self._socket.connect_ex(target)
        if code in (0, errno.EINPROGRESS):
            self._reactor.addWriter(self)
        else:
            self._fail(code)

    def doWrite(self) -> None:
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._fail(code)
        else:
            self._reactor.removeWriter(self)
            self.done.callback(self._socket)

    def connectionLost(self, reason: Failure) -> None:
        self._fail(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) or errno.ECONNABORTED)

    def _fail(self, code: int) -> None:
        self._drop()
        self.done.errback(OSError(code, os.strerror(code)))

    def _drop(self) -> None:
        self._reactor.removeWriter(self)
        self._reactor.callLater(0, self._socket.close)

    def fileno(self) -> int:
        return self._fileno

    def logPrefix(self) -> str:
        return "xcwado"
