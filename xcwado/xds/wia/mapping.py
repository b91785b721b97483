"""A QIDO-RS search as a stored query (RAD TF-2 Table 4.129.4.1.3.1-1). No I/O."""

import re
from datetime import timedelta

from xcwado.config.settings import XdsSettings
from xcwado.dicom import tags
from xcwado.dicom.matching import is_universal, key_ranges, unbounded_range
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.xds.soap.stored_query import ACCESSION, DCM, STUDY, CodedValue, ReferenceId, StoredQuery
from xcwado.xds.wia.times import REGISTRY_MARGIN, as_datetime

MODALITIES, REGIONS, PROCEDURE, SERVICE = 0x00080061, 0x00080063, 0x00081032, 0x00321034
DESIGNATOR = 0x00080102
SCHEMES = {  # PS3.16 table 8-1
    "DCM": DCM,
    "SCT": "2.16.840.1.113883.6.96",
    "LN": "2.16.840.1.113883.6.1",
    "RADLEX": "2.16.840.1.113883.6.256",
}
DESIGNATORS = {oid: name for name, oid in SCHEMES.items()}
_REGIONS_KEYWORD = re.compile(rb"AnatomicRegionsInStudyCodeSequence", re.IGNORECASE)


class NoMatches(Exception):
    """A search that cannot be put to a registry, and so matches nothing. The message goes in a Warning."""


def with_known_names(query: bytes) -> bytes:
    """Spell the anatomic regions as a tag. Only this endpoint has that key, so the keywords lack it."""
    return _REGIONS_KEYWORD.sub(b"%08X" % REGIONS, query)


def given(search: SearchQuery, *path: int) -> tuple[str, ...]:
    """The values that a search gives for one key; none if it matches everything."""
    return next((key.values for key in search.keys if key.path == path and not is_universal(key)), ())


def _exact(search: SearchQuery, *path: int) -> tuple[str, ...]:
    """A registry has no wildcards, so a key with one is matched here alone."""
    values = given(search, *path)
    return () if any("*" in value or "?" in value for value in values) else values


def check_issuer(search: SearchQuery, xds: XdsSettings, *, required: bool) -> None:
    """Raises NoMatches unless the issuer of the patient's id is the affinity domain."""
    issuers = (*given(search, tags.ISSUER), *given(search, tags.ISSUER_QUALIFIERS, tags.UNIVERSAL_ID))
    if (required and not issuers) or not all(map(xds.is_domain, issuers)):
        raise NoMatches(f"IssuerOfPatientID must name the affinity domain, {xds.patient_domain}")


def stored_query(search: SearchQuery, study: str, xds: XdsSettings) -> StoredQuery:
    """The query for a search. `study` is the UID in its path, if any. Raises NoMatches or a 400 Refusal."""
    patients = _exact(search, tags.PATIENT_ID)
    if len(patients) != 1:
        raise NoMatches(
            "A registry is searched by one PatientID, with no wildcard, and its IssuerOfPatientID"
        )
    check_issuer(search, xds, required=True)
    studies = (study,) if study else _exact(search, tags.STUDY)
    modalities = tuple(CodedValue(each, DCM) for each in _exact(search, MODALITIES))
    return StoredQuery(
        patients[0],
        _accessions(search) or tuple(ReferenceId(uid, STUDY) for uid in studies),
        *_times(search),
        events=tuple(filter(None, (modalities, _codes(search, REGIONS)))),
        types=_codes(search, PROCEDURE),
        practices=_codes(search, SERVICE),
    )


def _accessions(search: SearchQuery) -> tuple[ReferenceId, ...]:
    if not given(search, tags.ACCESSION_NUMBER):
        return ()
    oids = _exact(search, tags.ACCESSION_ISSUER, tags.UNIVERSAL_ID)
    names = _exact(search, tags.ACCESSION_ISSUER, tags.LOCAL_NAMESPACE)
    if not oids and not names:
        raise NoMatches("AccessionNumber needs IssuerOfAccessionNumberSequence to be searched in a registry")
    issuer = (oids[0], "") if oids else ("", names[0])
    numbers = _exact(search, tags.ACCESSION_NUMBER) if len(oids or names) == 1 else ()
    return tuple(ReferenceId(number, ACCESSION, *issuer) for number in numbers)


def _codes(search: SearchQuery, sequence: int) -> tuple[CodedValue, ...]:
    codes, schemes = _exact(search, sequence, tags.CODE_VALUE), _exact(search, sequence, DESIGNATOR)
    if len(schemes) != 1:
        return ()
    return tuple(CodedValue(code, SCHEMES.get(schemes[0], schemes[0])) for code in codes)


def _times(search: SearchQuery) -> tuple[str, str]:
    """The range in UTC. A search that gives no zone means each study's own, so its range is a day wider."""
    keys = {key.path: key for key in search.keys if not is_universal(key)}
    date, time = keys.get((tags.STUDY_DATE,)), keys.get((tags.STUDY_TIME,))
    if date is None:
        return "", ""
    days, hours = key_ranges(date), key_ranges(time) if time else [unbounded_range("TM")]
    to_utc = -timedelta(minutes=search.zone or 0)
    margin = REGISTRY_MARGIN if search.zone is None else timedelta()
    first = min(span.first.text for span in days), min(span.first.text for span in hours)
    last = max(span.last.text for span in days), max(span.last.text for span in hours)
    start = _registry_time(*first, to_utc - margin)
    if not any("-" in value for value in date.values):
        return start, ""
    # DICOM's end is inclusive, and the registry's is not.
    return start, _registry_time(*last, to_utc + margin + timedelta(seconds=1))


def _registry_time(date: str, time: str, shift: timedelta) -> str:
    """Empty for an open end, which lies outside the calendar once it is shifted."""
    try:
        moment = as_datetime(date, time) + shift
    except (ValueError, OverflowError):
        return ""
    return "" if date == unbounded_range("DA").last.text else f"{moment.year:04}{moment:%m%d%H%M%S}"
