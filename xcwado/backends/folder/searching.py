"""The answer to a search of a folder (PS3.18 10.6.3)."""

from collections.abc import Callable, Iterator
from functools import partial

from xcwado.backends.base import BackendHead, Retrieval, own_head
from xcwado.backends.folder.finder import MOST_COUNTED, IndexPage, IndexSearch
from xcwado.backends.folder.library import AsyncIndex
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType
from xcwado.dicomweb.search.query import ResultSelector, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.warnings import ReplyWarning, incomplete, more_results
from xcwado.net.runtime import Runtime


async def search(
    runtime: Runtime,
    library: AsyncIndex,
    retrieval: Retrieval,
    accept: list[MediaType],
    limits: Limits,
    check: Callable[[], None],
) -> tuple[BackendHead, Iterator[bytes]]:
    """The pieces are to be taken in a thread. `check` is called from one, and may raise to give up."""
    resource = retrieval.target.resource
    query, writer = parse_search(resource, retrieval.target.source_query), ResultWriter(accept)
    selection = await runtime.in_thread(partial(ResultSelector, query, resource))
    limit = limits.search_results if query.limit is None else min(query.limit, limits.search_results)
    page, doubt = await library.search(
        IndexSearch(resource, selection, retrieval.published, query.offset, limit, check)
    )

    warnings = [*map(ReplyWarning, selection.warnings), *([incomplete(doubt)] if doubt else [])]
    if page.further:
        count = f"at least {page.further}" if page.further == MOST_COUNTED else page.further
        warnings.append(more_results(count))
    if not page.matches:
        return BackendHead(204, {}, 0, warnings=warnings), iter(())
    return own_head(200, writer.content_type, warnings), _pieces(page, selection, writer)


def _pieces(page: IndexPage, selection: ResultSelector, writer: ResultWriter) -> Iterator[bytes]:
    for match in page.matches:
        yield writer.add(selection.result(match.dataset()))
    yield writer.end()
