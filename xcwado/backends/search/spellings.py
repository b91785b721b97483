"""Putting one search to an archive in each spelling that the archive may need."""

from collections.abc import Awaitable, Callable, Iterator

from xcwado.backends.search.cursor import MatchCursor, SearchMatch
from xcwado.backends.search.paging import MatchPacer
from xcwado.dicomweb.search.forwarding import ArchiveQuery
from xcwado.dicomweb.search.names import list_names
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Runtime

# Gives a match as it may be shown, or None if it may not. It may raise a Refusal.
MatchFilter = Callable[[SearchMatch], Awaitable[SearchMatch | None]]

_ORDER_REFUSED = (400, 501, 502)
_MISREAD = "The results may be incomplete: a source seems to decode no escapes, which this {} needs"


class SpellingsCursor(MatchCursor):
    """A reader of the matches of all the spellings of `query`, as one list.

    `ask` gives the cursor for one spelling, and `decodes` finds out whether the archive decodes its escapes.
    `admit` sees each match before anything else does.
    """

    def __init__(
        self,
        runtime: Runtime,
        query: ArchiveQuery,
        ask: Callable[[bytes], MatchCursor],
        decodes: Callable[[bytes], Awaitable[bool]],
        admit: MatchFilter | None,
    ) -> None:
        super().__init__()
        self._query = query
        self._ask = ask
        self._decodes = decodes
        self._admit = admit
        self._pacer = MatchPacer(runtime)
        self._seen: set[str] = set()
        self._by_wildcard = self._has_matched = self._is_misread = False
        self._cursors = self._each_spelling()
        self._cursor = next(self._cursors)

    @property
    def notes(self) -> list[ReplyWarning]:
        return (
            [incomplete(_MISREAD.format(list_names(self._query.need_decoding)))] if self._is_misread else []
        )

    def _each_spelling(self) -> Iterator[MatchCursor]:
        """The cursors to read, in turn. Each must have ended before the next is taken."""
        query = self._query
        for spelling in query.spellings:
            cursor = self._ask(b"&".join(filter(None, (spelling, query.ordering))))
            yield cursor
            if query.ordering and cursor.failure and cursor.failure.status in _ORDER_REFUSED:
                cursor = self._ask(spelling)
                yield cursor
            self._note_problems(cursor)
            if self.failure:
                return
        if query.wildcard_spelling is not None and not self._seen:
            self._by_wildcard = True
            cursor = self._ask(query.wildcard_spelling)
            yield cursor
            if not (cursor.failure and cursor.failure.status == 400):  # it may refuse wildcards
                self._note_problems(cursor)

    async def fill(self) -> None:
        while not self.matches and not self.ended:
            cursor = self._cursor
            await cursor.fill()
            self.warnings = list(dict.fromkeys(self.warnings + cursor.warnings))
            # Admitting may cost a request, so it is done no sooner than needed.
            while cursor.matches and not (self._admit and self.matches):
                await self._take(cursor.matches[0])
                cursor.matches.popleft()  # only now, so that it is not lost if `admit` raises
            if cursor.ended and not cursor.matches:
                self._cursor = next(self._cursors, cursor)
                self.ended = self._cursor is cursor
                if self.ended and self._query.need_decoding and not (self._has_matched or self.failure):
                    self._is_misread = not await self._decodes(self._query.spellings[0])

    async def _take(self, match: SearchMatch) -> None:
        admitted = await self._admit(match) if self._admit else match
        if admitted is None or match.uid in self._seen:
            return
        self._seen.add(match.uid)
        if self._by_wildcard:
            await self._pacer.spend(match)
            if not self._query.wildcard_test(match.result):
                return
        self.matches.append(admitted)
        self._has_matched = True
