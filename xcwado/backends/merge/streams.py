"""Answering one request from several sources."""

import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from weakref import WeakKeyDictionary

from twisted.internet.interfaces import IReactorTime

from xcwado.backends.base import (
    NOT_FOUND,
    Backend,
    BackendHead,
    ReplyContent,
    Retrieval,
    Sink,
    Stream,
    own_head,
)
from xcwado.backends.instance_filter import (
    Framing,
    InstanceFilter,
    ListedButAbsent,
    LocatedPartFilter,
    MissingInstances,
    form_of,
)
from xcwado.backends.merge.held import ABSENT_STATUSES, HeldResponse, most_significant
from xcwado.backends.merge.search import merged_page
from xcwado.backends.search.paging import SearchStream
from xcwado.backends.streams import ForwardingStream, StreamWrapper
from xcwado.config.settings import Limits
from xcwado.dicomweb.bulk import is_collection
from xcwado.dicomweb.media import MULTIPART, MediaType, part_type
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import Refusal, malformed

HEAD_START_SECONDS = 2
_MAX_SERIES = 4096

# Which source last served each series. Each table is keyed by the first of a set of sources, so that it is
# freed when that backend is.
_last_sources: WeakKeyDictionary[Backend, OrderedDict[tuple[str, str], str]] = WeakKeyDictionary()


_FAILED = "Another source did not answer, and may hold more instances of this study"
_UNMERGED = "Another source holds instances of this study too; ask each by its RetrieveLocationUID"
_UNSUITABLE = "Another source holds instances of this study, but none in an accepted media type"
_PARTIAL = "A source sent only some of its instances"
_CHANGED = "a source answered differently when it was asked again"
_MAX_INSTANCES = 500_000
_LOCATED_PARTS = "pictures or bulk data"  # a form whose parts name their instances only by Content-Location


def _patients_of(contents: Iterable[ReplyContent]) -> set[object]:
    return {content.patient and content.patient.identity for content in contents}


def open_merged(
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    chosen: Callable[[str], None],
    sink: Sink,
    runtime: Runtime,
    limits: Limits,
) -> Stream:
    """A stream that answers `retrieval` from `sources`, which are keyed by their location.

    Unless it is a search, `chosen` is called before the reply starts, with the names of the sources that it
    comes from, joined by commas.
    """
    resource = retrieval.target.resource
    if resource.kind == "search":
        return SearchStream(
            retrieval, partial(merged_page, runtime, sources, retrieval, limits), sink, runtime
        )
    if resource.instance:
        return _FirstSourceStream(sources, retrieval, chosen, sink, runtime.clock)
    return _MergedStream(sources, retrieval, chosen, sink, runtime.clock, limits)


class _FirstSourceStream(StreamWrapper):
    """A resource of one instance, from the first source that has it. Any copy is as good as another.

    The source that last served the series is asked first. The others are asked only if it fails, or has not
    answered within HEAD_START_SECONDS.
    """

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
        self._last_source = _last_sources.setdefault(next(iter(sources.values())), OrderedDict())
        self._responses = {
            name: HeldResponse(name, each.stream, retrieval, clock, self._decide)
            for name, each in sources.items()
        }
        self._head_start: Deadline[None] = Deadline(clock, self._ask_all)

    def start(self) -> None:
        if likely := self._responses.get(self._last_source.get(self._series, "")):
            self._head_start.set(HEAD_START_SECONDS, None)
            likely.ask()
        else:
            self._ask_all()

    def _ask_all(self, _: None = None) -> None:
        for response in list(self._responses.values()):
            response.ask()

    def _decide(self) -> None:
        if self.sink is None or not self._responses:
            return
        if holder := next((response for response in self._responses.values() if response.has_data), None):
            del self._responses[holder.name]
            self._drop_responses()
            self._remember(holder.name)
            self._chosen(holder.name)
            self.begin(holder.take(self.sink))
            return
        refusals = [response.refusal for response in self._responses.values() if response.refusal]
        if len(refusals) < len(self._responses):
            self._ask_all()
        elif sink := self.end():
            sink.reply_failed(most_significant(refusals))

    def _remember(self, name: str) -> None:
        self._last_source[self._series] = name
        self._last_source.move_to_end(self._series)
        if len(self._last_source) > _MAX_SERIES:
            self._last_source.popitem(last=False)

    def _drop_responses(self) -> None:
        self._head_start.close()
        responses, self._responses = self._responses, {}
        for response in responses.values():
            response.stopProducing()

    def end(self) -> Sink | None:
        self._drop_responses()
        return super().end()


class _MergedStream(StreamWrapper):
    """A study or a series, joined from the replies of all the sources that hold some of it.

    The status depends on every source, so nothing is sent until each has begun to answer or has failed. The
    replies are then relayed one after another, without repeated instances. Replies that cannot be joined to
    the first are dropped, with a warning.
    """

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
        resource = retrieval.target.resource
        self._kind = resource.kind
        self._is_collection = resource.kind == "instances" or is_collection(resource)
        self._chosen = chosen
        self._limits = limits
        self._missing: list[MissingInstances] = []  # which another source may supply
        self._responses = [
            HeldResponse(
                name, partial(_TolerantStream, source, self._missing), retrieval, clock, self._decide
            )
            for name, source in sources.items()
        ]
        self._decided = False
        self._warnings: list[ReplyWarning] = []
        self._form = ""  # by `_form_of`, once several replies are being joined
        self._framing: Framing | None = None
        self._filter: InstanceFilter | LocatedPartFilter | None = None
        self._patients: set[object] = set()  # whom the head names, if the parts do not
        self._sent: set[str] = set()  # SOP Instance UIDs
        self._source_urls = [""]  # of the replies that have begun

    def start(self) -> None:
        for response in list(self._responses):
            response.ask()

    def _decide(self) -> None:
        waiting = not all(each.has_data or each.refusal for each in self._responses)
        if waiting or self._decided or self.sink is None:
            return
        self._decided = True
        refusals = [response.refusal for response in self._responses if response.refusal]
        holders = [response for response in self._responses if response.has_data]
        if not holders:
            self.reply_failed(most_significant(refusals))
            return
        form = self._form_of(holders[0].head)
        self._responses = holders[:1]
        for other in holders[1:]:
            if form and self._form_of(other.head) == form:
                self._responses.append(other)
            else:
                other.stopProducing()
        if self._kind != "thumbnail":  # any one picture stands for the whole
            if len(self._responses) < len(holders):
                self._warnings.append(incomplete(_UNMERGED))
            if any(refusal.status == 406 for refusal in refusals):
                self._warnings.append(incomplete(_UNSUITABLE))
            if any(refusal.status not in (*ABSENT_STATUSES, 406) for refusal in refusals):
                self._warnings.append(incomplete(_FAILED))
            if any(isinstance(refusal, ListedButAbsent) for refusal in refusals):
                self._warnings.append(incomplete(_PARTIAL))
        self._chosen(",".join(response.name for response in self._responses))
        if len(self._responses) > 1:
            self._start_joined_reply(self.sink, form)
        self._relay_next()

    def _form_of(self, head: BackendHead) -> str:
        """A value that is equal for replies that can be joined, and "" for one that cannot be."""
        if self._kind == "metadata" or not head.contents:
            return form_of(head.media) if self._kind in ("instances", "metadata") else ""
        is_joinable = self._is_collection and head.media.name == MULTIPART
        return _LOCATED_PARTS if is_joinable and b"content-range" not in head.fields else ""

    def _start_joined_reply(self, sink: Sink, form: str) -> None:
        media = self._responses[0].head.media
        if form == _LOCATED_PARTS:
            media = MediaType(MULTIPART, {"type": part_type(media), "boundary": secrets.token_hex(24)})
        elif form != JSON:
            media = MediaType(MULTIPART, {"type": form, "boundary": secrets.token_hex(24)})
            syntaxes = {
                response.head.media.parameters.get("transfer-syntax", "") for response in self._responses
            }
            if len(syntaxes) == 1 and (syntax := syntaxes.pop()):
                media.parameters["transfer-syntax"] = syntax
        self._form, self._framing = form, Framing(media, self._limits)
        if any(response.head.status == 206 or response.head.incomplete for response in self._responses):
            self._warnings.append(incomplete(_PARTIAL))
        theirs = [line for response in self._responses for line in response.head.warnings]
        head = own_head(206 if self._warnings else 200, str(media), self._warnings + theirs)
        urls = self._source_urls  # so that the lambda does not keep `self` alive
        heads = [response.head for response in self._responses if form == _LOCATED_PARTS]
        contents = [content for each in heads for content in each.contents]
        self._patients = _patients_of(contents)
        sink.reply_started(head._replace(source_url=lambda: urls[-1], contents=contents))

    def _relay_next(self) -> None:
        if self.sink is not None:
            self.begin(self._responses.pop(0).take(self))

    def _is_new(self, uid: str) -> bool:
        if uid in self._sent:
            return False
        if len(self._sent) >= _MAX_INSTANCES:
            raise MultipartError(f"it has more than {_MAX_INSTANCES} instances")
        if uid:  # an instance with no UID may be sent twice, which is better than never
            self._sent.add(uid)
        return True

    def _differs_from_head(self, head: BackendHead) -> bool:
        """Whether the joined reply's head is untrue of a source's reply, which may have been asked again."""
        is_unannounced = head.status != 200 and not self._warnings
        names_others = self._form == _LOCATED_PARTS and not _patients_of(head.contents) <= self._patients
        return self._form_of(head) != self._form or is_unannounced or names_others

    def reply_started(self, head: BackendHead) -> None:
        if self.sink is None:
            return
        if self._framing is None:
            if self._warnings:
                head = head.with_warnings(self._warnings)._replace(status=206)
            self.sink.reply_started(head)
        elif self._differs_from_head(head):
            self.reply_failed(Refusal(502, _CHANGED))
        else:
            self._source_urls.append(head.source_url() if head.source_url else "")
            make_filter = LocatedPartFilter if self._form == _LOCATED_PARTS else InstanceFilter
            try:
                self._filter = make_filter(self._is_new, head.media, self._framing, self._limits)
            except MultipartError as error:
                self.reply_failed(malformed(error))

    def reply_data(self, data: bytes, last: bool) -> None:
        finished = last and not self._responses
        if self._filter is not None and self._framing is not None:
            try:
                data = self._filter.feed(data, last)
            except MultipartError as error:
                self.reply_failed(malformed(error))
            if finished:
                data += self._framing.closing()
                if not self._framing.count:
                    self.reply_failed(Refusal(404, NOT_FOUND))
        if finished and not self._warnings:
            for missing in self._missing:
                if not all(uids <= self._sent for uids in missing.listing.values()):
                    self.reply_failed(missing)
        if (data or finished) and (sink := self.end() if finished else self.sink):
            sink.reply_data(data, finished)
        if last:
            self._relay_next()

    def reply_failed(self, refusal: Refusal) -> None:
        if self._framing is not None and self._responses and refusal.status in ABSENT_STATUSES:
            refusal = Refusal(502, _CHANGED)
        if sink := self.end():
            sink.reply_failed(refusal)

    def end(self) -> Sink | None:
        responses, self._responses = self._responses, []
        sink = super().end()
        for response in responses:
            response.stopProducing()
        return sink


class _TolerantStream(ForwardingStream):
    """A source's stream that ends normally even if it lacks instances that a manifest lists.

    The MissingInstances is added to `missing`, to be checked when every source has been relayed.
    """

    def __init__(
        self, source: Backend, missing: list[MissingInstances], retrieval: Retrieval, sink: Sink
    ) -> None:
        super().__init__(sink)
        self._source, self._missing, self._retrieval = source, missing, retrieval

    def start(self) -> None:
        self.begin(self._source.stream(self._retrieval, self))

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):
            self._missing.append(refusal)
            self.reply_data(refusal.rest, True)
        else:
            super().reply_failed(refusal)
