"""One scan, which brings an index into line with its folder. Blocking; memory does not grow with the folder.

- A folder is listed only if its own times have changed, as they do when a file comes or goes.
- A file that is rewritten in place leaves those times alone, so each scan also checks every skipped file, and
  some of the rest in rotation.
- What is new is committed as it is found, so an interrupted scan loses little.
- What has gone is removed at the very end, so that a study which is being moved never looks smaller than it
  is.
"""

import errno
import os
import sqlite3
import stat
import time
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from xcwado.backends.folder.index.describe import FileDescriber
from xcwado.backends.folder.index.examine import ExaminedFile, FileProblem, examine, stamp_of
from xcwado.backends.folder.index.schema import (
    FILES_AND_FOLDERS,
    IndexCounts,
    Outdated,
    has_undescribed,
    outdated_as,
)
from xcwado.backends.folder.index.summary import refresh_summary, store_description
from xcwado.backends.folder.index.unplaced import UNPLACED, refresh_unplaced
from xcwado.config.settings import Limits
from xcwado.folders import entries, is_hidden

RECHECKED_FILES = 2000  # in each scan, in rotation; a folder with no more than this is always listed in full
TOMBSTONES = 100_000  # deleted instances that are remembered
LEAST_REREAD = 200  # outdated files that a scan reads again even if it has no time to spare
SETTLED_SECONDS = 2.0  # file times are coarse: a second change so soon after the first may not show

_TABLES = ("files", "folders", "gone", "descriptions", "studies", "stale", "unplaced", "state")
_BATCH = 500
_COMMIT_SECONDS = 0.5
_ABSENT = (errno.ENOENT, errno.ENOTDIR)
_ADD_TOMBSTONES = "INSERT OR REPLACE INTO gone (study, series, uid) SELECT study, series, uid FROM files"
_STORE = (
    "INSERT OR REPLACE INTO files (id, folder, name, stamp, problem, reason, study, series, uid, number,"
    " sop_class, transfer_syntax, patient_id, issuer, universal_id, universal_id_type, patient_name,"
    f" description, attributes, start, outdated) VALUES ({', '.join('?' * 20)}, 0)"
)
_FILES = f"SELECT f.id, f.folder, d.path, f.name FROM {FILES_AND_FOLDERS} WHERE f.id > ?"


class FolderGone(Exception):
    """The error for an image folder that cannot itself be read. The message says why."""


def count_files(database: sqlite3.Connection) -> IndexCounts:
    def count(rows: str, *values: int) -> int:
        return int(database.execute(f"SELECT count(*) FROM {rows}", values).fetchone()[0])

    instances = count("(SELECT DISTINCT study, series, uid FROM files WHERE problem = 0)")
    having = "files WHERE problem > 0 AND problem = ?"
    return IndexCounts(
        instances,
        count("files") - instances,
        count(having, FileProblem.DAMAGED) + count(having, FileProblem.UNIDENTIFIED),
        count(having, FileProblem.UNREADABLE) + count("folders WHERE reason != ''"),
        count(f"files WHERE {UNPLACED}"),
    )


class FolderScan:
    """One scan of a folder into an index. Call `run` once, on a connection that no other scan has used.

    The caller must be the only writer of the database. Afterwards, `read` is the number of files that were
    opened.
    """

    def __init__(
        self,
        database: sqlite3.Connection,
        root: bytes,
        index_file: Path,
        limits: Limits,
        progress: Callable[[int], None],
        thorough: bool,
    ) -> None:
        """`root` ends in "/". `progress` is often told how many files have been seen, and may raise."""
        self.read = 0
        self._seen = 0
        self._reread_skipped = thorough
        self._database, self._sql = database, database.execute
        self._root, self._limits, self._progress, self._thorough = root, limits, progress, thorough
        self._index_folder, self._index_name = index_file.parent.stat(), os.fsencode(index_file.name)
        self._check = lambda: progress(self._seen)
        self._describer = FileDescriber(limits, self._check)
        self._description_id = lru_cache(64)(partial(store_description, database))
        self._reading_cost = 0.0
        self._committed = time.monotonic()

    def run(
        self, began: float, changed_folders: Collection[int], has_time: Callable[[], bool] = lambda: True
    ) -> None:
        """Scan, and record `began` as the scan's time. Raises FolderGone, and whatever `progress` raises.

        The other parameters are those of `FolderIndex.update`.
        """
        sql, started = self._sql, time.thread_time()
        for table in ("seen", "lost_files", "lost_folders"):
            sql(f"CREATE TEMP TABLE {table} (id INTEGER PRIMARY KEY)")
        sql("BEGIN IMMEDIATE")
        self._adopt_root()
        self._check_root()
        [files] = sql("SELECT count(*) FROM (SELECT 1 FROM files LIMIT ?)", (RECHECKED_FILES + 1,)).fetchone()
        list_all = self._thorough or files <= RECHECKED_FILES
        if not list_all:
            self._recheck_files()
        self._read_outdated_files(has_time)
        self._walk(lambda folder: list_all or folder in changed_folders)
        if sql("DELETE FROM lost_files").rowcount + sql("DELETE FROM lost_folders").rowcount:
            self._reread_skipped = False
            self._walk(lambda _: False)  # what was lost may have moved to where the walk had already been
        volume = self._check_root()  # had the disk gone meanwhile, all would seem deleted
        self._remove_lost()
        if not sql("SELECT counted FROM state").fetchone()[0]:
            counts = "instances = ?, skipped = ?, damaged = ?, unreadable = ?, unplaced = ?"
            sql(f"UPDATE state SET {counts}, counted = 1", count_files(self._database))
            refresh_unplaced(self._database)
        cost = 0 if self._thorough else time.thread_time() - started - self._reading_cost
        sql("UPDATE state SET began = ?, cost = ?, volume = ?", (began, cost, volume))
        if not has_undescribed(self._database):
            while studies := sql(f"SELECT study FROM stale LIMIT {_BATCH}").fetchall():
                for [study] in studies:
                    refresh_summary(self._database, study)
                    self._step()
        sql("COMMIT")

    def _adopt_root(self) -> None:
        """Empty the index if it is not of this folder."""
        if self._sql("SELECT root FROM state").fetchone() != (self._root,):
            for table in _TABLES:
                self._sql(f"DELETE FROM {table}")
            self._sql("INSERT INTO state (root) VALUES (?)", (self._root,))
            self._sql("INSERT INTO folders (path) VALUES (x'')")

    def _check_root(self) -> str:
        """The device and inode of the folder. Raises FolderGone if it is unreadable or seems unmounted."""
        try:
            status = os.lstat(self._root + b".")  # the "." makes this need search permission
            empty = not any(map(self._shows_content, entries(self._root)))
        except OSError as error:
            raise FolderGone(error.strerror) from None
        volume = f"{status.st_dev} {status.st_ino}"
        known, instances = self._sql("SELECT volume, instances FROM state").fetchone()
        if empty and instances and volume != known:
            raise FolderGone("an empty folder has taken its place, as when a disk is not mounted")
        return volume

    def _shows_content(self, entry: os.DirEntry[bytes]) -> bool:
        """Whether an entry shows that the disk is mounted. A bare mount point may hold a ".keep"."""
        top = "SELECT id FROM folders WHERE path = x''"
        served = f"SELECT 1 FROM files WHERE folder = ({top}) AND name = ? AND problem = 0"
        return not is_hidden(entry.name) or bool(self._sql(served, (entry.name,)).fetchall())

    def _paged(self, query: str, after: int = 0) -> Iterator[Any]:
        """The rows of a query on a table that changes meanwhile. Each must begin with its id."""
        while rows := self._sql(f"{query} LIMIT {_BATCH}", (after,)).fetchall():
            yield from rows
            after = rows[-1][0]

    def _step(self) -> None:
        """Report progress, and commit if it is time to."""
        self._progress(self._seen)
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self._sql("COMMIT")
            self._sql("BEGIN IMMEDIATE")
            self._committed = time.monotonic()

    def _invalidate_counts(self) -> None:
        self._sql("UPDATE state SET counted = 0 WHERE counted")

    def _recheck_files(self) -> None:
        """Check the next RECHECKED_FILES files, and every skipped one, for changes in place."""
        [cursor] = self._sql("SELECT cursor FROM state").fetchone()
        due = self._sql(f"{_FILES} ORDER BY f.id LIMIT ?", (cursor, RECHECKED_FILES)).fetchall()
        self._sql("UPDATE state SET cursor = ?", (due[-1][0] if len(due) == RECHECKED_FILES else 0,))
        for rows in (due, self._paged(f"{_FILES} AND f.problem > 0 ORDER BY f.id")):
            for _, folder, path, name in rows:
                self._recheck(folder, path, name)

    def _read_outdated_files(self, has_time: Callable[[], bool]) -> None:
        kinds = Outdated.UNDESCRIBED, Outdated.SEEMS_RIGHT
        rows = (
            row for kind in kinds for row in self._paged(f"{_FILES} AND {outdated_as(kind)} ORDER BY f.id")
        )
        for count, (_, folder, path, name) in enumerate(rows):
            if count >= LEAST_REREAD and not has_time():
                return
            self._recheck(folder, path, name, again=True)

    def _recheck(self, folder: int, path: bytes, name: bytes, *, again: bool = False) -> None:
        """Update a known file's row. If the file is gone, have the walk list its folder."""
        if self._update_file(folder, path, name, again=again) is None:
            self._sql("UPDATE folders SET stamp = '' WHERE id = ?", (folder,))

    def _walk(self, forced: Callable[[int], bool]) -> None:
        """Scan every folder. The table is the queue: a new folder gets a higher id than any before it."""
        query = "SELECT id, path, stamp, reason FROM folders WHERE id > ? ORDER BY id"
        for folder, path, stamp, reason in self._paged(query):
            self._scan_folder(folder, path, stamp, reason, forced(folder))

    def _scan_folder(self, folder: int, path: bytes, old_stamp: str, old_reason: str, forced: bool) -> None:
        self._step()
        stamp = reason = ""
        try:
            status = os.lstat(self._root + (path[:-1] or b"."))
            if not stat.S_ISDIR(status.st_mode):
                raise OSError(errno.ENOTDIR, "it is no longer a folder")
            if stamp_of(status) == old_stamp and not forced:
                return
            settled = abs(time.time() - status.st_ctime) >= SETTLED_SECONDS
            # A folder that has lost files gets no stamp, in case this scan ends before they are removed.
            if self._list_folder(folder, path, os.path.samestat(status, self._index_folder)) and settled:
                stamp = stamp_of(status)
        except OSError as error:
            if not path:
                raise FolderGone(error.strerror) from None
            if error.errno in _ABSENT:
                below = (
                    "INSERT OR IGNORE INTO lost_folders SELECT id FROM folders WHERE path >= ? AND path < ?"
                )
                self._sql(below, (path, path[:-1] + b"0"))  # "0" follows "/"
            else:
                reason = f"cannot be read: {error.strerror}"
        if (stamp, reason) != (old_stamp, old_reason):
            self._sql("UPDATE folders SET stamp = ?, reason = ? WHERE id = ?", (stamp, reason, folder))
        if reason != old_reason:
            self._invalidate_counts()

    def _list_folder(self, folder: int, path: bytes, holds_index: bool) -> bool:
        """Update the rows of a folder's entries. Returns whether every known file is still there."""
        self._sql("DELETE FROM seen")
        for entry in entries(self._root + path):
            if entry.is_dir(follow_symlinks=False):
                self._sql("INSERT OR IGNORE INTO folders (path) VALUES (?)", (path + entry.name + b"/",))
                self._step()
            elif holds_index and entry.name.startswith(self._index_name):
                continue  # closing any descriptor of a database would drop SQLite's locks on it
            elif (row := self._update_file(folder, path, entry.name)) is not None:
                self._sql("INSERT OR IGNORE INTO seen VALUES (?)", (row,))
        lost = "INSERT OR IGNORE INTO lost_files SELECT id FROM files WHERE folder = ? AND id NOT IN seen"
        return not self._sql(lost, (folder,)).rowcount

    def _update_file(self, folder: int, path: bytes, name: bytes, *, again: bool = False) -> int | None:
        """Bring one file's row up to date. Returns its id, or None if there is no such file."""
        self._seen += 1
        self._step()
        full = self._root + path + name
        known = self._sql(
            "SELECT id, stamp, problem, reason, study, series, uid FROM files WHERE folder = ? AND name = ?",
            (folder, name),
        ).fetchone()
        started = None
        try:
            status = os.stat(full)  # noqa: PTH116 - a Path costs more than the call, and takes no bytes
            stamp = stamp_of(status)
            if known and known[1] == stamp and not (again or (self._reread_skipped and known[2])):
                return int(known[0])
            started = time.thread_time()
            found = self._examine(full, status)
            if found.problem and abs(time.time() - status.st_ctime) < SETTLED_SECONDS:
                stamp = ""
        except OSError as error:
            stamp, found = "", ExaminedFile(FileProblem.UNREADABLE, f"cannot be read: {error.strerror}")
            if error.errno in (*_ABSENT, errno.ELOOP):
                if not os.path.lexists(full):
                    return None
                found = ExaminedFile(FileProblem.BROKEN_LINK, "a link that leads nowhere")
        row = self._store(folder, name, stamp, found, known)
        if started is not None:
            self._reading_cost += time.thread_time() - started
        return row

    def _examine(self, path: bytes, status: os.stat_result) -> ExaminedFile:
        if stat.S_ISDIR(status.st_mode):
            return ExaminedFile(FileProblem.NOT_A_FILE, "a link to a folder, which is not followed")
        if not stat.S_ISREG(status.st_mode):
            return ExaminedFile(FileProblem.NOT_A_FILE, "not a regular file")
        self.read += 1
        return examine(path, self._limits, self._check, self._describer)

    def _store(self, folder: int, name: bytes, stamp: str, found: ExaminedFile, known: Any) -> int:
        """Write a file's row in place of `known`, its old row or None. Returns the row's id."""
        header = found.header
        uids = header.study, header.series, header.sop_instance
        if known:
            if not header.study and known[4]:
                uids = known[4:]  # a file that no longer names its study still leaves a gap in it
            if found.problem and known[1:] == (stamp, found.problem, found.reason, *uids):
                return int(known[0])
            if known[4] and known[4:] != uids:
                self._sql(f"{_ADD_TOMBSTONES} WHERE id = ?", (known[0],))
        self._invalidate_counts()
        for study in {uids[0], known[4] if known else ""} - {""}:
            self._sql("INSERT OR IGNORE INTO stale VALUES (?)", (study,))
        text = found.description
        values = (
            *(known[0] if known else None, folder, name, stamp, found.problem, found.reason, *uids),
            *(found.number, header.sop_class, header.transfer_syntax, *(header.patient or ("",) * 5)),
            *((self._description_id(header.study, text.shared), text.own) if text else (None, None)),
            found.start,
        )
        row = self._sql(_STORE, values)
        return row.lastrowid or 0

    def _remove_lost(self) -> None:
        sql = self._sql
        sql("INSERT OR IGNORE INTO lost_files SELECT id FROM files WHERE folder IN lost_folders")
        sql(f"{_ADD_TOMBSTONES} WHERE id IN lost_files AND study != ''")
        sql("INSERT OR IGNORE INTO stale SELECT study FROM files WHERE id IN lost_files")
        removed = sql("DELETE FROM files WHERE id IN lost_files").rowcount
        if removed + sql("DELETE FROM folders WHERE id IN lost_folders").rowcount:
            self._invalidate_counts()
        sql("DELETE FROM gone WHERE id <= (SELECT max(id) FROM gone) - ?", (TOMBSTONES,))
