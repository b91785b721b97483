"""The dicomweb listener: one endpoint over several scripted archives and folders."""

import json

from tests.support.case import LOCATION, GatewayCase
from tests.support.dicom import CT, MULTIPART, instance, multipart, part
from tests.support.qido import JSON, XML, Archive, as_xml, result, uids, values
from tests.support.wire import CHUNKED, Firehose, chunk, response, settle, until
from xcwado.backends.merge.held import PATIENCE_SECONDS
from xcwado.backends.merge.streams import HEAD_START_SECONDS

INSTANCE = "/studies/1.2.3/series/4/instances/5"
ONE, TWO, THREE = (instance(uid=f"1.{n}") for n in (1, 2, 3))
FOUND, ABSENT, FAILED = response(multipart(ONE)), response(b"", 404), response(b"", 500)


def described(*numbers):
    common = {"SOPClassUID": CT, "PatientID": "P1", "StudyInstanceUID": "1.2.3"}
    return [result(SOPInstanceUID=f"1.{number}", **common) for number in numbers]


def as_json(results, status=200, **headers):
    return response(json.dumps(results).encode(), status, JSON, **headers)


def studies(*numbers):
    return [(f"1.{n}", f"2.{n}", f"3.{n}", "CT") for n in numbers]


def warnings(reply):
    return " ".join(reply.headers.get_all("Warning", ()))


class UnionCase(GatewayCase):
    def start(self, *answers, files=(), **limits):
        self.sources = [self.origin(answer) for answer in answers]
        sources = {str(number): {"url": source.url} for number, source in enumerate(self.sources)}
        if files:
            (self.folder / "images").mkdir()
            for number, content in enumerate(files):
                (self.folder / "images" / str(number)).write_bytes(content)
            sources["9"] = {"folder": "images"}
        self.node = self.gateway(sources=sources, dicomweb={}, limits=limits)

    def ask(self, path="/studies/1.2.3"):
        return self.node.ask(f"/wado{path}", role="dicomweb")

    def get(self, path="/studies/1.2.3", *lines):
        return self.node.get(f"/wado{path}", *lines, role="dicomweb")


class Retrievals(UnionCase):
    async def test_one_source(self):
        link = result(RetrieveURL=f"http://pacs.invalid:8042/dicom-web{INSTANCE}")
        self.node = self.gateway(self.origin(as_json([link])), dicomweb={})
        self.assertEqual(uids(await self.get(), "RetrieveURL"), [self.node.base("dicomweb") + INSTANCE])
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.type, record.details["RetrieveLocationUID"]), ("RAD-107", LOCATION))
        self.assertEqual(self.node.messages("110103"), [])
        self.assertRefused(await self.node.get(role="dicomweb"), 400, "no DICOMweb resource")

    async def test_the_source_that_has_the_study_serves(self):
        big = instance(pixels=bytes(3_000_000))
        self.start(ABSENT, response(multipart(big)), response(b"", 204), None)
        caller = await self.ask()
        slow = await self.sources[3].request()
        await settle()
        self.assertEqual(caller.received, b"")
        slow.wire.send(ABSENT)
        reply = await caller.reply()
        self.assertEqual((reply.status, reply.payloads), (200, [big]))
        self.assertEqual((await self.node.transfer()).details["RetrieveLocationUID"], "1")
        self.assertIn("route=source:1 ", self.log)

    async def test_every_holder_gives_its_instances_once(self):
        awkward = instance(uid="1.4", pixels=b"\r\n--B\r\n\r\n\r\n--B--\r\n" + bytes(2_000_001))
        other = response(multipart(TWO, awkward, boundary=b"C"), 200, MULTIPART.replace("=B", "=C"))
        self.start(response(multipart(ONE, TWO)), ABSENT, other, files=[ONE, THREE])
        reply = await self.get()
        self.assertEqual((reply.status, reply.payloads), (200, [ONE, TWO, awkward, THREE]))
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.patient, record.counts, record.outcome), ("P1", {CT: 4}, 0))
        self.assertEqual(record.details["RetrieveLocationUID"], "0,2,9")

    async def test_metadata_is_joined_in_either_form(self):
        self.start(None, None, files=[TWO, THREE])
        for form, accept in ((as_json, JSON), (as_xml, XML)):
            self.sources[0].answer, self.sources[1].answer = form(described(1, 2)), form(described(4, 1))
            reply = await self.get("/studies/1.2.3/series/1.2.3.1/metadata", f"Accept: {accept}")
            self.assertEqual(
                (reply.status, uids(reply, "SOPInstanceUID")), (200, ["1.1", "1.2", "1.4", "1.3"])
            )

    async def test_empty_metadata_from_every_source_is_a_404(self):
        self.start(as_json([]), as_json([]))
        self.assertRefused(await self.get("/studies/1.2.3/metadata"), 404, "does not have")

    async def test_what_may_be_partial_never_looks_whole(self):
        self.start(FOUND, None)
        for self.sources[1].answer, payloads, words in (
            (FAILED, [ONE], "did not answer"),
            (response(multipart(TWO), 206), [ONE, TWO], "only some"),
            (response(TWO, 200, "application/dicom"), [ONE], "holds instances of this study too"),
        ):
            reply = await self.get()
            self.assertEqual((reply.status, reply.payloads), (206, payloads))
            self.assertIn(words, warnings(reply))
        self.assertEqual([record.outcome for record in await self.node.transfers(3)], [4, 4, 4])

    async def test_any_thumbnail_is_whole(self):
        self.start(FAILED, *[response(b"picture", 200, "image/png")] * 2)
        reply = await self.get("/studies/1.2.3/thumbnail")
        self.assertEqual((reply.status, reply.body), (200, b"picture"))

    async def test_a_failure_is_not_a_404(self):
        self.start(ABSENT, ABSENT)
        for path in ("/studies/1.2.3", INSTANCE):
            for self.sources[1].answer, status in ((ABSENT, 404), (response(b"", 503), 503)):
                self.assertRefused(await self.get(path), status, "the source")

    async def test_a_caller_that_leaves_closes_every_source(self):
        self.start(None, CHUNKED + chunk(part(ONE)))
        caller = await self.ask()
        asked = [await source.request() for source in self.sources]
        await settle()
        caller.reset()
        await until(lambda: all(request.wire.lost for request in asked))
        self.assertEqual((await self.node.transfer()).counts, {})

    async def test_a_cut_in_any_holder_is_visible(self):
        self.start(None, CHUNKED + chunk(part(TWO)))
        for number, self.sources[0].answer in enumerate((ABSENT, FOUND)):
            caller = await self.ask()
            await until(lambda: TWO in caller.received)  # noqa: B023
            self.sources[1].requests[number].wire.close()
            reply = await caller.reply()
            self.assertBroken(reply)
            self.assertNotIn(f"{reply.headers.get_param('boundary')}--".encode(), reply.raw)

    async def wait_out_the_second_holder(self, second_answer):
        self.start(CHUNKED + chunk(part(ONE)), CHUNKED + chunk(part(TWO)), upstream_transfers=1)
        caller = await self.ask()
        await until(lambda: caller.received)
        await self.pass_time(PATIENCE_SECONDS)
        await until(lambda: self.sources[1].wires[0].lost)
        self.sources[1].answer = second_answer
        self.sources[0].wires[0].send(chunk(b"--B--\r\n") + chunk(b""))
        return await caller.reply()

    async def test_a_holder_that_waits_is_let_go_and_asked_again(self):
        reply = await self.wait_out_the_second_holder(response(multipart(TWO, THREE)))
        self.assertEqual((reply.status, reply.payloads), (200, [ONE, TWO, THREE]))

    async def test_it_may_not_turn_partial_by_then(self):
        self.assertBroken(await self.wait_out_the_second_holder(response(multipart(TWO), 206)))

    async def test_callers_take_turns_without_deadlock(self):
        big = [instance(uid=f"1.{n}", pixels=bytes(700_000)) for n in (1, 2)]
        self.start(*(response(multipart(each)) for each in big), upstream_transfers=1)
        for caller in [await self.ask() for _ in range(4)]:
            self.assertEqual((await caller.reply()).payloads, big)

    async def test_back_pressure_reaches_a_later_holder(self):
        self.start(FOUND, None)
        caller = await self.ask()
        upstream = (await self.sources[1].request()).wire
        caller.pause()
        hose = Firehose(upstream, part(TWO)[:-2])
        await hose.blocked()
        self.assertLess(hose.sent, 48 << 20)
        caller.reset()
        await until(lambda: upstream.lost)


class SingleInstances(UnionCase):
    async def test_no_other_source_is_waited_for(self):
        self.start(None, FOUND)
        self.assertEqual((await self.get(INSTANCE)).payloads, [ONE])
        await until(lambda: all(wire.lost for wire in self.sources[0].wires))

    async def test_the_source_that_served_a_series_is_asked_first(self):
        self.start(ABSENT, FOUND)
        await self.get(INSTANCE)
        await settle()
        before = len(self.sources[0].requests)
        for frame in (1, 2, 3):
            self.assertEqual((await self.get(f"{INSTANCE}/frames/{frame}")).payloads, [ONE])
        self.assertEqual(len(self.sources[0].requests), before)
        self.sources[0].answer, self.sources[1].answer = response(multipart(TWO)), ABSENT
        self.assertEqual((await self.get(f"{INSTANCE}6")).payloads, [TWO])

    async def test_but_not_waited_for_long(self):
        self.start(ABSENT, FOUND)
        await self.get(INSTANCE)
        self.sources[0].answer, self.sources[1].answer = FOUND, None
        caller = await self.ask(INSTANCE)
        await self.sources[1].request(1)
        await self.pass_time(HEAD_START_SECONDS)
        self.assertEqual((await caller.reply()).payloads, [ONE])


class Searches(UnionCase):
    async def test_pages_neither_skip_nor_repeat(self):
        self.start(None, Archive(studies(9, 3, 8)))
        expected = [f"1.{n}" for n in (1, 9, 2, 3, 8, 4, 5, 6, 7)]
        for manners in (
            {},
            {"cap": 2},
            {"cap": 2, "warns": True, "xml": True},
            {"offset": "ignored"},
            {"offset": "refused", "warns": True},
        ):
            self.sources[0].answer = Archive(studies(1, 2, 3, 4, 5, 6, 7), **manners)
            for limit in (2, 9):
                for offset in range(0, 11, limit):
                    reply = await self.get(f"/studies?limit={limit}&offset={offset}")
                    self.assertEqual(uids(reply), expected[offset : offset + limit], manners)
                    self.assertEqual("additional results" in warnings(reply), offset + limit < 9, manners)
                    self.assertNotIn("incomplete", warnings(reply))

    async def test_a_study_in_two_places(self):
        scan = [("1.1", "2.1", "3.1", "CT"), ("1.1", "2.1", "3.2", "CT"), *studies(5)]
        self.start(Archive(scan), Archive([("1.1", "2.2", "3.3", "SR"), ("1.1", "2.1", "3.4", "CT")]))
        reply = await self.get("/studies", f"Accept: {XML}")
        split, whole = values(reply)
        self.assertEqual((split.ModalitiesInStudy, whole.NumberOfStudyRelatedInstances), (["CT", "SR"], 1))
        self.assertTrue(split["NumberOfStudyRelatedInstances"].is_empty)
        self.assertEqual(
            (whole.RetrieveURL, warnings(reply)), (self.node.base("dicomweb") + "/studies/1.5", "")
        )
        series = values(await self.get("/studies/1.1/series"))
        counts = [(each.SeriesInstanceUID, each.NumberOfSeriesRelatedInstances) for each in series]
        self.assertEqual(counts, [("2.1", None), ("2.2", 1)])
        self.assertEqual(
            uids(await self.get("/instances"), "SOPInstanceUID"), ["3.1", "3.3", "3.2", "3.4", "3.5"]
        )
        (only_one_matched,) = values(await self.get("/studies?ModalitiesInStudy=SR"))
        self.assertIsNone(only_one_matched.NumberOfStudyRelatedSeries)

    async def test_counts_that_cannot_be_checked_are_warned_about(self):
        self.start(Archive(studies(1, 2), lists=False), Archive(studies(3)))
        self.assertIn("Counts and modalities may be incomplete", warnings(await self.get("/studies")))

    async def test_a_folder_beside_an_archive(self):
        self.start(Archive([("1.2.3", "2.2", "3.3", "SR"), *studies(5)]), files=[instance(Modality="CT")])
        reply = await self.get("/studies")
        self.assertEqual(uids(reply, "ModalitiesInStudy"), [["CT", "SR"], "CT"])
        self.assertEqual(warnings(reply), "")

    async def test_a_failure_is_a_warning_or_an_error_and_never_an_empty_list(self):
        self.start(Archive(studies(1)), None)
        cut = response(json.dumps(described(1)).encode()[:-1], 200, JSON)
        for self.sources[1].answer in (FAILED, cut, as_json([{}]), response(b"<html>", 200, "text/html")):
            reply = await self.get("/studies")
            self.assertEqual((reply.status, uids(reply)), (200, ["1.1"]))
            self.assertIn("may be incomplete", warnings(reply))
            self.assertRefused(await self.get("/studies?StudyInstanceUID=7"), 502, "502")
        self.sources[0].answer = self.sources[1].answer = response(b"", 400)
        self.assertRefused(await self.get("/studies"), 400, "rejected")

    async def test_no_matches_in_any_spelling(self):
        self.start(response(b"", 204), as_json([]), response(b"", 200, JSON), ABSENT)
        reply = await self.get("/studies/1.1/series")
        self.assertEqual((reply.status, reply.body), (204, b""))

    async def test_a_bad_request_reaches_no_source(self):
        self.start(None, None)
        self.assertRefused(await self.get("/studies?limit=x"), 400, "limit")
        self.assertRefused(await self.get("/studies", "Accept: image/png"), 406, "search results")
        self.assertEqual([source.requests for source in self.sources], [[], []])

    async def test_the_limits(self):
        self.start(Archive(studies(*range(9))), Archive([]), search_results=3, search_depth=5)
        self.assertEqual(len(values(await self.get("/studies?limit=100"))), 3)
        reply = await self.get("/studies?offset=3")
        self.assertEqual(uids(reply), ["1.3", "1.4"])
        self.assertIn("more than 5 matches", warnings(reply))
        self.assertRefused(await self.get("/studies?offset=5"), 400, "narrow the search")

    async def test_an_archive_that_caps_and_cannot_page(self):
        self.start(Archive(studies(1, 2, 3), cap=2, warns=True, offset="ignored"), Archive([]))
        reply = await self.get("/studies")
        self.assertEqual(uids(reply), ["1.1", "1.2"])
        self.assertIn("more matches than it will give", warnings(reply))

    async def test_large_results_come_in_shorter_pages(self):
        padding = {"00324000": {"vr": "LT", "Value": ["x" * 900_000]}}
        large = [result(StudyInstanceUID=f"1.{n}") | padding for n in range(20)]
        self.start(as_json(large), Archive([]))
        reply = await self.get("/studies")
        self.assertEqual(
            [each["0020000D"] for each in json.loads(reply.body)], [e["0020000D"] for e in large[:19]]
        )
        self.assertIn("additional results", warnings(reply))

    async def test_a_warning_of_a_source_passes_without_its_name(self):
        said = '299 pacs.invalid "The fuzzymatching parameter is not supported"'
        self.start(as_json(described(1), Warning=said), Archive([]))
        reply = await self.get("/studies?fuzzymatching=true")
        self.assertIn("fuzzymatching parameter is not supported", warnings(reply))
        self.assertNotIn(b"pacs.invalid", reply.raw)

    async def test_all_are_asked_at_once_and_a_caller_that_leaves_closes_them(self):
        self.start(None, None)
        caller = await self.ask("/studies?PatientID=P%201&limit=4")
        asked = [await source.request() for source in self.sources]
        self.assertEqual(
            {request.target for request in asked}, {"/dicom-web/studies?PatientID=P%201&limit=5"}
        )
        caller.reset()
        await until(lambda: all(request.wire.lost for request in asked))
