"""Summaries of a study and its series as searches see them, computed from the rows of their files. Blocking.

The index stores a summary of each study. A study whose files have changed since is listed as stale, and a
search computes its summary again, as it does for a study of which only a part is published.
"""

import hashlib
import json
import math
import sqlite3
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from xcwado.backends.folder.index.describe import to_json
from xcwado.backends.folder.index.schema import IN_ORDER, served_files
from xcwado.dicom.attributes import TAGS, VRS
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.matching import parse_date_time
from xcwado.dicomweb.search.results import Result, text_of, values_of
from xcwado.manifests.model import Listing

_PATIENT_ID, _ISSUER, _SERIES_NUMBER = "00100020", "00100021", "00200011"


class StudySummary(NamedTuple):
    """The searchable attributes of a study and of its series: a row of the table `studies`."""

    moment: str  # the study's date and time, to sort by
    study: str
    attributes: str  # JSON
    series: str  # JSON: a list, by Series Number


def dataset_of(**attributes: Iterable[Any]) -> Result:
    """A DICOM JSON data set from lists of values by keyword. Empty values and attributes are left out."""
    found = (
        (TAGS[keyword.lower()], [v for v in values if v != ""]) for keyword, values in attributes.items()
    )
    return {f"{tag:08X}": {"vr": VRS[tag], "Value": values} for tag, values in found if values}


def summarise(database: sqlite3.Connection, study: str, only: Listing | None = None) -> StudySummary | None:
    """Compute a study's summary, counting only the instances in `only` if given. None if it has none."""
    counts: Counter[str] = Counter()
    sources: dict[str, dict[int | None, int]] = {}  # for each series, its descriptions and a file of each
    classes = set()
    files = served_files("f.id AS id, sop_class, description", "study = ?")
    for row, series, uid, sop_class, description in database.execute(
        f"SELECT id, series, uid, sop_class, description FROM {files} ORDER BY series, {IN_ORDER}",
        (study,),
    ):
        if only is None or uid in only.get(series, ()):
            counts[series] += 1
            classes.add(sop_class)
            sources.setdefault(series, {}).setdefault(description, row)
    if not counts:
        return None

    members: list[tuple[Result, list[Result]]] = []
    for series, source in sources.items():
        described = [_described(database, *each) for each in source.items()]
        own = _merged([series for _, series in described])
        own |= dataset_of(SeriesInstanceUID=[series], NumberOfSeriesRelatedInstances=[counts[series]])
        members.append((own, [study for study, _ in described]))
    members.sort(key=lambda each: _number(each[0]))
    versions = [version for _, versions in members for version in versions]
    # Files that disagree on the patient must not be blended into a patient who does not exist.
    attributes = _merged([each for each in versions if _patient(each) == _patient(versions[0])])
    attributes |= dataset_of(
        StudyInstanceUID=[study],
        InstanceAvailability=["ONLINE"],
        ModalitiesInStudy=sorted({text_of(own, "00080060") for own, _ in members}),
        SOPClassesInStudy=sorted(classes),
        NumberOfStudyRelatedSeries=[len(counts)],
        NumberOfStudyRelatedInstances=[counts.total()],
    )
    date, time = (
        parse_date_time("DA", text_of(attributes, "00080020")),
        parse_date_time("TM", text_of(attributes, "00080030")),
    )
    moment = date.first.text + (time.first.text if time else "") if date else ""
    return StudySummary(moment, study, to_json(attributes), to_json([own for own, _ in members]))


def _described(database: sqlite3.Connection, description: int | None, row: int) -> list[Result]:
    """The study attributes and the series attributes of the file with the id `row`."""
    if description is not None:
        [text] = database.execute("SELECT text FROM descriptions WHERE id = ?", (description,)).fetchone()
        return list(json.loads(text))
    # Indexed in format 1, and not yet read again.
    query = "SELECT patient_id, issuer, patient_name FROM files WHERE id = ?"
    patient, issuer, name = database.execute(query, (row,)).fetchone()
    groups = zip(NAME_GROUPS, name.split("="), strict=False)
    names = [{key: group for key, group in groups if group} or ""]
    return [dataset_of(PatientID=[patient], IssuerOfPatientID=[issuer], PatientName=names), {}]


def _number(series: Result) -> float:
    return next((number for number in values_of(series, _SERIES_NUMBER) if number is not None), math.inf)


def _patient(study: Result) -> tuple[str, str]:
    return text_of(study, _PATIENT_ID), text_of(study, _ISSUER)


def _merged(datasets: list[Result]) -> Result:
    """One data set, with each attribute from the first of these that has it."""
    return {tag: attribute for dataset in reversed(datasets) for tag, attribute in dataset.items()}


def store_description(database: sqlite3.Connection, study: str, text: str) -> int:
    """Store a FileDescription's `shared` text, and return its id. Files with the same text share a row."""
    key = study, hashlib.sha256(text.encode()).digest()
    if known := database.execute(
        "SELECT id FROM descriptions WHERE study = ? AND digest = ?", key
    ).fetchone():
        return int(known[0])
    insert = "INSERT INTO descriptions (study, digest, text) VALUES (?, ?, ?)"
    return database.execute(insert, (*key, text)).lastrowid or 0


def refresh_summary(database: sqlite3.Connection, study: str) -> None:
    """Store a stale study's summary, and drop the descriptions that none of its files has any longer."""
    sql = database.execute
    sql("DELETE FROM studies WHERE study = ?", (study,))
    if summary := summarise(database, study):
        plain = summary.attributes.isascii() and summary.series.isascii()
        sql(
            "INSERT INTO studies (moment, study, attributes, series, ascii) VALUES (?, ?, ?, ?, ?)",
            (*summary, plain),
        )
    in_use = "SELECT description FROM files WHERE study = ?1 AND description IS NOT NULL"
    sql(f"DELETE FROM descriptions WHERE study = ?1 AND id NOT IN ({in_use})", (study,))
    sql("DELETE FROM stale WHERE study = ?", (study,))
