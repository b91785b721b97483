"""A folder of manifests, and the instances that they list, kept up to date as manifests come and go.

A process keeps in memory only which files there are and which studies each names. The lists of instances are
in the manifest store, and are loaded a study at a time.
"""

import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, Protocol

from twisted.internet import defer
from twisted.logger import Logger

from xcwado.config.settings import Limits
from xcwado.folders import files_below
from xcwado.manifests.contents import ListedSeries, ManifestContents, listed_contents, size_of
from xcwado.manifests.model import Listing, ManifestError
from xcwado.manifests.reading import read_manifest
from xcwado.manifests.store import ManifestStore
from xcwado.net.runtime import Runtime, Signal, start_task
from xcwado.refusal import Refusal, as_refusal, unavailable

# For each series of one study, the places that manifests give it: a Retrieve Location UID, or else "" and any
# Retrieve AE Titles.
Locations = Mapping[str, set[tuple[str, tuple[str, ...]]]]

_THREADS = 2  # so that one file which hangs can be removed
_LOAD_TRIES = 3  # of a study whose files keep changing

log = Logger("xcwado")


class ListedStudy(NamedTuple):
    """What the manifests list of one study. `locations` is empty unless the study is spread over several."""

    listing: Listing
    locations: Locations


UNLISTED = ListedStudy({}, {})


class Listings(Protocol):
    """What some manifests list at one moment. Both members may raise a Refusal."""

    async def study(self, uid: str) -> ListedStudy: ...

    @property
    def by_study(self) -> Mapping[str, Listing]:
        """The same for a thread, since a look-up in it may block."""


_Version = tuple[int, int, int, int]


class _File(NamedTuple):
    version: _Version | None
    key: str  # of this version, in the store
    studies: tuple[str, ...] | None  # None if it is unreadable, or not a manifest


class ManifestFolder:
    """One folder of manifests. It is read in threads of its own, so that if it hangs it fails alone."""

    def __init__(self, runtime: Runtime, folder: Path, store: ManifestStore, limits: Limits) -> None:
        self._runtime, self._folder, self._store, self._limits = runtime, folder, store, limits
        self._origin = sha256(os.fsencode(folder)).hexdigest()[:16]
        self._scan_threads = runtime.threads_for(folder, "manifests", _THREADS)
        self._load_threads = runtime.threads_for(folder, "listings", _THREADS)
        self._scan: _Scan | None = None
        self._fresh_until = 0.0
        self._scanning = False
        self._refusal: Refusal | None = None  # of the latest scan
        self._scanned = Signal()

    async def listings(self) -> "_Scan":
        """Never from a stale scan, since a manifest may have been withdrawn. Raises Refusal."""
        if self._runtime.clock.seconds() >= self._fresh_until:
            await self._next_scan()
        assert self._scan is not None
        return self._scan

    async def _next_scan(self) -> None:
        """All who wait share one scan, which goes on without them for as long as it makes progress."""
        seconds = self._limits.first_byte_seconds
        scanned = self._scanned.wait().addTimeout(seconds, self._runtime.clock)
        if not self._scanning:
            self._scanning = True
            start_task(self._refresh(), self._scan_ended)
        try:
            await scanned
        except defer.TimeoutError:
            detail = f"{self._folder} was not read in {seconds:g} s"
            raise Refusal(504, "the source's manifests were too slow to read", detail) from None
        if refusal := self._refusal:
            raise Refusal(refusal.status, refusal.cause, refusal.detail, refusal.headers)

    async def _refresh(self) -> None:
        limits, before, began = self._limits, self._scan, time.monotonic()
        work = partial(self.scan, before, self._scan_threads.progressed)
        self._scan = await self._scan_threads.run(work, limits.first_byte_seconds)
        # A small folder is scanned every second, and a large one takes no more than a tenth of the time.
        rest = min(max(1, 10 * (time.monotonic() - began)), limits.rescan_seconds)
        self._fresh_until = self._runtime.clock.seconds() + rest
        if self._scan is not before:
            log.info("{folder}: {summary}", folder=self._folder, summary=self._scan.summary)
        self._scan_ended(None)

    def _scan_ended(self, error: Exception | None) -> None:
        self._scanning, self._refusal = False, None if error is None else as_refusal(error)
        self._scanned.fire()

    def scan(self, earlier: "_Scan | None" = None, progress: Callable[[], None] = lambda: None) -> "_Scan":
        """Blocking. Reads only the files that are not in the store. One that is unreadable lists nothing."""
        seen = {} if earlier is None else earlier.files
        stored = cache(partial(self._store.studies_by_key, self._origin))
        files: dict[bytes, _File] = {}
        try:
            for path in files_below(os.fsencode(self._folder)):
                progress()
                if file := self._examine(path, seen.get(path), stored):
                    files[path] = file
        except OSError as error:
            raise self._unreadable(error) from None
        if earlier is not None and files == seen:
            return earlier
        self._store.keep_only(self._origin, [file.key for file in files.values()])
        return _Scan(self, files)

    def _examine(
        self, path: bytes, seen: _File | None, stored: Callable[[], Mapping[str, tuple[str, ...]]]
    ) -> _File | None:
        """None if it is not a regular file."""
        try:
            status = os.stat(path)  # noqa: PTH116 - a Path for each file would triple the time
            if not stat.S_ISREG(status.st_mode):
                return None
            version = _version_of(status)
            if seen and seen.version == version:
                return seen
            if (key := self._key_of(path, version)) in stored():
                return _File(version, key, stored()[key])
            return self._read(path)[0]
        except OSError:  # which may pass, so the next scan tries again
            return _File(None, "", None)

    def _key_of(self, path: bytes, version: _Version) -> str:
        return sha256(repr((path, version, self._limits.manifest_bytes)).encode()).hexdigest()[:32]

    def _read(self, path: bytes) -> tuple[_File, ManifestContents | None]:
        """Parse a file, and store it as the version that was opened. Raises OSError."""
        max_bytes = self._limits.manifest_bytes
        with Path(os.fsdecode(path)).open("rb") as file:
            version = _version_of(os.fstat(file.fileno()))
            data = file.read(max_bytes + 1)
        key = self._key_of(path, version)
        try:
            contents = listed_contents(read_manifest(data, max_bytes))
        except ManifestError:
            return _File(version, key, None), None
        self._store.put(self._origin, key, contents)
        return _File(version, key, tuple(contents.studies)), contents

    def _unreadable(self, error: OSError) -> Refusal:
        return Refusal(502, "the source's manifests cannot be read", f"{self._folder}: {error.strerror}")

    async def _study(self, uid: str, scan: "_Scan") -> ListedStudy:
        """From a later scan if this one's version of a file is gone, since another may have replaced it."""
        for _ in range(_LOAD_TRIES):
            if not (manifests := scan.manifests.get(uid)):
                return UNLISTED
            cached: ListedStudy | None = self._store.memory.get((uid, manifests))
            if cached is not None:
                return cached
            work = partial(self._load_study, uid, manifests)
            listed, as_scanned = await self._load_threads.run(work, self._limits.first_byte_seconds)
            if as_scanned:
                return listed
            if scan is self._scan:
                self._fresh_until = 0
            scan = await self.listings()
        raise unavailable("the source's manifests are changing")

    def _load_study(self, uid: str, manifests: "_Manifests") -> tuple[ListedStudy, bool]:
        """Blocking. Also returns whether every manifest was still to be had as it was scanned."""
        listed: ListedStudy | None = self._store.memory.get((uid, manifests))
        if listed is not None:
            return listed, True
        loaded = [self._load(path, key) for path, key in manifests]
        series = [each for contents, _ in loaded if contents for each in contents.studies.get(uid, ())]
        listed = _united(series)
        if as_scanned := all(same for _, same in loaded):
            self._store.memory.put((uid, manifests), listed, size_of(each.reference for each in series))
        return listed, as_scanned

    def _load(self, path: bytes, key: str) -> tuple[ManifestContents | None, bool]:
        """The version that `key` names and True, or else what the file now holds and False."""
        store = self._store
        contents = store.memory.get((self._origin, key)) or store.get(self._origin, key)
        if contents is None:
            try:
                file, contents = self._read(path)
            except FileNotFoundError:
                return None, False
            except OSError as error:
                raise self._unreadable(error) from None
            if contents is None or file.key != key:
                return contents, False
        if len(contents.studies) > 1:  # or a search would decode all of it for each of its studies
            store.memory.put((self._origin, key), contents, contents.size)
        return contents, True


_Manifests = tuple[tuple[bytes, str], ...]  # paths, each with its key in the store


class _Scan(Mapping[str, Listing]):
    """The Listings of a folder as one scan found it. It is also its own `by_study`."""

    def __init__(self, folder: ManifestFolder, files: Mapping[bytes, _File]) -> None:
        self.files, self._folder = files, folder
        by_study: dict[str, list[tuple[bytes, str]]] = {}
        for path, file in files.items():
            for study in file.studies or ():
                by_study.setdefault(study, []).append((path, file.key))
        self.manifests = {study: tuple(manifests) for study, manifests in by_study.items()}

    @property
    def summary(self) -> str:
        skipped = sum(file.studies is None for file in self.files.values())
        return (
            f"{len(self.files) - skipped} manifests publish {len(self)} studies; "
            f"{skipped} files are unreadable or not manifests"
        )

    async def study(self, uid: str) -> ListedStudy:
        return await self._folder._study(uid, self)

    @property
    def by_study(self) -> Mapping[str, Listing]:
        return self

    def __getitem__(self, study: str) -> Listing:
        return self._folder._load_study(study, self.manifests[study])[0].listing

    def __iter__(self) -> Iterator[str]:
        return iter(self.manifests)

    def __len__(self) -> int:
        return len(self.manifests)


def _version_of(status: os.stat_result) -> _Version:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _united(listed: Iterable[ListedSeries]) -> ListedStudy:
    parts: dict[str, list[frozenset[str]]] = {}
    locations: dict[str, set[tuple[str, tuple[str, ...]]]] = {}
    for reference, instances in listed:
        parts.setdefault(reference.uid, []).append(instances)
        titles = () if reference.location else reference.ae_titles
        locations.setdefault(reference.uid, set()).add((reference.location, titles))
    listing = {uid: first.union(*others) if others else first for uid, (first, *others) in parts.items()}
    return ListedStudy(listing, locations if len(set().union(*locations.values())) > 1 else {})
