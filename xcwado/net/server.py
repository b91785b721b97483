"""Listening sockets, and the HTTP server that runs on one."""

import errno
import ipaddress
import socket
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from twisted.internet.interfaces import IReadDescriptor
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.resource import IResource
from zope.interface import implementer

from xcwado.config.settings import Address, Limits, Network
from xcwado.net.channel import Channel
from xcwado.net.errors import Cause, PeerSilent, TlsFailure, describe
from xcwado.net.proxy_protocol import ProxyHeader, ProxyHeaderReader
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import SocketDescriptor, Transport
from xcwado.refusal import StartError, unavailable

_BACKLOG = 4096
# Past the connection limit, this many more are accepted only to be sent a 503. The rest are just closed.
_REFUSAL_CONNECTIONS = 64
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

log = Logger("xcwado")


def bind(address: Address, purpose: str) -> socket.socket:
    """Return a listening socket. Raises a StartError whose message begins with `purpose`."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind((address.host, address.port))
        sock.listen(_BACKLOG)
    except OSError as error:
        sock.close()
        raise StartError(f"{purpose}: cannot listen on {address}: {error.strerror}") from None
    return sock


def bound_address(sock: socket.socket) -> Address:
    return Address(*sock.getsockname()[:2])


@implementer(IReadDescriptor)
class Acceptor(SocketDescriptor):
    """A reader of a listening socket, which passes each new connection to `accepted` until `close`."""

    def __init__(
        self, runtime: Runtime, sock: socket.socket, accepted: Callable[[socket.socket, Address], None]
    ) -> None:
        super().__init__(runtime, sock)
        self._accepted = accepted
        self._retry: Deadline[None] = Deadline(runtime.clock, lambda _: self._reactor.addReader(self))
        self._reactor.addReader(self)

    def doRead(self) -> None:
        # One at a time: where processes share the socket, the least busy then takes the most.
        try:
            sock, remote = self._socket.accept()
        except OSError as error:
            if error.errno in _OUT_OF_RESOURCES:
                log.error("cannot accept connections for now: {why}", why=error.strerror)
                self._reactor.removeReader(self)
                self._retry.set(1, None)
            return
        try:
            self._accepted(sock, Address(remote[0].removeprefix("::ffff:"), remote[1]))
        except OSError:  # the caller has already gone
            sock.close()
        except Exception:  # noqa: BLE001 - the reactor would otherwise drop the listener
            log.failure("a new connection could not be set up")
            sock.close()

    def close(self) -> None:
        self._retry.close()
        self._reactor.removeReader(self)
        self._close_socket()

    def connectionLost(self, reason: Failure) -> None:
        self.close()


class ServerSettings(NamedTuple):
    """The settings under which a `Server` accepts connections. With `tls` None it speaks plain HTTP."""

    tls: TlsContext | None
    limits: Limits
    balancers: tuple[Network, ...] = ()  # must send a PROXY header; nobody else may
    certificate_optional: bool = False  # a certificate that is presented is still verified

    @property
    def trust(self) -> object:
        """The part of the settings that decides who may connect, for comparison."""
        return self.tls and self.tls.settings, self.balancers, self.certificate_optional


class Server:
    """An HTTP/1.1 server for one Twisted resource on one listening socket. It accepts from its creation.

    It reads any PROXY header, does the TLS handshake, enforces the connection limit, and gives each
    connection a `Channel`. `handshake_failed` gets the address and the reason for each caller that fails
    before HTTP, apart from those that sent nothing.
    """

    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        resource: IResource,
        settings: ServerSettings,
        handshake_failed: Callable[[Address, str], None],
    ) -> None:
        self._runtime = runtime
        self._resource = resource
        self._settings = settings
        self._handshake_failed = handshake_failed
        self._channels: dict[Transport, Channel] = {}
        self._awaiting_header: set[ProxyHeaderReader] = set()
        self._acceptor = Acceptor(runtime, sock, self._accepted)

    @property
    def connections(self) -> int:
        return len(self._channels) + len(self._awaiting_header)

    def configure(self, settings: ServerSettings) -> None:
        """Apply new settings. If trust has changed, existing connections may start no further request."""
        before, self._settings = self._settings, settings
        if settings.trust != before.trust:
            self._retire_all()

    def stop_accepting(self) -> None:
        """Close the port, and each connection as soon as it has no request in progress."""
        self._acceptor.close()
        self._retire_all()

    def abort(self) -> None:
        """Drop every connection, including those with a request in progress."""
        for transport in list(self._channels):
            transport.abortConnection()

    def _retire_all(self) -> None:
        for reader in list(self._awaiting_header):
            reader.abort()
        for transport, channel in list(self._channels.items()):
            if channel.connected:
                channel.retire()
            else:
                del self._channels[transport]
                transport.abortConnection()

    def _accepted(self, sock: socket.socket, remote: Address) -> None:
        settings = self._settings
        if self.connections >= settings.limits.connections + _REFUSAL_CONNECTIONS:
            sock.close()
        elif any(ipaddress.ip_address(remote.host) in network for network in settings.balancers):
            header_read = partial(self._header_read, sock, remote)
            self._awaiting_header.add(
                ProxyHeaderReader(self._runtime, sock, settings.limits.connect_seconds, header_read)
            )
        else:
            self._serve(sock, remote)

    def _header_read(
        self,
        sock: socket.socket,
        balancer: Address,
        reader: ProxyHeaderReader,
        result: ProxyHeader | Exception,
    ) -> None:
        self._awaiting_header.discard(reader)
        if isinstance(result, ProxyHeader):
            self._serve(sock, result.caller or balancer)
        else:
            self._failed(balancer, result)

    def _serve(self, sock: socket.socket, remote: Address) -> None:
        tls, limits = self._settings.tls, self._settings.limits
        full = self.connections >= limits.connections
        refusal = unavailable("the gateway has too many connections") if full else None
        channel = Channel(self._runtime, self._resource, lambda: self._settings.limits, refusal)
        session = tls.accept(self._settings.certificate_optional) if tls else None
        transport = Transport(self._runtime, sock, remote, session, limits.stalled_reader_seconds)
        self._channels[transport] = channel

        def on_handshake(failure: Exception | None) -> None:
            if failure is not None and transport in self._channels:
                self._failed(remote, failure)

        transport.start(channel, limits.connect_seconds, on_handshake, self._forget)

    def _failed(self, remote: Address, failure: Exception) -> None:
        # A browser that is asked for a certificate hangs up to look for one, and comes back without.
        hung_up = isinstance(failure, TlsFailure) and failure.cause is Cause.HUNG_UP
        is_browser = self._settings.certificate_optional and hung_up
        if not is_browser and not isinstance(failure, PeerSilent):
            self._handshake_failed(remote, describe(failure))

    def _forget(self, transport: Transport) -> None:
        self._channels.pop(transport, None)
