"""Base classes for writing a Stream, which keep the rules of `base` about pausing, stopping and ending."""

from collections import deque

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from xcwado.backends.base import BackendHead, Sink, Stream
from xcwado.net.runtime import Signal, start_task
from xcwado.refusal import Refusal, as_refusal

SLICE_BYTES = 64 * 1024


class StreamWrapper:
    """A base class for a stream that wraps an inner stream, which may begin later or be replaced.

    It forwards pause, resume and stop to the inner stream, and remembers a pause that comes before there is
    one. A subclass provides `start`. To release anything of its own, it extends `end`, which runs however the
    transfer ends.
    """

    def __init__(self, sink: Sink) -> None:
        self.sink: Sink | None = sink  # None once the transfer has ended
        self.stream: Stream | None = None
        self.paused = False

    def begin(self, stream: Stream) -> None:
        """Make `stream` the inner stream and start it, paused if this one is."""
        self.stream = stream
        if self.paused:
            stream.pauseProducing()
        stream.start()

    def end(self) -> Sink | None:
        """Stop the inner stream. Returns the sink for its last call, or None if it has ended before."""
        sink, stream, self.sink, self.stream = self.sink, self.stream, None, None
        if stream is not None:
            stream.stopProducing()
        return sink

    def fail(self, error: Exception) -> None:
        """End the transfer with this error, unless it has ended already."""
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
    """A StreamWrapper that is also its inner stream's sink, and passes the reply on unchanged.

    A subclass overrides the Sink methods to observe or alter the reply. It is given its inner stream by
    `wrap`, or else overrides `start` to call `begin`.
    """

    _inner: Stream

    def wrap(self, stream: Stream) -> Stream:
        """Set the inner stream, whose sink must be this object, and return this object."""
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
            except Exception as error:  # noqa: BLE001 - the inner stream would report it, but has been stopped
                sink.reply_failed(as_refusal(error))

    def reply_failed(self, refusal: Refusal) -> None:
        if sink := self.end():
            sink.reply_failed(refusal)


class SlicedStream(ForwardingStream):
    """A ForwardingStream that passes on at most SLICE_BYTES in each turn of the reactor.

    It is for text, which costs the sink so much to parse that a large chunk would hold up other requests. The
    inner stream is paused while slices are waiting.
    """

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


class RefusedStream(StreamWrapper):
    """A stream that fails as soon as it is started."""

    def __init__(self, sink: Sink, refusal: Refusal) -> None:
        super().__init__(sink)
        self._refusal = refusal

    def start(self) -> None:
        self.fail(self._refusal)


class CoroutineStream:
    """A base class for a stream whose reply is written by a coroutine.

    A subclass implements `send`, and gets the sink from `await self.unpaused()` for each call to it. An error
    from `send` fails the reply. Stopping the stream cancels `send`.
    """

    cancels = True  # False if `send` awaits threads, whose work must be seen to its end

    def __init__(self, sink: Sink) -> None:
        self.sink: Sink | None = sink
        self._paused = False
        self._changed = Signal()
        self._running: Deferred[None] | None = None

    async def send(self) -> None:
        raise NotImplementedError

    def refusal_for(self, error: Exception) -> Refusal:
        """The Refusal to report when `send` raises any other kind of error."""
        return as_refusal(error)

    def start(self) -> None:
        running = start_task(self.send(), self._failed)
        self._running = None if running.called else running

    def _failed(self, error: Exception) -> None:
        self.fail(error if isinstance(error, Refusal) else self.refusal_for(error))

    async def unpaused(self) -> Sink:
        """Wait until the stream is not paused. Raises CancelledError if it has been stopped."""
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
