"""Temporary disk space for instances that cannot be passed on as they arrive. Front and backend both use it.

A staging file has no name, so only this process can read it, and the kernel removes it when it is closed or
the process dies. All disk I/O runs in threads.
"""

import contextlib
import io
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, BinaryIO, NoReturn, TypeVar

from twisted.internet.defer import Deferred, DeferredLock
from twisted.python.failure import Failure

from xcwado.config.settings import MIB, Settings
from xcwado.net.records import Piece
from xcwado.net.runtime import Runtime

Extent = tuple[int, int]  # offset and size
StagingFileOpener = Callable[[Callable[[], None]], "StagingFile"]  # takes the file's `drained` callback
T = TypeVar("T")

_BATCH_BYTES = MIB
_BACKLOG_BYTES = 2 * MIB
_MAX_VECTOR = 512
_THREADS = 4  # for writing and reading back, and as many again for `open_extent`'s readers
_SPARED_BYTES = 256 * MIB  # left free on the disk, which the audit spool may share


class StagingFull(Exception):
    """Data could not be staged: the quota is used up, or the disk failed. The message is for the operator."""


class _ExtentReader(io.RawIOBase):
    """One extent of a staging file, as a seekable file of its own."""

    def __init__(self, read_into: Callable[[memoryview, int], int], extent: Extent) -> None:
        self._read_into = read_into
        self._start, self._size = extent
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer)[: max(self._size - self._position, 0)]
        count = self._read_into(room, self._start + self._position)
        self._position += count
        return count


class StagingArea:
    """The count of staged bytes in one process, which its files share against `limits.staging_bytes`."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.used = 0  # bytes

    def open(self, settings: Settings, drained: Callable[[], None]) -> "StagingFile":
        return StagingFile(self, settings, drained)


class StagingFile:
    """One request's append-only temporary file, written in the background.

    While it is `backlogged`, pause the source of the data, and resume when `drained` is called. Await `flush`
    before reading, and call `close` to give the space back. A disk that does not respond for
    `limits.silence_seconds` counts as one that cannot be written.
    """

    def __init__(self, area: StagingArea, settings: Settings, drained: Callable[[], None]) -> None:
        self._area, self._folder, self._drained = area, settings.staging_folder, drained
        self._quota = settings.limits.staging_bytes // settings.workers
        self._timeout = settings.limits.silence_seconds
        self._threads = area.runtime.threads_for(self._folder, "staging", _THREADS)
        self.reader_threads = area.runtime.threads_for(self._folder, "deriving", _THREADS)
        self._file: BinaryIO | None = None
        self._queue = DeferredLock()
        self._file_lock = threading.Lock()  # so that no thread reads from a descriptor that has been reused
        self._pending: list[Piece] = []
        self._size = self._submitted = self._written = 0
        self.readable_size = 0  # the bytes that are on disk, even if a later write has failed
        self._error = ""
        self._closed = False

    @property
    def backlogged(self) -> bool:
        return self._size - self._written > _BACKLOG_BYTES and not self._error

    def append(self, piece: Piece) -> Extent:
        """Queue `piece` for writing, and return where it will be. Raises `StagingFull`."""
        if not self._size and self._threads.is_stuck(self._timeout):
            self._error = self._timeout_message
        if self._error or self._closed:
            raise StagingFull(self._error)
        if self._area.used + len(piece) > self._quota:
            raise StagingFull(f"limits.staging_bytes is used up ({self._quota} bytes for each worker)")
        self._area.used += len(piece)
        self._size += len(piece)
        self._pending.append(piece)
        if self._size - self._submitted >= _BATCH_BYTES:
            self._write_pending()
        return self._size - len(piece), len(piece)

    def _write_pending(self) -> None:
        pieces, offset = self._pending, self._submitted
        self._pending, self._submitted = [], self._size
        self._enqueue_with_timeout(partial(self._write, pieces, offset)).addBoth(
            self._write_ended, self._size
        )

    def _write_ended(self, outcome: Failure | None, end: int) -> None:
        if outcome is not None:
            self._error = self._error or f"staging failed with {type(outcome.value).__name__}"
        self._written = end
        if not self._closed and not self.backlogged:
            self._drained()

    def _enqueue(self, work: Callable[[], T]) -> Deferred[T]:
        """Run `work` in a thread, after all earlier work.

        Cancelling the result leaves the work in the queue, so the file is never closed under it.
        """
        result: Deferred[T] = Deferred()
        self._queue.run(self._threads.run, work).chainDeferred(result)
        return result

    def _enqueue_with_timeout(self, work: Callable[[], T]) -> Deferred[T]:
        """Like `_enqueue`, but fails with `OSError` if the disk hangs."""
        return self._enqueue(work).addTimeout(self._timeout, self._area.runtime.clock, self._timed_out)

    def _timed_out(self, _outcome: object, _timeout: float) -> NoReturn:
        self._error = self._error or self._timeout_message
        raise OSError(0, self._timeout_message)

    @property
    def _timeout_message(self) -> str:
        return f"the staging folder {self._folder} gave nothing for {self._timeout:g} s"

    def _write(self, pieces: list[Piece], offset: int) -> None:
        if self._error or self._closed:
            return
        try:
            if self._file is None:
                self._folder.mkdir(0o700, parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115 - see `close`
            disk = os.fstatvfs(self._file.fileno())
            if disk.f_bavail * disk.f_frsize < _SPARED_BYTES:
                raise OSError(0, "its disk is nearly full")
            for start in range(0, len(pieces), _MAX_VECTOR):
                vector = pieces[start : start + _MAX_VECTOR]
                written = os.pwritev(self._file.fileno(), vector, offset)
                if written < sum(map(len, vector)):
                    raise OSError(0, "its disk is full")
                self.readable_size = offset = offset + written
        except OSError as error:
            self._error = f"the staging folder {self._folder} cannot be written: {error.strerror}"

    async def flush(self) -> None:
        """Wait until all that was appended can be read. Raises `StagingFull` if any of it was lost."""
        if self._pending:
            self._write_pending()
        if self._size:
            with contextlib.suppress(OSError):  # a timeout, which has set `_error`
                await self._enqueue_with_timeout(lambda: None)
        if self._error:
            raise StagingFull(self._error)

    def read(self, extents: Sequence[Extent]) -> Deferred[list[bytes]]:
        """Read flushed extents in a thread. The result fails with `OSError` if the disk does."""
        return self._enqueue_with_timeout(partial(self._read, extents))

    def _read(self, extents: Sequence[Extent]) -> list[bytes]:
        assert self._file is not None
        found = [os.pread(self._file.fileno(), size, offset) for offset, size in extents]
        if any(len(data) < size for data, (_, size) in zip(found, extents, strict=True)):
            raise OSError(0, "a staged file is shorter than what was written")
        return found

    def open_extent(self, extent: Extent) -> BinaryIO:
        """Return a flushed extent as a file. Reads block, and raise `OSError` once this file is closed."""
        return io.BufferedReader(_ExtentReader(self._read_into, extent))

    def _read_into(self, buffer: memoryview, offset: int) -> int:
        with self._file_lock:
            if self._file is None or self._file.closed:
                raise OSError(0, "the instance is no longer staged")
            return os.preadv(self._file.fileno(), [buffer], offset)

    def close(self) -> None:
        if self._closed:
            return
        self._closed, self._pending = True, []
        if self._submitted:
            self._enqueue(self._remove).addBoth(self._removed)
        else:
            self._removed(None)

    def _remove(self) -> None:
        with self._file_lock:
            if self._file is not None:
                self._file.close()

    def _removed(self, _: object) -> None:
        self._area.used -= self._size
