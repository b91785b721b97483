"""Drawing an answer's pieces in threads, a chunk at a time, within the budget for decoding."""

from collections.abc import Iterator
from functools import partial
from weakref import WeakKeyDictionary

from twisted.internet.defer import CancelledError

from xcwado.backends.budget import ByteBudget, Loan
from xcwado.config.settings import Limits
from xcwado.dicomweb.dataset.memory import TOO_LARGE, Claim
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal

_DECODING_THREADS = 4  # of one pool, so that its others are left for plain reads
_turns: WeakKeyDictionary[object, ByteBudget] = WeakKeyDictionary()  # by pool, and counted in threads


class Chunks:
    """The pieces of one answer, which wait for the memory that they claim, but never in a thread."""

    def __init__(self, runtime: Runtime, limits: Limits, budget: ByteBudget, pieces: Iterator[bytes]) -> None:
        self._runtime, self._limits, self._pieces = runtime, limits, pieces
        turns = _turns.setdefault(runtime.threads or runtime.reactor, ByteBudget(_DECODING_THREADS))
        self._turn, self._memory = Loan(turns, runtime.clock), Loan(budget, runtime.clock)
        self._taken: list[bytes] = []
        self._size = self._claimed = 0
        self._ended = self._drawing = self._closed = False

    async def next(self, deadline: Deadline[float], seconds: float) -> tuple[bytes, bool]:
        """About one chunk, and whether it is the last. `deadline` is set for each wait for a thread."""
        try:
            while True:
                if self._claimed > self._memory.count:
                    deadline.clear()
                    await self._borrow()
                deadline.set(seconds, seconds)
                self._drawing = True
                try:
                    chunk = await self._runtime.in_thread(partial(self._draw, self._memory.count))
                finally:
                    self._drawing = False
                if self._closed:
                    raise CancelledError
                if chunk is not None:
                    self._turn.keep(0)
                    self._memory.keep(0 if self._ended else self._claimed)
                    return chunk, self._ended
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """What a thread is still working with is given back when it has done."""
        self._closed = True
        if not self._drawing:
            self._pieces, self._taken = iter(()), []
            self._memory.close()
            self._turn.close()

    async def _borrow(self) -> None:
        if self._claimed > self._limits.decoding_bytes:
            raise Refusal(406, TOO_LARGE)
        due = self._runtime.clock.seconds() + self._limits.queue_seconds
        self._turn.keep(0)
        await self._memory.take(self._claimed, due)
        await self._turn.take(1, due)

    def _draw(self, granted: int) -> bytes | None:
        """In a thread. None if more has been claimed than is granted."""
        for piece in self._pieces:
            if isinstance(piece, Claim):
                self._claimed = piece.size
                if piece.size > granted or self._closed:
                    return None
            elif piece:
                self._taken.append(piece)
                self._size += len(piece)
                if self._size >= CHUNK_BYTES:
                    break
        else:
            self._ended = True
        taken, self._taken, self._size = self._taken, [], 0
        return b"".join(taken)
