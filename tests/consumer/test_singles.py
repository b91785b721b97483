"""Falling back from a series to its instances, and knowing when to stop."""

import random
from types import SimpleNamespace

from twisted.internet.defer import CancelledError
from twisted.trial.unittest import SynchronousTestCase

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
from tests.support.dicom import multipart, part
from tests.support.wire import response, settle
from xcwado.consumer import ConsumerError
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import PlannedRequest, RequestQueue, WantedInstances, requests_for


class Fallback(ConsumerCase):
    def clear(self):
        for path in self.on_disk():
            path.unlink()

    async def test_a_refused_series_comes_singly_and_is_no_failure(self):
        for status in (501, 400, 404, 405, 502):
            origin = self.origin(by_instance(refusal(status)))
            result = await self.start(origin, manifest(1, 2, 3, url="https://pacs.test/rs"))
            self.assertEqual((result.complete, len(result.fetched), len(origin.requests)), (True, 3, 4))
            self.assertTrue(all("?RetrieveURL=" in request.target for request in origin.requests))
            self.clear()

    async def test_other_refusals_stand(self):
        for status in (401, 403, 500, 503, 504, 508):
            origin = self.origin(by_instance(refusal(status)))
            self.assertFailed(await self.start(origin, manifest(1, 2)), f"answered {status}")
            self.assertEqual(len(origin.requests), 1)

    async def test_with_no_list_there_is_nothing_to_fall_back_to(self):
        origin = self.origin(by_instance(refusal(501, b"no manifest")))
        self.assertFailed(await self.start(origin, study=STUDY, series=SERIES), "501 (no manifest)")

    async def test_what_a_reply_left_out(self):
        cut = response(part(image(1)) + part(image(2))[:-40])
        for whole in (images(1), response(multipart(image(1)), 206), cut):
            origin = self.origin(by_instance(whole))
            self.assertTrue((await self.start(origin, manifest(1, 2, 3))).complete)
            self.assertEqual(tuple(it.rpartition("/")[2] for it in self.asked(origin)), (SERIES, *uids(2, 3)))
            self.clear()

    async def test_an_absent_instance_is_missing_and_a_fault_is_a_failure(self):
        result = await self.start(self.origin(by_instance(refusal(501), n1=refusal(404))), manifest(1, 2, 3))
        self.assertEqual((result.missing, result.failures), (uids(1), ()))
        self.clear()
        origin = self.origin(by_instance(refusal(501), n1=refusal(502, b"down"), n3=refusal(404)))
        result = await self.start(origin, manifest(1, 2, 3))
        self.assertFailed(
            result, "2 of 3 requests for single instances failed: the gateway answered 502", [2]
        )
        self.assertNotIn("501", result.failures[0])

    async def test_a_dead_source_gets_few_requests(self):
        origin = self.origin(refusal(502, b"it is unreachable"))
        result = await self.start(origin, manifest(*range(500)), parallel=1)
        self.assertFailed(result, "(it is unreachable)")
        self.assertIn("497 more not asked for", result.failures[0])
        self.assertEqual((len(origin.requests), len(result.missing)), (4, 500))

    async def singles_in_flight(self):
        origin = self.origin(lambda request: len(origin.requests) < 3 and by_instance(refusal(501))(request))
        running = self.start(origin, manifest(*range(9)), parallel=3)
        await origin.request(4)
        await settle()
        return origin, running

    async def test_singles_run_side_by_side_and_can_be_cancelled(self):
        origin, running = await self.singles_in_flight()
        running.cancel()
        await self.assertFailure(running, CancelledError)
        self.assertEqual((len(origin.requests), self.clock.getDelayedCalls()), (5, []))

    async def test_no_first_byte_on_a_kept_connection(self):
        origin = self.origin(lambda request: "/instances/" not in request.target and refusal(501))
        running = self.start(origin, manifest(1), parallel=1)
        await origin.request(1)
        await self.pass_time(120)
        self.assertFailed(await running, "did not answer within 120 s")
        self.assertEqual(len(origin.requests), 2)

    async def test_an_auditor_that_refuses_stops_every_worker(self):
        for allowed in (0, 1, 2):
            seen = []

            class Auditor:
                def __init__(self, _clock, _protocol, wanted, _id, seen=seen, allowed=allowed):
                    seen.append(wanted)
                    if len(seen) > allowed:
                        raise ConsumerError("the spool is full")

                before_keeping = ended = lambda *_: None

            origin = self.origin(by_instance(refusal(501)))
            await self.assertFailure(
                self.start(origin, manifest(*range(9)), recorder=SimpleNamespace(auditor=Auditor)),
                ConsumerError,
            )
            self.assertEqual(len(origin.requests), allowed)


class Patience(SynchronousTestCase):
    def play(self, wanted, status_of, have=(), parallel=4):
        """`status_of` answers each Ask. Returns the requests made, the keys held, and the failures."""
        have, asked, running, rng = set(have), [], [], random.Random(1)
        agenda = RequestQueue(requests_for(wanted, have), have)
        while True:
            while len(running) < parallel and (each := agenda.take()):
                running.append(each)
                asked.append(each.request)
            if not running:
                self.assertEqual(len(set(asked)), len(asked))
                return asked, have, agenda.failures()
            each = running.pop(rng.randrange(len(running)))
            status = status_of(each.request)
            have.update(each.keys if status == 200 else ())
            agenda.ended(each, None if status == 200 else TransferFailed(str(status), status=status), "id")

    def series(self, uid, size, location="pacs"):
        return WantedInstances(PlannedRequest("2.999", location, STUDY, uid), tuple(map(str, range(size))))

    def test_many_series_of_a_refusing_source_cost_about_two_requests_each(self):
        for status in (404, 502):
            wanted = [self.series(f"1.{n}", 100) for n in range(100)]
            asked, _, failures = self.play(wanted, lambda _, status=status: status)
            self.assertEqual(len(failures), 100)
            self.assertLessEqual(len(asked), 200 + 24 + 4)

    def test_a_source_that_dies_half_way(self):
        answers = iter([501, *[200] * 50])
        asked, have, failures = self.play([self.series("1", 5000)], lambda _: next(answers, 502))
        self.assertEqual((len(have), len(failures)), (50, 1))
        self.assertLessEqual(len(asked), 51 + 3 + 3)

    def test_a_long_gap_does_not_hide_what_follows(self):
        def status_of(ask):
            return 501 if not ask.instance else 404 if int(ask.instance) < 100 else 200

        _, have, failures = self.play([self.series("1", 1000)], status_of)
        self.assertEqual((len(have), failures), (900, ()))

    def test_a_bad_series_or_source_costs_the_others_nothing(self):
        def status_of(ask):
            return 502 if ask.location == "dead" or ask.series == "1" else 200 if ask.instance else 501

        wanted = [self.series("1", 99), self.series("2", 99, "dead"), self.series("3", 99)]
        _, have, failures = self.play(wanted, status_of, parallel=1)
        self.assertEqual((have, len(failures)), (set(wanted[2].keys), 2))

    def test_a_second_run_stops_as_soon(self):
        wanted = self.series("1", 5000)
        asked, _, failures = self.play([wanted], lambda _: 502, have=wanted.keys[:3000], parallel=1)
        self.assertEqual((len(asked), failures[-1]), (3, "series 1: 1,997 more not asked for"))
