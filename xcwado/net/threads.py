"""Threads for work on disks that may hang.

A system call on a hung mount cannot be interrupted. So each folder has threads of its own, which are daemons
and are never joined: whoever waits for one can give up, and the process can end without it.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, fail
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.python.failure import Failure

from xcwado.refusal import Refusal, unavailable

T = TypeVar("T")

IDLE_SECONDS = 1.0  # an idle thread ends after this, so an unused pool needs no closing


@dataclass(slots=True)
class _Call:
    """One piece of work that is queued or running."""

    work: Callable[[], Any]
    result: Deferred[Any]
    last_progress: float  # when the work was submitted, or last called `progressed`
    began: float = 0


class DiskThreads:
    """A pool of up to `size` daemon threads, which are started as they are needed.

    Call every method but `progressed` from the reactor's thread. `name` appears in the detail of refusals.
    """

    def __init__(self, reactor: Any, clock: IReactorTime, name: str, size: int) -> None:
        self._reactor, self._clock, self._name, self._size = reactor, clock, name, size
        self._timers: dict[Deferred[Any], IDelayedCall] = {}
        self._changed = threading.Condition()  # guards the next three
        self._queued: OrderedDict[Deferred[Any], _Call] = OrderedDict()
        self._running: dict[int, _Call] = {}  # by thread
        self._threads = 0

    @property
    def busy(self) -> bool:
        with self._changed:
            return bool(self._queued or self._running)

    @property
    def stalled_seconds(self) -> float:
        """The longest that any thread has now gone without progress."""
        return max(self._stalls(), default=0)

    def is_stuck(self, seconds: float) -> bool:
        """Whether the pool is full, and every thread has gone `seconds` without progress."""
        stalls = self._stalls()
        return len(stalls) == self._size and min(stalls) >= seconds

    def check(self, seconds: float) -> None:
        """Raise a 503 Refusal if the pool `is_stuck`."""
        if self.is_stuck(seconds):
            raise unavailable("a disk of the source does not answer", f"{self._name} has no thread left")

    def run(self, work: Callable[[], T], seconds: float | None = None) -> Deferred[T]:
        """Run `work` in a thread of the pool.

        With `seconds`, the result fails with a 504 Refusal after that long without progress, or at once with
        a 503 if the pool is stuck. Work that times out or is cancelled leaves the queue; if it has begun, its
        thread carries on with it.
        """
        call = _Call(work, Deferred(self._abandon), self._clock.seconds())
        try:
            if seconds is not None:
                self.check(seconds)
            self._enqueue(call)
        except (Refusal, RuntimeError):  # RuntimeError: the system gives no more threads
            return fail()
        if seconds is not None:
            self._timers[call.result] = self._clock.callLater(seconds, self._expire, call, seconds)
        return call.result

    def progressed(self) -> None:
        """Restart the time limit of the calling thread's work, so that long work is not taken for hung."""
        if call := self._running.get(threading.get_ident()):
            call.last_progress = self._clock.seconds()

    def _stalls(self) -> list[float]:
        now = self._clock.seconds()
        with self._changed:
            return [max(0, now - max(call.began, call.last_progress)) for call in self._running.values()]

    def _enqueue(self, call: _Call) -> None:
        with self._changed:
            if len(self._queued) + len(self._running) >= self._threads and self._threads < self._size:
                threading.Thread(target=self._serve, name=f"xcwado {self._name}", daemon=True).start()
                self._threads += 1
            self._queued[call.result] = call
            self._changed.notify()

    def _expire(self, call: _Call, seconds: float) -> None:
        del self._timers[call.result]
        if (remaining := call.last_progress + seconds - self._clock.seconds()) > 0:
            self._timers[call.result] = self._clock.callLater(remaining, self._expire, call, seconds)
        else:
            detail = f"{self._name} gave nothing for {seconds:g} s"
            self._finish(call, Failure(Refusal(504, "the source was too slow", detail)))

    def _abandon(self, result: Deferred[Any]) -> None:
        if timer := self._timers.pop(result, None):
            timer.cancel()
        with self._changed:
            self._queued.pop(result, None)

    def _finish(self, call: _Call, outcome: object) -> None:
        self._abandon(call.result)
        if not call.result.called:
            call.result.callback(outcome)  # given a Failure, this runs the errbacks

    def _serve(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        """Run the next call. A function of its own, so that an idle thread keeps nothing of its last call."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._queued, IDLE_SECONDS):
                self._threads -= 1
                return False
            call = self._running[threading.get_ident()] = self._queued.popitem(last=False)[1]
            call.began = self._clock.seconds()
        outcome = _outcome_of(call.work)
        with self._changed:
            del self._running[threading.get_ident()]
        self._reactor.callFromThread(self._finish, call, outcome)
        return True


def _outcome_of(work: Callable[[], object]) -> object:
    try:
        return work()
    except BaseException:  # noqa: BLE001 - passed on to the caller
        return Failure()


def call_with_timeout(seconds: float, work: Callable[[], T]) -> T:
    """Run `work` in a new thread and wait for it. Blocking, so not for the reactor.

    Raises TimeoutError after `seconds`, and leaves the thread running.
    """
    future: Future[T] = Future()

    def settle() -> None:
        try:
            future.set_result(work())
        except BaseException as error:  # noqa: BLE001 - passed on to the caller
            future.set_exception(error)

    threading.Thread(target=settle, name="xcwado disk check", daemon=True).start()
    return future.result(seconds)
