"""`find` and `retrieve --patient` before Orthanc, which decodes no escapes and compares times as text."""

import json
from io import BytesIO

import pydicom
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.interop.test_medplum import CT, issuer
from tests.support.peers import Orthanc
from tests.support.processes import Site
from tests.support.xds import DOMAIN


def image(number, patient, **attributes):
    data = pydicom.dcmread(CT)
    data.SpecificCharacterSet, data.PatientID = "ISO_IR 192", patient
    data.IssuerOfPatientIDQualifiersSequence = issuer(DOMAIN)
    data.StudyInstanceUID, data.SeriesInstanceUID = f"2.25.{number}", f"2.25.{number}.1"
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = f"2.25.{number}.1.1"
    data.update(attributes)
    data.save_as(file := BytesIO())
    return file.getvalue()


def patient(id):
    return "--patient", id, "--issuer", DOMAIN


class FindInOrthanc(SynchronousTestCase):
    def setUp(self):
        self.site = self.enterContext(Site())
        self.orthanc, tls = self.site.run(Orthanc(self.site)), self.site.tls("viewer.test")
        self.server = "--qido", self.orthanc.url, "--cert", tls["certificate"], "--key", tls["key"]
        self.server += "--ca", tls["trust"]

    def store(self, *images):
        self.assertTrue(all(map(self.orthanc.store, images)))

    def find(self, *options):
        listed = json.loads(xcwado("find", "--json", *self.server, *options).stdout)
        return [each["study"] for each in listed["studies"]], " ".join(listed["problems"])

    def test_values_that_it_misreads(self):
        self.store(
            image(1, "A 1", AccessionNumber="X+1", StudyTime="0830"),
            image(2, "A+1", AccessionNumber="X+1"),
            image(3, "A,1"),
            image(4, "Aé1", PatientName="Müller^Jo"),
            image(5, "A"),
            image(7, "山1"),
            image(6, "A 1", AccessionNumber="X 1"),
        )
        for options, number in (
            ((*patient("A 1"), "--accession", "X+1"), 1),
            ((*patient("A 1"), "--time", "08:30"), 1),
            (patient("A+1"), 2),
            (patient("A,1"), 3),
            (patient("Aé1"), 4),
            (("--patient-name", "Müller^Jo"), 4),
        ):
            self.assertEqual(self.find(*options), ([f"2.25.{number}"], ""), options)
        for id in ("山田", "山1"):
            self.assertIn("decodes no escapes", self.find(*patient(id))[1])

    def test_a_study_uid_that_two_patients_share(self):
        self.store(image(1, "P1"), image(2, "P2", StudyInstanceUID="2.25.1"))
        problems = [self.find(*patient(id))[1] for id in ("P1", "P2")]
        self.assertIn("an instance with another patient id", "".join(problems))
        for id in ("P1", "P2"):
            out = self.site.folder / id
            result = xcwado("retrieve", *self.server, *patient(id), "--out", out)
            self.assertEqual((result.returncode, list(out.rglob("*.dcm"))), (1, []))
            self.assertIn("patient id", result.stdout + result.stderr)
