"""Try every community, source, audit repository and JWKS URL, and show how far each got.

The steps are: name, TCP, TLS (our trust in them), trust (theirs in us), HTTP. A probe asks only for images
that cannot exist, and sends no audit record. The exit status is 1 if any link failed.
"""

import argparse
from functools import partial
from pathlib import Path

from xcwado.cli.common import load_settings, option
from xcwado.cli.running import run_reactor
from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.net.tls import contexts_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help='only this: an id, host or URL of the file, or "community", "source", "repository" or "keys"',
    )
    parser.add_argument(
        "--timeout", type=option(_wait), default=15, metavar="TIME", help="for each wait (default: 15s)"
    )


def _wait(text: str) -> float:
    seconds = values.seconds(text)
    if not 0.001 <= seconds <= 3600:
        raise Invalid("must be from 1ms to 1h")
    return seconds


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.probe.report import report, select  # loads treq, which other commands do without

    settings = load_settings(arguments.file)
    links, contexts = select(settings, arguments.name), contexts_for(settings)
    return run_reactor(
        partial(report, settings=settings, contexts=contexts, links=links, seconds=arguments.timeout)
    )
