"""Every fuzz target as a quick, seeded property test, without atheris."""

import random
from contextlib import contextmanager

from twisted.trial.unittest import SynchronousTestCase

from tests.fuzz.cases import Input, random_growth, random_input
from tests.fuzz.targets import every_target

_INPUTS = 150
_AMPLIFICATIONS = 8
_LARGEST = 40_000


class Properties:
    """The tests of one `target`."""

    @contextmanager
    def trying(self, case):
        try:
            yield case
        except Exception as error:
            raise self.failureException(f"{error!r} for {case!r}") from error

    def test_a_seed_is_accepted(self):
        """Or the target would try nothing but the parser's first check."""
        accepted = [Input(seed).check(self.target) for seed in self.target.seeds]
        self.assertTrue(any(accepted), "every seed is refused")

    def test_any_input_is_read_or_refused(self):
        generator = random.Random(self.target.name)
        for _ in range(_INPUTS):
            with self.trying(random_input(generator, self.target.seeds)) as case:
                case.check(self.target)

    def test_cost_is_linear_at_ten_times_the_size(self):
        generator = random.Random(self.target.name)
        for _ in range(_AMPLIFICATIONS):
            with self.trying(random_growth(generator, self.target, self.target.seeds)) as case:
                case.check_fully(self.target, _LARGEST)


def case_for(target):
    return type(target.name.title().replace("-", ""), (Properties, SynchronousTestCase), {"target": target})


globals().update({case.__name__: case for case in map(case_for, every_target().values())})
