"""The memory that pictures and decoded frames share."""

import errno
import threading
from types import SimpleNamespace

from PIL import Image
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.task import Clock, deferLater
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.formats import OCTETS, related
from tests.backends.folder.odd import (
    COLUMNS,
    GREY,
    GREY_RLE,
    JPEG,
    PIXELS,
    RLE,
    ROWS,
    SERIES,
    OddCase,
    fragments,
    one,
    saved,
    stored,
)
from tests.backends.folder.pictures import levels
from tests.backends.folder.representations.test_contradictions import RED, colour
from tests.support.wire import until
from xcwado.backends import budget as budget_module
from xcwado.backends.budget import DecodingBudget, DecodingLease
from xcwado.backends.folder.representations import chunks, pictures
from xcwado.config.settings import MIB, Limits
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.reader import DataSet
from xcwado.net.runtime import Deadline
from xcwado.refusal import Refusal

COMPRESSED = stored(1, {PIXELS: fragments(GREY_RLE)}, RLE)
NEED_MEMORY = (
    ("/rendered", None),
    ("/thumbnail", None),
    ("/frames/1", related(OCTETS)),
    ("/pixeldata", OCTETS),
    ("", None),
)


class Loans(SynchronousTestCase):
    def setUp(self):
        self.budget, self.clock = DecodingBudget(10), Clock()

    def take(self, count, pool=None):
        """In a pool of its own, unless one is named."""
        lease = DecodingLease(self.budget, pool or object(), self.clock)
        return lease, Deferred.fromCoroutine(lease.acquire(count, 30))

    def slow_reader(self, count):
        lease, _ = self.take(count)
        lease.keep(count, thread=False)
        return lease

    def test_in_order_of_asking(self):
        (first, _), (second, early), (third, late) = self.take(8), self.take(5), self.take(1)
        self.assertNoResult(late)
        first.keep(5, thread=True)
        self.successResultOf(early)
        self.assertNoResult(late)
        first.close()
        self.successResultOf(late)
        self.assertEqual(self.budget.leased, 6)
        second.close()
        third.close()
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_small_ones_pass_large_ones_until_they_alone_are_in_the_way(self):
        self.budget.size = 320
        (first, _), (_, large) = self.take(100), self.take(310)
        small = [self.take(10) for _ in range(2)]
        self.assertEqual([taken.called for _, taken in small], [True, True])
        first.close()
        _, late = self.take(10)
        self.assertNoResult(late)
        small[0][0].close()
        self.successResultOf(large)

    def test_one_that_waits_for_a_slow_reader_is_passed_over(self):
        self.slow_reader(2)
        (_, first), (_, second) = self.take(9), self.take(4)
        self.assertNoResult(second)
        self.clock.advance(2)
        self.successResultOf(second)
        self.clock.advance(28)
        self.failureResultOf(first, Refusal)
        self.assertEqual((self.budget.leased, self.clock.getDelayedCalls()), (6, []))

    def test_so_is_one_that_waits_for_very_long_work(self):
        _, _, (_, second) = self.take(2), self.take(9), self.take(4)
        self.clock.advance(9)
        self.assertNoResult(second)
        self.clock.advance(1)
        self.successResultOf(second)

    def test_the_next_in_line_is_not_passed_over_with_it(self):
        self.slow_reader(2)
        self.clock.advance(2)
        _, (running, _), (_, second), (_, third) = self.take(9), self.take(3), self.take(7), self.take(3)
        self.assertNoResult(third)
        running.close()
        self.successResultOf(second)

    def test_a_stream_of_lesser_requests_does_not_keep_the_first_waiting(self):
        self.successResultOf(self.ask_among_others(working=True))

    def test_nor_does_a_stream_of_slow_readers(self):
        self.successResultOf(self.ask_among_others(working=False))

    def ask_among_others(self, working):
        async def hold_again_and_again(delay):
            await deferLater(self.clock, delay)
            while True:
                lease, taken = self.take(2)
                await taken
                lease.keep(2, thread=working)
                await deferLater(self.clock, 4)
                lease.close()

        for delay in range(4):
            Deferred.fromCoroutine(hold_again_and_again(delay))
        self.clock.pump([0.5] * 7)
        _, large = self.take(9)
        self.clock.pump([0.5] * 20)
        return large

    def test_those_who_wait_for_a_thread_keep_nothing_from_other_pools(self):
        running = [self.take(1, "hung")[0] for _ in range(4)]
        (_, fifth), (_, other) = self.take(1, "hung"), self.take(6)
        self.assertNoResult(fifth)
        self.successResultOf(other)
        running[0].keep(0, thread=True)
        self.assertNoResult(fifth)
        running[0].keep(0, thread=False)
        self.successResultOf(fifth)

    def test_those_who_wait_for_memory_leave_threads_to_others(self):
        self.budget.size = 320
        self.take(100)
        large = [self.take(300, "folder")[1] for _ in range(5)]
        later = [self.take(10, "folder")[1] for _ in range(4)]
        self.assertEqual([each.called for each in large + later], [False] * 5 + [True] * 3 + [False])

    def test_leaving_the_queue(self):
        _, (leaving, left), (_, late) = self.take(8), self.take(5), self.take(5)
        leaving.close()
        self.failureResultOf(left, CancelledError)
        self.clock.advance(30)
        self.assertEqual((self.failureResultOf(late, Refusal).value.status, self.budget.leased), (503, 8))

    def test_a_long_queue_of_those_who_give_back_at_once(self):
        first, _ = self.take(10)
        for _ in range(2000):
            lease, taken = self.take(10)
            taken.addCallback(lambda _, lease=lease: lease.close())
        first.close()
        self.assertEqual((self.budget.leased, self.budget.waiting), (0, 0))


class Contention(SynchronousTestCase):
    def test_a_request_gets_both_memory_and_a_thread_while_others_keep_each_busy(self):
        for clients, seconds in ((6, 0.05), (8, 1.5), (14, 0.5)):
            self.assertLess(self.ask_among(clients, seconds), 6)

    def ask_among(self, clients, frame_seconds):
        """The wait for 40 MiB in a folder that is busy with frames, while another's pictures take memory."""
        clock, limits = Clock(), Limits()
        budget, deadline = DecodingBudget(limits.decoding_bytes), Deadline(clock, self.fail)

        def pool(seconds):
            def in_thread(work):
                chunk = work()
                return deferLater(clock, 0 if chunk is None else seconds, lambda: chunk)

            return SimpleNamespace(threads=object(), clock=clock, in_thread=in_thread)

        async def ask(runtime, megabytes, delay, until):
            await deferLater(clock, delay)
            while True:
                pieces = iter([MemoryClaim(megabytes * MIB), b"x", MemoryClaim(0)])
                await chunks.ChunkReader(runtime, limits, budget, pieces).next(deadline, 60)
                if clock.seconds() > until:
                    return clock.seconds() - delay

        frames, pictures = pool(frame_seconds), pool(0.5)
        for number, (runtime, megabytes) in enumerate([(frames, 3)] * clients + [(pictures, 240)] * 4):
            Deferred.fromCoroutine(ask(runtime, megabytes, number * 0.13, until=15))
        asked = Deferred.fromCoroutine(ask(frames, 40, 3, until=0))
        clock.pump([0.01] * 2200)
        self.assertEqual((budget.leased, budget.waiting), (0, 0))
        return self.successResultOf(asked)


class Requests(OddCase):
    async def budget(self):
        """The node's own, as a first request shows it."""
        seen, real = [], chunks.ChunkReader.__init__

        def noting(this, runtime, limits, budget, pieces):
            seen.append(budget)
            real(this, runtime, limits, budget, pieces)

        self.patch(chunks.ChunkReader, "__init__", noting)
        await self.get(f"{one(1)}/metadata")
        return seen[0]

    def borrow(self, budget, count):
        lease = DecodingLease(budget, object(), self.clock)
        self.successResultOf(lease.acquire(count, 1))
        return lease

    async def test_they_queue_and_plain_reads_do_not(self):
        self.shelve(COMPRESSED, stored(2))
        budget = await self.budget()
        for tail, accept in NEED_MEMORY:
            lease = self.borrow(budget, budget.size)
            waiting = Deferred.fromCoroutine(self.get(one(1) + tail, accept))
            await until(lambda: budget.waiting)
            self.assertEqual((await self.get(f"{one(2)}/frames/1")).payloads, [GREY])
            self.assertNoResult(waiting)
            lease.close()
            self.assertEqual(((await waiting).status, budget.leased), (200, 0))

    async def test_a_long_wait_is_a_503(self):
        self.shelve(COMPRESSED, queue_seconds=2)
        budget = await self.budget()
        self.borrow(budget, budget.size)
        waiting = Deferred.fromCoroutine(self.get(f"{one(1)}/rendered"))
        await until(lambda: budget.waiting)
        self.clock.advance(2)
        reply = await waiting
        self.assertRefused(reply, 503, "busy")
        self.assertEqual((reply.headers["Retry-After"], budget.leased), ("5", budget.size))

    async def test_a_photograph_fits_the_default(self):
        packed = saved(Image.new("RGB", (6000, 4000), RED), "JPEG")
        self.shelve(stored(1, colour(b"YBR_FULL_422", fragments(packed)) | {ROWS: 4000, COLUMNS: 6000}, JPEG))
        budget = await self.budget()
        self.borrow(budget, budget.size // 4)
        reply = await self.get(f"{one(1)}/thumbnail", "image/png")
        self.assertEqual(reply.status, 200)
        self.assertLessEqual(abs(levels(reply.body) - RED).max(), 3)

    async def test_more_than_the_budget_runs_alone_but_for_small_ones(self):
        self.shelve(stored(1), decoding_bytes="1 MiB")
        budget = await self.budget()
        self.borrow(budget, budget.size // 32)
        lease = self.borrow(budget, 1)
        waiting = Deferred.fromCoroutine(self.get(f"{one(1)}/rendered?viewport=1200,1200", "image/png"))
        await until(lambda: budget.waiting or waiting.called)
        self.assertNoResult(waiting)
        lease.close()
        self.assertEqual(levels((await waiting).body).shape, (1200, 1200))
        self.assertEqual(budget.leased, budget.size // 32)

    def block(self, owner, name):
        """Calls wait until the event is set. The list has one entry for each."""
        going, calls, real = threading.Event(), [], getattr(owner, name)
        self.patch(owner, name, lambda *given: calls.append(1) or (going.wait() and real(*given)))
        self.addCleanup(going.set)
        return going, calls

    async def test_a_read_that_hangs_gives_its_memory_back(self):
        self.shelve(COMPRESSED, stored(2))
        budget = await self.budget()
        answering, hung = self.block(DataSet, "pieces")
        for number, (tail, accept) in [*((1, asked) for asked in NEED_MEMORY), (2, NEED_MEMORY[0])]:
            answering.clear()
            hung.clear()
            waiting = Deferred.fromCoroutine(self.get(one(number) + tail, accept))
            await until(lambda: hung)
            self.assertGreater(budget.leased, 0)
            self.clock.pump([1, 1])
            self.assertEqual(budget.leased, 0)
            lease = self.borrow(budget, budget.size)
            answering.set()
            await until(lambda: budget.waiting)  # it does not go on without the memory
            lease.close()
            self.assertEqual(((await waiting).status, budget.leased), (200, 0))

    async def test_those_who_wait_for_a_hung_thread_hold_no_memory(self):
        self.patch(budget_module, "_DECODING_THREADS", 1)
        self.shelve(stored(1))
        budget = await self.budget()
        answering, hung = self.block(DataSet, "pieces")
        waiting = [Deferred.fromCoroutine(self.get(f"{one(1)}/rendered")) for _ in range(3)]
        await until(lambda: hung and budget.waiting == 2)
        self.clock.pump([1, 1])
        self.assertEqual(budget.leased, 0)
        answering.set()
        self.assertEqual([(await each).status for each in waiting], [200] * 3)

    async def test_slow_computing_keeps_its_memory(self):
        self.shelve(stored(1))
        budget = await self.budget()
        going, calls = self.block(pictures, "encode_picture")
        waiting = Deferred.fromCoroutine(self.get(f"{one(1)}/rendered"))
        await until(lambda: calls)
        self.clock.pump([1] * 5)
        self.assertGreater(budget.leased, 0)
        going.set()
        self.assertEqual(((await waiting).status, budget.leased), (200, 0))

    async def test_what_could_never_fit(self):
        large = {ROWS: 2048, COLUMNS: 1024, PIXELS: fragments(GREY_RLE)}
        self.shelve(stored(1), stored(2, large, RLE), decoding_bytes="1 MiB")
        self.assertRefused(await self.get(f"{one(1)}/rendered?viewport=2000,2000"), 406, "decoding_bytes")
        for tail, accept in NEED_MEMORY:
            self.assertRefused(await self.get(one(2) + tail, accept), 406, "decoding_bytes")
        self.assertEqual((await self.get(f"{SERIES}/rendered")).status, 206)

    async def test_the_file_is_not_blamed_and_the_memory_comes_back(self):
        self.shelve(stored(1), stored(2))
        budget = await self.budget()
        for error, status in ((MemoryError(), 503), (OSError(errno.EMFILE, "files"), 503), (KeyError(), 500)):

            def fail(*_, error=error):
                raise error

            self.patch(pictures, "encode_picture", fail)
            reply = await self.get(f"{SERIES}/rendered")
            self.assertEqual((reply.status, "damaged" in reply.text, budget.leased), (status, False, 0))
