"""The content of a manifest, in whichever encoding, and the checks that its readers share.

A value that the manifest leaves out is "".
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xcwado.dicom.header import Patient
from xcwado.dicom.uid import bare


class ManifestError(Exception):
    """A manifest that cannot be read or written.

    The message is one line, and quotes nothing from the manifest, so it is safe to log.
    """


Listing = Mapping[str, frozenset[str]]  # SOP Instance UIDs of one study, by series


@dataclass(frozen=True, slots=True)
class InstanceReference:
    """An instance that a manifest lists."""

    uid: str
    sop_class: str = ""


@dataclass(frozen=True, slots=True)
class SeriesReference:
    """A series that a manifest lists, and where it is."""

    study: str
    uid: str
    instances: tuple[InstanceReference, ...]
    location: str = ""  # Retrieve Location UID
    retrieve_url: str = ""  # data, never an address to call
    ae_titles: tuple[str, ...] = ()  # Retrieve AE Title; any one of them has the series


@dataclass(frozen=True)
class Manifest:
    """An imaging manifest: its own UID, its patient, and the series that it lists."""

    uid: str
    patient: Patient | None
    series: tuple[SeriesReference, ...]
    community: str = ""  # a bare homeCommunityId, where the manifest itself has one


_MAX_UID = 256  # real archives exceed the standard's 64
_MAX_TEXT = 4096  # of a value that many series or studies may share


def optional_uid(text: str, name: str) -> str:
    """Return a bare UID, or "". It need not be legal, but must be one short, printable value.

    Raises ManifestError, in which `name` names the attribute.
    """
    uid = bare(text, lenient=True)
    if len(uid) > _MAX_UID or "\\" in uid or not (uid.isascii() and uid.isprintable()):
        raise ManifestError(f"a {name} is malformed")
    return uid


def required_uid(text: str, name: str) -> str:
    if uid := optional_uid(text, name):
        return uid
    raise ManifestError(f"a {name} is missing")


def instance_reference(uid: str, sop_class: str, prefix: str = "") -> InstanceReference:
    """Check an instance's two UIDs. `prefix` goes before their names in a ManifestError."""
    return InstanceReference(
        required_uid(uid, f"{prefix}SOP Instance UID"),
        sys.intern(optional_uid(sop_class, f"{prefix}SOP Class UID")),
    )


def short_text(text: str, name: str) -> str:
    """Return `text`, or raise ManifestError if it is too long."""
    if len(text) > _MAX_TEXT:
        raise ManifestError(f"{name} is longer than {_MAX_TEXT:,} characters")
    return text


def json_text(value: Any) -> str:
    """A JSON string without DICOM's padding. A whole number gives its digits, and anything else gives ""."""
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which could be neither printed nor stored.
        return (value if value.isascii() else value.encode(errors="backslashreplace").decode()).strip(" \0")
    return str(value) if type(value) is int else ""


def patient(identifier: str, issuer: str, universal_id: str, id_type: str, name: str) -> Patient | None:
    """Make a Patient by the same rules as an instance's header, so that the two can be compared."""
    name = name.rstrip("=")
    facts = (identifier, issuer, universal_id, id_type, name)
    return (
        Patient(*(short_text(each, "an attribute of the patient") for each in facts))
        if identifier or name
        else None
    )
