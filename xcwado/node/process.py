"""What every process of a node runs, whether it is the main process or a worker."""

import socket
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from twisted.internet.defer import Deferred

from xcwado.audit.events import Event
from xcwado.audit.partition import SpoolPartition
from xcwado.audit.trail import AuditTrail
from xcwado.config.settings import Settings
from xcwado.gateway.exchange import RequestSummary
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.threads import DiskThreads
from xcwado.net.tls import TlsContexts
from xcwado.node import memory
from xcwado.node.gateways import Node
from xcwado.node.monitoring.measures import ProcessCounts, ProcessState, RepositoryBacklog
from xcwado.node.monitoring.request_log import RequestLog

_CLOSING_SECONDS = 2.0
_POLL_SECONDS = 0.01


class NodeProcess:
    """The audit trail, gateways and request log of one process. It serves `sockets` from its creation.

    A main process that has workers is given no sockets, and uses only the trail. To shut down, stop `node`
    and then call `close`.
    """

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        partition: SpoolPartition,
        sockets: Mapping[str, socket.socket],
        standard_output: bool,
        worker: int = 0,
    ) -> None:
        self._runtime = runtime
        self.trail = AuditTrail(runtime, partition, settings, contexts)
        self.node = Node(runtime, settings, contexts, sockets, self.trail, self._observe, worker)
        self._request_log = RequestLog(runtime, settings.log, standard_output)
        self._counts = ProcessCounts()
        self._idle_timer: Deadline[bool] = Deadline(runtime.clock, self._release_memory)

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        self.trail.configure(settings, contexts)
        self.node.configure(settings, contexts)
        self._request_log.configure(settings.log)

    def _observe(self, summary: RequestSummary) -> None:
        self._request_log.add(summary)
        self._counts.observe(summary)
        self._idle_timer.set(memory.QUIET_SECONDS, True)

    def _release_memory(self, after_work: bool) -> None:
        if not self.node.exchanges:
            memory.release(after_work)
            self._idle_timer.set(memory.QUIET_SECONDS, False)  # idle connections and deliveries end later

    def take_counts(self) -> ProcessCounts:
        """Return what has been counted since the last call, and start again from zero."""
        counts, self._counts = self._counts, ProcessCounts()
        counts.tls_failures, self.trail.tls_failures = self.trail.tls_failures, 0
        pending = self.node.xcai.pending_replies
        counts.async_replies, pending.outcomes = pending.outcomes, Counter()
        return counts

    def state(self) -> ProcessState:
        spool = self.trail.spool
        queues = {":".join(name): backend.queue for name, backend in self.node.backends.by_name.items()}
        return ProcessState(
            active={route: queue.active for route, queue in queues.items()},
            queued={route: len(queue.waiting) for route, queue in queues.items()},
            connections={role: server.connections for role, server in self.node.servers.items()},
            backlogs={
                sender.url: RepositoryBacklog(spool.backlog(sender.url), sender.oldest, bool(sender.problem))
                for sender in self.trail.delivery.senders
            },
            pending_replies=len(self.node.xcai.pending_replies),
            spool_bytes=spool.partition.size,
            obstacle=spool.obstacle,
            stalls={(str(path), use): pool.stalled_seconds for (path, use), pool in self._pools()},
        )

    async def close(self, last: Event | None = None) -> None:
        """Close the audit trail, with `last` as its final record, and flush the request log."""
        self._idle_timer.close()
        await self.trail.close(last)
        # Wait for the last log lines, and for scans to close their indexes. A hung thread is left behind.
        real_time = Runtime.of(self._runtime.reactor)  # a fake clock does not move threads
        deadline = real_time.clock.seconds() + _CLOSING_SECONDS
        logged = Deferred.fromCoroutine(self._request_log.close())
        while real_time.clock.seconds() < deadline:
            if logged.called and not any(pool.busy for _, pool in self._pools()):
                return
            await real_time.sleep(_POLL_SECONDS)

    def _pools(self) -> list[tuple[tuple[Path, str], DiskThreads]]:
        return list(self._runtime.pools.items())
