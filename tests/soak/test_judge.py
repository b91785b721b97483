"""Proof that each check of a campaign can fail."""

from collections import Counter
from dataclasses import replace

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.alerts import AUTHENTICATION, AUTHORIZATION, CONFIGURATION, RECORDING_STOPPED
from tests.soak.client import NOTHING_POSTED, Seen
from tests.soak.judge import CHECKS, problems
from tests.soak.ledger import EVENTS, Ledger, Survivor, Window
from tests.soak.observe import ACCESSED, ALERT, INTERRUPTED, QUERY, Entry, Usage
from tests.soak.plan import CLIENT_FAULTS, LOOKUP_FAULTS, SOURCE_FAULTS, Plan
from tests.soak.report import table
from tests.soak.routes import FAR, FOLDER, NEAR, THIRD, TO_ARCHIVE
from tests.soak.studies import study
from tests.soak.trail import UNKNOWN_PATIENT
from tests.support.xds import DOMAIN

LOOKED_WHOLE, UNRECORDED, WRONG_PATIENT, FALSE_SUCCESS, FALSE_ALERT = list(CHECKS)[:5]
UNEXPLAINED, TRACEBACKS, LEAKS, ABSENT_FAULTS, NEVER_WHOLE, NEVER_ANSWERED = list(CHECKS)[5:]

STUDY, MIXED = study(1), study(8)  # with one patient, and with two
FIRST, SECOND = MIXED.instances[:2]
A, B = MIXED.patients
ROUTE = TO_ARCHIVE._replace(forms=frozenset({("instances", "study")}))
TO_FOLDER, BY_SOAP = ROUTE._replace(location=FOLDER), ROUTE._replace(soap_after=FAR)
CALLER = "127.0.0.1:50000"
PID = 100
NAMES = {i.patient.identifier: i.patient.name for i in (*STUDY.instances, *MIXED.instances)}
PORTS = {NEAR: 8001, FAR: 8002, THIRD: 8003}


def seen(plan, whole=True, patients=(), fault=""):
    return Seen(plan, 10, 11, 200, 5000, whole, whole, whole, whole, False, patients, fault)


def record(request_id, community, patient, study=MIXED.uid, **facts):
    facts = {"name": NAMES.get(patient, patient), "pid": PID, "since": 10.5, "time": 10.5} | facts
    return Entry(request_id, community, patient, study, **facts)


def alert(community, kind, **facts):
    return record("", community, "", event=ALERT, type=kind, **facts)


def report(community, count, **facts):
    return alert(community, RECORDING_STOPPED, description=f"{count} requests were refused", **facts)


def frame(request_id, instance):
    plan = Plan(request_id, 8, route=ROUTE, kind="frames", series=instance.series, instance=instance.uid)
    return seen(plan, patients=(instance.patient.identifier,))


def sound_ledger():
    """A retrieval for each fault, whose id is the fault's name; one called "none"; three frames; a search.

    The frames "a" and "a again" are of one patient and share a record, and "b" is of the other.
    """
    usage = Usage(50_000_000, 12)
    ledger = Ledger(
        (ROUTE,),
        listeners={port: community for community, port in PORTS.items()},
        struck={fault: fault for fault in (*SOURCE_FAULTS, *LOOKUP_FAULTS)},
        events=Counter(EVENTS),
        survivors=[Survivor("worker", PID, usage, usage)],
        records=[alert(NEAR, CONFIGURATION, time=time) for time in (1, 2)],
    )
    for name in ("none", *SOURCE_FAULTS, *CLIENT_FAULTS):
        whole = name in ("none", "pause", "trickle")
        ledger.seen.append(
            seen(Plan(name, route=ROUTE), whole, STUDY.patients, name * (name in CLIENT_FAULTS))
        )
        facts = {"instances": len(STUDY.instances)} if whole else {"outcome": 8, "instances": 1}
        facts["description"] = INTERRUPTED * (name == "reset")
        ledger.records += [record(name, c, *STUDY.patients, STUDY.uid, **facts) for c in (NEAR, FAR)]
    ledger.seen += [frame("a", FIRST), frame("a again", FIRST), frame("b", SECOND)]
    ledger.seen.append(seen(Plan("search", route=ROUTE, kind="search")))
    for community in (NEAR, FAR):
        ledger.records += [
            record(
                "a", community, A, resource="frames", instances=1, instance=FIRST.uid, requests=2, time=11.5
            ),
            record("b", community, B, resource="frames", instances=1, instance=SECOND.uid),
            record("search", community, "PATIENT-0001-A", "", event=QUERY, type="RAD-129"),
        ]
    return ledger


class JudgeCase(SynchronousTestCase):
    def setUp(self):
        self.ledger = sound_ledger()
        self.assertEqual(problems(self.ledger), {})

    def see(self, name, **changes):
        self.ledger.seen = [replace(s, **changes) if s.id == name else s for s in self.ledger.seen]

    def replan(self, name, **changes):
        self.see(name, plan=next(s.plan for s in self.ledger.seen if s.id == name)._replace(**changes))

    def amend(self, request_id, community, /, **changes):
        self.ledger.records = [
            r._replace(**changes) if (r.id, r.community) == (request_id, community) else r
            for r in self.ledger.records
        ]

    def lose(self, request_id, community):
        self.ledger.records = [
            r for r in self.ledger.records if (r.id, r.community) != (request_id, community)
        ]

    def assertFinds(self, *checks):
        """And starts again from a sound ledger."""
        found = problems(self.ledger)
        self.assertEqual(list(found), list(checks))
        self.assertEqual(table(self.ledger, found).splitlines()[-1], "FAILED" if checks else "PASSED")
        self.ledger = sound_ledger()


class Replies(JudgeCase):
    def test_a_cut_transfer_that_looks_whole(self):
        for name, changes in (
            ("cut", {"framed": True}),
            ("cut", {"closed": True}),
            ("reset", {"closed": True, "exact": True}),
            ("vanish", {"framed": True}),
        ):
            self.see(name, **changes)
            self.assertFinds(LOOKED_WHOLE)

    def test_wrong_or_lacking_content(self):
        for changes in ({"sound": False}, {"sound": True}, {"sound": False, "admitted": True}):
            self.see("none", exact=False, **changes)
            self.assertFinds(LOOKED_WHOLE, UNEXPLAINED)

    def test_the_archives_one_picture_of_several_frames_must_say_so(self):
        instance = next(each for each in STUDY.instances if each.frames > 1)
        plan = Plan("none", route=ROUTE, kind="rendered", series=instance.series, instance=instance.uid)
        for status, found in ((200, [LOOKED_WHOLE, UNEXPLAINED]), (206, [])):
            self.ledger.seen = [replace(seen(plan), status=status, admitted=status == 206)]
            self.assertEqual(
                [each for each in problems(self.ledger) if each in (LOOKED_WHOLE, UNEXPLAINED)], found
            )

    def test_a_reply_that_admits_what_it_lacks_still_needs_a_reason(self):
        self.see("none", exact=False, admitted=True)
        self.assertFinds(UNEXPLAINED)

    def test_a_failure_needs_a_disturbance_that_explains_it(self):
        for window, checks in (
            (Window("kill", FAR, 10.5, 12), []),
            (Window("disk", NEAR, 0, 10), []),
            (Window("kill", FAR, 11.5, 12), [UNEXPLAINED]),
            (Window("kill", THIRD, 0, 20), [UNEXPLAINED]),
            (Window("spool", FAR, 0, 20), [UNEXPLAINED]),
            (Window("trust", FAR, 0, 20), [UNEXPLAINED]),
            (Window("repository", "", 0, 20), [UNEXPLAINED]),
        ):
            self.see("none", framed=False, closed=False, exact=False)
            self.ledger.windows.append(window)
            self.assertFinds(*checks)

    def test_a_failed_look_up_explains_only_the_requests_that_could_share_it(self):
        for fault, ended, checks in (
            ("busy look-up", 11, []),
            ("busy look-up", 9, [UNEXPLAINED]),
            ("no metadata", 11, [UNEXPLAINED]),
        ):
            self.see("b", status=503, closed=False, patients=())
            self.see("a again", began=8, ended=ended, patients=())
            self.ledger.struck["a again"] = fault
            self.assertFinds(*checks)

    def test_a_busy_look_up_explains_only_a_503(self):
        for struck in ("b", "a again"):  # its own, or one that it may share
            for status, checks in ((503, []), (502, [UNEXPLAINED]), (404, [UNEXPLAINED]), (0, [UNEXPLAINED])):
                self.see("b", status=status, closed=False, patients=())
                self.ledger.struck[struck] = "busy look-up"
                self.assertFinds(*checks)

    def test_a_kind_of_request_that_never_came_whole(self):
        self.ledger.routes = (ROUTE._replace(forms=frozenset({("zip", "study")})),)
        self.assertFinds(NEVER_WHOLE)


class Records(JudgeCase):
    def test_a_record_missing_at_either_gateway(self):
        for community in (NEAR, FAR):
            for name in ("cut", "b", "search"):
                self.lose(name, community)
                self.assertFinds(UNRECORDED)
            for name in ("cut", "b"):
                self.amend(name, community, outcome=8, instances=0)
                self.assertFinds(UNRECORDED)

    def test_a_disclosure_that_went_only_as_far_as_the_near_gateway(self):
        self.see("cut", status=0, patients=())
        self.lose("cut", FAR)
        self.assertFinds(UNRECORDED)

    def test_the_wrong_or_unknown_patient_at_either_gateway(self):
        for community in (NEAR, FAR):
            for name, patient in (
                ("none", study(2).patients[0]),
                ("cut", UNKNOWN_PATIENT),
                ("b", UNKNOWN_PATIENT),
                ("b", A),  # of the same study, but not of this instance
                ("b", B.partition("&")[0]),  # without the issuer's qualifiers
            ):
                self.amend(name, community, patient=patient, name=patient)
                self.assertFinds(UNRECORDED, WRONG_PATIENT)

    def test_a_wrong_record_beside_the_right_one(self):
        for wrong in (
            record("b", FAR, A, resource="frames"),
            record("b", NEAR, A, resource="frames", event=ACCESSED),
            record("b", FAR, UNKNOWN_PATIENT, resource="frames"),
            record("b", FAR, B, STUDY.uid, resource="frames"),
            record("b", FAR, B, resource="frames", instance=FIRST.uid),
            record("b", FAR, B, resource="frames", name="Miller^A1"),
            record("b", THIRD, B, resource="frames"),
            record("nobody's", FAR, B, resource="frames"),
            record("search", FAR, "PATIENT-0002-A", event=QUERY),
        ):
            self.ledger.records.append(wrong._replace(instances=1))
            self.assertFinds(WRONG_PATIENT)

    def test_the_patients_id_is_not_a_name(self):
        for name in ("none", "cut", "a", "b"):
            patient = next(r.patient for r in self.ledger.records if r.id == name)
            self.amend(name, FAR, name=patient)
            self.assertFinds(WRONG_PATIENT)

    def test_a_refusal_need_not_know_its_patient(self):
        self.ledger.records.append(record("b", FAR, UNKNOWN_PATIENT, outcome=8))
        self.assertFinds()

    def test_the_registrys_patient_does_only_for_a_refusal_by_the_xds_endpoint(self):
        for front, community, outcome, checks in (
            ("xds", NEAR, 8, []),
            ("xds", NEAR, 0, [WRONG_PATIENT]),
            ("xds", FAR, 8, [WRONG_PATIENT]),
            ("initiating", NEAR, 8, [WRONG_PATIENT]),
        ):
            self.replan("b", route=ROUTE._replace(front=front))
            self.ledger.records.append(
                record("b", community, f"PATIENT-0008-A^^^&{DOMAIN}&ISO", outcome=outcome)
            )
            self.assertFinds(*checks)

    def test_a_folded_record_covers_only_what_it_says(self):
        for changes in (
            {"requests": 1},
            {"resource": "metadata,thumbnail"},
            {"since": 11.2},
            {"since": 8, "time": 9},
        ):
            self.amend("a", FAR, **changes)
            self.assertFinds(UNRECORDED)
        self.ledger.seen.append(frame("a third time", FIRST))
        self.assertFinds(UNRECORDED)

    def test_the_draft_of_a_fold_covers_requests_of_its_window_until_its_worker_was_killed(self):
        for opened, killed, series, checks in (
            (9, 10.2, "", []),
            (9, 9.5, "", [UNRECORDED]),
            (6, 10.2, "", [UNRECORDED]),
            (9, 10.2, FIRST.series, [UNRECORDED]),  # the draft of one request
        ):
            draft = {"outcome": 8, "description": INTERRUPTED, "since": opened, "time": opened}
            self.amend("a", FAR, requests=1, series=series, instance="", **draft)
            self.ledger.windows.append(Window("kill", FAR, killed - 0.1, killed))
            self.assertFinds(*checks)

    def test_a_staged_instance_is_on_record_from_when_it_was_fetched(self):
        for instance, began, checks in (
            (SECOND, 20, []),
            (SECOND, 999, [UNRECORDED]),
            (FIRST, 20, [UNRECORDED]),
        ):
            self.ledger.records.append(record("b", FAR, B, instances=1, instance=SECOND.uid))
            self.ledger.seen.append(replace(frame("staged", instance), began=began, ended=began))
            self.replan("staged", route=ROUTE._replace(soap_after=NEAR))
            self.ledger.records.append(
                record("staged", NEAR, instance.patient.identifier, resource="frames", instances=1)
            )
            self.assertFinds(*checks)

    def test_a_false_success(self):
        self.amend("truncate", NEAR, outcome=0, instances=len(STUDY.instances))
        self.assertFinds(FALSE_SUCCESS)
        self.amend("none", NEAR, instances=1)
        self.assertFinds(FALSE_SUCCESS)

    def assertCounts(self, plan, right, windows=(), **facts):
        """Of the counts up to 9, these alone do in a record of this request's success."""
        found = []
        for count in range(10):
            ledger = Ledger(
                (), seen=[seen(plan)], records=[record(plan.id, FAR, A, instances=count, **facts)]
            )
            ledger.windows += windows
            if not list(CHECKS[FALSE_SUCCESS](ledger)):
                found.append(count)
        self.assertEqual(found, right, (plan, facts))

    def test_the_count_of_each_kind(self):
        """The series has one instance of each patient."""
        for route, kind, instance, right in (
            (ROUTE, "frames", FIRST.uid, [1]),
            (ROUTE, "bulkdata", FIRST.uid, [1]),
            (ROUTE, "rendered", FIRST.uid, [1]),
            (ROUTE, "metadata-xml", "", [1]),
            (ROUTE, "thumbnail", "", [1]),
            (ROUTE, "rendered", "", [2]),
            (ROUTE, "bulkdata", "", [0]),
            (TO_FOLDER, "rendered", "", [1]),
            (TO_FOLDER, "bulkdata", "", [1]),
            (BY_SOAP, "rendered", "", [1]),
        ):
            plan = Plan("id", 8, route=route, kind=kind, series=FIRST.series, instance=instance)
            self.assertCounts(plan, right, resource=plan.resource)

    def test_the_count_of_a_whole_study(self):
        for kind, resource, right in (
            ("metadata", "metadata", [2]),
            ("metadata", "instances", [2]),
            ("thumbnail", "thumbnail", [1]),
            ("thumbnail", "instances", [1, 2]),
        ):
            self.assertCounts(Plan("id", 8, route=BY_SOAP, kind=kind), right, resource=resource)

    def test_the_count_of_a_list_that_a_disturbed_peer_was_asked_for_in_halves(self):
        plan = Plan("id", 8, route=BY_SOAP)
        for community, transaction, right in (
            (FAR, "RAD-75", [1, 2]),
            (FAR, "RAD-160", [2]),
            (NEAR, "RAD-75", [2]),
        ):
            windows = [Window("disk", community, 9, 12)]
            self.assertCounts(plan, right, windows, resource="instances", type=transaction)

    def test_the_count_of_a_fold(self):
        """The patient has two instances, one in each series."""
        first = frame("id", FIRST).plan
        for route, facts, right in (
            (ROUTE, {"resource": "frames", "instance": FIRST.uid}, [1]),
            (ROUTE, {"resource": "frames"}, [2]),
            (ROUTE, {"resource": "frames,metadata", "series": FIRST.series}, [1]),
            (ROUTE, {"resource": "frames,thumbnail", "series": FIRST.series}, [1, 2]),
            (ROUTE, {"resource": "frames,thumbnail"}, [1, 2, 3, 4]),
            (ROUTE, {"resource": "frames,metadata,thumbnail"}, [1, 2, 3, 4, 5]),
            (TO_FOLDER, {"resource": "frames,metadata"}, [1, 2]),
            (TO_FOLDER, {"resource": "frames,metadata,thumbnail"}, [1, 2]),
            (BY_SOAP, {"resource": "bulkdata,frames", "series": FIRST.series}, [1]),
        ):
            self.assertCounts(first._replace(route=route), right, requests=4, **facts)
        self.assertCounts(Plan("id", 8, kind="metadata"), [2], requests=2, resource="frames,metadata")


class Alerts(JudgeCase):
    def refuse(self, name, *recorded_at):
        """A request that is told 503 at time 3."""
        self.ledger.seen.append(Seen(Plan(name, route=ROUTE), 3, 3, 503))
        self.ledger.records += [
            record(name, c, UNKNOWN_PATIENT, STUDY.uid, outcome=8, time=3) for c in recorded_at
        ]

    def test_an_alert_needs_its_cause(self):
        unstored = alert(NEAR, AUTHORIZATION, description="503 the gateway cannot store the request")
        for found, window, checks in (
            (alert(NEAR, "110132"), Window("kill", NEAR, 0, 20), [FALSE_ALERT]),
            (unstored, Window("disk", NEAR, 10, 11), []),
            (unstored, Window("disk", FAR, 10, 11), [FALSE_ALERT]),
            (unstored, Window("disk", NEAR, 1, 2), [FALSE_ALERT]),
            (alert(NEAR, AUTHENTICATION, peer=CALLER), Window("trust", NEAR, 10, 11), []),
            (alert(NEAR, AUTHENTICATION, peer=CALLER), Window("trust", NEAR, 1, 2), [FALSE_ALERT]),
            (alert(NEAR, AUTHENTICATION, peer=CALLER), Window("disk", NEAR, 10, 11), [FALSE_ALERT]),
            (report(NEAR, 1), Window("disk", NEAR, 1, 2), []),
            (report(NEAR, 1), Window("disk", FAR, 1, 2), [FALSE_ALERT]),
            (report(NEAR, 1), Window("kill", NEAR, 1, 2), [FALSE_ALERT]),
            (alert(NEAR, CONFIGURATION), Window("trust", NEAR, 0, 20), [FALSE_ALERT]),
        ):
            self.ledger.records.append(found)
            self.ledger.windows.append(window)
            self.assertFinds(*checks)

    def test_a_failed_handshake_needs_a_disturbance_at_one_of_its_ends(self):
        far, third = (f"https://127.0.0.1:{PORTS[community]}/wado" for community in (FAR, THIRD))
        archive, rsyslog = "https://127.0.0.1:8004/dicom-web", "tls://127.0.0.1:8005"
        for community, peer, kind, disturbed, checks in (
            (NEAR, far, "kill", FAR, []),
            (NEAR, third, "kill", FAR, [FALSE_ALERT]),
            (NEAR, archive, "kill", FAR, [FALSE_ALERT]),
            (NEAR, far, "repository", "", [FALSE_ALERT]),
            (FAR, CALLER, "trust", NEAR, []),
            (NEAR, CALLER, "trust", FAR, [FALSE_ALERT]),
            (NEAR, rsyslog, "repository", "", []),
            (NEAR, rsyslog, "spool", FAR, []),
            (NEAR, rsyslog, "trust", FAR, [FALSE_ALERT]),
            (NEAR, "", "kill", FAR, []),
            (THIRD, "", "kill", FAR, [FALSE_ALERT]),
        ):
            self.ledger.records.append(alert(community, AUTHENTICATION, peer=peer))
            self.ledger.windows.append(Window(kind, disturbed, 10, 11))
            self.assertFinds(*checks)

    def test_refusals_are_reported_by_the_next_request_that_their_process_takes(self):
        for time, pid, checks in (
            (0.5, PID, [FALSE_ALERT]),
            (10.5, PID, []),
            (10.6, PID, [FALSE_ALERT]),
            (99, PID + 1, []),  # it took none, and reports as it stops
        ):
            self.ledger.records.append(report(NEAR, 1, time=time, pid=pid))
            self.ledger.windows.append(Window("spool", NEAR, 1, 2))
            self.assertFinds(*checks)

    def test_each_refusal_without_a_record_must_be_reported(self):
        for community, before in ((NEAR, ()), (FAR, (NEAR,))):
            for counts, checks in (((), [FALSE_ALERT]), ((1,), [FALSE_ALERT]), ((2,), []), ((1, 1), [])):
                self.refuse("one", *before)
                self.refuse("another", *before)
                self.refuse("recorded", *before, community)
                self.ledger.records += [report(community, count) for count in counts]
                self.ledger.windows.append(Window("disk", community, 2, 4))
                self.assertFinds(*checks)

    def test_a_worker_that_is_killed_before_its_next_request_reports_nothing(self):
        for pid, checks in ((PID + 1, []), (PID, [FALSE_ALERT])):
            self.refuse("one")
            self.see("reset", began=1)
            self.amend("reset", NEAR, pid=pid, time=1)
            self.ledger.windows += [Window("disk", NEAR, 2, 4), Window("kill", NEAR, 12, 13)]
            self.assertFinds(*checks)

    def test_a_reload_without_its_alert(self):
        self.ledger.events["reload: applied"] += 1
        self.assertFinds(FALSE_ALERT)


class Processes(JudgeCase):
    def test_a_traceback(self):
        self.ledger.logs = "worker-1: Traceback (most recent call last):"
        self.assertFinds(TRACEBACKS)

    def test_leaks(self):
        for changes in (
            {"final": Usage(50_000_000, 13)},
            {"final": Usage(50_000_000, 12, 100)},
            {"final": Usage(71_000_000, 12)},
            {"pid": PID + 1},
        ):
            self.ledger.survivors[0] = self.ledger.survivors[0]._replace(**changes)
            self.assertFinds(LEAKS)

    def test_a_fault_that_never_occurred(self):
        del self.ledger.struck["pause"]
        self.assertFinds(ABSENT_FAULTS)
        del self.ledger.events["third: disk full"]
        self.assertFinds(ABSENT_FAULTS)


class Report(JudgeCase):
    def test_it_counts_transfers_by_kind_and_ending(self):
        rows = {line[:36].strip(): line[36:].split() for line in table(self.ledger, {}).splitlines()}
        self.assertEqual(rows["instances"], ["8", "3", "0", "5", "0", "0"])
        self.assertEqual(rows["frames"], ["3", "3", "0", "0", "0", "0"])
        self.assertEqual((rows[ROUTE.name][0], rows["all"][0]), ("12", "12"))


class AcceptedRequests(JudgeCase):
    def test_nothing_excuses_one_that_gets_nothing(self):
        self.ledger.windows.append(Window("kill", NEAR, 9, 12))
        self.see("cut", status=0, text=NOTHING_POSTED)
        self.assertIn(NEVER_ANSWERED, problems(self.ledger))

    def test_an_answer_that_nobody_awaits_needs_a_kill_at_its_sender(self):
        self.ledger.records.append(
            alert(THIRD, AUTHORIZATION, description="400 no request awaits this answer")
        )
        self.ledger.windows.append(Window("kill", NEAR, 9, 10))
        self.assertEqual(list(problems(self.ledger)), [FALSE_ALERT])
        self.ledger.windows.append(Window("kill", FAR, 9, 10))
        self.assertEqual(problems(self.ledger), {})
