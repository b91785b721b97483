"""The answer to a search of a folder (PS3.18 10.6.3)."""

from collections.abc import Callable, Iterator
from functools import partial

from xcwado.backends.base import Retrieval
from xcwado.backends.folder.finder import MOST_COUNTED, Finder, Page
from xcwado.backends.folder.library import Library
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType
from xcwado.dicomweb.search.query import parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.search.selection import Selection
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.net.runtime import Runtime


async def search(
    runtime: Runtime,
    library: Library,
    retrieval: Retrieval,
    accept: list[MediaType],
    limits: Limits,
    check: Callable[[], None],
) -> tuple[ReplyHead, Iterator[bytes]]:
    """The pieces are to be taken in a thread. `check` is called from one, and may raise to give up."""
    resource = retrieval.target.resource
    query, writer = parse_search(resource, retrieval.target.source_query), ResultWriter(accept)
    selection = await runtime.in_thread(partial(Selection, query, resource))
    limit = limits.search_results if query.limit is None else min(query.limit, limits.search_results)
    page, doubt = await library.search(
        Finder(resource, selection, retrieval.published, query.offset, limit, check)
    )

    warnings = [*selection.warnings, *filter(None, [doubt])]
    if page.further:
        count = f"at least {page.further}" if page.further == MOST_COUNTED else page.further
        warnings.append(f"There are {count} additional results that can be requested")
    fields: Fields = {b"warning": [f'299 - "{text}"'.encode() for text in warnings]} if warnings else {}
    if not page.matches:
        return ReplyHead(204, fields, 0, True), iter(())
    fields[b"content-type"] = [writer.content_type.encode()]
    return ReplyHead(200, fields, None, True), _pieces(page, selection, writer)


def _pieces(page: Page, selection: Selection, writer: ResultWriter) -> Iterator[bytes]:
    for match in page.matches:
        yield writer.add(selection.result(match.dataset()))
    yield writer.end()
