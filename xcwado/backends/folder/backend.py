"""A folder as a backend: finds the instances, and streams a representation of them from threads."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from twisted.internet.defer import CancelledError

from xcwado.audit.events import Party
from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream, own_head
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.index.async_index import AsyncIndex
from xcwado.backends.folder.index.lookup import LookupScope
from xcwado.backends.folder.index.search import MOST_COUNTED, IndexPage, IndexSearch
from xcwado.backends.folder.representations.stream import RepresentationStream
from xcwado.backends.folder.stored import FoundInstances
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType
from xcwado.dicomweb.search.query import ResultSelector, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.warnings import ReplyWarning, incomplete, more_results
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal


class FolderBackend:
    """A source whose instances are files in a folder."""

    party: Party | None = None
    transaction = ""
    hosts: tuple[str, ...] = ()

    def __init__(
        self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits, budget: DecodingBudget
    ) -> None:
        self.runtime = runtime
        self.limits = limits
        self.budget = budget
        self.index = AsyncIndex(runtime, folder, index_file, limits)

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _FolderStream(self, retrieval, sink)

    def close(self) -> None:
        self.index.close()


class _FolderStream(RepresentationStream):
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        limits, resource = backend.limits, retrieval.target.resource
        self._index = backend.index
        self._threads = backend.index.threads_for(resource.kind)
        # A Reading keeps to the two limits itself. This one takes its work off a queue that does not move.
        runtime = backend.runtime.using(self._threads, max(limits.first_byte_seconds, limits.silence_seconds))
        super().__init__(runtime, limits, backend.budget, retrieval, sink)
        sample = resource.kind == "thumbnail" and not resource.instance
        self._scope = LookupScope(resource.study, resource.series, resource.instance, retrieval.only, sample)

    async def find_instances(self) -> FoundInstances:
        return await self._index.find(self._scope)

    async def prepare_reply(self) -> tuple[BackendHead, Iterator[bytes]]:
        self._threads.check(self.limits.first_byte_seconds)
        if self.retrieval.target.resource.kind == "search":
            accept = self.retrieval.accepted_types
            return await search(self.runtime, self._index, self.retrieval, accept, self.limits, self._check)
        try:
            return await super().prepare_reply()
        except Refusal as refusal:
            if not self._scope.sample or refusal.status not in (406, 502):
                raise
        self._scope = self._scope._replace(sample=False)  # another instance may have a picture
        return await super().prepare_reply()

    def _check(self) -> None:
        if self.sink is None:
            raise CancelledError


async def search(
    runtime: Runtime,
    index: AsyncIndex,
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
    page, doubt = await index.search(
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
