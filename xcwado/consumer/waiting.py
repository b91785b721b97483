"""Waits that a cancellation must not cut short, because the awaited work has a file open."""

from collections.abc import Callable
from typing import TypeVar

from twisted.internet.defer import CancelledError, Deferred
from twisted.python.failure import Failure

from xcwado.net.runtime import Runtime, Signal

T = TypeVar("T")


async def run_to_completion(work: Deferred[T], cancelled: Callable[[], None] = lambda: None) -> T:
    """Await `work`. A cancellation calls `cancelled` at once, but is raised only when `work` has ended."""
    results: list[T | Failure] = []
    ended, interrupted = Signal(), False
    work.addBoth(results.append).addCallback(lambda _: ended.fire())
    while not results:
        try:
            await ended.wait()
        except CancelledError:
            interrupted = True
            cancelled()
    if interrupted:
        raise CancelledError
    if isinstance(result := results[0], Failure):
        result.raiseException()
    return result


async def run_blocking(runtime: Runtime, work: Callable[[], T]) -> T:
    """Call `work` in a thread, and wait for its end even if cancelled."""
    return await run_to_completion(runtime.in_thread(work))
