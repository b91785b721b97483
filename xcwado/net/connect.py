"""Outgoing connections: name, TCP and TLS, under one deadline."""

import errno
import os
import socket
from functools import partial
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IProtocol, IWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address, Limits
from xcwado.net.errors import LinkError
from xcwado.net.runtime import Runtime
from xcwado.net.threads import DiskThreads
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport
from xcwado.net.trust import is_ip_address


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


Found = list[tuple[int, tuple[Any, ...]]]  # address families, each with a socket address of port 0

_waiting: dict[str, dict[Deferred[Found], None]] = {}  # by name, for as long as its look-up lasts


def look_up(runtime: Runtime, host: str) -> Deferred[Found]:
    """Fails with OSError or UnicodeError. Cancelling it leaves the look-up to the others."""
    is_first = host not in _waiting
    waiters = _waiting.setdefault(host, {})
    waiter: Deferred[Found] = Deferred(lambda cancelled: waiters.pop(cancelled, None))
    waiters[waiter] = None
    if is_first:
        thread = DiskThreads(runtime.reactor, runtime.clock, host, size=1)
        thread.run(partial(_addresses, host)).addBoth(_answer, host)
    return waiter


def _addresses(host: str) -> Found:
    return [(found[0], found[4]) for found in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)]


def _answer(outcome: Any, host: str) -> None:
    for waiter in list(_waiting.pop(host)):
        if not waiter.called:
            waiter.callback(outcome)  # a Failure takes the way of errors
