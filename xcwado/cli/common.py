"""How a subcommand says that it failed."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from xcwado.config.errors import Invalid
from xcwado.config.load import examine
from xcwado.config.settings import Settings
from xcwado.node.timed_disk import TimedDisk


class CommandError(Exception):
    """Ends the command with this message, as one line, and exit status 1."""


def load_settings(path: Path) -> Settings:
    """A folder that does not answer in time is taken to be in order; a file is not. Raises ConfigError."""
    return examine(path, TimedDisk()).require()


T = TypeVar("T")


def option(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that keeps the parser's message."""

    def convert(text: str) -> T:
        try:
            return parse(text.strip())
        except Invalid as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
