"""The injected reactor and clock, and the timer, event and task helpers that are built on them."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThreadPool

from xcwado.net.threads import DiskThreads

T = TypeVar("T")


@dataclass(frozen=True)
class Runtime:
    """The reactor, clock and thread pools that are passed to all code that waits or does I/O.

    Sockets and threads come from `reactor` and every wait from `clock`, so a test can use real sockets with
    fake time.
    """

    reactor: Any  # provides half a dozen zope interfaces, and typing has no intersection
    clock: IReactorTime
    # By path and purpose. A pool lasts while it is used or has a thread, so a stuck one outlives a reload.
    pools: WeakValueDictionary[tuple[Path, str], DiskThreads] = field(
        default_factory=WeakValueDictionary, compare=False
    )
    threads: DiskThreads | None = None  # for `in_thread`, in place of the reactor's pool
    thread_seconds: float | None = None

    @classmethod
    def of(cls, reactor: Any) -> "Runtime":
        """Make a runtime whose clock is the reactor itself."""
        return cls(reactor, reactor)

    def sleep(self, seconds: float) -> Deferred[None]:
        return deferLater(self.clock, seconds, lambda: None)

    def next_turn(self) -> Deferred[None]:
        """Let the reactor serve other connections first. A fake clock does not hold this up."""
        return deferLater(self.reactor, 0, lambda: None)

    def threads_for(self, path: Path, purpose: str, size: int) -> DiskThreads:
        """Return the pool for one kind of work on one folder or file, making it if there is none."""
        if (threads := self.pools.get((path, purpose))) is None:
            threads = DiskThreads(self.reactor, self.clock, f"{path} ({purpose})", size)
            self.pools[path, purpose] = threads
        return threads

    def using(self, threads: DiskThreads, seconds: float) -> "Runtime":
        """Return a copy whose `in_thread` runs work in `threads`, with `seconds` as its time limit."""
        return replace(self, threads=threads, thread_seconds=seconds)

    def in_thread(self, work: Callable[[], T]) -> Deferred[T]:
        """Run blocking work in a thread.

        By default that is the reactor's pool, which everything shares. Work that can hang on a disk needs a
        runtime from `using`.
        """
        if self.threads is not None:
            return self.threads.run(work, self.thread_seconds)
        return deferToThreadPool(self.reactor, self.reactor.getThreadPool(), work)


def start_task(work: Coroutine[Any, Any, object], failed: Callable[[Exception], None]) -> Deferred[None]:
    """Run a coroutine that nobody awaits. `failed` gets whatever it raises, and must end the request.

    Cancelling the result stops the coroutine quietly. `failed` is called inside the `except` block.
    """

    async def guarded() -> None:
        try:
            await work
        except CancelledError:
            pass
        except Exception as error:  # noqa: BLE001 - `failed` must see every error
            failed(error)

    return Deferred.fromCoroutine(guarded())


class Deadline(Generic[T]):
    """A resettable timer that is cheap enough to move on every read.

    When the time is up, `expired` is called with the `reason` of the last `set`. Moving the timer later or
    clearing it only changes a number, which the scheduled call checks when it fires. So the owner must
    `close` it, or that call stays in the reactor.
    """

    __slots__ = ("_call", "_call_at", "_clock", "_due", "_expired", "_reason")

    _reason: T

    def __init__(self, clock: IReactorTime, expired: Callable[[T], None]) -> None:
        self._clock = clock
        self._expired: Callable[[T], None] | None = expired
        self._due: float | None = None
        self._call: IDelayedCall | None = None
        self._call_at = 0.0

    def set(self, seconds: float, reason: T) -> None:
        self._reason = reason
        self._due = due = self._clock.seconds() + seconds
        if self._call is not None:
            if self._call_at <= due:
                return
            self._call.cancel()
        elif self._expired is None:
            return
        self._call_at = due
        self._call = self._clock.callLater(seconds, self._fire)

    def clear(self) -> None:
        self._due = None

    def close(self) -> None:
        """Stop for good, and drop the callback so that the owner is freed without the cycle collector."""
        self._due = self._expired = None
        if self._call is not None:
            self._call.cancel()
            self._call = None

    def _fire(self) -> None:
        self._call = None
        if self._due is None or self._expired is None:
            return
        remaining = self._due - self._clock.seconds()
        if remaining > 0:
            self.set(remaining, self._reason)
        else:
            self._due = None
            self._expired(self._reason)


class Signal:
    """A condition variable for coroutines: `fire` wakes all that are waiting, and is not remembered."""

    def __init__(self) -> None:
        self._waiting: dict[Deferred[None], None] = {}

    def wait(self) -> Deferred[None]:
        waiter: Deferred[None] = Deferred(self._forget)
        self._waiting[waiter] = None
        return waiter

    def wait_at_most(self, seconds: float, clock: IReactorTime) -> Deferred[None]:
        """As `wait`, but return after `seconds` too, with no error."""
        return self.wait().addTimeout(seconds, clock, onTimeoutCancel=lambda _result, _seconds: None)

    def fire(self) -> None:
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            for waiter in waiting:
                if not waiter.called:
                    waiter.callback(None)

    def _forget(self, waiter: Deferred[None]) -> None:
        self._waiting.pop(waiter, None)
