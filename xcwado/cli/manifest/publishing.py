"""Keeping one manifest for each study in a folder of manifests. Blocking."""

import contextlib
import hashlib
import os
import re
import stat
import uuid
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from xcwado.backends.folder.examine import examine
from xcwado.cli.manifest.members import (
    LIMITS,
    Member,
    attributes_of,
    details_of,
    is_own_manifest,
    representative,
    unlistable,
)
from xcwado.manifests import tags
from xcwado.manifests.model import InstanceReference, Manifest, ManifestError, SeriesReference
from xcwado.manifests.writing import StudyDetails, write_manifest

_PLAIN_UID = re.compile(r"[0-9][0-9.]{0,127}\Z")
_IDENTITY = tags.SOP_INSTANCE, tags.SERIES, tags.CONTENT_DATE, tags.CONTENT_TIME


class Published(NamedTuple):
    path: Path
    manifest: Manifest
    outcome: Literal["written", "replaced", "unchanged"]


def publish_files(files: Iterable[Path], out: Path, location: str, retrieve_url: str = "") -> list[Published]:
    """For each study among `files`, a manifest in `out` of just those. Raises ManifestError, OSError."""
    studies: dict[str, list[Member]] = {}
    for path in files:
        found = examine(os.fsencode(path), LIMITS, lambda: None)
        if reason := found.reason or unlistable(found.header):
            raise ManifestError(f"{path}: {reason}")
        studies.setdefault(found.header.study, []).append(Member(path, found.header, found.number))
    return [publish_study(members, out, location, retrieve_url) for members in studies.values()]


def publish_study(members: list[Member], out: Path, location: str, retrieve_url: str) -> Published:
    """Raises ManifestError and OSError, and then leaves any earlier manifest as it was."""
    members = sorted(members, key=lambda member: member.order)
    source = representative(members)
    study, details = source.header.study, details_of(source.path)
    listed: dict[str, dict[str, InstanceReference]] = {}
    for _, header, _ in members:
        instances = listed.setdefault(header.series, {})
        instances.setdefault(header.sop_instance, InstanceReference(header.sop_instance, header.sop_class))
    series = (SeriesReference(study, s, tuple(listed[s].values()), location, retrieve_url) for s in listed)
    manifest = Manifest(_new_uid(), source.header.patient, tuple(series))

    path = out / file_name(study)
    exists = os.path.lexists(path)
    if exists:
        if not (path.is_file() and is_own_manifest(path)):
            raise ManifestError(f"{path} is in the way, and is not a manifest from this command; move it")
        if same := _as_before(path, manifest, details):
            return Published(path, same, "unchanged")
    data = write_manifest(manifest, series_uid=_new_uid(), created=datetime.now(UTC), details=details)
    if len(data) > LIMITS.manifest_bytes:
        raise ManifestError(f"its manifest would be larger than the limit of {LIMITS.manifest_bytes:,} bytes")
    _write_atomically(path, data)
    return Published(path, manifest, "replaced" if exists else "written")


def file_name(study: str) -> str:
    plain = _PLAIN_UID.match(study)
    return f"{study if plain else 'study-' + hashlib.sha256(study.encode()).hexdigest()[:32]}.dcm"


def _new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"


def _as_before(path: Path, manifest: Manifest, details: StudyDetails) -> Manifest | None:
    """The manifest in the file, if only its own UIDs and time would change."""
    values = attributes_of(path, _IDENTITY)
    uid, series, day, time = (values.get(tag, b"").decode("latin-1").strip(" \0") for tag in _IDENTITY)
    try:
        created = datetime.fromisoformat(f"{day}T{time}")
    except ValueError:
        return None
    manifest = replace(manifest, uid=uid)
    data = write_manifest(manifest, series_uid=series, created=created, details=details)
    return manifest if path.stat().st_size == len(data) and path.read_bytes() == data else None


def _write_atomically(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.part")  # a gateway passes over names that begin with a dot
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # whoever could read it still can
                before = path.stat()
                os.fchmod(file.fileno(), stat.S_IMODE(before.st_mode))
                os.fchown(file.fileno(), before.st_uid if os.geteuid() == 0 else -1, before.st_gid)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
