"""A folder that hangs holds up no command that can do without it."""

from tests.cli.case import OperatorCase
from tests.support.dicom import instance
from tests.support.mount import Mount
from xcwado.cli.probe import command
from xcwado.node import timed_disk


class HungFolders(OperatorCase):
    def setUp(self):
        super().setUp()
        self.patch(timed_disk, "ANSWER_SECONDS", 0.05)
        for name in ("mount/images", "mount/manifests", "fine"):
            (self.folder / name).mkdir(parents=True)
        (self.folder / "fine/1").write_bytes(instance())
        sources = {
            "2.999.1.1": {"folder": "mount/images"},
            "2.999.1.2": {"folder": "fine", "published": "mount/manifests"},
        }
        self.file = self.configuration(responding={}, sources=sources)
        Mount(self, self.folder / "mount").hang()

    def test_route(self):
        path = "/wado/homeCommunityId/2.999.1/RetrieveLocationUID/2.999.1.1/studies/1.2.3"
        self.assertIn("mount/images", self.xcwado("route", self.file, path).out)

    def test_probe(self):
        links = []
        self.patch(command, "run_reactor", lambda report: links.extend(report.keywords["links"]) or 0)
        self.xcwado("probe", self.file, "2.999.1.2")
        self.assertEqual([link.endpoint.path for link in links], [self.folder / "fine"])

    def test_index(self):
        self.assertIn("1 instance; 0 files skipped", self.xcwado("index", self.file, "2.999.1.2").out)

    def test_a_file_that_is_needed_ends_the_command(self):
        self.patch(timed_disk, "_READING_SECONDS", 0.5)
        source = {"url": "https://127.0.0.1:1", "tls": {"trust": "mount/ca.pem"}}
        file = self.configuration(responding={}, sources={"fine": {"folder": "fine"}, "pacs": source})
        for given, hung in ((file, "mount/ca.pem"), (self.folder / "mount/a.yaml", "mount/a.yaml")):
            for name in ("index", "check"):
                ran = self.xcwado(name, given, status=1)
                said = " ".join((ran.out + ran.err).split())
                self.assertIn(f"{hung}: the file did not answer within 0.5 s", said)

    def test_audit(self):
        self.assertIn("Waiting", self.xcwado("audit", "status", self.file).out)
        self.assertIn("there is no spool", self.xcwado("audit", "tail", "--config", self.file, status=1).err)
