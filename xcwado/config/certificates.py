"""Reading certificates, private keys and CRLs from the bytes of a PEM or DER file, as DER.

Every reader raises Invalid. A file of the wrong kind is the usual mistake, so the message says what the file
holds instead.
"""

import base64
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from cryptography import x509
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat

from xcwado.config.decoding import decode_loosely
from xcwado.config.errors import Invalid

# What cryptography raises for bytes that it cannot make sense of.
UNREADABLE = (
    ValueError,
    TypeError,
    KeyError,
    InternalError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_CERTIFICATE = "a certificate"
_KEY = "a private key"
_CRL = "a revocation list (CRL)"
_REQUEST = "a certificate request (CSR), which a CA has yet to sign"
_PUBLIC_KEY = "a bare public key"
_PKCS7 = 'a PKCS#7 bundle (convert it with "openssl pkcs7 -print_certs")'
_PKCS12 = 'a PKCS#12 (.p12, .pfx) bundle (convert it with "openssl pkcs12 -noenc")'

_LABELS = {
    "CERTIFICATE": _CERTIFICATE,
    "X509 CERTIFICATE": _CERTIFICATE,
    "TRUSTED CERTIFICATE": 'a certificate with OpenSSL trust settings (convert it with "openssl x509")',
    "PRIVATE KEY": _KEY,
    "ENCRYPTED PRIVATE KEY": _KEY,
    "RSA PRIVATE KEY": _KEY,
    "EC PRIVATE KEY": _KEY,
    "DSA PRIVATE KEY": _KEY,
    "OPENSSH PRIVATE KEY": "an SSH key",
    "X509 CRL": _CRL,
    "CERTIFICATE REQUEST": _REQUEST,
    "NEW CERTIFICATE REQUEST": _REQUEST,
    "PUBLIC KEY": _PUBLIC_KEY,
    "RSA PUBLIC KEY": _PUBLIC_KEY,
    "PKCS7": _PKCS7,
}
_MARKER = re.compile(r"-----(BEGIN|END) ([A-Z0-9 ]{1,40})-----")
_DER_LOADERS: dict[str, Callable[[bytes], object]] = {
    _CERTIFICATE: x509.load_der_x509_certificate,
    _CRL: x509.load_der_x509_crl,
    _REQUEST: x509.load_der_x509_csr,
    _PUBLIC_KEY: serialization.load_der_public_key,
}
_PKCS7_OID = bytes.fromhex("06092a864886f70d0107")  # 1.2.840.113549.1.7, less the content type's arc
_PKCS12_VERSION = bytes.fromhex("020103")
_JAVA_KEYSTORE = bytes.fromhex("feedfeed")


@dataclass(frozen=True)
class _Block:
    """One object in a file."""

    kind: str
    content: bytes = field(repr=False)  # DER, or what stands between the PEM markers
    label: str | None = None  # None for DER

    def der(self) -> bytes:
        return base64.b64decode(b"".join(self.content.split()), validate=True) if self.label else self.content

    def pem(self) -> bytes:
        body = b"\n".join(line.strip() for line in self.content.strip().splitlines())
        return f"-----BEGIN {self.label}-----\n".encode() + body + f"\n-----END {self.label}-----\n".encode()


def _pem_blocks(text: str) -> list[_Block]:
    blocks = []
    markers = _MARKER.finditer(text)
    for begin in markers:
        end = next(markers, None)
        if not end or (begin[1], end[1], end[2]) != ("BEGIN", "END", begin[2]):
            raise Invalid(f"the file is cut short or damaged: a BEGIN or END line of {begin[2]} is missing")
        body = text[begin.end() : end.start()].replace("\u00a0", " ").encode("ascii", "replace")
        blocks.append(_Block(_LABELS.get(begin[2], f"a PEM block of {begin[2]}"), body, begin[2]))
    # A bundle must not lose a member unnoticed.
    if len(re.findall("[-\u2013\u2014]BEGIN ", text)) > len(blocks):
        raise Invalid("the file has a damaged BEGIN line; it needs five plain hyphens on each side")
    return blocks


def _der_kind(data: bytes) -> str | None:
    for kind, load in _DER_LOADERS.items():
        with suppress(*UNREADABLE):
            load(data)
            return kind
    with suppress(*UNREADABLE):
        with suppress(TypeError):  # it is encrypted
            serialization.load_der_private_key(data, None, unsafe_skip_rsa_key_validation=True)
        return _KEY
    if _PKCS7_OID in data[:32]:
        return _PKCS12 if _PKCS12_VERSION in data[:10] else _PKCS7
    return "a Java keystore" if data.startswith(_JAVA_KEYSTORE) else None


def _find(data: bytes, wanted: str) -> list[_Block]:
    """The file's objects of one kind. Raises Invalid if there is none."""
    if kind := _der_kind(data):
        blocks = [_Block(kind, data)]
    elif (text := decode_loosely(data)).strip():
        blocks = _pem_blocks(text)
    else:
        raise Invalid("the file is empty")
    if not blocks:
        raise Invalid(f"expected {wanted}, but the file is neither PEM nor DER")
    if found := [block for block in blocks if block.kind == wanted]:
        return found
    kinds = " and ".join(list(dict.fromkeys(block.kind for block in blocks))[:3])
    raise Invalid(f"expected {wanted}, but the file holds {kinds}")


def _read_all(data: bytes, wanted: str, check: Callable[[bytes], object]) -> tuple[bytes, ...]:
    found = []
    blocks = _find(data, wanted)
    for number, block in enumerate(blocks, 1):
        try:
            found.append(block.der())
            check(found[-1])
        except UNREADABLE:
            which = f" (number {number} of {len(blocks)})" if len(blocks) > 1 else ""
            raise Invalid(f"the file holds {wanted}{which} that is damaged or of an unknown type") from None
    return tuple(dict.fromkeys(found))


def read_certificates(data: bytes) -> tuple[bytes, ...]:
    def check(der: bytes) -> object:
        # cryptography parses these parts lazily. Force that now, while an error can be given a line number.
        certificate = x509.load_der_x509_certificate(der)
        return (
            certificate.subject,
            certificate.issuer,
            certificate.extensions,
            certificate.public_key(),
            certificate.not_valid_before_utc,
            certificate.not_valid_after_utc,
        )

    return _read_all(data, _CERTIFICATE, check)


def read_crls(data: bytes) -> tuple[bytes, ...]:
    def check(der: bytes) -> object:
        crl = x509.load_der_x509_crl(der)
        return crl.issuer, crl.last_update_utc, crl.next_update_utc

    return _read_all(data, _CRL, check)


@dataclass(frozen=True)
class PrivateKey:
    """A private key for TLS with its public half, both as DER."""

    private: bytes = field(repr=False)  # unencrypted PKCS #8
    public: bytes  # SubjectPublicKeyInfo


class WrongPassword(Invalid):
    """The error for an encrypted key whose password is absent or does not decrypt it."""


def read_key(data: bytes, password: str | None = None) -> PrivateKey:
    """The file's one private key. A password is ignored if the key needs none."""
    block, *others = _find(data, _KEY)
    if others:
        raise Invalid("the file holds several private keys")
    load = serialization.load_pem_private_key if block.label else serialization.load_der_private_key
    content = block.pem() if block.label else block.content
    try:
        key = load(content, None)
    except TypeError:
        if password is None:
            raise WrongPassword('the key is encrypted; name its password in "key_password_file"') from None
        try:
            key = load(content, password.encode())
        except UNREADABLE:
            raise WrongPassword('the password in "key_password_file" does not decrypt the key') from None
    except UNREADABLE:
        raise Invalid("the file holds a private key that is damaged or of an unknown type") from None
    if not isinstance(
        key,
        rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey,
    ):
        raise Invalid("the key's type is of no use for TLS; expected RSA, ECDSA or EdDSA")
    return PrivateKey(
        key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, serialization.NoEncryption()),
        key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
    )


def owner(chain: Sequence[bytes], key: PrivateKey) -> int | None:
    """The index of the first certificate that is for this key."""
    for index, der in enumerate(chain):
        public = x509.load_der_x509_certificate(der).public_key()
        if public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) == key.public:
            return index
    return None


def describe(name: x509.Name) -> str:
    """A subject or an issuer in a few words, for a message."""
    common = name.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(common[-1].value) if common else name.rfc4514_string()
