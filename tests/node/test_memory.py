"""A serving process keeps one glibc arena. Each case needs a process in which no thread has yet run."""

import platform
import subprocess
import sys
from textwrap import dedent

import yaml
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import environment
from tests.config.support import ROOT
from tests.support.processes import Site

# malloc_stats writes a paragraph for each arena to standard error.
_ALLOCATE_IN_THREADS = """
import ctypes, threading
together = threading.Barrier(4)
threads = [threading.Thread(target=lambda: (bytearray(10_000), together.wait())) for _ in range(4)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
ctypes.CDLL(None).malloc_stats()
"""


class Arenas(SynchronousTestCase):
    if platform.libc_ver()[0] != "glibc":
        skip = "arenas are glibc's"

    def arenas_after(self, code, *arguments):
        command = [sys.executable, "-c", dedent(code) + _ALLOCATE_IN_THREADS, *arguments]
        done = subprocess.run(
            command, env=environment(), cwd=ROOT, capture_output=True, text=True, timeout=60, check=False
        )
        self.assertEqual(done.returncode, 0, done.stderr)
        return sum(line.startswith("Arena ") for line in done.stderr.splitlines())

    def test_threads_have_their_own_unless_the_heap_is_shared(self):
        self.assertGreater(self.arenas_after("from xcwado.node import memory"), 1)
        self.assertEqual(self.arenas_after("from xcwado.node import memory; memory.share_one_heap()"), 1)

    def test_the_service_shares_before_a_thread_checks_its_folders(self):
        site = Site()
        self.addCleanup(site.close)
        (site.folder / "images").mkdir()
        config = site.config("2.999.1", responding={}, sources={"one": {"folder": "images"}})
        file = site.folder / "gateway.yaml"
        file.write_text(yaml.safe_dump(config))
        code = """
            import sys
            from xcwado import service
            options = service.Options()
            options.parseOptions(["--config", sys.argv[1]])
            service.makeService(options)
        """
        self.assertEqual(self.arenas_after(code, file), 1)

    def test_a_worker_shares_before_its_reactor_runs(self):
        code = """
            from twisted.internet import reactor
            from xcwado.node import worker
            worker.StandardIO = reactor.run = lambda *_, **__: None
            worker.main()
        """
        self.assertEqual(self.arenas_after(code), 1)
