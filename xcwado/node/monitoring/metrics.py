"""The admin listener's pages: Prometheus metrics, and the health checks. No I/O.

The names and labels of the metrics are a public interface.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import get_args

from cryptography import x509
from prometheus_client.exposition import generate_latest
from prometheus_client.metrics_core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from twisted.web.resource import Resource

from xcwado.config.settings import Settings
from xcwado.net.channel import Request
from xcwado.node.monitoring.measures import (
    BUCKETS,
    Histogram,
    ProcessCounts,
    ProcessState,
    RepositoryBacklog,
    TrafficLabels,
)
from xcwado.refusal import Refusal
from xcwado.text import printable
from xcwado.xds.xcai.front_async import ReplyOutcome

_TEXT = b"text/plain; charset=utf-8"
_METRICS = b"text/plain; version=0.0.4; charset=utf-8"
_TRAFFIC_LABELS = ("listener", "peer", "route")
LabelledValues = Mapping[tuple[str, ...], float]


@dataclass(frozen=True)
class Expiries:
    """When each configured certificate expires and each CRL goes stale, as Unix times."""

    certificates: LabelledValues  # by use, subject and serial number
    crls: LabelledValues  # by issuer

    @classmethod
    def of(cls, settings: Settings) -> "Expiries":
        certificates: dict[tuple[str, ...], float] = {}
        crls: dict[tuple[str, ...], float] = {}
        for tls in settings.identities:
            for use, ders in (("own", tls.chain), ("trust", tls.trust), ("pin", tls.pins)):
                for certificate in map(x509.load_der_x509_certificate, ders):
                    key = (
                        use,
                        printable(certificate.subject.rfc4514_string()),
                        f"{certificate.serial_number:x}",
                    )
                    certificates[key] = certificate.not_valid_after_utc.timestamp()
            for crl in map(x509.load_der_x509_crl, tls.crls):
                if crl.next_update_utc is not None:
                    issuer = (printable(crl.issuer.rfc4514_string()),)
                    crls[issuer] = max(crls.get(issuer, 0), crl.next_update_utc.timestamp())
        return cls(certificates, crls)


@dataclass(frozen=True)
class NodeOverview:
    """A snapshot of the whole node, which is also a Prometheus collector."""

    now: float
    settings: Settings
    expiries: Expiries
    counts: ProcessCounts
    states: list[ProcessState]  # one for each process
    serving: int  # processes that take requests
    restarts: int
    stopping: bool
    reload_failed: bool
    clock_synchronised: bool | None

    @property
    def not_ready_reason(self) -> str:
        """Why the node should get no requests; empty if it should."""
        if self.stopping:
            return "the gateway is shutting down"
        if not self.serving:
            return "no worker is running"
        return next((state.obstacle for state in self.states if state.obstacle), "")

    def exposition(self) -> bytes:
        """Render the metrics in Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from _traffic(self.counts)
        yield from _load(self.states)
        yield from _async_replies(self.counts, self.states)
        yield _stalls(self.states)
        yield from _audit(self.states, self.now)
        yield _gauge("audit_spool_limit_bytes", "limits.spool_bytes.", self.settings.limits.spool_bytes)
        yield _gauges(
            "certificate_expiry_timestamp_seconds",
            "When each configured certificate expires.",
            ("use", "subject", "serial"),
            self.expiries.certificates,
        )
        yield _gauges(
            "crl_next_update_timestamp_seconds", "When each CRL goes stale.", ("issuer",), self.expiries.crls
        )
        if self.clock_synchronised is not None:
            yield _gauge("clock_synchronised", "1 if the kernel says so.", self.clock_synchronised)
        yield _gauge("ready", "1 while /readyz answers 200.", not self.not_ready_reason)
        yield _gauge("workers", "Processes that take requests.", self.serving)
        yield CounterMetricFamily(
            "xcwado_worker_restarts", "Workers that died and were replaced.", self.restarts
        )
        yield _gauge("reload_failed", "1 if the last reload was refused.", self.reload_failed)


def _gauge(name: str, help_text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"xcwado_{name}", help_text, value)


def _gauges(name: str, help_text: str, labels: tuple[str, ...], values: LabelledValues) -> Metric:
    family = GaugeMetricFamily(f"xcwado_{name}", help_text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _histograms(name: str, help_text: str, values: Mapping[TrafficLabels, Histogram]) -> Metric:
    family = HistogramMetricFamily(f"xcwado_{name}", help_text, labels=_TRAFFIC_LABELS)
    for labels, histogram in values.items():
        buckets = zip((*map(str, BUCKETS), "+Inf"), accumulate(histogram.counts), strict=True)
        family.add_metric(labels, list(buckets), histogram.total)
    return family


def _traffic(counts: ProcessCounts) -> Iterator[Metric]:
    requests = CounterMetricFamily(
        "xcwado_requests", "Requests that ended.", labels=(*_TRAFFIC_LABELS, "status", "outcome")
    )
    sent = CounterMetricFamily(
        "xcwado_sent_bytes", "Body bytes of requests that ended.", labels=_TRAFFIC_LABELS
    )
    for labels, traffic in counts.traffic.items():
        sent.add_metric(labels, traffic.sent)
        for (status, outcome), number in traffic.requests.items():
            requests.add_metric((*labels, str(status), outcome), number)
    yield requests
    yield sent
    by_labels = counts.traffic.items()
    yield _histograms(
        "request_duration_seconds", "From request to end.", {k: t.duration for k, t in by_labels}
    )
    yield _histograms(
        "first_byte_seconds", "From request to first image byte.", {k: t.first_byte for k, t in by_labels}
    )
    yield CounterMetricFamily(
        "xcwado_tls_failures", "Failed handshakes with callers and upstreams.", counts.tls_failures
    )


def _summed(tables: list[dict[str, int]]) -> LabelledValues:
    total: Counter[str] = Counter()
    for table in tables:
        total.update(table)
    return {(key,): value for key, value in total.items()}


def _load(states: list[ProcessState]) -> Iterator[Metric]:
    yield _gauges(
        "transfers_active", "Transfers in progress.", ("route",), _summed([s.active for s in states])
    )
    yield _gauges(
        "transfers_queued", "Transfers waiting their turn.", ("route",), _summed([s.queued for s in states])
    )
    yield _gauges(
        "connections", "Callers' open connections.", ("listener",), _summed([s.connections for s in states])
    )


def _async_replies(counts: ProcessCounts, states: list[ProcessState]) -> Iterator[Metric]:
    ended = CounterMetricFamily(
        "xcwado_async_replies", "Accepted asynchronous requests that ended.", labels=("outcome",)
    )
    for outcome in get_args(ReplyOutcome):
        ended.add_metric((outcome,), counts.async_replies[outcome])
    yield ended
    pending = sum(state.pending_replies for state in states)
    yield _gauge("async_replies_pending", "Accepted asynchronous requests that have not ended.", pending)


def _stalls(states: list[ProcessState]) -> Metric:
    longest: dict[tuple[str, ...], float] = {}
    for state in states:
        for (path, use), seconds in state.stalls.items():
            key = printable(path), use
            longest[key] = max(longest.get(key, 0), seconds)
    help_text = "How long a thread has now gone without progress on this folder or file."
    return _gauges("disk_stalled_seconds", help_text, ("path", "use"), longest)


def _audit(states: list[ProcessState], now: float) -> Iterator[Metric]:
    urls = {url for state in states for url in state.backlogs}
    backlogs: dict[tuple[str, ...], list[RepositoryBacklog]] = {
        (url,): [state.backlogs[url] for state in states if url in state.backlogs] for url in sorted(urls)
    }
    by = ("repository",)
    sizes = {key: sum(backlog.size for backlog in found) for key, found in backlogs.items()}
    ages = {key: max(now - (backlog.since or now) for backlog in found) for key, found in backlogs.items()}
    up = {key: not any(backlog.failing for backlog in found) for key, found in backlogs.items()}
    yield _gauges("audit_backlog_bytes", "Spooled bytes that the repository has not confirmed.", by, sizes)
    yield _gauges(
        "audit_backlog_age_seconds", "Age of the oldest record that it has not confirmed.", by, ages
    )
    yield _gauges("audit_repository_up", "0 if the last attempt to deliver failed.", by, up)
    yield _gauge("audit_spool_bytes", "Size of the spool.", sum(state.spool_bytes for state in states))


class AdminResource(Resource):
    """The Twisted resource for /healthz, /readyz and /metrics. `overview` takes a fresh snapshot."""

    isLeaf = True

    def __init__(self, overview: Callable[[], NodeOverview]) -> None:
        Resource.__init__(self)
        self._overview = overview

    def render(self, request: Request) -> bytes:
        status, body = self._respond(request)
        request.setResponseCode(status)
        is_metrics = status == 200 and request.path.startswith(b"/metrics")
        request.responseHeaders.setRawHeaders(b"Content-Type", [_METRICS if is_metrics else _TEXT])
        return body

    def _respond(self, request: Request) -> tuple[int, bytes]:
        try:
            request.check_bodiless()
        except Refusal as refusal:
            return refusal.status, f"{refusal.cause}\n".encode()
        if request.method not in (b"GET", b"HEAD"):
            request.responseHeaders.setRawHeaders(b"Allow", [b"GET, HEAD"])
            return 405, b"only GET and HEAD are allowed\n"
        match request.path.rstrip(b"/"):
            case b"/healthz":
                return 200, b"ok\n"
            case b"/readyz":
                reason = self._overview().not_ready_reason
                return (503, f"{reason}\n".encode()) if reason else (200, b"ready\n")
            case b"/metrics":
                return 200, self._overview().exposition()
        return 404, b"served here: /healthz, /readyz and /metrics\n"
