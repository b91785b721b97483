"""Explain where a request would go, and why.

Nothing is sent. The exit status is 1 if the request would be refused.
"""

import argparse
from pathlib import Path
from typing import get_args

from xcwado.cli.loading import load_settings
from xcwado.cli.page import Output
from xcwado.config.settings import Role


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("url", metavar="URL", help="as a caller would send it; the path alone will do")
    parser.add_argument(
        "--listener", choices=get_args(Role), help="default: chosen by the URL's port and path"
    )


def run(arguments: argparse.Namespace) -> int:
    from xcwado.cli.route.explain import explain  # loads the backends, which other commands do without

    explanations = explain(load_settings(arguments.file), arguments.url, arguments.listener)
    page = Output()
    for number, explanation in enumerate(explanations):
        if number:
            page.say()
        for label, text in explanation.facts:
            page.say(text, "bold red" if label == "refused" else "bold", lead=f"{label:11}")
    return 0 if any(explanation.served for explanation in explanations) else 1
