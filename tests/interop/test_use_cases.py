"""The profiles' use cases, from a patient id to images out of a real Orthanc, with real processes.

The registry, its repository and the MHD server are doubles.
"""

import json
from io import BytesIO
from pathlib import Path

import pydicom
import yaml
from dicomweb_client import DICOMwebClient
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.support.mhd import Responder, Threaded
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import Site
from tests.support.xds import DOMAIN, Registry, kos
from xcwado.cli.demo import pki

A, B, C = "2.999.1", "2.999.2", "2.999.3"
CT = Path(pydicom.__file__).with_name("data") / "test_files/CT_small.dcm"
# Patient, issuer, accession number and the community that publishes it. The last two collide with the first.
STUDIES = {
    "2.25.1": ("X", DOMAIN, "ACC1", A),
    "2.25.2": ("X", DOMAIN, "ACC2", B),
    "2.25.3": ("X", DOMAIN, "ACC3", C),
    "2.25.4": ("Y", DOMAIN, "ACC1", A),
    "2.25.5": ("X", "2.999.72", "ACC1", A),
}
LAYOUT = {1: (1, 2), 2: (1,)}


def image(study, series, number):
    data, qualifiers = pydicom.dcmread(CT), pydicom.Dataset()
    data.PatientID, qualifiers.UniversalEntityID, data.AccessionNumber, _ = STUDIES[study]
    qualifiers.UniversalEntityIDType = "ISO"
    data.IssuerOfPatientIDQualifiersSequence = [qualifiers]
    data.StudyInstanceUID, data.SeriesInstanceUID = study, f"{study}.{series}"
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = f"{study}.{series}.{number}"
    data.save_as(file := BytesIO())
    return file.getvalue()


def files_of(*studies):
    return {
        f"{study}/{study}.{series}/{study}.{series}.{number}.dcm": image(study, series, number)
        for study in studies
        for series, numbers in LAYOUT.items()
        for number in numbers
    }


def manifest(study):
    patient, _, accession, home = STUDIES[study]
    series = {f"{study}.{s}": (f"{home}.1", [f"{study}.{s}.{n}" for n in LAYOUT[s]]) for s in LAYOUT}
    return kos(study, series, patient, AccessionNumber=accession)


class UseCases(SynchronousTestCase):
    def test_all_with_one_archive(self):
        """One test, since trial has no fixture for a class and the processes are slow to start."""
        site = self.site = Site()
        self.addCleanup(site.close)
        self.orthanc, self.rsyslog = site.run(Orthanc(site)), site.run(Rsyslog(site))
        self.assertTrue(all(map(self.orthanc.store, files_of(*STUDIES).values())))
        self.registry = Registry(site.folder, pki.issue("registry.test", site.ca), site.ca)
        self.addCleanup(self.registry.stop)
        for study, (patient, issuer, _, home) in STUDIES.items():
            if issuer == DOMAIN:
                self.registry.add(manifest(study), patient, home=home, start=f"2020010{study[-1]}")

        def region(community, **sections):
            sources = {f"{community}.1": {"url": self.orthanc.url}}
            return site.gateway(
                community, sources=sources, audit={"repositories": self.rsyslog.url}, **sections
            )

        viewing = {"resources": ["instances", "metadata", "frames"]}
        c = region(C, responding=viewing)
        b = region(B, responding={"federate": [C], **viewing}, communities={C: {"url": c.base()}})
        self.a = region(
            A,
            initiating={},
            dicomweb={"xds_path": "/xds"},
            communities={B: {"url": b.base()}, C: {"url": b.base()}},
            xds=self.registry.section,
        )
        self.config = site.folder / "viewer.yaml"
        audit = {"spool": "viewer-spool", "source_id": "viewer", "repositories": self.rsyslog.url}
        viewer = {
            "community": A,
            "tls": site.tls("viewer.test"),
            "audit": audit,
            "xds": self.registry.section,
        }
        self.config.write_text(yaml.safe_dump(viewer))
        self._seen = 0

        self.sharing_between_communities()
        self.federated_sharing()
        self.mhd_document_consumer()
        self.interactive_viewing_in_xds_i()

    def command(self, *arguments):
        result = xcwado(*arguments, "--patient", "X", "--issuer", DOMAIN, "--config", self.config)
        self.assertEqual((result.returncode, result.stderr), (0, ""), result.stdout)
        return result.stdout

    def assertRetrieves(self, name, options, *studies):
        out = self.site.folder / name
        said = self.command("retrieve", "--out", out, *options)
        self.assertEqual(said, f"{out}: {3 * len(studies)} instances fetched\n")
        self.assertHolds(out, *studies)

    def assertHolds(self, out, *studies):
        found = {str(path.relative_to(out)): path.read_bytes() for path in out.rglob("*") if path.is_file()}
        expected = files_of(*studies)
        self.assertEqual(sorted(found), sorted(expected))
        self.assertTrue(found == expected, "the bytes differ")

    def audited(self):
        """The kinds of the commands' records since the last call."""
        own = [m.validate() for m in self.rsyslog.messages() if b'AuditSourceID="viewer"' in m.raw]
        new, self._seen = own[self._seen :], len(own)
        self.assertEqual(
            {(m.outcome, m.requester, m.patient[:2]) for m in new}, {(0, "CN=viewer.test", "X^")}
        )
        return {(m.event, m.type) for m in new}

    def sharing_between_communities(self):
        """XC-WADO's first: priors at home and in region B."""
        listed = json.loads(self.command("find", "--json"))["studies"]
        self.assertEqual(
            [(each["study"], each["community"], each["instances"]) for each in listed],
            [("2.25.3", C, 3), ("2.25.2", B, 3), ("2.25.1", A, 3)],
        )
        self.assertEqual([each["accessions"] for each in listed], [["ACC3"], ["ACC2"], ["ACC1"]])
        self.assertEqual(self.audited(), {("110112", "ITI-18"), ("110107", "ITI-43")})
        options = "--gateway", self.a.base("initiating"), "--until", "2020-01-02"
        self.assertRetrieves("shared", options, "2.25.1", "2.25.2")
        self.assertIn(("110103", "RAD-160"), self.audited())
        self.rsyslog.wait_for(event="110104", site=f"urn:oid:{B}", study="2.25.2")

    def federated_sharing(self):
        """XC-WADO's second: priors in regions B and C, where A reaches C only through B."""
        options = "--gateway", self.a.base("initiating"), "--since", "2020-01-02"
        self.assertRetrieves("federated", options, "2.25.2", "2.25.3")
        self.assertIn(("110103", "RAD-160"), self.audited())
        sent = self.rsyslog.wait_for(event="110104", site=f"urn:oid:{C}", study="2.25.3")
        self.assertEqual({m.requester for m in sent}, {f"CN=gateway-{B}"})

    def mhd_document_consumer(self):
        """WIA's third: references with an accession number, with a study UID, and with neither."""
        responder = Responder()
        responder.add("X", DOMAIN, manifest("2.25.1"), accession="ACC1", home=A)
        responder.add("X", DOMAIN, manifest("2.25.2"), study="2.25.2", coding="mado", home=B)
        responder.add("X", DOMAIN, manifest("2.25.3"), home=C)
        responder.add("Y", DOMAIN, manifest("2.25.4"), accession="ACC1", home=A)
        mhd, own = self.site.run(Threaded(self.site, responder)), ("2.25.1", "2.25.2", "2.25.3")
        self.assertRetrieves("mhd-qido", ("--mhd", mhd.url, "--qido", self.orthanc.url), *own)
        self.assertEqual([target for target in mhd.targets if "Binary" in target], ["/fhir/Binary/d3"])
        self.assertEqual(
            self.audited(),
            {
                ("110112", "ITI-67"),
                ("110107", "ITI-68"),
                ("110112", "RAD-129"),
                ("110112", "RAD-107"),
                ("110103", "RAD-107"),
            },
        )
        self.assertRetrieves("mhd", ("--mhd", mhd.url, "--gateway", self.a.base("initiating")), *own)
        self.assertRetrieves("qido", ("--qido", self.orthanc.url), *own)
        xds = f"https://127.0.0.1:{self.a.ports['dicomweb']}/xds"
        self.assertRetrieves("mhd-xds", ("--mhd", mhd.url, "--qido", xds), *own)

    def interactive_viewing_in_xds_i(self):
        """WIA's fourth: a viewer that speaks only DICOMweb."""
        url, out = f"https://127.0.0.1:{self.a.ports['dicomweb']}/xds", self.site.folder / "viewed"
        viewer = DICOMwebClient(url, session=self.site.session())
        found = viewer.search_for_studies(search_filters={"PatientID": "X", "IssuerOfPatientID": DOMAIN})
        studies = sorted(each["0020000D"]["Value"][0] for each in found)
        self.assertEqual(studies, ["2.25.1", "2.25.2", "2.25.3"])
        stored, pixels = (("application/dicom", "*"),), pydicom.dcmread(CT).PixelData
        for study in studies:
            for series in (each["0020000E"]["Value"][0] for each in viewer.search_for_series(study)):
                (out / study / series).mkdir(parents=True)
                for header in map(pydicom.Dataset.from_json, viewer.retrieve_series_metadata(study, series)):
                    uid = header.SOPInstanceUID
                    self.assertEqual((header.PatientID, header.Rows), ("X", 128))
                    frames = viewer.retrieve_instance_frames(
                        study, series, uid, [1], ("application/octet-stream",)
                    )
                    self.assertTrue(frames == [pixels])
                    viewer.retrieve_instance(study, series, uid, stored).save_as(
                        out / study / series / f"{uid}.dcm"
                    )
        self.assertHolds(out, *studies)
        self.assertRetrieves("xds-qido", ("--qido", url), *studies)
