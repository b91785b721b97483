"""Only what a manifest lists may leave."""

import json
import random
import shutil

from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import LOCATION, GatewayCase, url
from tests.support.dicom import CT, MULTIPART, instance, multipart, part
from tests.support.generate import pieces
from tests.support.qido import JSON, XML, Archive, as_xml, result, uids, values
from tests.support.wire import CHUNKED, Firehose, chunk, response, until
from xcwado.backends.instance_filter import Framing, InstanceFilter
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import parse_media_type

SERIES = "/studies/1.2.3/series/1.2.3.1"
ONE, TWO = instance(uid="1.1"), instance(uid="1.2")
SECRET = instance("OTHER PATIENT", uid="1.9", pixels=b"SECRET" * 9)
ALL = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search"]}


def described(uid):
    return result(SOPClassUID=CT, SOPInstanceUID=uid, PatientID="P1", StudyInstanceUID="1.2.3")


def manifest(*instances, study="1.2.3", series="1.2.3.1", location=None, title=None):
    def attribute(vr, *values):
        return {"vr": vr, "Value": list(values)}

    references = [{"00081150": attribute("UI", CT), "00081155": attribute("UI", uid)} for uid in instances]
    series = {"0020000E": attribute("UI", series), "00081199": attribute("SQ", *references)}
    series |= {"0040E011": attribute("UI", location)} if location else {}
    series |= {"00080054": attribute("AE", title)} if title else {}
    study = {"0020000D": attribute("UI", study), "00081115": attribute("SQ", series)}
    document = {
        "00080016": attribute("UI", "1.2.840.10008.5.1.4.1.1.88.59"),
        "00080018": attribute("UI", "2.999.8"),
        "0040A375": attribute("SQ", study),
    }
    return json.dumps(document)


class PublishedCase(GatewayCase):
    def start(self, source):
        self.manifests = self.folder / "manifests"
        self.manifests.mkdir()
        (self.manifests / "a.json").write_text(manifest("1.1", "1.2"))
        (self.manifests / "notes.txt").write_text("1.9")
        self.node = self.gateway({**source, "published": "manifests"}, responding=ALL)


class PlacedByTitle(GatewayCase):
    async def test_only_a_source_that_has_titles_can_tell_that_one_is_anothers(self):
        (manifests := self.folder / "manifests").mkdir()
        (manifests / "b").write_text(manifest("2.1", series="1.2.3.2", title="THERE"))
        source = {"url": self.origin(response(multipart(ONE))).url, "published": "manifests"}
        for place, keys, status in (
            ({"title": "HERE"}, {"ae_titles": ["HERE"]}, 200),
            ({"location": LOCATION}, {"ae_titles": ["HERE"]}, 200),
            ({"title": "HERE"}, {"ae_titles": ["HERE", "THERE"]}, 206),
            ({"location": LOCATION}, {}, 206),
        ):
            (manifests / "a").write_text(manifest("1.1", **place))
            node = self.gateway(source | keys)
            self.assertEqual((await node.get()).status, status, (place, keys))
            await node.stop()


class SpreadOverTwoSources(GatewayCase):
    """An archive and a folder share their manifests, which place one series at each."""

    def setUp(self):
        super().setUp()
        for name, content in {
            "manifests/a": manifest("1.1", location="7").encode(),
            "manifests/b": manifest("2.1", "2.2", series="1.2.3.2", location="8").encode(),
            "images/1": instance(uid="2.1", SeriesInstanceUID="1.2.3.2"),
            "images/2": instance(uid="2.2", SeriesInstanceUID="1.2.3.2"),
        }.items():
            (self.folder / name).parent.mkdir(exist_ok=True)
            (self.folder / name).write_bytes(content)
        self.source = self.origin(response(multipart(ONE)))
        places = {"7": {"url": self.source.url}, "8": {"folder": "images"}}
        sources = {name: keys | {"published": "manifests"} for name, keys in places.items()}
        self.node = self.gateway(sources=sources, dicomweb={})

    async def outcome(self, location=None):
        ask = (
            self.node.get(url(location=location))
            if location
            else self.node.get("/wado/studies/1.2.3", role="dicomweb")
        )
        reply = await ask
        return reply.status, len(reply.payloads)

    async def test_each_owes_only_its_own_series(self):
        self.assertEqual(
            [await self.outcome(each) for each in ("7", "8", None)], [(200, 1), (200, 2), (200, 3)]
        )

    async def test_a_copy_of_anothers_series_hides_no_gap(self):
        (self.folder / "images/2").write_bytes(ONE)
        self.assertEqual(await self.outcome("8"), (206, 2))

    async def test_a_source_that_lacks_its_series_makes_the_study_partial(self):
        self.source.answer = response(b"", 404)
        self.assertEqual(await self.outcome(), (206, 2))
        self.assertEqual((await self.node.get(url(location="7"))).status, 404)


class Archives(PublishedCase):
    def archive(self, answer):
        self.source = self.origin(answer)
        self.start({"url": self.source.url})

    def retrievals(self):
        """Without the gateway's own look-ups of the patient."""
        return [got.target for got in self.source.requests if not got.target.endswith("/metadata")]

    async def test_other_parts_are_dropped_and_the_audit_counts_what_left(self):
        unknown = part(b"SECRET, and not DICOM") + part(ONE + b"SECRET", b"Content-Type: image/jpeg\r\n")
        self.archive(response(part(SECRET) + unknown + multipart(ONE, SECRET, TWO, SECRET)))
        for number, path in enumerate(("/studies/1.2.3", SERIES), 1):
            reply = await self.node.get(url(path))
            self.assertEqual(reply.payloads, [ONE, TWO])
            self.assertNotIn(b"SECRET", reply.raw)
            record = (await self.node.transfers(number))[-1]
            self.assertEqual((record.patient, record.counts, record.outcome), ("P1", {CT: 2}, 0))
        self.assertIn("1 manifests publish 1 studies; 1 files are unreadable", self.log)

    async def test_a_direct_request_is_a_404_like_any_other(self):
        self.archive(response(b"", 404))
        really_absent = (await self.node.get(url(f"{SERIES}/instances/1.1"))).text.splitlines()[0]
        tails = ("", "/rendered", "/thumbnail", "/metadata", "/frames/1", "/bulk/7FE00010")
        paths = [f"{SERIES}/instances/1.9{tail}" for tail in tails]
        for path in (
            *paths,
            "/studies/9",
            "/studies/1.2.3/series/9",
            "/studies/1.2.3/series/9/instances/1.1",
        ):
            self.assertRefused(await self.node.get(url(path)), 404, really_absent)
        self.assertEqual(len(self.source.requests), 1)

    async def test_an_archive_that_sends_another_instance_than_was_asked_for(self):
        self.archive(None)
        for self.source.answer in (
            response(multipart(SECRET, TWO)),
            response(SECRET, 200, "application/dicom"),
        ):
            self.assertRefused(await self.node.get(url(f"{SERIES}/instances/1.1")), 404, "does not have")
        self.source.answer = response(ONE, 200, "application/dicom")
        self.assertEqual((await self.node.get(url(f"{SERIES}/instances/1.1"))).body, ONE)

    async def test_what_cannot_be_filtered_is_refused(self):
        self.archive(response(b"SECRET", 200, "application/zip"))
        self.assertRefused(await self.node.get(), 403, "cannot be checked")
        paths = ("/rendered", "/thumbnail", "/bulkdata", "/instances/1.1/bulk/x", "/instances/1.1/rendered")
        for path in (*(f"{each}?file=1.9" for each in paths), "/bulkdata/x"):
            self.assertRefused(await self.node.get(url(SERIES + path)), 403, "cannot be checked")
        self.assertEqual(set(self.retrievals()), {"/dicom-web/studies/1.2.3"})
        self.assertRefused(await self.node.get(url(f"{SERIES}/metadata")), 502, "not an array")

    async def test_metadata_is_filtered(self):
        datasets = [described(uid) for uid in ("1.9", "1.1", "1.9", "1.2")]
        self.archive(response(json.dumps(datasets).encode(), 200, JSON))
        reply = await self.node.get(url("/studies/1.2.3/metadata"))
        self.assertEqual(json.loads(reply.body), [described("1.1"), described("1.2")])
        self.source.answer = as_xml(datasets)
        reply = await self.node.get(url(f"{SERIES}/metadata"), f"Accept: {XML}")
        self.assertEqual(uids(reply, "SOPInstanceUID"), ["1.1", "1.2"])
        self.source.answer = as_xml(datasets[:1])
        self.assertRefused(await self.node.get(url(f"{SERIES}/metadata")), 404, "does not have")

    async def test_one_instances_metadata_is_of_that_instance(self):
        self.archive(None)
        for datasets in ([], [described("1.9")]):
            self.source.answer = response(json.dumps(datasets).encode(), 200, JSON)
            self.assertRefused(await self.node.get(url(f"{SERIES}/instances/1.1/metadata")), 404, "does not")

    async def test_a_200_has_every_listed_instance(self):
        self.archive(response(multipart(ONE, SECRET, ONE)))
        reply = await self.node.get()
        self.assertEqual((reply.status, reply.payloads), (206, [ONE, ONE]))
        self.assertIn("lacks instances", reply.headers["Warning"])
        self.source.answer = as_xml([described("1.2")] * 2)
        self.assertEqual((await self.node.get(url(f"{SERIES}/metadata"), f"Accept: {XML}")).status, 206)
        self.source.answer = response(multipart(instance(uid="1.1", pixels=bytes(2_000_000)), ONE))
        self.assertBroken(await self.node.get())
        self.assertEqual([record.outcome for record in await self.node.transfers(3)], [4, 4, 8])

    async def test_the_archives_warnings_keep_their_kind_and_lose_their_words(self):
        self.archive(None)
        for status, words in ((206, "only some of the instances"), (200, "warned about this reply")):
            self.source.answer = response(multipart(ONE, TWO), status, Warning='299 pacs "SECRET is lost"')
            reply = await self.node.get()
            self.assertEqual(reply.status, status)
            self.assertIn(words, reply.headers["Warning"])
            self.assertNotIn(b"SECRET", reply.raw)
        self.assertEqual([record.outcome for record in await self.node.transfers(2)], [4, 0])

    async def test_a_thumbnail_is_of_a_published_picture(self):
        picture = f"/dicom-web{SERIES}/instances/1.1/thumbnail?viewport=9,9"
        self.archive(
            lambda r: response(b"picture", 200, "image/png") if r.target == picture else response(b"", 406)
        )
        (self.manifests / "report.json").write_text(manifest("1.5", series="1.2.3.0"))
        self.assertEqual((await self.node.get(url("/studies/1.2.3/thumbnail?viewport=9,9"))).body, b"picture")
        self.assertIn("/series/1.2.3.0/instances/1.5/thumbnail", self.retrievals()[0])
        self.assertRefused(
            await self.node.get(url("/studies/1.2.3/series/1.2.3.0/thumbnail")), 406, "media types"
        )

    async def test_a_published_instance_in_any_form(self):
        self.archive(response(b"picture", 200, "image/jpeg"))
        self.assertEqual(
            (await self.node.get(url(f"{SERIES}/instances/1.1/rendered?quality=9"))).body, b"picture"
        )

    async def test_manifests_come_and_go_without_a_restart(self):
        self.archive(response(multipart(ONE, TWO, SECRET)))
        await self.node.get()
        (self.manifests / "deep").mkdir()
        (self.manifests / "deep/b").write_text(manifest("1.9"))
        (self.manifests / "a.json").write_text(manifest("1.2"))
        self.clock.advance(10)
        self.assertEqual((await self.node.get()).payloads, [TWO, SECRET])
        shutil.rmtree(self.manifests / "deep")
        (self.manifests / "a.json").write_text(manifest("1.2")[:-9])
        self.clock.advance(10)
        self.assertRefused(await self.node.get(), 404, "does not have")
        shutil.rmtree(self.manifests)
        self.clock.advance(10)
        self.assertRefused(await self.node.get(), 502, "manifests cannot be read")

    async def test_a_cut_in_a_dropped_part_is_still_a_cut(self):
        self.archive(CHUNKED + chunk(part(ONE) + part(SECRET)))
        caller = await self.node.ask()
        await until(lambda: ONE in caller.received)
        self.source.wires[0].send(chunk(b""))
        self.assertBroken(await caller.reply())

    async def test_back_pressure(self):
        self.archive(None)
        caller = await self.node.ask()
        upstream = (await self.source.request()).wire
        caller.pause()
        hose = Firehose(upstream, part(ONE)[:-2])
        await hose.blocked()
        self.assertLess(hose.sent, 48 << 20)
        caller.reset()
        await until(lambda: upstream.lost)


class ArchiveSearches(PublishedCase):
    def archive(self, rows=(), **manners):
        held = [("1.2.3", "1.2.3.1", uid, "CT") for uid in ("1.9", "1.1", "1.2")]
        self.source = self.origin(Archive([("1.2.3", "1.2.3.9", "1.8", "MR"), *held, *rows], **manners))
        self.start({"url": self.source.url})

    async def test_results_tell_only_of_what_is_published(self):
        self.archive([("7", "7.1", "7.1.1", "US")])
        reply = await self.node.get(url("/studies?includefield=SeriesDescription"))
        (study,) = values(reply)
        self.assertEqual(
            (study.ModalitiesInStudy, study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances),
            ("CT", 1, 2),
        )
        self.assertNotIn("SeriesDescription", study)
        self.assertIn("withheld", reply.headers["Warning"])
        for path in ("/series", "/studies/1.2.3/series"):
            (series,) = values(await self.node.get(url(path)))
            self.assertEqual(
                (series.SeriesDescription, series.NumberOfSeriesRelatedInstances), ("CT scan", 2)
            )
        for path in ("/instances", "/studies/1.2.3/instances", f"{SERIES}/instances"):
            self.assertEqual(uids(await self.node.get(url(path)), "SOPInstanceUID"), ["1.1", "1.2"])

    async def test_matching_tells_nothing_of_the_rest(self):
        self.archive()
        for path in ("/studies/7/series", "/studies/1.2.3/series/1.2.3.9/instances"):
            self.assertEqual((await self.node.get(url(path))).status, 204)
        for query in ("studies?Modality=MR", "series?00080018=1.9", "studies?00201208=4", "series?Novel=1"):
            self.assertRefused(await self.node.get(url(f"/{query}")), 400, "cannot match")
        self.assertEqual(self.source.requests, [])
        for modalities, status in (("MR", 204), ("US", 204), ("CT", 200), ("MR,CT", 200)):
            reply = await self.node.get(url(f"/studies?ModalitiesInStudy={modalities}"))
            self.assertEqual(reply.status, status, modalities)

    async def test_pages_are_counted_after_filtering(self):
        self.archive([(f"5.{n}", f"6.{n}", f"7.{n}", "CT") for n in range(12)], cap=2)
        for n in (3, 4, 10):
            (self.manifests / f"{n}").write_text(manifest(f"7.{n}", study=f"5.{n}", series=f"6.{n}"))
        first, second = [await self.node.get(url(f"/studies?limit=2&offset={n}")) for n in (0, 2)]
        self.assertEqual((uids(first), uids(second)), (["1.2.3", "5.3"], ["5.4", "5.10"]))
        self.assertIn("There are additional results", first.headers["Warning"])
        self.assertIsNone(second.headers["Warning"])


class Folders(PublishedCase):
    async def test_a_listed_instance_that_the_folder_lacks(self):
        (self.folder / "images").mkdir()
        for name in ("1", "its copy"):
            (self.folder / "images" / name).write_bytes(ONE)
        self.start({"folder": "images"})
        for path in (SERIES, f"{SERIES}/metadata"):
            self.assertEqual((await self.node.get(url(path))).status, 206)
        self.assertEqual((await self.node.get(url(f"{SERIES}/instances/1.1"))).status, 200)

    async def test_every_kind_of_resource(self):
        (self.folder / "images").mkdir()
        for name, content in {"1": ONE, "2": TWO, "9": SECRET}.items():
            (self.folder / "images" / name).write_bytes(content)
        self.start({"folder": "images"})
        self.assertCountEqual((await self.node.get()).payloads, [ONE, TWO])
        metadata = json.loads((await self.node.get(url("/studies/1.2.3/metadata"))).body)
        self.assertCountEqual([found["00080018"]["Value"] for found in metadata], [["1.1"], ["1.2"]])
        bulk = await self.node.get(url(SERIES), 'Accept: multipart/related; type="application/octet-stream"')
        self.assertEqual(bulk.payloads, [b"\0\1" * 32] * 2)
        self.assertEqual({(r.patient, r.counts[CT]) for r in await self.node.transfers(3)}, {("P1", 2)})
        self.assertEqual(uids(await self.node.get(url("/instances")), "SOPInstanceUID"), ["1.1", "1.2"])
        for tail in ("", "/rendered", "/thumbnail", "/metadata", "/frames/1", "/bulkdata/7FE00010"):
            self.assertRefused(
                await self.node.get(url(f"{SERIES}/instances/1.9{tail}")), 404, "does not have"
            )


class Sieving(SynchronousTestCase):
    def sieved(self, chunks, content_type=MULTIPART):
        media = parse_media_type(content_type)
        framing = Framing(media, Limits())
        sieve = InstanceFilter({"1.1", "1.2"}.__contains__, media, framing, Limits())
        return b"".join(
            [*(sieve.feed(data, False) for data in chunks), sieve.feed(b"", True), framing.closing()]
        )

    def test_metadata_in_any_order_in_any_chunks(self):
        generator = random.Random(6)
        nested = {"00081140": {"vr": "SQ", "Value": [result(SOPInstanceUID="1.1")]}}
        kinds = [described("1.1"), described("1.2"), described("1.9"), nested | described("1.9"), nested, {}]
        for _ in range(200):
            datasets = [*generator.choices(kinds, k=4), kinds[0]]
            chunks = pieces(generator, json.dumps(datasets).encode(), generator.choice([3, 200, 5000]))
            self.assertEqual(json.loads(self.sieved(chunks, JSON)), [d for d in datasets if d in kinds[:2]])

    def test_any_order_in_any_chunks(self):
        generator = random.Random(5)
        for _ in range(200):
            payloads = [ONE, *generator.choices([ONE, TWO, SECRET, b"", SECRET[:140], b"1.1"], k=4)]
            generator.shuffle(payloads)
            expected = multipart(*(payload for payload in payloads if payload in (ONE, TWO)))
            found = self.sieved(pieces(generator, multipart(*payloads), generator.choice([3, 200, 5000])))
            self.assertEqual(found, expected.replace(b"Content-Type", b"content-type"))

    def test_the_data_set_decides_and_not_the_file_meta(self):
        disguised = SECRET.replace(b"1.9\0", b"1.1\0", 1)
        self.assertNotIn(b"SECRET", self.sieved([multipart(disguised, ONE)]))
        lacking = disguised.replace(b"\x08\0\x18\0UI", b"\x08\0\x19\0UI")
        self.assertNotIn(b"SECRET", self.sieved([multipart(lacking, ONE)]))
