"""Outgoing connections: name, TCP and TLS, under one deadline."""

import errno
import os
import socket
from typing import Any, Literal

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IProtocol, IWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address, Limits
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, TlsFailure
from xcwado.net.transport import Stalled, Transport, describe
from xcwado.net.trust import is_ip_address

Stage = Literal["name", "tcp", "tls", "http"]


class LinkError(Exception):
    """A peer could not be reached, or stopped making sense. The message calls the peer "it"."""

    def __init__(self, stage: Stage, message: str, *, timed_out: bool = False, refused_us: bool = False):
        super().__init__(message)
        self.stage = stage
        self.timed_out = timed_out
        self.refused_us = refused_us

    @classmethod
    def of(cls, stage: Stage, reason: BaseException) -> "LinkError":
        """For a connection that ended. With TLS 1.3, a refusal of our certificate follows the handshake."""
        if isinstance(reason, TlsFailure):
            return cls("tls" if reason.refused_us else stage, str(reason), refused_us=reason.refused_us)
        return cls(stage, describe(reason), timed_out=isinstance(reason, Stalled))


async def connect(
    runtime: Runtime, address: Address, tls: TlsContext | None, protocol: IProtocol, limits: Limits
) -> Transport:
    """Connect `protocol` to a verified server, or raise LinkError. Cancelling leaves nothing open."""
    clock = runtime.clock
    give_up = clock.seconds() + limits.connect_seconds
    candidates = await resolve(runtime, address, socket.SOCK_STREAM, limits.connect_seconds)
    while True:
        # A share of the time each, so that a dead first address leaves some for the others.
        share = max(give_up - clock.seconds(), 0) / len(candidates)
        try:
            sock = await _Dial(runtime, *candidates.pop(0)).done.addTimeout(share, clock)
            break
        except TimedOut:
            failure = LinkError("tcp", f"no answer within {limits.connect_seconds:g} s", timed_out=True)
        except OSError as error:
            failure = LinkError("tcp", f"cannot connect: {error.strerror}")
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


async def resolve(runtime: Runtime, address: Address, kind: int, seconds: float) -> list[tuple[int, Any]]:
    """The address family and socket address of each place that `address` stands for."""
    if is_ip_address(address.host):
        return [(socket.AF_INET6 if ":" in address.host else socket.AF_INET, (address.host, address.port))]
    lookup = runtime.in_thread(lambda: socket.getaddrinfo(address.host, address.port, type=kind))
    try:
        return [(found[0], found[4]) for found in await lookup.addTimeout(seconds, runtime.clock)]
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
