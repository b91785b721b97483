import os
import re
import signal
import subprocess
from dataclasses import replace
from io import StringIO
from pathlib import Path

import pydicom
import requests
from rich.console import Console
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import XCWADO, environment, xcwado
from tests.support.audit import Message
from tests.support.peers import program
from tests.support.processes import Gateway, Process, Site, alive, children, listening_sockets, wait_for
from xcwado.audit.summary import RecordSummary
from xcwado.cli.demo.checks import check_trail
from xcwado.cli.demo.report import RecordView
from xcwado.cli.demo.scenario import CHAIN, DemoStudy, Sample
from xcwado.consumer.plan import InstanceKey

DATA = Path(pydicom.__file__).with_name("data")
STAYING = "Ctrl-C ends the demo"


def contents(paths):
    return sorted(path.read_bytes() for path in paths if path.is_file())


class DemoCase(SynchronousTestCase):
    def setUp(self):
        self.site = Site()
        self.addCleanup(self.site.close)
        self.kept = self.site.folder / "a [b]folder: ü"
        self.temporary = self.site.folder / "it's: temporary"
        self.temporary.mkdir()

    def once(self, *arguments, **variables):
        return xcwado("demo", "--once", *arguments, TMPDIR=str(self.temporary), **variables)

    def put(self, name, data):
        path = self.kept / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path


class Once(DemoCase):
    def test_piped_in_an_ascii_locale(self):
        result = self.once(PYTHONIOENCODING="ascii")
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertRegex(result.stdout, r"98890234 +Alder > Birch > Cedar +7 .* identical +every hop")
        self.assertRegex(result.stdout, r"Cedar transferred birch.test +98890234 \(Doe Peter\) +5 ok")
        self.assertRegex(result.stdout, r"its whole series +is left out *\n.* by its UIDs +is refused: 404")
        self.assertNotIn("\x1b", result.stdout)
        self.assertLessEqual(max(len(line) for line in result.stdout.splitlines() if "\\x" not in line), 80)
        self.assertEqual(list(self.temporary.iterdir()), [])

    def test_a_kept_folder_can_be_used_again(self):
        mine = [self.put(name, b"mine") for name in ("notes.txt", "retrieved/mine.txt", "images/mine.txt")]
        for _ in range(2):
            result = self.once("--dir", self.kept)
            self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertIn(str(self.kept), result.stdout)
        self.assertEqual(contents(mine), [b"mine"] * 3)
        retrieved = list(self.kept.glob("retrieved/**/*.dcm"))
        self.assertIn(f"All {len(retrieved)} instances", result.stdout)
        self.assertLessEqual(set(contents(retrieved)), set(contents(DATA.rglob("*"))))
        held, kept = contents(self.kept.glob("images/birch/*/*")), contents(retrieved)
        self.assertEqual(sorted(image in kept for image in held), [False, True, True, True])
        records = [
            Message(line).validate() for line in (self.kept / "logs/audit.log").read_bytes().splitlines()
        ]
        served = {m.patient for m in records if m.study and not m.outcome}
        self.assertEqual(served, {pydicom.dcmread(p).PatientID for p in retrieved})

        gateway = self.site.run(Gateway(self.kept / "alder.yaml"))
        study = pydicom.dcmread(DATA / "test_files/CT_small.dcm").StudyInstanceUID
        with requests.Session() as session:
            session.trust_env = False
            reply = session.get(
                f"{gateway.url('initiating', '2.999.1', '2.999.1.1')}/studies/{study}",
                cert=tuple(str(self.kept / f"certificates/viewer.test.{end}") for end in ("pem", "key")),
                verify=str(self.kept / "certificates/ca.pem"),
                timeout=30,
            )
        self.assertIn((DATA / "test_files/CT_small.dcm").read_bytes(), reply.content)

        # That gateway now holds the spool.
        self.assertRegex(
            self.once("--dir", self.kept).stderr, r"\Axcwado: Alder's gateway .*another xcwado.*\n\Z"
        )

    def test_a_file_of_the_users_is_not_replaced(self):
        mine = self.put("birch.yaml", b"mine")
        for _ in range(2):
            result = self.once("--dir", self.kept)
            self.assertEqual((result.returncode, mine.read_bytes()), (1, b"mine"))
            self.assertRegex(result.stderr, r"\Axcwado: .*birch.yaml is not the demo's own.*\n\Z")
        self.assertEqual(self.once("--dir", mine).stderr, f"xcwado: {mine} is not a folder\n")

    def test_one_changed_bit_fails_it(self):
        # Of two files with one UID, a folder source serves the first that it finds.
        original = (DATA / "test_files/dicomdirtests/98892001/CT2N/6293").read_bytes()
        self.put("images/cedar/0.dcm", original[:-1] + bytes([original[-1] ^ 1]))
        result = self.once("--dir", self.kept)
        self.assertEqual(result.returncode, 1)
        self.assertIn("98890234: 1 of the 7 originals did not arrive", result.stdout)
        self.assertNotIn("All ", result.stdout)
        self.assertRegex(result.stderr, r"\Axcwado: the demo failed: 1 of .*\n\Z")

    def test_an_instance_that_does_not_stay_home_fails_it(self):
        images = DATA / "test_files/dicomdirtests/77654033/CT2"
        everything = xcwado("manifest", images, "--location", "2.999.2.1", "--out", self.site.folder / "all")
        self.assertEqual(everything.returncode, 0)
        self.put("manifests/birch/mine.dcm", *contents(self.site.folder.glob("all/*")))
        result = self.once("--dir", self.kept)
        self.assertEqual(result.returncode, 1)
        self.assertIn("77654033: the manifest does not list 1 of the files", result.stdout)
        self.assertIn("77654033: the unpublished instance left", result.stdout)


class StayingUp(DemoCase):
    def start(self, *arguments):
        """Returns the demo, and its gateways' process ids."""
        variables = environment(TMPDIR=str(self.temporary))
        log = self.site.folder / "demo.log"
        demo = self.site.run(
            Process([*XCWADO, "demo", *arguments], log, env=variables, start_new_session=True)
        )
        demo.wait_until(lambda: len(children(demo.pid)) == 3)
        return demo, children(demo.pid)

    def assertEnds(self, demo, gateways, status):
        self.assertEqual(demo.wait(), status, demo.log)
        self.assertEqual(list(filter(alive, gateways)), [])
        self.assertEqual(list(self.temporary.iterdir()), [])
        self.assertNotIn("Traceback", demo.log)

    def test_its_commands_work_and_ctrl_c_ends_it(self):
        program("curl", "curl")
        demo, gateways = self.start()
        demo.wait_for_log(STAYING, 90)
        for pid in (demo.pid, *gateways):
            self.assertEqual([host for host, _ in listening_sockets(pid)], ["127.0.0.1"])
        command = re.search(r"^curl (.*\\\n)+.*", demo.log, re.MULTILINE)[0]
        subprocess.run(
            ["sh", "-c", command], cwd=self.site.folder, check=True, capture_output=True, timeout=60
        )
        body = (self.site.folder / "study.multipart").read_bytes()
        originals = contents(DATA.glob("test_files/dicomdirtests/98892001/*/*"))
        self.assertEqual([original in body for original in originals], [True] * 7)
        demo.wait_until(lambda: demo.log.partition(STAYING)[2].count("(Doe Peter)") == 5)
        command = re.search(r"^xcwado (retrieve (.*\\\n)+.*)", demo.log, re.MULTILINE)[1]
        script = ["sh", "-c", f'"$@" {command}', "sh", *XCWADO]
        subprocess.run(script, cwd=self.site.folder, check=True, capture_output=True, timeout=60)
        self.assertEqual(contents(self.site.folder.glob("images/*/*/*")), originals)
        os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
        self.assertEnds(demo, gateways, 0)
        self.assertEqual(demo.log.count(" stopped "), 3)

    def test_sigterm_and_a_second_demo(self):
        demo, gateways = self.start("--dir", self.kept)
        self.assertEqual(
            self.once("--dir", self.kept).stderr, f"xcwado: another demo is running in {self.kept}\n"
        )
        demo.wait_for_log(STAYING, 90)
        demo.signal(signal.SIGTERM)
        self.assertEnds(demo, gateways, 0)

    def test_interrupted_while_starting(self):
        demo, gateways = self.start()
        demo.signal(signal.SIGINT)
        self.assertEnds(demo, gateways, 130)
        self.assertEqual(demo.log, "xcwado: interrupted\n")

    def test_a_gateway_that_dies_ends_it(self):
        demo, gateways = self.start()
        demo.wait_for_log(STAYING, 90)
        os.kill(gateways[0], signal.SIGKILL)
        self.assertEnds(demo, gateways, 1)
        self.assertRegex(demo.log, r"\nxcwado: \w+'s gateway was ended by signal 9\n\Z")

    def test_even_kill_9_leaves_no_gateway(self):
        program("setpriv", "util-linux")
        demo, gateways = self.start()
        demo.wait_for_log(STAYING, 90)
        demo.signal(signal.SIGKILL)
        self.assertEqual(demo.wait(), -signal.SIGKILL)
        wait_for(lambda: not any(map(alive, gateways)))


class TrailCheck(SynchronousTestCase):
    study = DemoStudy(
        CHAIN[1], "1.2", "P1", "A^B", (Sample(Path("one"), InstanceKey("1.2", "1.2.1", "1.2.1.1")),)
    )
    near = RecordSummary(
        event_code="110104",
        outcome=0,
        who="CN=viewer.test",
        from_community="2.999.1",
        holding_community="2.999.2",
        recording_community="2.999.1",
        patient_id="P1",
        patient_name="A^B",
        study="1.2",
        count=1,
        request_id="request",
    )
    far = replace(near, who="CN=alder.test", recording_community="2.999.2")

    def test_a_true_trail_passes(self):
        self.assertEqual(check_trail(self.study, [self.far, self.near]), [])

    def test_any_false_fact_at_one_hop_fails(self):
        wrong = {
            name: 4 if isinstance(v, int) else "other" for name, v in vars(self.far).items() if v or v == 0
        }
        del wrong["request_id"]
        self.assertEqual(len(wrong), 10)
        for name, value in wrong.items():
            (problem,) = check_trail(self.study, [replace(self.far, **{name: value}), self.near])
            self.assertTrue(problem.startswith("Birch "), problem)


class Records(SynchronousTestCase):
    def test_outside_text_is_neither_markup_nor_escapes(self):
        text = "[red]:smile:\x1b]0;x\x07\n"
        console = Console(file=StringIO(), width=80, color_system=None)
        RecordView(console, {}).show(RecordSummary(event=text, who=text, patient_id=text, description=text))
        shown = console.file.getvalue()
        self.assertEqual(shown.count(r"[red]:smile:\x1b]0;x\x07\n"), 4)
        self.assertEqual(shown.count("\n"), 2)
