"""Probing a folder source, with a temporary index. Blocking."""

import contextlib
import tempfile
import time
from functools import partial
from pathlib import Path

from xcwado.backends.folder.index.folder_index import FolderIndex
from xcwado.backends.folder.index.scan import FolderGone
from xcwado.cli.output import counted
from xcwado.cli.probe.verdicts import ProbeVerdict
from xcwado.config.settings import Limits
from xcwado.database import DatabaseUnusable
from xcwado.net.threads import call_with_timeout

_LAST_READ_SECONDS = 5


class _TimeIsUp(Exception):
    pass


def probe_folder(folder: Path, limits: Limits) -> ProbeVerdict:
    """Index the folder for as long as a probe waits for a response, and give up on a disk that hangs."""
    seconds = limits.first_byte_seconds + _LAST_READ_SECONDS
    with tempfile.TemporaryDirectory(prefix="xcwado-probe-", ignore_cleanup_errors=True) as scratch:
        try:
            return call_with_timeout(
                seconds, partial(_read, FolderIndex(folder, Path(scratch, "index"), limits), limits)
            )
        except TimeoutError:
            return ProbeVerdict(
                "failed", "files", f"it did not answer within {seconds:g} s", "Check its mount."
            )


def _read(index: FolderIndex, limits: Limits) -> ProbeVerdict:
    deadline, extent = time.monotonic() + limits.first_byte_seconds, ""

    def check_deadline(_files: int) -> None:
        if time.monotonic() > deadline:
            raise _TimeIsUp

    with contextlib.closing(index):
        try:
            counts = index.update(progress=check_deadline).state.counts
        except _TimeIsUp:
            counts, extent = index.counts(), " in the time allowed"
        except FolderGone as error:
            return ProbeVerdict("failed", "files", f"cannot read it: {error}", "Check its permissions.")
        except DatabaseUnusable as error:
            return ProbeVerdict("unknown", "files", str(error))
    found = f"{counted(counts.instances, 'instance')}, {counted(counts.skipped, 'other file')}{extent}"
    if counts.unreadable or counts.damaged:
        finding = f"{found}; {counts.damaged:,} damaged and {counts.unreadable:,} unreadable"
        return ProbeVerdict("failed", "files", finding, "Run xcwado index for their names.")
    if not counts.instances:
        return ProbeVerdict("unknown", "files", found, "Only DICOM Part 10 files are served.")
    return ProbeVerdict("ok", "files", found)
