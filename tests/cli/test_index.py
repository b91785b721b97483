import contextlib
import os
import pty
import sqlite3
import subprocess

from twisted.trial.unittest import SkipTest

from tests.cli.case import OperatorCase
from tests.cli.support import XCWADO, environment
from tests.support.dicom import instance


class IndexCommand(OperatorCase):
    def setUp(self):
        super().setUp()
        self.images, self.spool = self.folder / "images", self.folder / "spool-2.999.1"
        self.images.mkdir()
        (self.folder / "empty").mkdir()
        (self.images / "a").write_bytes(instance())
        self.sections = {
            "responding": {},
            "sources": {"one": {"folder": "images"}, "two": {"folder": "empty"}},
        }
        self.file = self.configuration(**self.sections)

    def test_counts_and_reasons(self):
        self.assertIn("1 instance; 0 files skipped; 1 file read", self.xcwado("index", self.file).out)
        (self.images / "b").write_bytes(instance())
        (self.images / "c").write_bytes(instance(uid="5")[:-1])
        (self.images / os.fsdecode(b"d\x1b[2J\n\xff")).write_bytes(b"text")
        self.assertEqual(
            self.xcwado("index", self.file, "one", status=1).lines,
            [
                f"source one  {self.images}",
                "  skipped b: a duplicate of a",
                "  skipped c: damaged: it is cut short",
                r"  skipped d\x1b[2J\n\udcff: not DICOM: it has no PS3.10 preamble",
                "  1 instance; 3 files skipped; 1 damaged and 0 unreadable; 3 files read",
            ],
        )

    def test_dicom_that_cannot_be_identified_is_a_fault(self):
        (self.images / "b").write_bytes(instance(uid="5")[132:])
        (self.images / "c").write_bytes(instance(uid="6", StudyInstanceUID=""))
        said = self.xcwado("index", self.file, "one", status=1).out
        self.assertNotIn("skipped b", said)
        self.assertIn("c: it has no Study Instance UID", said)

    def test_no_such_source(self):
        self.assertIn("there are: one, two", self.xcwado("index", self.file, "three", status=1).err)
        file = self.configuration(responding={}, sources={"pacs": {"url": "https://127.0.0.1:1"}})
        self.assertIn("no folder source", self.xcwado("index", file, status=1).err)

    def test_a_later_format_stops_only_its_own_source_and_a_corrupt_file_none(self):
        self.xcwado("index", self.file, "one")
        [file] = self.spool.glob("index/*.sqlite3")
        with contextlib.closing(sqlite3.connect(file)) as connection:
            connection.execute("PRAGMA user_version = 99")
        self.assertRegex(self.xcwado("index", self.file, status=1).out, "(?s)later release.*0 instances")
        self.assertRegex(self.xcwado("check", self.file, status=1).out, "sources.one.index: .*later release")
        file.write_bytes(b"junk" * 100)
        self.assertRegex(self.xcwado("index", self.file).out, "(?s)was damaged.*1 instance;")

    def test_check_finds_a_shared_index_and_one_that_cannot_be_made(self):
        sources = {name: {"folder": name, "index": "i"} for name in ("images", "empty")}
        sources["third"] = {"folder": "empty", "index": "images/a/i"}
        out = self.xcwado("check", self.configuration(responding={}, sources=sources), status=1).out
        self.assertRegex(out, "sources.empty.index: .*another folder")
        self.assertRegex(out, "sources.third.index: .*is not a folder")

    def test_root_acts_as_the_owner_of_the_spool(self):
        if os.geteuid():
            raise SkipTest("only root can act as another account")
        self.folder.chmod(0o755)
        self.spool.mkdir()
        os.chown(self.spool, 65534, 65534)
        (self.images / "root's").touch(0o600)
        self.assertIn("root's: cannot be read", self.xcwado("index", self.file, status=1).out)
        self.assertEqual({path.stat().st_uid for path in self.spool.rglob("*")}, {65534})

    def test_beside_running_workers(self):
        gateway = self.site.gateway("2.999.1", workers=2, **self.sections)
        studies = gateway.url("responding", "2.999.1", "one") + "/studies"
        self.assertEqual(self.site.session().get(f"{studies}/1.2.3").status_code, 200)
        new = instance(StudyInstanceUID="2")
        (self.images / "b").write_bytes(new)
        self.assertIn("2 instances", self.xcwado("index", self.file).out)
        for _ in range(4):
            self.assertIn(new, self.site.session().get(f"{studies}/2").content)
        self.assertEqual(gateway.stop(), 0)

    def test_a_terminal_gets_a_progress_bar(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        command, shown = [*XCWADO, "index", self.file], b""
        with subprocess.Popen(
            command, env=environment(TERM="xterm"), stdout=theirs, stderr=theirs
        ) as process:
            os.close(theirs)
            with contextlib.suppress(OSError):
                while data := os.read(ours, 4096):
                    shown += data
        self.assertEqual(process.returncode, 0)
        self.assertRegex(shown.decode(), "(?s)1 of 1 files.*━.*1 instance;")
