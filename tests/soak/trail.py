"""The judge's checks of the audit trail, against what the clients were given. No I/O."""

import math
from collections import Counter, defaultdict

from tests.soak.ledger import STOPPED
from tests.soak.observe import ACCESSED, ALERT, IMPORT, QUERY, TRANSFERRED
from tests.soak.plan import SOURCE_CUTS
from tests.soak.routes import FILES
from tests.soak.studies import numbered, study
from tests.support.xds import DOMAIN

UNKNOWN_PATIENT = "<unknown>"
AUTHENTICATION, CONFIGURATION, RECORDING_STOPPED = "110126", "110129", "110133"
_FOLDED = frozenset({"frames", "metadata", "bulkdata", "thumbnail"})
_TICK_SECONDS = 0.001  # a record's time is cut to this
_NOTICE_SECONDS = 2  # for a gateway to notice a handshake that a disturbance broke
_STAGED_SECONDS = 300  # each use keeps it for another 30 s
_THROTTLE_SECONDS = 60  # an alert that names no peer sums up this long


def _by(records, event, key):
    found = defaultdict(list)
    for record in records:
        if record.event == event:
            found[key(record)].append(record)
    return found


class _Folds:
    """The records that stand for requests whose ids they do not give."""

    def __init__(self, ledger):
        self._kills = [window for window in ledger.windows if window.kind == "kill"]
        folded = (r for r in ledger.records if r.requests > 1 or r.description.startswith(STOPPED))
        self._records = _by(folded, TRANSFERRED, lambda r: (r.community, r.study, r.patient))
        self._claimed = Counter()

    def _killed_at(self, record):
        ends = (w.ended for w in self._kills if w.community == record.community and w.ended >= record.time)
        return min(ends, default=-math.inf)

    def claim(self, community, seen, patient):
        """Whether one covers this request. Together they cover no more requests than they count."""
        plan, key = seen.plan, (community, study(seen.study).uid, patient)
        if plan.resource not in _FOLDED:
            return False
        begun = [record for record in self._records[key] if record.since <= seen.ended]
        # The draft that a killed worker leaves has only the kind and the count of its first request.
        drafts = (r for r in begun if r.description.startswith(STOPPED) and r.resource in _FOLDED)
        if any(seen.began <= self._killed_at(draft) for draft in drafts):
            return True
        if not any(seen.began <= r.time + _TICK_SECONDS and self._describes(r, plan) for r in begun):
            return False
        self._claimed[key] += 1
        return self._claimed[key] <= sum(record.requests - 1 for record in self._records[key])

    @staticmethod
    def _describes(record, plan):
        scope = record.series in ("", plan.series) and record.instance in ("", plan.instance)
        return scope and record.requests > 1 and plan.resource in record.resource.split(",")


def _fetched_lately(of_instance, community, seen, patient):
    """A single instance that came by SOAP stays staged, and serves further requests without a new fetch."""
    instances = seen.plan.instances
    if len(instances) > 1 and seen.plan.kind != "thumbnail":
        return False
    records = (record for instance in instances for record in of_instance[community, instance.uid, patient])
    return any(record.instances and abs(seen.began - record.time) < _STAGED_SECONDS for record in records)


def unrecorded(ledger):
    """Whatever reached the client, or a gateway on the way, must be on record at each one that it passed."""
    transfers = _by(ledger.records, TRANSFERRED, lambda r: (r.id, r.community))
    queries = _by(ledger.records, QUERY, lambda r: (r.id, r.community, r.type))
    of_instance = _by(ledger.records, TRANSFERRED, lambda r: (r.community, r.instance, r.patient))
    folds = _Folds(ledger)
    for seen in ledger.seen:
        plan, route = seen.plan, seen.plan.route
        if plan.kind == "search":
            for community in route.gateways[: 1 if route.front == "xds" else None]:
                if seen.answered and not queries[seen.id, community, "RAD-129"]:
                    yield f"{community} has no record of the search {seen}"
            continue
        disclosed, staged = set(seen.patients), False
        for community in route.gateways:
            records = transfers[seen.id, community]
            named = {r.patient for r in records if r.instances or r.resource != "instances"}
            for patient in sorted(disclosed - named):
                fetched = staged and _fetched_lately(of_instance, community, seen, patient)
                if not (fetched or folds.claim(community, seen, patient)):
                    yield f"{community} does not name {patient} in {records} for {seen}"
            disclosed |= {record.patient for record in records if record.instances} - {UNKNOWN_PATIENT}
            staged = community == route.soap_after and plan.kind not in FILES


def _in_domain(plan):
    """The patient under whom the XDS registry has the study."""
    return f"{study(plan.study).instances[0].patient.id}^^^&{DOMAIN}&ISO"


def _wrong_patient_of_transfer(record, plan):
    if record.study != study(plan.study).uid:
        return "another study"
    by_registry = plan.route.front == "xds" and record.community == plan.route.gateways[0]
    if record.patient == UNKNOWN_PATIENT or (by_registry and record.patient == _in_domain(plan)):
        return "no instance's patient for what left" if record.outcome == 0 or record.instances else ""
    # By what the record says of itself, and by what was asked for. A folded one stands for more requests.
    candidates = numbered(record.study).within(record.series, record.instance)
    names = {
        i.patient.name for i in candidates if i in plan.instances and i.patient.identifier == record.patient
    }
    if not names:
        return "another patient"
    return "" if record.name in (*names, record.patient) else "another patient's name"


def _wrong_patient_of_query(record, plan):
    """A search names the patient that it asks about, and a call to the XDS domain that domain's id."""
    asked = study(plan.study).instances[0].patient.id
    right = (f"{asked}^^^{DOMAIN}", _in_domain(plan)) if plan.route.front == "xds" else (asked,)
    return "" if record.patient in right else "another patient"


def wrong_patients(ledger):
    plans = {seen.id: seen.plan for seen in ledger.seen}
    for record in ledger.records:
        if record.event not in (TRANSFERRED, ACCESSED, QUERY, IMPORT):
            continue
        plan = plans.get(record.id)
        if plan is None or record.community not in plan.route.gateways:
            yield f"no such request came to this gateway: {record}"
            continue
        check = _wrong_patient_of_query if record.event in (QUERY, IMPORT) else _wrong_patient_of_transfer
        if wrong := check(record, plan):
            yield f"{wrong} in {record} for {plan}"


def false_successes(ledger):
    plans = {seen.id: seen.plan for seen in ledger.seen}
    for record in ledger.records:
        plan = plans.get(record.id)
        if plan is None or record.event not in (TRANSFERRED, ACCESSED) or record.outcome:
            continue
        fault = ledger.struck.get(plan.id)
        if fault in SOURCE_CUTS and plan.relayed and record.resource == plan.resource:
            yield f"success in {record}, though the source did {fault}"
        elif record.resource == "instances" and plan.kind in FILES:
            sent = [
                i
                for i in plan.instances
                if record.instance in ("", i.uid) and record.series in ("", i.series)
            ]
            count = sum(instance.patient.identifier == record.patient for instance in sent)
            if count and record.instances != count:  # with none, it is the patient that is wrong
                yield f"success in {record}, which should count {count} instances for {plan}"


def _explains(window, alert):
    if alert.type == RECORDING_STOPPED:
        return (
            window.kind in ("spool", "disk")
            and window.community == alert.community
            and window.began <= alert.time
        )
    if alert.type == AUTHENTICATION:  # these end connections, some in mid-handshake
        delay = _NOTICE_SECONDS + (0 if alert.peer else _THROTTLE_SECONDS)
        return window.kind != "disk" and window.overlaps(alert.time - delay, alert.time + _TICK_SECONDS)
    return False


def false_alerts(ledger):
    alerts = [record for record in ledger.records if record.event == ALERT]
    reloads = ledger.events["reload: applied"] + ledger.events["reload: refused"]
    if (count := sum(alert.type == CONFIGURATION for alert in alerts)) != reloads:
        yield f"{count} alerts for {reloads} reloads"
    for alert in alerts:
        if alert.type != CONFIGURATION and not any(_explains(window, alert) for window in ledger.windows):
            yield str(alert)
