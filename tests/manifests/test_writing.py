import random
from dataclasses import replace
from datetime import UTC, datetime
from io import BytesIO

import pydicom
from pydicom import uid
from twisted.trial.unittest import SynchronousTestCase

from tests.manifests.documents import LIMIT, MANIFEST, URL
from tests.manifests.test_properties import random_manifest
from xcwado.manifests.model import InstanceReference
from xcwado.manifests.reading import ManifestError, read_manifest
from xcwado.manifests.writing import StudyDetails, write_manifest


def written(manifest=MANIFEST, **details):
    created = datetime(2026, 1, 1, 23, 30, tzinfo=UTC)
    return write_manifest(manifest, series_uid="1.8", created=created, details=StudyDetails(**details))


def document(manifest=MANIFEST, **details):
    return pydicom.dcmread(BytesIO(written(manifest, **details)))


class WritingTests(SynchronousTestCase):
    def test_reads_back(self):
        rng = random.Random(3)
        for manifest in (
            MANIFEST,
            replace(MANIFEST, patient=None),
            *(random_manifest(rng) for _ in range(50)),
        ):
            self.assertEqual(read_manifest(written(manifest), LIMIT), manifest)

    def test_pydicom_agrees(self):
        kos = document(accession_number="A1", accession_issuer="RIS", utc_offset="+0100")
        self.assertEqual((kos.PatientName, kos.AccessionNumber, kos.Modality), ("Müller^Zoë", "A1", "KO"))
        self.assertEqual(kos.IssuerOfAccessionNumberSequence[0].LocalNamespaceEntityID, "RIS")
        self.assertEqual((kos.ContentDate, kos.ContentTime), ("20260102", "003000"))
        self.assertEqual(kos.ConceptNameCodeSequence[0].CodeValue, "113030")
        first, second = kos.CurrentRequestedProcedureEvidenceSequence[0].ReferencedSeriesSequence
        self.assertEqual((first.RetrieveLocationUID, first.RetrieveURL), ("2.999.1", URL))
        self.assertNotIn("RetrieveURL", second)
        listed = [item.ReferencedSOPSequence[0].ReferencedSOPInstanceUID for item in kos.ContentSequence]
        self.assertEqual(listed, ["1.2.1.1", "1.2.1.22", "1.2.2.1"])

    def test_narrowest_character_set(self):
        plain = replace(MANIFEST, patient=None)
        self.assertNotIn("SpecificCharacterSet", document(plain))
        for text, number in (("Schädel", 100), ("Łódź", 101), ("Череп", 144), ("頭部", 192), ("äЧ", 192)):
            kos = document(plain, description=text, accession_issuer=text)
            self.assertEqual((kos.SpecificCharacterSet, kos.StudyDescription), (f"ISO_IR {number}", text))
            self.assertEqual(kos.IssuerOfAccessionNumberSequence[0].LocalNamespaceEntityID, text)

    def test_value_types(self):
        kinds = {
            uid.CTImageStorage: "IMAGE",
            uid.DigitalXRayImageStorageForProcessing: "IMAGE",
            uid.SegmentationStorage: "IMAGE",
            uid.EnhancedUSVolumeStorage: "IMAGE",
            uid.TwelveLeadECGWaveformStorage: "WAVEFORM",
            uid.SurfaceSegmentationStorage: "COMPOSITE",
            uid.EncapsulatedPDFStorage: "COMPOSITE",
            "1.2.private": "COMPOSITE",
        }
        instances = tuple(InstanceReference(f"1.{n}", str(kind)) for n, kind in enumerate(kinds))
        kos = document(replace(MANIFEST, series=(replace(MANIFEST.series[0], instances=instances),)))
        self.assertEqual([item.ValueType for item in kos.ContentSequence], list(kinds.values()))
        self.assertEqual(self.flushWarnings(), [])

    def test_invalid_details_are_mended_or_left_empty(self):
        kos = document(date="1997.04.24", time="14:04:38", sex="f", description="a\\b\n" + "c" * 99)
        self.assertEqual((kos.StudyDate, kos.StudyTime, kos.PatientSex), ("19970424", "140438", "F"))
        self.assertEqual(kos.StudyDescription, "a/b " + "c" * 60)
        kos = document(birth_date="00000000", time="99", sex="0000", utc_offset="CET")
        self.assertEqual((kos.PatientBirthDate, kos.StudyTime, kos.PatientSex), ("", "", ""))
        self.assertNotIn("TimezoneOffsetFromUTC", kos)

    def test_refusals(self):
        first = MANIFEST.series[0]
        for series in (
            (),
            (first, replace(first, study="1.3")),
            (replace(first, instances=()),),
            (replace(first, uid="1" * 70_000),),
        ):
            self.assertRaises(ManifestError, written, replace(MANIFEST, series=series))
