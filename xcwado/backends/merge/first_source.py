"""Something of one instance, which is the same wherever it is held. The first source to answer serves."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import Backend, Retrieval, Sink
from xcwado.backends.merge.held import HeldResponse, most_telling
from xcwado.backends.streams import StreamWrapper
from xcwado.net.runtime import Deadline

HEAD_START_SECONDS = 2
_MOST_SERIES = 4096

# Which source last served each series. A table is kept under a node's first source, and goes when that does.
_lately: WeakKeyDictionary[Backend, OrderedDict[tuple[str, str], str]] = WeakKeyDictionary()


class FirstSourceStream(StreamWrapper):
    """The source that last served the series is asked alone, and the rest only if it fails or is slow."""

    def __init__(
        self,
        sources: Mapping[str, Backend],
        retrieval: Retrieval,
        chosen: Callable[[str], None],
        sink: Sink,
        clock: IReactorTime,
    ) -> None:
        super().__init__(sink)
        self._chosen = chosen
        self._series = retrieval.target.resource.study, retrieval.target.resource.series
        self._table = _lately.setdefault(next(iter(sources.values())), OrderedDict())
        self._offers = {
            name: HeldResponse(name, each.stream, retrieval, clock, self._decide)
            for name, each in sources.items()
        }
        self._head_start: Deadline[None] = Deadline(clock, self._ask_all)

    def start(self) -> None:
        if likely := self._offers.get(self._table.get(self._series, "")):
            self._head_start.set(HEAD_START_SECONDS, None)
            likely.ask()
        else:
            self._ask_all()

    def _ask_all(self, _: None = None) -> None:
        for offer in list(self._offers.values()):
            offer.ask()

    def _decide(self) -> None:
        if self.sink is None or not self._offers:
            return
        if holder := next((offer for offer in self._offers.values() if offer.holds), None):
            del self._offers[holder.name]
            self._drop_offers()
            self._remember(holder.name)
            self._chosen(holder.name)
            self.begin(holder.take(self.sink))
            return
        refusals = [offer.refusal for offer in self._offers.values() if offer.refusal]
        if len(refusals) < len(self._offers):
            self._ask_all()
        elif sink := self.end():
            sink.reply_failed(most_telling(refusals))

    def _remember(self, name: str) -> None:
        self._table[self._series] = name
        self._table.move_to_end(self._series)
        if len(self._table) > _MOST_SERIES:
            self._table.popitem(last=False)

    def _drop_offers(self) -> None:
        self._head_start.close()
        offers, self._offers = self._offers, {}
        for offer in offers.values():
            offer.stopProducing()

    def end(self) -> Sink | None:
        self._drop_offers()
        return super().end()
