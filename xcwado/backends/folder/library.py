"""A folder's instances, for the reactor."""

from functools import partial
from pathlib import Path

from xcwado.backends.base import NOT_FOUND
from xcwado.backends.folder.index import Index
from xcwado.backends.folder.stored import Found
from xcwado.config.settings import Limits
from xcwado.dicomweb.uri import Resource
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal


class Library:
    def __init__(self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits) -> None:
        self._runtime, self._folder, self._limits = runtime, folder, limits
        self._index: Index | None = None

    async def find(self, study: str, series: str, instance: str) -> Found:
        """At least one instance, or a Refusal."""
        self._index = await self._runtime.in_thread(partial(Index, self._folder, self._limits, self._index))
        if not (instances := self._index.find(Resource("", "", study, series, instance))):
            raise Refusal(404, NOT_FOUND)
        return Found(instances)

    def close(self) -> None:
        self._index = None
