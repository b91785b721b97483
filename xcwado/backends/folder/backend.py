"""The backend for a folder source: it asks the index, and streams a representation or search results."""

from collections.abc import Iterator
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
from xcwado.dicomweb.search.query import ResultSelector, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.warnings import ReplyWarning, incomplete, more_results
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal


class FolderBackend:
    """The Backend for a source whose instances are files in a folder.

    Making one starts its first scan. All its disk work runs in threads that belong to that folder, so a mount
    that hangs fails only the requests for it.
    """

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
    """The reply to one retrieval or search of a folder."""

    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        limits, resource = backend.limits, retrieval.target.resource
        self._index = backend.index
        self._threads = backend.index.threads_for(resource.kind)
        # The base class enforces both limits. This timeout only takes its work off a queue that is stuck.
        runtime = backend.runtime.using(self._threads, max(limits.first_byte_seconds, limits.silence_seconds))
        super().__init__(runtime, limits, backend.budget, retrieval, sink)
        sample = resource.kind == "thumbnail" and not resource.instance
        self._scope = LookupScope(resource.study, resource.series, resource.instance, retrieval.only, sample)

    async def find_instances(self) -> FoundInstances:
        return (await self._index.find(self._scope))._replace(sample=self._scope.sample)

    async def prepare_reply(self) -> tuple[BackendHead, Iterator[bytes]]:
        self._threads.check(self.limits.first_byte_seconds)
        if self.retrieval.target.resource.kind == "search":
            return await self._prepare_search()
        try:
            return await super().prepare_reply()
        except Refusal as refusal:
            if not self._scope.sample or refusal.status not in (406, 502):
                raise
        self._scope = self._scope._replace(sample=False)  # another instance may have a picture
        return await super().prepare_reply()

    async def _prepare_search(self) -> tuple[BackendHead, Iterator[bytes]]:
        """The reply to a QIDO-RS search (PS3.18 10.6.3)."""
        retrieval, most = self.retrieval, self.limits.search_results
        resource, accept = retrieval.target.resource, retrieval.accepted_types
        query, writer = parse_search(resource, retrieval.target.source_query), ResultWriter(accept)
        selector = await self.runtime.in_thread(partial(ResultSelector, query, resource))
        limit = most if query.limit is None else min(query.limit, most)
        page, incomplete_reason = await self._index.search(
            IndexSearch(resource, selector, retrieval.published, query.offset, limit, self._raise_if_stopped)
        )

        warnings = list(map(ReplyWarning, selector.warnings))
        if incomplete_reason:
            warnings.append(incomplete(incomplete_reason))
        if page.further:
            count = f"at least {page.further}" if page.further == MOST_COUNTED else page.further
            warnings.append(more_results(count))
        if not page.matches:
            return BackendHead(204, {}, 0, warnings=warnings), iter(())
        return own_head(200, writer.content_type, warnings), _search_results(page, selector, writer)

    def _raise_if_stopped(self) -> None:
        if self.sink is None:
            raise CancelledError


def _search_results(page: IndexPage, selector: ResultSelector, writer: ResultWriter) -> Iterator[bytes]:
    for match in page.matches:
        yield writer.add(selector.result(match.dataset()))
    yield writer.end()
