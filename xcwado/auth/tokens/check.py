"""Finding a request's user from its Authorization header."""

from xcwado.audit.events import User
from xcwado.auth.tokens.claims import BadToken, LacksScope
from xcwado.config.settings import Limits, TokenSettings
from xcwado.net.http1 import Fields
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import Refusal

_CHALLENGE = 'Bearer realm="xcwado"'


class TokenCheck:
    """One listener's check of bearer tokens. Call `close` when the listener is no longer configured."""

    def __init__(
        self, runtime: Runtime, tokens: TokenSettings, contexts: TlsContexts, limits: Limits
    ) -> None:
        # This loads joserfc and treq, which a node with no `tokens` does not need.
        from xcwado.auth.tokens.verifier import TokenVerifier

        self.tokens = tokens
        self._clock = runtime.clock
        self._verifier = TokenVerifier(runtime, tokens, contexts, limits)

    async def user(self, fields: Fields) -> User:
        """The user whom the request's token names. It waits only if the issuer's keys must be fetched.

        Raises a 401 Refusal for a missing or bad token, and also for a missing scope, as IUA wants. Raises a
        503 if the keys cannot be had.
        """
        try:
            grant = await self._verifier.grant(_bearer(fields))
            grant.check_time(self._clock.seconds())
        except BadToken as error:
            challenge = f'{_CHALLENGE}, error="{error.code}", error_description="{error}"'
            if isinstance(error, LacksScope):
                challenge += f', scope="{" ".join(self.tokens.scopes)}"'
            raise _unauthorized(str(error), challenge) from None
        return grant.user

    def close(self) -> None:
        self._verifier.close()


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
