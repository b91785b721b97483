"""The manifest store: one SQLite file that a node's workers share, and that outlives a restart.

It holds manifests in their parsed form, from folders and from XDS repositories, what searches of an XDS
registry have found, and the headers of instances that were read for those searches. It keeps these rules:

- A stored manifest never changes. Its key names one version of one file or document.
- The store never decides what is published. Each process asks the folder or the registry which manifests are
  current, so a stale row, or one that another worker wrote late, publishes nothing.
- Any row may vanish at any time, and so may the file. A manifest is then read again from where it came from.
- It names patients, so it is private to the service's account, and what is deleted from it is overwritten.
"""

import contextlib
import json
import sqlite3
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from twisted.logger import Logger

from xcwado.config.settings import Limits
from xcwado.database import DatabaseFormat, DatabaseUnusable, is_damage, locked, set_aside
from xcwado.manifests.contents import AccessionNumber, ManifestContents, by_study
from xcwado.manifests.descriptions import NO_DESCRIPTIONS, ManifestDescriptions
from xcwado.manifests.model import InstanceReference, SeriesReference
from xcwado.net.runtime import Runtime
from xcwado.refusal import unavailable

T = TypeVar("T")

# `origin` stands for one folder or one affinity domain. `fetched` is NULL for a folder's manifests.
# xds/wia/header_store.py describes `headers`, and xds/wia/found.py the other tables.
MIGRATIONS = (
    """
    CREATE TABLE manifests (
        origin TEXT NOT NULL, key TEXT NOT NULL, fetched REAL, size INTEGER NOT NULL,
        studies TEXT NOT NULL, contents TEXT NOT NULL,
        UNIQUE (origin, key)
    );
    CREATE INDEX manifests_by_age ON manifests (fetched, size) WHERE fetched IS NOT NULL;
    CREATE TABLE registry_answers (
        origin TEXT NOT NULL, patient TEXT NOT NULL, id TEXT NOT NULL, found REAL NOT NULL,
        warnings TEXT NOT NULL, entries TEXT NOT NULL,
        UNIQUE (origin, patient)
    );
    CREATE INDEX registry_answers_by_age ON registry_answers (found);
    CREATE TABLE found_studies (
        origin TEXT NOT NULL, study TEXT NOT NULL, patient TEXT NOT NULL, found REAL NOT NULL,
        answer TEXT, entries TEXT,
        UNIQUE (origin, study)
    );
    CREATE INDEX found_studies_by_age ON found_studies (found)
    """,
    # Format 1 has no AE titles, so a fetched manifest that has a series with no location is fetched again.
    """
    DELETE FROM manifests WHERE fetched IS NOT NULL AND CASE WHEN json_valid(contents) THEN EXISTS (
        SELECT 1 FROM json_each(contents, '$[1]')
        WHERE CASE WHEN type = 'array' THEN json_extract(value, '$[2]') = '' END
    ) END;
    CREATE TABLE study_links (
        origin TEXT NOT NULL, id BLOB NOT NULL, patient BLOB NOT NULL, found REAL NOT NULL,
        UNIQUE (origin, id)
    );
    CREATE INDEX study_links_by_age ON study_links (found);
    CREATE TABLE headers (
        origin TEXT NOT NULL, study TEXT NOT NULL, series TEXT NOT NULL, instance TEXT NOT NULL,
        fetched REAL NOT NULL, size INTEGER NOT NULL, attributes TEXT NOT NULL,
        UNIQUE (origin, study, series, instance)
    );
    CREATE INDEX headers_by_age ON headers (fetched, size)
    """,
)
STORE_FORMAT = DatabaseFormat("a manifest store", b"XCWM", MIGRATIONS)

_THREADS = 1  # so that one process writes in the order in which it learns

log = Logger("xcwado")


class _DamagedRow(sqlite3.DatabaseError):
    """A row that cannot be decoded. SQLite has no checksums, so it does not notice such damage itself."""

    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


def _columns(*row: object) -> object:
    return row


class MemoryCache:
    """The values that were used last, up to a total of `max_bytes`. Any thread may use it."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self._bytes = 0
        self._values: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        """None if it is not here."""
        with self._lock:
            if key not in self._values:
                return None
            self._values.move_to_end(key)
            return self._values[key][0]

    def put(self, key: Hashable, value: object, size: int) -> None:
        with self._lock:
            if size <= self.max_bytes and key not in self._values:
                self._values[key] = value, size
                self._bytes += size
            while self._bytes > self.max_bytes:
                self._bytes -= self._values.popitem(last=False)[1][1]


class ManifestStore:
    """One process's access to the store. The file is opened, or made, when it is first needed.

    All methods but `run`, `configure` and `close` block, and any thread may call them. Those for manifests
    never fail: if the file cannot be used, they log that and act as if it were empty.

    `memory` keeps what this process has lately made of stored manifests, so that it need not ask again.
    """

    def __init__(self, runtime: Runtime, file: Path, limits: Limits) -> None:
        self.memory = MemoryCache(limits.manifest_cache_bytes)
        self._runtime, self._file, self._limits = runtime, file, limits
        self._lock = threading.Lock()  # guards the rest
        self._connection: sqlite3.Connection | None = None
        self._inode = 0  # of the file that the connection has open
        self._closed = False
        self._logged = ""

    def configure(self, limits: Limits) -> None:
        self._limits, self.memory.max_bytes = limits, limits.manifest_cache_bytes

    def close(self) -> None:
        """It does not wait for a thread that is using the file."""
        self._closed = True
        if self._lock.acquire(blocking=False):
            self._disconnect()
            self._lock.release()

    async def run(self, work: Callable[[], T]) -> T:
        """Do blocking work on the store in a thread. Raises a Refusal if the store fails or hangs."""
        threads = self._runtime.threads_for(self._file, "manifest store", _THREADS)
        try:
            return await threads.run(work, self._limits.first_byte_seconds)
        except DatabaseUnusable as error:
            raise unavailable("the manifest store cannot be used", str(error)) from None

    # Manifests

    def get(self, origin: str, key: str) -> ManifestContents | None:
        statement = "SELECT contents FROM manifests WHERE origin = ? AND key = ?"
        return next(iter(self._try(statement, origin, key, decode=_decoded)), None)

    def studies_by_key(self, origin: str) -> dict[str, tuple[str, ...]]:
        """The Study Instance UIDs in each manifest of one origin."""
        statement = "SELECT key, studies FROM manifests WHERE origin = ?"
        return dict(self._try(statement, origin, decode=lambda key, uids: (key, tuple(json.loads(uids)))))

    def put(self, origin: str, key: str, contents: ManifestContents, fetched: float | None = None) -> None:
        """One with the time at which it was `fetched` stays until `trim`, and any other until `keep_only`."""
        row = origin, key, fetched, contents.size, json.dumps(list(contents.studies)), _encoded(contents)
        self._try("INSERT OR REPLACE INTO manifests VALUES (?, ?, ?, ?, ?, ?)", *row)

    def keep_only(self, origin: str, keys: Collection[str]) -> None:
        statement = "DELETE FROM manifests WHERE origin = ? AND key NOT IN (SELECT value FROM json_each(?))"
        self._try(statement, origin, json.dumps(list(keys)))

    def trim(self, fetched_before: float) -> None:
        """Drop the fetched manifests that are older, and then the oldest beyond `manifest_cache_bytes`."""
        self._try(
            """
            DELETE FROM manifests WHERE rowid IN (
                SELECT id FROM (
                    SELECT rowid AS id, fetched, sum(size) OVER (ORDER BY fetched DESC, rowid DESC) AS total
                    FROM manifests WHERE fetched IS NOT NULL
                ) WHERE fetched < ? OR total > ?
            )
            """,
            fetched_before,
            self._limits.manifest_cache_bytes,
        )

    def _try(self, statement: str, *values: object, decode: Callable[..., Any] = _columns) -> list[Any]:
        try:
            return self.execute(statement, values, decode)
        except DatabaseUnusable as error:
            if str(error) != self._logged and not self._closed:
                self._logged = why = str(error)
                self._runtime.reactor.callFromThread(log.warn, "manifests are not stored: {why}", why=why)
            return []

    # The file

    def execute(
        self, statement: str, values: Sequence[object], decode: Callable[..., Any] = _columns
    ) -> list[Any]:
        """Run one statement, and return what `decode` makes of each row's columns. Raises DatabaseUnusable.

        A ValueError or TypeError from `decode` means that the file is damaged.
        """

        def work(database: sqlite3.Connection) -> list[Any]:
            with contextlib.closing(database.execute(statement, values)) as rows:
                try:
                    return [decode(*row) for row in rows]
                except (ValueError, TypeError):
                    raise _DamagedRow("a row cannot be read") from None

        return self.transact(work)

    def transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run `work`, and commit the transaction if it began one. Raises DatabaseUnusable.

        If the file turns out to be damaged, `work` runs again on a new one.
        """
        with self._lock:
            try:
                try:
                    return self._attempt(work)
                except sqlite3.Error as error:
                    if not is_damage(error):
                        raise
                self._discard_file()
                return self._attempt(work)
            except (sqlite3.Error, OSError) as error:
                self._disconnect()
                raise DatabaseUnusable(f"{self._file}: {getattr(error, 'strerror', error)}") from None

    def _attempt(self, work: Callable[[sqlite3.Connection], T]) -> T:
        if self._closed:
            raise DatabaseUnusable("the gateway is shutting down")
        if self._connection is None or self._inode != self._present_inode():
            self._disconnect()
            with locked(self._file, lambda: None):
                self._inode = self._present_inode()  # so that a file too damaged to open can be set aside
                self._connection = STORE_FORMAT.open_for_writing(self._file)
                self._inode = self._present_inode()
            self._connection.execute("PRAGMA secure_delete = ON")
            self._connection.text_factory = bytes.decode  # sqlite3's own error would quote the text
        with self._connection:
            return work(self._connection)

    def _present_inode(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return self._file.stat().st_ino
        return 0

    def _discard_file(self) -> None:
        with locked(self._file, lambda: None):
            if self._inode == self._present_inode():  # or else another worker has replaced it
                set_aside(self._file)
                message = "{file} is damaged, and has been set aside"
                self._runtime.reactor.callFromThread(log.warn, message, file=self._file)
        self._disconnect()

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()


def _encoded(contents: ManifestContents) -> str:
    references = (each.reference for listed in contents.studies.values() for each in listed)
    series = [
        [
            each.study,
            each.uid,
            each.location,
            each.retrieve_url,
            [[i.uid, i.sop_class] for i in each.instances],
            *each.ae_titles,
        ]
        for each in references
    ]
    facts = list(contents.facts.items())
    return json.dumps(
        [contents.community, series, facts, contents.accession, contents.size, contents.descriptions]
    )


def _decoded(text: str) -> ManifestContents:
    """A row of format 1 ends before the descriptions, and its series before their AE titles."""
    community, series, facts, accession, size, *described = json.loads(text)
    references = (
        SeriesReference(
            study, uid, tuple(InstanceReference(*each) for each in instances), location, url, tuple(titles)
        )
        for study, uid, location, url, instances, *titles in series
    )
    descriptions = ManifestDescriptions(*described[0]) if described else NO_DESCRIPTIONS
    accession = accession and AccessionNumber(*accession)
    return ManifestContents(community, by_study(references), dict(facts), accession, size, descriptions)
