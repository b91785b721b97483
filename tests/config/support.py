"""Certificates, and a disk in memory, for the configuration tests."""

from pathlib import Path
from textwrap import dedent

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat
from twisted.trial.unittest import SynchronousTestCase

from xcwado.cli.demo import pki
from xcwado.config.errors import ConfigError, Invalid
from xcwado.config.sections import read

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "etc"
BASE = Path("/etc/xcwado")
ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")

CA = pki.issue("Exchange CA", authority=True, days=900)
HOSPITAL_CA = pki.issue("Hospital CA", authority=True, days=900)
GATEWAY = pki.issue("gateway.example.com", CA)
PARTNER = pki.issue("partner.example.net")
CRL = CA.crl()


def pem(*objects):
    return b"".join(getattr(it, "certificate", it).public_bytes(Encoding.PEM) for it in objects)


def der(it):
    return getattr(it, "certificate", it).public_bytes(Encoding.DER)


def key_bytes(key, encoding=Encoding.PEM, form=PrivateFormat.PKCS8, password=None):
    encryption = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return key.private_bytes(encoding, form, encryption)


def saved_forms(text):
    """The text in every encoding, with and without a mark, and with every line end."""
    for encoding in ENCODINGS:
        for mark in ("", "\ufeff"):
            for line_end in ("\n", "\r\n", "\r"):
                yield (mark + text.replace("\n", line_end)).encode(encoding)


FILES = {
    "gateway.pem": pem(GATEWAY),
    "gateway.key": key_bytes(GATEWAY.key),
    "exchange-ca.pem": pem(CA),
    "exchange-ca.crl": pem(CRL),
    "hospital-ca.pem": pem(HOSPITAL_CA),
    "partner.pem": pem(PARTNER),
    "partner.key": key_bytes(PARTNER.key),
    "login-ca.pem": pem(HOSPITAL_CA),
    "oauth.secret": b"0auth\n",
    "pacs.secret": b"s3cret\n",
}

# What a test's own text gets, after its last line, unless it has that section itself.
DEFAULTS = {
    "community": "2.999.1",
    "tls": "{certificate: gateway.pem, key: gateway.key, trust: exchange-ca.pem}",
    "audit": "{spool: spool}",
}


class MemoryDisk:
    def __init__(self, files=None):
        self.files = {BASE / name: data for name, data in (FILES | (files or {})).items()}
        self.reads = []

    def read(self, path, limit):
        self.reads.append(path.name)
        if path not in self.files:
            raise Invalid("no such file")
        return self.files[path]

    def check_folder(self, path):
        if path != BASE / "images":
            raise Invalid("no such folder")


class ConfigTestCase(SynchronousTestCase):
    def parse(self, text, files=None, without=()):
        """Parse bytes as they are, or text with the DEFAULTS that it lacks."""
        if isinstance(text, str):
            text = dedent(text).removeprefix("\n").rstrip(" ") + "\n"
            for key, value in DEFAULTS.items():
                if f"\n{key}:" not in f"\n{text}" and key not in without:
                    text += f"{key}: {value}\n"
            text = text.encode()
        self.disk = MemoryDisk(files)
        return read(text, BASE / "gateway.yaml", self.disk, shown_as=Path("gateway.yaml")).require()

    def problems(self, *arguments, **options):
        return self.assertRaises(ConfigError, self.parse, *arguments, **options).problems

    def assertProblem(self, text, place, words, **options):
        """There is exactly one problem: at `place`, which is "LINE: KEY", with `words` in its message."""
        problems = self.problems(text, **options)
        self.assertEqual(len(problems), 1, [str(problem) for problem in problems])
        [problem] = problems
        self.assertEqual(f"{problem.line}: {problem.key}".removesuffix(": "), place, str(problem))
        self.assertIn(words, problem.message)
        return problem

    def assertInvalid(self, parser, text, words):
        self.assertIn(words, str(self.assertRaises(Invalid, parser, text)), text)
