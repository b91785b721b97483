import errno
import json
import os
import time

from msgspec import structs
from twisted.trial.unittest import SkipTest

from tests.audit.samples import record
from tests.cli.case import OperatorCase
from tests.support.dicom import instance
from tests.support.peers import Rsyslog
from xcwado.audit import journal
from xcwado.audit.events import LogUsedEvent
from xcwado.audit.partition import SpoolPartition, segment_path
from xcwado.audit.reading import SpoolReader
from xcwado.audit.trail import open_partition


def final(patient, age=0):
    return journal.final(0, structs.replace(record(patient), time=time.time() - age))


class SpoolCase(OperatorCase):
    def setUp(self):
        super().setUp()
        self.spool = self.folder / "spool-2.999.1"

    def partition(self, name, *lines):
        """Locked, as a running gateway's is."""
        partition = open_partition(self.spool, name)
        self.addCleanup(partition.close)
        for line in lines:
            partition.append(line)
        return partition


class TailTests(SpoolCase):
    def test_all_lanes_in_order_and_then_the_reading_itself(self):
        self.partition("main", final("A", 30), b"damage\n", final("C", 10), journal.draft(1, record("D")))
        self.partition("worker-1", final("B", 20))
        done = self.xcwado("audit", "tail", "--spool", self.spool, "--json")
        *transfers, use = map(json.loads, done.lines)
        self.assertEqual([found["patient_id"] for found in transfers], ["A", "B", "C"])
        self.assertEqual((use["event"], use["recorder"]), ("audit log used", "gateway-1"))
        self.assertIn("1 damaged", done.err)

    def test_the_record_says_what_was_sought(self):
        self.partition("main")
        self.xcwado("audit", "tail", "--config", self.configuration(), "--patient", "A\udcff")
        (use,) = (found.event for found in SpoolReader(self.spool).read())
        self.assertIsInstance(use, LogUsedEvent)
        self.assertEqual(use.uri, self.spool.as_uri())
        self.assertIn("for patient A", use.description)

    def test_nothing_is_shown_if_the_reading_cannot_be_recorded(self):
        def full(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        self.partition("main", final("A"))
        self.patch(SpoolPartition, "append", full)
        done = self.xcwado("audit", "tail", "--spool", self.spool, status=1)
        self.assertEqual((done.out, [path.name for path in self.spool.iterdir()]), ("", ["main"]))
        self.assertIn("must be audited", done.err)

    def test_no_spool_is_made_and_a_later_format_is_refused(self):
        before = self.tree()
        self.assertIn("no spool", self.xcwado("audit", "tail", "--spool", self.spool, status=1).err)
        self.assertIn("not a spool", self.xcwado("audit", "tail", "--spool", self.folder, status=1).err)
        self.assertEqual(self.tree(), before)
        segment_path(self.partition("main").folder, 2).write_bytes(b"xcwado-spool 99\n")
        self.assertIn("later release", self.xcwado("audit", "tail", "--spool", self.spool, status=1).err)

    def test_root_leaves_a_lane_that_the_service_owns(self):
        if os.geteuid() != 0:
            raise SkipTest("needs root")
        self.partition("main")
        self.folder.chmod(0o755)
        for path in (self.spool, *self.spool.rglob("*")):
            os.chown(path, 65534, 65534)
        self.assertIn("audit log used by root", self.xcwado("audit", "tail", "--spool", self.spool).out)
        self.assertEqual({path.stat().st_uid for path in self.spool.rglob("*")}, {65534})

    def test_following_through_half_lines_segments_and_lanes(self):
        main, reader, half = self.partition("main", final("A")), SpoolReader(self.spool), final("B")

        def news():
            return "".join(found.event.patient.id for found in reader.read())

        main.append(half[:50])
        self.assertEqual(news(), "A")
        main.append(half[50:])
        main.roll([final("C")])
        self.assertEqual(news(), "BC")
        main.delete([1])
        self.partition("worker-1", final("D"))
        self.assertEqual((news(), news(), reader.damaged), ("D", "", 0))

    def test_a_running_gateway_delivers_the_record_of_the_reading(self):
        site = self.site
        (self.folder / "images").mkdir()
        (self.folder / "images/a.dcm").write_bytes(instance("P7"))
        repository = site.run(Rsyslog(site))
        gateway = site.gateway(
            "2.999.1",
            responding={},
            sources={"s": {"folder": "images"}},
            audit={"repositories": [repository.url]},
        )
        site.session().get(gateway.url("responding", "2.999.1", "s") + "/studies/1.2.3").raise_for_status()
        repository.wait_for(event="110104")
        from_spool = self.xcwado("audit", "tail", "--config", gateway.file, "--patient", "P7").lines
        from_syslog = self.xcwado("audit", "tail", repository.records_file, "--patient", "P7").lines
        self.assertEqual((len(from_spool), from_spool), (1, from_syslog))
        (use,) = repository.wait_for(event="110101")
        self.assertIn("patient P7", use.description)
        gateway.stop()
        self.assertRegex(self.xcwado("audit", "status", gateway.file).lines[-1], r"^ +0 +0 B +- ")


class StatusTests(SpoolCase):
    def test_each_repository_over_all_lanes(self):
        file = self.configuration(audit={"repositories": ["tls://a.test", "tls://b.test"]})
        self.assertIn("not there yet", self.xcwado("audit", "status", file).out)
        main, last = self.partition("main", final("A", 7300)), final("B", 100)
        main.save_cursors({"tls://a.test": main.end})
        main.append(last)
        worker = self.partition("worker-1", final("C", 200))
        worker.save_cursors({"tls://a.test": worker.end})
        before = self.tree()
        first, second = json.loads(self.xcwado("audit", "status", file, "--json").out)["backlogs"]
        self.assertEqual((first["records"], first["bytes"], second["records"]), (1, len(last), 3))
        self.assertApproximates(first["oldest_seconds"], 100, 30)
        self.assertRegex(
            self.xcwado("audit", "status", file).lines[-1], r"3 .* KiB +2 h [12] min  tls://b.test"
        )
        self.assertEqual(self.tree(), before)

    def test_with_no_repository_everything_waits(self):
        self.partition("main", final("A"))
        self.assertRegex(
            self.xcwado("audit", "status", self.configuration()).lines[-1], "^ +1 .*none is configured"
        )
