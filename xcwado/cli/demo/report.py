"""What the demo prints. Blocking."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.cells import cell_len
from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from xcwado.audit.summary import RecordSummary
from xcwado.cli.demo.checks import StudyChecks
from xcwado.cli.demo.deployment import Deployment
from xcwado.cli.demo.scenario import CHAIN, DemoStudy
from xcwado.dicomweb.multipart import ACCEPT_AS_STORED
from xcwado.text import printable

_COLUMNS = (("UTC", 8), ("At", 5), ("Event", 11), ("By", 11), ("Patient", 30), ("Files", 5), ("", 0))


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(
            heading, overflow="fold", justify="right" if heading in ("Files", "Size") else "left"
        )
    return table


def _mark(problems: Sequence[str], good: str) -> Text:
    return _plain("WRONG", "bold red") if problems else _plain(good, "green")


class DemoReport:
    """The demo's output on the terminal. Each public method prints one section."""

    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._records = RecordView(self._console, {community.oid: community.name for community in CHAIN})

    def _heading(self, text: str) -> None:
        self._console.print()
        self._console.print(_plain(text, "bold"))

    def communities(self, deployment: Deployment) -> None:
        self._console.print(
            _plain("Three communities, each a twistd process; every link is mutual TLS", "bold")
        )
        table = _table("Name", "Community", "Address", "Part")
        for community, address in deployment.addresses.items():
            table.add_row(community.name, community.oid, str(address), community.purpose)
        self._console.print(table)

    def retrievals(self, results: Sequence[StudyChecks]) -> None:
        self._heading("Each study has a manifest, and the viewer asks Alder for what that lists")
        table = _table("Patient", "Route", "Files", "Size", "Images", "Audit")
        for checked in results:
            retrieval = checked.retrieval
            table.add_row(
                _plain(retrieval.study.patient_id),
                " > ".join(community.name for community in retrieval.study.route),
                str(len(retrieval.listed.fetched)),
                decimal(sum(path.stat().st_size for path in retrieval.listed.fetched)),
                _mark(checked.image_problems, "identical"),
                _mark(checked.trail_problems, "every hop"),
            )
        self._console.print(table)

    def withheld(self, checked: StudyChecks) -> None:
        study, series = checked.retrieval.study, checked.retrieval.listed
        held = len(study.samples)
        self._heading(
            f"{study.community.name} holds {held} instances of patient {study.patient_id}, "
            f"and has published {len(study.published)}"
        )
        table = _table("The viewer asks for", "The unpublished instance")
        table.add_row("its whole series", _mark([*map(str, series.extra), *series.failures], "is left out"))
        table.add_row("that instance, by its UIDs", _mark(checked.withholding_problems, "is refused: 404"))
        self._console.print(table)

    def trail(self, records: Sequence[RecordSummary]) -> None:
        self._heading("The audit trail that the gateways sent over syslog")
        self._records.heading()
        self.records(records)

    def records(self, records: Sequence[RecordSummary]) -> None:
        for record in records:
            self._records.show(record)

    def conclusion(self, results: Sequence[StudyChecks], kept: Path | None) -> None:
        self._console.print()
        for checked in results:
            for problem in checked.problems:
                self._console.print(_plain(f"Patient {checked.retrieval.study.patient_id}: {problem}", "red"))
        if not any(checked.problems for checked in results):
            count = sum(len(checked.retrieval.listed.fetched) for checked in results)
            text = f"All {count} instances arrived byte for byte, and every hop recorded its patient."
            self._console.print(_plain(text, "bold green"))
            text = "The unpublished one stayed home; the trail shows its refusal as FAIL."
            self._console.print(_plain(text, "bold green"))
        if kept:
            self._console.print(
                _plain(f"Configurations, manifests, logs and retrieved/ are in {kept}"), soft_wrap=True
            )

    def examples(self, deployment: Deployment, study: DemoStudy) -> None:
        """Print commands that the user can try while the gateways run."""
        self._heading("The gateways are still running. In another terminal, try:")
        authority, certificate, key = map(str, deployment.viewer_files)
        self._command(
            ("xcwado", "retrieve", str(deployment.manifests[study])),
            ("--community", study.community.oid, "--gateway", deployment.base_url, "--out", "images"),
            ("--ca", authority),
            ("--cert", certificate),
            ("--key", key),
        )
        self._console.print()
        self._command(
            ("curl", "--fail", "--noproxy", "127.0.0.1", "--dump-header", "-", "--output", "study.multipart"),
            ("--cacert", authority),
            ("--cert", certificate.replace("\\", "\\\\").replace(":", "\\:")),  # curl's certificate:password
            ("--key", key),
            ("--header", f"Accept: {ACCEPT_AS_STORED}"),
            (study.url(deployment.base_url),),
        )
        self._heading("New records appear here. Ctrl-C ends the demo.")
        self._records.heading()

    def _command(self, *lines: Sequence[str]) -> None:
        self._console.print(Text(" \\\n  ".join(map(shlex.join, lines))), soft_wrap=True)


def _plain(text: str, style: str = "") -> Text:
    """Text in which neither markup nor an escape sequence has any effect."""
    return Text(printable(text), style)


class RecordView:
    """A table of audit records whose columns stay in place as rows are added.

    It fits 80 columns when names are short. A longer value is never cut, but pushes the rest of its row
    along. `names` maps a community's OID to the name to show for it.
    """

    def __init__(self, console: Console, names: Mapping[str, str]) -> None:
        self._console = console
        self._names = names

    def heading(self) -> None:
        self._row([_plain(heading, "dim") for heading, _ in _COLUMNS])

    def show(self, record: RecordSummary) -> None:
        community = record.recording_community
        self._row(
            [
                _plain(f"{record.when:%H:%M:%S}" if record.when else "", "dim"),
                _plain(self._names.get(community, community or record.recorder), "cyan"),
                _plain(record.event),
                _plain(record.who_name),
                _plain(record.patient),
                _plain("" if record.count is None else f"{record.count:5}"),
                _plain("ok", "green") if record.outcome == 0 else _plain("FAIL", "bold red"),
            ]
        )
        if record.description:
            self._console.print(_plain(f"{'':9}{record.description}", "yellow"), soft_wrap=True)

    def _row(self, cells: Sequence[Text]) -> None:
        line, edge = Text(), 0
        for cell, (_, width) in zip(cells, _COLUMNS, strict=True):
            edge += width + 1
            line.append_text(cell)
            line.append(" " * max(1, edge - cell_len(line.plain)))
        line.rstrip()
        self._console.print(line, soft_wrap=True)
