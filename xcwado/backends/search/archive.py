"""The cursor for a search of an archive, which joins the other cursors of this package."""

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.search.checking import CheckedCursor
from xcwado.backends.search.cursor import MatchCursor, SearchCursor, decodes_escapes, related_search
from xcwado.backends.search.lookup import AttributeLookup, InstanceChooser
from xcwado.backends.search.paging import SearchPage
from xcwado.backends.search.sorting import SortedCursor
from xcwado.backends.search.spellings import MatchFilter, SpellingsCursor
from xcwado.config.settings import Limits
from xcwado.dicomweb.search.forwarding import ArchiveQuery
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.net.runtime import Runtime


def archive_cursor(
    runtime: Runtime,
    backend: Backend,
    retrieval: Retrieval,
    search: SearchQuery,
    limits: Limits,
    *,
    admit: MatchFilter | None = None,
    choose: InstanceChooser | None = None,
    later_pages: bool = False,
) -> MatchCursor:
    """A cursor of an archive's matches, checked and sorted. Raises a 400 Refusal for a malformed key.

    `admit` sees each match first, and `choose` limits the instances whose metadata is read. Unless
    `later_pages` is true, the cursor may drop the matches that come after the search's page.
    """
    query, wanted = ArchiveQuery(search), SearchPage(search, limits).wanted

    def ask(spelling: bytes) -> SearchCursor:
        asked = related_search(retrieval, retrieval.target.resource, spelling)
        needed = limits.search_depth if search.order else wanted
        return SearchCursor(runtime, backend, asked, search.level, needed, limits)

    async def decodes(spelling: bytes) -> bool:
        asked = related_search(retrieval, retrieval.target.resource, spelling)
        return await decodes_escapes(runtime, backend, asked, limits)

    lookup = AttributeLookup(runtime, backend, retrieval, limits, query.lookup_tags, choose)
    checked = CheckedCursor(runtime, SpellingsCursor(runtime, query, ask, decodes, admit), query, lookup)
    if not search.order:
        return checked
    return SortedCursor(runtime, checked, search, None if later_pages else wanted)
