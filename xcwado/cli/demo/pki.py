"""Making keys and certificates: for the demo, the tests, and `xcwado init`."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
CLIENT_AND_SERVER = (ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH)


def general_name(host: str) -> x509.GeneralName:
    """The subjectAltName entry for a host name or an IP address."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def key_pem(key: PrivateKey) -> bytes:
    """The key as unencrypted PKCS #8."""
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def write_key(path: Path, key: PrivateKey) -> None:
    """Save a private key so that only its owner can read it."""
    path.touch(0o600)
    path.chmod(0o600)
    path.write_bytes(key_pem(key))


@dataclass(frozen=True)
class Credential:
    """A certificate with its private key, and the credential that issued it unless it is self-signed."""

    certificate: x509.Certificate
    key: PrivateKey
    issuer: "Credential | None" = None

    @property
    def chain(self) -> list[x509.Certificate]:
        """The certificate and its intermediates, without the root."""
        above = self.issuer.chain if self.issuer and self.issuer.issuer else []
        return [self.certificate, *above]

    def save(self, folder: Path, stem: str) -> tuple[Path, Path]:
        """Write STEM.pem and STEM.key, and return their paths."""
        certificate, key = folder / f"{stem}.pem", folder / f"{stem}.key"
        certificate.write_bytes(b"".join(c.public_bytes(serialization.Encoding.PEM) for c in self.chain))
        write_key(key, self.key)
        return certificate, key

    def crl(self, revoked: Iterable["Credential"] = (), days: float = 7) -> x509.CertificateRevocationList:
        """A revocation list whose next update is due `days` from now."""
        issued = datetime.now(UTC) + timedelta(days=min(days, 0) - 1)
        builder = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self.certificate.subject)
            .last_update(issued)
            .next_update(datetime.now(UTC) + timedelta(days=days))
        )
        for credential in revoked:
            entry = x509.RevokedCertificateBuilder(credential.certificate.serial_number, issued)
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key, hashes.SHA256())


def issue(
    name: str,
    issuer: Credential | None = None,
    *,
    authority: bool = False,
    names: Sequence[x509.GeneralName] | None = None,
    usages: Sequence[x509.ObjectIdentifier] = CLIENT_AND_SERVER,
    days: float = 90,
    key: PrivateKey | None = None,
) -> Credential:
    """Make a certificate that expires `days` from now; without `issuer` it is self-signed.

    By default a node's certificate is good for `name` and for the loopback address.
    """
    key = key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer = issuer.key if issuer else key
    now = datetime.now(UTC)
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now + timedelta(days=min(days, 0) - 1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=authority, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    if authority:
        signing_only = x509.KeyUsage(
            digital_signature=True,
            key_cert_sign=True,
            crl_sign=True,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            encipher_only=False,
            decipher_only=False,
        )
        builder = builder.add_extension(signing_only, critical=True)
    else:
        builder = builder.add_extension(x509.ExtendedKeyUsage(usages), critical=False)
        if names is None:
            names = [general_name(host) for host in dict.fromkeys((name, "localhost", "127.0.0.1"))]
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    return Credential(builder.sign(signer, hashes.SHA256()), key, issuer)
