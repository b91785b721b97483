"""Writing one KOS manifest for each study into a folder of manifests. Blocking.

`publish_files` and its result are public. A manifest names one patient, so a study with two is refused. A
manifest is replaced atomically and only if its content changes, and a file that this module did not write is
never replaced.
"""

import contextlib
import hashlib
import os
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from xcwado.backends.folder.index.examine import examine
from xcwado.cli.manifest.location import location_uid
from xcwado.config.errors import Invalid
from xcwado.config.settings import Limits
from xcwado.dicom import tags
from xcwado.dicom.charset import decode
from xcwado.dicom.elements import ElementWalker
from xcwado.dicom.header import Header, Patient
from xcwado.dicom.tags import TRANSFER_SYNTAX
from xcwado.dicom.uid import new_uid
from xcwado.manifests.model import InstanceReference, Manifest, ManifestError, SeriesReference, optional_uid
from xcwado.manifests.writing import MANUFACTURER, StudyDetails, write_manifest

LIMITS = Limits()

_READ_BYTES = 16384
_NO_PATIENT = Patient("", "", "", "", "")
_IDENTIFYING: tuple[Callable[[Patient], str | None], ...] = (  # None: absent, so no conflict
    lambda patient: patient.id,
    lambda patient: patient.issuer or None,
    lambda patient: patient.universal_id or None,
    lambda patient: None if patient.id else patient.name.rstrip("^"),
)
_NESTED = {
    tags.ACCESSION_ISSUER: frozenset({tags.LOCAL_NAMESPACE, tags.UNIVERSAL_ID, tags.UNIVERSAL_ID_TYPE})
}
_DETAILS = {
    "date": tags.STUDY_DATE,
    "time": tags.STUDY_TIME,
    "accession_number": tags.ACCESSION_NUMBER,
    "referring_physician": tags.REFERRING_PHYSICIAN,
    "description": tags.STUDY_DESCRIPTION,
    "id": tags.STUDY_ID,
    "birth_date": tags.BIRTH_DATE,
    "sex": tags.SEX,
    "utc_offset": tags.UTC_OFFSET,
    "accession_issuer": tags.LOCAL_NAMESPACE,
    "accession_universal_id": tags.UNIVERSAL_ID,
    "accession_universal_id_type": tags.UNIVERSAL_ID_TYPE,
}
_PLAIN_UID = re.compile(r"[0-9][0-9.]{0,127}\Z")
_IDENTITY = tags.SOP_INSTANCE, tags.SERIES, tags.CONTENT_DATE, tags.CONTENT_TIME


class StudyFile(NamedTuple):
    """One DICOM file of a study, with its header."""

    path: Path
    header: Header
    number: int | None = None  # Instance Number

    @property
    def patient(self) -> Patient:
        return self.header.patient or _NO_PATIENT

    @property
    def sort_key(self) -> tuple[str, bool, int, str, Path]:
        return self.header.series, self.number is None, self.number or 0, self.header.sop_instance, self.path


def why_unlistable(header: Header) -> str:
    """Why a manifest that listed this instance could not be read back, or an empty string."""
    uids = header.study, header.series, header.sop_instance, header.sop_class
    try:
        if all(optional_uid(uid, "UID") == uid for uid in uids):
            return ""
    except ManifestError:
        pass
    return "one of its UIDs is malformed"


def _representative(files: Iterable[StudyFile]) -> StudyFile:
    """The first file that says most about the patient. Raises ManifestError if there are two patients.

    Names may differ under one id, as after a correction, and some files may lack the issuer.
    """
    firsts: dict[Patient, StudyFile] = {}
    for file in files:
        firsts.setdefault(file.patient, file)
    best = max(firsts, key=lambda p: (bool(p.universal_id), bool(p.issuer), bool(p.name)))
    for key in _IDENTIFYING:
        paths = {value: file.path for p, file in firsts.items() if (value := key(p)) is not None}
        if len(paths) > 1:
            one, other, *_ = paths.values()
            raise ManifestError(f"it has more than one patient: compare {one} and {other}")
    # A backslash separates values, and is also how `decode` escapes a byte that the character set lacks.
    if any("\\" in text for text in (best.id, best.issuer, best.universal_id)):
        raise ManifestError(f"the patient's id is not one value in the character set of {firsts[best].path}")
    return firsts[best]


def _details_of(path: Path) -> StudyDetails:
    """The study and patient attributes that a manifest copies from this file."""
    # The patient's issuer sequence holds the same tags as the accession's, but only the latter is entered.
    values = _attributes_of(path, {*_DETAILS.values(), tags.CHARACTER_SET} - _NESTED[tags.ACCESSION_ISSUER])
    character_set = values.get(tags.CHARACTER_SET, b"")
    texts = {
        name: decode(values.get(tag, b""), character_set, is_name=tag == tags.REFERRING_PHYSICIAN)
        for name, tag in _DETAILS.items()
    }
    return StudyDetails(**{name: text.strip(" \0") for name, text in texts.items()})


def is_own_manifest(path: Path) -> bool:
    """Whether the file is a manifest that xcwado wrote. Raises OSError.

    This goes by the data set, since an archive that a manifest has passed through rewrites the file meta.
    """
    return _strings_of(path, tags.SOP_CLASS, tags.MANUFACTURER) == [tags.KEY_OBJECT_SELECTION, MANUFACTURER]


def _strings_of(path: Path, *wanted: int) -> list[str]:
    """The values of attributes that hold only ASCII, without their padding. An absent one is empty."""
    values = _attributes_of(path, wanted)
    return [values.get(tag, b"").decode("latin-1").strip(" \0") for tag in wanted]


def _attributes_of(path: Path, wanted: Iterable[int]) -> Mapping[int, bytes]:
    """The raw values of these tags. The file is read no further than the last. Raises OSError."""
    chosen = frozenset(wanted)
    walker = ElementWalker(
        chosen | {TRANSFER_SYNTAX, *_NESTED},
        _NESTED,
        through=max(chosen),
        max_bytes=LIMITS.dicom_header_bytes,
        max_depth=LIMITS.dicom_depth,
    )
    with path.open("rb") as file:
        while not walker.stopped and (data := file.read(_READ_BYTES)):
            walker.feed(data, 0, len(data))
    return walker.values


class Published(NamedTuple):
    """The result of publishing one study: the manifest's file, its content, and what was done."""

    path: Path
    manifest: Manifest
    outcome: Literal["written", "replaced", "unchanged"]


def publish_files(
    files: Iterable[str | Path], out: str | Path, location: str, retrieve_url: str = ""
) -> list[Published]:
    """Write a manifest into `out` for each study among `files`, listing just those files.

    `location` is the Retrieve Location UID, and `retrieve_url` an optional WADO-RS base URL, that each series
    gets. Raises ManifestError, before anything is written, if `location` is no UID or a file cannot be
    listed. Also raises ManifestError or OSError if a study cannot be published; the studies before it then
    stay published.
    """
    if isinstance(files, str):
        raise TypeError("files must be a list of paths, not one path")
    try:
        location = location_uid(location)
    except Invalid as error:
        raise ManifestError(f"location: {error}") from None
    studies: dict[str, list[StudyFile]] = {}
    for path in map(Path, files):
        found = examine(os.fsencode(path), LIMITS, lambda: None)
        if reason := found.reason or why_unlistable(found.header):
            raise ManifestError(f"{path}: {reason}")
        studies.setdefault(found.header.study, []).append(StudyFile(path, found.header, found.number))
    return [publish_study(study, Path(out), location, retrieve_url) for study in studies.values()]


def publish_study(files: list[StudyFile], out: Path, location: str, retrieve_url: str) -> Published:
    """Write one study's manifest. On ManifestError or OSError, any earlier manifest is left as it was."""
    files = sorted(files, key=lambda file: file.sort_key)
    source = _representative(files)
    study, details = source.header.study, _details_of(source.path)
    listed: dict[str, dict[str, InstanceReference]] = {}
    for _, header, _ in files:
        instances = listed.setdefault(header.series, {})
        instances.setdefault(header.sop_instance, InstanceReference(header.sop_instance, header.sop_class))
    series = (SeriesReference(study, s, tuple(listed[s].values()), location, retrieve_url) for s in listed)
    manifest = Manifest(new_uid(), source.header.patient, tuple(series))

    path = out / file_name(study)
    exists = os.path.lexists(path)
    if exists:
        if not (path.is_file() and is_own_manifest(path)):
            raise ManifestError(f"{path} is in the way, and is not a manifest from this command; move it")
        if same := _unchanged_manifest(path, manifest, details):
            return Published(path, same, "unchanged")
    data = write_manifest(manifest, series_uid=new_uid(), created=datetime.now(UTC), details=details)
    if len(data) > LIMITS.manifest_bytes:
        raise ManifestError(f"its manifest would be larger than the limit of {LIMITS.manifest_bytes:,} bytes")
    _write_atomically(path, data)
    return Published(path, manifest, "replaced" if exists else "written")


def file_name(study: str) -> str:
    """The name of a study's manifest: its UID, or a hash if that is not safe in a file name."""
    plain = _PLAIN_UID.match(study)
    return f"{study if plain else 'study-' + hashlib.sha256(study.encode()).hexdigest()[:32]}.dcm"


def _unchanged_manifest(path: Path, manifest: Manifest, details: StudyDetails) -> Manifest | None:
    """The manifest in the file, if a new one would differ only in its own UIDs and time; or else None."""
    uid, series, day, time = _strings_of(path, *_IDENTITY)
    try:
        created = datetime.fromisoformat(f"{day}T{time}")
    except ValueError:
        return None
    manifest = replace(manifest, uid=uid)
    data = write_manifest(manifest, series_uid=series, created=created, details=details)
    return manifest if path.stat().st_size == len(data) and path.read_bytes() == data else None


def _write_atomically(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.part")  # a gateway ignores names that begin with a dot
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # keep the old mode and owner
                before = path.stat()
                os.fchmod(file.fileno(), stat.S_IMODE(before.st_mode))
                os.fchown(file.fileno(), before.st_uid if os.geteuid() == 0 else -1, before.st_gid)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
