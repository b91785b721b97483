"""A new node's key, and the request or the self-signed certificate that goes with it. No I/O."""

from collections.abc import Sequence

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

from xcwado.cli.demo import pki

SELF_SIGNED_DAYS = 730
_MAX_COMMON_NAME = 64  # RFC 5280, A.1


def new_key(kind: str) -> pki.PrivateKey:
    if kind == "ecdsa":
        return ec.generate_private_key(ec.SECP256R1())
    return rsa.generate_private_key(65537, 3072)


def key_pem(key: pki.PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _common_name(hosts: Sequence[str]) -> str:
    return next((host for host in hosts if len(host) <= _MAX_COMMON_NAME), hosts[0].partition(".")[0])


def request(key: pki.PrivateKey, hosts: Sequence[str]) -> x509.CertificateSigningRequest:
    return (
        x509.CertificateSigningRequestBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, _common_name(hosts))]))
        .add_extension(x509.SubjectAlternativeName(map(pki.general_name, hosts)), critical=False)
        .add_extension(x509.ExtendedKeyUsage(pki.CLIENT_AND_SERVER), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )


def self_signed(key: pki.PrivateKey, hosts: Sequence[str]) -> x509.Certificate:
    names = [pki.general_name(host) for host in hosts]
    return pki.issue(_common_name(hosts), names=names, days=SELF_SIGNED_DAYS, key=key).certificate
