"""Folding: one record for the many small requests that one requester makes of one study in a short time.

The folded record's draft is in the spool before the first request sends a byte, and stays there until the
last has ended, so it stands for all of them if the process dies.
"""

from collections import Counter, defaultdict

from msgspec.structs import replace
from twisted.internet.interfaces import IReactorTime

from xcwado.audit.events import SERIOUS_FAILURE, TransferEvent
from xcwado.audit.trail import AuditTrail
from xcwado.net.runtime import Deadline

FOLDED = frozenset({"frames", "metadata", "bulkdata", "thumbnail"})
INTERRUPTED = (
    "the gateway stopped while this requester was viewing this study; "
    "more of its frames, metadata, bulk data and thumbnails may have left than are counted"
)


_Scope = tuple[str, str]  # a series and an instance; "" stands for all
_ANY = "?"  # in a _Scope: one, but which is not known. No UID in a URL has this character.


class _InstanceCounts:
    """The instances that several requests gave, by SOP class, with each counted once."""

    def __init__(self) -> None:
        self._counts: dict[_Scope, Counter[str]] = {}
        self._listed: set[_Scope] = set()  # those whose metadata left, which names every instance

    def add(self, event: TransferEvent, shown: _Scope | None) -> None:
        access, counts = event.access, Counter(dict(event.counts))
        scope = access.series, access.instance
        if access.resource == "thumbnail" and not access.instance:
            scope = shown or (access.series or _ANY, _ANY)
        if access.resource == "metadata":
            self._listed.add(scope)
            self._counts[scope] = counts
        elif scope not in self._listed:
            self._counts[scope] = max(self._counts.get(scope, counts), counts, key=Counter.total)

    def total(self) -> tuple[tuple[str, int], ...]:
        by_series: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for (series, instance), counts in self._counts.items():
            if series:
                by_series[series].update(counts if instance else {})
        study: Counter[str] = Counter()
        for series, of_instances in by_series.items():
            study.update(self._within((series, ""), of_instances))
        return tuple(self._within(("", ""), study).items())

    def _within(self, scope: _Scope, of_parts: Counter[str]) -> Counter[str]:
        """The count of a series or study, from the requests for all of it and those for its parts."""
        own = self._counts.get(scope, Counter())
        return own if scope in self._listed else own | of_parts


class FoldedRecord:
    """The record that several requests share. Making one writes its draft, or raises SpoolFull.

    Each request calls `enter`, then `add` if it succeeds, and then `leave`. The last `leave` commits the
    record.
    """

    def __init__(self, trail: AuditTrail, first: TransferEvent) -> None:
        self._since = trail.now()
        # The first request has already passed the check for room, and releases its own if it succeeds.
        self._pending = trail.reserve_another(even_if_full=True)
        self._common: TransferEvent | None = None  # what all the added requests have in common
        self._requests = 0
        self._kinds: set[str] = set()
        self._counts = _InstanceCounts()
        # The timer holds a reference too, so the record waits for both the window and the last request.
        self._references = 1
        access = replace(first.access, series="", instance="")
        self._pending.begin(replace(first, access=access, outcome=SERIOUS_FAILURE, description=INTERRUPTED))

    def enter(self) -> None:
        self._references += 1

    def add(self, event: TransferEvent, shown: _Scope | None) -> None:
        """Count a request that has succeeded. `shown` is the series and instance of a thumbnail, if known."""
        access, before = event.access, self._common or event
        self._requests += 1
        self._kinds.add(access.resource)
        self._counts.add(event, shown)
        shared = before.access
        if shared.series not in ("", access.series):
            before = replace(before, access=replace(shared, series="", instance=""))
        elif shared.instance not in ("", access.instance):
            before = replace(before, access=replace(shared, instance=""))
        if before.inferred and not event.inferred:
            before = replace(before, inferred=False)
        self._common = before

    def leave(self) -> None:
        self._references -= 1
        if self._references:
            return
        if self._common is None:  # every request failed, and has a record of its own
            self._pending.release()
            return
        event = replace(
            self._common,
            access=replace(self._common.access, resource=",".join(sorted(self._kinds))),
            counts=self._counts.total(),
            requests=self._requests,
            since=self._since,
        )
        self._pending.commit(event)


class FoldedRecords:
    """A process's folded records that requests may still join: one for each requester, study and patient."""

    def __init__(self, trail: AuditTrail, clock: IReactorTime) -> None:
        self._trail = trail
        self._clock = clock
        self._open: dict[object, tuple[FoldedRecord, Deadline[object]]] = {}

    def join(self, event: TransferEvent, seconds: float) -> FoldedRecord:
        """Enter the folded record that covers `event`, and return it. The caller must `leave` it.

        If there is none, one is opened for `seconds`, which may raise SpoolFull.
        """
        key = replace(event.access, request_id="", series="", instance="", resource=""), event.patient
        if key not in self._open:
            self._open[key] = FoldedRecord(self._trail, event), Deadline(self._clock, self._end_window)
            self._open[key][1].set(seconds, key)
        fold = self._open[key][0]
        fold.enter()
        return fold

    def _end_window(self, key: object) -> None:
        fold, window = self._open.pop(key)
        window.close()
        fold.leave()

    def close(self) -> None:
        """End every window now. Each record is committed once its running requests have ended."""
        for key in list(self._open):
            self._end_window(key)
