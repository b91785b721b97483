"""A folder as a backend: finds the instances, and streams a representation of them from threads."""

from collections.abc import Iterator
from pathlib import Path

from twisted.internet.defer import CancelledError

from xcwado.audit.events import Party
from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.library import AsyncIndex
from xcwado.backends.folder.lookup import Scope
from xcwado.backends.folder.reading import RepresentationStream
from xcwado.backends.folder.searching import search
from xcwado.backends.folder.stored import FoundInstances
from xcwado.config.settings import Limits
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
        self.library = AsyncIndex(runtime, folder, index_file, limits)

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Reading(self, retrieval, sink)

    def close(self) -> None:
        self.library.close()


class _Reading(RepresentationStream):
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        limits, resource = backend.limits, retrieval.target.resource
        self._library = backend.library
        self._threads = backend.library.threads_for(resource.kind)
        # A Reading keeps to the two limits itself. This one takes its work off a queue that does not move.
        runtime = backend.runtime.using(self._threads, max(limits.first_byte_seconds, limits.silence_seconds))
        super().__init__(runtime, limits, backend.budget, retrieval, sink)
        sample = resource.kind == "thumbnail" and not resource.instance
        self._scope = Scope(resource.study, resource.series, resource.instance, retrieval.only, sample)

    async def found(self) -> FoundInstances:
        return await self._library.find(self._scope)

    async def prepared(self) -> tuple[BackendHead, Iterator[bytes]]:
        self._threads.check(self.limits.first_byte_seconds)
        if self.retrieval.target.resource.kind == "search":
            accept = self.retrieval.accepted_types
            return await search(self.runtime, self._library, self.retrieval, accept, self.limits, self._check)
        try:
            return await super().prepared()
        except Refusal as refusal:
            if not self._scope.sample or refusal.status not in (406, 502):
                raise
        self._scope = self._scope._replace(sample=False)  # another instance may have a picture
        return await super().prepared()

    def _check(self) -> None:
        if self.sink is None:
            raise CancelledError
