"""From a token to what it grants, under the issuer's present keys."""

from hashlib import sha256

from xcwado.auth.tokens.claims import BadToken, Grant, grant_of
from xcwado.auth.tokens.jwks import PublishedKeys
from xcwado.auth.tokens.jwt import KeyRing, parse
from xcwado.config.settings import Limits, ServiceUrl, TokenSettings
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts

REMEMBERED_TOKENS = 1024


class TokenVerifier:
    def __init__(
        self, runtime: Runtime, tokens: TokenSettings, contexts: TlsContexts, limits: Limits
    ) -> None:
        self._tokens = tokens
        self._published: PublishedKeys | None = None
        if isinstance(tokens.keys, ServiceUrl):
            self._published = PublishedKeys(runtime, tokens.keys, contexts[tokens.keys.tls], limits)
        self._ring = KeyRing(() if isinstance(tokens.keys, ServiceUrl) else tokens.keys)
        self._verified: dict[bytes, Grant] = {}  # under `_ring`, by digest, the least recently used first

    def close(self) -> None:
        if self._published:
            self._published.close()

    async def grant(self, token: bytes) -> Grant:
        """Its times are for the caller to check, since a grant is remembered."""
        digest, published = sha256(token).digest(), self._published
        # Before any fetch, so that what is no token at all gets its 401 in an outage too.
        jwt = None if digest in self._verified else parse(token)
        if published:
            self._use(await published.current())
        grant = self._verified.pop(digest, None)
        if grant is None:
            jwt = jwt or parse(token)
            verified = self._ring.verifies(jwt)
            if not verified and published:
                tried = self._ring
                self._use(await published.renewed())
                verified = self._ring is not tried and self._ring.verifies(jwt)
                if not verified and published.problem and not self._ring.names(jwt):
                    raise published.outage()  # it may be a new key, and the token good
            if not verified:
                raise BadToken("the token is not signed by a key of the issuer")
            grant = grant_of(jwt.claims, self._tokens)
            if len(self._verified) >= REMEMBERED_TOKENS:
                del self._verified[next(iter(self._verified))]
        self._verified[digest] = grant
        return grant

    def _use(self, ring: KeyRing) -> None:
        if ring is not self._ring:
            self._ring = ring
            self._verified.clear()
