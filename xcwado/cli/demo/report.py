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
from xcwado.consumer.client import ACCEPT
from xcwado.text import printable


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(
            heading, overflow="fold", justify="right" if heading in ("Files", "Size") else "left"
        )
    return table


def _mark(problems: Sequence[str], good: str) -> Text:
    return plain("WRONG", "bold red") if problems else plain(good, "green")


class DemoReport:
    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._records = RecordView(self._console, {community.oid: community.name for community in CHAIN})

    def _heading(self, text: str) -> None:
        self._console.print()
        self._console.print(plain(text, "bold"))

    def communities(self, stage: Deployment) -> None:
        self._console.print(
            plain("Three communities, each a twistd process; every link is mutual TLS", "bold")
        )
        table = _table("Name", "Community", "Address", "Part")
        for community, address in stage.addresses.items():
            table.add_row(community.name, community.oid, str(address), community.purpose)
        self._console.print(table)

    def retrievals(self, verdicts: Sequence[StudyChecks]) -> None:
        self._heading("Each study has a manifest, and the viewer asks Alder for what that lists")
        table = _table("Patient", "Route", "Files", "Size", "Images", "Audit")
        for verdict in verdicts:
            retrieval = verdict.retrieval
            table.add_row(
                plain(retrieval.study.patient_id),
                " > ".join(community.name for community in retrieval.study.route),
                str(len(retrieval.listed.fetched)),
                decimal(sum(path.stat().st_size for path in retrieval.listed.fetched)),
                _mark(verdict.image_problems, "identical"),
                _mark(verdict.trail_problems, "every hop"),
            )
        self._console.print(table)

    def withheld(self, verdict: StudyChecks) -> None:
        study, series = verdict.retrieval.study, verdict.retrieval.listed
        held = len(study.samples)
        self._heading(
            f"{study.community.name} holds {held} instances of patient {study.patient_id}, "
            f"and has published {len(study.published)}"
        )
        table = _table("The viewer asks for", "The unpublished instance")
        table.add_row("its whole series", _mark([*map(str, series.extra), *series.failures], "is left out"))
        table.add_row("that instance, by its UIDs", _mark(verdict.withholding_problems, "is refused: 404"))
        self._console.print(table)

    def trail(self, records: Sequence[RecordSummary]) -> None:
        self._heading("The audit trail that the gateways sent over syslog")
        self._records.heading()
        self.records(records)

    def records(self, records: Sequence[RecordSummary]) -> None:
        for record in records:
            self._records.show(record)

    def conclusion(self, verdicts: Sequence[StudyChecks], kept: Path | None) -> None:
        self._console.print()
        for verdict in verdicts:
            for problem in verdict.problems:
                self._console.print(plain(f"Patient {verdict.retrieval.study.patient_id}: {problem}", "red"))
        if not any(verdict.problems for verdict in verdicts):
            count = sum(len(verdict.retrieval.listed.fetched) for verdict in verdicts)
            text = f"All {count} instances arrived byte for byte, and every hop recorded its patient."
            self._console.print(plain(text, "bold green"))
            text = "The unpublished one stayed home; the trail shows its refusal as FAIL."
            self._console.print(plain(text, "bold green"))
        if kept:
            self._console.print(
                plain(f"Configurations, manifests, logs and retrieved/ are in {kept}"), soft_wrap=True
            )

    def invitation(self, stage: Deployment, study: DemoStudy) -> None:
        self._heading("The gateways are still running. In another terminal, try:")
        authority, certificate, key = map(str, stage.viewer_files)
        self._command(
            ("xcwado", "retrieve", str(stage.manifests[study])),
            ("--community", study.community.oid, "--gateway", stage.base_url, "--out", "images"),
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
            ("--header", f"Accept: {ACCEPT}"),
            (study.url(stage.base_url),),
        )
        self._heading("New records appear here. Ctrl-C ends the demo.")
        self._records.heading()

    def _command(self, *lines: Sequence[str]) -> None:
        self._console.print(Text(" \\\n  ".join(map(shlex.join, lines))), soft_wrap=True)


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
