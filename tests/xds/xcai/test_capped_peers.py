"""SOAP peers that take few documents in one request, or ask to be left alone for a while."""

import json

from tests.support.case import url
from tests.support.dicom import instance
from tests.support.processes import free_port
from tests.support.soap import MTOM, PLAIN, Wish, answering, envelope, holding, packed, post
from tests.support.wire import response
from tests.xds.xcai.test_bridging import FAULT, FIRST, SERIES, BridgeCase
from tests.xds.xcai.test_peers import source
from xcwado.manifests.folder import ManifestFolder
from xcwado.xds.xcai.backend_call import RetrieveCall
from xcwado.xds.xcai.front_job import RetrieveJob

WISHES = [Wish(f"1.2.3.1.{number}") for number in range(10)]
FILES = [instance(uid=wish.uid) for wish in WISHES]


def failure(code):
    return lambda request: response(answering(request, [], [("more", code)]), content_type=MTOM)


REFUSALS = (
    lambda _: response(b"", 413),
    lambda _: response(b"<html/>", 500, "text/html"),
    lambda _: response(envelope("a", FAULT), 500, PLAIN),
    lambda _: response(envelope("a", FAULT.replace("Receiver", "Sender")), 400, PLAIN),
    failure("XDSRepositoryError"),
    failure("XDSRepositoryOutOfResources"),
)


def taking(most, refusal=REFUSALS[0], files=FILES, **dialect):
    body_for = holding(*files, **dialect)
    return lambda r: refusal(r) if len(r.wishes) > most else response(body_for(r), content_type=MTOM)


class CappedCase(BridgeCase):
    def begin(self, answer=None, **keys):
        self.source = self.posts(answer)
        listener = {"resources": ["instances", "metadata"]}
        self.start(source(self.source, manifests=self.manifests(*WISHES), **keys), listener)

    def sizes(self):
        """Of the requests since the last call."""
        sizes = [len(request.wishes) for request in self.source.requests]
        self.source.requests.clear()
        return sizes


class Batches(CappedCase):
    async def test_the_key_on_every_front(self):
        self.begin(documents_per_request=3)
        for dialect in ({}, {"inline": (0, 1)}, {"root_last": True}):
            self.source.answer = taking(3, **dialect)
            reply = await self.node.get()
            self.assertEqual((reply.status, sorted(reply.payloads)), (200, FILES))
            answer = await self.retrieve(WISHES)
            self.assertEqual((answer.status, answer.files), ("Success", FILES))
            self.assertEqual(len(json.loads((await self.node.get(url(f"{SERIES}/metadata"))).body)), 10)
            self.assertEqual(self.sizes(), [3, 3, 3, 1] * 3)

    async def test_a_request_that_is_refused_as_a_whole_is_halved(self):
        self.begin()
        for refusal in REFUSALS:
            self.source.answer = taking(3, refusal)
            reply = await self.node.get()
            self.assertEqual((reply.status, reply.payloads), (200, FILES))
            self.assertEqual((await self.retrieve(WISHES)).files, FILES)
            self.assertEqual(self.sizes(), [10, 5, 3, 3, 3, 1] * 2)

    async def test_halving_ends_at_one(self):
        self.begin()
        for refusal, status in zip(REFUSALS, (413, 502, 502, 502, 502, 503), strict=True):
            self.source.answer = refusal
            self.assertEqual(((await self.node.get()).status, self.sizes()), (status, [10, 5, 3, 2, 1]))
            self.assertEqual(len((await self.retrieve(WISHES)).errors), 10)
            self.sizes()

    async def test_a_refusal_with_another_reason_is_not_halved(self):
        self.begin()
        for self.source.answer, status in (
            (taking(10, files=()), 404),
            (failure("XDSRepositoryBusy"), 503),
            (response(b"", 429), 429),
            (response(envelope("a", FAULT.replace("Receiver", "MustUnderstand")), 500, PLAIN), 502),
        ):
            self.assertEqual(((await self.node.get()).status, self.sizes()), (status, [10]))

    async def test_nor_is_one_of_the_configured_size(self):
        self.begin(taking(3), documents_per_request=4)
        self.assertEqual(((await self.node.get()).status, self.sizes()), (413, [4]))

    async def test_what_one_request_lacks_is_never_hidden(self):
        self.begin(taking(3, files=FILES[4:]), documents_per_request=3)
        reply = await self.node.get()
        self.assertEqual((reply.status, reply.payloads), (206, FILES[4:]))
        for files in (FILES[:-1], FILES[:4] + FILES[5:]):
            self.source.answer = taking(3, files=files)
            self.assertCut(await self.node.get())
            answer = await self.retrieve(WISHES)
            self.assertEqual((answer.files, answer.codes), (files, ["XDSDocumentUniqueIdError"]))

    async def test_a_later_request_that_fails_breaks_the_reply(self):
        self.begin(lambda r: taking(3)(r) if WISHES[0] in r.wishes else response(b"", 503))
        self.assertCut(await self.node.get())
        self.assertEqual((await self.node.transfer()).outcome, 8)

    async def test_a_peer_that_repeats_its_first_answer(self):
        first = list(zip(WISHES[:3], FILES, strict=False))
        self.begin(lambda r: response(answering(r, first), content_type=MTOM), documents_per_request=3)
        self.assertCut(await self.node.get())
        answer = await self.retrieve(WISHES)
        self.assertEqual((answer.files, len(answer.errors)), (FILES[:3], 7))

    async def test_asynchronous_answers(self):
        peer, port = self.posts(response(b"", 202)), free_port()
        keys = source(
            peer, reply_url=f"https://127.0.0.1:{port}/xcai/replies", manifests=self.manifests(*WISHES)
        )
        self.node = self.gateway(keys, responding={"listen": f"127.0.0.1:{port}", "soap_path": "/xcai"})
        caller = await self.node.ask()
        for number in range(3):
            asked = await peer.request(number)
            fault = packed(envelope("a", FAULT, f"<wsa:RelatesTo>{asked.id}</wsa:RelatesTo>"))
            answer = holding(*FILES)(asked) if number else fault
            self.assertEqual(
                (await (await self.send(post(answer, path="/xcai/replies"))).reply()).status, 202
            )
        reply = await caller.reply()
        self.assertEqual((reply.status, reply.payloads), (200, FILES))


class Signals(CappedCase):
    async def test_each_front_says_when_to_ask_again(self):
        self.begin()
        busy, full = "XDSRepositoryBusy", "XDSRepositoryOutOfResources"
        for status, code in ((429, busy), (503, busy), (413, full)):
            self.source.answer = response(b"pacs.inner", status, "text/plain", Retry_After="7")
            for path in (FIRST, f"{FIRST}/metadata"):
                reply = await self.node.get(url(path))
                self.assertEqual((reply.status, reply.headers["Retry-After"]), (status, "7"))
            [error] = (await self.retrieve()).errors
            self.assertEqual(error["errorCode"], code)
            self.assertIn("ask again in 7 s", error["codeContext"])

    async def test_an_archive_that_has_had_enough_is_not_asked_for_every_instance(self):
        archive = self.origin(response(b"", 429))
        self.start(archive)
        answer = await self.retrieve([Wish(f"1.{number}") for number in range(200)])
        self.assertEqual(answer.codes, ["XDSRepositoryBusy"] * 200)
        self.assertLess(len(archive.requests), 20)


class UnforeseenErrors(CappedCase):
    async def test_each_ends_its_request(self):
        self.begin(taking(10))
        for owner, name in (
            (ManifestFolder, "listings"),
            (RetrieveCall, "start"),
            (RetrieveCall, "part_began"),
        ):
            patch = self.patch(owner, name, lambda *_: 1 / 0)
            self.assertRefused(await self.node.get(), 500, "the gateway failed")
            patch.restore()
        for owner, name in ((RetrieveCall, "start"), (RetrieveJob, "instance_began")):
            patch = self.patch(owner, name, lambda *_: 1 / 0)
            self.assertEqual((await self.retrieve(WISHES)).status, "Failure")
            patch.restore()
        self.assertIn("ZeroDivisionError", self.log)

    async def test_more_instances_fail_at_once_than_one_turn_takes(self):
        self.start({"url": self.origin().url, "published": self.manifests(*WISHES)})
        answer = await self.retrieve([Wish(f"1.{number}") for number in range(1000)])
        self.assertEqual(answer.codes, ["XDSDocumentUniqueIdError"] * 1000)
