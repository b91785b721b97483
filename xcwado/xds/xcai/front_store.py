"""Front: the folder in which a node's workers keep the asynchronous requests that they have accepted.

Each request is a file of JSON lines: the `AcceptedRequest`, and then an `AttemptState` for each change. The
last whole state counts. The format's number is in the file's name, so a release leaves a later one's alone.

A process owns a request while it holds the lock on that file. The kernel frees the lock when the process
dies, and any other may then take the request over. This is no SQLite file, as the indexes are, because its
contents cannot be made again: damage must cost one request and not all of them.
"""

import contextlib
import fcntl
import os
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

import msgspec
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from xcwado import database
from xcwado.config.settings import MIB, Limits
from xcwado.net.runtime import Runtime, start_task
from xcwado.refusal import Refusal, unavailable
from xcwado.xds.xcai.front_accepted import AcceptedRequest, AttemptState

T = TypeVar("T")

MAX_BYTES = 256 * MIB  # of all the requests
_SUFFIX, _UNFINISHED = ".v1", ".new"
_DAMAGED = "damaged"  # the name of the latest file that could not be read
_LOCK_SECONDS = 5

log = Logger("xcwado")


@dataclass(eq=False)
class OwnedRequest:
    """A stored request that this process owns. Only the store's thread uses the descriptor."""

    path: Path
    request: AcceptedRequest
    state: AttemptState
    descriptor: int = -1


@dataclass
class Takeover:
    """The result of one search for requests that have no owner."""

    taken: list[OwnedRequest] = field(default_factory=list)
    damaged: int = 0
    others: int = 0  # that another process owns, or may yet leave
    problems: set[str] = field(default_factory=set)  # for the operator


class RequestStore:
    """One process's access to the folder. All its work runs in one thread, in the order of the calls."""

    def __init__(self, runtime: Runtime, folder: Path) -> None:
        self._runtime, self._folder = runtime, folder

    def _run(self, work: Callable[[], T], seconds: float | None = None) -> Deferred[T]:
        return self._runtime.threads_for(self._folder, "accepted requests", 1).run(work, seconds)

    async def add(self, request: AcceptedRequest, state: AttemptState, limits: Limits) -> OwnedRequest:
        """Return once the request is on the disk. Raises a 503 Refusal, and then nothing is kept."""
        owned = OwnedRequest(self._folder / f"{secrets.token_hex(16)}{_SUFFIX}", request, state)
        try:
            await self._run(partial(_create, owned, limits.pending_replies), limits.silence_seconds)
        except _Full:
            raise unavailable("too many asynchronous requests are waiting for their answers") from None
        except (OSError, Refusal) as error:
            if isinstance(error, OSError) or error.status == 504:  # or else the work was never queued
                self.remove(owned)  # a slow disk may yet finish the file
            raise unavailable("the gateway cannot store the request", _describe(error)) from None
        return owned

    def take_over(self) -> Deferred[Takeover]:
        """Take every request that has no owner. Do not cancel this, or they would stay locked."""
        return self._run(partial(_take_over, self._folder))

    async def save(self, owned: OwnedRequest, limits: Limits) -> None:
        """Write the request's state. A failure is only logged, since the answer matters more."""
        try:
            await self._run(partial(_append, owned, _line(owned.state)), limits.silence_seconds)
        except (OSError, Refusal) as error:
            _log_failure(owned, error)

    def release(self, owned: OwnedRequest) -> None:
        """Write the request's state, and leave the request to another process."""
        self._start(owned, partial(_release, owned, _line(owned.state)))

    def remove(self, owned: OwnedRequest) -> None:
        """A file that cannot be removed stays locked, or it would be taken over and answered without end."""
        self._start(owned, partial(_remove, owned))

    def _start(self, owned: OwnedRequest, work: Callable[[], None]) -> None:
        async def run() -> None:
            await self._run(work)

        start_task(run(), partial(_log_failure, owned))


def _describe(error: BaseException) -> str:
    return (error.strerror or "") if isinstance(error, OSError) else str(error)


def _log_failure(owned: OwnedRequest, error: BaseException) -> None:
    log.error(
        "request {id}: {path} cannot be changed: {why}",
        id=owned.request.request_id,
        path=owned.path,
        why=_describe(error),
    )


# All that follows blocks.


class _Full(Exception):
    pass


def _line(state: AttemptState) -> bytes:
    """The line break comes first, so that a line which a crash has cut does not spoil the next."""
    return b"\n" + msgspec.json.encode(state)


def _folder_lock(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Held to count the files and add one, and to list them, so no file is seen before it has its lock."""
    deadline = time.monotonic() + _LOCK_SECONDS

    def waiting() -> None:
        if time.monotonic() > deadline:
            raise OSError(0, "another process holds the folder's lock")

    return database.locked(folder / "folder", waiting)


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix in (_SUFFIX, _UNFINISHED)]


def _create(owned: OwnedRequest, max_requests: int) -> None:
    data = msgspec.json.encode(owned.request) + _line(owned.state)
    folder, unfinished = owned.path.parent, owned.path.with_suffix(_UNFINISHED)
    with _folder_lock(folder):
        sizes = {path.stem: _size(path) for path in _files(folder)}
        if len(sizes) >= max_requests or sum(sizes.values()) + len(data) > MAX_BYTES:
            raise _Full
        owned.descriptor = os.open(unfinished, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(owned.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _write(owned.descriptor, data)
    os.fsync(owned.descriptor)
    unfinished.rename(owned.path)
    for each in (folder, folder.parent):  # the folder itself may be new
        directory = os.open(each, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def _write(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def _append(owned: OwnedRequest, line: bytes) -> None:
    _write(owned.descriptor, line)
    os.fsync(owned.descriptor)


def _release(owned: OwnedRequest, line: bytes) -> None:
    try:
        _append(owned, line)
    finally:
        _unlock(owned)


def _remove(owned: OwnedRequest) -> None:
    if owned.descriptor >= 0:  # or else the file was never made
        for path in (owned.path.with_suffix(_UNFINISHED), owned.path):
            path.unlink(missing_ok=True)
        _unlock(owned)


def _unlock(owned: OwnedRequest) -> None:
    descriptor, owned.descriptor = owned.descriptor, -1
    os.close(descriptor)


def later_formats(folder: Path) -> list[str]:
    """Return a line for the operator about each request that this release cannot read."""
    later = sorted(path for path in folder.glob("*.v[0-9]*") if path.suffix != _SUFFIX)
    return [f"{path} is a later release's, and is left for it" for path in later]


def _take_over(folder: Path) -> Takeover:
    found, paths = Takeover(), []
    try:
        found.problems.update(later_formats(folder))
        if folder.exists() and _files(folder):
            with _folder_lock(folder):
                paths = _files(folder)
    except OSError as error:
        found.others += 1
        found.problems.add(f"{folder} cannot be read: {error.strerror}")
    for path in paths:
        try:
            _take(path, found)
        except (BlockingIOError, FileNotFoundError):
            found.others += 1
        except OSError as error:
            found.others += 1
            found.problems.add(f"{path} cannot be read: {error.strerror}")
    return found


def _take(path: Path, found: Takeover) -> None:
    with path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        path.stat()  # its owner may have removed it just before letting go
        if path.suffix == _UNFINISHED:  # so its caller got no 202
            path.unlink()
            return
        try:
            request = msgspec.json.decode(file.readline(), type=AcceptedRequest)
        except (msgspec.DecodeError, UnicodeError):
            found.damaged += 1
            path.replace(path.with_name(_DAMAGED))
            return
        state = AttemptState()
        for line in file:
            with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                state = msgspec.json.decode(line, type=AttemptState)
        found.taken.append(OwnedRequest(path, request, state, os.dup(file.fileno())))  # it keeps the lock
