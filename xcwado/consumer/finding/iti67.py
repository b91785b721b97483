"""MHD's Find Document References (ITI-67): the imaging manifests in its answer. No I/O."""

import base64
import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from xcwado.consumer.finding.accession import accession_number
from xcwado.dicom.uid import bare
from xcwado.manifests.contents import AccessionNumber
from xcwado.manifests.model import ManifestError, json_text
from xcwado.manifests.reading import parse_json

FHIR_JSON = "application/fhir+json"

T = TypeVar("T")
_Object = dict[str, Any]

_KOS = "1.2.840.10008.5.1.4.1.1.88.59"
_NO_FORMAT = ("", "urn:ihe:iti:xds:2017:mimeTypeSufficient")
_STUDY_TYPES = frozenset({"urn:ihe:iti:xds:2016:studyInstanceUID", "110180"})
_ACCESSION_TYPES = frozenset({"urn:ihe:iti:xds:2013:accession", "121022", "ACSN"})
_ANY_URI = "urn:ietf:rfc:3986"  # a system that names no issuer
_DCM = ("/DCM", "1.2.840.10008.2.16.4")
_DAY = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})")
_MAX_LISTED = 256  # of each kind in one reference, since they are used in every combination


class MhdError(Exception):
    """The error for an answer that reports a failure, or is not what ITI-67 returns."""


class FhirIdentifier(NamedTuple):
    """A FHIR Identifier, such as a patient's."""

    issuer: str  # a bare OID, or any other system
    value: str


@dataclass(frozen=True)
class DocumentReference:
    """A DocumentReference to an imaging manifest. What it leaves out is empty."""

    id: str  # the document's unique id, or failing that the resource's
    url: str  # not to be fetched until it is known to lie on an allowed server
    content_type: str
    size: str
    hash: str
    community: str
    studies: tuple[str, ...]
    accessions: tuple[AccessionNumber, ...]
    date: str  # YYYYMMDD
    modalities: tuple[str, ...]
    description: str
    subject: str  # the URL of its Patient, if that is a resource of its own
    subject_ids: tuple[FhirIdentifier, ...]  # those that it gives in place
    local_ids: tuple[FhirIdentifier, ...]  # the patient's, at the source

    def describes(self, document: bytes) -> bool:
        """Whether the document has this size and hash. It may be wrapped in a FHIR Binary."""
        is_delayed = self.size == "0" and self._fits(b"")  # neither is known yet (ITI-67 3.67.4.2.2.1.3)
        if is_delayed or self._fits(document):
            return True
        try:
            binary = _resource(document, len(document))
            return binary.get("resourceType") == "Binary" and self._fits(
                base64.b64decode(_text(binary, "data"))
            )
        except (MhdError, ValueError):
            return False

    def _fits(self, document: bytes) -> bool:
        digest = hashlib.sha1(document, usedforsecurity=False).digest()
        hexes = digest.hex(), digest.hex().upper()  # as XDS has it, which some bridges pass on
        spellings = {"", *hexes, *(base64.b64encode(h).decode() for h in (digest, *map(str.encode, hexes)))}
        return self.size in ("", str(len(document))) and self.hash in spellings


class ReferencePage(NamedTuple):
    """One page of a search set. `next` and `own` are its next and self links, if it has them."""

    references: tuple[DocumentReference, ...]
    documents: tuple[str, ...]  # an id for each match, whether or not it is a manifest
    total: int | None  # on all pages
    next: str
    own: str
    warnings: tuple[str, ...]


def read_page(data: bytes, max_bytes: int) -> ReferencePage:
    """Parse one page of a search set. No input raises anything but MhdError."""
    bundle = _resource(data, max_bytes)
    if bundle.get("resourceType") == "OperationOutcome":
        raise MhdError("; ".join(_issues(bundle)) or "it answered with an OperationOutcome")
    if bundle.get("resourceType") != "Bundle" or bundle.get("type", "searchset") != "searchset":
        raise MhdError("its answer is not a FHIR search set")
    resources = [_first(entry, "resource") for entry in _objects(bundle, "entry")]
    if not all(resources):
        raise MhdError("an entry of its answer has no resource")
    documents = [each for each in resources if each.get("resourceType") == "DocumentReference"]
    outcomes = [each for each in resources if each.get("resourceType") == "OperationOutcome"]
    links = [_text(link, "url") for link in _objects(bundle, "link") if link.get("relation") == "next"]
    if not all(links):
        raise MhdError("its link to the next page has no URL")
    total = bundle.get("total")
    return ReferencePage(
        tuple(filter(None, map(_reference, documents))),
        tuple(map(_identity, documents)),
        total if type(total) is int else None,
        next(iter(links), ""),
        next((_text(link, "url") for link in _objects(bundle, "link") if link.get("relation") == "self"), ""),
        tuple(issue for outcome in outcomes for issue in _issues(outcome)),
    )


def read_patient(data: bytes, max_bytes: int) -> tuple[FhirIdentifier, ...]:
    """Return the identifiers of a Patient. No input raises anything but MhdError."""
    patient = _resource(data, max_bytes)
    if patient.get("resourceType") != "Patient":
        raise MhdError("its answer is not a FHIR Patient")
    return _distinct(map(_identifier, _objects(patient, "identifier")), "patient identifiers")


def cause_in(data: bytes) -> str:
    """What the OperationOutcome of a refusal says, if `data` is one."""
    try:
        return "; ".join(_issues(_resource(data, len(data))))
    except MhdError:
        return ""


def _resource(data: bytes, max_bytes: int) -> _Object:
    try:
        resource = parse_json(data, max_bytes)
    except ManifestError:
        resource = None
    if not isinstance(resource, dict):
        raise MhdError("its answer is not a whole FHIR resource in JSON")
    return resource


def _objects(parent: _Object, key: str) -> list[_Object]:
    value = parent.get(key)
    values = value if isinstance(value, list) else [] if value is None else [value]
    if not all(isinstance(each, dict) for each in values):
        raise MhdError(f'"{key}" in its answer is malformed')
    return values


def _first(parent: _Object, key: str) -> _Object:
    return next(iter(_objects(parent, key)), {})


def _text(parent: _Object, key: str) -> str:
    return json_text(parent.get(key))


def _issues(outcome: _Object) -> list[str]:
    return [
        _text(issue, "diagnostics") or _text(_first(issue, "details"), "text") or _text(issue, "code") or "?"
        for issue in _objects(outcome, "issue")
        if issue.get("severity") not in ("information", "success")
    ]


def _identity(document: _Object) -> str:
    url = _text(_first(_first(document, "content"), "attachment"), "url")
    return _text(document, "id") or _text(_first(document, "masterIdentifier"), "value") or url


def _distinct(values: Iterable[T], what: str) -> tuple[T, ...]:
    found = tuple(dict.fromkeys(filter(None, values)))
    if len(found) > _MAX_LISTED:
        raise MhdError(f"a document in its answer has more than {_MAX_LISTED} {what}")
    return found


def _is_manifest(content: _Object) -> bool:
    if (code := _text(_first(content, "format"), "code")) not in _NO_FORMAT:
        return bare(code, lenient=True) == _KOS or ":mado:" in code.lower()
    media_type = _text(_first(content, "attachment"), "contentType").partition(";")[0]
    return media_type.strip().lower() == "application/dicom"


def _extensions(name: str, *parents: _Object) -> list[_Object]:
    found = (extension for parent in parents for extension in _objects(parent, "extension"))
    return [each for each in found if _text(each, "url").lower().endswith(name)]


def _identifier(identifier: _Object) -> FhirIdentifier:
    return FhirIdentifier(bare(_text(identifier, "system"), lenient=True), _text(identifier, "value"))


def _related(context: _Object, types: frozenset[str], system: str = "") -> tuple[FhirIdentifier, ...]:
    """The related identifiers that have one of `types`, or that have no type and are of `system`."""
    found = []
    for related in _objects(context, "related"):
        for identifier in _objects(related, "identifier"):
            codes = {_text(coding, "code") for coding in _objects(_first(identifier, "type"), "coding")}
            if codes & types or (system and not codes and identifier.get("system") == system):
                found.append(_identifier(identifier))
    return _distinct((each for each in found if each.value), "related identifiers")


def _modalities(document: _Object, context: _Object) -> tuple[str, ...]:
    extended = (_first(each, "valueCodeableConcept") for each in _extensions(".modality", document))
    codings = (c for concept in (*extended, *_objects(context, "event")) for c in _objects(concept, "coding"))
    codes = (_text(coding, "code") for coding in codings if _text(coding, "system").endswith(_DCM))
    return _distinct((code for code in codes if not code.isdigit()), "modalities")  # DCM has other codes too


def _patient_ids(document: _Object, patient: _Object) -> tuple[FhirIdentifier, ...]:
    """The identifiers in a Reference to a patient, and in the contained Patient to which it may point."""
    inside = [r for r in _objects(document, "contained") if f"#{_text(r, 'id')}" == patient.get("reference")]
    identifiers = (each for holder in (patient, *inside) for each in _objects(holder, "identifier"))
    return _distinct(map(_identifier, identifiers), "patient identifiers")


def _reference(document: _Object) -> DocumentReference | None:
    content = next(filter(_is_manifest, _objects(document, "content")), None)
    if content is None or document.get("status", "current") != "current":
        return None
    attachment, context = _first(content, "attachment"), _first(document, "context")
    home = next(iter(_extensions("homecommunityid", document, content, attachment)), {})
    day = _DAY.match(_text(_first(context, "period"), "start"))
    subject = _first(document, "subject")
    subject_url = _text(subject, "reference").partition("/_history/")[0]
    studies = _related(context, _STUDY_TYPES, "urn:dicom:uid")
    return DocumentReference(
        id=bare(_text(_first(document, "masterIdentifier"), "value"), lenient=True) or _text(document, "id"),
        url=_text(attachment, "url"),
        content_type=_text(attachment, "contentType").lower(),
        size=_text(attachment, "size"),
        hash=_text(attachment, "hash"),
        community=bare(
            _text(home, "valueOid") or _text(home, "valueUri") or _text(home, "valueString"), lenient=True
        ),
        studies=tuple(dict.fromkeys(bare(each.value, lenient=True) for each in studies)),
        accessions=tuple(
            accession_number(number, "" if issuer == _ANY_URI else issuer)
            for issuer, number in _related(context, _ACCESSION_TYPES)
        ),
        date="".join(day.groups()) if day else "",
        modalities=_modalities(document, context),
        description=_text(document, "description") or _text(attachment, "title"),
        subject="" if subject_url.startswith("#") else subject_url,
        subject_ids=_patient_ids(document, subject),
        local_ids=_patient_ids(document, _first(context, "sourcePatientInfo")),
    )
