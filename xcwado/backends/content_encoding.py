"""Decompression of an upstream's reply, so that the auditor can read what passes."""

import zlib
from typing import Any

from xcwado.backends.base import Sink
from xcwado.inflate import Decompressor
from xcwado.net.client import HttpCall
from xcwado.refusal import Refusal, as_refusal

# What a byte costs its sink varies a thousandfold, so a turn is bounded by time as well as by size.
_TURN_STEPS = 32
_TURN_SECONDS = 0.005


class Inflater:
    """A producer that decompresses the body of `source` for `sink`, a little on each turn of the reactor.

    `feed` it the body as it arrives; it pauses `source` while it has a backlog. A body that is damaged or cut
    short fails the sink with a 502, whose message calls the server `upstream`.
    """

    def __init__(self, reactor: Any, source: HttpCall, sink: Sink, upstream: str) -> None:
        self._reactor = reactor
        self._source = source
        self._sink: Sink | None = sink
        self._upstream = upstream
        self._decompressor = Decompressor()
        self._input_ended = False
        self._paused = source.paused
        self._scheduled = False

    def feed(self, data: bytes, last: bool) -> None:
        self._decompressor.feed(data)
        self._input_ended = last
        if not self._scheduled:
            self._take_turn()
        else:
            self._source.pauseProducing()

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._reactor.callLater(0, self._take_turn)

    def _take_turn(self) -> None:
        self._scheduled = False
        if (sink := self._sink) is None:
            return
        try:
            self._deliver(sink)
        except Exception as error:  # noqa: BLE001 - nobody else would end the request
            self._fail(sink, as_refusal(error))

    def _deliver(self, sink: Sink) -> None:
        decompressor, turn_ends = self._decompressor, self._reactor.seconds() + _TURN_SECONDS
        for _ in range(_TURN_STEPS):
            if self._sink is None or self._paused:
                return
            if not decompressor.pending and not self._input_ended:
                if self._source.paused:
                    self._source.resumeProducing()
                return
            output = self._next_output()
            if self._input_ended and decompressor.whole:
                self._sink = None
                sink.reply_data(output, True)
            elif output:
                sink.reply_data(output, False)
            if self._reactor.seconds() >= turn_ends:
                break
        if self._sink is not None:
            self._source.pauseProducing()
            self._schedule()

    def _next_output(self) -> bytes:
        try:
            if self._decompressor.pending:
                return self._decompressor.step()
        except zlib.error:
            raise self._malformed("its compressed body is damaged") from None
        if not self._decompressor.whole:
            raise self._malformed("its compressed body ended early")
        return b""

    def _malformed(self, why: str) -> Refusal:
        return Refusal(502, f"{self._upstream} sent a malformed reply", why)

    def _fail(self, sink: Sink, refusal: Refusal) -> None:
        self.stopProducing()
        sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        self._paused = True
        self._source.pauseProducing()

    def resumeProducing(self) -> None:
        self._paused = False
        self._schedule()

    def stopProducing(self) -> None:
        self._sink = None
        self._source.stopProducing()
