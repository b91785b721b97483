"""treq over the gateway's own transport, so that side calls get the same trust checks as the relay."""

from typing import Any

from treq.client import HTTPClient
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IProtocol, IProtocolFactory, IStreamClientEndpoint
from twisted.web.client import URI, Agent, HTTPConnectionPool
from twisted.web.iweb import IAgentEndpointFactory
from zope.interface import implementer

from xcwado.config.settings import Address, Limits
from xcwado.net.connect import LinkError, connect
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport


@implementer(IAgentEndpointFactory, IStreamClientEndpoint)
class _FixedEndpoint:
    """Reaches one address, whatever the URL says."""

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self._runtime, self._address, self._tls, self._limits = runtime, address, tls, limits
        self.transports: list[Transport] = []

    def endpointForURI(self, uri: URI) -> IStreamClientEndpoint:
        return self

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return Deferred.fromCoroutine(self._connect(protocolFactory))

    async def _connect(self, factory: Any) -> IProtocol:
        protocol: IProtocol = factory.buildProtocol(None)
        self.transports.append(await connect(self._runtime, self._address, self._tls, protocol, self._limits))
        return protocol


class SideClient:
    """`http` is a treq client for one server. Close it when done."""

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self._pool = HTTPConnectionPool(runtime.clock)
        endpoint = self._endpoint = _FixedEndpoint(runtime, address, tls, limits)
        agent = Agent.usingEndpointFactory(runtime.reactor, endpoint, self._pool)
        self.http = HTTPClient(agent)

    def close(self) -> Deferred[None]:
        closed: Deferred[None] = self._pool.closeCachedConnections()
        for transport in self._endpoint.transports:  # those in use too
            transport.abortConnection()
        return closed


def link_error(error: Exception) -> LinkError:
    """The cause of a failed side call, out of the wrappers that Agent puts around it."""
    if isinstance(error, LinkError):
        return error
    reasons = getattr(error, "reasons", None)
    return LinkError.of("http", reasons[0].value if reasons else error)
