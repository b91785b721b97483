"""The instances that a folder of manifests lists, kept up to date as manifests come and go."""

import os
import stat
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from twisted.internet import defer
from twisted.logger import Logger

from xcwado.config.settings import Limits
from xcwado.folders import files_below
from xcwado.manifests.model import Listing
from xcwado.manifests.reading import ManifestError, read_manifest
from xcwado.net.runtime import Runtime, Signal, start_task
from xcwado.refusal import Refusal, as_refusal

_Studies = Mapping[str, Listing]
Locations = Mapping[str, set[str]]  # the Retrieve Location UIDs of one study's series; "" where none is named

_THREADS = 2  # so that one file which hangs can be removed

log = Logger("xcwado")


class _Series(NamedTuple):
    study: str
    uid: str
    location: str
    instances: frozenset[str]


class _File(NamedTuple):
    version: tuple[int, int, int, int] | None
    series: list[_Series] | None  # None: unreadable, or not a manifest


class ManifestScan(NamedTuple):
    """One look at a folder of manifests."""

    files: Mapping[bytes, _File]
    studies: _Studies
    locations: Mapping[str, Locations]  # of the studies that have several

    @property
    def summary(self) -> str:
        skipped = sum(file.series is None for file in self.files.values())
        return (
            f"{len(self.files) - skipped} manifests publish {len(self.studies)} studies; "
            f"{skipped} files are unreadable or not manifests"
        )


def scan(
    folder: Path, max_bytes: int, earlier: ManifestScan | None, progress: Callable[[], None] = lambda: None
) -> ManifestScan:
    """Blocking. Reads only what has changed. Whatever cannot be read publishes nothing. Raises OSError."""
    seen = earlier.files if earlier else {}
    files: dict[bytes, _File] = {}
    for path in files_below(os.fsencode(folder)):
        progress()
        try:
            status = os.stat(path)  # noqa: PTH116 - a Path for each file would triple the time
            if stat.S_ISREG(status.st_mode):
                version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                unchanged = path in seen and seen[path].version == version
                files[path] = seen[path] if unchanged else _File(version, _listed(path, max_bytes))
        except OSError:  # which may pass, so the next scan tries again
            files[path] = _File(None, None)
    if earlier and files == seen:
        return earlier
    listed = [series for file in files.values() for series in file.series or ()]
    return ManifestScan(files, _united(listed), _locations(listed))


def _listed(path: bytes, max_bytes: int) -> list[_Series] | None:
    """None if it is not a manifest. Raises OSError."""
    with Path(os.fsdecode(path)).open("rb") as file:
        data = file.read(max_bytes + 1)
    try:
        manifest = read_manifest(data, max_bytes)
    except ManifestError:
        return None
    return [
        _Series(each.study, each.uid, each.location, frozenset(i.uid for i in each.instances))
        for each in manifest.series
    ]


def _united(listed: Iterable[_Series]) -> _Studies:
    parts: dict[tuple[str, str], list[frozenset[str]]] = {}
    for study, series, _, instances in listed:
        parts.setdefault((study, series), []).append(instances)
    studies: dict[str, dict[str, frozenset[str]]] = {}
    for (study, series), (first, *others) in parts.items():
        studies.setdefault(study, {})[series] = first.union(*others) if others else first
    return studies


def _locations(listed: Iterable[_Series]) -> dict[str, Locations]:
    found: dict[str, dict[str, set[str]]] = {}
    for study, series, location, _ in listed:
        found.setdefault(study, {}).setdefault(series, set()).add(location)
    return {study: named for study, named in found.items() if len(set().union(*named.values())) > 1}


class ManifestFolder:
    """What one folder of manifests lists. It is read in threads that are the folder's own."""

    def __init__(self, runtime: Runtime, folder: Path, limits: Limits) -> None:
        self.runtime = runtime
        self._folder = folder
        self._limits = limits
        self._threads = runtime.threads_for(folder, "manifests", _THREADS)
        self._scan: ManifestScan | None = None
        self._fresh_until = 0.0
        self._scanning = False
        self._refusal: Refusal | None = None  # of the latest scan
        self._scanned = Signal()

    async def studies(self) -> _Studies:
        """Never from a stale look at the folder, since a manifest may have been withdrawn. Raises Refusal."""
        if self.runtime.clock.seconds() >= self._fresh_until:
            await self._next_scan()
        assert self._scan is not None
        return self._scan.studies

    def locations(self, study: str) -> Locations:
        """As of the last call of `studies`. Empty unless the study is spread over several."""
        return self._scan.locations.get(study, {}) if self._scan else {}

    async def _next_scan(self) -> None:
        """All who wait share one scan, which goes on without them for as long as it makes progress."""
        seconds = self._limits.first_byte_seconds
        scanned = self._scanned.wait().addTimeout(seconds, self.runtime.clock)
        if not self._scanning:
            self._scanning = True
            start_task(self._refresh(), self._ended)
        try:
            await scanned
        except defer.TimeoutError:
            detail = f"{self._folder} was not read in {seconds:g} s"
            raise Refusal(504, "the source's manifests were too slow to read", detail) from None
        if refusal := self._refusal:
            raise Refusal(refusal.status, refusal.cause, refusal.detail, refusal.headers)

    async def _refresh(self) -> None:
        limits, before, began = self._limits, self._scan, time.monotonic()
        work = partial(scan, self._folder, limits.manifest_bytes, before, self._threads.progressed)
        try:
            self._scan = await self._threads.run(work, limits.first_byte_seconds)
        except OSError as error:
            detail = f"{self._folder}: {error.strerror}"
            raise Refusal(502, "the source's manifests cannot be read", detail) from None
        # A small folder is looked at every second, and a large one takes no more than a tenth of the time.
        rest = min(max(1, 10 * (time.monotonic() - began)), limits.rescan_seconds)
        self._fresh_until = self.runtime.clock.seconds() + rest
        if self._scan is not before:
            log.info("{folder}: {summary}", folder=self._folder, summary=self._scan.summary)
        self._ended(None)

    def _ended(self, error: Exception | None) -> None:
        self._scanning, self._refusal = False, None if error is None else as_refusal(error)
        self._scanned.fire()
