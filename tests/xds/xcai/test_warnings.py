"""A peer's RegistryErrors of severity Warning."""

from tests.support.case import COMMUNITY, url
from tests.support.soap import (
    ID,
    RAD_75,
    SEVERITY,
    SoapCase,
    Wish,
    asking,
    endpoint,
    envelope,
    holding,
    packed,
    post,
)
from tests.xds.xcai.test_asynchronous import ACCEPTED
from tests.xds.xcai.test_bridging import FILES, FIRST, WISHES

UID = WISHES[0].uid
WARNINGS = [(UID, "LossyCopy"), ("", "urn:example:slow")]


class Warnings(SoapCase):
    def source(self, warnings=WARNINGS, **dialect):
        return self.peer(holding(*FILES, warnings=warnings, **dialect))

    def assertWarned(self, answer, status="Success", highest="Warning"):
        warned = {e["errorCode"]: e for e in answer.errors if e["severity"] == f"{SEVERITY}Warning"}
        self.assertEqual((answer.status, answer.files), (status, FILES))
        self.assertEqual(sorted(warned), ["LossyCopy", "urn:example:slow"])
        self.assertEqual(len(answer.errors), 2 + (status != "Success"))
        self.assertEqual([UID in e["codeContext"] for _, e in sorted(warned.items())], [True, False])
        self.assertEqual(answer.text("//@highestSeverity"), SEVERITY + highest)
        self.assertNotRegex(str(answer.errors), "pacs|lossy")
        return warned

    async def test_streamed(self):
        self.start(self.source())
        warned = self.assertWarned(await self.retrieve(WISHES))
        self.assertEqual({e["location"] for e in warned.values()}, {f"urn:oid:{COMMUNITY}"})
        self.assertEqual((await self.node.transfer()).outcome, 0)

    async def test_staged(self):
        for dialect in ({"inline": [0, 2]}, {"root_last": True}):
            self.start(self.source(**dialect))
            self.assertWarned(await self.retrieve(WISHES))
            await self.node.stop()

    async def test_from_several_requests(self):
        self.start({"url": self.source().url, "protocol": "rad-69", "documents_per_request": 2})
        self.assertWarned(await self.retrieve(WISHES))

    async def test_beside_an_error(self):
        self.start(self.source())
        self.assertWarned(await self.retrieve([*WISHES, Wish("9")]), "PartialSuccess", "Error")

    async def test_with_no_instance(self):
        self.start(self.source([("9", "LossyCopy")]))
        answer = await self.retrieve([Wish("9")])
        self.assertEqual(
            (answer.status, answer.codes), ("Failure", ["XDSDocumentUniqueIdError", "LossyCopy"])
        )

    async def test_asynchronous(self):
        receiver = self.posts(ACCEPTED)
        self.start(self.source(), {"reply_to": [receiver.url]})
        headers = f"<wsa:MessageID>{ID}</wsa:MessageID>{endpoint('ReplyTo', receiver.url)}"
        await self.send(post(packed(envelope(RAD_75, asking(WISHES), headers))))
        self.assertWarned(await receiver.request())

    async def test_two_hops(self):
        far = self.start(self.source())
        peer = {"url": far.base().replace("/wado", "/xcai"), "protocol": "xca-i"}
        self.start(community="2.999.2", communities={COMMUNITY: peer})
        warned = self.assertWarned(await self.retrieve(WISHES, role="initiating"))
        self.assertEqual(warned["LossyCopy"]["location"], UID)

    async def test_a_code_that_may_be_an_address_is_replaced_and_their_number_is_bounded(self):
        odd = ["https://pacs.inner/a", "pacs.inner", "pacs:104", "a&quot;b", "", "x" * 65]
        self.start(self.source([(UID, code) for code in (*odd, *map(str, range(100)))]))
        self.assertEqual((await self.retrieve()).codes, ["XDSRepositoryError", *"0123456"])

    async def test_a_wado_rs_caller_gets_a_warning_header(self):
        self.start(self.source(WARNINGS[:1]))
        reply = await self.node.get(url(FIRST))
        self.assertEqual((reply.status, reply.payloads), (200, FILES[:1]))
        self.assertIn('"The source gave the warning LossyCopy"', reply.headers["Warning"])
