"""Command-line values that are read by the configuration's own parsers."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from xcwado.config.errors import Invalid

T = TypeVar("T")


def option(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that keeps the parser's message."""

    def convert(text: str) -> T:
        try:
            return parse(text.strip())
        except Invalid as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
