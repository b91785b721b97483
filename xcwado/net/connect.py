"""Opening an outgoing connection: name look-up, TCP and TLS, all within `connect_seconds`."""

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
from xcwado.net.transport import SocketDescriptor, Transport
from xcwado.net.trust import is_ip_address

_Addresses = list[tuple[int, tuple[Any, ...]]]  # address families, each with a socket address of port 0

_lookups: dict[str, dict[Deferred[_Addresses], None]] = {}  # who waits for each name that is being looked up


async def connect(
    runtime: Runtime, address: Address, tls: TlsContext | None, protocol: IProtocol, limits: Limits
) -> Transport:
    """Connect `protocol` to a verified server, or raise LinkError. Cancelling leaves nothing open."""
    clock = runtime.clock
    deadline = clock.seconds() + limits.connect_seconds
    candidates = await resolve(runtime, address, limits.connect_seconds)
    while True:
        # Each address gets a share of the time, so that a dead first address leaves some for the others.
        share = max(deadline - clock.seconds(), 0) / len(candidates)
        try:
            sock = await _TcpAttempt(runtime, *candidates.pop(0)).done.addTimeout(share, clock)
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

    def on_handshake(failure: Exception | None) -> None:
        if not opened.called:
            opened.callback(failure)

    transport.start(protocol, max(deadline - clock.seconds(), 0), on_handshake)
    try:
        problem = await opened
    except CancelledError:
        transport.abortConnection()
        raise
    if problem is not None:
        raise LinkError.of("tls", problem)
    return transport


async def resolve(runtime: Runtime, address: Address, seconds: float) -> list[tuple[int, Any]]:
    """Return the family and socket address of each IP address of a host. Raises LinkError."""
    if is_ip_address(address.host):
        return [(socket.AF_INET6 if ":" in address.host else socket.AF_INET, (address.host, address.port))]
    try:
        found = await _look_up(runtime, address.host).addTimeout(seconds, runtime.clock)
        return [(family, (host, address.port, *scope)) for family, (host, _, *scope) in found]
    except TimedOut:
        raise LinkError("name", f"its name did not resolve within {seconds:g} s", timed_out=True) from None
    except (OSError, UnicodeError) as error:
        raise LinkError("name", f"its name does not resolve ({error.args[-1]})") from None


@implementer(IWriteDescriptor)
class _TcpAttempt(SocketDescriptor):
    """One TCP connection attempt. `done` gives the connected socket or an OSError, and can be cancelled."""

    def __init__(self, runtime: Runtime, family: int, target: Any) -> None:
        super().__init__(runtime, socket.socket(family, socket.SOCK_STREAM))
        self.done: Deferred[socket.socket] = Deferred(lambda _: self._close())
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
        self._close()
        self.done.errback(OSError(code, os.strerror(code)))

    def _close(self) -> None:
        self._reactor.removeWriter(self)
        self._close_socket()


def _look_up(runtime: Runtime, host: str) -> Deferred[_Addresses]:
    """Look up a host name. Fails with OSError or UnicodeError. Cancelling affects only this caller.

    A look-up cannot be interrupted, and may hang. So each has a thread of its own, shared by all who want
    that name at the time. Every name comes from the configuration, which therefore bounds the number of
    threads.
    """
    is_first = host not in _lookups
    waiters = _lookups.setdefault(host, {})
    waiter: Deferred[_Addresses] = Deferred(lambda cancelled: waiters.pop(cancelled, None))
    waiters[waiter] = None
    if is_first:
        thread = DiskThreads(runtime.reactor, runtime.clock, host, size=1)
        thread.run(partial(_addresses, host)).addBoth(_finish_lookup, host)
    return waiter


def _addresses(host: str) -> _Addresses:
    return [(found[0], found[4]) for found in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)]


def _finish_lookup(outcome: Any, host: str) -> None:
    for waiter in list(_lookups.pop(host)):
        if not waiter.called:
            waiter.callback(outcome)  # given a Failure, this runs the errbacks
