"""What the demo prints. Blocking."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from xcwado.audit.summary import RecordSummary
from xcwado.cli.demo.plan import CHAIN, Study
from xcwado.cli.demo.stage import Stage
from xcwado.cli.demo.viewer import Retrieval
from xcwado.cli.records import RecordView, plain
from xcwado.consumer.client import ACCEPT


@dataclass(frozen=True)
class Verdict:
    retrieval: Retrieval
    image_problems: Sequence[str]
    withholding_problems: Sequence[str]
    trail_problems: Sequence[str]

    @property
    def problems(self) -> list[str]:
        return [*self.image_problems, *self.withholding_problems, *self.trail_problems]


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in headings:
        table.add_column(
            heading, overflow="fold", justify="right" if heading in ("Files", "Size") else "left"
        )
    return table


def _mark(problems: Sequence[str], good: str) -> Text:
    return plain("WRONG", "bold red") if problems else plain(good, "green")


class Report:
    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._records = RecordView(self._console, {community.oid: community.name for community in CHAIN})

    def _heading(self, text: str) -> None:
        self._console.print()
        self._console.print(plain(text, "bold"))

    def communities(self, stage: Stage) -> None:
        self._console.print(
            plain("Three communities, each a twistd process; every link is mutual TLS", "bold")
        )
        table = _table("Name", "Community", "Address", "Part")
        for community, address in stage.addresses.items():
            table.add_row(community.name, community.oid, str(address), community.purpose)
        self._console.print(table)

    def retrievals(self, verdicts: Sequence[Verdict]) -> None:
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

    def withheld(self, verdict: Verdict) -> None:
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

    def conclusion(self, verdicts: Sequence[Verdict], kept: Path | None) -> None:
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

    def invitation(self, stage: Stage, study: Study) -> None:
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
