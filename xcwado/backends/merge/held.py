"""One source's answer, held at its first bytes until it is wanted."""

from collections.abc import Callable, Iterable

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import NOT_FOUND, BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.streams import StreamWrapper
from xcwado.net.runtime import Deadline
from xcwado.refusal import Refusal

ABSENT = (404, 410)
# A paused answer keeps a turn at its source, and archives drop slow readers. So it is soon let go.
PATIENCE_SECONDS = 5


def most_telling(refusals: Iterable[Refusal]) -> Refusal:
    """A source that failed may be the one that has it."""
    return max(refusals, key=lambda refusal: (refusal.status not in ABSENT, refusal.status))


class HeldResponse(StreamWrapper):
    """The answer of the source `name`. `answered` is called once it `holds` something or has a `refusal`."""

    head: BackendHead

    def __init__(
        self,
        name: str,
        open_stream: Opener,
        retrieval: Retrieval,
        clock: IReactorTime,
        answered: Callable[[], None],
    ) -> None:
        super().__init__(self)
        self.name = name
        self.holds = False
        self.refusal: Refusal | None = None
        self._open_stream = open_stream
        self._retrieval = retrieval._replace(target=retrieval.target._replace(location=name))
        self._answered = answered
        self._held: list[tuple[bytes, bool]] = []
        self._patience: Deadline[None] = Deadline(clock, lambda _: self.stopProducing())

    def ask(self) -> None:
        """Only the first time, and not once it is stopped."""
        if self.sink is self and self.stream is None:
            self.begin(self._open_stream(self._retrieval, self))

    def take(self, sink: Sink) -> Stream:
        """The answer from its beginning. If it was let go or broke meanwhile, the source is asked again."""
        self._patience.close()
        if self.sink is None:
            return self._open_stream(self._retrieval, sink)
        self.sink, self.paused = sink, False
        return self

    def start(self) -> None:
        held, self._held = self._held, []
        if self.sink is not None:
            self.sink.reply_started(self.head)
        for data, last in held:
            self.reply_data(data, last)
        if not self.paused:
            self.resumeProducing()

    def end(self) -> Sink | None:
        self._patience.close()
        self._held = []
        return super().end()

    def reply_started(self, head: BackendHead) -> None:
        self.head = head
        if head.status == 204:
            self.reply_failed(Refusal(404, NOT_FOUND))

    def reply_data(self, data: bytes, last: bool) -> None:
        if self.sink is self:
            self._held.append((data, last))
            self.pauseProducing()
            if last:
                self._patience.clear()
            else:
                self._patience.set(PATIENCE_SECONDS, None)
            self.holds = True
            self._answered()
        elif sink := self.end() if last else self.sink:
            sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        sink = self.end()
        if sink is self:
            self.refusal, self.holds = refusal, False
            self._answered()
        elif sink is not None:
            sink.reply_failed(refusal)
