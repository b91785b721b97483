"""Dividing a retrieval into RAD-69 requests, each for a bounded list of one series' instances. No I/O."""

import random
from collections import deque
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import (
    MAX_STRIKES,
    STRIKES_FOR_A_FAULT,
    InstanceKey,
    WantedInstances,
    merged_by_request,
)


class Absence(NamedTuple):
    """Why one instance did not come."""

    cause: str
    final: bool  # the peer has spoken of the instance itself, so another request would fare no better


class DocumentsLacking(TransferFailed):
    """The error for a whole, well-formed response that lacks some of the requested instances."""

    def __init__(self, absences: Mapping[str, Absence], asked: int, *, may_mean_too_many: bool) -> None:
        first = next(iter(absences.values())).cause
        super().__init__(f"{len(absences):,} of {asked:,} instances did not come: {first}", status=200)
        self.absences = absences  # by SOP Instance UID
        self.may_mean_too_many = may_mean_too_many


class BatchFailed(TransferFailed):
    """The error for a request that was refused or broke in a way that a shorter list might avoid."""


@dataclass
class _Source:
    """What has been learnt of one repository of one community."""

    size: int  # the most instances that its next request may name
    size_in_doubt: bool = False  # a request for one instance has failed, so the size may not be to blame
    strikes: int = 0  # since its last instance came


@dataclass
class _Series:
    """The instances of one series that are still to be requested."""

    wanted: WantedInstances
    waiting: deque[str]
    running: int = 0
    shuffled: bool = False
    given_up: bool = False
    causes: dict[str, tuple[str, str]] = field(default_factory=dict)  # by instance, with the request's id


class BatchQueue:
    """The PendingRequests of RAD-69, which names at most `size` instances in a request.

    XDS has no way for a peer to state its own limit. So what a response leaves out without a final reason is
    requested again, provided that something came, and a list that fails as a whole is halved. That also
    isolates an instance which makes every request for it fail.
    """

    def __init__(self, wanted: Iterable[WantedInstances], have: Container[InstanceKey], size: int) -> None:
        self._have, self._size = have, size
        self._series = {
            each.request: _Series(each, deque(each.instances)) for each in merged_by_request(wanted)
        }
        self._open = deque(self._series.values())
        self._sources = {request.source: _Source(size) for request in self._series}
        self._running = 0
        self._stopped = False
        self._fatal = ""

    @property
    def may_grow(self) -> bool:
        return self._running > 0 and not self._stopped

    def take(self) -> WantedInstances | None:
        """The scan is short: each series that it passes over is waiting for a running request."""
        position = 0
        while position < len(self._open) and not self._stopped:
            series = self._open[position]
            source = self._sources[series.wanted.request.source]
            if series.given_up or not (series.waiting or series.running):
                del self._open[position]
            elif series.running and (not series.waiting or source.strikes >= MAX_STRIKES):
                position += 1
            elif batch := self._next_batch(series, source.size):
                series.running += 1
                self._running += 1
                return series.wanted._replace(instances=batch)
        return None

    def ended(self, wanted: WantedInstances, error: TransferFailed | None, request_id: str) -> None:
        series, source = self._series[wanted.request], self._sources[wanted.request.source]
        series.running -= 1
        self._running -= 1
        if error and error.fatal:
            self._fatal = self._fatal or str(error)
            self.stop()
            return
        lacking = [uid for uid in wanted.instances if self._lacks(series, uid)]
        some_came = len(lacking) < len(wanted.instances)
        if some_came:
            source.strikes = 0
            if source.size_in_doubt:
                source.size, source.size_in_doubt = self._size, False
        if error is None or not lacking:
            return
        known = error.absences if isinstance(error, DocumentsLacking) else {}
        absences = {uid: known.get(uid, Absence(str(error), final=False)) for uid in lacking}
        series.causes.update({uid: (absence.cause, request_id) for uid, absence in absences.items()})
        again = [uid for uid, absence in absences.items() if not absence.final]
        if some_came:
            series.waiting.extendleft(reversed(again))
        elif again and len(lacking) > 1 and _shorter_may_help(error):
            source.size = min(source.size, (len(lacking) + 1) // 2)
            series.waiting.extendleft(reversed(again))
        elif again:
            self._strike(series, source, error)

    def stop(self) -> None:
        self._stopped = True

    def failures(self) -> tuple[str, ...]:
        lines = [line for series in self._series.values() for line in self._report(series)]
        return (self._fatal, *lines) if self._fatal else tuple(lines)

    def _lacks(self, series: _Series, uid: str) -> bool:
        request = series.wanted.request
        return InstanceKey(request.study, request.series, uid) not in self._have

    def _next_batch(self, series: _Series, size: int) -> tuple[str, ...]:
        batch: list[str] = []
        while series.waiting and len(batch) < size:
            if self._lacks(series, uid := series.waiting.popleft()):
                batch.append(uid)
        return tuple(batch)

    def _strike(self, series: _Series, source: _Source, error: TransferFailed) -> None:
        """Count a request that brought nothing, and that will not be made again."""
        source.size_in_doubt |= _shorter_may_help(error)
        source.strikes += 1 if isinstance(error, DocumentsLacking) else STRIKES_FOR_A_FAULT
        series.given_up |= source.strikes >= MAX_STRIKES
        if not series.shuffled:
            # Neighbours tend to fail together. In random order, a run of failures speaks for the rest.
            series.waiting = deque(random.sample(list(series.waiting), len(series.waiting)))
            series.shuffled = True

    def _report(self, series: _Series) -> Iterable[str]:
        """A line for each distinct cause, and one for the instances that were given up without any."""
        name = f"series {series.wanted.request.series}"
        by_cause: dict[str, list[str]] = {}
        for uid, (cause, _) in series.causes.items():
            if self._lacks(series, uid):
                by_cause.setdefault(cause.replace(uid, ""), []).append(uid)  # peers repeat the UID in a text
        for failed in by_cause.values():
            uid = failed[-1]
            cause, request_id = series.causes[uid]
            what = f"instance {uid}" if len(failed) == 1 else f"{name}: {len(failed):,} instances"
            yield f"{what}: {cause}; request id {request_id}"
        unasked = sum(uid not in series.causes and self._lacks(series, uid) for uid in series.waiting)
        if unasked and series.given_up:
            yield f"{name}: {unasked:,} more not asked for"


def _shorter_may_help(error: TransferFailed) -> bool:
    return error.may_mean_too_many if isinstance(error, DocumentsLacking) else isinstance(error, BatchFailed)
