from tests.config.support import ConfigTestCase
from xcwado.config import values
from xcwado.config.settings import Address

DIGEST = "ab" * 32


class ParserTestCase(ConfigTestCase):
    def check(self, parser, good, bad):
        self.assertEqual({text: parser(text) for text in good}, good)
        for text, words in bad.items():
            self.assertInvalid(parser, text, words)


class ValueTests(ParserTestCase):
    def test_boolean(self):
        self.check(values.boolean, {"TRUE": True, "on": True, "No": False}, {"maybe": "true or false"})

    def test_one_of(self):
        self.check(
            values.one_of("wado-rs", "other"),
            {"WADO_RS": "wado-rs"},
            {"wadors": 'did you mean "wado-rs"', "x": 'expected "wado-rs" or "other"'},
        )

    def test_oid(self):
        bad = dict.fromkeys(["ACME", "1..2", "1.2.", "1", "1,2", "١.٢", "urn:oid:"], "not an OID")
        self.check(values.oid, {"1.10": "1.10", "URN:OID:2.999": "2.999"}, bad)

    def test_location(self):
        bad = dict.fromkeys(["..", "a/b", "a b", "a%2f", "-a", "a" * 129], "not a RetrieveLocationUID")
        self.check(values.location, {"ACME": "ACME", "urn:oid:1.02": "1.02", "a" * 128: "a" * 128}, bad)

    def test_size(self):
        good = {"8000": 8000, "64KiB": 65536, "2 GiB": 2**31, "10MB": 10**7, "1.5kib": 1536}
        bad = {"8.000": "whole", "8,000": "separator", "2G": "2GiB", "-1": "size", "1e9": "size"}
        self.check(values.size, good, bad | {"9" * 5000: "size"})

    def test_seconds(self):
        good = {"10": 10, "0.5": 0.5, "10s": 10, "2m": 120, "500ms": 0.5, "1 H": 3600}
        self.check(
            values.seconds, good, {"0,5": "decimal point", "inf": "time", "nan": "time", "1:30": "time"}
        )

    def test_count(self):
        self.check(values.count, {"010": 10, "0": 0}, dict.fromkeys(["1.5", "-1", "0x10", "²"], "whole"))

    def test_peer(self):
        colons = ":".join(["AB"] * 32)
        spellings = [f"SHA256:{colons}", f"sha-256: {DIGEST}", f"sha256 Fingerprint={colons}", colons, DIGEST]
        good = {"Viewer.Example.COM": "viewer.example.com", "Smith, Inc": "smith, inc", "0::1": "::1"}
        bad = dict.fromkeys(["sha256:abcd", f"sha1:{DIGEST}", "ab" * 20, "sha256:" + "z" * 64], "64 hex")
        self.check(
            values.peer,
            good | dict.fromkeys(spellings, f"sha256:{DIGEST}"),
            bad | {"a.example, b.example": "several names"},
        )

    def test_header_name(self):
        managed = "Host Content-Length Transfer-Encoding Connection Upgrade TE Expect Via X-Request-Id Accept"
        bad = dict.fromkeys([*managed.split(), "accept-encoding", "RANGE"], "cannot be forwarded")
        good = {"Authorization": b"authorization", "Cookie": b"cookie", "KOS-UID": b"kos-uid"}
        self.check(values.header_name, good, bad | {"A: b": "one header", "Ä": "one header"})


class AddressTests(ParserTestCase):
    def test_listen(self):
        good = {
            "LocalHost:0": Address("127.0.0.1", 0),
            "0.0.0.0: 8443": Address("0.0.0.0", 8443),
            "[2001:DB8:0::1]:65535": Address("2001:db8::1", 65535),
        }
        bad = dict.fromkeys(["8443", ":8443", "127.0.0.1", "https://127.0.0.1:1"], "ADDRESS:PORT")
        bad |= dict.fromkeys(["gateway.example:1", "127.1:1", "[127.0.0.1]:1", "*:1"], "not an IP address")
        self.check(values.listen, good, bad | {"::1:8443": "brackets", "127.0.0.1:65536": "port"})

    def test_overlap(self):
        for one, other, expected in [
            ("127.0.0.1:1", "localhost:1", True),
            ("0.0.0.0:1", "127.0.0.1:1", True),
            ("127.0.0.1:1", "[::]:1", True),
            ("0.0.0.0:1", "[::1]:1", False),
            ("127.0.0.1:1", "127.0.0.2:1", False),
            ("127.0.0.1:1", "127.0.0.1:2", False),
            ("127.0.0.1:0", "127.0.0.1:0", False),
        ]:
            self.assertIs(values.overlap(values.listen(one), values.listen(other)), expected, one)

    def test_path(self):
        good = {"/": "", "wado/": "/wado", "/A/b.c": "/A/b.c", "/ü%20": "/%C3%BC%20"}
        bad = dict.fromkeys(["/a/..", "/./a", "/%2e%2E/a", "/a%2f..", "/..;x/a"], "segment")
        self.check(values.path, good, bad | {"/a//b": "slashes", "/%zz": "%", "https://a/b": "URL"})

    def test_upstream_url(self):
        good = {
            "HTTPS://PACS.Example.:443/Dicom-Web/": "https://pacs.example/Dicom-Web",
            "http://pacs_1:8042": "http://pacs_1:8042",
            "https://[2001:DB8::1]:8443/a": "https://[2001:db8::1]:8443/a",
        }
        bad = {
            "pacs.example/a": "begins with",
            "tls://pacs.example": "begins with",
            "https://a:b@pacs.example": "user name",
            "https://pacs.example?a=b": "query",
            "https://pacs.example/a#b": "fragment",
            "https://pacs.example/a/../b": "segment",
            "https://a.example/x https://b.example": "space",
            "https:///a": "no host",
            "https://pacs.example:0": "port",
            "https://bücher.example": "xn--",
            "https://010.0.0.1": "not a host",
            "https://a..example": "not a host",
            "https://2001:db8::1/": "brackets",
        }
        self.check(lambda text: str(values.upstream_url(text)), good, bad)

    def test_repository_url(self):
        good = {"TLS://arr.example/": Address("arr.example", 6514), "tls://a:1": Address("a", 1)}
        bad = {"tcp://arr.example": "tls://", "tls://arr.example/a": "no path"}
        self.check(lambda text: values.repository_url(text).address, good, bad)
