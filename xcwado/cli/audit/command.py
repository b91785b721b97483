"""Read the audit trail, or see how its delivery stands."""

import argparse

from xcwado.cli.audit import status, tail


def add_arguments(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in (("tail", tail), ("status", status)):
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.add_arguments(command)
        command.set_defaults(audit_command=module.run)


def run(arguments: argparse.Namespace) -> int:
    code: int = arguments.audit_command(arguments)
    return code
