"""Planning a retrieval: what is wanted, which requests would fetch it, and in what order. No I/O."""

import random
import re
from collections import Counter, deque
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from xcwado.consumer.outcome import TransferFailed
from xcwado.dicom.header import Patient
from xcwado.dicomweb.uri import location_path

_FEW = 16  # so many missing instances are always requested one by one
_MAX_RETRIEVE_URL = 2000  # percent-encoded, it must leave room in a URL of 8 KiB
_RESOURCE = re.compile(r"(?<!/)/stud(?:ies|y)(?:/[0-9].*|/[^/]*(?:/series/.*)?)?\Z", re.IGNORECASE)
# Refusals of a series after which its instances may still come one by one. xcwado answers 501 for a SOAP peer
# with no list of instances, and 413 for a series too large for one reply. Other gateways use the rest.
_NO_SERIES = frozenset({400, 404, 405, 413, 501, 502})
_ABSENT = frozenset({404, 410})
# A source is given up after 24 absent instances in a row, or 3 other failures: gaps are common, faults not.
MAX_STRIKES, STRIKES_FOR_A_FAULT = 24, 8


class InstanceKey(NamedTuple):
    """An instance, by its three UIDs."""

    study: str
    series: str
    instance: str


class PlannedRequest(NamedTuple):
    """The address of one request. By WADO-RS it is RAD-160, or with no community RAD-107.

    Every field but `retrieve_url` must be empty or pass `uid.is_token`.
    """

    community: str
    location: str
    study: str
    series: str = ""
    instance: str = ""
    retrieve_url: str = ""

    @property
    def target(self) -> str:
        """The path and query that follow a WADO-RS base URL."""
        levels = ("studies", self.study), ("series", self.series), ("instances", self.instance)
        path = "".join(f"/{level}/{uid}" for level, uid in levels if uid)
        if not self.community:
            return path
        query = f"?RetrieveURL={quote(self.retrieve_url, safe='')}" if self.retrieve_url else ""
        return location_path(self.community, self.location) + path + query

    @property
    def source(self) -> tuple[str, str]:
        """What tells one source from another. A search's result has only its Retrieve URL for that."""
        return self.community, self.location or self.retrieve_url

    def covers(self, key: InstanceKey) -> bool:
        """Whether the instance lies within the study, series or instance that is requested."""
        asked = self.study, self.series, self.instance
        return all(uid in ("", found) for uid, found in zip(asked, key, strict=True))

    def __str__(self) -> str:
        if self.instance:
            return f"instance {self.instance}"
        return f"series {self.series}" if self.series else f"study {self.study}"


class WantedInstances(NamedTuple):
    """A request, with the instances and the patient that its reply is expected to hold."""

    request: PlannedRequest
    instances: tuple[str, ...] = ()  # if none are listed, whatever the source has
    patient: Patient | None = None
    counted: int = 0  # where none are listed: how many a search said that there are

    @property
    def keys(self) -> list[InstanceKey]:
        return [InstanceKey(self.request.study, self.request.series, uid) for uid in self.instances]


def base_of(retrieve_url: str) -> str:
    """Return the base of a manifest's Retrieve URL, which may be that of a study or a series.

    The result is empty if the URL is too long to send, or not printable.
    """
    url = re.split("[?#]", retrieve_url.strip())[0].rstrip("/")
    if len(url.encode(errors="replace")) > _MAX_RETRIEVE_URL or not url.isprintable():
        return ""
    return _RESOURCE.sub("", url)


def merged_by_request(wanted: Iterable[WantedInstances]) -> list[WantedInstances]:
    """Return each request once, with every instance that any of the manifests lists for it."""
    merged: dict[PlannedRequest, tuple[WantedInstances, dict[str, None]]] = {}
    for each in wanted:
        _, uids = merged.setdefault(each.request._replace(retrieve_url=""), (each, {}))
        uids.update(dict.fromkeys(each.instances))
    return [first._replace(instances=tuple(uids)) for first, uids in merged.values()]


def requests_for(wanted: Iterable[WantedInstances], present: Container[InstanceKey]) -> list[WantedInstances]:
    """Return the WADO-RS requests that would fetch what is not `present`.

    Each series is requested once, however many manifests list it. If only a few of its instances are missing,
    those are requested one by one instead.
    """
    needed = []
    for each in merged_by_request(wanted):
        (request, _, patient, counted), keys = each, each.keys
        missing = tuple(key.instance for key in keys if key not in present)
        if len(missing) < len(keys) and len(missing) <= max(_FEW, len(keys) // 2):
            needed += [WantedInstances(request._replace(instance=uid), (uid,), patient) for uid in missing]
        else:
            needed.append(WantedInstances(request, missing, patient, counted))
    return needed


def is_other_patient(listed: Patient | None, found: Patient | None) -> bool:
    """Whether a file's patient contradicts the one that its manifest lists.

    This is more lenient than `Patient.identity`: an issuer counts only where both have one. Names are spelt
    in too many ways, so they count only where neither has an ID.
    """
    if listed is None or found is None:
        return listed is not None
    if not (listed.id or found.id):
        return listed.name.rstrip("^").casefold() != found.name.rstrip("^").casefold()
    issuers = (listed.issuer, found.issuer), (listed.universal_id, found.universal_id)
    return listed.id != found.id or any(one and other and one != other for one, other in issuers)


@dataclass
class _SingleRequests:
    """The progress of one series whose instances are requested one by one."""

    series: WantedInstances
    waiting: deque[str]
    follows: bool = False  # they follow a request for the whole series
    refusal: str = ""  # how that request failed
    broke: bool = False  # that request broke off, rather than being refused
    asked: int = 0
    fetched: int = 0
    failed: int = 0
    last: str = ""  # the latest fault, or failing that the latest refusal of an absent instance
    faulty: bool = False  # `last` is a fault, not an absent instance
    given_up: bool = False

    @property
    def ready(self) -> bool:
        """Whether another request may start.

        The first goes alone, so that a source which was given up gets one request for each series.
        """
        return not self.asked or bool(self.fetched or self.failed)

    def report(self) -> str:
        """A line about the failures; empty if there were none, or the list of missing instances says all."""
        lacking = self.failed or self.waiting
        stands = self.refusal and lacking and (self.broke or not self.fetched)
        if not (stands or self.faulty or (self.given_up and self.waiting)):
            return ""
        words = [self.refusal] if stands else []
        if self.last:
            words.append(
                f"{self.failed:,} of {self.asked:,} requests for single instances failed: {self.last}"
            )
        if self.waiting:
            words.append(f"{len(self.waiting):,} more not asked for")
        return f"{self.series.request}: {'; '.join(words)}"


class RequestQueue:
    """The PendingRequests of WADO-RS.

    If a series is refused or comes incomplete, its missing instances are queued one by one, until too many of
    a source's fail in a row. `have` is the caller's collection of instances, and grows as they arrive.
    """

    def __init__(self, requests: Iterable[WantedInstances], have: Container[InstanceKey]) -> None:
        self._running = 0
        self._have = have
        self._series: deque[WantedInstances] = deque()
        self._singles: dict[PlannedRequest, _SingleRequests] = {}
        self._open: deque[_SingleRequests] = deque()
        self._strikes: Counter[tuple[str, str]] = Counter()  # by source, since its last single instance
        self._failures: list[str] = []
        self._stopped = False
        for wanted in requests:
            if wanted.request.instance:
                self._singles_for(wanted).waiting.append(wanted.request.instance)
            else:
                self._series.append(wanted)

    @property
    def may_grow(self) -> bool:
        return self._running > 0 and not self._stopped

    def take(self) -> WantedInstances | None:
        if self._stopped:
            return None
        wanted = self._next_single() or (self._series.popleft() if self._series else None)
        self._running += wanted is not None
        return wanted

    def ended(self, wanted: WantedInstances, error: TransferFailed | None, request_id: str) -> None:
        self._running -= 1
        cause = f"{error}; request id {request_id}" if error else ""
        if error and error.fatal:
            if not self._stopped:
                self._failures.append(str(error))
            self.stop()
        elif wanted.request.instance:
            self._single_ended(wanted, error, cause)
        else:
            self._series_ended(wanted, error, cause)

    def stop(self) -> None:
        self._stopped = True

    def failures(self) -> tuple[str, ...]:
        return (*self._failures, *filter(None, (singles.report() for singles in self._singles.values())))

    def _singles_for(self, wanted: WantedInstances) -> _SingleRequests:
        request = wanted.request._replace(instance="")
        if request not in self._singles:
            self._singles[request] = _SingleRequests(WantedInstances(request, (), wanted.patient), deque())
            self._open.append(self._singles[request])
        return self._singles[request]

    def _next_single(self) -> WantedInstances | None:
        """The scan is short: each series that it passes over is waiting for a running request."""
        position = 0
        while position < len(self._open):
            singles = self._open[position]
            if singles.given_up or not singles.waiting:
                del self._open[position]
            elif not singles.ready:
                position += 1
            else:
                request, uid = singles.series.request, singles.waiting.popleft()
                # Another reply may have held it.
                if InstanceKey(request.study, request.series, uid) not in self._have:
                    singles.asked += 1
                    return WantedInstances(request._replace(instance=uid), (uid,), singles.series.patient)
        return None

    def _series_ended(self, wanted: WantedInstances, error: TransferFailed | None, cause: str) -> None:
        missing = [key.instance for key in wanted.keys if key not in self._have]
        # A gateway cuts a reply off when it learns too late that an instance will not come.
        broke = error is not None and len(missing) < len(wanted.instances)
        if missing and (error is None or broke or error.status in _NO_SERIES):
            singles = self._singles_for(wanted)
            singles.follows, singles.refusal, singles.broke = True, cause, broke
            singles.waiting.extend(missing)
        elif error:
            self._failures.append(f"{wanted.request}: {cause}")

    def _single_ended(self, wanted: WantedInstances, error: TransferFailed | None, cause: str) -> None:
        singles, source = self._singles_for(wanted), wanted.request.source
        if error and not singles.follows:
            self._failures.append(f"{wanted.request}: {cause}")
        if all(key in self._have for key in wanted.keys):
            singles.fetched += 1
            self._strikes[source] = 0
            return
        fault = error is not None and error.status not in _ABSENT
        if singles.follows and error and (fault or not singles.faulty):
            singles.last, singles.faulty = cause, fault
        if not singles.failed:
            # Neighbours tend to be absent together. In random order, a run of failures speaks for the rest.
            singles.waiting = deque(random.sample(list(singles.waiting), len(singles.waiting)))
        singles.failed += 1
        self._strikes[source] += STRIKES_FOR_A_FAULT if fault else 1
        singles.given_up |= self._strikes[source] >= MAX_STRIKES
