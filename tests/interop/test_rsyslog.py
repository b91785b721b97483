"""No record is lost on the way to a real rsyslog, whichever end fails."""

import signal

from requests.exceptions import ChunkedEncodingError
from twisted.trial.unittest import SynchronousTestCase

from tests.support.dicom import instance
from tests.support.peers import Rsyslog
from tests.support.processes import Site
from xcwado.cli.demo import pki

NEAR, FAR = "2.999.1", "2.999.2"
TRANSFERRED, ALERT = "110104", "110113"
WAITING = "records wait in the spool"


class Delivery(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        self.session = self.site.session()
        self.images = self.site.folder / "images"
        self.images.mkdir()
        for n in range(1, 5):
            (self.images / f"{n}.dcm").write_bytes(instance(f"P{n}", StudyInstanceUID=f"1.{n}"))

    def start(self, **options):
        self.rsyslog = self.site.run(Rsyslog(self.site, **options))
        self.gateway = self.site.gateway(
            FAR,
            responding={},
            sources={"images": {"folder": "images"}},
            audit={"repositories": self.rsyslog.url},
            limits={"reconnect_seconds": 0.25},
        )

    def retrieve(self, number):
        reply = self.session.get(
            f"{self.gateway.url('responding', FAR, 'images')}/studies/1.{number}", timeout=30
        )
        self.assertEqual(reply.status_code, 200)

    def patients(self):
        return [message.validate().patient for message in self.rsyslog.messages(event=TRANSFERRED)]

    def test_clean_restarts_send_nothing_twice(self):
        self.start()
        self.retrieve(1)
        self.gateway.restart()
        self.retrieve(2)
        self.gateway.restart()
        self.gateway.stop()
        self.rsyslog.kill()  # what it has confirmed, it has written
        self.assertEqual(self.patients(), ["P1", "P2"])
        self.assertEqual([m.type for m in self.rsyslog.messages(event="110100")], ["110120", "110121"] * 3)
        self.assertNotIn(WAITING, self.gateway.log_file.read_text())
        self.assertNotRegex(self.rsyslog.log, "(?i)error|warn|clos")

    def test_records_outlive_an_outage_and_a_restart(self):
        self.start()
        self.retrieve(1)
        self.rsyslog.wait_for(patient="P1")
        self.rsyslog.stop()
        self.retrieve(2)
        self.gateway.wait_for_log(WAITING)
        self.assertEqual(self.gateway.stop(), 0)
        self.gateway.start()
        self.retrieve(3)
        self.assertEqual(self.patients(), ["P1"])
        self.rsyslog.start()
        self.gateway.wait_for_log("delivering again")
        self.assertEqual(set(self.patients()), {"P1", "P2", "P3"})

    def test_records_that_rsyslog_never_read_are_sent_again(self):
        self.start()
        self.rsyslog.wait_for()
        self.rsyslog.signal(signal.SIGSTOP)
        self.retrieve(1)
        self.gateway.stop()  # its writes succeed, and its close is never answered
        self.rsyslog.kill()
        self.assertEqual(self.patients(), [])
        self.rsyslog.start()
        self.gateway.start()
        self.rsyslog.wait_for(patient="P1")

    def test_a_repository_that_does_not_trust_us_loses_nothing(self):
        other_ca, _ = pki.issue("Another CA", authority=True).save(self.site.folder, "other-ca")
        self.start(trust=other_ca)
        self.retrieve(1)
        self.gateway.wait_for_log(WAITING)
        self.retrieve(2)
        self.gateway.restart()
        self.gateway.wait_for_log(WAITING)
        self.assertIn("it refused our certificate", self.gateway.log)
        self.rsyslog.stop()
        self.assertEqual(self.rsyslog.lines(), [])
        self.rsyslog = self.site.run(Rsyslog(self.site, port=self.rsyslog.port))
        self.gateway.wait_for_log("delivering again")
        self.assertEqual(self.patients(), ["P1", "P2"])
        self.assertIn("audit repository", self.rsyslog.messages(event=ALERT)[0].validate().description)

    def test_a_transfer_cut_by_kill_9_is_reported_at_the_next_start(self):
        size = 96 * 1024 * 1024  # more than the sockets on the way can hold
        (self.images / "large.dcm").write_bytes(
            instance("LARGE", pixels=bytes(size), PatientName="Cut^Short")
        )
        self.start()
        near = self.site.gateway(
            NEAR,
            initiating={},
            communities={FAR: {"url": self.gateway.base()}},
            audit={"repositories": self.rsyslog.url},
        )
        for victim, community in ((self.gateway, FAR), (near, NEAR)):
            reply = self.session.get(
                near.url("initiating", FAR, "images") + "/studies/1.2.3", stream=True, timeout=30
            )
            body = reply.iter_content(65536)
            self.assertIn(b"LARGE", next(body) + next(body))
            victim.kill()
            self.assertRaises(ChunkedEncodingError, sum, map(len, body))

            def records(site, request_id=reply.headers["X-Request-Id"]):
                found = self.rsyslog.messages(event=TRANSFERRED, site=f"urn:oid:{site}")
                return [m.validate() for m in found if m.details["RequestID"] == request_id]

            self.assertEqual(records(community), [])
            victim.start()
            self.rsyslog.wait_until(lambda: records(NEAR) and records(FAR))
            self.assertIn("the gateway stopped during this transfer", records(community)[0].description)
            for record in records(NEAR) + records(FAR):
                self.assertEqual((record.patient, record.patient_name), ("LARGE", "Cut^Short"))
                self.assertEqual((record.study, sum(record.counts.values())), ("1.2.3", 1))
                self.assertGreater(record.outcome, 0)
