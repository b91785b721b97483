"""What most subcommands need: their error, argparse helpers, and loading a configuration."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from xcwado.config.errors import Invalid
from xcwado.config.load import examine
from xcwado.config.settings import Settings
from xcwado.node.timed_disk import TimedDisk

T = TypeVar("T")


class CommandError(Exception):
    """A failure to report to the user. The command prints its message and exits with status 1."""


def add_subcommands(parser: argparse.ArgumentParser, modules: Mapping[str, ModuleType]) -> None:
    """Give `parser` a subcommand for each module.

    The module's docstring is the help, with a summary on its first line. The module defines
    `add_arguments(parser)`, and `run(arguments)`, which returns the exit status. A module that only adds
    subcommands of its own has no `run`.
    """
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in modules.items():
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.add_arguments(command)
        if hasattr(module, "run"):
            command.set_defaults(run=module.run)


def load_settings(path: Path) -> Settings:
    """Load a configuration without waiting long for a disk that hangs. Raises ConfigError.

    A folder that does not answer in time is assumed to be in order. A file that does not is an error.
    """
    return examine(path, TimedDisk()).require()


def option(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Make an argparse `type` of one of the configuration's value parsers, keeping its error message."""

    def convert(text: str) -> T:
        try:
            return parse(text.strip())
        except Invalid as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
