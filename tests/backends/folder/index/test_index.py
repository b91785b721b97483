import contextlib
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from pathlib import Path

import pydicom
from pydicom.uid import DeflatedExplicitVRLittleEndian, ImplicitVRLittleEndian
from twisted.internet.defer import Deferred

from tests.support.case import GatewayCase, url
from tests.support.dicom import instance
from tests.support.wire import settle, until
from xcwado.backends.folder.index import scan, scheduler
from xcwado.backends.folder.index.async_index import AsyncIndex
from xcwado.backends.folder.index.examine import FileProblem, examine
from xcwado.backends.folder.index.folder_index import FolderIndex
from xcwado.backends.folder.index.lookup import LookupScope
from xcwado.backends.folder.index.schema import INDEX_FORMAT
from xcwado.config.settings import Limits
from xcwado.database import locked
from xcwado.node.account import acting_as
from xcwado.refusal import Refusal

SAMPLES = Path(pydicom.__file__).parent / "data/test_files"
STUDY, SERIES = "1.2.3", "1.2.3.1"
ONE, TWO, OTHER = instance(uid="1.1"), instance(uid="1.2"), instance("P2", "2.1", StudyInstanceUID="2")


class FolderCase(GatewayCase):
    def setUp(self):
        super().setUp()
        self.images, self.index_file = self.folder / "images", self.folder / "private/index"
        self.write("a/1", ONE)

    def write(self, name, content):
        path = self.images / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    def index(self):
        return self.enterContext(contextlib.closing(FolderIndex(self.images, self.index_file, Limits())))

    def start(self):
        self.async_index = AsyncIndex(self.runtime, self.images, self.index_file, Limits())
        self.addCleanup(self.stop, self.async_index)

    async def stop(self, async_index):
        async_index.close()
        await until(lambda: not any(pool.busy for pool in self.runtime.pools.values()))

    def sql(self, script):
        with contextlib.closing(sqlite3.connect(self.index_file)) as connection:
            connection.executescript(script)

    async def found(self, study=STUDY, series="", uid="", warning=None):
        found = await self.async_index.find(LookupScope(study, series, uid))
        self.assertIn(warning, found.warning) if warning else self.assertEqual(found.warning, "")
        return [each.uid for each in found.instances]

    async def refused(self, status, study=STUDY, series="", uid=""):
        finding = Deferred.fromCoroutine(self.async_index.find(LookupScope(study, series, uid)))
        refusal = await self.assertFailure(finding, Refusal)
        self.assertEqual(refusal.status, status, refusal)
        return str(refusal)


class Files(FolderCase):
    def problem(self, content):
        return examine(bytes(self.write("x", content)), Limits(), lambda: None).problem

    def test_a_cut_inside_any_element_is_damage(self):
        for content in (
            ONE,
            instance(syntax=ImplicitVRLittleEndian),
            instance(syntax=DeflatedExplicitVRLittleEndian),
            (SAMPLES / "SC_rgb_rle_2frame.dcm").read_bytes(),
        ):
            self.assertEqual(self.problem(content), FileProblem.NONE)
            # Elements end at even offsets. The last byte may be a deflate stream's padding.
            for length in (*range(133, len(content) - 1, 2), len(content) - 8):
                self.assertEqual(self.problem(content[:length]), FileProblem.DAMAGED, length)

    def test_no_pixel_data_is_fine_but_reserved_space_is_not(self):
        header = ONE[: ONE.index(b"\xe0\x7f\x10\0")]
        self.assertEqual(self.problem(header), FileProblem.NONE)
        self.assertEqual(self.problem(header + bytes(400_000)), FileProblem.DAMAGED)
        self.assertEqual(self.problem(ONE + b"\xfe" * 16), FileProblem.DAMAGED)

    def test_pixel_data_is_not_read(self):
        reads = []
        path = self.write("big", instance(pixels=bytes(8_000_000)))
        self.assertEqual(examine(bytes(path), Limits(), lambda: reads.append(1)).problem, FileProblem.NONE)
        self.assertEqual(len(reads), 1)

    def test_bundled_files_agree_with_pydicom(self):
        index = FolderIndex(SAMPLES, self.index_file, Limits())
        index.close()
        index.update()
        skipped = dict(index.skipped())
        damaged = [name for name, reason in skipped.items() if reason.startswith("damaged")]
        self.assertEqual(damaged, ["MR_truncated.dcm", "rtplan_truncated.dcm"])
        self.assertEqual(skipped["dicomdirtests/DICOMDIR"], "a DICOMDIR")
        for path in (SAMPLES / "dicomdirtests").glob("[0-9]*/*/*"):
            data = pydicom.dcmread(path)
            [found] = index.look_up(
                LookupScope(data.StudyInstanceUID, data.SeriesInstanceUID, data.SOPInstanceUID)
            ).instances
            self.assertEqual((Path(found.path), found.patient.id), (path, data.PatientID))

    def test_any_names_and_kinds_of_file(self):
        self.write(os.fsdecode(b"\xff'\n/\xfe%"), TWO)
        deep = self.images
        for _ in range(1100):
            (deep := deep / "d").mkdir()
        self.addCleanup(subprocess.run, ["rm", "-r", self.images / "d"], check=True)
        (deep / "3").write_bytes(instance(uid="1.3"))
        for name, target in {"4": self.file(instance(uid="1.4")), "up": ".", "self": "self"}.items():
            (self.images / name).symlink_to(target)
        os.mkfifo(self.images / "pipe")
        index = self.index()
        index.update()
        lookup = index.look_up(LookupScope(STUDY))
        self.assertEqual([each.uid for each in lookup.instances], ["1.1", "1.2", "1.3", "1.4"])
        self.assertEqual((Path(lookup.instances[1].path).read_bytes(), lookup.lacking), (TWO, 0))
        self.assertEqual([name for name, _ in index.skipped()], ["pipe", "self", "up"])

    def test_pydicom_is_not_imported(self):
        code = "import sys, xcwado.backends.folder.index.async_index; sys.exit('pydicom' in sys.modules)"
        self.assertEqual(subprocess.run([sys.executable, "-c", code]).returncode, 0)


class Answers(FolderCase):
    def setUp(self):
        super().setUp()
        self.write("b/2", TWO)
        self.write("other", OTHER)

    async def test_order_and_levels(self):
        for uid, number in {"1.7": 10, "1.8": 9, "1.9": -1}.items():
            self.write(uid, instance(uid=uid, InstanceNumber=number))
        self.write("z", instance(uid="1.5", SeriesInstanceUID="1.2.3.0", InstanceNumber=99))
        self.start()
        self.assertEqual(await self.found(), ["1.5", "1.9", "1.8", "1.7", "1.1", "1.2"])
        self.assertEqual(await self.found(STUDY, "1.2.3.0"), ["1.5"])
        self.assertEqual(await self.found(STUDY, SERIES, "1.2"), ["1.2"])
        for uids in (["9"], ["2", "9"], [STUDY, "1.2.3.0", "1.1"], ["' OR ''='"]):
            await self.refused(404, *uids)

    async def test_new_files_are_found_at_first_and_after_rescan_seconds(self):
        self.start()
        await until(lambda: "3 instances" in self.log)
        for count in (3, 4, 5):
            self.write(f"new/{count}", instance(uid=f"1.{count}"))
            self.clock.advance(0 if count == 3 else 10)
            self.assertEqual(len(await self.found()), count)

    async def test_a_duplicate_takes_over_and_then_it_is_gone(self):
        copy = self.write("copy", ONE)
        self.start()
        for path in (self.images / "a/1", copy):
            [found] = (await self.async_index.find(LookupScope(STUDY, SERIES, "1.1"))).instances
            self.assertEqual((Path(found.path), await self.found()), (path, ["1.1", "1.2"]))
            path.unlink()
        await self.refused(410, STUDY, SERIES, "1.1")
        shutil.rmtree(self.images / "b")
        await self.refused(410, STUDY, SERIES)
        await self.refused(410)
        self.write("back", ONE)
        self.clock.advance(10)
        self.assertEqual(await self.found(), ["1.1"])

    async def test_a_damaged_file_marks_its_own_study_and_series(self):
        self.write("c", instance(uid="1.3", SeriesInstanceUID="5"))
        self.start()
        await self.found()
        for remains in (TWO[:-2], b""):
            self.write("b/2", remains)
            self.assertEqual(await self.found(STUDY, SERIES, warning="1 instance is damaged"), ["1.1"])
            await self.found(warning="1 instance is damaged")
            await self.refused(503, STUDY, SERIES, "1.2")
        self.assertEqual((await self.found(STUDY, "5"), await self.found("2")), (["1.3"], ["2.1"]))
        self.write("good copy", TWO)
        self.clock.advance(10)
        self.assertEqual(await self.found(STUDY, SERIES), ["1.1", "1.2"])

    async def test_damage_that_has_stopped_changing_is_refused_for_good(self):
        self.patch(scan, "SETTLED_SECONDS", 0)
        self.write("b/2", TWO[:-2])
        os.utime(self.write("other", OTHER[:-2]), (0, 0))  # as some tools mark a copy under way
        self.start()
        scopes = (STUDY, SERIES, "1.2"), ("2", SERIES), ("2",)
        for uids in scopes:
            await self.refused(503, *uids)
        self.clock.advance(70)
        for uids in scopes:
            self.assertIn("damaged: it is cut short", await self.refused(502, *uids))
        self.assertEqual(await self.found(warning="1 instance is damaged"), ["1.1"])
        await self.refused(404, STUDY, SERIES, "1.9")
        self.write("b/2", TWO)
        await self.refused(503, STUDY, SERIES, "1.2")
        self.clock.advance(10)
        self.assertEqual(await self.found(STUDY, SERIES, "1.2"), ["1.2"])

    async def test_a_file_cut_before_its_series_or_study(self):
        third = instance(uid="1.3")
        self.write("c", third[: third.index(b"\x20\0\x0e\0") + 3])
        self.start()
        await self.found(STUDY, SERIES, warning="damaged")
        await self.found("2")
        (self.images / "c").unlink()
        self.write("d", third[:301])
        self.clock.advance(10)
        await self.found("2", warning="cannot be read")
        await self.refused(404, "9")

    async def test_unreadable_files_and_folders(self):
        if os.geteuid() == 0:
            for path in (self.folder, *self.folder.rglob("*")):
                os.chown(path, 65534, 65534)
        self.enterContext(acting_as(65534, 65534))
        self.start()
        await self.found()
        for name in ("b", "b/2"):
            self.chmod(name, 0)
            self.clock.advance(10)
            self.assertEqual(await self.found(warning="1 instance is"), ["1.1"])
            await self.found("2", warning="cannot be read")
            await self.refused(503, "9")
            self.chmod(name, 0o755)
            self.clock.advance(10)
            self.assertEqual(await self.found(), ["1.1", "1.2"])
        self.chmod("", 0)
        self.addCleanup(self.chmod, "", 0o755)
        self.assertIn("Permission denied", await self.refused(502))

    def chmod(self, name, mode):
        (self.images / name).chmod(mode)

    async def test_a_folder_that_has_gone_keeps_its_index(self):
        self.start()
        await self.found()
        away = self.images.rename(self.folder / "away")
        await self.refused(502)
        await self.refused(502, "9")
        self.images.mkdir()
        self.assertIn("not mounted", await self.refused(502))
        away.replace(self.images)
        self.assertEqual(self.index().update().read, 0)
        self.assertEqual(await self.found(), ["1.1", "1.2"])

    async def test_a_long_scan_holds_no_request_for_long(self):
        self.index().update(now=lambda: self.clock.seconds() - 60)
        with locked(self.index_file, self.fail):
            self.start()
            self.assertEqual(await self.found(STUDY, SERIES, "1.1"), ["1.1"])
            await self.with_time_passing(self.found(warning="still indexing"), 0.5)
            self.patch(scheduler, "WAIT_SECONDS", 0)
            await self.refused(503, "9")
        await until(lambda: "3 instances" in self.log)
        await self.refused(404, "9")

    async def test_closing_answers_those_who_wait_and_leaves_nothing(self):
        with locked(self.index_file, self.fail):
            self.start()
            waiting = Deferred.fromCoroutine(self.refused(503))
            await settle()
            self.async_index.close()
            self.assertIn("reconfigured", await self.with_time_passing(waiting, 0.5))
            await until(lambda: not any(pool.busy for pool in self.runtime.pools.values()))
            self.start()
            waiting = Deferred.fromCoroutine(self.found())
            await settle()
            self.async_index.close()
        self.assertEqual(await waiting, ["1.1", "1.2"])
        self.start()
        await self.found()
        self.async_index.close()
        self.assertEqual(await self.found(), ["1.1", "1.2"])
        await until(lambda: not any(pool.busy for pool in self.runtime.pools.values()))
        self.assertEqual(self.clock.getDelayedCalls(), [])
        self.assertEqual(sorted(p.name for p in self.index_file.parent.iterdir()), ["index", "index.lock"])

    async def test_a_costly_scan_is_followed_by_a_rest(self):
        self.patch(scheduler, "CHEAP_SECONDS", 0)
        self.patch(scheduler, "_REST", 10**9)
        self.patch(sys.modules[AsyncIndex.__module__], "CHEAP_SECONDS", 0)
        self.start()
        await self.found()
        self.write("c", instance(uid="1.3"))
        (self.images / "b/2").unlink()
        self.assertEqual(await self.found(warning="1 instance is"), ["1.1"])

    async def test_through_a_gateway(self):
        self.write("Müller", instance("Secret", "1.3")[:-1])
        self.write("notes.txt", b"hello")
        node = self.gateway({"folder": "images"})
        reply = await node.get()
        self.assertEqual((reply.status, reply.payloads), (206, [ONE, TWO]))
        self.assertIn("may be incomplete", reply.headers["Warning"])
        (self.images / "other").unlink()
        self.assertRefused(await node.get(url("/studies/2")), 410, "no longer")
        self.assertIn("3 instances; 2 files skipped; 1 damaged", self.log)
        self.assertNotRegex(self.log, "Müller|Secret")


class LargeFolders(FolderCase):
    def setUp(self):
        super().setUp()
        self.patch(scan, "RECHECKED_FILES", 2)
        self.patch(scan, "SETTLED_SECONDS", 0)
        self.patch(scan, "_COMMIT_SECONDS", 0)
        for number in range(2, 10):
            self.write(f"b/{number}", instance(uid=f"1.{number}"))

    def test_unchanged_folders_are_not_listed_yet_every_change_is_found(self):
        self.write("b/partial", OTHER[:-2])
        index, seen = self.index(), []
        index.update()
        self.assertEqual((self.index().update(progress=seen.append).read, max(seen)), (0, 3))
        self.write("b/partial", OTHER)
        self.write("a/new/x", instance(uid="1.10"))
        self.assertEqual(index.update().state.counts, (11, 0, 0, 0, 0))
        self.write("b/5", instance(StudyInstanceUID="3"))
        self.assertEqual(sum(index.update().read for _ in range(7)), 1)
        self.assertTrue(
            index.look_up(LookupScope("3")).instances
            and index.look_up(LookupScope(STUDY, SERIES, "1.5")).gone
        )

    def test_an_interrupted_scan_keeps_its_work(self):
        def interrupt(files):
            if files == 6:
                raise KeyboardInterrupt

        self.assertRaises(KeyboardInterrupt, self.index().update, progress=interrupt)
        self.assertIsNone(self.index().look_up(LookupScope(STUDY)).state.began)
        self.assertEqual(self.index().update().read, 5)

    def test_files_that_move_during_a_scan_never_seem_deleted(self):
        index = self.index()
        index.update()

        def move(files):
            if files and (self.images / "b").exists():
                (self.images / "b").rename(self.images / "c")
            lookup = index.look_up(LookupScope(STUDY))
            self.assertEqual(len(lookup.instances) + lookup.lacking, 9)

        self.assertEqual(index.update(progress=move, thorough=True).state.counts.instances, 9)

    def test_tombstones_are_bounded(self):
        self.patch(scan, "TOMBSTONES", 3)
        index = self.index()
        index.update()
        shutil.rmtree(self.images / "b")
        index.update()
        self.assertEqual(sum(index.look_up(LookupScope(STUDY, SERIES, f"1.{n}")).gone for n in range(10)), 3)


class TheFile(FolderCase):
    def test_it_is_private_and_one_scan_serves_all(self):
        self.index().update(now=lambda: 100)
        folder = self.index_file.parent
        self.assertEqual(stat.S_IMODE(folder.stat().st_mode), 0o700)
        self.assertEqual([stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()], [0o600] * 4)
        self.assertEqual([self.index().update(unless_after=t).scanned for t in (99, 100)], [False, True])

    def test_format_1_opens_and_can_be_migrated(self):
        self.index_file.parent.mkdir()
        self.sql(Path(__file__).with_name("index-v1.sql").read_text())
        status = (self.images / "a/1").stat()
        self.sql(f"UPDATE state SET root = x'{bytes(self.images).hex()}2f'")
        self.sql(f"UPDATE files SET stamp = '{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}'")
        self.assertEqual(self.index().update().read, 1)
        for later in ((), ("ALTER TABLE files ADD COLUMN x; ALTER TABLE folders ADD COLUMN x",)):
            self.patch(INDEX_FORMAT, "migrations", INDEX_FORMAT.migrations + later)
            index = self.index()
            self.assertEqual(index.update()[2:], (0, False, False))
            self.assertEqual(index.look_up(LookupScope(STUDY, SERIES, "1.1")).instances[0].patient.id, "P1")
            self.assertTrue(index.look_up(LookupScope("7")).gone)
        self.write("2", TWO)
        self.assertEqual(index.update().state.counts.instances, 2)

    async def test_a_later_format_and_a_foreign_database_are_left_alone(self):
        index = self.index()
        index.update()
        index.close()
        for change, words in {
            "user_version = 99": "format 99, from a later",
            "application_id = 0": "another",
        }.items():
            self.sql(f"PRAGMA {change}")
            before = self.index_file.read_bytes()
            self.start()
            self.assertIn(words, await self.refused(502))
            await until(lambda words=words: words in self.log)
            await self.stop(self.async_index)
            self.assertEqual(self.index_file.read_bytes(), before)

    async def test_a_corrupt_file_is_set_aside(self):
        index = self.index()
        index.update()
        index.close()
        good = self.index_file.read_bytes()
        for start in range(0, len(good), 4096):
            self.index_file.write_bytes(good[:start] + b"\xee" * 4096 + good[start + 4096 :])
            self.start()
            self.assertEqual(await self.found(), ["1.1"])
            await self.refused(404, "9")
            await self.stop(self.async_index)
        self.assertIn(b"\xee" * 4096, Path(f"{self.index_file}.damaged").read_bytes())
        self.assertIn("set aside", self.log)

    async def test_it_may_be_deleted_or_given_to_another_folder(self):
        self.start()
        await self.found()
        shutil.rmtree(self.index_file.parent)
        self.assertEqual(await self.found(), ["1.1"])
        await self.stop(self.async_index)
        self.images = self.folder / "elsewhere"
        self.write("x", OTHER)
        self.start()
        await self.refused(404)
        self.assertEqual(await self.found("2"), ["2.1"])
