"""Printing for a person or a pipe.

Text from outside may hold anything, so control characters are escaped and no markup is interpreted.
"""

import sys
import textwrap

from rich.console import Console
from rich.text import Text

from xcwado.text import printable

_MAX_WIDTH = 100
_MAX_CHARACTERS = 10_000


class Output:
    """A printer of lines on standard output.

    A terminal gets colour and wrapped lines. A pipe gets each line whole, so that grep can find it.
    """

    def __init__(self) -> None:
        self._console = Console(file=sys.stdout) if sys.stdout.isatty() else None

    def print(self, text: str = "", style: str = "", *, prefix: str = "", indent: int | None = None) -> None:
        """Print `prefix` and `text` as one line.

        `style` is a rich style, for the prefix if there is one, and otherwise for the text. Continuation
        lines are indented by `indent`, which defaults to the width of the prefix.
        """
        text, prefix = printable(text, _MAX_CHARACTERS), printable(prefix)
        if self._console is None:
            print((prefix + text).rstrip())
            return
        lines = textwrap.wrap(
            text,
            min(self._console.width, _MAX_WIDTH),
            initial_indent=prefix,
            subsequent_indent=" " * (len(prefix) if indent is None else indent),
            break_long_words=False,  # a path or a URL must survive copying
            break_on_hyphens=False,
        )
        shown = Text("\n".join(lines) or prefix)
        shown.stylize(style, 0, len(prefix) or None)
        self._console.print(shown, soft_wrap=True)


def warn(message: str) -> None:
    """Print an error or a warning as one line on standard error."""
    print(f"xcwado: {printable(message)}", file=sys.stderr)


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number and its noun, such as "1 file" or "2,000 files"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
