"""Several sources behind one URL that names no location."""

from collections.abc import Callable, Mapping
from functools import partial

from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.searching.answer import SearchAnswer
from xcwado.backends.union.gathering import Gathering
from xcwado.backends.union.race import Race
from xcwado.backends.union.search import merged_page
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
        return SearchAnswer(
            retrieval, partial(merged_page, runtime, sources, retrieval, limits), sink, runtime
        )
    if resource.instance:
        return Race(sources, retrieval, chosen, sink, runtime.clock)
    return Gathering(sources, retrieval, chosen, sink, runtime.clock, limits)
