"""All that a campaign saw, and the judgement of it. No I/O."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.soak.observe import INTERRUPTED, Entry, Usage
from tests.soak.plan import CLIENT_FAULTS, SOURCE_CUTS, SOURCE_FAULTS
from tests.soak.studies import study

NEAR, FAR = "2.999.1", "2.999.2"
ROLES = {NEAR: "initiating", FAR: "responding"}
UNKNOWN_PATIENT = "<unknown>"
MEMORY_ALLOWANCE = 0.05  # of the level after the warm-up


class Window(NamedTuple):
    """A time in which a retrieval with no fault of its own may fail."""

    kind: str  # "kill", "spool" or "trust"
    began: float
    ended: float

    def excuses(self, seen):
        if seen.ended < self.began or seen.began > self.ended:
            return False
        if self.kind == "spool":  # a second patient needs room for a second record, in mid-transfer
            return seen.status == 503 or len(study(seen.study).patients) > 1
        return self.kind == "kill" or seen.status in (0, 502)  # new trust ends handshakes in progress


class Survivor(NamedTuple):
    """A process that lived through the whole campaign."""

    name: str
    pid: int
    cold: Usage
    warm: Usage
    final: Usage


@dataclass
class Ledger:
    seen: list = field(default_factory=list)
    struck: dict[str, str] = field(default_factory=dict)  # the source's faults, by request id
    records: list[Entry] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)
    events: Counter = field(default_factory=Counter)  # disturbances whose effect was observed
    survivors: list[Survivor] = field(default_factory=list)
    logs: str = ""
    seconds: float = 0

    def filed(self):
        """The records by request id and community, without those that were sent twice."""
        filed = defaultdict(set)
        for record in self.records:
            filed[record.id, record.community].add(record)
        return filed

    def faults(self):
        """How often each kind of fault really occurred."""
        source, client = Counter(self.struck.values()), Counter(seen.fault for seen in self.seen)
        counts = {f"source: {kind}": source[kind] for kind in SOURCE_FAULTS}
        counts |= {f"client: {kind}": client[kind] for kind in CLIENT_FAULTS}
        for kind in ("rsyslog: stopped", "rsyslog: killed", "reload: applied", "reload: refused"):
            counts[kind] = self.events[kind]
        for community, role in ROLES.items():
            interrupted = {
                r.id for r in self.records if r.community == community and INTERRUPTED in r.description
            }
            counts[f"{role}: 503 for a full spool"] = self.events[f"{role}: spool refusals"]
            counts[f"{role}: worker killed"] = self.events[f"{role}: killed"]
            counts[f"{role}: transfers in a killed worker"] = len(interrupted)
        return counts


def looked_whole(ledger):
    for seen in ledger.seen:
        cut = ledger.struck.get(seen.id) in SOURCE_CUTS
        if seen.status == 200 and seen.framed and (cut or not seen.whole):
            yield f"its HTTP message ended in good order: {seen}"
        elif seen.closed and (cut or not seen.exact):
            yield f"it has the closing delimiter: {seen}"


def unrecorded(ledger):
    filed = ledger.filed()
    for seen in ledger.seen:
        # What the near gateway counted, the far one disclosed, even if it never reached the client.
        relayed = {r.patient for r in filed[seen.id, NEAR] if r.instances} - {UNKNOWN_PATIENT}
        for community, role in ROLES.items():
            records = filed[seen.id, community]
            named = {record.patient for record in records if record.instances}
            if (seen.status == 200 and not records) or not named >= set(seen.patients):
                yield f"the {role} gateway has only {records} for {seen}"
            elif relayed and not records:
                yield f"the {role} gateway has no record of what it sent on for {seen}"


def untrue(ledger):
    filed = ledger.filed()
    for seen in ledger.seen:
        wanted = study(seen.study)
        for community in ROLES:
            records = filed[seen.id, community]
            successes = [record for record in records if record.outcome == 0]
            if any(
                r.study != wanted.uid or r.patient not in (*wanted.patients, UNKNOWN_PATIENT) for r in records
            ):
                yield f"the wrong study or patient in {records} for {seen}"
            elif successes and ledger.struck.get(seen.id) in SOURCE_CUTS:
                yield f"success in {successes}, though the source did {ledger.struck[seen.id]}"
            elif any(record.instances != wanted.instances_of(record.patient) for record in successes):
                yield f"success in {successes}, which miscounts the instances of {wanted.uid}"


def failed_for_no_reason(ledger):
    for seen in ledger.seen:
        doomed = ledger.struck.get(seen.id) in SOURCE_CUTS or seen.fault == "vanish"
        if not (seen.whole or doomed or any(window.excuses(seen) for window in ledger.windows)):
            yield str(seen)


def tracebacks(ledger):
    for after in ledger.logs.split("Traceback")[1:]:
        yield after[:2000]


def leaks(ledger):
    served = {record.pid for record in ledger.records}
    for name, pid, cold, warm, final in ledger.survivors:
        if final.descriptors > cold.descriptors:
            yield f"{name}: {cold.descriptors} descriptors became {final.descriptors}"
        if final.memory > warm.memory * (1 + MEMORY_ALLOWANCE):
            yield f"{name}: {warm.memory} bytes became {final.memory}"
        if "worker" in name and pid not in served:
            yield f"{name} served nothing, so its figures prove nothing"


def absent_faults(ledger):
    return (kind for kind, count in ledger.faults().items() if not count)


CHECKS = {
    "cut transfers that looked whole": looked_whole,
    "disclosures without a record": unrecorded,
    "untrue records": untrue,
    "failures with no fault to explain them": failed_for_no_reason,
    "tracebacks": tracebacks,
    "leaks": leaks,
    "kinds of fault that never occurred": absent_faults,
}


def problems(ledger):
    """What each check found; those that found nothing are left out."""
    return {name: found for name, check in CHECKS.items() if (found := list(check(ledger)))}
