import random

from fhirclient.models.auditevent import AuditEvent
from msgspec.structs import replace
from twisted.trial.unittest import SynchronousTestCase

from tests.audit.samples import ACCESS, LOOKUP, ORIGIN, SEARCH, USER, record
from tests.support.audit import Message
from xcwado.audit import dicom_xml, fhir, summary, syslog
from xcwado.audit.events import ActivityEvent, AuditedPatient, Party, Record, SecurityAlert, TransferEvent


def only(stored, limit=8000):
    [raw] = syslog.messages(stored, limit)
    return Message(raw).validate()


def about(patient, **keys):
    return Record(0, ORIGIN, TransferEvent(ACCESS, 0, patient=patient, **keys))


class Encoding(SynchronousTestCase):
    def test_syslog_header(self):
        message = only(replace(record(), origin=replace(ORIGIN, host="my hôst")))
        self.assertEqual(
            message.raw.partition(b"<AuditMessage")[0],
            b"<85>1 2027-01-15T08:00:00.250Z my_h_st xcwado 4242 IHE+RFC-3881 - ",
        )

    def test_a_search_by_a_user_in_every_form(self):
        message = only(SEARCH)
        facts = message.event, message.query, message.user, message.purposes
        self.assertEqual(
            facts, ("110112", "/studies?00100020=P1", "gateway<u<1>@https://idp.test>", ["TREAT"])
        )
        shown = (
            "query by viewer.test for u<1>@https://idp.test .* asking /studies.00100020=P1 .* purpose TREAT"
        )
        self.assertRegex(summary.summarise(message.raw).line(), shown)
        event = AuditEvent(fhir.audit_event(dicom_xml.encode(SEARCH, 8000)[0]))
        self.assertEqual(event.purposeOfEvent[0].coding[0].system, "urn:oid:2.16.840.1.113883.5.8")
        self.assertEqual(
            (event.agent[0].name, event.entity[0].query), (message.user, "L3N0dWRpZXM/MDAxMDAwMjA9UDE=")
        )

    def test_a_look_up_for_a_user_has_a_human_requestor_beside_the_node(self):
        node, human, _ = only(LOOKUP).xml.findall("ActiveParticipant")
        self.assertEqual((node.get("UserID"), node.get("UserIsRequestor")), (ACCESS.gateway.id, "true"))
        self.assertEqual((human.get("UserID"), human.get("UserName")), ("u<1>", node.get("UserName")))
        without = replace(LOOKUP, event=replace(LOOKUP.event, user=None))
        self.assertEqual(len(only(without).xml.findall("ActiveParticipant")), 2)

    def test_the_subject_of_an_alert_is_a_security_resource(self):
        alert = only(Record(0, ORIGIN, SecurityAlert("authentication", 4, "refused", Party("10.0.0.1"))))
        self.assertEqual(alert.xml.xpath("*/@ParticipantObjectTypeCodeRole"), ["13"])

    def test_a_long_search_or_token_is_cut_to_fit(self):
        user = replace(USER, subject="<" * 900, purposes=(replace(USER.purposes[0], meaning="&" * 900),) * 50)
        event = replace(
            SEARCH.event, access=replace(SEARCH.event.access, user=user), text="/studies?" + "x" * 8000
        )
        message = only(replace(SEARCH, event=event), 4000)
        self.assertTrue(
            len(message.raw) <= 4000 and message.query.startswith("/studies?x") and message.purposes
        )

    def test_a_patient_id_cannot_forge_an_issuer(self):
        self.assertEqual(only(about(AuditedPatient("1^^^X&y", "A|B"))).patient, r"1\S\\S\\S\X\T\y^^^A\F\B")
        self.assertEqual(only(about(AuditedPatient("1", "", "2.9", "ISO"))).patient, "1^^^&2.9&ISO")

    def test_names_in_any_script_stay_as_they_are(self):
        name = "山田^太郎\u3000=\u200c<b>&\"'"
        self.assertEqual(only(about(AuditedPatient("1", name=name))).patient_name, name)

    def test_every_kind_is_valid(self):
        events = [ActivityEvent("start", "xcwado"), ActivityEvent("stop")]
        for kind in ("authentication", "authorization", "configuration", "recording"):
            events += [
                SecurityAlert(kind, 4, "why"),
                SecurityAlert(kind, 4, "why", Party("[::1]:1", "::1"), "id"),
            ]
        types = [only(Record(0, ORIGIN, event)).type for event in events]
        self.assertEqual(sorted(set(types)), ["110120", "110121", "110126", "110129", "110132", "110133"])

    def test_any_text_gives_one_valid_line_within_the_limit(self):
        generator = random.Random(20)

        def text():
            alphabet = generator.choice(['"', "😀", "a<&>\"'\n\r\t\0\x1b\x85\u2028\uffff\u202eé^"])
            return "".join(generator.choices(alphabet, k=generator.choice([1, 20, 3000])))

        for _ in range(100):
            party = Party(text(), text(), "sha256:00")
            access = replace(
                ACCESS, requester=party, gateway=party, study=text(), series=text(), location=text()
            )
            counts = tuple((f"{number}{text()}", 2) for number in range(generator.choice([1, 64])))
            patient = AuditedPatient(text(), text(), text(), text(), text())
            limit = generator.choice([4000, 8000])
            message = only(Record(0, ORIGIN, TransferEvent(access, 8, text(), patient, False, counts)), limit)
            self.assertLessEqual(len(message.raw), limit)
            self.assertEqual(len(message.raw.decode().splitlines()), 1)
            self.assertEqual(sum(map(int, message.xml.xpath("//@NumberOfInstances"))), 2 * len(counts))
