"""An HTTP server on one listening socket: accepts, shakes hands, and keeps count."""

import socket
from collections.abc import Callable

from twisted.web.resource import IResource

from xcwado.config.settings import Address, Limits
from xcwado.net.channel import Channel
from xcwado.net.listener import Acceptor
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Silent, Transport, describe
from xcwado.refusal import unavailable

# Past the connection limit this many more are accepted only to be told so. The rest are just closed.
_TURNED_AWAY = 64


class Server:
    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        resource: IResource,
        tls: TlsContext | None,
        limits: Limits,
        handshake_failed: Callable[[Address, str], None],
    ) -> None:
        self._runtime = runtime
        self._resource = resource
        self._tls = tls
        self._limits = limits
        self._handshake_failed = handshake_failed
        self._channels: dict[Transport, Channel] = {}
        self._acceptor = Acceptor(runtime, sock, self._accepted)

    @property
    def connections(self) -> int:
        return len(self._channels)

    def stop_accepting(self) -> None:
        """Close the port, and each connection as soon as it has no request in progress."""
        self._acceptor.close()
        self._retire_all()

    def abort(self) -> None:
        for transport in list(self._channels):
            transport.abortConnection()

    def _retire_all(self) -> None:
        for transport, channel in list(self._channels.items()):
            if channel.connected:
                channel.retire()
            else:
                del self._channels[transport]
                transport.abortConnection()

    def _accepted(self, sock: socket.socket, remote: Address) -> None:
        limits = self._limits
        excess = self.connections - limits.connections
        if excess >= _TURNED_AWAY:
            sock.close()
            return
        refusal = unavailable("the gateway has too many connections") if excess >= 0 else None
        channel = Channel(self._runtime, self._resource, lambda: self._limits, refusal)
        session = self._tls.accept() if self._tls else None
        transport = Transport(self._runtime, sock, remote, session, limits.stalled_reader_seconds)
        self._channels[transport] = channel

        def settled(failure: Exception | None) -> None:
            if failure is not None and not isinstance(failure, Silent) and transport in self._channels:
                self._handshake_failed(remote, describe(failure))

        transport.start(channel, limits.connect_seconds, settled, self._forget)

    def _forget(self, transport: Transport) -> None:
        self._channels.pop(transport, None)
