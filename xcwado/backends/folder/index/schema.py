"""The tables of a folder's index, and the pieces of SQL that its readers and its writer share. Blocking.

- `state` has one row, about the last scan that finished.
- `folders` and `files` have a row for each one seen. A file is good if its `problem` is 0 (see FileProblem),
  and its `stamp` shows whether it has changed since it was read.
- `gone` remembers deleted instances, so that a request for one gets a 410.
- `descriptions` has the study and series attributes that files share, and `studies` a summary of each study.
  `stale` lists the studies whose summaries are out of date.
- `unplaced` lists the bad files that name no study.
"""

import sqlite3
from enum import IntEnum
from typing import NamedTuple

from xcwado.database import DatabaseFormat

# Paths are bytes below the image folder; a folder's ends in "/", and the top one's is empty.
MIGRATIONS = (
    """
    CREATE TABLE state (
        root BLOB NOT NULL DEFAULT x'', volume TEXT NOT NULL DEFAULT '', cursor INTEGER NOT NULL DEFAULT 0,
        began REAL, cost REAL NOT NULL DEFAULT 0,
        instances INTEGER NOT NULL DEFAULT 0, skipped INTEGER NOT NULL DEFAULT 0,
        damaged INTEGER NOT NULL DEFAULT 0, unreadable INTEGER NOT NULL DEFAULT 0,
        unplaced INTEGER NOT NULL DEFAULT 0, counted INTEGER NOT NULL DEFAULT 0
    );
    INSERT INTO state DEFAULT VALUES;
    CREATE TABLE folders (
        id INTEGER PRIMARY KEY, path BLOB NOT NULL UNIQUE,
        stamp TEXT NOT NULL DEFAULT '', reason TEXT NOT NULL DEFAULT ''
    );
    CREATE TABLE files (
        id INTEGER PRIMARY KEY, folder INTEGER NOT NULL, name BLOB NOT NULL, stamp TEXT NOT NULL,
        problem INTEGER NOT NULL, reason TEXT NOT NULL,
        study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL, number INTEGER,
        sop_class TEXT NOT NULL, transfer_syntax TEXT NOT NULL,
        patient_id TEXT NOT NULL, issuer TEXT NOT NULL, universal_id TEXT NOT NULL,
        universal_id_type TEXT NOT NULL, patient_name TEXT NOT NULL,
        UNIQUE (folder, name)
    );
    CREATE INDEX files_by_uid ON files (study, series, uid, problem);
    CREATE INDEX files_skipped ON files (id) WHERE problem > 0;
    CREATE TABLE gone (
        id INTEGER PRIMARY KEY, study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL,
        UNIQUE (study, series, uid)
    );
    """,
    # For searches. Attributes are DICOM JSON; a good file without a description has yet to be read again.
    """
    ALTER TABLE files ADD COLUMN description INTEGER;
    ALTER TABLE files ADD COLUMN attributes TEXT;
    CREATE INDEX files_undescribed ON files (id) WHERE problem = 0 AND description IS NULL;
    CREATE TABLE descriptions (
        id INTEGER PRIMARY KEY, study TEXT NOT NULL, digest BLOB NOT NULL, text TEXT NOT NULL,
        UNIQUE (study, digest)
    );
    CREATE TABLE studies (
        study TEXT NOT NULL UNIQUE, moment TEXT NOT NULL, ascii INTEGER NOT NULL,
        attributes TEXT NOT NULL, series TEXT NOT NULL
    );
    CREATE INDEX studies_by_moment ON studies (moment, study);
    CREATE TABLE stale (study TEXT PRIMARY KEY) WITHOUT ROWID;
    INSERT INTO stale SELECT DISTINCT study FROM files
    """,
    # `start` is where the data set begins in a file that needs a preamble and file meta made for it.
    # Hidden folders go. Skipped files are read again, and nothing is fresh until they have been; one without
    # a series may have had half of its study's UID. Good files follow, by `outdated`: see Outdated.
    """
    ALTER TABLE files ADD COLUMN start INTEGER;
    ALTER TABLE files ADD COLUMN outdated INTEGER NOT NULL DEFAULT 1;
    CREATE TABLE unplaced (
        study TEXT NOT NULL, series TEXT NOT NULL, uid TEXT NOT NULL, patient_id TEXT NOT NULL
    );
    CREATE INDEX unplaced_by_study ON unplaced (study);
    CREATE TEMP TABLE hidden (step TEXT);
    INSERT INTO hidden VALUES
        ('/.'), ('/#recycle/'), ('/#snapshot/'), ('/$recycle.bin/'), ('/@eadir/'), ('/@recently-snapshot/'),
        ('/@recycle/'), ('/__macosx/'), ('/lost+found/'), ('/recycler/'), ('/system volume information/'),
        ('/~snapshot/');
    CREATE TEMP TABLE dropped AS SELECT f.id FROM files f CROSS JOIN folders d ON d.id = f.folder
        WHERE EXISTS (SELECT 1 FROM hidden WHERE instr(lower('/' || path), step));
    INSERT OR IGNORE INTO stale SELECT study FROM files WHERE id IN dropped;
    DELETE FROM files WHERE id IN dropped;
    DELETE FROM folders WHERE EXISTS (SELECT 1 FROM hidden WHERE instr(lower('/' || path), step));
    DROP TABLE hidden;
    DROP TABLE dropped;
    UPDATE files SET stamp = '', outdated = 0, study = CASE series WHEN '' THEN '' ELSE study END
        WHERE problem > 0;
    UPDATE files SET outdated = 2 WHERE problem = 0 AND (description IS NULL OR patient_id = '');
    DROP INDEX files_undescribed;
    CREATE INDEX files_outdated ON files (outdated, id) WHERE outdated > 0;
    UPDATE state SET counted = 0, began = min(began, 0)
    """,
)
INDEX_FORMAT = DatabaseFormat("an index", b"XCWI", MIGRATIONS)
OLDEST_SERVED = 3  # an index of an earlier format may list deleted copies, so is migrated before it is read

# Pieces of SQL. CROSS JOIN makes SQLite take `files` as the outer loop.
FILES_AND_FOLDERS = "files f CROSS JOIN folders d ON d.id = f.folder"
FILE_PATH = "CAST(path || name AS BLOB)"
IN_ORDER = "number IS NULL, number, uid"  # of the instances of a series
# Of duplicates, the least is served. A name that begins with a dot is often that of a backup, so comes last.
PRECEDENCE = "CAST((substr(name, 1, 1) = x'2e') || path || name AS BLOB)"


class Outdated(IntEnum):
    """Why a good file's row, made by an earlier release, must be read again.

    The numbers are part of the index's format.
    """

    SEEMS_RIGHT = 1  # but its reader missed elements out of order, and some kinds of damage
    UNDESCRIBED = 2  # it has no attributes for searches, or no Patient ID


class IndexCounts(NamedTuple):
    """The numbers of instances in an index, and of files that are not served."""

    instances: int = 0
    skipped: int = 0  # files that are not served, duplicates too
    damaged: int = 0  # DICOM files that cannot be served
    unreadable: int = 0  # files and folders
    unplaced: int = 0  # damaged files that name no study


class IndexState(NamedTuple):
    """What an index records of the last scan that finished."""

    began: float | None = None  # None if no scan has finished
    cost: float = 0  # CPU seconds spent on looking for changes
    counts: IndexCounts = IndexCounts()


def state_of(database: sqlite3.Connection, root: bytes) -> IndexState:
    """The recorded state, or an empty one if the index is of another folder than `root`."""
    row = database.execute(
        "SELECT began, cost, instances, skipped, damaged, unreadable, unplaced FROM state WHERE root = ?",
        (root,),
    ).fetchone()
    return IndexState(row[0], row[1], IndexCounts(*row[2:])) if row else IndexState()


def has_outdated(database: sqlite3.Connection) -> bool:
    return bool(database.execute("SELECT 1 FROM files WHERE outdated > 0 LIMIT 1").fetchall())


def has_undescribed(database: sqlite3.Connection) -> bool:
    """Whether some good file has yet to be read again before searches can match it."""
    query = f"SELECT 1 FROM files WHERE {outdated_as(Outdated.UNDESCRIBED)} LIMIT 1"
    return bool(database.execute(query).fetchall())


def outdated_as(kind: Outdated) -> str:
    """An SQL condition on `files`. Its first half lets SQLite use the partial index."""
    return f"outdated > 0 AND outdated = {kind:d}"


def served_files(columns: str, where: str) -> str:
    """SQL for a table of the good files within one study. Of duplicates, it has the first by PRECEDENCE."""
    return f"""(
        SELECT series, uid, number, {columns}, min({PRECEDENCE})
        FROM {FILES_AND_FOLDERS}
        WHERE {where} AND problem = 0 GROUP BY series, uid
    )"""
