"""Searches of a folder source."""

import contextlib
import json
import random
import sqlite3
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

from pydicom import Dataset, uid
from twisted.internet.defer import Deferred

from tests.backends.folder.formats import OCTETS, FormatCase, related
from tests.backends.folder.index.test_index import SAMPLES, FolderCase
from tests.support.dicom import CT, instance
from tests.support.wire import until
from xcwado.backends.folder.index import scan, scheduler, search
from xcwado.backends.folder.index.describe import FileDescriber
from xcwado.backends.folder.index.examine import examine
from xcwado.config.settings import Limits
from xcwado.database import locked
from xcwado.dicom.dataset import json_model
from xcwado.dicomweb.search.query import ResultSelector, parse_search
from xcwado.dicomweb.uri import parse_resource
from xcwado.refusal import Refusal

UIDS = {"studies": "0020000D", "series": "0020000E", "instances": "00080018"}


def item(**attributes):
    data = Dataset()
    data.update(attributes)
    return data


def image(sop, patient="P1", **attributes):
    """Instance 1.2.3 is in series 1.2 of study 1."""
    series = sop.rpartition(".")[0]
    uids = {"StudyInstanceUID": series.rpartition(".")[0], "SeriesInstanceUID": series}
    return instance(patient, sop, SpecificCharacterSet="ISO_IR 100", **uids, **attributes)


def value(result, tag):
    return result[tag].get("Value", [])


def uids_in(results, path):
    return [value(result, UIDS[path.partition("?")[0].rpartition("/")[2]])[0] for result in results]


def search_for(target, published=None):
    path, _, query = target.partition("?")
    resource = parse_resource(path)
    selection = ResultSelector(parse_search(resource, query.encode()), resource)
    return search.IndexSearch(resource, selection, published, 0, 1000, lambda: None)


FIRST = {
    "PatientName": "Müller^Jörg",
    "IssuerOfPatientID": "A",
    "StudyDate": "20200706",
    "StudyTime": "0800",
    "AccessionNumber": "X%_1",
    "IssuerOfAccessionNumberSequence": [item(LocalNamespaceEntityID="RIS")],
}
REQUEST = item(RequestedProcedureCodeSequence=[item(CodeValue="7"), item(CodeValue="8")], AccessionNumber="R")
FILES = (
    image(
        "1.2.1", Modality="CT", SeriesNumber=1, InstanceNumber=10, Rows=8, StudyDescription="Head", **FIRST
    ),
    image("1.2.2", Modality="CT", SeriesNumber=1, InstanceNumber=9, Rows=4, StudyDescription="Head", **FIRST),
    image("1.1.1", Modality="SR", SeriesNumber=2, ReferencedRequestSequence=[item(), REQUEST], **FIRST),
    image("2.1.1", "P2", Modality="MR", PatientName="Doe^J", StudyDate="20210101"),
    image("3.1.1", IssuerOfPatientID="B", syntax=uid.ImplicitVRLittleEndian),
)


class OverHttp(FormatCase):
    def setUp(self):
        super().setUp()
        self.serve(*FILES, FILES[0], limits={"search_results": 4})

    async def results(self, path, accept=None, warning=None):
        reply = await self.get(path, accept)
        warnings = " ".join(reply.headers.get_all("Warning", []))
        self.assertIn(warning, warnings) if warning else self.assertEqual(warnings, "")
        self.assertEqual((reply.status, reply.whole), (200 if reply.body else 204, True), reply.body)
        return json.loads(reply.body) if reply.body else []

    async def test_orderby(self):
        for path, expected in {
            "/studies?orderby=StudyDate": "1 2 3",
            "/studies?orderby=-StudyDate,-StudyTime": "2 1 3",
            "/studies?orderby=PatientID,-00100021": "3 1 2",
            "/series?orderby=-Modality": "1.1 2.1 1.2 3.1",
            "/studies/1/instances?orderby=-InstanceNumber": "1.2.1 1.2.2 1.1.1",
            "/instances?orderby=-PatientID,Rows&offset=1&PatientName=*^j*&Modality=CT,MR": "1.2.2 1.2.1",
        }.items():
            self.assertEqual(uids_in(await self.results(path), path), expected.split(), path)
        page = await self.results("/studies?orderby=StudyDate&limit=1&offset=1", warning="are 1 additional")
        self.assertEqual(uids_in(page, "/studies"), ["2"])
        results = await self.results("/studies?orderby=KVP,Modality,StudyDate", warning="by KVP, Modality")
        self.assertEqual(uids_in(results, "/studies"), ["1", "2", "3"])

    async def test_a_misspelt_key_is_refused_since_to_ignore_it_would_find_everyone(self):
        for name in ("patient_id", "accession", "patientBirthName", "study_uid"):
            self.assertRefused(await self.get(f"/studies?{name}=P1"), 400, name)

    async def test_six_resources_and_every_kind_of_key(self):
        for path, expected in {
            "/studies": "2 1 3",
            "/series": "2.1 1.2 1.1 3.1",
            "/instances?PatientID=P1": "1.2.2 1.2.1 1.1.1 3.1.1",
            "/studies/1/series": "1.2 1.1",
            "/studies/1/instances?Modality=CT": "1.2.2 1.2.1",
            "/studies/1/series/1.1/instances": "1.1.1",
            "/studies/9/series": "",
            "/studies/2/series/1.1/instances": "",
            "/studies?PatientID=P1&IssuerOfPatientID=B": "3",
            "/studies?PatientName=M%C3%9CL*": "1",
            "/studies?AccessionNumber=X%25_1&00080051.LocalNamespaceEntityID=RIS": "1",
            "/studies?AccessionNumber=X%25": "",
            "/studies?PatientID='%20OR%20''='": "",
            "/studies?StudyInstanceUID=3,1,9": "1 3",
            "/studies?ModalitiesInStudy=SR%2CMR": "2 1",
            "/studies?StudyDate=20200705-20200707&StudyTime=1000-1800": "1",
            "/series?NumberOfSeriesRelatedInstances=2": "1.2",
            "/instances?Rows=4": "1.2.2",
            "/instances?InstanceNumber=010": "1.2.1",
            "/instances?SOPInstanceUID=3.1.1,1.2.1": "1.2.1 3.1.1",
            "/instances?ReferencedRequestSequence.00321064.CodeValue=8&0040A370.00080050=R": "1.1.1",
        }.items():
            self.assertEqual(uids_in(await self.results(path), path), expected.split(), path)

    async def test_what_is_returned(self):
        [study] = await self.results("/studies?StudyInstanceUID=1")
        for tag, expected in {
            "00080056": ["ONLINE"],
            "00080061": ["CT", "SR"],
            "00080090": [],
            "00081190": [f"{self.base}/studies/1"],
            "00100010": [{"Alphabetic": "Müller^Jörg"}],
            "00201206": [2],
            "00201208": [3],
        }.items():
            self.assertEqual(value(study, tag), expected, tag)
        self.assertNotIn("00081030", study)
        [plain] = await self.results("/studies/1/series/1.1/instances")
        self.assertEqual({"00100010", "00080060", "0040A370"} & plain.keys(), set())
        self.assertEqual((await self.get(value(plain, "00081190")[0])).payloads, [FILES[2]])
        [full] = await self.results("/studies/1/series/1.1/instances?includefield=all")
        self.assertEqual(
            full["0040A370"], item(ReferencedRequestSequence=[item(), REQUEST]).to_json_dict()["0040A370"]
        )
        self.assertEqual((value(full, "00081030"), value(full, "00080016")), (["Head"], [CT]))

    async def test_what_ohif_sends(self):
        query = "PatientName=*m*&limit=101&offset=0&fuzzymatching=false&includefield=00081030%2C00080060"
        [study] = await self.results(f"/studies?{query}", f"application/dicom+json, {related(OCTETS)}")
        self.assertEqual((value(study, "00081030"), "00080060" in study), (["Head"], False))

    async def test_xml(self):
        reply = await self.get("/studies", related("application/dicom+xml"))
        found = [ElementTree.fromstring(part).findtext("*[@tag='0020000D']/*") for part in reply.payloads]
        self.assertEqual(found, ["2", "1", "3"])
        self.assertRefused(await self.get("/studies", "image/png"), 406, "application/dicom+json")

    async def test_pages(self):
        whole = await self.results("/instances?limit=9", warning="There are 1 additional results")
        page = await self.results("/instances?limit=2&offset=1", warning="There are 2 additional results")
        self.assertEqual((len(whole), page), (4, whole[1:3]))
        self.assertEqual(uids_in(await self.results("/instances?offset=4"), "/instances"), ["3.1.1"])
        self.assertEqual(await self.results(f"/instances?offset={'9' * 18}"), [])
        self.assertEqual(await self.results("/studies?limit=0", warning="There are 3 additional"), [])

    async def test_nothing_is_silently_ignored(self):
        for name in (
            "KVP",
            "00180060",
            "Modality",
            "RetrieveURL.PatientID",
            "00081190",
            "00081032.PatientID",
        ):
            reply = await self.get(f"/studies?{name}=Secret")
            self.assertRefused(reply, 400, name)
            self.assertNotIn("Secret", reply.text + self.log)
        self.assertEqual(
            len(await self.results("/studies?includefield=KVP&00180060", warning="KVP, 00180060")), 3
        )
        self.assertEqual(await self.results("/studies?PatientID=9&fuzzymatching=true", warning="literal"), [])

    async def test_a_damaged_file_is_told_of_where_it_might_have_matched(self):
        (self.images / "cut").write_bytes(image("2.1.2", "P2")[:-2])
        self.clock.advance(10)
        for path in ("/studies", "/studies/2/instances"):
            await self.results(path, warning="may be incomplete")
        await self.results("/studies/1/series")


class TheIndex(FolderCase):
    def setUp(self):
        super().setUp()
        (self.images / "a/1").unlink()
        for number, content in enumerate(FILES):
            self.write(f"a/{number}", content)

    def search(self, target, published=None):
        return [match.dataset() for match in self.index().search(search_for(target, published)).matches]

    def test_only_what_is_published_exists(self):
        self.index().update()
        published = {"1": {"1.1": frozenset({"1.1.1", "9"})}, "2": {"2.1": frozenset()}, "9": {}}
        [study] = self.search("/studies", published)
        self.assertEqual([value(study, t) for t in ("00080061", "00201206", "00201208")], [["SR"], [1], [1]])
        for target in (
            "/studies?ModalitiesInStudy=CT",
            "/studies?StudyDescription=Head",
            "/studies/3/series",
        ):
            self.assertEqual((len(self.search(target)), self.search(target, published)), (1, []), target)
        [only] = self.search("/studies/1/instances", {"1": {"1.2": frozenset({"1.2.1"})}})
        self.assertEqual((value(only, "00080018"), value(only, "00201209")), (["1.2.1"], [1]))
        self.assertEqual(self.search("/instances", {}), [])

    def test_it_follows_the_files_and_forgets_those_that_go(self):
        self.write("z", image("2.1.1", "Duplicate", InstanceNumber=5))
        self.index().update()
        self.assertEqual(
            self.search("/instances?InstanceNumber=5") + self.search("/studies?PatientID=D*"), []
        )
        (self.images / "a/3").unlink()
        self.write("a/0", image("4.1.1", "P4"))
        self.index().update()
        found = [(*value(s, "00100020"), *value(s, "00201208")) for s in self.search("/studies")]
        self.assertEqual(found, [("P1", 2), ("P4", 1), ("P1", 1), ("Duplicate", 1)])
        with contextlib.closing(sqlite3.connect(self.index_file)) as connection:
            self.assertNotIn("Doe", "".join(connection.iterdump()))

    def test_two_patients_in_one_study_are_not_blended(self):
        self.write("z", image("2.2.1", "P9", PatientBirthDate="19990101", IssuerOfPatientID="B"))
        self.index().update()
        [study] = self.search("/studies?StudyInstanceUID=2")
        self.assertEqual((value(study, "00100020"), {"00100021", "00100030"} & study.keys()), (["P2"], set()))

    def uids(self, target):
        return uids_in(self.search(target), target)

    def test_a_time_zone_applies_at_every_level(self):
        dates = {f"{name}Date": "20240101" for name in ("Study", "Series", "Content")}
        times = {f"{name}Time": "003000" for name in ("Study", "Series", "Content")}
        self.write("y", image("5.1.1", TimezoneOffsetFromUTC="+1400", **dates, **times))
        self.write("z", image("6.1.1", **dates, **times))
        self.index().update()
        for name in dates:
            for day, expected in (("20231230", ["5.1.1"]), ("20231231", []), ("20240101", ["6.1.1"])):
                self.assertEqual(self.uids(f"/instances?{name}={day}&00080201=-1200"), expected, name)

    def test_a_plus_in_an_identifier_finds_one_patient_or_is_refused(self):
        for number, patient in enumerate(("A+1", "B 1", "C+1", "C 1"), 5):
            self.write(f"z{number}", image(f"{number}.1.1", patient, StudyDescription=patient))
        self.index().update()
        for query, expected in {
            "PatientID=A+1": "5",
            "PatientID=B+1": "6",
            "PatientID=B%2B1": "",
            "PatientID=C%2B1": "7",
            "PatientID=C%201": "8",
            "StudyDescription=C+1": "8 7",
        }.items():
            self.assertEqual(self.uids(f"/studies?{query}"), expected.split(), query)
        self.assertEqual(self.assertRaises(Refusal, self.search, "/studies?PatientID=C+1").status, 400)
        [only] = self.search("/studies?PatientID=C+1", {"8": {"8.1": frozenset({"8.1.1"})}})
        self.assertEqual(value(only, "00100020"), ["C 1"])

    def test_sorted_pages_neither_skip_nor_repeat(self):
        index = self.index()
        index.update()
        for order in ("PatientID", "-Modality,Rows", "-StudyDate", "StudyTime"):
            whole = search_for(f"/instances?orderby={order}")
            pages = [index.search(whole._replace(offset=offset, limit=2)) for offset in range(0, 8, 2)]
            self.assertEqual([match for page in pages for match in page.matches], index.search(whole).matches)
            self.assertEqual([page.further for page in pages], [3, 1, 0, 0])

    def test_a_search_in_the_middle_of_a_scan(self):
        self.patch(scan, "_COMMIT_SECONDS", 0)
        seen = set()

        def lookup(_files):
            seen.add(sum(value(study, "00201208")[0] for study in self.search("/studies")))

        self.index().update(progress=lookup)
        self.assertEqual(seen, set(range(6)))

    def test_narrowing_loses_no_match(self):
        self.images = SAMPLES.parent
        index = self.index()
        index.update()
        chance, targets = random.Random(3), []
        for match in index.search(search_for("/instances")).matches:
            for tag, attribute in chance.sample(sorted(match.dataset().items()), 3):
                text = attribute["Value"][-1]
                if attribute["vr"] == "PN" and text:
                    text = chance.choice(list(text.values())).swapcase().rstrip("^")[:-1] + "*"
                if text and attribute["vr"] not in ("SQ", "UR") and tag != "00080201":
                    targets.append(search_for(f"/instances?{tag}={quote(str(text))}"))
        targets = chance.sample(targets, 150)
        narrowed = [index.search(target) for target in targets]
        self.assertEqual(
            [t.selection.keys for t, page in zip(targets, narrowed, strict=True) if not page.matches], []
        )
        self.patch(search._WhereClause, "narrow", lambda *_: None)
        self.assertEqual(narrowed, [index.search(target) for target in targets])

    def test_the_quick_reading_agrees_with_the_slow_one(self):
        compared = 0
        for path in SAMPLES.parent.glob("*_files/*.dcm"):
            describer = FileDescriber(Limits(), lambda: None)
            slow, quick = (examine(bytes(path), Limits(), lambda: None, describer) for _ in range(2))
            if not slow.problem:
                compared += 1
                self.assertEqual(
                    json.loads(slow.description.shared)[0]["0020000D"]["Value"], [slow.header.study]
                )
                self.assertEqual(
                    *(list(map(json.loads, each.description)) for each in (slow, quick)), path.name
                )
        self.assertGreater(compared, 60)

    def test_an_overlong_sequence_is_left_out_whole(self):
        self.patch(json_model, "MOST_ELEMENTS", 5)
        self.write("z", image("5.1.1", ReferencedRequestSequence=[REQUEST], CompletionFlag="PARTIAL"))
        self.index().update()
        [result] = self.search("/instances?CompletionFlag=PARTIAL")
        self.assertNotIn("0040A370", result)

    def test_indexing_implicit_vr_does_not_import_pydicom(self):
        code = (
            "import sys, pathlib, xcwado.backends.folder.index.folder_index as m\n"
            "assert m.FolderIndex(*map(pathlib.Path, sys.argv[1:]), m.Limits()).update().read == 5\n"
            "sys.exit('pydicom' in sys.modules)"
        )
        self.assertEqual(
            subprocess.run([sys.executable, "-c", code, self.images, self.index_file]).returncode, 0
        )

    async def test_damage_that_only_a_search_meets_is_mended(self):
        index = self.index()
        index.update(now=self.clock.seconds)
        index.close()
        with contextlib.closing(sqlite3.connect(self.index_file)) as connection:
            [page] = connection.execute(
                "SELECT rootpage FROM sqlite_master WHERE name = 'studies'"
            ).fetchone()
        with self.index_file.open("r+b") as file:
            file.seek((page - 1) * 4096)
            file.write(b"\xee" * 4096)
        self.start()
        page, warning = await self.async_index.search(search_for("/studies"))
        self.assertEqual((len(page.matches), warning), (3, ""))


class Formats(FolderCase):
    def install(self, name):
        self.index_file.parent.mkdir()
        self.sql(Path(__file__).with_name(name).read_text())
        status = (self.images / "a/1").stat()
        self.sql(f"UPDATE state SET root = x'{bytes(self.images).hex()}2f'")
        self.sql(f"UPDATE files SET stamp = '{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}'")

    async def test_format_1_serves_at_once_and_searches_warn_until_it_is_filled_in(self):
        self.patch(scan, "LEAST_REREAD", 0)
        self.write("a/1", instance(uid="1.1", Modality="CT"))
        self.install("index-v1.sql")
        self.start()
        self.assertEqual(await self.found(), ["1.1"])
        page, warning = await self.async_index.search(search_for("/instances?PatientID=P1"))
        self.assertEqual((len(page.matches), "still indexing" in warning), (1, True))
        await self.not_ready("/instances?Modality=CT")
        await self.tick_until(lambda: not self.index().search(search_for("/studies")).undescribed)
        page, warning = await self.async_index.search(search_for("/instances?Modality=CT"))
        self.assertEqual((len(page.matches), warning), (1, ""))

    async def not_ready(self, target):
        searching = Deferred.fromCoroutine(self.async_index.search(search_for(target)))
        refusal = await self.assertFailure(searching, Refusal)
        self.assertEqual((refusal.status, list(dict(refusal.headers))), (503, [b"Retry-After"]))

    async def test_an_old_index_never_says_that_nothing_matches(self):
        self.patch(scheduler, "WAIT_SECONDS", 0)
        self.index().update(now=lambda: self.clock.seconds() - 60)
        with locked(self.index_file, self.fail):
            self.start()
            await self.not_ready("/studies?PatientID=NEW")
            page, warning = await self.async_index.search(search_for("/studies"))
        self.assertEqual((len(page.matches), "still indexing" in warning), (1, True))

    async def test_a_first_scan_that_is_not_over(self):
        self.patch(scheduler, "WAIT_SECONDS", 0)
        with locked(self.index_file, self.fail):
            self.start()
            await self.not_ready("/studies")
        await until(lambda: "1 instances" in self.log)

    def test_format_2_opens_with_no_file_read(self):
        self.patch(scan, "LEAST_REREAD", 0)
        self.assertOpensWithNoFileRead("index-v2.sql")

    def test_format_3_opens_with_no_file_read(self):
        self.assertOpensWithNoFileRead("index-v3.sql")

    def assertOpensWithNoFileRead(self, name):
        self.install(name)
        index = self.index()
        for added in (0, 1):  # as stored, and then with its summary made again
            self.assertEqual(index.update(has_time=lambda: False).read, added)
            [match] = index.search(search_for("/instances?PatientName=doe*&Modality=CT&Rows=8")).matches
            self.assertEqual(value(match.dataset(), "00201208"), [1 + added])
            self.write("2", instance(uid="1.2"))
