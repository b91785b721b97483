"""The consumer's HTTP client: redirects, retries, timeouts, and a reply that is read at the caller's pace."""

import contextlib
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import CancelledError
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone
from twisted.web.http import PotentialDataLoss

from xcwado.config.settings import Address, BaseUrl, Limits
from xcwado.consumer.finding.iti67 import FHIR_JSON, cause_in
from xcwado.consumer.outcome import TransferFailed
from xcwado.dicomweb.links import follow
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER
from xcwado.net import retry_after
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.side_client import SideClient, is_gzipped, link_error
from xcwado.net.tls import TlsContext

ACCEPT = 'multipart/related; type="application/dicom"; transfer-syntax=*'

_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_RETRIES = 3
_LONGEST_WAIT_SECONDS = 120
_MAX_OUTCOME_BYTES = 64 * 1024


class StreamedReply(Protocol):
    """An HTTP response whose body is pulled with `read`. The connection is paused between reads.

    `response` is an unbuffered one from SideClient. A `gzipped` body is left compressed. Always `close` the
    reply.
    """

    transport: Any

    def __init__(self, runtime: Runtime, url: str, response: Any, silence_seconds: float) -> None:
        self.url = url
        self.status: int = response.code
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

    async def cause(self) -> str:
        """Read why the server refused: the first line of plain text, or what an OperationOutcome says."""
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
    """The servers that the consumer may call, and its TLS identity towards them. Every URL is https."""

    gateway: BaseUrl
    others: tuple[BaseUrl, ...]  # where a redirect may lead
    tls: TlsContext
    limits: Limits
    others_option: str  # how the caller names `others`, for a message; empty if there can be none
    gateway_tls: TlsContext | None = None  # for the gateway alone, in place of `tls`
    name: str = "the gateway"  # what messages call `gateway`, which may be another kind of server


class ConsumerClient:
    """A client that sends GET requests to the gateway, one at a time. Close it when done.

    It follows a redirect only to an allowed server, and tries again when a server asks it to wait.
    """

    def __init__(self, runtime: Runtime, servers: AllowedServers) -> None:
        self._runtime = runtime
        self._servers = servers
        self._clients: dict[Address, SideClient] = {}

    async def get(
        self,
        target: str,
        request_id: str,
        on_server: Callable[[BaseUrl], None],
        accept: str = ACCEPT,
        statuses: Container[int] = (200, 206),
    ) -> StreamedReply:
        """Request `target`, below the gateway's base URL, and return a reply with one of `statuses`.

        Anything else raises TransferFailed. `on_server` is called with each server before it is asked.
        """
        base = self._servers.gateway
        url, redirects, retries = f"{base}{target}", 0, 0
        while True:
            on_server(base)
            reply = await self._send(base, url, request_id, accept)
            if reply.status in statuses:
                return reply
            with contextlib.closing(reply):
                if reply.status in _REDIRECTS:
                    redirects += 1
                    base, url = self._redirect(reply.header("Location"), url, redirects)
                    continue
                wait = self._retry_after(reply) if retries < _RETRIES else None
                if wait is None:
                    cause = (await reply.cause()).removeprefix(f"{reply.status} ")
                    text = f"{self._name(base)} answered {reply.status}{f' ({cause})' if cause else ''}"
                    raise TransferFailed(text, status=reply.status)
            retries += 1
            await self._runtime.sleep(wait)

    async def close(self) -> None:
        for client in self._clients.values():
            await client.close()

    def _name(self, base: BaseUrl) -> str:
        return self._servers.name if base == self._servers.gateway else str(base)

    async def _send(self, base: BaseUrl, url: str, request_id: str, accept: str) -> StreamedReply:
        servers, limits = self._servers, self._servers.limits
        if base.address not in self._clients:
            own = servers.gateway_tls if base.address == servers.gateway.address else None
            self._clients[base.address] = SideClient(self._runtime, base.address, own or servers.tls, limits)
        try:
            sending = self._clients[base.address].send(url, {"Accept": accept, "X-Request-Id": request_id})
        except ValueError:
            raise TransferFailed("a redirect led to a malformed URL") from None
        timer = self._runtime.clock.callLater(limits.first_byte_seconds, sending.cancel)
        try:
            response: Any = await sending
        except Exception as error:
            if not timer.active():
                late = f"{self._name(base)} did not answer within {limits.first_byte_seconds:g} s"
                raise TransferFailed(late) from None
            if isinstance(error, CancelledError):
                raise
            cause = link_error(error)
            fatal = base == servers.gateway and cause.stage != "http"
            raise TransferFailed(f"no reply from {base}: {cause}", fatal=fatal) from None
        finally:
            if timer.active():
                timer.cancel()
        return StreamedReply(self._runtime, url, response, limits.silence_seconds)

    def _redirect(self, location: str, current: str, number: int) -> tuple[BaseUrl, str]:
        servers = self._servers
        if number > servers.limits.redirects:
            raise TransferFailed(f"there were more than {servers.limits.redirects} redirects")
        if found := follow(location, current, (servers.gateway, *servers.others)):
            base, target = found
            return base, f"{base.scheme}://{base.authority}{target}"
        if not location:
            raise TransferFailed("a redirect had no Location")
        place = location.partition("?")[0].partition("/studies/")[0][:200]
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
