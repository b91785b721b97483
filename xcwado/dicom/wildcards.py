"""Patterns with "*" and "?" (PS3.4 C.2.2.2.4). Nothing backtracks, so no pattern can hold up the reactor."""

from collections.abc import Callable
from functools import cached_property


class _Segment:
    """A piece of a wildcard pattern between stars. Finding it reads each character of the text once."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern

    @cached_property
    def _masks(self) -> dict[str, int]:
        """For each character of the pattern, a bit for each place where it stands."""
        masks: dict[str, int] = {}
        for at, character in enumerate(self.pattern):
            masks[character] = masks.get(character, 0) | 1 << at
        return masks

    def fits(self, text: str, at: int) -> bool:
        if "?" not in self.pattern:
            return text.startswith(self.pattern, at)
        found = text[at : at + len(self.pattern)]
        return all(wanted in ("?", got) for wanted, got in zip(self.pattern, found, strict=True))

    def first_end(self, text: str, start: int, end: int) -> int | None:
        """The index just after the first match within text[start:end], or None."""
        if "?" not in self.pattern:
            found = text.find(self.pattern, start, end)
            return None if found < 0 else found + len(self.pattern)
        # Shift-and: bit n is set while the last n + 1 characters fit the start of the pattern.
        masks, last, fitting = self._masks, 1 << len(self.pattern) - 1, 0
        for at in range(start, end):
            fitting = (fitting << 1 | 1) & (masks["?"] | masks.get(text[at], 0))
            if fitting >= last:
                return at + 1
        return None


def wildcard_test(pattern: str) -> Callable[[str], bool]:
    """Compile a pattern with "*" and "?". Each segment takes its first match, so nothing is tried twice."""
    head, *rest = map(_Segment, pattern.split("*"))
    shortest = len(pattern) - len(rest)
    if not rest:
        return lambda text: len(text) == shortest and head.fits(text, 0)
    tail = rest.pop()
    middle = [each for each in rest if each.pattern]

    def test(text: str) -> bool:
        at, end = len(head.pattern), len(text) - len(tail.pattern)
        if len(text) < shortest or not head.fits(text, 0) or not tail.fits(text, end):
            return False
        for segment in middle:
            if (found := segment.first_end(text, at, end)) is None:
                return False
            at = found
        return True

    return test
