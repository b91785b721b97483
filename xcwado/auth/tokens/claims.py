"""What the claims of a verified token grant, and to whom (IHE IUA). No I/O."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from xcwado.audit.events import Code, User
from xcwado.config.settings import TokenSettings
from xcwado.text import printable

LEEWAY_SECONDS = 30

_SUBJECT_CHARACTERS = 255  # as OpenID Connect has it; cutting one could make two users look alike
_PURPOSES = 4
_LATEST = 2**40  # past any real time, and short of one in milliseconds


class BadToken(Exception):
    """The error for a token that is not accepted.

    Its message goes into a WWW-Authenticate header, so it is fixed ASCII text with no quotes, and holds
    nothing from the token.
    """

    code = "invalid_token"  # RFC 6750, 3.1


class LacksScope(BadToken):
    """The error for a token that is valid, but lacks a scope that the listener requires."""

    code = "insufficient_scope"


class Grant(NamedTuple):
    """The user whom a verified token names, and the times between which the token is valid."""

    user: User
    begins: float
    ends: float

    def check_time(self, now: float) -> None:
        """Raise BadToken unless the token is valid at `now`, give or take LEEWAY_SECONDS."""
        if now >= self.ends + LEEWAY_SECONDS:
            raise BadToken("the token has expired")
        if now < self.begins - LEEWAY_SECONDS:
            raise BadToken("the token is not valid yet")


def grant_of(claims: dict[str, Any], tokens: TokenSettings) -> Grant:
    """Check the issuer, audience, subject and scopes. Raises BadToken. The times are only read."""
    if claims.get("iss") != tokens.issuer:
        raise BadToken("the token is from another issuer")
    named = _listed(claims.get("aud"))
    audience = next((ours for ours in tokens.audiences if ours in named), None)
    if audience is None:
        raise BadToken("the token is for another audience")
    if "exp" not in claims:
        raise BadToken("the token has no expiry time")
    ends, *starts = (_time(claims, name) for name in ("exp", "nbf", "iat"))
    subject = claims.get("sub")
    if not isinstance(subject, str) or not subject.strip() or len(subject) > _SUBJECT_CHARACTERS:
        raise BadToken(f"the token needs a subject of 1 to {_SUBJECT_CHARACTERS} characters")
    scopes = _listed(claims.get("scope", claims.get("scp")))
    granted = {scope for text in scopes if isinstance(text, str) for scope in text.split(" ")}
    if not granted.issuperset(tokens.scopes):
        raise LacksScope("the token lacks a scope that is required here")
    iua = _object(_object(claims.get("extensions")).get("ihe_iua"))
    name = _text(iua.get("subject_name"), 128)
    purposes = tuple(islice(_codes(iua.get("purpose_of_use")), _PURPOSES))
    return Grant(User(printable(subject, 512), tokens.issuer, audience, name, purposes), max(starts), ends)


def _time(claims: dict[str, Any], name: str) -> float:
    value = claims.get(name, 0)
    if type(value) not in (int, float) or not 0 <= value < _LATEST:  # NaN fails too
        raise BadToken(f"the {name} of the token is not a time in seconds")
    return float(value)


def _codes(value: Any) -> Iterator[Code]:
    """FHIR Codings. Some servers give one by itself, or only its code."""
    for item in _listed(value):
        coding = {"code": item} if isinstance(item, str) else _object(item)
        if code := _text(coding.get("code"), 64):
            yield Code(code, _text(coding.get("system"), 128), _text(coding.get("display"), 64))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _object(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _text(value: Any, limit: int) -> str:
    return printable(" ".join(value.split()), limit) if isinstance(value, str) else ""
