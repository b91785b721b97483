"""The check of a stored peer under later settings, against what a new handshake makes of that peer."""

import contextlib
import itertools
import random
import time
from dataclasses import replace
from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from OpenSSL import SSL
from twisted.trial.unittest import SynchronousTestCase

from xcwado.cli.demo import pki
from xcwado.config.settings import Tls
from xcwado.net.tls import TlsContext
from xcwado.net.trust import Peer, is_still_trusted

ROOT, OTHER, NAMESAKE = (pki.issue(name, authority=True) for name in ("Root", "Other", "Middle"))
MIDDLE = pki.issue("Middle", ROOT, authority=True, days=30)
CALLER, SERVER = pki.issue("caller.test", MIDDLE), pki.issue("server.test", OTHER)
CRLS = {
    "none": [],
    "the issuer's": [MIDDLE.crl([SERVER])],
    "both": [MIDDLE.crl(), ROOT.crl()],
    "only another CA's": [OTHER.crl()],
    "revoked": [MIDDLE.crl([CALLER])],
    "its CA revoked": [MIDDLE.crl(), ROOT.crl([MIDDLE])],
    "stale": [MIDDLE.crl(days=-1)],
    "the root's stale": [MIDDLE.crl(), ROOT.crl(days=-1)],
    "signed with another key": [NAMESAKE.crl()],
}


def settings(own=SERVER, trust=(), pins=(), crls=()):
    def der(values):
        return tuple(getattr(each, "certificate", each).public_bytes(Encoding.DER) for each in values)

    key = own.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    return Tls(der(own.chain), key, der(trust), der(pins), der(crls))


def handshake(tls):
    """The caller as a server with these settings verifies it, or None."""
    server = TlsContext(tls).accept()
    ends = [TlsContext(settings(CALLER, [OTHER])).connect("server.test").connection, server.connection]
    with contextlib.suppress(SSL.Error):
        for sender, receiver in (ends, ends[::-1]) * 2:
            with contextlib.suppress(SSL.WantReadError):
                sender.do_handshake()
            with contextlib.suppress(SSL.WantReadError):
                receiver.bio_write(sender.bio_read(65536))
    return server.verdict.peer


class StillTrusted(SynchronousTestCase):
    def test_it_agrees_with_a_handshake(self):
        peer, passed = handshake(settings(trust=[ROOT, OTHER])), 0
        for trust, name in itertools.product(([ROOT], [ROOT, OTHER], [OTHER], [NAMESAKE]), CRLS):
            tls = settings(trust=trust, crls=CRLS[name])
            expected = handshake(tls) is not None
            self.assertEqual(is_still_trusted(peer, tls, time.time()), expected, name)
            passed += expected
        self.assertEqual(passed, 6)

    def test_a_pin_vouches_for_no_ca_that_came_with_it(self):
        peer = handshake(settings(pins=[CALLER]))
        for tls, expected in (
            (settings(pins=[CALLER], crls=CRLS["stale"]), True),
            (settings(pins=[CALLER], crls=CRLS["revoked"]), False),
            (settings(pins=[SERVER], trust=[MIDDLE]), False),
        ):
            self.assertEqual(is_still_trusted(peer, tls, time.time()), expected)

    def test_an_expired_ca_and_a_peer_with_no_chain(self):
        tls = settings(trust=[ROOT])
        self.assertFalse(is_still_trusted(handshake(tls), tls, time.time() + 31 * 86400))
        self.assertFalse(is_still_trusted(Peer.of(CALLER.certificate), tls, time.time()))

    def test_a_crl_or_a_certificate_that_is_not_valid_yet(self):
        peer, crl = handshake(settings(trust=[ROOT])), MIDDLE.crl()
        builder = (
            x509.CertificateRevocationListBuilder().issuer_name(crl.issuer).next_update(crl.next_update_utc)
        )
        early = builder.last_update(crl.next_update_utc - timedelta(days=1)).sign(MIDDLE.key, SHA256())
        tls = settings(trust=[ROOT], crls=[early])
        self.assertIsNone(handshake(tls))
        self.assertFalse(is_still_trusted(peer, tls, time.time()))
        for tls in (settings(trust=[ROOT]), settings(pins=[CALLER])):
            self.assertFalse(is_still_trusted(peer, tls, time.time() - 365 * 86400))

    def test_a_damaged_chain_is_a_no_and_never_an_error(self):
        tls, choose = settings(trust=[ROOT], crls=CRLS["both"]), random.Random(1)
        peer = handshake(tls)
        self.assertFalse(is_still_trusted(replace(peer, chain=(b"leaf", peer.chain[-1])), tls, time.time()))
        tls = settings(trust=[ROOT], crls=CRLS["signed with another key"])
        for _ in range(300):
            chain = [bytearray(der) for der in peer.chain]
            damaged = choose.choice(chain)
            damaged[choose.randrange(len(damaged))] ^= 1 << choose.randrange(8)
            self.assertFalse(is_still_trusted(replace(peer, chain=(*map(bytes, chain),)), tls, time.time()))
