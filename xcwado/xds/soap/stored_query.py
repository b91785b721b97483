"""ITI-18, the Registry Stored Query: the query and its values, its request written, and its response read."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from xcwado.dicom.uid import bare
from xcwado.refusal import Refusal
from xcwado.text import HL7_ESCAPES, escaped, hl7_unescaped
from xcwado.xds.soap.envelope import SoapFault

FIND_DOCUMENTS = "urn:uuid:14d4debf-8f97-4251-9a74-a90016b0af0d"
FIND_BY_REFERENCE = "urn:uuid:12941a89-e02e-4be5-967c-ce4bfc8fe492"
ACCESSION = "urn:ihe:iti:xds:2013:accession"
STUDY = "urn:ihe:iti:xds:2016:studyInstanceUID"
DCM = "1.2.840.10008.2.16.4"
KOS_FORMAT = "1.2.840.10008.5.1.4.1.1.88.59"

_APPROVED = "urn:oasis:names:tc:ebxml-regrep:StatusType:Approved"
_EBXML = "urn:oasis:names:tc:ebxml-regrep:xsd"
_MAX_VALUE_LENGTH = 256
_ROOT = "adhocqueryresponse"
_ENTRY = [_ROOT, "registryobjectlist", "extrinsicobject"]
_UNIQUE_ID = "urn:uuid:2e82c1f6-a085-4c72-9da3-8640a32e42ab"
_PATIENT_ID = "urn:uuid:58a6f841-87b3-4a3e-92fd-a8ffeff98427"
_EVENT = "urn:uuid:2c6b8cb7-8b2a-4051-b291-b1ae6a575ef4"
_TYPE = "urn:uuid:f0306f51-975f-434e-a61c-c59651d33983"
_PRACTICE = "urn:uuid:cccf5598-8b07-4b77-a05e-ae952c785ead"
_REFERENCES = "urn:ihe:iti:xds:2013:referenceIdList"
_MAX_ENTRY_ELEMENTS = 2000  # a usual entry has about 100
_ERROR_CODE = re.compile(r"XDS[A-Za-z]{1,60}\Z")


class CodedValue(NamedTuple):
    """An XDS coded attribute, such as a typeCode: the code, its coding scheme and its display name."""

    code: str
    scheme: str
    meaning: str = ""


class ReferenceId(NamedTuple):
    """An item of a document's referenceIdList, such as an accession number or a Study Instance UID."""

    id: str
    kind: str  # such as ACCESSION or STUDY
    issuer: str = ""  # an OID
    namespace: str = ""  # the issuer's local name

    @property
    def cxi(self) -> str:
        """The HL7 CXi string that a registry stores. `read_cxi` is the inverse."""
        authority = _escaped_hl7(self.namespace) + (
            f"&{_escaped_hl7(self.issuer)}&ISO" if self.issuer else ""
        )
        return f"{_escaped_hl7(self.id)}^^^{authority}^{self.kind}"


class StoredQuery(NamedTuple):
    """A search for the approved KOS manifests of one patient. Within a tuple, any one value may match."""

    patient: str  # the bare id, in the affinity domain
    references: tuple[ReferenceId, ...] = ()
    time_from: str = ""  # UTC, YYYY[MM[DD[hh[mm[ss]]]]]
    time_to: str = ""  # exclusive
    events: tuple[tuple[CodedValue, ...], ...] = ()  # every inner tuple must have a match
    types: tuple[CodedValue, ...] = ()
    practices: tuple[CodedValue, ...] = ()

    @property
    def id(self) -> str:
        return FIND_BY_REFERENCE if self.references else FIND_DOCUMENTS


class DocumentEntry(NamedTuple):
    """A registry's metadata for one document. An attribute that the registry leaves out is empty."""

    unique_id: str
    repository: str
    home: str = ""  # a bare OID
    patient: str = ""  # the bare id
    patient_domain: str = ""
    hash: str = ""
    size: int | None = None
    title: str = ""
    start_time: str = ""  # UTC
    references: tuple[ReferenceId, ...] = ()
    events: tuple[CodedValue, ...] = ()
    types: tuple[CodedValue, ...] = ()
    practices: tuple[CodedValue, ...] = ()
    patient_name: str = ""  # this and the next two are in DICOM's form
    birth_date: str = ""
    sex: str = ""

    @property
    def studies(self) -> list[str]:
        return [each.id for each in self.references if each.kind == STUDY]

    @property
    def accessions(self) -> list[ReferenceId]:
        return [each for each in self.references if each.kind == ACCESSION]

    @property
    def modalities(self) -> list[str]:
        """The event codes of DICOM's scheme, less the numeric ones, which are anatomic regions."""
        return [c.code for c in self.events if c.scheme in (DCM, "DCM") and not c.code.isdigit()]


def _escaped_hl7(text: str) -> str:
    return text.translate(HL7_ESCAPES)


def _quoted(text: str) -> str:
    if not text.isprintable():
        raise Refusal(400, "a value for the registry holds a control or invisible character")
    return "'" + text.replace("'", "''") + "'"


def _slot(name: str, values: Sequence[str]) -> str:
    if any(len(value) > _MAX_VALUE_LENGTH for value in values):
        raise Refusal(
            400, f"a value is too long for the registry, which takes {_MAX_VALUE_LENGTH} characters"
        )
    inner = "".join(f"<rim:Value>{escaped(value)}</rim:Value>" for value in values)
    slot = f'<rim:Slot name="$XDSDocumentEntry{name}"><rim:ValueList>{inner}</rim:ValueList></rim:Slot>'
    return slot if values else ""


def _list_slot(name: str, items: Sequence[str]) -> str:
    return _slot(name, [f"({_quoted(item)})" for item in items])


def _code_slot(name: str, codes: Sequence[CodedValue]) -> str:
    return _list_slot(name, [f"{_escaped_hl7(each.code)}^^{_escaped_hl7(each.scheme)}" for each in codes])


def query_body(query: StoredQuery, domain: str) -> str:
    """Return the content of the request's Body, for a patient of the assigning authority `domain`.

    Raises a 400 `Refusal` for a value that a registry cannot be given.
    """
    times = {"ServiceStartTimeFrom": query.time_from, "ServiceStopTimeTo": query.time_to}
    if not all(time.isascii() and time.isdigit() for time in times.values() if time):
        raise Refusal(400, "a time for the registry must be digits")
    slots = [
        _slot("PatientId", [_quoted(f"{_escaped_hl7(query.patient)}^^^&{domain}&ISO")]),
        _list_slot("Status", [_APPROVED]),
        _code_slot("FormatCode", [CodedValue(KOS_FORMAT, "1.2.840.10008.2.6.1")]),
        _list_slot("ReferenceIdList", [each.cxi for each in query.references]),
        *(_slot(name, [time]) for name, time in times.items() if time),
        *(_code_slot("EventCodeList", codes) for codes in query.events),
        _code_slot("TypeCode", query.types),
        _code_slot("PracticeSettingCode", query.practices),
    ]
    return (
        f'<q:AdhocQueryRequest xmlns:q="{_EBXML}:query:3.0" xmlns:rim="{_EBXML}:rim:3.0">'
        '<q:ResponseOption returnType="LeafClass" returnComposedObjects="true"/>'
        f'<rim:AdhocQuery id="{query.id}">{"".join(slots)}</rim:AdhocQuery></q:AdhocQueryRequest>'
    )


def read_cxi(text: str) -> ReferenceId:
    """Parse an HL7 CX or CXi value. Missing components are empty."""
    identifier, _, _, authority, kind, *_ = f"{text}^^^^".split("^")
    namespace, issuer, *_ = f"{authority}&".split("&")
    return ReferenceId(hl7_unescaped(identifier), kind, hl7_unescaped(issuer), hl7_unescaped(namespace))


def _person_name(xpn: str) -> str:
    """Convert an HL7 XPN field's first repetition to DICOM's form, where the prefix precedes the suffix."""
    family, given, middle, suffix, prefix, *_ = f"{xpn.partition('~')[0]}^^^^".split("^")
    return "^".join(map(hl7_unescaped, (family.partition("&")[0], given, middle, prefix, suffix))).rstrip("^")


class QueryResponseReader:
    """The `BodyHandler` for an AdhocQueryResponse, which collects its status, error codes and entries.

    Deprecated entries are dropped. Those that cannot be used are only counted, in `unusable`, as are those
    beyond `max_entries`, in `surplus`. Call `finish` after the envelope's end: it raises `SoapFault` if there
    was no known status.
    """

    def __init__(self, max_entries: int) -> None:
        self.status = ""  # Success, PartialSuccess or Failure, under whichever prefix
        self.entries: list[DocumentEntry] = []
        self.errors: list[str] = []  # only codes, since an error's text may name hosts or the patient
        self.unusable = 0  # entries that are too large, or do not say where a document is
        self.surplus = 0
        self._max_entries = max_entries
        self._begin_entry({})

    def _begin_entry(self, attributes: dict[str, str]) -> None:
        self._home = bare(attributes.get("home", "").strip())
        self._slots: dict[str, list[str]] = {}
        self._ids: dict[str, str] = {}
        self._codes: list[tuple[str, CodedValue]] = []
        self._slot = self._title = ""
        self._deprecated = attributes.get("status", "").strip().endswith("Deprecated")
        self._elements = 0

    def element_started(self, path: list[str], attributes: dict[str, str]) -> None:
        def attribute(name: str) -> str:
            return attributes.get(name, "").strip()

        if path[0] != _ROOT:
            raise SoapFault("the body is not an AdhocQueryResponse")
        if len(path) == 1:
            self.status = attribute("status").rpartition(":")[2]
        elif path[-1] == "registryerror":
            code = attribute("errorCode") if _ERROR_CODE.match(attribute("errorCode")) else "another error"
            if code not in self.errors and len(self.errors) < 8:
                self.errors.append(code)
        elif path == _ENTRY:
            self._begin_entry(attributes)
        elif path[:3] == _ENTRY:
            self._elements += 1
            if self._oversized:
                return
            match path[3:]:
                case [*_, "slot"]:
                    self._slot = attribute("name")
                case ["name", "localizedstring"]:
                    self._title = attribute("value")
                case ["externalidentifier"]:
                    self._ids[attribute("identificationScheme").lower()] = attribute("value")
                case ["classification"]:
                    coded = CodedValue(attribute("nodeRepresentation"), "")
                    self._codes.append((attribute("classificationScheme").lower(), coded))
                case ["classification", "name", "localizedstring"]:
                    self._update_last_code(meaning=attribute("value"))

    @property
    def _oversized(self) -> bool:
        return self._elements > _MAX_ENTRY_ELEMENTS

    def _update_last_code(self, **changes: str) -> None:
        kind, coded = self._codes[-1]
        self._codes[-1] = kind, coded._replace(**changes)

    def consume_text(self, path: list[str], text: str) -> bool:
        return False

    def element_ended(self, path: list[str], text: str) -> None:
        if path == _ENTRY:
            if not self._deprecated:
                self._end_entry()
        elif path[:3] == _ENTRY and path[-1] == "value" and not self._oversized:
            if path[3] == "slot":
                self._slots.setdefault(self._slot, []).append(text)
            elif path[3] == "classification" and self._slot == "codingScheme":
                self._update_last_code(scheme=bare(text))

    def _end_entry(self) -> None:
        def slot(name: str) -> str:
            return self._slots.get(name, [""])[0]

        def codes(wanted: str) -> tuple[CodedValue, ...]:
            return tuple(coded for kind, coded in self._codes if kind == wanted)

        lines = reversed(self._slots.get("sourcePatientInfo", []))
        info = {name: value for name, _, value in (line.partition("|") for line in lines)}
        patient, size = read_cxi(self._ids.get(_PATIENT_ID, "")), slot("size")
        entry = DocumentEntry(
            unique_id=self._ids.get(_UNIQUE_ID, ""),
            repository=bare(slot("repositoryUniqueId")),
            home=self._home,
            patient=patient.id,
            patient_domain=patient.issuer,
            hash=slot("hash").lower(),
            size=int(size) if re.fullmatch("[0-9]{1,18}", size) else None,
            title=self._title,
            start_time=slot("serviceStartTime"),
            references=tuple(map(read_cxi, self._slots.get(_REFERENCES, ()))),
            events=codes(_EVENT),
            types=codes(_TYPE),
            practices=codes(_PRACTICE),
            patient_name=_person_name(info.get("PID-5", "")),
            birth_date=info.get("PID-7", "")[:8],
            sex=info.get("PID-8", ""),
        )
        if not entry.unique_id or not entry.repository or self._oversized:
            self.unusable += 1
        elif len(self.entries) < self._max_entries:
            self.entries.append(entry)
        else:
            self.surplus += 1

    def finish(self) -> None:
        if self.status not in ("Success", "PartialSuccess", "Failure"):
            raise SoapFault("the body has no AdhocQueryResponse with a known status")
