"""Which file holds which instance. Blocking, and safe for several threads and processes at once."""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from xcwado.backends.folder import database
from xcwado.backends.folder.database import Counts, State, Unusable
from xcwado.backends.folder.examine import stamp_of
from xcwado.backends.folder.finder import Finder, Page
from xcwado.backends.folder.scan import Scan, tally
from xcwado.backends.folder.stored import Instance, Version
from xcwado.config.settings import Limits
from xcwado.dicomweb.header import Patient

_JOINED = "FROM files f CROSS JOIN folders d ON d.id = f.folder"
_CANDIDATES = (
    "SELECT series, uid, number, problem, path, name, folder, f.stamp, sop_class, transfer_syntax,"
    f" patient_id, issuer, universal_id, universal_id_type, patient_name {_JOINED}"
)
_PATH = "CAST(path || name AS BLOB)"
_SKIPPED = f"""
    SELECT path, reason, NULL FROM folders WHERE reason != ''
    UNION ALL SELECT {_PATH}, f.reason, NULL {_JOINED} WHERE problem > 0
    UNION ALL SELECT own, '', served FROM (
        SELECT {_PATH} AS own, min({_PATH}) OVER (PARTITION BY study, series, uid) AS served
        {_JOINED} WHERE problem = 0
    ) WHERE own != served
    ORDER BY 1
"""


class Update(NamedTuple):
    state: State
    scanned: bool = False
    read: int = 0  # files opened
    rebuilt: bool = False  # the file was damaged, and has been set aside
    undescribed: bool = False  # another scan is needed before searches know every file


class Look(NamedTuple):
    """What the index has for a study, series or instance, checked against the files."""

    state: State = State()
    instances: tuple[Instance, ...] = ()
    lacking: int = 0  # instances that belong, but have no good file
    suspects: frozenset[int] = frozenset()  # folders with a file that is no longer as it was indexed
    gone: bool = False
    index_damaged: bool = False


class Index:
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
        suspects: Collection[int] = (),
        thorough: bool = False,
        verify: bool = False,
        at_leisure: Callable[[], bool] = lambda: True,
    ) -> Update:
        """Scan, unless some process has finished a scan that began after `unless_after`.

        `progress` may raise, to stop. `thorough` looks at every file, and reads the skipped ones again.
        `verify` first checks the whole of the SQLite file. Files from an index of format 1 are read again
        while `at_leisure`. Raises FolderGone and Unusable.
        """

        def attempt() -> Update:
            with contextlib.closing(database.open_for_writing(self.file)) as connection:
                if verify and connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                    error = sqlite3.DatabaseError("it fails its integrity check")
                    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
                    raise error
                state = database.state_of(connection, self._root)
                if unless_after is not None and state.began and unless_after < state.began <= now():
                    return Update(state, undescribed=database.has_undescribed(connection))
                scan = Scan(connection, self._root, self.file, self._limits, progress, thorough)
                scan.run(now(), suspects, at_leisure)
                state, undescribed = (
                    database.state_of(connection, self._root),
                    database.has_undescribed(connection),
                )
                with self._reading():  # one stays open, or each scan would end by flushing to the disk
                    return Update(state, True, scan.read, undescribed=undescribed)

        with self._explained(), database.locked(self.file, lambda: progress(0)):
            try:
                return attempt()
            except sqlite3.DatabaseError as error:
                if not database.is_damage(error):
                    raise
            self._close_idle()
            with self._opening:
                database.set_aside(self.file)
            return attempt()._replace(rebuilt=True)

    def look(self, study: str, series: str, instance: str) -> Look:
        """With no study, only the state. Raises Unusable."""
        where, values = "study = ?", [study]
        if series:  # a file that was cut before it named its series may belong to any
            where, values = f"{where} AND series IN (?, '')", [*values, series]
        if instance:
            where, values = f"{where} AND uid = ?", [*values, instance]
        with self._explained():
            try:
                with self._reading() as connection:
                    if connection is None:
                        return Look()
                    state = database.state_of(connection, self._root)
                    if not study:
                        return Look(state)
                    rows = connection.execute(f"{_CANDIDATES} WHERE {where}", values).fetchall()
                    if not rows:
                        gone = connection.execute(f"SELECT 1 FROM gone WHERE {where} LIMIT 1", values)
                        return Look(state, gone=bool(gone.fetchall()))
            except sqlite3.DatabaseError as error:
                if not database.is_damage(error):
                    raise
                return Look(index_damaged=True)
        return self._checked(state, study, rows)

    def _checked(self, state: State, study: str, rows: list[Any]) -> Look:
        chosen: dict[tuple[str, str], tuple[int | None, Instance]] = {}
        suspects = set()
        rows.sort(key=lambda row: row[4] + row[5])  # of duplicates, the first by path is served
        for series, uid, number, problem, path, name, folder, stamp, sop_class, syntax, *who in rows:
            if problem or (series, uid) in chosen:
                continue
            file = self.folder / os.fsdecode(path + name)
            try:
                status = file.stat()
            except OSError:
                status = None
            if status is None or stamp_of(status) != stamp:
                suspects.add(folder)
                continue
            patient = Patient(*who) if any(who) else None
            instance = Instance(file, Version.of(status), study, series, uid, sop_class, syntax, patient)
            chosen[series, uid] = number, instance
        served = {uid for _, uid in chosen}
        lacking = {
            uid or row[2] + row[3]
            for series, uid, *row in rows
            if (series, uid) not in chosen and (series or uid not in served)
        }
        ordered = sorted(chosen.values(), key=lambda c: (c[1].series, c[0] is None, c[0] or 0, c[1].uid))
        return Look(state, tuple(instance for _, instance in ordered), len(lacking), frozenset(suspects))

    def search(self, finder: Finder) -> Page | None:
        """None if the index is damaged. Raises Unusable."""
        with self._explained():
            try:
                with self._reading(oldest_format=2) as connection:
                    return finder.page(connection) if connection else Page([], undescribed=True)
            except sqlite3.DatabaseError as error:
                if not database.is_damage(error):
                    raise
                return None

    def counts(self) -> Counts:
        """As the index stands, even in the middle of a scan."""
        with self._explained(), self._reading() as connection:
            return tally(connection) if connection else Counts()

    def skipped(self) -> Iterator[tuple[str, str]]:
        """The path below the folder and the reason, by path."""
        with self._explained(), self._reading() as connection:
            for path, reason, served in connection.execute(_SKIPPED) if connection else ():
                yield os.fsdecode(path), reason or f"a duplicate of {os.fsdecode(served)}"

    def close(self) -> None:
        """It can still be used, but keeps nothing open."""
        self._closed = True
        self._close_idle()

    def _close_idle(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop()[1].close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise Unusable(f"cannot use {self.file}: {getattr(error, 'strerror', None) or error}") from None

    @contextlib.contextmanager
    def _reading(self, oldest_format: int = 1) -> Iterator[sqlite3.Connection | None]:
        """One snapshot. None if a scan has yet to create the index, migrate it or give it this folder."""
        try:
            status = self.file.stat()
        except FileNotFoundError:
            status = None
        if status is None or not status.st_size:
            yield None
            return
        connection = self._take(status.st_ino)
        try:
            connection.execute("BEGIN")
            [version] = connection.execute("PRAGMA user_version").fetchone()
            database.check_format(self.file, database.APPLICATION_ID, version)
            current = version >= oldest_format
            ours = current and connection.execute("SELECT root FROM state").fetchall() == [(self._root,)]
            yield connection if ours else None
            connection.execute("COMMIT")
        except BaseException:
            connection.close()
            raise
        self._idle.append((status.st_ino, connection))
        if self._closed:
            self._close_idle()

    def _take(self, inode: int) -> sqlite3.Connection:
        with contextlib.suppress(IndexError):
            while True:
                opened, connection = self._idle.pop()
                if opened == inode:
                    return connection
                connection.close()  # the file has been deleted or set aside
        with self._opening:
            return database.connect(self.file)[0]
