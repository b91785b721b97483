"""Records as DICOM PS3.15 A.5 audit messages, each on one line. No I/O."""

import re
import time
from binascii import b2a_base64
from functools import lru_cache
from typing import Any, TypeVar

from msgspec import Struct, structs

from xcwado.audit.events import (
    Access,
    ActivityEvent,
    AuditedPatient,
    LogUsedEvent,
    LookupEvent,
    Origin,
    Party,
    QueryEvent,
    Record,
    SecurityAlert,
    TransferEvent,
    User,
)
from xcwado.text import HL7_ESCAPES

UNKNOWN_PATIENT = "<unknown>"

# What XML 1.0 cannot hold, what ends a line, and what turns a terminal's text around.
_SPECIAL = re.compile('[&<>"\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]')
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
_UID = re.compile(r"[0-9.]{1,64}\Z")
_CODED_FIELDS = frozenset({"kind", "change", "transaction", "upstream_transaction"})
_IP_ADDRESS = re.compile(r"[0-9.]+\Z|.*:")


def _escaped(found: re.Match[str]) -> str:
    return _ENTITIES.get(found[0]) or ascii(found[0])[1:-1]


def _text(value: str) -> str:
    return _SPECIAL.sub(_escaped, value)


def _code(element: str, code: str, meaning: str, system: str = "DCM") -> str:
    return f'<{element} csd-code="{code}" codeSystemName="{system}" originalText="{meaning}"/>'


_TRANSFERRED = _code("EventID", "110104", "DICOM Instances Transferred")
_ACCESSED = _code("EventID", "110103", "DICOM Instances Accessed")
_ACTIVITY = _code("EventID", "110100", "Application Activity")
_ALERT = _code("EventID", "110113", "Security Alert")
_LOG_USED = _code("EventID", "110101", "Audit Log Used")
_QUERY = _code("EventID", "110112", "Query")
_IMPORT = _code("EventID", "110107", "Import")
_TYPES = {
    "ITI-18": _code("EventTypeCode", "ITI-18", "Registry Stored Query", "IHE Transactions"),
    "ITI-43": _code("EventTypeCode", "ITI-43", "Retrieve Document Set", "IHE Transactions"),
    "ITI-67": _code("EventTypeCode", "ITI-67", "Find Document References", "IHE Transactions"),
    "ITI-68": _code("EventTypeCode", "ITI-68", "Retrieve Document", "IHE Transactions"),
    "ITI-78": _code("EventTypeCode", "ITI-78", "Mobile Patient Demographics Query", "IHE Transactions"),
    "RAD-69": _code("EventTypeCode", "RAD-69", "Retrieve Imaging Document Set", "IHE Transactions"),
    "RAD-75": _code(
        "EventTypeCode", "RAD-75", "Cross Gateway Retrieve Imaging Document Set", "IHE Transactions"
    ),
    "RAD-129": _code("EventTypeCode", "RAD-129", "QIDO-RS Query", "IHE Transactions"),
    "RAD-160": _code("EventTypeCode", "RAD-160", "Cross-Community WADO-RS Retrieve", "IHE Transactions"),
    "RAD-107": _code("EventTypeCode", "RAD-107", "WADO-RS Retrieve", "IHE Transactions"),
    "start": _code("EventTypeCode", "110120", "Application Start"),
    "stop": _code("EventTypeCode", "110121", "Application Stop"),
    "authentication": _code("EventTypeCode", "110126", "Node Authentication"),
    "authorization": _code("EventTypeCode", "110132", "Use of Restricted Function"),
    "configuration": _code("EventTypeCode", "110129", "Security Configuration"),
    "recording": _code("EventTypeCode", "110133", "Audit Recording Stopped"),
}
_APPLICATION = _code("RoleIDCode", "110150", "Application")
_LAUNCHER = _code("RoleIDCode", "110151", "Application Launcher")
_DESTINATION = _code("RoleIDCode", "110152", "Destination Role ID")
_SOURCE = _code("RoleIDCode", "110153", "Source Role ID")
_STUDY_UID = _code("ParticipantObjectIDTypeCode", "110180", "Study Instance UID")
_PATIENT_NUMBER = _code("ParticipantObjectIDTypeCode", "2", "Patient Number", "RFC-3881")
_REPORT_NUMBER = _code("ParticipantObjectIDTypeCode", "9", "Report Number", "RFC-3881")
_URI = _code("ParticipantObjectIDTypeCode", "12", "URI", "RFC-3881")
_NODE_ID = _code("ParticipantObjectIDTypeCode", "110182", "Node ID")


@lru_cache(maxsize=4)
def _second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


@lru_cache(maxsize=1)  # a record's messages and their headers all ask for the same
def timestamp(seconds: float) -> str:
    """Format seconds since the epoch as ISO 8601 in UTC, to the millisecond."""
    return f"{_second(int(seconds))}.{int(seconds % 1 * 1000):03d}Z"


def encode(record: Record, max_bytes: int) -> list[bytes]:
    """Return the one or two messages for a record, in UTF-8. Long text is cut until each fits `max_bytes`."""
    keep = 1024
    while True:
        messages = list(map(str.encode, _messages(record)))
        if max(map(len, messages)) <= max_bytes or keep < 4:
            return messages
        record, keep = _shortened(record, keep), keep // 2


V = TypeVar("V", bound=Struct)


def _shortened(value: V, keep: int) -> V:
    """Return a copy with each text cut to `keep` characters, and each list cut in proportion."""
    changes: dict[str, Any] = {}
    for name, field in structs.asdict(value).items():
        if isinstance(field, Struct):
            changes[name] = _shortened(field, keep)
        elif isinstance(field, str) and len(field) > keep and name not in _CODED_FIELDS:
            changes[name] = field[:keep] + "..."
        elif name == "purposes":
            changes[name] = tuple(_shortened(code, keep) for code in field[: max(keep // 64, 1)])
        elif name == "counts":
            # The total stays true: the rest are counted as of unknown class.
            known = [pair for pair in field if _UID.match(pair[0])][: keep // 8]
            rest = sum(n for _, n in field) - sum(n for _, n in known)
            changes[name] = (*known, ("", rest)) if rest else tuple(known)
    return structs.replace(value, **changes)


def _messages(record: Record) -> list[str]:
    event, origin = record.event, record.origin
    if isinstance(event, TransferEvent):
        return _retrieval(record, event)
    if isinstance(event, LookupEvent):
        return [_lookup(record, event)]
    node = Party(origin.source_id, origin.host)
    if isinstance(event, QueryEvent):
        access = event.access
        head = _identification(
            record, "E", event.outcome, _QUERY + _TYPES[access.transaction], event.description, access.user
        )
        participants = _participant(access.requester, _SOURCE, True, 0, access.user) + _participant(
            access.gateway, _DESTINATION, False, origin.pid
        )
        objects = _query(access.transaction, event.name, event.text, _access_details(access))
        objects += _patient(event.patient, False) if event.patient else ""
    elif isinstance(event, ActivityEvent):
        head = _identification(record, "E", 0, _ACTIVITY + _TYPES[event.change], "")
        launcher = _participant(Party(event.user), _LAUNCHER, True) if event.user else ""
        participants, objects = _participant(node, _APPLICATION, False, origin.pid) + launcher, ""
    elif isinstance(event, LogUsedEvent):
        head = _identification(record, "R", 0, _LOG_USED, event.description)
        participants = _participant(Party(event.user, origin.host), "", True, origin.pid)
        objects = _object(event.uri, 2, 13, _URI, "Security Audit Log", "")
    else:
        codes = _ALERT + _TYPES[event.kind]
        head = _identification(record, "E", event.outcome, codes, event.description, event.user)
        peer = _participant(event.peer, "", False, 0, event.user) if event.peer else ""
        participants = _participant(node, "", False, origin.pid) + peer
        objects = _alert_subject(event, event.peer or node)
    return [_message(head, participants, origin, objects)]


def _retrieval(record: Record, event: TransferEvent) -> list[str]:
    """Roles follow the direction of the images: whoever sends them is the source."""
    access, origin = event.access, record.origin
    requester = _participant(access.requester, _DESTINATION, True, 0, access.user)
    objects = _study(event) + _patient(event.patient, event.inferred)
    messages = []
    if access.accessed and access.upstream is not None:
        codes = _ACCESSED + _TYPES[access.upstream_transaction]
        head = _identification(record, "R", event.outcome, codes, event.description, access.user)
        messages.append(
            _message(head, _participant(access.upstream, _SOURCE, False) + requester, origin, objects)
        )
    if access.transferred:
        codes = _TRANSFERRED + _TYPES[access.transaction]
        head = _identification(record, "R", event.outcome, codes, event.description, access.user)
        gateway = _participant(access.gateway, _SOURCE, False, origin.pid)
        messages.append(_message(head, gateway + requester, origin, objects))
    return messages


def _lookup(record: Record, event: LookupEvent) -> str:
    """The source is whoever sends the query, or the document."""
    details = _detail("Repository Unique Id", event.repository)
    details += _detail("ihe:homeCommunityID", event.community and f"urn:oid:{event.community}")
    details += _detail("RequestID", event.request_id)
    if event.query:
        action, code, ours, theirs = "E", _QUERY, _SOURCE, _DESTINATION
        objects = _query(event.transaction, event.name, event.query, details)
    else:
        action, code, ours, theirs = "C", _IMPORT, _DESTINATION, _SOURCE
        objects = _object(event.name, 2, 3, _REPORT_NUMBER, event.name, details)
    codes = code + _TYPES[event.transaction]
    head = _identification(record, action, event.outcome, codes, event.description, event.user)
    participants = _participant(event.asker, ours, True, record.origin.pid, event.user)
    if event.user is not None:  # IHE's Human Requestor; PS3.15 lets only one participant be the requestor
        participants += _participant(Party(event.user.subject), "", False, 0, event.user)
    participants += _participant(event.server, theirs, False)
    objects += _patient(event.patient, False) if event.patient else ""
    return _message(head, participants, record.origin, objects)


def _message(identification: str, participants: str, origin: Origin, objects: str) -> str:
    return f"<AuditMessage>{identification}{participants}{_audit_source(origin)}{objects}</AuditMessage>"


def _identification(
    record: Record, action: str, outcome: int, codes: str, description: str, user: User | None = None
) -> str:
    if description:
        codes += f"<EventOutcomeDescription>{_text(description)}</EventOutcomeDescription>"
    if user is not None:
        for purpose in user.purposes:
            code, meaning, system = purpose.code, purpose.meaning or purpose.code, purpose.system or "unknown"
            codes += _code("PurposeOfUse", _text(code), _text(meaning), _text(system))
    return (
        f'<EventIdentification EventActionCode="{action}" EventDateTime="{timestamp(record.time)}" '
        f'EventOutcomeIndicator="{outcome}">{codes}</EventIdentification>'
    )


@lru_cache(maxsize=256)
def _participant(party: Party, role: str, requestor: bool, pid: int = 0, user: User | None = None) -> str:
    attributes = f'UserID="{_text(party.id)}"'
    if alternative := pid or party.fingerprint:
        attributes += f' AlternativeUserID="{alternative}"'
    if user is not None:  # in IUA's form
        attributes += f' UserName="{_text(f"{user.audience}<{user.subject}@{user.issuer}>")}"'
    attributes += f' UserIsRequestor="{"true" if requestor else "false"}"'
    if party.address:
        kind = 2 if _IP_ADDRESS.match(party.address) else 1
        attributes += f' NetworkAccessPointID="{_text(party.address)}" NetworkAccessPointTypeCode="{kind}"'
    return f"<ActiveParticipant {attributes}>{role}</ActiveParticipant>"


@lru_cache(maxsize=16)
def _audit_source(origin: Origin) -> str:
    return (
        f'<AuditSourceIdentification AuditEnterpriseSiteID="urn:oid:{_text(origin.community)}" '
        f'AuditSourceID="{_text(origin.source_id)}">'
        f"{_code('AuditSourceTypeCode', '4', 'Application Server Process')}</AuditSourceIdentification>"
    )


def _base64(text: str) -> str:
    return b2a_base64(text.encode(), newline=False).decode()


def _detail(kind: str, value: str) -> str:
    return f'<ParticipantObjectDetail type="{kind}" value="{_base64(value)}"/>' if value else ""


def _object(identifier: str, kind: int, role: int, id_type: str, name: str, rest: str) -> str:
    return (
        f'<ParticipantObjectIdentification ParticipantObjectID="{_text(identifier)}" '
        f'ParticipantObjectTypeCode="{kind}" ParticipantObjectTypeCodeRole="{role}">{id_type}'
        f"<ParticipantObjectName>{_text(name)}</ParticipantObjectName>{rest}"
        "</ParticipantObjectIdentification>"
    )


@lru_cache(maxsize=64)
def _route_details(community: str, requesting: str, location: str, resource: str) -> str:
    return (
        _detail("ihe:homeCommunityID", f"urn:oid:{community}")
        + _detail("RequestingCommunityID", requesting and f"urn:oid:{requesting}")
        + _detail("RetrieveLocationUID", location)
        + _detail("Resource", resource)
    )


def _access_details(access: Access) -> str:
    details = _route_details(access.community, access.requesting_community, access.location, access.resource)
    if access.series:
        details += _detail("SeriesInstanceUID", access.series) + _detail("SOPInstanceUID", access.instance)
    if access.user is not None:
        details += _detail("UserDisplayName", access.user.name)
    if access.reply_to:
        details += _detail("ReplyTo", access.reply_to)
    return details + _detail("RequestID", access.request_id)


def _query(transaction: str, name: str, text: str, details: str) -> str:
    kind = _TYPES[transaction].replace("EventTypeCode", "ParticipantObjectIDTypeCode")
    return (
        f'<ParticipantObjectIdentification ParticipantObjectID="{_text(name)}" '
        f'ParticipantObjectTypeCode="2" ParticipantObjectTypeCodeRole="24">{kind}'
        f"<ParticipantObjectQuery>{_base64(text)}</ParticipantObjectQuery>"
        f"{_detail('QueryEncoding', 'UTF-8')}{details}"
        "</ParticipantObjectIdentification>"
    )


def _study(event: TransferEvent) -> str:
    access, counts = event.access, event.counts
    rest = _access_details(access)
    if event.requests > 1:
        rest += _detail("Requests", str(event.requests)) + _detail("FirstRequestTime", timestamp(event.since))
    if counts:
        rest += "<ParticipantObjectDescription>"
        for sop_class, count in counts:
            uid = f'UID="{_text(sop_class)}" ' if sop_class else ""
            rest += f'<SOPClass {uid}NumberOfInstances="{count}"/>'
        rest += "</ParticipantObjectDescription>"
    return _object(access.study, 2, 3, _STUDY_UID, access.study, rest)


@lru_cache(maxsize=64)
def _patient(patient: AuditedPatient | None, inferred: bool) -> str:
    identifier = _cx(patient) if patient and patient.id else UNKNOWN_PATIENT
    note = _detail("PatientKnownFrom", "another answer about these images" if inferred else "")
    return _object(identifier, 1, 1, _PATIENT_NUMBER, (patient and patient.name) or identifier, note)


def _cx(patient: AuditedPatient) -> str:
    """HL7 v2's form of a patient identifier: id^^^issuer&universal id&its type."""
    authority = (patient.issuer, patient.universal_id, patient.universal_id_type)
    joined = "&".join(part.translate(HL7_ESCAPES) for part in authority).rstrip("&")
    return patient.id.translate(HL7_ESCAPES) + (f"^^^{joined}" if joined else "")


def _alert_subject(alert: SecurityAlert, party: Party) -> str:
    details = _detail("Alert Description", alert.description) + _detail("RequestID", alert.request_id)
    return _object(party.address or party.id, 2, 13, _NODE_ID, party.id, details)
