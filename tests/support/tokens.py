"""Tokens and keys, made without the JOSE library that the product checks them with."""

import base64
import hmac
import json
from functools import cache

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from tests.support.wire import response

ISSUER, AUDIENCE = "https://login.test", "https://gateway.test"


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _number(value, size=None):
    return b64(value.to_bytes(size or (value.bit_length() + 7) // 8))


@cache
def rsa_key(bits=2048):
    return rsa.generate_private_key(65537, bits)


class Signer:
    def __init__(self, algorithm="ES256", kid="one", key=None):
        self.algorithm, self.kid = algorithm, kid
        makers = {
            "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
            "EdDSA": ed25519.Ed25519PrivateKey.generate,
            "HS256": lambda: b"a shared secret of thirty-two bytes",
        }
        self.key = key or makers.get(algorithm, rsa_key)()

    @property
    def jwk(self):
        if self.algorithm == "HS256":
            members = {"kty": "oct", "k": b64(self.key)}
        elif self.algorithm == "EdDSA":
            members = {"kty": "OKP", "crv": "Ed25519", "x": b64(self.key.public_key().public_bytes_raw())}
        elif self.algorithm == "ES256":
            point = self.key.public_key().public_numbers()
            members = {"kty": "EC", "crv": "P-256", "x": _number(point.x, 32), "y": _number(point.y, 32)}
        else:
            numbers = self.key.public_key().public_numbers()
            members = {"kty": "RSA", "n": _number(numbers.n), "e": _number(numbers.e)}
        return members | ({"kid": self.kid} if self.kid else {})

    @property
    def pem(self):
        return self.key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)

    def token(self, now, header=None, **claims):
        """Good for five minutes from `now`. A claim or header member of None is left out."""
        usual = {"iss": ISSUER, "aud": AUDIENCE, "sub": "dr-who", "iat": int(now), "exp": int(now) + 300}
        parts = ({"alg": self.algorithm, "kid": self.kid} | (header or {}), usual | claims)
        signed = ".".join(
            b64(json.dumps({k: v for k, v in p.items() if v is not None}).encode()) for p in parts
        )
        return f"{signed}.{b64(self._sign(signed.encode()))}"

    def _sign(self, data):
        if self.algorithm == "HS256":
            return hmac.digest(self.key, data, "sha256")
        if self.algorithm == "EdDSA":
            return self.key.sign(data)
        if self.algorithm == "ES256":
            return b"".join(
                n.to_bytes(32) for n in decode_dss_signature(self.key.sign(data, ec.ECDSA(SHA256())))
            )
        pad = padding.PSS(padding.MGF1(SHA256()), 32) if self.algorithm == "PS256" else padding.PKCS1v15()
        return self.key.sign(data, pad, SHA256())


def jwks(*keys):
    """Each is a Signer or a JWK."""
    return json.dumps({"keys": [getattr(key, "jwk", key) for key in keys]}).encode()


def json_response(body, status=200, **headers):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    return response(data, status, "application/json", **headers)


def tokens_section(keys, **more):
    """A listener's `tokens`; `keys` is a file's name or a URL."""
    return {"issuer": ISSUER, "audience": AUDIENCE, "jwks": keys, **more}


def bearer(token):
    return f"Authorization: Bearer {token}"
