"""A stream that is written as a coroutine."""

import traceback
from pathlib import Path

from twisted.internet.defer import CancelledError, Deferred

from xcwado.backends.base import Sink
from xcwado.net.runtime import Signal
from xcwado.refusal import Refusal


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
        return Refusal(500, "the gateway failed; its log has the cause", place_of(error))

    def start(self) -> None:
        self._running = Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        try:
            await self.send()
        except CancelledError:
            pass
        except Refusal as refusal:
            self.fail(refusal)
        except Exception as error:  # noqa: BLE001 - whatever it is, the request must end
            self.fail(self.refusal_for(error))
        self._running = None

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


def place_of(error: Exception) -> str:
    """For the log, in place of its message, which may quote a patient's data."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
