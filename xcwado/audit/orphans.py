"""Taking over partitions that no process will open again: a command's, or a worker's after `workers` fell.

Their undelivered records are copied into this process's spool, and only once those are on the disk is the old
partition removed. A crash in between repeats the copy, which makes duplicates and loses nothing.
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
    """The task that moves the records of orphaned partitions into `spool`. It starts when it is made.

    It searches every `SEARCH_SECONDS`, or with `once` only now. It leaves alone the partitions that are
    locked, and those named in `owned`, which have a process of their own. `repositories` gives the URLs whose
    cursors say what is still undelivered.
    """

    def __init__(
        self,
        runtime: Runtime,
        spool: Spool,
        owned: Container[str],
        repositories: Callable[[], list[str]],
        once: bool = False,
    ) -> None:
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
        """Stop after the present batch. The result fires when the task has ended."""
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
                    await self._collect(folder)
            if self._once:
                return
            if not self._stopping:
                await self._wake.wait_at_most(SEARCH_SECONDS, self._runtime.clock)

    async def _collect(self, folder: Path) -> None:
        try:
            partition = await self._threads.run(partial(SpoolPartition, folder))
            try:
                await self._move_records(partition)
            finally:
                partition.close()
        except PartitionBusy:
            pass
        except (OSError, UnknownSpoolFormat) as error:
            if folder.name not in self._reported:
                self._reported.add(folder.name)
                log.error("the records in {folder} cannot be delivered: {why}", folder=folder, why=error)

    async def _move_records(self, partition: SpoolPartition) -> None:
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
