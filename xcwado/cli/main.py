"""The `xcwado` command.

To add a subcommand, name its module in SUBCOMMANDS. The module has `add_arguments(parser)` and
`run(arguments)`, which returns the exit status; its docstring is the help, with a summary on the first line.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from typing import NoReturn

from xcwado.cli.common import CommandError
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
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="xcwado",
        description="Tools for the XC-WADO imaging gateway.",
        epilog="The gateway itself runs as: twistd xcwado --config FILE",
    )
    parser.add_argument("--version", action="version", version=f"xcwado {metadata.version('xcwado')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, path in SUBCOMMANDS.items():
        module = import_module(path)
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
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
    print(f"xcwado: {printable(message)}", file=sys.stderr)
    return status
