"""The HTTP client for side calls: token and key requests, the FHIR audit feed, and the consumer's GETs.

It is treq over the gateway's own transport, so they get the same trust checks as `client.py` gives. Import it
lazily: most nodes need no treq.
"""

import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IProtocol, IProtocolFactory, IStreamClientEndpoint
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import URI, Agent, HTTPConnectionPool, ResponseDone
from twisted.web.http import PotentialDataLoss
from twisted.web.iweb import IAgent, IAgentEndpointFactory
from zope.interface import implementer

from xcwado.config.settings import KIB, Address, Limits, ServiceUrl
from xcwado.inflate import TruncatedData, decompress
from xcwado.net.connect import connect
from xcwado.net.errors import Cause, LinkError
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport

_MAX_AUTHORIZATION_BYTES = 256 * KIB
_TOO_LONG = "its answer is too long"

RequestHeaders = Mapping[str, bytes | str]


@implementer(IAgentEndpointFactory, IStreamClientEndpoint)
class _FixedEndpoint:
    """An endpoint that connects to one address, whatever the URL says."""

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


@implementer(IAgent)
class _UndecodedAgent:
    """An agent that keeps treq from decompressing a body, since treq does so without bound.

    It rewrites Content-Encoding to values that treq does not act on.
    """

    def __init__(self, agent: Any) -> None:
        self._agent = agent

    def request(
        self, method: bytes, uri: bytes, headers: Any = None, bodyProducer: Any = None
    ) -> Deferred[Any]:
        pending: Deferred[Any] = self._agent.request(method, uri, headers, bodyProducer)
        return pending.addCallback(self._hide_coding)

    def _hide_coding(self, response: Any) -> Any:
        coding = b",".join(response.headers.getRawHeaders(b"Content-Encoding", ())).strip().lower()
        if coding not in (b"", b"identity"):
            hidden = b"x-gzip" if coding in (b"gzip", b"x-gzip") else b"unsupported"  # "gzip, gzip" too
            response.headers.setRawHeaders(b"Content-Encoding", [hidden])
        return response


def is_gzipped(response: Any) -> bool:
    """Whether the body of a response from `SideClient.send` is compressed with gzip."""
    return bool(response.headers.getRawHeaders(b"Content-Encoding") == [b"x-gzip"])


class SideResponse(NamedTuple):
    """A response that has been read to its end, and decompressed."""

    status: int
    body: bytes
    retry_after: str = ""  # the header's value


class SideClient:
    """A treq client for one server, which keeps its connections open until `close`.

    It follows no redirects. A request is a GET, or a POST if it has a body.
    """

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self._runtime = runtime
        self._pool = HTTPConnectionPool(runtime.clock)
        self._endpoint = _FixedEndpoint(runtime, address, tls, limits)
        agent = Agent.usingEndpointFactory(runtime.reactor, self._endpoint, self._pool)
        self._treq = HTTPClient(_UndecodedAgent(agent))

    def send(self, url: str, headers: RequestHeaders, body: bytes | None = None) -> Deferred[Any]:
        """Give treq's response as soon as its headers arrive, for a caller that streams the body.

        There is no time limit, and the body is not decompressed (see `is_gzipped`). A malformed URL raises
        ValueError at once. `link_error` explains any later failure but a cancellation.
        """
        pending = self._treq.request(
            "GET" if body is None else "POST",
            url,
            headers=dict[bytes | str, bytes | str](headers.items()),
            data=body,
            allow_redirects=False,
            unbuffered=True,
        )
        return _cancellable(pending)

    async def fetch(
        self,
        url: str,
        headers: RequestHeaders,
        body: bytes | None,
        *,
        seconds: float,
        max_bytes: int,
        read_errors: bool = True,
    ) -> SideResponse:
        """Give the whole response within `seconds`, or raise LinkError.

        `max_bytes` limits the response's body, both as sent and decompressed. Without `read_errors`, a
        status other than 200 is returned at once, with an empty body. A body that is too long, late or
        unread keeps its connection until `close`.
        """

        async def exchange() -> SideResponse:
            response = await self.send(url, headers, body)
            content = await self._read(response, max_bytes) if read_errors or response.code == 200 else b""
            retry_after = response.headers.getRawHeaders(b"Retry-After", [b""])[0].decode("latin-1")
            return SideResponse(response.code, content, retry_after)

        try:
            return await Deferred.fromCoroutine(exchange()).addTimeout(seconds, self._runtime.clock)
        except TimedOut:
            raise LinkError("http", f"it did not answer within {seconds:g} s", timed_out=True) from None
        except CancelledError:
            raise
        except Exception as error:  # noqa: BLE001 - treq and Agent have no common base for their errors
            raise link_error(error) from None

    async def _read(self, response: Any, max_bytes: int) -> bytes:
        collector = _BodyCollector(max_bytes)
        response.deliverBody(collector)
        content = await collector.done
        if not is_gzipped(response):
            return content
        try:
            content = await self._runtime.in_thread(partial(decompress, content, max_bytes))
        except TruncatedData:
            raise _unusable("its compressed answer ended early") from None
        except zlib.error:
            raise _unusable("its compressed answer is damaged") from None
        if len(content) > max_bytes:
            raise _unusable(_TOO_LONG)
        return content

    def close(self) -> Deferred[None]:
        """Drop every connection, including those in use."""
        closed: Deferred[None] = self._pool.closeCachedConnections()
        for transport in self._endpoint.transports:
            transport.abortConnection()
        return closed


async def fetch_once(
    runtime: Runtime,
    service: ServiceUrl,
    tls: TlsContext,
    limits: Limits,
    headers: RequestHeaders,
    form: bytes | None = None,
) -> SideResponse:
    """`SideClient.fetch` for an authorization server: on a new connection, within `connect_seconds`."""
    client = SideClient(runtime, service.base.address, tls, limits)
    try:
        return await client.fetch(
            service.url, headers, form, seconds=limits.connect_seconds, max_bytes=_MAX_AUTHORIZATION_BYTES
        )
    finally:
        # On the next turn, since the response's own protocol may still be on the stack.
        runtime.reactor.callLater(0, client.close)


def _cancellable(pending: Deferred[Any]) -> Deferred[Any]:
    """Wrap a request of Agent's, so that cancelling it fails with CancelledError and sends nothing more.

    Agent takes a cancellation for the loss of the connection, and if that was a reused one it tries again.
    """
    cancelled = False

    def cancel(_: object) -> None:
        nonlocal cancelled
        cancelled = True
        pending.cancel()
        pending.cancel()  # the retry's connection, before anything is sent on it

    wrapper: Deferred[Any] = Deferred(cancel)
    pending.addBoth(lambda result: None if cancelled else wrapper.callback(result))
    return wrapper


class _BodyCollector(Protocol):
    """A reader of a whole response body. `done` fails as soon as the body passes `max_bytes`."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._data = bytearray()
        self.done: Deferred[bytes] = Deferred()

    def dataReceived(self, data: bytes) -> None:
        if len(self._data) + len(data) <= self._max_bytes:
            self._data += data
        elif not self.done.called:
            self.done.errback(_unusable(_TOO_LONG))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self.done.called:
            return
        if reason.check(ResponseDone, PotentialDataLoss):
            self.done.callback(bytes(self._data))
        else:
            self.done.errback(reason)


def _unusable(why: str) -> LinkError:
    return LinkError("http", why, Cause.UNUSABLE_ANSWER)


def link_error(error: Exception) -> LinkError:
    """Convert the failure of a side call, unwrapping the errors that Agent puts around its cause."""
    if isinstance(error, LinkError):
        return error
    reasons = getattr(error, "reasons", None)
    first = reasons[0].value if reasons else error
    return first if isinstance(first, LinkError) else LinkError.of("http", first)
