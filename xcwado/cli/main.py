"""The entry point of the `xcwado` command.

To add a subcommand, name its module in SUBCOMMANDS; `common.add_subcommands` says what the module must
define. Its docstring is its `--help`, and so is written for the user.

Every subcommand's module is imported on every run. So one that needs pydicom, treq or the consumer imports
them inside `run`, which keeps `--help` and the other subcommands quick.

A subcommand fails by raising CommandError. Any failure is shown as one line on standard error, never as a
traceback. The exit status is 1 for a failure, 2 for bad usage and 130 after an interrupt.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import NoReturn

from xcwado.cli.common import CommandError, add_subcommands
from xcwado.cli.output import warn
from xcwado.config.errors import ConfigError
from xcwado.refusal import StartError
from xcwado.text import printable

SUBCOMMANDS = {
    "init": "xcwado.cli.init",
    "check": "xcwado.cli.check",
    "probe": "xcwado.cli.probe.command",
    "route": "xcwado.cli.route",
    "index": "xcwado.cli.index",
    "manifest": "xcwado.cli.manifest.command",
    "find": "xcwado.cli.find.command",
    "retrieve": "xcwado.cli.retrieve.command",
    "audit": "xcwado.cli.audit.command",
    "demo": "xcwado.cli.demo.command",
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports bad usage in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xcwado",
        description="Tools for the XC-WADO imaging gateway.",
        epilog="The gateway itself runs as: twistd xcwado --config FILE",
    )
    parser.add_argument("--version", action="version", version=f"xcwado {metadata.version('xcwado')}")
    add_subcommands(parser, {name: import_module(path) for name, path in SUBCOMMANDS.items()})
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand that `argv` names, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a patient's name, in a locale that lacks it
    try:
        arguments = _parser().parse_args(argv)
        status: int = arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again at exit
        return 1
    except (CommandError, ConfigError, StartError) as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(
            f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
        )
    except Exception as error:
        if os.environ.get("XCWADO_DEBUG"):
            raise
        return _fail(f"internal error: {error!r}; set XCWADO_DEBUG=1 for a traceback")
    return status


def _fail(message: str, status: int = 1) -> int:
    warn(message)
    return status
