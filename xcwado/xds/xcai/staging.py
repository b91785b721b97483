"""Room on disk for instances that cannot be passed on as they arrive.

Each stage is a file with no name, readable by this process alone, so the kernel removes it when it is closed
or the process dies.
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
T = TypeVar("T")

_BATCH_BYTES = MIB
_BACKLOG_BYTES = 2 * MIB
_MAX_VECTOR = 512
_THREADS = 4  # for writing and reading back, and as many again for what is derived
_SPARED_BYTES = 256 * MIB  # of a disk that the audit spool may share


class StagingFull(Exception):
    """The message says why, for the operator."""


class _Window(io.RawIOBase):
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
    """The room that all of a process's stages share."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.used = 0

    def open(self, settings: Settings, drained: Callable[[], None]) -> "StagingFile":
        return StagingFile(self, settings, drained)


class StagingFile:
    """One request's file in the staging folder.

    While it is `backlogged`, append no more than is already on its way; `drained` says when to go on. A disk
    that gives nothing for `silence_seconds` counts as one that cannot be written.
    """

    def __init__(self, staging: StagingArea, settings: Settings, drained: Callable[[], None]) -> None:
        self._staging, self._folder, self._drained = staging, settings.staging_folder, drained
        self._quota = settings.limits.staging_bytes // settings.workers
        self._seconds = settings.limits.silence_seconds
        self._threads = staging.runtime.threads_for(self._folder, "staging", _THREADS)
        self.window_threads = staging.runtime.threads_for(self._folder, "deriving", _THREADS)
        self._file: BinaryIO | None = None
        self._turns = DeferredLock()
        self._open = threading.Lock()  # so that no window reads from a descriptor that has been reused
        self._pending: list[Piece] = []
        self._size = self._taken = self._written = 0
        self.intact = 0  # how far it can be read, even if a write has failed
        self._fault = ""
        self._closed = False

    @property
    def backlogged(self) -> bool:
        return self._size - self._written > _BACKLOG_BYTES and not self._fault

    def append(self, piece: Piece) -> Extent:
        """Raises NoRoom."""
        if not self._size and self._threads.is_stuck(self._seconds):
            self._fault = self._silence
        if self._fault or self._closed:
            raise StagingFull(self._fault)
        if self._staging.used + len(piece) > self._quota:
            raise StagingFull(f"limits.staging_bytes is used up ({self._quota} bytes for each worker)")
        self._staging.used += len(piece)
        self._size += len(piece)
        self._pending.append(piece)
        if self._size - self._taken >= _BATCH_BYTES:
            self._flush()
        return self._size - len(piece), len(piece)

    def _flush(self) -> None:
        pieces, offset = self._pending, self._taken
        self._pending, self._taken = [], self._size
        self._in_time(partial(self._write, pieces, offset)).addBoth(self._flushed, self._size)

    def _flushed(self, outcome: Failure | None, end: int) -> None:
        if outcome is not None:
            self._fault = self._fault or f"staging failed with {type(outcome.value).__name__}"
        self._written = end
        if not self._closed and not self.backlogged:
            self._drained()

    def _in_turn(self, work: Callable[[], T]) -> Deferred[T]:
        """Cancelling the result leaves the work in its place, so the file is never closed under it."""
        result: Deferred[T] = Deferred()
        self._turns.run(self._threads.run, work).chainDeferred(result)
        return result

    def _in_time(self, work: Callable[[], T]) -> Deferred[T]:
        """The same, but it fails with OSError if the disk hangs."""
        return self._in_turn(work).addTimeout(self._seconds, self._staging.runtime.clock, self._timed_out)

    def _timed_out(self, _outcome: object, _seconds: float) -> NoReturn:
        self._fault = self._fault or self._silence
        raise OSError(0, self._silence)

    @property
    def _silence(self) -> str:
        return f"the staging folder {self._folder} gave nothing for {self._seconds:g} s"

    def _write(self, pieces: list[Piece], offset: int) -> None:
        if self._fault or self._closed:
            return
        try:
            if self._file is None:
                self._folder.mkdir(0o700, parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115 - see `close`
            disk = os.fstatvfs(self._file.fileno())
            if disk.f_bavail * disk.f_frsize < _SPARED_BYTES:
                raise OSError(0, "its disk is nearly full")
            for start in range(0, len(pieces), _MAX_VECTOR):
                some = pieces[start : start + _MAX_VECTOR]
                written = os.pwritev(self._file.fileno(), some, offset)
                if written < sum(map(len, some)):
                    raise OSError(0, "its disk is full")
                self.intact = offset = offset + written
        except OSError as error:
            self._fault = f"the staging folder {self._folder} cannot be written: {error.strerror}"

    async def settle(self) -> None:
        """Wait until all that was appended can be read. Raises NoRoom if any of it was lost."""
        if self._pending:
            self._flush()
        if self._size:
            with contextlib.suppress(OSError):  # it is the fault
                await self._in_time(lambda: None)
        if self._fault:
            raise StagingFull(self._fault)

    def read(self, extents: Sequence[Extent]) -> Deferred[list[bytes]]:
        """Raises OSError."""
        return self._in_time(partial(self._read, extents))

    def _read(self, extents: Sequence[Extent]) -> list[bytes]:
        assert self._file is not None
        found = [os.pread(self._file.fileno(), size, offset) for offset, size in extents]
        if any(len(data) < size for data, (_, size) in zip(found, extents, strict=True)):
            raise OSError(0, "a staged file is shorter than what was written")
        return found

    def window(self, extent: Extent) -> BinaryIO:
        """One settled extent as a file, for a thread. Reading it raises OSError once the stage is closed."""
        return io.BufferedReader(_Window(self._read_into, extent))

    def _read_into(self, buffer: memoryview, offset: int) -> int:
        with self._open:
            if self._file is None or self._file.closed:
                raise OSError(0, "the instance is no longer staged")
            return os.preadv(self._file.fileno(), [buffer], offset)

    def close(self) -> None:
        if self._closed:
            return
        self._closed, self._pending = True, []
        if self._taken:
            self._in_turn(self._remove).addBoth(self._removed)
        else:
            self._removed(None)

    def _remove(self) -> None:
        with self._open:
            if self._file is not None:
                self._file.close()

    def _removed(self, _: object) -> None:
        self._staging.used -= self._size
