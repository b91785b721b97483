"""A folder as a backend: finds the instances, and streams a representation of them from threads."""

from collections.abc import Iterator
from pathlib import Path

from twisted.internet.defer import CancelledError

from xcwado.audit.events import Party
from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.budget import ByteBudget
from xcwado.backends.folder.library import Library
from xcwado.backends.folder.reading import Reading
from xcwado.backends.folder.searching import search
from xcwado.backends.folder.stored import Found
from xcwado.config.settings import Limits
from xcwado.net.runtime import Runtime


class FolderBackend:
    party: Party | None = None
    transaction = ""
    hosts: tuple[str, ...] = ()

    def __init__(
        self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits, budget: ByteBudget
    ) -> None:
        self.runtime = runtime
        self.limits = limits
        self.budget = budget
        self.library = Library(runtime, folder, index_file, limits)

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream:
        return _Reading(self, retrieval, sink)

    def close(self) -> None:
        self.library.close()


class _Reading(Reading):
    def __init__(self, backend: FolderBackend, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(backend.runtime, backend.limits, backend.budget, retrieval, sink)
        self._library = backend.library

    async def found(self) -> Found:
        resource = self.retrieval.target.resource
        found = await self._library.find(resource.study, resource.series, resource.instance)
        return found.among(self.retrieval.only)

    async def prepared(self) -> tuple[BackendHead, Iterator[bytes]]:
        if self.retrieval.target.resource.kind != "search":
            return await super().prepared()
        accept = self.retrieval.accepted_types
        return await search(self.runtime, self._library, self.retrieval, accept, self.limits, self._check)

    def _check(self) -> None:
        if self.sink is None:
            raise CancelledError
