"""The memory and the threads that decoding and rendering may take at once, shared by a process's sources.

One queue grants a request its memory and a thread of its pool together, by these rules:

- A request holds nothing while it waits, so a folder that hangs keeps no memory from the others.
- Requests are served oldest first. One whose pool has no free thread is passed over.
- One that lacks memory holds up the later ones until it has it, unless it waits for a lease that is overdue,
  such as a slow reader's. Then it is passed over too. Those that pass it fall overdue later, so that a
  stream of slow readers does not keep it waiting.
- Small requests, such as a viewer's frames, are held up for a large one only while they alone are in its way.
"""

from collections import Counter
from collections.abc import Hashable

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.refusal import unavailable

_SMALL_SHARE = 32  # a request for no more than this part of a budget is a small one
_DECODING_THREADS = 4  # at most, of one pool
_WORKING_SECONDS = 10  # a lease is overdue after its thread has worked for this long
_SENDING_SECONDS = 2  # or this long after its thread has finished
_OVERTAKER_SECONDS = 10  # the same, for a lease that has passed a waiting request


class DecodingBudget:
    """The bytes, and the few threads of each pool, that requests share through DecodingLeases.

    It is used only on the reactor. A request for more than the whole budget, which a reload may have made
    smaller, is granted once nothing else is leased. Each grant reads the queue once; the limit on transfers
    bounds its length.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.leased = 0
        self._holders: set[DecodingLease] = set()
        self._threads: Counter[Hashable] = Counter()  # in use, by pool
        self._queue: dict[DecodingLease, Deferred[None]] = {}
        self._granting = False

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def largest_lease(self) -> int:
        """The most that a request should ask for. It leaves room for one small request, and no other."""
        return self.size - self.size // _SMALL_SHARE

    def _enqueue(self, lease: "DecodingLease", count: int) -> Deferred[None]:
        def leave(_: Deferred[None]) -> None:
            del self._queue[lease]
            self._grant()

        lease.asked = count
        granted = self._queue[lease] = Deferred(leave)
        self._grant()
        return granted

    def _take_back(self, lease: "DecodingLease", count: int, thread: bool) -> None:
        lease.held -= count
        self.leased -= count
        if not lease.held:
            self._holders.discard(lease)
        if thread:
            lease.has_thread = False
            self._threads -= Counter([lease.pool])  # which also forgets a pool that is out of use
        self._grant()

    def _grant(self) -> None:
        if self._granting:  # a holder that gives back at once must not nest a call for each one behind it
            return
        self._granting = True
        try:
            while lease := self._next_to_serve():
                lease.held, lease.has_thread = lease.asked, True
                self.leased += lease.held
                self._holders.add(lease)
                self._threads[lease.pool] += 1
                self._queue.pop(lease).callback(None)
        finally:
            self._granting = False

    def _next_to_serve(self) -> "DecodingLease | None":
        """The waiting lease to grant now, if any, by the module's rules."""
        if not self._queue:
            return None
        overdue = sum(lease.held for lease in self._holders if lease.overdue)
        large_or_overdue = sum(
            lease.held for lease in self._holders if lease.overdue or not self._is_small(lease)
        )
        threads = self._threads.copy()
        only_small = passed = False
        for lease in self._queue:
            if threads[lease.pool] >= _DECODING_THREADS or (only_small and not self._is_small(lease)):
                continue
            if self._fits(lease, self.leased):
                lease.overtook = passed
                return lease
            if self._fits(lease, large_or_overdue):
                return None
            if self._fits(lease, overdue):
                only_small = True
                threads[lease.pool] += 1  # set aside for it
            else:
                passed = True
        return None

    def _is_small(self, lease: "DecodingLease") -> bool:
        return lease.asked * _SMALL_SHARE <= self.size

    def _fits(self, lease: "DecodingLease", leased: int) -> bool:
        return not leased or leased + lease.asked <= self.size


class DecodingLease:
    """One request's share of a DecodingBudget, from its first wait until it is closed.

    `pool` identifies the thread pool in which the request's work will run. Only one `acquire` may wait at a
    time.
    """

    def __init__(self, budget: DecodingBudget, pool: Hashable, clock: IReactorTime) -> None:
        self.pool = pool
        self.held, self.has_thread = 0, False
        self.asked = 0  # the bytes of its latest request
        self.overdue = False  # if so, nobody should count on getting its bytes soon
        self.overtook = False  # it was granted ahead of a request that waits for an overdue lease
        self._budget, self._clock = budget, clock
        self._waiting: Deferred[None] | None = None
        self._overdue_timer: IDelayedCall | None = None
        self._closed = False

    async def acquire(self, count: int, seconds: float) -> None:
        """Give back what is held, and wait for `count` bytes and a thread. Raises a 503 after `seconds`."""
        if self._closed:
            raise CancelledError
        self.keep(0, thread=False)  # two that each waited for more could wait for each other
        self._waiting = granted = self._budget._enqueue(self, count)
        if not granted.called:
            granted.addTimeout(seconds, self._clock)
        try:
            await granted
        except TimedOut:
            raise unavailable(
                "the source is busy with other images", "the queue for decoding was slow"
            ) from None
        finally:
            self._waiting = None
        self._due_in(_WORKING_SECONDS)

    def keep(self, count: int, *, thread: bool) -> None:
        """Give back all but `count` bytes, and the thread unless it is kept."""
        spare_bytes, spare_thread = max(0, self.held - count), self.has_thread and not thread
        if spare_bytes == self.held:
            self._due_in(None)
        elif spare_thread:
            self._due_in(_OVERTAKER_SECONDS if self.overtook else _SENDING_SECONDS)
        if spare_bytes or spare_thread:
            self._budget._take_back(self, spare_bytes, spare_thread)

    def _due_in(self, seconds: float | None) -> None:
        if self._overdue_timer is not None and self._overdue_timer.active():
            self._overdue_timer.cancel()
        self.overdue = False
        self._overdue_timer = None if seconds is None else self._clock.callLater(seconds, self._fall_overdue)

    def _fall_overdue(self) -> None:
        self.overdue = True
        self._budget._grant()

    def close(self) -> None:
        """Give back everything. A waiting `acquire`, and any later one, raises CancelledError."""
        self._closed = True
        if self._waiting is not None:
            self._waiting.cancel()
        self.keep(0, thread=False)
