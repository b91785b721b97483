"""SOAP peers that stray or break, behind each front."""

from itertools import product

from tests.gateway.test_zip import ZIP, entries
from tests.support.case import COMMUNITY, url
from tests.support.dicom import instance, multipart
from tests.support.soap import (
    EXPLICIT,
    MTOM,
    PLAIN,
    Message,
    Wish,
    answering,
    envelope,
    holding,
    packed,
)
from tests.support.wire import Firehose, chunk, head, response, until
from tests.xds.xcai.test_bridging import FAULT, FILES, FIRST, MTOM_CHUNKS, SERIES, WISHES, BridgeCase, archive

SMALL = [instance(uid=wish.uid) for wish in WISHES]
DIALECTS = ({}, {"inline": (0, 1, 2)}, {"inline": (1,)}, {"root_last": True})


def source(peer, **keys):
    return {"url": peer.url, "protocol": "rad-69", **keys}


class Strays(BridgeCase):
    async def test_spellings(self):
        peer = self.posts()
        node = self.start(peer)
        for old, new in (
            (b' s:mustUnderstand="1"', b""),
            (b">1.2.3", b">\n  1.2.3"),
            (b">urn:", b"> urn:"),
            (b"mimeType", b"MimeType"),
            (b"%3A@null", b":%40null"),
            (b":@null>", b"%3A@null>"),
            (b"<xop:Include", b"\n <xop:Include"),
            (b"application/dicom;", b"application/octet-stream"),
            (b"SetResponse</wsa:Action>", b"SetAsyncResponse</wsa:Action>"),
            (b"wsa:RelatesTo", b"wsa:Other"),
        ):

            def answer(request, old=old, new=new):
                body = holding(*SMALL)(request)
                self.assertIn(old, body)
                return response(body.replace(old, new), content_type=MTOM)

            peer.answer = answer
            self.assertEqual((await self.retrieve(WISHES)).files, SMALL, new)
            self.assertEqual((await node.get(url(FIRST))).payloads, SMALL[:1], new)

    async def test_an_answer_with_no_mtom(self):
        def answer(request):
            body = holding(*SMALL, inline=(0, 1, 2))(request)
            return response(body[body.index(b"<s:Envelope") : body.rindex(b"\r\n--M")], content_type=PLAIN)

        self.start(self.posts(answer))
        self.assertEqual((await self.retrieve(WISHES)).files, SMALL)

    async def test_extra_repeated_and_mislabelled_instances(self):
        files = [instance("P2", "7.7"), SMALL[1], SMALL[1], SMALL[0]]
        sent = list(zip([Wish("7.7"), WISHES[0], WISHES[0], WISHES[1]], files, strict=True))
        node = self.start(self.peer(lambda request: answering(request, sent)))
        answer = await self.retrieve(WISHES)
        self.assertEqual(answer.documents, {WISHES[0][:3]: SMALL[0], WISHES[1][:3]: SMALL[1]})
        self.assertEqual((answer.status, answer.codes), ("PartialSuccess", ["XDSRepositoryError"]))
        self.assertEqual((await node.get(url(FIRST))).payloads, SMALL[:1])
        self.assertEqual({record.patient for record in await node.transfers(2)}, {"P1"})

    async def test_a_jpip_instance_passes(self):
        jpip = "1.2.840.10008.1.2.4.94"
        data = SMALL[0].replace(b"UI\x14\0%b\0" % EXPLICIT.encode(), b"UI\x16\0%b" % jpip.encode())
        self.start(self.peer(holding(data)))
        self.assertEqual((await self.retrieve(syntaxes=[jpip])).files, [data])

    async def test_an_http_status_of_the_endpoint_says_nothing_of_the_instance(self):
        peer = self.posts()
        node = self.start(peer)
        for status in (404, 406, 410, 501):
            peer.answer = response(b"pacs.inner", status, "text/plain")
            self.assertRefused(await node.get(url(FIRST)), 502, f"answered {status}")
            self.assertIn(f"answered {status}", (await self.retrieve()).errors[0]["codeContext"])
        peer.answer = response(b"", 503)
        self.assertEqual((await self.retrieve()).codes, ["XDSRepositoryBusy"])

    async def test_images_that_come_with_a_failure_are_not_collected(self):
        peer = self.posts()
        node = self.start(peer)
        for number, status in enumerate((200, 500)):
            caller = await node.ask(url(FIRST))
            request = await peer.request(number)
            body = packed(envelope("a", FAULT), [(0, FILES[0])])[:-100]
            request.wire.send(head(status, MTOM, Transfer_Encoding="chunked") + chunk(body))
            self.assertRefused(await caller.reply(), 502, "SOAP fault (Receiver)")

    async def test_a_range_is_not_passed_on_and_part_of_an_instance_is_not_one(self):
        origin = self.origin(archive(*FILES))
        self.start(origin)
        self.assertEqual(
            Message.of(await (await self.ask(lines=["Range: bytes=0-999"])).reply()).files, FILES[:1]
        )
        self.assertIsNone(origin.requests[0].headers["Range"])
        origin.answer = response(FILES[0][:1000], 206, "application/dicom", Content_Range="bytes 0-999/70000")
        self.assertEqual((await self.retrieve()).status, "Failure")

    async def test_an_archive_that_sends_the_whole_series_for_each_instance(self):
        self.start(self.origin(response(multipart(*SMALL))))
        self.assertEqual((await self.retrieve(WISHES[1:2])).files, SMALL[1:2])
        self.assertEqual((await self.retrieve(WISHES)).files, SMALL)


class Cuts(BridgeCase):
    def cutter(self, share, http_end, dialect):
        """The HTTP reply is either cut too, or whole with only a part of the package in it."""

        def answer(request):
            body = holding(*SMALL, **dialect)(request)
            start = body[: int(len(body) * share) - 3]
            request.wire.send(MTOM_CHUNKS + chunk(start) + http_end)
            request.wire.close()

        return answer

    async def test_no_cut_looks_whole(self):
        peer = self.posts()
        node = self.start(source(peer, manifests=self.manifests(*WISHES)))
        seen = set()
        for cut in product((0.1, 0.4, 0.65, 0.85, 1), (b"", chunk(b"")), DIALECTS):
            peer.answer = self.cutter(*cut)
            reply = await (await self.ask(WISHES)).reply()
            if reply.whole:
                answer = Message.of(reply)
                seen.add(answer.status)
                self.assertEqual(len(answer.errors) + len(answer.files), 3)
                self.assertLess(set(answer.files), set(SMALL))
            else:
                seen.add("cut")
                self.assertCut(reply)
            reply = await node.get()
            if reply.status != 502:
                self.assertCut(reply)
        self.assertEqual(seen, {"cut", "Failure", "PartialSuccess"})
        self.assertNotIn(0, [record.validate().outcome for record in await node.transfers(80)])
        await until(lambda: not self.staging.used)

    async def test_a_peer_that_falls_silent(self):
        peer = self.posts(lambda r: MTOM_CHUNKS + chunk(holding(*SMALL, root_last=True)(r)[:-100]))
        self.start(peer)
        caller = await self.ask(WISHES)
        await until(lambda: self.staging.used)
        await self.pass_time(60)
        answer = Message.of(await caller.reply())
        self.assertEqual((answer.status, answer.files), ("PartialSuccess", SMALL[:2]))
        self.assertIn("too slow", answer.errors[0]["codeContext"])

    async def test_a_slow_caller_of_either_front_pauses_the_peer(self):
        peer = self.posts()
        node = self.start(peer)
        for number, ask in enumerate((self.ask, lambda: node.ask(url(FIRST)))):
            caller = await ask()
            request = await peer.request(number)
            caller.pause()
            hose = Firehose(request.wire, holding(*FILES)(request)[:-100], MTOM_CHUNKS)
            await hose.blocked()
            self.assertEqual(self.staging.used, 0)
            before = hose.sent
            caller.resume()
            await until(lambda hose=hose, before=before: hose.sent > before)
            caller.reset()
            await until(lambda wire=request.wire: wire.lost)


class Fronts(BridgeCase):
    async def test_zip_and_the_dicomweb_listener(self):
        peer = self.peer(holding(*FILES))
        node = self.start(source(peer, manifests=self.manifests(*WISHES)), dicomweb={})
        for resource, files in ((FIRST, FILES[:1]), (SERIES, FILES), ("/studies/1.2.3", FILES)):
            self.assertEqual(list(entries((await node.get(url(resource), ZIP)).body).values()), files)
            self.assertEqual((await node.get(f"/wado{resource}", role="dicomweb")).payloads, files)
            self.assertEqual(peer.requests[-1].wishes, WISHES[: len(files)])
        self.assertRefused(await node.get("/wado/studies/9", role="dicomweb"), 501, "no manifest")
        self.assertRefused(await node.get(url("/studies/1.2.3/series/9")), 501, "no manifest")

    async def test_the_dicomweb_listener_with_a_soap_source_among_others(self):
        peer = self.peer(holding(*FILES[1:]))
        places = {
            "1": {"folder": self.images(FILES[0])},
            "2": source(peer, published=self.manifests(*WISHES[1:])),
        }
        node = self.start(sources=places, dicomweb={})
        self.assertEqual(sorted((await node.get(f"/wado{SERIES}", role="dicomweb")).payloads), FILES)
        self.assertEqual({wish.repository for wish in peer.requests[0].wishes}, {"2"})

    async def test_wado_rs_from_an_xca_i_community(self):
        peer = self.peer(holding(*FILES))
        far = {"url": peer.url, "protocol": "xca-i", "manifests": self.manifests(*WISHES)}
        node = self.start(community="2.999.2", communities={COMMUNITY: far})
        self.assertEqual((await node.get(url(SERIES), role="initiating")).payloads, FILES)
        self.assertEqual(peer.requests[0].wishes, WISHES)
        await node.transfer()
        self.assertEqual([record.validate().type for record in node.messages("110103")], ["RAD-75"])

    async def test_unpublished_looks_absent_over_wado_rs(self):
        sent = list(zip(WISHES[:2], FILES, strict=False))
        errors = [(WISHES[2].uid, "XDSDocumentUniqueIdError")]
        peer = self.peer(lambda request: answering(request, sent, errors))  # whatever it is asked
        node = self.start(source(peer, published=self.manifests(WISHES[0], WISHES[2])))
        for lines in ([], [ZIP]):
            replies = [
                await node.get(url(f"{SERIES}/instances/{wish.uid}"), "X-Request-Id: the-same", *lines)
                for wish in WISHES[1:]
            ]
            self.assertEqual([(reply.status, reply.body) for reply in replies], [(404, replies[0].body)] * 2)
        self.assertEqual((await node.get()).payloads, FILES[:1])
        self.assertEqual((await self.retrieve(WISHES)).files, FILES[:1])
        self.assertNotIn(WISHES[1], [wish for request in peer.requests for wish in request.wishes])

    async def test_a_record_for_each_patient_of_a_study(self):
        files = [instance(f"Patient-{n}", wish.uid, PatientName="Doe^Jo") for n, wish in enumerate(WISHES)]
        self.start(self.peer(holding(*files)))
        await self.retrieve(WISHES)
        records = [record.validate() for record in await self.node.transfers(3)]
        self.assertEqual(
            [(r.type, r.patient) for r in records], [("RAD-75", f"Patient-{n}") for n in range(3)]
        )
        self.assertNotRegex(self.log, r"Patient-|Doe|1\.2\.3")
