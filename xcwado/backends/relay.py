"""The part that every stream shares which stands in front of another."""

from xcwado.backends.base import BackendHead, Sink, Stream
from xcwado.refusal import Refusal, as_refusal


class Relay:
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


class Forwarder(Relay):
    """One that is its stream's sink too, and ends with the reply."""

    _inner: Stream

    def before(self, stream: Stream) -> Stream:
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


class Refused(Relay):
    """A stream that fails as soon as it is started."""

    def __init__(self, sink: Sink, refusal: Refusal) -> None:
        super().__init__(sink)
        self._refusal = refusal

    def start(self) -> None:
        self.fail(self._refusal)
