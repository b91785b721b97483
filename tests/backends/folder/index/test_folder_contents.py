"""Which of a folder's files count, and what a reply says of those that cannot be served."""

import contextlib
import gc
import itertools
import shutil
import subprocess
import tracemalloc

from pydicom.uid import ColorPaletteStorage

from tests.backends.folder.index.test_index import ONE, SERIES, STUDY, TWO, FolderCase
from tests.backends.folder.index.test_search import search_for
from tests.backends.folder.pictures import RAMP, image
from tests.backends.test_published import ALL, manifest
from tests.manifests.test_store import listed_in
from tests.support.case import url
from tests.support.dicom import instance
from tests.support.wire import until
from xcwado import folders
from xcwado.backends.folder import snapshot
from xcwado.backends.folder.index import lookup, scan, scheduler, schema
from xcwado.backends.folder.index.lookup import LookupScope
from xcwado.backends.folder.index.schema import INDEX_FORMAT
from xcwado.database import locked
from xcwado.refusal import Refusal

HIDDEN = [
    ".snapshot/hourly/1",
    "a/.Trash-1000/files/1",
    "a/.~tmp~/1",
    "\udcc3/.git/1",
    "$RECYCLE.BIN/S-1/1",
    *(f"0/{name.decode().title()}/1" for name in sorted(folders.HIDDEN_NAMES)),
]
TO_FORMAT_2 = """
    DROP TABLE unplaced; DROP INDEX files_outdated;
    ALTER TABLE files DROP COLUMN start; ALTER TABLE files DROP COLUMN outdated;
    CREATE INDEX files_undescribed ON files (id) WHERE problem = 0 AND description IS NULL;
    PRAGMA user_version = 2
"""
VISIBLE = ["a.b/1", "x./1", "recycler2/1", "my #snapshot/1", "\udcc3/1", ".1", "a/.1", "a/recycler"]


def bare(content):
    """Without preamble and file meta."""
    return content[144 + int.from_bytes(content[140:144], "little") :]


class Hidden(FolderCase):
    def fill(self):
        for number, name in enumerate(HIDDEN):
            self.write(name, instance("WRONG", "1.1" if number % 2 else f"9.{number}"))
        for number, name in enumerate(VISIBLE, 2):
            self.write(name, instance(uid=f"1.{number}"))

    async def assertOnlyVisible(self):
        found = await self.async_index.find(LookupScope(STUDY))
        self.assertEqual([each.patient.id for each in found.instances], ["P1"] * (1 + len(VISIBLE)))
        page, warning = await self.async_index.search(search_for("/studies?PatientID=P1"))
        self.assertEqual([m.dataset()["00201208"]["Value"] for m in page.matches], [[1 + len(VISIBLE)]])
        self.assertEqual((found.warning, warning, list(self.index().skipped())), ("", "", []))

    async def test_they_are_passed_over_but_the_root_may_lie_in_one(self):
        self.images = self.folder / ".local/.images"
        self.write("a/1", ONE)
        self.fill()
        self.start()
        await self.assertOnlyVisible()

    async def test_a_dot_file_gives_way_to_any_other_copy(self):
        self.write(".1.bak", instance("WRONG", "1.1"))
        self.write("z", ONE)
        self.start()
        for path in ("a/1", "z"):
            [found] = (await self.async_index.find(LookupScope(STUDY))).instances
            self.assertEqual(found.path, str(self.images / path))
            self.assertEqual(
                (await self.async_index.search(search_for("/studies?PatientID=WRONG")))[0].matches, []
            )
            self.assertIn((".1.bak", f"a duplicate of {path}"), list(self.index().skipped()))
            (self.images / path).unlink()
            self.clock.advance(10)

    async def test_a_file_that_was_deleted_while_open_is_not_served(self):
        for name in (".nfs000000000001", ".fuse_hidden0000000100000001", ".smbdeleteAAA1f4.4"):
            self.write(name, TWO)
        self.start()
        [found] = (await self.async_index.find(LookupScope(STUDY))).instances
        self.assertEqual(found.path, str(self.images / "a/1"))

    def test_a_dot_file_fills_a_mount_point_only_if_it_is_a_known_instance(self):
        self.write(".2", TWO)
        index = self.index()
        index.update()
        self.images.rename(self.folder / "away")
        self.write(".keep", b"")
        self.assertRaises(scan.FolderGone, index.update)
        self.write(".2", TWO)
        self.assertEqual(index.update().state.counts.instances, 1)

    def index_as_format_2(self):
        """With the hidden files in it, and fresh."""
        hiding = self.patch(folders, "is_hidden", lambda name: False)
        index = self.index()
        index.update(now=self.clock.seconds)
        hiding.restore()
        self.assertEqual(index.look_up(LookupScope(STUDY, SERIES, "1.1")).instances[0].patient.id, "WRONG")
        index.close()
        self.sql(TO_FORMAT_2)

    async def test_an_earlier_index_never_serves_them(self):
        self.fill()
        self.index_as_format_2()
        with locked(self.index_file, self.fail):
            hurry = self.patch(scheduler, "WAIT_SECONDS", 0)
            self.start()
            await self.refused(503, STUDY, SERIES, "1.1")
            hurry.restore()
        await self.assertOnlyVisible()
        await self.refused(404, STUDY, SERIES, "9.0")

    def test_the_migration_alone_drops_them(self):
        self.fill()
        self.index_as_format_2()
        INDEX_FORMAT.open_for_writing(self.index_file).close()
        index = self.index()
        self.assertEqual(index.counts()[:2], (1 + len(VISIBLE), 0))
        self.assertEqual(index.search(search_for("/studies?PatientID=WRONG")).matches, [])
        self.assertEqual(index.update().state.counts[:2], (1 + len(VISIBLE), 0))

    def test_the_migration_has_skipped_files_read_again(self):
        self.write("bare", bare(TWO))
        index = self.index()
        index.update()
        index.close()
        status = (self.images / "bare").stat()
        stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        self.sql(f"UPDATE files SET problem = 1, study = '', stamp = '{stamp}' WHERE start = 0")
        self.sql(TO_FORMAT_2)
        self.patch(scan, "LEAST_REREAD", 0)
        update = index.update(unless_after=1, has_time=lambda: False)
        self.assertEqual((update.read, len(index.look_up(LookupScope(STUDY)).instances)), (1, 2))

    def test_manifests_at_any_depth(self):
        for number, name in enumerate((*HIDDEN, "a/.1.part")):
            self.write(name, manifest(f"9.{number}").encode())
        deep = self.images
        for _ in range(1100):
            (deep := deep / "d").mkdir()
        self.addCleanup(subprocess.run, ["rm", "-r", self.images / "d"], check=True)
        for uid in ("1.1", "1.2"):
            (deep / uid).write_text(manifest(uid))
        (self.images / "loop").symlink_to(".")
        self.assertEqual(listed_in(self.images, self.folder), {STUDY: {SERIES: {"1.1", "1.2"}}})
        self.assertRaises(Refusal, listed_in, self.folder / "absent", self.folder)


class Unidentified(FolderCase):
    def setUp(self):
        super().setUp()
        self.write("other", instance("P2", "2.1", StudyInstanceUID="2", SeriesInstanceUID="2.0"))
        self.write("earlier", instance("P1", "3.1", StudyInstanceUID="3", SeriesInstanceUID="3.0"))

    async def incomplete(self, content, only=None):
        self.write("odd", content)
        self.clock.advance(10)
        found = {
            study: await self.async_index.find(LookupScope(study, only=only)) for study in (STUDY, "2", "3")
        }
        return [study for study in found if found[study].warning]

    async def test_the_studies_to_which_a_file_may_belong(self):
        self.start()
        none = {"uid": "1.2", "StudyInstanceUID": ""}
        for content, studies in (
            (bare(TWO)[:-2], [STUDY]),
            (bare(ONE)[:-2], []),
            (bare(instance(**none)), [STUDY]),
            (instance(**none), [STUDY]),
            (instance(**none, SeriesInstanceUID="7"), [STUDY, "3"]),
            (instance("P9", **none, SeriesInstanceUID=""), []),
            (instance(None, **none, SeriesInstanceUID=""), [STUDY, "2", "3"]),
            (instance(None, "1.1", StudyInstanceUID=""), []),
            (instance(None, **none, SeriesInstanceUID="", SOPClassUID=ColorPaletteStorage), []),
            (b"Notes on this folder.\n" * 20, []),
            ("Notes".encode("utf-16") * 50, []),
            (b"\x08\0" + b"not a data set" * 50, []),
            (b"", []),
        ):
            self.assertEqual(await self.incomplete(content), studies, content[128:400])
            (self.images / "odd").unlink()
            self.clock.advance(10)
            await self.found()

    async def test_searches_and_series(self):
        self.write("odd", instance(uid="1.2", StudyInstanceUID=""))
        self.write("sound", instance(uid="1.3", SeriesInstanceUID="5"))
        self.start()
        await self.found(STUDY, SERIES, warning="cannot be read")
        await self.found(STUDY, "5")
        published = {STUDY: {SERIES: frozenset({"1.1"})}}
        for index_search, doubted in (
            (search_for("/studies"), True),
            (search_for("/studies?PatientID=P*"), True),
            (search_for("/studies?PatientID=P2"), False),
            (search_for("/studies/3/series"), False),
            (search_for("/studies", published), False),
        ):
            self.assertEqual(
                bool((await self.async_index.search(index_search))[1]), doubted, index_search.resource
            )

    async def test_harmless_flaws_are_served(self):
        self.start()
        blank = instance(uid="1.2", InstitutionName="Clinic").replace(b"\x08\0\x80\0LO", b"\x08\0\x80\0  ")
        for content in (blank, *(TWO + bytes(count) for count in (2, 510, 1_000_000))):
            self.assertEqual(await self.incomplete(content), [])
            self.assertEqual(await self.found(), ["1.1", "1.2"])

    async def test_only_published_files_count_against_a_reply(self):
        self.write("cut", TWO[:-10])
        self.write("stray", instance(None, "1.3", StudyInstanceUID="", SeriesInstanceUID=""))
        self.start()
        for listed, doubted in (("1.1", False), ("1.1 1.2", True), ("1.1 1.3", True), ("1.1 1.4", False)):
            found = await self.async_index.find(LookupScope(STUDY, only={SERIES: frozenset(listed.split())}))
            self.assertEqual(
                ([each.uid for each in found.instances], bool(found.warning)), (["1.1"], doubted)
            )


class LargeStudies(FolderCase):
    def fill(self, count, model=None):
        model = model or instance(uid="1.10000")
        for number in range(10000, 10000 + count):
            self.write(f"large/{number}", model.replace(b"1.10000", b"1.%d" % number))

    def test_a_look_holds_the_same_at_ten_times_the_size(self):
        index, held = self.index(), []
        for count in (300, 3000):
            self.fill(count)
            index.update()
            tracemalloc.start()
            self.addCleanup(tracemalloc.stop)
            lookup = index.look_up(LookupScope(STUDY))
            self.assertEqual(sum(1 for _ in lookup.instances), count + 1)
            gc.collect()
            before = tracemalloc.get_traced_memory()[0]
            del lookup
            held.append(before - tracemalloc.get_traced_memory()[0])
        self.assertLess(held[1], 2 * held[0])

    def test_duplicates_take_linear_time(self):
        steps = []
        for count in (30, 300):
            for number in range(count):  # a folder at a time, so that later rows have earlier paths
                self.write(f"{'!/' * (number + 1)}0", ONE)
            self.index().update()
            with contextlib.closing(INDEX_FORMAT.connect(self.index_file)[0]) as connection:
                ticks = itertools.count()
                connection.set_progress_handler(lambda ticks=ticks: next(ticks) < 0, 100)
                files = lookup.FileLookup(connection, bytes(self.images) + b"/", LookupScope(STUDY))
                self.assertEqual(len(files.look_up(schema.IndexState(), self.folder).instances), 1)
                steps.append(next(ticks))
        self.assertLess(steps[1], 15 * steps[0])

    def test_a_scan_does_not_change_a_list_that_is_being_read(self):
        self.fill(3 * snapshot.PAGE)
        index = self.index()
        index.update()
        instances = index.look_up(LookupScope(STUDY)).instances
        expected, reading = [each.uid for each in instances], iter(instances)
        first = next(reading)
        shutil.rmtree(self.images / "large")
        self.write("new", instance(uid="1.0"))
        index.update()
        self.assertEqual([each.uid for each in (first, *reading)], expected)

    async def test_a_file_that_goes_during_a_transfer_breaks_it(self):
        self.patch(snapshot, "PAGE", 4)
        self.fill(60, instance(uid="1.10000", pixels=bytes(500_000)))
        node = self.gateway({"folder": "images"})
        caller = await node.ask()
        await until(lambda: caller.received)
        caller.transport.pauseProducing()
        (self.images / "large/10059").unlink()
        self.assertEqual(len((await node.get()).payloads), 60)
        caller.transport.resumeProducing()
        self.assertBroken(await caller.reply())

    async def test_a_thumbnail_looks_at_few_files(self):
        self.fill(200, image(RAMP, SOPInstanceUID="1.10000"))
        node = self.gateway({"folder": "images"}, responding=ALL)
        thumbnail = url("/studies/1/thumbnail")
        await node.get(thumbnail)
        seen, stamp_of = [], lookup.stamp_of
        self.patch(lookup, "stamp_of", lambda status: seen.append(status.st_ino) or stamp_of(status))
        self.assertEqual((await node.get(thumbnail)).status, 200)
        self.assertEqual(seen, [(self.images / "large/10100").stat().st_ino])

    async def test_a_thumbnail_is_found_beside_a_middle_that_has_none(self):
        self.write("0", image(RAMP, SOPInstanceUID="1.0"))
        self.fill(
            4,
            instance(uid="1.10000", StudyInstanceUID="1", SeriesInstanceUID="2").split(b"\xe0\x7f\x10\0")[0],
        )
        node = self.gateway({"folder": "images"}, responding=ALL)
        self.assertEqual((await node.get(url("/studies/1/thumbnail"))).status, 200)
