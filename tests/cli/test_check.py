import contextlib
import os
import sqlite3
from types import SimpleNamespace

from cryptography.hazmat.primitives.asymmetric import rsa
from twisted.trial.unittest import SkipTest

from tests.cli.case import OperatorCase
from tests.support.mount import Mount
from xcwado.audit.partition import segment_path
from xcwado.audit.trail import open_partition
from xcwado.cli.demo import pki

AUDIT = {"repositories": ["tls://audit.test"]}


class CheckTests(OperatorCase):
    def identity(self, **options):
        certificate, key = pki.issue("odd.test", self.site.ca, **options).save(self.folder, "odd")
        return {"certificate": str(certificate), "key": str(key)}

    def test_a_good_file_and_nothing_is_created(self):
        file = self.configuration(responding={}, audit=AUDIT, log={"file": "requests.log"})
        before = self.tree()
        self.assertEqual(self.xcwado("check", file).lines, [f"{file}: no problems"])
        self.assertEqual(self.tree(), before)

    def test_a_folder_that_hangs_is_named(self):
        (self.folder / "mount").mkdir()
        file = self.configuration(responding={}, audit=AUDIT, sources={"1": {"folder": "mount"}})
        Mount(self, self.folder / "mount").hang()
        self.assertIn("mount did not answer", self.xcwado("check", file).out)

    def test_typos_hide_nothing_else(self):
        (self.folder / "taken").write_text("")
        file = self.configuration(
            responding={},
            tls=self.identity(days=-3),
            audit={"spool": "taken/spool"},
            log={"file": "absent/requests.log"},
            sources={"pacs": {"url": "http://pacs.test", "allow_plaintext": True}},
        )
        (self.folder / "odd.key").chmod(0o644)
        file.write_text(file.read_text().replace("listen:", "lisen:").replace("community:", "comunity:"))
        said = self.xcwado("check", file, status=1).out
        for words in (
            'did you mean "listen"',
            'did you mean "community"',
            "expired",
            "taken is not a folder",
            "absent does not exist",
            "plain HTTP",
            "odd.key holds a secret",
            "5 errors, 2 warnings",
        ):
            self.assertIn(words, said)
        self.assertNotIn("no listener", said)

    def test_an_identity_is_checked_though_every_section_that_uses_it_is_misspelt(self):
        file = self.configuration(responding={}, tls=self.identity(days=-3))
        file.write_text(file.read_text().replace("responding:", "respnding:").replace("audit:", "adit:"))
        self.assertRegex(self.xcwado("check", file, status=1).out, "error: tls.certificate: .*expired")

    def test_a_consumers_configuration_needs_no_listener(self):
        said = self.xcwado("check", self.configuration()).out
        self.assertNotIn("error:", said)
        self.assertIn("it is for xcwado find and xcwado retrieve", said)

    def test_what_would_stop_twistd_is_an_error(self):
        idle = self.configuration(sources={"A": {"url": "https://pacs.example.com/rs"}})
        self.assertIn("error: there is no listener", self.xcwado("check", idle, status=1).out)
        weak = self.identity(key=rsa.generate_private_key(65537, 1024))
        self.assertIn(
            "cannot be used", self.xcwado("check", self.configuration(responding={}, tls=weak), status=1).out
        )

    def test_a_spool_in_use_is_fine_and_a_later_format_is_not(self):
        file = self.configuration(responding={}, audit=AUDIT)
        partition = open_partition(self.folder / "spool-2.999.1", "main")
        self.addCleanup(partition.close)
        self.xcwado("check", file)
        segment_path(partition.folder, 2).write_bytes(b"xcwado-spool 99\n")
        self.assertIn("later release", self.xcwado("check", file, status=1).out)

    def test_the_folders_of_asynchronous_soap(self):
        file = self.configuration(responding={}, audit=AUDIT)
        (accepted := self.folder / "spool-2.999.1" / "accepted").mkdir(parents=True)
        (accepted / "a.v1").touch()
        self.assertEqual(self.xcwado("check", file).lines, [f"{file}: no problems"])
        (accepted / "b.v2").touch()
        self.assertRegex(self.xcwado("check", file).out, "warning: audit.spool: .*b.v2 is a later release")
        accepted.with_name("sockets").touch()
        self.assertIn("sockets is not a folder", self.xcwado("check", file, status=1).out)

    def test_a_manifest_store_of_a_later_format(self):
        file = self.configuration(responding={}, audit=AUDIT)
        (folder := self.folder / "spool-2.999.1" / "index").mkdir(parents=True)
        with contextlib.closing(sqlite3.connect(folder / "manifests.sqlite3")) as database:
            database.executescript(
                f"PRAGMA application_id = {int.from_bytes(b'XCWM')}; PRAGMA user_version = 9"
            )
        self.assertIn("a manifest store of format 9", self.xcwado("check", file, status=1).out)

    def test_staging_matters_only_with_a_soap_path(self):
        (self.folder / "taken").write_text("")
        usual = {"audit": AUDIT, "limits": {"staging_bytes": "1KiB"}}
        self.xcwado("check", self.configuration(responding={}, staging="taken/stage", **usual))
        file = self.configuration(responding={"soap_path": "/xcai"}, staging="taken/stage", **usual)
        self.assertRegex(self.xcwado("check", file, status=1).out, "error: staging: .*taken is not a folder")
        file = self.configuration(responding={"soap_path": "/xcai"}, **usual)
        before = self.tree()
        self.assertEqual(self.xcwado("check", file).lines, [f"{file}: no problems"])
        self.assertEqual(self.tree(), before)

    def test_more_staging_than_the_spools_disk_has_room_for(self):
        self.patch(os, "statvfs", lambda _: SimpleNamespace(f_bavail=2**20, f_frsize=4096))
        said = self.xcwado("check", self.configuration(responding={"soap_path": "/xcai"}, audit=AUDIT)).out
        self.assertRegex(said, "warning: limits.staging_bytes: 16.0 GiB .* 4.0 GiB free")

    def test_unreadable_files_and_escapes(self):
        self.assertIn("no such file", self.xcwado("check", self.folder / "a\x1b[2J", status=1).out)
        (self.folder / "bad.yaml").write_bytes(b"a: [")
        self.assertIn("1 error,", self.xcwado("check", self.folder / "bad.yaml", status=1).out)

    def test_as_the_service_account(self):
        if os.geteuid() != 0:
            raise SkipTest("needs root")
        self.folder.chmod(0o755)
        (self.folder / "images").mkdir(0o700)
        file = self.configuration(
            responding={}, audit=AUDIT, log={"file": "log"}, sources={"here": {"folder": "images"}}
        )
        self.xcwado("check", file)
        said = self.xcwado("check", file, "--user", "nobody", status=1).out
        for key in ("tls.key", "audit.spool", "log.file", "sources.here.folder"):
            self.assertIn(f" {key}: ", said)
        for path in (self.folder, *self.folder.iterdir()):
            os.chown(path, 65534, -1)
        self.xcwado("check", file, "--user", "65534")
        (accepted := self.folder / "spool-2.999.1" / "accepted").mkdir(0o700, parents=True)
        (accepted / "a.v1").touch(0o600)
        for path in (accepted.parent, accepted, accepted / "a.v1"):
            self.assertIn(f"{path} (owner", self.xcwado("check", file, "--user", "nobody", status=1).out)
            os.chown(path, 65534, -1)
        open_partition(self.folder / "spool-2.999.1", "main").close()  # as a trial run by root leaves it
        self.assertIn("owner uid 0", self.xcwado("check", file, "--user", "nobody", status=1).out)
        self.assertIn("no account", self.xcwado("check", file, "--user", "no such", status=1).err)
        self.assertEqual(os.geteuid(), 0)
