"""What a manifest says, in whichever encoding. What it leaves out is ""."""

from collections.abc import Mapping
from dataclasses import dataclass

from xcwado.dicom.header import Patient


class ManifestError(Exception):
    """The message is one line, and quotes nothing from the manifest, so it is safe to log."""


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


@dataclass(frozen=True)
class Manifest:
    uid: str
    patient: Patient | None
    series: tuple[SeriesReference, ...]
    community: str = ""  # a bare homeCommunityId, where the manifest itself has one
