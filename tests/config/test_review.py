from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.config.support import CA, CRL, HOSPITAL_CA, PARTNER, ConfigTestCase, key_bytes, pem
from xcwado.cli.demo import pki
from xcwado.config.review import review

SOUND = {
    "tls": "{certificate: gateway.pem, key: gateway.key, trust: exchange-ca.pem}",
    "responding": "{listen: '127.0.0.1:1'}",
    "communities": "{2.9: {url: https://a.example, tls: {server_name: b.example}}}",
    "sources": "{A: {url: https://c.example}, B: {folder: images}}",
    "audit": "{spool: spool, repositories: tls://d.example}",
}


def own(credential):
    return {"gateway.pem": pem(*credential.chain), "gateway.key": key_bytes(credential.key)}


def tls(extra):
    return SOUND["tls"].replace("}", f", {extra}}}")


class ReviewTestCase(ConfigTestCase):
    def review(self, files=None, days=0, **sections):
        text = "".join(f"{key}: {value}\n" for key, value in (SOUND | sections).items())
        return review(self.parse(text, files), datetime.now(UTC) + timedelta(days=days))

    def assertFinding(self, findings, start, words):
        self.assertEqual(len(findings), 1, [str(finding) for finding in findings])
        self.assertEqual(f"{findings[0].severity}: {findings[0].key}", start)
        self.assertIn(words, findings[0].message)


class CertificateTests(ReviewTestCase):
    def test_own_dates(self):
        self.assertEqual(self.review(days=59), [])
        self.assertFinding(self.review(days=61), "warning: tls.certificate", "expires soon")
        self.assertFinding(self.review(days=91), "error: tls.certificate", '"gateway.example.com" expired')

    def test_not_yet_valid(self):
        files = {"exchange-ca.pem": pem(pki.issue("Old CA", authority=True, days=-10))}
        findings = self.review(files, days=-10.5)
        self.assertEqual([it.severity for it in findings], ["error", "warning"])
        self.assertFinding(findings[:1], "error: tls.certificate", "not valid until")

    def test_an_expired_intermediate(self):
        credential = pki.issue("node", pki.issue("Middle", CA, authority=True, days=-1))
        self.assertFinding(self.review(own(credential)), "error: tls.certificate", '"Middle" expired')

    def test_its_own_pin_is_no_second_cause(self):
        findings = self.review(own(PARTNER), days=91, tls=tls("pin: partner.pem"))
        self.assertFinding(findings, "error: tls.certificate", "expired")

    def test_extended_key_usage_is_judged_by_use(self):
        server = own(pki.issue("node", CA, usages=[ExtendedKeyUsageOID.SERVER_AUTH]))
        client = own(pki.issue("node", CA, usages=[ExtendedKeyUsageOID.CLIENT_AUTH]))
        self.assertFinding(self.review(client), "error: responding.tls.certificate", "lacks serverAuth")
        self.assertFinding(
            self.review(server),
            "error: communities.2.9.tls.certificate",
            "lacks clientAuth (also used by sources.A, audit.repositories)",
        )
        self.assertFinding(self.review(client, responding=""), "warning: ", "no listener")

    def test_key_usage(self):
        issued = pki.issue("node", CA)
        builder = x509.CertificateBuilder(
            CA.certificate.subject,
            issued.certificate.subject,
            issued.key.public_key(),
            1,
            datetime(2020, 1, 1, tzinfo=UTC),
            issued.certificate.not_valid_after_utc,
        )
        others = "digital_signature content_commitment data_encipherment key_agreement key_cert_sign crl_sign"
        flags = dict.fromkeys([*others.split(), "encipher_only", "decipher_only"], False)
        usage = x509.KeyUsage(key_encipherment=True, **flags)
        files = own(pki.Credential(builder.add_extension(usage, True).sign(CA.key, SHA256()), issued.key))
        self.assertFinding(self.review(files), "error: tls.certificate", "digitalSignature")

    def test_a_short_rsa_key(self):
        files = own(pki.issue("node", CA, key=rsa.generate_private_key(65537, 1024)))
        self.assertFinding(self.review(files), "error: tls.certificate", "1024 bits")

    def test_an_expired_anchor_is_an_error_only_if_it_is_the_last(self):
        old = pki.issue("Old CA", authority=True, days=-1)
        self.assertFinding(self.review({"exchange-ca.pem": pem(CA, old)}), "warning: tls.trust", "expired")
        self.assertFinding(self.review({"exchange-ca.pem": pem(old)}), "error: tls.trust", "expired")

    def test_an_expiring_pin(self):
        findings = self.review(
            {"partner.pem": pem(pki.issue("partner", days=5))},
            sources="{A: {url: https://a.example, tls: {pin: partner.pem}}}",
        )
        self.assertFinding(findings, "warning: sources.A.tls.pin", "expires soon")


class CrlTests(ReviewTestCase):
    def with_crls(self, *crls, trust=(CA,), **options):
        files = {"exchange-ca.crl": pem(*crls), "exchange-ca.pem": pem(*trust)}
        return self.review(files, tls=tls("crl: exchange-ca.crl"), **options)

    def test_freshness(self):
        self.assertEqual(self.with_crls(CRL), [])
        self.assertFinding(self.with_crls(CRL, days=6), "warning: tls.crl", "stale soon")
        self.assertFinding(self.with_crls(CRL, days=8), "error: tls.crl", "stale since")

    def test_a_replaced_crl_may_be_stale(self):
        self.assertEqual(self.with_crls(CA.crl(days=-3), CRL), [])

    def test_signed_by_no_trusted_ca(self):
        namesake = pki.issue("Exchange CA", authority=True)
        self.assertFinding(self.with_crls(CRL, HOSPITAL_CA.crl()), "warning: tls.crl", "signed by none")
        self.assertFinding(self.with_crls(namesake.crl()), "warning: tls.crl", "are refused")

    def test_a_ca_without_one(self):
        findings = self.with_crls(CRL, trust=(CA, HOSPITAL_CA, PARTNER))
        self.assertFinding(findings, "warning: tls.crl", '"Hospital CA" has no CRL')

    def test_inherited_beside_other_trust(self):
        text = "{A: {url: https://a.example, tls: {trust: hospital-ca.pem}}}"
        self.assertFinding(self.with_crls(CRL, sources=text), "warning: sources.A.tls.crl", "are refused")
        text = "{A: {url: https://a.example, tls: {trust: [], pin: partner.pem}}}"
        self.assertEqual(self.with_crls(CRL, sources=text), [])


class SetUpTests(ReviewTestCase):
    def test_partners_at_the_initiating_listener(self):
        def initiating(keys="", **sections):
            return self.review(initiating=f"{{listen: '127.0.0.1:2', {keys}}}", **sections)

        self.assertFinding(initiating(), "warning: initiating.allow", "what responding trusts")
        self.assertFinding(initiating(responding=""), "warning: initiating.allow", "communities.2.9")
        self.assertEqual(initiating("allow: viewer.example"), [])
        self.assertEqual(initiating("tls: {trust: hospital-ca.pem}"), [])
        self.assertEqual(initiating(responding="", communities=""), [])
        findings = initiating("tls: {trust: hospital-ca.pem}", tls=tls("pin: partner.pem"))
        self.assertFinding(findings, "warning: initiating.allow", "partners' certificates")

    def test_a_public_url_with_another_path(self):
        def responding(url):
            return self.review(responding=f"{{listen: '127.0.0.1:1', path: /wado, public_url: {url}}}")

        self.assertFinding(responding("https://h"), "warning: responding.public_url", '"/wado"')
        self.assertEqual(responding("https://h/wado/"), [])

    def test_plain_http(self):
        def source(keys):
            return self.review(sources=f"{{A: {{allow_plaintext: yes, {keys}}}}}")

        self.assertEqual(source("url: https://a"), [])
        self.assertFinding(
            source("url: https://a, aliases: http://b"), "warning: sources.A.aliases", "http://b"
        )
        self.assertNotIn("credentials", source("url: http://a")[0].message)
        findings = source("url: http://a, credentials: {token_file: pacs.secret}")
        self.assertFinding(findings, "warning: sources.A.url", "credentials")

    def test_no_repository(self):
        self.assertFinding(self.review(audit="{spool: spool}"), "warning: audit.repositories", "pile up")
