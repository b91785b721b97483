"""The part that every stream shares which stands in front of another."""

from collections import deque

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import BackendHead, Sink, Stream
from xcwado.net.runtime import Signal, start_task
from xcwado.refusal import Refusal, as_refusal


class StreamWrapper:
    """Passes pauses and the stop on to a stream that may begin only later."""

    def __init__(self, sink: Sink) -> None:
        self.sink: Sink | None = sink  # None once the transfer has ended
        self.stream: Stream | None = None
        self.paused = False

    def begin(self, stream: Stream) -> None:
        self.stream = stream
        if self.paused:
            stream.pauseProducing()
        stream.start()

    def end(self) -> Sink | None:
        """Returns the sink the first time, for its last call."""
        sink, stream, self.sink, self.stream = self.sink, self.stream, None, None
        if stream is not None:
            stream.stopProducing()
        return sink

    def fail(self, error: Exception) -> None:
        """End the transfer with this error, if it has not ended yet."""
        if sink := self.end():
            sink.reply_failed(as_refusal(error))

    def pauseProducing(self) -> None:
        self.paused = True
        if self.stream is not None:
            self.stream.pauseProducing()

    def resumeProducing(self) -> None:
        self.paused = False
        if self.stream is not None:
            self.stream.resumeProducing()

    def stopProducing(self) -> None:
        self.end()


class ForwardingStream(StreamWrapper):
    """One that is its stream's sink too, and ends with the reply."""

    _inner: Stream

    def wrap(self, stream: Stream) -> Stream:
        """Itself, as the stream that starts `stream`, whose sink it must be."""
        self._inner = stream
        return self

    def start(self) -> None:
        inner = self._inner
        del self._inner
        self.begin(inner)

    def reply_started(self, head: BackendHead) -> None:
        if self.sink is not None:
            self.sink.reply_started(head)

    def reply_data(self, data: bytes, last: bool) -> None:
        if not last:
            if self.sink is not None:
                self.sink.reply_data(data, False)
        elif sink := self.end():
            try:
                sink.reply_data(data, True)
            except Exception as error:  # noqa: BLE001 - the stream that catches any other has been stopped
                sink.reply_failed(as_refusal(error))

    def reply_failed(self, refusal: Refusal) -> None:
        if sink := self.end():
            sink.reply_failed(refusal)


class RefusedStream(StreamWrapper):
    """A stream that fails as soon as it is started."""

    def __init__(self, sink: Sink, refusal: Refusal) -> None:
        super().__init__(sink)
        self._refusal = refusal

    def start(self) -> None:
        self.fail(self._refusal)


class CoroutineStream:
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


SLICE_BYTES = 64 * 1024


class SlicedStream(ForwardingStream):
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
