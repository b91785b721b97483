"""The shortest campaign."""

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.campaign import SHORTEST, run
from tests.soak.judge import problems
from tests.soak.report import table


class Campaign(SynchronousTestCase):
    def test_shortest(self):
        ledger = run(seed=1, transfers=SHORTEST)
        found = problems(ledger)
        self.assertEqual(found, {}, table(ledger, found))
        self.assertGreaterEqual(len({seen.id for seen in ledger.seen}), SHORTEST)
