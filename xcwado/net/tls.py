"""TLS contexts and sessions as BCP 195 and ITI-19 require, and explanations of OpenSSL's errors."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_der_private_key
from OpenSSL import SSL, crypto

from xcwado.config.settings import Settings, Tls
from xcwado.net.errors import Cause, LinkProblem, TlsFailure
from xcwado.net.records import TlsProtocolError, TlsRecords
from xcwado.net.trust import TrustVerdict, is_ip_address, pinned_fingerprints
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
_ALERT = 1000  # OpenSSL's reason for an alert from the peer is this plus the alert's number (RFC 8446 6)
_NOT_TLS = LinkProblem(Cause.NOT_TLS, "it does not speak TLS")
_BAD_RECORD = LinkProblem(Cause.NOT_TLS, "it sent something that is not a valid TLS record")
_TOO_OLD = LinkProblem(Cause.TLS_ERROR, "it offers only versions older than TLS 1.2")
# By OpenSSL's SSL_R_* numbers, most specific first.
_REASONS = {
    _ALERT + 48: LinkProblem(Cause.REFUSED_US, f"{_OUR_CERTIFICATE}: it does not trust our CA (unknown CA)"),
    _ALERT + 45: LinkProblem(Cause.REFUSED_US, f"{_OUR_CERTIFICATE} as expired"),
    _ALERT + 44: LinkProblem(Cause.REFUSED_US, f"{_OUR_CERTIFICATE} as revoked"),
    _ALERT + 116: LinkProblem(Cause.REFUSED_US, f"{_OUR_CERTIFICATE}, or asked for one of another kind"),
    _ALERT + 43: LinkProblem(Cause.REFUSED_US, f"{_OUR_CERTIFICATE} as unfit for this use"),
    _ALERT + 42: LinkProblem(Cause.REFUSED_US, _OUR_CERTIFICATE),  # bad_certificate
    _ALERT + 46: LinkProblem(Cause.REFUSED_US, _OUR_CERTIFICATE),  # certificate_unknown
    _ALERT + 49: LinkProblem(Cause.REFUSED_US, _OUR_CERTIFICATE),  # access_denied
    199: LinkProblem(Cause.BAD_CERTIFICATE, "it sent no certificate"),
    156: LinkProblem(Cause.NOT_TLS, "it spoke plain HTTP, not TLS"),
    267: _NOT_TLS,  # WRONG_VERSION_NUMBER
    198: _NOT_TLS,  # PACKET_LENGTH_TOO_LONG
    313: _BAD_RECORD,  # RECORD_LAYER_FAILURE
    258: _TOO_OLD,  # UNSUPPORTED_PROTOCOL
    396: _TOO_OLD,  # VERSION_TOO_LOW
    _ALERT + 70: LinkProblem(Cause.TLS_ERROR, "it accepts neither TLS 1.2 nor TLS 1.3"),
    193: LinkProblem(Cause.TLS_ERROR, "it offers none of the BCP 195 cipher suites"),
    338: LinkProblem(Cause.TLS_ERROR, "it lacks secure renegotiation (RFC 5746), which TLS 1.2 must have"),
    _ALERT + 40: LinkProblem(
        Cause.HANDSHAKE_ENDED, "it ended the handshake: no common cipher suite, or it refused us"
    ),
}
_MAX_POST_HANDSHAKE_STEPS = 200  # a renegotiation takes about 20


class PostHandshakeState:
    """A count of TLS's own messages after the handshake: certificate requests, key updates and alerts.

    Each may cost a signature and a reply, so a peer is allowed only a limited number. The transport resets
    `steps` whenever application data arrives.
    """

    __slots__ = ("in_progress", "noticed", "steps")

    def __init__(self) -> None:
        self.noticed = False  # TLS has been active, so may have output; the transport clears this
        self.in_progress = False  # a handshake waits for the peer, and no data can be encrypted until it ends
        self.steps = 0

    @property
    def too_many(self) -> bool:
        return self.steps > _MAX_POST_HANDSHAKE_STEPS

    def observe(self, connection: SSL.Connection, event: int, result: int) -> None:
        """OpenSSL's info callback. Application data never triggers it."""
        self.noticed = True
        if event & SSL.SSL_CB_EXIT:
            self.in_progress = result <= 0
            return
        self.steps += 1
        if self.too_many:
            connection.set_shutdown(SSL.RECEIVED_SHUTDOWN)  # OpenSSL then reads no further


class TlsSession(NamedTuple):
    """One connection's TLS state, over memory buffers."""

    connection: SSL.Connection
    verdict: TrustVerdict
    records: TlsRecords
    post_handshake: PostHandshakeState
    certificate_optional: bool = False

    @property
    def admitted(self) -> bool:
        """Whether the finished handshake verified the peer, or it presented no certificate where it may."""
        if self.verdict.peer is not None:
            return True
        return self.certificate_optional and self.connection.get_peer_certificate() is None

    def failure(self, error: SSL.Error) -> TlsFailure:
        """Explain an error of this session. A rejected certificate takes precedence over OpenSSL's text."""
        if self.verdict.problem:
            return TlsFailure(*self.verdict.problem)
        reasons = error.reasons if isinstance(error, TlsProtocolError) else []
        known = (problem for reason, problem in _REASONS.items() if reason in reasons)
        return TlsFailure(*next(known, LinkProblem(Cause.TLS_ERROR, f"TLS error: {_error_text(error)}")))


def _error_text(error: Exception) -> str:
    stack = error.args[0] if error.args else None
    if isinstance(stack, list):
        return "; ".join(str(entry[-1]) for entry in stack)
    return str(error) if isinstance(error, TlsProtocolError) else repr(error)


def _choose_protocol(_connection: SSL.Connection, offered: Sequence[bytes]) -> Any:
    return b"http/1.1" if b"http/1.1" in offered else SSL.NO_OVERLAPPING_PROTOCOLS


class TlsContext:
    """A factory of TLS sessions for one identity: its certificate, key, trusted CAs, pins and CRLs.

    Building one reads a file and parses CRLs, so do that off the reactor. Raises StartError if OpenSSL
    refuses the certificate or key.
    """

    def __init__(self, tls: Tls) -> None:
        self.settings = tls
        self._pins = pinned_fingerprints(tls)
        try:
            self._context = _build(tls)
        except (SSL.Error, crypto.Error, TypeError) as error:
            subject = x509.load_der_x509_certificate(tls.chain[0]).subject.rfc4514_string()
            raise StartError(f'the certificate "{subject}" cannot be used: {_error_text(error)}') from None

    def accept(self, certificate_optional: bool = False) -> TlsSession:
        """Make a server's session. A certificate that is optional is still verified if it is presented."""
        session = self._session(None, certificate_optional)
        session.connection.set_options(SSL.OP_NO_RENEGOTIATION)
        session.connection.set_accept_state()
        return session

    def connect(self, host: str) -> TlsSession:
        """Make a client's session, which verifies that the server is `host`, or `tls.server_name` if set.

        IIS and Apache may ask for our certificate only once they have seen the request's path. In TLS 1.2
        they renegotiate for that. OpenSSL allows it only under RFC 5746, and `TrustVerdict` requires the
        server to keep the certificate that it began with.
        """
        name = self.settings.server_name or host
        session = self._session(name, False)
        session.records.offer_post_handshake_auth()
        if not is_ip_address(name):
            session.connection.set_tlsext_host_name(name.encode("ascii"))
        session.connection.set_connect_state()
        return session

    def _session(self, server_name: str | None, certificate_optional: bool) -> TlsSession:
        connection = SSL.Connection(self._context, None)
        verdict = TrustVerdict(self._pins, server_name)
        required = 0 if certificate_optional else SSL.VERIFY_FAIL_IF_NO_PEER_CERT
        connection.set_verify(SSL.VERIFY_PEER | required, verdict.check)
        return TlsSession(
            connection, verdict, TlsRecords(connection), PostHandshakeState(), certificate_optional
        )


def _build(tls: Tls) -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_cipher_list(_TLS12_SUITES)
    context.set_tls13_ciphersuites(_TLS13_SUITES)
    context.load_tmp_dh(_DH_GROUP)
    # A resumed session would skip verification, and with it the CRLs.
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_COMPRESSION | SSL.OP_CIPHER_SERVER_PREFERENCE)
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
    """Build a context for each distinct identity in the settings. Blocking. Raises StartError."""
    return {tls: TlsContext(tls) for tls in settings.identities}
