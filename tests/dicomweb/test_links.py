import random
from urllib.parse import unquote

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.config.settings import Address, BaseUrl
from xcwado.dicomweb.links import find_resource, follow, location_before, matches_base, resolve
from xcwado.dicomweb.warnings import WarningKind, read_warning

BASE = BaseUrl("https", Address("pacs.example.com", 443), "/wado")
CURRENT = "https://pacs.example.com/wado/studies/1"


class Links(SynchronousTestCase):
    def test_retrieve_urls(self):
        for url in ("pacs.example.com/wado/", "HTTPS://Pacs.example.com:443/wado", f" {CURRENT}/series/2"):
            self.assertTrue(matches_base(url, [BASE]), url)
        for url in (
            "http://pacs.example.com/wado",
            "https://pacs.example.com:8443/wado",
            "https://pacs.example.com/wado2",
            "https://pacs.example.com/wado/other",
            "https://pacs.example.com@evil.invalid/wado",
            "https://[",
            "",
        ):
            self.assertFalse(matches_base(url, [BASE]), url)

    def test_relative_redirect(self):
        self.assertEqual(follow("2?a=b#c", CURRENT, [BASE]), (BASE, "/wado/studies/2?a=b"))

    def test_no_redirect_leaves_the_base(self):
        generator = random.Random(307)
        words = [b"/../", b"%2e%2e", b"/", b"@", b"\\", b"//", b"..;", b"\r\n", b"%25", b"."]
        followed = 0
        for _ in range(4000):
            if onward := follow(
                mutated(generator, CURRENT.encode(), words).decode("latin-1"), CURRENT, [BASE]
            ):
                followed += 1
                path = unquote(onward[1].partition("?")[0])
                self.assertRegex(onward[1], r"\A/wado([/?][\x21-\x7e]*)?\Z")
                self.assertNotIn("..", path.replace(";", "/").split("/"))
        self.assertGreater(followed, 100)

    def test_the_resource_that_a_link_names(self):
        prefix, resource = find_resource("http://in/studies/x/studies/1/series/2")
        self.assertEqual((prefix, resource.path), ("/http://in/studies/x", "/studies/1/series/2"))
        self.assertEqual(find_resource("studies/1")[1].path, "/studies/1")
        self.assertIsNone(find_resource("http://in/blobs/1")[1])

    def test_the_location_in_a_gateways_link(self):
        for prefix, expected in {
            "/https://g/wado/homeCommunityId/1.2/RetrieveLocationUID/3": "3",
            "/homecommunityid/urn%3Aoid%3A1.2/retrievelocationuid/urn:oid:3": "3",
            "/homeCommunityId/9/RetrieveLocationUID/3": "",
            "/homeCommunityId/1.2/RetrieveLocationUID/%2e%2e": "",
            "/wado": "",
        }.items():
            self.assertEqual(location_before(prefix, "1.2"), expected, prefix)

    def test_relative_links(self):
        asked = "https://in/rs/studies/1/series/2/metadata"
        for link, expected in {
            "series/2/instances/3/bulk/4#x": "/studies/1/series/2/instances/3/bulk/4",
            "instances/3/bulk/4": "/studies/1/series/2/instances/3/bulk/4",
            "../../bulkdata/icc": "https://in/rs/studies/1/bulkdata/icc",
            "/rs/blobs/7?a=b": "https://in/rs/blobs/7?a=b",
            "//[broken": "",
            "": "",
        }.items():
            self.assertEqual(resolve(link, asked, "1", "2"), expected, link)

    def test_warnings(self):
        cases = {
            '299 node7: "1.2.840.10008.1.2 is not supported"': "1.2.840.10008.1.2 is not supported",
            "299 node7 http://a.b/c 10.1.2.3:80 [fd00::1] fd00::2": " ".join(["[hidden]"] * 4),
            "299 node7 NODE7, pacs, db:5432, store.local, down": "[hidden], " * 4 + "down",
            'no code \x1b"at all"': "no code at all",
        }
        for warning, text in cases.items():
            self.assertEqual(
                read_warning(warning.encode(), ["pacs"], WarningKind.NOTE).header("gw"),
                f'299 gw "{text}"'.encode(),
            )
