"""Running a subcommand's coroutine under the reactor, and stopping it on a signal."""

import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from xcwado.net.runtime import Runtime

T = TypeVar("T")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def interrupt_on_stop_signals() -> None:
    """Make SIGTERM and SIGHUP raise KeyboardInterrupt as Ctrl-C does, so that `finally` blocks run."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)


def run_reactor(work: Callable[[Runtime], Coroutine[Any, Any, T]]) -> T:
    """Run the reactor until `work` ends, and return its result or raise its exception.

    Call this at most once in a process, since the reactor cannot be restarted. SIGINT, SIGTERM and SIGHUP
    cancel the Deferred that `work` is awaiting. `work` may catch the CancelledError to clean up; if it fails
    after a signal, the caller gets KeyboardInterrupt.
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
    before = {number: signal.signal(number, interrupt) for number in _STOP_SIGNALS}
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
