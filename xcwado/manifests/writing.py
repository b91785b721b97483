"""Writing XDS-I imaging manifests: Key Object Selection documents (PS3.3 A.35.4, TID 2010). No I/O.

The same arguments always give the same bytes, in Explicit VR Little Endian.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from pydicom.config import IGNORE
from pydicom.uid import UID

from xcwado.dicom import tags
from xcwado.dicom.dataset.part10 import element_head, file_start, whole_element
from xcwado.dicom.encoding import ITEM, LONG_VRS
from xcwado.dicom.header import Patient
from xcwado.dicom.syntaxes import EXPLICIT
from xcwado.manifests.model import InstanceReference, Manifest, ManifestError, SeriesReference

MANUFACTURER = "xcwado"  # marks a manifest as written here

_SINGLE_BYTE = {
    "": "ascii",
    "ISO_IR 100": "iso8859-1",
    "ISO_IR 101": "iso8859-2",
    "ISO_IR 126": "iso8859-7",
    "ISO_IR 127": "iso8859-6",
    "ISO_IR 138": "iso8859-8",
    "ISO_IR 144": "iso8859-5",
    "ISO_IR 148": "iso8859-9",
}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_TIME = re.compile(r"([01][0-9]|2[0-3])([0-5][0-9](([0-5][0-9]|60)(\.[0-9]{1,6})?)?)?\Z")
_OFFSET = re.compile(r"[+-](0[0-9]|1[0-4])[0-5][0-9]\Z")
# Storage classes that hold images. The names of a few do not say so.
_IMAGES = re.compile(r"Image Storage|^Segmentation|^Parametric Map|US Volume|B-scan Volume|(ness|graphy) Map")


class StudyDetails(NamedTuple):
    """The study and patient attributes that a manifest repeats from the instances. An absent one is ""."""

    date: str = ""
    time: str = ""
    accession_number: str = ""
    referring_physician: str = ""
    description: str = ""
    id: str = ""
    birth_date: str = ""
    sex: str = ""
    utc_offset: str = ""
    accession_issuer: str = ""
    accession_universal_id: str = ""
    accession_universal_id_type: str = ""

    def local(self, moment: datetime) -> datetime:
        """Convert `moment` to the study's time zone, or to this host's if the study has none."""
        known = _OFFSET.match(self.utc_offset)
        return moment.astimezone(datetime.strptime(self.utc_offset, "%z").tzinfo if known else None)


_NO_DETAILS = StudyDetails()
_Attributes = dict[int, tuple[str, str | bytes | list[bytes]]]


def write_manifest(
    manifest: Manifest, *, series_uid: str, created: datetime, details: StudyDetails = _NO_DETAILS
) -> bytes:
    """Encode a manifest of one study, which it joins as the new series `series_uid`. Raises ManifestError.

    A `created` with no time zone is taken to be in the study's.
    """
    created = details.local(created) if created.tzinfo else created
    studies = {series.study for series in manifest.series}
    if len(studies) != 1 or not all(series.instances for series in manifest.series):
        raise ManifestError("a manifest must list one study, and an instance in each series")
    [study] = studies
    term, codec = _character_set("".join((*(manifest.patient or ()), *details)))
    evidence: _Attributes = {
        tags.SERIES_SEQUENCE: ("SQ", list(map(_series, manifest.series))),
        tags.STUDY: ("UI", study),
    }
    document: _Attributes = {
        **_patient(manifest.patient or Patient("", "", "", "", ""), details, codec),
        **_study(study, details, codec),
        tags.SOP_CLASS: ("UI", tags.KEY_OBJECT_SELECTION),
        tags.SOP_INSTANCE: ("UI", manifest.uid),
        tags.CONTENT_DATE: ("DA", f"{created:%Y%m%d}"),
        tags.CONTENT_TIME: ("TM", f"{created:%H%M%S}"),
        0x00080060: ("CS", "KO"),  # Modality
        tags.MANUFACTURER: ("LO", MANUFACTURER),
        0x00081111: ("SQ", []),  # Referenced Performed Procedure Step Sequence
        tags.SERIES: ("UI", series_uid),
        0x00200011: ("IS", "59"),  # Series Number
        tags.INSTANCE_NUMBER: ("IS", "1"),
        0x0040A040: ("CS", "CONTAINER"),  # Value Type
        tags.TITLE: _item(
            {tags.CODE_VALUE: ("SH", "113030"), 0x00080102: ("SH", "DCM"), 0x00080104: ("LO", "Manifest")}
        ),
        0x0040A050: ("CS", "SEPARATE"),  # Continuity Of Content
        tags.EVIDENCE: _item(evidence),
        0x0040A504: _item({0x00080105: ("CS", "DCMR"), 0x0040DB00: ("CS", "2010")}),  # Content Template
        tags.CONTENT: ("SQ", [_content(each) for series in manifest.series for each in series.instances]),
    }
    if term:
        document[tags.CHARACTER_SET] = "CS", term
    start = file_start(tags.KEY_OBJECT_SELECTION.encode(), manifest.uid.encode(), EXPLICIT.encode())
    return start + _encode(document, codec)


def _character_set(text: str) -> tuple[str, str]:
    """The defined term and codec for `text`: single-byte if possible, as many readers count bytes."""
    for term, codec in _SINGLE_BYTE.items():
        with suppress(UnicodeEncodeError):
            text.encode(codec)
            return term, codec
    return "ISO_IR 192", "utf-8"


def _patient(patient: Patient, details: StudyDetails, codec: str) -> _Attributes:
    """The patient's attributes. Ids are never corrected, since another value could be another patient's."""
    sex = details.sex.upper()
    attributes: _Attributes = {
        tags.PATIENT_NAME: ("PN", _one_line(patient.name)),
        tags.PATIENT_ID: ("LO", patient.id),
        tags.BIRTH_DATE: ("DA", _date(details.birth_date)),
        tags.SEX: ("CS", sex if sex in ("M", "F", "O") else ""),
    }
    if patient.issuer:
        attributes[tags.ISSUER] = "LO", patient.issuer
    if patient.universal_id:
        attributes[tags.ISSUER_QUALIFIERS] = _item(
            _universal(patient.universal_id, patient.universal_id_type), codec
        )
    return attributes


def _study(uid: str, details: StudyDetails, codec: str) -> _Attributes:
    time = details.time.replace(":", "")
    attributes: _Attributes = {
        tags.STUDY: ("UI", uid),
        tags.STUDY_DATE: ("DA", _date(details.date)),
        tags.STUDY_TIME: ("TM", time if _TIME.match(time) else ""),
        tags.ACCESSION_NUMBER: ("SH", details.accession_number),
        tags.REFERRING_PHYSICIAN: ("PN", _one_line(details.referring_physician)),
        tags.STUDY_ID: ("SH", details.id),
    }
    if details.description:
        attributes[tags.STUDY_DESCRIPTION] = "LO", _one_line(details.description)[:64]
    if _OFFSET.match(details.utc_offset):
        attributes[tags.UTC_OFFSET] = "SH", details.utc_offset
    issuer = _universal(details.accession_universal_id, details.accession_universal_id_type)
    if details.accession_issuer:
        issuer[tags.LOCAL_NAMESPACE] = "UT", details.accession_issuer
    if issuer:
        attributes[tags.ACCESSION_ISSUER] = _item(issuer, codec)
    return attributes


def _universal(identifier: str, kind: str) -> _Attributes:
    return {tags.UNIVERSAL_ID: ("UT", identifier), tags.UNIVERSAL_ID_TYPE: ("CS", kind)} if identifier else {}


def _date(text: str) -> str:
    """A valid DA value, or "". ACR-NEMA's form, 1997.04.24, is converted."""
    try:
        return date.fromisoformat(text.replace(".", "")).isoformat().replace("-", "")
    except ValueError:
        return ""


def _one_line(text: str) -> str:
    return _CONTROLS.sub(" ", text).replace("\\", "/")  # a backslash would begin a second value


def _series(series: SeriesReference) -> bytes:
    attributes: _Attributes = {
        tags.SOP_SEQUENCE: ("SQ", list(map(_reference, series.instances))),
        tags.SERIES: ("UI", series.uid),
    }
    if series.ae_titles:
        attributes[tags.RETRIEVE_AE_TITLE] = "AE", "\\".join(series.ae_titles)
    if series.location:
        attributes[tags.LOCATION] = "UI", series.location
    if series.retrieve_url:
        attributes[tags.RETRIEVE_URL] = "UR", series.retrieve_url
    return _encode(attributes)


def _reference(instance: InstanceReference) -> bytes:
    return _element(tags.REFERENCED_CLASS, "UI", instance.sop_class) + _element(
        tags.REFERENCED_INSTANCE, "UI", instance.uid
    )


def _content(instance: InstanceReference) -> bytes:
    return _element(tags.SOP_SEQUENCE, "SQ", [_reference(instance)]) + _relationship(instance.sop_class)


@lru_cache(256)
def _relationship(sop_class: str) -> bytes:
    name = UID(sop_class, IGNORE).name
    kind = "IMAGE" if _IMAGES.search(name) else "WAVEFORM" if "Waveform Storage" in name else "COMPOSITE"
    return _encode({tags.RELATIONSHIP_TYPE: ("CS", "CONTAINS"), 0x0040A040: ("CS", kind)})


def _item(attributes: _Attributes, codec: str = "utf-8") -> tuple[str, list[bytes]]:
    return "SQ", [_encode(attributes, codec)]


def _encode(attributes: _Attributes, codec: str = "utf-8") -> bytes:
    return b"".join(_element(tag, *attributes[tag], codec) for tag in sorted(attributes))


def _element(tag: int, vr: str, value: str | bytes | list[bytes], codec: str = "utf-8") -> bytes:
    if isinstance(value, str):
        data = value.encode(codec, "replace")
    elif isinstance(value, bytes):
        data = value
    else:
        data = b"".join(element_head(ITEM, "", len(item)) + item for item in value)
    if vr not in LONG_VRS and len(data) > 0xFFFE:
        raise ManifestError(f"the value for ({tag >> 16:04X},{tag & 0xFFFF:04X}) is too long")
    return whole_element(tag, vr, data)
