"""Running a subcommand's coroutine under the reactor."""

import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from xcwado.net.runtime import Runtime

T = TypeVar("T")

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_reactor(work: Callable[[Runtime], Coroutine[Any, Any, T]]) -> T:
    """Return or raise what `work` does. Once for each process.

    A stop signal cancels what `work` is waiting for. It may catch that to tidy up; if it then fails,
    the caller gets KeyboardInterrupt.
    """
    from twisted.internet import reactor

    runtime = Runtime.of(reactor)
    tasks: list[Deferred[T]] = []
    results: list[T | Failure] = []
    signals: list[int] = []

    def begin() -> None:
        tasks.append(Deferred.fromCoroutine(work(runtime)))
        tasks[0].addBoth(results.append).addCallback(lambda _: runtime.reactor.stop())

    def interrupt(number: int, _frame: object) -> None:
        signals.append(number)
        runtime.reactor.callFromThread(lambda: tasks[0].cancel())

    runtime.reactor.callWhenRunning(begin)
    before = {number: signal.signal(number, interrupt) for number in STOP_SIGNALS}
    try:
        runtime.reactor.run(installSignalHandlers=False)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    (result,) = results
    if isinstance(result, Failure):
        if signals:
            raise KeyboardInterrupt
        result.raiseException()
    return result
