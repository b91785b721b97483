"""What can be wrong with a configuration."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from xcwado.text import printable


@dataclass(frozen=True)
class ConfigProblem:
    file: Path
    line: int | None  # None if it concerns the file as a whole
    key: str  # dotted, such as "initiating.listen"; empty if it concerns no key
    message: str

    def __str__(self) -> str:
        place = str(self.file) if self.line is None else f"{self.file}:{self.line}"
        return ": ".join(printable(part) for part in (place, self.key, self.message) if part)


class ConfigError(Exception):
    """A configuration cannot be used. `problems` holds every reason found, in the order of the file."""

    def __init__(self, problems: Iterable[ConfigProblem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        first, *others = self.problems
        return f"{first} (and {len(others)} more)" if others else str(first)


class Invalid(ValueError):
    """One value or file is unusable. Whoever catches this knows the key, and makes it a Problem."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line  # within the text that was being parsed


def quoted(text: str) -> str:
    """An operator's own text, for a message."""
    return f'"{printable(text, 80)}"'
