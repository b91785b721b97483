"""Undoing an upstream's Content-Encoding, so that the audit can read what passes."""

import zlib
from typing import Any

from xcwado.backends.base import Sink
from xcwado.net.client import Call
from xcwado.net.records import CHUNK_BYTES
from xcwado.refusal import Refusal

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class Inflater:
    """Gives out one chunk in each turn of the reactor, however much a chunk of input unpacks to."""

    def __init__(self, reactor: Any, source: Call, sink: Sink, upstream: str) -> None:
        self._reactor = reactor
        self._source = source
        self._sink: Sink | None = sink
        self._upstream = upstream
        self._zlib = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._input = b""
        self._input_ended = False
        self._paused = source.paused
        self._scheduled = False

    def feed(self, data: bytes, last: bool) -> None:
        self._input += data
        self._input_ended = last
        self._step()

    def _step_again(self) -> None:
        self._scheduled = False
        self._step()

    def _step(self) -> None:
        sink = self._sink
        if sink is None or self._paused:
            return
        if self._zlib.eof and self._input:  # gzip may have several members
            self._zlib = zlib.decompressobj(_GZIP_OR_ZLIB)
        try:
            output = self._zlib.decompress(self._input, CHUNK_BYTES)
        except zlib.error:
            self._fail(sink, "its compressed body is damaged")
            return
        self._input = self._zlib.unused_data if self._zlib.eof else self._zlib.unconsumed_tail
        more = bool(self._input) or (len(output) == CHUNK_BYTES and not self._zlib.eof)
        ended = self._input_ended and not more
        if ended and self._zlib.eof:
            self._sink = None
            sink.reply_data(output, True)
            return
        if output:
            sink.reply_data(output, False)
        if self._sink is None:
            return
        if ended:
            self._fail(sink, "its compressed body ended early")
        elif more:
            self._source.pauseProducing()
            if not self._scheduled:
                self._scheduled = True
                self._reactor.callLater(0, self._step_again)
        elif self._source.paused and not self._paused:
            self._source.resumeProducing()

    def _fail(self, sink: Sink, why: str) -> None:
        self.stopProducing()
        sink.reply_failed(Refusal(502, f"{self._upstream} sent a malformed reply", why))

    def pauseProducing(self) -> None:
        self._paused = True
        self._source.pauseProducing()

    def resumeProducing(self) -> None:
        self._paused = False
        self._step()

    def stopProducing(self) -> None:
        self._sink = None
        self._source.stopProducing()
