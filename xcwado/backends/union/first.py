"""Several sources behind one URL that names no location. All are asked, and one that answers serves."""

from collections.abc import Callable, Mapping, Sequence

from xcwado.backends.base import NOT_FOUND, Backend, Content, Retrieval, Sink
from xcwado.backends.relay import Relay
from xcwado.net.http1 import ReplyHead
from xcwado.refusal import Refusal

_ABSENT = (404, 410)


class Union(Relay):
    """A stream. If another source has, or may have, instances of the study too, the reply is a 206."""

    def __init__(
        self, sources: Mapping[str, Backend], retrieval: Retrieval, chosen: Callable[[str], None], sink: Sink
    ) -> None:
        super().__init__(sink)
        self._retrieval = retrieval
        self._chosen = chosen
        self._offers = [_Offer(name, backend, self._decide) for name, backend in sources.items()]

    def start(self) -> None:
        for offer in self._offers:
            if self._offers:
                offer.ask(self._retrieval)

    def _decide(self) -> None:
        holders = [offer for offer in self._offers if offer.held]
        whole = bool(holders and self._retrieval.target.resource.instance)
        if self.sink is None or not (whole or all(offer.held or offer.refusal for offer in self._offers)):
            return
        offers, self._offers = self._offers, []
        refusals = [offer.refusal for offer in offers if offer.refusal]
        for offer in offers:
            if offer not in holders[:1]:
                offer.stopProducing()
        if not holders:
            # The most telling: a source that failed may be the one that has it.
            worst = max(refusals, key=lambda refusal: (refusal.status not in _ABSENT, refusal.status))
            if sink := self.end():
                sink.reply_failed(worst)
            return
        warning = ""
        if not whole and len(holders) > 1:
            warning = "Another source holds instances of this study too; ask each by its RetrieveLocationUID"
        elif not whole and any(refusal.status not in _ABSENT for refusal in refusals):
            warning = "Another source did not answer, and may hold more instances of this study"
        self._chosen(holders[0].name)
        self.stream = holders[0]
        holders[0].serve(self.sink, warning, self.paused)

    def stopProducing(self) -> None:
        offers, self._offers = self._offers, []
        for offer in offers:
            offer.stopProducing()
        super().stopProducing()


class _Offer(Relay):
    """One source's answer, paused at its first bytes until it is chosen."""

    _head: ReplyHead
    _contents: Sequence[Content]

    def __init__(self, name: str, backend: Backend, answered: Callable[[], None]) -> None:
        super().__init__(self)
        self.name = name
        self.held: list[tuple[bytes, bool]] = []
        self.refusal: Refusal | None = None
        self._backend = backend
        self._answered = answered

    def ask(self, retrieval: Retrieval) -> None:
        self.begin(self._backend.stream(retrieval, self))

    def start(self) -> None:
        """It was started by `ask`."""

    def serve(self, sink: Sink, warning: str, paused: bool) -> None:
        head, self.sink = self._head, sink
        if warning:
            warnings = [*head.fields.get(b"warning", ()), f'299 - "{warning}"'.encode()]
            head = head._replace(status=206, fields=head.fields | {b"warning": warnings})
        self.paused = paused
        sink.reply_started(head, self._contents)
        for data, last in self.held:
            if self.sink is not None:
                sink.reply_data(data, last)
        self.held = []
        if self.sink is not None and not self.paused:
            self.resumeProducing()

    def reply_started(self, head: ReplyHead, contents: Sequence[Content] = ()) -> None:
        self._head, self._contents = head, contents
        if head.status == 204:
            self.reply_failed(Refusal(404, NOT_FOUND))

    def reply_data(self, data: bytes, last: bool) -> None:
        if self.sink is self:
            self.held.append((data, last))
            self.pauseProducing()
            self._answered()
        elif self.sink is not None:
            self.sink.reply_data(data, last)

    def reply_failed(self, refusal: Refusal) -> None:
        sink = self.end()
        if sink is self:
            self.refusal, self.held = refusal, []
            self._answered()
        elif sink is not None:
            sink.reply_failed(refusal)
