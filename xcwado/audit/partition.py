"""One process's share of the spool on disk: a locked folder of numbered segments, and the senders' cursors.

Everything here is plain blocking I/O. Only `append` and `roll` may be called on the reactor's thread: they
write to the page cache, which takes microseconds and survives the death of the process.
"""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from xcwado.audit import journal

MAIN_PARTITION = "main"
_CURSORS = "cursors.json"


class PartitionBusy(Exception):
    """The error for a partition that another process has locked."""


class UnknownSpoolFormat(Exception):
    """The error for a segment that a later release of xcwado wrote."""


class SpoolPosition(NamedTuple):
    """A place in a partition: the number of a segment, and a byte offset in it."""

    segment: int
    offset: int


def partition_folders(spool: Path) -> list[Path]:
    """The partitions of a spool. Whatever else is there, such as lost+found, is left alone."""
    return sorted(
        path for pattern in (MAIN_PARTITION, "worker-*", "reader-*") for path in spool.glob(pattern)
    )


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"{number:012d}.log"


def segment_sizes(folder: Path) -> dict[int, int]:
    """The size of each segment by its number, oldest first."""
    sizes = {}
    for path in sorted(folder.glob("[0-9]" * 12 + ".log")):
        with contextlib.suppress(FileNotFoundError):
            sizes[int(path.stem)] = path.stat().st_size
    return sizes


def read_cursors(folder: Path) -> dict[str, SpoolPosition]:
    """How far each repository has confirmed. If the file is damaged, all is sent again and nothing lost."""
    try:
        stored = json.loads((folder / _CURSORS).read_bytes())
        return {url: SpoolPosition(int(segment), int(offset)) for url, (segment, offset) in stored.items()}
    except (FileNotFoundError, ValueError, TypeError, AttributeError):
        return {}


def read_lines(folder: Path, start: SpoolPosition, end: int, size: int) -> bytes:
    """About `size` bytes from `start`, ending with a line or at the offset `end`."""
    with segment_path(folder, start.segment).open("rb") as file:
        file.seek(start.offset)
        data = file.read(min(size, end - start.offset))
        if not data.endswith(b"\n"):
            data += file.readline(end - start.offset - len(data))
        return data


def check_format(folder: Path, numbers: Iterable[int]) -> None:
    """Raise UnknownSpoolFormat if a later release wrote any of these segments."""
    for number in numbers:
        with segment_path(folder, number).open("rb") as file:
            first = file.readline(100)
        if first.startswith(journal.MAGIC) and first.endswith(b"\n") and first not in journal.KNOWN_HEADERS:
            raise UnknownSpoolFormat(
                f"{segment_path(folder, number)} was written by a later release of xcwado"
            )


class SpoolPartition:
    """A folder of segment files that this process has locked, and alone may append to.

    Opening one creates the folder if it is absent, turns the drafts that its last owner left into final
    records (`recovered` counts them), and starts a new segment. That raises PartitionBusy, UnknownSpoolFormat
    or OSError. The lock is held until `close`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(0o700, exist_ok=True)
        self._directory = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        self._file = -1
        self._retired: list[int] = []  # files that were rolled over and are not yet flushed
        self._torn = False  # the last write left half a line
        try:
            self._lock_and_recover()
        except BaseException:
            self.close()
            raise

    def _lock_and_recover(self) -> None:
        try:
            fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PartitionBusy from None
        self.sizes = segment_sizes(self.folder)
        check_format(self.folder, self.sizes)
        self.cursors = read_cursors(self.folder)
        self.size = sum(self.sizes.values())
        # Number past any cursor too: after a power cut one may name a segment that never reached the disk.
        self.current = max([0, *self.sizes, *(cursor.segment for cursor in self.cursors.values())])
        recovered = journal.finalize_drafts(self._since_last_snapshot())
        self.recovered = len(recovered)
        self.roll(recovered)
        self.flush(self.files_to_flush())

    def _since_last_snapshot(self) -> list[bytes]:
        """The latest segments, back to one that begins with a whole copy of the open drafts."""
        segments: list[bytes] = []
        for number in reversed(self.sizes):
            segments.insert(0, segment_path(self.folder, number).read_bytes())
            if b"\n" + journal.SNAPSHOT_END in segments[0]:
                break
        return segments

    @property
    def start(self) -> SpoolPosition:
        return SpoolPosition(next(iter(self.sizes)), 0)

    @property
    def end(self) -> SpoolPosition:
        return SpoolPosition(self.current, self.sizes[self.current])

    def append(self, line: bytes) -> None:
        """Raise OSError unless the whole line was written."""
        if self._torn:
            line = b"\n" + line
        written = os.write(self._file, line)
        self.sizes[self.current] += written
        self.size += written
        self._torn = written < len(line)
        if self._torn:
            raise OSError(0, "No space left on device")

    def roll(self, carried: Iterable[bytes]) -> None:
        """Start a new segment with the lines `carried`. If that fails, the old one stays in use."""
        head = b"".join([journal.HEADER, *carried, journal.SNAPSHOT_END])
        path = segment_path(self.folder, self.current + 1)
        file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND, 0o600)
        try:
            if os.write(file, head) < len(head):
                raise OSError(0, "No space left on device")
        except OSError:
            os.close(file)
            path.unlink()
            raise
        if self._file >= 0:
            self._retired.append(self._file)
        self._file, self._torn = file, False
        self.current += 1
        self.sizes[self.current] = len(head)
        self.size += len(head)

    def files_to_flush(self) -> list[int]:
        """Take the descriptors for one call of `flush`, which may then run in another thread."""
        retired, self._retired = self._retired, []
        return [*retired, self._file]

    def flush(self, files: list[int]) -> None:
        """Sync the files and the folder to the disk, and close all but the last, current, file."""
        try:
            for file in files:
                os.fsync(file)
            os.fsync(self._directory)
        finally:
            for file in files[:-1]:
                os.close(file)

    def save_cursors(self, cursors: Mapping[str, SpoolPosition]) -> None:
        scratch = self.folder / f"{_CURSORS}.new"
        scratch.write_text(json.dumps(cursors))
        scratch.replace(self.folder / _CURSORS)

    def delete(self, numbers: Iterable[int]) -> None:
        """Remove the files of these segments. It changes no attribute, so may run in another thread."""
        for number in numbers:
            segment_path(self.folder, number).unlink(missing_ok=True)

    def forget(self, numbers: Iterable[int]) -> None:
        """Drop deleted segments from `sizes` and `size`."""
        for number in numbers:
            self.size -= self.sizes.pop(number)

    def close(self) -> None:
        for file in (*self._retired, self._file, self._directory):
            if file >= 0:
                os.close(file)
        self._retired, self._file, self._directory = [], -1, -1
