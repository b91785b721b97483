"""Files whose start could mislead: half copied, with repeated elements, or indexed by an earlier release."""

import itertools
import json
import zlib
from io import BytesIO

import pydicom
from pydicom.uid import BasicTextSRStorage

from tests.backends.folder.index.test_folder_contents import TO_FORMAT_2, bare
from tests.backends.folder.index.test_index import ONE, SERIES, STUDY, TWO, FolderCase
from tests.backends.folder.index.test_search import search_for
from tests.backends.test_published import ALL
from tests.dicom.dataset.support import as_json, ignore_warnings
from tests.dicom.encoded import DEFLATED, ENCODINGS, EXPLICIT, PREAMBLE, bundled, meta
from tests.dicom.test_header import ID, ISSUER, PIXELS, read
from tests.support.case import url
from tests.support.dicom import instance
from xcwado.backends.folder.index import scan, schema
from xcwado.backends.folder.index.describe import FileDescriber
from xcwado.backends.folder.index.examine import FileProblem, examine
from xcwado.backends.folder.index.lookup import LookupScope
from xcwado.backends.folder.index.schema import INDEX_FORMAT
from xcwado.config.settings import Limits
from xcwado.dicom.header import PATIENT

ID_1, ID_2, NO_ID = (EXPLICIT.element(ID, "LO", value) for value in (b"P1", b"P2", b""))
ROWS = EXPLICIT.element(0x00280010, "US", b"\1\0")


def zeroed(content, kept, size=None):
    return content[:kept].ljust(size or len(content), b"\0")


def before(content, tag, elements):
    return content.replace(EXPLICIT.tag(tag), elements + EXPLICIT.tag(tag))


def report(e, defined):
    item = e.element(0x0040A040, "CS", b"TEXT") + e.element(0x0040A160, "UT", b"No fracture.")
    return e.file(
        e.element(0x00080016, "UI", BasicTextSRStorage.encode() + b"\0"),
        e.element(0x00080018, "UI", b"1.2\0"),
        e.element(ID, "LO", b"P1"),
        e.element(0x0020000D, "UI", b"1.2.3\0"),
        e.element(0x0020000E, "UI", b"1.2.3.1\0"),
        e.sequence(0x0040A730, *[e.item(item, defined)] * 2, defined=defined),
    )


class Case(FolderCase):
    def examined(self, content):
        describer = FileDescriber(Limits(), lambda: None)
        return examine(bytes(self.write("x", content)), Limits(), lambda: None, describer)


class Zeros(Case):
    def test_no_half_of_a_uid_or_an_id_is_believed(self):
        content = instance("P12345", "1.123", StudyInstanceUID="1.2.3456", pixels=bytes(5000))
        true = "P12345", "1.2.3456", SERIES, "1.123"
        for kept in range(132, content.index(EXPLICIT.tag(PIXELS)) + 1):
            found = self.examined(zeroed(content, kept))
            self.assertIn(found.problem, (FileProblem.DAMAGED, FileProblem.UNIDENTIFIED), kept)
            header = found.header
            facts = header.patient.id if header.patient else "", *header[4:], header.sop_instance
            for fact, whole in zip(facts, true, strict=True):
                self.assertIn(fact, ("", whole), kept)

    async def test_the_real_study_is_not_called_whole(self):
        self.start()
        for kept in (TWO.index(b"P1") + 1, TWO.index(b"1.2.3\0") + 3, TWO.index(b"1.2.3.1\0") + 3):
            for size in (None, 9000, 9001, 400_000):
                (self.images / "b").unlink(missing_ok=True)
                self.clock.advance(10)
                await self.found()
                self.write("b", zeroed(TWO, kept, size))
                self.clock.advance(10)
                self.assertEqual(await self.found(STUDY, SERIES, warning="may be incomplete"), ["1.1"])
                await self.refused(404, "1.2")

    def test_padding_after_an_instance_without_pixels(self):
        reports = [report(e, defined) for e, defined in itertools.product(ENCODINGS, (True, False))]
        reports += map(bundled, ("test-SR.dcm", "rtplan.dcm", "rtstruct.dcm", "waveform_ecg.dcm"))
        for content, count in itertools.product(reports, (0, 2, 8, 510, 4096, 4100, 131_072)):
            self.assertEqual(self.examined(content + bytes(count)).reason, "", (content[:300], count))

    async def test_a_padded_report_is_served(self):
        padded = report(EXPLICIT, defined=True) + bytes(4096)
        self.write("report", padded)
        node = self.gateway({"folder": "images"}, responding=ALL)
        reply = await node.get()
        self.assertEqual((reply.status, reply.payloads), (200, [ONE, padded]))
        reply = await node.get(url(f"/studies/{STUDY}/metadata"))
        self.assertEqual((reply.status, len(json.loads(reply.body))), (200, 2))

    def test_zeros_in_place_of_a_reports_content(self):
        for e, defined in itertools.product(ENCODINGS, (True, False)):
            content = report(e, defined)
            for kept in range(content.index(e.tag(0xFFFEE000)), content.rindex(b"No fracture")):
                if kept < content.rindex(e.tag(0x0040A160)) or not defined:
                    self.assertEqual(self.examined(zeroed(content, kept)).problem, FileProblem.DAMAGED, kept)


class Repeats(Case):
    def variants(self, first, second):
        """With the second element at once, in the header, after it, and after the pixel data."""
        content = before(instance(uid="1.2", InstanceNumber=1), PIXELS, ROWS).replace(ID_1, first)
        plain = [before(content, tag, second) for tag in (0x0020000D, 0x0020000E, PIXELS)]
        plain.append(content + second)
        return plain + [PREAMBLE + meta(DEFLATED) + zlib.compress(bare(each), wbits=-15) for each in plain]

    def test_two_patients_are_damage_wherever_the_second_is(self):
        one, other = (EXPLICIT.element(ISSUER, "LO", value) for value in (b"H1", b"H2"))
        for first, second in ((ID_1, ID_2), (ID_1, NO_ID), (ID_1, ID_2 + ID_1), (ID_1 + one, other)):
            for content in self.variants(first, second):
                found = self.examined(content)
                self.assertEqual(
                    (found.reason, found.header.study), ("damaged: it names two patients", STUDY)
                )

    def test_every_reader_agrees_with_pydicom_on_what_is_served(self):
        ignore_warnings(self)
        for first, expected in (
            (ID_1, [True] * 8),
            (b"", [True] * 8),
            (NO_ID, [True, False, False, False] * 2),
        ):
            served = []
            for content in self.variants(first, ID_1):
                found = self.examined(content)
                served.append(not found.problem)
                if served[-1]:
                    ids = {
                        pydicom.dcmread(BytesIO(content)).PatientID,
                        read([content], through=PATIENT).patient.id,
                        found.header.patient.id,
                        *json.loads(found.description.shared)[0]["00100020"]["Value"],
                        *as_json(content)["00100020"]["Value"],
                    }
                    self.assertEqual(ids, {"P1"})
            self.assertEqual(served, expected)

    def test_searches_know_attributes_that_are_out_of_order(self):
        late = ID_1 + EXPLICIT.element(0x00080050, "SH", b"A7")
        study = json.loads(self.examined(instance(None) + late).description.shared)[0]
        self.assertEqual([study[tag]["Value"] for tag in ("00080050", "00100020")], [["A7"], ["P1"]])

    def test_an_id_beyond_the_audits_reach(self):
        content = instance(None, pixels=bytes(2 << 20))
        self.assertEqual(self.examined(content).reason, "")
        self.assertIn("out of place", self.examined(content + ID_1).reason)

    def test_a_uid_that_changes_after_the_header(self):
        for tag, value in ((0x00080018, b"1.2\0"), (0x0020000D, b"1.2.3\0"), (0x0020000E, b"1.2.3.1\0")):
            self.assertEqual(self.examined(TWO + EXPLICIT.element(tag, "UI", value)).reason, "")
            self.assertIn("two values", self.examined(TWO + EXPLICIT.element(tag, "UI", b"77")).reason)

    async def test_the_study_says_that_one_is_left_out(self):
        self.write("b", TWO + ID_2)
        reply = await self.gateway({"folder": "images"}).get()
        self.assertEqual((reply.status, reply.payloads), (206, [ONE]))


class Migration(FolderCase):
    def as_released(self, name, content, row):
        """A large folder's index of format 2, in which the row of one file has the given values."""
        self.patch(scan, "RECHECKED_FILES", 1)
        self.patch(scan, "SETTLED_SECONDS", 0)
        self.write(name, content)
        index = self.index()
        index.update()
        index.close()
        self.sql(f"UPDATE files SET {row} WHERE name = x'{name.encode().hex()}'; {TO_FORMAT_2}")
        return self.index()

    def test_a_row_without_a_patient_is_read_first_and_searches_doubt_until_then(self):
        late = before(instance(None, "2.1", StudyInstanceUID="2"), PIXELS, ROWS + ID_2)
        index = self.as_released("z", late, "patient_id = ''")
        self.sql(
            """UPDATE studies SET attributes = json_remove(attributes, '$."00100020"') WHERE study = '2'"""
        )
        for least, matches, doubted, outdated in (
            (0, 0, True, True),
            (1, 1, False, True),
            (1, 1, False, False),
        ):
            self.patch(scan, "LEAST_REREAD", least)
            update = index.update(has_time=lambda: False)
            page = index.search(search_for("/studies?PatientID=P2"))
            self.assertEqual((update.read, update.outdated), (least, outdated))
            self.assertEqual((len(page.matches), page.undescribed), (matches, doubted))
            for study in (STUDY, "2"):
                lookup = index.look_up(LookupScope(study))
                self.assertEqual((len(lookup.instances), lookup.lacking), (1, 0))
        self.assertEqual(index.look_up(LookupScope("2")).instances[0].patient.id, "P2")
        self.assertEqual(index.update().read, 0)

    async def test_a_row_that_seems_right_is_read_in_the_background(self):
        self.as_released("z", TWO + ID_2, "problem = 0, reason = '', description = 1")
        self.patch(scan, "LEAST_REREAD", 0)
        self.start()
        await self.tick_until(lambda: "1 damaged" in self.log)
        self.assertEqual(await self.found(warning="1 instance is damaged"), ["1.1"])

    def test_half_a_study_uid_is_forgotten(self):
        index = self.as_released("z", zeroed(TWO, TWO.index(b"1.2.3\0") + 3), "study = '1.2'")
        index.update()
        self.assertEqual(
            (index.look_up(LookupScope(STUDY)).unplaced, index.look_up(LookupScope("1.2")).lacking), (True, 0)
        )

    def test_outdated_rows_are_found_without_reading_the_table(self):
        self.index().update()
        connection, _ = INDEX_FORMAT.connect(self.index_file)
        self.addCleanup(connection.close)
        for kind in schema.Outdated:
            query = f"{scan._FILES} AND {schema.outdated_as(kind)} ORDER BY f.id"
            plan = str(connection.execute(f"EXPLAIN QUERY PLAN {query}", (0,)).fetchall())
            self.assertIn("files_outdated", plan)
            self.assertNotIn("TEMP B-TREE", plan)
