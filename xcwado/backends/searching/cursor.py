"""All of one source's matches, a batch at a time, however it caps or pages its answers.

A batch is read to its end or cut off, and never left paused, so no search holds a turn at one source while
it waits for another.
"""

import json
from collections import deque
from collections.abc import Container
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from twisted.internet.defer import Deferred

from xcwado.backends.base import Backend, BackendHead, Retrieval, Stream
from xcwado.config.settings import MIB, Limits
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.reply import ResultReader
from xcwado.dicomweb.search.results import JSON, Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind
from xcwado.refusal import Refusal, malformed

UID_TAGS = {"study": "0020000D", "series": "0020000E", "instance": "00080018"}

_MAX_BATCH = 1000
_BATCH_BYTES = 4 * MIB
_MAX_WARNINGS = 8
_OWN_PARAMETERS = (b"limit", b"offset", b"accept", b"charset")


class Match(NamedTuple):
    uid: str
    packed: str  # a tenth of the size of the objects

    @property
    def result(self) -> Result:
        result: Result = json.loads(self.packed)
        return result


def pack(uid: str, result: Result) -> Match:
    return Match(uid, json.dumps(result, separators=(",", ":")))


def asking(retrieval: Retrieval, resource: Resource, query: bytes) -> Retrieval:
    """Another question for the same caller."""
    target = retrieval.target._replace(resource=resource, query=query, source_query=query)
    return retrieval._replace(target=target)


class Cursor:
    """`matches` has each UID once, in the source's order. The caller takes from it, and calls `fill`."""

    def __init__(
        self, backend: Backend, retrieval: Retrieval, level: str, wanted: int, limits: Limits
    ) -> None:
        self.matches: deque[Match] = deque()
        self.ended = False
        self.failure: Refusal | None = None
        self.shortfall: Refusal | None = None  # why it ended before the source's matches did
        self.warnings: list[ReplyWarning] = []  # the source's, other than about paging
        self._backend = backend
        self._retrieval = retrieval._replace(fields=retrieval.fields | {b"accept": [JSON.encode()]})
        self._tag = UID_TAGS[level]
        self._size = min(wanted, _MAX_BATCH)
        self._limits = limits
        self._seen: set[str] = set()
        self._first = ""
        self._position = 0
        self._takes_offset = True

    async def fill(self) -> None:
        """Until there is a match or the end."""
        while not self.matches and not self.ended:
            try:
                await self._advance()
            except Refusal as refusal:
                if refusal.status in (400, 416) and self._position and self._takes_offset:
                    self._takes_offset = False
                    continue
                self.ended = True
                # A 404 for the first page of /studies means a wrong URL, and not an empty archive.
                narrowed = self._position or self._retrieval.target.resource.study
                self.failure = None if refusal.status in (404, 410) and narrowed else refusal

    async def _advance(self) -> None:
        depth = self._limits.search_depth
        offset = self._position if self._takes_offset else 0
        end = min(self._position + self._size, depth + 1)  # the one beyond shows whether there are more
        batch = _Batch(self._tag, self._seen, depth + 1 - offset, self._limits)
        await batch.read(self._backend, self._page(offset, end - offset))
        self.warnings = list(dict.fromkeys(self.warnings + batch.warnings))[:_MAX_WARNINGS]
        if offset and batch.first == self._first:
            self._takes_offset, offset = False, 0
            if not batch.matches and batch.count >= end - self._position:
                return  # the limit that was meant for one batch hid the rest
        self._first = self._first or batch.first
        self._position = offset + batch.count
        self._size = min(2 * self._size, _MAX_BATCH)
        self._seen.update(batch.matches)
        self.matches += batch.matches.values()
        if self._position > depth:
            self.ended = True
            if batch.matches:
                self.matches.pop()
            self.shortfall = Refusal(400, f"a source has more than {depth} matches; narrow the search")
        elif not batch.matches and self._position < end:
            self.ended = True
            if batch.says_more:
                self.shortfall = Refusal(
                    502, "a source has more matches than it will give; narrow the search"
                )
        elif self._backend.party is None and self._position < end and not batch.says_more:
            self.ended = True  # a folder always says so; an archive may cap its answer in silence

    def _page(self, offset: int, limit: int) -> Retrieval:
        target = self._retrieval.target
        pairs = [
            pair
            for pair in target.source_query.split(b"&")
            if pair and unquote_to_bytes(pair.partition(b"=")[0]).lower() not in _OWN_PARAMETERS
        ]
        pairs += [b"limit=%d" % limit, *([b"offset=%d" % offset] if offset else [])]
        return asking(self._retrieval, target.resource, b"&".join(pairs))


class _Batch:
    """One answer. It is cut off after `most` results, or once it has brought enough to hold."""

    _stream: Stream
    _reader: ResultReader

    def __init__(self, tag: str, seen: Container[str], most: int, limits: Limits) -> None:
        self.matches: dict[str, Match] = {}  # the new ones
        self.count = 0
        self.first = ""
        self.says_more = False
        self.warnings: list[ReplyWarning] = []
        self._tag = tag
        self._seen = seen
        self._most = most
        self._limits = limits
        self._bytes = 0
        self._done: Deferred[None] = Deferred(lambda _: self._stream.stopProducing())

    def read(self, backend: Backend, retrieval: Retrieval) -> Deferred[None]:
        self._stream = backend.stream(retrieval, self)
        self._stream.start()
        return self._done

    def reply_started(self, head: BackendHead) -> None:
        for warning in head.warnings:
            if warning.kind is WarningKind.MORE_RESULTS:
                self.says_more = True
            else:
                self.warnings.append(warning)
        self._reader = ResultReader(head.media, self._limits.result_bytes)
        if head.status == 204:
            self._end()

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            for result in self._reader.feed(data, last):
                if self.count >= self._most or self._bytes > _BATCH_BYTES:
                    self.says_more = last = True
                    break
                self._take(result)
        except MultipartError as error:
            self.reply_failed(malformed(error))
            return
        if last:
            self._end()

    def _take(self, result: Result) -> None:
        if not 0 < len(uid := text_of(result, self._tag)) <= 256:
            raise MultipartError("a search result has no UID")
        self.count += 1
        self.first = self.first or uid
        if uid not in self._seen and uid not in self.matches:
            self.matches[uid] = match = pack(uid, result)
            self._bytes += len(match.packed)

    def _end(self) -> None:
        self._stream.stopProducing()
        self._done.callback(None)

    def reply_failed(self, refusal: Refusal) -> None:
        self._stream.stopProducing()
        self._done.errback(refusal)
