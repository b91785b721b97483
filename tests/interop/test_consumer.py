"""`xcwado retrieve`, through two gateways, from a real Orthanc; audited to a real rsyslog."""

import shutil
from collections import Counter
from pathlib import Path

import pydicom
import yaml
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import Site

STUDY = Path(pydicom.__file__).with_name("data") / "test_files/dicomdirtests/98892001"
NEAR, FAR, LOCATION = "2.999.1", "2.999.2", "2.999.2.1"


class ByManifest(SynchronousTestCase):
    def setUp(self):
        site = self.site = Site()
        self.addCleanup(site.close)
        orthanc, self.rsyslog = site.run(Orthanc(site)), site.run(Rsyslog(site))
        self.files = sorted(STUDY.glob("*/*"))
        self.assertEqual([orthanc.store(path.read_bytes()) for path in self.files], [True] * 7)
        self.published = self.manifest("published", self.files[:-1])
        source = {"url": orthanc.url, "published": str(self.published.parent)}
        audit = {"repositories": self.rsyslog.url}
        far = site.gateway(FAR, responding={}, sources={LOCATION: source}, audit=audit)
        self.near = site.gateway(NEAR, initiating={}, communities={FAR: {"url": far.base()}}, audit=audit)
        self.out = site.folder / "out"

    def manifest(self, name, files):
        images, folder = self.site.folder / f"{name}-images", self.site.folder / name
        images.mkdir()
        for file in files:
            shutil.copy(file, images)
        written = xcwado("manifest", images, "--location", LOCATION, "--out", folder)
        self.assertEqual(written.returncode, 0, written)
        (path,) = folder.iterdir()
        return path

    def retrieve(self, manifest, *options):
        gateway = self.near.base("initiating")
        return xcwado(
            "retrieve", manifest, "--community", FAR, "--gateway", gateway, "--out", self.out, *options
        )

    def test_what_is_published_arrives_and_is_audited(self):
        tls, config = self.site.tls("viewer.test"), self.site.folder / "viewer.yaml"
        audit = {"spool": "viewer-spool", "source_id": "viewer", "repositories": self.rsyslog.url}
        config.write_text(yaml.safe_dump({"community": NEAR, "tls": tls, "audit": audit}))
        result = self.retrieve(self.published, "--config", config)
        self.assertEqual((result.returncode, result.stderr), (0, ""), result.stdout)
        self.assertEqual(result.stdout, f"{self.out}: 6 instances fetched\n")
        *headers, withheld = map(pydicom.dcmread, self.files)
        self.assertEqual(
            {path: path.read_bytes() for path in self.out.rglob("*") if path.is_file()},
            {
                self.out
                / h.StudyInstanceUID
                / h.SeriesInstanceUID
                / f"{h.SOPInstanceUID}.dcm": f.read_bytes()
                for h, f in zip(headers, self.files, strict=False)
            },
        )

        # The command has ended, so the repository must have these already.
        own = [m.validate() for m in self.rsyslog.messages() if b'AuditSourceID="viewer"' in m.raw]
        self.assertEqual(
            {m.details["SeriesInstanceUID"]: sum(m.counts.values()) for m in own},
            Counter(header.SeriesInstanceUID for header in headers),
        )
        self.assertEqual(
            [(m.event, m.outcome, m.patient, m.requester, m.source) for m in own],
            [("110103", 0, withheld.PatientID, "CN=viewer.test", self.near.base("initiating"))] * 2,
        )
        sent = self.rsyslog.wait_for(2, event="110104", site=f"urn:oid:{FAR}")
        self.assertEqual(*({m.details["RequestID"]: m.counts for m in records} for records in (sent, own)))

        identity = "--cert", tls["certificate"], "--key", tls["key"], "--ca", tls["trust"]
        result = self.retrieve(self.manifest("everything", self.files), *identity)
        self.assertEqual(result.returncode, 1)
        failed, missing, total = result.stdout.splitlines()
        self.assertIn(f"instance {withheld.SOPInstanceUID}: the gateway answered 404", failed)
        self.assertEqual(missing, f"missing: {withheld.SOPInstanceUID}")
        self.assertIn("0 instances fetched, 6 already there, 1 missing", total)
