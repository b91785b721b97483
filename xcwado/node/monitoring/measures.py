"""The measurements of one process, in a form that can be sent to another and added up. No I/O."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from xcwado.gateway.exchange import RequestSummary

BUCKETS = (0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0)  # upper bounds, in seconds
MAX_PEERS = 500  # any further ones are counted together, as "other"

TrafficLabels = tuple[str, str, str]  # listener, peer, route


@dataclass
class Histogram:
    """A histogram of durations: a count for each of BUCKETS and one for the overflow, not cumulative."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    total: float = 0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds

    def add(self, other: "Histogram") -> None:
        self.counts = [mine + theirs for mine, theirs in zip(self.counts, other.counts, strict=True)]
        self.total += other.total


@dataclass
class Traffic:
    """The totals of the finished requests that share a listener, peer and route."""

    requests: Counter[tuple[int, str]] = field(default_factory=Counter)  # by status and outcome
    sent: int = 0
    duration: Histogram = field(default_factory=Histogram)
    first_byte: Histogram = field(default_factory=Histogram)


@dataclass
class ProcessCounts:
    """The counters of one process, or the sum of several. They only grow."""

    traffic: dict[TrafficLabels, Traffic] = field(default_factory=dict)
    tls_failures: int = 0
    async_replies: Counter[str] = field(default_factory=Counter)  # accepted requests that ended, by outcome
    _peers: set[str] = field(default_factory=set)

    def _traffic_for(self, labels: TrafficLabels) -> Traffic:
        if labels not in self.traffic:
            listener, peer, route = labels
            if len(self._peers) < MAX_PEERS:
                self._peers.add(peer)
            labels = listener, peer if peer in self._peers else "other", route
            self.traffic.setdefault(labels, Traffic())
        return self.traffic[labels]

    def observe(self, summary: RequestSummary) -> None:
        traffic = self._traffic_for((summary.role, summary.peer, summary.route))
        traffic.requests[summary.status, summary.outcome] += 1
        traffic.sent += summary.sent
        traffic.duration.observe(summary.seconds)
        if summary.first_byte is not None:
            traffic.first_byte.observe(summary.first_byte)

    def add(self, other: "ProcessCounts") -> None:
        self.tls_failures += other.tls_failures
        self.async_replies.update(other.async_replies)
        for labels, theirs in other.traffic.items():
            mine = self._traffic_for(labels)
            mine.requests.update(theirs.requests)
            mine.sent += theirs.sent
            mine.duration.add(theirs.duration)
            mine.first_byte.add(theirs.first_byte)


@dataclass(frozen=True)
class RepositoryBacklog:
    """The audit records of one process that one repository has yet to confirm."""

    size: int  # in bytes
    since: float | None  # the time of the oldest record that is not confirmed
    failing: bool  # the last attempt to deliver failed


@dataclass(frozen=True)
class ProcessState:
    """The gauges of one process at one moment."""

    active: dict[str, int]  # by route
    queued: dict[str, int]
    connections: dict[str, int]  # by listener
    backlogs: dict[str, RepositoryBacklog]  # by repository
    pending_replies: int  # the accepted asynchronous requests that it owns
    spool_bytes: int
    obstacle: str  # why it could not record a transfer; empty if it could
    stalls: dict[tuple[str, str], float]  # by path and use, how long a thread has gone without progress
