"""What one process counts, in a form that can be sent to another and added up. No I/O."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from xcwado.gateway.exchange import RequestSummary

BUCKETS = (0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0)  # upper bounds, in seconds
MAX_PEERS = 500  # any further ones are counted together, as "other"

Link = tuple[str, str, str]  # listener, peer, route


@dataclass
class Histogram:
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
    requests: Counter[tuple[int, str]] = field(default_factory=Counter)  # by status and outcome
    sent: int = 0
    duration: Histogram = field(default_factory=Histogram)
    first_byte: Histogram = field(default_factory=Histogram)


@dataclass
class ProcessCounts:
    """Things that only grow."""

    traffic: dict[Link, Traffic] = field(default_factory=dict)
    tls_failures: int = 0
    _peers: set[str] = field(default_factory=set)

    def _of(self, link: Link) -> Traffic:
        if link not in self.traffic:
            listener, peer, route = link
            if len(self._peers) < MAX_PEERS:
                self._peers.add(peer)
            link = listener, peer if peer in self._peers else "other", route
            self.traffic.setdefault(link, Traffic())
        return self.traffic[link]

    def observe(self, report: RequestSummary) -> None:
        traffic = self._of((report.role, report.peer, report.route))
        traffic.requests[report.status, report.outcome] += 1
        traffic.sent += report.sent
        traffic.duration.observe(report.seconds)
        if report.first_byte is not None:
            traffic.first_byte.observe(report.first_byte)

    def add(self, other: "ProcessCounts") -> None:
        self.tls_failures += other.tls_failures
        for link, theirs in other.traffic.items():
            mine = self._of(link)
            mine.requests.update(theirs.requests)
            mine.sent += theirs.sent
            mine.duration.add(theirs.duration)
            mine.first_byte.add(theirs.first_byte)


@dataclass(frozen=True)
class RepositoryBacklog:
    size: int
    since: float | None  # the time of the oldest record that is not confirmed
    failing: bool


@dataclass(frozen=True)
class ProcessState:
    """How one process stands now."""

    active: dict[str, int]  # by route
    queued: dict[str, int]
    connections: dict[str, int]  # by listener
    backlogs: dict[str, RepositoryBacklog]  # by repository
    spool_bytes: int
    obstacle: str  # why it could not record a transfer; empty if it could
    stalls: dict[tuple[str, str], float]  # by path and use, how long a thread has gone without progress
