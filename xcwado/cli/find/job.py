"""Running the search of `xcwado find`, and printing the studies as a table or as JSON."""

import argparse
import json
import sys

from rich.cells import cell_len

from xcwado.cli.find.search import search_of
from xcwado.cli.output import counted, warn
from xcwado.cli.recorder import search_log
from xcwado.cli.retrieve.session import ConsumerSession, as_command
from xcwado.consumer.finding.model import Findings, FoundStudy
from xcwado.dicom.header import Patient
from xcwado.text import printable

_Row = dict[str, object]

_MAX_CELL_CHARACTERS = 256
_COLUMNS = {
    "patient": "Patient",
    "issuer": "Issuer",
    "name": "Name",
    "date": "Date",
    "modalities": "Modalities",
    "accessions": "Accession",
    "instances": "Instances",
    "community": "Community",
    "study": "Study",
    "description": "Description",
}


def run_job(arguments: argparse.Namespace) -> bool:
    """Search and print. Returns whether the list is complete."""
    with as_command():
        session = ConsumerSession(arguments)
        search = search_of(arguments, session)
        findings = session.run(
            search.first,
            lambda runtime, recorder: search.find(runtime, search_log(runtime, recorder)),
        )
    (_print_json if arguments.json else _print_table)(findings)
    return not findings.problems


def _rows(findings: Findings) -> list[_Row]:
    """A search by name may find several patients, so each of its rows says whose the study is."""
    by_name = not findings.criteria.patient
    return [_fields(study) | (_patient_fields(study) if by_name else {}) for study in findings.studies]


def _patient_fields(study: FoundStudy) -> _Row:
    patient = study.patient or Patient("", "", "", "", "")
    issuer = patient.universal_id or patient.issuer
    return {"patient": patient.id or None, "issuer": issuer or None, "name": patient.name or None}


def _fields(study: FoundStudy) -> _Row:
    day = study.date
    issuers = {each.id: issuer for each in study.accessions if (issuer := each.issuer or each.namespace)}
    return {
        "study": study.uid,
        "date": f"{day[:4]}-{day[4:6]}-{day[6:]}" if day else None,
        "modalities": list(study.modalities),
        "accessions": list(dict.fromkeys(each.id for each in study.accessions)),
        "accession_issuers": issuers,
        "description": study.description or None,
        "instances": study.instances,
        "community": study.community or None,
        "document": study.document or None,
    }


def _print_json(findings: Findings) -> None:
    """The JSON is ASCII, so nothing in it can control a terminal."""
    studies, problems = _rows(findings), findings.problems
    print(json.dumps({"complete": not problems, "problems": problems, "studies": studies}, indent=2))


def _cell(value: object) -> str:
    text = ",".join(value) if isinstance(value, list) else "" if value is None else str(value)
    return printable(text, _MAX_CELL_CHARACTERS) or "-"


def _print_table(findings: Findings) -> None:
    """Rows are never wrapped, so that a UID can be copied. Empty columns are left out."""
    studies = _rows(findings)
    shown = [key for key in _COLUMNS if any(each.get(key) for each in studies)]
    rows = [[_COLUMNS[key] for key in shown], *([_cell(each[key]) for key in shown] for each in studies)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows if studies else ():
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())
    total = counted(len({study.uid for study in findings.studies}), "study", "studies")
    problems = findings.problems
    print(f"{total}; the list may not be whole ({counted(len(problems), 'problem')})" if problems else total)
    sys.stdout.flush()
    for problem in problems:
        warn(problem)
