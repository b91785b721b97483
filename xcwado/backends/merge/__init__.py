"""Several sources behind one URL that names no location."""

from collections.abc import Callable, Mapping
from functools import partial

from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.merge.first_source import FirstSourceStream
from xcwado.backends.merge.merged import MergedStream
from xcwado.backends.merge.search import merged_page
from xcwado.backends.searching.answer import SearchStream
from xcwado.config.settings import Limits
from xcwado.net.runtime import Runtime


def union(
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    chosen: Callable[[str], None],
    sink: Sink,
    runtime: Runtime,
    limits: Limits,
) -> Stream:
    """Before a retrieval's reply starts, `chosen` gets the names of its sources, joined by commas."""
    resource = retrieval.target.resource
    if resource.kind == "search":
        return SearchStream(
            retrieval, partial(merged_page, runtime, sources, retrieval, limits), sink, runtime
        )
    if resource.instance:
        return FirstSourceStream(sources, retrieval, chosen, sink, runtime.clock)
    return MergedStream(sources, retrieval, chosen, sink, runtime.clock, limits)
