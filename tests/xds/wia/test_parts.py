"""Pictures and bulk data at the XDS-I endpoint, from each kind of source and from several at once."""

from tests.backends.test_published import manifest
from tests.backends.test_published_parts import BULK, PICTURES, STUDY, PictureArchive, held, locations
from tests.gateway.test_http_semantics import head_of
from tests.support.case import LOCATION
from tests.support.dicom import AS_IMAGE, CT, instance
from tests.support.metadata import as_json
from tests.support.wire import until
from tests.support.xds import kos
from tests.xds.wia.test_endpoint import PATIENT, REMOTE, SECOND, XdsCase
from xcwado.backends.merge.held import PATIENCE_SECONDS

RENDERED = f"{STUDY}/rendered"
FIRST = {"1.2.3.1": (LOCATION, ["1.1", "1.2"])}
BOTH = FIRST | {"1.2.3.2": (SECOND, ["2.1"])}


def instances_in(reply):
    return [each.partition("/")[0] for each in locations(reply)]


class Parts(XdsCase):
    def archive(self, *datasets):
        datasets = datasets or (held("1.1", frames=2), held("1.2", 2))
        return self.origin(PictureArchive(held("1.9", patient="SECRET"), *datasets))

    def pictures(self, series, *uids):
        """The first has two frames."""
        (folder := self.folder / series).mkdir()
        for number, uid in enumerate(uids):
            frames = {"NumberOfFrames": 2, "pixels": b"\0\1" * 64} if not number else {}
            content = instance(
                "P2", uid, SeriesInstanceUID=series, InstanceNumber=number, **AS_IMAGE, **frames
            )
            (folder / uid).write_bytes(content)
        return {"folder": str(folder)}

    async def begin(self, series, home="", **sections):
        self.registry.add(kos("1.2.3", series), "P1", home=home)
        self.start(**sections)
        await self.studies()

    async def test_an_archive_is_one_transfer_from_the_survey_to_the_last_part(self):
        archive = self.archive()
        await self.begin(FIRST, source=archive, limits={"upstream_transfers": 1})
        answer, archive.answer = archive.answer, None
        callers = [await self.node.ask(f"/xds{RENDERED}", PICTURES, role="dicomweb")]
        first = await archive.request()
        callers.append(await self.node.ask(f"/xds{STUDY}", BULK, role="dicomweb"))
        await until(lambda: self.node.service.process.node.backends.by_name["source", LOCATION].queue.waiting)
        archive.answer = answer
        first.wire.send(answer(first))
        for caller in callers:
            reply = await caller.reply()
            self.assertEqual((reply.status, instances_in(reply)), (200, ["1.1", "1.1", "1.2"]))
            self.assertEqual(reply.raw.count(b"/xds/studies/"), 3)
        ids = [each.headers["X-Request-Id"] for each in archive.requests]
        self.assertEqual(ids, sorted(ids, key=ids.index))

    async def test_what_the_sources_own_manifests_withhold_stays_and_is_said_to_be_missing(self):
        (self.folder / "manifests").mkdir()
        (self.folder / "manifests/a").write_text(manifest("1.1", "1.9"))
        archive = self.archive()
        await self.begin(FIRST, source={"url": archive.url, "published": "manifests"})
        for path, accept in ((RENDERED, PICTURES), (STUDY, BULK)):
            reply = await self.get(path, accept)
            self.assertEqual((reply.status, instances_in(reply)), (206, ["1.1", "1.1"]))
        for tail, accept in (("/rendered", "Accept: image/png"), ("", BULK)):
            self.assertEqual(
                (await self.get(f"{STUDY}/series/1.2.3.1/instances/1.2{tail}", accept)).status, 404
            )
        self.assertEqual([r.target for r in archive.requests if "/instances/1.2" in r.target], [])

    async def test_a_study_at_an_archive_and_a_folder(self):
        sources = {LOCATION: {"url": self.archive().url}, SECOND: self.pictures("1.2.3.2", "2.9", "2.1")}
        await self.begin(BOTH, sources=sources)
        for path, accept in ((RENDERED, PICTURES), (STUDY, BULK), (f"{STUDY}/pixeldata", BULK)):
            reply = await self.get(path, accept)
            self.assertEqual((reply.status, instances_in(reply)), (200, ["1.1", "1.1", "1.2", "2.1"]))
        records = await self.node.transfers(6)
        self.assertEqual({(each.patient, each.counts[CT]) for each in records}, {("P1", 2), ("P2", 1)})

    async def test_an_instance_at_two_places_comes_once_with_all_its_frames(self):
        sources = {name: {"url": self.archive().url} for name in (LOCATION, SECOND)}
        self.registry.add(kos("1.2.3", {"1.2.3.1": (SECOND, ["1.1"])}), "P1")
        await self.begin(FIRST, sources=sources)
        reply = await self.get(RENDERED, PICTURES)
        self.assertEqual((reply.status, sorted(instances_in(reply))), (200, ["1.1", "1.1", "1.2"]))
        self.assertEqual((await self.node.transfer()).counts, {CT: 2})

    async def test_head_tells_what_a_get_would_get(self):
        sources = {LOCATION: {"url": self.archive().url}, SECOND: self.pictures("1.2.3.2", "2.1")}
        await self.begin(BOTH, sources=sources)
        for path, accept, status in (
            (RENDERED, PICTURES, 200),
            (STUDY, BULK, 200),
            (f"{STUDY}/series/1.2.3.2", "Accept: application/zip", 200),
            (f"{STUDY}/series/1.2.3.1/instances/1.9/rendered", PICTURES, 404),
            (f"/studies?{PATIENT}", "Accept: */*", 200),
        ):
            replies = await head_of(self.node, f"/xds{path}", accept, role="dicomweb")
            self.assertEqual([each.status for each in replies], [status] * 2, path)
            self.assertEqual(*(each.headers.get_content_type() for each in replies))

    async def test_a_place_that_names_another_patient_when_asked_again_breaks_the_transfer(self):
        first, second = self.archive(), self.archive(held("2.1", series="1.2.3.2"))
        await self.begin(BOTH, sources={LOCATION: {"url": first.url}, SECOND: {"url": second.url}})
        answer, first.answer = first.answer, None
        caller = await self.node.ask(f"/xds{RENDERED}", PICTURES, role="dicomweb")
        await until(lambda: len(second.requests) == 3)
        await self.pass_time(0)
        await self.pass_time(PATIENCE_SECONDS + 1)
        second.answer.datasets[1] = held("2.1", series="1.2.3.2", patient="P2")
        first.answer = answer
        first.requests[0].wire.send(as_json(*answer.datasets))
        reply = await caller.reply()
        self.assertBroken(reply)
        self.assertNotIn(b"picture of 2.1", reply.raw)

    async def from_partner(self, source, protocol, path):
        """Its listener serves only the resources that it does by default."""
        remote = self.gateway(source, community=REMOTE, responding={"soap_path": "/xcai"})
        community = {"url": f"https://127.0.0.1:{remote.ports['responding']}{path}", "protocol": protocol}
        await self.begin(FIRST, REMOTE, communities={REMOTE: community})
        pictures, bulk = await self.get(RENDERED, PICTURES), await self.get(STUDY, BULK)
        self.assertEqual((pictures.status, instances_in(pictures)), (200, ["1.1", "1.1", "1.2"]))
        self.assertEqual((bulk.status, instances_in(bulk)), (200, ["1.1", "1.2"]))
        self.assertEqual(bulk.payloads, [b"\0\1" * 64, b"\0\1" * 32])
        self.assertEqual({(r.patient, r.counts[CT]) for r in await self.node.transfers(2)}, {("P2", 2)})
        self.assertEqual(remote.messages("110113"), [])

    async def test_a_partner_by_xc_wado(self):
        await self.from_partner(self.pictures("1.2.3.1", "1.1", "1.2", "1.9"), "xc-wado", "/wado")

    async def test_a_partner_by_xca_i(self):
        await self.from_partner(self.pictures("1.2.3.1", "1.1", "1.2", "1.9"), "xca-i", "/xcai")
