"""What `xcwado find` prints."""

import json
import sys

from rich.cells import cell_len

from xcwado.cli.page import counted
from xcwado.consumer.finding.model import Findings, FoundStudy
from xcwado.text import printable

_WIDEST = 256
_COLUMNS = {
    "date": "Date",
    "modalities": "Modalities",
    "accessions": "Accession",
    "instances": "Instances",
    "community": "Community",
    "study": "Study",
    "description": "Description",
}


def _facts(study: FoundStudy) -> dict[str, str | int | list[str] | None]:
    day = study.date
    return {
        "study": study.uid,
        "date": f"{day[:4]}-{day[4:6]}-{day[6:]}" if day else None,
        "modalities": list(study.modalities),
        "accessions": list(study.accessions),
        "description": study.description or None,
        "instances": study.instances,
        "community": study.community or None,
        "document": study.document or None,
    }


def as_json(findings: Findings) -> None:
    """In ASCII, so nothing in it can drive a terminal."""
    studies, problems = list(map(_facts, findings.studies)), findings.problems
    print(json.dumps({"complete": not problems, "problems": problems, "studies": studies}, indent=2))


def _cell(value: str | int | list[str] | None) -> str:
    text = ",".join(value) if isinstance(value, list) else "" if value is None else str(value)
    return printable(text, _WIDEST) or "-"


def as_table(findings: Findings) -> None:
    """Never wrapped, since a UID must survive copying."""
    facts = list(map(_facts, findings.studies))
    shown = [key for key in _COLUMNS if any(each[key] for each in facts)]
    rows = [[_COLUMNS[key] for key in shown], *([_cell(each[key]) for key in shown] for each in facts)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows if facts else ():
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())
    count = len({study.uid for study in findings.studies})
    total = "1 study" if count == 1 else f"{count:,} studies"
    problems = findings.problems
    print(f"{total}; the list may not be whole ({counted(len(problems), 'problem')})" if problems else total)
    sys.stdout.flush()
    for problem in problems:
        print(f"xcwado: {printable(problem)}", file=sys.stderr)
