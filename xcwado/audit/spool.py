"""The spool: a durable queue of audit records, between the event and its delivery.

It keeps these rules, so that nothing is disclosed without a record:

1. Room comes first. A request gets a `PendingRecord` from `AuditTrail.reserve` before it asks any backend. If
   the spool is full or its disk is failing, that raises SpoolFull, and the request is answered with 503.
2. A draft is written before any byte leaves. It describes the request as interrupted. The write is
   synchronous, on the reactor, and reaches the page cache, so it survives the death of the process. A thread
   flushes to the disk every `FLUSH_SECONDS`, which is about what a power cut can lose.
3. The final record replaces the draft when the request ends. A failing disk cannot stop that: the line waits
   in memory, and no room is given out until it is written.
4. Only final records are delivered. If the process dies, the next owner of its partition turns each open
   draft into a final record. A crash can thus report too much, but never leaves a disclosure out.
5. A record is deleted only when every repository has confirmed it.

`journal` has the format of the lines, `partition` the files, and `delivery` the sending.
"""

import time
from collections.abc import Callable, Iterable
from itertools import count
from typing import Protocol

from msgspec.structs import replace
from twisted.internet.defer import Deferred, DeferredLock
from twisted.logger import Logger

from xcwado.audit import journal
from xcwado.audit.events import Event, Record
from xcwado.audit.partition import SpoolPartition, SpoolPosition, read_lines
from xcwado.net.runtime import Deadline, Runtime, Signal

FLUSH_SECONDS = 0.5
_STUCK_SECONDS = 10  # a flush that takes this long means that nothing is reaching the disk
_RESERVATION_BYTES = 2048  # set aside for a transfer's draft and final record
_MAX_SEGMENT_BYTES = 8 * 1024 * 1024
_NO_KEY = 0  # for a record that had no reservation, and so no draft

log = Logger("xcwado")


class SpoolFull(Exception):
    """The error for a record that cannot be stored now, for lack of room or of a working disk."""


class RecordStore(Protocol):
    """Where a PendingRecord writes: a node's Spool, or a command's own partition.

    The key ties a record's drafts to its final line, and is unique within the store.
    """

    def write_draft(self, key: int, record: Record) -> None: ...

    def commit(self, key: int, record: Record) -> None: ...

    def release(self, key: int) -> None: ...


class PendingRecord:
    """The audit record of something that is still going on, such as a transfer or a query.

    Draft it any number of times, and then call exactly one of `commit`, `finish` and `release`. On a node,
    only drafting can fail, with SpoolFull. `stamp` adds the time and the origin to an event.
    """

    __slots__ = ("_begun", "_key", "_stamp", "_store")

    def __init__(self, store: RecordStore, key: int, stamp: Callable[[Event], Record]) -> None:
        self._store = store
        self._key = key
        self._stamp = stamp

    def draft(self, event: Event) -> None:
        """Store what to report if the process dies before the end. It replaces any earlier draft."""
        self._store.write_draft(self._key, self._stamp(event))

    def commit(self, event: Event) -> None:
        """End with this final record, which replaces the draft."""
        self._store.commit(self._key, self._stamp(event))

    def release(self) -> None:
        """End with no record, because nothing happened or another record covers it."""
        self._store.release(self._key)

    def begin(self, event: Event) -> None:
        """Write the one draft of something that does not start without it. If that fails, release."""
        try:
            self.draft(event)
        except BaseException:
            self.release()
            raise
        self._begun = event

    def finish(self, outcome: int, description: str) -> None:
        """Commit the event that was given to `begin`, with its real outcome."""
        self.commit(replace(self._begun, outcome=outcome, description=description))


class Spool:
    """One process's queue of records, over the partition that the process owns.

    It is a RecordStore for writers, and keeps a cursor for each repository. Use it only from the reactor's
    thread; reading and flushing run in threads of its own. `close` closes the partition too.
    """

    def __init__(self, runtime: Runtime, partition: SpoolPartition, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.partition = partition
        self.appended = 0  # bytes since the spool was opened
        self.changed = Signal()  # fires when there is more to read
        self.reservations = 0
        self._keys = count(1)
        self._drafts: dict[int, bytes] = {}  # the line of each open draft, by key
        self._unwritten: list[bytes] = []  # final lines that the disk refused
        self._fault = ""  # why the disk cannot be written
        self._cursors: dict[str, SpoolPosition] = {}
        self._segment_began = self._flushed = 0  # earlier values of `appended`
        self._flushing_since: float | None = None
        self._flush_lock = DeferredLock()
        self._timer: Deadline[None] = Deadline(runtime.clock, lambda _: self._tick())
        self._timer.set(FLUSH_SECONDS, None)
        # The spool has its own threads, so that no other slow work can delay a flush.
        self._threads = runtime.threads_for(partition.folder.parent, "spool", 2)

    # Writing

    @property
    def obstacle(self) -> str:
        """Why `reserve` would fail now; empty if it would succeed."""
        if self._fault:
            return self._fault
        if self.partition.size + (self.reservations + 1) * _RESERVATION_BYTES > self.max_bytes:
            return f"the spool is full ({self.max_bytes} bytes)"
        since = self._flushing_since
        if since is not None and time.monotonic() - since > _STUCK_SECONDS:
            return "the spool's disk does not answer"
        return ""

    @property
    def writable(self) -> bool:
        """Whether the disk takes writes, however full the spool is."""
        return not self._fault

    def reserve(self, even_if_full: bool = False) -> int:
        """Set room aside for one record and return its key, or raise SpoolFull."""
        if (obstacle := self.obstacle) and not even_if_full:
            raise SpoolFull(obstacle)
        self.reservations += 1
        return next(self._keys)

    def add(self, record: Record) -> None:
        """Store a final record even past the size limit. For events that no caller can cause at will."""
        self.commit(_NO_KEY, record)

    def write_draft(self, key: int, record: Record) -> None:
        """Raise SpoolFull unless the whole draft was written."""
        line = journal.draft(key, record)
        if not self._append(line):
            raise SpoolFull(self._fault)
        self._drafts[key] = line

    def commit(self, key: int, record: Record) -> None:
        """End a reservation with its final record, which replaces the key's draft."""
        if key != _NO_KEY:
            self.reservations -= 1
        line = journal.final(key, record)
        if not self._append(line):
            self._unwritten.append(line)  # bounded: no room is given out until these are written
        self._drafts.pop(key, None)

    def release(self, key: int) -> None:
        """End a reservation with no record, and withdraw its draft."""
        self.reservations -= 1
        if self._drafts.pop(key, None) is not None:
            self._append(journal.withdrawal(key))  # if that fails, a crash reports too much, not too little

    @property
    def _roll_due(self) -> bool:
        return self.appended - self._segment_began > min(self.max_bytes // 8, _MAX_SEGMENT_BYTES)

    def _append(self, line: bytes) -> bool:
        try:
            if self._roll_due:
                self._roll()
            self.partition.append(line)
        except OSError as error:
            self._fail(error)
            return False
        self.appended += len(line)
        self.changed.fire()
        return True

    def _roll(self) -> None:
        """Start a new segment. It repeats the open drafts, so that older segments can be deleted."""
        self.partition.roll([*self._drafts.values(), *self._unwritten])
        self._unwritten.clear()
        self.appended += self.partition.end.offset
        self._segment_began = self.appended

    def _fail(self, error: OSError) -> None:
        if not self._fault:
            log.error(
                "the audit spool {folder} cannot be written: {why}; retrievals are refused until it can",
                folder=self.partition.folder,
                why=error.strerror,
            )
        self._fault = f"the spool cannot be written ({error.strerror})"

    # Reading, for delivery

    def serve(self, repositories: Iterable[str]) -> None:
        """Name the repositories that must confirm a record before it is deleted. With none, keep all."""
        known = self.partition.cursors | self._cursors
        self._cursors = {
            url: max(known.get(url, self.partition.start), self.partition.start) for url in repositories
        }

    def cursor(self, repository: str) -> SpoolPosition:
        """The position up to which the repository has confirmed."""
        return self._cursors[repository]

    def confirm(self, repository: str, position: SpoolPosition) -> None:
        self._cursors[repository] = position

    def backlog(self, repository: str) -> int:
        """Bytes that the repository has not confirmed."""
        cursor = self._cursors[repository]
        return sum(
            max(size - cursor.offset, 0) if number == cursor.segment else size
            for number, size in self.partition.sizes.items()
            if number >= cursor.segment
        )

    async def read(self, position: SpoolPosition, size: int) -> tuple[list[Record], SpoolPosition]:
        """Return the final records in about `size` bytes from `position`, and the position after them."""
        partition = self.partition
        while position.segment < partition.current and position.offset >= partition.sizes.get(
            position.segment, 0
        ):
            position = SpoolPosition(
                min(number for number in partition.sizes if number > position.segment), 0
            )
        end = partition.sizes[position.segment]
        if position.offset >= end:
            return [], position
        try:
            data = await self._threads.run(lambda: read_lines(partition.folder, position, end, size))
        except FileNotFoundError:
            data = b""
        if not data:
            log.error(
                "records in the audit spool {folder} were removed before delivery", folder=partition.folder
            )
            if position.segment == partition.current:
                self._roll()
            return [], SpoolPosition(position.segment, end)
        records, damaged = journal.records(data)
        if damaged:
            log.warn(
                "passed over {n} damaged lines in the audit spool {folder}",
                n=damaged,
                folder=partition.folder,
            )
        return records, SpoolPosition(position.segment, position.offset + len(data))

    # Flushing

    def _tick(self) -> None:
        self._timer.set(FLUSH_SECONDS, None)
        # Under a lowered limit the open segment alone can fill the spool, and then no append rolls it.
        if self._roll_due and not self._fault:
            self._try_to_roll()
        if not self._flush_lock.locked:
            self.flush()

    def flush(self) -> Deferred[None]:
        """Put all that was written on the disk, save the cursors, and delete what everyone has confirmed."""
        return self._flush_lock.run(self._flush)

    async def _flush(self) -> None:
        partition, cursors = self.partition, dict(self._cursors)
        oldest = min(cursors.values()).segment if cursors else 0
        delivered = [number for number in partition.sizes if number < oldest]
        retrying = bool(self._fault) and self._try_to_roll()
        if self._flushed == self.appended and cursors == partition.cursors and not delivered:
            return
        files, self._flushed = partition.files_to_flush(), self.appended

        def work() -> None:
            try:
                partition.flush(files)
            finally:
                partition.delete(delivered)  # before saving, which needs room on the disk
            if cursors != partition.cursors:
                partition.save_cursors(cursors)

        self._flushing_since = time.monotonic()
        try:
            await self._threads.run(work)
        except OSError as error:
            self._fail(error)
        else:
            partition.cursors = cursors
            partition.forget(delivered)
            if retrying and not self._unwritten:
                self._fault = ""
                log.info("the audit spool {folder} can be written again", folder=partition.folder)
        finally:
            self._flushing_since = None

    def _try_to_roll(self) -> bool:
        # A retry needs a new file: after a failed fsync, the next one on the same file proves nothing.
        try:
            self._roll()
        except OSError:
            return False
        self.changed.fire()
        return True

    async def close(self) -> None:
        self._timer.close()
        await self.flush()
        self.partition.close()
