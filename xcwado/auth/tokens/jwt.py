"""Parsing a signed JWT (RFC 7519), and verifying its signature. No I/O."""

import base64
import json
import re
from typing import Any, NamedTuple

from joserfc.jws import JWSRegistry

from xcwado.auth.tokens.claims import BadToken
from xcwado.config.settings import KIB, SigningKey
from xcwado.config.signing_keys import ALGORITHMS, imported

MAX_TOKEN_BYTES = 32 * KIB

_COMPACT = re.compile(rb"(([A-Za-z0-9_-]+)\.([A-Za-z0-9_-]+))\.([A-Za-z0-9_-]*)")
_MALFORMED = "the token is not a signed JWT"


class Jwt(NamedTuple):
    """A parsed token. Nothing in it is to be believed until a KeyRing has verified it."""

    algorithm: str
    key_id: str | None
    signed: bytes
    signature: bytes
    claims: dict[str, Any]


def parse(token: bytes) -> Jwt:
    """Parse a token in compact form, without verifying it. Raises BadToken.

    The header's jku, jwk, x5u and x5c are never read: a token has no say in which keys are trusted.
    """
    if len(token) > MAX_TOKEN_BYTES:
        raise BadToken("the token is too long")
    found = _COMPACT.fullmatch(token)
    if not found:
        raise BadToken(_MALFORMED)
    try:
        header, claims = (json.loads(_decode(part).decode()) for part in found.group(2, 3))
        signature = _decode(found[4])
    except (ValueError, RecursionError):
        raise BadToken(_MALFORMED) from None
    if not isinstance(header, dict) or not isinstance(claims, dict):
        raise BadToken(_MALFORMED)
    algorithm, key_id = header.get("alg"), header.get("kid")
    if not isinstance(algorithm, str) or algorithm not in ALGORITHMS:
        raise BadToken("the token is not signed with an accepted algorithm")
    if not isinstance(key_id, str | None):
        raise BadToken(_MALFORMED)
    if "crit" in header:  # RFC 7515, 4.1.11
        raise BadToken("the token needs a JWS extension that is not supported")
    return Jwt(algorithm, key_id, found[1], signature, claims)


def _decode(part: bytes) -> bytes:
    return base64.urlsafe_b64decode(part + b"=" * (-len(part) % 4))


class KeyRing:
    """A fixed set of an issuer's keys, ready to verify signatures."""

    def __init__(self, keys: tuple[SigningKey, ...]) -> None:
        self.keys = keys
        self._imported = [(key, imported(key.members)) for key in keys]

    def names(self, jwt: Jwt) -> bool:
        """Whether one of the keys has the id that the token gives."""
        return jwt.key_id is not None and any(key.id == jwt.key_id for key in self.keys)

    def verifies(self, jwt: Jwt) -> bool:
        """Whether one of the keys signed the token. A key with no id, as from PEM, is always tried."""
        algorithm = JWSRegistry.algorithms[jwt.algorithm]
        return any(
            algorithm.verify(jwt.signed, jwt.signature, material)
            for key, material in self._imported
            if jwt.algorithm in key.algorithms and (None in (key.id, jwt.key_id) or key.id == jwt.key_id)
        )
