"""TLS contexts as BCP 195 and ITI-19 want them, and TLS errors in an operator's words."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_der_private_key
from OpenSSL import SSL, crypto

from xcwado.config.settings import Settings, Tls
from xcwado.net.records import Records
from xcwado.net.trust import Verdict, is_ip_address, pinned_fingerprints
from xcwado.refusal import StartError

# Forward secrecy and AEAD only. ITI-19 requires the two DHE suites, so they stay, last. Level 2 refuses
# RSA and DH under 2,048 bits, and SHA-1 signatures.
_TLS12_SUITES = (
    b"ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256:"
    b"ECDHE-ECDSA-AES256-GCM-SHA384:ECDHE-RSA-AES256-GCM-SHA384:"
    b"ECDHE-ECDSA-CHACHA20-POLY1305:ECDHE-RSA-CHACHA20-POLY1305:"
    b"DHE-RSA-AES128-GCM-SHA256:DHE-RSA-AES256-GCM-SHA384:@SECLEVEL=2"
)
_TLS13_SUITES = b"TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
_DH_GROUP = Path(__file__).with_name("ffdhe2048.pem")  # RFC 7919
_ENABLE_PARTIAL_WRITE = 1  # SSL_MODE_*; pyOpenSSL sets it, which costs a call for each record

_OUR_CERTIFICATE = "it refused our certificate"
# Fragments of OpenSSL's reason strings, most specific first.
_REASONS = (
    ("alert unknown ca", f"{_OUR_CERTIFICATE}: it does not trust our CA (unknown CA)"),
    ("alert certificate expired", f"{_OUR_CERTIFICATE} as expired"),
    ("alert certificate revoked", f"{_OUR_CERTIFICATE} as revoked"),
    ("alert certificate required", f"{_OUR_CERTIFICATE}, or asked for one of another kind"),
    ("alert bad certificate", _OUR_CERTIFICATE),
    ("alert unsupported certificate", f"{_OUR_CERTIFICATE} as unfit for this use"),
    ("alert certificate unknown", _OUR_CERTIFICATE),
    ("alert access denied", _OUR_CERTIFICATE),
    ("did not return a certificate", "it sent no certificate"),
    ("http request", "it spoke plain HTTP, not TLS"),
    ("wrong version number", "it does not speak TLS"),
    ("packet length too long", "it does not speak TLS"),
    ("record layer failure", "it sent something that is not a valid TLS record"),
    ("unsupported protocol", "it offers only versions older than TLS 1.2"),
    ("version too low", "it offers only versions older than TLS 1.2"),
    ("alert protocol version", "it accepts neither TLS 1.2 nor TLS 1.3"),
    ("no shared cipher", "it offers none of the BCP 195 cipher suites"),
    ("alert handshake failure", "it ended the handshake: no common cipher suite, or it refused us"),
)


class TlsFailure(Exception):
    """A failed handshake or a broken TLS stream. The message calls the peer "it"."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.refused_us = message.startswith(_OUR_CERTIFICATE)


class Session(NamedTuple):
    """One connection's TLS state, over memory buffers."""

    connection: SSL.Connection
    verdict: Verdict
    records: Records
    certificate_optional: bool = False

    @property
    def admitted(self) -> bool:
        """After the handshake: whether the peer was verified, or was free to show nothing and did so."""
        if self.verdict.peer is not None:
            return True
        return self.certificate_optional and self.connection.get_peer_certificate() is None

    def failure(self, error: SSL.Error) -> TlsFailure:
        if self.verdict.problem:
            return TlsFailure(self.verdict.problem)
        reasons = _reasons(error)
        known = (words for fragment, words in _REASONS if fragment in reasons)
        return TlsFailure(next(known, f"TLS error: {reasons}"))


def _reasons(error: Exception) -> str:
    stack = error.args[0] if error.args else None
    return "; ".join(str(entry[-1]) for entry in stack) if isinstance(stack, list) else repr(error)


def _choose_protocol(_connection: SSL.Connection, offered: Sequence[bytes]) -> Any:
    return b"http/1.1" if b"http/1.1" in offered else SSL.NO_OVERLAPPING_PROTOCOLS


class TlsContext:
    """Makes sessions for one identity. Building one reads a file and parses CRLs: keep it off the reactor."""

    def __init__(self, tls: Tls) -> None:
        self.settings = tls
        self._pins = pinned_fingerprints(tls)
        try:
            self._context = _build(tls)
        except (SSL.Error, crypto.Error, TypeError) as error:
            subject = x509.load_der_x509_certificate(tls.chain[0]).subject.rfc4514_string()
            raise StartError(f'the certificate "{subject}" cannot be used: {_reasons(error)}') from None

    def accept(self, certificate_optional: bool = False) -> Session:
        session = self._session(None, certificate_optional)
        session.connection.set_accept_state()
        return session

    def connect(self, host: str) -> Session:
        name = self.settings.server_name or host
        session = self._session(name, False)
        if not is_ip_address(name):
            session.connection.set_tlsext_host_name(name.encode("ascii"))
        session.connection.set_connect_state()
        return session

    def _session(self, server_name: str | None, certificate_optional: bool) -> Session:
        connection = SSL.Connection(self._context, None)
        verdict = Verdict(self._pins, server_name)
        insist = 0 if certificate_optional else SSL.VERIFY_FAIL_IF_NO_PEER_CERT
        connection.set_verify(SSL.VERIFY_PEER | insist, verdict.check)
        return Session(connection, verdict, Records(connection), certificate_optional)


def _build(tls: Tls) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_cipher_list(_TLS12_SUITES)
    context.set_tls13_ciphersuites(_TLS13_SUITES)
    context.load_tmp_dh(_DH_GROUP)
    # A resumed session would skip verification, and with it the CRLs.
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(
        SSL.OP_NO_TICKET | SSL.OP_NO_COMPRESSION | SSL.OP_NO_RENEGOTIATION | SSL.OP_CIPHER_SERVER_PREFERENCE
    )
    context.set_session_id(b"xcwado")
    context.clear_mode(_ENABLE_PARTIAL_WRITE)
    context.set_alpn_select_callback(_choose_protocol)

    leaf, *intermediates = (x509.load_der_x509_certificate(der) for der in tls.chain)
    context.use_certificate(leaf)
    for certificate in intermediates:
        context.add_extra_chain_cert(certificate)
    key: Any = load_der_private_key(tls.key, None)
    context.use_privatekey(key)

    store = context.get_cert_store()
    assert store is not None
    for der in tls.trust:
        store.add_cert(crypto.X509.from_cryptography(x509.load_der_x509_certificate(der)))
    flags = crypto.X509StoreFlags.PARTIAL_CHAIN  # an intermediate may be trusted without its root
    for der in tls.crls:
        store.add_crl(x509.load_der_x509_crl(der))
        flags |= crypto.X509StoreFlags.CRL_CHECK | crypto.X509StoreFlags.CRL_CHECK_ALL
    store.set_flags(flags)
    return context


TlsContexts = Mapping[Tls, TlsContext]


def contexts_for(settings: Settings) -> TlsContexts:
    """One context for each distinct identity in the settings. Raises StartError."""
    return {tls: TlsContext(tls) for tls in settings.identities}
