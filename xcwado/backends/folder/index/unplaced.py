"""Unplaced files, which are bad DICOM files that name no study, and the studies they may belong to. Blocking.

A file that names a series which the folder has belongs to that series' study. Any other may belong to any
study of its patient, or to any study at all if it names no patient.
"""

import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from xcwado.backends.folder.index.examine import FileProblem

# A condition on `files`. A file of which there is a good copy leaves no gap.
UNPLACED = (
    f"problem > 0 AND problem IN ({FileProblem.UNIDENTIFIED:d}, {FileProblem.DAMAGED:d}) AND study = ''"
    " AND (uid = '' OR uid NOT IN (SELECT uid FROM files WHERE problem = 0))"
)

_PLACE = f"""
    WITH strays AS (SELECT DISTINCT series, uid, patient_id FROM files WHERE {UNPLACED}),
    homes AS (
        SELECT DISTINCT study, series FROM files
        WHERE study != '' AND series != '' AND series IN (SELECT series FROM strays)
    )
    INSERT INTO unplaced (study, series, uid, patient_id)
    SELECT coalesce(study, ''), series, uid, patient_id FROM strays LEFT JOIN homes USING (series)
"""
_OF_STUDY = """
    WHERE study = ?1 OR study = '' AND (
        patient_id = '' OR patient_id IN (SELECT patient_id FROM files WHERE study = ?1)
        OR '' IN (SELECT patient_id FROM files WHERE study = ?1 AND problem = 0)
    )
"""


class UnplacedFile(NamedTuple):
    """The identifiers of a file that names no study. Each that it lacks is ""."""

    series: str
    uid: str
    patient_id: str


def refresh_unplaced(database: sqlite3.Connection) -> None:
    """Fill the table `unplaced` afresh, for a scan that has changed something."""
    database.execute("DELETE FROM unplaced")
    database.execute(_PLACE)


def unplaced_files(database: sqlite3.Connection, study: str) -> Iterator[UnplacedFile]:
    """The unplaced files that may belong to the study, or all of them if `study` is ""."""
    query = "SELECT series, uid, patient_id FROM unplaced"
    rows = database.execute(query + _OF_STUDY, (study,)) if study else database.execute(query)
    return map(UnplacedFile._make, rows)
