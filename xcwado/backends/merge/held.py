"""One source's reply, paused at its first bytes until it is known whether it is wanted."""

from collections.abc import Callable, Iterable

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import NOT_FOUND, BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.streams import StreamWrapper
from xcwado.net.runtime import Deadline
from xcwado.refusal import Refusal

ABSENT_STATUSES = (404, 410)
# A paused reply occupies one of its source's transfers, and archives drop slow readers. So it is held only
# for this long.
PATIENCE_SECONDS = 5


def most_significant(refusals: Iterable[Refusal]) -> Refusal:
    """The refusal to report for several sources.

    A failure outranks a 404, since the source that failed may be the one that has the resource.
    """
    return max(refusals, key=lambda refusal: (refusal.status not in ABSENT_STATUSES, refusal.status))


class HeldResponse(StreamWrapper):
    """A request to the source `name`, whose reply is held at its first chunk until `take` is called.

    `answered` is called whenever `has_data` or `refusal` is set. A 204 counts as a 404. A reply that is still
    unfinished after PATIENCE_SECONDS is dropped, but `has_data` stays true. Until it is taken, this object is
    its own `sink`.
    """

    head: BackendHead

    def __init__(
        self,
        name: str,
        opener: Opener,
        retrieval: Retrieval,
        clock: IReactorTime,
        answered: Callable[[], None],
    ) -> None:
        super().__init__(self)
        self.name = name
        self.has_data = False
        self.refusal: Refusal | None = None
        self._opener = opener
        self._retrieval = retrieval._replace(target=retrieval.target._replace(location=name))
        self._answered = answered
        self._held: list[tuple[bytes, bool]] = []
        self._hold_timer: Deadline[None] = Deadline(clock, lambda _: self.stopProducing())

    def ask(self) -> None:
        """Send the request. This does nothing if it has been sent already, or has been stopped."""
        if self.sink is self and self.stream is None:
            self.begin(self._opener(self._retrieval, self))

    def take(self, sink: Sink) -> Stream:
        """A stream of the reply from its beginning. If the reply was dropped, the source is asked again."""
        self._hold_timer.close()
        if self.sink is None:
            return self._opener(self._retrieval, sink)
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
        self._hold_timer.close()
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
                self._hold_timer.clear()
            else:
                self._hold_timer.set(PATIENCE_SECONDS, None)
            self.has_data = True
            self._answered()
        elif sink := self.end() if last else self.sink:
            sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        sink = self.end()
        if sink is self:
            self.refusal, self.has_data = refusal, False
            self._answered()
        elif sink is not None:
            sink.reply_failed(refusal)
