"""What every process of a node runs: its lane of the audit trail, and the roles whose sockets it is given."""

import socket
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
    """The audit trail, the node and the request log of one process."""

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        partition: SpoolPartition,
        sockets: Mapping[str, socket.socket],
        standard_output: bool,
    ) -> None:
        self._runtime = runtime
        self.trail = AuditTrail(runtime, partition, settings, contexts)
        self.node = Node(runtime, settings, contexts, sockets, self.trail, self._observe)
        self._requests = RequestLog(runtime, settings.log, standard_output)
        self._counts = ProcessCounts()
        self._quiet: Deadline[bool] = Deadline(runtime.clock, self._rest)

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        self.trail.configure(settings, contexts)
        self.node.configure(settings, contexts)
        self._requests.configure(settings.log)

    def _observe(self, report: RequestSummary) -> None:
        self._requests.add(report)
        self._counts.observe(report)
        self._quiet.set(memory.QUIET_SECONDS, True)

    def _rest(self, after_work: bool) -> None:
        if not self.node.exchanges:
            memory.release(after_work)
            self._quiet.set(memory.QUIET_SECONDS, False)  # idle connections and deliveries end later

    def take_counts(self) -> ProcessCounts:
        """What has been counted since the last call."""
        counts, self._counts = self._counts, ProcessCounts()
        counts.tls_failures, self.trail.tls_failures = self.trail.tls_failures, 0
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
            spool_bytes=spool.partition.size,
            obstacle=spool.obstacle,
            stalls={(str(path), use): pool.stalled_seconds for (path, use), pool in self._pools()},
        )

    async def close(self, last: Event | None = None) -> None:
        """For after the node has stopped."""
        self._quiet.close()
        await self.trail.close(last)
        # The last lines are written, and scans close their indexes. A thread that hangs is left behind.
        real = Runtime.of(self._runtime.reactor)  # since no other clock moves a thread
        deadline = real.clock.seconds() + _CLOSING_SECONDS
        logged = Deferred.fromCoroutine(self._requests.close())
        while real.clock.seconds() < deadline:
            if logged.called and not any(pool.busy for _, pool in self._pools()):
                return
            await real.sleep(_POLL_SECONDS)

    def _pools(self) -> list[tuple[tuple[Path, str], DiskThreads]]:
        return list(self._runtime.pools.items())
