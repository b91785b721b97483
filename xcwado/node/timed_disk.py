"""Disk access for loading a configuration that may name a hung mount. Blocking, within time limits."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from xcwado.config.errors import Invalid
from xcwado.config.load import RealDisk
from xcwado.config.review import Finding
from xcwado.net.threads import call_with_timeout

T = TypeVar("T")

ANSWER_SECONDS = 1.0
_READING_SECONDS = 10.0  # longer, since the settings cannot be made without the file


class TimedDisk(RealDisk):
    """A disk whose every operation has a time limit.

    A folder that does not answer in time is added to `silent`, and assumed to be in order. Requests for it
    then fail by themselves, whereas to wait, or to reject the configuration, would stop every other source
    too. A file that must be read, and does not answer in time, is an error.
    """

    def __init__(self) -> None:
        self.silent: list[Path] = []

    @property
    def findings(self) -> list[Finding]:
        """A warning for each path that did not answer."""
        return [
            Finding("warning", "", f"{path} did not answer within {ANSWER_SECONDS:g} s, so it is not checked")
            for path in self.silent
        ]

    def ask(self, path: Path, check: Callable[[], T]) -> T | None:
        """Run `check`, which touches `path`. Return its result, or None if the path does not answer."""
        if path not in self.silent:
            try:
                return call_with_timeout(ANSWER_SECONDS, check)
            except TimeoutError:
                self.silent.append(path)
        return None

    def read(self, path: Path, limit: int) -> bytes:
        try:
            return call_with_timeout(_READING_SECONDS, partial(super().read, path, limit))
        except TimeoutError:
            raise Invalid(f"the file did not answer within {_READING_SECONDS:g} s") from None

    def check_folder(self, path: Path) -> None:
        self.ask(path, partial(super().check_folder, path))
