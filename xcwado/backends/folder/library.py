"""A folder's instances, for the reactor."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from xcwado.backends.base import NOT_FOUND
from xcwado.backends.folder.finder import IndexPage, IndexSearch
from xcwado.backends.folder.index import FolderIndex
from xcwado.backends.folder.lookup import IndexLookup, Scope
from xcwado.backends.folder.scanner import CHEAP_SECONDS, RECONFIGURED, ScanScheduler, refusal_for
from xcwado.backends.folder.stored import FoundInstances
from xcwado.config.settings import Limits
from xcwado.database import DatabaseUnusable
from xcwado.net.runtime import Runtime
from xcwado.net.threads import DiskThreads
from xcwado.refusal import Refusal, unavailable

T = TypeVar("T")

_READING_THREADS, _COMPUTING_THREADS = 8, 4
_ABANDONED_SECONDS = 60  # without a change, after which a damaged file is not taken for a copy under way
_INDEXING = "the source is still indexing its files"
_UNREADABLE = "some of the source's files cannot be read"


class AsyncIndex:
    """A folder's index, kept up to date, and asked from threads that are the folder's own."""

    def __init__(self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits) -> None:
        self._runtime, self._limits = runtime, limits
        self._index = FolderIndex(folder, index_file, limits)
        self._scanner = ScanScheduler(runtime, self._index, limits.rescan_seconds)
        self._used = False
        # By kind of resource, so that neither decoding nor searching keeps a plain read waiting.
        self._reads = runtime.threads_for(folder, "reads", _READING_THREADS)
        pixels, pictures, searches = (
            runtime.threads_for(folder, purpose, _COMPUTING_THREADS)
            for purpose in ("frames", "pictures", "searches")
        )
        self._pools = {
            "frames": pixels,
            "bulkdata": pixels,
            "rendered": pictures,
            "thumbnail": pictures,
            "search": searches,
        }

    def threads_for(self, kind: str) -> DiskThreads:
        """For a kind of resource."""
        return self._pools.get(kind, self._reads)

    async def find(self, scope: Scope) -> FoundInstances:
        """At least one instance, or a Refusal."""
        return _judge(*await self._current(scope), self._runtime.clock.seconds())

    async def search(self, finder: IndexSearch) -> tuple[IndexPage, str]:
        """With a warning, if the matches may not be all. A folder that is not ready never says "none"."""
        look, fresh = await self._current(Scope(""))
        if look.state.began is None:
            raise unavailable(_INDEXING)
        search = partial(self._ask, partial(self._index.search, finder), self.threads_for("search"))
        if (page := await search()) is None:
            await self._scanner.catch_up(math.inf, IndexLookup(index_damaged=True))
            if (page := await search()) is None:
                raise unavailable(_INDEXING)
        doubts = [_INDEXING] if page.undescribed or not fresh else []
        if doubts and not page.matches:
            raise unavailable(_INDEXING)
        if page.lacking or look.state.counts.unreadable:
            doubts.append(_UNREADABLE)
        return page, _warning(doubts)

    async def _current(self, scope: Scope) -> tuple[IndexLookup, bool]:
        """After a scan if one is due, and with whether it is up to date."""
        horizon = self._runtime.clock.seconds() - self._limits.rescan_seconds
        try:
            look = await self._reads.run(partial(self._index.look, scope), self._limits.first_byte_seconds)
        except DatabaseUnusable:  # a scan may mend it, or be replacing it just now
            look = IndexLookup(index_damaged=True)
        if scope.instance and look.instances:  # its file is as it was, so no scan could add anything
            return look, True
        wrong = bool(look.suspects or look.index_damaged or self._scanner.failure)
        if wrong or not self._is_fresh(look, horizon):
            await self._scanner.catch_up(math.inf if wrong else horizon, look)
            look = await self._look(scope)
        if not self._used and self._is_fresh(look, horizon) and look.state.cost <= CHEAP_SECONDS:
            # Whoever starts a gateway, adds some files and tries it should not have to wait.
            await self._scanner.catch_up(math.inf, look)
            look = await self._look(scope)
        self._used = True
        fresh = self._is_fresh(look, horizon)
        if self._scanner.closed and not (fresh or look.whole):  # whatever took its place may do better
            raise unavailable(RECONFIGURED)
        return look, fresh

    def close(self) -> None:
        """It still answers requests from before a reload, but keeps nothing open between them."""
        self._scanner.close()
        self._reads.run(self._index.close)  # the last connection writes to the disk as it closes

    async def _look(self, scope: Scope) -> IndexLookup:
        return await self._ask(partial(self._index.look, scope), self._reads)

    async def _ask(self, question: Callable[[], T], threads: DiskThreads) -> T:
        try:
            return await threads.run(question, self._limits.first_byte_seconds)
        except DatabaseUnusable as error:
            raise refusal_for(error) from None

    def _is_fresh(self, look: IndexLookup, horizon: float) -> bool:
        began = look.state.began
        return began is not None and horizon < began <= self._runtime.clock.seconds()


def _warning(doubts: list[str]) -> str:
    return f"this may be incomplete: {'; '.join(doubts)}" if doubts else ""


def _judge(look: IndexLookup, fresh: bool, now: float) -> FoundInstances:
    """Nothing is called whole, absent or deleted while there is reason to doubt it."""
    if look.whole:
        return FoundInstances(look.instances)
    if fresh and look.damage and now - look.damage.since >= _ABANDONED_SECONDS:
        raise Refusal(502, f"a file of the source cannot be served: {look.damage.reason}")
    doubts = []
    if look.lacking:
        some = "1 instance is" if look.lacking == 1 else f"{look.lacking} instances are"
        doubts.append(f"{some} damaged, unreadable or still being written")
    if not fresh:
        doubts.append(_INDEXING)
    if look.state.counts.unreadable or (look.unplaced and look.instances):
        doubts.append(_UNREADABLE)
    if look.instances:
        return FoundInstances(look.instances, _warning(doubts))
    if doubts:
        raise unavailable(doubts[0])
    raise Refusal(410, "the source no longer has this") if look.gone else Refusal(404, NOT_FOUND)
