"""Pictures and bulk data of a study, from an archive that is asked for each published instance."""

import json
import random
import re
from email import message_from_string

from twisted.trial.unittest import SynchronousTestCase

from tests.backends.test_published import ALL, SERIES, PublishedCase, manifest
from tests.support.case import LOCATION, url
from tests.support.dicom import AS_IMAGE, CT, instance, multipart, part
from tests.support.generate import pieces
from tests.support.metadata import as_json, dataset
from tests.support.wire import Firehose, chunk, head, response, settle, until
from xcwado.backends.survey.facts import HeaderFactsReader, MetadataFactsReader, metadata_facts
from xcwado.config.settings import Limits
from xcwado.dicomweb.metadata import JsonArrayReader
from xcwado.dicomweb.multipart import MultipartError

STUDY = "/studies/1.2.3"
REPORT, PRESENTATION = "1.2.840.10008.5.1.4.1.1.88.11", "1.2.840.10008.5.1.4.1.1.11.1"
OCTETS = 'multipart/related; type="application/octet-stream"'
PICTURES = 'Accept: multipart/related; type="image/png"'
BULK = f"Accept: {OCTETS}"


def value(text):
    return {"vr": "LO", "Value": [text]}


def held(uid, number=1, frames=None, patient="P1", sop_class=CT, series="1.2.3.1", **more):
    more |= {"t00080016": value(sop_class), "t00200013": value(number)}
    more |= {"t00280010": value(4)} if sop_class == CT else {}
    more |= {"t00280008": value(frames)} if frames else {}
    return dataset(patient, uid, series=series, **more)


def octets(*parts):
    """Each part is its payload and its Content-Location."""
    headers = b"Content-Type: application/octet-stream\r\nContent-Location: https://pacs.inner/rs%b\r\n"
    body = b"".join(part(text.encode(), headers % where.encode()) for text, where in parts)
    return response(body + b"--B--\r\n", 200, f"{OCTETS}; boundary=B")


def locations(reply):
    """The Content-Location of each part, from its instance's UID on."""
    found = [message_from_string(headers)["Content-Location"] for headers, _ in reply.parts]
    return [each.partition("/instances/")[2] for each in found]


class PictureArchive:
    """Answers as Orthanc does: an instance renders as its first frame, and is never given as bulk data.

    `special` has other answers, by what follows "/instances/" in the path.
    """

    def __init__(self, *datasets):
        self.datasets, self.special = list(datasets), {}

    def __call__(self, request):
        path, accept = request.target.partition("?")[0].removeprefix("/dicom-web"), request.headers["Accept"]
        prefix, _, rest = path.partition("/instances/")
        uid, _, tail = rest.partition("/")
        if rest in self.special:
            return self.special[rest]
        own = [each for each in self.datasets if uid in ("", each["00080018"]["Value"][0])]
        if path.endswith("/metadata"):
            return as_json(*own)
        if not own or not uid:
            return response(b"", 404)
        if tail.endswith(("rendered", "thumbnail")) and re.fullmatch("image/(png|jpeg)|", accept or ""):
            return response(f"picture of {rest}".encode(), 200, accept or "image/jpeg")
        if tail.startswith("frames/") and accept == OCTETS:
            frames = (f"{uid}/frames/{number}" for number in tail[7:].split(","))
            return octets(*((f"pixels of {each}", f"{prefix}/instances/{each}") for each in frames))
        return octets((f"value of {rest}", path)) if tail.startswith("bulk/") else response(b"", 400)


class JoinedCase(PublishedCase):
    def archive(self, *datasets, listed=("1.1", "1.2"), **limits):
        self.held = PictureArchive(held("1.9", patient="SECRET"), *datasets)
        self.source = self.origin(self.held)
        self.manifests = self.folder / "manifests"
        self.manifests.mkdir()
        (self.manifests / "a").write_text(manifest(*listed))
        source = {"url": self.source.url, "published": "manifests"}
        self.node = self.gateway(source, responding=ALL, limits=limits)
        self.addCleanup(lambda: self.assertEqual([each for each in self.asked() if "1.9" in each], []))

    def asked(self):
        return [each.target.partition("/instances/")[2] for each in self.source.requests]

    def rendered(self, accept=PICTURES, path=f"{STUDY}/rendered"):
        return self.node.get(url(path), accept)


class Pictures(JoinedCase):
    async def test_every_frame_of_each_published_instance_in_order_and_under_its_own_patient(self):
        self.archive(held("1.1", 10, frames=2, patient="P2"), held("1.2", 9), upstream_transfers=1)
        reply = await self.rendered(path=f"{STUDY}/rendered?quality=9")
        expected = ["1.2/rendered", "1.1/frames/1/rendered", "1.1/frames/2/rendered"]
        self.assertEqual((reply.status, locations(reply)), (200, expected))
        self.assertEqual(reply.payloads, [f"picture of {each}".encode() for each in expected])
        self.assertEqual(reply.headers.get_param("type"), "image/png")
        self.assertEqual(reply.raw.count(f":{self.node.ports['responding']}{url(SERIES)}/".encode()), 3)
        records = await self.node.transfers(2)
        self.assertEqual([(r.patient, r.counts) for r in records], [("P1", {CT: 1}), ("P2", {CT: 1})])
        self.assertEqual(self.asked()[0], "")  # the study's metadata, which is the only look-up
        self.assertTrue(all(each.endswith("rendered?quality=9") for each in self.asked()[1:]))

    async def test_a_report_is_left_out_with_a_warning_unless_the_caller_and_the_archive_have_text(self):
        self.archive(held("1.1"), held("1.2", 2, sop_class=REPORT))
        for accept in (PICTURES, "Accept: */*"):
            reply = await self.rendered(accept)
            self.assertEqual((reply.status, locations(reply)), (206, ["1.1/rendered"]))
            self.assertIn("1 instance left out", reply.headers["Warning"])
        self.assertEqual(self.asked().count("1.2/rendered"), 1)
        self.held.special["1.2/rendered"] = response(b"<p>Normal</p>", 200, "text/html")
        reply = await self.rendered("Accept: */*")
        self.assertEqual((reply.status, reply.payloads[1]), (200, b"<p>Normal</p>"))
        counts = [record.counts for record in await self.node.transfers(3)]
        self.assertEqual(counts, [{CT: 1}, {CT: 1}, {CT: 1, REPORT: 1}])

    async def test_what_could_show_an_unpublished_image_is_not_rendered(self):
        self.archive(held("1.1", sop_class=PRESENTATION), held("1.2", sop_class=REPORT))
        self.assertRefused(await self.rendered(), 406, "media types")
        self.assertRefused(await self.node.get(url(f"{STUDY}/thumbnail")), 406, "fit for a thumbnail")
        for tail in ("1.1/rendered", "1.1/thumbnail", "1.1/frames/1/rendered", "1.2/rendered"):
            self.assertRefused(await self.node.get(url(f"{SERIES}/instances/{tail}")), 403, "be checked")

    async def test_a_listed_instance_that_the_archive_lacks(self):
        self.archive(held("1.1"))
        reply = await self.rendered()
        self.assertEqual((reply.status, locations(reply)), (206, ["1.1/rendered"]))
        self.assertIn("lacks instances", reply.headers["Warning"])
        del self.held.datasets[1]
        self.assertRefused(await self.rendered(), 404, "does not have")

    async def test_a_late_failure_breaks_the_transfer_and_is_known_in_time_for_the_next(self):
        self.archive(held("1.1"), held("1.2", 2, frames=1), held("1.3", 3), listed=("1.1", "1.2", "1.3"))
        self.held.special["1.2/rendered"] = response(b"", 500)
        self.assertBroken(await self.rendered())
        reply = await self.rendered()
        self.assertEqual((reply.status, locations(reply)), (206, ["1.1/rendered", "1.3/rendered"]))
        self.held.special.clear()
        self.assertEqual((await self.rendered()).status, 200)
        self.assertEqual([record.outcome for record in await self.node.transfers(3)], [8, 4, 0])

    async def test_a_failure_of_the_first_does_not_cost_the_others(self):
        self.archive(held("1.1"), held("1.2", 2))
        self.held.special["1.1/rendered"] = response(b"", 500)
        reply = await self.rendered()
        self.assertEqual((reply.status, locations(reply)), (206, ["1.2/rendered"]))
        self.held.special["1.1/rendered"] = response(b"", 503)
        self.assertRefused(await self.rendered(), 503, "unavailable")

    async def test_an_archive_that_cannot_render_single_frames(self):
        self.archive(held("1.1", frames=2), held("1.2", 2, frames="many"))
        self.held.special["1.1/frames/2/rendered"] = response(b"", 404)
        reply = await self.rendered()
        self.assertEqual((reply.status, locations(reply)), (206, ["1.1/rendered", "1.2/rendered"]))
        self.assertIn("Only the first frame", reply.headers["Warning"])

    async def test_one_instance_gives_every_frame_or_says_that_it_does_not(self):
        self.archive(held("1.1", frames=2), held("1.2"))
        for accept in (PICTURES, "Accept: */*"):
            reply = await self.rendered(accept, f"{SERIES}/instances/1.1/rendered")
            self.assertEqual((reply.status, len(reply.parts)), (200, 2))
        reply = await self.rendered("Accept: image/png", f"{SERIES}/instances/1.1/rendered")
        self.assertEqual((reply.status, reply.body), (206, b"picture of 1.1/rendered"))
        self.assertIn("Only the first frame", reply.headers["Warning"])
        reply = await self.rendered("Accept: image/png", f"{SERIES}/instances/1.2/rendered")
        self.assertEqual((reply.status, reply.body), (200, b"picture of 1.2/rendered"))

    async def test_an_answer_that_is_not_what_was_asked_for_never_leaves(self):
        self.archive(held("1.1"), held("1.2", 2))
        png, pictures = b"Content-Type: image/png\r\n", 'multipart/related; type="image/png"; boundary=B'
        elsewhere = png + f"Content-Location: {SERIES}/instances/1.9/rendered\r\n".encode()
        for answer in (
            response(part(b"SECRET", elsewhere) + b"--B--\r\n", 200, pictures),
            response(part(b"picture", png) + part(b"SECRET", png) + b"--B--\r\n", 200, pictures),
            response(multipart(instance("SECRET", "1.9"))),
            response(b"SECRET", 200, "application/zip"),
            response(b"", 204),
        ):
            self.held.special.clear()
            self.assertEqual((await self.rendered()).status, 200)  # so the last failure is forgotten
            self.held.special["1.2/rendered"] = answer
            reply = await self.rendered()
            self.assertBroken(reply)
            self.assertNotIn(b"SECRET", reply.raw)

    async def test_a_patient_who_is_corrected_meanwhile_breaks_the_transfer(self):
        self.archive(held("1.1"), held("1.2", 2), patient_seconds=0)
        self.held.special["1.2/metadata"] = as_json(held("1.2", patient="P2"))
        reply = await self.rendered()
        self.assertBroken(reply)
        self.assertNotIn(b"picture of 1.2", reply.raw)

    async def test_without_usable_metadata_the_instances_are_surveyed(self):
        self.archive(held("1.1"), held("1.2"))
        files = multipart(instance(uid="1.1", NumberOfFrames=2, **AS_IMAGE), instance(uid="1.2", **AS_IMAGE))
        for metadata in (response(b"", 404), as_json(held("1.1", patient=None), held("1.2"))):
            own = {f"/dicom-web{STUDY}": response(files), f"/dicom-web{STUDY}/metadata": metadata}
            self.source.answer = lambda request, own=own: own.get(request.target) or self.held(request)
            reply = await self.rendered()
            self.assertEqual((reply.status, len(reply.parts)), (200, 3))
        self.assertEqual({record.patient for record in await self.node.transfers(2)}, {"P1"})

    async def test_back_pressure_and_a_caller_who_leaves(self):
        self.archive(held("1.1"), held("1.2", 2), upstream_transfers=1)
        self.held.special["1.2/rendered"] = None
        caller = await self.node.ask(url(f"{STUDY}/rendered"), PICTURES)
        await until(lambda: "1.2/rendered" in self.asked())
        caller.pause()
        upstream = self.source.requests[-1].wire
        hose = Firehose(upstream, b"picture", head(200, "image/png", Transfer_Encoding="chunked"))
        await hose.blocked()
        self.assertLess(hose.sent, 48 << 20)
        caller.reset()
        await until(lambda: upstream.lost)
        self.assertEqual((await self.node.get(url(f"{SERIES}/instances/1.1/frames/1"), BULK)).status, 200)

    async def test_a_caller_who_leaves_during_the_survey_ends_it(self):
        self.archive()
        self.source.answer = head(200, "application/dicom+json", Transfer_Encoding="chunked") + chunk(b"[")
        caller = await self.node.ask(url(f"{STUDY}/rendered"))
        upstream = (await self.source.request()).wire
        caller.reset()
        await until(lambda: upstream.lost)
        await settle()
        self.assertEqual(len(self.source.requests), 1)

    async def test_a_thumbnail_passes_over_what_identifies_the_patient_with_no_further_look_up(self):
        burned = {"t00280301": value("YES")}
        self.archive(held("1.1", **burned), held("1.2"))
        self.assertEqual((await self.node.get(url(f"{STUDY}/thumbnail"))).body, b"picture of 1.2/thumbnail")
        self.assertEqual(self.asked(), ["1.1/metadata", "1.2/metadata", "1.2/thumbnail"])
        screen = {"t00080008": {"vr": "CS", "Value": ["DERIVED", "SECONDARY", "SCREEN SAVE"]}}
        for marks in (burned, screen, {"t00280302": value("YES")}, {"t00080060": value("DOC")}):
            self.held.datasets[2] = held("1.2", **marks)
            self.assertRefused(await self.node.get(url(f"{STUDY}/thumbnail")), 406, "fit for a thumbnail")
        for marks in (screen | {"t00280301": value("NO")}, {"t00080060": value("US")}):
            self.held.datasets[2] = held("1.2", **marks)
            self.assertEqual((await self.node.get(url(f"{STUDY}/thumbnail"))).status, 200)


class BulkData(JoinedCase):
    def link(self, path):
        return {"t00431028": {"vr": "OB", "BulkDataURI": f"https://pacs.inner/rs{path}"}}

    async def test_an_archive_that_gives_an_instance_as_bulk_data(self):
        self.archive(held("1.1"), held("1.2", 2, sop_class=REPORT))
        paths = [f"{SERIES}/instances/1.1/bulk/{tag}" for tag in ("00431028", "7fe00010")]
        self.held.special["1.1"] = octets(("one", paths[0]), ("two", paths[1]), ("three", "/stuff/3"))
        for path in (STUDY, SERIES, f"{SERIES}/instances/1.1"):
            reply = await self.node.get(url(path), BULK)
            self.assertEqual((reply.status, reply.payloads), (200, [b"one", b"two", b"three"]))
            self.assertEqual(locations(reply), ["1.1/bulk/00431028", "1.1/bulk/7fe00010", "1.1"])
            self.assertNotIn(b"pacs.inner", reply.raw)
        self.assertEqual(
            {(r.patient, *r.counts.items()) for r in await self.node.transfers(3)}, {("P1", (CT, 1))}
        )

    async def test_one_that_does_not_is_asked_for_frames_and_links(self):
        self.archive(
            held("1.1", frames=40), held("1.2", 2, **self.link(f"{SERIES}/instances/1.2/bulk/00431028"))
        )
        frames = [*(f"1.1/frames/{n}" for n in range(1, 41)), "1.2/frames/1"]
        for path, accept, expected in (
            (STUDY, BULK, [*frames, "1.2/bulk/00431028"]),
            (f"{STUDY}/bulkdata", "Accept: */*", [*frames, "1.2/bulk/00431028"]),
            (f"{SERIES}/pixeldata", BULK, frames),
        ):
            reply = await self.node.get(url(path), accept)
            self.assertEqual((reply.status, locations(reply)), (200, expected))
            self.assertEqual([each.decode().split()[-1] for each in reply.payloads], expected)

    async def test_a_link_to_anything_else_is_not_followed(self):
        self.archive(held("1.1"), None)
        for path in (f"{SERIES}/instances/1.9/bulk/7fe00010", f"{STUDY}/bulkdata", STUDY, "/stuff/1.9"):
            self.held.datasets[2] = held("1.2", **self.link(path))
            reply = await self.node.get(url(STUDY), BULK)
            self.assertEqual((reply.status, locations(reply)), (206, ["1.1/frames/1"]))

    async def test_a_missing_or_misplaced_frame_is_noticed(self):
        self.archive(held("1.1"), held("1.2", 2, frames=2))
        first, second = (("pixels", f"{SERIES}/instances/1.2/frames/{n}") for n in (1, 2))
        for self.held.special["1.2/frames/1,2"] in (octets(first), octets(second, first)):
            reply = await self.node.get(url(STUDY), BULK)
            self.assertEqual((reply.status, locations(reply)), (206, ["1.1/frames/1"]))

    async def test_a_caller_who_accepts_both_gets_the_first_that_can_be_had(self):
        self.archive(held("1.1"), listed=["1.1"])
        dicom, one = 'multipart/related; type="application/dicom"', instance(uid="1.1")
        self.source.answer = lambda r: response(b"", 406) if r.headers["Accept"] == dicom else self.held(r)
        self.assertEqual(
            locations(await self.node.get(url(STUDY), f"Accept: {dicom}, {OCTETS}")), ["1.1/frames/1"]
        )
        files = response(multipart(instance("SECRET", "1.9"), one))
        self.source.answer = lambda r: self.held(r) if r.target.endswith("/metadata") else files
        self.assertEqual((await self.node.get(url(STUDY), f"Accept: {OCTETS}, {dicom}")).payloads, [one])
        self.assertEqual((await self.node.get(url(STUDY), BULK)).status, 406)

    async def test_a_private_parameter_rules_out_only_bulk_data(self):
        self.archive(held("1.1"), listed=["1.1"])
        dicom, one = 'multipart/related; type="application/dicom"', instance(uid="1.1")
        self.source.answer = response(multipart(instance("SECRET", "1.9"), one))
        for accept in (f"{dicom}, {OCTETS}", f"{OCTETS}, {dicom}"):
            reply = await self.node.get(url(f"{STUDY}?tenant=2"), f"Accept: {accept}")
            self.assertEqual((reply.status, reply.payloads), (200, [one]))
        self.assertRefused(await self.node.get(url(f"{STUDY}?tenant=2"), BULK), 403, "be checked")

    async def test_bulk_data_that_comes_in_place_of_dicom_never_leaves(self):
        self.archive(held("1.1"), listed=["1.1"])
        secret = octets(("SECRET", f"{SERIES}/instances/1.1/bulk/1"))
        self.source.answer = lambda r: self.held(r) if r.target.endswith("/metadata") else secret
        for accept in ("*/*", f'multipart/related; type="application/dicom", {OCTETS}'):
            self.assertRefused(await self.node.get(url(STUDY), f"Accept: {accept}"), 403, "be checked")

    async def test_a_sealed_link_to_more_than_one_value_is_not_followed(self):
        self.archive(None, listed=["1.1"])
        self.source.answer = lambda r: self.held(r) if r.target.endswith("/metadata") else octets(("v", "/"))
        for path, status in ((f"{STUDY}/bulkdata/icc", 200), (f"{STUDY}/bulkdata", 403)):
            self.held.datasets[1] = held("1.1", **self.link(path))
            (described,) = json.loads((await self.node.get(url(f"{STUDY}/metadata"))).body)
            sealed = described["00431028"]["BulkDataURI"].partition("/studies")[2]
            self.assertIn("/instances/1.1/bulkdata/sealed-1/", sealed)
            self.assertEqual((await self.node.get(url(f"/studies{sealed}"))).status, status)

    async def test_a_link_that_was_sealed_to_a_study_or_series_is_refused(self):
        self.archive(held("1.1"), listed=["1.1"])
        self.held.datasets = [
            dataset(uid="", series=series, **self.link(f"{STUDY}/bulkdata/icc")) for series in ("", "1.2.3.1")
        ]
        self.source.answer = as_json(*self.held.datasets)
        await self.node.stop()
        self.node = self.gateway(self.source, responding=ALL)
        links = [
            each["00431028"]["BulkDataURI"]
            for each in json.loads((await self.node.get(url(f"{STUDY}/metadata"))).body)
        ]
        await self.node.stop()
        self.node = self.gateway({"url": self.source.url, "published": "manifests"}, responding=ALL)
        for link, owner in zip(links, (STUDY, SERIES), strict=True):
            path = "/studies" + link.partition("/studies")[2]
            self.assertTrue(path.startswith(f"{owner}/bulkdata/sealed-1/"), path)
            self.assertRefused(await self.node.get(url(path)), 403, "be checked")
        self.assertEqual(len(self.source.requests), 1)

    async def test_a_series_that_the_manifests_place_elsewhere_is_not_owed(self):
        self.archive(held("1.1"))
        (self.manifests / "a").write_text(manifest("1.1", location=LOCATION))
        (self.manifests / "b").write_text(manifest("2.1", series="1.2.3.2", location="8"))
        for path, accept in ((STUDY, BULK), (f"{STUDY}/rendered", PICTURES)):
            reply = await self.node.get(url(path), accept)
            self.assertEqual((reply.status, len(reply.parts)), (200, 1))

    async def test_the_accept_parameter_cannot_add_a_header(self):
        self.archive(held("1.1"), listed=["1.1"])
        query = "accept=multipart/related;type=application/octet-stream;transfer-syntax=%22a%0D%0AX:%20y%22"
        self.assertEqual(locations(await self.node.get(url(f"{STUDY}?{query}"), BULK)), ["1.1/frames/1"])
        self.assertEqual({each.headers["X"] for each in self.source.requests}, {None})


class FolderParts(PublishedCase):
    async def test_a_listed_instance_that_the_folder_lacks_makes_pictures_and_bulk_data_partial(self):
        (images := self.folder / "images").mkdir()
        (images / "1").write_bytes(instance(uid="1.1", **AS_IMAGE))
        (images / "2").write_bytes(instance(uid="1.2").partition(b"\xe0\x7f\x10\0")[0])  # with no bulk data
        self.start({"folder": "images"})
        self.assertEqual((await self.node.get(url(STUDY), BULK)).status, 200)
        (images / "2").unlink()
        for path, accept in ((STUDY, BULK), (f"{SERIES}/bulkdata", BULK), (f"{STUDY}/rendered", PICTURES)):
            reply = await self.node.get(url(path), accept)
            self.assertEqual((reply.status, len(reply.parts)), (206, 1))
            self.assertIn("lacks instances", reply.headers["Warning"])


class Facts(SynchronousTestCase):
    def test_metadata_and_headers_agree_in_any_order_and_any_chunks(self):
        generator = random.Random(7)
        nested = {"00880200": {"vr": "SQ", "Value": [{"00280008": value(77), "00280301": value("YES")}]}}
        for _ in range(100):
            frames, number = generator.choice([1, 2, 4000]), generator.randrange(500)
            burned = generator.choice(["YES", "NO"])
            spelt = generator.choice([frames, str(frames), f"{frames} ", float(frames)])
            attributes = list((held("1.1", number, spelt, t00280301=value(burned)) | nested).items())
            generator.shuffle(attributes)
            found, array = [], JsonArrayReader()
            handler = MetadataFactsReader(found.append, Limits())
            for data in pieces(generator, json.dumps([dict(attributes)]).encode(), 50):
                array.feed(data, handler)
            file = instance(
                uid="1.1", NumberOfFrames=frames, InstanceNumber=number, BurnedInAnnotation=burned
            )
            reader = HeaderFactsReader(Limits())
            found.append(reader.facts(next(filter(None, map(reader.feed, pieces(generator, file, 50))))))
            self.assertEqual(
                [(f.frames, f.number, f.traits.identifies_patient, f.header.patient.id) for f in found],
                [(frames, number, burned == "YES", "P1")] * 2,
            )

    def test_links_are_found_at_any_depth_but_not_in_text_or_for_the_pixel_data(self):
        attributes = {
            "00204000": value('"BulkDataURI": "text"'),
            "00880200": {"vr": "SQ", "Value": [{"7FE00010": {"vr": "OB", "BulkDataURI": "a/icon"}}]},
            "7fe00010": {"vr": "OW", "BulkDataURI": "pixels"},
        }
        self.assertEqual(metadata_facts(json.dumps(attributes).encode()).links, ("a/icon",))
        for text in (
            b'{"00280008": }',
            b'{"00100020": "%b"}' % (b"x" * 20_000),
            b'{"a": %b}' % (b"[" * 99_999),
        ):
            self.assertRaises(MultipartError, metadata_facts, text)
