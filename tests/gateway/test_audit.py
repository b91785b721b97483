"""No disclosure without a record."""

import errno
import shutil

from pydicom.dataset import Dataset
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ImplicitVRLittleEndian

from tests.audit.samples import LOOKUP
from tests.support.case import COMMUNITY, VIEWER, GatewayCase, url
from tests.support.dicom import CT, instance, multipart, part
from tests.support.wire import CHUNKED, chunk, response, settle, until
from xcwado.audit.dicom_xml import UNKNOWN_PATIENT
from xcwado.audit.events import Party
from xcwado.audit.partition import SpoolPartition
from xcwado.audit.spool import SpoolFull
from xcwado.cli.demo import pki
from xcwado.net.trust import Peer
from xcwado.xds.client.auditor import NodeLookupAuditor

MR = "1.2.840.10008.5.1.4.1.1.4"


class Records(GatewayCase):
    async def fetch(self, *payloads, **sections):
        self.source = self.origin(response(multipart(*payloads)))
        self.node = self.gateway(self.source, **sections)
        self.assertEqual((await self.node.get()).payloads, list(payloads))

    async def test_everything_that_a_record_says(self):
        authority = Dataset()
        authority.UniversalEntityID, authority.UniversalEntityIDType = "2.999.71", "ISO"
        patient = {
            "SpecificCharacterSet": "ISO_IR 100",
            "PatientName": "Müller^Jörg",
            "IssuerOfPatientID": "CLINIC",
            "IssuerOfPatientIDQualifiersSequence": [authority],
        }
        source = self.origin(
            response(multipart(*[instance(**patient)] * 2, instance(SOPClassUID=MR, **patient)))
        )
        node = self.gateway(source)
        reply = await node.get(url("/studies/1.2.3/series/1.2.3.1"), role="initiating")
        await node.transfer()
        _start, accessed, transferred = [message.validate() for message in node.messages()]
        self.assertEqual((accessed.event, accessed.type, accessed.source), ("110103", "RAD-107", source.url))
        self.assertEqual((transferred.type, transferred.source), ("RAD-160", node.base("initiating")))
        for record in (accessed, transferred):
            self.assertEqual((record.requester, record.address), ("CN=viewer.test", "127.0.0.1"))
            self.assertIn(Peer.of(VIEWER.certificate).fingerprint.encode(), record.raw)
            self.assertEqual(
                (record.patient, record.patient_name), ("P1^^^CLINIC&2.999.71&ISO", "Müller^Jörg")
            )
            self.assertEqual((record.study, record.counts, record.outcome), ("1.2.3", {CT: 2, MR: 1}, 0))
            self.assertEqual(
                record.details,
                {
                    "ihe:homeCommunityID": f"urn:oid:{COMMUNITY}",
                    "RequestingCommunityID": f"urn:oid:{COMMUNITY}",
                    "RetrieveLocationUID": "2.999.1.1",
                    "Resource": "instances",
                    "SeriesInstanceUID": "1.2.3.1",
                    "RequestID": reply.headers["X-Request-Id"],
                },
            )

    async def test_a_partner_that_sends_no_via_is_known_by_its_certificate(self):
        await self.fetch(instance(), communities={"2.999.7": {"url": "https://viewer.test/wado"}})
        self.assertEqual((await self.node.transfer()).details["RequestingCommunityID"], "urn:oid:2.999.7")

    async def test_one_record_for_each_patient_in_any_transfer_syntax(self):
        syntaxes = (ImplicitVRLittleEndian, ExplicitVRBigEndian, DeflatedExplicitVRLittleEndian)
        payloads = [instance(f"P{number}", syntax=syntax) for number, syntax in enumerate(syntaxes)]
        await self.fetch(
            *payloads, instance("P0", PatientName="Respelt"), instance("P0", IssuerOfPatientID="X")
        )
        found = {record.patient: record.counts[CT] for record in await self.node.transfers(4)}
        self.assertEqual(found, {"P0": 2, "P1": 1, "P2": 1, "P0^^^X": 1})

    async def test_an_instance_with_no_patient_id(self):
        await self.fetch(instance(), instance(None))
        self.assertEqual(
            [r.validate().patient for r in await self.node.transfers(2)], ["P1", UNKNOWN_PATIENT]
        )

    async def test_an_unreadable_header_never_stops_the_images(self):
        await self.fetch(instance(), b"not DICOM at all", b"")
        records = [(record.patient, record.counts) for record in await self.node.transfers(2)]
        self.assertEqual(records, [("P1", {CT: 1}), (UNKNOWN_PATIENT, {"": 2})])

    async def test_a_header_past_its_limit(self):
        padded = instance(ImageType=["X" * 16] * 400)
        await self.fetch(padded, limits={"dicom_header_bytes": 4096})
        self.assertEqual((await self.node.transfer()).patient, UNKNOWN_PATIENT)

    async def test_a_range_that_was_not_passed_on_does_not_make_a_partial_study_a_success(self):
        node = self.gateway(self.origin(response(multipart(instance()), 206)))
        reply = await node.get(url(), "Range: bytes=0-")
        self.assertEqual((reply.status, reply.headers["X-Incomplete"]), (206, "true"))
        self.assertEqual((await node.transfer()).outcome, 4)

    async def test_three_thousand_instances_make_one_short_record(self):
        await self.fetch(*[instance()] * 3000)
        record = await self.node.transfer()
        self.assertEqual(record.counts, {CT: 3000})
        self.assertLess(len(record.raw), 2500)

    async def test_too_many_patients(self):
        source = self.origin()
        node = self.gateway(source, limits={"patients": 2})
        caller = await node.ask()
        upstream = (await source.request()).wire
        upstream.send(CHUNKED + chunk(part(instance("P1"))))
        await until(lambda: caller.received)
        upstream.send(chunk(multipart(instance("P2"), instance("SECRET"))))
        reply = await caller.reply()
        self.assertBroken(reply)
        self.assertNotIn(b"SECRET", reply.raw)
        self.assertEqual([record.patient for record in await node.transfers(2)], ["P1", "P2"])

    async def test_logs_hold_no_patient_data(self):
        await self.fetch(instance("ID-771", PatientName="Secret^Name"))
        await self.node.get(url("/studies/1.2.840.4711/metadata?PatientID=ID-771"))
        await self.node.get("/ID-771")
        await self.node.get(url(location="ID-771"))
        await self.node.stop()
        self.assertEqual(self.log.count("status="), 4)
        for private in ("ID-771", "Secret", "4711", "1.2.3"):
            self.assertNotIn(private, self.log)

    async def test_start_stop_refusal_and_alerts_are_valid(self):
        await self.fetch(instance())
        await self.node.get(url(location="9"))
        await self.node.get("/nowhere")
        await self.node.ask(credential=pki.issue("stranger.test"))
        await until(lambda: len(self.node.messages("110113")) == 2)
        await self.node.stop()
        self.assertEqual(
            [(m.validate().event, m.type, m.outcome) for m in self.node.messages()],
            [
                ("110100", "110120", 0),
                ("110104", "RAD-160", 0),
                ("110104", "RAD-160", 4),
                ("110113", "110132", 4),
                ("110113", "110126", 4),
                ("110100", "110121", 0),
            ],
        )


class AheadOfTheBytes(GatewayCase):
    async def begin(self, **sections):
        self.source = self.origin()
        self.node = self.gateway(self.source, **sections)
        self.caller = await self.node.ask()
        self.upstream = (await self.source.request()).wire
        self.upstream.send(CHUNKED)

    async def send(self, data):
        self.upstream.send(chunk(data))
        await until(lambda: data[-40:-4] in self.caller.received)

    async def after_a_crash_now(self):
        """What a gateway reports that starts on the spool as it is at this moment."""
        copy = self.folder / "crashed"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(self.node.spool, copy)
        successor = self.gateway(community="2.999.9", audit={"spool": str(copy)})
        await successor.stop()
        return [(r.patient, r.counts, r.outcome) for r in successor.messages("110104")]

    async def test_at_each_stage(self):
        await self.begin()
        first, second = part(instance("P1")), part(instance("P2", pixels=b"\2\3" * 32))
        self.upstream.send(chunk(first[:60]))
        await settle()
        self.assertEqual((self.caller.received, await self.after_a_crash_now()), (b"", []))
        await self.send(first[60:])
        self.assertEqual(await self.after_a_crash_now(), [("P1", {CT: 1}, 8)])
        await self.send(second)
        self.assertEqual(await self.after_a_crash_now(), [("P1", {CT: 1}, 8), ("P2", {CT: 1}, 8)])
        self.clock.advance(6)
        await self.send(part(instance("P1", pixels=b"\4\5" * 32)))
        self.assertEqual(await self.after_a_crash_now(), [("P1", {CT: 2}, 8), ("P2", {CT: 1}, 8)])
        self.upstream.send(chunk(b"--B--") + chunk(b""))
        await self.caller.reply()
        self.assertEqual(await self.after_a_crash_now(), [("P1", {CT: 2}, 0), ("P2", {CT: 1}, 0)])

    def fill_the_disk(self):
        def refuse(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        return [self.patch(SpoolPartition, name, refuse) for name in ("append", "roll")]

    async def test_no_byte_leaves_if_the_intent_cannot_be_written(self):
        await self.begin()
        patches = self.fill_the_disk()
        self.upstream.send(chunk(part(instance())))
        self.assertRefused(await self.caller.reply(), 503, "audit trail cannot take a record")
        self.assertRefused(await self.node.get(), 503, "audit trail cannot take a record")
        self.assertEqual(len(self.source.requests), 1)
        for patch in patches:
            patch.restore()
        await self.tick_until(lambda: "can be written again" in self.log)
        self.assertIn("503", (await self.node.transfer()).description)
        self.source.answer = response(multipart(instance()))
        self.assertEqual((await self.node.get()).status, 200)
        self.assertIn("1 requests were refused", (await self.node.alert()).validate().description)

    def test_a_lookup_that_cannot_be_drafted_gives_its_room_back(self):
        trail = self.gateway().service.process.trail
        self.fill_the_disk()
        self.assertRaises(SpoolFull, NodeLookupAuditor(trail, Party("us"), "id").began, LOOKUP.event)
        self.assertEqual(trail.spool.reservations, 0)

    async def test_a_second_patient_stays_if_it_cannot_be_recorded(self):
        await self.begin()
        await self.send(part(instance()))
        self.fill_the_disk()
        self.upstream.send(chunk(part(instance("SECRET"))))
        reply = await self.caller.reply()
        self.assertBroken(reply)
        self.assertNotIn(b"SECRET", reply.raw)

    async def test_a_full_spool_answers_503(self):
        source = self.origin(response(multipart(instance())))
        node = self.gateway(source, limits={"spool_bytes": "256KiB"})
        served = 0
        while (reply := await node.get()).status == 200:
            served += 1
        self.assertRefused(reply, 503, "audit trail")
        self.assertEqual((reply.headers["Retry-After"], len(source.requests)), ("5", served))
        await node.transfers(served)
        self.assertLess(sum(path.stat().st_size for path in node.spool.glob("*/*")), 256 * 1024)

    async def test_a_stop_breaks_and_records_what_does_not_finish(self):
        await self.begin()
        await self.send(part(instance()))
        await self.with_time_passing(self.node.service.stopService(), step=1)
        self.assertBroken(await self.caller.reply())
        self.assertEqual(
            [(m.event, m.patient) for m in self.node.messages()[1:]], [("110104", "P1"), ("110100", "")]
        )
