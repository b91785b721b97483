"""Reading a representation's body in threads, a chunk at a time, within the budget for decoding."""

import threading
from collections.abc import Iterator

from twisted.internet.defer import CancelledError
from twisted.internet.interfaces import IDelayedCall

from xcwado.backends.budget import DecodingBudget, DecodingLease
from xcwado.config.settings import Limits
from xcwado.dicom.dataset.memory import TOO_LARGE, MemoryClaim, is_too_large
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal

_STALL_SECONDS = 1.0  # for which a stalled thread keeps memory that it is not using


class ChunkReader:
    """A reader that joins the blocking pieces of one body into chunks, and honours their MemoryClaims.

    A claim waits for its memory on the reactor, never in a thread. The memory is shared with other folders,
    so while this folder's disk stalls, the reader keeps only what a finished frame or picture takes up.

    Only one call of `next` may be under way. If it raises, the reader is closed.
    """

    def __init__(
        self, runtime: Runtime, limits: Limits, budget: DecodingBudget, pieces: Iterator[bytes]
    ) -> None:
        self._runtime, self._limits, self._budget, self._pieces = runtime, limits, budget, pieces
        self._lease = DecodingLease(budget, runtime.threads, runtime.clock)
        self._buffer: list[bytes] = []
        self._size = 0
        self._ended = self._in_thread = self._closed = False
        self._stall_timer: IDelayedCall | None = None
        self._lock = threading.Lock()  # guards the fields below while a thread is reading
        self._claim = MemoryClaim(0)  # the latest that the pieces have made
        self._granted = 0  # the largest claim that the lease covers
        self._in_use = 0  # what cannot be taken back from the thread
        self._progressed = False  # since the last check for a stall

    async def next(self, deadline: Deadline[float], seconds: float) -> tuple[bytes, bool]:
        """About one chunk, and whether it is the last.

        `deadline` is set to `seconds` for each wait for a thread. Raises what the pieces raise, a Refusal if
        a claim is too large or waits too long, and CancelledError after `close`.
        """
        try:
            while True:
                if self._claim.size > self._granted:
                    deadline.clear()
                    await self._acquire()
                deadline.set(seconds, seconds)
                chunk = await self._read_in_thread()
                if self._closed:
                    raise CancelledError
                if chunk is not None:
                    needed = 0 if self._ended else self._claim.size
                    self._granted = min(self._granted, needed)
                    self._lease.keep(needed, thread=False)
                    return chunk, self._ended
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the memory. If a thread is using it, that happens when it ends or its pool abandons it."""
        self._closed = True
        if not self._in_thread:
            self._pieces, self._buffer = iter(()), []
            self._lease.close()

    async def _acquire(self) -> None:
        if is_too_large(self._claim.size, self._limits.decoding_bytes):
            raise Refusal(406, TOO_LARGE)
        await self._lease.acquire(
            min(self._claim.size, self._budget.largest_lease), self._limits.queue_seconds
        )
        self._granted, self._in_use = self._claim.size, 0

    async def _read_in_thread(self) -> bytes | None:
        self._in_thread, self._progressed = True, False
        if self._granted:
            self._watch_for_stall()
        try:
            return await self._runtime.in_thread(self._read)
        finally:
            self._in_thread = False
            if self._stall_timer is not None and self._stall_timer.active():
                self._stall_timer.cancel()

    def _watch_for_stall(self) -> None:
        self._stall_timer = self._runtime.clock.callLater(_STALL_SECONDS, self._take_back_if_stalled)

    def _take_back_if_stalled(self) -> None:
        with self._lock:
            if not self._progressed:
                self._granted = min(self._granted, self._in_use)
            self._progressed = False
        if self._granted:
            self._watch_for_stall()
        self._lease.keep(self._granted, thread=True)

    def _note_claim(self, claim: MemoryClaim) -> bool:
        """Record a claim, from the thread. Returns whether the thread may go on under it."""
        with self._lock:
            self._claim, self._progressed = claim, True
            self._in_use = 0 if claim.reading else claim.size
            return claim.size <= self._granted and not self._closed

    def _read(self) -> bytes | None:
        """Runs in a thread. Returns a chunk, or None if the pieces claim more than has been granted."""
        if not self._note_claim(self._claim):
            return None
        for piece in self._pieces:
            if isinstance(piece, MemoryClaim):
                if not self._note_claim(piece):
                    return None
            elif piece:
                self._buffer.append(piece)
                self._size += len(piece)
                if self._size >= CHUNK_BYTES:
                    break
        else:
            self._ended = True
        pieces, self._buffer, self._size = self._buffer, [], 0
        return b"".join(pieces)
