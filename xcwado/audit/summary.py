"""Reading the main facts from a DICOM audit message, ours or another product's. No I/O."""

import re
from base64 import b64decode
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError, fromstring

from xcwado.dicom.uid import bare
from xcwado.text import hl7_unescaped, printable

ACCESSED, TRANSFERRED = "110103", "110104"

_EVENTS = {ACCESSED: "accessed", TRANSFERRED: "transferred", "110113": "alert", "110101": "audit log used"}
_ACTIVITIES = {"110120": "started", "110121": "stopped"}
_OUTCOMES = {0: "ok", 4: "minor failure", 8: "serious failure", 12: "major failure"}
_STUDY_UID, _PATIENT_NUMBER, _NODE_ID = "110180", "2", "110182"

_ROOT = re.compile(r"<((?:[\w.-]{1,64}:)?AuditMessage)[\s>#]")
_ENCODING = re.compile(rb"""<\?xml [^>]{0,64}encoding=["']([\w-]{1,32})["']""")
_RSYSLOG_WHITESPACE = re.compile(r"(?<!&)#01[125]")
_COMMON_NAME = re.compile(r"(?:^|[,/+]) ?CN=((?:\\.|[^,/+\\])+)")
_IUA_USER = re.compile(r"[^<]*<(.*)>\Z", re.DOTALL)


class NotAuditMessage(ValueError):
    """The error for text that holds no usable audit message. It says why, and quotes none of the text."""


@dataclass(frozen=True)
class RecordSummary:
    """The main facts of one audit message. The field names are keys of `audit tail --json`.

    What the message does not say is empty or None. Text is as it came, so show it through `printable`.
    """

    when: datetime | None = None  # in UTC
    event: str = ""  # a word or two
    event_code: str = ""
    event_type: str = ""  # the transaction's or the subtype's code
    outcome: int | None = None
    description: str = ""
    who: str = ""  # the requester, or the node that an alert is about
    user: str = ""  # behind the requester, as subject@issuer
    address: str = ""
    from_community: str = ""  # communities are bare OIDs
    holding_community: str = ""
    recording_community: str = ""
    recorder: str = ""
    patient_id: str = ""
    patient_issuer: str = ""
    patient_name: str = ""
    study: str = ""
    count: int | None = None
    request_id: str = ""
    resource: str = ""
    requests: int | None = None  # if several are folded into this
    query: str = ""
    purposes: tuple[str, ...] = ()  # purposes of use
    # Our records have one patient and one study; other products' may have more.
    other_patient_ids: tuple[str, ...] = ()
    other_studies: tuple[str, ...] = ()

    @property
    def who_name(self) -> str:
        """The common name, if `who` is a certificate's subject."""
        found = _COMMON_NAME.search(self.who)
        return re.sub(r"\\([^0-9A-Fa-f])", r"\1", found[1]) if found else self.who

    @property
    def result(self) -> str:
        if self.outcome is None:
            return "outcome unknown"
        return _OUTCOMES.get(self.outcome, f"outcome {self.outcome}")

    @property
    def patient(self) -> str:
        """The identifier with its issuer, and the name."""
        identifier = self.patient_id + (f"@{self.patient_issuer}" if self.patient_issuer else "")
        name = " ".join(self.patient_name.replace("^", " ").split())
        text = f"{identifier} ({name})" if identifier and name else identifier or name
        return text + _more(self.other_patient_ids)

    def line(self) -> str:
        """One line that is safe for a terminal."""
        facts = (
            ("", f"{self.when:%Y-%m-%d %H:%M:%S}Z" if self.when else "(no time)"),
            ("", f"[{self.recording_community or self.recorder or '?'}]"),
            ("", self.event),
            ("by ", self.who_name),
            ("for ", self.user),
            ("at ", self.address if self.address != self.who else ""),
            ("from ", self.from_community),
            ("patient ", self.patient),
            ("study ", self.study + _more(self.other_studies)),
            ("asking ", self.query),
            ("in ", self.holding_community),
            ("", "" if self.count is None else f"{self.count} instance{'' if self.count == 1 else 's'}"),
            ("as ", self.resource if self.study and self.resource != "instances" else ""),
            ("in ", f"{self.requests} requests" if self.requests else ""),
            ("purpose ", ", ".join(self.purposes)),
        )
        said = " ".join(label + printable(value, 200) for label, value in facts if value)
        return ": ".join(filter(None, (said, self.result, printable(self.description))))


def _more(others: tuple[str, ...]) -> str:
    return f" and {len(others)} more" if others else ""


def summarise(message: bytes | str) -> RecordSummary:
    """Read an audit message, or a syslog line that holds one. Raises NotAuditMessage."""
    root = _parse(message if isinstance(message, str) else _decode(message))
    identification = _child(root, "EventIdentification")
    event_id, event_type = _child(identification, "EventID"), _child(identification, "EventTypeCode")
    if not (code := _code(event_id)):
        raise NotAuditMessage("the audit message has no EventID")
    source = _child(root, "AuditSourceIdentification")
    site = source.get("AuditEnterpriseSiteID", "")
    objects = root.findall("{*}ParticipantObjectIdentification")
    patients = [item for item in objects if _is_patient(item)]
    studies = [_id(item) for item in objects if _id_type(item) == _STUDY_UID]
    patient = patients[0] if patients else Element("")
    patient_id, issuer = _split_cx(_id(patient))
    name = _text(patient, "ParticipantObjectName")
    details = dict(_details(root))
    who = _who(root, objects)
    counts = [_number(item.get("NumberOfInstances", "")) for item in root.iterfind(".//{*}SOPClass")]
    return RecordSummary(
        when=_time(identification.get("EventDateTime", "")),
        event=_ACTIVITIES.get(_code(event_type)) or _EVENTS.get(code) or _meaning(event_id) or code,
        event_code=code,
        event_type=_code(event_type),
        outcome=_number(identification.get("EventOutcomeIndicator", "")),
        description=_text(identification, "EventOutcomeDescription") or details.get("alert description", ""),
        who=_attribute(who, "UserID", "UserName"),
        user=found[1] if (found := _IUA_USER.match(who.get("UserName", ""))) else "",
        address=who.get("NetworkAccessPointID", ""),
        from_community=bare(details.get("requestingcommunityid", "")),
        holding_community=bare(
            details.get("ihe:homecommunityid") or details.get("urn:ihe:iti:xca:2010:homecommunityid", "")
        ),
        recording_community=bare(site),
        recorder=source.get("AuditSourceID", ""),
        patient_id=patient_id,
        patient_issuer=issuer,
        patient_name="" if name == _id(patient) else name,  # the standard demands one, so the id stands in
        study=studies[0] if studies else "",
        count=sum(filter(None, counts)) if any(n is not None for n in counts) else None,
        request_id=details.get("requestid", ""),
        resource=details.get("resource", ""),
        requests=_number(details.get("requests", "")),
        query=_from_base64(root.findtext(".//{*}ParticipantObjectQuery", "")),
        purposes=tuple(map(_code, identification.iterfind("{*}PurposeOfUse"))),
        other_patient_ids=tuple(_split_cx(_id(item))[0] for item in patients[1:]),
        other_studies=tuple(studies[1:]),
    )


def _decode(message: bytes) -> str:
    try:
        return message.decode()
    except UnicodeDecodeError:
        declared = _ENCODING.search(message)
    try:
        return message.decode(declared[1].decode() if declared else "utf-8", "replace")
    except (LookupError, ValueError):
        return message.decode(errors="replace")


def _parse(text: str) -> Element:
    found = _ROOT.search(text)
    if found is None:
        raise NotAuditMessage("there is no AuditMessage element")
    # The parser is given the root element alone, where no DTD can stand.
    if "<!DOCTYPE" in text[: found.start()]:
        raise NotAuditMessage("the audit message has a DTD")
    end = text.rfind(f"</{found[1]}>")
    if end < found.start():
        raise NotAuditMessage("the audit message is cut short")
    xml = f"{text[found.start() : end]}</{found[1]}>"
    try:
        return fromstring(xml)
    except (ParseError, ValueError):
        try:  # rsyslog stores the line breaks of indented XML as #012
            return fromstring(_RSYSLOG_WHITESPACE.sub(" ", xml))
        except (ParseError, ValueError):
            raise NotAuditMessage("the audit message is not well-formed XML") from None


def _child(parent: Element, name: str) -> Element:
    return next(parent.iterfind("{*}" + name), Element(name))


def _text(parent: Element, name: str) -> str:
    return (_child(parent, name).text or "").strip()


def _attribute(element: Element, *names: str) -> str:
    return next(filter(None, map(element.get, names)), "")


def _code(element: Element) -> str:
    return _attribute(element, "csd-code", "code")  # the second is RFC 3881's


def _meaning(element: Element) -> str:
    return _attribute(element, "originalText", "displayName").lower()


def _id(item: Element) -> str:
    return item.get("ParticipantObjectID", "")


def _id_type(item: Element) -> str:
    return _code(_child(item, "ParticipantObjectIDTypeCode"))


def _is_patient(item: Element) -> bool:
    role = item.get("ParticipantObjectTypeCodeRole")
    return role == "1" if role else _id_type(item) == _PATIENT_NUMBER


def _who(root: Element, objects: list[Element]) -> Element:
    participants = root.findall("{*}ActiveParticipant")
    for participant in participants:
        if participant.get("UserIsRequestor", "true") in ("true", "1"):  # RFC 3881's default
            return participant
    nodes = {_id(item) for item in objects if _id_type(item) == _NODE_ID}
    # The reporting node comes first, and may have the same address.
    about = (p for p in reversed(participants) if nodes & {p.get("NetworkAccessPointID"), p.get("UserID")})
    return next(about, Element(""))


def _from_base64(value: str) -> str:
    try:
        return b64decode("".join(value.split()), validate=True).decode()
    except ValueError:  # some products leave it unencoded
        return value.strip()


def _details(root: Element) -> Iterator[tuple[str, str]]:
    for detail in root.iterfind(".//{*}ParticipantObjectDetail"):
        yield detail.get("type", "").lower(), _from_base64(detail.get("value", ""))


def _split_cx(text: str) -> tuple[str, str]:
    """The identifier and the issuer of HL7 v2's id^^^issuer&universal id&its type."""
    components = [*text.split("^"), "", "", ""]
    issuer = next(filter(None, components[3].split("&")[:2]), "")
    return hl7_unescaped(components[0]), hl7_unescaped(issuer)


def _number(text: str) -> int | None:
    return int(text) if re.fullmatch(r" *[0-9]{1,18} *", text) else None


def _time(text: str) -> datetime | None:
    try:
        when = datetime.fromisoformat(text.strip())
        return when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
