"""What the consumer sends in an Authorization header: a fixed value, or a token that it fetches (ITI-71)."""

from dataclasses import dataclass, field
from typing import Protocol

from xcwado.auth.oauth import ClientCredentials
from xcwado.config.settings import Limits, OAuthClient
from xcwado.consumer.outcome import TransferFailed
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.refusal import Refusal

_TELLING_CHARACTERS = 12


class ServerCredentials(Protocol):
    """The source of the Authorization header for one server. All the clients of a run share it."""

    async def authorization(self, runtime: Runtime) -> bytes:
        """Return the header's value. Raises TransferFailed."""

    def rejected(self, value: bytes) -> bool:
        """Report that the server answered 401 to `value`. Returns whether another value may be had."""


@dataclass(frozen=True)
class FixedCredentials:
    """ServerCredentials that never change, such as a token from a file."""

    value: bytes = field(repr=False)

    async def authorization(self, runtime: Runtime) -> bytes:
        return self.value

    def rejected(self, value: bytes) -> bool:
        return False


class FetchedCredentials:
    """ServerCredentials from an authorization server, fetched when first needed and renewed in time.

    Making one blocks, and raises StartError if the client's TLS identity cannot be used.
    """

    def __init__(self, client: OAuthClient, limits: Limits) -> None:
        self._client, self._limits = client, limits
        self._contexts = {client.endpoint.tls: TlsContext(client.endpoint.tls)}
        self._tokens: ClientCredentials | None = None

    async def authorization(self, runtime: Runtime) -> bytes:
        if self._tokens is None:
            self._tokens = ClientCredentials(
                runtime, self._client, self._contexts, self._limits, lambda _party, _description: None
            )
        try:
            return await self._tokens.authorization()
        except Refusal as refusal:
            raise TransferFailed(f"no token could be had from {refusal.detail}") from None

    def rejected(self, value: bytes) -> bool:
        return self._tokens is not None and self._tokens.rejected(value)


def without_secret(text: str, authorization: bytes) -> str:
    """Return a server's short `text`, or nothing if it repeats any stretch of the credentials it was sent."""
    secret = authorization.decode("latin-1").partition(" ")[2]
    length = min(len(secret), _TELLING_CHARACTERS)
    stretches = (text[start : start + length] for start in range(len(text) - length + 1))
    return "" if secret and any(stretch in secret for stretch in stretches) else text
