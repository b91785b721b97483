"""The studies in a folder, found by the folder source's own scan, so that the two agree. Blocking."""

import contextlib
import os
import sqlite3
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from xcwado.backends.folder.examine import FileProblem
from xcwado.backends.folder.scan import FolderScan
from xcwado.backends.folder.schema import MIGRATIONS
from xcwado.cli.manifest.members import LIMITS, Member, is_own_manifest, unlistable
from xcwado.dicom.header import Header, Patient
from xcwado.manifests.tags import KEY_OBJECT_SELECTION

_HARMLESS = {
    FileProblem.NOT_DICOM: "not DICOM",
    FileProblem.DICOMDIR: "DICOMDIR",
    FileProblem.NON_PATIENT: "in no study",
}
_FILES = (
    "SELECT path, name, problem, f.reason, number, sop_class, uid, transfer_syntax, study, series,"
    " patient_id, issuer, universal_id, universal_id_type, patient_name"
    " FROM files f CROSS JOIN folders d ON d.id = f.folder"
)


@dataclass
class Survey:
    studies: dict[str, list[Member]] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)  # by kind, what was never an instance to list
    faults: list[tuple[Path, str, str]] = field(default_factory=list)  # path, reason, and study if known


def survey(folder: Path, progress: Callable[[int], None] = lambda _files: None) -> Survey:
    """Raises FolderGone."""
    found = Survey()
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.executescript(";".join(("PRAGMA temp_store = MEMORY", *MIGRATIONS)))
        root = os.fsencode(folder).rstrip(b"/") + b"/"
        FolderScan(database, root, Path(os.devnull), LIMITS, progress, thorough=True).run(0, ())
        for path, reason in database.execute("SELECT path, reason FROM folders WHERE reason != ''"):
            found.faults.append((folder / os.fsdecode(path), reason, ""))
        patients: dict[tuple[str, ...], Patient] = {}  # one object for each, not one for each file
        for path, name, problem, reason, number, *rest in database.execute(_FILES):
            who = tuple(rest[5:])
            header = Header(patients.setdefault(who, Patient(*who)) if any(who) else None, *rest[:5])
            _place(
                found, Member(folder / os.fsdecode(path + name), header, number), FileProblem(problem), reason
            )
    found.faults.sort()
    return found


def _place(found: Survey, member: Member, problem: FileProblem, reason: str) -> None:
    header = member.header
    try:
        own = header.sop_class == KEY_OBJECT_SELECTION and is_own_manifest(member.path)
    except OSError as error:
        own, reason = False, f"cannot be read: {error.strerror}"
    if own:
        found.skipped["earlier manifest"] += 1
    elif problem in _HARMLESS:
        found.skipped[_HARMLESS[problem]] += 1
    elif problem in (FileProblem.NOT_A_FILE, FileProblem.BROKEN_LINK):
        found.skipped["not a file"] += 1
    elif reason := reason or unlistable(header):
        found.faults.append((member.path, reason, header.study))
    else:
        found.studies.setdefault(header.study, []).append(member)
