from lxml import etree

from tests.support.case import CA, COMMUNITY, url
from tests.support.soap import (
    ID,
    MTOM,
    NAMES,
    ONE,
    PLAIN,
    RAD_69,
    RAD_75,
    Message,
    SoapCase,
    Wish,
    asking,
    envelope,
    holding,
    packed,
    post,
)
from tests.support.tokens import Signer, bearer, jwks, tokens_section
from tests.support.wire import chunk, until
from tests.xds.xcai.test_bridging import FILES, WISHES
from xcwado.cli.demo import pki

GOOD = envelope(RAD_75, asking(ONE))
CHUNKED_POST = post(b"", PLAIN).replace(b"Content-Length: 0", b"Transfer-Encoding: chunked")


def with_header(header):
    return GOOD.replace(b"</s:Header>", header.encode() + b"</s:Header>")


def qname(element):
    prefix, _, local = element.get("qname").partition(":")
    return f"{{{element.nsmap[prefix]}}}{local}"


class Faults(SoapCase):
    def begin(self, listener=(), **limits):
        self.source = self.peer(holding(*FILES))
        self.start(self.source, listener, limits=limits)

    async def test_each_names_its_cause_and_nothing_is_fetched(self):
        self.begin(soap_bytes=20_000, soap_instances=2, patients=1)
        elsewhere = self.posts()
        include = f'<xop:Include href="{elsewhere.url}"/></xds:DocumentUniqueId>'.encode()
        cases = [
            (f'<!DOCTYPE a SYSTEM "{elsewhere.url}">'.encode() + GOOD, 400, "Sender", "DTD"),
            (b'<!DOCTYPE a [<!ENTITY e "x">]>' + GOOD, 400, "Sender", "entities"),
            (GOOD.replace(b"1.2.3.1.1", b"&e;"), 400, "Sender", "undefined entity"),
            (GOOD.replace(b"</xds:DocumentUniqueId>", include), 400, "Sender", "cid:"),
            (
                with_header('<w:Security xmlns:w="&lt;w" s:mustUnderstand="1"/>'),
                500,
                "MustUnderstand",
                "header",
            ),
            (envelope(RAD_69, asking(ONE)), 400, "Sender ActionNotSupported", RAD_75),
            (envelope("other", "<other/>"), 400, "Sender ActionNotSupported", RAD_75),
            (envelope("", asking(ONE)), 400, "Sender MessageAddressingHeaderRequired", "wsa:Action"),
            (
                with_header("<wsa:Action>x</wsa:Action>"),
                400,
                "Sender InvalidAddressingHeader InvalidCardinality",
                "twice",
            ),
            (GOOD.replace(NAMES["s"].encode(), b"urn:soap-1.1"), 500, "VersionMismatch", "SOAP 1.2"),
            (with_header("<a>" * 70 + "</a>" * 70), 400, "Sender", "64 levels"),
            (with_header(" " * 20_000), 400, "Sender", "larger than 20000"),
            (envelope(RAD_75, asking(WISHES)), 400, "Sender", "more than 2 instances"),
            (envelope(RAD_75, asking([Wish(), Wish(study="9")])), 400, "Sender", "more than 1 studies"),
            (envelope(RAD_75, asking([])), 400, "Sender", "no instance"),
            (envelope(RAD_75, asking(ONE, [])), 400, "Sender", "no TransferSyntaxUID"),
            (envelope(RAD_75, asking(ONE, ["*"])), 400, "Sender", "not a UID"),
            (envelope(RAD_75, asking([Wish("")])), 400, "Sender", "DocumentUniqueId is missing"),
            (GOOD[:-3], 400, "Sender", "not well-formed"),
            (b"", 400, "Sender", "not well-formed"),
        ]
        for body, *expected in cases:
            await self.assertFault(await self.send(post(body, PLAIN)), *expected)
        await self.assertFault(await self.send(post(packed(GOOD)[:-5])), 400, "Sender", "MTOM")
        await self.assertFault(
            await self.send(post(packed(GOOD), MTOM.replace("root", "x"))), 400, "Sender", "start"
        )
        await self.assertFault(await self.send(post(GOOD, "text/plain")), 415, "Sender", "Content-Type")
        await self.assertFault(await self.send(CHUNKED_POST + b"zz\r\n"), 400, "Sender", "chunks")
        await self.assertFault(await self.send(CHUNKED_POST + chunk(b" " * 30_000)), 400, "Sender", "larger")
        self.assertEqual((self.source.wires, elsewhere.wires), ([], []))
        self.assertEqual(len([alert.validate() for alert in self.node.messages("110113")]), len(cases) + 5)

    async def test_harmless_spellings(self):
        self.begin()
        for body in (
            GOOD.replace(b"xds:DocumentRequest", b"rad:DocumentRequest"),
            GOOD.replace(b"HomeCommunityId", b"homeCommunityId").replace(b"urn:oid:", b""),
            GOOD.replace(b">1.2", b">\n 1.2").replace(b">urn:", b"> urn:"),
            with_header('<x s:mustUnderstand="1" s:role="urn:another"/><y/>'),
            GOOD.decode().encode("utf-16"),
        ):
            answer = Message.of(await (await self.send(post(body, PLAIN))).reply())
            self.assertEqual((answer.files, answer.relates_to), (FILES[:1], ID))

    async def test_one_connection_takes_posts_of_every_framing_and_then_a_get(self):
        self.begin()
        wire = await self.send(post(GOOD, PLAIN, lines=["Expect: 100-continue"]).removesuffix(GOOD))
        await until(lambda: wire.received == b"HTTP/1.1 100 Continue\r\n\r\n")
        wire.received.clear()
        for data in (
            GOOD,
            CHUNKED_POST + chunk(GOOD[:99]) + chunk(GOOD[99:]) + chunk(b""),
            post(packed(GOOD)),
        ):
            wire.send(data)
            self.assertEqual(Message.of(await wire.reply()).files, FILES[:1])
        wire.send(b"GET /xcai?WSDL HTTP/1.1\r\nHost: h\r\n\r\n")
        wsdl = (await wire.reply()).body
        address = etree.fromstring(wsdl).xpath("//*[local-name()='address']/@location")
        self.assertEqual(address, [self.node.base().replace("/wado", "/xcai")])
        wire = await self.send(b"HEAD /xcai?wsdl HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
        await until(lambda: wire.lost)
        self.assertRegex(wire.received, rb"(?s)\AHTTP/1.1 200 .*Length: %d\r\n.*\r\n\r\n\Z" % len(wsdl))

    async def test_a_body_that_stalls(self):
        self.begin()
        wire = await self.send(post(GOOD, PLAIN)[:-9])
        await self.pass_time(0)
        await self.pass_time(60)
        await self.assertFault(wire, 408, "Sender", "stopped for 60 s")
        await until(lambda: wire.lost)

    async def test_a_body_that_is_not_read_is_not_taken_for_a_request(self):
        self.begin()
        wire = await self.send(post(f"GET {url()} HTTP/1.1\r\nHost: h\r\n\r\n".encode(), "text/plain"))
        await self.assertFault(wire, 415, "Sender", "Content-Type")
        await until(lambda: wire.lost)
        self.assertEqual(wire.received, b"")

    async def test_access_and_loops_are_as_for_wado_rs(self):
        self.begin({"allow": ["viewer.test"]})
        stranger = await self.send(post(GOOD, PLAIN), credential=pki.issue("other.test", CA))
        await self.assertFault(stranger, 403, "Sender", "not allowed")
        looped = await self.ask(lines=[f"Via: 1.1 xcwado-responding-{COMMUNITY}"])
        await self.assertFault(looped, 508, "Receiver", "loop")
        await self.assertFault(await self.node.ask("/xcai"), 405, "Sender", "only POST")
        self.assertEqual(self.source.wires, [])

    async def test_no_room_for_the_records_means_no_images(self):
        self.begin(spool_bytes=256 * 1024)
        wire = await self.ask([Wish(study=str(number)) for number in range(200)])
        await self.assertFault(wire, 503, "Receiver", "audit trail")
        self.assertEqual((self.source.wires, self.node.service.process.trail.spool.reservations), ([], 0))

    async def test_tokens_are_as_for_wado_rs(self):
        signer = Signer()
        self.begin({"tokens": tokens_section(self.file(jwks(signer)))})
        for lines in ([], [bearer(Signer().token(self.clock.seconds()))]):
            reply = await (await self.ask(lines=lines)).reply()
            self.assertEqual((reply.status, Message.of(reply).fault), (401, ["Sender"]))
            self.assertIn("Bearer", reply.headers["WWW-Authenticate"])
        self.assertEqual(self.source.wires, [])
        large = with_header(" " * 1_000_000)  # which arrives while the token is being checked
        wire = await self.send(post(large, PLAIN, lines=[bearer(signer.token(self.clock.seconds()))]))
        self.assertEqual(Message.of(await wire.reply()).files, FILES[:1])
        self.assertIn("dr-who", (await self.node.transfer()).validate().user)
        self.assertIsNone(self.source.requests[0].http.headers["Authorization"])

    async def test_a_fault_reaches_a_caller_who_is_still_sending(self):
        self.begin(soap_bytes=20_000)
        wire = await self.send(post(b" " * 8_000_000, PLAIN))
        await self.assertFault(wire, 400, "Sender", "larger than 20000")

    async def test_a_refused_request_is_not_told_to_continue(self):
        self.begin(soap_bytes=20_000)
        body = b" " * 30_000
        wire = await self.send(post(body, PLAIN, lines=["Expect: 100-continue"]).removesuffix(body))
        await until(lambda: wire.lost)
        self.assertEqual(wire.received[:12], b"HTTP/1.1 400")

    async def test_a_post_with_another_right_behind_it_is_answered(self):
        self.begin()
        for first in (post(GOOD, PLAIN), CHUNKED_POST + chunk(GOOD) + chunk(b"")):
            reply = await (await self.send(first + post(GOOD, PLAIN))).reply()
            self.assertEqual((Message.of(reply).files, reply.headers["Connection"]), (FILES[:1], "close"))

    async def test_a_fault_says_what_is_not_understood_and_what_would_be(self):
        self.begin()
        for header, named in (
            ('<w:Security xmlns:w="urn:w" s:mustUnderstand="true"/>', ["{urn:w}Security"]),
            ('<xml:odd s:mustUnderstand="true"/>', []),  # no other prefix may stand for that namespace
        ):
            wire = await self.send(post(with_header(header), PLAIN))
            fault = await self.assertFault(wire, 500, "MustUnderstand", "header")
            self.assertEqual([qname(e) for e in fault.all("s:Header/s:NotUnderstood")], named)
        other = GOOD.replace(NAMES["s"].encode(), b"urn:other")
        fault = await self.assertFault(await self.send(post(other, PLAIN)), 500, "VersionMismatch", "1.2")
        offered = [qname(e) for e in fault.all("s:Header/s:Upgrade/s:SupportedEnvelope")]
        self.assertEqual(offered, [f"{{{NAMES['s']}}}Envelope"])

    async def test_soap_11_gets_its_fault_in_soap_11(self):
        self.begin()
        names = NAMES | {"old": "http://schemas.xmlsoap.org/soap/envelope/"}
        old = GOOD.replace(NAMES["s"].encode(), names["old"].encode())
        for data in (post(old, "text/xml"), post(packed(old))):
            reply = await (await self.send(data)).reply()
            self.assertEqual((reply.status, reply.headers.get_content_type()), (500, "text/xml"))
            root = etree.fromstring(reply.body)
            [code] = root.xpath("/old:Envelope/old:Body/old:Fault/faultcode", namespaces=names)
            prefix, _, local = code.text.partition(":")
            self.assertEqual((code.nsmap[prefix], local), (names["old"], "VersionMismatch"))
            offered = root.xpath("old:Header/s:Upgrade/s:SupportedEnvelope", namespaces=names)
            self.assertEqual(list(map(qname, offered)), [f"{{{NAMES['s']}}}Envelope"])

    async def test_odd_identifiers_stay_text_and_out_of_urls_and_the_log(self):
        source = self.origin()
        self.start(source)
        odd = ["..", "1.2.3/../x", "1.2.3?a", "1.2.3&#13;&#10;X: y", "1.2.3&lt;&quot;é", "1.2.3%2F"]
        wishes = [Wish(**{name: text}) for name in ("study", "series", "repository", "home") for text in odd]
        answer = await self.retrieve(wishes)
        self.assertEqual((answer.status, len(answer.errors), source.wires), ("Failure", len(wishes), []))
        for record in await self.node.transfers(19):
            self.assertEqual(record.validate().outcome, 4)
        self.assertNotIn("1.2.3", self.log)
