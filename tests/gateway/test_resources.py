"""The resources beyond the profile's own two, in front of scripted archives."""

import gzip
import json

from tests.support.case import COMMUNITY, GatewayCase, url
from tests.support.dicom import CT, instance, part
from tests.support.metadata import describing
from tests.support.wire import CHUNKED, chunk, response, until

ALL = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata"]}
INSTANCE = "/studies/1.2.3/series/4/instances/5"
INNER = f"http://pacs.invalid:8042/dicom-web{INSTANCE}"
METADATA = json.dumps(
    [
        {
            "00080018": {"vr": "UI", "Value": ["5"]},
            "00081190": {"vr": "UR", "Value": [INNER]},
            "00100020": {"vr": "LO", "Value": ["P1"]},
            "7FE00010": {"vr": "OW", "BulkDataURI": f"{INNER}/bulk/7fe00010"},
        }
    ]
).encode()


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
            [(r.details["Resource"], r.patient, r.counts, r.outcome) for r in records],
            [("metadata", "P1", {"": 1}, 0), ("bulkdata", "P1", {"": 1}, 0)],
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

    async def test_an_archives_page_cannot_run_as_the_gateways(self):
        policy = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
        source = self.origin()
        node = self.gateway(source)
        for label, expected in (
            ("text/html", policy),
            ("image/svg+xml", policy),
            ("application/pdf", None),
        ):
            source.answer = describing(response(b"report", content_type=label))
            reply = await node.get(url(f"{INSTANCE}/rendered"))
            self.assertEqual((reply.body, reply.headers["Content-Security-Policy"]), (b"report", expected))

    async def test_frames_are_of_one_instance_whatever_they_look_like(self):
        source = self.origin()
        node = self.gateway(source, responding=ALL)
        frames = part(instance("LOOKS LIKE DICOM"), b"Content-Type: application/octet-stream\r\n") * 3
        source.answer = describing(response(frames + b"--B--"))
        self.assertEqual(len((await node.get(url(f"{INSTANCE}/frames/3,1,2"))).parts), 3)
        record = await node.transfer()
        self.assertEqual((record.patient, record.counts), ("P1", {CT: 1}))
