"""The inputs that are tried, as values that can be checked, saved and tried again."""

import ast
import hashlib
from typing import NamedTuple

from tests.fuzz import cost
from tests.support.generate import Amplification, amplification, varied


class Input(NamedTuple):
    """Some bytes for a parser. They are saved as they are."""

    data: bytes
    suffix = ".input"

    def check(self, target):
        with cost.time_limit(len(self.data)):
            return target.check(self.data)

    def check_fully(self, target):
        """With its memory, which is too slow to measure for every input."""
        self.check(target)
        cost.check_memory(target, self.data)

    def __bytes__(self):
        return self.data


class Growth(NamedTuple):
    """An input to try at several sizes. It is saved as a Python literal."""

    amplification: Amplification
    segmented: bool
    suffix = ".growth"

    def check_fully(self, target, largest=None):
        cost.check_growth(target, self.amplification, self.segmented, largest)

    def __bytes__(self):
        return repr((tuple(self.amplification), self.segmented)).encode()


def random_input(generator, originals):
    data = generator.choice(originals)
    for _ in range(generator.choice((1, 1, 2, 4))):
        data = varied(generator, data)
    return Input(data)


def random_growth(generator, target, originals):
    segmented = target.streaming and generator.random() < 0.5
    return Growth(amplification(generator, generator.choice(originals)), segmented)


def save(case, folder):
    content = bytes(case)
    path = folder / (hashlib.sha256(content).hexdigest()[:12] + case.suffix)
    path.write_bytes(content)
    return path


def load(path):
    if path.suffix != Growth.suffix:
        return Input(path.read_bytes())
    fields, segmented = ast.literal_eval(path.read_text())
    return Growth(Amplification(*fields), segmented)
