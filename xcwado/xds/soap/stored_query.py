"""The requests of a Document Consumer: ITI-18's stored queries, and ITI-43."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xcwado.refusal import Refusal
from xcwado.text import HL7_ESCAPES, escaped
from xcwado.xds.soap.names import XDS, Transaction

_QUERY, _RETRIEVE = "urn:ihe:iti:2007:RegistryStoredQuery", "urn:ihe:iti:2007:RetrieveDocumentSet"
ITI_18 = Transaction("ITI-18", _QUERY, f"{_QUERY}Response", mtom=False)
ITI_43 = Transaction("ITI-43", _RETRIEVE, f"{_RETRIEVE}Response")

FIND_DOCUMENTS = "urn:uuid:14d4debf-8f97-4251-9a74-a90016b0af0d"
FIND_BY_REFERENCE = "urn:uuid:12941a89-e02e-4be5-967c-ce4bfc8fe492"
ACCESSION = "urn:ihe:iti:xds:2013:accession"
STUDY = "urn:ihe:iti:xds:2016:studyInstanceUID"
DCM = "1.2.840.10008.2.16.4"
KOS_FORMAT = "1.2.840.10008.5.1.4.1.1.88.59"

_APPROVED = "urn:oasis:names:tc:ebxml-regrep:StatusType:Approved"
_EBXML = "urn:oasis:names:tc:ebxml-regrep:xsd"
_LONGEST_VALUE = 256


class CodedValue(NamedTuple):
    code: str
    scheme: str
    meaning: str = ""


class ReferenceId(NamedTuple):
    """An item of a referenceIdList."""

    id: str
    kind: str  # such as ACCESSION or STUDY
    issuer: str = ""  # an OID
    namespace: str = ""  # the issuer's local name

    @property
    def cxi(self) -> str:
        authority = _hl7(self.namespace) + (f"&{_hl7(self.issuer)}&ISO" if self.issuer else "")
        return f"{_hl7(self.id)}^^^{authority}^{self.kind}"


class StoredQuery(NamedTuple):
    """For the approved manifests of one patient. Within a tuple, any one value may match."""

    patient: str  # the bare id, in the affinity domain
    references: tuple[ReferenceId, ...] = ()
    time_from: str = ""  # UTC, YYYY[MM[DD[hh[mm[ss]]]]]
    time_to: str = ""  # exclusive
    events: tuple[tuple[CodedValue, ...], ...] = ()  # each of these must match
    types: tuple[CodedValue, ...] = ()
    practices: tuple[CodedValue, ...] = ()

    @property
    def id(self) -> str:
        return FIND_BY_REFERENCE if self.references else FIND_DOCUMENTS


def _hl7(text: str) -> str:
    return text.translate(HL7_ESCAPES)


def _quoted(text: str) -> str:
    if not text.isprintable():
        raise Refusal(400, "a value for the registry holds a control or invisible character")
    return "'" + text.replace("'", "''") + "'"


def _slot(name: str, values: Sequence[str]) -> str:
    if any(len(value) > _LONGEST_VALUE for value in values):
        raise Refusal(400, f"a value is too long for the registry, which takes {_LONGEST_VALUE} characters")
    inner = "".join(f"<rim:Value>{escaped(value)}</rim:Value>" for value in values)
    slot = f'<rim:Slot name="$XDSDocumentEntry{name}"><rim:ValueList>{inner}</rim:ValueList></rim:Slot>'
    return slot if values else ""


def _list(name: str, items: Sequence[str]) -> str:
    return _slot(name, [f"({_quoted(item)})" for item in items])


def _codes(name: str, codes: Sequence[CodedValue]) -> str:
    return _list(name, [f"{_hl7(each.code)}^^{_hl7(each.scheme)}" for each in codes])


def query_body(query: StoredQuery, domain: str) -> str:
    """Raises a 400 Refusal for a value that a registry cannot be given."""
    times = {"ServiceStartTimeFrom": query.time_from, "ServiceStopTimeTo": query.time_to}
    if not all(time.isascii() and time.isdigit() for time in times.values() if time):
        raise Refusal(400, "a time for the registry must be digits")
    slots = [
        _slot("PatientId", [_quoted(f"{_hl7(query.patient)}^^^&{domain}&ISO")]),
        _list("Status", [_APPROVED]),
        _codes("FormatCode", [CodedValue(KOS_FORMAT, "1.2.840.10008.2.6.1")]),
        _list("ReferenceIdList", [each.cxi for each in query.references]),
        *(_slot(name, [time]) for name, time in times.items() if time),
        *(_codes("EventCodeList", codes) for codes in query.events),
        _codes("TypeCode", query.types),
        _codes("PracticeSettingCode", query.practices),
    ]
    return (
        f'<q:AdhocQueryRequest xmlns:q="{_EBXML}:query:3.0" xmlns:rim="{_EBXML}:rim:3.0">'
        '<q:ResponseOption returnType="LeafClass" returnComposedObjects="true"/>'
        f'<rim:AdhocQuery id="{query.id}">{"".join(slots)}</rim:AdhocQuery></q:AdhocQueryRequest>'
    )


def retrieve_body(home: str, repository: str, document: str) -> Iterator[str]:
    yield f'<x:RetrieveDocumentSetRequest xmlns:x="{XDS}"><x:DocumentRequest>'
    if home:
        yield f"<x:HomeCommunityId>urn:oid:{escaped(home)}</x:HomeCommunityId>"
    yield f"<x:RepositoryUniqueId>{escaped(repository)}</x:RepositoryUniqueId>"
    yield f"<x:DocumentUniqueId>{escaped(document)}</x:DocumentUniqueId>"
    yield "</x:DocumentRequest></x:RetrieveDocumentSetRequest>"
