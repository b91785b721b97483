"""Delivering a run's audit records before it ends, since the host may run no gateway to do so."""

import contextlib
import shutil
from functools import partial
from pathlib import Path

from twisted.internet.defer import Deferred

from xcwado.audit import journal
from xcwado.audit.delivery import Delivery
from xcwado.audit.orphans import OrphanCollector
from xcwado.audit.partition import PartitionBusy, SpoolPartition, UnknownSpoolFormat, segment_path
from xcwado.audit.spool import Spool
from xcwado.config.settings import Settings
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.node.own_partition import PREFIX, as_owner

_WAITING = "audit records wait in {} for a gateway or the next retrieval"


class _NotToAdopt:
    """The names of the partitions to leave alone: a gateway's, whether or not it runs, and this run's."""

    def __init__(self, own: str) -> None:
        self._own = own

    def __contains__(self, name: object) -> bool:
        return name == self._own or not str(name).startswith(PREFIX)


def deliver_records(
    runtime: Runtime, partition: SpoolPartition, settings: Settings, contexts: TlsContexts
) -> Deferred[list[str]]:
    """Send the partition's records and those of earlier runs, and close it.

    Fires within seconds, with a warning for whatever stays in the spool. When run as root, the whole process
    acts as the spool's owner meanwhile, so nothing else may be writing files.
    """

    async def work() -> list[str]:
        spool = settings.audit.spool
        try:
            with as_owner(spool):
                return await _deliver(runtime, partition, settings, contexts)
        except OSError as error:
            return [f"{_WAITING.format(spool)}: {error.strerror}"]
        finally:
            partition.close()

    return Deferred.fromCoroutine(work())


async def _deliver(
    runtime: Runtime, partition: SpoolPartition, settings: Settings, contexts: TlsContexts
) -> list[str]:
    urls = [str(repository.url) for repository in settings.audit.repositories]
    if urls:
        spool = Spool(runtime, partition, settings.limits.spool_bytes)
        delivery = Delivery(runtime, spool, lambda _repository, _error: None)
        try:
            await OrphanCollector(
                runtime, spool, _NotToAdopt(partition.folder.name), lambda: urls, once=True
            ).ended()
            delivery.configure(settings, contexts)
        finally:
            await delivery.close()
        problems = {s.url: s.problem or "it was too slow" for s in delivery.senders if spool.backlog(s.url)}
        warnings = [f"{_WAITING.format(settings.audit.spool)}: {url}: {why}" for url, why in problems.items()]
    elif await runtime.in_thread(partial(_has_entries, partition)):
        warnings = [f"audit records stay in {settings.audit.spool}, since there is no audit repository"]
    else:
        warnings = []
    partition.close()
    if not warnings:
        await runtime.in_thread(partial(_remove, partition.folder))
    return warnings


def _has_entries(partition: SpoolPartition) -> bool:
    return segment_path(partition.folder, partition.current).stat().st_size > len(
        journal.HEADER + journal.SNAPSHOT_END
    )


def _remove(folder: Path) -> None:
    """Delete a delivered partition, unless a gateway has just adopted it or a draft record is left in it."""
    with (
        contextlib.suppress(PartitionBusy, UnknownSpoolFormat),
        contextlib.closing(SpoolPartition(folder)) as partition,
    ):
        if not partition.recovered:
            shutil.rmtree(folder)
