"""Bearer tokens, the keys that sign them, and a token endpoint's answers."""

import base64
import hmac
import json
from types import SimpleNamespace

from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from tests.fuzz.target import LIMITS, expect, target
from tests.support.tokens import AUDIENCE, ISSUER, Signer, b64, jwks
from xcwado.auth.oauth import read_answer
from xcwado.auth.tokens import jwt
from xcwado.auth.tokens.claims import BadToken, grant_of
from xcwado.config.errors import Invalid
from xcwado.config.settings import TokenSettings
from xcwado.config.signing_keys import read_key_file, read_published
from xcwado.net.errors import LinkError

_NOW = 1_800_000_000
_HMAC = Signer("HS256", "h")
_EDWARDS = Signer("EdDSA", "d", ed25519.Ed25519PrivateKey.from_private_bytes(bytes(range(32))))
_CURVE = Signer("ES256", "e", ec.derive_private_key(2**200 + 1, ec.SECP256R1()))
_RSA = {"kty": "RSA", "kid": "r", "n": b64(bytes(range(255, 0, -1)) + b"\1"), "e": "AQAB", "use": "sig"}
_KEYS = read_key_file(jwks(_HMAC, _EDWARDS, _CURVE, _RSA))
_RING, _WANTED = jwt.KeyRing(_KEYS), TokenSettings(ISSUER, (AUDIENCE,), _KEYS, ("images",))
_IUA = {"subject_name": "Zoë", "purpose_of_use": [{"code": "TREAT", "system": "urn:oid:2.9"}, "ETREAT"]}
_CLAIMS = {"iss": ISSUER, "aud": [AUDIENCE], "sub": "u", "exp": _NOW + 9, "nbf": _NOW, "scope": "a images"}
_SIGNED = [signer.token(_NOW, scope="images") for signer in (_HMAC, _EDWARDS)]


def _grant(token):
    parsed = jwt.parse(token)
    if not _RING.verifies(parsed):
        return None
    grant = grant_of(parsed.claims, _WANTED)
    grant.check_time(_NOW)
    return grant


def _content_and_signature(token):
    """The signature is decoded, since the spare bits of its last character mean nothing."""
    content, _, signature = token.rpartition(".")
    return content, base64.urlsafe_b64decode(signature + "==")


def _was_signed_here(data, _granted):
    expect(_content_and_signature(data.decode()) in map(_content_and_signature, _SIGNED), "a forgery passed")


@target(*_SIGNED, refusals=BadToken, largest=LIMITS.header_bytes, verify=_was_signed_here)
def jwt_compact(data):
    return _grant(data)


def _signed(header, claims):
    content = f"{b64(header)}.{b64(claims)}".encode()
    return content + b"." + b64(hmac.digest(_HMAC.key, content, "sha256")).encode()


def _names_hmac(data, _granted):
    expect(json.loads(data)["alg"] == "HS256", "an HMAC passed as another algorithm's signature")


@target(
    *(json.dumps({"alg": name, "typ": "at+jwt"}) for name in ("HS256", "ES256", "PS256", "EdDSA")),
    refusals=BadToken,
    largest=LIMITS.header_bytes,
    verify=_names_hmac,
)
def jwt_header(data):
    return _grant(_signed(data, json.dumps(_CLAIMS).encode()))


@target(
    json.dumps(_CLAIMS | {"extensions": {"ihe_iua": _IUA}}), refusals=BadToken, largest=LIMITS.header_bytes
)
def jwt_claims(data):
    return _grant(_signed(b'{"alg":"HS256"}', data))


@target(jwks(_EDWARDS, _CURVE, _RSA | {"alg": "RS256", "key_ops": ["verify"]}, _HMAC), refusals=Invalid)
def jwks_published(data):
    keys = read_published(data)
    expect(not any(key.secret for key in keys), "a published secret is trusted")
    return keys and jwt.KeyRing(keys).keys


@target(_EDWARDS.pem + _CURVE.pem, json.dumps(_HMAC.jwk), refusals=Invalid)
def signing_key_file(data):
    return jwt.KeyRing(read_key_file(data)).keys


@target(
    '{"access_token": "a.b-c", "token_type": "Bearer", "expires_in": 300}',
    '{"error": "x"}',
    refusals=LinkError,
)
def oauth_answer(data):
    header, seconds = read_answer(SimpleNamespace(status=400 if b"error" in data else 200, body=data))
    expect(header.decode("ascii").isprintable() and 0 < seconds < float("inf"), "the token cannot be used")
    return header, seconds
