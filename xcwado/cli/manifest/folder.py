"""Publishing every study in a folder, and printing what became of each. Blocking."""

import contextlib
import os
import sqlite3
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rich.console import Console

from xcwado.backends.folder.index.examine import FileProblem
from xcwado.backends.folder.index.scan import FolderGone, FolderScan
from xcwado.backends.folder.index.schema import MIGRATIONS
from xcwado.cli.common import CommandError
from xcwado.cli.manifest.publishing import (
    LIMITS,
    StudyFile,
    file_name,
    is_own_manifest,
    publish_study,
    why_unlistable,
)
from xcwado.cli.output import Output, counted
from xcwado.dicom.header import Header, Patient
from xcwado.dicom.tags import KEY_OBJECT_SELECTION
from xcwado.folders import is_hidden
from xcwado.manifests.model import ManifestError
from xcwado.manifests.reading import read_manifest

_PREAMBLE_BYTES = 128
_STYLES = {"written": "green", "replaced": "green", "unchanged": "dim", "failed": "bold red"}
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


def publish_folder(
    folder: Path, out: Path, location: str, retrieve_url: str, chosen: Collection[str]
) -> bool:
    """Publish the `chosen` studies, or all if none is chosen.

    Returns True if there was a study, every study got its manifest, and no instance was left out.
    """
    if out.exists() and not out.is_dir():
        raise CommandError(f"{out} is not a folder")
    try:
        with _progress() as progress:
            found = _scan(folder, progress)
    except FolderGone as error:
        raise CommandError(f"{folder}: {error}") from None

    output, outcomes = Output(), Counter[str]()
    left_out = [file for file in found.left_out if not chosen or not file.study or file.study in chosen]
    for path, reason, _ in left_out:
        output.print(f"{path}: {reason}", "yellow", prefix="left out   ")
    for study in dict.fromkeys(chosen or sorted(found.studies)):
        outcome, text = _publish(study, found, out, location, retrieve_url)
        outcomes[outcome] += 1
        output.print(text, _STYLES[outcome], prefix=f"{outcome:11}")
    if not chosen:
        for path in _orphans(out, found.studies):
            output.print(
                f"{path}: its study is not in this folder; delete it to withdraw it",
                "yellow",
                prefix="kept       ",
            )

    parts = [_tally("study", "studies", outcomes)] if outcomes else [f"{folder} holds no study"]
    if found.skipped:
        parts.append(f"skipped {_tally('file', 'files', found.skipped)}")
    if left_out:
        parts.append(f"{counted(len(left_out), 'file')} left out")
    output.print("; ".join(parts))
    return bool(outcomes) and not outcomes["failed"] and not left_out


def _publish(
    study: str, found: "_FolderContents", out: Path, location: str, retrieve_url: str
) -> tuple[str, str]:
    """Publish one study. Returns the outcome, and the text to print after it."""
    files = found.studies.get(study, [])
    try:
        if not files:
            raise ManifestError("the folder has no instance of it")
        if damaged := found.damaged.get(study) or found.damaged.get(""):
            _check_nothing_is_lost(out / file_name(study), files, damaged)
        path, manifest, outcome = publish_study(files, out, location, retrieve_url)
    except (ManifestError, OSError) as error:
        reason = str(error)
        if isinstance(error, OSError):
            source = any(str(file.path) == error.filename for file in files)
            reason = f"cannot {f'read {error.filename}' if source else f'write to {out}'}: {error.strerror}"
        earlier = out / file_name(study)
        if _is_ours(earlier):
            reason += f"; {earlier} still stands"
        return "failed", f"study {study}: {reason}"
    instances = sum(len(series.instances) for series in manifest.series)
    return outcome, f"{path}: {counted(instances, 'instance')} in {len(manifest.series):,} series"


def _check_nothing_is_lost(earlier: Path, files: list[StudyFile], damaged: Path) -> None:
    """Raise ManifestError if the earlier manifest lists an instance that `files` lack.

    While it stands, callers are told that the study is incomplete. A shorter one would pass for the whole.
    """
    try:
        listed = (
            read_manifest(earlier.read_bytes(), LIMITS.manifest_bytes).series if _is_ours(earlier) else ()
        )
    except ManifestError:  # so it publishes nothing
        return
    lost = {each.uid for series in listed for each in series.instances}
    if lost := lost - {file.header.sop_instance for file in files}:
        raise ManifestError(
            f"its manifest would lose {counted(len(lost), 'instance')}, and {damaged} cannot be read; "
            "restore that, or move it out of the folder"
        )


def _orphans(out: Path, studies: Collection[str]) -> list[Path]:
    """The manifests in `out` whose study is not among `studies`.

    They are reported but not deleted: several folders may share `out`, or a disk may be unmounted.
    """
    current = set(map(file_name, studies))
    others = (path for path in out.glob("*.dcm") if path.name not in current)
    return sorted(path for path in others if not is_hidden(os.fsencode(path.name)) and _is_ours(path))


def _is_ours(path: Path) -> bool:
    try:
        return path.is_file() and is_own_manifest(path)
    except OSError:
        return False


def _tally(one: str, many: str, counts: Counter[str]) -> str:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in sorted(counts.items()))
    return f"{counted(counts.total(), one, many)}: {kinds}"


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _files: None
        return
    with Console(stderr=True).status("reading files") as status:
        yield lambda files: None if files % 100 else status.update(f"reading files: {files:,}")


class _LeftOut(NamedTuple):
    path: Path
    reason: str
    study: str = ""  # if known


@dataclass
class _FolderContents:
    studies: dict[str, list[StudyFile]] = field(default_factory=dict)
    skipped: Counter[str] = field(default_factory=Counter)  # files that are no instance, by kind
    left_out: list[_LeftOut] = field(default_factory=list)  # should be listed, but cannot be
    # One file or folder that may hold an instance and cannot be read, by its study, or by "" if unknown.
    damaged: dict[str, Path] = field(default_factory=dict)


def _scan(folder: Path, progress: Callable[[int], None]) -> _FolderContents:
    """Sort a folder's files by study. Raises FolderGone.

    It uses the folder backend's own scan, so that a manifest lists just what a gateway would serve.
    """
    found = _FolderContents()
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        database.executescript(";".join(("PRAGMA temp_store = MEMORY", *MIGRATIONS)))
        root = os.fsencode(folder).rstrip(b"/") + b"/"
        FolderScan(database, root, Path(os.devnull), LIMITS, progress, thorough=True).run(0, ())
        for path, reason in database.execute("SELECT path, reason FROM folders WHERE reason != ''"):
            found.left_out.append(_LeftOut(folder / os.fsdecode(path), reason))
        patients: dict[tuple[str, ...], Patient] = {}  # one object for each, not one for each file
        for path, name, problem, reason, number, *rest in database.execute(_FILES):
            who = tuple(rest[5:])
            header = Header(patients.setdefault(who, Patient(*who)) if any(who) else None, *rest[:5])
            _classify(
                found,
                StudyFile(folder / os.fsdecode(path + name), header, number),
                FileProblem(problem),
                reason,
            )
    found.left_out.sort()
    for path, _, study in found.left_out:
        found.damaged.setdefault(study, path)
    return found


def _classify(found: _FolderContents, file: StudyFile, problem: FileProblem, reason: str) -> None:
    header = file.header
    try:
        own = header.sop_class == KEY_OBJECT_SELECTION and is_own_manifest(file.path)
    except OSError as error:
        own, reason = False, f"cannot be read: {error.strerror}"
    if problem is FileProblem.BROKEN_LINK or (problem is FileProblem.NOT_DICOM and _may_be_wiped(file.path)):
        found.damaged.setdefault("", file.path)
    if own:
        found.skipped["earlier manifest"] += 1
    elif problem in _HARMLESS:
        found.skipped[_HARMLESS[problem]] += 1
    elif problem in (FileProblem.NOT_A_FILE, FileProblem.BROKEN_LINK):
        found.skipped["not a file"] += 1
    elif reason := reason or why_unlistable(header):
        found.left_out.append(_LeftOut(file.path, reason, header.study))
    else:
        found.studies.setdefault(header.study, []).append(file)


def _may_be_wiped(path: Path) -> bool:
    """Whether a file that is not DICOM may once have been: it is named so, is empty, or begins with zeros."""
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".dcm" or not any(file.read(_PREAMBLE_BYTES))
    except OSError:
        return True
