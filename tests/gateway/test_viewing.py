"""What a viewer's many small requests leave in the audit trail."""

import json
import shutil
from types import SimpleNamespace

from tests.support.audit import Message
from tests.support.case import CA, COMMUNITY, LOCATION, GatewayCase, url
from tests.support.dicom import AS_IMAGE, CT, instance, part
from tests.support.metadata import JSON, as_json, dataset, describing
from tests.support.wire import CHUNKED, chunk, head, response, until
from xcwado.audit import journal, syslog
from xcwado.audit.partition import SpoolPartition
from xcwado.cli.demo import pki
from xcwado.gateway.auditors import folding

ALL = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search"]}
FRAME = part(b"pixels", b"Content-Type: application/octet-stream\r\n")


def frame(uid=5, number=1, study="1.2.3"):
    return url(f"/studies/{study}/series/4/instances/{uid}/frames/{number}")


def pictures(request):
    if "/frames/" in request.target:
        return response(b"", 404) if "/404/" in request.target else response(FRAME + b"--B--")
    return as_json(dataset())


archive = describing(pictures)


class ViewingCase(GatewayCase):
    def start(self, answer=archive, seconds=10):
        self.source = self.origin(answer)
        self.node = self.gateway(self.source, responding=ALL, limits={"fold_seconds": seconds})

    def after_a_crash(self):
        """The records that a start would find if the process died now."""
        copy = shutil.copytree(self.node.spool / "main", self.folder / "crashed")
        SpoolPartition(copy).close()
        records = journal.records(b"".join(path.read_bytes() for path in sorted(copy.glob("*.log"))))[0]
        shutil.rmtree(copy)
        messages = [Message(m) for record in records for m in syslog.messages(record, 8000)]
        return [message for message in messages if message.event in ("110104", "110112")]


class Folding(ViewingCase):
    async def test_one_record_for_each_window(self):
        self.start()
        await self.node.get(url("/studies/1.2.3/series/4/instances/5/metadata"))
        for uid, number in ((5, 1), (5, 2), (6, 1)):
            self.assertEqual((await self.node.get(frame(uid, number))).payloads, [b"pixels"])
        self.assertEqual(self.node.messages("110104"), [])
        await self.pass_time(10)
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.patient, record.outcome, record.counts), ("P1", 0, {CT: 2}))
        facts = [record.details.get(name) for name in ("Requests", "Resource", "SeriesInstanceUID")]
        self.assertEqual(facts, ["4", "frames,metadata", "4"])
        self.assertNotIn("SOPInstanceUID", record.details)
        await self.node.get(frame())
        await self.node.stop()
        self.assertNotIn("Requests", (await self.node.transfers(2))[1].details)

    async def test_frames_after_the_metadata_of_their_series_are_not_more_instances(self):
        self.start()
        for target in (frame(), url("/studies/1.2.3/series/4/metadata"), frame(number=2)):
            await self.node.get(target)
        await self.pass_time(10)
        self.assertEqual((await self.node.transfer()).counts, {CT: 1})

    async def test_each_instance_of_a_folder_counts_once_at_both_gateways(self):
        (self.folder / "images").mkdir()
        for uid in ("4.1", "4.2", "7.1"):
            content = instance(uid=uid, SeriesInstanceUID=uid[0], **AS_IMAGE)
            (self.folder / "images" / uid).write_bytes(content)
        sources = {LOCATION: {"folder": "images"}}
        far = self.gateway(sources=sources, responding=ALL, limits={"fold_seconds": 10})
        partner = {"communities": {COMMUNITY: {"url": far.base()}}, "limits": {"fold_seconds": 10}}
        near = self.gateway(community="2.999.2", initiating=ALL, **partner)
        other, shown = (f"/series/4/instances/4.{number}/frames/1" for number in (1, 2))
        cases = [
            (1, "/thumbnail", "/series/4/thumbnail", shown),
            (2, "/thumbnail", other),
            (2, "/thumbnail", "/series/4/metadata", shown),
            (3, "/thumbnail", "/series/4/metadata", "/series/7/thumbnail"),
            (2, "/series/4/thumbnail", "/series/4/bulkdata", other),
            (3, "/bulkdata", "/series/4/metadata", shown),
        ]
        for number, (count, *paths) in enumerate(cases, 1):
            for path in paths:
                reply = await near.get(url(f"/studies/1.2.3{path}"), role="initiating")
                self.assertEqual(reply.status, 200)
            await self.pass_time(10)
            for node in (near, far):
                self.assertEqual((await node.transfers(number))[-1].counts, {CT: count}, paths)

    def test_an_instance_that_a_series_bulk_data_lacks_still_counts(self):
        counts = folding._InstanceCounts()
        for resource, uid, counted in (("bulkdata", "", (CT, 2)), ("metadata", "4.3", ("report", 1))):
            access = SimpleNamespace(resource=resource, series="4", instance=uid)
            counts.add(SimpleNamespace(access=access, counts=[counted]), None)
        self.assertEqual(dict(counts.total()), {CT: 2, "report": 1})

    async def test_requesters_and_studies_are_kept_apart(self):
        self.start()
        await self.node.get(frame())
        await self.node.get(frame(study="9"))
        await self.node.get(frame(), credential=pki.issue("other.test", CA))
        await self.pass_time(10)
        self.assertEqual(
            sorted((record.requester, record.study) for record in await self.node.transfers(3)),
            [("CN=other.test", "1.2.3"), ("CN=viewer.test", "1.2.3"), ("CN=viewer.test", "9")],
        )

    async def test_a_crash_inside_the_window_leaves_a_record_with_the_patient(self):
        self.start()
        await self.node.get(frame())
        await self.node.get(frame(6))
        [record] = self.after_a_crash()
        self.assertEqual((record.patient, record.outcome), ("P1", 8))
        self.assertIn("may have left", record.description)

    async def test_a_request_that_outlasts_the_window_stays_covered(self):
        self.start()
        await self.node.get(frame())
        self.source.answer = describing(CHUNKED + chunk(FRAME))
        caller = await self.node.ask(frame(6))
        await until(lambda: caller.received)
        await self.pass_time(30)
        self.assertEqual([record.outcome for record in self.after_a_crash()], [8])
        self.source.requests[-1].wire.send(chunk(b"--B--") + chunk(b""))
        await caller.reply()
        self.assertEqual((await self.node.transfer()).details["Requests"], "2")

    async def test_failures_have_records_of_their_own_and_leave_no_draft(self):
        self.start()
        self.assertEqual((await self.node.get(frame(404))).status, 404)
        self.source.answer = describing(CHUNKED + chunk(FRAME))
        caller = await self.node.ask(frame())
        await until(lambda: caller.received)
        self.source.requests[-1].wire.close()
        self.assertBroken(await caller.reply())
        await self.pass_time(10)
        self.assertEqual(
            [(r.outcome, r.patient) for r in self.after_a_crash()], [(4, "<unknown>"), (8, "P1")]
        )
        self.assertEqual(self.node.service.process.trail.spool.reservations, 0)


class Searches(ViewingCase):
    async def test_through_two_gateways(self):
        found = dataset() | {
            "00081190": {"vr": "UR", "Value": ["http://pacs.invalid/dicom-web/studies/1.2.3"]}
        }
        warning = '299 pacs.invalid:8042 "There are 3 additional results that can be requested"'
        self.start(response(json.dumps([found]).encode(), content_type=JSON, Warning=warning))
        near = self.gateway(
            community="2.999.2", initiating=ALL, communities={COMMUNITY: {"url": self.node.base()}}
        )
        query = "/studies?PatientID=P%261&00100021=H&limit=1"
        reply = await near.get(url(query), role="initiating")
        self.assertEqual(self.source.requests[0].target, f"/dicom-web{query}")
        link = json.loads(reply.body)[0]["00081190"]["Value"][0]
        self.assertEqual(link, near.base("initiating").removesuffix("/wado") + url())
        self.assertIn("3 additional results", reply.headers["Warning"])
        self.assertNotIn(b"pacs", reply.raw)
        for node in (near, self.node):
            [record] = await until(lambda node=node: node.messages("110112"))
            facts = record.validate().type, record.query, record.patient, record.outcome
            self.assertEqual(facts, ("RAD-129", query, "P\\T\\1^^^H", 0))
            self.assertEqual(node.messages("110104"), [])
        self.assertNotIn("PatientID", self.log)

    async def test_keywords_are_respelt_and_a_token_goes_nowhere(self):
        self.start()
        await self.node.get(url("/studies?patientid=P1&Access_Token=SECRET&Own=a%20b"))
        [record] = await until(lambda: self.node.messages("110112"))
        self.assertEqual(record.query, "/studies?PatientID=P1&Own=a%20b")
        self.assertEqual(self.source.requests[0].target, f"/dicom-web{record.query}")

    async def test_results_that_may_be_incomplete_are_not_recorded_as_whole(self):
        places = {"1": {"url": self.origin(archive).url}, "2": {"url": self.origin(response(b"", 500)).url}}
        node = self.gateway(sources=places, dicomweb={})
        self.assertEqual((await node.get("/wado/studies", role="dicomweb")).status, 200)
        self.assertEqual([record.outcome for record in await until(lambda: node.messages("110112"))], [4])
        self.assertIn("outcome=incomplete", self.log)

    async def test_only_a_value_says_that_results_are_incomplete_never_a_word(self):
        self.start(as_json(dataset(), Warning='299 - "includefield=incomplete was ignored"'))
        near = self.gateway(
            community="2.999.2", initiating=ALL, communities={COMMUNITY: {"url": self.node.base()}}
        )
        await near.get(url("/studies"), role="initiating")
        self.source.answer = as_json(dataset(), X_Incomplete="true")
        await near.get(url("/studies"), role="initiating")
        for node in (near, self.node):
            await until(lambda node=node: len(node.messages("110112")) == 2)
            self.assertEqual([record.outcome for record in node.messages("110112")], [0, 4])

    async def test_three_ways_to_say_that_nothing_matched(self):
        self.start()
        for answer, expected in (
            (head(204, None, Warning='299 - "fuzzy"'), (204, b"")),
            (as_json(), (200, b"[]")),
            (response(b"", content_type=None), (200, b"[]")),
            (head(200, JSON, Transfer_Encoding="chunked") + chunk(b""), (200, b"[]")),
        ):
            self.source.answer = answer
            reply = await self.node.get(url("/series"))
            self.assertEqual((reply.status, reply.body, reply.whole), (*expected, True))
            self.assertEqual("Warning" in reply.headers, reply.status == 204)

    async def test_results_leave_only_with_a_draft(self):
        self.start(head(200, JSON, Transfer_Encoding="chunked") + chunk(json.dumps([dataset()]).encode()))
        caller = await self.node.ask(url("/studies?PatientID=P*"))
        await until(lambda: caller.received)
        [record] = self.after_a_crash()
        self.assertEqual((record.event, record.outcome, record.patient), ("110112", 8, ""))

    async def test_it_is_off_by_default_and_the_refusal_is_recorded(self):
        node = self.gateway(self.origin())
        self.assertRefused(await node.get(url("/studies?PatientName=A*")), 403, '"search"')
        self.assertEqual(
            [(r.query, r.outcome) for r in node.messages("110112")], [("/studies?PatientName=A*", 4)]
        )
        self.assertEqual((await node.alert()).type, "110132")
