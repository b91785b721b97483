"""A DICOM audit message as a FHIR R4 AuditEvent, which has the same structure under other names. No I/O.

MHD's transactions have AuditEvent profiles of their own, so their events are reshaped to fit those.
"""

from binascii import a2b_base64
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from xcwado.dicom.uid import VALID_OID
from xcwado.text import hl7_unescaped

Json = dict[str, Any]

_TERMINOLOGY = "http://terminology.hl7.org/CodeSystem/"
_SYSTEMS = {
    "DCM": "http://dicom.nema.org/resources/ontology/DCM",
    "IHE Transactions": "urn:ihe:event-type-code",
    "RFC-3881": "urn:ietf:rfc:3881",
}
_NUMBER_OF_INSTANCES = "http://hl7.org/fhir/StructureDefinition/auditevent-NumberOfInstances"
_REQUEST_ID = {
    "system": "https://profiles.ihe.net/ITI/BALP/CodeSystem/BasicAuditEntityType",
    "code": "XrequestId",
}
_RESTFUL = {"ITI-67": ("search", "E"), "ITI-68": ("read", "R")}  # the interaction and the action


def _present(**fields: object) -> Json:
    """Drop the empty fields, since FHIR allows none."""
    return {name: value for name, value in fields.items() if value is False or value}


def audit_event(message: bytes) -> Json:
    """Convert a message from `dicom_xml.encode`. It is not meant for the messages of other products."""
    root = fromstring(message)
    [event] = root.findall("EventIdentification")
    [source] = root.findall("AuditSourceIdentification")
    converted = _present(
        resourceType="AuditEvent",
        type=_codings(event, "EventID")[0],
        subtype=_codings(event, "EventTypeCode"),
        action=event.get("EventActionCode"),
        recorded=event.get("EventDateTime"),
        outcome=event.get("EventOutcomeIndicator"),
        outcomeDesc=event.findtext("EventOutcomeDescription"),
        purposeOfEvent=[{"coding": [coding]} for coding in _codings(event, "PurposeOfUse")],
        agent=[_agent(participant) for participant in root.findall("ActiveParticipant")],
        source={
            "site": source.get("AuditEnterpriseSiteID"),
            "observer": {"identifier": {"value": source.get("AuditSourceID")}},
            "type": [{"system": _TERMINOLOGY + "security-source-type", "code": "4"}],
        },
        entity=[_entity(item) for item in root.findall("ParticipantObjectIdentification")],
    )
    transaction = next(
        (each["code"] for each in converted.get("subtype", ()) if each["code"] in _RESTFUL), ""
    )
    return _as_restful(converted, *_RESTFUL[transaction]) if transaction else converted


def _as_restful(event: Json, interaction: str, action: str) -> Json:
    """Fit an event to MHD's profiles for a consumer, which build on BALP's PatientQuery and PatientRead."""
    client, *others = event["agent"]
    # The client must be the very observer, so the name that it had becomes the display of both.
    observer = event["source"]["observer"] | {"display": client["who"]["identifier"]["value"]}
    entities = []
    for entity in event["entity"]:
        # A query's entity may have neither `what` nor `detail`, and the request id has an entity of its own.
        entities.append(
            {key: entity[key] for key in ("type", "role", "query")} if "query" in entity else entity
        )
        entities += [
            {"type": _REQUEST_ID, "what": {"identifier": {"value": detail["valueString"]}}}
            for detail in entity.get("detail", ())
            if detail["type"] == "RequestID"
        ]
    subtype = {
        "system": "http://hl7.org/fhir/restful-interaction",
        "code": interaction,
        "display": interaction,
    }
    return event | {
        "type": {"system": _TERMINOLOGY + "audit-event-type", "code": "rest", "display": "Restful Operation"},
        "subtype": [subtype, *event["subtype"]],
        "action": action,
        "agent": [client | {"who": observer}, *others],
        "source": event["source"] | {"observer": observer},
        "entity": entities,
    }


def _system(name: str) -> str:
    """Return a coding's system as a URI. A token's purposes of use come with a URI, an OID, or anything."""
    return _SYSTEMS.get(name) or (f"urn:oid:{name}" if VALID_OID.match(name) else "%20".join(name.split()))


def _codings(parent: Element, name: str) -> list[Json]:
    return [
        {
            "system": _system(code.attrib["codeSystemName"]),
            "code": code.get("csd-code"),
            "display": code.get("originalText"),
        }
        for code in parent.findall(name)
    ]


def _agent(participant: Element) -> Json:
    return _present(
        type=_present(coding=_codings(participant, "RoleIDCode")),
        who={"identifier": {"value": participant.get("UserID")}},
        altId=participant.get("AlternativeUserID"),
        name=participant.get("UserName"),
        requestor=participant.get("UserIsRequestor") == "true",
        network=_present(
            address=participant.get("NetworkAccessPointID"),
            type=participant.get("NetworkAccessPointTypeCode"),
        ),
    )


def _entity(item: Element) -> Json:
    kinds = _codings(item, "ParticipantObjectIDTypeCode")
    value, role = item.attrib["ParticipantObjectID"], item.get("ParticipantObjectTypeCodeRole")
    if role == "1":
        identifier = _patient_identifier(value)
    elif kinds[0]["code"] == "110180" and VALID_OID.match(value):
        identifier = {"system": "urn:dicom:uid", "value": f"urn:oid:{value}"}
    else:
        identifier = {"value": value}
    details = [
        {"type": detail.get("type"), "valueString": a2b_base64(detail.attrib["value"]).decode()}
        for detail in item.findall("ParticipantObjectDetail")
    ]
    # R4's own extension has room for one SOP class, so each count is a detail.
    counts = {
        entry.get("UID", "unknown"): int(entry.attrib["NumberOfInstances"]) for entry in item.iter("SOPClass")
    }
    details += [{"type": f"SOPClass {uid}", "valueString": str(count)} for uid, count in counts.items()]
    return _present(
        extension=counts and [{"url": _NUMBER_OF_INSTANCES, "valueInteger": sum(counts.values())}],
        what={"identifier": {"type": {"coding": kinds}, **identifier}},
        type={"system": _TERMINOLOGY + "audit-entity-type", "code": item.get("ParticipantObjectTypeCode")},
        role={"system": _TERMINOLOGY + "object-role", "code": role},
        name=item.findtext("ParticipantObjectName"),
        query=item.findtext("ParticipantObjectQuery"),
        detail=details,
    )


def _patient_identifier(cx: str) -> Json:
    identifier, _, authority = cx.partition("^^^")
    parts = (identifier, *authority.split("&"), "", "")
    value, issuer, universal_id, kind, *_ = map(hl7_unescaped, parts)
    is_oid = kind == "ISO" and VALID_OID.match(universal_id)
    return _present(
        system=(is_oid and f"urn:oid:{universal_id}") or None,
        value=value,
        assigner=_present(display=issuer or ("" if is_oid else universal_id)),
    )
