import random
import tracemalloc
from io import BytesIO
from xml.etree import ElementTree

import pydicom
from pydicom import uid
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.pictures import item
from tests.dicom.encoded import bundled
from tests.dicom.reports import code, content, reference, report, written
from tests.support.generate import WORDS, mutated
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.report.reading import memory_to_read
from xcwado.dicom.report.writing import REPORT_TYPES
from xcwado.refusal import Refusal

OF_THE_PAGE = "html head meta style title body h1 p table tr th td hr ul li small i b span bdi a div"


def tree(*children, **attributes):
    """The plain text of a report, from its first child on."""
    return written(report(*children, **attributes)).partition("\n1 Findings [1, 99X]\n")[2].splitlines()


def leaves(data):
    """The value of each attribute that is stored as plain text, at any depth."""
    return [
        str(each.value)
        for each in data.iterall()
        if each.VR in ("LO", "SH", "UT", "UI", "DS") and each.VM == 1
    ]


class Content(SynchronousTestCase):
    def test_each_value_type(self):
        measured = item(NumericValue="12.50", MeasurementUnitsCodeSequence=code("millimetre", "mm"))
        image = item(
            ReferencedSOPClassUID=uid.CTImageStorage,
            ReferencedSOPInstanceUID="1.9",
            ReferencedFrameNumber=[2, 3],
        )
        side = content("CODE", "Side", relationship="HAS CONCEPT MOD", ConceptCodeSequence=code("Left", "L"))
        source = content("IMAGE", relationship="SELECTED FROM", ReferencedSOPSequence=[image])
        self.assertEqual(
            tree(
                content("TEXT", "Note", TextValue="one\r\n1.2 two"),
                content("NUM", "Size", side, MeasuredValueSequence=[measured]),
                content(
                    "NUM",
                    "Mass",
                    MeasuredValueSequence=[],
                    NumericValueQualifierCodeSequence=code("Overflow"),
                ),
                content("DATETIME", "At", DateTime="20240102030405.5+0100"),
                content("DATE", "On", Date="20240102"),
                content("TIME", "By", Time="0304"),
                content("PNAME", "Who", PersonName="Roe^Ann^B^Dr^PhD"),
                content("UIDREF", "Id", UID="1.2.3"),
                content("SCOORD", "", source, GraphicType="POLYLINE", GraphicData=[1, 2, 3, 4.5]),
                content(
                    "SCOORD3D",
                    GraphicType="POINT",
                    GraphicData=[1, 2, 3],
                    ReferencedFrameOfReferenceUID="1.8",
                ),
                content("TCOORD", TemporalRangeType="SEGMENT", ReferencedTimeOffsets=["1.5", "2"]),
            ),
            [
                "  1.1 Note [1, 99X]: one",
                "    | 1.2 two",
                "  1.2 Size [1, 99X]: 12.50 millimetre [mm, 99X]",
                "    1.2.1 (has concept mod) Side [1, 99X]: Left [L, 99X]",
                "  1.3 Mass [1, 99X]: (no number) Overflow [1, 99X]",
                "  1.4 At [1, 99X]: 2024-01-02 03:04:05.5 +0100",
                "  1.5 On [1, 99X]: 2024-01-02",
                "  1.6 By [1, 99X]: 03:04",
                "  1.7 Who [1, 99X]: Roe, Dr Ann B, PhD",
                "  1.8 Id [1, 99X]: 1.2.3",
                "  1.9 SCOORD: POLYLINE (1.0, 2.0) (3.0, 4.5)",
                f"    1.9.1 (selected from) IMAGE: CT Image Storage ({uid.CTImageStorage}) 1.9",
                "      - Referenced SOP > Referenced Frame Number: 2, 3",
                "  1.10 SCOORD3D: POINT (1.0, 2.0, 3.0)",
                "    - Referenced Frame of Reference UID: 1.8",
                "  1.11 TCOORD: SEGMENT",
                "    - Referenced Time Offsets: 1.5, 2",
            ],
        )

    def test_references_are_named_and_never_followed(self):
        loop = content("TEXT", "Cause", reference(1, 1), reference(1, 2), reference(1, 7), TextValue="x")
        self.assertEqual(
            tree(loop, content("CONTAINER", "Later"))[1:4],
            [
                "    1.1.1 (inferred from) see item 1.1 (Cause)",
                "    1.1.2 (inferred from) see item 1.2 (Later)",
                "    1.1.3 (inferred from) see item 1.7, which this report does not have",
            ],
        )
        page = ElementTree.fromstring(written(report(loop), "text/html"))
        self.assertEqual([link.get("href") for link in page.iter("a")], ["#item-1.1"])
        self.assertIsNotNone(page.find(".//li[@id='item-1.1']"))

    def test_what_is_unknown_or_surplus_is_still_shown(self):
        odd = content("NOVEL", "Odd", TextValue="kept", ConceptCodeSequence=code("First") + code("Second"))
        odd.add_new(0x00411001, "LO", "private")
        odd.add_new(0x00411002, "OB", b"\0\1")
        cell = item(TableRowNumber=1, TableColumnNumber=2, SelectorAttributeVR="UC", SelectorUCValue="cell")
        table = content("TABLE", "Grid", TabulatedValuesSequence=[item(CellValuesSequence=[cell])])
        text = "\n".join(tree(odd, table))
        for words in (
            "Text Value: kept",
            "(0041,1001): private",
            "(0041,1002): (binary data",
            "Code 2: Second",
            ": cell",
        ):
            self.assertIn(words, text)

    def test_real_reports_lose_nothing(self):
        for name in ("test-SR.dcm", "reportsi.dcm", "reportsi_with_empty_number_tags.dcm"):
            data = pydicom.dcmread(BytesIO(file := bundled(name)))
            values = [value for child in data.ContentSequence for value in leaves(child)]
            self.assertGreater(len(values), 20)
            for media_type in REPORT_TYPES:
                text = written(file, media_type)
                if media_type != "text/plain":
                    root = ElementTree.fromstring(text)
                    text = " ".join(
                        [*root.itertext(), *(v for each in root.iter() for v in each.attrib.values())]
                    )
                for line in (line for value in values for line in value.splitlines()):
                    self.assertIn(line, text, name)

    def test_character_sets_and_encodings(self):
        for character_set, text in (
            ("ISO_IR 100", "Größe"),
            ("ISO_IR 144", "Размер"),
            (["", "ISO 2022 IR 87"], "所見"),
        ):
            for syntax in (uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian):
                lines = tree(
                    content("TEXT", text, TextValue=text * 400),
                    SpecificCharacterSet=character_set,
                    syntax=syntax,
                )
                self.assertEqual(lines, [f"  1.1 {text} [1, 99X]: {text * 400}"])


class Header(SynchronousTestCase):
    def cautions(self, **attributes):
        file = report(content("TEXT", "A", TextValue="b"), **attributes)
        page = ElementTree.fromstring(written(file, "text/html"))
        found = ["".join(each.itertext()) for each in page.findall("body/p[@class='caution']")]
        self.assertEqual(
            [line.strip("* ") for line in written(file).splitlines()[:6] if "***" in line], found
        )
        flags = ElementTree.fromstring(written(file, "text/xml")).findall("flag[@caution='true']")
        self.assertEqual([f"{flag.get('name')}: {flag.text}" for flag in flags], found)
        return found

    def test_flags(self):
        self.assertEqual(self.cautions(PreliminaryFlag="FINAL"), [])
        self.assertEqual(
            self.cautions(
                PreliminaryFlag="PRELIMINARY", CompletionFlag="PARTIAL", VerificationFlag="UNVERIFIED"
            ),
            ["State: PRELIMINARY", "Completion: PARTIAL", "Verification: UNVERIFIED"],
        )
        self.assertEqual(self.cautions(VerificationFlag=None), ["Verification: NOT STATED"])
        selection = {"SOPClassUID": uid.KeyObjectSelectionDocumentStorage, "CompletionFlag": None}
        self.assertEqual(self.cautions(VerificationFlag=None, **selection), [])

    def test_the_patient_is_named_and_no_address_is(self):
        series = item(RetrieveURL="https://inner.test/", RetrieveAETitle="INNER", SeriesInstanceUID="1.7")
        text = written(
            report(
                PatientName="Roe^Ann", PredecessorDocumentsSequence=[item(ReferencedSeriesSequence=[series])]
            )
        )
        for words in (
            "Patient's Name: Roe, Ann\nPatient ID: P1\n",
            "Series Instance UID: 1.7",
            "has no content",
        ):
            self.assertIn(words, text)
        self.assertNotIn("inner", text.lower())

    def test_a_root_that_is_not_a_container_shows_its_value(self):
        text = written(report(ValueType="TEXT", TextValue="No fracture"))
        self.assertIn("1 Findings [1, 99X]: No fracture\n", text)
        self.assertNotIn("has no content", text)


class AnyInput(SynchronousTestCase):
    def assertPassive(self, file):
        page = ElementTree.fromstring(written(file, "text/html"))
        self.assertLessEqual({each.tag for each in page.iter()}, set(OF_THE_PAGE.split()))
        self.assertTrue(all(link.get("href").startswith("#item-") for link in page.iter("a")))
        items = list(ElementTree.fromstring(written(file, "text/xml")).iter("item"))
        self.assertEqual(len(items), len(list(page.iter("li"))))
        self.assertNotRegex(written(file), "[\0-\x08\x0b-\x1f\u202e]")
        return items

    def test_text_stays_text(self):
        generator = random.Random(1)
        words = [word.decode("latin-1") for word in WORDS] + ["<script>", "</bdi>", "\u202e", "]]>"]
        for _ in range(100):
            text = "".join(generator.choices(words, k=6))
            file = report(
                content("TEXT", "A", TextValue=text), content("CODE", "@" * 40), StudyDescription="@" * 40
            )
            self.assertEqual(
                len(self.assertPassive(file.replace(b"@" * 40, text.encode()[:40].ljust(40)))), 3
            )
        file = report(content("TEXT", "A", TextValue='<img src="x">&amp;'))
        self.assertEqual(self.assertPassive(file)[1].findtext("value"), '<img src="x">&amp;')

    def test_a_damaged_file_is_refused_or_shown(self):
        generator, sample, shown = random.Random(2), bundled("test-SR.dcm"), 0
        for _ in range(200):
            at = generator.randrange(len(sample))
            try:
                self.assertPassive(
                    sample[:at]
                    + mutated(generator, sample[at : at + 8], WORDS).ljust(8)[:8]
                    + sample[at + 8 :]
                )
                shown += 1
            except Refusal as refusal:
                self.assertEqual(refusal.status, 502)
        self.assertGreater(shown, 20)

    def test_memory_stays_within_what_is_claimed(self):
        deep = content("CONTAINER", "", *[item()] * 2000)
        for _ in range(55):
            deep = content("CONTAINER", "", deep)
        written(report(deep))  # loads the dictionaries
        for children in (
            [deep],
            [content("TEXT", "A", TextValue='"' * 100_000 + "\U0001f600")],
            [content("SCOORD", GraphicData=[0.1] * 16000)],
            [content("TEXT", "A" * 64, TextValue="b"), *[reference(1, 1)] * 2000],
        ):
            file = report(*children)
            tracemalloc.start()
            try:
                written(file, "text/html")
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
            self.assertLess(peak, memory_to_read(DataSet(BytesIO(file), 64)) + 1_000_000)
