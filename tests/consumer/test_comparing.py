"""What is asked for, what is kept, and how it compares with the manifest."""

import os

from twisted.trial.unittest import SynchronousTestCase

from tests.consumer.case import PLACE, SERIES, STUDY, ConsumerCase, image, images, manifest, uids
from tests.support.dicom import instance, multipart
from tests.support.wire import response, settle, until
from xcwado.consumer import ConsumerError
from xcwado.consumer.plan import base_of, is_other_patient
from xcwado.dicom.header import Patient

OF_SERIES = f"/studies/{STUDY}/series/{SERIES}"


class ByManifest(ConsumerCase):
    async def test_a_series_arrives_in_private_files(self):
        self.addCleanup(os.umask, os.umask(0))
        origin = self.origin(images(2, 1))
        result = await self.start(origin, manifest(1, 2, url=f"https://pacs.test/w%20s{OF_SERIES}?a=b"))
        self.assertEqual((result.complete, result.fetched), (True, (self.path(1), self.path(2))))
        self.assertEqual((result.present, result.extra, result.other_patient), ((), (), ()))
        self.assertEqual([path.read_bytes() for path in self.on_disk()], [image(1), image(2)])
        modes = {(p.is_dir(), p.stat().st_mode & 0o777) for p in (self.out, *self.out.rglob("*"))}
        self.assertEqual(modes, {(True, 0o700), (False, 0o600)})
        (request,) = origin.requests
        self.assertEqual(request.target, f"{PLACE}{OF_SERIES}?RetrieveURL=https%3A%2F%2Fpacs.test%2Fw%2520s")
        self.assertIn("transfer-syntax=*", request.headers["Accept"])

    async def test_missing_extra_and_another_patient(self):
        origin = self.origin(response(multipart(image(1), image(2, patient="P2"), image(9))))
        result = await self.start(origin, manifest(1, 2, 3))
        self.assertEqual((result.complete, result.failures, result.missing), (False, (), uids(3)))
        self.assertEqual((result.extra, result.other_patient), ((self.path(9),), (self.path(2),)))
        again = await self.start(origin, manifest(1, 2))
        self.assertEqual((again.complete, again.other_patient), (True, (self.path(2),)))

    async def test_a_206_that_holds_all_that_is_listed_is_enough(self):
        result = await self.start(self.origin(response(multipart(image(1)), 206)), manifest(1))
        self.assertTrue(result.complete)

    async def test_a_second_run_fetches_only_what_is_missing(self):
        await self.start(self.origin(images(1, 2, 3)), manifest(1, 2, 3, 4))
        self.path(2).write_bytes(b"not an image")
        origin = self.origin(lambda request: images(request.target[-1]))
        result = await self.start(origin, manifest(1, 2, 3, 4))
        self.assertEqual(self.asked(origin), [f"{OF_SERIES}/instances/{uid}" for uid in uids(2, 4)])
        self.assertEqual(result.fetched, (self.path(2), self.path(4)))
        self.assertEqual(result.present, (self.path(1), self.path(3)))
        result = await self.start(origin, manifest(1, 2, 3, 4))
        self.assertEqual((result.complete, len(result.present), len(origin.requests)), (True, 4, 2))

    async def test_with_most_missing_it_asks_for_the_series_and_replaces_nothing(self):
        await self.start(self.origin(images(1, pixels=b"first!")), manifest(1))
        origin = self.origin(images(*range(20)))
        result = await self.start(origin, manifest(*range(20)))
        self.assertEqual((self.asked(origin), len(result.fetched)), ([OF_SERIES], 19))
        self.assertEqual(self.path(1).read_bytes(), image(1, pixels=b"first!"))

    async def test_a_series_in_two_manifests_is_fetched_once(self):
        origin = self.origin(images(1, 2))
        result = await self.start(origin, manifest(1), manifest(2), manifest(1))
        self.assertEqual((result.complete, result.extra, self.asked(origin)), (True, (), [OF_SERIES]))

    async def test_series_run_side_by_side_up_to_the_limit(self):
        origin, seen = self.origin(), []
        series = [f"1.2.3.{n}" for n in range(5)]
        running = self.start(origin, manifest(1, series=series), parallel=2, progress=seen.append)
        for number in range(5):
            await origin.request(min(number + 1, 4))
            await settle()
            self.assertEqual(len(origin.requests), min(number + 2, 5))
            request = origin.requests[number]
            request.wire.send(images(1, series=request.target.rpartition("/")[2]))
        self.assertEqual(len((await running).fetched), 5)
        self.assertEqual((seen[0], seen[-1][:2], len(origin.wires)), ((0, 5, 0), (5, 5), 2))
        await until(lambda: all(wire.lost for wire in origin.wires))

    async def test_the_location_option_serves_only_where_the_manifest_has_none(self):
        origin = self.origin(response(status=404))
        await self.start(origin, manifest(1, location=None), manifest(1, location="own"), location="given")
        self.assertEqual({r.target.split("/")[5] for r in origin.requests}, {"given", "own"})


class ByUid(ConsumerCase):
    async def test_each_level(self):
        origin = self.origin(images(1, 2))
        self.assertEqual(len((await self.start(origin, study=STUDY)).fetched), 2)
        result = await self.start(origin, study=STUDY, series=SERIES)
        self.assertEqual((result.complete, len(result.present), result.extra), (True, 2, ()))
        for _ in range(2):
            result = await self.start(origin, study=STUDY, series=SERIES, instance=f"{SERIES}.3")
            self.assertEqual((result.missing, len(result.extra)), (uids(3), 2))
        self.assertEqual(
            set(self.asked(origin)), {"/studies/1.2.3", OF_SERIES, f"{OF_SERIES}/instances/1.2.3.1.3"}
        )

    async def test_a_206_is_a_failure(self):
        result = await self.start(self.origin(response(multipart(image(1)), 206)), study=STUDY)
        self.assertFailed(result, "only some", kept=[1])

    async def test_another_study_is_no_answer(self):
        result = await self.start(self.origin(images(1)), study="1.9")
        self.assertFailed(result, "none of its instances", kept=[1])
        self.assertEqual(result.extra, (self.path(1),))


class OutsideText(ConsumerCase):
    def test_no_uid_of_a_manifest_can_alter_a_url(self):
        origin = self.origin()
        for uid in ("..", "1/series/2", "1?x=y", "1#", "1%2F2", "1;a", "1 2"):
            for keys in ({"study": uid}, {"series": [uid]}, {"location": uid}):
                error = self.assertRaises(ConsumerError, self.start, origin, manifest(1, **keys))
                self.assertRegex(str(error), r"\Amanifest 1: .* is not a UID")
            self.assertRaises(ConsumerError, self.start, origin, study=uid)

    async def test_no_uid_of_a_reply_can_leave_the_folder(self):
        names = ("..", "../../x", "/etc/x", ".hidden", "a\0b", "9" * 60)
        stand_in = "7" * 60
        template = instance("P1", stand_in, StudyInstanceUID=stand_in, SeriesInstanceUID=stand_in)
        payloads = [template.replace(stand_in.encode(), name.ljust(60).encode()) for name in names]
        before = set(self.folder.iterdir())
        result = await self.start(self.origin(response(multipart(*payloads))), manifest(1))
        self.assertEqual(set(self.folder.iterdir()) - before, {self.out})
        self.assertEqual(sorted(path.read_bytes() for path in self.out.glob("*/*/*.dcm")), sorted(payloads))
        self.assertEqual(sorted(result.extra), self.on_disk())


class Values(SynchronousTestCase):
    def test_a_retrieve_url_is_cut_back_to_its_base(self):
        for url, base in {
            "https://h/wado/": "https://h/wado",
            "https://h/wado/studies/": "https://h/wado",
            "h/wado/study/1.2/series/3/instances/4": "h/wado",
            "https://studies/wado": "https://studies/wado",
            "https://h/studies/v1/rs/studies/x1": "https://h/studies/v1/rs",
            "https://h/" + "a" * 3000: "",
            "https://h/\r\nX: y": "",
        }.items():
            self.assertEqual(base_of(url), base)

    def test_patients(self):
        listed = Patient("P1", "NORTH", "", "", "Doe^Jane")
        for found, verdict in (
            (listed._replace(name="DOE^J"), False),
            (listed._replace(issuer=""), False),
            (listed._replace(issuer="SOUTH"), True),
            (listed._replace(id=""), True),
            (None, True),
        ):
            self.assertEqual(is_other_patient(listed, found), verdict, found)
        nameless = listed._replace(id="")
        self.assertFalse(is_other_patient(nameless, nameless._replace(name="DOE^JANE^^")))
        self.assertTrue(is_other_patient(nameless, nameless._replace(name="Roe^Jane")))
        self.assertFalse(is_other_patient(None, listed))
