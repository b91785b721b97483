import os
import subprocess
import sys
import warnings
from pathlib import Path

import pydicom
from pydicom.dataset import Dataset

from tests.cli.case import OperatorCase
from tests.dicom.encoded import BUNDLED, bundled
from tests.manifests.documents import KOS, LIMIT
from tests.manifests.test_store import listed_in
from tests.support.dicom import instance
from tests.support.peers import program
from tests.support.shared import ROOT
from xcwado.cli.manifest.publishing import publish_files
from xcwado.manifests.reading import ManifestError, read_manifest

LOCATION = "2.25.7"  # dciodvfy takes the example root, 2.999, for an error


class ManifestCase(OperatorCase):
    def setUp(self):
        super().setUp()
        self.images, self.out = self.folder / "images", self.folder / "published"
        self.images.mkdir()
        self.path = self.out / "1.2.3.dcm"

    def add(self, name, data=None, **attributes):
        path = self.images / name
        path.parent.mkdir(exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            path.write_bytes(instance(**attributes) if data is None else data)
        return path

    def publish(self, *options, status=0):
        return self.xcwado(
            "manifest", self.images, "--location", LOCATION, "--out", self.out, *options, status=status
        )

    def read(self):
        return read_manifest(self.path.read_bytes(), LIMIT)

    def listed(self):
        return [each.uid for series in self.read().series for each in series.instances]


class CommandTests(ManifestCase):
    def test_one_manifest_for_each_study(self):
        self.add("a", uid="1.1", InstanceNumber=10)
        self.add("deep/b", uid="1.2", InstanceNumber=9)
        self.add("copy", uid="1.2", InstanceNumber=9)
        self.add("key", uid="1.3", SeriesInstanceUID="1.2.3.2", SOPClassUID=KOS)
        self.add("c", uid="1.4", StudyInstanceUID="1.2.4", patient="P2")
        lines = self.publish("--retrieve-url", "https://pacs.test/rs/").lines
        self.assertEqual(lines[0], f"written    {self.path}: 3 instances in 2 series")
        self.assertEqual(lines[-1], "2 studies: 2 written")
        self.assertEqual(self.listed(), ["1.2", "1.1", "1.3"])
        self.assertEqual(
            {(s.location, s.retrieve_url) for s in self.read().series}, {(LOCATION, "https://pacs.test/rs")}
        )
        self.assertEqual(listed_in(self.out, self.folder)["1.2.4"], {"1.2.3.1": {"1.4"}})

    def test_second_run(self):
        self.add("a", uid="1.1")
        withdrawn = self.add("b", uid="1.2")
        self.publish()
        self.path.chmod(0o640)
        before, uid = self.tree(), self.read().uid
        self.assertIn("1 unchanged", self.publish().out)
        self.assertEqual(self.tree(), before)
        withdrawn.unlink()
        self.assertIn("1 replaced", self.publish().out)
        self.assertEqual(self.listed(), ["1.1"])
        self.assertNotEqual(self.read().uid, uid)
        self.assertEqual(self.path.stat().st_mode & 0o777, 0o640)
        self.assertEqual(list(self.out.iterdir()), [self.path])

    def test_any_change_replaces_it(self):
        self.add("a")
        self.publish()
        self.add("a", AccessionNumber="A2")
        self.assertIn("1 replaced", self.publish().out)
        self.assertIn("1 replaced", self.publish("--location", "2.25.8").out)
        self.path.write_bytes(self.path.read_bytes()[:-20])
        self.assertIn("1 replaced", self.publish("--location", "2.25.8").out)

    def test_skipped_files(self):
        self.out = self.images / "manifests"
        self.add("a")
        self.add("notes.txt", b"hello")
        self.add("DICOMDIR", bundled("dicomdirtests/DICOMDIR"))
        os.mkfifo(self.images / "pipe")
        self.publish()
        self.assertEqual(
            self.publish().lines[-1],
            "1 study: 1 unchanged; "
            "skipped 4 files: 1 DICOMDIR, 1 earlier manifest, 1 not DICOM, 1 not a file",
        )

    def test_files_left_out(self):
        self.add("a", uid="1.1")
        self.add("b\x1b[2J", instance(uid="1.2")[:-9])
        self.add("c", instance(uid="1.3.45").replace(b"1.3.45", b"1.3\\45"))
        out = self.publish(status=1).out
        self.assertIn("b\\x1b[2J: damaged", out)
        self.assertIn("c: one of its UIDs is malformed", out)
        self.assertEqual(self.listed(), ["1.1"])

    def test_damage_never_shortens_a_manifest(self):
        self.add("a", uid="1.1")
        good = self.add("b", uid="1.2").read_bytes()
        self.publish()
        for damaged in (good[:-9], good[:200], good[:100], bytes(len(good)), b""):
            self.add("b", damaged)
            self.assertRegex(self.publish(status=1).out, r"(?s)would\s+lose\s+1\s+instance.*still\s+stands")
            self.assertEqual(self.listed(), ["1.1", "1.2"])
        (self.images / "b").unlink()
        self.add("notes", b"text")
        self.publish()
        self.assertEqual(self.listed(), ["1.1"])

    def test_a_manifest_still_grows_beside_a_damaged_file(self):
        self.add("a", uid="1.1")
        self.publish()
        self.add("b", uid="1.2")
        self.add("c", instance(uid="1.3")[:-9])
        self.publish(status=1)
        self.assertEqual(self.listed(), ["1.1", "1.2"])

    def test_hidden_files_are_not_published(self):
        self.add("a", uid="1.1")
        (self.images / ".Trash").mkdir()
        self.add(".Trash/b", uid="1.2")
        self.publish()
        self.assertEqual(self.listed(), ["1.1"])

    def test_dicom_that_cannot_be_identified_is_left_out(self):
        self.add("a", uid="1.1")
        self.add("b", instance(uid="1.2")[132:])
        self.add("c", uid="1.3", StudyInstanceUID="")
        out = self.publish(status=1).out
        self.assertEqual(self.listed(), ["1.1", "1.2"])
        self.assertIn("c: it has no Study Instance UID", out)

    def test_two_patients(self):
        for one, other in (
            ({}, {"patient": "P2"}),
            ({}, {"patient": None}),
            ({"IssuerOfPatientID": "A"}, {"IssuerOfPatientID": "B"}),
            ({"patient": "", "PatientName": "A"}, {"patient": "", "PatientName": "B"}),
        ):
            first, second = self.add("a", uid="1.1", **one), self.add("b", uid="1.2", **other)
            self.assertIn(f"more than one patient: compare {first} and {second}", self.publish(status=1).out)
            self.assertFalse(self.path.exists())

    def test_failure_keeps_the_earlier_manifest(self):
        self.add("a", uid="1.1")
        self.publish()
        self.add("b", uid="1.2", patient="P2")
        self.assertIn("still stands", self.publish(status=1).out)
        self.assertEqual(self.listed(), ["1.1"])

    def test_issuers(self):
        patient, accession = Dataset(), Dataset()
        patient.UniversalEntityID, patient.UniversalEntityIDType = "2.25.1", "ISO"
        accession.UniversalEntityID, accession.UniversalEntityIDType = "ris.test", "DNS"
        self.add("a", uid="1.1", PatientName="Old^Name")
        self.add(
            "b",
            uid="1.2",
            PatientName="New^Name",
            IssuerOfPatientID="NORTH",
            IssuerOfPatientIDQualifiersSequence=[patient],
            IssuerOfAccessionNumberSequence=[accession],
        )
        self.publish()
        self.assertEqual(self.read().patient, ("P1", "NORTH", "2.25.1", "ISO", "New^Name"))
        self.assertEqual(pydicom.dcmread(self.path).IssuerOfAccessionNumberSequence[0], accession)

    def test_undecodable_patient_id(self):
        self.add("a", instance("ZZZZ", SpecificCharacterSet="ISO_IR 192").replace(b"ZZZZ", b"Z\xffZZ"))
        self.assertIn("character set", self.publish(status=1).out)

    def test_chosen_studies(self):
        self.add("a")
        self.add("b", StudyInstanceUID="1.2.4")
        self.publish("--study", "1.2.3")
        self.assertEqual(list(self.out.iterdir()), [self.path])
        self.assertIn(
            "study 1.9: the folder has no instance", self.publish("--study", "1.2.3", "1.9", status=1).out
        )

    def test_a_chosen_study_may_have_a_prefix(self):
        self.add("a")
        self.publish("--study", "oid:1.2.3", "urn:oid:1.2.3")
        self.assertEqual(list(self.out.iterdir()), [self.path])

    def test_study_that_has_gone(self):
        self.add("a")
        self.publish()
        self.add("a", StudyInstanceUID="1.2.4")
        self.assertIn(f"kept       {self.path}: its study is not in this folder", self.publish().out)

    def test_uid_cannot_choose_the_path(self):
        self.add("a", StudyInstanceUID="../../x")
        self.publish()
        [path] = self.out.iterdir()
        self.assertRegex(path.name, r"^study-[0-9a-f]{32}\.dcm$")
        self.assertIn("1 unchanged", self.publish().out)

    def test_anothers_file_is_never_replaced(self):
        image = self.add("1.2.3.dcm")
        self.out = self.images
        self.assertIn("in the way", self.publish(status=1).out)
        self.assertEqual(image.read_bytes(), instance())

    def test_failed_write_leaves_nothing(self):
        def full(descriptor):
            raise OSError(28, "No space left on device")

        self.add("a")
        self.patch(os, "fsync", full)
        self.assertIn(f"cannot write to {self.out}: No space", self.publish(status=1).out)
        self.assertEqual(list(self.out.iterdir()), [])

    def test_mistakes(self):
        self.assertIn("holds no study", self.publish(status=1).out)
        self.assertIn("is not a UID", self.publish("--location", "pacs", status=2).err)
        self.assertIn("password", self.publish("--retrieve-url", "https://a:b@pacs.test", status=2).err)
        self.assertIn("not a folder", self.publish("--out", self.add("a"), status=1).err)
        self.images = self.folder / "absent"
        self.assertIn("absent: No such file", self.publish(status=1).err)

    def test_start_up_does_not_load_pydicom(self):
        code = "import sys, xcwado.cli.manifest.command; sys.exit('pydicom' in sys.modules)"
        self.assertEqual(subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode, 0)

    def test_paths_as_text_and_a_checked_location(self):
        chosen = str(self.add("a", uid="1.1"))
        for location in ("", "PACS", "1.2\\3", "1" * 65):
            self.assertRaises(ManifestError, publish_files, [chosen], self.out, location)
        self.assertRaises(TypeError, publish_files, chosen, self.out, LOCATION)
        self.assertFalse(self.path.exists())
        [published] = publish_files([chosen], str(self.out), f"urn:oid:{LOCATION}")
        self.assertEqual((published.path, self.read().series[0].location), (self.path, LOCATION))

    def test_chosen_files(self):
        chosen = self.add("a", uid="1.1")
        self.add("b", uid="1.2")
        self.assertEqual(publish_files([chosen], self.out, LOCATION), [(self.path, self.read(), "written")])
        self.assertEqual(self.listed(), ["1.1"])
        self.assertRaises(ManifestError, publish_files, [self.add("c", b"text")], self.out, LOCATION)


class BundledFileTests(ManifestCase):
    def test_dciodvfy_finds_no_error(self):
        dciodvfy = program("dciodvfy", "dicom3tools")
        self.images = BUNDLED
        self.assertIn("14 files left out", self.publish("--retrieve-url", "https://pacs.test", status=1).out)
        paths = list(self.out.iterdir())
        self.assertGreater(len(paths), 35)
        for path in paths:
            report = subprocess.run(
                [dciodvfy, path], capture_output=True, errors="replace", timeout=60
            ).stderr
            self.assertIn("KeyObjectSelectionDocument", report)
            self.assertNotIn("Error", report)

    def test_names_in_every_character_set(self):
        sources = [path for path in Path(BUNDLED, "charset_files").glob("*.dcm") if "SQ" not in path.name]
        self.assertGreater(len(sources), 10)
        for source in sources:
            [published] = publish_files([source], self.out, LOCATION)
            self.assertEqual(
                str(pydicom.dcmread(published.path).PatientName), str(pydicom.dcmread(source).PatientName)
            )
