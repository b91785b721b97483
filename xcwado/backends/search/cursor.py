"""Reading all of one source's matches for a search, however it caps or pages its replies.

The matches are fetched in batches. A batch is read to its end or cut off, and never left paused, so no search
occupies a transfer at one source while it waits for another.
"""

import json
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Container, Sequence
from typing import NamedTuple

from xcwado.backends.base import Backend, BackendHead, Retrieval, SearchBookmark, Stream
from xcwado.config.settings import KIB, MIB, Limits
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import TOO_MANY, PageSize, Result, ResultReader, text_of
from xcwado.dicomweb.uri import Resource, without_parameters
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind
from xcwado.net.runtime import Runtime, Signal
from xcwado.refusal import Refusal, malformed

TURN_BYTES = 16 * KIB  # of results that are parsed in one turn of the reactor
UID_TAGS = {"study": "0020000D", "series": "0020000E", "instance": "00080018"}

_MAX_BATCH = 1000
_BATCH_BYTES = 4 * MIB
_MAX_WARNINGS = 8
_OWN_PARAMETERS = (b"limit", b"offset", b"accept", b"charset")
_WITHHELD = "a source has more matches than it will give; narrow the search"


class SearchMatch(NamedTuple):
    """One result of a search as compact JSON text, with the UID of its study, series or instance."""

    uid: str
    packed: str  # a tenth of the size of the objects

    @property
    def result(self) -> Result:
        """The result as objects. It is parsed afresh on each use."""
        result: Result = json.loads(self.packed)
        return result


def pack_match(uid: str, result: Result) -> SearchMatch:
    return SearchMatch(uid, json.dumps(result, separators=(",", ":")))


def uid_of(result: Result, level: str, searched: Resource) -> str:
    """A result's UID at `level`. A source may leave out one that the path of the search has."""
    in_path: str = getattr(searched, level)
    return text_of(result, UID_TAGS[level]) or in_path


def related_search(retrieval: Retrieval, resource: Resource, query: bytes) -> Retrieval:
    """Another search on behalf of the same caller."""
    target = retrieval.target._replace(resource=resource, query=query, source_query=query)
    return retrieval._replace(target=target)


async def read_metadata(
    runtime: Runtime, backend: Backend, retrieval: Retrieval, uids: Sequence[str], limits: Limits
) -> Result:
    """The metadata of one instance, on behalf of a search's caller. Raises Refusal."""
    instance = Resource.at(*uids)
    resource = instance._replace(kind="metadata", path=f"{instance.path}/metadata")
    batch = _Batch(UID_TAGS["instance"], (), 1, limits)
    await batch.read(backend, related_search(_as_json(retrieval), resource, b""), runtime)
    if (match := batch.matches.get(instance.instance)) is None:
        raise Refusal(502, "the source did not send the metadata that was asked for")
    return match.result


async def decodes_escapes(runtime: Runtime, backend: Backend, retrieval: Retrieval, limits: Limits) -> bool:
    """Search with the limit 1 as an escape. A source that does not decode it finds no number there."""
    target = retrieval.target
    query = b"&".join([*without_parameters(target.source_query, _OWN_PARAMETERS), b"limit=%31"])
    batch = _Batch("", (), 0, limits)
    try:
        await batch.read(backend, related_search(_as_json(retrieval), target.resource, query), runtime)
    except Refusal as refusal:
        return refusal.status in (404, 410)  # which is how some say that nothing matches
    return True


def _as_json(retrieval: Retrieval) -> Retrieval:
    return retrieval._replace(fields=retrieval.fields | {b"accept": [JSON.encode()]})


class MatchCursor(ABC):
    """A reader of one source's matches, which gives each UID once.

    The caller pops from `matches`, and awaits `fill` when that is empty, until `ended`. A Refusal from the
    source is not raised: it ends the cursor, and shows in `problem`.
    """

    def __init__(self) -> None:
        self.matches: deque[SearchMatch] = deque()
        self.ended = False
        self.gives_all = True  # false if it drops the matches that its caller will not need
        self.failure: Refusal | None = None  # why a request to the source failed
        self.incomplete_reason: Refusal | None = None  # why it lacks some of the source's matches
        self.warnings: list[ReplyWarning] = []  # the source's, other than about paging

    @property
    def problem(self) -> Refusal | None:
        """Why some of the source's matches may be missing."""
        return self.failure or self.incomplete_reason

    @property
    def notes(self) -> list[ReplyWarning]:
        """This node's own warnings about the matches so far."""
        return []

    def _note_problems(self, other: "MatchCursor") -> None:
        """Take on the problems and the source's warnings of a cursor that this one reads."""
        self.failure = other.failure
        self.incomplete_reason = self.incomplete_reason or other.incomplete_reason
        self.warnings = list(dict.fromkeys(self.warnings + other.warnings))

    @abstractmethod
    async def fill(self) -> None:
        """Read until there is a match in `matches`, or the cursor has ended."""

    async def with_issuers(self, matches: list[SearchMatch]) -> list[SearchMatch]:
        """Some of the cursor's matches as they are to be sent, if the source left out their issuers."""
        return matches


class SearchCursor(MatchCursor):
    """A reader of one source's matches as the source gives them, in its order.

    `wanted` is how many matches the caller expects to need, and only sets the size of the batches.
    """

    def __init__(
        self,
        runtime: Runtime,
        backend: Backend,
        retrieval: Retrieval,
        level: str,
        wanted: int,
        limits: Limits,
    ) -> None:
        super().__init__()
        self._runtime = runtime
        self._backend = backend
        self._retrieval = _as_json(retrieval)
        self._tag = UID_TAGS[level]
        self._size = PageSize(wanted, _MAX_BATCH)
        self._limits = limits
        self._bookmark = SearchBookmark()
        self._seen: set[str] = set()
        self._first_uid = ""
        self._position = 0  # how many of the source's results have been read
        self._last_count = 0
        self._expects_more = False  # judging by the last batch
        self._takes_offset: bool | None = None  # whether the source honours `offset`, once that is known
        self._refused_end = sys.maxsize  # the least limit refused by a source that ignores `offset`

    async def fill(self) -> None:
        while not self.matches and not self.ended:
            offset, end = self._next_range()
            if end <= self._position:
                self._end(Refusal(502, _WITHHELD))
                break
            batch = _Batch(self._tag, self._seen, self._limits.search_depth + 1 - offset, self._limits)
            try:
                await batch.read(self._backend, self._batch_retrieval(offset, end - offset), self._runtime)
            except Refusal as refusal:
                self._handle_refusal(refusal, end - offset)
            else:
                self._advance(batch, offset, end)

    def _next_range(self) -> tuple[int, int]:
        """The offset of the next batch, and the position at which it would end."""
        position, beyond = self._position, self._limits.search_depth + 1  # one extra shows if there are more
        if self._takes_offset is not False:
            return position, min(position + self._size.limit, beyond)
        # Without `offset` each reply repeats the one before. Doubling the limit keeps the total linear.
        end = position + max(position, self._size.limit)
        return 0, min(end, beyond, (position + self._refused_end) // 2)

    def _advance(self, batch: "_Batch", offset: int, end: int) -> None:
        self.warnings = list(dict.fromkeys(self.warnings + batch.warnings))[:_MAX_WARNINGS]
        self._size.accepted(end - offset)
        full = batch.count >= end - offset
        if offset and batch.first_uid == self._first_uid:
            self._takes_offset, offset = False, 0
            if full and not batch.matches:
                return  # the source repeated its first batch, so ask again with a larger limit
        elif offset or (self._takes_offset is None and batch.incomplete and not batch.says_more):
            # The offset worked, or the source is a gateway that has said where its matches end.
            self._takes_offset = True
        self._expects_more = full or batch.says_more or batch.incomplete or batch.count == self._last_count
        self._first_uid, self._last_count = self._first_uid or batch.first_uid, batch.count
        self._position = offset + batch.count
        self._seen.update(batch.matches)
        self.matches += batch.matches.values()
        if self._position > (depth := self._limits.search_depth):
            self.ended = True
            if batch.matches:
                self.matches.pop()
            self.incomplete_reason = Refusal(
                400, f"a source has more than {depth} matches; narrow the search"
            )
        elif not batch.matches and self._position < end:
            self.ended = True
            self.incomplete_reason = Refusal(502, _WITHHELD) if batch.says_more else None
        elif self._backend.party is None and self._position < end and not batch.says_more:
            self.ended = True  # a folder always says if there are more; an archive may not

    def _handle_refusal(self, refusal: Refusal, limit: int) -> None:
        """A 400 may be about the limit, the offset or the query. Only another request can tell."""
        status = refusal.status
        if status in TOO_MANY and self._backend.party is not None and self._ask_for_fewer(limit):
            return
        if status in (400, 416) and self._position:
            if self._takes_offset is None:
                self._takes_offset = False
            else:  # the source pages no deeper, or refuses an offset that is past its last match
                self._end(refusal if status == 400 else None)
            return
        self.ended = True
        # A 404 for the first page of /studies means a wrong URL, and not an empty archive.
        narrowed = self._position or self._retrieval.target.resource.study
        self.failure = None if status in (404, 410) and narrowed else refusal

    def _ask_for_fewer(self, refused: int) -> bool:
        if self._takes_offset is False:
            self._refused_end = refused
            return self._expects_more
        return self._size.lower(refused)

    def _end(self, incomplete_reason: Refusal | None) -> None:
        self.ended = True
        self.incomplete_reason = incomplete_reason if self._expects_more else None

    def _batch_retrieval(self, offset: int, limit: int) -> Retrieval:
        target = self._retrieval.target
        pairs = without_parameters(target.source_query, _OWN_PARAMETERS)
        pairs += [b"limit=%d" % limit, *([b"offset=%d" % offset] if offset else [])]
        retrieval = related_search(self._retrieval, target.resource, b"&".join(pairs))
        return retrieval._replace(bookmark=self._bookmark)


class _Batch:
    """The Sink for one reply to a search. It is cut off after `max_results` results, or at _BATCH_BYTES."""

    _stream: Stream

    def __init__(self, tag: str, seen: Container[str], max_results: int, limits: Limits) -> None:
        self.matches: dict[str, SearchMatch] = {}  # by UID, without those in `seen`
        self.count = 0  # of all results, repeats included
        self.first_uid = ""
        self.says_more = False  # by a Warning, or because the batch was cut off
        self.incomplete = False
        self.warnings: list[ReplyWarning] = []  # other than about paging
        self._tag = tag
        self._seen = seen
        self._max_results = max_results
        self._limits = limits
        self._bytes = 0
        self._head: BackendHead | None = None
        self._unread: deque[bytes] = deque()
        self._ended = False
        self._refusal: Refusal | None = None
        self._changed = Signal()

    async def read(self, backend: Backend, retrieval: Retrieval, runtime: Runtime) -> None:
        """Make the request and collect its matches. Raises Refusal."""
        self._stream = backend.stream(retrieval, self)
        try:
            self._stream.start()
            while self._head is None:
                await self._wait()
            self._note_warnings(self._head)
            if self._head.status != 204:
                await self._read_results(ResultReader(self._head.media, self._limits.result_bytes), runtime)
        except MultipartError as error:
            raise malformed(error) from None
        finally:
            self._stream.stopProducing()
            del self._stream  # which refers back to this

    async def _wait(self) -> None:
        if self._refusal is not None:
            raise self._refusal
        await self._changed.wait()

    def _note_warnings(self, head: BackendHead) -> None:
        self.warnings = [each for each in head.warnings if each.kind is not WarningKind.MORE_RESULTS]
        self.says_more = len(self.warnings) < len(head.warnings)
        self.incomplete = head.incomplete

    async def _read_results(self, reader: ResultReader, runtime: Runtime) -> None:
        while self._unread or not self._ended:
            if not self._unread:
                await self._wait()
                continue
            data = self._unread.popleft()
            for start in range(0, len(data), TURN_BYTES):
                if not self._take(reader.feed(data[start : start + TURN_BYTES], last=False)):
                    return
                await runtime.next_turn()
            if not (self._unread or self._ended or self._refusal):
                self._stream.resumeProducing()
        self._take(reader.feed(b"", last=True))

    def _take(self, results: list[Result]) -> bool:
        """Collect these results. Returns False if the batch is cut off here."""
        for result in results:
            if self.count >= self._max_results or self._bytes > _BATCH_BYTES:
                self.says_more = True
                return False
            if not 0 < len(uid := text_of(result, self._tag)) <= 256:
                raise MultipartError("a search result has no UID")
            self.count += 1
            self.first_uid = self.first_uid or uid
            if uid not in self._seen and uid not in self.matches:
                self.matches[uid] = match = pack_match(uid, result)
                self._bytes += len(match.packed)
        return True

    # Sink

    def reply_started(self, head: BackendHead) -> None:
        self._head = head
        self._changed.fire()

    def reply_data(self, data: bytes, last: bool) -> None:
        self._unread.append(data)
        self._ended = last
        if not last:
            self._stream.pauseProducing()
        self._changed.fire()

    def reply_failed(self, refusal: Refusal) -> None:
        self._refusal = refusal
        self._changed.fire()
