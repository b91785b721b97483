"""The consumer's HTTP client: redirects, retries, timeouts, and a reply that is read at the caller's pace."""

import contextlib
from collections.abc import Awaitable, Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from twisted.internet.defer import CancelledError
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import PotentialDataLoss

from xcwado.config.settings import BaseUrl, Limits
from xcwado.consumer.credentials import ServerCredentials, without_secret
from xcwado.consumer.finding.iti67 import FHIR_JSON, cause_in
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.multipart import ACCEPT_AS_STORED
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER
from xcwado.net import retry_after
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.side_client import RequestHeaders, SideClient, is_gzipped, link_error
from xcwado.net.tls import TlsContext

_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_POST_REDIRECTS = frozenset({307, 308})  # the others ask for a GET
_RETRIES = 3
_LONGEST_WAIT_SECONDS = 120
_MAX_OUTCOME_BYTES = 64 * 1024


class StreamedReply(Protocol):
    """An HTTP response whose body is pulled with `read`. The connection is paused between reads.

    `response` is an unbuffered one from SideClient. A `gzipped` body is left compressed. Always `close` the
    reply.
    """

    transport: Any

    def __init__(
        self, runtime: Runtime, url: str, response: Any, silence_seconds: float, authorization: bytes
    ) -> None:
        self.url = url
        self._authorization = authorization
        self.status: int = 200 if response.code == 203 else response.code  # a proxy's way to say 200
        self._headers = response.headers
        self._clock = runtime.clock
        self._silence_seconds = silence_seconds
        self._pieces: list[bytes] = []
        self._end: Failure | None = None
        self._changed = Signal()
        self.gzipped = is_gzipped(response)
        response.deliverBody(self)

    def header(self, name: str) -> str:
        return next(iter(self.headers(name)), "")

    def headers(self, name: str) -> list[str]:
        return [value.decode("latin-1").strip() for value in self._headers.getRawHeaders(name.encode(), [])]

    @property
    def incomplete(self) -> bool:
        """Whether a gateway has marked it as lacking something."""
        return bool(self.headers(INCOMPLETE_HEADER.decode()))

    @property
    def framed(self) -> bool:
        """Whether the body has ended where its length or its last chunk said."""
        return self._end is not None and isinstance(self._end.value, ResponseDone)

    async def read(self) -> bytes:
        """Return the next bytes of the body, or b"" at its end. Raises TransferFailed."""
        if not self._pieces and self._end is None:
            self.transport.resumeProducing()
            await self._changed.wait_at_most(self._silence_seconds, self._clock)
        if self._pieces:
            pieces, self._pieces = self._pieces, []
            return b"".join(pieces)
        if self._end is None:
            raise TransferFailed(f"the transfer broke: nothing came for {self._silence_seconds:g} s")
        error = self._end.value
        if isinstance(error, Exception) and not isinstance(error, ResponseDone | PotentialDataLoss):
            raise TransferFailed(f"the transfer broke: {link_error(error)}")
        return b""

    def quotable(self, text: str) -> str:
        """Return a short text from this reply, or nothing if it repeats the request's credentials."""
        return without_secret(text, self._authorization)

    async def cause(self) -> str:
        """Read why the server refused: the first line of plain text, or what an OperationOutcome says."""
        return self.quotable(await self._cause()).removeprefix(f"{self.status} ")

    async def _cause(self) -> str:
        media = "" if self.gzipped else self.header("Content-Type").lower()
        with contextlib.suppress(TransferFailed):
            if media.startswith(FHIR_JSON):
                body = b""
                while len(body) < _MAX_OUTCOME_BYTES and (data := await self.read()):
                    body += data
                return cause_in(body[:_MAX_OUTCOME_BYTES])[:300]
            if media.startswith("text/plain"):
                return (await self.read())[:300].partition(b"\n")[0].decode(errors="replace").strip()
        return ""

    def close(self) -> None:
        """Drop the connection, unless the body has ended."""
        if self._end is None:
            self.transport.stopProducing()

    def dataReceived(self, data: bytes) -> None:
        if data:
            self.transport.pauseProducing()
            self._pieces.append(data)
            self._changed.fire()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._end = reason
        self._changed.fire()


@dataclass(frozen=True)
class AllowedServers:
    """The servers that the consumer may call, and its identity towards them. Every URL is https."""

    gateway: BaseUrl
    others: tuple[BaseUrl, ...]  # where a redirect or a Retrieve URL may lead
    tls: TlsContext
    limits: Limits
    others_option: str  # how the caller names `others`, for a message; empty if there can be none
    own_tls: Mapping[BaseUrl, TlsContext] = field(default_factory=dict)  # for one server, in place of `tls`
    name: str = "the gateway"  # what messages call `gateway`, which may be another kind of server
    credentials: Mapping[BaseUrl, ServerCredentials] = field(
        default_factory=dict
    )  # each for that server alone

    def locate(self, url: str, current: str = "") -> tuple[BaseUrl, str] | None:
        """Return the allowed server under which `url` lies, and the path and query that follow its base.

        A relative URL is taken from `current`. Of two bases that both hold the URL, the longer has it.
        """
        bases = sorted((self.gateway, *self.others), key=lambda base: -len(base.path))
        found = follow(url, current, bases)
        return found and (found[0], found[1].removeprefix(found[0].path))

    def tls_for(self, base: BaseUrl) -> TlsContext:
        return self.own_tls.get(base, self.tls)

    def name_of(self, base: BaseUrl) -> str:
        return self.name if base == self.gateway else str(base)


class ConsumerClient:
    """A client that sends requests to the allowed servers, one at a time. Close it when done.

    It follows a redirect only to an allowed server, and tries again when a server asks it to wait. Each
    server gets its own credentials, and never another's.
    """

    def __init__(self, runtime: Runtime, servers: AllowedServers) -> None:
        self._runtime = runtime
        self._servers = servers
        self._clients: dict[BaseUrl, SideClient] = {}

    async def get(
        self,
        target: str,
        request_id: str,
        on_server: Callable[[BaseUrl], None],
        accept: str = ACCEPT_AS_STORED,
        statuses: Container[int] = (200, 206),
        *,
        base: BaseUrl | None = None,
        headers: RequestHeaders | None = None,
    ) -> StreamedReply:
        """Request `target`, below `base` or else the gateway, and return a reply with one of `statuses`.

        Anything else raises TransferFailed; a 203 counts as a 200. `on_server` is called with each server
        before it is asked. Extra `headers` follow redirects, so must hold no secret.
        """
        base = base or self._servers.gateway
        if base != self._servers.gateway and base not in self._servers.others:
            raise TransferFailed(f"{base} is not an allowed server")
        sent = {**(headers or {}), "Accept": accept, "X-Request-Id": request_id}
        return await self._request(base, target, sent, None, on_server, statuses, StreamedReply.cause)

    async def post(
        self,
        body: bytes,
        content_type: bytes,
        request_id: str,
        on_server: Callable[[BaseUrl], None],
        accept: str,
        explain: Callable[[StreamedReply], Awaitable[str]],
    ) -> StreamedReply:
        """Post `body` to the gateway's own URL, perhaps more than once, and return a reply of status 200.

        `explain` reads the cause of a refusal. The rest is as for `get`.
        """
        sent: RequestHeaders = {"Content-Type": content_type, "Accept": accept, "X-Request-Id": request_id}
        return await self._request(self._servers.gateway, "", sent, body, on_server, (200,), explain)

    async def _request(
        self,
        base: BaseUrl,
        target: str,
        headers: RequestHeaders,
        body: bytes | None,
        on_server: Callable[[BaseUrl], None],
        statuses: Container[int],
        explain: Callable[[StreamedReply], Awaitable[str]],
    ) -> StreamedReply:
        url, redirects, retries, renewed = f"{base}{target}", 0, 0, False
        while True:
            on_server(base)
            authorization = await self._authorization(base)
            reply = await self._send(base, url, headers, body, authorization)
            if reply.status in statuses:
                return reply
            with contextlib.closing(reply):
                if reply.status in (_REDIRECTS if body is None else _POST_REDIRECTS):
                    redirects += 1
                    base, url = self._redirect(reply, redirects)
                    continue
                if reply.status == 401 and authorization and not renewed:
                    renewed = self._servers.credentials[base].rejected(authorization)
                    if renewed:
                        continue
                wait = self._retry_after(reply) if retries < _RETRIES else None
                if wait is None:
                    name, cause = self._servers.name_of(base), await explain(reply)
                    text = f"{name} answered {reply.status}{f' ({cause})' if cause else ''}"
                    raise TransferFailed(text, status=reply.status)
            retries += 1
            await self._runtime.sleep(wait)

    async def close(self) -> None:
        for client in self._clients.values():
            await client.close()

    async def _authorization(self, base: BaseUrl) -> bytes:
        credentials = self._servers.credentials.get(base)
        try:
            return await credentials.authorization(self._runtime) if credentials else b""
        except TransferFailed as error:
            raise TransferFailed(str(error), fatal=base == self._servers.gateway) from None

    async def _send(
        self, base: BaseUrl, url: str, headers: RequestHeaders, body: bytes | None, authorization: bytes
    ) -> StreamedReply:
        servers, limits = self._servers, self._servers.limits
        was_used = base in self._clients
        if not was_used:
            self._clients[base] = SideClient(self._runtime, base.address, servers.tls_for(base), limits)
        own = {"Authorization": authorization} if authorization else {}
        try:
            sending = self._clients[base].send(url, {**headers, **own}, body)
        except ValueError:
            raise TransferFailed("a redirect led to a malformed URL") from None
        timer = self._runtime.clock.callLater(limits.first_byte_seconds, sending.cancel)
        try:
            response: Any = await sending
        except Exception as error:
            if not timer.active():
                late = f"{servers.name_of(base)} did not answer within {limits.first_byte_seconds:g} s"
                raise TransferFailed(late) from None
            if isinstance(error, CancelledError):
                raise
            cause = link_error(error)
            if body is not None and was_used and cause.stage == "http":
                # The server may have closed a kept connection just then. Twisted tries only a GET again.
                await self._clients.pop(base).close()
                return await self._send(base, url, headers, body, authorization)
            fatal = base == servers.gateway and cause.stage != "http"
            raise TransferFailed(f"no reply from {base}: {cause}", fatal=fatal) from None
        finally:
            if timer.active():
                timer.cancel()
        return StreamedReply(self._runtime, url, response, limits.silence_seconds, authorization)

    def _redirect(self, reply: StreamedReply, number: int) -> tuple[BaseUrl, str]:
        servers, location = self._servers, reply.header("Location")
        if number > servers.limits.redirects:
            raise TransferFailed(f"there were more than {servers.limits.redirects} redirects")
        if found := servers.locate(location, reply.url):
            base, target = found
            return base, f"{base}{target}"
        if not location:
            raise TransferFailed("a redirect had no Location")
        place = reply.quotable(location.partition("?")[0].partition("/studies/")[0][:200]) or "elsewhere"
        if location.lower().startswith("http:"):
            raise TransferFailed(f"a redirect to {place} was not followed, since that is plain HTTP")
        remedy = (
            f"{servers.others_option} can allow it"
            if servers.others_option
            else f"it leaves {servers.gateway}"
        )
        raise TransferFailed(f"a redirect to {place} was not followed; {remedy}")

    def _retry_after(self, reply: StreamedReply) -> float | None:
        """Return the seconds to wait; None if the reply does not ask us to, or asks for too long."""
        if reply.status not in retry_after.ASKS_TO_WAIT:
            return None
        seconds = retry_after.seconds_to_wait(reply.header("Retry-After"), self._runtime.clock.seconds())
        if seconds is None:  # a 503 may then be permanent, but a 429 is always temporary
            return retry_after.DEFAULT_SECONDS if reply.status == 429 else None
        return max(seconds, 1) if seconds <= _LONGEST_WAIT_SECONDS else None
