"""Lanes that no process will open again, such as a worker's after `workers` was lowered.

Their undelivered records move into the main process's lane, and only once those are on disk is the old lane
removed. A crash in between repeats the move, which makes duplicates and loses nothing.
"""

import shutil
from collections.abc import Callable, Container
from functools import partial
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from xcwado.audit import journal
from xcwado.audit.partition import (
    PartitionBusy,
    SpoolPartition,
    SpoolPosition,
    UnknownSpoolFormat,
    partition_folders,
    read_lines,
)
from xcwado.audit.spool import Spool
from xcwado.net.runtime import Runtime, Signal, start_task
from xcwado.refusal import place_of

SEARCH_SECONDS = 5
_BATCH_BYTES = 128 * 1024

log = Logger("xcwado")


class OrphanCollector:
    def __init__(
        self,
        runtime: Runtime,
        spool: Spool,
        owned: Container[str],
        repositories: Callable[[], list[str]],
        once: bool = False,
    ) -> None:
        """`owned` names the lanes that have a process of their own. With `once`, it searches only now."""
        self._once = once
        self._runtime = runtime
        self._spool = spool
        self._threads = runtime.threads_for(spool.partition.folder.parent, "adopting", 1)
        self._owned = owned
        self._repositories = repositories
        self._reported: set[str] = set()
        self._stopping = False
        self._wake = Signal()
        self._task = start_task(self._run(), self._failed)

    def ended(self) -> Deferred[None]:
        return self._task

    def stop(self) -> Deferred[None]:
        self._stopping = True
        self._wake.fire()
        return self._task

    def _failed(self, error: Exception) -> None:
        log.error("the search for other processes' audit records has failed: {why}", why=place_of(error))

    async def _run(self) -> None:
        while not self._stopping:
            for folder in await self._threads.run(
                partial(partition_folders, self._spool.partition.folder.parent)
            ):
                if folder.name not in self._owned:
                    await self._try(folder)
            if self._once:
                return
            if not self._stopping:
                await self._wake.wait_at_most(SEARCH_SECONDS, self._runtime.clock)

    async def _try(self, folder: Path) -> None:
        try:
            partition = await self._threads.run(partial(SpoolPartition, folder))
            try:
                await self._absorb(partition)
            finally:
                partition.close()
        except PartitionBusy:
            pass
        except (OSError, UnknownSpoolFormat) as error:
            if folder.name not in self._reported:
                self._reported.add(folder.name)
                log.error("the records in {folder} cannot be delivered: {why}", folder=folder, why=error)

    async def _absorb(self, partition: SpoolPartition) -> None:
        spool, in_thread = self._spool, self._threads.run
        start = min(
            (partition.cursors.get(url, partition.start) for url in self._repositories()),
            default=partition.start,
        )
        for number, size in partition.sizes.items():
            offset = size if number < start.segment else start.offset if number == start.segment else 0
            while offset < size:
                if self._stopping or not spool.writable:
                    return
                data = await in_thread(
                    partial(read_lines, partition.folder, SpoolPosition(number, offset), size, _BATCH_BYTES)
                )
                offset = offset + len(data) if data else size
                for record in journal.records(data)[0]:
                    spool.add(record)
            await spool.flush()
            if not spool.writable:
                return
            await in_thread(partial(partition.delete, [number]))
        await in_thread(partial(shutil.rmtree, partition.folder))
