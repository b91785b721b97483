"""The consumer by RAD-69, before scripted peers and before xcwado's own gateway."""

import gzip
import random
import tracemalloc
from types import SimpleNamespace

from twisted.internet.defer import CancelledError
from twisted.trial.unittest import SynchronousTestCase

from tests.consumer.case import SERIES, STUDY, ConsumerCase, image, manifest, refusal, uids
from tests.support import soap
from tests.support.case import COMMUNITY, LOCATION
from tests.support.dicom import instance
from tests.support.soap import MTOM, PLAIN, SoapCase, Wish, answering, holding
from tests.support.wire import chunk, head, response, until
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import InstanceKey, PlannedRequest, WantedInstances
from xcwado.consumer.rad69.batches import Absence, BatchFailed, BatchQueue, DocumentsLacking
from xcwado.consumer.rad69.protocol import Rad69Protocol

IMPLICIT = "1.2.840.10008.1.2"


def files(*numbers):
    return [image(number) for number in numbers]


def mtom(body):
    return response(body, content_type=MTOM)


def fault(code="Receiver", status=500, words="no"):
    reason = f"<s:Reason><s:Text>{words}</s:Text></s:Reason>"
    body = f"<s:Fault><s:Code><s:Value>s:{code}</s:Value></s:Code>{reason}</s:Fault>"
    return response(soap.envelope("urn:fault", body), status, PLAIN)


def sending(request, wishes, errors=(), **options):
    return answering(request, [(w, image(w.uid.rpartition(".")[2])) for w in wishes], errors, **options)


class Rad69Case(ConsumerCase):
    posts, peer = SoapCase.posts, SoapCase.peer

    def fetch(self, peer, *manifests, size=100, **options):
        return self.start(
            peer, *manifests, protocol=Rad69Protocol(size), soap=True, may_be_source=True, **options
        )

    def sizes(self, peer):
        return [len(request.wishes) for request in peer.requests]

    def assertWhole(self, result, *numbers):
        self.assertEqual((result.failures, result.missing), ((), ()))
        self.assertEqual(
            {p: p.read_bytes() for p in self.on_disk()}, {self.path(n): image(n) for n in numbers}
        )

    def empty(self):
        for path in self.on_disk():
            path.unlink()


class Requests(Rad69Case):
    async def test_a_request_is_valid_and_accepts_files_as_stored(self):
        peer = self.peer(holding(*files(1, 2)))
        self.assertWhole(await self.fetch(peer, manifest(1, 2)), 1, 2)
        [request] = peer.requests
        self.assertEqual((request.action, request.to), (soap.RAD_69, peer.url))
        self.assertEqual(request.wishes, [Wish(uid) for uid in uids(1, 2)])
        self.assertLessEqual(
            {IMPLICIT, f"{IMPLICIT}.1", f"{IMPLICIT}.4.70", f"{IMPLICIT}.5"}, {*request.syntaxes}
        )
        self.assertNotIn(f"{IMPLICIT}.4.94", request.syntaxes)

    async def test_a_source_needs_no_community(self):
        peer = self.peer(holding(image(1)))
        one = {"study": STUDY, "series": SERIES, "instance": f"{SERIES}.1"}
        self.assertWhole(await self.fetch(peer, community=None, **one), 1)
        self.empty()
        self.assertWhole(await self.fetch(peer, manifest(1), community=None), 1)
        self.assertEqual([request.wishes for request in peer.requests], [[Wish(home="")]] * 2)

    async def test_a_manifests_own_community_is_sent(self):
        peer, listed = self.peer(holding(image(1))), manifest(1, community="urn:oid:2.999.4")
        self.assertWhole(await self.fetch(peer, listed, community=None), 1)
        self.assertEqual(peer.requests[0].wishes, [Wish(home="urn:oid:2.999.4")])

    async def test_batches_are_bounded_and_a_second_run_names_only_what_is_lacking(self):
        peer, listed = self.peer(holding(*files(*range(25)))), manifest(*range(25))
        self.assertWhole(await self.fetch(peer, listed, listed, size=10), *range(25))
        self.assertEqual(sorted(self.sizes(peer)), [5, 10, 10])
        for number in range(1, 21):
            self.path(number).unlink()
        del peer.requests[:]
        result = await self.fetch(peer, listed)
        self.assertEqual([w.uid for request in peer.requests for w in request.wishes], [*uids(*range(1, 21))])
        self.assertEqual((len(result.fetched), len(result.present)), (20, 5))
        await self.fetch(peer, listed)
        self.assertEqual(len(peer.requests), 1)

    async def test_peers_that_cap_a_request(self):
        def rest(request, code):
            return [(wish.uid, code) for wish in request.wishes[4:]]

        for over in (
            lambda _: fault(),
            lambda _: fault("Sender", 400),
            lambda _: fault(status=200),
            lambda _: refusal(413),
            lambda r: mtom(sending(r, [], [("more", "XDSRepositoryOutOfResources")])),
            lambda r: mtom(sending(r, r.wishes[:4])),
            lambda r: mtom(sending(r, r.wishes[:4], rest(r, "XDSRepositoryError"))),
        ):
            peer = self.posts(
                lambda r, over=over: over(r) if len(r.wishes) > 4 else mtom(sending(r, r.wishes))
            )
            self.assertWhole(await self.fetch(peer, manifest(*range(16))), *range(16))
            self.assertLessEqual(len(peer.requests), 8)
            self.empty()

    async def test_a_post_follows_only_a_redirect_that_keeps_it(self):
        source = self.peer(holding(image(1)))
        moved = self.posts(response(status=302, Location=source.url))
        self.assertFailed(await self.fetch(moved, manifest(1), allow=[source.url]), "answered 302")
        moved.answer = response(status=307, Location=source.url)
        self.assertFailed(await self.fetch(moved, manifest(1)), "was not followed")
        self.assertEqual(source.wires, [])
        self.assertWhole(await self.fetch(moved, manifest(1), allow=[source.url]), 1)

    async def test_a_kept_connection_that_closes_is_replaced(self):
        def once_on_each(request):
            if sum(each.wire is request.wire for each in peer.requests) > 1:
                return request.wire.close()
            return mtom(sending(request, request.wishes))

        peer = self.posts(once_on_each)
        self.assertWhole(await self.fetch(peer, manifest(1, 2, 3), size=1, parallel=1), 1, 2, 3)

    async def test_it_waits_when_asked_to(self):
        busy = [response(status=429, Retry_After=2)]
        peer = self.posts(lambda r: busy.pop() if busy else mtom(sending(r, r.wishes)))
        self.assertWhole(await self.with_time_passing(self.fetch(peer, manifest(1))), 1)


class Responses(Rad69Case):
    async def test_every_packaging(self):
        def plain(request):
            root = sending(request, request.wishes, inline=(0, 1, 2))
            return response(root.partition(b"\r\n\r\n")[2].removesuffix(b"\r\n--M--"), content_type=PLAIN)

        for answer in (
            lambda r: mtom(sending(r, r.wishes[::-1])),
            lambda r: mtom(sending(r, r.wishes, root_last=True)),
            lambda r: mtom(sending(r, r.wishes, inline=(1,))),
            lambda r: mtom(sending(r, r.wishes, inline=(0, 2), root_last=True)),
            lambda r: response(gzip.compress(sending(r, r.wishes)), 203, MTOM, Content_Encoding="gzip"),
            plain,
        ):
            peer = self.posts(answer)
            self.assertWhole(await self.fetch(peer, manifest(1, 2, 3)), 1, 2, 3)
            self.assertEqual(self.sizes(peer), [3])
            self.empty()

    async def test_partial_success_names_the_instance_and_the_peers_reason(self):
        peer = self.peer(holding(*files(1, 3)))
        result = await self.fetch(peer, manifest(1, 2, 3))
        self.assertFailed(
            result, f"instance {SERIES}.2: XDSMissingDocument (pacs.inner: no {SERIES}.2)", (1, 3)
        )
        self.assertEqual((result.missing, self.sizes(peer)), (uids(2), [3]))

    async def test_reasons_that_differ_only_in_the_uid_share_a_line(self):
        result = await self.fetch(self.peer(holding(image(1))), manifest(*range(1, 13)))
        self.assertFailed(result, f"series {SERIES}: 11 instances: XDSMissingDocument (pacs.inner: no ", [1])

    async def test_a_transfer_syntax_that_was_not_asked_for_is_a_warning(self):
        peer, jpeg = self.peer(lambda r: sending(r, r.wishes)), Rad69Protocol(syntaxes=[f"{IMPLICIT}.4.70"])
        result = await self.start(peer, manifest(1, 2), protocol=jpeg, soap=True)
        self.assertWhole(result, 1, 2)
        line = f"series {SERIES} came in the transfer syntax {IMPLICIT}.1, which was not asked for"
        self.assertEqual(result.warnings, (line,))

    async def test_success_proves_nothing(self):
        peer = self.peer(lambda r: sending(r, [w for w in r.wishes if w.uid != f"{SERIES}.2"]))
        self.assertFailed(await self.fetch(peer, manifest(1, 2)), "neither it nor an error", [1])

    async def test_warnings_and_errors_about_what_came(self):
        def warned(request):
            body = sending(request, request.wishes, [(f"{SERIES}.1", "Lossy&#10;x"), ("other", "Odd")])
            return body.replace(b"<rs:RegistryError ", b'<rs:RegistryError severity="a:Warning" ', 1)

        result = await self.fetch(self.peer(warned), manifest(1, 2))
        self.assertWhole(result, 1, 2)
        first, second = result.warnings
        self.assertRegex(first, rf"\Ainstance {SERIES}.1: Lossy[^\n]+x \(pacs")
        self.assertEqual(second, "Odd (pacs.inner: no other)")

    async def test_a_document_that_is_not_the_one_promised(self):
        elsewhere = instance("P1", f"{SERIES}.1", SeriesInstanceUID="1.2.3.9")
        for data, words, extra in (
            (image(7, patient="P2"), "its document has another SOP Instance UID", 1),
            (elsewhere, "its document belongs to another study or series", 1),
            (b"<html>" * 50, "no DICOM header", 0),
        ):
            result = await self.fetch(self.peer(lambda r, d=data: answering(r, [(Wish(), d)])), manifest(1))
            self.assertEqual((result.missing, len(result.extra)), (uids(1), extra))
            self.assertIn(words, result.failures[0])
            self.assertEqual(self.on_disk(), list(result.extra))
            self.empty()

    async def test_another_patient_is_marked(self):
        result = await self.fetch(self.peer(holding(image(1), image(2, patient="P2"))), manifest(1, 2))
        self.assertEqual(result.other_patient, (self.path(2),))

    async def test_refusals(self):
        for answer, words, requests in (
            (fault(), "2 instances: the gateway answered 500 (SOAP fault Receiver: no)", 3),
            (fault("MustUnderstand"), "(SOAP fault MustUnderstand: no)", 1),
            (fault(status=200), "answered 200 (SOAP fault Receiver: no)", 3),
            (fault("Sender", 403), "answered 403 (SOAP fault Sender: no)", 1),
            (response(b"<a>" * 99_999, 404, PLAIN), "answered 404;", 1),
            (refusal(403, b"not you"), "answered 403 (not you)", 1),
            (response(status=202), "answered 202", 1),
            (response(b"<html/>", content_type="text/html"), "the reply is malformed", 1),
            (response(b"<html/>", 500, "text/html"), "answered 500", 3),
            (lambda r: mtom(sending(r, r.wishes).replace(r.id.encode(), b"urn:x")), "another request", 1),
        ):
            peer = self.posts(answer)
            self.assertFailed(await self.fetch(peer, manifest(1, 2)), words)
            self.assertEqual(len(peer.requests), requests, words)

    async def test_a_reply_that_is_cut_anywhere_leaves_only_whole_files(self):
        generator, peer = random.Random(69), self.posts()
        for dialect in ({}, {"inline": (0, 1, 2)}, {"root_last": True}) * 4:

            def cut_once(request, dialect=dialect):
                if len(peer.requests) > 1:
                    return refusal(403)
                body = sending(request, request.wishes, **dialect)
                return mtom(body[: generator.randrange(len(body) - 2)])

            peer.answer, peer.requests = cut_once, []
            result = await self.fetch(peer, manifest(1, 2, 3))
            kept = [number for number in (1, 2, 3) if f"{SERIES}.{number}" not in result.missing]
            self.assertTrue(result.failures and result.missing, dialect)
            self.assertEqual([path.read_bytes() for path in self.on_disk()], files(*kept))
            self.empty()

    async def test_an_instance_that_cuts_every_reply_costs_only_itself(self):
        def cut_at_five(request):
            body = sending(request, request.wishes)
            if image(5) not in body:
                return mtom(body)
            request.wire.send(mtom(body).partition(image(5))[0] + b"DICM")
            return request.wire.close()

        result = await self.fetch(self.posts(cut_at_five), manifest(*range(10)))
        self.assertFailed(result, f"instance {SERIES}.5: the transfer broke", [0, 1, 2, 3, 4, 6, 7, 8, 9])

    async def test_cancelling_leaves_only_whole_files(self):
        opening = head(200, MTOM, Transfer_Encoding="chunked")
        running = self.fetch(
            self.posts(lambda r: opening + chunk(sending(r, r.wishes)[:-60])), manifest(1, 2)
        )
        await until(lambda: self.path(1).exists() and len(self.on_disk()) == 2)
        running.cancel()
        await self.assertFailure(running, CancelledError)
        self.assertEqual(self.on_disk(), [self.path(1)])

    async def test_memory_is_flat(self):
        large = image(1, pixels=bytes(24 << 20))
        for inline in ((), (0,)):
            peer = self.posts()
            running = self.fetch(peer, manifest(1))
            request = await peer.request()
            request.wire.send(mtom(answering(request, [(Wish(), large)], inline=inline)))
            await until(lambda: self.on_disk())
            tracemalloc.start()
            self.addCleanup(tracemalloc.stop)
            await running
            self.assertLess(tracemalloc.get_traced_memory()[1], 8 << 20)
            tracemalloc.stop()
            self.assertEqual(self.path(1).read_bytes(), large)
            self.empty()


class OwnGateway(Rad69Case):
    async def test_from_a_folder_and_across_communities(self):
        (self.folder / "images").mkdir()
        stored = {1: image(1), 2: image(2, syntax=IMPLICIT)}
        for number, data in stored.items():
            (self.folder / f"images/{number}.dcm").write_bytes(data)
        listener = {"soap_path": "/xcai"}
        far = self.gateway({"folder": "images"}, initiating=listener, responding=listener)
        by_soap = {"url": f"https://127.0.0.1:{far.ports['responding']}/xcai", "protocol": "xca-i"}
        nodes = [far] + [
            self.gateway(community=f"2.999.{number}", initiating=listener, communities={COMMUNITY: link})
            for number, link in ((2, by_soap), (3, {"url": far.base()}))
        ]
        for node in nodes:
            endpoint = SimpleNamespace(url=f"https://127.0.0.1:{node.ports['initiating']}/xcai")
            result = await self.fetch(endpoint, manifest(1, 2, 3))
            self.assertFailed(result, f"instance {SERIES}.3: XDSDocumentUniqueIdError", (1, 2))
            self.assertEqual({number: self.path(number).read_bytes() for number in stored}, stored)
            self.empty()
        result = await self.fetch(endpoint, manifest(1), community=None)
        self.assertFailed(result, "XDSMissingHomeCommunityId")


class Batches(SynchronousTestCase):
    def drain(self, counts, answer, size, generator):
        """Return the queue, what came and the number of requests, with up to four at a time."""
        have, running, requests = set(), [], 0
        wanted = [
            WantedInstances(
                PlannedRequest(COMMUNITY, LOCATION, STUDY, f"s{n}"), uids(*range(count), series=n)
            )
            for n, count in enumerate(counts)
        ]
        queue = BatchQueue(wanted, have, size)
        while True:
            while len(running) < 4 and (batch := queue.take()):
                self.assertTrue(0 < len(batch.instances) <= size and have.isdisjoint(batch.keys))
                running.append(batch)
            if not running:
                self.assertFalse(queue.may_grow)
                return queue, {key.instance for key in have}, requests
            batch, requests = running.pop(generator.randrange(len(running))), requests + 1
            came, error = answer(batch.instances)
            have.update(InstanceKey(STUDY, batch.request.series, uid) for uid in came)
            queue.ended(batch, error, "id")

    def test_whatever_the_cap_everything_that_can_come_does(self):
        for seed in range(200):
            generator = random.Random(seed)
            counts = [generator.randint(1, 120) for _ in range(3)]
            every = [uid for n, count in enumerate(counts) for uid in uids(*range(count), series=n)]
            cap, poison = generator.randint(1, 60), generator.choice(every)
            absent = set(generator.sample(every, generator.randrange(len(every)))) - {poison}

            def answer(asked, cap=cap, poison=poison, absent=absent):
                if len(asked) > cap or poison in asked:
                    return (), BatchFailed("fault")
                lacking = {uid: Absence("absent", final=True) for uid in asked if uid in absent}
                error = DocumentsLacking(lacking, len(asked), may_mean_too_many=False) if lacking else None
                return set(asked) - absent, error

            queue, came, requests = self.drain(counts, answer, generator.randint(1, 100), generator)
            self.assertEqual(came, set(every) - absent - {poison}, seed)
            self.assertIn(f"instance {poison}: fault; request id id", queue.failures())
            self.assertLessEqual(requests, len(every) + 60)

    def test_a_source_that_always_fails_gets_few_requests(self):
        def general(asked):
            absences = dict.fromkeys(asked, Absence("error", final=False))
            return (), DocumentsLacking(absences, len(asked), may_mean_too_many=True)

        for answer in (lambda _: ((), BatchFailed("fault")), lambda _: ((), TransferFailed("403")), general):
            queue, _, requests = self.drain([5000] * 3, answer, 100, random.Random(1))
            self.assertLess(requests, 70)
            self.assertEqual(sum("more not asked for" in line for line in queue.failures()), 3)
