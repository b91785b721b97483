"""This node's own access token for an upstream, by OAuth client credentials (ITI-71; RFC 6749, 4.4)."""

import base64
import json
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote_plus, urlencode

from twisted.internet.defer import Deferred

from xcwado.audit.events import Party
from xcwado.config.settings import Limits, OAuthClient
from xcwado.net.errors import LinkError
from xcwado.net.runtime import Runtime, Signal, start_task
from xcwado.net.side_client import RequestHeaders, SideResponse, fetch_once
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal

EARLY_SECONDS = 30  # a token is renewed this long before it expires, or at half of a short life
PAUSE_SECONDS = 5  # after a failed fetch, and between fetches that an upstream's 401 causes
UNSTATED_SECONDS = 300  # the lifetime of a token that comes with no usable `expires_in`
LONGEST_SECONDS = 24 * 3600

_TOKEN = re.compile(r"[!-~]{1,32768}")
# RFC 6749, 5.2 and RFC 8707. Other text from the server is never shown, since it may repeat the secret.
_ERRORS = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
    "invalid_target",
)


class ClientCredentials:
    """An OAuth client that fetches, caches and renews this node's token for one upstream.

    Concurrent callers share one fetch. It holds no connection or timer between fetches, so there is nothing
    to close.
    """

    def __init__(
        self,
        runtime: Runtime,
        client: OAuthClient,
        contexts: TlsContexts,
        limits: Limits,
        tls_failed: Callable[[Party, str], None],
    ) -> None:
        self._runtime, self._client, self._limits = runtime, client, limits
        self._tls = contexts[client.endpoint.tls]
        self._tls_failed = tls_failed
        self._value: bytes | None = None
        self._renew_at = self._expires = self._failed_at = self._rejected_at = float("-inf")
        self._problem = ""
        self._fetching: Deferred[None] | None = None
        self._fetch_ended = Signal()
        self._waiting = 0

    async def authorization(self) -> bytes:
        """The value for an Authorization header. It waits only if there is no fresh token.

        Raises a 502 Refusal if no valid token can be had. Cancelling it cancels the fetch only if nobody else
        waits.
        """
        clock = self._runtime.clock
        if self._value is not None and clock.seconds() < self._renew_at:
            return self._value
        if self._fetching is None and not self._is_recent(self._failed_at):
            self._fetching = start_task(self._fetch(), self._failed)
            self._fetching.addBoth(self._ended)
        if self._fetching is not None:
            await self._wait()
        if self._value is None or clock.seconds() >= self._expires:
            where = f"{self._client.endpoint.base}: {self._problem}"
            raise Refusal(502, "the gateway could not get its own token for the upstream", where)
        return self._value

    def rejected(self, value: bytes) -> bool:
        """Report that the upstream answered 401 to `value`. Returns whether a retry is worthwhile."""
        if value == self._value:
            if self._is_recent(self._rejected_at):
                return False  # the upstream refuses new tokens too
            self._value, self._rejected_at = None, self._runtime.clock.seconds()
        return True

    def _is_recent(self, moment: float) -> bool:
        return abs(self._runtime.clock.seconds() - moment) < PAUSE_SECONDS

    async def _wait(self) -> None:
        self._waiting += 1
        try:
            await self._fetch_ended.wait()
        finally:
            self._waiting -= 1
            if not self._waiting and self._fetching is not None:
                self._fetching.cancel()

    async def _fetch(self) -> None:
        client = self._client
        answer = await fetch_once(self._runtime, client.endpoint, self._tls, self._limits, *_request(client))
        self._value, lifetime = read_answer(answer)
        self._expires = self._runtime.clock.seconds() + lifetime
        self._renew_at = self._expires - min(EARLY_SECONDS, lifetime / 2)

    def _failed(self, raised: Exception) -> None:
        error, base = LinkError.raised(raised), self._client.endpoint.base
        self._failed_at, self._problem = self._runtime.clock.seconds(), str(error)
        if error.stage == "tls":
            self._tls_failed(Party(str(base), base.address.host), f"TLS with {base} failed: {error}")

    def _ended(self, result: object) -> object:
        self._fetching = None
        self._fetch_ended.fire()
        return result


def _request(client: OAuthClient) -> tuple[RequestHeaders, bytes]:
    pair = f"{quote_plus(client.id)}:{quote_plus(client.secret)}"  # RFC 6749, 2.3.1
    headers: RequestHeaders = {
        "Authorization": b"Basic " + base64.b64encode(pair.encode()),
        "Content-Type": "application/x-www-form-urlencoded",
        "Accept": "application/json",
    }
    form = {"grant_type": "client_credentials", "scope": " ".join(client.scopes), "resource": client.resource}
    return headers, urlencode({name: value for name, value in form.items() if value}).encode()


def read_answer(answer: SideResponse) -> tuple[bytes, float]:
    """Parse a token response to a header value and its lifetime in seconds. Raises LinkError."""
    try:
        document = json.loads(answer.body)
    except (ValueError, RecursionError):
        document = None
    members = document if isinstance(document, dict) else {}
    if answer.status != 200:
        code = f" ({members['error']})" if members.get("error") in _ERRORS else ""
        raise LinkError("http", f"it answered {answer.status}{code}")
    token, kind = members.get("access_token"), members.get("token_type", "bearer")
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise LinkError("http", "its answer holds no usable access_token")
    if not isinstance(kind, str) or kind.lower() != "bearer":
        raise LinkError("http", "its token_type is not Bearer")
    return b"Bearer " + token.encode(), _lifetime(members.get("expires_in"))


def _lifetime(stated: Any) -> float:
    try:
        seconds = float(stated)  # some servers send it as text
    except (TypeError, ValueError, OverflowError):
        return UNSTATED_SECONDS
    return min(max(seconds, 1), LONGEST_SECONDS) if seconds > 0 else UNSTATED_SECONDS
