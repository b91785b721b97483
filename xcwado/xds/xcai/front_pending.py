"""Front: the accepted asynchronous requests that one process owns, from the store to their end."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from twisted.internet.defer import CancelledError, Deferred, DeferredLock
from twisted.logger import Logger

from xcwado.gateway.context import ListenerConfig, NodeServices
from xcwado.net.runtime import Deadline, start_task
from xcwado.refusal import place_of
from xcwado.xds.xcai.front_async import AsyncResponse, FirstAttempt, ReplyServices
from xcwado.xds.xcai.front_store import OwnedRequest, RequestStore
from xcwado.xds.xcai.staging import StagingArea

SEARCH_SECONDS = 5

log = Logger("xcwado")


class PendingReplies:
    """The owner of this process's accepted requests. It runs an `AsyncResponse` for each.

    From the first `configure` on, it also takes over the requests that other processes have left. It searches
    every `SEARCH_SECONDS`, for as long as there can be any.
    """

    def __init__(self, node: NodeServices, folder: Path, staging: StagingArea) -> None:
        self.store = RequestStore(node.runtime, folder)
        self.outcomes: Counter[str] = Counter()  # of the requests that have ended, until someone takes them
        self._node, self._folder = node, folder
        self._configs: dict[str, ListenerConfig] = {}
        self._services = ReplyServices(node, self.store, staging, self._configs, DeferredLock())
        self._tasks: dict[OwnedRequest, Deferred[None] | None] = {}
        self._next_search: Deadline[None] = Deadline(node.runtime.clock, lambda _: self._begin_search())
        self._reported: set[str] = set()
        self._closed = False

    def __len__(self) -> int:
        return len(self._tasks)

    def configure(self, configs: Mapping[str, ListenerConfig]) -> None:
        """Take this process's listeners, by role. A process that has none takes nothing over."""
        self._configs.update(configs)
        if configs:
            self._begin_search()

    def answer(self, owned: OwnedRequest, first: FirstAttempt | None = None) -> None:
        """Begin to answer a request that `store` has given."""
        if self._closed:
            owned.state.running &= first is None
            self.store.release(owned)
            return
        self._tasks[owned] = None
        task = start_task(self._answer(owned, AsyncResponse(self._services, owned, first)), self._failed)
        if owned in self._tasks:
            self._tasks[owned] = task

    async def _answer(self, owned: OwnedRequest, response: AsyncResponse) -> None:
        try:
            outcome = await response.run()
        except Exception as error:
            # A fault of our own counts as a crash, so the request is not taken over for ever.
            owned.state.running = not isinstance(error, CancelledError)
            self.store.release(owned)
            raise
        else:
            self.outcomes[outcome] += 1
            self.store.remove(owned)
        finally:
            del self._tasks[owned]

    def _failed(self, error: Exception) -> None:
        log.error("the work on accepted asynchronous requests failed with {why}", why=place_of(error))

    def _begin_search(self) -> None:
        if not self._node.stopping and not self._closed:
            self._next_search.clear()
            start_task(self._search(), self._failed)

    async def _search(self) -> None:
        found = await self.store.take_over()
        for problem in sorted(found.problems - self._reported):
            log.error("{problem}", problem=problem)
        self._reported = found.problems
        if found.damaged:
            self.outcomes["lost"] += found.damaged
            log.error(
                "{count} accepted requests in {folder} are damaged, and get no answer",
                count=found.damaged,
                folder=self._folder,
            )
        for owned in found.taken:
            self.answer(owned)
        if found.others or found.taken or any(each.listener.reply_to for each in self._configs.values()):
            self._next_search.set(SEARCH_SECONDS, None)

    def close(self) -> None:
        """Break off every attempt, and leave the requests to the next process. The writes end in a thread."""
        self._closed = True
        self._next_search.close()
        for task in list(self._tasks.values()):
            if task is not None:
                task.cancel()
