"""Reading ITI-67 answers."""

import base64
import json
import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from tests.support.mhd import Responder, bundle
from tests.support.shared import SHARED, missing
from xcwado.consumer.finding.fhir_query import applied_filter, search_target
from xcwado.consumer.finding.iti67 import MhdError, read_page
from xcwado.manifests.reading import read_manifest

LIMIT = 1 << 20


def page(*resources):
    return read_page(json.dumps(bundle(*resources)).encode(), LIMIT)


def containers(value):
    if isinstance(value, dict | list) and value:
        yield value
        for each in value.values() if isinstance(value, dict) else value:
            yield from containers(each)


class Reading(SynchronousTestCase):
    def test_mados_example(self):
        folder = SHARED / "samples/xds"
        if not folder.exists():
            missing("../shared/samples/xds is absent")
        (found,) = page(json.loads((folder / "mhd-documentreference-kos.mado.json").read_bytes())).references
        binary = (folder / "mhd-binary-kos.mado.json").read_bytes()
        self.assertEqual(
            (found.accessions, found.date, found.modalities),
            ((("8529258169397744", "http://example.org/fhir/ris-ids", ""),), "20220822", ("CT", "KO")),
        )
        self.assertEqual(found.url, f"Binary/{json.loads(binary)['id']}")
        self.assertEqual({series.study for series in read_manifest(binary, LIMIT).series}, {*found.studies})

    def test_a_study_may_have_the_short_prefix(self):
        text = json.dumps(Responder().add("P1", "2.9", b"", study="1.2"))
        self.assertIn("urn:oid:1.2", text)
        (found,) = page(json.loads(text.replace("urn:oid:1.2", "oid:1.2"))).references
        self.assertEqual(found.studies, ("1.2",))

    def test_a_media_type_may_stand_for_the_format(self):
        reference = Responder().add("P1", "2.9", b"")
        for code, media_type, count in (
            ("urn:ihe:iti:xds:2017:mimeTypeSufficient", "application/dicom", 1),
            ("", "Application/DICOM; transfer-syntax=1.2.840.10008.1.2.1", 1),
            ("urn:ihe:iti:xds:2017:mimeTypeSufficient", "application/pdf", 0),
        ):
            reference["content"] = [{"attachment": {"contentType": media_type}, "format": {"code": code}}]
            self.assertEqual(len(page(reference).references), count, (code, media_type))

    def test_other_uids_and_codes_are_not_studies_and_modalities(self):
        reference = Responder().add("P1", "2.9", b"", modality="113014")
        series = {"system": "urn:dicom:uid", "value": "urn:oid:1.3", "type": {"coding": [{"code": "112002"}]}}
        untyped = {"system": "urn:dicom:uid", "value": "urn:oid:1.2"}
        reference["context"]["related"] = [{"identifier": series}, {"identifier": untyped}]
        (found,) = page(reference).references
        self.assertEqual((found.studies, found.modalities), (("1.2",), ()))

    def test_size_and_hash_hold_inside_a_binary_too(self):
        (found,) = page(Responder().add("P1", "1.2", b"abc")).references
        for document, expected in ((b"abc", True), (b"abd", False), (b"{}", False)):
            binary = {"resourceType": "Binary", "data": base64.b64encode(document).decode()}
            self.assertEqual(found.describes(document), expected)
            self.assertEqual(found.describes(json.dumps(binary).encode()), expected)

    def test_damage_raises_only_its_own_error(self):
        generator, outcomes = random.Random(67), set()
        reference = Responder().add("P1", "1.2", b"", study="1.2", accession="A", home="1.3", modality="CT")
        whole = json.dumps(bundle(reference, next="?p=2", total=1)).encode()
        for _ in range(2000):
            document = json.loads(whole)
            holder = generator.choice(list(containers(document)))
            key = generator.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            holder[key] = generator.choice(
                [None, 1, 1.5, True, "", "\ud800", [], {}, [[]], [{}], {"code": []}]
            )
            for data in (json.dumps(document).encode(), mutated(generator, whole)):
                try:
                    outcomes.add(len(read_page(data, LIMIT).references))
                except MhdError:
                    outcomes.add("refused")
        self.assertEqual(outcomes, {0, 1, "refused"})


class Links(SynchronousTestCase):
    def test_what_a_link_shows(self):
        for expected, queries in {
            "ours": (
                "patient.identifier=urn:oid:1.2|A+1&status=current",
                "patient%2Eidentifier=urn%3Aoid%3A1.2%7CA%201",
                "subject:Patient.identifier=urn:oid:1.2|A%201&_offset=2",
                "patient=Patient/7&status=superseded,current",
            ),
            "other": (
                "status=current",
                "_count=2&_offset=2",
                "patient.identifier=A+1",
                "patient.identifier=urn:oid:1.3|A+1",
                "patient.identifier=urn:oid:1.2|A+1,urn:oid:1.2|B",
                "patient.identifier=urn:oid:1.2|A+1&status=superseded",
                "patient.identifier:not=urn:oid:1.2|A+1&status=current",
            ),
            "not shown": ("", "_getpages=x&_getpagesoffset=2&_count=2"),
        }.items():
            for query in queries:
                self.assertEqual(
                    applied_filter(f"https://x.invalid/r4?{query}", "A 1", "1.2"), expected, query
                )

    def test_a_query_names_its_own_patient_and_no_other(self):
        generator = random.Random(67)
        for _ in range(1000):
            patient = "".join(generator.choices("aé +%2|\\,$&=?#", k=generator.randint(1, 6)))
            link = search_target(patient, "1.2", count=True)
            self.assertEqual(applied_filter(link, patient, "1.2"), "ours", patient)
            self.assertEqual(applied_filter(link, patient + "a", "1.2"), "other", patient)
