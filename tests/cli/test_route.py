import contextlib
import random

from tests.cli.case import OperatorCase
from tests.support.case import GatewayCase, url
from tests.support.wire import response
from xcwado.cli.common import CommandError
from xcwado.cli.route import explain
from xcwado.config.load import load


def path(community="2.999.1", location="pacs", rest="/studies/1.2", base="/in"):
    return f"{base}/homeCommunityId/{community}/RetrieveLocationUID/{location}{rest}"


class RouteTests(OperatorCase):
    def setUp(self):
        super().setUp()
        self.file = self.configuration(
            initiating={"listen": "127.0.0.1:8443", "path": "/in", "public_url": "https://gateway.test/in"},
            responding={"listen": "127.0.0.1:9443", "path": "/out", "resources": ["instances"]},
            communities={"2.999.2": {"url": "https://partner.test/x"}},
            sources={
                "pacs": {"url": "https://pacs.test/dw"},
                "near": {"url": "https://near.test", "redirect": True},
                "here": {"folder": "."},
            },
        )

    def facts(self, *arguments, status=0):
        return dict(
            line.split(None, 1)
            for line in self.xcwado("route", self.file, *arguments, status=status).lines
            if line
        )

    def test_each_kind_of_route(self):
        self.assertEqual(
            self.facts(path("urn:oid:2.999.2", rest="/study/1.2/?a=b#c"))["upstream"],
            "https://partner.test/x/homeCommunityId/2.999.2/RetrieveLocationUID/pacs/studies/1.2?a=b",
        )
        self.assertEqual(
            self.facts(path(location="near"))["redirect"], "307 to https://near.test/studies/1.2"
        )
        self.assertEqual(self.facts(path(location="here"))["folder"], str(self.folder))
        named = self.facts(path(location="here", rest="/studies/1.2?RetrieveURL=pacs.test/dw"))
        self.assertEqual(named["upstream"], "https://pacs.test/dw/studies/1.2")
        self.assertIn("RetrieveURL", named["because"])

    def test_soap_fronts_and_peers(self):
        rad_69 = {"url": "https://pacs.test/xdsi", "protocol": "rad-69"}
        replies = "https://gateway.test/in-soap/replies"
        self.file = self.configuration(
            initiating={"path": "/in", "soap_path": "/in-soap"},
            responding={"path": "/out", "soap_path": "/xcai", "reply_to": ["https://partner.test/r"]},
            communities={"2.999.2": {"url": "https://old.test/x", "protocol": "xca-i", "reply_url": replies}},
            sources={"pacs": rad_69 | {"manifests": "."}, "some": rad_69 | {"published": "."}},
        )
        one = self.facts(path("2.999.2", rest="/studies/1/series/2/instances/3"))
        self.assertEqual(one["upstream"], "RAD-75 by POST to https://old.test/x")
        self.assertIn(replies, one["reply"])
        self.assertRegex(self.facts(path("2.999.2"), status=1)["refused"], "^501 .*single instances")
        self.assertRegex(self.facts(path())["asks"], f"{self.folder}.* 501")
        self.assertRegex(self.facts(path(location="some"))["asks"], "404")
        self.assertRegex(self.facts("/xcai?wsdl")["soap"], "^RAD-75")
        self.assertIn("https://partner.test/r", self.facts("/xcai")["reply"])
        self.assertRegex(self.facts("/in-soap/")["soap"], "^RAD-69")
        self.assertIn("asynchronous answers", self.facts("/in-soap/replies")["soap"])

    def test_the_listener_is_chosen_by_port_then_path(self):
        self.assertRegex(self.facts("https://gateway.test" + path())["listener"], "^initiating.*port")
        self.assertRegex(self.facts("gateway.test:1" + path(base="/out"))["listener"], "^responding.*path")
        self.assertIn("is /out", self.facts("https://gateway.test:9443" + path(), status=1)["refused"])
        self.assertIn("is /out", self.facts(path(), "--listener", "responding", status=1)["refused"])
        self.assertEqual(self.xcwado("route", self.file, "/other", status=1).out.count("fits neither"), 2)
        self.assertIn("https://", self.xcwado("route", self.file, "http://gateway.test/in", status=1).err)

    def test_refusals(self):
        for target, words in {
            path("2.999.2", base="/out"): "404 this gateway neither serves nor federates",
            path(location="other"): "404 this community has no source",
            path(rest="/studies/1.2/rendered", base="/out"): "403 ",
            path(rest="/studies/.."): "400 ",
            path(rest="/studies/1\x1b[2J"): "400 ",
            path(rest="/studies/1?" + "a" * 9000): "414 ",
        }.items():
            self.assertIn(words, self.facts(target, status=1)["refused"])

    def test_any_text_is_explained_or_refused(self):
        settings, rng = load(self.file), random.Random(4)
        for _ in range(2000):
            text = list("https://gateway.test:8443" + path())
            for _ in range(rng.randint(1, 4)):
                text[rng.randrange(len(text))] = rng.choice(["", *"/?#%[]:@ \n\0é\udcff."])
            with contextlib.suppress(CommandError):
                for explanation in explain(settings, "".join(text)):
                    self.assertEqual(explanation.facts[-1][0] != "refused", explanation.served)


class AgreementTests(GatewayCase):
    async def test_a_soap_source_is_refused_as_predicted(self):
        origin = self.origin()
        gateway = self.gateway({"url": origin.url, "protocol": "rad-69"})
        for target in (url(), url("/studies/1/rendered")):
            reply = await gateway.get(target)
            (explanation,) = explain(gateway.service.settings, target, "responding")
            self.assertEqual((reply.status, explanation.facts[-1][0]), (501, "refused"))
            self.assertIn(explanation.facts[-1][1], reply.body.decode())
        self.assertEqual(origin.wires, [])

    async def test_the_gateway_requests_what_was_predicted(self):
        origin = self.origin(response(status=404))
        gateway = self.gateway(origin)
        target = url("/study/1.2/series/3/?x=%20&retrieveurl=none")
        await gateway.get(target)
        (explanation,) = explain(gateway.service.settings, target, "responding")
        asked = f"https://127.0.0.1:{origin.port}{origin.requests[0].target}"
        self.assertEqual(explanation.facts[-1], ("upstream", asked))
