"""The resources beyond the profile's own two, and the plain listener, in front of scripted archives."""

import gzip
import json

from tests.support.case import COMMUNITY, LOCATION, GatewayCase, url
from tests.support.dicom import instance, multipart, part
from tests.support.wire import CHUNKED, chunk, response, settle, until

ALL = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata"]}
INSTANCE = "/studies/1.2.3/series/4/instances/5"
INNER = f"http://pacs.invalid:8042/dicom-web{INSTANCE}"
METADATA = json.dumps(
    [
        {
            "00081190": {"vr": "UR", "Value": [INNER]},
            "7FE00010": {"vr": "OW", "BulkDataURI": f"{INNER}/bulk/7fe00010"},
        }
    ]
).encode()
ONE = instance()
FOUND, ABSENT = response(multipart(ONE)), response(b"", 404)


class Links(GatewayCase):
    async def test_metadata_through_two_gateways_has_links_that_work(self):
        source = self.origin(
            response(gzip.compress(METADATA), 200, "application/dicom+json", Content_Encoding="gzip")
        )
        far = self.gateway(source, responding=ALL)
        near = self.gateway(community="2.999.2", initiating=ALL, communities={COMMUNITY: {"url": far.base()}})
        reply = await near.get(url("/studies/1.2.3/metadata"), "Accept-Encoding: br, gzip", role="initiating")
        [found] = json.loads(gzip.decompress(reply.body))
        origin = near.base("initiating").removesuffix("/wado")
        self.assertEqual(found["00081190"]["Value"], [origin + url(INSTANCE)])
        source.answer = response(b"xy", 206, "application/octet-stream", Content_Range="bytes 2-3/9")
        link = found["7FE00010"]["BulkDataURI"].removeprefix(origin)
        reply = await near.get(link, "Range: bytes=2-3", role="initiating")
        self.assertEqual(
            (reply.status, reply.body, reply.headers["Content-Range"]), (206, b"xy", "bytes 2-3/9")
        )
        asked = source.requests[1]
        self.assertEqual(
            (asked.target, asked.headers["Range"]), (f"/dicom-web{INSTANCE}/bulk/7fe00010", "bytes=2-3")
        )
        records = await near.transfers(2)
        self.assertEqual(
            [(r.details["Resource"], r.counts, r.outcome) for r in records],
            [("metadata", {}, 0), ("bulkdata", {"": 1}, 0)],
        )

    async def test_xml_parts_lose_their_length_with_their_links(self):
        xml = f'<NativeDicomModel><BulkData uri="{INNER}/bulk/1"/></NativeDicomModel>'.encode()
        headers = b"Content-Length: %d\r\nContent-Type: application/dicom+xml\r\n" % len(xml)
        node = self.gateway(self.origin(response(part(xml, headers) * 2 + b"--B--")), responding=ALL)
        reply = await node.get(url("/studies/1.2.3/metadata"), "Accept: application/dicom+json")
        expected = xml.replace(INNER.encode(), (node.base().removesuffix("/wado") + url(INSTANCE)).encode())
        self.assertEqual(reply.parts, [("Content-Type: application/dicom+xml", expected)] * 2)

    async def test_cut_metadata_is_broken_also_when_gzipped(self):
        source = self.origin(CHUNKED.replace(b"multipart/related", b"application/json") + chunk(METADATA))
        caller = await self.gateway(source, responding=ALL).ask(
            url("/studies/1/metadata"), "Accept-Encoding: gzip"
        )
        await until(lambda: caller.received)
        source.wires[0].close()
        reply = await caller.reply()
        self.assertBroken(reply)
        self.assertRaises(EOFError, gzip.decompress, reply.body)

    async def test_frames_are_of_one_instance_and_of_the_studys_patient(self):
        source = self.origin(FOUND)
        node = self.gateway(source, responding=ALL)
        await node.get()
        frames = part(instance("LOOKS LIKE DICOM"), b"Content-Type: application/octet-stream\r\n") * 3
        source.answer = response(frames + b"--B--")
        self.assertEqual(len((await node.get(url(f"{INSTANCE}/frames/3,1,2"))).parts), 3)
        record = (await node.transfers(2))[1]
        self.assertEqual((record.patient, record.counts), ("P1", {"": 1}))


class PlainListener(GatewayCase):
    def start(self, *answers):
        self.sources = [self.origin(answer) for answer in answers]
        sources = {str(number): {"url": source.url} for number, source in enumerate(self.sources)}
        self.node = self.gateway(sources=sources, dicomweb={})

    def get(self, path="/studies/1.2.3"):
        return self.node.get(f"/wado{path}", role="dicomweb")

    async def test_one_source(self):
        source = self.origin(response(METADATA, content_type="application/dicom+json"))
        self.node = self.gateway(source, dicomweb={})
        reply = await self.get("/studies/1.2.3/metadata")
        self.assertEqual(
            json.loads(reply.body)[0]["00081190"]["Value"], [self.node.base("dicomweb") + INSTANCE]
        )
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.type, record.details["RetrieveLocationUID"]), ("RAD-107", LOCATION))
        self.assertEqual(self.node.messages("110103"), [])
        self.assertRefused(await self.get("/studies?PatientID=1"), 403, '"search"')
        self.assertRefused(await self.node.get(role="dicomweb"), 400, "no DICOMweb resource")

    async def test_the_source_that_has_the_study_serves(self):
        big = instance(pixels=bytes(3_000_000))
        self.start(ABSENT, response(multipart(big)), response(b"", 204), None)
        caller = await self.node.ask("/wado/studies/1.2.3", role="dicomweb")
        slow = await self.sources[3].request()
        await settle()
        self.assertEqual(caller.received, b"")
        slow.wire.send(ABSENT)
        reply = await caller.reply()
        self.assertEqual((reply.status, reply.payloads), (200, [big]))
        self.assertEqual((await self.node.transfer()).details["RetrieveLocationUID"], "1")
        self.assertIn("route=source:1 ", self.log)

    async def test_a_study_that_may_be_in_two_places_never_looks_whole(self):
        self.start(FOUND, None)
        for other, words in (
            (FOUND, "holds instances of this study too"),
            (response(b"", 500), "did not answer"),
        ):
            self.sources[1].answer = other
            reply = await self.get()
            self.assertEqual((reply.status, reply.payloads), (206, [ONE]))
            self.assertIn(words, reply.headers["Warning"])
        self.assertEqual([record.outcome for record in await self.node.transfers(2)], [4, 4])

    async def test_an_instance_waits_for_no_other_source(self):
        self.start(None, FOUND)
        self.assertEqual((await self.get(INSTANCE)).payloads, [ONE])
        await until(lambda: all(wire.lost for wire in self.sources[0].wires))

    async def test_a_failure_is_not_a_404(self):
        self.start(ABSENT, ABSENT)
        self.assertRefused(await self.get(), 404, "does not have")
        self.sources[1].answer = response(b"", 503)
        self.assertRefused(await self.get(), 503, "unavailable")

    async def test_a_caller_that_leaves_closes_every_source(self):
        self.start(None, CHUNKED + chunk(part(ONE)))
        caller = await self.node.ask("/wado/studies/1.2.3", role="dicomweb")
        asked = [await source.request() for source in self.sources]
        await settle()
        caller.reset()
        await until(lambda: all(request.wire.lost for request in asked))
        self.assertEqual((await self.node.transfer()).counts, {})

    async def test_a_cut_after_the_choice_is_visible(self):
        self.start(ABSENT, CHUNKED + chunk(part(ONE)))
        caller = await self.node.ask("/wado/studies/1.2.3", role="dicomweb")
        await until(lambda: caller.received)
        self.sources[1].wires[0].close()
        self.assertBroken(await caller.reply())
