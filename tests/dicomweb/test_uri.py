import random
import re

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicomweb.uri import Resource, parse_target
from xcwado.refusal import Refusal

PLAIN = "/homeCommunityId/1.2/RetrieveLocationUID/3.4/studies/5.6"


def parse(uri, base=""):
    return parse_target(uri.encode("latin-1"), base)


class Targets(SynchronousTestCase):
    def test_the_profiles_examples(self):
        """XC-WADO 4.160.4.1.2.1 and 4.160.4.3.2.1."""
        uids = (
            "2.999.1.59.40211.12345678.678910",
            "2.999.1.59.40211.789001276.14556172.67789",
            "2.999.1.59.40211.2678810.87991027.899772.2",
        )
        path = "/studies/{}/series/{}/instances/{}".format(*uids)
        start = "https://www.responding-gateway.org/homeCommunityId/2.9999.1.2.3.4.5/RetrieveLocationUID"
        ids = ("2.9999.1.2.3.4.5", "2.9999.1.2.3.4.5.1")
        self.assertEqual(
            parse(f"{start}/2.9999.1.2.3.4.5.1{path}")[:3], (*ids, Resource("instances", path, *uids))
        )
        self.assertEqual(
            parse(f"{start}=2.9999.1.2.3.4.5.1{path}/rendered/")[:3],
            (*ids, Resource("rendered", f"{path}/rendered", *uids)),
        )

    def test_spellings_of_one_request(self):
        for uri in (
            PLAIN + "/",
            PLAIN.replace("studies", "study"),
            PLAIN.lower(),
            PLAIN.replace("/1.2", "/urn:oid:1.2"),
            PLAIN.replace("/1.2", "/URN%3Aoid%3a1.2"),
            PLAIN.replace("UID/", "UID="),
            PLAIN.replace("5.6", "5%2E6"),
            PLAIN + "?homeCommunityId=urn%3Aoid%3A1.2",
            "/studies/5.6?retrievelocationuid=3.4&homeCommunityId=1.2",
            "/homeCommunityId/1.2/studies/5.6?RetrieveLocationUID=3.4",
        ):
            target = parse(uri)
            self.assertEqual(
                (target.location_path + target.resource.path, target.source_query), (PLAIN, b""), uri
            )

    def test_retrieve_url(self):
        for query in (
            "RetrieveURL=https%3A%2F%2Fh%2Fa%2Bb",
            "retrieveURL=https://h/a+b",
            "Retrieve%55RL=https://h/a+b",
        ):
            target = parse(f"{PLAIN}?x=1&{query}")
            self.assertEqual((target.retrieve_url, target.source_query), ("https://h/a+b", b"x=1"))

    def test_malformed(self):
        tails = [
            "/..",
            "/series/..",
            "/series/%2e%2e",
            "%2F..",
            "%5C",
            ";x",
            ",7",
            "%00",
            "%20",
            "%252F",
            "\xe9",
        ]
        tails += ["//", "/instances/1", "/frames/1", "/series/1/instances/2/frames/x", "/bulk/../..", "%0A"]
        tails += ["?RetrieveLocationUID=9", "?RetrieveURL=a&retrieveurl=b", "?a=#", "?a=\xe9"]
        for uri in [PLAIN + tail for tail in tails] + ["/studies/1", "/", "/homeCommunityId"]:
            self.assertEqual(self.assertRaises(Refusal, parse, uri).status, 400, uri)

    def test_the_base_ends_at_a_segment(self):
        self.assertEqual(parse("/wado" + PLAIN, "/wado").community, "1.2")
        self.assertEqual(self.assertRaises(Refusal, parse, "/wado-rs" + PLAIN, "/wado").status, 404)

    def test_whatever_is_accepted_is_a_harmless_path_that_reads_the_same(self):
        generator = random.Random(160)
        words = [b"/", b"..", b"%2F", b"%2e", b"%", b"?", b"&", b"=", b"/rendered", b"%0d%0a", b"urn:oid:"]
        accepted = 0
        for _ in range(5000):
            try:
                target = parse_target(mutated(generator, f"{PLAIN}/series/7?a=b".encode(), words), "")
            except Refusal:
                continue
            accepted += 1
            path = target.location_path + target.resource.path
            self.assertIsNone(re.search(r"[^\x21-\x7e]|[%?#\;]|//|/\.+(/|$)", path), path)
            self.assertEqual(parse(path).resource, target.resource)
        self.assertGreater(accepted, 100)


class UsualSpelling(SynchronousTestCase):
    def test_it_reads_the_same_the_long_way(self):
        def outcome(uri):
            try:
                return parse(uri)
            except Refusal as refusal:
                return refusal.status

        generator = random.Random(160)
        for _ in range(2000):
            uids = [
                "".join(generator.choices("019..", k=generator.choice([1, 2, 9, 256, 257]))) for _ in "12345"
            ]
            levels = ["homeCommunityId", "RetrieveLocationUID", "studies", "series", "instances"]
            uri = "".join(f"/{n}/{v}" for n, v in zip(levels[: generator.randint(3, 5)], uids, strict=False))
            self.assertEqual(outcome(uri), outcome(uri + "/"), uri)
