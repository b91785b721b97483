import gzip
import json
import signal
import subprocess

from msgspec import structs

from tests.audit.samples import ACCESS, record
from tests.cli.case import OperatorCase
from tests.cli.support import XCWADO, environment
from tests.support.processes import Process
from xcwado.audit import syslog
from xcwado.audit.events import AuditedPatient, Party
from xcwado.cli.audit.sources import SyslogFile


def line(patient="P1", hours=0, name="", **keys):
    made = record(**keys)
    event = structs.replace(made.event, patient=AuditedPatient(patient, "NORTH", name=name))
    return syslog.messages(structs.replace(made, time=made.time + 3600 * hours, event=event), 8000)[0] + b"\n"


class TailTests(OperatorCase):
    def file(self, *parts, name="audit.log"):
        (self.folder / name).write_bytes(b"".join(parts))
        return self.folder / name

    def patients(self, *arguments):
        found = self.xcwado("audit", "tail", "--json", *arguments).lines
        return "".join(json.loads(text)["patient_id"] for text in found)

    def test_one_safe_line_for_each(self):
        (shown,) = self.xcwado("audit", "tail", self.file(line(name="[red]\x1b[2J"))).lines
        for words in (
            "2027-01-15 08:00:00Z",
            "by viewer.test",
            "P1@NORTH ([red]",
            "study 1.2.3",
            "3 instances: ok",
        ):
            self.assertIn(words, shown)

    def test_filters(self):
        other = structs.replace(
            ACCESS,
            study="1.2.34",
            requester=Party("CN=far.test", "192.0.2.9"),
            requesting_community="2.999.5",
        )
        file = self.file(line("A", name="Müller^Anna"), line("B", 1, outcome=8), line("C", 30, access=other))
        for arguments, expected in {
            "--patient B": "B",
            "--patient B@NORTH": "B",
            "--patient B@SOUTH": "",
            "--patient anna,MÜLLER": "A",
            "--study 1.2.3": "AB",
            "--peer FAR.test": "C",
            "--peer 192.0.2.9": "C",
            "--peer urn:oid:2.999.5": "C",
            "--since 2027-01-15T08:30": "BC",
            "--until 2027-01-15": "AB",
            "--outcome failed": "B",
            "--outcome ok -n 1": "C",
            "--outcome ok --study 1.2.3": "A",
            "-n 2": "BC",
            "-n 0": "",
        }.items():
            self.assertEqual(self.patients(file, *arguments.split()), expected, arguments)
        self.assertIn("no match in 3 records", self.xcwado("audit", "tail", file, "--patient", "Z").err)

    def test_what_is_left_out_is_counted(self):
        prefixed = b"Jan 15 08:00:00 host xcwado[1] " + line("A").split(b" - ", 1)[1].replace(
            b"><", b">#012<"
        )
        file = self.file(
            prefixed, b"cron ran\n\xff\0\n", line("B")[:300] + b"\n", line("C"), b"x " + line("C")
        )
        self.assertEqual(self.patients(file), "AC")
        self.assertEqual(self.patients(file, "--duplicates"), "ACC")
        self.assertIn("1 duplicate, 1 damaged message, 2 other lines", self.xcwado("audit", "tail", file).err)

    def test_files_are_merged_by_time_whatever_their_form(self):
        framed = b"".join(b"%d %b" % (len(m) - 1, m[:-1]) for m in (line("B", 1), line("D", 3)))
        zipped = gzip.compress(line("A") * 500) + gzip.compress(line("C", 2))
        self.assertEqual(self.patients(self.file(framed), self.file(zipped, name="old")), "ABCD")
        for damaged in (zipped[:-200], zipped[:-200] + bytes(200)):
            self.assertIn("may be missing", self.xcwado("audit", "tail", self.file(damaged)).err)

    def test_mistakes(self):
        for arguments, status, words in (
            ([], 1, "name a syslog file"),
            ([self.folder], 1, "--spool"),
            ([self.folder / "absent"], 1, "No such file"),
            ([self.file(line().decode().encode("utf-16"))], 1, "iconv"),
            (["-", "--since", "yesterday"], 2, "2h"),
            (["-", "--patient", ""], 2, "is empty"),
            (["-", "--since", "1h", "--until", "2h"], 1, "later than"),
        ):
            self.assertIn(words, self.xcwado("audit", "tail", *arguments, status=status).err)

    def test_following_through_rotation_and_truncation(self):
        path = self.file(b"one\ntw")
        source = SyslogFile(str(path), follow=True)

        def news():
            return [*source.read(), *source.read()]

        self.assertEqual(news(), [b"one"])
        with path.open("ab", buffering=0) as writer:
            writer.write(b"o\n")
            path.rename(self.folder / "audit.log.1")
            self.assertEqual(news(), [b"two"])
            path.touch()
            self.assertEqual(news(), [])
            writer.write(b"late\n")
        path.write_bytes(b"new\n")
        self.assertEqual(news(), [b"late", b"new"])
        path.write_bytes(b"truncated, and longer than before\n")
        self.assertEqual(news(), [b"truncated, and longer than before"])

    def test_following_shows_each_record_at_once_and_ends_quietly(self):
        path = self.file(line("A"), line("B"))
        tail = self.site.run(Process([*XCWADO, "audit", "tail", "-f", "-n", "1", path], self.folder / "out"))
        tail.wait_for_log("B@NORTH")
        with path.open("ab") as writer:
            writer.write(line("C"))
        tail.wait_for_log("C@NORTH")
        tail.signal(signal.SIGINT)
        self.assertEqual((tail.wait(), len(tail.log.splitlines())), (0, 2))

    def test_standard_input_and_a_closed_pipe(self):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([*XCWADO, "audit", "tail", "-"], env=environment(), bufsize=0, **pipes) as tail:
            tail.stdin.write(line("A"))
            self.assertIn(b"A@NORTH", tail.stdout.readline())
            tail.stdout.close()
            tail.stdin.write(line("B"))
            self.assertEqual(tail.stderr.read(), b"")
