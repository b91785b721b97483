import os
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from twisted.trial.unittest import SynchronousTestCase

from xcwado.config.errors import ConfigError
from xcwado.config.load import load
from xcwado.config.settings import KIB, MIB, Folder

LEAST = "community: 2.999.1\naudit: {spool: spool}\n"


class LoadTests(SynchronousTestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(TemporaryDirectory())).resolve()
        self.file = self.folder / "gateway.yaml"

    def failure(self, text=None):
        if text is not None:
            self.file.write_text(LEAST + text)
        [problem] = self.assertRaises(ConfigError, load, self.file).problems
        return str(problem)

    def test_paths_are_absolute_and_start_from_the_file(self):
        self.file.write_text(LEAST + "sources: {A: {folder: images}}")
        (self.folder / "images").mkdir()
        with chdir(self.folder.parent):
            settings = load(Path(self.folder.name, "gateway.yaml"))
        self.assertEqual((settings.file, settings.audit.spool), (self.file, self.folder / "spool"))
        self.assertEqual(settings.sources, {"A": Folder(self.folder / "images")})

    def test_no_file(self):
        self.assertEqual(self.failure(), f"{self.file}: no such file")

    def test_a_pipe_is_not_waited_for(self):
        os.mkfifo(self.file)
        self.assertIn("a pipe", self.failure())

    def test_named_files_of_the_wrong_type(self):
        os.mkfifo(self.folder / "pipe")
        (self.folder / "loop").symlink_to("loop")
        self.assertIn("a pipe", self.failure("tls: {key: pipe}"))
        self.assertIn("this is a folder", self.failure("tls: {key: .}"))
        self.assertIn("cannot read the file", self.failure("tls: {key: loop}"))
        self.assertIn("cannot read the file", self.failure(f"tls: {{key: {'a' * 5000}}}"))
        self.assertIn("expected a folder", self.failure("sources: {A: {folder: gateway.yaml}}"))
        self.assertIn("no such folder", self.failure("sources: {A: {folder: absent}}"))

    def test_sizes_are_bounded(self):
        big = self.folder / "big"
        big.touch()
        for key, limit, words in [
            ("key_password_file", 64 * KIB, "64 KiB"),
            ("trust", 4 * MIB, "4 MiB"),
            ("crl", 64 * MIB, "64 MiB"),
        ]:
            os.truncate(big, limit + 1)
            self.assertIn(f"larger than {words}", self.failure(f"tls: {{{key}: big}}"))
        os.truncate(self.file, 4 * MIB + 1)
        self.assertIn("larger than 4 MiB", self.failure())
