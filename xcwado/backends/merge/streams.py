"""A study or a series from all the sources that hold some of it, one after another."""

import secrets
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from weakref import WeakKeyDictionary

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import NOT_FOUND, Backend, BackendHead, Retrieval, Sink, Stream, own_head
from xcwado.backends.instance_filter import (
    Framing,
    InstanceFilter,
    ListedButAbsent,
    MissingInstances,
    form_of,
)
from xcwado.backends.merge.held import ABSENT, HeldResponse, most_telling
from xcwado.backends.merge.search import merged_page
from xcwado.backends.paging import SearchStream
from xcwado.backends.streams import ForwardingStream, StreamWrapper
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MULTIPART, MediaType
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal, malformed


def open_merged(
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    chosen: Callable[[str], None],
    sink: Sink,
    runtime: Runtime,
    limits: Limits,
) -> Stream:
    """Before a retrieval's reply starts, `chosen` gets the names of its sources, joined by commas."""
    resource = retrieval.target.resource
    if resource.kind == "search":
        return SearchStream(
            retrieval, partial(merged_page, runtime, sources, retrieval, limits), sink, runtime
        )
    if resource.instance:
        return FirstSourceStream(sources, retrieval, chosen, sink, runtime.clock)
    return MergedStream(sources, retrieval, chosen, sink, runtime.clock, limits)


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


_FAILED = "Another source did not answer, and may hold more instances of this study"
_UNMERGED = "Another source holds instances of this study too; ask each by its RetrieveLocationUID"
_PARTIAL = "A source sent only some of its instances"
_CHANGED = "a source answered differently when it was asked again"
_MOST_INSTANCES = 500_000


class _Noting(ForwardingStream):
    """A source's stream that ends well when it lacks listed instances, and adds the refusal to `noted`."""

    def __init__(
        self, source: Backend, noted: list[MissingInstances], retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self._source, self._noted, self._retrieval = source, noted, retrieval

    def start(self) -> None:
        self.begin(self._source.stream(self._retrieval, self))

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):
            self._noted.append(refusal)
            self.reply_data(refusal.rest, True)
        else:
            super().reply_failed(refusal)


class MergedStream(StreamWrapper):
    """The status depends on every source, so nothing is sent until all have begun to answer."""

    def __init__(
        self,
        sources: Mapping[str, Backend],
        retrieval: Retrieval,
        chosen: Callable[[str], None],
        sink: Sink,
        clock: IReactorTime,
        limits: Limits,
    ) -> None:
        super().__init__(sink)
        self._kind = retrieval.target.resource.kind
        self._chosen = chosen
        self._limits = limits
        self._shortfalls: list[MissingInstances] = []  # which another source may make up for
        self._offers = [
            HeldResponse(name, partial(_Noting, source, self._shortfalls), retrieval, clock, self._decide)
            for name, source in sources.items()
        ]
        self._decided = False
        self._warnings: list[ReplyWarning] = []
        self._form = ""  # if there are several holders
        self._framing: Framing | None = None
        self._sieve: InstanceFilter | None = None
        self._sent: set[str] = set()
        self._source_urls = [""]  # of the holders that have begun

    def start(self) -> None:
        for offer in list(self._offers):
            offer.ask()

    def _decide(self) -> None:
        if self._decided or self.sink is None or not all(o.holds or o.refusal for o in self._offers):
            return
        self._decided = True
        refusals = [offer.refusal for offer in self._offers if offer.refusal]
        holders = [offer for offer in self._offers if offer.holds]
        if not holders:
            self.reply_failed(most_telling(refusals))
            return
        form = form_of(holders[0].head.media) if self._kind in ("instances", "metadata") else ""
        self._offers = holders[:1]
        for other in holders[1:]:
            if form and form_of(other.head.media) == form:
                self._offers.append(other)
            else:
                other.stopProducing()
        if self._kind != "thumbnail":  # any one picture stands for the whole
            self._warnings += [incomplete(_UNMERGED)] if len(self._offers) < len(holders) else []
            self._warnings += [incomplete(_FAILED)] if any(r.status not in ABSENT for r in refusals) else []
            self._warnings += (
                [incomplete(_PARTIAL)] if any(isinstance(r, ListedButAbsent) for r in refusals) else []
            )
        self._chosen(",".join(offer.name for offer in self._offers))
        if len(self._offers) > 1:
            self._join(self.sink, form)
        self._next()

    def _join(self, sink: Sink, form: str) -> None:
        media = self._offers[0].head.media
        if form != JSON:
            media = MediaType(MULTIPART, {"type": form, "boundary": secrets.token_hex(24)})
            syntaxes = {offer.head.media.parameters.get("transfer-syntax", "") for offer in self._offers}
            if len(syntaxes) == 1 and (syntax := syntaxes.pop()):
                media.parameters["transfer-syntax"] = syntax
        self._form, self._framing = form, Framing(media, self._limits)
        if any(offer.head.status == 206 or offer.head.incomplete for offer in self._offers):
            self._warnings.append(incomplete(_PARTIAL))
        theirs = [line for offer in self._offers for line in offer.head.warnings]
        head = own_head(206 if self._warnings else 200, str(media), self._warnings + theirs)
        urls = self._source_urls  # and not self, which the sink would then keep
        sink.reply_started(head._replace(source_url=lambda: urls[-1]))

    def _next(self) -> None:
        if self.sink is not None:
            self.begin(self._offers.pop(0).take(self))

    def _is_new(self, uid: str) -> bool:
        if uid in self._sent:
            return False
        if len(self._sent) >= _MOST_INSTANCES:
            raise MultipartError(f"it has more than {_MOST_INSTANCES} instances")
        if uid:  # what cannot be identified may come twice, which is better than never
            self._sent.add(uid)
        return True

    def reply_started(self, head: BackendHead) -> None:
        if self.sink is None:
            return
        if self._framing is None:
            if self._warnings:
                head = head.with_warnings(self._warnings)._replace(status=206)
            self.sink.reply_started(head)
        elif form_of(head.media) != self._form or (head.status != 200 and not self._warnings):
            self.reply_failed(Refusal(502, _CHANGED))
        else:
            self._source_urls.append(head.source_url() if head.source_url else "")
            try:
                self._sieve = InstanceFilter(self._is_new, head.media, self._framing, self._limits)
            except MultipartError as error:
                self.reply_failed(malformed(error))

    def reply_data(self, data: bytes, last: bool) -> None:
        finished = last and not self._offers
        if self._sieve is not None and self._framing is not None:
            try:
                data = self._sieve.feed(data, last)
            except MultipartError as error:
                self.reply_failed(malformed(error))
            if finished:
                data += self._framing.closing()
                if not self._framing.count:
                    self.reply_failed(Refusal(404, NOT_FOUND))
        if finished and not self._warnings:
            for incomplete_reason in self._shortfalls:
                if not all(uids <= self._sent for uids in incomplete_reason.listing.values()):
                    self.reply_failed(incomplete_reason)
        if (data or finished) and (sink := self.end() if finished else self.sink):
            sink.reply_data(data, finished)
        if last:
            self._next()

    def reply_failed(self, refusal: Refusal) -> None:
        if self._framing is not None and self._offers and refusal.status in ABSENT:
            refusal = Refusal(502, _CHANGED)
        if sink := self.end():
            sink.reply_failed(refusal)

    def end(self) -> Sink | None:
        offers, self._offers = self._offers, []
        sink = super().end()
        for offer in offers:
            offer.stopProducing()
        return sink
