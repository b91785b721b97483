"""SQLite files that several processes share, and whose contents can be made again. Blocking.

Such a file is private to the service's account and has a format number. One that is damaged is set aside.
"""

import contextlib
import fcntl
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path


class DatabaseUnusable(Exception):
    """A database file that the operator must see to. The message is one line."""


class DatabaseFormat:
    """One kind of database file, and the steps that bring a file of that kind up to date.

    Migration n takes a file from format n to n + 1, and a new file takes them all. A released one never
    changes. `called` is what messages call such a file, and `magic` is its four-byte application id.
    """

    def __init__(self, called: str, magic: bytes, migrations: Sequence[str]) -> None:
        self.called, self.application_id, self.migrations = called, int.from_bytes(magic), migrations

    def check(self, file: Path, application_id: int, version: int) -> None:
        """Raises DatabaseUnusable for another program's file, or a later release's."""
        if application_id != self.application_id:
            raise DatabaseUnusable(f"{file} is another program's database, not {self.called}")
        if version > len(self.migrations):
            raise DatabaseUnusable(
                f"{file} is {self.called} of format {version}, from a later release; this one reads up to "
                f"format {len(self.migrations)}. Upgrade xcwado, or delete the file to have it rebuilt"
            )

    def inspect(self, file: Path) -> None:
        """Raises DatabaseUnusable or OSError, and creates nothing. Not for a process that has it open."""
        with file.open("rb") as opened:
            head = opened.read(100)
        if len(head) == 100 and head.startswith(b"SQLite format 3\0"):
            self.check(file, int.from_bytes(head[68:72]), int.from_bytes(head[60:64]))

    def connect(self, file: Path) -> tuple[sqlite3.Connection, int]:
        """A connection to an existing file, and that file's format."""
        database = sqlite3.connect(
            f"{file.absolute().as_uri()}?mode=rw", uri=True, isolation_level=None, check_same_thread=False
        )
        try:
            [application_id], [version] = (
                database.execute(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
            )
            self.check(file, application_id, version)
            database.execute("PRAGMA synchronous = NORMAL")
        except BaseException:
            database.close()
            raise
        return database, version

    def open_for_writing(self, file: Path) -> sqlite3.Connection:
        """Creates or migrates the file as needed. Only for the holder of the lock."""
        if not file.exists() or not file.stat().st_size:
            self._create(file)
        database, version = self.connect(file)
        try:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA journal_size_limit = 4194304")
            self._migrate(database, version)
        except BaseException:
            database.close()
            raise
        return database

    def _migrate(self, database: sqlite3.Connection, version: int) -> None:
        for number, step in enumerate(self.migrations[version:], version + 1):
            database.executescript(f"BEGIN IMMEDIATE; {step}; PRAGMA user_version = {number}; COMMIT")
            database.execute("PRAGMA wal_checkpoint")  # `inspect` reads the version from the main file

    def _create(self, file: Path) -> None:
        """Under another name, so that no reader meets half of it. Its side files get the same mode."""
        new = Path(f"{file}.new")
        new.unlink(missing_ok=True)
        _remove_side_files(new)
        new.touch(0o600)
        with contextlib.closing(sqlite3.connect(new, isolation_level=None)) as database:
            database.execute("PRAGMA synchronous = OFF")  # if a crash spoils it, it is made again
            database.execute(f"PRAGMA application_id = {self.application_id}")
            self._migrate(database, 0)
            database.execute("PRAGMA journal_mode = WAL")
        _remove_side_files(file)
        new.replace(file)


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _remove_side_files(file: Path) -> None:
    for suffix in ("-wal", "-shm", "-journal"):
        Path(f"{file}{suffix}").unlink(missing_ok=True)


def set_aside(file: Path) -> None:
    """Only the latest is kept. Only for the holder of the lock."""
    file.chmod(0o600)
    file.replace(f"{file}.damaged")
    _remove_side_files(file)


@contextlib.contextmanager
def locked(file: Path, waiting: Callable[[], None]) -> Iterator[None]:
    """The right to write, among all threads and processes. `waiting` may raise, to give up."""
    for folder in reversed(file.parents):
        if not folder.is_dir():
            folder.mkdir(0o700, exist_ok=True)
    descriptor = os.open(f"{file}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                waiting()
                time.sleep(0.02)
        yield
    finally:
        os.close(descriptor)
