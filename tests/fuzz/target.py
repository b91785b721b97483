"""What a fuzz target is, and what must hold for any input to it."""

import json
import random
import traceback
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import xcwado
from tests.support.generate import pieces
from xcwado.config.settings import MIB, Limits

LIMITS = Limits()
REFUSED = None

_PRODUCT = Path(xcwado.__file__).parent
_PROGRAMMING_ERRORS = (AssertionError, AttributeError, IndexError, KeyError, NameError, TypeError)


class Finding(Exception):
    """An input shows a fault in a parser."""


@dataclass(frozen=True)
class Target:
    """One parser, with inputs to start from.

    `read` takes the input, or with `streaming` a list of its chunks. It returns what it learnt, in a form
    that can be compared. Raising one of `refusals`, or returning something false, is a clean refusal.
    """

    read: Callable
    seeds: Sequence[bytes]
    refusals: type | tuple = ()
    streaming: bool = False
    largest: int = MIB  # of amplified inputs: less where the product's limits let no more reach the parser
    verify: Callable | None = None  # given the input and what was read; its own cost is not measured
    verify_refusal: Callable | None = None  # as `verify`, given an input that was refused

    @property
    def name(self):
        return self.read.__name__.replace("_", "-")

    def outcome(self, chunks):
        """What was read, or REFUSED."""
        try:
            return self.read(chunks if self.streaming else b"".join(chunks)) or REFUSED
        except self.refusals as refusal:
            expect(str(refusal).isprintable(), "the refusal is not one printable line")
            _expect_no_hidden_fault(refusal)
            return REFUSED

    def check(self, data):
        """Whether `data` was accepted. Any exception is a fault. The cuts depend on the input alone."""
        whole = self.outcome([data])
        if self.streaming:
            generator = random.Random(zlib.crc32(data))
            for longest in (generator.choice((1, 8, 16, 40)) + len(data) // 500, 2 + len(data) // 3):
                chunks = list(pieces(generator, data, longest))
                if (cut := self.outcome(chunks or [b""])) != whole:
                    raise Finding(
                        f"whole, it gives {whole!r:.600}\nin chunks of up to {longest} bytes, {cut!r:.600}"
                    )
        if whole is not REFUSED and self.verify:
            self.verify(data, whole)
        if whole is REFUSED and self.verify_refusal:
            self.verify_refusal(data)
        return whole is not REFUSED


def _expect_no_hidden_fault(refusal):
    """A broad `except`, meant for a library's errors, also catches those of our code that it calls."""
    error = refusal
    while error := error.__context__:
        if isinstance(error, Finding):
            raise Finding(f"the refusal hides that {error}")
        if isinstance(error, _PROGRAMMING_ERRORS):
            *_, (frame, line) = traceback.walk_tb(error.__traceback__)
            file = Path(frame.f_code.co_filename)
            expect(not file.is_relative_to(_PRODUCT), f"the refusal hides {error!r} at {file}:{line}")


def target(*seeds, **options):
    """Makes a function a Target of the same name."""
    encoded = [seed.encode() if isinstance(seed, str) else seed for seed in seeds]
    return lambda read: Target(read, encoded, **options)


def expect(condition, fault):
    if not condition:
        raise Finding(fault)


def strict_json(text):
    """Without the NaN and Infinity that `json` lets pass."""
    return json.loads(text, parse_constant=lambda constant: expect(False, f"{constant} is not JSON"))


def text_of(data):
    """As a command line would hand it over."""
    return data.decode(errors="surrogateescape")


def with_last(chunks):
    """Each chunk, with whether it is the last."""
    return [(chunk, number == len(chunks)) for number, chunk in enumerate(chunks, 1)]


class Parts:
    """A PartHandler that keeps the headers and the payload of each part that has ended."""

    def __init__(self):
        self.ended = []
        self._open = None

    def part_began(self, headers):
        expect(self._open is None, "a part began inside another")
        self._open = list(headers), bytearray()

    def part_data(self, data, start, end):
        self._open[1].extend(data[start:end])

    def part_ended(self):
        headers, payload = self._open
        self.ended.append((headers, bytes(payload)))
        self._open = None
