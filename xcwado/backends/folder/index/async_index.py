"""The reactor's interface to a folder's index, and the rules for what a reply may claim.

- The index is fresh if the last finished scan began within `rescan_seconds`. A request that finds it stale,
  or finds a file changed, asks for a scan and waits a little for it.
- Nothing is called whole, absent or deleted while there is reason to doubt it. The caller then gets what
  there is with a warning, or a 503 if there is nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from xcwado.backends.base import NOT_FOUND
from xcwado.backends.folder.index.folder_index import FolderIndex
from xcwado.backends.folder.index.lookup import IndexLookup, LookupScope
from xcwado.backends.folder.index.scheduler import CHEAP_SECONDS, RECONFIGURED, ScanScheduler, refusal_for
from xcwado.backends.folder.index.search import IndexPage, IndexSearch
from xcwado.backends.folder.stored import FoundInstances
from xcwado.config.settings import Limits
from xcwado.database import DatabaseUnusable
from xcwado.net.runtime import Runtime
from xcwado.net.threads import DiskThreads
from xcwado.refusal import Refusal, unavailable

T = TypeVar("T")

_READING_THREADS, _COMPUTING_THREADS = 8, 4
_ABANDONED_SECONDS = 60  # a damaged file that is unchanged for this long is not a copy under way
_INDEXING = "the source is still indexing its files"
_UNREADABLE = "some of the source's files cannot be read"


class AsyncIndex:
    """A folder's index for use on the reactor, kept up to date by scans that start when it is made.

    Nothing blocks: the work runs in thread pools that belong to the folder. Failures are raised as Refusals.
    """

    def __init__(self, runtime: Runtime, folder: Path, index_file: Path, limits: Limits) -> None:
        self._runtime, self._limits = runtime, limits
        self._index = FolderIndex(folder, index_file, limits)
        self._scheduler = ScanScheduler(runtime, self._index, limits.rescan_seconds)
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
        """The thread pool that serves a kind of resource, as `Resource.kind` names it."""
        return self._pools.get(kind, self._reads)

    async def find(self, scope: LookupScope) -> FoundInstances:
        """The instances in `scope`. Raises a Refusal if there is none."""
        return _found_or_refusal(*await self._fresh_lookup(scope), self._runtime.clock.seconds())

    async def search(self, query: IndexSearch) -> tuple[IndexPage, str]:
        """A page of matches, and a warning if some may be missing, or else "".

        While the folder is still being indexed, a search with no matches raises a 503 Refusal.
        """
        lookup, fresh = await self._fresh_lookup(LookupScope(""))
        if lookup.state.began is None:
            raise unavailable(_INDEXING)
        search = partial(self._run, partial(self._index.search, query), self.threads_for("search"))
        if (page := await search()) is None:
            await self._scheduler.catch_up(math.inf, IndexLookup(index_damaged=True))
            if (page := await search()) is None:
                raise unavailable(_INDEXING)
        reasons = [_INDEXING] if page.undescribed or not fresh else []
        if reasons and not page.matches:
            raise unavailable(_INDEXING)
        if page.lacking or lookup.state.counts.unreadable:
            reasons.append(_UNREADABLE)
        return page, _warning(reasons)

    async def _fresh_lookup(self, scope: LookupScope) -> tuple[IndexLookup, bool]:
        """Look up `scope`, after a scan if one is due. Also returns whether the result is fresh."""
        fresh_after = self._runtime.clock.seconds() - self._limits.rescan_seconds
        try:
            lookup = await self._reads.run(
                partial(self._index.look_up, scope), self._limits.first_byte_seconds
            )
        except DatabaseUnusable:  # a scan may mend it, or be replacing it just now
            lookup = IndexLookup(index_damaged=True)
        if scope.instance and lookup.instances:  # its file is as it was, so no scan could add anything
            return lookup, True
        must_scan = bool(lookup.changed_folders or lookup.index_damaged or self._scheduler.failure)
        if must_scan or not self._is_fresh(lookup, fresh_after):
            await self._scheduler.catch_up(math.inf if must_scan else fresh_after, lookup)
            lookup = await self._look_up(scope)
        if not self._used and self._is_fresh(lookup, fresh_after) and lookup.state.cost <= CHEAP_SECONDS:
            # Whoever starts a gateway, adds some files and tries it should not have to wait.
            await self._scheduler.catch_up(math.inf, lookup)
            lookup = await self._look_up(scope)
        self._used = True
        fresh = self._is_fresh(lookup, fresh_after)
        if self._scheduler.closed and not (fresh or lookup.whole):  # its replacement may do better
            raise unavailable(RECONFIGURED)
        return lookup, fresh

    def close(self) -> None:
        """Stop the periodic scans. Requests from before a reload are still answered."""
        self._scheduler.close()
        self._reads.run(self._index.close)  # the last connection writes to the disk as it closes

    async def _look_up(self, scope: LookupScope) -> IndexLookup:
        return await self._run(partial(self._index.look_up, scope), self._reads)

    async def _run(self, function: Callable[[], T], threads: DiskThreads) -> T:
        try:
            return await threads.run(function, self._limits.first_byte_seconds)
        except DatabaseUnusable as error:
            raise refusal_for(error) from None

    def _is_fresh(self, lookup: IndexLookup, fresh_after: float) -> bool:
        began = lookup.state.began
        return began is not None and fresh_after < began <= self._runtime.clock.seconds()


def _warning(reasons: list[str]) -> str:
    return f"this may be incomplete: {'; '.join(reasons)}" if reasons else ""


def _found_or_refusal(lookup: IndexLookup, fresh: bool, now: float) -> FoundInstances:
    """Apply the module's second rule to a look-up."""
    if lookup.whole:
        return FoundInstances(lookup.instances)
    if fresh and lookup.damage and now - lookup.damage.since >= _ABANDONED_SECONDS:
        raise Refusal(502, f"a file of the source cannot be served: {lookup.damage.reason}")
    reasons = []
    if lookup.lacking:
        some = "1 instance is" if lookup.lacking == 1 else f"{lookup.lacking} instances are"
        reasons.append(f"{some} damaged, unreadable or still being written")
    if not fresh:
        reasons.append(_INDEXING)
    if lookup.state.counts.unreadable or (lookup.unplaced and lookup.instances):
        reasons.append(_UNREADABLE)
    if lookup.instances:
        return FoundInstances(lookup.instances, _warning(reasons))
    if reasons:
        raise unavailable(reasons[0])
    raise Refusal(410, "the source no longer has this") if lookup.gone else Refusal(404, NOT_FOUND)
