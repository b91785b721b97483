"""Verifying tokens with their issuer's current keys, which come from a file or from a JWKS URL."""

from hashlib import sha256

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger

from xcwado.auth.tokens.claims import BadToken, Grant, grant_of
from xcwado.auth.tokens.jwt import KeyRing, parse
from xcwado.config.errors import Invalid
from xcwado.config.settings import Limits, ServiceUrl, SigningKey, TokenSettings
from xcwado.config.signing_keys import read_published
from xcwado.net.errors import Cause, LinkError
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.side_client import fetch_once
from xcwado.net.tls import TlsContext, TlsContexts
from xcwado.refusal import Refusal, unavailable

REFRESH_SECONDS = 300
RETRY_SECONDS = 10  # between failed fetches, and between those that callers' tokens cause
KEEP_SECONDS = 3600  # for which the last good keys are used in an outage

REMEMBERED_TOKENS = 1024
NO_KEYS = "it publishes no usable signing key"

_log = Logger()


class TokenVerifier:
    """A verifier of one issuer's tokens, which caches its results until the keys change."""

    def __init__(
        self, runtime: Runtime, tokens: TokenSettings, contexts: TlsContexts, limits: Limits
    ) -> None:
        self._tokens = tokens
        self._published: _PublishedKeys | None = None
        if isinstance(tokens.keys, ServiceUrl):
            self._published = _PublishedKeys(runtime, tokens.keys, contexts[tokens.keys.tls], limits)
        self._ring = KeyRing(() if isinstance(tokens.keys, ServiceUrl) else tokens.keys)
        self._verified: dict[bytes, Grant] = {}  # by digest, least recently used first; valid for `_ring`

    def close(self) -> None:
        if self._published:
            self._published.close()

    async def grant(self, token: bytes) -> Grant:
        """What the token grants. The caller must check its times, since the result may be cached.

        Raises BadToken, or a 503 Refusal if the issuer's keys cannot be had.
        """
        digest, published = sha256(token).digest(), self._published
        # Parse before any fetch, so that a malformed token gets its 401 during an outage too.
        jwt = None if digest in self._verified else parse(token)
        fetches_before = published.fetches if published else 0
        if published:
            self._use_ring(await published.current())
        grant = self._verified.pop(digest, None)
        if grant is None:
            jwt = jwt or parse(token)
            verified = self._ring.verifies(jwt)
            if not verified and published:
                tried = self._ring
                if published.fetches == fetches_before:
                    self._use_ring(await published.searched())
                verified = self._ring is not tried and self._ring.verifies(jwt)
                if not verified and published.problem and not self._ring.names(jwt):
                    raise published.outage()  # the token may be good, and signed with a new key
            if not verified:
                raise BadToken("the token is not signed by a key of the issuer")
            grant = grant_of(jwt.claims, self._tokens)
            if len(self._verified) >= REMEMBERED_TOKENS:
                del self._verified[next(iter(self._verified))]
        self._verified[digest] = grant
        return grant

    def _use_ring(self, ring: KeyRing) -> None:
        if ring is not self._ring:
            self._ring = ring
            self._verified.clear()


class _PublishedKeys:
    """A cache of the keys at a JWKS URL. It has no timer: the requests that need keys refresh it."""

    def __init__(self, runtime: Runtime, service: ServiceUrl, tls: TlsContext, limits: Limits) -> None:
        self._runtime, self._service, self._tls, self._limits = runtime, service, tls, limits
        self._ring = KeyRing(())
        self._fetched = self._tried = self._searched = float("-inf")
        self._fetching: Deferred[None] | None = None
        self._fetch_ended = Signal()
        self._waiting = 0
        self.fetches = 0  # that have ended
        self.problem = ""  # what went wrong with the last fetch

    async def current(self) -> KeyRing:
        """The keys, fetched first if they are stale. It is the same object while they are the same."""
        if not self._within(self._fetched, REFRESH_SECONDS) or not self._ring.keys:
            if self.problem and self._usable:
                self._start_fetch()  # in the background, since the server was down last time
            else:
                return await self._renewed()
        return self._ring

    async def searched(self) -> KeyRing:
        """As `_renewed`, for a token that no known key verifies.

        The issuer may have changed its key just after a routine fetch, so only another search delays this.
        """
        if not self.problem and not self._within(self._searched, RETRY_SECONDS):
            self._searched, self._tried = self._runtime.clock.seconds(), float("-inf")
        return await self._renewed()

    async def _renewed(self) -> KeyRing:
        """The keys after a new fetch, unless there has just been one. Raises a 503 if there are none."""
        self._start_fetch()
        if self._fetching is not None:
            self._waiting += 1
            try:
                await self._fetch_ended.wait()
            finally:
                self._waiting -= 1
        if not self._usable:
            raise self.outage()
        return self._ring

    def outage(self) -> Refusal:
        return unavailable(
            "the keys to check tokens with cannot be had", f"{self._service.base}: {self.problem}"
        )

    def close(self) -> None:
        """Cancel a fetch, unless a request is waiting for it."""
        if self._fetching is not None and not self._waiting:
            self._fetching.cancel()

    @property
    def _usable(self) -> bool:
        return bool(self._ring.keys) and self._within(self._fetched, KEEP_SECONDS)

    def _within(self, moment: float, seconds: float) -> bool:
        # The clock may have been set back.
        return abs(self._runtime.clock.seconds() - moment) < seconds

    def _start_fetch(self) -> None:
        if self._fetching is None and not self._within(self._tried, RETRY_SECONDS):
            self._fetching = Deferred.fromCoroutine(self._fetch())
            self._fetching.addBoth(self._ended)

    async def _fetch(self) -> None:
        before = self.problem
        try:
            keys = await fetch_keys(self._runtime, self._service, self._tls, self._limits)
            if keys != self._ring.keys:  # an issuer that withdraws all its keys is believed
                self._ring = KeyRing(keys)
        except CancelledError:
            return
        except Exception as error:  # noqa: BLE001 - whatever it is, those who wait get a 503 that names it
            self.problem = str(LinkError.raised(error))
        else:
            self._fetched, self.problem = self._runtime.clock.seconds(), "" if keys else NO_KEYS
        if self.problem and self.problem != before:
            _log.warn("no token keys from {url}: {why}", url=str(self._service.base), why=self.problem)
        elif before and not self.problem:
            _log.info("token keys came from {url} again", url=str(self._service.base))

    def _ended(self, result: object) -> object:
        self._fetching, self._tried = None, self._runtime.clock.seconds()
        self.fetches += 1
        self._fetch_ended.fire()
        return result


async def fetch_keys(
    runtime: Runtime, service: ServiceUrl, tls: TlsContext, limits: Limits
) -> tuple[SigningKey, ...]:
    """The usable signing keys at a JWKS URL. Raises LinkError."""
    status, body, _ = await fetch_once(
        runtime, service, tls, limits, {"Accept": "application/jwk-set+json, application/json"}
    )
    if status != 200:
        raise LinkError("http", f"it answered {status}", Cause.UNUSABLE_ANSWER)
    try:
        return read_published(body)
    except Invalid as error:
        raise LinkError("http", f"its answer cannot be used: {error}", Cause.UNUSABLE_ANSWER) from None
