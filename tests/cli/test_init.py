import re
import stat

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from tests.cli.case import OperatorCase
from xcwado.cli.demo import pki
from xcwado.config.load import load


class InitTests(OperatorCase):
    def init(self, *options, status=0):
        self.node = self.folder / "new node"
        self.file = self.node / "gateway.yaml"
        basics = ("--community", "urn:oid:2.999.10", "--host", "Gateway.Example.com", "--key-type", "ecdsa")
        return self.xcwado("init", self.node, *basics, *options, status=status)

    def test_it_passes_check_once_the_request_is_signed(self):
        said = self.init("--host", "192.0.2.1", "--key-type", "rsa").out
        self.assertIn("https://gateway.example.com:9443/wado-rs", said)
        self.assertIn(f"xcwado check '{self.file}'", said)
        self.assertEqual(stat.S_IMODE((self.node / "gateway.key").stat().st_mode), 0o600)
        self.assertIn("gateway.pem: no such file", self.xcwado("check", self.file, status=1).out)

        request = x509.load_pem_x509_csr((self.node / "gateway.csr").read_bytes())
        key = load_pem_private_key((self.node / "gateway.key").read_bytes(), None)
        self.assertTrue(request.is_signature_valid)
        self.assertEqual((request.public_key(), key.key_size), (key.public_key(), 3072))
        names, usages = (
            list(request.extensions.get_extension_for_class(kind).value)
            for kind in (x509.SubjectAlternativeName, x509.ExtendedKeyUsage)
        )
        self.assertEqual([str(name.value) for name in names], ["gateway.example.com", "192.0.2.1"])
        self.assertEqual(usages, list(pki.CLIENT_AND_SERVER))
        signed = pki.issue("gateway.example.com", self.site.ca, names=names, usages=usages, key=key)
        (self.node / "gateway.pem").write_bytes(signed.certificate.public_bytes(Encoding.PEM))
        (self.node / "ca.pem").write_bytes(self.site.ca_file.read_bytes())
        warning, tally = self.xcwado("check", self.file).lines
        self.assertIn("no audit repository", warning)
        self.assertIn("0 errors, 1 warning", tally)

    def test_self_signed_works_at_once_and_gives_the_fingerprint(self):
        said = self.init("--self-signed", "--role", "responding").out
        self.xcwado("check", self.file)
        certificate = x509.load_pem_x509_certificate((self.node / "gateway.pem").read_bytes())
        self.assertIn(certificate.fingerprint(certificate.signature_hash_algorithm).hex(), said)
        self.assertEqual([listener.role for listener in load(self.file).listeners], ["responding"])
        self.assertFalse((self.node / "gateway.csr").exists())

    def test_the_commented_examples_load_when_uncommented(self):
        self.init("--self-signed")
        (self.node / "images").mkdir()
        self.file.write_text(
            re.sub(r"(?m)^( +|(?=# admin|#   listen))# (?!The|Add)", r"\1", self.file.read_text())
        )
        settings = load(self.file)
        self.assertEqual(list(settings.sources), ["2.999.10.1", "2.999.10.2"])
        self.assertEqual((len(settings.communities), len(settings.audit.repositories)), (1, 1))
        self.assertEqual(settings.admin.port, 9090)

    def test_a_name_too_long_for_a_common_name(self):
        host = "a" * 60 + ".example.com"
        self.xcwado("init", self.folder, "--community", "1.2", "--host", host, "--self-signed")
        self.assertIn("0 errors", self.xcwado("check", self.folder / "gateway.yaml").out)

    def test_nothing_is_overwritten_or_written_through_a_link(self):
        self.init()
        before = self.tree()
        self.assertIn("already has gateway.yaml", self.init("--self-signed", status=1).err)
        self.assertEqual(self.tree(), before)
        for path in self.node.iterdir():
            path.unlink()
        (self.node / "gateway.key").symlink_to(self.folder / "elsewhere")
        self.init(status=1)
        self.assertFalse((self.folder / "elsewhere").exists() or self.file.exists())

    def test_bad_values_are_named(self):
        self.assertIn("is not an OID", self.init("--community", "north", status=2).err)
        self.assertIn("not a host name", self.init("--host", "https://x/", status=2).err)
        self.assertFalse(self.node.exists())
