"""What is wanted, and which requests would fetch it. No I/O."""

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

_FEW = 16
_MAX_RETRIEVE_URL = 2000  # percent-encoded, it must leave room in a URL of 8 KiB
_RESOURCE = re.compile(r"(?<!/)/stud(?:ies|y)(?:/[0-9].*|/[^/]*(?:/series/.*)?)?\Z", re.IGNORECASE)


class InstanceKey(NamedTuple):
    """An instance, by its three UIDs."""

    study: str
    series: str
    instance: str


class PlannedRequest(NamedTuple):
    """One RAD-160 request, or with no community RAD-107. All but `retrieve_url` must pass `uri.is_token`."""

    community: str
    location: str
    study: str
    series: str = ""
    instance: str = ""
    retrieve_url: str = ""

    @property
    def target(self) -> str:
        """What follows the gateway's base URL."""
        levels = ("studies", self.study), ("series", self.series), ("instances", self.instance)
        path = "".join(f"/{level}/{uid}" for level, uid in levels if uid)
        query = f"?RetrieveURL={quote(self.retrieve_url, safe='')}" if self.retrieve_url else ""
        return (location_path(self.community, self.location) if self.community else "") + path + query

    def covers(self, key: InstanceKey) -> bool:
        asked = self.study, self.series, self.instance
        return all(uid in ("", found) for uid, found in zip(asked, key, strict=True))

    def __str__(self) -> str:
        if self.instance:
            return f"instance {self.instance}"
        return f"series {self.series}" if self.series else f"study {self.study}"


class WantedInstances(NamedTuple):
    ask: PlannedRequest
    instances: tuple[str, ...] = ()  # if none are listed, whatever the source has
    patient: Patient | None = None
    counted: int = 0  # where none are listed: how many a search said that there are

    @property
    def keys(self) -> list[InstanceKey]:
        return [InstanceKey(self.ask.study, self.ask.series, uid) for uid in self.instances]


def base_of(retrieve_url: str) -> str:
    """Manifests hold base URLs, and those of studies and series. One that cannot be sent is left out."""
    url = re.split("[?#]", retrieve_url.strip())[0].rstrip("/")
    if len(url.encode(errors="replace")) > _MAX_RETRIEVE_URL or not url.isprintable():
        return ""
    return _RESOURCE.sub("", url)


def requests_for(wanted: Iterable[WantedInstances], present: Container[InstanceKey]) -> list[WantedInstances]:
    """Each series once, however many manifests list it; or only its missing instances, if they are few."""
    merged: dict[PlannedRequest, tuple[WantedInstances, dict[InstanceKey, None]]] = {}
    for each in wanted:
        _, keys = merged.setdefault(each.ask._replace(retrieve_url=""), (each, {}))
        keys.update(dict.fromkeys(each.keys))
    requests = []
    for (ask, _, patient, counted), keys in merged.values():
        missing = tuple(key.instance for key in keys if key not in present)
        if len(missing) < len(keys) and len(missing) <= max(_FEW, len(keys) // 2):
            requests += [WantedInstances(ask._replace(instance=uid), (uid,), patient) for uid in missing]
        else:
            requests.append(WantedInstances(ask, missing, patient, counted))
    return requests


def is_other_patient(listed: Patient | None, found: Patient | None) -> bool:
    """By the ID, and by an issuer where both have one. Names are spelt in too many ways, but may be all."""
    if listed is None or found is None:
        return listed is not None
    if not (listed.id or found.id):
        return listed.name.rstrip("^").casefold() != found.name.rstrip("^").casefold()
    issuers = (listed.issuer, found.issuer), (listed.universal_id, found.universal_id)
    return listed.id != found.id or any(one and other and one != other for one, other in issuers)


# 501 is ours for a SOAP peer with no list of instances. 413 is a series that is too large for one
# reply. Other gateways say the rest for either.
_NO_SERIES = frozenset({400, 404, 405, 413, 501, 502})
_ABSENT = frozenset({404, 410})
# A source is given up after 24 absent instances in a row, or 3 other failures: gaps are common, faults not.
_PATIENCE, _FAULT = 24, 8


@dataclass
class _Singles:
    """The instances of one series that are asked for one by one."""

    series: WantedInstances
    waiting: deque[str]
    follows: bool = False  # a request for the whole series
    refusal: str = ""  # how that request failed
    broke: bool = False  # rather than being refused
    asked: int = 0
    fetched: int = 0
    failed: int = 0
    last: str = ""  # the latest fault, or failing that the latest refusal of an absent instance
    faulty: bool = False
    given_up: bool = False

    @property
    def ready(self) -> bool:
        """The first goes alone, so that a source which was given up gets one request for each series."""
        return not self.asked or bool(self.fetched or self.failed)

    def report(self) -> str:
        """Empty if nothing went wrong, or if the list of missing instances says all."""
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
        return f"{self.series.ask}: {'; '.join(words)}"


class RequestQueue:
    def __init__(self, requests: Iterable[WantedInstances], have: Container[InstanceKey]) -> None:
        """`have` grows as instances arrive. Each request that `take` gives must be reported to `ended`."""
        self._running = 0
        self._have = have
        self._whole: deque[WantedInstances] = deque()
        self._singles: dict[PlannedRequest, _Singles] = {}
        self._open: deque[_Singles] = deque()
        self._strikes: Counter[tuple[str, str]] = Counter()  # by source, since its last single instance
        self._failures: list[str] = []
        self._stopped = False
        for wanted in requests:
            if wanted.ask.instance:
                self._singles_of(wanted).waiting.append(wanted.ask.instance)
            else:
                self._whole.append(wanted)

    @property
    def may_grow(self) -> bool:
        """A running request for a series may yet turn into many for its instances."""
        return self._running > 0 and not self._stopped

    def take(self) -> WantedInstances | None:
        """None if there is nothing to ask for now."""
        if self._stopped:
            return None
        wanted = self._single() or (self._whole.popleft() if self._whole else None)
        self._running += wanted is not None
        return wanted

    def ended(self, wanted: WantedInstances, error: TransferFailed | None, request_id: str) -> None:
        self._running -= 1
        cause = f"{error}; request id {request_id}" if error else ""
        if error and error.hopeless:
            if not self._stopped:
                self._failures.append(str(error))
            self.stop()
        elif wanted.ask.instance:
            self._single_ended(wanted, error, cause)
        else:
            self._whole_ended(wanted, error, cause)

    def stop(self) -> None:
        self._stopped = True

    def failures(self) -> tuple[str, ...]:
        return (*self._failures, *filter(None, (singles.report() for singles in self._singles.values())))

    def _singles_of(self, wanted: WantedInstances) -> _Singles:
        ask = wanted.ask._replace(instance="")
        if ask not in self._singles:
            self._singles[ask] = _Singles(WantedInstances(ask, (), wanted.patient), deque())
            self._open.append(self._singles[ask])
        return self._singles[ask]

    def _single(self) -> WantedInstances | None:
        """Those that are passed over wait for a running request, so there are few."""
        position = 0
        while position < len(self._open):
            singles = self._open[position]
            if singles.given_up or not singles.waiting:
                del self._open[position]
            elif not singles.ready:
                position += 1
            else:
                ask, uid = singles.series.ask, singles.waiting.popleft()
                if (
                    InstanceKey(ask.study, ask.series, uid) not in self._have
                ):  # another reply may have held it
                    singles.asked += 1
                    return WantedInstances(ask._replace(instance=uid), (uid,), singles.series.patient)
        return None

    def _whole_ended(self, wanted: WantedInstances, error: TransferFailed | None, cause: str) -> None:
        missing = [key.instance for key in wanted.keys if key not in self._have]
        # A gateway cuts a reply off when it learns too late that an instance will not come.
        broke = error is not None and len(missing) < len(wanted.instances)
        if missing and (error is None or broke or error.status in _NO_SERIES):
            singles = self._singles_of(wanted)
            singles.follows, singles.refusal, singles.broke = True, cause, broke
            singles.waiting.extend(missing)
        elif error:
            self._failures.append(f"{wanted.ask}: {cause}")

    def _single_ended(self, wanted: WantedInstances, error: TransferFailed | None, cause: str) -> None:
        singles, source = self._singles_of(wanted), wanted.ask[:2]
        if error and not singles.follows:
            self._failures.append(f"{wanted.ask}: {cause}")
        if all(key in self._have for key in wanted.keys):
            singles.fetched += 1
            self._strikes[source] = 0
            return
        fault = error is not None and error.status not in _ABSENT
        if singles.follows and error and (fault or not singles.faulty):
            singles.last, singles.faulty = cause, fault
        if not singles.failed:
            # Neighbours tend to be absent together. In this order, a run of failures speaks for the rest.
            singles.waiting = deque(random.sample(list(singles.waiting), len(singles.waiting)))
        singles.failed += 1
        self._strikes[source] += _FAULT if fault else 1
        singles.given_up |= self._strikes[source] >= _PATIENCE
