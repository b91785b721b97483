"""From a request's Authorization header to its user."""

from hashlib import sha256

from xcwado.audit.events import User
from xcwado.config.settings import Limits, Service, Tokens
from xcwado.gateway.tokens.claims import Grant, LacksScope, grant_of
from xcwado.gateway.tokens.jwks import PublishedKeys
from xcwado.gateway.tokens.jwt import BadToken, KeyRing, parse
from xcwado.net.http1 import Fields
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal

REMEMBERED_TOKENS = 1024

_CHALLENGE = 'Bearer realm="xcwado"'


class TokenCheck:
    def __init__(self, runtime: Runtime, tokens: Tokens, contexts: TlsContexts, limits: Limits) -> None:
        self.tokens = tokens
        self._clock = runtime.clock
        self._published: PublishedKeys | None = None
        if isinstance(tokens.keys, Service):
            self._published = PublishedKeys(runtime, tokens.keys, contexts[tokens.keys.tls], limits)
        self._ring = KeyRing(() if isinstance(tokens.keys, Service) else tokens.keys)
        self._verified: dict[bytes, Grant] = {}  # under `_ring`, by digest, the least recently used first

    async def user(self, fields: Fields) -> User:
        """Raises a 401, which IUA wants for a missing scope too, or a 503. Waits only to fetch keys."""
        try:
            grant = await self._grant(_bearer(fields))
            grant.check_time(self._clock.seconds())
        except BadToken as error:
            challenge = f'{_CHALLENGE}, error="{error.code}", error_description="{error}"'
            if isinstance(error, LacksScope):
                challenge += f', scope="{" ".join(self.tokens.scopes)}"'
            raise _unauthorized(str(error), challenge) from None
        return grant.user

    def close(self) -> None:
        if self._published:
            self._published.close()

    async def _grant(self, token: bytes) -> Grant:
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
            grant = grant_of(jwt.claims, self.tokens)
            if len(self._verified) >= REMEMBERED_TOKENS:
                del self._verified[next(iter(self._verified))]
        self._verified[digest] = grant
        return grant

    def _use(self, ring: KeyRing) -> None:
        if ring is not self._ring:
            self._ring = ring
            self._verified.clear()


def _bearer(fields: Fields) -> bytes:
    given = fields.get(b"authorization", [b""])
    if len(given) > 1:  # an upstream that they are forwarded to might read the one that was not checked
        raise BadToken("there is more than one Authorization header")
    scheme, _, token = given[0].partition(b" ")
    if scheme.lower() != b"bearer":
        raise _unauthorized("a bearer token is required", _CHALLENGE)  # RFC 6750, 3.1: no error code
    return token.strip()


def _unauthorized(cause: str, challenge: str) -> Refusal:
    return Refusal(401, cause, headers=[(b"WWW-Authenticate", challenge.encode("ascii"))])
