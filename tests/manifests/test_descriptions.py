"""What richer manifests say of their series and instances."""

import random

from twisted.trial.unittest import SynchronousTestCase

from tests.manifests.documents import LIMIT, kos, part10
from tests.support.xds import shared
from xcwado.manifests.descriptions import read_descriptions

EVIDENCE = "CurrentRequestedProcedureEvidenceSequence"


def item(code, scheme="DCM", **attributes):
    return {"ConceptNameCodeSequence": [{"CodeValue": code, "CodingSchemeDesignator": scheme}], **attributes}


def library():
    entry = {
        "ReferencedSOPSequence": [{"ReferencedSOPInstanceUID": "1.2.1.1"}],
        "ContentSequence": [
            item("113609", TextValue="7"),
            item("121140", MeasuredValueSequence=[{"NumericValue": "30"}]),
            item("113607", TextValue="99"),
        ],
    }
    group = [
        item("112002", UID="1.2.1"),
        item("121139", ConceptCodeSequence=[{"CodeValue": "US"}]),
        item("MADOTEMP002", "99IHE", TextValue="Hüfte"),
        item("113607", TextValue="no number"),
        item("131561", "99OTHER", Date="20240101"),
        entry,
    ]
    return part10(
        kos(ContentSequence=[item("111028", ContentSequence=[item("126200", ContentSequence=group)])])
    )


def values(described):
    return {uid: {tag: each["Value"][0] for tag, each in one.items()} for uid, one in described.items()}


class DescriptionTests(SynchronousTestCase):
    def test_an_image_library(self):
        found = read_descriptions(library(), LIMIT)
        self.assertEqual(values(found.series), {"1.2.1": {"00080060": "US", "0008103E": "Hüfte"}})
        self.assertEqual(values(found.instances), {"1.2.1.1": {"00200013": 7, "00280008": 30}})

    def test_ihes_sample(self):
        found = read_descriptions(shared("samples/manifests/ihe-mado-102-kos.dcm").read_bytes(), LIMIT)
        series = [(s["00080060"], s["00200011"], s.get("0008103E")) for s in values(found.series).values()]
        self.assertEqual(series, [("KO", 59, None), ("CT", 1, "Series B1")])

    def test_the_evidence_counts_but_not_the_manifests_own_series_or_patient_id(self):
        document = kos(Modality="KO", PatientAge="040Y")
        first = document[EVIDENCE][0]["ReferencedSeriesSequence"][0]
        first["Modality"], first["ReferencedSOPSequence"][1]["InstanceNumber"] = "MR", "2"
        found = read_descriptions(part10(document), LIMIT)
        self.assertEqual(values(found.series), {"1.2.1": {"00080060": "MR"}})
        self.assertEqual(values(found.instances), {"1.2.1.22": {"00200013": 2}})
        self.assertEqual(found.study.keys(), {"00100010", "00101010"})

    def test_damage_never_raises(self):
        rng, data = random.Random(1), library()
        for _ in range(1500):
            at = rng.randrange(len(data))
            found = read_descriptions(
                data[:at] + rng.randbytes(2) + data[at + rng.choice((2, 2, 9)) :], LIMIT
            )
            self.assertLess(found.size, 100_000)
