import contextlib
import os
from importlib import metadata
from io import StringIO
from unittest import mock

from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from xcwado.cli.common import CommandError
from xcwado.cli.demo import command
from xcwado.cli.main import SUBCOMMANDS, main


class Command(SynchronousTestCase):
    def test_version(self):
        self.assertEqual(xcwado("--version").stdout, f"xcwado {metadata.version('xcwado')}\n")

    def test_help_lists_every_subcommand(self):
        text = xcwado("--help").stdout
        for name in SUBCOMMANDS:
            self.assertRegex(text, rf"\n +{name} +\w")

    def test_misuse_is_one_line(self):
        for arguments in ([], ["dmeo"], ["demo", "--twice"], ["demo", "--dir"]):
            result = xcwado(*arguments)
            self.assertEqual((result.returncode, result.stdout), (2, ""))
            self.assertRegex(result.stderr, r"\Axcwado[^\n]+--help\n\Z")

    def test_any_failure_is_one_line(self):
        for error, status, line in (
            (CommandError("two\nlines"), 1, "two\\nlines"),
            (KeyboardInterrupt(), 130, "interrupted"),
            (PermissionError(13, "Permission denied", "/a"), 1, "/a: Permission denied"),
            (KeyError("k"), 1, "internal error: KeyError('k'); set XCWADO_DEBUG=1 for a traceback"),
        ):
            with (
                mock.patch.object(command, "run", side_effect=error),
                mock.patch.dict(os.environ, XCWADO_DEBUG=""),
                contextlib.redirect_stderr(StringIO()) as stderr,
            ):
                self.assertEqual(main(["demo"]), status)
            self.assertEqual(stderr.getvalue(), f"xcwado: {line}\n")
