"""Reading audit messages back, independently of the product's own reader."""

from base64 import b64decode
from functools import cache

from lxml import etree

from tests.support.shared import audit_schema

_compiled = cache(etree.XPath)


class Message:
    """One syslog message, or its bare XML."""

    def __init__(self, raw):
        self.raw = raw
        self.xml = etree.fromstring(raw[raw.index(b"<AuditMessage") :])
        self.event = self._one("EventIdentification/EventID/@csd-code")
        self.type = self._one("EventIdentification/EventTypeCode/@csd-code")
        self.outcome = int(self._one("EventIdentification/@EventOutcomeIndicator"))
        self.description = self._one("EventIdentification/EventOutcomeDescription/text()")
        self.study = self._one("*[ParticipantObjectIDTypeCode/@csd-code='110180']/@ParticipantObjectID")
        self.patient = self._one("*[@ParticipantObjectTypeCodeRole='1']/@ParticipantObjectID")
        self.patient_name = self._one("*[@ParticipantObjectTypeCodeRole='1']/ParticipantObjectName/text()")
        self.requester = self._one("ActiveParticipant[@UserIsRequestor='true']/@UserID")
        self.user = self._one("ActiveParticipant[@UserName][1]/@UserName")
        self.purposes = [purpose.get("csd-code") for purpose in self.xml.iter("PurposeOfUse")]
        self.query = b64decode(self._one("*/ParticipantObjectQuery/text()")).decode()
        self.address = self._one("ActiveParticipant[@UserIsRequestor='true']/@NetworkAccessPointID")
        self.source = self._one("ActiveParticipant[RoleIDCode/@csd-code='110153']/@UserID")
        self.site = self._one("AuditSourceIdentification/@AuditEnterpriseSiteID")
        self.counts = {c.get("UID", ""): int(c.get("NumberOfInstances")) for c in self.xml.iter("SOPClass")}
        self.details = {
            d.get("type"): b64decode(d.get("value")).decode()
            for d in self.xml.iter("ParticipantObjectDetail")
        }

    def _one(self, path):
        found = _compiled(path)(self.xml)
        assert len(found) <= 1, path
        return str(found[0]) if found else ""

    def validate(self):
        """Against the schema, and against PS3.15's rules that the schema leaves out."""
        audit_schema().assertValid(self.xml)
        for item in self.xml.iter("ParticipantObjectIdentification"):
            assert item.get("ParticipantObjectID") and (item.findtext("ParticipantObjectName") or self.query)
        if self.event in ("110103", "110104"):
            assert self.study and self.patient and self.source and self.requester
            assert len(self.xml.findall("ActiveParticipant")) == 2
        if self.event == "110113":
            assert self.type and self.details["Alert Description"] and not self.requester
        return self

    def __repr__(self):
        return f"<{self.event} {self.type} outcome={self.outcome} {self.patient} {self.description}>"


def frames(stream):
    """The whole messages in an RFC 5425 stream."""
    messages = []
    while b" " in stream:
        size, rest = stream.split(b" ", 1)
        if len(rest) < int(size):
            break
        messages.append(rest[: int(size)])
        stream = rest[int(size) :]
    return messages
