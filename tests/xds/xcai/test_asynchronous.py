from functools import partial
from uuid import UUID

from tests.support.case import COMMUNITY, url
from tests.support.dicom import CT, instance
from tests.support.processes import free_port
from tests.support.soap import (
    ANSWERS,
    ID,
    MTOM,
    NAMES,
    PLAIN,
    RAD_69,
    RAD_75,
    Posts,
    SoapCase,
    Wish,
    asking,
    envelope,
    holding,
    packed,
    post,
)
from tests.support.wire import Firehose, head, response, settle, until
from tests.xds.xcai.test_bridging import FAULT, FILES, FIRST, WISHES, archive
from xcwado import service
from xcwado.cli.demo import pki
from xcwado.node.process import NodeProcess
from xcwado.xds.xcai.front_response import MtomResponse

ACCEPTED = response(b"", 202, None)


class Responder(SoapCase):
    def begin(self, answer=ACCEPTED, **limits):
        self.receiver, self.source = self.posts(answer), self.origin(archive(*FILES))
        self.start(self.source, {"reply_to": [self.receiver.url]}, limits=limits)

    @property
    def pending(self):
        return self.node.service.process.node.xcai.pending_replies

    async def ended(self, **outcomes):
        await until(lambda: self.pending.outcomes == outcomes and not self.staging.used)

    def ask_later(self, address=None):
        reply_to = f"<wsa:ReplyTo><wsa:Address> {address or self.receiver.url} </wsa:Address></wsa:ReplyTo>"
        headers = f"<wsa:MessageID>{ID}</wsa:MessageID>{reply_to}"
        return self.send(post(packed(envelope(RAD_75, asking(WISHES), headers))))

    async def accepted(self, address=None):
        reply = await (await self.ask_later(address)).reply()
        self.assertEqual((reply.status, reply.body), (202, b""))

    async def test_the_answer_is_posted(self):
        self.begin()
        await self.accepted(f"{self.receiver.url}/7?a=b")
        answer = await self.receiver.request()
        facts = answer.http.target, answer.action, answer.relates_to, answer.to, answer.files
        self.assertEqual(facts, ("/soap/7?a=b", ANSWERS[RAD_75], ID, f"{self.receiver.url}/7?a=b", FILES))
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.patient, record.counts), (0, "P1", {CT: 3}))
        self.assertEqual(record.validate().details["ReplyTo"], f"{self.receiver.url}/7?a=b")
        await until(lambda: not self.staging.used)

    async def test_no_other_address_is_called(self):
        self.begin()
        other, allowed = self.posts(), self.receiver.url
        endings = "x", "/../x", "/%2e%2e/x", "/a&#13;&#10;X: y", "/a b"
        disguised = f"{allowed.removesuffix('/soap')}@{other.url.removeprefix('https://')}"
        others = other.url, disguised, allowed.replace("https", "http"), "x"
        for address in (*others, *(allowed + ending for ending in endings)):
            await self.assertFault(
                await self.ask_later(address),
                400,
                "Sender InvalidAddressingHeader InvalidAddress",
                "reply_to",
            )
        self.assertEqual((other.wires, self.receiver.wires, self.source.wires), ([], [], []))

    async def test_each_attempt_is_recorded_and_the_source_is_asked_once(self):
        self.begin(response(b"", 503))
        await self.accepted()
        await self.node.transfer()
        self.receiver.answer = ACCEPTED
        await self.pass_time(5)
        records = await self.node.transfers(2)
        self.assertEqual([(r.outcome, r.counts) for r in records], [(4, {CT: 3}), (0, {CT: 3})])
        first, second = self.receiver.requests
        self.assertEqual((first.id, second.files, len(self.source.requests)), (second.id, FILES, 3))

    async def test_it_gives_up(self):
        self.begin(lambda message: message.wire.reset(), reply_attempts=2, pending_replies=1)
        await self.accepted()
        await self.node.transfer()
        await self.assertFault(await self.ask_later(), 503, "Receiver", "too many asynchronous")
        await self.pass_time(5)
        await self.ended(lost=1)
        self.assertIn("gets neither an answer nor a fault", self.log)
        self.receiver.answer = response(b"", 404)  # which no second attempt would mend
        await self.accepted()
        await self.ended(lost=2)
        self.assertEqual([bool(r.fault) for r in self.receiver.requests], [False, False, True, False, True])

    async def test_a_receiver_that_refuses_the_images_gets_a_fault(self):
        self.begin(lambda message: ACCEPTED if message.fault else response(b"", 413))
        await self.accepted()
        await self.ended(fault=1)
        answer, fault = self.receiver.requests
        self.assertEqual((fault.fault, fault.relates_to, fault.to), (["Receiver"], ID, self.receiver.url))
        self.assertNotEqual(fault.id, answer.id)
        self.assertIn("could not be posted", self.log)

    async def test_the_waits_between_attempts_grow(self):
        self.begin(response(b"", 429), reply_attempts=4)
        await self.accepted()
        for made, wait in enumerate((5, 15, 45), 1):
            await self.node.transfers(made)
            await self.pass_time(wait - 1)
            self.assertEqual(len(self.receiver.wires), made)
            await self.pass_time(1)
        await self.ended(lost=1)
        self.assertEqual([bool(r.fault) for r in self.receiver.requests], [False] * 4 + [True])

    async def test_the_receivers_retry_after_is_heeded(self):
        self.begin(response(b"", 503, Retry_After="40"))
        await self.accepted()
        await self.node.transfer()
        await self.pass_time(39)
        self.assertEqual(len(self.receiver.wires), 1)
        await self.pass_time(1)
        await self.node.transfers(2)

    async def test_a_fault_of_our_own_is_posted_and_frees_its_place(self):
        self.begin(pending_replies=1)
        self.patch(MtomResponse, "relay", lambda _: 1 / 0)
        for number in range(2):
            await self.accepted()
            self.assertIn("the gateway failed", (await self.receiver.request(number)).reason)
            await self.ended(fault=number + 1)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 2)

    async def test_a_receiver_that_never_answers_is_tried_again(self):
        self.begin(None)
        await self.accepted()
        await self.receiver.request()
        self.receiver.answer = ACCEPTED
        await self.pass_time(120)
        await self.pass_time(5)
        self.assertEqual([r.outcome for r in await self.node.transfers(2)], [4, 0])

    async def test_a_receiver_that_is_not_trusted_gets_nothing(self):
        self.receiver = Posts()
        impostor = pki.issue("archive.test", pki.issue("Other CA", authority=True))
        port = self.listen(self.receiver.new_wire, impostor).getHost().port
        self.receiver.url = f"https://127.0.0.1:{port}/soap"
        self.start(self.origin(archive(*FILES)), {"reply_to": [self.receiver.url]})
        await self.accepted()
        self.assertEqual(((await self.node.transfer()).counts, self.receiver.wires[0].received), ({}, b""))
        self.assertIn("TLS with", (await self.node.alert()).details["Alert Description"])

    async def test_a_redirect_is_not_followed(self):
        other = self.posts()
        self.begin(response(b"", 307, Location=other.url))
        await self.accepted()
        await self.ended(lost=1)
        self.assertEqual(other.wires, [])

    async def test_on_rad_69_with_a_failure(self):
        self.begin()
        headers = f"<wsa:ReplyTo><wsa:Address>{self.receiver.url}</wsa:Address></wsa:ReplyTo>"
        body = asking([Wish("9")])
        wire = await self.send(post(packed(envelope(RAD_69, body, headers))), "initiating")
        await self.assertFault(wire, 400, "Sender MessageAddressingHeaderRequired", "MessageID")
        headers += f"<wsa:MessageID>{ID}</wsa:MessageID>"
        await self.send(post(packed(envelope(RAD_69, body, headers))), "initiating")
        answer = await self.receiver.request()
        self.assertEqual((answer.action, answer.status), (ANSWERS[RAD_69], "Failure"))
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.type, record.outcome), ("RAD-69", 4))

    async def test_a_stop_while_it_gathers_or_waits_leaves_nothing(self):
        self.begin(response(b"", 503))
        await self.accepted()
        await self.node.transfer()
        self.source.answer = None
        await self.accepted()
        await self.source.request(5)
        node = self.node.service.process.node
        node.abort()
        await until(lambda: not self.staging.used)
        await self.pass_time(1000)
        self.assertEqual((len(self.pending), node.exchanges, len(self.receiver.wires)), (0, set(), 1))

    async def test_a_stop_ends_it_with_a_record(self):
        self.begin(None)
        await self.accepted()
        await self.receiver.request()
        await self.with_time_passing(self.node.service.stopService(), 1)
        self.assertEqual([(r.outcome, r.counts) for r in self.node.messages("110104")], [(4, {CT: 3})])


class Requester(SoapCase):
    def start_waiting(self, source, listener):
        """Returns the gateway that waits. Posts go to `self.node`."""
        self.node = self.gateway(source, responding=listener)
        return self.node

    async def begin(self, answer=ACCEPTED):
        """The caller's connection, and the POST that would answer the gateway's request."""
        peer, port = self.posts(answer), free_port()
        replies = f"https://127.0.0.1:{port}/xcai/replies"
        source = {"url": peer.url, "protocol": "rad-69", "reply_url": replies}
        self.waiting = self.start_waiting(source, {"listen": f"127.0.0.1:{port}", "soap_path": "/xcai"})
        caller = await self.waiting.ask(url(FIRST))
        self.asked = await peer.request()
        self.assertEqual(self.asked.reply_to, replies)
        await settle()
        return caller, post(holding(*FILES)(self.asked), path="/xcai/replies")

    async def assertDelivered(self, caller, answer):
        self.assertEqual((await (await self.send(answer)).reply()).status, 202)
        self.assertEqual((await caller.reply()).payloads, FILES[:1])

    async def test_an_answer_is_taken_once(self):
        caller, answer = await self.begin()
        await self.assertDelivered(caller, answer)
        await self.assertFault(
            await self.send(answer), 400, "Sender InvalidAddressingHeader", "no request awaits"
        )

    async def test_an_answer_ahead_of_the_202(self):
        await self.assertDelivered(*await self.begin(None))

    async def test_a_peer_that_answers_at_once_all_the_same(self):
        caller, _ = await self.begin(lambda request: response(holding(*FILES)(request), 200, MTOM))
        self.assertEqual((await caller.reply()).payloads, FILES[:1])

    async def test_once_a_202_has_come_its_connection_no_longer_matters(self):
        caller, answer = await self.begin(head(202, None))  # with no length, so it has no end
        await self.pass_time(200)
        self.assertTrue(self.asked.wire.lost)
        await self.assertDelivered(caller, answer)

    async def test_a_second_answer_while_the_first_arrives(self):
        caller, answer = await self.begin()
        poster = await self.send(answer[:-100])
        await until(lambda: caller.received)
        await self.assertFault(await self.send(answer), 400, "Sender InvalidAddressingHeader", "no request")
        poster.send(answer[-100:])
        self.assertEqual(((await poster.reply()).status, (await caller.reply()).payloads), (202, FILES[:1]))

    async def test_an_answer_that_is_a_fault(self):
        caller, _ = await self.begin()
        fault = envelope("a", FAULT, f"<wsa:RelatesTo>{self.asked.id}</wsa:RelatesTo>")
        poster = await self.send(post(fault, PLAIN, "/xcai/replies"))
        self.assertRefused(await caller.reply(), 502, "SOAP fault (Receiver)")
        self.assertEqual((await poster.reply()).status, 202)

    async def test_a_slow_caller_pauses_the_answer(self):
        caller, _ = await self.begin()
        caller.pause()
        start = post(b"", path="/xcai/replies").replace(b"Content-Length: 0", b"Transfer-Encoding: chunked")
        poster = await self.send(b"")
        await until(lambda: poster.secure)
        hose = Firehose(poster, holding(*FILES)(self.asked)[:-100], start)
        await hose.blocked()
        before = hose.sent
        await self.pass_time(61)  # the silence is of the gateway's own making
        caller.resume()
        await until(lambda: hose.sent > before)
        caller.reset()
        poster.reset()

    async def test_an_answer_that_never_comes(self):
        caller, _ = await self.begin()
        await self.pass_time(900)
        self.assertRefused(await caller.reply(), 504, "too slow")
        self.assertEqual(self.waiting.service.process.node.xcai.async_calls, {})

    async def test_an_answer_that_is_cut(self):
        caller, answer = await self.begin()
        poster = await self.send(answer[:-100])
        await until(lambda: caller.received)
        poster.close()
        self.assertCut(await caller.reply())

    async def test_a_caller_that_leaves_ends_the_answer(self):
        caller, answer = await self.begin()
        poster = await self.send(answer[:-100])
        await until(lambda: caller.received)
        caller.reset()
        await self.assertFault(poster, 400, "Sender", "not wanted")

    async def test_an_answer_after_a_restart(self):
        caller, answer = await self.begin()
        await self.waiting.stop()
        if self.node is self.waiting:
            self.start()
        await self.assertFault(await self.send(answer), 400, "Sender InvalidAddressingHeader", "restarted")
        self.assertTrue(caller.lost)

    async def test_a_fault_that_nobody_awaits_is_no_alert(self):
        caller, answer = await self.begin()
        await self.assertDelivered(caller, answer)
        fault = envelope(
            f"{NAMES['wsa']}/soap/fault", FAULT, f"<wsa:RelatesTo>{self.asked.id}</wsa:RelatesTo>"
        )
        poster = await self.send(post(fault, PLAIN, "/xcai/replies"))
        await self.assertFault(poster, 400, "Sender InvalidAddressingHeader", "no request awaits")
        self.assertEqual(self.node.messages("110113"), [])


class RequesterInAnotherWorker(Requester):
    """Two gateways play the workers of one node, and share its folder of sockets."""

    spool = "spool"

    def start_waiting(self, source, listener):
        self.sockets = self.folder / self.spool / "sockets"
        self.patch(service, "NodeProcess", partial(NodeProcess, worker=11))
        waiting = self.gateway(source, responding=listener, audit={"spool": self.spool})
        other = self.folder / f"{self.spool}-other"
        other.mkdir()
        (other / "sockets").symlink_to(self.sockets)
        self.patch(service, "NodeProcess", partial(NodeProcess, worker=2))
        self.start(audit={"spool": other.name})
        return waiting

    async def test_the_socket_is_private(self):
        await self.assertDelivered(*await self.begin())
        modes = [path.stat().st_mode & 0o777 for path in (self.sockets, self.sockets / "worker-11")]
        self.assertEqual((modes, UUID(self.asked.id).version), ([0o700, 0o600], 4))

    async def test_the_worker_that_hands_it_over_ends(self):
        caller, answer = await self.begin()
        await self.send(answer[:-100])
        await until(lambda: caller.received)
        self.node.service.process.node.abort()
        self.assertCut(await caller.reply())

    async def test_a_large_answer_arrives_whole(self):
        caller, _ = await self.begin()
        large = instance(uid=self.asked.wishes[0].uid, pixels=bytes(range(256)) * 20_000)
        poster = await self.send(post(holding(large)(self.asked), path="/xcai/replies"))
        self.assertTrue((await caller.reply()).payloads == [large])
        self.assertEqual((await poster.reply()).status, 202)


class RequesterWithALongSpoolPath(RequesterInAnotherWorker):
    spool = "s" * 150


class TwoGateways(SoapCase):
    async def test_between_two_gateways(self):
        port = free_port()
        replies = f"https://127.0.0.1:{port}/xcai/replies"
        far = self.gateway(
            self.origin(archive(*FILES)), responding={"soap_path": "/xcai", "reply_to": [replies]}
        )
        peer = {"url": far.base().replace("/wado", "/xcai"), "protocol": "xca-i", "reply_url": replies}
        listener = {"listen": f"127.0.0.1:{port}", "soap_path": "/xcai"}
        self.node = self.gateway(community="2.999.2", initiating=listener, communities={COMMUNITY: peer})
        self.assertEqual((await self.retrieve(WISHES, role="initiating")).files, FILES)
        self.assertEqual((await far.transfer()).outcome, 0)
