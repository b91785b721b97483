"""The errors of a configuration, and of a single value or file in it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from xcwado.text import printable


@dataclass(frozen=True)
class ConfigProblem:
    """One mistake in a configuration, with the place where it is."""

    file: Path
    line: int | None  # None if it concerns the file as a whole
    key: str  # dotted, such as "initiating.listen"; empty if it concerns no key
    message: str

    def __str__(self) -> str:
        place = str(self.file) if self.line is None else f"{self.file}:{self.line}"
        return ": ".join(printable(part) for part in (place, self.key, self.message) if part)


class ConfigError(Exception):
    """The error for a configuration that cannot be used. `problems` has every reason, in file order."""

    def __init__(self, problems: Iterable[ConfigProblem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        first, *others = self.problems
        return f"{first} (and {len(others)} more)" if others else str(first)


class Invalid(ValueError):
    """The error for one unusable value or file. The catcher knows the key, and makes it a ConfigProblem."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line  # within the text that was being parsed


def quoted(text: str) -> str:
    """An operator's own text, quoted, shortened and made safe to show in a message."""
    return f'"{printable(text, 80)}"'
