"""A test case that runs subcommands in its own process, which is quicker than starting one for each."""

import contextlib
import io
import signal
from types import SimpleNamespace

import yaml
from twisted.internet import reactor
from twisted.trial.unittest import SynchronousTestCase

from tests.support.processes import Site
from xcwado.cli.main import main


class OperatorCase(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        self.folder = self.site.folder
        # A command that ran the reactor here would stop it for good, and so break every later test.
        self.patch(reactor, "callWhenRunning", lambda *_: self.fail("run this command as a process"))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # some commands set their own
            self.addCleanup(signal.signal, number, signal.getsignal(number))

    def xcwado(self, *arguments, status=0):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                code = main([str(argument) for argument in arguments])
            except SystemExit as stop:
                code = stop.code
        result = SimpleNamespace(out=out.getvalue(), err=err.getvalue(), lines=out.getvalue().splitlines())
        self.assertEqual(code, status, result.out + result.err)
        self.assertNotIn("internal error", result.err)
        self.assertNotIn("\x1b", result.out + result.err)
        return result

    def configuration(self, community="2.999.1", **sections):
        path = self.folder / f"{community}.yaml"
        path.write_text(yaml.safe_dump(self.site.config(community, **sections), sort_keys=False))
        return path

    def tree(self):
        return {path: path.stat().st_mtime_ns for path in self.folder.rglob("*")}
