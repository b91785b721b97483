"""Searches of the XDS-I endpoint by what only the images say."""

import json
import random
from io import BytesIO

import pydicom
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ImplicitVRLittleEndian
from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import LOCATION
from tests.support.dicom import AS_IMAGE, CT, MULTIPART, instance, multipart
from tests.support.qido import JSON
from tests.support.wire import response, settle, until
from tests.support.xds import DCM, DOMAIN, kos
from tests.xds.wia.test_endpoint import ALL, FIRST, PATIENT, REMOTE, SECOND, XdsCase, value
from xcwado.backends.base import own_head
from xcwado.config.settings import MIB, Limits
from xcwado.dicomweb.multipart import MultipartError
from xcwado.xds.wia.header_parsers import InstanceParser, MetadataParser

SERIES = FIRST | {"1.2.3.2": (LOCATION, ALL[2:])}
NO_CODES = {"EventCodeList": []}
NO_PERSON = {"sourcePatientInfo": []}


def item(**attributes):
    data = pydicom.Dataset()
    data.update(attributes)
    return data


def image(uid, patient="LOCAL", **attributes):
    series, _, number = uid.rpartition(".")
    attributes = {
        "SeriesInstanceUID": series,
        "SpecificCharacterSet": "ISO_IR 100",
        "ReferringPhysicianName": "Müller^Jo",
        "StudyID": "S7",
        "AccessionNumber": "A7",
        "PatientAge": "040Y",
        "Modality": "CT" if series == "1.2.3.1" else "PT",
        "SeriesNumber": series[-1],
        "InstanceNumber": 10 * int(series[-1]) - int(number),
        "InstitutionName": f"Site {series[-1]}",
        "PerformedProcedureStepStartDate": f"2024010{series[-1]}",
        "RequestAttributesSequence": [item(RequestedProcedureID=f"R{series[-1]}")],
        "ContentLabel": f"LABEL{number}",
        **AS_IMAGE,
    } | attributes
    return instance(patient, uid, **attributes)


def metadata(*uids, **attributes):
    described = [pydicom.dcmread(BytesIO(image(uid, **attributes))).to_json_dict() for uid in uids]
    return response(json.dumps(described).encode(), 200, JSON)


def describe(request):
    """An archive's answer to a request for metadata."""
    path = request.target.removesuffix("/metadata")
    return metadata(*(uid for uid in ALL if path.endswith((f"/{uid}", f"/{uid.rpartition('.')[0]}"))))


class HeaderCase(XdsCase):
    def register(self, series=SERIES, codes=NO_CODES, **options):
        manifest = kos("1.2.3", series, ReferringPhysicianName="", StudyID="", AccessionNumber="")
        self.registry.add(manifest, "P1", codes=codes, **options)

    def files(self):
        (folder := self.folder / "images").mkdir()
        for uid in ALL:
            (folder / uid).write_bytes(image(uid))
        (folder / "unlisted").write_bytes(image("1.2.3.1.0", InstitutionName="Unlisted"))
        return {LOCATION: {"folder": str(folder)}}

    async def uids(self, level, keys=""):
        reply = await self.get(f"/{level}?{PATIENT}&{keys}")
        self.assertIn(reply.status, (200, 204), reply.body)
        self.assertNotIn("X-Incomplete", reply.headers, reply.headers["Warning"])
        tag = {"studies": "0020000D", "series": "0020000E", "instances": "00080018"}[level]
        return [value(each, tag) for each in json.loads(reply.body or "[]")]

    def reads(self):
        return [each.validate() for each in self.node.messages("110103")]


class EverySourceTests(HeaderCase):
    async def check(self, transaction):
        for level, keys, expected in (
            ("studies", "ReferringPhysicianName=m%C3%BCller*&StudyID=S7&PatientAge=040Y", ["1.2.3"]),
            ("studies", "StudyID=S8", []),
            ("series", "Modality=PT", ["1.2.3.2"]),
            ("series", "SeriesNumber=1&InstitutionName=Site*", ["1.2.3.1"]),
            ("series", "InstitutionName=Unlisted", []),
            ("series", "PerformedProcedureStepStartDate=20240102-", ["1.2.3.2"]),
            ("series", "RequestAttributesSequence.RequestedProcedureID=R1", ["1.2.3.1"]),
            ("series", "orderby=-SeriesNumber", ["1.2.3.2", "1.2.3.1"]),
            ("instances", "InstanceNumber=8", ["1.2.3.1.2"]),
            ("instances", "ContentLabel=LABEL1&Modality=CT", ["1.2.3.1.1"]),
            ("instances", "orderby=InstanceNumber&limit=2&offset=1", ["1.2.3.1.1", "1.2.3.2.1"]),
        ):
            self.assertEqual(await self.uids(level, keys), expected, keys)
        first, *_ = await self.results(f"/instances?{PATIENT}&includefield=all")
        expected = {"00100020": "P1", "00100021": DOMAIN, "00080050": "A7", "00200013": 9, "00280010": 4}
        self.assertEqual({tag: value(first, tag) for tag in expected}, expected)
        self.assertEqual(first["00080061"]["Value"], ["CT", "PT"])
        self.assertNotIn("LOCAL", json.dumps(first))
        records = {(r.type, r.patient, r.outcome) for r in self.reads()}
        self.assertEqual((records, len(self.reads())), ({(transaction, "LOCAL", 0)}, 2))
        self.assertEqual(self.node.messages("110104"), [])

    async def test_a_folder(self):
        self.register()
        self.start(sources=self.files())
        await self.check("RAD-107")

    async def test_an_archive(self):
        self.register()
        self.start(source=self.origin(describe))
        await self.check("RAD-107")

    async def test_a_soap_source(self):
        self.register()
        soap = self.gateway(sources=self.files(), initiating={"soap_path": "/xcai"}, audit={"spool": "peer"})
        self.start(source={"url": f"https://127.0.0.1:{soap.ports['initiating']}/xcai", "protocol": "rad-69"})
        await self.check("RAD-69")
        await soap.transfers(3)

    async def test_a_partner_that_serves_only_instances(self):
        self.register(home=REMOTE)
        remote = self.gateway(community=REMOTE, sources=self.files(), responding={"resources": ["instances"]})
        self.start(communities={REMOTE: {"url": remote.base()}})
        await self.check("RAD-160")
        self.assertEqual(len(remote.messages("110113")), 2)

    async def test_the_transfer_syntax_is_read_from_the_instances(self):
        self.register()
        sources = self.files()
        (self.folder / "images" / ALL[1]).write_bytes(image(ALL[1], syntax=ImplicitVRLittleEndian))
        self.start(sources=sources)
        self.assertEqual(await self.uids("instances"), ALL)
        keys = f"AvailableTransferSyntaxUID={ImplicitVRLittleEndian}"
        self.assertEqual(await self.uids("instances", keys), ALL[1:2])

    async def test_the_same_attributes_as_the_plain_endpoint(self):
        self.register()
        self.start(sources=self.files())
        for level, keys in {"series": "Modality=PT", "instances": "InstanceNumber=19"}.items():
            path = f"/studies/1.2.3/{level}?{PATIENT}&{keys}"
            [ours] = await self.results(path)
            reply = await self.node.get(f"/wado/studies/1.2.3/{level}?{keys}", role="dicomweb")
            [plain] = json.loads(reply.body)
            del plain["00081190"]
            self.assertEqual({tag: ours.get(tag) for tag in plain}, plain)


class WorkTests(HeaderCase):
    def asked(self):
        paths = [each.target.partition("/series/")[2] for each in self.archive.requests]
        self.archive.requests.clear()
        return sorted(paths)

    def assertNoted(self, reply, text):
        self.assertEqual((reply.status, reply.headers["X-Incomplete"]), (200, None))
        self.assertIn(text, reply.headers["Warning"])

    def begin(self, answer=describe, **sections):
        self.archive = self.origin(answer)
        self.start(source={"url": self.archive.url, **sections.pop("source", {})}, **sections)

    async def test_each_header_is_read_once_and_only_when_it_is_needed(self):
        self.register()
        self.begin()
        await self.uids("series", "SeriesInstanceUID=1.2.3.9")
        await self.uids("studies", "PatientSex=X&StudyID=S7")
        self.assertEqual(self.asked(), [])
        await self.uids("series")
        self.assertEqual(self.asked(), [f"1.2.3.{n}/instances/1.2.3.{n}.1/metadata" for n in (1, 2)])
        await self.uids("instances", "limit=1")
        self.assertEqual(self.asked(), [])
        await self.uids("instances")
        self.assertEqual(self.asked(), ["1.2.3.1/instances/1.2.3.1.2/metadata"])
        await self.node.stop()
        self.start(source=self.archive)
        await self.uids("instances")
        self.assertEqual(self.asked(), [])
        await self.pass_time(3601)
        await self.uids("instances")
        self.assertEqual(self.asked(), ["1.2.3.1/metadata", "1.2.3.2/instances/1.2.3.2.1/metadata"])

    async def test_a_manifests_own_values_need_no_header(self):
        manifest = pydicom.dcmread(BytesIO(kos("1.2.3", SERIES)))
        for series in manifest.CurrentRequestedProcedureEvidenceSequence[0].ReferencedSeriesSequence:
            series.Modality = "US"
        manifest.save_as(file := BytesIO())
        self.registry.add(file.getvalue(), "P1", codes=NO_CODES)
        for _ in range(2):
            self.begin()
            self.assertEqual(await self.uids("series", "Modality=CT"), [])
            [study] = await self.results(f"/studies?{PATIENT}")
            self.assertEqual((value(study, "00080061"), self.asked()), ("US", []))
            await self.node.stop()

    async def test_what_a_source_told_one_caller_is_not_kept_for_another(self):
        self.register(FIRST)
        self.begin(source={"forward_headers": ["X-User"]})
        for user in ("a", "b", "a"):
            await self.get(f"/series?{PATIENT}", f"X-User: {user}", "Accept: application/json")
        self.assertEqual(len(self.asked()), 2)

    async def test_too_much_is_refused_before_it_is_read(self):
        self.register({f"1.2.3.{n}": (LOCATION, [f"1.2.3.{n}.1"]) for n in range(1, 7)})
        for limits in ({"search_results": 2}, {"search_depth": 5}):
            self.begin(limits=limits)
            self.assertRefused(await self.get(f"/instances?{PATIENT}&InstanceNumber=1"), 413, "narrow it")
            self.assertEqual(self.asked(), [])
            reply = await self.get(f"/studies?{PATIENT}")
            self.assertNoted(reply, "could not be read")
            self.assertLessEqual(len(self.asked()), 4)
            await self.node.stop()

    async def test_a_few_at_once_and_none_after_the_caller_has_left(self):
        self.register({f"1.2.3.{n}": (LOCATION, [f"1.2.3.{n}.1"]) for n in range(1, 10)})
        self.begin(None)
        caller = await self.node.ask(f"/xds/series?{PATIENT}", role="dicomweb")
        await until(lambda: len(self.archive.requests) == 4)
        caller.reset()
        [record] = await until(self.reads)
        await settle()
        self.assertEqual((record.outcome, len(self.asked())), (8, 4))

    async def test_a_silent_source_does_not_hold_up_the_list_of_studies(self):
        self.register()
        self.begin(None)
        caller = await self.node.ask(f"/xds/studies?{PATIENT}", role="dicomweb")
        await until(lambda: len(self.archive.requests) == 2)
        await self.pass_time(5)
        self.assertNoted(await caller.reply(), "too slow")
        self.assertEqual(len(self.asked()), 2)

    async def test_a_header_that_cannot_be_read_never_goes_unsaid(self):
        self.register()
        self.begin(lambda r: response(b"", 404) if "1.2.3.2" in r.target else describe(r))
        for keys, expected in {
            "": (2, False),
            "Modality=CT": (1, True),
            "orderby=Modality": (2, False),
        }.items():
            reply = await self.get(f"/series?{PATIENT}&{keys}")
            self.assertEqual((len(json.loads(reply.body)), "X-Incomplete" in reply.headers), expected)
            self.assertIn("could not be read", reply.headers["Warning"])
        self.assertRefused(await self.get(f"/series?{PATIENT}&Modality=PT"), 502, "not all could be searched")
        failed = [(f"P1^^^&{DOMAIN}&ISO", 8)] * 3
        self.assertEqual([(each.patient, each.outcome) for each in self.reads()], [("LOCAL", 4), *failed])
        self.archive.answer = describe
        self.assertEqual(await self.uids("series", "Modality=PT"), ["1.2.3.2"])

    async def test_a_busy_source_is_left_alone(self):
        self.register({f"1.2.3.{n}": (LOCATION, [f"1.2.3.{n}.1"]) for n in range(1, 10)})
        self.begin(lambda _: response(b"", 429))
        reply = await self.get(f"/series?{PATIENT}&Modality=CT")
        self.assertEqual((reply.status, "Retry-After" in reply.headers), (429, True))
        self.assertIn(len(self.asked()), range(1, 5))  # those that had begun when the first answer came

    async def test_an_entrys_only_modality_is_a_last_resort(self):
        self.register(codes={"EventCodeList": [("CT", DCM)]})
        self.begin(lambda _: response(b"", 404))
        reply = await self.get(f"/series?{PATIENT}&Modality=CT")
        self.assertEqual(len(json.loads(reply.body)), 2)
        self.assertNoted(reply, "could not be read")
        reply = await self.get(f"/series?{PATIENT}&Modality=PT")
        self.assertEqual((reply.status, "X-Incomplete" in reply.headers), (204, True))
        self.archive.answer = describe
        self.assertEqual(await self.uids("series", "Modality=CT"), ["1.2.3.1"])

    async def test_an_instance_of_another_study_says_nothing(self):
        self.register({"1.2.3.1": (LOCATION, ALL[:1])})
        self.begin(lambda _: metadata(ALL[0], StudyInstanceUID="1.2.9"))
        self.assertEqual((await self.get(f"/studies?{PATIENT}&StudyID=S7")).status, 502)

    async def test_images_of_another_patient_are_recorded_as_theirs_and_lend_no_identity(self):
        self.registry.add(kos("1.2.3", SERIES, PatientName="Roe^Ann", PatientSex=""), "P1", slots=NO_PERSON)
        other = {"patient": "OTHER", "PatientName": "Poe^Bo", "PatientSex": "M", "OtherPatientNames": "Poe^B"}
        other["PatientWeight"] = 99
        own = {"PatientName": "ROE^ANN^", "PatientSex": "F"}
        self.begin(lambda r: metadata(ALL[0], **other) if ALL[0] in r.target else metadata(ALL[2], **own))
        [study] = await self.results(f"/studies?{PATIENT}&includefield=all")
        self.assertEqual((value(study, "00100040"), "Poe" in json.dumps(study)), ("F", False))
        self.assertNotIn("Value", study.get("00101030", {}))
        records = {(each.patient, each.counts[CT]) for each in self.reads()}
        self.assertEqual(records, {("OTHER", 1), ("LOCAL", 1)})
        stored = b"".join(file.read_bytes() for file in (self.node.spool / "index").glob("manifests*"))
        self.assertEqual((b"Poe^Bo" in stored, b"OTHER" in stored), (True, False))

    async def test_a_modality_may_be_that_of_the_series_which_cannot_be_read(self):
        self.register()
        self.begin(lambda r: describe(r) if ALL[0] in r.target else response(b"", 500))
        for keys, expected in {
            "ModalitiesInStudy=C*": (200, None),
            "ModalitiesInStudy=P*": (204, "true"),
            "StudyID=S8": (204, None),
        }.items():
            reply = await self.get(f"/studies?{PATIENT}&{keys}")
            self.assertEqual((reply.status, reply.headers["X-Incomplete"]), expected, keys)

    async def test_another_instance_or_another_place_stands_in(self):
        self.register()
        self.register({"1.2.3.2": (SECOND, ALL[2:])})
        partial = self.origin(lambda r: describe(r) if ALL[1] in r.target else response(b"", 404))
        self.start(sources={LOCATION: {"url": partial.url}, SECOND: {"url": self.origin(describe).url}})
        self.assertEqual(sorted(await self.uids("series", "InstitutionName=Site*")), list(SERIES))

    async def test_metadata_that_is_too_large_gives_way_to_the_instance(self):
        self.register({"1.2.3.1": (LOCATION, ALL[:1])})
        large, whole = metadata(ALL[0], pixels=bytes(2 * MIB)), response(multipart(image(ALL[0])))
        self.begin(lambda request: large if "metadata" in request.target else whole)
        self.assertEqual(await self.uids("series", "Modality=CT"), ["1.2.3.1"])


def parsed(kind, content_type, body, step=65536):
    """The headers, and how many bytes were taken."""
    parser, found, at = kind(own_head(200, content_type), Limits()), [], 0
    while not parser.done:
        found += parser.feed(body[at : at + step], at + step >= len(body))
        at += step
    return found, at


class ParserTests(SynchronousTestCase):
    def test_only_the_beginning_of_a_large_instance_is_read(self):
        pixels = random.Random(1).randbytes(4 * MIB)
        for syntax in (ImplicitVRLittleEndian, ExplicitVRBigEndian, DeflatedExplicitVRLittleEndian):
            body = multipart(image(ALL[0], pixels=pixels, syntax=syntax))
            [header], taken = parsed(InstanceParser, MULTIPART, body)
            expected = {"00080016": CT, "00083002": syntax, "00280010": 4, "00700080": "LABEL1"}
            self.assertEqual({tag: value(header, tag) for tag in expected}, expected)
            self.assertLess(taken, 2 * MIB)

    def test_an_instance_that_is_cut_short_has_no_header(self):
        data = image(ALL[0])
        self.assertRaises(
            MultipartError, parsed, InstanceParser, MULTIPART, multipart(data[: data.index(b"R1")])
        )

    def test_values_of_the_wrong_kind_are_left_out(self):
        odd = {
            "00080060": {"vr": "SQ", "Value": [{}]},
            "00400275": {"vr": "LO", "Value": ["text"]},
            "00080080": {"vr": "LO", "BulkDataURI": "https://inner.test/1"},
            "00081010": {"vr": "SH", "Value": ["x" * 2000]},
            "00200011": {"vr": "UN", "Value": [3]},
        }
        [header], _ = parsed(MetadataParser, JSON, json.dumps([odd]).encode())
        self.assertEqual(header, {"00200011": {"vr": "IS", "Value": [3]}})

    def test_damage_raises_nothing_else(self):
        rng, described = random.Random(2), pydicom.dcmread(BytesIO(image(ALL[0]))).to_json()
        for kind, content_type, body in (
            (InstanceParser, MULTIPART, multipart(image(ALL[0]))),
            (MetadataParser, JSON, f"[{described}]".encode()),
        ):
            self.assertEqual(parsed(kind, content_type, body, 7)[0], parsed(kind, content_type, body)[0])
            for _ in range(600):
                at = rng.randrange(len(body))
                try:
                    found, _ = parsed(kind, content_type, body[:at] + rng.randbytes(1) + body[at + 1 :])
                except MultipartError:
                    continue
                self.assertLess(len(json.dumps(found, allow_nan=False)), 10_000)
