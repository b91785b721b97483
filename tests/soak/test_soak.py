"""The shortest campaign, and proof that each of its checks can fail."""

from collections import Counter
from dataclasses import replace

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.campaign import SHORTEST, run
from tests.soak.client import Seen
from tests.soak.ledger import FAR, NEAR, ROLES, Ledger, Survivor, Window, problems
from tests.soak.observe import INTERRUPTED, Entry, Usage
from tests.soak.plan import CLIENT_FAULTS, SOURCE_FAULTS
from tests.soak.report import table
from tests.soak.studies import study

STUDY = study(1)
PID = 100


class Campaign(SynchronousTestCase):
    def test_shortest(self):
        ledger = run(seed=1, retrievals=SHORTEST)
        found = problems(ledger)
        self.assertFalse(found, table(ledger, found))
        self.assertEqual(len({seen.id for seen in ledger.seen}), SHORTEST)


def sound_ledger():
    """One retrieval for each fault, whose id is the fault's name, and one called "none"."""
    usage = Usage(50_000_000, 12)
    ledger = Ledger(
        struck={fault: fault for fault in SOURCE_FAULTS},
        events=Counter(["rsyslog: stopped", "rsyslog: killed", "reload: applied", "reload: refused"]),
        survivors=[Survivor("worker", PID, usage, usage, usage)],
    )
    ledger.events.update(
        f"{role}: {what}" for role in ROLES.values() for what in ("spool refusals", "killed")
    )
    for name in ("none", *SOURCE_FAULTS, *CLIENT_FAULTS):
        whole = name in ("none", "pause", "trickle")
        fault = name if name in CLIENT_FAULTS else ""
        ledger.seen.append(Seen(name, 1, 10, 11, 200, 5000, whole, whole, whole, STUDY.patients, fault))
        facts = (0, len(STUDY.payloads), "") if whole else (8, 1, INTERRUPTED)
        ledger.records += [Entry(name, c, *STUDY.patients, STUDY.uid, *facts, pid=PID) for c in ROLES]
    return ledger


class Checker(SynchronousTestCase):
    def setUp(self):
        self.ledger = sound_ledger()
        self.assertEqual(problems(self.ledger), {})

    def see(self, name, **changes):
        self.ledger.seen = [replace(s, **changes) if s.id == name else s for s in self.ledger.seen]

    def file(self, name, community, **changes):
        records = self.ledger.records
        records[:] = [
            r._replace(**changes) if (r.id, r.community) == (name, community) else r for r in records
        ]

    def assertFinds(self, *checks):
        """And starts again from a sound ledger."""
        found = problems(self.ledger)
        self.assertEqual(list(found), list(checks))
        self.assertEqual(table(self.ledger, found).splitlines()[-1], "FAILED" if checks else "PASSED")
        self.ledger = sound_ledger()

    def test_a_cut_transfer_that_looks_whole(self):
        for name, changes in (
            ("cut", {"framed": True}),
            ("cut", {"closed": True}),
            ("reset", {"closed": True, "exact": True}),
            ("vanish", {"framed": True}),
        ):
            self.see(name, **changes)
            self.assertFinds("cut transfers that looked whole")

    def test_altered_bytes(self):
        self.see("none", exact=False)
        self.assertFinds("cut transfers that looked whole", "failures with no fault to explain them")

    def test_a_record_missing_at_either_gateway(self):
        for community in ROLES:
            for changes in ({"id": "another"}, {"patient": "<unknown>"}, {"instances": 0}):
                self.file("cut", community, **changes)
                self.assertFinds("disclosures without a record")

    def test_a_disclosure_that_went_only_as_far_as_the_near_gateway(self):
        self.see("cut", status=0, patients=())
        self.file("cut", FAR, id="another")
        self.assertFinds("disclosures without a record")

    def test_the_wrong_patient(self):
        self.file("none", FAR, patient=study(2).patients[0])
        self.assertFinds("disclosures without a record", "untrue records")

    def test_untrue_success(self):
        self.file("truncate", NEAR, outcome=0, instances=len(STUDY.payloads))
        self.assertFinds("untrue records")
        self.file("none", NEAR, instances=1)
        self.assertFinds("untrue records")

    def test_a_failure_needs_a_disturbance_that_explains_it(self):
        unexplained = ["failures with no fault to explain them"]
        for window, checks in (
            (Window("kill", 10.5, 12), []),
            (Window("kill", 11.5, 12), unexplained),
            (Window("spool", 0, 20), unexplained),
            (Window("trust", 0, 20), unexplained),
        ):
            self.see("none", framed=False, closed=False, exact=False)
            self.ledger.windows.append(window)
            self.assertFinds(*checks)

    def test_a_traceback(self):
        self.ledger.logs = "worker-1: Traceback (most recent call last):"
        self.assertFinds("tracebacks")

    def test_leaks(self):
        for changes in ({"final": Usage(50_000_000, 13)}, {"final": Usage(53_000_000, 12)}, {"pid": PID + 1}):
            self.ledger.survivors[0] = self.ledger.survivors[0]._replace(**changes)
            self.assertFinds("leaks")

    def test_a_fault_that_never_occurred(self):
        del self.ledger.struck["pause"]
        self.assertFinds("kinds of fault that never occurred")
        del self.ledger.events["responding: spool refusals"]
        self.assertFinds("kinds of fault that never occurred")
