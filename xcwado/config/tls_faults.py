"""Why the certificates and CRLs of one TLS identity will not do their job at a given time. No I/O."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from xcwado.config.certificates import UNREADABLE, describe
from xcwado.config.errors import quoted
from xcwado.config.settings import Tls

Severity = Literal["error", "warning"]
Extension = TypeVar("Extension", bound=x509.ExtensionType)

CERTIFICATE_NOTICE = timedelta(days=30)
CRL_NOTICE = timedelta(days=2)
MIN_RSA_BITS = 2048  # BCP 195 (RFC 9325, 4.5)

_SIGNERS = (rsa.RSAPublicKey, ec.EllipticCurvePublicKey, ed25519.Ed25519PublicKey, ed448.Ed448PublicKey)


@dataclass(frozen=True)
class TlsFault:
    """One thing that is wrong with a TLS identity. `review` reports each cause once."""

    cause: Hashable  # equal for faults that one change would mend
    severity: Severity
    key: str  # within `tls`
    message: str


def find_tls_faults(tls: Tls, now: datetime, *, serves: bool) -> Iterator[TlsFault]:
    """The faults of `tls`, as a listener uses it if `serves`, and otherwise as a client does."""
    chain, trust, pins = (
        [x509.load_der_x509_certificate(der) for der in group] for group in (tls.chain, tls.trust, tls.pins)
    )
    yield from _usage_faults(chain[0], serves)
    # An old anchor beside a current one is usual while a certificate is being replaced.
    nobody_left = not any(it.not_valid_before_utc <= now <= it.not_valid_after_utc for it in trust + pins)
    for key, certificates in (("certificate", chain), ("trust", trust), ("pin", pins)):
        severity: Severity = "error" if key == "certificate" or nobody_left else "warning"
        for certificate in certificates:
            yield from _date_faults(certificate, key, severity, now)
            yield from _key_size_faults(certificate, key)
    crls = {der: x509.load_der_x509_crl(der) for der in tls.crls}
    yield from _stale_crl_faults(crls, now)
    yield from _crl_coverage_faults(crls, trust, pins)


def _date_faults(
    certificate: x509.Certificate, key: str, severity: Severity, now: datetime
) -> Iterator[TlsFault]:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now > end:
        state = f"expired on {_time(end)}"
    elif now < start:
        state = f"is not valid until {_time(start)}; check the clock"
    elif end - now <= CERTIFICATE_NOTICE:
        severity, state = "warning", f"expires soon, on {_time(end)}"
    else:
        return
    yield TlsFault(
        ("dates", certificate), severity, key, f"the certificate of {_name(certificate.subject)} {state}"
    )


def _key_size_faults(certificate: x509.Certificate, key: str) -> Iterator[TlsFault]:
    public = certificate.public_key()
    if isinstance(public, rsa.RSAPublicKey) and public.key_size < MIN_RSA_BITS:
        message = (
            f"the certificate of {_name(certificate.subject)} has an RSA key of {public.key_size} bits; "
            f"at least {MIN_RSA_BITS} are needed"
        )
        yield TlsFault(("strength", certificate), "error", key, message)


def _usage_faults(leaf: x509.Certificate, serves: bool) -> Iterator[TlsFault]:
    subject = f"the certificate of {_name(leaf.subject)}"
    side, name, needed = (
        ("server", "serverAuth", ExtendedKeyUsageOID.SERVER_AUTH)
        if serves
        else ("client", "clientAuth", ExtendedKeyUsageOID.CLIENT_AUTH)
    )
    # OpenSSL does not take anyExtendedKeyUsage in place of either.
    purposes = _extension(leaf, x509.ExtendedKeyUsage)
    if purposes is not None and needed not in purposes:
        message = f"{subject} is used as a TLS {side}'s, but its extended key usage lacks {name}"
        yield TlsFault((name, leaf), "error", "certificate", message)
    # With ephemeral key exchange, which is all that BCP 195 leaves, both sides sign.
    usage = _extension(leaf, x509.KeyUsage)
    if usage is not None and not usage.digital_signature:
        message = f"{subject} cannot be used for TLS: its key usage lacks digitalSignature"
        yield TlsFault(("key usage", leaf), "error", "certificate", message)


def _stale_crl_faults(crls: dict[bytes, x509.CertificateRevocationList], now: datetime) -> Iterator[TlsFault]:
    for der, crl in crls.items():
        issued, due = crl.last_update_utc, crl.next_update_utc
        if any(it.issuer == crl.issuer and issued < it.last_update_utc <= now for it in crls.values()):
            continue  # a newer one is used in its place
        subject, refused = f"the CRL of {_name(crl.issuer)}", "the peers of that CA are refused"
        if now < issued:
            message = f"{subject} is not valid until {_time(issued)}; check the clock"
            yield TlsFault(("stale", der), "error", "crl", message)
        elif due and now > due:
            message = f"{subject} has been stale since {_time(due)}, so {refused}; fetch a new one"
            yield TlsFault(("stale", der), "error", "crl", message)
        elif due and due - now <= CRL_NOTICE:
            message = f"{subject} will be stale soon, on {_time(due)}, and then {refused}; fetch a new one"
            yield TlsFault(("stale", der), "warning", "crl", message)


def _crl_coverage_faults(
    crls: dict[bytes, x509.CertificateRevocationList],
    trust: list[x509.Certificate],
    pins: list[x509.Certificate],
) -> Iterator[TlsFault]:
    """Once any CRL is listed, a peer that is not pinned needs one from its issuer.

    These are only warnings: a CRL may be that of an intermediate CA, which the peers themselves send.
    """
    if not crls or not trust:
        return
    signers = {der: [it for it in trust if _is_signed_by(crl, it)] for der, crl in crls.items()}
    covered = {it for found in signers.values() for it in found}
    pinned_issuers = {pin.issuer for pin in pins}
    strays = {der: crl for der, crl in crls.items() if not signers[der] and crl.issuer not in pinned_issuers}
    for der, crl in strays.items():
        message = f"the CRL of {_name(crl.issuer)} is signed by none of the trusted CAs"
        if not covered:
            message += "; they have no CRL, so the peers that they issued are refused"
        yield TlsFault(("stray", der), "warning", "crl", message)
    if strays and not covered:
        return
    # A CA whose CRL is there under its name, but with another key's signature, has been reported above.
    named = {crl.issuer for crl in strays.values()}
    for authority in trust:
        if authority not in covered and authority.subject not in named and _is_authority(authority):
            message = (
                f"the trusted CA {_name(authority.subject)} has no CRL while others do, "
                "so the peers that it issued are refused"
            )
            yield TlsFault(("no CRL", authority), "warning", "crl", message)


def _is_signed_by(crl: x509.CertificateRevocationList, authority: x509.Certificate) -> bool:
    public = authority.public_key()
    if crl.issuer != authority.subject or not isinstance(public, _SIGNERS):
        return False
    try:
        return crl.is_signature_valid(public)
    except UNREADABLE:
        return False


def _is_authority(certificate: x509.Certificate) -> bool:
    constraints = _extension(certificate, x509.BasicConstraints)
    return constraints.ca if constraints else certificate.version is x509.Version.v1


def _extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def _name(name: x509.Name) -> str:
    return quoted(describe(name))


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"
