"""Verification of a peer's certificate (ITI-19), with an explanation for each rejection. No I/O."""

import hashlib
import ipaddress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID
from OpenSSL import SSL, crypto
from service_identity.cryptography import verify_certificate_hostname, verify_certificate_ip_address

from xcwado.config.settings import Tls
from xcwado.net.errors import Cause, LinkProblem
from xcwado.text import printable

# OpenSSL's X509_V_ERR_* numbers.
_NO_CRL = 3
_NOT_YET_VALID = 9
_EXPIRED = 10
_REVOKED = 23
_UNKNOWN_CA = (2, 19, 20, 21)
_SELF_SIGNED = 18
_UNCHECKED = "cannot be checked for revocation"
_MEANINGS = {
    _NO_CRL: (Cause.NO_USABLE_CRL, f"{_UNCHECKED}: tls.crl holds no CRL from its issuer"),
    7: (Cause.BAD_CERTIFICATE, "has a bad signature"),
    8: (Cause.NO_USABLE_CRL, f"{_UNCHECKED}: its issuer's CRL has a bad signature"),
    11: (Cause.NOT_YET_VALID, f"{_UNCHECKED}: its issuer's CRL is not valid yet; check the clock"),
    12: (Cause.NO_USABLE_CRL, f"{_UNCHECKED}: its issuer's CRL is stale; fetch a new one"),
    _SELF_SIGNED: (
        Cause.UNKNOWN_CA,
        "is self-signed and not pinned (unknown CA); add it to tls.pin if it is a partner's",
    ),
    _REVOKED: (Cause.REVOKED, "is revoked"),
    26: (
        Cause.WRONG_USAGE,
        "is not meant for this use; it needs the right extended key usage (clientAuth or serverAuth), "
        "or a place in tls.pin",
    ),
    66: (Cause.BAD_CERTIFICATE, "has too weak a key"),
    67: (Cause.BAD_CERTIFICATE, "comes from a CA with too weak a key"),
    68: (Cause.BAD_CERTIFICATE, "is signed with too weak a digest"),
}
# A pin replaces the check of the chain, and no other.
_FATAL_EVEN_IF_PINNED = frozenset({_NOT_YET_VALID, _EXPIRED, _REVOKED, 66})


@dataclass(frozen=True)
class Peer:
    """The holder of a verified certificate."""

    name: str  # the common name, for logs and metrics
    subject: str  # RFC 4514
    fingerprint: str  # "sha256:" and 64 hex digits
    names: frozenset[str]  # every name by which `allow` may list this peer, lower-cased
    expires: float  # the certificate's notAfter, as a Unix time
    # As DER, from the leaf to the trusted CA. Of a pinned certificate only the leaf is verified, and here.
    chain: tuple[bytes, ...] = field(default=(), repr=False, compare=False)

    @classmethod
    def of(cls, certificate: x509.Certificate) -> "Peer":
        common, alternative = _common_names(certificate), _alternative_names(certificate)
        fingerprint = "sha256:" + certificate.fingerprint(hashes.SHA256()).hex()
        # A name that poses as a fingerprint must not match one in `allow`.
        names = {n.lower() for n in (*common, *alternative) if not n.lower().startswith("sha256:")}
        return cls(
            name=printable(next(iter(common + alternative), fingerprint), 128),
            subject=certificate.subject.rfc4514_string() or next(iter(alternative), fingerprint),
            fingerprint=fingerprint,
            names=frozenset({*names, fingerprint}),
            expires=certificate.not_valid_after_utc.timestamp(),
        )


def _common_names(certificate: x509.Certificate) -> list[str]:
    return [str(a.value) for a in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]


def _alternative_names(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    kinds = (x509.DNSName, x509.IPAddress, x509.UniformResourceIdentifier, x509.RFC822Name)
    return [str(name.value) for name in names if isinstance(name, kinds)]


def is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def pinned_fingerprints(tls: Tls) -> frozenset[str]:
    return frozenset("sha256:" + hashlib.sha256(der).hexdigest() for der in tls.pins)


class TrustVerdict:
    """The outcome of verifying one connection's peer: `peer` if it was accepted, or else `problem`.

    OpenSSL calls `check` once for each error that it finds, and once for each certificate that it is done
    with, the leaf last. Whether an error above the leaf matters depends on whether the leaf is pinned, so
    with pins that error is kept until the leaf is seen. A renegotiation is verified again, and must show the
    same leaf. `server_name` is None when the peer is a client.
    """

    def __init__(self, pins: frozenset[str], server_name: str | None) -> None:
        self._pins = pins
        self._server_name = server_name
        self._chain_problem: LinkProblem | None = None
        self._pinned = False
        self._by_depth: dict[int, x509.Certificate] = {}
        self.peer: Peer | None = None
        self.problem: LinkProblem | None = None

    def check(
        self, _connection: SSL.Connection, current: crypto.X509, error: int, depth: int, ok: int
    ) -> bool:
        """pyOpenSSL's verify callback. It never raises, and a rejection is final."""
        try:
            self.problem = self.problem or self._find_problem(
                current.to_cryptography(), 0 if ok else error, depth
            )
        except Exception as failure:  # noqa: BLE001 - whatever goes wrong, the answer must be no
            why = f"its certificate cannot be read ({type(failure).__name__})"
            self.problem = LinkProblem(Cause.BAD_CERTIFICATE, why)
        if self.problem:
            self.peer = None
        return not self.problem

    def _find_problem(self, certificate: x509.Certificate, error: int, depth: int) -> LinkProblem | None:
        self._by_depth[depth] = certificate
        if depth > 0:
            # CAs are checked for revocation only where their issuer's CRL is at hand.
            if error in (0, _NO_CRL) or self._pinned:
                return None
            problem = _explain(certificate, error, "its CA certificate")
            if self._pins and error != _REVOKED:
                self._chain_problem = self._chain_problem or problem
                return None
            return problem
        peer = Peer.of(certificate)
        if self.peer is not None and peer.fingerprint != self.peer.fingerprint:
            return LinkProblem(Cause.BAD_CERTIFICATE, "it showed another certificate in a renegotiation")
        self._pinned = peer.fingerprint in self._pins
        if self._chain_problem and not self._pinned:
            return self._chain_problem
        if error:
            excused = self._pinned and error not in _FATAL_EVEN_IF_PINNED
            return None if excused else _explain(certificate, error, "its certificate")
        if self._pinned and peer.expires < datetime.now(UTC).timestamp():
            return _explain(certificate, _EXPIRED, "its certificate")
        if self._server_name is not None and not self._matches_host(certificate, self._server_name):
            offered = ", ".join(_alternative_names(certificate)) or "no subject alternative name"
            why = (
                f'wrong name: its certificate "{peer.name}" is not for {self._server_name} '
                f"(it has {offered}); correct the URL, or set tls.server_name"
            )
            return LinkProblem(Cause.WRONG_NAME, printable(why))
        depths = [0] if self._pinned else sorted(self._by_depth)
        self.peer = replace(peer, chain=tuple(self._by_depth[d].public_bytes(Encoding.DER) for d in depths))
        return None

    def _matches_host(self, certificate: x509.Certificate, host: str) -> bool:
        if self._pinned and not _alternative_names(certificate):
            # Old self-signed node certificates have only a common name, and the pin vouches for it.
            return host in (name.lower() for name in _common_names(certificate))
        verify = verify_certificate_ip_address if is_ip_address(host) else verify_certificate_hostname
        try:
            verify(certificate, host)
        except Exception:  # noqa: BLE001 - Twisted's own check passes all but VerificationError
            return False
        return True


def is_still_trusted(peer: Peer, tls: Tls, now: float) -> bool:
    """Whether a peer whose connection has gone would pass under these settings, at this Unix time.

    Only the chain that was verified counts. A peer that would now need another chain does not pass.
    It never raises.
    """
    try:
        return bool(peer.chain) and _chain_passes(peer.chain, tls, datetime.fromtimestamp(now, UTC))
    except Exception:  # noqa: BLE001 - the chain comes from a file; whatever goes wrong, the answer is no
        return False


def _chain_passes(ders: tuple[bytes, ...], tls: Tls, now: datetime) -> bool:
    chain = [x509.load_der_x509_certificate(der) for der in ders]
    crls = [x509.load_der_x509_crl(der) for der in tls.crls]
    if any(_revokes(crl, certificate) for crl in crls for certificate in chain):
        return False
    is_current = [each.not_valid_before_utc <= now <= each.not_valid_after_utc for each in chain]
    if ders[0] in tls.pins:
        return is_current[0]
    if set(tls.trust).isdisjoint(ders) or not all(is_current):
        return False
    for certificate, issuer in zip(chain, chain[1:] or chain, strict=False):
        issued = [crl for crl in crls if crl.issuer == certificate.issuer]
        needs_crl = crls if certificate is chain[0] else issued  # as in `TrustVerdict`
        if needs_crl and not any(_is_usable(crl, issuer, now) for crl in issued):
            return False
    return True


def _revokes(crl: x509.CertificateRevocationList, certificate: x509.Certificate) -> bool:
    if crl.issuer != certificate.issuer:
        return False
    # The look-up cannot take a negative serial number, so such a certificate counts as listed.
    serial = certificate.serial_number
    return serial < 0 or crl.get_revoked_certificate_by_serial_number(serial) is not None


def _is_usable(crl: x509.CertificateRevocationList, issuer: x509.Certificate, now: datetime) -> bool:
    key: Any = issuer.public_key()
    return crl.last_update_utc <= now <= (crl.next_update_utc or now) and crl.is_signature_valid(key)


def _explain(certificate: x509.Certificate, error: int, which: str) -> LinkProblem:
    if error == _EXPIRED:
        cause, meaning = Cause.EXPIRED, f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    elif error == _NOT_YET_VALID:
        cause = Cause.NOT_YET_VALID
        meaning = f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    elif error in _UNKNOWN_CA:
        cause = Cause.UNKNOWN_CA
        meaning = (
            f'comes from an unknown CA, "{certificate.issuer.rfc4514_string()}"; '
            "add that CA to tls.trust, or have the peer send its intermediate certificates"
        )
    else:
        other = Cause.BAD_CERTIFICATE, f"fails verification (OpenSSL error {error})"
        cause, meaning = _MEANINGS.get(error, other)
    return LinkProblem(cause, printable(f'{which} "{certificate.subject.rfc4514_string()}" {meaning}'))
