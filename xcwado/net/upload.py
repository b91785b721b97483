"""Streaming the body of an incoming request, at the pace of its consumer."""

from collections.abc import Callable
from typing import Protocol

from twisted.internet.interfaces import IReactorTime

from xcwado.config.settings import Limits
from xcwado.net.http1 import BodyReader, Fields, MalformedReply
from xcwado.net.runtime import Deadline
from xcwado.net.transport import Transport
from xcwado.refusal import Refusal


class BodySink(Protocol):
    """The callbacks through which an `Upload` delivers a request's body.

    Nothing follows a piece marked `last`, `body_failed`, or the upload's `stopProducing`.
    """

    def body_received(self, data: bytes, last: bool) -> None: ...

    def body_failed(self, refusal: Refusal) -> None: ...


class Upload:
    """The producer of one request's body. It reads nothing until `start`, which also sends 100 Continue.

    `buffered` is what arrived with the head. `ended` is called once, with whether the connection can take
    another request. A body that stops for `silence_seconds`, while not paused, fails with a 408.
    """

    def __init__(
        self,
        clock: IReactorTime,
        link: Transport,
        fields: Fields,
        limits: Limits,
        buffered: bytes,
        sink: BodySink,
        ended: Callable[[bool], None],
    ) -> None:
        self._link, self._buffered, self._ended = link, buffered, ended
        self._sink: BodySink | None = sink
        self._reader = BodyReader.of_request(fields, limits.header_bytes)
        self._expects_continue = fields.get(b"expect", [b""])[0].lower() == b"100-continue"
        self._seconds = limits.silence_seconds
        self._deadline: Deadline[None] = Deadline(clock, self._expired)

    def start(self) -> None:
        buffered, self._buffered = self._buffered, b""
        if self._expects_continue and not buffered:
            self._link.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._link.resumeProducing()
        self.feed(buffered)

    def feed(self, data: bytes) -> None:
        sink = self._sink
        if sink is None:
            return
        try:
            body = self._reader.feed(data)
        except MalformedReply:
            self.fail(Refusal(400, "the chunks of the request's body are malformed"))
            return
        last = self._reader.complete
        if last:
            self._end(self._reader.reusable)
        else:
            self._deadline.set(self._seconds, None)
        if body or last:
            sink.body_received(body, last)

    def _expired(self, _: None) -> None:
        self.fail(Refusal(408, f"the request's body stopped for {self._seconds:g} s"))

    def fail(self, refusal: Refusal) -> None:
        sink = self._sink
        self.stopProducing()
        if sink is not None:
            sink.body_failed(refusal)

    def _end(self, reusable: bool) -> None:
        if self._sink is not None:
            self._sink = None
            self._deadline.close()
            self._link.resumeProducing()  # to notice if the caller leaves
            self._ended(reusable)

    def pauseProducing(self) -> None:
        if self._sink is not None:
            self._deadline.clear()
            self._link.pauseProducing()

    def resumeProducing(self) -> None:
        if self._sink is not None:
            self._deadline.set(self._seconds, None)
            self._link.resumeProducing()

    def stopProducing(self) -> None:
        self._end(reusable=False)
