"""The memory that pictures and decoded frames may take at once, shared by all of a process's sources."""

from twisted.internet.defer import Deferred, succeed


class ByteBudget:
    """A number of bytes that requests borrow, in the order in which they ask.

    A request for more than the whole budget is granted once nothing else is borrowed.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.borrowed = 0
        self._waiting: dict[Deferred[None], int] = {}

    def borrow(self, count: int) -> Deferred[None]:
        """Fires once the bytes are granted; they must then be given back. Cancelling leaves the queue."""
        if not self._waiting and self._fits(count):
            self.borrowed += count
            return succeed(None)
        granted: Deferred[None] = Deferred(self._leave)
        self._waiting[granted] = count
        return granted

    def give_back(self, count: int) -> None:
        self.borrowed -= count
        self._grant()

    def _fits(self, count: int) -> bool:
        return not self.borrowed or self.borrowed + count <= self.size

    def _leave(self, granted: Deferred[None]) -> None:
        del self._waiting[granted]
        self._grant()

    def _grant(self) -> None:
        while self._waiting:
            granted, count = next(iter(self._waiting.items()))
            if not self._fits(count):
                return
            del self._waiting[granted]
            self.borrowed += count
            granted.callback(None)
