"""One search over several sources."""

from collections.abc import Mapping

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.merge.totals import Totals
from xcwado.backends.searching.cursor import SearchCursor
from xcwado.backends.searching.page import Pace, SearchPage, together
from xcwado.config.settings import Limits
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.net.runtime import Runtime


async def merged_page(
    runtime: Runtime,
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    limits: Limits,
    search: SearchQuery,
) -> SearchPage:
    """The sources take turns to give a match, and a UID stands where it first appears.

    That order depends on neither the page nor who answers first, and the first N places need no more than
    the first N matches of each source.
    """
    page, pace = SearchPage(search, limits), Pace(runtime)
    cursors = {
        name: SearchCursor(runtime, backend, retrieval, search.level, page.wanted, limits)
        for name, backend in sources.items()
    }
    seen: set[str] = set()
    while not page.more and (live := [c for c in cursors.values() if c.matches or not c.ended]):
        if empty := [cursor for cursor in live if not cursor.matches]:
            await together(cursor.fill() for cursor in empty)
        for cursor in live:
            if cursor.matches and not page.more and (match := cursor.matches.popleft()).uid not in seen:
                seen.add(match.uid)
                page.offer(match)
                await pace.spend(match)
    remaining = None
    if all(cursor.ended and not cursor.incomplete_reason for cursor in cursors.values()):
        seen.update(match.uid for cursor in cursors.values() for match in cursor.matches)
        remaining = len(seen) - search.offset - len(page.matches)
    page.close(cursors.values(), remaining)
    working = [sources[name] for name, cursor in cursors.items() if not cursor.failure]
    if len(working) > 1:
        await Totals(runtime, working, retrieval, limits).correct(page)
    page.warnings += [warning for cursor in cursors.values() for warning in cursor.warnings]
    return page
