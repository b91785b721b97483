"""An HTTP server on one listening socket: accepts, shakes hands, and keeps count."""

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
from xcwado.net.transport import Transport
from xcwado.refusal import StartError, unavailable

_BACKLOG = 4096
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

log = Logger("xcwado")


def bind(address: Address, purpose: str) -> socket.socket:
    """A listening socket, or a StartError that names `purpose`."""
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
class Acceptor:
    """Hands each new connection of a listening socket to `accepted`, until closed."""

    def __init__(
        self, runtime: Runtime, sock: socket.socket, accepted: Callable[[socket.socket, Address], None]
    ) -> None:
        sock.setblocking(False)
        self._reactor = runtime.reactor
        self._socket = sock
        self._fileno = sock.fileno()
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
        except OSError:  # gone already
            sock.close()
        except Exception:  # noqa: BLE001 - the reactor would answer by dropping the listener
            log.failure("a new connection could not be set up")
            sock.close()

    def close(self) -> None:
        self._retry.close()
        self._reactor.removeReader(self)
        self._reactor.callLater(0, self._socket.close)

    def connectionLost(self, reason: Failure) -> None:
        self.close()

    def fileno(self) -> int:
        return self._fileno

    def logPrefix(self) -> str:
        return "xcwado"


# Past the connection limit this many more are accepted only to be told so. The rest are just closed.
_TURNED_AWAY = 64


class ServerSettings(NamedTuple):
    """On which a server accepts connections."""

    tls: TlsContext | None
    limits: Limits
    balancers: tuple[Network, ...] = ()  # must send a PROXY header; nobody else may
    certificate_optional: bool = False  # one that is presented is verified all the same

    @property
    def trust(self) -> object:
        return self.tls and self.tls.settings, self.balancers, self.certificate_optional


class Server:
    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        resource: IResource,
        server_settings: ServerSettings,
        handshake_failed: Callable[[Address, str], None],
    ) -> None:
        self._runtime = runtime
        self._resource = resource
        self._server_settings = server_settings
        self._handshake_failed = handshake_failed
        self._channels: dict[Transport, Channel] = {}
        self._unannounced: set[ProxyHeaderReader] = set()
        self._acceptor = Acceptor(runtime, sock, self._accepted)

    @property
    def connections(self) -> int:
        return len(self._channels) + len(self._unannounced)

    def configure(self, server_settings: ServerSettings) -> None:
        """If trust has changed, no connection that was verified under the old may start another request."""
        before, self._server_settings = self._server_settings, server_settings
        if server_settings.trust != before.trust:
            self._retire_all()

    def stop_accepting(self) -> None:
        """Close the port, and each connection as soon as it has no request in progress."""
        self._acceptor.close()
        self._retire_all()

    def abort(self) -> None:
        for transport in list(self._channels):
            transport.abortConnection()

    def _retire_all(self) -> None:
        for reader in list(self._unannounced):
            reader.abort()
        for transport, channel in list(self._channels.items()):
            if channel.connected:
                channel.retire()
            else:
                del self._channels[transport]
                transport.abortConnection()

    def _accepted(self, sock: socket.socket, remote: Address) -> None:
        server_settings = self._server_settings
        if self.connections >= server_settings.limits.connections + _TURNED_AWAY:
            sock.close()
        elif any(ipaddress.ip_address(remote.host) in network for network in server_settings.balancers):
            announced = partial(self._announced, sock, remote)
            self._unannounced.add(
                ProxyHeaderReader(self._runtime, sock, server_settings.limits.connect_seconds, announced)
            )
        else:
            self._serve(sock, remote)

    def _announced(
        self,
        sock: socket.socket,
        balancer: Address,
        reader: ProxyHeaderReader,
        result: ProxyHeader | Exception,
    ) -> None:
        self._unannounced.discard(reader)
        if isinstance(result, ProxyHeader):
            self._serve(sock, result.caller or balancer)
        else:
            self._failed(balancer, result)

    def _serve(self, sock: socket.socket, remote: Address) -> None:
        tls, limits = self._server_settings.tls, self._server_settings.limits
        full = self.connections >= limits.connections
        refusal = unavailable("the gateway has too many connections") if full else None
        channel = Channel(self._runtime, self._resource, lambda: self._server_settings.limits, refusal)
        session = tls.accept(self._server_settings.certificate_optional) if tls else None
        transport = Transport(self._runtime, sock, remote, session, limits.stalled_reader_seconds)
        self._channels[transport] = channel

        def settled(failure: Exception | None) -> None:
            if failure is not None and transport in self._channels:
                self._failed(remote, failure)

        transport.start(channel, limits.connect_seconds, settled, self._forget)

    def _failed(self, remote: Address, failure: Exception) -> None:
        # A browser that is asked for a certificate hangs up to look for one, and comes back without.
        hung_up = isinstance(failure, TlsFailure) and failure.cause is Cause.HUNG_UP
        browsing = self._server_settings.certificate_optional and hung_up
        if not browsing and not isinstance(failure, PeerSilent):
            self._handshake_failed(remote, describe(failure))

    def _forget(self, transport: Transport) -> None:
        self._channels.pop(transport, None)
