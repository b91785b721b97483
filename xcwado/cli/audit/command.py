"""Read the audit trail, or see how its delivery stands."""

import argparse

from xcwado.cli.audit import status, tail
from xcwado.cli.common import add_subcommands


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_subcommands(parser, {"tail": tail, "status": status})
