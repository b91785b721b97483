from dataclasses import replace

from cryptography.hazmat.primitives.serialization import Encoding

from tests.config.support import CA, CRL, GATEWAY, PARTNER, ConfigTestCase, der, key_bytes, pem
from xcwado.config.settings import Tls

LINKS = """
initiating: {listen: "127.0.0.1:1"}
communities: {2.999.2: {url: https://a.example}}
sources: {A: {url: https://b.example, tls: {server_name: c.example}}}
audit: {spool: spool, repositories: tls://d.example}
"""
ENCRYPTED = {"locked.key": key_bytes(GATEWAY.key, password=b"s3cret"), "wrong": b"guess"}


def top(**changes):
    tls = {"certificate": "gateway.pem", "key": "gateway.key", "trust": "exchange-ca.pem"} | changes
    return "tls: {" + ", ".join(f"{key}: {value}" for key, value in tls.items() if value) + "}" + LINKS


def nested(tls):
    return f"sources:\n  A:\n    url: https://a.example\n    tls: {tls}"


class InheritanceTests(ConfigTestCase):
    def test_every_link_inherits_and_files_are_read_once(self):
        settings = self.parse(top(crl="exchange-ca.crl", pin="[partner.pem, partner.pem]"))
        key = key_bytes(GATEWAY.key, Encoding.DER)
        expected = Tls((der(GATEWAY),), key, (der(CA),), (der(PARTNER),), (der(CRL),))
        self.assertEqual(settings.listeners[0].tls, expected)
        self.assertEqual(settings.communities["2.999.2"].tls, expected)
        self.assertEqual(settings.audit.repositories[0].tls, expected)
        self.assertEqual(settings.sources["A"].tls, replace(expected, server_name="c.example"))
        self.assertEqual(len(self.disk.reads), 5)

    def test_an_override_replaces_its_own_key_only(self):
        tls = self.parse(nested("{trust: [], pin: partner.pem}")).sources["A"].tls
        self.assertEqual((tls.chain, tls.trust, tls.pins), ((der(GATEWAY),), (), (der(PARTNER),)))

    def test_another_identity(self):
        tls = self.parse(nested("{certificate: partner.pem, key: partner.key}")).sources["A"].tls
        self.assertEqual((tls.chain, tls.trust), ((der(PARTNER),), (der(CA),)))

    def test_an_encrypted_key(self):
        settings = self.parse(top(key="locked.key", key_password_file="pacs.secret"), ENCRYPTED)
        self.assertEqual(settings.listeners[0].tls.key, key_bytes(GATEWAY.key, Encoding.DER))

    def test_plain_http_needs_none(self):
        settings = self.parse("sources: {A: {url: http://a.example, allow_plaintext: yes}}", without=["tls"])
        self.assertIsNone(settings.sources["A"].tls)


class ProblemTests(ConfigTestCase):
    def test_a_top_level_mistake_is_reported_once(self):
        files = ENCRYPTED | {"backwards.pem": pem(CA, GATEWAY)}
        for changes, key, words in [
            ({"key": "absent.key"}, "tls.key", "/etc/xcwado/absent.key: no such file"),
            ({"key": "partner.key"}, "tls.key", "does not match"),
            ({"key": None}, "tls", 'needs "key"'),
            ({"key": "locked.key"}, "tls.key", "is encrypted"),
            ({"key": "locked.key", "key_password_file": "wrong"}, "tls.key", "does not decrypt"),
            ({"key": "locked.key", "key_password_file": "absent"}, "tls.key_password_file", "no such file"),
            ({"key": "locked.key", "key_password": "s3cret"}, "tls.key_password", "key_password_file"),
            ({"certificate": "backwards.pem"}, "tls.certificate", "leaf first"),
            ({"certificate": None, "cert": "gateway.pem"}, "tls.cert", '"certificate"?'),
            ({"trust": None}, "tls", '"trust" or "pin"'),
            ({"trust": "[]"}, "tls", '"trust" or "pin"'),
            ({"trust": "gateway.key"}, "tls.trust", "holds a private key"),
            ({"trust": None, "trsut": "exchange-ca.pem"}, "tls.trsut", '"trust"?'),
        ]:
            self.assertProblem(top(**changes), f"1: {key}", words, files=files)

    def test_the_whole_section_missing_or_misspelt(self):
        text = LINKS.replace(", tls: {server_name: c.example}", "")
        self.assertProblem(text, "None: tls", "mutual TLS", without=["tls"])
        self.assertProblem(top().replace("tls", "tsl", 1), "1: tsl", '"tls"?', without=["tls"])

    def test_overrides(self):
        for tls, key, words in [
            ("{trust: []}", "tls", '"trust" or "pin"'),
            ("{crl: }", "tls.crl", "write []"),
            ("{certificate: partner.pem}", "tls.certificate", "top-level key does not match"),
            ("{key: partner.key}", "tls.key", "does not match"),
            ("false", "tls", "key: value"),
        ]:
            self.assertProblem(nested(tls), f"4: sources.A.{key}", words)

    def test_an_unused_section_is_checked_too(self):
        self.assertProblem("tls: {trust: absent.pem}", "1: tls.trust", "no such file")

    def test_a_pasted_key_is_not_shown(self):
        text = key_bytes(GATEWAY.key).decode().replace("\n", " ")
        problem = self.assertProblem(f"tls: {{key: '{text}'}}", "1: tls.key", "PEM text")
        self.assertNotIn(text[30:50], str(problem))
