"""The tutorial's commands work as they stand, and print what the page shows."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from twisted.trial.unittest import SynchronousTestCase

from tests.support.peers import orthanc_program, program, rsyslog_program
from tests.support.processes import alive, free_port, wait_for
from tests.support.shared import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
PORTS = ("16514", "18042", "18443", "19443")

# The present environment stands in for the two blocks that install software.
STAND_INS = {"apt-get install": "", "pip install": "mkdir ~/xcwado-tutorial"}
# These only read what the nodes write in the background, so they are repeated until that has been written.
REPEATED = ("xcwado audit tail", "grep -h")

_STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
_VARYING = re.compile(
    r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\dZ|\(\d+ ms\)|(?<=id[=:]) ?[0-9a-f]{16}|(?<=bytes=)\d+|(?<=seconds=)[\d.]+"
)


class Step(NamedTuple):
    """A block of commands, and the output that the page shows after it. With none shown, it prints none."""

    commands: str
    shown: str

    def accepts(self, output):
        """An ellipsis stands for any text. Two nodes' records of one moment may come in either order."""
        expected, found = _lines(re.sub(r"\n {4}(?=\S)", " ", self.shown)), _lines(output)
        if "audit tail" in self.commands:
            expected, found = sorted(expected), sorted(found)
        pattern = ".*".join(map(re.escape, "\n".join(expected).split("…")))
        return re.fullmatch(pattern, "\n".join(found), re.DOTALL) is not None


def _lines(text):
    return [" ".join(line.split()) for line in _VARYING.sub("*", text).splitlines() if line.strip()]


def steps(page):
    ports = {port: str(free_port()) for port in PORTS}
    page = re.sub(rf"\b({'|'.join(PORTS)})\b", lambda match: ports[match[0]], page)
    for commands, shown in _STEP.findall(page):
        yield Step(next((own for words, own in STAND_INS.items() if words in commands), commands), shown)


class Shell:
    """One bash session with `home` as its home folder. Any command that fails ends the session."""

    def __init__(self, home):
        self._home = home
        self._bash = subprocess.Popen(
            [program("bash", "bash"), "-e"],
            stdin=subprocess.PIPE,
            text=True,
            cwd=home,
            env={
                "HOME": str(home),
                "PATH": os.pathsep.join([str(Path(sys.executable).parent), "/usr/bin", "/bin"]),
                "PYTHONPATH": str(ROOT),
            },
            start_new_session=True,
        )

    def run(self, commands):
        """What the commands print, on either stream."""
        script, output, done = (self._home / name for name in ("script", "output", "done"))
        script.write_text(commands)
        done.unlink(missing_ok=True)
        line = "source {} </dev/null >{} 2>&1; : >{}".format(
            *map(shlex.quote, map(str, (script, output, done)))
        )
        print(line, file=self._bash.stdin, flush=True)
        wait_for(lambda: done.exists() or self._bash.poll() is not None, 120, output.read_text)
        assert done.exists(), f"{commands}\nfailed, and printed:\n{output.read_text()}"
        return output.read_text()

    def servers(self):
        """This session's live processes that have a pid file. A daemon has left bash's process group."""
        found = set()
        for file in self._home.glob("*/*.pid"):
            with contextlib.suppress(OSError, ValueError):
                pid = int(file.read_text())
                if b"HOME=" + bytes(self._home) in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                    found.add(pid)
        return found

    def close(self):
        servers = self.servers()
        for pid in (-self._bash.pid, *servers):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self._bash.communicate()
        wait_for(lambda: not any(map(alive, servers)))


class Tutorial(SynchronousTestCase):
    def test_every_command_prints_what_the_page_shows(self):
        orthanc_program()
        rsyslog_program()
        program("curl", "curl")
        program("openssl", "openssl")
        home = Path(self.enterContext(TemporaryDirectory(prefix="xcwado-test-"))).resolve()
        shell = self.enterContext(contextlib.closing(Shell(home)))
        *working, stopping = steps(PAGE.read_text())
        for step in working:
            self.follow(shell, step)
        servers = shell.servers()
        self.assertEqual(len(servers), 4)
        self.follow(shell, stopping)
        wait_for(lambda: not any(map(alive, servers)))

    def follow(self, shell, step):
        outputs = []

        def as_shown():
            outputs.append(shell.run(step.commands))
            return step.accepts(outputs[-1])

        seconds = 30 if any(words in step.commands for words in REPEATED) else 0
        wait_for(as_shown, seconds, lambda: f"{step.commands}\nprinted:\n{outputs[-1]}\nnot:\n{step.shown}")

    def test_no_block_and_no_port_is_overlooked(self):
        page = PAGE.read_text()
        found = list(steps(page))
        self.assertEqual(len(found), page.count("```sh"))
        self.assertEqual(sum(bool(step.shown) for step in found), page.count("```text") - 1)  # the picture
        self.assertEqual(set(re.findall(r"(?:127\.0\.0\.1:|[Pp]ort\W+)(\d+)", page)), set(PORTS))

    def test_other_output_is_not_accepted(self):
        step = Step("xcwado probe", "ok  (9 ms)\n…\n2 links: 2 ok\n")
        self.assertTrue(step.accepts("ok (120 ms)\nmore\n\n2 links: 2 ok\n"))
        self.assertFalse(step.accepts("ok (120 ms)\nmore\n2 links: 1 ok\n"))
        self.assertFalse(Step("twistd", "").accepts("warning\n"))
