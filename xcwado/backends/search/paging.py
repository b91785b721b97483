"""Composing the reply to a search from matches: one page of them, with its warnings, as a stream."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any

from twisted.internet.defer import Deferred, DeferredList

from xcwado.backends.base import Retrieval, Sink, own_head
from xcwado.backends.search.cursor import TURN_BYTES, MatchCursor, SearchMatch
from xcwado.backends.streams import CoroutineStream
from xcwado.config.settings import MIB, Limits
from xcwado.dicomweb.search.query import SearchQuery, choose_reading, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.warnings import ReplyWarning, incomplete, more_results
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

# Attributes that an archive computes from all the instances that it holds.
STUDY_COUNTS = STUDY_SERIES, STUDY_INSTANCES = "00201206", "00201208"
SERIES_INSTANCES = "00201209"
PATIENT_COUNTS = ("00201200", "00201202", "00201204")
MODALITIES, SOP_CLASSES = "00080061", "00080062"

_MAX_BYTES = 16 * MIB
_CHUNK_BYTES = 64 * 1024


class SearchPage:
    """The page of matches that a search's `offset` and `limit` select, and its warnings.

    Call `offer` with each match in order, from the very first, until `more` is true or the matches run out.
    Then call `close`.
    """

    def __init__(self, search: SearchQuery, limits: Limits) -> None:
        self.matches: list[SearchMatch] = []
        self.more = False
        self.warnings: list[ReplyWarning] = []
        self._skip = search.offset
        self._size = (
            limits.search_results if search.limit is None else min(search.limit, limits.search_results)
        )
        self._bytes = 0
        self.wanted = self._skip + self._size + 1  # matches to fill the page and to see if there are more

    @property
    def has_matches(self) -> bool:
        """Whether any match lies in this page or after it."""
        return bool(self.matches) or self.more

    def offer(self, match: SearchMatch) -> None:
        if self._skip:
            self._skip -= 1
        elif len(self.matches) < self._size and self._bytes < _MAX_BYTES:
            self.matches.append(match)
            self._bytes += len(match.packed)
        else:
            self.more = True

    def close(self, cursors: Iterable[MatchCursor], remaining: int | None = None) -> None:
        """Add the warnings about further results, and about any of `cursors` that ended early.

        If one did and the page is empty, this raises its Refusal, since an empty page would say that nothing
        matches. `remaining` is the number of matches after this page, if that is known.
        """
        problems = [problem for cursor in cursors if (problem := cursor.problem)]
        if problems and not self.matches:
            raise max(problems, key=lambda refusal: refusal.status)
        if self.more:
            self.warnings.append(more_results(remaining or ""))
        self.warnings += [incomplete(f"The results may be incomplete: {each.cause}") for each in problems]


class SearchStream(CoroutineStream):
    """A Stream of the page that `find` returns for a search, in the media type that the caller accepts.

    `find` may raise a Refusal, and is cancelled if the stream is stopped. It is called for each reading of an
    identifier that has a raw plus sign, and never sees a search with `spaced`.
    """

    def __init__(
        self,
        retrieval: Retrieval,
        find: Callable[[SearchQuery], Awaitable[SearchPage]],
        sink: Sink,
        runtime: Runtime,
    ) -> None:
        super().__init__(sink)
        self._retrieval = retrieval
        self._find = find
        self._runtime = runtime

    async def send(self) -> None:
        target = self._retrieval.target
        writer = ResultWriter(self._retrieval.accepted_types)
        search = parse_search(target.resource, target.source_query)
        page = await self._page(search)
        warnings = list(dict.fromkeys([*page.warnings, *map(ReplyWarning, search.warnings)]))
        head = own_head(200 if page.matches else 204, writer.content_type, warnings)
        (await self.unpaused()).reply_started(head)
        chunk = bytearray()
        for match in page.matches:
            chunk += writer.add(match.result)
            if len(chunk) >= _CHUNK_BYTES:
                (await self.unpaused()).reply_data(bytes(chunk), False)
                chunk.clear()
                await self._runtime.next_turn()
        (await self.unpaused()).reply_data(bytes(chunk) + writer.end() if page.matches else b"", True)

    async def _page(self, search: SearchQuery) -> SearchPage:
        """The page of the reading that has matches. That is judged from the start, so all pages agree."""
        if search.spaced is None:
            return await self._find(search)
        literal, spaced = search._replace(spaced=None), search.spaced
        page = await self._find(literal._replace(offset=0))
        try:
            other = await self._find(spaced._replace(offset=0))
        except Refusal:
            if not page.has_matches:
                raise
        else:  # without it, the standard's reading stands if it has matches
            if choose_reading(page.has_matches, other.has_matches):
                return await self._find(spaced) if search.offset else other
        return await self._find(literal) if search.offset else page


class MatchPacer:
    """A counter that keeps a long loop over matches from holding up the reactor."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._bytes = 0

    async def spend(self, match: SearchMatch) -> None:
        """Count one match, and yield to the reactor if enough work has been done."""
        self._bytes += len(match.packed)
        if self._bytes >= 4 * TURN_BYTES:  # the cursor has validated them, which is most of the work
            self._bytes = 0
            await self._runtime.next_turn()


async def gather(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run coroutines concurrently until all have ended, and then raise the first error, if any.

    Cancelling it cancels them all.
    """
    outcomes: list[tuple[bool, Any]] = await DeferredList(
        [Deferred.fromCoroutine(each) for each in work], consumeErrors=True
    )
    for succeeded, outcome in outcomes:
        if not succeeded:
            outcome.raiseException()
