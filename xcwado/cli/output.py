"""Lines for a person or a pipe. Whatever they hold is shown as text, never as markup or an escape."""

import sys
import textwrap

from rich.console import Console
from rich.text import Text

from xcwado.text import printable

_MAX_WIDTH = 100
_MAX_CHARACTERS = 10_000


class Output:
    """A terminal gets colour and wrapped lines. A pipe gets each line whole, for grep."""

    def __init__(self) -> None:
        self._console = Console(file=sys.stdout) if sys.stdout.isatty() else None

    def say(self, text: str = "", style: str = "", *, lead: str = "", hang: int | None = None) -> None:
        """`style` is for `lead`, if there is one. Wrapped lines are indented past that, or by `hang`."""
        text, lead = printable(text, _MAX_CHARACTERS), printable(lead)
        if self._console is None:
            print((lead + text).rstrip())
            return
        lines = textwrap.wrap(
            text,
            min(self._console.width, _MAX_WIDTH),
            initial_indent=lead,
            subsequent_indent=" " * (len(lead) if hang is None else hang),
            break_long_words=False,  # a path or a URL must survive copying
            break_on_hyphens=False,
        )
        shown = Text("\n".join(lines) or lead)
        shown.stylize(style, 0, len(lead) or None)
        self._console.print(shown, soft_wrap=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
