"""Reading the keys that tokens are signed with, from a JWK Set (RFC 7517) or PEM.

The readers raise Invalid, and no message repeats a key. Importing this module loads joserfc.
"""

import json
import re
import warnings
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_public_key
from joserfc.errors import JoseError, SecurityWarning
from joserfc.jwk import JWKRegistry, Key

from xcwado.config import decoding
from xcwado.config.errors import Invalid
from xcwado.config.settings import SigningKey

MAX_KEYS = 100

_MEMBERS = {"RSA": ("n", "e"), "EC": ("crv", "x", "y"), "OKP": ("crv", "x"), "oct": ("k",)}
_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
_UNSUPPORTED = "is damaged, or of a kind that is not supported"
_CURVES = {
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("EC", "P-521"): ("ES512",),
    ("OKP", "Ed25519"): ("EdDSA", "Ed25519"),
    ("OKP", "Ed448"): ("EdDSA", "Ed448"),
}
_HMAC_BYTES = {"HS256": 32, "HS384": 48, "HS512": 64}  # RFC 7518, 3.2
ALGORITHMS = frozenset({*_RSA, *_HMAC_BYTES, *(name for names in _CURVES.values() for name in names)})

_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----[^-]*-----END \1-----")
_PRIVATE = "is a private key; give the gateway only the public one"


def read_key_file(data: bytes) -> tuple[SigningKey, ...]:
    """The signing keys in the operator's own file. Any one that is unusable is an error."""
    text = decoding.decode(data).strip()
    if text.startswith("{") or "-----BEGIN" not in text:
        entries = _entries(text)
    elif "PRIVATE KEY-----" in text:
        raise Invalid(f"this {_PRIVATE}")
    else:
        entries = [_from_pem(block[1], block[0].encode()) for block in _PEM.finditer(text)]
    found = []
    for number, entry in enumerate(entries, 1):
        try:
            found.append(_key(entry))
        except Invalid as error:
            raise Invalid(f"key {number} {error}") from None
    if not any(found):
        raise Invalid("there is no signing key in it")
    return tuple(key for key in found if key)


def read_published(data: bytes) -> tuple[SigningKey, ...]:
    """The keys in a server's JWK Set, less any that is unusable or symmetric.

    A shared secret that anyone can fetch is no secret.
    """
    found = []
    for entry in _entries(data):
        try:
            key = _key(entry)
        except Invalid:
            continue
        if key and not key.secret:
            found.append(key)
    return tuple(found)


def imported(members: tuple[tuple[str, str], ...]) -> Key:
    """joserfc's key object for a `SigningKey.members`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SecurityWarning)  # weak keys are refused here, in plainer words
        return JWKRegistry.import_key(dict(members))


def _entries(text: str | bytes) -> list[Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    entries = None
    if isinstance(document, dict):
        entries = [document] if "kty" in document else document.get("keys")
    if not isinstance(entries, list):
        raise Invalid('expected a JWK Set, which is JSON with a list of "keys"')
    if len(entries) > MAX_KEYS:
        raise Invalid(f"there are more than {MAX_KEYS} keys")
    return entries


def _from_pem(label: str, block: bytes) -> Any:
    try:
        if label == "CERTIFICATE":
            public: Any = x509.load_pem_x509_certificate(block).public_key()
        else:
            public = load_pem_public_key(block)
        kinds = ((rsa.RSAPublicKey, "RSA"), (ec.EllipticCurvePublicKey, "EC"))
        kind = next((name for kind, name in kinds if isinstance(public, kind)), "OKP")
        pem = public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SecurityWarning)
            return JWKRegistry.import_key(pem, kind).as_dict()
    except (ValueError, TypeError, KeyError, UnsupportedAlgorithm, x509.InvalidVersion, JoseError):
        raise Invalid("a PEM block is not a certificate or public key for RSA, ECDSA or EdDSA") from None


def _key(entry: Any) -> SigningKey | None:
    """None for a key that is meant for something other than signatures."""
    if not isinstance(entry, dict):
        raise Invalid("is not a JSON object")
    operations = entry.get("key_ops", ["verify"])
    if entry.get("use", "sig") != "sig" or not isinstance(operations, list) or "verify" not in operations:
        return None
    kind, name, only = entry.get("kty"), entry.get("kid"), entry.get("alg")
    if not isinstance(kind, str) or kind not in _MEMBERS:
        raise Invalid('needs a "kty" of RSA, EC, OKP or oct')
    if "d" in entry:
        raise Invalid(_PRIVATE)
    members = tuple((member, entry.get(member)) for member in ("kty", *_MEMBERS[kind]))
    texts: Any = members
    if not all(isinstance(value, str) for _, value in members) or not isinstance(name, str | None):
        raise Invalid("lacks a member, or has one that is not text")
    try:
        algorithms = _algorithms(imported(texts), entry)
    except Invalid:
        raise
    except (ValueError, TypeError, KeyError, UnsupportedAlgorithm, JoseError):
        raise Invalid(_UNSUPPORTED) from None
    if only is not None and only not in algorithms:
        raise Invalid('has an "alg" that does not fit it')
    # EdDSA has two names for one thing.
    return SigningKey(name, frozenset(algorithms if only is None or kind == "OKP" else [only]), texts)


def _algorithms(key: Any, entry: dict[str, Any]) -> tuple[str, ...]:
    if key.key_type == "RSA":
        if not 2048 <= key.public_key.key_size <= 8192:
            raise Invalid("must have from 2,048 to 8,192 bits")
        return _RSA
    if key.key_type != "oct":
        if (curve := (key.key_type, entry["crv"])) not in _CURVES:  # such as X25519, which cannot sign
            raise Invalid(_UNSUPPORTED)
        return _CURVES[curve]
    if b"-----BEGIN" in key.raw_value:
        raise Invalid("holds PEM text where a shared secret belongs")
    if len(key.raw_value) < _HMAC_BYTES["HS256"]:
        raise Invalid("is a secret of fewer than 32 bytes")
    return tuple(name for name, size in _HMAC_BYTES.items() if len(key.raw_value) >= size)
