"""What a seed decides."""

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.plan import CLIENT_FAULTS, LOOKUP_FAULTS, SOURCE_FAULTS
from tests.soak.routes import ROUTES
from tests.soak.studies import study
from tests.soak.visits import Visits

FEW = [route._replace(studies=range(1, 10)) for route in ROUTES]


def drawn(seed):
    visits = Visits(seed, FEW)
    return [visits.draw() for _ in range(500)]


class Drawing(SynchronousTestCase):
    def test_a_seed_fixes_the_requests_and_no_two_seeds_share_an_id(self):
        self.assertEqual(drawn(1), drawn(1))
        ids = [plan.id for seed in (1, 2) for visit in drawn(seed) for plan in visit]
        self.assertEqual(len(set(ids)), len(ids))

    def test_it_has_every_fault_and_a_viewers_order_of_requests(self):
        visits = drawn(1)
        faults = {plan.fault for visit in visits for plan in visit}
        self.assertEqual(faults, {"", *SOURCE_FAULTS, *LOOKUP_FAULTS, *CLIENT_FAULTS})
        self.assertIn(["thumbnail", "metadata", "frames"], [[p.kind for p in visit[:3]] for visit in visits])

    def test_the_patients_are_hard_to_tell_apart(self):
        self.assertEqual(study(7).patients, ("PATIENT-0007-A^^^HOSPITAL", "PATIENT-0007-B^^^HOSPITAL"))
        self.assertEqual(
            study(8).patients, tuple(f"PATIENT-0008-A^^^HOSPITAL&2.999.8.{n}&ISO" for n in (1, 2))
        )
