"""Finding the files of a study, series or instance in the index, and checking them on disk. Blocking."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from xcwado.backends.folder.index.examine import FileProblem, stamp_of
from xcwado.backends.folder.index.schema import (
    FILE_PATH,
    FILES_AND_FOLDERS,
    IN_ORDER,
    PRECEDENCE,
    IndexState,
    served_files,
)
from xcwado.backends.folder.index.unplaced import unplaced_files
from xcwado.backends.folder.snapshot import PAGE, InstanceSnapshot, Record
from xcwado.backends.folder.stored import FileVersion, StoredInstance
from xcwado.dicom.header import Patient
from xcwado.manifests.model import Listing

SAMPLED_SERIES = 16  # for a thumbnail

_FILES = f"""
    SELECT f.id, {FILE_PATH}, folder, f.stamp, series, uid, start, sop_class, transfer_syntax,
        patient_id, issuer, universal_id, universal_id_type, patient_name
    FROM {FILES_AND_FOLDERS}
"""
_COPIES = f"{_FILES} WHERE study = ? AND series = ? AND uid = ? AND problem = 0 ORDER BY {PRECEDENCE}"
# A file that was cut before it named its series may be a copy of an instance in any.
_WITHOUT_GOOD_COPY = """
    study = ?1 AND problem > 0 AND CASE series
        WHEN '' THEN uid NOT IN (SELECT uid FROM files WHERE study = ?1 AND problem = 0)
        ELSE NOT EXISTS (SELECT 1 FROM files WHERE (study, series, uid, problem) = (?1, f.series, f.uid, 0))
    END
"""
_LACKING = (
    f"SELECT DISTINCT series, uid, CASE uid WHEN '' THEN id END FROM files f WHERE {_WITHOUT_GOOD_COPY}"
)
_BAD_FILES = f"""
    SELECT series, uid, {FILE_PATH}, f.stamp, problem, f.reason
    FROM {FILES_AND_FOLDERS} WHERE {_WITHOUT_GOOD_COPY}
"""
# Problems of a file's content, which only writing to it can mend.
_OF_CONTENT = (FileProblem.DAMAGED, FileProblem.UNIDENTIFIED, FileProblem.NOT_DICOM)


class LookupScope(NamedTuple):
    """The study, series or instance that a request is about."""

    study: str
    series: str = ""
    instance: str = ""
    only: Listing | None = None  # what is published; nothing else exists
    sample: bool = False  # just the middle one of each of the first series, for a thumbnail


class FileDamage(NamedTuple):
    """The reason why the files of a scope are bad, and since when they have been unchanged."""

    reason: str  # of the file that changed last; it quotes nothing from the file
    since: float  # when that file changed


class IndexLookup(NamedTuple):
    """The result of a look-up: the instances found, and every reason to think that some are missing."""

    state: IndexState = IndexState()
    instances: Sequence[StoredInstance] = ()
    lacking: int = 0  # instances that belong, but have no good file
    damage: FileDamage | None = None  # if there are no instances, and that is the only cause
    unplaced: bool = False  # a file that names no study may belong
    whole: bool = False  # nothing that was asked for can be missing, whatever else the folder holds
    changed_folders: frozenset[int] = frozenset()  # ids of those with a file that is not as it was indexed
    gone: bool = False  # there are no instances, but there once were
    index_damaged: bool = False  # the SQLite file could not be read


@lru_cache(maxsize=16)
def _patient(*fields: str) -> Patient | None:
    return Patient(*fields) if any(fields) else None


def _instance(root: bytes, study: str, record: Record) -> StoredInstance:
    path, size, modified, series, uid, start, sop_class, syntax, *who = record
    file, patient = os.fsdecode(root + path), _patient(*who)
    return StoredInstance(
        file, FileVersion(size, modified), study, series, uid, sop_class, syntax, patient, start
    )


class FileLookup:
    """One look-up of a scope, within one read transaction. Call `look_up` once.

    A file that has changed since it was indexed is never returned; an unchanged duplicate may take its place.
    """

    def __init__(self, database: sqlite3.Connection, root: bytes, scope: LookupScope) -> None:
        """`root` ends in "/"."""
        self._database, self._root, self._scope = database, root, scope
        self._changed_folders: set[int] = set()
        self._changed = 0  # instances of which no file is as it was indexed
        self._listed = [uids for series, uids in (scope.only or {}).items() if scope.series in ("", series)]
        named = {"study": scope.study, "series": scope.series, "uid": scope.instance}
        self._values = {column: uid for column, uid in named.items() if uid}
        self._where = " AND ".join(f"{column} = :{column}" for column in self._values)

    def look_up(self, state: IndexState, scratch: Path) -> IndexLookup:
        """`scratch` is a private folder, for the list of a large study."""
        scope = self._scope
        instances = InstanceSnapshot(self._records(), partial(_instance, self._root, scope.study), scratch)
        lookup = IndexLookup(state, instances, changed_folders=frozenset(self._changed_folders))
        all_published = scope.only is not None and len(instances) == sum(map(len, self._listed))
        if instances and (scope.instance or scope.sample or all_published):
            return lookup._replace(whole=True)
        damaged = self._database.execute(_LACKING, (scope.study,))
        unplaced = unplaced_files(self._database, scope.study) if state.counts.unplaced else ()
        return lookup._replace(
            lacking=self._changed + sum(self._may_hold(series, uid) for series, uid, _ in damaged),
            damage=None if instances or self._changed else self._damage(),
            unplaced=any(self._may_hold(each.series, each.uid) for each in unplaced),
            gone=not instances and self._is_gone(),
        )

    @cached_property
    def _published(self) -> frozenset[str]:
        """The SOP Instance UIDs that are published within the scope, whatever their series."""
        return frozenset().union(*self._listed)

    def _may_hold(self, series: str, uid: str) -> bool:
        """Whether a file with these UIDs may be within the scope. A UID that is "" may be any."""
        scope = self._scope
        if (series and scope.series not in ("", series)) or scope.instance not in ("", uid):
            return False
        if scope.only is None:
            return True
        listed = scope.only.get(series, frozenset()) if series else self._published
        return uid in listed if uid else bool(listed)

    def _damage(self) -> FileDamage | None:
        """The latest damage in the scope, or None if a bad file is changing or is bad for another cause.

        It goes by the time of the last status change, which a copy that preserves times cannot set back.
        """
        latest = None
        rows = self._database.execute(_BAD_FILES, (self._scope.study,)).fetchall()
        for series, uid, path, stamp, problem, reason in rows:
            if not self._may_hold(series, uid):
                continue
            if problem not in _OF_CONTENT or (status := self._status_if_unchanged(path, stamp)) is None:
                return None
            if latest is None or status.st_ctime > latest.since:
                latest = FileDamage(reason, status.st_ctime)
        return latest

    def _status_if_unchanged(self, path: bytes, stamp: str) -> os.stat_result | None:
        try:
            status = os.stat(self._root + path)  # noqa: PTH116 - a Path costs more than the call
        except OSError:
            return None
        return status if stamp_of(status) == stamp else None

    def _is_gone(self) -> bool:
        rows = self._database.execute(f"SELECT series, uid FROM gone WHERE {self._where}", self._values)
        return any(self._may_hold(*row) for row in rows)

    def _served_ids(self) -> Iterator[int]:
        """The ids of the rows to serve, in order.

        The patient is left out of this query, since SQLite may spill a large sort to a folder that is not
        private.
        """
        rows = self._database.execute(
            f"SELECT series, uid, id FROM {served_files('f.id', self._where)} ORDER BY series, {IN_ORDER}",
            self._values,
        )
        wanted = rows if self._scope.only is None else (row for row in rows if self._may_hold(*row[:2]))
        if not self._scope.sample:
            yield from map(itemgetter(2), wanted)
            return
        for _, members in islice(groupby(wanted, itemgetter(0)), SAMPLED_SERIES):
            ids = [row[2] for row in members]
            yield ids[len(ids) // 2]

    def _records(self) -> Iterator[Record]:
        served_ids = self._served_ids()
        while ids := list(islice(served_ids, PAGE)):
            found = self._database.execute(f"{_FILES} WHERE f.id IN ({','.join('?' * len(ids))})", ids)
            rows = {row[0]: row for row in found}
            for row in map(rows.__getitem__, ids):
                if record := self._record(row) or self._first_good_copy(*row[4:6]):
                    yield record
                else:
                    self._changed += 1

    def _record(self, row: Record) -> Record | None:
        """The snapshot's record for a row of _FILES, or None if its file is not as it was indexed."""
        _, path, folder, stamp = row[:4]
        if status := self._status_if_unchanged(path, stamp):
            return (path, status.st_size, status.st_mtime_ns) + row[4:]  # noqa: RUF005 - this is quicker
        self._changed_folders.add(folder)
        return None

    def _first_good_copy(self, series: str, uid: str) -> Record | None:
        copies = self._database.execute(_COPIES, (self._scope.study, series, uid)).fetchall()
        return next(filter(None, map(self._record, copies)), None)
