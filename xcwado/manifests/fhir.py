"""Reading an IHE MADO FHIR bundle. References are followed only within the bundle."""

import re
from collections.abc import Iterator
from typing import Any

from xcwado.dicom.header import Patient
from xcwado.dicom.uid import bare
from xcwado.manifests.model import (
    InstanceReference,
    Manifest,
    ManifestError,
    SeriesReference,
    instance_reference,
    json_text,
    optional_uid,
    patient,
    required_uid,
    short_text,
)

_Object = dict[str, Any]
_Identifier = tuple[str, str, str, str]  # the first four fields of a Patient

_PLACEHOLDER = re.compile(r"(https?://)?(not-?specified|not-?applicable|unknown)/?\Z", re.IGNORECASE)
_OID = re.compile(r"[0-9]+(\.[0-9]+)+\Z")
_TYPE = re.compile(r"[A-Z][A-Za-z]+\Z")
_TYPES_READ = {kind.lower(): kind for kind in ("Composition", "Endpoint", "ImagingStudy", "Patient")}
_STUDY_UID_CODE = "110180"
_WITHDRAWN = ("entered-in-error", "cancelled")


def from_bundle(bundle: _Object) -> Manifest:
    """Read a manifest from a parsed Bundle. Raises ManifestError."""
    if any(link.get("relation") == "next" for link in _objects(bundle, "link")):
        raise ManifestError("the FHIR bundle is only one page of a longer result")
    resources = _Resources(bundle)
    studies = resources.of_type("ImagingStudy")
    if not studies:
        raise ManifestError("the FHIR bundle holds no ImagingStudy")
    if any(r.get("status") in _WITHDRAWN for r in (*studies, *resources.of_type("Composition"))):
        raise ManifestError("the FHIR bundle is marked as cancelled or entered in error")
    patients = {resources.patient(study) for study in studies}
    if len(patients) > 1:
        raise ManifestError("the FHIR bundle's studies belong to more than one patient")
    uid = optional_uid(_text(_first(bundle, "identifier"), "value") or _text(bundle, "id"), "bundle id")
    series = tuple(series for study in studies for series in _series(study, resources))
    return Manifest(uid, patients.pop(), series)


def _objects(parent: _Object, key: str) -> list[_Object]:
    """The objects under `key`, whether it holds one or an array: FHIR's releases differ on which repeat."""
    value = parent.get(key)
    values = value if isinstance(value, list) else [] if value is None else [value]
    if not all(isinstance(each, dict) for each in values):
        raise ManifestError(f'"{key}" in the FHIR bundle is malformed')
    return values


def _first(parent: _Object, key: str) -> _Object:
    return next(iter(_objects(parent, key)), {})


def _text(parent: _Object, key: str) -> str:
    return json_text(parent.get(key))


def _codes(parent: _Object, key: str) -> list[str]:
    """The codes under `key`, which may hold Codings or CodeableConcepts."""
    codings = (coding for each in _objects(parent, key) for coding in _objects(each, "coding") or [each])
    return [_text(coding, "code") for coding in codings]


class _Resources:
    """The resources of one bundle, indexed by the names that a reference may use."""

    def __init__(self, bundle: _Object) -> None:
        self._all: list[_Object] = []
        self._named: dict[str, _Object] = {}
        self._addresses: dict[int, tuple[str, str]] = {}
        self._patients: dict[int, tuple[_Identifier | None, str]] = {}
        for entry in _objects(bundle, "entry"):
            resource = _first(entry, "resource")
            if resource:
                _check_type(resource.get("resourceType"))
            self._all.append(resource)
            self._named.setdefault(f"{_text(resource, 'resourceType')}/{_text(resource, 'id')}", resource)
            if url := _text(entry, "fullUrl"):
                self._named[url] = resource
            for inner in _objects(resource, "contained"):
                self._named[f"{id(resource)}#{_text(inner, 'id')}"] = inner

    def of_type(self, kind: str) -> list[_Object]:
        return [resource for resource in self._all if resource.get("resourceType") == kind]

    def find(self, reference: _Object, owner: _Object, kind: str) -> _Object:
        """The resource of type `kind` to which a reference in `owner` points, or {}."""
        name = _text(reference, "reference")
        if name.startswith("#"):
            name = f"{id(owner)}{name}"
        relative = "/".join(name.partition("/_history/")[0].removeprefix("urn:").split("/")[-2:])
        found = self._named.get(name) or self._named.get(relative, {})
        return found if found.get("resourceType") == kind else {}

    def address(self, holder: _Object, study: _Object) -> tuple[str, str]:
        """The location and URL of the first WADO-RS endpoint that a series or study names."""
        for reference in _objects(holder, "endpoint"):
            if endpoint := self.find(reference, study, "Endpoint"):
                if id(endpoint) not in self._addresses:  # thousands of series may share it
                    self._addresses[id(endpoint)] = _address(endpoint)
                if any(address := self._addresses[id(endpoint)]):
                    return address
        return "", ""

    def patient(self, study: _Object) -> Patient | None:
        subject = _first(study, "subject")
        resource = self.find(subject, study, "Patient")
        key = id(resource) if resource else 0
        if key not in self._patients:  # thousands of studies may share it
            own = _preferred(resource, "identifier")
            self._patients[key] = _identifier(own) if own else None, _name(_preferred(resource, "name"))
        identifier, name = self._patients[key]
        return patient(*(identifier or _identifier(_first(subject, "identifier"))), name)


def _check_type(kind: Any) -> None:
    """Refuse a misspelt type. Its resource would be passed over, and with it a study or a location."""
    if not (isinstance(kind, str) and _TYPE.match(kind) and _TYPES_READ.get(kind.lower(), kind) == kind):
        raise ManifestError('a "resourceType" in the FHIR bundle is missing or misspelt')


def _address(endpoint: _Object) -> tuple[str, str]:
    kinds = _codes(endpoint, "connectionType")
    if kinds and "dicom-wado-rs" not in kinds:
        return "", ""
    location = ""
    for extension in _objects(endpoint, "extension"):
        if "retrievelocationuid" in _text(extension, "url").lower().replace("-", ""):
            location = next(
                filter(None, (_text(extension, f"value{t}") for t in ("String", "Oid", "Uri"))), ""
            )
    address = _text(endpoint, "address")
    absent = _PLACEHOLDER.match(address) or any(
        _text(extension, "url").endswith("/data-absent-reason")
        for extension in _objects(_first(endpoint, "_address"), "extension")
    )
    location = optional_uid(location, "Retrieve Location UID")
    return location, "" if absent else short_text(address, "an address")


def _series(study: _Object, resources: _Resources) -> Iterator[SeriesReference]:
    study_uid = required_uid(_study_uid(study), "Study Instance UID")
    default = resources.address(study, study)
    if not (listed := _objects(study, "series")):
        raise ManifestError("an ImagingStudy in the FHIR bundle lists no series")
    for series in listed:
        instances = tuple(map(_instance, _objects(series, "instance")))
        if not instances:
            raise ManifestError("a series in the FHIR bundle lists no instances")
        own = resources.address(series, study)
        uid = required_uid(_uid(series), "Series Instance UID")
        yield SeriesReference(study_uid, uid, instances, *(own if any(own) else default))


def _study_uid(study: _Object) -> str:
    """The Study Instance UID. It need not be the first identifier, which may be an accession number."""
    for identifier in _objects(study, "identifier"):
        if identifier.get("system") == "urn:dicom:uid" or _STUDY_UID_CODE in _codes(identifier, "type"):
            return _text(identifier, "value")
    return _text(study, "uid")


def _uid(element: _Object) -> str:
    return _text(element, "uid") or _text(_first(element, "identifier"), "value")


def _instance(instance: _Object) -> InstanceReference:
    sop_class = _text(instance, "sopClass") or next(iter(_codes(instance, "sopClass")), "")
    return instance_reference(_uid(instance), sop_class)


def _identifier(identifier: _Object) -> _Identifier:
    system = _text(identifier, "system")
    issuer = _text(_first(identifier, "assigner"), "display")
    oid = bare(system, lenient=True)
    universal = (oid, "ISO") if _OID.match(oid) else (system, "URI" if system else "")
    return _text(identifier, "value"), issuer, *universal


def _preferred(resource: _Object, key: str) -> _Object:
    """The usual or official identifier or name, else the first that is still in use."""
    rank = {"usual": 0, "official": 0, "old": 2}
    return min(_objects(resource, key), key=lambda each: rank.get(_text(each, "use"), 1), default={})


def _name(name: _Object) -> str:
    def words(key: str) -> list[str]:
        value = name.get(key)
        return [json_text(word) for word in (value if isinstance(value, list) else [value])]

    given = words("given")
    parts = words("family"), given[:1], given[1:], words("prefix"), words("suffix")
    whole = "^".join(" ".join(part) for part in parts).rstrip("^") or _text(name, "text")
    return short_text(whole, "the patient's name")
