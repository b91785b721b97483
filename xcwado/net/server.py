"""An HTTP server on one listening socket: accepts, shakes hands, and keeps count."""

import ipaddress
import socket
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from twisted.web.resource import IResource

from xcwado.config.settings import Address, Limits, Network
from xcwado.net.causes import Cause
from xcwado.net.channel import Channel
from xcwado.net.listener import Acceptor
from xcwado.net.proxy_protocol import ProxyHeader, ProxyHeaderReader
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, TlsFailure
from xcwado.net.transport import Silent, Transport, describe
from xcwado.refusal import unavailable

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
        if not browsing and not isinstance(failure, Silent):
            self._handshake_failed(remote, describe(failure))

    def _forget(self, transport: Transport) -> None:
        self._channels.pop(transport, None)
