"""The configuration, and the files that it names."""

import warnings
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding

from tests.config.support import BASE, EXAMPLES, FILES, MemoryDisk, der, key_bytes, pem
from tests.fuzz.target import expect, target
from xcwado.config import certificates, decoding, values
from xcwado.config.errors import ConfigError, Invalid
from xcwado.config.review import review_partial
from xcwado.config.sections import read

_NOW = datetime(2026, 1, 1, tzinfo=UTC)
_VALUE_PARSERS = (
    *(values.host, values.listen, values.network, values.path, values.origin),
    *(values.upstream_url, values.service_url, values.repository_url),
    *(values.boolean, values.oid, values.location, values.count, values.workers, values.size, values.seconds),
    *(values.peer, values.header_name, values.username, values.scopes, values.source_id),
)

# Ed25519 signs without randomness, so these seeds are the same in every run.
_KEY = ed25519.Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
_NAME = x509.Name.from_rfc4514_string("CN=gateway.test,O=Hospital")
_CERTIFICATE = (
    x509.CertificateBuilder(_NAME, _NAME, _KEY.public_key(), 1, _NOW, _NOW)
    .add_extension(x509.SubjectAlternativeName([x509.DNSName("gateway.test")]), critical=False)
    .sign(_KEY, None)
)
_CRL = x509.CertificateRevocationListBuilder(_NAME, _NOW, _NOW).sign(_KEY, None)


def _without_comments(path):
    lines = (line.partition(b"#")[0].rstrip() for line in path.read_bytes().splitlines())
    return b"\n".join(filter(None, lines))


_EXAMPLES = [_without_comments(p) for p in sorted(EXAMPLES.glob("*.yaml"))]


class _Disk(MemoryDisk):
    """A disk with every folder that the examples name."""

    def check_folder(self, path):
        if path != BASE / "manifests":
            super().check_folder(path)


@target(*_EXAMPLES, _EXAMPLES[0].decode().encode("utf-16"), refusals=ConfigError)
def configuration_file(data):
    reading = read(data, BASE / "gateway.yaml", _Disk({"ca.pem": FILES["exchange-ca.pem"]}))
    said = [*reading.problems, *review_partial(reading, _NOW)]
    expect(all(str(each).isprintable() for each in said), "a message is not one printable line")
    return reading.require()


def _accepted(parsers, value):
    found = []
    for parse in parsers:
        try:
            found.append(parse(value))
        except Invalid as error:
            expect(str(error).isprintable(), "a message is not one printable line")
    return found


@target(
    *("https://pacs.test:8443/a%20b/c?d=e", "tls://[2001:db8::1]:6514", "0.0.0.0:443", "192.0.2.0/28"),
    *("urn:oid:2.999.1", "1.5 GiB", "90s", "yes", "sha256:" + "ab:" * 31 + "ab", "*.a.test", "X-Trace"),
    refusals=Invalid,
)
def configuration_value(data):
    """One text, as every kind of value."""
    text = decoding.secret(data)  # what a value must be before any parser sees it: one printable line
    return _accepted(_VALUE_PARSERS, text)


@target(
    pem(_CERTIFICATE, _CRL) + key_bytes(_KEY), der(_CERTIFICATE), der(_CRL), key_bytes(_KEY, Encoding.DER)
)
def certificate_file(data):
    # cryptography warns of some oddities that it still accepts, such as a negative serial number.
    with warnings.catch_warnings(action="ignore"):
        return _accepted(
            (certificates.read_certificates, certificates.read_crls, certificates.read_key), data
        )
