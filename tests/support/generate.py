"""Seeded inputs for property tests."""

import json
import re
from typing import NamedTuple

# Text that means something to one parser or another.
WORDS = (
    *(bytes([byte]) for byte in b"\0\t\n\r \"'\\/%&*,.:;<=>?@[]^{}()-0a\x1b\x7f\xff"),
    *(b'\\"', b"\r\n", b"--", b"..", b"%2e", b"%00", b"%ff", b"{},", b"[]", b"null", b"<a>", b"<a/>"),
    *(
        b"&#0;",
        b"&amp;",
        b"<![CDATA[",
        b"<!--",
        b"\\ud800",
        b"-1",
        b"1e999",
        b"9" * 20,
        b"\xff" * 4,
        bytes(4),
    ),
    *(text.encode() for text in ("é", "²", "٣", "İ", "\u2028", "\ufeff", "\U0001f600")),
)
_JSON_VALUES = (
    None,
    True,
    0,
    -1,
    1.5,
    10**30,
    float("inf"),
    "",
    " ",
    "\ud800",
    "\n",
    [],
    {},
    [[]],
    [{}],
    [None],
)
_TOKEN = re.compile(rb"[A-Za-z]+|[0-9]+|.", re.DOTALL)
_ELEMENT = re.compile(rb"(?=(<([\w:]++)[^<>]*+(?:(?<=/)>|>.*?</\2>)))", re.DOTALL)
_QUOTED = re.compile(rb'"([^"]*)"')


def pieces(generator, data, longest=40):
    """`data` cut at random places."""
    position = 0
    while position < len(data):
        size = generator.randint(1, longest)
        yield data[position : position + size]
        position += size


def mutated(generator, data, words=()):
    """`data` with a few bytes changed, dropped or added; `words` are what may be added."""
    result = bytearray(data)
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(result) + 1)
        added = generator.choice([b"", generator.randbytes(1), *words])
        result[at : at + generator.randint(0, 3)] = added
    return bytes(result)


def tokens(data):
    """The words, numbers and other single bytes that `data` is made of."""
    return _TOKEN.findall(data)


def random_slice(generator, data):
    """A start and an end, which often hold one unit of the format: a word, a string, an element, an item."""
    if not data:
        return 0, 0
    kind = generator.randrange(5)
    if kind < 2 and (units := [found.span(1) for found in (_ELEMENT, _QUOTED)[kind].finditer(data)]):
        return generator.choice(units)
    spans = [found.span() for found in _TOKEN.finditer(data)]
    index = generator.randrange(len(spans))
    start, end = spans[index]
    if kind in (0, 2):
        return start, end
    if kind == 3:  # up to where the same bytes come again
        again = data.find(data[start : end + generator.choice((0, 0, 1, 3))], end)
        return start, len(data) if again < 0 else again
    return start, spans[min(index + generator.randint(1, 12), len(spans) - 1)][1]


def varied(generator, data):
    """`data` after one change that tends to keep its format's structure."""
    kind = generator.randrange(8)
    if kind < 3 and (changed := _with_other_json_value(generator, data)):
        return changed
    if kind == 3:
        return mutated(generator, data, WORDS)
    start, end = random_slice(generator, data)
    if kind == 4:  # the length stays, for formats that count bytes
        word = generator.choice((*WORDS, generator.randbytes(1)))
        return data[:start] + word + data[start + len(word) :]
    other, word = data[slice(*random_slice(generator, data))], generator.choice(WORDS)
    own = data[start:end]
    return data[:start] + generator.choice((b"", own * 2, other, own + other, word, own + word)) + data[end:]


def _with_other_json_value(generator, data):
    try:
        root = [json.loads(data)]
    except (ValueError, RecursionError):
        return None
    places = [(root, 0)]
    for holder, key in places:
        if isinstance(inner := holder[key], dict | list):
            places += [(inner, each) for each in (inner if isinstance(inner, dict) else range(len(inner)))]
    holder, key = generator.choice(places)
    holder[key] = generator.choice((*_JSON_VALUES, [holder[key]], [holder[key]] * 2))
    try:
        return json.dumps(root[0]).encode()
    except RecursionError:
        return None


class Amplification(NamedTuple):
    """One input at any size. Each of `units` is repeated between two of `fixed`."""

    fixed: tuple[bytes, ...]
    units: tuple[bytes, ...]
    numbered: bool = False  # each copy of the last unit has its own number, after its first word

    def at(self, size):
        """With about `size` bytes of repeats. Each count is a multiple of 4, to keep quotes in step."""
        output = [self.fixed[0]]
        for index, (unit, after) in enumerate(zip(self.units, self.fixed[1:], strict=True), 1):
            word = re.search(rb"\w+", unit) if self.numbered and index == len(self.units) else None
            count = size // len(self.units) // (len(unit) + 6 * bool(word)) // 4 * 4
            if word:
                output += [b"%b%06d%b" % (unit[: word.end()], n, unit[word.end() :]) for n in range(count)]
            else:
                output.append(unit * count)
            output.append(after)
        return b"".join(output)


def amplification(generator, data):
    """Repeats one slice of `data` or two, since a cost may be the product of two lengths."""
    fixed, units = [], []
    for _ in range(generator.choice((1, 1, 2))):
        start, end = random_slice(generator, data)
        fixed.append(data[:start])
        own = data[start:end]
        units.append(own if own and generator.random() < 0.7 else generator.choice(WORDS))
        data = data[start:]
    # Without its end, whatever the input has opened stays open.
    fixed.append(data if generator.random() < 0.75 else b"")
    return Amplification(tuple(fixed), tuple(units), numbered=generator.random() < 0.3)
