"""The files of a study, and what they say of it. Blocking."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from xcwado.config.settings import Limits
from xcwado.dicom.charset import decode
from xcwado.dicom.elements import TRANSFER_SYNTAX, ElementWalker
from xcwado.dicom.header import Header, Patient
from xcwado.manifests import tags
from xcwado.manifests.model import ManifestError
from xcwado.manifests.values import optional_uid
from xcwado.manifests.writing import MANUFACTURER, StudyDetails

LIMITS = Limits()

_BLOCK = 16384
_NOBODY = Patient("", "", "", "", "")
_IDENTIFYING: tuple[Callable[[Patient], str | None], ...] = (  # None agrees with anything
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


class Member(NamedTuple):
    path: Path
    header: Header
    number: int | None = None  # Instance Number

    @property
    def patient(self) -> Patient:
        return self.header.patient or _NOBODY

    @property
    def order(self) -> tuple[str, bool, int, str, Path]:
        return self.header.series, self.number is None, self.number or 0, self.header.sop_instance, self.path


def unlistable(header: Header) -> str:
    """Why a manifest that listed this instance could not be read back, or ""."""
    uids = header.study, header.series, header.sop_instance, header.sop_class
    try:
        if all(optional_uid(uid, "UID") == uid for uid in uids):
            return ""
    except ManifestError:
        pass
    return "one of its UIDs is malformed"


def representative(members: Iterable[Member]) -> Member:
    """The first that says most about the patient. Raises ManifestError if there are two patients.

    Names may differ under one id, as after a correction, and some files may lack the issuer.
    """
    firsts: dict[Patient, Member] = {}
    for member in members:
        firsts.setdefault(member.patient, member)
    best = max(firsts, key=lambda p: (bool(p.universal_id), bool(p.issuer), bool(p.name)))
    for key in _IDENTIFYING:
        paths = {value: member.path for p, member in firsts.items() if (value := key(p)) is not None}
        if len(paths) > 1:
            one, other, *_ = paths.values()
            raise ManifestError(f"it has more than one patient: compare {one} and {other}")
    if any("\\" in text for text in (best.id, best.issuer, best.universal_id)):  # as decoding marks bad bytes
        raise ManifestError(f"the patient's id is not one value in the character set of {firsts[best].path}")
    return firsts[best]


def details_of(path: Path) -> StudyDetails:
    # The accession's issuer has the same tags inside as the patient's, which is not entered here.
    values = attributes_of(path, {*_DETAILS.values(), tags.CHARACTER_SET} - _NESTED[tags.ACCESSION_ISSUER])
    character_set = values.get(tags.CHARACTER_SET, b"")
    return StudyDetails(
        **{
            name: decode(values.get(tag, b""), character_set, is_name=tag == tags.REFERRING_PHYSICIAN).strip(
                " \0"
            )
            for name, tag in _DETAILS.items()
        }
    )


def is_own_manifest(path: Path) -> bool:
    """By the data set, since an archive that a manifest has passed through rewrites the file meta."""
    values = attributes_of(path, (tags.SOP_CLASS, tags.MANUFACTURER))
    found = (
        values.get(tag, b"").decode("latin-1").strip(" \0") for tag in (tags.SOP_CLASS, tags.MANUFACTURER)
    )
    return tuple(found) == (tags.KEY_OBJECT_SELECTION, MANUFACTURER)


def attributes_of(path: Path, wanted: Iterable[int]) -> Mapping[int, bytes]:
    """Reads no further than the last of them. Raises OSError."""
    chosen = frozenset(wanted)
    walker = ElementWalker(
        chosen | {TRANSFER_SYNTAX, *_NESTED},
        _NESTED,
        through=max(chosen),
        max_bytes=LIMITS.dicom_header_bytes,
        max_depth=LIMITS.dicom_depth,
    )
    with path.open("rb") as file:
        while not walker.stopped and (data := file.read(_BLOCK)):
            walker.feed(data, 0, len(data))
    return walker.values
