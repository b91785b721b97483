from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa, x25519
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
    pkcs7,
    pkcs12,
)

from tests.config.support import CA, CRL, GATEWAY, PARTNER, ConfigTestCase, der, key_bytes, pem, saved_forms
from xcwado.config.certificates import read_certificates, read_crls, read_key

KEY = key_bytes(GATEWAY.key, Encoding.DER)


class ReadTests(ConfigTestCase):
    def test_one_file_with_everything_in_every_saved_form(self):
        parts = [b"Bag Attributes\n", key_bytes(GATEWAY.key), pem(GATEWAY), b"issuer=CA\n", pem(CA, CRL, CA)]
        for data in saved_forms(b"".join(parts).decode()):
            self.assertEqual(read_certificates(data), (der(GATEWAY), der(CA)))
            self.assertEqual(read_crls(data), (der(CRL),))
            self.assertEqual(read_key(data).private, KEY)

    def test_pasted_pem(self):
        def pasted(data):
            return b"Z\xfcrich\n" + data.replace(b"\n", b" \t\n\xc2\xa0 ")

        self.assertEqual(read_certificates(pasted(pem(CA))), (der(CA),))
        self.assertEqual(read_certificates(pem(CA, GATEWAY).replace(b"\n", b"")), (der(CA), der(GATEWAY)))
        self.assertEqual(read_key(pasted(key_bytes(GATEWAY.key))).private, KEY)

    def test_der(self):
        self.assertEqual(read_certificates(der(CA)), (der(CA),))
        self.assertEqual(read_crls(der(CRL)), (der(CRL),))

    def test_every_form_of_key_becomes_plain_pkcs8(self):
        for key in (GATEWAY.key, rsa.generate_private_key(65537, 1024)):
            for encoding, form, password in [
                (Encoding.DER, PrivateFormat.PKCS8, None),
                (Encoding.DER, PrivateFormat.PKCS8, b"secret"),
                (Encoding.DER, PrivateFormat.TraditionalOpenSSL, None),
                (Encoding.PEM, PrivateFormat.PKCS8, b"secret"),
                (Encoding.PEM, PrivateFormat.TraditionalOpenSSL, None),
                (Encoding.PEM, PrivateFormat.TraditionalOpenSSL, b"secret"),
            ]:
                data = key_bytes(key, encoding, form, password)
                self.assertEqual(read_key(data, "secret").private, key_bytes(key, Encoding.DER))


class MixUpTests(ConfigTestCase):
    def test_what_stands_in_for_a_certificate_is_named(self):
        builder = x509.CertificateSigningRequestBuilder(GATEWAY.certificate.subject)
        request = builder.sign(GATEWAY.key, hashes.SHA256())
        bundle = pkcs12.serialize_key_and_certificates(
            b"", GATEWAY.key, GATEWAY.certificate, None, BestAvailableEncryption(b"secret")
        )
        for data, words in [
            (key_bytes(GATEWAY.key), "holds a private key"),
            (KEY, "holds a private key"),
            (pem(request), "CSR"),
            (der(request), "CSR"),
            (der(CRL), "CRL"),
            (bundle, "PKCS#12"),
            (pkcs7.serialize_certificates([CA.certificate], Encoding.DER), "PKCS#7"),
            (pkcs7.serialize_certificates([CA.certificate], Encoding.PEM), "PKCS#7"),
            (b"<html>Not found</html>", "neither PEM nor DER"),
            (b"\n", "empty"),
        ]:
            self.assertInvalid(read_certificates, data, words)

    def test_a_bundle_never_loses_a_member_quietly(self):
        second = pem(PARTNER)
        for damaged, words in [
            (second[:200], "cut short"),
            (second[40:], "cut short"),
            (second[:100] + second[165:], "number 2 of 2"),
            (second.replace(b"-----", "—–".encode()), "hyphens"),
        ]:
            self.assertInvalid(read_certificates, pem(CA) + damaged, words)

    def test_keys(self):
        ssh = key_bytes(ed25519.Ed25519PrivateKey.generate(), form=PrivateFormat.OpenSSH)
        encrypted = key_bytes(GATEWAY.key, password=b"secret")
        for data, words in [
            (pem(GATEWAY), "holds a certificate"),
            (ssh, "SSH"),
            (key_bytes(GATEWAY.key) + key_bytes(PARTNER.key), "several"),
            (key_bytes(x25519.X25519PrivateKey.generate()), "no use for TLS"),
            (encrypted, "is encrypted"),
        ]:
            self.assertInvalid(read_key, data, words)
        self.assertInvalid(lambda data: read_key(data, "wrong"), encrypted, "does not decrypt")
