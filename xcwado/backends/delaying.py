"""Streams that make another stream's data wait."""

from collections import deque

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import Sink
from xcwado.backends.relay import Forwarder

_SLICE_BYTES = 128 * 1024


class Delaying(Forwarder):
    """A Forwarder that pauses its stream from `hold` to `release`, and keeps what still comes."""

    _holding = False
    _held: deque[tuple[bytes, bool]] | None = None

    def hold(self, unsent: tuple[bytes, bool] | None = None) -> None:
        """`unsent` is data, and whether it is the last, that must leave before any other."""
        self._holding = True
        if self._held is None:
            self._held = deque()
        if unsent is not None:
            self._held.appendleft(unsent)
        if self.stream is not None:
            self.stream.pauseProducing()

    def release(self) -> None:
        self._holding = False
        self._flush()

    def pass_on(self, data: bytes, last: bool) -> None:
        Forwarder.reply_data(self, data, last)

    def reply_data(self, data: bytes, last: bool) -> None:
        if self._held is not None and (self._held or self._holding):
            self._held.append((data, last))
        else:
            self.pass_on(data, last)

    def resumeProducing(self) -> None:
        self.paused = False
        self._flush()

    def _flush(self) -> None:
        while not self._holding and not self.paused and self.stream is not None:
            if not self._held:
                self.stream.resumeProducing()
                return
            self.pass_on(*self._held.popleft())


class Sliced(Delaying):
    """A Forwarder that passes on a slice in each turn of the reactor, for text that is slow to read."""

    def __init__(self, reactor: IReactorTime, sink: Sink) -> None:
        super().__init__(sink)
        self._reactor = reactor
        self._next_turn: IDelayedCall | None = None

    def pass_on(self, data: bytes, last: bool) -> None:
        if len(data) > _SLICE_BYTES:
            self.hold((data[_SLICE_BYTES:], last))
            self._next_turn = self._reactor.callLater(0, self._go_on)
            data, last = data[:_SLICE_BYTES], False
        super().pass_on(data, last)

    def _go_on(self) -> None:
        self._next_turn = None
        try:
            self.release()
        except Exception as error:  # noqa: BLE001 - nobody else would end the request
            self.fail(error)

    def end(self) -> Sink | None:
        call, self._next_turn = self._next_turn, None
        if call is not None:
            call.cancel()
        return super().end()
