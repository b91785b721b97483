"""treq over the gateway's own transport, so that side calls get the same trust checks as the relay."""

import zlib
from typing import Any, NamedTuple

from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IProtocol, IProtocolFactory, IStreamClientEndpoint
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import URI, Agent, GzipDecoder, HTTPConnectionPool, ResponseDone
from twisted.web.http import PotentialDataLoss
from twisted.web.iweb import IAgent, IAgentEndpointFactory
from zope.interface import implementer

from xcwado.config.settings import KIB, MIB, Address, Limits, ServiceUrl
from xcwado.net.causes import Cause
from xcwado.net.connect import LinkError, connect
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport

MAX_INFLATED_BYTES = 4 * MIB
MAX_ANSWER_BYTES = 256 * KIB  # from an authorization server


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
        transport = await connect(self._runtime, self._address, self._tls, protocol, self._limits)
        self.transports = [*(other for other in self.transports if not other.closed), transport]
        return protocol


class _Inflating(Protocol):
    transport: Any

    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self._zlib = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self._room = MAX_INFLATED_BYTES
        self._fault = ""

    def connectionMade(self) -> None:
        self._reader.makeConnection(self.transport)

    def dataReceived(self, data: bytes) -> None:
        if self._fault or self._zlib.eof:
            return
        try:
            output = self._zlib.decompress(data, self._room + 1)
        except zlib.error:
            self._stop("its compressed answer is damaged")
            return
        self._room -= len(output)
        if self._room < 0:
            self._stop("its answer is too long")
        elif output:
            self._reader.dataReceived(output)

    def _stop(self, fault: str) -> None:
        self._fault = fault
        self.transport.stopProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if not self._fault and not self._zlib.eof and reason.check(ResponseDone, PotentialDataLoss):
            self._fault = "its compressed answer ended early"
        fault = LinkError("http", self._fault, Cause.UNUSABLE_ANSWER)
        self._reader.connectionLost(Failure(fault) if self._fault else reason)


class _BoundedGzip(GzipDecoder):
    """A reader that streams more than the bound takes the compressed body from `original`."""

    def deliverBody(self, protocol: IProtocol) -> None:
        self.original.deliverBody(_Inflating(protocol))


@implementer(IAgent)
class _DecodingAgent:
    """Deals with Content-Encoding before treq can, since treq inflates without bound."""

    def __init__(self, agent: Any) -> None:
        self._agent = agent

    def request(
        self, method: bytes, uri: bytes, headers: Any = None, bodyProducer: Any = None
    ) -> Deferred[Any]:
        asked: Deferred[Any] = self._agent.request(method, uri, headers, bodyProducer)
        return asked.addCallback(self._decode)

    def _decode(self, response: Any) -> Any:
        coding = b",".join(response.headers.getRawHeaders(b"Content-Encoding", ())).strip().lower()
        response.headers.removeHeader(b"Content-Encoding")
        if coding in (b"gzip", b"x-gzip"):
            return _BoundedGzip(response)  # type: ignore[no-untyped-call]
        if coding not in (b"", b"identity"):  # "gzip, gzip" too
            response.headers.setRawHeaders(b"Content-Encoding", [b"unsupported"])
        return response


class SideClient:
    """`http` is a treq client for one server. Close it when done."""

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self._pool = HTTPConnectionPool(runtime.clock)
        endpoint = self._endpoint = _FixedEndpoint(runtime, address, tls, limits)
        agent = Agent.usingEndpointFactory(runtime.reactor, endpoint, self._pool)
        self.http = HTTPClient(_DecodingAgent(agent))

    def close(self) -> Deferred[None]:
        closed: Deferred[None] = self._pool.closeCachedConnections()
        for transport in self._endpoint.transports:  # those in use too
            transport.abortConnection()
        return closed


class SideResponse(NamedTuple):
    status: int
    body: bytes


async def call(
    runtime: Runtime,
    service: ServiceUrl,
    tls: TlsContext,
    limits: Limits,
    headers: dict[bytes | str, bytes | str],
    form: bytes | None = None,
) -> SideResponse:
    """One GET, or POST of `form`, on a connection of its own and within `connect_seconds` in all.

    No redirect is followed. Raises LinkError.
    """
    client = SideClient(runtime, service.base.address, tls, limits)
    asking = Deferred.fromCoroutine(_ask(client, service.url, headers, form))
    # Agent reports a cancellation as any other failure, so the wait is on a Deferred of our own.
    answered: Deferred[SideResponse] = Deferred()
    asking.addBoth(lambda result: None if answered.called else answered.callback(result))
    try:
        return await answered.addTimeout(limits.connect_seconds, runtime.clock)
    except TimedOut:
        late = f"it did not answer within {limits.connect_seconds:g} s"
        raise LinkError("http", late, timed_out=True) from None
    except CancelledError:
        raise
    except Exception as error:  # noqa: BLE001 - treq and Agent have no common base for theirs
        raise link_error(error) from None
    finally:
        asking.cancel()
        # On the next turn, since the reply's own protocol may still be on the stack.
        runtime.reactor.callLater(0, client.close)


async def _ask(
    client: SideClient, url: str, headers: dict[bytes | str, bytes | str], form: bytes | None
) -> SideResponse:
    response: Any = await client.http.request(
        "GET" if form is None else "POST",
        url,
        headers=headers,
        data=form,
        allow_redirects=False,
        unbuffered=True,
    )
    body = _Body()
    response.deliverBody(body)
    return SideResponse(response.code, await body.done)


class _Body(Protocol):
    def __init__(self) -> None:
        self._data = bytearray()
        self.done: Deferred[bytes] = Deferred()

    def dataReceived(self, data: bytes) -> None:
        if len(self._data) + len(data) <= MAX_ANSWER_BYTES:
            self._data += data
        elif not self.done.called:
            self.done.errback(LinkError("http", "its answer is too long", Cause.UNUSABLE_ANSWER))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self.done.called:
            return
        if reason.check(ResponseDone, PotentialDataLoss):
            self.done.callback(bytes(self._data))
        else:
            self.done.errback(reason)


def link_error(error: Exception) -> LinkError:
    """The cause of a failed side call, out of the wrappers that Agent puts around it."""
    if isinstance(error, LinkError):
        return error
    reasons = getattr(error, "reasons", None)
    first = reasons[0].value if reasons else error
    return first if isinstance(first, LinkError) else LinkError.of("http", first)
