"""The instances that a folder of manifests lists, kept up to date as manifests come and go."""

import os
import stat
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from twisted.internet.defer import DeferredLock
from twisted.logger import Logger

from xcwado.backends.base import Listing
from xcwado.config.settings import Limits
from xcwado.dicomweb.manifest.reading import ManifestError, read_manifest
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

_Studies = Mapping[str, Listing]
_Version = tuple[int, int, int, int]

log = Logger("xcwado")


class Scan(NamedTuple):
    files: Mapping[str, tuple[_Version, _Studies | None]]  # None: not a manifest
    studies: _Studies

    @property
    def summary(self) -> str:
        skipped = sum(studies is None for _, studies in self.files.values())
        return (
            f"{len(self.files) - skipped} manifests publish {len(self.studies)} studies; "
            f"{skipped} files are unreadable or not manifests"
        )


def scan(folder: Path, max_bytes: int, earlier: Scan | None) -> Scan:
    """Blocking. Reads only what has changed. Whatever cannot be read publishes nothing. Raises OSError."""
    os.scandir(folder).close()
    seen = earlier.files if earlier else {}
    files = {}
    for parent, _, names in os.walk(folder):
        for path in (f"{parent}/{name}" for name in names if not name.startswith(".")):
            try:
                status = os.stat(path)  # noqa: PTH116 - a Path for each file would triple the time
            except OSError:
                continue
            if stat.S_ISREG(status.st_mode):
                version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                unchanged = path in seen and seen[path][0] == version
                files[path] = seen[path] if unchanged else (version, _listed(Path(path), max_bytes))
    if earlier and files == seen:
        return earlier
    studies: dict[str, dict[str, frozenset[str]]] = {}
    for _, listed in files.values():
        for study, listing in (listed or {}).items():
            merged = studies.setdefault(study, {})
            for series, instances in listing.items():
                merged[series] = merged[series] | instances if series in merged else instances
    return Scan(files, studies)


def _listed(path: Path, max_bytes: int) -> _Studies | None:
    try:
        with path.open("rb") as file:
            manifest = read_manifest(file.read(max_bytes + 1), max_bytes)
    except (OSError, ManifestError):
        return None
    studies: dict[str, dict[str, frozenset[str]]] = {}
    for series in manifest.series:
        listing = studies.setdefault(series.study, {})
        listing[series.uid] = listing.get(series.uid, frozenset()) | {i.uid for i in series.instances}
    return studies


class Catalogue:
    def __init__(self, runtime: Runtime, folder: Path, limits: Limits) -> None:
        self.runtime = runtime
        self._folder = folder
        self._limits = limits
        self._scan: Scan | None = None
        self._fresh_until = 0.0
        self._scanning = DeferredLock()

    async def studies(self) -> _Studies:
        """Never from a stale look at the folder, since a manifest may have been withdrawn. Raises Refusal."""
        if self.runtime.clock.seconds() >= self._fresh_until:
            await self._scanning.run(self._refresh)
        assert self._scan is not None
        return self._scan.studies

    async def _refresh(self) -> None:
        clock, before, began = self.runtime.clock, self._scan, time.monotonic()
        if clock.seconds() < self._fresh_until:
            return
        try:
            self._scan = await self.runtime.in_thread(
                partial(scan, self._folder, self._limits.manifest_bytes, before)
            )
        except OSError as error:
            detail = f"{self._folder}: {error.strerror}"
            raise Refusal(502, "the source's manifests cannot be read", detail) from None
        # A small folder is looked at every second, and a large one takes no more than a tenth of the time.
        self._fresh_until = clock.seconds() + min(
            max(1, 10 * (time.monotonic() - began)), self._limits.rescan_seconds
        )
        if self._scan is not before:
            log.info("{folder}: {summary}", folder=self._folder, summary=self._scan.summary)
