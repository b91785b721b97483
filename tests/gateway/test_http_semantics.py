"""HEAD, conditions, ranges, and the statuses of an upstream, as RFC 9110 has them."""

import json

from tests.gateway.test_viewing import ALL, ViewingCase, archive, frame
from tests.support.case import GatewayCase, request, url
from tests.support.dicom import CT, instance, multipart, part
from tests.support.metadata import JSON, as_json, dataset, describing
from tests.support.wire import CHUNKED, Firehose, Reply, chunk, head, response, until

ONE = instance()
FOUND = response(multipart(ONE))
PICTURE = url("/studies/1.2.3/series/4/instances/5/rendered")
JPEG = b"\xff\xd8\xff\xd9"


async def head_of(node, target=None, *lines, **connection):
    """The head that HEAD gets, and the reply to a GET that follows it on the same connection."""
    wire = await node.ask(target, *lines, method="HEAD", **connection)
    await until(lambda: b"\r\n\r\n" in wire.received)
    first, _, rest = bytes(wire.received).partition(b"\r\n\r\n")
    wire.received[:] = rest
    wire.send(request(target, *lines))
    return Reply(first + b"\r\n\r\n"), await wire.reply()


class Head(ViewingCase):
    async def test_it_has_the_status_and_headers_of_a_get_and_no_body(self):
        for answer, target in (
            (FOUND, None),
            (response(JPEG, content_type="image/jpeg"), PICTURE),
            (response(multipart(ONE), 206), None),
            (response(status=404), None),
            (response(b"no boundary here"), None),
        ):
            node = self.gateway(self.origin(describing(answer)))
            only_head, whole = await head_of(node, target)
            self.assertEqual(only_head.status, whole.status)
            for name in ("Content-Type", "Content-Length", "Warning"):
                self.assertEqual(only_head.headers[name], whole.headers[name], name)
            await node.stop()

    async def test_its_record_names_the_patient_and_no_instance(self):
        self.start(FOUND)
        await head_of(self.node)
        of_head, of_get = await self.node.transfers(2)
        self.assertEqual((of_head.validate().outcome, of_head.patient, of_head.counts), (0, "P1", {}))
        self.assertIn("HEAD", of_head.description)
        self.assertEqual(of_get.counts, {CT: 1})

    async def test_it_is_not_folded_into_the_record_of_frames_that_left(self):
        self.start(archive)
        await head_of(self.node, frame())
        await self.pass_time(10)
        self.assertEqual([record.counts for record in await self.node.transfers(2)], [{}, {CT: 1}])

    async def test_the_rest_of_a_study_is_not_fetched(self):
        self.start(None)
        wire = await self.node.ask(method="HEAD")
        asked = await self.source.request()
        Firehose(asked.wire, multipart(ONE)[:-8], CHUNKED)
        await until(lambda: wire.received.startswith(b"HTTP/1.1 200") and asked.wire.lost)

    async def test_the_start_of_metadata_does_not_give_a_whole_study_its_patient(self):
        first = head(content_type=JSON, Transfer_Encoding="chunked") + chunk(
            b"[%b," % json.dumps(dataset()).encode()
        )
        self.start(first)
        wire = await self.node.ask(url("/studies/1.2.3/metadata"), method="HEAD")
        await until(lambda: wire.received)
        self.source.answer = describing(response(JPEG, content_type="image/jpeg"))
        await self.node.get(url("/studies/1.2.3/thumbnail"))
        self.assertEqual(
            [asked.target.rpartition("/")[2] for asked in self.source.requests],
            ["metadata", "metadata", "thumbnail"],
        )


class Conditions(GatewayCase):
    async def test_no_entity_tag_matches_and_the_star_does(self):
        node = self.gateway(self.origin(FOUND))
        for line, status in (
            ('If-Match: "a"', 412),
            ("If-Match: *", 200),
            ('If-None-Match: "a"', 200),
            ("If-None-Match: *", 304),
            ("If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT", 200),
        ):
            reply = await node.get(None, line)
            self.assertEqual((reply.status, ONE in reply.raw), (status, status == 200), line)
            self.assertEqual("Content-Type" in reply.headers, status != 304, line)
        records = await node.transfers(5)
        self.assertEqual([bool(record.counts) for record in records], [False, True, True, False, True])
        self.assertEqual([record.outcome for record in records], [4, 0, 0, 0, 0])

    async def test_an_error_comes_before_a_condition(self):
        node = self.gateway(self.origin(response(status=404)))
        for line in ('If-Match: "a"', "If-None-Match: *"):
            self.assertEqual((await node.get(None, line)).status, 404)

    async def test_a_range_with_a_condition_asks_for_the_whole(self):
        source = self.origin(describing(response(JPEG, content_type="image/jpeg")))
        node = self.gateway(source)
        await node.get(PICTURE, "Range: bytes=2-")
        await node.get(PICTURE, "Range: bytes=2-", 'If-Range: "old"')
        asked = [got.headers["Range"] for got in source.requests if got.target.endswith("/rendered")]
        self.assertEqual(asked, ["bytes=2-", None])


class RenderedFrames(GatewayCase):
    ENHANCED_CT = "1.2.840.10008.5.1.4.1.1.2.1"

    def start(self, sop_class, frames, picture=None):
        described = dataset(
            t00080016={"vr": "UI", "Value": [sop_class]}, t00280008={"vr": "IS", "Value": [frames]}
        )
        picture = picture or response(JPEG, content_type="image/jpeg")
        self.source = self.origin(lambda got: as_json(described) if "metadata" in got.target else picture)
        self.node = self.gateway(self.source)

    def asked(self):
        return [got.target.rpartition("/")[2] for got in self.source.requests]

    async def test_an_archives_one_picture_of_several_frames_is_a_206(self):
        self.start(self.ENHANCED_CT, 5)
        for _ in range(2):  # the second time, the patient is known
            reply = await self.node.get(PICTURE)
            self.assertEqual((reply.status, reply.body, reply.headers["X-Incomplete"]), (206, JPEG, "true"))
            self.assertIn("Only the first frame", reply.headers["Warning"])
        self.assertEqual(self.asked(), ["metadata", "rendered"] * 2)
        self.assertEqual([(r.patient, r.outcome) for r in await self.node.transfers(2)], [("P1", 4)] * 2)

    async def test_a_named_frame_an_animation_and_a_single_frame_are_whole(self):
        for frames, target, picture in (
            (5, PICTURE.replace("/rendered", "/frames/2/rendered"), None),
            (5, PICTURE, response(b"GIF89a;", content_type="image/gif")),
            (1, PICTURE, None),
        ):
            self.start(self.ENHANCED_CT, frames, picture)
            self.assertEqual((await self.node.get(target)).status, 200)
            await self.node.stop()

    async def test_without_metadata_the_class_decides(self):
        for sop_class, status in ((self.ENHANCED_CT, 206), (CT, 200)):
            answers = {
                "metadata": response(status=501),
                "rendered": response(JPEG, content_type="image/jpeg"),
                "5": response(multipart(instance(uid="5", SOPClassUID=sop_class))),
            }
            node = self.gateway(self.origin(lambda got, by=answers: by[got.target.rpartition("/")[2]]))
            self.assertEqual((await node.get(PICTURE)).status, status)
            await node.stop()

    async def test_a_class_that_has_no_frames_is_looked_up_once(self):
        self.start(CT, 1)
        for _ in range(2):
            self.assertEqual((await self.node.get(PICTURE)).status, 200)
        self.assertEqual(self.asked(), ["metadata", "rendered", "rendered"])

    async def test_one_picture_of_a_study_or_series_is_a_206_unless_that_has_one_frame(self):
        picture = response(JPEG, content_type="image/jpeg")
        enhanced = dataset(t00080016={"vr": "UI", "Value": [self.ENHANCED_CT]})
        for held, status in (([dataset(), dataset(uid="6")], 206), ([enhanced], 206), ([dataset()], 200)):
            node = self.gateway(
                self.origin(lambda got, held=held: as_json(*held) if "metadata" in got.target else picture)
            )
            for path in ("/studies/1.2.3", "/studies/1.2.3/series/4") * 2:  # the second time, from memory
                reply = await node.get(url(f"{path}/rendered"))
                self.assertEqual((reply.status, reply.body), (status, JPEG))
                self.assertEqual("one picture" in reply.headers.get("Warning", ""), status == 206)
            await node.stop()

    async def test_the_frames_of_one_instance_count_once_in_a_series(self):
        places = ("5/frames/1", "5/frames/2", "6/frames/1", "7")
        pictures = b"".join(
            part(JPEG, f"Content-Type: image/jpeg\r\nContent-Location: /instances/{at}/rendered\r\n".encode())
            for at in places
        )
        self.start(
            self.ENHANCED_CT,
            2,
            response(pictures + b"--B--", content_type='multipart/related; type="image/jpeg"; boundary=B'),
        )
        self.assertEqual(len((await self.node.get(url("/studies/1.2.3/series/4/rendered"))).parts), 4)
        self.assertEqual((await self.node.transfer()).counts, {"": 3})


class Thumbnails(GatewayCase):
    async def test_an_upstream_is_never_asked_for_a_large_one_or_a_region(self):
        peer = self.origin(describing(response(JPEG, content_type="image/jpeg")))
        node = self.gateway(peer, initiating=ALL, communities={"2.999.2": {"url": peer.url}})
        for community in ("2.999.1", "2.999.2"):
            target = url("/studies/1.2.3/series/4/instances/5/thumbnail?viewport=", community)
            reply = await node.get(f"{target}4096,64&annotation=patient", role="initiating")
            self.assertEqual(reply.body, JPEG)
            self.assertRefused(await node.get(f"{target}64,64,0,0,8,8", role="initiating"), 400, "no region")
        queries = [got.target.partition("?")[2] for got in peer.requests if "/thumbnail" in got.target]
        self.assertEqual(queries, ["viewport=256,64"] * 2)


class UpstreamStatuses(GatewayCase):
    async def test_a_203_is_a_success(self):
        reply = await self.gateway(self.origin(response(multipart(ONE), 203))).get()
        self.assertEqual((reply.status, reply.payloads), (200, [ONE]))

    async def test_a_416_keeps_a_well_formed_length(self):
        source = self.origin()
        node = self.gateway(source)
        for given, kept in (("bytes */10", "bytes */10"), ("bytes */pacs.example.com", None)):
            source.answer = describing(response(status=416, Content_Range=given))
            reply = await node.get(PICTURE, "Range: bytes=50-")
            self.assertEqual((reply.status, reply.headers["Content-Range"]), (416, kept))

    async def test_a_501_advises_single_instances_only_for_a_study_or_series(self):
        node = self.gateway(self.origin(describing(response(status=501))), responding=ALL)
        for target, advised in (
            (url(), True),
            (url("/studies/1.2.3/series/4/rendered"), True),
            (PICTURE, False),
            (url("/studies/1.2.3/series"), False),
        ):
            reply = await node.get(target)
            self.assertEqual((reply.status, "single instances" in reply.text), (501, advised), target)
