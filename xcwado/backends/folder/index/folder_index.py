"""The blocking interface to a folder's index.

- Any number of threads and processes may read at once, and each read sees one consistent state.
- One of them scans at a time, under a lock file.
- The index holds nothing that the folder does not, so a damaged one is set aside and rebuilt.
"""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from xcwado.backends.folder.index.lookup import FileLookup, IndexLookup, LookupScope
from xcwado.backends.folder.index.scan import FolderScan, count_files
from xcwado.backends.folder.index.schema import (
    FILE_PATH,
    FILES_AND_FOLDERS,
    INDEX_FORMAT,
    OLDEST_SERVED,
    PRECEDENCE,
    IndexCounts,
    IndexState,
    has_outdated,
    state_of,
)
from xcwado.backends.folder.index.search import IndexPage, IndexSearch
from xcwado.config.settings import Limits
from xcwado.database import DatabaseUnusable, is_damage, locked, set_aside

_SKIPPED = f"""
    SELECT path, reason, NULL FROM folders WHERE reason != ''
    UNION ALL SELECT {FILE_PATH}, f.reason, NULL FROM {FILES_AND_FOLDERS} WHERE problem > 0
    UNION ALL SELECT own, '', served FROM (
        SELECT {FILE_PATH} AS own,
            first_value({FILE_PATH}) OVER (PARTITION BY study, series, uid ORDER BY {PRECEDENCE}) AS served
        FROM {FILES_AND_FOLDERS} WHERE problem = 0
    ) WHERE own != served
    ORDER BY 1
"""


class IndexUpdate(NamedTuple):
    """The outcome of one call of `FolderIndex.update`."""

    state: IndexState
    scanned: bool = False
    read: int = 0  # files opened
    rebuilt: bool = False  # the SQLite file was damaged, and has been set aside
    outdated: bool = False  # files that an earlier release indexed have yet to be read again


class FolderIndex:
    """The index of one folder, in one SQLite file.

    Its methods block, and may be called from any thread. All but `close` raise DatabaseUnusable if the file
    cannot be used.
    """

    def __init__(self, folder: Path, file: Path, limits: Limits) -> None:
        self.folder, self.file = folder, file
        self._root = os.fsencode(folder).rstrip(b"/") + b"/"
        self._limits = limits
        self._idle: list[tuple[int, sqlite3.Connection]] = []  # each with the inode that it has open
        self._closed = False
        self._opening = threading.Lock()  # so that no reader pairs an old file with a new one's side files

    def update(
        self,
        *,
        progress: Callable[[int], None] = lambda _files: None,
        now: Callable[[], float] = time.time,
        unless_after: float | None = None,
        changed_folders: Collection[int] = (),
        thorough: bool = False,
        verify: bool = False,
        has_time: Callable[[], bool] = lambda: True,
        may_take_over: Callable[[], bool] = lambda: True,
    ) -> IndexUpdate:
        """Scan the folder, unless some process has finished a scan that began after `unless_after`.

        - `progress` is often told how many files have been seen, and may raise to stop the scan.
        - `changed_folders` are the ids of folders to list whatever their times say.
        - `thorough` looks at every file, and reads the skipped ones again.
        - `verify` first checks the whole of the SQLite file.
        - `has_time` says whether to go on reading again the files that an earlier release indexed.
        - `may_take_over` says whether to replace an index of another folder, or to leave it alone.

        Raises FolderGone if the folder itself cannot be read.
        """

        def attempt() -> IndexUpdate:
            with contextlib.closing(INDEX_FORMAT.open_for_writing(self.file)) as connection:
                if verify and connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                    error = sqlite3.DatabaseError("it fails its integrity check")
                    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
                    raise error
                state = state_of(connection, self._root)
                [root] = connection.execute("SELECT root FROM state").fetchone()
                if root not in (b"", self._root) and not may_take_over():
                    return IndexUpdate(state)
                if unless_after is not None and state.began and unless_after < state.began <= now():
                    return IndexUpdate(state, outdated=has_outdated(connection))
                scan = FolderScan(connection, self._root, self.file, self._limits, progress, thorough)
                scan.run(now(), changed_folders, has_time)
                state, outdated = state_of(connection, self._root), has_outdated(connection)
                with self._read_transaction():  # keeps a connection: closing the last flushes to the disk
                    return IndexUpdate(state, True, scan.read, outdated=outdated)

        with self._as_unusable(), locked(self.file, lambda: progress(0)):
            try:
                return attempt()
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
            self._close_idle()
            with self._opening:
                set_aside(self.file)
            return attempt()._replace(rebuilt=True)

    def look_up(self, scope: LookupScope) -> IndexLookup:
        """Find the files of a study, series or instance. With no study, only the state is filled in."""
        with self._as_unusable():
            try:
                with self._read_transaction() as connection:
                    if connection is None:
                        return IndexLookup()
                    state = state_of(connection, self._root)
                    if not scope.study:
                        return IndexLookup(state)
                    return FileLookup(connection, self._root, scope).look_up(state, self.file.parent)
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
                return IndexLookup(index_damaged=True)

    def search(self, query: IndexSearch) -> IndexPage | None:
        """One page of matches, or None if the index is damaged."""
        with self._as_unusable():
            try:
                with self._read_transaction() as connection:
                    return query.page(connection) if connection else IndexPage([], undescribed=True)
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
                return None

    def counts(self) -> IndexCounts:
        """Count the rows as they stand, even in the middle of a scan."""
        with self._as_unusable(), self._read_transaction() as connection:
            return count_files(connection) if connection else IndexCounts()

    def skipped(self) -> Iterator[tuple[str, str]]:
        """For each file or folder that is not served, its path below the folder and the reason, by path."""
        with self._as_unusable(), self._read_transaction() as connection:
            for path, reason, served in connection.execute(_SKIPPED) if connection else ():
                yield os.fsdecode(path), reason or f"a duplicate of {os.fsdecode(served)}"

    def close(self) -> None:
        """Close the idle connections. The index can still be used, but keeps none open between calls."""
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop()[1].close()

    @contextlib.contextmanager
    def _as_unusable(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise DatabaseUnusable(
                f"cannot use {self.file}: {getattr(error, 'strerror', None) or error}"
            ) from None

    @contextlib.contextmanager
    def _read_transaction(self) -> Iterator[sqlite3.Connection | None]:
        """A connection, or None if a scan has yet to create the index, migrate it or give it this folder."""
        try:
            status = self.file.stat()
        except FileNotFoundError:
            status = None
        if status is None or not status.st_size:
            yield None
            return
        connection = self._connection(status.st_ino)
        try:
            connection.execute("BEGIN")
            [version] = connection.execute("PRAGMA user_version").fetchone()
            INDEX_FORMAT.check(self.file, INDEX_FORMAT.application_id, version)
            current = version >= OLDEST_SERVED
            ours = current and connection.execute("SELECT root FROM state").fetchall() == [(self._root,)]
            yield connection if ours else None
            connection.execute("COMMIT")
        except BaseException:
            connection.close()
            raise
        self._idle.append((status.st_ino, connection))
        if self._closed:
            self._close_idle()

    def _connection(self, inode: int) -> sqlite3.Connection:
        """An idle connection to the file with this inode, or else a new one."""
        with contextlib.suppress(IndexError):
            while True:
                opened, connection = self._idle.pop()
                if opened == inode:
                    return connection
                connection.close()  # the file has been deleted or set aside
        with self._opening:
            return INDEX_FORMAT.connect(self.file)[0]
