"""Where a response or a fault goes, and the headers that it carries there."""

from tests.support.dicom import multipart
from tests.support.soap import (
    ID,
    NAMES,
    ONE,
    PLAIN,
    RAD_69,
    RAD_75,
    Message,
    SoapCase,
    asking,
    endpoint,
    envelope,
    post,
)
from tests.support.wire import response, settle, until
from tests.xds.xcai.test_asynchronous import ACCEPTED
from tests.xds.xcai.test_bridging import FILES, archive
from xcwado.xds.xcai.front_response import MtomResponse

MESSAGE_ID = f"<wsa:MessageID>{ID}</wsa:MessageID>"
GOOD, BAD = asking(ONE), asking([])
INVALID = "Sender InvalidAddressingHeader"


def tickets(message):
    return [block.text for block in message.parameters]


class Endpoints(SoapCase):
    def setUp(self):
        super().setUp()
        self.receiver, self.source = self.posts(ACCEPTED), self.origin(archive(*FILES))
        self.stranger = self.posts(ACCEPTED)
        self.start(self.source, {"reply_to": [self.receiver.url]})
        self.pending = self.node.service.process.node.xcai.pending_replies

    def headers(self, reply_to, fault_to):
        """Each endpoint has its own name as its ticket, and an allowed URL ends in it."""
        found = ""
        for header, kind in (("ReplyTo", reply_to), ("FaultTo", fault_to)):
            address = {"url": f"{self.receiver.url}/{header}", "stranger": self.stranger.url}.get(kind, kind)
            found += endpoint(header, address, f"<rad:Ticket>{header}</rad:Ticket>") if kind else ""
        return found

    async def outcome(self, reply_to, fault_to, body, message_id=MESSAGE_ID, action=RAD_75):
        """The status, and then for each message that came: where, whether it is a fault, and its tickets."""
        self.receiver.requests.clear()
        data = envelope(action, body, message_id + self.headers(reply_to, fault_to))
        reply = await (await self.send(post(data, PLAIN))).reply()
        await until(lambda: not len(self.pending))
        await settle()
        came = [("connection", Message.of(reply))] if reply.body else []
        for message in self.receiver.requests:
            self.assertTrue(message.to.endswith(message.http.target))
            came.append((message.to.rpartition("/")[2], message))
        self.assertEqual({m.relates_to for _, m in came} - {message_id and ID}, set())
        self.assertEqual(self.stranger.wires, [])
        return reply.status, *((where, bool(m.fault), *tickets(m)) for where, m in came)

    async def test_a_response(self):
        for fault_to in ("", "anonymous", "none", "url", "stranger"):
            for reply_to, expected in (
                ("", (200, ("connection", False))),
                ("anonymous", (200, ("connection", False, "ReplyTo"))),
                ("url", (202, ("ReplyTo", False, "ReplyTo"))),
            ):
                self.assertEqual(await self.outcome(reply_to, fault_to, GOOD), expected)

    async def test_nothing_is_retrieved_for_nobody(self):
        self.assertEqual((await self.outcome("none", "", GOOD, ""), self.source.wires), ((202,), []))

    async def test_a_fault_about_the_request(self):
        for reply_to, fault_to, expected in (
            ("anonymous", "", (400, ("connection", True, "ReplyTo"))),
            ("anonymous", "anonymous", (400, ("connection", True, "FaultTo"))),
            ("anonymous", "url", (202, ("FaultTo", True, "FaultTo"))),
            ("anonymous", "stranger", (400, ("connection", True, "ReplyTo"))),
            ("anonymous", "none", (202,)),
            ("url", "", (202, ("ReplyTo", True, "ReplyTo"))),
            ("url", "anonymous", (400, ("connection", True, "FaultTo"))),
            ("url", "url", (202, ("FaultTo", True, "FaultTo"))),
            ("url", "stranger", (400, ("connection", True))),
            ("url", "none", (202,)),
            ("none", "", (202,)),
            ("none", "url", (202, ("FaultTo", True, "FaultTo"))),
            ("stranger", "url", (400, ("connection", True))),
        ):
            self.assertEqual(await self.outcome(reply_to, fault_to, BAD), expected, (reply_to, fault_to))
        self.assertEqual((len(self.node.messages("110113")), self.source.wires), (13, []))

    async def test_a_fault_after_the_202(self):
        self.patch(MtomResponse, "relay", lambda _: 1 / 0)
        for fault_to, where in (
            ("", "ReplyTo"),
            ("anonymous", "ReplyTo"),
            ("stranger", "ReplyTo"),
            ("url", "FaultTo"),
        ):
            self.assertEqual(await self.outcome("url", fault_to, GOOD), (202, (where, True, where)))
        self.assertEqual(await self.outcome("url", "none", GOOD), (202,))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 5)

    async def test_a_source_that_breaks_causes_no_fault_on_a_connection_that_wants_none(self):
        self.source.answer = response(multipart(FILES[0][:2000])[:-20])
        self.assertEqual(await self.outcome("", "", GOOD), (502, ("connection", True)))
        for fault_to in ("url", "none"):
            self.assertEqual(await self.outcome("", fault_to, GOOD), (200, ("connection", False)))

    async def test_with_no_message_id(self):
        self.assertEqual(await self.outcome("", "url", GOOD, ""), (200, ("connection", False)))
        self.assertEqual(await self.outcome("", "url", BAD, ""), (400, ("connection", True)))

    async def test_a_posted_fault_keeps_its_details_and_its_id_over_attempts(self):
        self.receiver.answer = response(b"", 503)
        data = envelope(RAD_69, GOOD, MESSAGE_ID + self.headers("", "url"))
        self.assertEqual((await (await self.send(post(data, PLAIN))).reply()).status, 202)
        await self.tick_until(lambda: len(self.receiver.requests) > 1, 0.5)
        first, second = self.receiver.requests[:2]
        self.assertEqual((second.id, second.fault), (first.id, ["Sender", "ActionNotSupported"]))
        self.assertEqual(second.text("//s:Detail/wsa:ProblemAction/wsa:Action"), RAD_69)

    async def test_the_subcodes_and_details_of_addressing_faults(self):
        for headers, codes, problem in (
            (MESSAGE_ID, f"{INVALID} InvalidCardinality", "MessageID"),
            ("<wsa:To>a</wsa:To>" * 2, f"{INVALID} InvalidCardinality", "To"),
            (self.headers("", "url") * 2, f"{INVALID} InvalidCardinality", "FaultTo"),
            ("<wsa:ReplyTo/>", f"{INVALID} MissingAddressInEPR", "ReplyTo"),
            (endpoint("ReplyTo", self.stranger.url), f"{INVALID} InvalidAddress", "ReplyTo"),
            (
                endpoint("ReplyTo", f"{self.receiver.url}/{'a' * 5000}"),
                f"{INVALID} InvalidAddress",
                "ReplyTo",
            ),
            (endpoint("FaultTo", "anonymous", "<wsa:To>a</wsa:To>"), f"{INVALID} InvalidEPR", "FaultTo"),
        ):
            wire = await self.send(post(envelope(RAD_75, GOOD, headers + MESSAGE_ID), PLAIN))
            fault = await self.assertFault(wire, 400, codes, problem)
            [name] = fault.all("//s:Detail/wsa:ProblemHeaderQName")
            prefix, _, local = name.text.partition(":")
            self.assertEqual((name.nsmap[prefix], local), (NAMES["wsa"], problem))
            self.assertEqual((fault.action, fault.relates_to, fault.to), (f"{NAMES['wsa']}/fault", ID, ""))

    async def test_a_header_that_is_not_understood_is_answered_on_the_connection(self):
        headers = '<rad:Odd s:mustUnderstand="1"/>' + MESSAGE_ID + self.headers("anonymous", "url")
        wire = await self.send(post(envelope(RAD_75, GOOD, headers), PLAIN))
        fault = await self.assertFault(wire, 500, "MustUnderstand", "header")
        self.assertEqual((fault.action, fault.relates_to), (f"{NAMES['wsa']}/soap/fault", ID))

    async def test_an_endpoint_for_another_role_is_not_used(self):
        other = self.headers("url", "").replace("<wsa:ReplyTo", '<wsa:ReplyTo s:role="urn:another"')
        self.assertEqual(await self.outcome("", "", GOOD, MESSAGE_ID + other), (200, ("connection", False)))
