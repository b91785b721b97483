"""Running the command as a user does."""

import os
import subprocess
import sys

from tests.support.shared import ROOT

XCWADO = [sys.executable, "-P", "-m", "xcwado.cli"]


def environment(**changes):
    """For this checkout's code, with no virtual environment activated and nothing that asks for colour."""
    return {"PATH": os.defpath, "PYTHONPATH": str(ROOT), "LANG": "C.UTF-8", "COLUMNS": "80", **changes}


def xcwado(*arguments, **variables):
    return subprocess.run(
        [*XCWADO, *arguments],
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=180,
    )
