"""Which request comes next, when to ask for single instances, and when to stop asking. No I/O."""

import random
from collections import Counter, deque
from collections.abc import Container, Iterable
from dataclasses import dataclass

from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import InstanceKey, PlannedRequest, Wanted

# 501 is ours for a SOAP peer with no list of instances. 413 is a series that is too large for one
# reply. Other gateways say the rest for either.
_NO_SERIES = frozenset({400, 404, 405, 413, 501, 502})
_ABSENT = frozenset({404, 410})
# A source is given up after 24 absent instances in a row, or 3 other failures: gaps are common, faults not.
_PATIENCE, _FAULT = 24, 8


@dataclass
class _Singles:
    """The instances of one series that are asked for one by one."""

    series: Wanted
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
    def __init__(self, requests: Iterable[Wanted], have: Container[InstanceKey]) -> None:
        """`have` grows as instances arrive. Each request that `take` gives must be reported to `ended`."""
        self._running = 0
        self._have = have
        self._whole: deque[Wanted] = deque()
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

    def take(self) -> Wanted | None:
        """None if there is nothing to ask for now."""
        if self._stopped:
            return None
        wanted = self._single() or (self._whole.popleft() if self._whole else None)
        self._running += wanted is not None
        return wanted

    def ended(self, wanted: Wanted, error: TransferFailed | None, request_id: str) -> None:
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

    def _singles_of(self, wanted: Wanted) -> _Singles:
        ask = wanted.ask._replace(instance="")
        if ask not in self._singles:
            self._singles[ask] = _Singles(Wanted(ask, (), wanted.patient), deque())
            self._open.append(self._singles[ask])
        return self._singles[ask]

    def _single(self) -> Wanted | None:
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
                    return Wanted(ask._replace(instance=uid), (uid,), singles.series.patient)
        return None

    def _whole_ended(self, wanted: Wanted, error: TransferFailed | None, cause: str) -> None:
        missing = [key.instance for key in wanted.keys if key not in self._have]
        # A gateway cuts a reply off when it learns too late that an instance will not come.
        broke = error is not None and len(missing) < len(wanted.instances)
        if missing and (error is None or broke or error.status in _NO_SERIES):
            singles = self._singles_of(wanted)
            singles.follows, singles.refusal, singles.broke = True, cause, broke
            singles.waiting.extend(missing)
        elif error:
            self._failures.append(f"{wanted.ask}: {cause}")

    def _single_ended(self, wanted: Wanted, error: TransferFailed | None, cause: str) -> None:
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
