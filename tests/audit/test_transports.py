"""UDP syslog and the FHIR feed, against scripted receivers."""

import json
import socket

from fhirclient.models.bundle import Bundle
from msgspec.structs import replace
from twisted.internet import reactor
from twisted.internet.protocol import DatagramProtocol
from twisted.trial.unittest import SynchronousTestCase

from tests.audit.samples import ACCESS, ORIGIN, record
from tests.support.audit import Message
from tests.support.case import GatewayCase
from tests.support.wire import Wire, response
from xcwado.audit import dicom_xml
from xcwado.audit.events import (
    ActivityEvent,
    AuditedPatient,
    LogUsedEvent,
    Party,
    Record,
    SecurityAlert,
    TransferEvent,
)
from xcwado.audit.fhir import audit_event
from xcwado.cli.demo.pki import issue


def validated(events):
    """By the SMART on FHIR client's R4 models, which refuse unknown, missing and mistyped elements."""
    bundle = Bundle({"resourceType": "Bundle", "type": "batch", "entry": [{"resource": e} for e in events]})
    return [entry.resource for entry in bundle.entry]


def converted(event):
    return validated([audit_event(message) for message in dicom_xml.encode(Record(0, ORIGIN, event), 8000)])


class Conversion(SynchronousTestCase):
    def test_a_transfer(self):
        access = replace(
            ACCESS, accessed=True, upstream=Party("https://far", "far"), upstream_transaction="RAD-160"
        )
        patient = AuditedPatient("1^2", "CLINIC", "2.999.71", "ISO", "Müller^Jörg")
        accessed, event = converted(TransferEvent(access, 8, "cut", patient, False, (("1.2", 3), ("", 1))))
        self.assertEqual(
            (accessed.type.code, event.type.code, event.subtype[0].code), ("110103", "110104", "RAD-160")
        )
        self.assertEqual((event.outcome, event.outcomeDesc), ("8", "cut"))
        self.assertEqual(
            [(a.type.coding[0].code, a.who.identifier.value, a.requestor) for a in event.agent],
            [("110153", "https://gateway.test/wado", False), ("110152", "CN=viewer.test", True)],
        )
        study, person = event.entity
        self.assertEqual((study.what.identifier.value, study.extension[0].valueInteger), ("urn:oid:1.2.3", 4))
        self.assertIn(
            ("ihe:homeCommunityID", "urn:oid:2.999.2"), [(d.type, d.valueString) for d in study.detail]
        )
        identifier = person.what.identifier
        self.assertEqual(
            (identifier.system, identifier.value, identifier.assigner.display, person.name),
            ("urn:oid:2.999.71", "1^2", "CLINIC", "Müller^Jörg"),
        )

    def test_every_other_kind(self):
        events = {
            "110104": TransferEvent(ACCESS, 4),
            "110100": ActivityEvent("start", "root"),
            "110113": SecurityAlert("authentication", 4, "why", Party("192.0.2.1:1", "192.0.2.1")),
            "110101": LogUsedEvent("root", "file:///spool"),
        }
        for code, event in events.items():
            self.assertEqual([found.type.code for found in converted(event)], [code])
            [message] = dicom_xml.encode(Record(0, ORIGIN, event), 8000)
            self.assertEqual(Message(message).validate().event, code)
            self.assertNotRegex(json.dumps(audit_event(message)), r'null|""|\[\]|\{\}')


class Sending(GatewayCase):
    def start(self, url):
        self.node = self.gateway(audit={"repositories": [url]})
        self.spool = self.node.service.process.trail.spool
        self.delivered = lambda: self.spool.backlog(url) == 0


class Udp(Sending):
    def receiver(self, port=0):
        protocol = DatagramProtocol()
        protocol.datagramReceived = lambda data, _address: self.received.append(Message(data))
        listening = reactor.listenUDP(port, protocol, "127.0.0.1")
        self.addCleanup(listening.stopListening)
        # With a fake clock, the sender's pauses are over before this end has had a turn to read.
        listening.getHandle().setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        return listening

    async def test_records_wait_while_the_port_is_closed(self):
        self.received = []
        listening = self.receiver()
        port = listening.getHost().port
        await listening.stopListening()
        self.start(f"udp://127.0.0.1:{port}")
        patients = [str(number) for number in range(40)]
        for patient in patients:
            self.spool.add(record(patient))
        await self.tick_until(lambda: "Connection refused; records wait" in self.log)
        self.receiver(port)
        await self.tick_until(self.delivered)
        self.assertEqual([message.validate().patient for message in self.received], ["", *patients])
        self.assertEqual(self.received[0].raw[:6], b"<85>1 ")


class Feed(Sending):
    def server(self, **options):
        self.stored, self.heads = [], []
        self.answer = self.accept
        port = self.listen(lambda: Wire(self.arrived), **options).getHost().port
        self.start(f"https://127.0.0.1:{port}/fhir")

    def arrived(self, wire):
        head, _, body = bytes(wire.received).partition(b"\r\n\r\n")
        if b"Content-Length: %d\r\n" % len(body) in head + b"\r\n":
            wire.received.clear()
            self.heads.append(head.decode())
            wire.send(self.answer(Bundle(json.loads(body))))

    def accept(self, bundle):
        self.assertEqual({(e.request.method, e.request.url) for e in bundle.entry}, {("POST", "AuditEvent")})
        self.stored += [entry.resource for entry in bundle.entry]
        return self.statuses(["201 Created"] * len(bundle.entry))

    def statuses(self, statuses):
        reply = {"type": "batch-response", "entry": [{"response": {"status": status}} for status in statuses]}
        return response(json.dumps(reply).encode(), content_type="application/fhir+json")

    async def test_batches(self):
        self.server()
        for number in range(120):
            self.spool.add(record(str(number)))
        await self.tick_until(self.delivered)
        patients = [event.entity[1].what.identifier.value for event in self.stored[1:]]
        self.assertEqual(patients, [str(number) for number in range(120)])
        self.assertRegex(self.heads[0], r"(?s)^POST /fhir HTTP/1.1.*Content-Type: application/fhir\+json")

    async def test_bundles_shrink_until_the_server_takes_them(self):
        self.server()
        self.answer = lambda bundle: response(b"", 413) if len(bundle.entry) > 7 else self.accept(bundle)
        for number in range(60):
            self.spool.add(record(str(number)))
        await self.tick_until(self.delivered)
        patients = [event.entity[1].what.identifier.value for event in self.stored[1:]]
        self.assertEqual(patients, [str(number) for number in range(60)])

    async def test_a_request_to_wait_is_heeded(self):
        self.server()
        self.answer = lambda _bundle: response(b"", 429, Retry_After=100)
        await self.tick_until(lambda: "it answered 429" in self.log)
        self.answer = self.accept
        await self.pass_time(95)
        self.assertEqual(len(self.heads), 1)
        await self.tick_until(self.delivered, step=0.5)

    async def test_only_a_yes_for_each_event_confirms(self):
        self.server()
        failures = {
            "it answered 500": response(b"", 500),
            "it answered 307": response(b"", 307, Location="/elsewhere"),
            "not a FHIR batch response": response(b"<html>"),
            "for 0 of 1": self.statuses([]),
            "refused an AuditEvent with 422": self.statuses(["422 Bad P1"]),
            "too long": response(b" " * (5 << 20)),
            "did not answer within 60 s": b"",
        }
        for words, reply in failures.items():
            self.answer = lambda _bundle, reply=reply: reply
            await self.tick_until(lambda words=words: words in self.log, step=0.5)
            self.assertFalse(self.delivered())
        self.answer = self.accept
        await self.tick_until(self.delivered, step=0.5)
        self.assertEqual([event.subtype[0].code for event in self.stored], ["110120"])

    async def test_the_server_is_authenticated(self):
        self.server(credential=issue("stranger.test"))
        await self.tick_until(lambda: "self-signed" in self.log)
        self.assertEqual((self.heads, (await self.node.alert()).type), ([], "110126"))

    async def test_a_silent_server_does_not_hold_up_a_stop(self):
        self.server()
        self.answer = lambda _bundle: b""
        await self.tick_until(lambda: self.heads)
        began = self.clock.seconds()
        await self.node.stop()
        self.assertLess(self.clock.seconds() - began, 15)
