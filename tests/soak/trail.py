"""The judge's checks of transfers' and searches' records, against what the clients were given. No I/O."""

from collections import Counter, defaultdict

from tests.soak.ledger import NOTICE_SECONDS, TICK_SECONDS
from tests.soak.observe import ACCESSED, IMPORT, QUERY, TRANSFERRED
from tests.soak.plan import SOURCE_CUTS
from tests.soak.routes import FILES, FOLD_SECONDS, PICTURES
from tests.soak.studies import numbered, study
from tests.support.xds import DOMAIN

UNKNOWN_PATIENT = "<unknown>"
_FOLDED = frozenset({"frames", "metadata", "bulkdata", "thumbnail"})
_STAGED_SECONDS = 300  # each use keeps it for another 30 s


def _by(records, event, key):
    found = defaultdict(list)
    for record in records:
        if record.event == event:
            found[key(record)].append(record)
    return found


class _Folds:
    """The records that stand for requests whose ids they do not give."""

    def __init__(self, ledger):
        self._killed_at = ledger.killed_at
        folded = (r for r in ledger.records if r.requests > 1 or r.interrupted)
        self._records = _by(folded, TRANSFERRED, lambda r: (r.community, r.study, r.patient))
        self._claimed = Counter()

    def _last_joined(self, draft):
        """A fold's draft is written as its window opens."""
        return min(draft.time + FOLD_SECONDS + NOTICE_SECONDS, self._killed_at(draft))

    def claim(self, community, seen, patient):
        """Whether one covers this request. Together they cover no more requests than they count."""
        plan, key = seen.plan, (community, study(seen.study).uid, patient)
        if plan.resource not in _FOLDED:
            return False
        begun = [record for record in self._records[key] if record.since <= seen.ended]
        # The draft that a killed worker leaves has only the kind and the count of its first request.
        drafts = (r for r in begun if r.interrupted and r.resource in _FOLDED and not r.series)
        if any(seen.began <= self._last_joined(draft) for draft in drafts):
            return True
        if not any(seen.began <= r.time + TICK_SECONDS and self._describes(r, plan) for r in begun):
            return False
        self._claimed[key] += 1
        return self._claimed[key] <= sum(record.requests - 1 for record in self._records[key])

    @staticmethod
    def _describes(record, plan):
        scope = record.series in ("", plan.series) and record.instance in ("", plan.instance)
        return scope and record.requests > 1 and plan.resource in record.resources


def _fetched_lately(of_instance, community, seen, patient):
    """A single instance that came by SOAP stays staged, and serves further requests without a new fetch."""
    instances = seen.plan.instances
    if len(instances) > 1 and seen.plan.kind != "thumbnail":
        return False
    records = (record for instance in instances for record in of_instance[community, instance.uid, patient])
    fetches = (record for record in records if record.resource == "instances" and record.instances)
    return any(abs(seen.began - fetch.time) < _STAGED_SECONDS for fetch in fetches)


def _shows_a_disclosure(record):
    """Bulk data of a series is not always counted, nor its pictures by the time of the first draft."""
    return record.instances or (not record.instance and record.resources & {"bulkdata", *PICTURES})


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
            named = {r.patient for r in records if _shows_a_disclosure(r)}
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
    return "" if record.name in names else "not the patient's name"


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


def _patients_own(record, instances):
    """How many of these instances are within the record's series or instance, and are its patient's."""
    return sum(
        record.series in ("", i.series)
        and record.instance in ("", i.uid)
        and i.patient.identifier == record.patient
        for i in instances
    )


def _count_of_request(record, plan):
    """The fewest and the most instances that this request, if it succeeded, gives this record."""
    own = _patients_own(record, plan.instances)
    if plan.kind == "thumbnail":  # one is shown, but a few may be fetched by SOAP to choose from
        return 1, own if record.resource == "instances" else 1
    if plan.kind == "search":  # the XDS endpoint reads some headers
        return 1, own
    if plan.route.relays_series and not plan.instance and record.resource != "instances":
        if plan.kind == "rendered":  # which patient a picture shows is not known, so each has them all
            return len(plan.instances), len(plan.instances)
        if plan.kind == "bulkdata":  # nor is it known how many instances the parts are of
            return 0, 0
    return own, own


def _count_of_fold(record, plan):
    """The same for a folded record, which counts each instance once. `plan` is its first request's."""
    held, kinds = study(plan.study), record.resources
    least, most = _count_of_request(record, plan)[0], _patients_own(record, held.instances)
    if kinds == {"frames"} and not record.instance:  # or the requests would have an instance in common
        least = 2
    if plan.route.archive_renders and "thumbnail" in kinds and not record.instance:
        # The archive's thumbnail of the study, and that of each series, is of no known instance.
        most += 1 if record.series else 1 + len({instance.series for instance in held.instances})
    return least, min(most, record.requests) if kinds <= {"frames", "thumbnail"} else most


def _may_be_halved(ledger, record, seen):
    """Whether it is a SOAP peer's record of a list that the peer may first have refused as a whole."""
    return record.type == "RAD-75" and (
        seen.id in ledger.struck
        or any(w.community == record.community and w.overlaps(seen.began, seen.ended) for w in ledger.windows)
    )


def false_successes(ledger):
    by_id = {seen.id: seen for seen in ledger.seen}
    for record in ledger.records:
        seen = by_id.get(record.id)
        if seen is None or record.event not in (TRANSFERRED, ACCESSED) or record.outcome:
            continue
        plan = seen.plan
        fault = ledger.struck.get(plan.id)
        if fault in SOURCE_CUTS and plan.relayed and record.resource == plan.resource:
            yield f"success in {record}, though the source did {fault}"
        elif _patients_own(record, plan.instances):  # with none, it is the patient that is wrong
            least, most = (_count_of_fold if record.requests > 1 else _count_of_request)(record, plan)
            least = min(least, 1) if _may_be_halved(ledger, record, seen) else least
            if not least <= record.instances <= most:
                yield f"success in {record}, which should count {least} to {most} instances for {plan}"
