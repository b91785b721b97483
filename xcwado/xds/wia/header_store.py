"""The headers that searches have read from sources, as the manifest store keeps them.

A row of `headers` has one instance's searchable attributes, as DICOM JSON. Its `origin` stands for the
affinity domain, the source, and whatever that source was told of the caller. A row publishes nothing: it is
looked up only for an instance that a current manifest lists.
"""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from hashlib import sha256
from typing import NamedTuple
from weakref import WeakValueDictionary

from twisted.internet.defer import DeferredLock

from xcwado.config.settings import Limits
from xcwado.database import DatabaseUnusable
from xcwado.manifests.store import ManifestStore

_RETRY_METADATA_SECONDS = 600


class SeriesAtSource(NamedTuple):
    """A series as one source shows it to one kind of caller. `source` is any text that tells those apart."""

    source: str
    study: str
    series: str


class StoredHeaders:
    """One affinity domain's headers in the manifest store, and what its searches share while they read them.

    Headers last for `xds_study_seconds`, and take up to `manifest_cache_bytes` of the file.
    """

    def __init__(self, store: ManifestStore, origin: str, limits: Limits, now: Callable[[], float]) -> None:
        self._store, self._origin, self._limits, self._now = store, origin, limits, now
        self._locks: WeakValueDictionary[SeriesAtSource, DeferredLock] = WeakValueDictionary()
        self._no_metadata_until: dict[str, float] = {}

    def lock(self, series: SeriesAtSource) -> DeferredLock:
        """Held while a series is read from its source, so that searches that come together read it once."""
        return self._locks.setdefault(series, DeferredLock())

    def refuses_metadata(self, community: str) -> bool:
        return self._now() < self._no_metadata_until.get(community, 0)

    def note_refusal(self, community: str) -> None:
        """Note that a community gave an instance but not its metadata. It may audit each such refusal."""
        self._no_metadata_until[community] = self._now() + _RETRY_METADATA_SECONDS

    async def load(self, series: SeriesAtSource, instances: Sequence[str]) -> dict[str, str]:
        """The stored headers of these instances, by SOP Instance UID. Raises Refusal."""
        statement = """
            SELECT instance, attributes FROM headers WHERE origin = ? AND study = ? AND series = ?
            AND instance IN (SELECT value FROM json_each(?)) AND fetched > ?
        """
        values = (*self._key(series), json.dumps(instances), self._expired_at)
        return dict(await self._store.run(partial(self._store.execute, statement, values, _checked)))

    async def save(self, series: SeriesAtSource, headers: Mapping[str, str]) -> None:
        key, now = self._key(series), self._now()
        rows = [(*key, uid, now, len(text), text) for uid, text in headers.items()]
        await self._write("INSERT OR REPLACE INTO headers VALUES (?, ?, ?, ?, ?, ?, ?)", rows)

    async def trim(self) -> None:
        """Drop the headers that have expired, and then the oldest beyond `manifest_cache_bytes`."""
        statement = """
            DELETE FROM headers WHERE rowid IN (
                SELECT id FROM (
                    SELECT rowid AS id, fetched, sum(size) OVER (ORDER BY fetched DESC, rowid DESC) AS total
                    FROM headers
                ) WHERE fetched <= ? OR total > ?
            )
        """
        await self._write(statement, [(self._expired_at, self._limits.manifest_cache_bytes)])

    @property
    def _expired_at(self) -> float:
        return self._now() - self._limits.xds_study_seconds

    def _key(self, series: SeriesAtSource) -> tuple[str, str, str]:
        origin = sha256(json.dumps([self._origin, series.source]).encode()).hexdigest()[:32]
        return origin, series.study, series.series

    async def _write(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        """A store that cannot be written, as on a full disk, only makes later searches read again."""

        def write(database: sqlite3.Connection) -> None:
            database.execute("BEGIN IMMEDIATE")
            database.executemany(statement, rows)

        def attempt() -> None:
            with suppress(DatabaseUnusable):
                self._store.transact(write)

        await self._store.run(attempt)


def _checked(instance: str, attributes: str) -> tuple[str, str]:
    """Raises ValueError or TypeError for a damaged row."""
    dataset = json.loads(attributes)
    if not isinstance(dataset, dict) or not all(isinstance(each, dict) for each in dataset.values()):
        raise TypeError
    return instance, attributes
