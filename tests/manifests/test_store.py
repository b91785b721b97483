"""The manifest store, and a folder of manifests on it. Two stores on one file stand for two workers."""

import contextlib
import json
import sqlite3
from dataclasses import replace
from pathlib import Path

from twisted.internet import reactor

from tests.backends.test_published import PublishedCase, manifest
from tests.support.case import GatewayCase, url
from tests.support.dicom import instance
from tests.support.qido import Archive, uids
from tests.support.wire import until
from tests.support.xds import kos
from xcwado.config.settings import Limits
from xcwado.manifests import folder as folder_module
from xcwado.manifests import store as store_module
from xcwado.manifests.contents import read_contents
from xcwado.manifests.folder import ManifestFolder
from xcwado.manifests.store import ManifestStore
from xcwado.net.runtime import Runtime

LIMITS = Limits()
DOCUMENT = kos(
    "1.2.3", {"1.2.3.1": ("2.999.1.1", ["1.1", "1.2"])}, PatientName="Müller^Jo", AccessionNumber="A1"
)


def listed_in(manifests, scratch):
    """What a gateway would take a folder to publish."""
    runtime = Runtime.of(reactor)
    with contextlib.closing(ManifestStore(runtime, scratch / "manifests.sqlite3", LIMITS)) as store:
        return dict(ManifestFolder(runtime, manifests, store, LIMITS).scan())


class StoreCase(GatewayCase):
    def setUp(self):
        super().setUp()
        self.file = self.folder / "index" / "manifests.sqlite3"
        self.contents = read_contents(DOCUMENT, LIMITS.manifest_bytes)

    def store(self, limits=LIMITS):
        store = ManifestStore(self.runtime, self.file, limits)
        self.addCleanup(store.close)
        return store

    def sql(self, script):
        self.file.parent.mkdir(exist_ok=True)
        with contextlib.closing(sqlite3.connect(self.file)) as database:
            database.executescript(script)


class Stored(StoreCase):
    def test_another_process_gets_the_same_manifest(self):
        self.store().put("origin", "key", self.contents)
        other = self.store()
        self.assertEqual(other.get("origin", "key"), self.contents)
        self.assertEqual(other.studies_by_key("origin"), {"key": ("1.2.3",)})
        self.assertEqual((other.get("other", "key"), other.studies_by_key("other")), (None, {}))

    def test_every_file_is_private(self):
        self.store().put("origin", "key", self.contents)
        modes = {path.name: path.stat().st_mode & 0o777 for path in self.file.parent.iterdir()}
        self.assertEqual((set(modes.values()), "manifests.sqlite3-wal" in modes), ({0o600}, True))

    def test_fetched_manifests_go_by_age_and_by_size_and_others_stay(self):
        store = self.store(replace(LIMITS, manifest_cache_bytes=2 * self.contents.size))
        for key, fetched in (("file", None), ("a", 1), ("b", 2), ("c", 3)):
            store.put("origin", key, self.contents, fetched)
        for fetched_before, left in ((0, {"file", "b", "c"}), (3, {"file", "c"})):
            store.trim(fetched_before)
            self.assertEqual(store.studies_by_key("origin").keys(), left)

    def test_what_is_dropped_is_overwritten(self):
        store = self.store()
        store.put("origin", "key", self.contents, 1)
        store.trim(2)
        store.close()
        self.assertNotIn(b"ller^Jo", self.file.read_bytes())

    def test_it_may_be_deleted_while_in_use(self):
        first, second = self.store(), self.store()
        for store in (first, second):
            store.put("origin", "old", self.contents)
        self.file.unlink()
        first.put("origin", "new", self.contents)
        self.assertEqual(second.studies_by_key("origin").keys(), {"new"})

    def test_a_damaged_file_is_set_aside(self):
        store = self.store()
        store.put("origin", "old", self.contents)
        store.close()
        whole = self.file.read_bytes()
        for damaged in (b"no database" * 100, whole[:4096] + b"\xff" * (len(whole) - 4096)):
            self.file.write_bytes(damaged)
            store = self.store()
            store.put("origin", "new", self.contents)
            self.assertEqual(store.studies_by_key("origin").keys(), {"new"})
            store.close()
            self.assertEqual(Path(f"{self.file}.damaged").read_bytes(), damaged)

    async def test_a_later_releases_file_is_left_alone(self):
        self.sql(f"PRAGMA application_id = {int.from_bytes(b'XCWM')}; PRAGMA user_version = 99")
        before, store = self.file.read_bytes(), self.store()
        for _ in range(2):
            store.put("origin", "key", self.contents)
        await until(lambda: "a manifest store of format 99" in self.log)
        self.assertEqual((self.log.count("not stored"), self.file.read_bytes()), (1, before))

    def test_format_1_keeps_opening(self):
        self.sql(Path(__file__).with_name("store-v1.sql").read_text())
        contents = self.store().get("origin", "key")
        [(series, instances)] = contents.studies["1.2.3"]
        self.assertEqual((series.uid, series.location, instances), ("1.2.3.1", "2.999.1.1", {"1.1", "1.2"}))
        self.assertEqual((contents.facts[0x00100010], contents.accession.id), ("Müller^Jo", "A1"))

    def test_format_2_keeps_opening(self):
        self.sql(Path(__file__).with_name("store-v2.sql").read_text())
        contents = self.store().get("origin", "key")
        [(series, instances)] = contents.studies["1.2.3"]
        self.assertEqual((series.location, series.ae_titles, instances), ("", ("PACS",), {"1.1", "1.2"}))
        described = contents.descriptions
        self.assertEqual(described.study["00100010"]["Value"], [{"Alphabetic": "Roe^Ann"}])
        self.assertEqual(described.series, {"1.2.3.1": {"00080060": {"vr": "CS", "Value": ["CT"]}}})

    def test_a_manifest_of_format_1_that_may_have_had_an_ae_title_is_fetched_again(self):
        self.sql(
            Path(__file__).with_name("store-v1.sql").read_text()
            + """
            INSERT INTO manifests SELECT origin, 'titled', fetched, size, studies,
                replace(contents, '2.999.1.1', '') FROM manifests;
            INSERT INTO manifests SELECT origin, 'of a folder', NULL, size, studies, contents
                FROM manifests WHERE key = 'titled';
            INSERT INTO manifests VALUES ('other', 'a', 1, 1, '[]', '[['),
                ('other', 'b', 1, 1, '[]', '[0, ["x"]]')
            """
        )
        self.assertEqual(self.store().studies_by_key("origin").keys(), {"key", "of a folder"})


class Folders(StoreCase):
    def setUp(self):
        super().setUp()
        (self.folder / "manifests").mkdir()
        self.write("a", "1.1")
        self.parsed, real = [], folder_module.read_manifest
        self.patch(folder_module, "read_manifest", lambda *given: self.parsed.append(1) or real(*given))

    def write(self, name, *listed):
        (self.folder / "manifests" / name).write_text(manifest(*listed))

    def worker(self, limits=LIMITS):
        return ManifestFolder(self.runtime, self.folder / "manifests", self.store(limits), limits)

    async def listed(self, worker):
        return (await (await worker.listings()).study("1.2.3")).listing.get("1.2.3.1")

    async def test_a_file_is_parsed_once_for_all_workers(self):
        self.assertEqual([await self.listed(self.worker()) for _ in range(2)], [{"1.1"}] * 2)
        self.assertEqual(len(self.parsed), 1)

    async def test_a_withdrawn_manifest_stops_within_a_second_whatever_another_worker_stores(self):
        self.write("b", "1.2")
        first, second = self.worker(), self.worker()
        stale = second.scan()
        self.assertEqual(await self.listed(first), {"1.1", "1.2"})
        rows = {
            key: first._store.get(first._origin, key) for key in first._store.studies_by_key(first._origin)
        }
        (self.folder / "manifests" / "b").unlink()
        self.clock.advance(1)
        self.assertEqual(await self.listed(first), {"1.1"})
        self.assertEqual(stale["1.2.3"], {"1.2.3.1": {"1.1"}})
        for key, contents in rows.items():
            second._store.put(first._origin, key, contents)
        self.assertEqual([await self.listed(each) for each in (first, self.worker())], [{"1.1"}] * 2)

    async def test_a_row_that_has_vanished_is_read_from_its_file(self):
        self.write("b", "1.2")
        worker = self.worker()
        await worker.listings()
        self.file.unlink()
        self.assertEqual(await self.listed(worker), {"1.1", "1.2"})

    async def test_a_file_renamed_since_the_scan_still_counts(self):
        self.write("b", "1.2")
        worker = self.worker()
        await worker.listings()
        (self.folder / "manifests" / "b").rename(self.folder / "manifests" / "c")
        self.worker().scan()  # which drops the row of "b"
        self.assertEqual(await self.listed(worker), {"1.1", "1.2"})

    async def test_a_link_that_is_turned_back_withdraws_what_it_led_to(self):
        def link(name):
            (self.folder / "manifests" / "a").unlink()
            (self.folder / "manifests" / "a").symlink_to(self.folder / name)

        (self.folder / "old").write_text(manifest("1.1"))
        (self.folder / "new").write_text(manifest("1.1", "1.9"))
        link("old")
        worker = self.worker()
        scan = await worker.listings()
        link("new")
        self.worker().scan()
        self.assertEqual(scan["1.2.3"], {"1.2.3.1": {"1.1", "1.9"}})
        link("old")
        self.clock.advance(60)
        self.assertEqual([await self.listed(each) for each in (worker, self.worker())], [{"1.1"}] * 2)

    async def test_a_damaged_row_is_read_from_its_file(self):
        await self.listed(self.worker())
        for change in ("studies = '['", "contents = '7'", "contents = CAST(x'ff' AS TEXT)"):
            self.sql(f"UPDATE manifests SET {change}")
            self.assertEqual(await self.listed(self.worker()), {"1.1"})
        self.assertEqual((self.log.count("is damaged"), self.log.count("not stored")), (3, 0))

    def test_a_manifest_of_many_studies_is_decoded_once(self):
        first, *others = (json.loads(manifest("1.1", study=f"1.5.{n}")) for n in range(20))
        first["0040A375"]["Value"] += [each["0040A375"]["Value"][0] for each in others]
        (self.folder / "manifests" / "a").write_text(json.dumps(first))
        decoded, real = [], store_module._decoded
        self.patch(store_module, "_decoded", lambda text: decoded.append(1) or real(text))
        self.assertEqual((len(dict(self.worker().scan())), len(decoded)), (20, 1))

    async def test_a_lower_limit_applies_to_what_is_stored(self):
        self.assertEqual(await self.listed(self.worker()), {"1.1"})
        self.assertIsNone(await self.listed(self.worker(replace(LIMITS, manifest_bytes=100))))

    def test_an_unchanged_folder_gives_the_same_scan_even_if_it_lists_nothing(self):
        (self.folder / "manifests" / "a").write_text("notes")
        worker = self.worker()
        scan = worker.scan()
        self.assertIs(worker.scan(scan), scan)


class Publishing(PublishedCase):
    async def test_a_study_too_large_for_memory_is_not_loaded_for_each_match(self):
        decoded, real = [], store_module._decoded
        self.patch(store_module, "_decoded", lambda text: decoded.append(1) or real(text))
        self.patch(store_module.MemoryCache, "put", lambda *_: None)
        source = self.origin(Archive([("1.2.3", "1.2.3.1", f"1.{n}", "CT") for n in range(20)]))
        self.start({"url": source.url})
        found = uids(await self.node.get(url("/instances")), "SOPInstanceUID")
        self.assertEqual((found, len(decoded)), (["1.1", "1.2"], 1))

    async def test_it_goes_on_without_a_store(self):
        (self.folder / "images").mkdir()
        for uid in ("1.1", "1.2", "1.9"):
            (self.folder / "images" / uid).write_bytes(instance(uid=uid))
        self.start({"folder": "images"})
        (self.node.spool / "index" / "manifests.sqlite3").mkdir(parents=True)
        self.assertEqual(len((await self.node.get()).payloads), 2)
        await until(lambda: "manifests are not stored" in self.log)
