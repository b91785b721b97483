"""Passing on text that is slow to read, without keeping other requests waiting."""

from collections import deque

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import Sink
from xcwado.backends.relay import Forwarder

SLICE_BYTES = 64 * 1024


class Sliced(Forwarder):
    """A Forwarder that passes on one slice in each turn of the reactor. Its stream is paused meanwhile."""

    def __init__(self, reactor: IReactorTime, sink: Sink) -> None:
        super().__init__(sink)
        self._reactor = reactor
        self._slices: deque[tuple[bytes, bool]] = deque()
        self._next_turn: IDelayedCall | None = None

    def reply_data(self, data: bytes, last: bool) -> None:
        if len(data) <= SLICE_BYTES and not self._slices:
            super().reply_data(data, last)
        elif self.stream is not None:
            starts = range(0, len(data) or 1, SLICE_BYTES)
            self._slices += ((data[at : at + SLICE_BYTES], last and at == starts[-1]) for at in starts)
            self.stream.pauseProducing()
            self._schedule()

    def resumeProducing(self) -> None:
        if self._slices:
            self.paused = False
            self._schedule()
        else:
            super().resumeProducing()

    def _schedule(self) -> None:
        if self._next_turn is None and not self.paused:
            self._next_turn = self._reactor.callLater(0, self._take_turn)

    def _take_turn(self) -> None:
        self._next_turn = None
        try:
            if not self.paused:
                super().reply_data(*self._slices.popleft())
            if not self.paused:
                self.resumeProducing()
        except Exception as error:  # noqa: BLE001 - nobody else would end the request
            self.fail(error)

    def end(self) -> Sink | None:
        call, self._next_turn = self._next_turn, None
        if call is not None:
            call.cancel()
        self._slices.clear()
        return super().end()
