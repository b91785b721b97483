import random
from datetime import UTC, datetime

from msgspec.structs import replace
from twisted.trial.unittest import SynchronousTestCase

from tests.audit.samples import ACCESS, ORIGIN, record
from tests.support.generate import mutated
from xcwado.audit import syslog
from xcwado.audit.events import ActivityEvent, AuditedPatient, Party, Record, SecurityAlert
from xcwado.audit.summary import NotAuditMessage, RecordSummary, summarise

# As a product of RFC 3881's time might write it.
FOREIGN = """<?xml version="1.0" encoding="ISO-8859-1"?>
<a:AuditMessage
    xmlns:a="urn:example">
  <a:EventIdentification EventDateTime="2024-03-01T12:00:00+02:00"
      EventOutcomeIndicator="12">
    <a:EventID code="110106" displayName="Export"/>
  </a:EventIdentification>
  <a:ActiveParticipant UserID="archive" UserIsRequestor="false"/>
  <a:ActiveParticipant UserID="/O=Clinic/CN=desk 4" NetworkAccessPointID="desk4.example"/>
  <a:AuditSourceIdentification AuditSourceID="pacs"/>
  <a:ParticipantObjectIdentification ParticipantObjectID="7^^^&amp;2.999.7&amp;ISO">
    <a:ParticipantObjectIDTypeCode code="2"/>
    <a:ParticipantObjectName>Müller^Jo</a:ParticipantObjectName>
    <a:ParticipantObjectDetail type="urn:ihe:iti:xca:2010:homeCommunityId" value="urn:oid:2.999.8"/>
  </a:ParticipantObjectIdentification>
  <a:ParticipantObjectIdentification ParticipantObjectID="8" ParticipantObjectTypeCodeRole="1"/>
</a:AuditMessage>
"""


def line_of(event):
    (line,) = syslog.messages(event if isinstance(event, Record) else Record(0, ORIGIN, event), 8000)
    return line


class OurRecords(SynchronousTestCase):
    def test_a_transfer(self):
        sent = record(access=replace(ACCESS, requesting_community="2.999.5"), counts=(("1.2", 3), ("", 1)))
        patient = AuditedPatient("A^1&\\", "St|Mary", name="Äneas^Rüdiger")
        line = line_of(replace(sent, event=replace(sent.event, patient=patient)))
        summary = summarise(line)
        self.assertEqual(
            summary,
            RecordSummary(
                when=datetime.fromtimestamp(1_800_000_000.25, UTC),
                event="transferred",
                event_code="110104",
                event_type="RAD-160",
                outcome=0,
                who="CN=viewer.test",
                address="127.0.0.1",
                from_community="2.999.5",
                holding_community="2.999.2",
                recording_community="2.999.1",
                recorder="gateway-1",
                patient_id="A^1&\\",
                patient_issuer="St|Mary",
                patient_name="Äneas^Rüdiger",
                study="1.2.3",
                count=4,
                request_id="request-1",
                resource="instances",
            ),
        )
        self.assertEqual(
            summary.line(),
            "2027-01-15 08:00:00Z [2.999.1] transferred by viewer.test at 127.0.0.1 from 2.999.5 "
            "patient A^1&\\@St|Mary (Äneas Rüdiger) study 1.2.3 in 2.999.2 4 instances: ok",
        )
        self.assertEqual(summarise(line[line.index(b"<AuditMessage") :].decode()), summary)

    def test_a_refusal(self):
        summary = summarise(line_of(record("", 4, counts=(), description="404 unknown")))
        self.assertEqual((summary.patient, summary.count), ("<unknown>", None))
        self.assertTrue(summary.line().endswith(": minor failure: 404 unknown"))

    def test_start_and_stop(self):
        lines = [summarise(line_of(ActivityEvent(change, "xcwado"))).line() for change in ("start", "stop")]
        self.assertEqual(
            lines, [f"1970-01-01 00:00:00Z [2.999.1] {w} by xcwado: ok" for w in ("started", "stopped")]
        )

    def test_an_alert_names_the_peer(self):
        summary = summarise(
            line_of(SecurityAlert("authentication", 4, "expired", Party("CN=A\\, B,O=C", "127.0.0.9")))
        )
        self.assertEqual((summary.event, summary.who_name, summary.address), ("alert", "A, B", "127.0.0.9"))
        self.assertEqual(summary.description, "expired")


class OtherProducts(SynchronousTestCase):
    def test_old_names_a_namespace_and_two_patients(self):
        self.assertEqual(
            summarise(FOREIGN.encode("latin-1")).line(),
            "2024-03-01 10:00:00Z [pacs] export by desk 4 at desk4.example "
            "patient 7@2.999.7 (Müller Jo) and 1 more in 2.999.8: major failure",
        )

    def test_as_rsyslog_stores_it(self):
        stored = "Mar  1 10:00:00 pacs app[1]: \ufeff" + FOREIGN.replace("\n", "#012")
        self.assertEqual(summarise(stored.encode()), summarise(FOREIGN))

    def test_the_least_that_is_a_message(self):
        xml = '<AuditMessage><EventIdentification EventDateTime="soon"><EventID code="9"/>'
        xml += "</EventIdentification></AuditMessage>"
        self.assertEqual(summarise(xml).line(), "(no time) [?] 9: outcome unknown")

    def test_a_line_cannot_drive_a_terminal(self):
        summary = summarise(FOREIGN.replace("Müller", "a&#x9b;2J&#x202e;").replace("desk 4", "b&#10;c"))
        self.assertIn("by b\\nc", summary.line())
        self.assertIn("a\\x9b2J\\u202e", summary.line())


class BadInput(SynchronousTestCase):
    def test_each_says_why(self):
        for text, why in (
            (b"", "no AuditMessage"),
            (b"<85>1 - - - - - - \xff hello", "no AuditMessage"),
            (line_of(record())[:-20], "cut short"),
            ("<AuditMessage></AuditMessage>", "no EventID"),
            ('<!DOCTYPE a [<!ENTITY e "x">]><AuditMessage>&e;</AuditMessage>', "DTD"),
            ('<AuditMessage><!DOCTYPE a [<!ENTITY e "x">]>&e;</AuditMessage>', "not well-formed"),
            ("<AuditMessage>\ud800</AuditMessage>", "not well-formed"),
        ):
            self.assertIn(why, str(self.assertRaises(NotAuditMessage, summarise, text)))

    def test_damage_gives_a_safe_line_or_a_refusal(self):
        generator, read = random.Random(1), 0
        for _ in range(3000):
            original = generator.choice([line_of(record()), FOREIGN.encode("latin-1")])
            try:
                line = summarise(mutated(generator, original, [b"&#10;", b"^", b"9" * 30, b"-"])).line()
            except NotAuditMessage:
                continue
            self.assertTrue(line.isprintable(), line)
            read += 1
        self.assertGreater(read, 300)
