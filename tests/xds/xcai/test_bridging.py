"""Every front with every backend, and peers that misbehave."""

import shutil

from tests.backends.test_published import manifest
from tests.support.audit import Message as Record
from tests.support.case import COMMUNITY, LOCATION, url
from tests.support.dicom import CT, instance, multipart, part
from tests.support.soap import (
    EXPLICIT,
    MTOM,
    PLAIN,
    STATUSES,
    Message,
    SoapCase,
    Wish,
    answering,
    envelope,
    holding,
)
from tests.support.wire import CHUNKED, Firehose, chunk, head, response, settle, until
from xcwado.audit import journal, syslog
from xcwado.audit.partition import SpoolPartition
from xcwado.xds.xcai.front_response import PADDING_SECONDS

IMPLICIT = "1.2.840.10008.1.2"
WISHES = [Wish(f"1.2.3.1.{number}") for number in (1, 2, 3)]
FILES = [instance(uid=wish.uid, pixels=bytes([number]) * 70_000) for number, wish in enumerate(WISHES)]
SERIES = "/studies/1.2.3/series/1.2.3.1"
FIRST = f"{SERIES}/instances/1.2.3.1.1"
FAULT = "<s:Fault><s:Code><s:Value>s:Receiver</s:Value></s:Code><s:Reason>pacs.inner</s:Reason></s:Fault>"
MTOM_CHUNKS = head(content_type=MTOM, Transfer_Encoding="chunked")


def archive(*files):
    held = {wish.uid: data for wish, data in zip(WISHES, files, strict=False)}

    def answer(request):
        uid = request.target.rpartition("/")[2]
        return response(multipart(held[uid])) if uid in held else response(b"pacs.inner.test", 404)

    return answer


class BridgeCase(SoapCase):
    def manifests(self, *wishes):
        folder = self.folder / "manifests"
        folder.mkdir(exist_ok=True)
        (folder / "one.json").write_text(manifest(*(wish.uid for wish in wishes)))
        return str(folder)

    def images(self, *files):
        (folder := self.folder / "images").mkdir()
        for number, data in enumerate(files):
            (folder / str(number)).write_bytes(data)
        return str(folder)


class SoapFront(BridgeCase):
    async def test_a_source_that_is_named_by_an_ae_title_is_asked_by_its_key(self):
        peer = self.peer(holding(*FILES))
        self.start({"url": peer.url, "protocol": "rad-69", "ae_titles": ["PACS", "OLD PACS"]})
        wishes = [WISHES[0]._replace(home="", repository="PACS"), WISHES[1]._replace(repository="OLD PACS")]
        answer = await self.retrieve([*wishes, WISHES[2]], role="initiating")
        self.assertEqual((answer.status, answer.files), ("Success", FILES))
        self.assertEqual([ids[2] for ids in answer.documents], ["PACS", "OLD PACS", LOCATION])
        self.assertEqual([request.wishes for request in peer.requests], [WISHES])

    async def test_from_an_archive_a_folder_a_community_and_a_soap_source_at_once(self):
        far = self.gateway(self.origin(archive(*FILES)), community="2.999.2")
        places = {
            "1": {"url": self.origin(archive(*FILES)).url},
            "2": {"folder": self.images(*FILES)},
            "3": {"url": self.peer(holding(*FILES)).url, "protocol": "rad-69"},
        }
        self.start(sources=places, communities={"2.999.2": {"url": far.base()}})
        wishes = [wish._replace(repository=name) for name in places for wish in WISHES]
        wishes += [wish._replace(home="urn:oid:2.999.2") for wish in WISHES]
        answer = await self.retrieve(wishes, role="initiating")
        self.assertEqual(answer.documents, {w[:3]: data for w, data in zip(wishes, FILES * 4, strict=True)})
        records = [record.validate() for record in await self.node.transfers(4)]
        self.assertEqual([(r.patient, r.counts, r.outcome) for r in records], [("P1", {CT: 3}, 0)] * 4)
        self.assertEqual({r.type for r in self.node.messages("110103")}, {"RAD-107", "RAD-69", "RAD-160"})
        self.assertNotIn("1.2.3", self.log)
        await until(lambda: not self.staging.used)
        self.assertEqual(list((self.node.spool / "staging").iterdir()), [])

    async def test_an_archive_is_asked_for_what_is_stored_and_then_for_each_syntax(self):
        def answer(request):
            syntax, uid = request.headers["Accept"].rpartition("=")[2], request.target.rpartition("/")[2]
            as_asked = {"*": EXPLICIT, IMPLICIT: IMPLICIT}.get(syntax)
            return response(multipart(instance(uid=uid, syntax=as_asked))) if as_asked else response(b"", 406)

        source = self.origin(answer)
        self.start(source, limits={"soap_parallel": 1})
        answer = await self.retrieve(WISHES[:2], ["1.2.840.10008.1.2.4.50", IMPLICIT])
        self.assertEqual(answer.files, [instance(uid=wish.uid, syntax=IMPLICIT) for wish in WISHES[:2]])
        asked = [request.headers["Accept"].rpartition("=")[2] for request in source.requests]
        self.assertEqual(asked, ["*", IMPLICIT, IMPLICIT])
        answer = await self.retrieve(WISHES[:1], ["1.2.840.10008.1.2.4.50"])
        self.assertEqual((answer.status, answer.codes), ("Failure", ["XDSRepositoryError"]))

    async def test_one_lossy_conversion_does_not_spread(self):
        lossy = "1.2.840.10008.1.2.4.50"
        converted = FILES[0].replace(b"UI\x14\0%b\0" % EXPLICIT.encode(), b"UI\x16\0%b" % lossy.encode())

        def answer(request):
            if not request.target.endswith("1.1"):
                return archive(*FILES)(request)
            return (
                response(multipart(converted)) if lossy in request.headers["Accept"] else response(b"", 406)
            )

        source = self.origin(answer)
        self.start(source, limits={"soap_parallel": 1})
        self.assertEqual((await self.retrieve(WISHES[:2], [lossy, EXPLICIT])).status, "Success")
        self.assertTrue(source.requests[-1].headers["Accept"].endswith("*"))

    async def test_what_is_not_published_looks_absent(self):
        published = self.manifests(WISHES[0], WISHES[2])
        peer = self.peer(holding(*FILES[:2]))
        places = {
            "1": {"url": self.origin(archive(*FILES[:2])).url},
            "2": {"folder": self.images(*FILES[:2])},
            "3": {"url": peer.url, "protocol": "rad-69"},
        }
        self.start(sources={name: place | {"published": published} for name, place in places.items()})
        for name in places:
            answer = await self.retrieve([wish._replace(repository=name) for wish in WISHES])
            self.assertEqual((answer.status, answer.files), ("PartialSuccess", FILES[:1]))
            words = {(e["errorCode"], e["codeContext"].partition(":")[2]) for e in answer.errors}
            self.assertEqual((len(answer.errors), len(words)), (2, 1))
        self.assertEqual([wish.uid for wish in peer.requests[0].wishes], [WISHES[0].uid, WISHES[2].uid])
        self.assertEqual([record.outcome for record in await self.node.transfers(3)], [4] * 3)

    async def test_dialects(self):
        oasis = STATUSES["Success"].replace("Success", "PartialSuccess")
        peer = self.posts()
        self.start(peer)
        for dialect in ({"inline": (0, 1)}, {"inline": (1,)}, {"root_last": True}, {"status": oasis}):
            body_for = holding(*FILES[:2], **dialect)
            peer.answer = lambda request, body_for=body_for: response(body_for(request), content_type=MTOM)
            answer = await self.retrieve(WISHES)
            self.assertEqual((answer.files, answer.codes), (FILES[:2], ["XDSDocumentUniqueIdError"]), dialect)

    async def test_a_hidden_failure_and_wrong_instances_are_errors(self):
        wishes = [*WISHES, Wish("1.2.3.1.4")]
        other_study, other_syntax = (
            instance(uid=WISHES[1].uid, StudyInstanceUID="9"),
            instance(uid=WISHES[2].uid, syntax=IMPLICIT),
        )
        sent = list(zip(wishes, [FILES[0], other_study, other_syntax, instance("P2", "7.7")], strict=True))
        self.start(self.peer(lambda request: answering(request, sent, root_last=True)))
        answer = await self.retrieve([*wishes, Wish("1.2.3.1.5")])
        self.assertEqual((answer.status, answer.files, len(answer.errors)), ("PartialSuccess", FILES[:1], 4))
        self.assertEqual((await self.node.transfer()).patient, "P1")

    async def test_routes_that_do_not_exist(self):
        peer = self.peer(holding(*FILES))
        self.start(
            peer, communities={"2.999.2": {"url": self.posts(response(b"", 500)).url, "protocol": "xca-i"}}
        )
        wishes = [Wish(home=""), Wish(home="", repository="9"), Wish(home="urn:oid:2.999.2"), Wish("../<x>")]
        answer = await self.retrieve(wishes, role="initiating")
        self.assertEqual(list(answer.documents), [wishes[0][:3]])
        self.assertEqual(peer.requests[0].wishes, [Wish()])
        self.assertEqual(
            sorted(answer.codes),
            ["XDSDocumentUniqueIdError", "XDSMissingHomeCommunityId", "XDSUnavailableCommunity"],
        )
        self.assertEqual(
            (await self.retrieve(wishes[:3:2])).codes, ["XDSMissingHomeCommunityId", "XDSUnknownCommunity"]
        )

    async def test_a_peer_that_is_down_is_not_asked_for_every_instance(self):
        source = self.origin(response(b"", 500))
        self.start(source)
        answer = await self.retrieve([Wish(f"1.{number}") for number in range(200)])
        self.assertEqual((answer.status, len(answer.errors)), ("Failure", 200))
        self.assertLess(len(source.requests), 20)
        self.assertEqual((await self.node.transfer()).outcome, 8)


class Streaming(BridgeCase):
    async def begin(self, cut):
        peer = self.posts()
        self.start(peer)
        caller = await self.ask(WISHES)
        request = await peer.request()
        body = holding(*FILES)(request)
        request.wire.send(MTOM_CHUNKS + chunk(body[:cut]))
        await until(lambda: len(caller.received) > 70_000)
        return caller, request, body[cut:]

    async def test_one_soap_peer_streams_with_its_record_ahead_of_it(self):
        caller, request, rest = await self.begin(100_000)
        copy = shutil.copytree(self.node.spool / "main", self.folder / "crashed")
        SpoolPartition(copy).close()
        last = journal.records(b"".join(path.read_bytes() for path in sorted(copy.glob("*.log"))))[0][-1]
        self.assertEqual((Record(syslog.messages(last, 8000)[0]).patient, self.staging.used), ("P1", 0))
        request.wire.send(chunk(rest) + chunk(b""))
        self.assertEqual(Message.of(await caller.reply()).files, FILES)

    async def test_a_cut_is_visible(self):
        caller, request, _ = await self.begin(100_000)
        request.wire.close()
        self.assertCut(await caller.reply())
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.counts), (8, {CT: 2}))

    async def test_a_listed_instance_that_is_not_as_asked_breaks_the_answer(self):
        caller, request, rest = await self.begin(100_000)
        request.wire.send(chunk(rest.replace(b"1.2.3.1.3", b"1.2.3.1.9")) + chunk(b""))
        self.assertCut(await caller.reply())

    async def test_a_slow_caller_pauses_the_source(self):
        source = self.origin()
        self.start(source)
        caller = await self.ask()
        asked = await source.request()
        caller.pause()
        hose = Firehose(asked.wire, part(FILES[0])[:-2])
        await hose.blocked()
        self.assertEqual(self.staging.used, 0)
        caller.reset()
        await until(lambda: source.wires[0].lost)


class Staging(BridgeCase):
    async def test_an_instance_that_is_cut_is_an_error(self):
        def answer(request):
            if not request.target.endswith("2"):
                return archive(*FILES)(request)
            request.wire.send(CHUNKED + chunk(multipart(FILES[1])))
            return request.wire.close()

        self.start(self.origin(answer))
        answer = await self.retrieve(WISHES)
        self.assertEqual((answer.status, answer.files), ("PartialSuccess", [FILES[0], FILES[2]]))

    async def test_a_patient_that_the_gate_refuses_ends_the_answer_once(self):
        files = [instance(f"P{number}", wish.uid) for number, wish in enumerate(WISHES)]
        self.start(self.origin(archive(*files)), limits={"patients": 1})
        await self.assertFault(await self.ask(WISHES), 502, "Receiver", "different patients")
        self.assertEqual((await self.node.transfer()).counts, {})

    async def test_the_quota(self):
        source = self.origin(archive(*FILES))
        self.start(source, limits={"staging_bytes": 100_000, "soap_parallel": 1})
        answer = await self.retrieve(WISHES)
        self.assertEqual((answer.files, answer.codes), (FILES[:1], ["XDSRepositoryOutOfResources"] * 2))
        await until(lambda: not self.staging.used)

    async def test_a_folder_that_cannot_be_written(self):
        self.start(self.origin(archive(*FILES)), staging=f"{self.file(b'')}/below")
        answer = await self.retrieve(WISHES)
        self.assertEqual((answer.status, set(answer.codes)), ("Failure", {"XDSRepositoryOutOfResources"}))
        self.assertIn("cannot be written", self.log)

    async def test_large_instances_side_by_side(self):
        files = [instance(uid=wish.uid, pixels=bytes([n]) * 5_000_000) for n, wish in enumerate(WISHES)]
        self.start(self.origin(archive(*files)))
        self.assertTrue((await self.retrieve(WISHES)).files == files)

    async def test_a_long_wait_is_filled_with_white_space(self):
        source = self.origin()
        self.start(source)
        caller = await self.ask(WISHES)
        await source.request(2)
        await self.pass_time(PADDING_SECONDS)
        self.assertIn(b"</s:Header> ", caller.received)
        for request in source.requests:
            request.wire.send(archive(*FILES)(request))
        self.assertEqual(Message.of(await caller.reply()).files, FILES)

    async def test_a_caller_that_leaves_frees_everything(self):
        source = self.origin(lambda r: archive(FILES[0])(r) if r.target.endswith("1") else None)
        self.start(source)
        caller = await self.ask(WISHES)
        await until(lambda: self.staging.used)
        await settle()
        caller.reset()
        await until(lambda: sum(bool(wire.lost) for wire in source.wires) >= 2 and not self.staging.used)
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.counts), (4, {}))


class WadoFront(BridgeCase):
    def start_before(self, peer, **keys):
        return self.start({"url": peer.url, "protocol": "rad-69", **keys})

    async def test_an_instance(self):
        peer = self.peer(holding(*FILES))
        node = self.start_before(peer)
        self.assertEqual((await node.get(url(FIRST))).payloads, FILES[:1])
        self.assertEqual((peer.requests[0].wishes, peer.requests[0].syntaxes), ([Wish()], [EXPLICIT]))
        accept = 'Accept: multipart/related; type="application/dicom"; transfer-syntax='
        self.assertEqual((await node.get(url(FIRST), accept + "*")).status, 200)
        self.assertEqual(peer.requests[1].syntaxes[:2], [EXPLICIT, IMPLICIT])
        self.assertRefused(await node.get(url(FIRST), accept + IMPLICIT), 406, "transfer syntax")
        self.assertRefused(await node.get(url(f"{SERIES}/instances/9")), 404, "does not have")
        self.assertRefused(await node.get(url(SERIES)), 501, "no manifest")

    async def test_a_study_by_its_manifest(self):
        peer = self.peer(holding(*FILES[:2]))
        node = self.start_before(peer, manifests=self.manifests(*WISHES))
        reply = await node.get()
        self.assertEqual((reply.status, reply.payloads, peer.requests[0].wishes), (206, FILES[:2], WISHES))
        self.assertEqual((await node.transfer()).outcome, 4)

    async def test_a_failure_that_shows_late_breaks_the_reply(self):
        peer = self.posts()
        caller = await self.start_before(peer, published=self.manifests(*WISHES)).ask()
        request = await peer.request()
        body = answering(request, list(zip(WISHES[:2], FILES, strict=False)), inline=(0, 1))
        request.wire.send(MTOM_CHUNKS + chunk(body[:-500]))
        await until(lambda: caller.received)
        request.wire.send(chunk(body[-500:]) + chunk(b""))
        self.assertCut(await caller.reply())

    async def test_faults_and_nonsense_are_502s_with_none_of_their_words(self):
        peer = self.posts()
        node = self.start_before(peer)
        for answer, words in (
            (response(envelope("a", FAULT), 500, PLAIN), "SOAP fault (Receiver)"),
            (response(b"<html>pacs.inner</html>", 500, "text/html"), "answered 500"),
            (response(b"<html>pacs.inner</html>", 200, "text/xml"), "malformed"),
            (response(b"", 202), "no answer"),
            (lambda r: response(holding(*FILES)(r).replace(r.id.encode(), b"x"), 200, MTOM), "malformed"),
            (lambda r: response(holding(*FILES)(r).replace(b"cid:", b"file:"), 200, MTOM), "malformed"),
        ):
            peer.answer = answer
            reply = await node.get(url(FIRST, COMMUNITY, LOCATION))
            self.assertRefused(reply, 502, words)
            self.assertNotIn("pacs.inner", reply.text + self.log)
