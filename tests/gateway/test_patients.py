"""Whose frames, bulk data, pictures and metadata a record says that they were."""

import json
import random

from pydicom.uid import DeflatedExplicitVRLittleEndian
from twisted.trial.unittest import SynchronousTestCase

from tests.gateway.test_viewing import ALL, FRAME, ViewingCase, frame
from tests.support.case import COMMUNITY, LOCATION, url
from tests.support.dicom import CT, instance, multipart, part
from tests.support.generate import mutated
from tests.support.metadata import JSON, as_json, dataset, describing
from tests.support.wire import CHUNKED, chunk, head, response, settle, until
from xcwado.backends.base import ReplyContent
from xcwado.backends.patients import cache
from xcwado.backends.patients.reply import MAX_KEPT_BYTES, patient_headers, read_patient_headers
from xcwado.backends.streams import SLICE_BYTES
from xcwado.dicom.header import Header, Patient
from xcwado.dicomweb.uri import parse_resource
from xcwado.gateway.exchange import Exchange

PIXELS = response(FRAME + b"--B--")
JPEG = response(b"\xff\xd8\xff\xd9", content_type="image/jpeg")
SERIES = "/studies/1.2.3/series/4"
ONE = f"{SERIES}/instances/5"
UNKNOWN = "<unknown>"


def text(value):
    return {"vr": "LO", "Value": [value]}


class PatientCase(ViewingCase):
    """An archive that has `self.held`, and no record is folded."""

    def begin(self, *held, **limits):
        self.held = list(held)
        self.source = self.origin(self.archive)
        self.node = self.gateway(self.source, responding=ALL, limits={"fold_seconds": 0} | limits)

    def archive(self, request):
        path = request.target.partition("?")[0]
        if not path.endswith("/metadata"):
            return PIXELS if "/frames/" in path or "/bulk" in path else JPEG
        found = [
            d for d in self.held if "/instances/" not in path or f"/{d['00080018']['Value'][0]}/meta" in path
        ]
        return as_json(*found) if found else response(b"", 404)

    def asked(self):
        return [request.target.removeprefix("/dicom-web") for request in self.source.requests]

    async def named(self, target, *lines, node=None, status=200, **connection):
        """The patients of the records that one successful request leaves."""
        node = node or self.node
        before = len(node.messages("110104"))
        reply = await node.get(target, *lines, **connection)
        self.assertEqual((reply.status, reply.whole), (status, True), reply.body)
        return [record.validate().patient for record in await until(lambda: node.messages("110104")[before:])]


class AtAnArchive(PatientCase):
    async def test_a_viewer_costs_no_extra_request(self):
        self.begin(dataset("ONE", "5"), dataset("TWO", "6"))
        self.assertEqual(await self.named(url(f"{SERIES}/metadata")), ["ONE", "TWO"])
        for uid, patient in ((6, "TWO"), (5, "ONE")):
            for tail in ("frames/1", "bulk/7fe00010", "thumbnail", "rendered", "frames/1/rendered"):
                self.assertEqual(await self.named(url(f"{SERIES}/instances/{uid}/{tail}")), [patient])
        self.assertEqual(len(self.asked()), 11)
        record = self.node.messages("110104")[-1]
        self.assertEqual(record.counts, {CT: 1})
        self.assertIn("PatientKnownFrom", record.details)

    async def test_each_instance_is_looked_up_once(self):
        self.begin(dataset("ONE", "5"), dataset("TWO", "6"))
        named = [await self.named(frame(uid)) for uid in (5, 6, 5, 6)]
        self.assertEqual(named, [["ONE"], ["TWO"]] * 2)
        self.assertEqual(self.asked()[:2], [f"{ONE}/metadata", f"{ONE}/frames/1"])
        self.assertEqual(len(self.asked()), 6)

    async def test_what_is_remembered_ages_from_the_question_on(self):
        self.begin(dataset("WRONG"), patient_seconds=30)
        self.assertEqual(await self.named(frame()), ["WRONG"])
        self.held = [dataset("RIGHT")]
        await self.pass_time(29)
        self.assertEqual(await self.named(frame()), ["WRONG"])
        await self.pass_time(1)
        self.assertEqual(await self.named(frame()), ["RIGHT"])

    async def test_a_correction_seen_in_metadata_or_in_an_instance_holds_for_the_whole_study(self):
        self.begin()
        for number, (path, answer) in enumerate(
            [
                (f"{ONE}/metadata", as_json(dataset("RIGHT"))),
                (ONE, response(multipart(instance("RIGHT", "5")))),
            ]
        ):
            await self.pass_time(number * 200)
            self.held = [dataset("WRONG", "5"), dataset("WRONG", "6")]
            await self.named(url(f"{SERIES}/metadata"))
            self.held, self.source.answer = [dataset("RIGHT", "5"), dataset("RIGHT", "6")], answer
            self.assertEqual(await self.named(url(path)), ["RIGHT"])
            self.source.answer = self.archive
            self.assertEqual([await self.named(frame(uid)) for uid in (6, 5)], [["RIGHT"]] * 2)

    async def test_an_instance_under_two_patients_names_both_and_is_asked_about_again(self):
        self.begin(dataset("ONE"), dataset("TWO"), dataset("ONE"))
        await self.named(url(f"{SERIES}/metadata"))
        self.assertEqual(await self.named(frame()), ["ONE", "TWO"])
        self.held = [dataset("TWO")]
        self.assertEqual(await self.named(frame()), ["TWO"])

    async def test_the_same_uid_in_another_series_or_at_another_source_is_another_instance(self):
        self.begin(dataset("ONE"))
        other = self.origin(describing(PIXELS, "ELSEWHERE"))
        places = {LOCATION: {"url": self.source.url}, "9": {"url": other.url}}
        self.node = self.gateway(community="2.999.5", sources=places, responding=ALL)
        for path, location, held, expected in (
            (f"{SERIES}/metadata", LOCATION, dataset("ONE"), "ONE"),
            (f"{ONE}/frames/1", "9", None, "ELSEWHERE"),
            ("/studies/1.2.3/series/8/instances/5/frames/1", LOCATION, dataset("TWO", series="8"), "TWO"),
        ):
            self.held = [held]
            self.assertEqual(await self.named(url(path, "2.999.5", location)), [expected])

    async def test_a_picture_of_a_series_or_study_names_everyone_in_it(self):
        self.begin(dataset("ONE", "5"), dataset("TWO", "6"), dataset("OTHER", "7", study="9"))
        for path in ("/studies/1.2.3/thumbnail", f"{SERIES}/rendered", f"{SERIES}/bulkdata"):
            status = 206 if path.endswith("rendered") else 200
            self.assertEqual(await self.named(url(path), status=status), ["ONE", "TWO"])
        self.assertEqual([r.counts for r in self.node.messages("110104")[::2]], [{"": 1}, {"": 1}, {}])

    async def test_a_series_thumbnail_after_its_metadata_costs_no_request(self):
        self.begin(dataset(uid="5"), dataset(uid="6"))
        for tail in ("metadata", "thumbnail"):
            self.assertEqual(await self.named(url(f"{SERIES}/{tail}")), ["P1"])
        self.assertEqual(len(self.asked()), 2)

    async def test_metadata_that_lacks_instances_does_not_vouch_for_them(self):
        self.begin()
        self.source.answer = lambda r: as_json(dataset(), status=206) if "metadata" in r.target else JPEG
        self.assertEqual(await self.named(url(f"{SERIES}/rendered"), status=206), ["P1", UNKNOWN])

    async def test_bulk_data_from_the_url_of_an_instance(self):
        self.begin(dataset())
        for kind in ("application/octet-stream", "image/jls"):
            multi = f'multipart/related; type="{kind}"'
            body = part(b"pixels", b"Content-Type: %b\r\n" % kind.encode()) + b"--B--"
            self.source.answer = describing(response(body, content_type=f"{multi}; boundary=B"))
            self.assertEqual(await self.named(url(ONE), "Accept: */*"), ["P1"])

    async def test_dicom_labelled_as_plain_bytes_is_read_with_no_look_up(self):
        self.begin()
        for body, label in (
            (instance(), "application/octet-stream"),
            (multipart(instance()), "multipart/related; boundary=B"),
            (instance(), "application/x-dicom"),
        ):
            self.source.answer = response(body, content_type=label)
            self.assertEqual(await self.named(url(ONE), "Accept: text/html, image/gif, */*"), ["P1"])
        self.assertEqual(self.asked(), [ONE] * 3)

    async def test_metadata_that_leaves_the_patient_out_is_not_the_last_word(self):
        self.begin(dataset(None))
        self.source.answer = lambda r: (
            response(multipart(instance("P7", "5"))) if r.target.endswith(ONE) else self.archive(r)
        )
        await self.named(url(f"{SERIES}/metadata"))
        self.assertEqual(await self.named(frame()), ["P7"])

    async def test_metadata_for_a_query_teaches_nothing(self):
        self.begin(dataset())
        await self.named(url(f"{SERIES}/metadata?includefield=PatientID"))
        self.held = [dataset(t00100021=text("H"))]
        self.assertEqual(await self.named(frame()), ["P1^^^H"])

    async def test_a_look_up_that_is_cut_lets_nothing_leave(self):
        self.begin()
        cut = response(b'[{"00080018": {', content_type=JSON)
        self.source.answer = lambda r: (
            cut if "metadata" in r.target else PIXELS if "frames" in r.target else response(b"", 404)
        )
        self.assertRefused(await self.node.get(frame()), 502, "ended early")

    async def test_a_look_up_has_the_callers_credentials_but_not_its_preferences(self):
        source = self.origin(lambda request: describing(PIXELS, request.headers["X-Tenant"])(request))
        self.node = self.gateway({"url": source.url, "forward_headers": ["X-Tenant"]}, responding=ALL)
        for tenant in "ABA":
            self.assertEqual(await self.named(frame(), f"X-Tenant: {tenant}", "Accept-Charset: x"), [tenant])
        self.assertEqual([r.headers["Accept-Charset"] for r in source.requests], [None, "x", None, "x", "x"])

    async def test_an_archive_with_no_metadata_is_asked_for_the_start_of_the_instance(self):
        self.begin()
        endless = CHUNKED + chunk(part(instance("P7", "5", SeriesInstanceUID="4")))
        self.source.answer = lambda r: endless if r.target.endswith(ONE) else self.archive(r)
        self.assertEqual([await self.named(frame(number=n)) for n in (1, 2)], [["P7"]] * 2)
        self.assertEqual(self.asked(), [f"{ONE}/metadata", f"{ONE}/frames/1", ONE, f"{ONE}/frames/2"])
        await until(lambda: self.source.requests[2].wire.lost)

    async def test_only_an_archive_that_will_not_say_leaves_the_patient_unknown(self):
        self.begin()
        for status, expected in ((403, 200), (501, 200), (500, 502), (503, 503), (429, 429)):
            self.source.answer = lambda r, s=status: PIXELS if "frames" in r.target else response(b"", s)
            reply = await self.node.get(frame())
            self.assertEqual((reply.status, b"pixels" in reply.raw), (expected, expected == 200))
        self.assertEqual({record.patient for record in await self.node.transfers(5)}, {UNKNOWN})

    async def test_an_answer_about_something_else_is_not_believed(self):
        self.begin()
        for other in (dataset("OTHER", uid="6"), dataset("OTHER", study="9"), {}):
            self.source.answer = lambda r, d=other: as_json(d) if "metadata" in r.target else PIXELS
            self.assertEqual(await self.named(frame()), [UNKNOWN])

    async def test_frames_of_one_instance_share_one_question(self):
        self.start(None, 0)
        callers = [await self.node.ask(frame(number=number)) for number in (1, 2, 3)]
        question = await self.source.request()
        await settle()
        self.assertEqual(self.asked(), [f"{ONE}/metadata"])
        callers[0].reset()
        await settle()
        self.source.answer = PIXELS
        question.wire.send(as_json(dataset()))
        for caller in callers[1:]:
            self.assertEqual((await caller.reply()).payloads, [b"pixels"])
        self.assertEqual([record.patient for record in await self.node.transfers(3)][1:], ["P1", "P1"])

    async def test_a_question_that_nobody_waits_for_is_dropped(self):
        self.start(None, 0)
        caller = await self.node.ask(frame())
        question = await self.source.request()
        caller.reset()
        await until(lambda: question.wire.lost)
        self.source.answer = describing(PIXELS)
        self.assertEqual((await self.node.get(frame())).status, 200)
        self.assertEqual((await self.node.transfers(2))[1].patient, "P1")

    async def test_a_look_up_needs_no_turn_of_its_own(self):
        self.begin(dataset(), upstream_transfers=1, upstream_queue=0)
        self.assertEqual(await self.named(frame()), ["P1"])


class AcrossALink(PatientCase):
    def link(self, partner, **sections):
        self.near = self.gateway(community="2.999.2", communities={COMMUNITY: {"url": partner}}, **sections)

    async def test_both_gateways_name_the_patient_of_a_picture_with_the_default_resources(self):
        self.held = [dataset("P&ö,1", t00100021=text("H"), t00100010=text({"Alphabetic": "Müller^Jo"}))]
        self.source = self.origin(self.archive)
        far = self.gateway(self.source)
        self.link(far.base())
        for path in (f"{ONE}/rendered", "/studies/1.2.3/rendered"):
            reply = await self.near.get(url(path), role="initiating")
            self.assertEqual((reply.status, reply.headers["X-Patient"]), (200, None))
        for node in (self.near, far):
            self.assertEqual([r.patient for r in await node.transfers(2)], ["P\\T\\ö,1^^^H"] * 2)
            self.assertIn("Müller^Jo".encode(), node.messages("110104")[0].raw)
            self.assertEqual(node.messages("110113"), [])
        self.assertIsNone((await far.get(url(f"{ONE}/rendered"))).headers["X-Patient"])

    async def test_a_partner_that_does_not_tell_is_asked_only_for_what_the_profile_has(self):
        instances = response(multipart(instance("P7", "5")))
        self.source = self.origin(lambda r: JPEG if "rendered" in r.target else instances)
        self.link(self.source.url)
        for path in (ONE, SERIES):
            target = url(f"{path}/rendered?quality=9&RetrieveURL=a/b")
            self.assertEqual(await self.named(target, node=self.near, role="initiating"), ["P7"])
            self.assertEqual(self.asked()[-1], url(f"{path}?RetrieveURL=a%2Fb").removeprefix("/wado"))

    async def test_no_byte_of_a_picture_leaves_while_its_patient_is_looked_up(self):
        self.source = self.origin(lambda r: JPEG if "rendered" in r.target else None)
        self.link(self.source.url)
        caller = await self.near.ask(url(f"{ONE}/rendered"), role="initiating")
        question = await self.source.request(1)
        await settle()
        self.assertEqual(caller.received, b"")
        question.wire.send(response(multipart(instance("P7", "5"))))
        self.assertEqual((await caller.reply()).body, b"\xff\xd8\xff\xd9")

    async def test_a_large_reply_is_let_go_during_the_look_up_and_asked_for_again(self):
        picture = bytes(3 * MAX_KEPT_BYTES)
        self.source = self.origin(
            lambda r: response(picture, 200, "image/png") if "rendered" in r.target else None
        )
        self.link(self.source.url)
        caller = await self.near.ask(url(f"{ONE}/rendered"), role="initiating")
        question = await self.source.request(1)
        await until(lambda: self.source.requests[0].wire.lost)
        question.wire.send(response(multipart(instance("P7", "5"))))
        self.assertEqual((await caller.reply()).body, picture)
        self.assertEqual((await self.near.transfer()).patient, "P7")

    async def test_an_archives_own_patient_header_means_nothing(self):
        self.begin()
        self.source.answer = describing(response(b"x", 200, "image/png", X_Patient="id=OTHER&instances=1"))
        self.assertEqual(await self.named(url(f"{ONE}/rendered")), ["P1"])


class InMetadata(PatientCase):
    XML = (
        b'<NativeDicomModel><DicomAttribute tag="00100020" vr="LO"><Value number="1">XP</Value>'
        b'</DicomAttribute><DicomAttribute tag="7FE00010"><BulkData uri="http://pacs.invalid%b/bulk/1"/></DicomAttribute>'
        b"</NativeDicomModel>" % ONE.encode()
    )
    LINKED = dataset("XP", t7FE00010={"vr": "OW", "BulkDataURI": f"http://pacs.invalid{ONE}/bulk/1"})

    async def test_a_long_header_and_an_issuer_that_comes_last(self):
        references = {"vr": "SQ", "Value": [dataset("NESTED", str(n)) for n in range(3000)]}
        self.begin({"00081140": references} | dataset("LONG", t00100021=text("H")))
        self.assertEqual(
            [await self.named(url(f"{ONE}/{t}")) for t in ("frames/1", "metadata")], [["LONG^^^H"]] * 2
        )

    async def test_any_label_is_read_and_rewritten(self):
        self.begin()
        array = json.dumps([self.LINKED]).encode()
        parts = 'multipart/related; type="application/dicom+%s"; boundary=B'
        for body, label in (
            *((array, label) for label in ("text/plain", "application/json+dicom", None)),
            (self.XML, "text/xml"),
            (part(self.XML, b"") + b"--B--", parts % "xml"),
            (part(self.XML, b"Content-Type: text/xml\r\n") + b"--B--", "multipart/related; boundary=B"),
            (part(array, b"") + b"--B--", parts % "json"),
        ):
            self.source.answer = response(body, content_type=label)
            self.assertEqual(await self.named(url(f"{SERIES}/metadata")), ["XP"], label)
            raw = (await self.node.get(url("/series"))).raw
            self.assertEqual((b"pacs" in raw, b"/bulk/1" in raw), (False, True), label)

    async def test_each_data_set_of_a_json_part_has_its_own_patient(self):
        self.begin()
        held = [dataset("ONE"), dataset("TWO", "6")]
        body = part(json.dumps(held).encode(), b"Content-Type: application/dicom+json\r\n") + b"--B--"
        self.source.answer = response(body)
        self.assertEqual(await self.named(url(f"{SERIES}/metadata")), ["ONE", "TWO"])
        self.assertEqual(json.loads((await self.node.get(url(f"{SERIES}/metadata"))).payloads[0]), held)

    async def test_what_is_not_what_its_label_says_does_not_pass(self):
        self.begin()
        for body, label in (
            (self.XML, JSON),
            (json.dumps([self.LINKED]).encode(), "application/dicom+xml"),
            (self.XML.decode().encode("utf-16-le"), "application/dicom+xml"),
            (self.XML.decode().encode("utf-16"), "application/dicom+xml"),
            (b"<html>pacs.invalid</html>", "text/html"),
            (b"[" + b"{}," * 5000 + b"{}]", JSON),
        ):
            self.source.answer = response(body, content_type=label)
            for path in (f"{SERIES}/metadata", "/series"):
                self.assertRefused(await self.node.get(url(path)), 502, "cannot be relayed")

    async def test_a_large_reply_comes_whole_through_its_slices(self):
        self.begin(*(dataset(uid=str(n), t00204000=text("x" * 500)) for n in range(3000)))
        sizes, take = [], Exchange.reply_data
        self.patch(
            Exchange, "reply_data", lambda to, data, last: sizes.append(len(data)) or take(to, data, last)
        )
        self.assertEqual(json.loads((await self.node.get(url(f"{SERIES}/metadata"))).body), self.held)
        self.assertLessEqual(max(sizes), SLICE_BYTES)

    async def test_thousands_of_links_pass_after_the_patient_but_are_not_held_before(self):
        links = {"vr": "SQ", "Value": [{"00091001": {"BulkDataURI": f"{ONE}/bulk/1"}}] * 8000}
        self.begin(dataset(t52009230=links))
        self.assertEqual(await self.named(url(f"{ONE}/metadata")), ["P1"])
        self.held = [{"00081140": links} | dataset()]
        self.assertRefused(await self.node.get(url(f"{ONE}/metadata")), 502, "thousands of links")

    async def test_a_data_set_leaves_only_once_its_patient_is_in_the_spool(self):
        first, second = (json.dumps(dataset(patient)).encode() for patient in ("P1", "P2"))
        cut = second.index(b"0020000D")
        self.start(
            head(content_type=JSON, Transfer_Encoding="chunked") + chunk(b"[%b,%b" % (first, second[:cut]))
        )
        caller = await self.node.ask(url("/studies/1.2.3/metadata"))
        await until(lambda: b"P1" in caller.received)
        self.assertEqual(caller.received.count(CT.encode()), 1)
        self.source.wires[0].send(chunk(second[cut:]))
        await until(lambda: b"P2" in caller.received)
        self.assertEqual([record.patient for record in self.after_a_crash()], ["P1", "P2"])
        self.source.wires[0].send(chunk(b""))  # in good order for HTTP, but the array is open
        self.assertBroken(await caller.reply())


class InInstances(PatientCase):
    async def test_no_byte_of_an_instance_leaves_before_its_patient_is_in_the_spool(self):
        body = multipart(instance("P1"), instance("SECOND", "1.2.3.1.2"))
        cut = body.index(b"SECOND") + 3
        for accept in ("*/*", "application/zip"):
            self.start(CHUNKED + chunk(body[:cut]))
            caller = await self.node.ask(url(), f"Accept: {accept}")
            await until(lambda c=caller: b"P1" in c.received)
            await settle()
            self.assertEqual((caller.received.count(b"DICM"), b"SEC" in caller.received), (1, False))
            self.source.wires[0].send(chunk(body[cut:]))
            await until(lambda c=caller: b"OND" in c.received)
            self.assertEqual([record.patient for record in self.after_a_crash()][-2:], ["P1", "SECOND"])
            caller.reset()
            await self.node.stop()

    async def test_an_instance_cut_inside_its_header_has_not_left_and_is_not_counted(self):
        body = multipart(instance("P1"), instance("SECOND", "1.2.3.1.2"))
        self.start(CHUNKED + chunk(body[: body.index(b"SECOND") + 3]))
        caller = await self.node.ask()
        await until(lambda: b"P1" in caller.received)
        self.source.wires[0].close()
        self.assertNotIn(b"SEC", (await caller.reply()).raw)
        record = await self.node.transfer()
        self.assertEqual((record.patient, record.counts, record.outcome), ("P1", {CT: 1}, 8))

    async def test_deflated_headers_that_expand_out_of_proportion_end_the_reply(self):
        usual = instance(syntax=DeflatedExplicitVRLittleEndian, ImageType=["X" * 16] * 20)
        self.start(response(multipart(*[usual] * 2000)), 0)
        self.assertEqual(await self.named(url()), ["P1"])
        bomb = instance(syntax=DeflatedExplicitVRLittleEndian, PrivateDataElementDescription="x" * 3_000_000)
        self.source.answer = response(multipart(*[bomb] * 5))
        self.assertRefused(await self.node.get(), 502, "out of all proportion")


class Memory(SynchronousTestCase):
    def learn(self, known, study, *uids, patient="P1"):
        learning = cache.PatientLearner(known, study, parse_resource(f"/studies/{study}/metadata"), 60, True)
        for uid in uids:
            learning.saw(Header(Patient(patient, "", "", "", ""), CT, uid, "", study, "4"))

    def knows(self, known, study, uid):
        return bool(known.recall(study, parse_resource(f"/studies/{study}/series/4/instances/{uid}")))

    def test_the_oldest_study_makes_room(self):
        self.patch(cache, "_MAX_ENTRIES", 3)
        known = cache.PatientCache(lambda: 0)
        self.learn(known, "1", "a", "b")
        self.learn(known, "2", "a", "b")
        self.assertEqual([self.knows(known, study, "b") for study in "12"], [False, True])

    def test_an_expired_study_is_let_go_and_long_text_is_not_kept(self):
        time = [0]
        known = cache.PatientCache(lambda: time[0])
        self.learn(known, "1", "a")
        time[0] = 60
        self.learn(known, "2", "a")
        self.learn(known, "3", "a", patient="x" * 2000)
        self.assertEqual([study in known for study in "123"], [False, True, False])


class Telling(SynchronousTestCase):
    def told(self, contents):
        return read_patient_headers({b"x-patient": [value for _, value in patient_headers(contents)]})

    def test_any_text_comes_back_the_same(self):
        generator = random.Random(160)
        for _ in range(500):
            words = [
                "".join(generator.choices("a,&=+%\r\n ö山", k=generator.randint(1, 6))) for _ in range(6)
            ]
            contents = (ReplyContent(Patient(*words[:5]), words[5], 3, True), ReplyContent(None, "", 0, True))
            self.assertEqual(self.told(contents), contents)
            self.assertRegex(patient_headers(contents)[0][1], rb"\A[!-~]+\Z")

    def test_too_many_are_not_told_at_all(self):
        self.assertEqual(
            self.told([ReplyContent(Patient(str(n), "", "", "", ""), CT, 1) for n in range(99)]), ()
        )

    def test_a_damaged_header_tells_nothing_or_something_that_can_be_stored(self):
        generator = random.Random(161)
        for _ in range(1000):
            line = mutated(
                generator, b"id=P1&name=A%C3%B6&instances=1", [b"%", b"&", b",", b"%ed%a0%80", b"\xb2"]
            )
            for content in read_patient_headers({b"x-patient": [line]}):
                self.assertGreaterEqual(content.instances, 0)
                "".join(content.patient or ()).encode()
