"""Audit records on a terminal, in columns that stay put as more arrive."""

from collections.abc import Mapping, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from xcwado.audit.summary import RecordSummary
from xcwado.text import printable

_COLUMNS = (("UTC", 8), ("At", 5), ("Event", 11), ("By", 11), ("Patient", 30), ("Files", 5), ("", 0))


def plain(text: str, style: str = "") -> Text:
    """Text from outside, which can then be neither markup nor an escape sequence."""
    return Text(printable(text), style)


class RecordView:
    """Fits 80 columns with short names. A longer value is never cut: it pushes the rest along."""

    def __init__(self, console: Console, names: Mapping[str, str]) -> None:
        """`names` are shown in place of communities' OIDs."""
        self._console = console
        self._names = names

    def heading(self) -> None:
        self._row([plain(heading, "dim") for heading, _ in _COLUMNS])

    def show(self, record: RecordSummary) -> None:
        community = record.recording_community
        self._row(
            [
                plain(f"{record.when:%H:%M:%S}" if record.when else "", "dim"),
                plain(self._names.get(community, community or record.recorder), "cyan"),
                plain(record.event),
                plain(record.who_name),
                plain(record.patient),
                plain("" if record.count is None else f"{record.count:5}"),
                plain("ok", "green") if record.outcome == 0 else plain("FAIL", "bold red"),
            ]
        )
        if record.description:
            self._console.print(plain(f"{'':9}{record.description}", "yellow"), soft_wrap=True)

    def _row(self, cells: Sequence[Text]) -> None:
        line, edge = Text(), 0
        for cell, (_, width) in zip(cells, _COLUMNS, strict=True):
            edge += width + 1
            line.append_text(cell)
            line.append(" " * max(1, edge - cell_len(line.plain)))
        line.rstrip()
        self._console.print(line, soft_wrap=True)
