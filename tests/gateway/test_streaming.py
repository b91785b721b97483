"""Whole or visibly broken, at the pace of the reader."""

import gc
import gzip
import random
import weakref
import zlib

from tests.support.case import GatewayCase, request, url
from tests.support.dicom import CT, MULTIPART, instance, multipart, part
from tests.support.metadata import describing
from tests.support.wire import CHUNKED, Firehose, chunk, head, response, settle, until

ONE, TWO = instance(uid="1.2.3.1.1"), instance(uid="1.2.3.1.2")
STUDY = multipart(ONE, TWO)
OPEN_PART = part(ONE)[:-2]
MIB = 1024 * 1024


class StreamingCase(GatewayCase):
    async def begin(self, **sections):
        """A request that has reached a source which has yet to answer."""
        self.source = self.origin()
        self.node = self.gateway(self.source, **sections)
        self.caller = await self.node.ask()
        self.upstream = (await self.source.request()).wire

    async def relayed(self, answer, close=False, **sections):
        await self.begin(**sections)
        self.upstream.send(answer)
        if close:
            self.upstream.close()
        return await self.caller.reply()

    async def assertWhole(self, reply, payloads=(ONE, TWO)):
        self.assertEqual(reply.payloads, list(payloads))
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.patient, record.counts), (0, "P1", {CT: len(payloads)}))


class Spellings(StreamingCase):
    async def test_content_length(self):
        await self.assertWhole(await self.relayed(response(STUDY)))

    async def test_chunked_byte_by_byte_with_trailers(self):
        body = b"".join(chunk(STUDY[i : i + 1]) for i in range(len(STUDY)))
        await self.assertWhole(await self.relayed(CHUNKED + body + b"0\r\nX-Sum: 1\r\n\r\n"))

    async def test_closed_right_after_the_closing_delimiter(self):
        await self.assertWhole(await self.relayed(head() + STUDY[:-2], close=True))

    async def test_http_10_source(self):
        await self.assertWhole(await self.relayed(head().replace(b"1.1", b"1.0") + STUDY, close=True))

    async def test_interim_replies(self):
        await self.assertWhole(await self.relayed(b"HTTP/1.1 102 Processing\r\n\r\n" + response(STUDY)))

    async def test_content_types_pass_unchanged(self):
        spellings = [
            'multipart/related; type="application/dicom"; boundary="B"',
            "multipart/related; type=application/dicom; boundary=B",
            "Multipart/Related;BOUNDARY=B;Type=application/dicom;",
            'multipart/related; type="application/dicom; transfer-syntax=1.2.840.10008.1.2.1"; boundary=B',
        ]
        source = self.origin()
        node = self.gateway(source)
        for spelling in spellings:
            source.answer = response(STUDY, content_type=spelling)
            reply = await node.get()
            self.assertEqual((reply.headers["Content-Type"], reply.payloads), (spelling, [ONE, TWO]))
        self.assertEqual([record.counts for record in await node.transfers(4)], [{CT: 2}] * 4)

    async def test_boundary_lengths(self):
        source = self.origin()
        node = self.gateway(source)
        for length in (70, 73, 256, 257, 5000):
            boundary = "b" * length
            source.answer = response(
                multipart(ONE, boundary=boundary.encode()), 200, MULTIPART[:-1] + boundary
            )
            reply = await node.get()
            if length <= 256:
                self.assertEqual(reply.payloads, [ONE])
            else:
                self.assertRefused(reply, 502, "boundary is longer than 256 bytes")

    async def test_bare_line_feeds_and_no_part_headers(self):
        body = b"preamble\n--B\n\n" + ONE + b"\n--B \ncontent-type:application/dicom\n\n" + TWO + b"\n--B--"
        await self.assertWhole(await self.relayed(response(body)))

    async def test_part_type_survives(self):
        kind = "Content-Type: image/jls; transfer-syntax=1.2.840.10008.1.2.4.80"
        reply = await self.relayed(response(part(b"frame", kind.encode() + b"\r\n") + b"--B--"))
        self.assertEqual(reply.parts, [(kind, b"frame")])

    async def test_no_multipart(self):
        reply = await self.relayed(response(ONE, content_type="application/dicom"))
        self.assertEqual((reply.body, reply.headers["Content-Length"]), (ONE, str(len(ONE))))
        self.assertEqual((await self.node.transfer()).patient, "P1")

    async def test_no_multipart_and_no_framing(self):
        reply = await self.relayed(head(content_type="application/dicom") + ONE, close=True)
        self.assertEqual((reply.body, reply.whole), (ONE, True))
        self.assertEqual((await self.node.transfer()).outcome, 0)

    async def test_unframed_jpeg(self):
        await self.begin()
        self.source.answer = describing(None)
        self.upstream.send(head(content_type="image/jpeg") + b"\xff\xd8..\xff\xd9")
        self.upstream.close()
        reply = await self.caller.reply()
        self.assertEqual((reply.body, reply.whole), (b"\xff\xd8..\xff\xd9", True))

    async def test_gzip_is_undone_so_that_the_patient_is_known(self):
        big = instance(pixels=bytes(3 * MIB))
        body = multipart(big, TWO)
        members = gzip.compress(body[:100]) + gzip.compress(body[100:])
        reply = await self.relayed(response(members, Content_Encoding="gzip"))
        self.assertIsNone(reply.headers["Content-Encoding"])
        await self.assertWhole(reply, [big, TWO])

    async def test_deflate(self):
        await self.assertWhole(await self.relayed(response(zlib.compress(STUDY), Content_Encoding="deflate")))

    async def test_large_payloads_with_near_delimiters(self):
        generator = random.Random(1)
        noise = b"".join(generator.randbytes(20_000) + b"\r\n--Bx\r\n-" for _ in range(100))
        payloads = [instance(pixels=noise + end) for end in (b"-\r", b"\r\n", b"--")]
        await self.assertWhole(await self.relayed(response(multipart(*payloads))), payloads)

    async def test_no_content(self):
        reply = await self.relayed(head(204, None))
        self.assertEqual((reply.status, reply.body, reply.whole), (204, b"", True))
        self.assertEqual((await self.node.transfer()).counts, {})


class Truncation(StreamingCase):
    async def assertCut(self, reply, words):
        self.assertBroken(reply)
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.patient), (8, "P1"))
        self.assertIn(words, record.description)

    async def after_first_part(self, opening, rest, close=False):
        await self.begin()
        self.upstream.send(opening)
        await until(lambda: ONE in self.caller.received)
        self.upstream.send(rest)
        if close:
            self.upstream.close()
        return await self.caller.reply()

    async def test_closed_before_the_closing_delimiter(self):
        reply = await self.relayed(head() + STUDY[:-7], close=True)
        await self.assertCut(reply, "ended before the closing delimiter")
        self.assertEqual((await self.node.transfer()).counts, {CT: 2})

    async def test_clean_http_end_without_the_closing_delimiter(self):
        reply = await self.after_first_part(CHUNKED + chunk(part(ONE)), chunk(b""))
        await self.assertCut(reply, "ended before the closing delimiter")

    async def test_closing_delimiter_without_the_last_chunk(self):
        await self.assertCut(await self.relayed(CHUNKED + chunk(STUDY), close=True), "closed the connection")

    async def test_short_of_its_content_length(self):
        await self.assertCut(await self.relayed(response(STUDY)[:-40], close=True), "closed the connection")

    async def test_reset(self):
        await self.begin()
        self.upstream.send(CHUNKED + chunk(OPEN_PART))
        await until(lambda: ONE in self.caller.received)
        self.upstream.reset()
        await self.assertCut(await self.caller.reply(), "1 instances begun, at most 0 whole")

    async def test_malformed_chunk(self):
        await self.assertCut(await self.after_first_part(CHUNKED + chunk(OPEN_PART), b"zz\r\n"), "malformed")

    async def test_part_shorter_than_it_says(self):
        short = part(TWO[:-10], b"Content-Length: %d\r\n" % len(TWO)) + b"--B--\r\n"
        reply = await self.after_first_part(CHUNKED + chunk(part(ONE)), chunk(short) + chunk(b""))
        await self.assertCut(reply, "shorter than its Content-Length")

    async def test_closing_delimiter_inside_a_payload(self):
        rest = chunk(b"--B--\r\nmore pixels\r\n--B--\r\n") + chunk(b"")
        await self.assertCut(await self.after_first_part(CHUNKED + chunk(part(ONE)), rest), "goes on after")

    async def test_unframed_instance_cut_short(self):
        reply = await self.relayed(head(content_type="application/dicom") + ONE[:-2], close=True)
        await self.assertCut(reply, "nothing in its reply shows")

    async def test_gzip_cut_short(self):
        reply = await self.relayed(response(gzip.compress(STUDY)[:-4], Content_Encoding="gzip"))
        await self.assertCut(reply, "compressed body ended early")

    async def test_bad_from_the_start_is_a_502_that_discloses_nothing(self):
        answers = {
            "has no parts": response(b"--B--\r\n"),
            "never shows the declared boundary": response(STUDY, content_type=MULTIPART + "X"),
            "declares no boundary": response(STUDY, content_type="multipart/related"),
            "before the closing delimiter": response(part(ONE)),
            "headers are longer than 16384": response(part(ONE, b"X: %b\r\n" % (b"x" * 16384))),
            "is empty": response(b"", content_type="application/dicom"),
            "two different Content-Types": response(STUDY, content_type=MULTIPART + "\r\nContent-Type: a/b"),
            "sent a malformed reply": response(STUDY, Content_Encoding="br"),
            "broken or malformed reply": b"SSH-2.0-OpenSSH\r\n",
            "a broken or malformed": response(STUDY, X="x" * 65536),
        }
        source = self.origin()
        node = self.gateway(source)
        for words, source.answer in answers.items():
            self.assertRefused(await node.get(), 502, words)
        records = await node.transfers(len(answers))
        self.assertEqual({(record.outcome, len(record.counts)) for record in records}, {(8, 0)})

    async def test_a_cut_stays_visible_through_a_second_gateway(self):
        source = self.origin()
        far = self.gateway(source)
        self.node = self.gateway(community="2.999.2", communities={"2.999.1": {"url": far.base()}})
        caller = await self.node.ask(role="initiating")
        upstream = (await source.request()).wire
        upstream.send(head() + part(ONE))
        upstream.close()
        await self.assertCut(await caller.reply(), "closed the connection")


class Flow(StreamingCase):
    async def test_first_bytes_leave_as_soon_as_the_patient_is_known(self):
        await self.begin()
        self.upstream.send(CHUNKED + chunk(OPEN_PART[:-60]))
        await until(lambda: OPEN_PART[:-60] in self.caller.received)
        self.assertEqual(self.caller.received[:15], b"HTTP/1.1 200 OK")

    async def stalled(self):
        await self.begin()
        self.caller.pause()
        hose = Firehose(self.upstream, OPEN_PART)
        await hose.blocked()
        return hose

    async def test_a_slow_reader_pauses_the_source_and_then_resumes_it(self):
        hose = await self.stalled()
        before = hose.sent
        self.assertLess(before, 48 * MIB)  # all of it in the kernel's socket buffers
        self.caller.resume()
        await until(lambda: hose.sent > before + MIB)

    async def test_a_slow_reader_pauses_inflation(self):
        await self.begin()
        self.caller.pause()
        packer = zlib.compressobj(wbits=31)
        packed = packer.compress(OPEN_PART) + b"".join(packer.compress(bytes(MIB)) for _ in range(64))
        self.upstream.send(response(packed + packer.flush(), Content_Encoding="gzip"))
        for _ in range(10):
            await settle()
        self.caller.reset()
        sent = int((await self.node.transfer()).description.split()[2])
        self.assertTrue(0 < sent < 24 * MIB, sent)

    async def test_a_vanished_reader_closes_the_source(self):
        await self.begin(limits={"upstream_transfers": 1})
        self.upstream.send(CHUNKED + chunk(part(ONE) + b"--B\r\n"))
        await until(lambda: ONE in self.caller.received)
        self.caller.close()
        await until(lambda: self.upstream.lost)
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.patient, record.counts), (4, "P1", {CT: 1}))
        self.assertIn("at most 1 whole", record.description)
        self.source.answer = response(STUDY)
        self.assertEqual((await self.node.get()).payloads, [ONE, TWO])

    async def test_a_reader_that_leaves_before_the_answer(self):
        await self.begin()
        self.caller.reset()
        await until(lambda: self.upstream.lost)
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.counts), (4, {}))

    async def test_a_stalled_reader_is_dropped_and_the_source_is_not_blamed(self):
        await self.stalled()
        await self.pass_time(119)
        self.assertEqual(self.node.messages("110104"), [])
        # The kernel may have found room for a few bytes more, which counts as progress.
        await self.tick_until(lambda: self.node.messages("110104"), step=60)
        self.assertIn("it read nothing for 120 s", (await self.node.transfer()).description)
        await until(lambda: self.upstream.lost)

    async def test_a_request_pipelined_behind_a_large_reply_is_paused_too(self):
        await self.begin()
        self.caller.pause()
        self.caller.send(request())
        big = instance(pixels=bytes(12 * MIB))
        self.upstream.send(response(multipart(big)))
        for _ in range(5):
            await settle()
        self.assertEqual(len(self.source.requests), 1)
        self.source.answer = response(STUDY)
        self.caller.resume()
        await until(lambda: self.caller.received.count(b"--B--") == 2)
        self.assertEqual((await self.caller.reply()).payloads, [big])
        self.assertEqual((await self.caller.reply()).payloads, [ONE, TWO])


class Timeouts(StreamingCase):
    async def test_first_byte_after_90_seconds(self):
        await self.begin()
        self.upstream.send(CHUNKED)
        await self.pass_time(90)
        self.upstream.send(chunk(STUDY) + chunk(b""))
        await self.assertWhole(await self.caller.reply())

    async def test_no_first_byte(self):
        await self.begin()
        await self.pass_time(121)
        self.assertRefused(await self.caller.reply(), 504, "too slow")
        self.assertEqual((await self.node.transfer()).outcome, 8)
        await until(lambda: self.upstream.lost)

    async def test_silence_in_the_body(self):
        await self.begin()
        self.upstream.send(CHUNKED + chunk(OPEN_PART))
        await self.pass_time(61)
        self.assertBroken(await self.caller.reply())
        self.assertIn("silent for 60 s", (await self.node.transfer()).description)

    async def test_a_trickle_has_no_total_limit(self):
        await self.begin()
        self.upstream.send(CHUNKED)
        for start in range(0, len(STUDY), 150):
            self.upstream.send(chunk(STUDY[start : start + 150]))
            await self.pass_time(59)
        self.upstream.send(chunk(b""))
        await self.assertWhole(await self.caller.reply())

    async def test_a_handshake_that_never_ends(self):
        mute = self.origin(credential=None)
        caller = await self.gateway({"url": mute.url.replace("http", "https")}).ask()
        await until(lambda: mute.wires)
        await self.pass_time(10.5)
        self.assertRefused(await caller.reply(), 504, "too slow")


class Pooling(StreamingCase):
    async def test_connections_are_kept_and_later_closed(self):
        source = self.origin(response(STUDY))
        node = self.gateway(source)
        for _ in range(3):
            self.assertEqual((await node.get()).payloads, [ONE, TWO])
        self.assertEqual(len(source.wires), 1)
        await self.pass_time(31)
        await until(lambda: source.wires[0].lost)

    async def test_a_stale_connection_is_retried_once(self):
        await self.relayed(response(STUDY))
        self.source.answer = lambda got: got.wire.close() if got.wire is self.upstream else response(STUDY)
        self.assertEqual((await self.node.get()).payloads, [ONE, TWO])
        self.assertEqual((len(self.source.requests), len(self.source.wires)), (3, 2))
        self.source.answer = lambda got: got.wire.close()
        self.assertRefused(await self.node.get(), 502, "broken")
        self.assertEqual(len(self.source.requests), 5)

    async def test_no_retry_after_reply_bytes(self):
        await self.relayed(response(STUDY))
        self.source.answer = lambda got: got.wire.send(b"HTTP/1.1 2") or got.wire.close()
        self.assertRefused(await self.node.get(), 502, "broken")
        self.assertEqual(len(self.source.requests), 2)

    async def test_bytes_past_the_reply_never_reach_the_next_caller(self):
        await self.relayed(response(STUDY) + response(multipart(instance("OTHER"))))
        self.source.answer = response(multipart(TWO))
        self.assertEqual((await self.node.get()).payloads, [TWO])


class Queueing(StreamingCase):
    LIMITS = {"upstream_transfers": 1, "upstream_queue": 1}

    async def test_waiting_for_a_turn(self):
        await self.begin(limits=self.LIMITS)
        second = await self.node.ask(url("/studies/2"))
        await settle()
        third = await self.node.get()
        self.assertRefused(third, 503, "too many transfers are waiting")
        self.assertEqual((third.headers["Retry-After"], len(self.source.requests)), ("5", 1))
        self.source.answer = response(multipart(TWO))
        self.upstream.send(response(multipart(ONE)))
        self.assertEqual((await self.caller.reply()).payloads, [ONE])
        self.assertEqual((await second.reply()).payloads, [TWO])

    async def test_waiting_too_long(self):
        await self.begin(limits=self.LIMITS)
        second = await self.node.ask()
        await self.pass_time(30.5)
        self.assertRefused(await second.reply(), 503, "still busy after 30 s")

    async def test_a_caller_that_leaves_gives_up_its_place(self):
        await self.begin(limits=self.LIMITS)
        second = await self.node.ask(url("/studies/2"))
        await settle()
        second.reset()
        await self.node.transfer()
        third = await self.node.ask(url("/studies/3"))
        await settle()
        self.source.answer = response(STUDY)
        self.caller.reset()
        self.assertEqual((await third.reply()).payloads, [ONE, TWO])
        self.assertEqual([got.target[-2:] for got in self.source.requests], [".3", "/3"])


class Memory(StreamingCase):
    async def test_a_finished_request_is_freed_without_the_cycle_collector(self):
        await self.begin()
        gc.disable()
        self.addCleanup(gc.enable)
        [exchange] = map(weakref.ref, await until(lambda: self.node.service.process.node.exchanges))
        (await self.source.request()).wire.send(response(STUDY))
        await self.caller.reply()
        self.assertIsNone(exchange())
