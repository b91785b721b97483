"""Answering one search from several sources."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from urllib.parse import quote

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.search.archive import archive_cursor
from xcwado.backends.search.cursor import (
    UID_TAGS,
    MatchCursor,
    SearchCursor,
    SearchMatch,
    pack_match,
    related_search,
    uid_of,
)
from xcwado.backends.search.paging import (
    MODALITIES,
    PATIENT_COUNTS,
    SERIES_INSTANCES,
    SOP_CLASSES,
    STUDY_COUNTS,
    MatchPacer,
    SearchPage,
    gather,
)
from xcwado.config.settings import Limits
from xcwado.dicomweb.search.forwarding import folder_query
from xcwado.dicomweb.search.order import sort_key
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.search.results import Result, values_of
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.runtime import Runtime

_COUNTS = {"study": STUDY_COUNTS, "series": (SERIES_INSTANCES,)}
_LISTS = {"study": (MODALITIES, SOP_CLASSES), "series": ()}
_UIDS_AT_ONCE = 25  # keeps the URL under 2 KB
_UNCHECKED = "Counts and modalities may be incomplete: a source could not say which of these it holds too"


async def merged_page(
    runtime: Runtime,
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    limits: Limits,
    search: SearchQuery,
) -> SearchPage:
    """The page of `search` over the matches of all `sources`. Raises Refusal as `SearchPage.close` does.

    A UID stands where it first appears. The order depends on neither the page nor who answers first, and its
    first N places need no more than the first N matches of each source.
    """
    page, pacer = SearchPage(search, limits), MatchPacer(runtime)
    backends = {
        _cursor(runtime, each, retrieval, search, page.wanted, limits): each for each in sources.values()
    }
    cursors = list(backends)
    origins: dict[str, MatchCursor] = {}
    async with aclosing(_in_order(cursors, search) if search.order else _in_turn(cursors)) as merged:
        async for cursor, match in merged:
            if match.uid not in origins:
                origins[match.uid] = cursor
                page.offer(match)
                if page.more:
                    break
            await pacer.spend(match)
    remaining = None
    if all(cursor.ended and cursor.gives_all and not cursor.incomplete_reason for cursor in cursors):
        uids = origins.keys() | {match.uid for cursor in cursors for match in cursor.matches}
        remaining = len(uids) - search.offset - len(page.matches)
    page.close(cursors, remaining)

    async def add_issuers(cursor: MatchCursor) -> None:
        numbers = [number for number, match in enumerate(page.matches) if origins[match.uid] is cursor]
        completed = await cursor.with_issuers([page.matches[number] for number in numbers])
        for number, match in zip(numbers, completed, strict=True):
            page.matches[number] = match

    await gather(map(add_issuers, cursors))
    working = [backend for cursor, backend in backends.items() if not cursor.failure]
    if len(working) > 1:
        await _TotalsCorrector(runtime, working, retrieval, limits).correct(page)
    page.warnings += [warning for cursor in cursors for warning in (*cursor.notes, *cursor.warnings)]
    return page


def _cursor(
    runtime: Runtime, source: Backend, retrieval: Retrieval, search: SearchQuery, wanted: int, limits: Limits
) -> MatchCursor:
    """A folder is believed. An archive's matches are checked, and sorted here."""
    if source.party is None:
        asked = related_search(retrieval, retrieval.target.resource, folder_query(search))
        return SearchCursor(runtime, source, asked, search.level, wanted, limits)
    return archive_cursor(runtime, source, retrieval, search, limits)


async def _filled(cursors: list[MatchCursor]) -> list[MatchCursor]:
    """The cursors that have a match, once each has one or has ended."""
    if empty := [cursor for cursor in cursors if not cursor.matches and not cursor.ended]:
        await gather(cursor.fill() for cursor in empty)
    return [cursor for cursor in cursors if cursor.matches]


async def _in_turn(cursors: list[MatchCursor]) -> AsyncGenerator[tuple[MatchCursor, SearchMatch], None]:
    """The first match of each source, then the second of each, and so on."""
    while live := await _filled(cursors):
        for cursor in live:
            yield cursor, cursor.matches.popleft()


async def _in_order(
    cursors: list[MatchCursor], search: SearchQuery
) -> AsyncGenerator[tuple[MatchCursor, SearchMatch], None]:
    """The matches of cursors that are each in the search's order. The earlier source wins a tie."""
    places: dict[MatchCursor, bytes] = {}  # of the next match of each
    while live := await _filled(cursors):
        for cursor in live:
            if cursor not in places:
                places[cursor] = sort_key(search.order, search.zone, cursor.matches[0].result)
        first = min(live, key=places.__getitem__)
        del places[first]
        yield first, first.matches.popleft()


class _TotalsCorrector:
    """A corrector of the attributes that sum up a study or series which several sources share.

    Each source knows only its own part. Another holder may not have matched the search, or not within this
    page, so every source is asked by UID.
    """

    def __init__(
        self, runtime: Runtime, sources: Sequence[Backend], retrieval: Retrieval, limits: Limits
    ) -> None:
        self._runtime = runtime
        self._sources = sources
        self._retrieval = retrieval
        self._limits = limits
        # For a level and a UID, the list attributes that each source which holds it gave.
        self._holders: dict[tuple[str, str], list[dict[str, list[str]]]] = defaultdict(list)
        self._unchecked = False

    async def correct(self, page: SearchPage) -> None:
        """Unite the holders' lists. Empty their counts, since their instances may or may not overlap."""
        wanted: dict[str, dict[str, None]] = {level: {} for level in _COUNTS}
        tags: set[str] = set()
        pacer = MatchPacer(self._runtime)
        for match in page.matches:
            await pacer.spend(match)
            result = match.result
            for level, uids in wanted.items():
                if present := result.keys() & {*_COUNTS[level], *_LISTS[level]}:
                    tags |= present
                    if uid := self._uid(result, level):
                        uids[uid] = None
        await gather(
            self._ask(source, level, list(uids), [tag for tag in _LISTS[level] if tag in tags])
            for source in self._sources
            for level, uids in wanted.items()
        )
        for number, match in enumerate(page.matches):
            await pacer.spend(match)
            page.matches[number] = pack_match(match.uid, self._corrected(match.result))
        if self._unchecked:
            page.warnings.append(incomplete(_UNCHECKED))

    def _uid(self, result: Result, level: str) -> str:
        return uid_of(result, level, self._retrieval.target.resource)

    async def _ask(self, source: Backend, level: str, uids: list[str], lists: list[str]) -> None:
        study = self._retrieval.target.resource.study
        resource = Resource("search", "/studies")
        if level == "series":
            resource = Resource("search", f"/studies/{study}/series" if study else "/series", study)
        for start in range(0, len(uids), _UIDS_AT_ONCE):
            batch = uids[start : start + _UIDS_AT_ONCE]
            query = f"{UID_TAGS[level]}={','.join(quote(uid, safe='', errors='replace') for uid in batch)}"
            query += f"&includefield={','.join(lists)}" if lists else ""
            retrieval = related_search(self._retrieval, resource, query.encode())
            cursor = SearchCursor(self._runtime, source, retrieval, level, len(batch), self._limits)
            if not await self._collect(cursor, level, batch):
                self._unchecked = True
                return

    async def _collect(self, cursor: SearchCursor, level: str, uids: list[str]) -> bool:
        """Record which of `uids` the source holds. Returns False if it could not say."""
        for _ in uids:
            await cursor.fill()
            if not cursor.matches:
                return cursor.problem is None
            match = cursor.matches.popleft()
            if match.uid not in uids:  # the source ignores the UID key
                return False
            result = match.result
            lists = {tag: [v for v in values_of(result, tag) if isinstance(v, str)] for tag in _LISTS[level]}
            self._holders[level, match.uid].append(lists)
        return True

    def _corrected(self, result: Result) -> Result:
        for level, counts in _COUNTS.items():
            holders = self._holders.get((level, self._uid(result, level)), [])
            if len(holders) > 1:
                # PS3.18 10.6.3 requires the counts, so they stay, with no value.
                result |= {tag: {"vr": "IS"} for tag in counts if tag in result}
                for tag in result.keys() & _LISTS[level]:
                    if united := sorted({value for lists in holders for value in lists[tag]}):
                        result[tag]["Value"] = united
            elif not holders and result.keys() & {*counts, *_LISTS[level]}:
                self._unchecked = True  # its own source missed it, so cannot match a list of UIDs
        return {tag: attribute for tag, attribute in result.items() if tag not in PATIENT_COUNTS}
