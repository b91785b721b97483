"""A stream that is written as a coroutine."""

from twisted.internet.defer import CancelledError, Deferred

from xcwado.backends.base import Sink
from xcwado.net.runtime import Signal, start_task
from xcwado.refusal import Refusal, as_refusal


class Paced:
    """`send` gets the sink from `unpaused` for each call. It may raise a Refusal, and a stop cancels it."""

    cancels = True  # False where it waits for threads, which cannot be left at work

    def __init__(self, sink: Sink) -> None:
        self.sink: Sink | None = sink
        self._paused = False
        self._changed = Signal()
        self._running: Deferred[None] | None = None

    async def send(self) -> None:
        raise NotImplementedError

    def refusal_for(self, error: Exception) -> Refusal:
        """For an error from `send` that is not a Refusal."""
        return as_refusal(error)

    def start(self) -> None:
        running = start_task(self.send(), self._failed)
        self._running = None if running.called else running

    def _failed(self, error: Exception) -> None:
        self.fail(error if isinstance(error, Refusal) else self.refusal_for(error))

    async def unpaused(self) -> Sink:
        while self._paused and self.sink is not None:
            await self._changed.wait()
        if self.sink is None:
            raise CancelledError
        return self.sink

    def fail(self, refusal: Refusal) -> None:
        sink = self.sink
        self.stopProducing()
        if sink is not None:
            sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._changed.fire()

    def stopProducing(self) -> None:
        running, self._running, self.sink = self._running, None, None
        self._changed.fire()
        if running is not None and self.cancels:
            running.cancel()
