"""The judge's check of the Security Alerts, against the disturbances. No I/O."""

import math
from collections import defaultdict
from itertools import pairwise
from urllib.parse import urlsplit

from tests.soak.ledger import NOTICE_SECONDS, TICK_SECONDS
from tests.soak.observe import ALERT
from tests.soak.routes import FAR, GATEWAYS, THIRD

AUTHENTICATION, CONFIGURATION, RECORDING_STOPPED = "110126", "110129", "110133"
AUTHORIZATION = "110132"
_RESUME_SECONDS = 30  # for a killed worker's accepted request to be answered again
_THROTTLE_SECONDS = 60  # an alert that names no peer sums up this long


def _ends_handshake(window, alert, ledger):
    """Whether this disturbance was at either end of the connection whose handshake failed."""
    delay = NOTICE_SECONDS + (0 if alert.peer else _THROTTLE_SECONDS)
    if window.kind == "disk" or not window.overlaps(alert.time - delay, alert.time + TICK_SECONDS):
        return False
    if window.community == alert.community:
        return True
    without_rsyslog = window.kind in ("repository", "spool")
    if alert.peer.startswith("tls://"):
        return without_rsyslog
    if "://" in alert.peer:
        return ledger.listeners.get(urlsplit(alert.peer).port) == window.community
    calls = {link for route in ledger.routes for link in pairwise(route.gateways)}
    if alert.peer:  # a caller, whose address does not say who it is
        return (window.community, alert.community) in calls
    return without_rsyslog or {window.community, alert.community} in map(set, calls)


def _answers_again(window, alert):
    """Whether this is the alert for an answer that a killed worker had begun to post, and that came again."""
    return (
        (window.kind, window.community, alert.community) == ("kill", FAR, THIRD)
        and window.overlaps(alert.time - _RESUME_SECONDS, alert.time + TICK_SECONDS)
        and "no request awaits" in alert.description
    )


def _cannot_store(window, alert):
    """Whether this is the alert for an asynchronous request that a full disk had no room for."""
    return (
        (window.kind, window.community) == ("disk", alert.community)
        and window.overlaps(alert.time - NOTICE_SECONDS, alert.time + TICK_SECONDS)
        and "cannot store the request" in alert.description
    )


class _Refusals:
    """The requests that found no room for a record. Each process reports them as it next takes a request."""

    def __init__(self, ledger):
        self._ledger, self._dues = ledger, {}
        self._kills = {(r.community, r.pid, ledger.killed_at(r)) for r in ledger.records if r.interrupted}
        self._recorded = {(record.id, record.community) for record in ledger.records}
        self._taken = defaultdict(list)  # by process: two times, between which it took a request
        began = {seen.id: seen.began for seen in ledger.seen}
        for record in ledger.records:
            if began.get(record.id, math.inf) <= record.time:
                self._taken[record.pid].append((began[record.id], record.time))

    def _due(self, pid, since):
        """By when a process had taken a request that began after `since`."""
        if (pid, since) not in self._dues:
            times = (until for began, until in self._taken[pid] if began > since)
            self._dues[pid, since] = min(times, default=math.inf)
        return self._dues[pid, since]

    def explain(self, window, alert):
        if window.kind not in ("spool", "disk") or window.community != alert.community:
            return False
        return (
            window.began - TICK_SECONDS <= alert.time <= self._due(alert.pid, window.ended + NOTICE_SECONDS)
        )

    def _refused_at(self, seen):
        """The gateway that told a request 503 and has no record of it, where that is certain."""
        route = seen.plan.route
        # Where one request becomes several, a 503 does not show that the next gateway was asked.
        asked = route.gateways[:1] if route.soap_after else route.gateways
        return next((community for community in asked if (seen.id, community) not in self._recorded), "")

    def owed(self, window):
        """The fewest that must be reported after this window. A killed worker takes its number with it."""
        ledger = self._ledger
        if window.kind not in ("spool", "disk") or any(
            community == window.community
            and killed > window.began
            and self._due(pid, window.ended) == math.inf
            for community, pid, killed in self._kills
        ):
            return 0
        during = (s for s in ledger.seen if window.began <= s.began and s.ended <= window.ended)
        return sum(seen.status == 503 and self._refused_at(seen) == window.community for seen in during)


def false_or_missing(ledger):
    alerts = defaultdict(list)
    for record in ledger.records:
        if record.event == ALERT:
            alerts[record.type].append(record)
    reloads = ledger.events["reload: applied"] + ledger.events["reload: refused"]
    if (count := len(alerts.pop(CONFIGURATION, ()))) != reloads:
        yield f"{count} alerts for {reloads} reloads"
    for alert in alerts.pop(AUTHENTICATION, ()):
        if not any(_ends_handshake(window, alert, ledger) for window in ledger.windows):
            yield str(alert)
    for alert in alerts.pop(AUTHORIZATION, ()):
        if not any(
            _answers_again(window, alert) or _cannot_store(window, alert) for window in ledger.windows
        ):
            yield str(alert)
    refusals, reports = _Refusals(ledger), alerts.pop(RECORDING_STOPPED, ())
    for alert in reports:
        if not any(refusals.explain(window, alert) for window in ledger.windows):
            yield str(alert)
    for window in ledger.windows:
        reported = sum(int(a.description.split()[0]) for a in reports if refusals.explain(window, a))
        if reported < (owed := refusals.owed(window)):
            yield f"{GATEWAYS[window.community]} reported {reported} of {owed} refusals in {window}"
    yield from (str(alert) for of_a_type in alerts.values() for alert in of_a_type)
