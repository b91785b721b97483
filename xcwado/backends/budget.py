"""The memory that pictures and decoded frames may take at once, shared by all of a process's sources."""

from collections import OrderedDict
from weakref import WeakSet

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.defer import TimeoutError as TimedOut
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.refusal import unavailable

_SMALL_SHARE = 32  # a request for no more than this part of a budget is a small one
_OVERTAKING_SECONDS = 2  # between the times at which a waiting request may pass those that do not fit


class ByteBudget:
    """A number of bytes that requests borrow, in the order in which they ask unless they `overtake`.

    Small requests have a queue of their own, so that a viewer's frames do not wait behind huge pictures.
    A request for more than the whole budget, which a reload may have made smaller, is granted once nothing
    else is borrowed.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.borrowed = 0
        self._small: OrderedDict[Deferred[None], int] = OrderedDict()
        self._large: OrderedDict[Deferred[None], int] = OrderedDict()
        self._granting = False
        self.out_of_turn: WeakSet[Loan] = WeakSet()  # loans that have overtaken

    @property
    def waiting(self) -> int:
        return len(self._small) + len(self._large)

    @property
    def largest_loan(self) -> int:
        """What stands for any larger need. It leaves room for one small request, and for no other."""
        return self.size - self.size // _SMALL_SHARE

    def borrow(self, count: int) -> Deferred[None]:
        """Fires once the bytes are granted; they must then be given back. Cancelling leaves the queue."""
        if self.borrow_now(count):
            return succeed(None)
        granted: Deferred[None] = Deferred(self._leave)
        self._queue_for(count)[granted] = count
        return granted

    def borrow_now(self, count: int) -> bool:
        """Whether they are granted. It never joins a queue."""
        if self._queue_for(count) or not self._fits(count):
            return False
        self.borrowed += count
        return True

    def overtake(self, granted: Deferred[None], loan: "Loan") -> None:
        """Grant this waiting request now if it fits, unless the first waits only for those who overtook."""
        queue = self._queue_of(granted)
        in_turn = self.borrowed - sum(each.count for each in self.out_of_turn)
        first_is_blocked = in_turn and in_turn + next(iter(queue.values())) > self.size
        if first_is_blocked and self._fits(queue[granted]):
            self.out_of_turn.add(loan)
            self.borrowed += queue.pop(granted)
            granted.callback(None)

    def _queue_of(self, granted: Deferred[None]) -> OrderedDict[Deferred[None], int]:
        return self._small if granted in self._small else self._large

    def _queue_for(self, count: int) -> OrderedDict[Deferred[None], int]:
        return self._small if count * _SMALL_SHARE <= self.size else self._large

    def give_back(self, count: int) -> None:
        self.borrowed -= count
        self._grant()

    def _fits(self, count: int) -> bool:
        return not self.borrowed or self.borrowed + count <= self.size

    def _leave(self, granted: Deferred[None]) -> None:
        del self._queue_of(granted)[granted]
        self._grant()

    def _grant(self) -> None:
        if self._granting:  # a borrower that gives back at once must not nest a call for each one behind it
            return
        self._granting = True
        try:
            while self._grant_first(self._small) or self._grant_first(self._large):
                pass
        finally:
            self._granting = False

    def _grant_first(self, queue: OrderedDict[Deferred[None], int]) -> bool:
        if not queue or not self._fits(next(iter(queue.values()))):
            return False
        granted, count = queue.popitem(last=False)
        self.borrowed += count
        granted.callback(None)
        return True


class Loan:
    """One request's share of a ByteBudget, from its first wait until it is closed."""

    def __init__(self, budget: ByteBudget, clock: IReactorTime) -> None:
        self.count = 0
        self._budget, self._clock = budget, clock
        self._waiting: Deferred[None] | None = None
        self._overtaking: IDelayedCall | None = None
        self._closed = False

    async def take(self, count: int, due: float) -> None:
        """Hold at least `count`. Raises a 503 if they are not granted by the time `due`."""
        if self._closed:
            raise CancelledError
        if count <= self.count:
            return
        self.keep(0)  # two that each waited for more could wait for each other
        self._waiting = granted = self._budget.borrow(count)
        if not granted.called:
            granted.addTimeout(max(0, due - self._clock.seconds()), self._clock)
            self._overtake_later(granted)
        try:
            await granted
        except TimedOut:
            raise unavailable(
                "the source is busy with other images", "the queue for decoding was slow"
            ) from None
        finally:
            self._waiting = None
            if self._overtaking is not None and self._overtaking.active():
                self._overtaking.cancel()
        self.count = count

    def _overtake_later(self, granted: Deferred[None]) -> None:
        """The first in the queue may be waiting for what a slow reader holds."""

        def overtake() -> None:
            self._overtake_later(granted)
            self._budget.overtake(granted, self)

        self._overtaking = self._clock.callLater(_OVERTAKING_SECONDS, overtake)

    def take_now(self, count: int) -> bool:
        """As `take`, if that needs no wait."""
        if count > self.count and self._budget.borrow_now(count - self.count):
            self.count = count
        return count <= self.count

    def keep(self, count: int) -> None:
        """Give back all but `count`."""
        spare = self.count - count
        if spare > 0:
            self.count = count
            if not count:
                self._budget.out_of_turn.discard(self)
            self._budget.give_back(spare)

    def close(self) -> None:
        self._closed = True
        if self._waiting is not None:
            self._waiting.cancel()
        self.keep(0)
