"""The checks of a campaign. Each takes the Ledger, and yields a line for each thing that is wrong. No I/O."""

import re
from collections import defaultdict

from tests.soak import alerts, trail
from tests.soak.client import NOTHING_POSTED
from tests.soak.plan import SOURCE_CUTS
from tests.soak.routes import FILES, HEADERLESS, METADATA, SOAP

MEMORY_ALLOWANCE = 20_000_000  # bytes above the level after the warm-up
INDEX_DESCRIPTORS = 20


def looked_whole(ledger):
    for seen in ledger.seen:
        plan = seen.plan
        right = (seen.exact and not plan.first_frame_only) or (seen.sound and seen.admitted)
        # Even if all its bytes came, the gateway could not know that they were all.
        cut = ledger.struck.get(seen.id) in SOURCE_CUTS and plan.relayed
        if seen.answered and seen.framed and (cut or not right):
            yield f"its HTTP message ended in good order: {seen}"
        elif seen.closed and (not right or (cut and plan.kind in FILES)):
            yield f"its content has an end: {seen}"


def _excuses(window, seen):
    """Whether a disturbance explains the failure of a request that had no fault of its own."""
    plan, route = seen.plan, seen.plan.route
    if window.community not in route.gateways:
        return False
    if route.front == "xds" and seen.status == 404:  # the visit's search failed, or has been forgotten
        return window.overlaps(seen.visit_began, seen.ended)
    if not window.overlaps(seen.began, seen.ended):
        return False
    # Where one request becomes several, a refusal of one of those can show in any way.
    if window.kind in ("kill", "disk") or plan.kind in SOAP or route.soap_after or route.front == "xds":
        return True
    if window.kind == "spool":  # a second patient needs room for a second record, in mid-transfer
        return seen.status == 503 or len({instance.patient for instance in plan.instances}) > 1
    return seen.status in (0, 502)  # new trust ends handshakes in progress


def _follows_from(fault, seen):
    """Whether a fault at the source lets a request fail as this one did. A 503 passes as received."""
    if fault == "no metadata":  # the gateway cannot count the frames, so it doubts a lone picture
        return seen.plan.kind == "rendered" and seen.status == 206
    return fault in SOURCE_CUTS or (fault == "busy look-up" and seen.status == 503)


def failed_for_no_reason(ledger):
    struck = defaultdict(list)
    for seen in ledger.seen:
        if seen.id in ledger.struck:
            struck[seen.study, seen.plan.route.location].append(seen)

    def shared_a_fault(seen):
        """Requests at one time share a look-up, or an instance that was fetched by SOAP."""
        plan = seen.plan
        if plan.kind not in HEADERLESS and not (plan.kind in METADATA and plan.route.soap_after):
            return False
        beside = (
            o
            for o in struck[seen.study, plan.route.location]
            if o.began <= seen.ended and seen.began <= o.ended
        )
        return any(_follows_from(ledger.struck[other.id], seen) for other in beside)

    for seen in ledger.seen:
        if seen.whole or seen.fault == "vanish" or _follows_from(ledger.struck.get(seen.id), seen):
            continue
        if not (shared_a_fault(seen) or any(_excuses(window, seen) for window in ledger.windows)):
            yield str(seen)


def never_answered(ledger):
    """No fault or disturbance excuses this."""
    return (str(seen) for seen in ledger.seen if seen.text == NOTHING_POSTED)


def tracebacks(ledger):
    for after in ledger.logs.split("Traceback")[1:]:
        yield re.match(r".*(\n\t.*)*", after)[0]  # its lines are indented


def leaks(ledger):
    served = {record.pid for record in ledger.records if record.id}
    for name, pid, warm, final in ledger.survivors:
        if final.descriptors > warm.descriptors:
            yield f"{name}: {warm.descriptors} descriptors became {final.descriptors}"
        if final.index_descriptors > INDEX_DESCRIPTORS:
            yield f"{name}: {final.index_descriptors} descriptors are of a folder's index"
        if final.memory > warm.memory + MEMORY_ALLOWANCE:
            yield f"{name}: {warm.memory} bytes became {final.memory}"
        if "main" not in name and pid not in served:
            yield f"{name} served nothing, so its figures prove nothing"


def absent_faults(ledger):
    return (kind for kind, count in ledger.faults().items() if not count)


def never_whole(ledger):
    whole = {(seen.plan.route, seen.plan.kind, seen.plan.level) for seen in ledger.seen if seen.whole}
    for route in ledger.routes:
        for kind, level in sorted(route.forms):
            if (route, kind, level) not in whole:
                yield f"{kind} of a {level} by {route.name}"


CHECKS = {
    "wrong or cut replies that looked whole": looked_whole,
    "disclosures without a record of their patient": trail.unrecorded,
    "records of a wrong or unknown patient": trail.wrong_patients,
    "records of a false success": trail.false_successes,
    "false or missing Security Alerts": alerts.false_or_missing,
    "failures with no fault to explain them": failed_for_no_reason,
    "tracebacks": tracebacks,
    "leaks": leaks,
    "kinds of fault that never occurred": absent_faults,
    "kinds of request that never came whole": never_whole,
    "accepted requests with neither an answer nor a fault": never_answered,
}


def problems(ledger):
    """What each check found; those that found nothing are left out."""
    return {name: found for name, check in CHECKS.items() if (found := list(check(ledger)))}
