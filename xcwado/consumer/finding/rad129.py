"""QIDO-RS Query (RAD-129) for studies: the keys of a search, and the study in a result. No I/O."""

import re
from collections.abc import Mapping
from urllib.parse import quote, urlencode

from xcwado.consumer.finding.accession import has_issuer
from xcwado.consumer.finding.model import FoundStudy, SearchCriteria
from xcwado.consumer.plan import base_of
from xcwado.dicom.header import Patient
from xcwado.dicomweb.metadata import header_of
from xcwado.dicomweb.search.results import Result, text_of, values_of
from xcwado.manifests.contents import AccessionNumber

Keys = dict[str, str]

STUDY, SERIES, INSTANCE = "0020000D", "0020000E", "00080018"
_ISSUER, _QUALIFIERS, _DESCRIPTION, _ACCESSION_ISSUER = "00100021", "00100024", "00081030", "00080051"
_LOCAL_NAMESPACE, _UNIVERSAL_ID = "00400031", "00400032"
_FIELDS = f"{_ISSUER},{_QUALIFIERS},{_DESCRIPTION}"
_CODE = re.compile(r"[A-Z0-9_]{1,16}")
_SELECTIVE_KEYS = ("PatientID", "PatientName", "AccessionNumber", "StudyInstanceUID")
_WILDCARD_KEYS = ("PatientID", "PatientName", "AccessionNumber", "ReferringPhysicianName", "StudyID")
_NOT_ASCII = re.compile(r"[^\0-\x7f]+")
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9._~*?:/@-]")  # escaped in a query; or a comma, which may make a list


def query_of(keys: Mapping[str, object]) -> str:
    """Escape no more than a query needs, since some archives decode nothing."""
    return urlencode(keys, safe="*?:/@,", quote_via=quote)


def without_escapes(keys: Keys) -> Keys:
    """The keys with a wildcard for each character that a server may misread, such as the "^" of a name.

    It is "*" outside ASCII, where Orthanc's "?" matches nothing.
    """
    texts = {name: _NOT_ASCII.sub("*", keys[name]) for name in _WILDCARD_KEYS if name in keys}
    return keys | {name: _NOT_PLAIN.sub("?", text) for name, text in texts.items()}


def is_selective(keys: Keys) -> bool:
    """Whether the keys name a patient or a study by more than wildcards."""
    return any(keys.get(name, "").strip("*?") for name in _SELECTIVE_KEYS)


def essential_keys(criteria: SearchCriteria) -> Keys:
    """The keys that say whose studies are wanted, or which one. Every server takes these."""
    keys = {
        "PatientID": criteria.patient,
        "StudyInstanceUID": criteria.study,
        "AccessionNumber": criteria.accession.id if criteria.accession else "",
        "includefield": _FIELDS,
    }
    if not criteria.patient:
        keys |= {key.name: key.values[0] for key in criteria.keys if key.name == "PatientName"}
    return {name: value for name, value in keys.items() if value}


def full_keys(criteria: SearchCriteria) -> list[Keys]:
    """All the keys, once for each modality, since a search takes only one.

    An accession number is asked for with its issuer and without: a server that matches on the issuer omits a
    study that names none, or names it in another form.
    """
    keys = essential_keys(criteria) | {key.name: key.values[0] for key in criteria.keys}
    if criteria.since or criteria.until:
        keys["StudyDate"] = f"{criteria.since}-{criteria.until}"
    searches = [keys]
    if number := criteria.accession:
        keys["includefield"] += f",{_ACCESSION_ISSUER}"
        if has_issuer(number):
            part = "UniversalEntityID" if number.issuer else "LocalNamespaceEntityID"
            issuer = {f"IssuerOfAccessionNumberSequence.{part}": number.issuer or number.namespace}
            searches.insert(0, keys | issuer)
    if not (criteria.modalities and all(map(_CODE.fullmatch, criteria.modalities))):
        return searches
    return [each | {"ModalitiesInStudy": code} for each in searches for code in sorted(criteria.modalities)]


def keys_for_registry(keys: Keys, criteria: SearchCriteria) -> Keys:
    """The keys as a server in front of a registry needs them: each identifier with its issuer."""
    keys = keys | {"PatientID": criteria.patient, "IssuerOfPatientID": criteria.issuer}
    if not any(name.startswith("IssuerOfAccessionNumberSequence") for name in keys):
        keys.pop("AccessionNumber", None)
    return keys


def source_in(result: Result) -> str:
    """The base of the result's Retrieve URL, if it has one."""
    return base_of(text_of(result, "00081190"))


def patient_in(result: Result) -> Patient | None:
    return header_of(result).patient


def accessions_in(result: Result) -> tuple[AccessionNumber, ...]:
    number, issuer = text_of(result, "00080050"), _item(result, _ACCESSION_ISSUER)
    found = AccessionNumber(number, text_of(issuer, _UNIVERSAL_ID), text_of(issuer, _LOCAL_NAMESPACE))
    return (found,) if number else ()


def study_in(result: Result) -> FoundStudy:
    count = str(next(iter(values_of(result, "00201208")), "")).strip()
    day = re.sub("[.-]", "", text_of(result, "00080020"))
    modalities = (each for value in values_of(result, "00080061") if value for each in str(value).split("\\"))
    return FoundStudy(
        uid=text_of(result, STUDY),
        date=day if re.fullmatch("[0-9]{8}", day) else "",
        modalities=tuple(filter(None, map(str.strip, modalities))),
        accessions=accessions_in(result),
        description=text_of(result, _DESCRIPTION),
        patient=patient_in(result),
        instances=int(count) if re.fullmatch("[0-9]{1,9}", count) else None,
        retrieve_url=source_in(result),
        attributes=result,
    )


def _item(result: Result, sequence: str) -> Result:
    is_sequence = result.get(sequence, {}).get("vr") == "SQ"
    return next(iter(values_of(result, sequence)), {}) if is_sequence else {}
