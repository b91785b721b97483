"""The audit trail of one process: the one way in for every event of a node."""

import os
import socket
from collections.abc import Callable, Hashable
from pathlib import Path

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from xcwado.audit.delivery import Delivery
from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, Event, Origin, Party, Record, SecurityAlert
from xcwado.audit.partition import PartitionBusy, SpoolPartition, UnknownSpoolFormat
from xcwado.audit.spool import PendingRecord, Spool, SpoolFull
from xcwado.config.settings import AuditRepository, Settings
from xcwado.net.errors import LinkError
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.tls import TlsContexts
from xcwado.refusal import StartError

_THROTTLE_SECONDS = 60
_ADMITTED_PER_WINDOW = 20
_MIN_PARTITION_BYTES = 128 * 1024

log = Logger("xcwado")


class _Throttle:
    """A limit on how often something is reported, so that a flood can fill neither the spool nor the log.

    In each minute it admits each key once, and twenty keys in all. At the end of the minute, `overflowed` is
    called with the number that it held back, if any.
    """

    def __init__(self, clock: IReactorTime, overflowed: Callable[[int], None]) -> None:
        self._overflowed = overflowed
        self._admitted: set[Hashable] = set()
        self._held_back = 0
        self._window: Deadline[None] = Deadline(clock, lambda _: self._end_window())

    def admit(self, key: Hashable) -> bool:
        if not self._admitted:
            self._window.set(_THROTTLE_SECONDS, None)
        if key in self._admitted or len(self._admitted) >= _ADMITTED_PER_WINDOW:
            self._held_back += 1
            return False
        self._admitted.add(key)
        return True

    def close(self) -> None:
        self._window.close()
        self._end_window()

    def _end_window(self) -> None:
        held_back, self._held_back = self._held_back, 0
        self._admitted.clear()
        if held_back:
            self._overflowed(held_back)


def open_partition(spool: Path, name: str) -> SpoolPartition:
    """Lock a partition of the spool, creating both if absent, or raise StartError."""
    try:
        spool.mkdir(0o700, parents=True, exist_ok=True)
        return SpoolPartition(spool / name)
    except OSError as error:
        raise StartError(f"audit.spool: {error.strerror}: cannot write to {spool}") from None
    except PartitionBusy:
        raise StartError(f"audit.spool: another xcwado is using {spool}") from None
    except UnknownSpoolFormat as error:
        raise StartError(f"audit.spool: {error}") from None


def origin_of(settings: Settings) -> Origin:
    host = socket.gethostname()
    return Origin(settings.audit.source_id or host, settings.community, host, os.getpid())


class AuditTrail:
    """A process's spool and its delivery, with the rules on which events may take room in it.

    A request uses `reserve`, and is refused if there is no room. The node's own events use `record`, which
    always stores. Events that a stranger can cause use `alert_if_room`, which may drop them.
    """

    def __init__(
        self, runtime: Runtime, partition: SpoolPartition, settings: Settings, contexts: TlsContexts
    ) -> None:
        if partition.recovered:
            log.warn(
                "{n} records of transfers that a crash cut short are now reported", n=partition.recovered
            )
        self.spool = Spool(runtime, partition, settings.limits.spool_bytes)
        self.delivery = Delivery(runtime, self.spool, self._tls_failed)
        self.now = runtime.clock.seconds
        self._stamp = self._record_of  # bound once, not for each request
        self._failures = _Throttle(runtime.clock, self._flooded)
        self._unrecorded = 0
        self.tls_failures = 0
        self.configure(settings, contexts)

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        """Take new settings, at the start and on each reload. The workers share the spool's limit."""
        self._origin = origin_of(settings)
        self.spool.max_bytes = max(settings.limits.spool_bytes // settings.workers, _MIN_PARTITION_BYTES)
        self.delivery.configure(settings, contexts)

    def _record_of(self, event: Event) -> Record:
        return Record(self.now(), self._origin, event)

    def reserve(self) -> PendingRecord:
        """Make room for the record of a request, or raise SpoolFull.

        Requests that found no room are counted, and reported in one alert once there is room again.
        """
        try:
            key = self.spool.reserve()
        except SpoolFull:
            self._unrecorded += 1
            raise
        if self._unrecorded:
            self._report_gap()
        return PendingRecord(self.spool, key, self._stamp)

    def reserve_another(self, even_if_full: bool = False) -> PendingRecord:
        """Make room for one more record of a request that already has one, or raise SpoolFull."""
        return PendingRecord(self.spool, self.spool.reserve(even_if_full), self._stamp)

    def record(self, event: Event) -> None:
        """Store one of the node's own events, even past the spool's limit."""
        self.spool.add(self._stamp(event))

    def authentication_failed(self, peer: Party, description: str) -> None:
        """Log and record a failed TLS handshake, unless there is a flood of them."""
        self.tls_failures += 1
        if self._failures.admit((peer.address, description)):
            log.warn("{description}", description=description)
            self.alert_if_room(SecurityAlert("authentication", MINOR_FAILURE, description, peer))

    def _flooded(self, count: int) -> None:
        description = f"{count} more TLS handshakes failed in the last minute"
        log.warn("{description}", description=description)
        self.alert_if_room(SecurityAlert("authentication", MINOR_FAILURE, description))

    def alert_if_room(self, alert: SecurityAlert) -> None:
        """Store an alert that anyone can cause, unless it would take the room that retrievals need."""
        if self.spool.partition.size < self.spool.max_bytes // 2 and not self.spool.obstacle:
            self.record(alert)

    def _tls_failed(self, repository: AuditRepository, error: LinkError) -> None:
        peer = Party(str(repository.url), repository.url.address.host)
        description = f"TLS with the audit repository {repository.url} failed: {error}"
        self.alert_if_room(SecurityAlert("authentication", MINOR_FAILURE, description, peer))

    def _report_gap(self) -> None:
        count, self._unrecorded = self._unrecorded, 0
        description = (
            f"{count} requests were refused, with no record of their own, while the spool had no room"
        )
        self.record(SecurityAlert("recording", SERIOUS_FAILURE, description))

    async def close(self, last: Event | None = None) -> None:
        """Record what is outstanding and then `last`, deliver for a few seconds, and close the spool."""
        self._failures.close()
        if self._unrecorded:
            self._report_gap()
        if last is not None:
            self.record(last)
        await self.delivery.close()
