"""Asking the gateway: redirects, retries and the wait for a first byte."""

import contextlib
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import CancelledError

from xcwado.config.settings import Address, BaseUrl, Limits
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.reply import Reply
from xcwado.dicomweb.links import follow
from xcwado.net import retry_after
from xcwado.net.runtime import Runtime
from xcwado.net.side_client import SideClient, link_error
from xcwado.net.tls import TlsContext

ACCEPT = 'multipart/related; type="application/dicom"; transfer-syntax=*'

_REDIRECTS = frozenset({301, 302, 303, 307, 308})
_RETRIES = 3
_LONGEST_WAIT_SECONDS = 120


@dataclass(frozen=True)
class AllowedServers:
    """Whom the consumer may call, and as whom. Every URL is https."""

    gateway: BaseUrl
    others: tuple[BaseUrl, ...]  # where a redirect may lead
    tls: TlsContext
    limits: Limits
    others_option: str  # how the caller names `others`, for a message; empty if there can be none
    gateway_tls: TlsContext | None = None  # for the gateway alone, in place of `tls`
    name: str = "the gateway"  # or whichever server stands in its place


class ConsumerClient:
    """For one request at a time. Close it when done."""

    def __init__(self, runtime: Runtime, reach: AllowedServers) -> None:
        self._runtime = runtime
        self._reach = reach
        self._servers: dict[Address, SideClient] = {}

    async def get(
        self,
        target: str,
        request_id: str,
        asking: Callable[[BaseUrl], None],
        accept: str = ACCEPT,
        statuses: Container[int] = (200, 206),
    ) -> Reply:
        """One of `statuses`, or else TransferFailed. `asking` is told of each server before it is called."""
        base = self._reach.gateway
        url, redirects, retries = f"{base}{target}", 0, 0
        while True:
            asking(base)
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
        for server in self._servers.values():
            await server.close()

    def _name(self, base: BaseUrl) -> str:
        return self._reach.name if base == self._reach.gateway else str(base)

    async def _send(self, base: BaseUrl, url: str, request_id: str, accept: str) -> Reply:
        reach, limits = self._reach, self._reach.limits
        if base.address not in self._servers:
            own = reach.gateway_tls if base.address == reach.gateway.address else None
            self._servers[base.address] = SideClient(self._runtime, base.address, own or reach.tls, limits)
        try:
            asking = self._servers[base.address].send(url, {"Accept": accept, "X-Request-Id": request_id})
        except ValueError:
            raise TransferFailed("a redirect led to a malformed URL") from None
        timer = self._runtime.clock.callLater(limits.first_byte_seconds, asking.cancel)
        try:
            response: Any = await asking
        except Exception as error:
            if not timer.active():
                late = f"{self._name(base)} did not answer within {limits.first_byte_seconds:g} s"
                raise TransferFailed(late) from None
            if isinstance(error, CancelledError):
                raise
            cause = link_error(error)
            hopeless = base == reach.gateway and cause.stage != "http"
            raise TransferFailed(f"no reply from {base}: {cause}", hopeless=hopeless) from None
        finally:
            if timer.active():
                timer.cancel()
        return Reply(self._runtime, url, response, limits.silence_seconds)

    def _redirect(self, location: str, current: str, number: int) -> tuple[BaseUrl, str]:
        reach = self._reach
        if number > reach.limits.redirects:
            raise TransferFailed(f"there were more than {reach.limits.redirects} redirects")
        if found := follow(location, current, (reach.gateway, *reach.others)):
            base, target = found
            return base, f"{base.scheme}://{base.authority}{target}"
        if not location:
            raise TransferFailed("a redirect had no Location")
        place = location.partition("?")[0].partition("/studies/")[0][:200]
        if location.lower().startswith("http:"):
            raise TransferFailed(f"a redirect to {place} was not followed, since that is plain HTTP")
        remedy = (
            f"{reach.others_option} can allow it" if reach.others_option else f"it leaves {reach.gateway}"
        )
        raise TransferFailed(f"a redirect to {place} was not followed; {remedy}")

    def _retry_after(self, reply: Reply) -> float | None:
        """None if the reply does not ask us to wait, or asks for too long."""
        if reply.status not in retry_after.ASKS_TO_WAIT:
            return None
        seconds = retry_after.seconds_to_wait(reply.header("Retry-After"), self._runtime.clock.seconds())
        if seconds is None:  # a 503 may then be for good, but a 429 always passes
            return retry_after.DEFAULT_SECONDS if reply.status == 429 else None
        return max(seconds, 1) if seconds <= _LONGEST_WAIT_SECONDS else None
