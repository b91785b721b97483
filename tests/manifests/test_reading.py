import base64
import json
import logging
import subprocess
import sys
import tracemalloc
from dataclasses import replace

from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.encoded import BUNDLED, EXPLICIT, UNDEFINED, deflated
from tests.manifests.documents import (
    CT,
    LIMIT,
    MANIFEST,
    URL,
    bundle,
    dicom_json,
    elements,
    every_encoding,
    files,
    kos,
    part10,
    text,
)
from tests.support.shared import ROOT
from xcwado.dicom.header import Patient
from xcwado.manifests import fhir
from xcwado.manifests import kos as parser
from xcwado.manifests.model import InstanceReference
from xcwado.manifests.reading import ManifestError, read_manifest

EVIDENCE = "CurrentRequestedProcedureEvidenceSequence"


def read(value):
    return read_manifest(value if isinstance(value, bytes) else text(value), LIMIT)


class Case(SynchronousTestCase):
    def refused(self, value, cause):
        self.assertIn(cause, str(self.assertRaises(ManifestError, read, value)))


class KeyObjectTests(Case):
    def refused_in_both(self, document, cause):
        self.refused(part10(document), cause)
        self.refused(dicom_json(document), cause)

    def test_every_encoding(self):
        for data in every_encoding():
            self.assertEqual(read(data), MANIFEST)

    def test_retrieve_ae_titles(self):
        for value, titles in {"MY PACS \\ B\\": ("MY PACS", "B"), "A\x01\\B": ("B",), "A" * 600: ()}.items():
            document = kos(RetrieveAETitle="ABOVE")
            document[EVIDENCE][0]["ReferencedSeriesSequence"][0]["RetrieveAETitle"] = value
            for data in (part10(document), dicom_json(document)):
                self.assertEqual([each.ae_titles for each in read(data).series], [titles, ("ABOVE",)])

    def test_report_with_evidence(self):
        self.refused_in_both(kos(SOPClassUID="1.2.840.10008.5.1.4.1.1.88.22"), "not a Key Object Selection")
        self.refused_in_both(kos(SOPClassUID=None), "not a Key Object Selection")

    def test_no_bundled_file_is_a_manifest(self):
        for path in BUNDLED.rglob("*"):
            if path.is_file():
                self.assertRaises(ManifestError, read, path.read_bytes())

    def test_rejection_notes(self):
        for code in ("113001", "113037", "113038", "113039"):
            document = kos(ConceptNameCodeSequence=[{"CodeValue": code}])
            for data in (*files(document), dicom_json(document)):
                self.refused(data, "rejection note")

    def test_incomplete_references(self):
        self.refused_in_both(kos(**{EVIDENCE: []}), "Evidence Sequence is missing")
        path = [EVIDENCE, "ReferencedSeriesSequence", "ReferencedSOPSequence"]
        for depth, keyword, value, cause in (
            (1, "StudyInstanceUID", "", "Study Instance UID is missing"),
            (1, path[1], [], "Referenced Series Sequence is missing"),
            (2, "SeriesInstanceUID", "", "Series Instance UID is missing"),
            (2, path[2], [], "Referenced SOP Sequence is missing"),
            (3, "ReferencedSOPInstanceUID", "", "Instance UID is missing"),
            (3, "ReferencedSOPInstanceUID", "1.2\\1.3", "Instance UID is malformed"),
            (3, "ReferencedSOPInstanceUID", "1.2\n3", "Instance UID is malformed"),
            (3, "ReferencedSOPInstanceUID", "1" * 258, "Instance UID is malformed"),
        ):
            item = document = kos()
            for step in path[:depth]:
                item = item[step][-1]
            item[keyword] = value
            self.refused_in_both(document, cause)

    def test_series_inherits_its_place(self):
        manifest = read(part10(kos(RetrieveURL="https://top.test", HomeCommunityID="urn:oid:2.999.7")))
        self.assertEqual([series.retrieve_url for series in manifest.series], [URL, "https://top.test"])
        self.assertEqual(manifest.community, "2.999.7")

    def test_two_communities(self):
        document = kos(HomeCommunityID="2.999.7")
        document[EVIDENCE][0]["ReferencedSeriesSequence"][0]["HomeCommunityID"] = "2.999.8"
        self.refused_in_both(document, "more than one community")

    def test_character_sets(self):
        for term, name, expected in (
            ("ISO_IR 100", b"M\xfcller", "Müller"),
            ("\\ISO 2022 IR 87", b"Yamada=\x1b$B;3ED\x1b(B", "Yamada=山田"),
            ("ISO_IR 192", b"M\xfcller", "M\\xfcller"),
        ):
            self.assertEqual(
                read(part10(kos(SpecificCharacterSet=term, PatientName=name))).patient.name, expected
            )
        self.assertEqual(read(dicom_json(kos(PatientName="Yamada=山田"))).patient.name, "Yamada=山田")
        self.assertEqual(read(json.dumps(dicom_json(kos(PatientID="\ud800"))).encode()).patient.id, "\\ud800")

    def test_no_patient(self):
        self.assertIsNone(read(part10(kos(PatientID=None, PatientName=""))).patient)

    def test_bad_values_are_neither_logged_nor_warned_of(self):
        data = part10(kos(SpecificCharacterSet="NO SUCH", PatientID=b"\xff" * 200, SOPInstanceUID="1.02.x"))
        with self.assertNoLogs(level=logging.DEBUG):
            self.assertEqual(read(data).uid, "1.02.x")
        self.assertEqual(self.flushWarnings(), [])

    def test_pydicom_is_not_loaded(self):
        code = "import sys, xcwado.manifests.reading; sys.exit('pydicom' in sys.modules)"
        self.assertEqual(subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode, 0)

    def test_second_evidence_sequence(self):
        self.refused(part10(kos()) + elements({EVIDENCE: kos()[EVIDENCE]}), "malformed")

    def test_zeros(self):
        data = part10(kos())
        self.assertEqual(read(data + bytes(512)), MANIFEST)
        self.refused(data[: data.index(b"1.2.1.22")].ljust(len(data), b"\0"), "malformed")

    def test_zeros_in_place_of_an_element(self):
        data = part10(kos())
        for element in ({"IssuerOfPatientID": "NORTH"}, {"RetrieveLocationUID": "2.999.2"}):
            self.assertIn(elements(element), data)
            self.refused(data.replace(elements(element), bytes(16)), "malformed")

    def test_a_missing_item_delimiter(self):
        ending = EXPLICIT.element(0xFFFEE0DD, "", b"")
        self.refused(
            part10(kos()).replace(EXPLICIT.element(0xFFFEE00D, "", b"") + ending, ending), "malformed"
        )

    def test_sequences_with_a_wrong_vr(self):
        for defined in (False, True):
            data = EXPLICIT.file(elements(kos(), defined=defined))
            for vr in (b"OB", b"UT"):
                self.assertEqual(read(data.replace(b"SQ\0\0", vr + b"\0\0")), MANIFEST)

    def test_harmless_flaws(self):
        data = part10(kos())
        blank_vr = data.replace(b"\x08\0\x18\0UI", b"\x08\0\x18\0  ")
        self.assertNotEqual(blank_vr, data)
        for flawed in (data + b"\0", data + b"\0\0", data + b"\r\n", data + b" " * 9, blank_vr):
            self.assertEqual(read(flawed), MANIFEST)
        self.refused(data + b"\x08\0", "cut short")

    def test_in_a_fhir_binary(self):
        encoded = base64.encodebytes(part10(kos())).decode()
        self.assertEqual(read({"resourceType": "Binary", "data": encoded}), MANIFEST)
        self.refused({"resourceType": "Binary", "data": "é"}, "base64")
        self.refused({"resourceType": "Binary"}, "does not hold a DICOM file")


class BundleTests(Case):
    def setUp(self):
        self.bundle = bundle()
        self.patient, self.endpoint, _, self.study = (entry["resource"] for entry in self.bundle["entry"])

    def place(self):
        series = read(self.bundle).series[0]
        return series.location, series.retrieve_url

    def test_placeholder_addresses(self):
        absent = {"extension": [{"url": "http://hl7.org/fhir/StructureDefinition/data-absent-reason"}]}
        for change in (
            {"address": "http://notapplicable"},
            {"address": "https://NotSpecified/"},
            {"address": URL, "_address": absent},
        ):
            self.endpoint.update(change)
            self.assertEqual(self.place(), ("2.999.1", ""))

    def test_other_spellings(self):
        self.study["identifier"] = [{"type": {"coding": [{"code": "110180"}]}, "value": "1.2"}]
        self.endpoint["connectionType"] = [{"coding": [{"code": "dicom-wado-rs"}]}]
        self.bundle["identifier"] = [self.bundle["identifier"]]
        for series in self.study["series"]:
            for element in (series, *series["instance"]):
                element["identifier"] = {"value": element.pop("uid")}
        self.assertEqual(read(self.bundle), MANIFEST)

    def test_references(self):
        self.bundle["entry"][1]["fullUrl"] = "urn:uuid:1"
        self.study["contained"] = [self.endpoint | {"id": "inner"}]
        for reference in ("urn:uuid:1", "#inner", "https://fhir.test/Endpoint/e0/_history/2"):
            self.study["series"][0]["endpoint"] = [{"reference": "Patient/p"}, {"reference": reference}]
            self.assertEqual(self.place(), ("2.999.1", URL))

    def test_viewer_endpoint_gives_way_to_the_studys(self):
        self.endpoint["connectionType"] = {"code": "ihe-iid"}
        self.assertEqual(self.place(), ("", ""))
        self.study["endpoint"] = [{"reference": "Endpoint/e1"}]
        self.assertEqual(self.place(), ("2.999.2", ""))

    def test_patient(self):
        self.patient["identifier"].insert(0, {"use": "old", "value": "P0"})
        self.assertEqual(read(self.bundle).patient, MANIFEST.patient)
        self.study["subject"] = {"identifier": {"system": "https://ids.test", "value": "Q"}}
        self.assertEqual(read(self.bundle).patient, Patient("Q", "", "https://ids.test", "URI", ""))

    def test_refusals(self):
        self.refused({"resourceType": "Bundle"}, "no ImagingStudy")
        self.refused(self.bundle | {"link": [{"relation": "next"}]}, "one page")
        for change, cause in (
            ({"status": "entered-in-error"}, "entered in error"),
            ({"identifier": [{"value": "ACC1"}]}, "Study Instance UID is missing"),
            ({"resourceType": "IMAGINGSTUDY"}, "misspelt"),
            ({"resourceType": None}, "misspelt"),
            ({"series": []}, "no series"),
            ({"series": [{"uid": "1.2.1"}]}, "no instances"),
            ({"series": ["1.2.1"]}, "malformed"),
            ({"subject": {"identifier": {"value": "Q"}}}, "more than one patient"),
        ):
            self.refused(
                self.bundle | {"entry": [*self.bundle["entry"], {"resource": self.study | change}]}, cause
            )


class BadInputTests(Case):
    def test_causes(self):
        for value, cause in (
            (b"", "empty"),
            (b"%PDF-1.7", "not a manifest"),
            ({"name": "x"}, "not a manifest"),
            (b"\xef\xbb\xbf <Bundle/>", "XML"),
            ([], "holds 0 values"),
            ([dicom_json(kos())] * 2, "holds 2 values"),
            ({"resourceType": "DocumentReference"}, "not a Bundle"),
            ({"00080016": "1.2"}, "00080016"),
            ({"0040A043": {"vr": "UN", "InlineBinary": "AAAA"}}, "0040A043"),
            (text(bundle(), "cp1252"), "save it as UTF-8"),
            (b"[" * 100_000, "too deep"),
            (b"[" + b"1" * 5000 + b"]", "too many digits"),
        ):
            self.refused(value, cause)

    def test_size_limit(self):
        data = part10(kos())
        self.assertEqual(read_manifest(data, len(data)), MANIFEST)
        self.assertIn("larger", str(self.assertRaises(ManifestError, read_manifest, data, len(data) - 1)))

    def test_inflation_limit(self):
        data = deflated(elements(kos()) + EXPLICIT.element(0xFFFCFFFC, "OB", bytes(1 << 20)))
        self.assertEqual(read(data), MANIFEST)
        self.assertIn("inflates", str(self.assertRaises(ManifestError, read_manifest, data, 1 << 16)))

    def test_depth_limit(self):
        level = EXPLICIT.element(0x00091001, "SQ", b"", UNDEFINED) + EXPLICIT.element(
            0xFFFEE000, "", b"", UNDEFINED
        )
        self.refused(part10(kos()) + level * 5000, "nested")

    def test_floods_of_empty_items(self):
        self.patch(parser, "MAX_ITEMS", 100)
        self.refused(part10(kos(**{EVIDENCE: [{}] * 101})), "more than 100")
        error = self.assertRaises(ManifestError, read_manifest, b"[" + b"{}," * 30_000 + b"0]", 100_000)
        self.assertIn("too many objects", str(error))

    def test_floods_of_series_and_of_plain_values(self):
        self.patch(parser, "MAX_OTHER_ITEMS", 100)
        self.refused(part10(kos(**{EVIDENCE: [{}] * 101})), "more than 100 series")
        error = self.assertRaises(ManifestError, read_manifest, b"[" + b"0," * 30_000 + b"0]", 100_000)
        self.assertIn("too many", str(error))

    def test_json_has_a_quarter_of_the_limit_and_at_least_16_mib(self):
        data = text(bundle()).ljust(16 << 20)
        for limit in (16 << 20, 64 << 20):
            self.assertEqual(read_manifest(data, limit), MANIFEST)
        self.assertIn("for JSON", str(self.assertRaises(ManifestError, read_manifest, data + b" ", 64 << 20)))
        self.assertEqual(read_manifest(data + b" ", 65 << 20), MANIFEST)

    def test_values_that_many_series_could_share_are_short(self):
        series = replace(MANIFEST.series[0], retrieve_url=URL + "/a" * 2048)
        named = replace(MANIFEST, patient=MANIFEST.patient._replace(name="A^" + "B" * 4096))
        for manifest in (replace(MANIFEST, series=(series,)), named):
            for data in every_encoding(manifest):
                self.refused(data, "longer than 4,096")

    def test_a_patient_that_many_studies_name_is_read_once(self):
        document, reads = bundle(), []
        document["entry"] += [e for e in document["entry"] if "series" in e["resource"]] * 50
        self.patch(fhir, "_name", lambda name: reads.append(name) or "A")
        self.assertEqual((read(document).patient.name, len(reads)), ("A", 1))

    def test_memory_is_a_few_times_the_size(self):
        instances = tuple(InstanceReference(f"2.25.{10**30 + n}", CT) for n in range(3000))
        manifest = replace(MANIFEST, series=(replace(MANIFEST.series[0], instances=instances),))
        for data in (part10(kos(manifest)), text(dicom_json(kos(manifest)))):
            tracemalloc.start()
            try:
                read(data)
                self.assertLess(tracemalloc.get_traced_memory()[1], 3 * len(data))
            finally:
                tracemalloc.stop()

    def test_several_studies(self):
        manifest = replace(MANIFEST, series=(MANIFEST.series[0], replace(MANIFEST.series[1], study="1.3")))
        self.assertEqual({read(data) for data in every_encoding(manifest)}, {manifest})
