"""Answering one search from several sources."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from urllib.parse import quote

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.paging import (
    MODALITIES,
    PATIENT_COUNTS,
    SERIES_INSTANCES,
    SOP_CLASSES,
    STUDY_COUNTS,
    MatchPacer,
    SearchPage,
    gather,
)
from xcwado.backends.search_cursor import UID_TAGS, SearchCursor, pack_match, related_search, uid_of
from xcwado.config.settings import Limits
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

    The sources take turns to give a match, and a UID stands where it first appears. That order depends on
    neither the page nor who answers first, and the first N places need no more than the first N matches of
    each source.
    """
    page, pacer = SearchPage(search, limits), MatchPacer(runtime)
    cursors = {
        name: SearchCursor(runtime, backend, retrieval, search.level, page.wanted, limits)
        for name, backend in sources.items()
    }
    seen: set[str] = set()
    while not page.more and (live := [c for c in cursors.values() if c.matches or not c.ended]):
        if empty := [cursor for cursor in live if not cursor.matches]:
            await gather(cursor.fill() for cursor in empty)
        for cursor in live:
            if cursor.matches and not page.more and (match := cursor.matches.popleft()).uid not in seen:
                seen.add(match.uid)
                page.offer(match)
                await pacer.spend(match)
    remaining = None
    if all(cursor.ended and not cursor.incomplete_reason for cursor in cursors.values()):
        seen.update(match.uid for cursor in cursors.values() for match in cursor.matches)
        remaining = len(seen) - search.offset - len(page.matches)
    page.close(cursors.values(), remaining)
    working = [sources[name] for name, cursor in cursors.items() if not cursor.failure]
    if len(working) > 1:
        await _TotalsCorrector(runtime, working, retrieval, limits).correct(page)
    page.warnings += [warning for cursor in cursors.values() for warning in cursor.warnings]
    return page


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
        """Unite the holders' lists. Drop their counts, since their instances may or may not overlap."""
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
        unreliable = set(PATIENT_COUNTS)
        for level, counts in _COUNTS.items():
            holders = self._holders.get((level, self._uid(result, level)), [])
            if len(holders) > 1:
                unreliable.update(counts)
                for tag in result.keys() & _LISTS[level]:
                    if united := sorted({value for lists in holders for value in lists[tag]}):
                        result[tag]["Value"] = united
            elif not holders and result.keys() & {*counts, *_LISTS[level]}:
                self._unchecked = True  # its own source missed it, so cannot match a list of UIDs
        return {tag: attribute for tag, attribute in result.items() if tag not in unreliable}
