"""Replies that are odd, slow, cut short or sent elsewhere."""

import errno
import gzip
import threading
from email.utils import formatdate

from twisted.internet.defer import CancelledError

from tests.consumer.case import (
    SERIES,
    STUDY,
    ConsumerCase,
    by_instance,
    image,
    images,
    manifest,
    refusal,
    uids,
)
from tests.support.case import CA
from tests.support.dicom import multipart, part
from tests.support.wire import CHUNKED, Firehose, chunk, head, response, settle, until
from xcwado.cli.demo import pki
from xcwado.consumer import ConsumerError
from xcwado.consumer.store import IncomingFile

ONE_AND_A_HALF = part(image(1)) + part(image(2))[:-40]


def then_close(data):
    def answer(request):
        request.wire.send(data)
        request.wire.close()

    return answer


class Bodies(ConsumerCase):
    async def fetch(self, answer):
        return await self.start(self.origin(answer), manifest(1, 2))

    async def test_whole_in_any_framing(self):
        body = multipart(image(1), image(2))
        for answer in (
            CHUNKED + b"".join(chunk(body[n : n + 1]) for n in range(len(body))) + chunk(b""),
            then_close(head() + body),
            response(gzip.compress(body), Content_Encoding="gzip"),
        ):
            self.assertTrue((await self.fetch(answer)).complete)
            self.assertEqual([path.read_bytes() for path in self.on_disk()], [image(1), image(2)])
            for path in self.on_disk():
                path.unlink()

    async def test_a_bare_instance_needs_a_length(self):
        unframed = self.origin(then_close(head(content_type="application/dicom") + image(1)))
        self.assertFailed(await self.start(unframed, manifest(1)), "may not be whole")
        framed = self.origin(response(image(1), content_type="application/dicom"))
        self.assertTrue((await self.start(framed, manifest(1))).complete)

    async def test_only_whole_parts_outlive_a_break(self):
        whole = multipart(image(1), image(2))
        short = part(image(1)) + part(image(2), b"Content-Length: 99999\r\n") + b"--B--\r\n"
        for answer, words in (
            (then_close(CHUNKED + chunk(ONE_AND_A_HALF)), "the transfer broke"),
            (then_close(CHUNKED + chunk(whole)), "the transfer broke"),
            (then_close(head() + ONE_AND_A_HALF), "before the closing delimiter"),
            (response(ONE_AND_A_HALF), "before the closing delimiter"),
            (response(short), "shorter than its Content-Length"),
            (response(whole + whole), "after the closing delimiter"),
            (response(multipart(image(1), image(2, pixels=b"\r\n--B\r\n\0\0\0\r\n\r\n"))), "malformed"),
            (response(gzip.compress(whole)[:-4], Content_Encoding="gzip"), "cut short"),
            (response(multipart(b"<html>", image(1))), "1 of the reply's parts had no DICOM header"),
        ):
            result = await self.fetch(answer)
            self.assertFailed(result, words, kept=[1])
            self.assertEqual((result.fetched, result.missing), ((self.path(1),), uids(2)))
            self.path(1).unlink()

    async def test_replies_that_hold_no_images(self):
        for answer, words in (
            (response(b"<html>", content_type="text/html"), "text/html, not DICOM"),
            (response(b"x", content_type="multipart/related"), "declares no boundary"),
            (response(b"x", Content_Encoding="gzip", Connection="close"), "not whole"),
            (response(b"404 no\x1b[2J\nmore", 404, "text/plain"), "answered 404 (no\\x1b[2J); request id"),
            (response(b"<html>", 502, "text/html"), "answered 502; request id"),
            (head(204, None), "answered 204"),
            (then_close(b"SSH-2.0\r\n\r\n"), "no reply from"),
        ):
            self.assertFailed(await self.fetch(answer), words)

    async def test_a_slow_disk_holds_the_gateway_back(self):
        disk, write = threading.Event(), IncomingFile.write
        self.addCleanup(disk.set)
        self.patch(IncomingFile, "write", lambda *arguments: disk.wait(30) and write(*arguments))
        origin = self.origin()
        running = self.start(origin, manifest(1))
        hose = Firehose((await origin.request()).wire, part(image(1))[:-2])
        await hose.blocked()
        self.assertLess(hose.sent, 32 * 2**20)
        running.cancel()
        running.cancel()
        await settle()
        self.assertNoResult(running)  # a file is still open
        disk.set()
        await self.assertFailure(running, CancelledError)
        self.assertEqual(self.on_disk(), [])

    async def test_a_full_disk_ends_it_all(self):
        def refuse(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        self.patch(IncomingFile, "write", refuse)
        origin = self.origin(lambda request: request.target.endswith(SERIES) and images(1))
        running = self.start(origin, manifest(1, series=["1.2.3.0", SERIES, "1.2.3.2"]), parallel=2)
        self.assertIn("No space left", str(await self.assertFailure(running, ConsumerError)))
        self.assertEqual(self.on_disk(), [])
        self.assertLessEqual(len(origin.requests), 2)


class Waiting(ConsumerCase):
    async def half_way(self):
        origin = self.origin(CHUNKED + chunk(ONE_AND_A_HALF))
        running = self.start(origin, manifest(1, 2))
        await until(lambda: self.path(1).exists() and len(self.on_disk()) == 2)
        return origin, running

    async def test_no_first_byte(self):
        origin = self.origin()
        running = self.start(origin, manifest(1))
        await origin.request()
        await self.pass_time(119)
        self.assertNoResult(running)
        await self.pass_time(1)
        self.assertFailed(await running, "did not answer within 120 s")

    async def test_silence_but_not_slowness(self):
        origin, running = await self.half_way()
        for _ in range(4):
            await self.pass_time(59)
            origin.wires[0].send(chunk(b"x"))
        self.assertNoResult(running)
        origin.answer = response(status=404)  # for the instance that is then asked for singly
        await self.pass_time(60)
        self.assertFailed(await running, "nothing came for 60 s", kept=[1])

    async def test_cancelled_in_a_body(self):
        origin, running = await self.half_way()
        running.cancel()
        await self.assertFailure(running, CancelledError)
        self.assertEqual((self.on_disk(), self.clock.getDelayedCalls()), ([self.path(1)], []))
        await until(lambda: origin.wires[0].lost)

    async def test_cancelled_before_a_reply(self):
        origin = self.origin()
        running = self.start(origin, manifest(1, series=["1.1", "1.2"]), parallel=1)
        await origin.request()
        running.cancel()
        await self.assertFailure(running, CancelledError)
        self.assertEqual((len(origin.requests), self.clock.getDelayedCalls()), (1, []))

    async def test_what_a_killed_run_left_goes_but_not_a_running_ones(self):
        _, running = await self.half_way()
        files = self.on_disk()
        await self.start(self.origin(), manifest(1))
        self.assertEqual(self.on_disk(), files)
        running.cancel()
        await self.assertFailure(running, CancelledError)
        files[0].write_bytes(b"left")
        await self.start(self.origin(), manifest(1))
        self.assertEqual(self.on_disk(), [self.path(1)])

    async def test_retry_after_in_seconds_or_as_a_date(self):
        origin = self.origin()
        running = self.start(origin, manifest(1))
        for number, when in enumerate(
            (lambda: 30, lambda: formatdate(self.clock.seconds() + 30, usegmt=True))
        ):
            (await origin.request(number)).wire.send(response(b"busy", 503, Retry_After=when()))
            await self.pass_time(28)
            self.assertEqual(len(origin.requests), number + 1)
            await self.pass_time(2)
        (await origin.request(2)).wire.send(images(1))
        self.assertTrue((await running).complete)

    async def test_a_429_is_waited_out(self):
        for headers, seconds in (({"Retry_After": 30}, 30), ({}, 5)):
            origin = self.origin(response(b"slow down", 429, **headers))
            running = self.start(origin, manifest(seconds))
            await origin.request()
            origin.answer = images(seconds)
            await self.pass_time(seconds - 1)
            self.assertEqual(len(origin.requests), 1)
            await self.pass_time(1)
            self.assertTrue((await running).complete)

    async def test_a_series_that_is_too_large_comes_singly(self):
        self.assertTrue((await self.start(self.origin(by_instance(refusal(413))), manifest(1, 2))).complete)

    async def test_retries_are_few(self):
        for headers, requests in (({"Retry_After": 0}, 4), ({"Retry_After": 9999}, 1), ({}, 1)):
            origin = self.origin(response(b"busy", 503, "text/plain", **headers))
            result = await self.with_time_passing(self.start(origin, manifest(1)))
            self.assertFailed(result, "answered 503 (busy)")
            self.assertEqual(len(origin.requests), requests)


class Addresses(ConsumerCase):
    def redirecting(self, location):
        return self.origin(response(status=307, Location=location))

    async def test_a_redirect_to_another_server_must_be_allowed(self):
        source = self.origin(images(1))
        gateway = self.redirecting(f"{source.url}/studies/{STUDY}")
        result = await self.start(gateway, manifest(1))
        self.assertFailed(result, f"a redirect to {source.url} was not followed; --allow_redirect")
        self.assertEqual(source.wires, [])
        self.assertTrue((await self.start(gateway, manifest(1), allow=[source.url])).complete)
        self.assertEqual(source.requests[0].target, f"/dicom-web/studies/{STUDY}")

    async def test_never_to_plain_http_or_out_of_the_base(self):
        plain = self.origin(images(1), credential=None)
        self.assertFailed(await self.start(self.redirecting(plain.url), manifest(1)), "plain HTTP")
        self.assertRaises(ConsumerError, self.start, self.origin(), manifest(1), allow=[plain.url])
        self.assertEqual(plain.wires, [])
        for location in ("/admin", "/dicom-web/%2e%2e/admin", ""):
            gateway = self.redirecting(location)
            self.assertFailed(await self.start(gateway, manifest(1)), "a redirect")
            self.assertEqual(len(gateway.requests), 1)

    async def test_within_the_gateway_but_not_for_ever(self):
        gateway = self.redirecting("/dicom-web/again")
        self.assertFailed(await self.start(gateway, manifest(1)), "more than 5 redirects")
        self.assertEqual(len(gateway.requests), 6)

    async def test_a_retrieve_url_is_never_called(self):
        named = self.origin(images(1))
        result = await self.start(self.origin(response(status=404)), manifest(1, url=named.url))
        self.assertEqual((result.missing, named.wires), (uids(1), []))

    async def test_a_gateway_that_is_not_trusted_is_tried_once(self):
        other = pki.issue("Other CA", authority=True)
        many = manifest(1, series=[f"1.{n}" for n in range(9)])
        for credential, trusted, words in (
            (pki.issue("gateway.test", other), CA, "unknown CA"),
            (pki.issue("gateway.test", CA), other, "it refused our certificate"),
        ):
            gateway = self.origin(images(1), credential, trusted=trusted)
            self.assertFailed(await self.start(gateway, many, parallel=1), words)
            self.assertEqual((len(gateway.wires), gateway.requests), (1, []))
