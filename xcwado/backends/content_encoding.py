"""Undoing an upstream's Content-Encoding, so that the audit can read what passes."""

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
    """A producer between a compressed body and its sink. It gives out a little in each reactor turn."""

    def __init__(self, reactor: Any, source: HttpCall, sink: Sink, upstream: str) -> None:
        self._reactor = reactor
        self._source = source
        self._sink: Sink | None = sink
        self._upstream = upstream
        self._body = Decompressor()
        self._input_ended = False
        self._paused = source.paused
        self._scheduled = False

    def feed(self, data: bytes, last: bool) -> None:
        self._body.feed(data)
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
            self._give_out(sink)
        except Exception as error:  # noqa: BLE001 - nobody else would end the request
            self._fail(sink, as_refusal(error))

    def _give_out(self, sink: Sink) -> None:
        body, ends = self._body, self._reactor.seconds() + _TURN_SECONDS
        for _ in range(_TURN_STEPS):
            if self._sink is None or self._paused:
                return
            if not body.pending and not self._input_ended:
                if self._source.paused:
                    self._source.resumeProducing()
                return
            output = self._next_output()
            if self._input_ended and body.whole:
                self._sink = None
                sink.reply_data(output, True)
            elif output:
                sink.reply_data(output, False)
            if self._reactor.seconds() >= ends:
                break
        if self._sink is not None:
            self._source.pauseProducing()
            self._schedule()

    def _next_output(self) -> bytes:
        try:
            if self._body.pending:
                return self._body.step()
        except zlib.error:
            raise self._malformed("its compressed body is damaged") from None
        if not self._body.whole:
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
