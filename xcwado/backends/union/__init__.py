"""Several sources behind one URL that names no location."""

from collections.abc import Callable, Mapping

from xcwado.backends.base import Backend, Retrieval, Sink, Stream
from xcwado.backends.union.first import Union
from xcwado.config.settings import Limits
from xcwado.net.runtime import Runtime

__all__ = ["Union", "union"]


def union(
    sources: Mapping[str, Backend],
    retrieval: Retrieval,
    chosen: Callable[[str], None],
    sink: Sink,
    runtime: Runtime,
    limits: Limits,
) -> Stream:
    return Union(sources, retrieval, chosen, sink)
