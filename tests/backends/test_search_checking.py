"""Searches of an archive that ignores keys, misreads them, or cannot sort."""

import json
from urllib.parse import unquote, unquote_plus

from tests.backends.folder.index.test_search import image, item
from tests.backends.test_merge import UnionCase, warnings
from tests.backends.test_published import manifest
from tests.support.case import GatewayCase, url
from tests.support.qido import JSON, XML, CarelessArchive, result, uids, values
from tests.support.wire import response, until
from xcwado.backends.search import lookup, sorting

BY_ISSUER = "/studies?AccessionNumber=A&IssuerOfAccessionNumberSequence.UniversalEntityID=1.8"


def held(uid, patient="P1", **attributes):
    """Instance 1.2.3 is in series 1.2 of study 1."""
    series = uid.rpartition(".")[0]
    ids = {"StudyInstanceUID": series.rpartition(".")[0], "SeriesInstanceUID": series, "SOPInstanceUID": uid}
    return result(PatientID=patient, **ids, **attributes)


def ordered(uid, issuer, patient="P1", **attributes):
    issuers = {"IssuerOfAccessionNumberSequence": [item(UniversalEntityID=issuer)]} if issuer else {}
    return held(uid, patient, AccessionNumber="A", **issuers, **attributes)


def dated(uid, date, time, zone=None):
    return held(uid, StudyDate=date, StudyTime=time, **({"TimezoneOffsetFromUTC": zone} if zone else {}))


class CheckingCase(UnionCase):
    def archive(self, *instances, limits=None, **manners):
        self.start(archive := CarelessArchive(instances, **manners), **limits or {})
        return archive

    async def assertFinds(self, path, expected, warning=""):
        reply = await self.get(path)
        self.assertEqual(uids(reply), expected.split(), path)
        self.assertIn(warning, warnings(reply)) if warning else self.assertEqual(warnings(reply), "", path)
        return reply


class Issuers(CheckingCase):
    async def test_only_the_issuer_that_was_asked_for_comes_and_it_is_returned(self):
        archive = self.archive(ordered("1.1.1", "1.9"), ordered("2.1.1", "1.8"), ordered("2.2.1", "1.8"))
        [study] = values(reply := await self.assertFinds(BY_ISSUER, "2"))
        self.assertEqual(study.IssuerOfAccessionNumberSequence[0].UniversalEntityID, "1.8")
        self.assertEqual((sorted(archive.read), reply.headers["X-Incomplete"]), (["1.1.1", "2.1.1"], None))
        archive.read.clear()
        await self.assertFinds(BY_ISSUER.replace("studies", "instances"), "2 2")
        self.assertEqual(len(archive.read), 2)

    async def test_the_issuer_of_a_patient_id(self):
        instances = [held(f"{n}.1.1", IssuerOfPatientID=issuer) for n, issuer in enumerate("HX", 1)]
        archive = self.archive(*instances, held("3.1.1"), withheld=("00100021",))
        reply = await self.assertFinds("/studies?PatientID=P1&IssuerOfPatientID=H", "1", "have been left out")
        self.assertEqual(uids(reply, "IssuerOfPatientID"), ["H"])
        archive.withheld, archive.read = (), []
        await self.assertFinds("/studies?PatientID=P1&IssuerOfPatientID=X", "2")
        self.assertEqual(archive.read, [])

    async def test_an_issuer_that_is_only_to_be_returned_is_read_for_the_page_alone(self):
        archive = self.archive(*(ordered(f"{n}.1.1", f"1.{n}") for n in range(1, 6)), broken=["5.1.1"])
        reply = await self.assertFinds("/studies?includefield=00080051&offset=2&limit=1", "3", "additional")
        self.assertEqual(values(reply)[0].IssuerOfAccessionNumberSequence[0].UniversalEntityID, "1.3")
        self.assertEqual(archive.read, ["3.1.1"])
        await self.assertFinds("/studies?00080051=&offset=3", "4 5", "could not be read")

    async def test_an_archive_that_offers_no_metadata_merely_lacks_the_field(self):
        archive = CarelessArchive([held(f"{n}.1.1") for n in range(10, 30)])
        self.start(
            lambda request: response(b"", status) if "metadata" in request.target else archive(request)
        )
        for status in (403, 404, 405, 406, 501, 500):
            reply = await self.get("/studies?includefield=00100024")
            self.assertEqual((len(uids(reply)), bool(warnings(reply))), (20, status == 500), status)

    async def test_what_cannot_be_checked_is_left_out_and_never_looks_like_no_match(self):
        archive = self.archive(ordered("1.1.1", "1.8"), ordered("2.1.1", "1.8"), broken=["1.1.1"])
        reply = await self.assertFinds(BY_ISSUER, "2", "may be incomplete")
        self.assertEqual(reply.headers["X-Incomplete"], "true")
        archive.broken = ["1.1.1", "2.1.1"]
        self.assertRefused(await self.get(BY_ISSUER), 502, "did not give")

    async def test_an_instance_of_another_patient_or_a_broken_one_is_passed_over(self):
        stray = ordered("1.1.1", "1.8", "P2")
        self.archive(stray, ordered("1.1.2", "1.8"), ordered("1.1.3", "1.9"), broken=["1.1.2"])
        await self.assertFinds(f"{BY_ISSUER}&PatientID=P1", "")

    async def test_the_look_ups_are_bounded(self):
        self.patch(lookup, "MOST_LOOKUPS", 6)
        archive = self.archive(*(ordered(f"{n}.1.1", "1.8" if n % 2 else "1.9") for n in range(1, 40)))
        await self.assertFinds(BY_ISSUER, "1 3 5", "narrow the search")
        self.assertEqual(len(archive.read), 6)
        self.assertRefused(await self.get(f"{BY_ISSUER}&offset=3"), 400, "narrow the search")

    async def test_an_archive_that_keeps_failing_is_not_asked_for_long(self):
        broken = [f"{n}.1.1" for n in range(1, 40)]
        archive = self.archive(*(ordered(uid, "1.8") for uid in broken), broken=broken)
        self.assertRefused(await self.get(BY_ISSUER), 502, "did not give")
        self.assertLess(len(archive.read), 12)

    async def test_look_ups_run_four_at_a_time_and_end_when_the_caller_leaves(self):
        archive = CarelessArchive([ordered(f"{n}.1.1", "1.8") for n in range(1, 10)])
        self.start(lambda request: None if "metadata" in request.target else archive(request))
        caller = await self.ask(BY_ISSUER)

        def waiting():
            return [each for each in self.sources[0].requests if "metadata" in each.target]

        await until(lambda: len(waiting()) == 4)
        caller.reset()
        await until(lambda: all(request.wire.lost for request in waiting()))
        self.assertEqual(len(waiting()), 4)

    async def test_a_key_in_a_sequence_of_a_series_is_checked_for_each_series(self):
        self.archive(
            *(
                held(f"1.{n}.1", RequestAttributesSequence=[item(RequestedProcedureID=f"R{n}")])
                for n in (1, 2)
            )
        )
        reply = await self.get("/series?RequestAttributesSequence.RequestedProcedureID=R2")
        self.assertEqual(uids(reply, "SeriesInstanceUID"), ["1.2"])


class Dates(CheckingCase):
    STUDIES = (
        dated("1.1.1", "20240101", "003000", "+0100"),
        dated("2.1.1", "20231231", "200000", "-0800"),
        dated("3.1.1", "20240101", "120000"),
        dated("4.1.1", "20240601", "120000", "+0100"),
    )

    async def test_a_zone_whether_or_not_the_archive_returns_its_own(self):
        archive = self.archive(*self.STUDIES)
        for archive.withheld in (("00080201",), ()):
            archive.read.clear()
            for query, expected in {
                "StudyDate=20240101": "2 3",
                "StudyDate=-20231231": "1",
                "StudyTime=2330": "1",
                "StudyDate=20240101-&StudyTime=0500-": "3 4",
            }.items():
                await self.assertFinds(f"/studies?{query}&TimezoneOffsetFromUTC=+0000", expected)
            self.assertEqual(bool(archive.read), bool(archive.withheld))

    async def test_a_zone_is_read_only_where_it_matters_and_is_not_silently_missed(self):
        archive = self.archive(*self.STUDIES, broken=["1.1.1"])
        await self.assertFinds("/studies?StudyDate=20230101-20241231&00080201=-0500", "1 2 3 4")
        self.assertEqual(archive.read, [])
        await self.assertFinds("/studies?StudyDate=20240101&00080201=+0000", "1 2 3", "compared as written")
        await self.assertFinds("/studies?AcquisitionDate=1&00080201=+0000", "", "not been applied")
        await self.assertFinds("/series?SeriesTime=10&00080201=+0000", "", "returned no SeriesTime")

    async def test_an_order_says_if_it_could_not_be_in_the_zone(self):
        archive, path = self.archive(*self.STUDIES), "/studies?orderby=StudyDate&00080201=+0000"
        await self.assertFinds(path, "2 1 3 4", "sorted as written")
        archive.withheld = ()
        await self.assertFinds(path, "1 2 3 4")

    async def test_a_combined_range_is_one_span(self):
        self.archive(*self.STUDIES)
        await self.assertFinds("/studies?StudyDate=20231231-20240101&StudyTime=1900-0100", "1 2")


class Parameters(CheckingCase):
    async def test_what_is_ignored_is_not_sent_on(self):
        self.archive(held("1.1.1"))
        query = "_t=1&SpecificCharacterSet=ISO_IR%20100&emptyvaluematching=true&multiplevaluematching=true"
        reply = await self.assertFinds(f"/studies?{query}&limit=1", "1", "ignored: _t, SpecificCharacterSet")
        self.assertRegex(warnings(reply), "Empty Value Matching has not.*Multiple Value Matching has not")
        self.assertEqual(self.sources[0].requests[0].target, "/dicom-web/studies?limit=2")

    async def test_a_misspelt_key_is_refused_and_an_unknown_one_is_warned_about(self):
        self.archive(held("1.1.1"))
        for name in ("PatinetID", "patient_id"):
            self.assertRefused(await self.get(f"/studies?{name}=P2"), 400, name)
        await self.assertFinds("/studies?Colour=red", "1", "may have ignored Colour")

    async def test_a_plus_however_the_archive_decodes(self):
        patients = enumerate(("A+1", "B 1", "C+1", "C 1", "A-1"), 1)
        archive = self.archive(*(held(f"{n}.1.1", name, StudyID=name) for n, name in patients))
        for archive.decode in (unquote, unquote_plus, str):
            await self.assertFinds("/studies?PatientID=A+1", "1", "send %2B or %20")
            await self.assertFinds("/studies?PatientID=B+1", "2", "send %2B or %20")
            await self.assertFinds("/studies?PatientID=B%2B1", "")
            await self.assertFinds("/studies?PatientID=C%2B1", "3")
            await self.assertFinds("/studies?PatientID=C%201", "4")
            await self.assertFinds("/studies?StudyID=C+1", "3 4")
            for page in ("", "&offset=1", "&limit=0"):
                self.assertRefused(await self.get(f"/studies?PatientID=C+1{page}"), 400, "send %2B or %20")

    async def test_any_escape_when_the_archive_decodes_none(self):
        names = enumerate(("Doe^John", "Doe-John", "Müller", "Miller", "O'Neil", "李"), 1)
        archive = self.archive(*(held(f"{n}.1.1", StudyID=name) for n, name in names))
        for archive.decode in (unquote, str):
            for value, expected in {
                "Doe%5EJohn": "1",
                "Doe%2A": "1 2",
                "M%C3%BCller": "3",
                "O%27Neil": "5",
                "Doe%5EJane": "",
            }.items():
                await self.assertFinds(f"/studies?StudyID={value}", expected)
        for value in (
            "%E6%9D%8E",
            "%C3%9C1",
            "%20%5E%2A",
        ):  # as wildcards, these would read the whole archive
            before = len(self.sources[0].requests)
            await self.assertFinds(f"/studies?StudyID={value}", "", "decode no escapes")
            self.assertEqual(len(self.sources[0].requests), before + 2)
        archive.decode = unquote
        await self.assertFinds("/studies?StudyID=%C3%9C1", "")


class Records(CheckingCase):
    async def test_the_record_names_the_patient_who_was_searched_for(self):
        self.archive(held("1.1.1", "A+1", IssuerOfPatientID="H X"), held("2.1.1", "B 1"))
        searches = [
            ("PatientID=A+1", JSON, "A+1"),
            ("PatientID=B+1", JSON, "B 1"),
            ("00100020=B+1", XML, "B 1"),
            ("PatientID=A%2B1&IssuerOfPatientID=H+X", JSON, "A+1^^^H X"),
            ("PatientID=Z+1", JSON, "Z+1"),
            ("PatientID=B%201&limit=x", JSON, "B 1"),
            ("PatientID=A%2B1&PatientID=B%201", JSON, ""),
            ("PatientID=*&00100020=B%201", JSON, ""),
        ]
        for count, (query, accept, patient) in enumerate(searches, 1):
            await self.get(f"/studies?{query}", f"Accept: {accept}")
            await until(lambda count=count: len(self.node.messages("110112")) == count)
            self.assertEqual(self.node.messages("110112")[-1].patient, patient, query)


class Sorting(CheckingCase):
    def studies(self, *days):
        return [dated(f"{day}.1.1", f"202401{day:02}", "12") for day in days]

    async def test_pages_over_two_archives_and_a_folder(self):
        first, second = CarelessArchive(self.studies(5, 1, 9, 3)), CarelessArchive(self.studies(8, 2, 5))
        second.refused = ["orderby"]
        files = [image(f"{day}.1.1", StudyDate=f"2024010{day}") for day in (4, 7)] + [image("6.1.1")]
        self.start(first, second, files=files)
        for order, expected in (("StudyDate", "123457896"), ("-StudyDate", "987543216")):
            pages = [await self.get(f"/studies?orderby={order}&limit=2&offset={n}") for n in range(0, 10, 2)]
            self.assertEqual("".join(uid for page in pages for uid in uids(page)), expected)
            self.assertEqual(["additional" in warnings(page) for page in pages], [*[True] * 4, False])
            self.assertNotIn("incomplete", " ".join(map(warnings, pages)))

    async def test_a_folder_among_sources_gets_the_zone(self):
        late = image("7.1.1", StudyDate="20240101", StudyTime="23", TimezoneOffsetFromUTC="+0000")
        self.start(CarelessArchive(self.studies(2)), files=[late])
        await self.assertFinds("/studies?StudyDate=20240102&00080201=+0530&orderby=StudyTime", "7 2")
        await self.assertFinds("/studies?StudyDate=20240102&00080201=-0030", "2")

    async def test_an_order_that_may_be_wrong_says_so(self):
        self.archive(*self.studies(5, 4, 3, 2, 1), limits={"search_depth": 3})
        await self.assertFinds("/studies?orderby=StudyDate", "3 4 5", "Only the matches that could be read")
        await self.assertFinds("/studies?orderby=StudyID&StudyDate=20240101", "1", "returned no StudyID")

    async def test_a_malformed_sequence_sorts_as_an_empty_one(self):
        odd = held("1.1.1") | {"00080051": {"vr": "UN", "Value": [{"00400032": "1.9"}]}}
        self.archive(odd, held("2.1.1"))
        reply = await self.get("/studies?orderby=00080051.00400032")
        self.assertEqual([each["0020000D"]["Value"] for each in json.loads(reply.body)], [["1"], ["2"]])

    async def test_memory_is_bounded(self):
        self.patch(sorting, "MOST_BYTES", 1500)
        self.archive(*self.studies(*range(20, 0, -1)))
        await self.assertFinds("/studies?orderby=StudyDate&limit=2", "1 2", "There are additional")
        self.assertRefused(await self.get("/studies?orderby=StudyDate"), 413, "too large to be sorted")


class Published(GatewayCase):
    """At the responding gateway, and at the plain listener, where the results are checked a second time."""

    def start(self, instances, published):
        (manifests := self.folder / "manifests").mkdir()
        for uid in published:
            (manifests / uid).write_text(manifest(uid, study=uid[0], series=uid[:3]))
        self.archive = CarelessArchive(instances)
        source = {"url": self.origin(self.archive).url, "published": "manifests"}
        self.node = self.gateway(source, responding={"resources": ["search"]}, dicomweb={})

    async def assertFinds(self, path, expected):
        for reply in (await self.node.get(url(path)), await self.node.get(f"/wado{path}", role="dicomweb")):
            self.assertEqual((uids(reply), warnings(reply)), (expected.split(), ""), path)

    async def test_only_published_instances_are_read_or_warned_about(self):
        instances = [ordered("1.1.1", "1.9"), ordered("1.2.1", "1.8"), ordered("2.1.1", "1.9")]
        self.start([*instances, ordered("3.1.1", "1.8"), ordered("4.1.1", "")], ["1.2.1", "2.1.1"])
        await self.assertFinds(BY_ISSUER, "1")
        self.assertEqual(set(self.archive.read), {"1.2.1", "2.1.1"})

    async def test_a_zone_and_an_order(self):
        self.start(Dates.STUDIES, ["1.1.1", "2.1.1", "4.1.1"])
        await self.assertFinds("/studies?StudyDate=20240101&00080201=%2B0000", "2")
        await self.assertFinds("/studies?orderby=-StudyDate", "4 1 2")
        await self.assertFinds("/studies?orderby=StudyDate&offset=2", "4")
        self.assertNotIn("3.1.1", self.archive.read)

    async def test_only_a_key_of_the_callers_is_warned_about_and_only_once(self):
        self.start([held("1.1.1", SeriesDate="20240101")], ["1.1.1"])
        await self.assertFinds("/series?orderby=SeriesDate", "1")
        reply = await self.node.get("/wado/studies?orderby=StudyDate", role="dicomweb")
        [warning] = reply.headers.get_all("Warning")
        self.assertIn("returned no StudyDate,", warning)

    async def test_an_order_tells_nothing_of_what_is_not_published(self):
        counts = {"1.1.1": 9, "2.1.1": 2, "2.1.2": 2}
        self.start([held(uid, NumberOfStudyRelatedInstances=n) for uid, n in counts.items()], counts)
        await self.assertFinds("/studies?orderby=-NumberOfStudyRelatedInstances", "2 1")
