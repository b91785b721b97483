"""What the XDS-I Backend endpoint keeps in the manifest store: across restarts, reloads and workers."""

import contextlib
import http.client
import sqlite3
from pathlib import Path
from urllib.parse import urlsplit

from tests.node.support import WorkersCase
from tests.support import xds
from tests.support.case import LOCATION
from tests.support.processes import free_port
from tests.support.xds import kos
from tests.xds.wia.test_endpoint import ALL, FIRST, PATIENT, XdsCase
from xcwado.cli.demo import pki
from xcwado.config.settings import Limits
from xcwado.manifests.store import ManifestStore
from xcwado.xds.soap.stored_query import CodedValue, DocumentEntry
from xcwado.xds.wia.found import FoundStudies, RegistryAnswer
from xcwado.xds.wia.header_store import SeriesAtSource, StoredHeaders


class Restarts(XdsCase):
    async def restart(self, **sections):
        await self.node.stop()
        self.start(sources=self.sources, **sections)

    async def begin(self):
        self.sources = {LOCATION: self.images("one", *ALL)}
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(sources=self.sources)
        await self.studies()

    async def test_links_outlive_one_with_no_further_call(self):
        await self.begin()
        await self.restart()
        self.assertEqual(await self.fetched(), ALL[:2])
        self.assertEqual((len(self.registry.queries), len(self.registry.fetches)), (1, 1))

    async def test_a_shorter_time_applies_to_what_was_found_before(self):
        await self.begin()
        await self.pass_time(61)
        await self.restart(limits={"xds_study_seconds": 60})
        self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")

    async def test_an_expired_link_works_only_if_the_registry_still_lists_the_study(self):
        await self.begin()
        await self.pass_time(3601)
        self.registry.status = "Failure"
        self.assertRefused(await self.get("/studies/1.2.3"), 502, "the registry failed")
        self.registry.status = "Success"
        for _ in range(2):
            self.assertEqual(await self.fetched(), ALL[:2])
        self.assertEqual(len(self.registry.queries), 3)
        await self.pass_time(3601)
        self.registry.entries.clear()
        for why in ("no longer has", "search by PatientID"):
            self.assertRefused(await self.get("/studies/1.2.3"), 404, why)

    async def test_a_link_names_nobody_and_expires_when_it_is_not_used(self):
        await self.begin()
        await self.restart(limits={"xds_link_seconds": 7200})  # the certificates do not last for months
        for _ in range(2):
            await self.pass_time(7199)
            self.assertEqual(await self.fetched(), ALL[:2])
        with contextlib.closing(sqlite3.connect(self.node.spool / "index" / "manifests.sqlite3")) as database:
            [(uid, patient)] = database.execute("SELECT id, patient FROM study_links")
        self.assertEqual((b"1.2.3" in uid, len(patient)), (False, len("P1") + 16))
        await self.pass_time(7201)
        self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")

    async def test_another_domain_knows_nothing_of_them(self):
        await self.begin()
        await self.restart(xds={"patient_domain": "2.999.72"})
        self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")

    async def test_after_the_file_is_deleted_a_search_brings_them_back(self):
        await self.begin()
        (self.node.spool / "index" / "manifests.sqlite3").unlink()
        self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])

    async def test_a_damaged_row_is_forgotten_and_not_quoted(self):
        await self.begin()
        for entries in ("CAST(entries || x'ff' AS TEXT)", "'[['", "'[7]'", "NULL"):
            file = self.node.spool / "index" / "manifests.sqlite3"
            with contextlib.closing(sqlite3.connect(file)) as database:
                database.executescript(f"UPDATE found_studies SET entries = {entries}")
            self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")
            self.assertEqual(await self.studies(), ["1.2.3"])
        self.assertNotIn("P1", self.log)

    async def test_a_store_that_cannot_be_used_is_a_503_that_names_no_path(self):
        await self.begin()
        (file := self.node.spool / "index" / "manifests.sqlite3").unlink()
        file.mkdir()
        for path in ("/studies/1.2.3", f"/studies?{PATIENT}"):
            self.assertRefused(reply := await self.get(path), 503, "manifest store")
            self.assertNotIn(b"sqlite3", reply.raw)


class Rows(XdsCase):
    def store(self):
        store = ManifestStore(self.runtime, self.folder / "store", Limits())
        self.addCleanup(store.close)
        return store

    def found(self):
        return FoundStudies(self.store(), "origin", Limits(), lambda: 1000)

    def test_a_slow_worker_does_not_undo_a_later_answer(self):
        slow, quick = self.found(), self.found()
        kept, withdrawn = DocumentEntry("1", "9"), DocumentEntry("2", "9")
        old, new = RegistryAnswer.new([kept, withdrawn], []), RegistryAnswer.new([kept], [])
        slow.save_answer("P1", old)
        quick.save_answer("P1", new)
        slow.save_studies("P1", old, {"1.2.3": [kept, withdrawn]})
        slow.save_entries("1.2.3", old, [withdrawn])
        slow.forget_study("1.2.3", old)
        self.assertEqual(quick.look_up("1.2.3"), ("P1", new))

    def restore(self, fixture):
        with contextlib.closing(sqlite3.connect(self.folder / "store")) as database:
            database.executescript((Path(__file__).parents[2] / "manifests" / fixture).read_text())

    async def test_format_2_keeps_opening(self):
        self.restore("store-v2.sql")
        found = self.found()
        self.assertEqual((found.look_up("1.2.3").patient, found.linked_patient("1.2.3")), ("P1", "P1"))
        headers = StoredHeaders(self.store(), "origin", Limits(), lambda: 1000)
        self.assertEqual(
            await headers.load(SeriesAtSource("source", "1.2.3", "1.2.3.1"), ["1.1", "1.2"]),
            {"1.1": '{"00200013":{"vr":"IS","Value":[7]}}'},
        )

    def test_format_1_keeps_opening(self):
        self.restore("store-v1.sql")
        patient, answer = self.found().look_up("1.2.3")
        [entry] = answer.entries
        self.assertEqual((patient, answer.warnings, entry.unique_id), ("P1", ["partial"], "2.999.5"))
        self.assertEqual(
            (entry.studies, entry.events, entry.sex), (["1.2.3"], (CodedValue("CT", "DCM"),), "F")
        )


class Workers(WorkersCase):
    def ask(self, worker, path):
        port = urlsplit(self.gateway.base("dicomweb")).port
        with self.only(worker):
            connection = http.client.HTTPSConnection("127.0.0.1", port, context=self.context, timeout=60)
            with contextlib.closing(connection):
                connection.request("GET", f"/xds{path}")
                return connection.getresponse().status

    def test_each_knows_what_the_other_has_found_and_what_is_withdrawn(self):
        registry = xds.Registry(self.site.folder, pki.issue("registry.test", self.site.ca), self.site.ca)
        self.addCleanup(registry.stop)
        registry.add(kos("1.2.3", FIRST), "P1")
        self.start(xds=registry.section, dicomweb={"listen": f"127.0.0.1:{free_port()}", "xds_path": "/xds"})
        first, second = self.workers
        series, search = "/studies/1.2.3/series", f"/studies?{PATIENT}"
        self.assertEqual([self.ask(second, series), self.ask(first, search)], [204, 200])
        self.assertEqual(
            (self.ask(second, series), len(registry.queries), len(registry.fetches)), (200, 1, 1)
        )
        registry.entries.clear()
        self.assertEqual([self.ask(first, search), self.ask(second, series)], [204, 204])
