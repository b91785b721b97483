"""The XDS-I Backend endpoint, against a double of a registry and a repository."""

import json
from hashlib import sha1
from io import BytesIO
from urllib.parse import quote

import pydicom

from tests.backends.test_published import described
from tests.support import xds
from tests.support.case import ARCHIVE, CA, LOCATION, GatewayCase
from tests.support.dicom import AS_IMAGE, instance, multipart, split
from tests.support.metadata import describing
from tests.support.qido import JSON
from tests.support.wire import response
from tests.support.xds import DCM, DOMAIN, kos
from xcwado.audit.summary import summarise
from xcwado.xds.wia.domain import AffinityDomain

PATIENT = f"PatientID=P1&IssuerOfPatientID={DOMAIN}"
SECOND, REMOTE, SCT = "2.999.1.2", "2.999.2", "2.16.840.1.113883.6.96"
ACCESSION = "AccessionNumber=A1&IssuerOfAccessionNumberSequence.UniversalEntityID=2.999.8"
STUDY_REFERENCE = "1.2.3^^^^urn:ihe:iti:xds:2016:studyInstanceUID"
ANY = 'Accept: multipart/related; type="application/dicom"; transfer-syntax=*'
FIRST = {"1.2.3.1": (LOCATION, ["1.2.3.1.1", "1.2.3.1.2"])}
ALL = ["1.2.3.1.1", "1.2.3.1.2", "1.2.3.2.1"]
STUDY_TARGET = "/dicom-web/studies/1.2.3"


def value(result, tag):
    return result[tag].get("Value", [None])[0]


class XdsCase(GatewayCase):
    def setUp(self):
        super().setUp()
        self.registry = xds.Registry(self.folder, ARCHIVE, CA)
        self.addCleanup(self.registry.stop)

    def images(self, name, *uids):
        (folder := self.folder / name).mkdir()
        for uid in uids:
            (folder / uid).write_bytes(instance(uid=uid, SeriesInstanceUID=uid.rpartition(".")[0]))
        return {"folder": str(folder)}

    def start(self, **sections):
        sections["xds"] = self.registry.section | sections.get("xds", {})
        self.node = self.gateway(dicomweb={"xds_path": "/xds"}, **sections)

    async def get(self, path, *lines):
        return await self.node.get(f"/xds{path}", *lines, role="dicomweb")

    async def results(self, path):
        reply = await self.get(path)
        self.assertIn(reply.status, (200, 204), reply.body)
        return json.loads(reply.body or "[]")

    async def studies(self, keys=""):
        return [value(each, "0020000D") for each in await self.results(f"/studies?{PATIENT}&{keys}")]

    async def fetched(self, path="/studies/1.2.3", status=200):
        reply = await self.get(path, ANY)
        self.assertEqual((reply.status, reply.whole), (status, True), reply.body[:300])
        parts = split(reply.body, reply.headers.get_param("boundary").encode())
        return sorted(pydicom.dcmread(BytesIO(data)).SOPInstanceUID for _, data in parts)


class SearchTests(XdsCase):
    def setUp(self):
        super().setUp()
        self.first = self.registry.add(
            kos("1.2.3", FIRST, PatientName="Roe^Ann", ReferringPhysicianName="Who^Dr", StudyID="S1"),
            "P1",
            references=["A1^^^&2.999.8&ISO^urn:ihe:iti:xds:2013:accession", STUDY_REFERENCE],
            start="20240131235959",
            slots={"serviceStopTime": ["20240131235959"]},
            codes={
                "EventCodeList": [("CT", DCM), ("69536005", SCT)],
                "TypeCode": [("T1", "2.999.9")],
                "PracticeSettingCode": [("R1", SCT)],
            },
        )
        other = kos("1.2.4", {"1.2.4.1": (LOCATION, ["1.2.4.1.1"])})
        self.registry.add(other, "P1", start="20240201000000", codes={"EventCodeList": [("MR", DCM)]})
        self.registry.add(kos("1.2.5", FIRST), "P2")

    async def test_a_study_has_the_domains_patient_and_the_manifests_facts(self):
        self.start()
        first, _ = await self.results(f"/studies?{PATIENT}")
        expected = {
            "00100020": "P1",
            "00100021": DOMAIN,
            "00100010": {"Alphabetic": "Roe^Ann"},
            "00080020": "20240131",
            "00080050": "A1",
            "00080061": "CT",
            "00201208": 2,
            "00081190": f"https://127.0.0.1:{self.node.ports['dicomweb']}/xds/studies/1.2.3",
        }
        self.assertEqual({tag: value(first, tag) for tag in expected}, expected)

    async def test_each_row_of_the_table(self):
        self.start()
        regions = "AnatomicRegionsInStudyCodeSequence"
        for keys, slots in {
            ACCESSION: [("ReferenceIdList", "('A1^^^&2.999.8&ISO^urn:ihe:iti:xds:2013:accession')")],
            "StudyInstanceUID=1.2.3": [("ReferenceIdList", f"('{STUDY_REFERENCE}')")],
            "StudyDate=20240131": [("ServiceStartTimeFrom", "20240130000000")],
            "StudyDate=20240131&StudyTime=2359": [("ServiceStartTimeFrom", "20240130235900")],
            "StudyDate=-20240131": [("ServiceStopTimeTo", "20240202000000")],
            f"ModalitiesInStudy=CT&{regions}.CodeValue=69536005&{regions}.CodingSchemeDesignator=SCT": [
                ("EventCodeList", f"('CT^^{DCM}')"),
                ("EventCodeList", f"('69536005^^{SCT}')"),
            ],
            "00081032.00080100=T1&00081032.00080102=2.999.9": [("TypeCode", "('T1^^2.999.9')")],
            f"00321034.00080100=R1&00321034.00080102={SCT}": [("PracticeSettingCode", f"('R1^^{SCT}')")],
            "PatientName=roe*": [],
            "ReferringPhysicianName=Who^Dr": [],
            "StudyID=S1": [],
            "ModalitiesInStudy=C?": [],
        }.items():
            self.assertEqual(await self.studies(keys), ["1.2.3"], keys)
            self.assertEqual(self.registry.queries[-1][1][3:], [(name, [text]) for name, text in slots])
        self.assertEqual(len(self.registry.fetches), 2)

    async def test_references_that_the_registry_cannot_match(self):
        self.start()
        self.assertEqual(await self.studies("StudyInstanceUID=1.2.4"), ["1.2.4"])
        self.registry.reference_ids = False
        self.assertEqual(await self.studies(ACCESSION), ["1.2.3"])
        self.assertEqual(await self.studies(ACCESSION.replace("999.8", "999.7")), [])

    async def test_no_matches_says_why(self):
        self.start(xds={"patient_domain_names": ["REGION"]})
        self.assertEqual(len(await self.results("/studies?PatientID=P1&IssuerOfPatientID=REGION")), 2)
        for keys, why in {
            "": "one PatientID",
            f"PatientID=P*&IssuerOfPatientID={DOMAIN}": "no wildcard",
            "PatientID=P1": "affinity domain",
            "PatientID=P1&IssuerOfPatientID=OTHER": "affinity domain",
            f"{PATIENT}&AccessionNumber=A1": "IssuerOfAccessionNumberSequence",
        }.items():
            reply = await self.get(f"/studies?{keys}")
            self.assertEqual(reply.status, 204)
            self.assertIn(why, reply.headers["Warning"])
        self.assertEqual(len(self.registry.queries), 1)
        self.assertIn(DOMAIN, (await self.get("/studies?PatientID=P1")).headers["Warning"])

    async def test_text_stays_one_value_and_bad_keys_are_refused(self):
        self.registry.add(kos("1.2.6", FIRST), r"O','B\S\<\T\>")
        self.start()
        text, issuer = "O','B^<&>", f"IssuerOfPatientID={DOMAIN}"
        [found] = await self.results(f"/studies?PatientID={quote(text)}&{issuer}")
        self.assertEqual(value(found, "00100020"), text)
        self.assertRefused(await self.get(f"/studies?PatientID={'x' * 250}&{issuer}"), 400, "too long")
        self.assertRefused(await self.get(f"/studies?PatientID=a%01b&{issuer}"), 400, "control")
        self.assertRefused(await self.get(f"/studies?{PATIENT}&KVP=120"), 400, "KVP")
        self.assertRefused(await self.get(f"/studies?{PATIENT}&StudyDate=May"), 400, "StudyDate")

    async def test_a_failing_registry_is_never_an_empty_list(self):
        self.start()
        self.registry.status, self.registry.errors = "PartialSuccess", ["XDSUnavailableCommunity"]
        reply = await self.get(f"/studies?{PATIENT}")
        self.assertEqual(len(json.loads(reply.body)), 2)
        self.assertIn("may be incomplete", reply.headers["Warning"])
        self.assertNotIn(b"inner.example", reply.raw)
        self.assertRefused(await self.get(f"/studies?{PATIENT}&StudyID=none"), 502, "may be incomplete")
        self.registry.status = "Failure"
        self.assertRefused(await self.get(f"/studies?{PATIENT}"), 502, "XDSUnavailableCommunity")
        self.registry.http_status = 404
        self.assertRefused(await self.get(f"/studies?{PATIENT}"), 502, "the registry")
        outcomes = [m.outcome for m in self.node.messages("110112") if m.type == "ITI-18"]
        self.assertEqual(outcomes, [4, 0, 4, 0, 8, 8])

    async def test_a_wish_to_be_asked_later_reaches_the_caller(self):
        self.start(limits={"manifest_cache_bytes": 1024})
        await self.studies()
        for status in (413, 429, 503):
            self.registry.http_status, self.registry.repository_status = status, 200
            replies = [await self.get(f"/studies?{PATIENT}")]
            self.registry.http_status, self.registry.repository_status = 200, status
            replies += [await self.get(f"/studies?{PATIENT}"), await self.get("/studies/1.2.3")]
            self.assertEqual([(r.status, r.headers["Retry-After"]) for r in replies], [(status, "7")] * 3)
        self.registry.status, self.registry.errors = "Failure", ["XDSRegistryBusy"]
        reply = await self.get(f"/studies?{PATIENT}")
        self.assertEqual((reply.status, reply.headers["Retry-After"]), (503, "5"))

    async def test_a_repository_that_has_had_enough_is_not_asked_for_the_rest(self):
        for _ in range(10):
            self.registry.add(kos("1.2.3", FIRST), "P1")
        self.registry.repository_status = 429
        self.start()
        self.assertEqual((await self.get(f"/studies?{PATIENT}")).status, 429)
        self.assertEqual(len(self.registry.fetches), 4)

    async def test_a_manifest_must_be_as_the_registry_says(self):
        self.start()
        good = self.registry.documents["", self.first]
        for document, why in ((good + b"\0\0", "size"), (good[:-1] + b"!", "hash"), (None, "did not send")):
            self.registry.documents["", self.first] = document
            reply = await self.get(f"/studies?{PATIENT}")
            self.assertEqual([value(each, "0020000D") for each in json.loads(reply.body)], ["1.2.4"])
            self.assertRegex(reply.headers["Warning"], f"may be incomplete.*{why}")

    async def test_a_manifest_that_is_assembled_late_has_no_size_or_hash_to_check(self):
        slots = {"size": [0], "hash": [sha1().hexdigest().upper()]}
        self.registry.add(kos("1.2.6", FIRST), "P1", slots=slots)
        self.registry.add(kos("1.2.7", FIRST), "P1", slots={"size": [0]})
        self.start()
        self.assertEqual(await self.studies(), ["1.2.3", "1.2.4", "1.2.6"])

    async def test_a_viewers_next_searches_need_no_patient(self):
        self.start()
        paths = "/studies?StudyInstanceUID=1.2.3", "/studies/1.2.3/series", "/studies/1.2.3/instances"
        for path in (*paths, "/studies/1.2.3/series/1.2.3.1/instances", "/series", "/instances"):
            reply = await self.get(path)
            self.assertEqual(reply.status, 204, path)
            self.assertIn("PatientID", reply.headers["Warning"])
        self.assertRefused(await self.get("/studies/1.2.3"), 404, "search by PatientID")
        await self.studies()
        self.assertEqual([len(await self.results(path)) for path in paths], [1, 1, 2])
        [second] = await self.results("/studies/1.2.3/series/1.2.3.1/instances?offset=1")
        self.assertEqual(value(second, "00080018"), "1.2.3.1.2")
        self.assertEqual((len(self.registry.queries), len(self.registry.fetches)), (1, 2))
        self.assertEqual(await self.results(f"{paths[0]}&IssuerOfPatientID=OTHER"), [])
        reply = await self.get(f"{paths[0]},1.2.9&StudyID=none")
        self.assertEqual((reply.status, "X-Incomplete" in reply.headers), (204, True))

    async def test_both_tables_are_bounded(self):
        self.start(limits={"xds_studies": 1, "manifest_cache_bytes": 1024})
        await self.studies()
        self.assertEqual((await self.get("/studies/1.2.3")).status, 404)
        self.assertEqual(len(await self.results("/studies/1.2.4/series")), 1)
        self.assertEqual(len(self.registry.fetches), 3)

    async def test_audit(self):
        self.start()
        await self.studies("StudyInstanceUID=1.2.3")
        found = {m.type: m.validate() for m in self.node.messages() if m.event in ("110112", "110107")}
        self.assertEqual(sorted(found), ["ITI-18", "ITI-43", "RAD-129"])
        self.assertEqual(len({m.details["RequestID"] for m in found.values()}), 1)
        self.assertIn("AdhocQueryRequest", found["ITI-18"].query)
        fetch = found["ITI-43"]
        self.assertEqual((fetch.event, fetch.patient), ("110107", f"P1^^^&{DOMAIN}&ISO"))
        self.assertEqual(fetch.source, f"{self.registry.url}/iti43")
        self.assertIn("P1", repr(summarise(fetch.raw)))
        self.assertNotIn("P1", self.log)


class RetrievalTests(XdsCase):
    def setUp(self):
        super().setUp()
        self.sources = {LOCATION: self.images("one", "1.2.3.1.1", "1.2.3.1.2", "1.2.3.1.3")}

    async def test_only_what_is_listed_leaves(self):
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(sources=self.sources)
        await self.studies()
        self.assertEqual(await self.fetched(), ["1.2.3.1.1", "1.2.3.1.2"])
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.type, record.details["RetrieveLocationUID"]), ("RAD-107", LOCATION))
        self.assertEqual(len(await self.results("/studies/1.2.3/metadata")), 2)
        unlisted = await self.get("/studies/1.2.3/series/1.2.3.1/instances/1.2.3.1.3")
        self.assertRefused(unlisted, 404, "no manifest")

    async def test_manifests_merge_even_after_a_search_that_found_one(self):
        self.registry.add(kos("1.2.3", FIRST), "P1", codes={"EventCodeList": [("PT", DCM)]})
        self.registry.add(kos("1.2.3", {"1.2.3.2": (SECOND, ["1.2.3.2.1"])}), "P1")
        self.start(sources=self.sources | {SECOND: self.images("two", "1.2.3.2.1")})
        await self.studies("ModalitiesInStudy=PT")
        self.assertEqual(await self.fetched(), ["1.2.3.1.1", "1.2.3.1.2", "1.2.3.2.1"])
        self.assertEqual(await self.fetched("/studies/1.2.3/series/1.2.3.2"), ["1.2.3.2.1"])

    async def test_a_source_with_fewer_than_are_listed_never_looks_whole(self):
        self.registry.add(kos("1.2.3", {"1.2.3.1": (LOCATION, ["1.2.3.1.1", "1.2.3.1.9"])}), "P1")
        self.start(sources=self.sources)
        await self.studies()
        for reply in (await self.get("/studies/1.2.3", ANY), await self.get("/studies/1.2.3/metadata")):
            self.assertNotEqual((reply.status, reply.whole), (200, True))
        self.assertEqual(
            await self.fetched("/studies/1.2.3/series/1.2.3.1/instances/1.2.3.1.1"), ["1.2.3.1.1"]
        )

    async def test_frames_and_pictures(self):
        (self.folder / "one" / "1.2.3.1.1").write_bytes(instance(**AS_IMAGE))
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(sources=self.sources)
        await self.studies()
        path = "/studies/1.2.3/series/1.2.3.1/instances/1.2.3.1.1"
        self.assertIn(b"\0\1" * 32, (await self.get(f"{path}/frames/1")).body)
        self.assertEqual((await self.get(f"{path}/rendered", "Accept: image/png")).body[:4], b"\x89PNG")

    async def test_a_picture_is_of_its_instances_patient_or_else_of_the_registrys(self):
        picture = response(b"picture", content_type="image/png")
        archive = self.origin(lambda request: picture if "rendered" in request.target else response(b"", 403))
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(source=archive)
        await self.studies()
        path = "/studies/1.2.3/series/1.2.3.1/instances/1.2.3.1.1/rendered"
        await self.get(path)
        archive.answer = describing(picture, "LOCAL")
        await self.get(path)
        self.assertEqual([r.patient for r in await self.node.transfers(2)], [f"P1^^^&{DOMAIN}&ISO", "LOCAL"])

    async def test_a_caller_who_is_not_allowed_reaches_no_registry(self):
        listener = {"xds_path": "/xds", "allow": ["other.test"]}
        self.node = self.gateway(dicomweb=listener, xds=self.registry.section)
        self.assertEqual((await self.get(f"/studies?{PATIENT}")).status, 403)
        self.assertEqual(self.registry.queries, [])

    async def partial(self, **sources):
        self.start(sources=self.sources | sources)
        await self.studies()
        self.assertEqual(await self.fetched(status=206), ["1.2.3.1.1", "1.2.3.1.2"])
        self.assertEqual((await self.node.transfer()).outcome, 4)

    async def test_an_unknown_location_makes_it_partial(self):
        self.registry.add(kos("1.2.3", FIRST | {"1.2.3.2": (SECOND, ["1.2.3.2.1"])}), "P1")
        await self.partial()
        self.assertRefused(await self.get("/studies/1.2.3/series/1.2.3.2"), 502, "RetrieveLocationUID")

    async def test_a_location_without_the_study_makes_it_partial(self):
        self.registry.add(kos("1.2.3", FIRST | {"1.2.3.2": (SECOND, ["1.2.3.2.1"])}), "P1")
        await self.partial(**{SECOND: self.images("two")})

    async def test_a_missing_manifest_makes_it_partial(self):
        self.registry.add(kos("1.2.3", FIRST), "P1")
        del self.registry.documents["", self.registry.add(kos("1.2.3", FIRST), "P1")]
        await self.partial()

    async def test_a_study_at_a_wado_rs_and_a_rad_69_source(self):
        sources = self.sources | {SECOND: self.images("two", "1.2.3.2.1", "1.2.3.2.2")}
        peer = self.gateway(community=REMOTE, sources=sources, dicomweb={})
        soap = self.gateway(sources=sources, initiating={"soap_path": "/xcai"}, audit={"spool": "peer"})
        self.registry.add(kos("1.2.3", FIRST | {"1.2.3.2": (SECOND, ["1.2.3.2.1"])}), "P1")
        rad_69 = {"url": f"https://127.0.0.1:{soap.ports['initiating']}/xcai", "protocol": "rad-69"}
        self.start(sources={LOCATION: {"url": peer.base("dicomweb")}, SECOND: rad_69})
        await self.studies()
        self.assertEqual(await self.fetched(), ["1.2.3.1.1", "1.2.3.1.2", "1.2.3.2.1"])
        self.assertEqual((await self.node.transfer()).details["RetrieveLocationUID"], f"{LOCATION},{SECOND}")
        metadata = await self.get("/studies/1.2.3/metadata")
        self.assertEqual(len(json.loads(metadata.body)), 3)
        self.assertEqual(metadata.body.count(b"/xds/studies/1.2.3/"), metadata.body.count(b"/studies/1.2.3/"))

    async def from_remote(self, protocol, path):
        responding = {"soap_path": "/xcai", "resources": ["instances", "metadata"]}
        remote = self.gateway(community=REMOTE, sources=self.sources, responding=responding)
        elsewhere = {"repositoryUniqueId": ["2.999.2.70"]}
        uid = self.registry.add(kos("1.2.3", FIRST), "P1", home=REMOTE, slots=elsewhere)
        community = {"url": f"https://127.0.0.1:{remote.ports['responding']}{path}", "protocol": protocol}
        self.start(communities={REMOTE: community}, xds={"default_repository": f"{self.registry.url}/iti43"})
        await self.studies()
        self.assertEqual(self.registry.fetches, [(f"urn:oid:{REMOTE}", "2.999.2.70", uid)])
        self.assertEqual(await self.fetched(), ["1.2.3.1.1", "1.2.3.1.2"])
        await self.node.transfer()
        self.assertEqual(len(await self.results("/studies/1.2.3/metadata")), 2)
        return self.node.messages("110103")[0].type

    async def test_another_community_by_xc_wado(self):
        self.assertEqual(await self.from_remote("xc-wado", "/wado"), "RAD-160")

    async def test_another_community_by_xca_i(self):
        self.assertEqual(await self.from_remote("xca-i", "/xcai"), "RAD-75")


def archive(*uids):
    """Answers with these instances, or with their metadata, whatever is asked for."""
    files = [instance(uid=uid, pixels=bytes(700_000 if len(uids) > 2 else 2)) for uid in uids]
    metadata = json.dumps([described(uid) for uid in uids]).encode()
    return lambda r: response(metadata, 200, JSON) if "/metadata" in r.target else response(multipart(*files))


class PlaceTests(XdsCase):
    async def test_two_places_that_lead_to_one_source(self):
        self.registry.add(kos("1.2.3", FIRST | {"1.2.3.2": ("", ["1.2.3.2.1"])}), "P1")
        self.start(sources={LOCATION: self.images("one", *ALL)})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL)
        self.assertEqual(len(await self.results("/studies/1.2.3/metadata")), 3)

    def two_archives(self):
        """Under one Retrieve Location UID. The first has two series, whose URLs go on to the series."""
        one, two = self.origin(archive(*ALL[:2])), self.origin(archive(ALL[2]))
        series = {
            "1.2.3.1": (LOCATION, ALL[:1], f"{one.url}/studies/1.2.3/series/1.2.3.1"),
            "1.2.3.3": (LOCATION, ALL[1:2], f"{one.url}/studies/1.2.3/series/1.2.3.3"),
            "1.2.3.2": (LOCATION, ALL[2:], two.url),
        }
        return kos("1.2.3", series), {LOCATION: {"url": one.url}, SECOND: {"url": two.url}}, (one, two)

    async def test_archives_that_only_the_retrieve_url_tells_apart(self):
        manifest, sources, archives = self.two_archives()
        self.registry.add(manifest, "P1")
        self.start(sources=sources)
        await self.studies()
        self.assertEqual(await self.fetched(), ALL)
        self.assertEqual([r.target for each in archives for r in each.requests], [STUDY_TARGET] * 2)

    async def test_another_community_is_told_the_retrieve_url(self):
        manifest, sources, archives = self.two_archives()
        self.registry.add(manifest, "P1", home=REMOTE)
        self.start(communities={REMOTE: {"url": self.gateway(community=REMOTE, sources=sources).base()}})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL)
        self.assertEqual([r.target for each in archives for r in each.requests], [STUDY_TARGET] * 2)
        self.assertEqual((await self.node.transfer()).details["RetrieveLocationUID"], f"{LOCATION}@{REMOTE}")

    async def test_a_series_with_only_an_ae_title(self):
        series = {"1.2.3.1": ("AE:OTHER\\MY PACS", ALL[:2]), "1.2.3.2": (f"AE:{SECOND}", ALL[2:])}
        self.registry.add(kos("1.2.3", series), "P1")
        first = self.images("one", *ALL[:2]) | {"ae_titles": ["MY PACS"]}
        sources = {LOCATION: first, SECOND: self.images("two", ALL[2])}
        self.start(sources=sources)
        await self.studies()
        await self.node.stop()
        self.start(sources=sources)
        self.assertEqual(await self.fetched(), ALL)
        self.assertEqual(len(self.registry.fetches), 1)

    async def test_an_unknown_ae_title_leads_to_the_only_source(self):
        self.registry.add(kos("1.2.3", {"1.2.3.1": ("AE:UNKNOWN", ALL[:2])}), "P1")
        self.start(sources={LOCATION: self.images("one", *ALL)})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])

    async def test_a_manifest_counts_even_if_its_entry_references_another_study(self):
        self.registry.add(kos("1.2.3", FIRST), "P1", references=[STUDY_REFERENCE])
        other = [STUDY_REFERENCE.replace("1.2.3", "1.2.9")]
        stray = self.registry.add(kos("1.2.3", {"1.2.3.2": (LOCATION, ALL[2:])}), "P1", references=other)
        self.start(sources={LOCATION: self.images("one", *ALL)}, limits={"manifest_cache_bytes": 1024})
        for keys in ("", "StudyInstanceUID=1.2.3"):
            await self.studies(keys)
            self.assertEqual(await self.fetched(), ALL)
        del self.registry.documents["", stray]
        self.assertEqual(await self.fetched(status=206), ALL[:2])

    async def test_another_studys_unreadable_manifest_does_no_harm(self):
        self.registry.add(kos("1.2.3", FIRST), "P1")
        other = [STUDY_REFERENCE.replace("1.2.3", "1.2.9")]
        del self.registry.documents["", self.registry.add(kos("1.2.9", FIRST), "P1", references=other)]
        self.start(sources={LOCATION: self.images("one", *ALL)})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])

    async def test_a_repeated_instance_does_not_stand_for_a_missing_one(self):
        source = self.origin()
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(sources={LOCATION: {"url": source.url}})
        await self.studies()
        for source.answer in (archive(*ALL[:1] * 2), archive(*ALL[:1] * 3)):
            for reply in (await self.get("/studies/1.2.3", ANY), await self.get("/studies/1.2.3/metadata")):
                self.assertIn((reply.status, reply.whole), [(206, True), (200, False)])
        self.assertNotIn(0, [record.outcome for record in await self.node.transfers(4)])

    async def test_a_copy_at_another_place_makes_up_for_a_missing_instance(self):
        one, two = self.origin(archive(*ALL[:1] * 3)), self.origin(archive(*ALL[1:2] * 3))
        for location in (LOCATION, SECOND):
            self.registry.add(kos("1.2.3", {"1.2.3.1": (location, ALL[:2])}), "P1")
        self.start(sources={LOCATION: {"url": one.url}, SECOND: {"url": two.url}})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])
        two.answer = one.answer
        self.assertBroken(await self.get("/studies/1.2.3", ANY))

    async def test_a_published_source_owes_only_what_both_list(self):
        (published := self.folder / "published").mkdir()
        (published / "a").write_bytes(kos("1.2.3", {"1.2.3.1": (LOCATION, [*ALL[:2], "1.2.3.1.9"])}))
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start(sources={LOCATION: self.images("one", *ALL) | {"published": str(published)}})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])

    async def test_an_unforeseen_error_ends_the_request_with_a_record(self):
        self.registry.add(kos("1.2.3", FIRST), "P1")
        self.start()
        await self.studies()
        self.patch(AffinityDomain, "study", lambda *_: 1 / 0)
        self.assertRefused(await self.get("/studies/1.2.3"), 500, "the gateway failed")
        self.assertEqual((await self.node.transfer()).outcome, 8)
        self.flushLoggedErrors(ZeroDivisionError)


class WithdrawalTests(XdsCase):
    async def begin(self, **options):
        self.registry.add(kos("1.2.3", FIRST), "P1", **options)
        self.registry.add(kos("1.2.4", {"1.2.4.1": (LOCATION, ["1.2.4.1.1"])}), "P1")
        self.start(sources={LOCATION: self.images("one", *ALL)})
        await self.studies()
        self.assertEqual(await self.fetched(), ALL[:2])
        self.entry = self.registry.entries.pop(0)

    async def test_any_answer_without_the_study_ends_its_retrievals(self):
        await self.begin(references=[STUDY_REFERENCE])
        for keys in ("", "StudyInstanceUID=1.2.3", "ModalitiesInStudy=US", "StudyID=none"):
            self.assertNotIn("1.2.3", await self.studies(keys))
            for path, status in {"": 404, "/series": 204, "/metadata": 404}.items():
                self.assertEqual((await self.get(f"/studies/1.2.3{path}")).status, status, keys)
            self.registry.entries.insert(0, self.entry)
            self.assertEqual(await self.studies(), ["1.2.3", "1.2.4"])
            del self.registry.entries[0]

    async def test_the_patients_other_studies_stay(self):
        await self.begin()
        await self.studies("ModalitiesInStudy=US")
        self.assertEqual(len(await self.results("/studies?StudyInstanceUID=1.2.3,1.2.4")), 1)

    async def test_a_replaced_manifest_takes_over(self):
        await self.begin()
        self.registry.add(kos("1.2.3", {"1.2.3.1": (LOCATION, ALL[:1])}), "P1")
        await self.studies("ModalitiesInStudy=US")
        self.assertEqual(await self.fetched(), ALL[:1])

    async def test_a_partial_answer_withdraws_nothing(self):
        await self.begin()
        self.registry.status = "PartialSuccess"
        await self.studies()
        self.assertRefused(await self.get("/studies/1.2.3"), 502, "may be incomplete")
        self.registry.status = "Success"
        self.registry.entries.append(self.entry)
        self.assertEqual(await self.fetched(), ALL[:2])
