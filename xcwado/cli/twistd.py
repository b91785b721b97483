"""How to run a gateway as a child process, and how to tell that it is ready."""

import re
import shutil
import sys
from pathlib import Path

from xcwado.config.settings import Address

# The twistd script may be missing from PATH, or belong to another Python. -P keeps the working
# directory's files from being imported.
TWISTD = (sys.executable, "-P", "-c", "from twisted.scripts.twistd import run; run()")
FOREGROUND = ("--nodaemon", "--pidfile=")

_LISTENING = re.compile(r"\] (\w+): listening on \[?([0-9a-f.:]+)\]?:(\d+)$", re.MULTILINE)


def command(config: Path, *options: str) -> list[str]:
    """The command line that runs a gateway. `options` are for twistd itself."""
    return [*TWISTD, *options, "xcwado", "--config", str(config)]


def ending_with_parent(signal_name: str) -> list[str]:
    """A command prefix that sends the child this signal when its parent dies; empty without setpriv."""
    setpriv = shutil.which("setpriv")
    return [setpriv, "--pdeathsig", signal_name] if setpriv else []


def listening(log: str) -> dict[str, Address]:
    """The address of each listener that a gateway's log has announced."""
    return {name: Address(host, int(port)) for name, host, port in _LISTENING.findall(log)}
