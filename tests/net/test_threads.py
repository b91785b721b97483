import gc
import threading
from pathlib import Path

from twisted.internet.defer import CancelledError

from tests.support.case import GatewayCase
from tests.support.wire import until
from xcwado.net import threads
from xcwado.refusal import Refusal


class Pools(GatewayCase):
    def setUp(self):
        super().setUp()
        self.patch(threads, "IDLE_SECONDS", 0.01)
        self.pool = self.runtime.threads_for(Path("/mount"), "tests", 2)
        self.released, self.entered = threading.Event(), []
        self.addCleanup(self.released.set)

    def hang(self):
        self.entered.append(threading.current_thread())
        self.released.wait()

    async def status_of(self, result):
        return (await self.assertFailure(result, Refusal)).status

    async def test_results_and_errors(self):
        results = [self.pool.run(lambda n=n: n * 2, 5) for n in range(50)]
        self.assertEqual([await each for each in results], list(range(0, 100, 2)))
        await self.assertFailure(self.pool.run(lambda: 1 / 0), ZeroDivisionError)
        self.assertEqual(self.clock.getDelayedCalls(), [])

    async def test_a_stuck_pool_times_out_then_refuses_then_recovers(self):
        results = [self.pool.run(self.hang, 5) for _ in range(6)]
        await until(lambda: len(self.entered) == 2)
        self.assertTrue(all(thread.daemon for thread in self.entered))
        self.clock.advance(5)
        self.assertEqual([await self.status_of(each) for each in results], [504] * 6)
        self.assertAlmostEqual(self.pool.stalled_seconds, 5, places=3)
        self.assertEqual(await self.status_of(self.pool.run(self.hang, 4)), 503)
        self.assertEqual(await self.runtime.threads_for(Path("/other"), "tests", 1).run(lambda: 1, 4), 1)
        self.released.set()
        await until(lambda: not self.pool.busy)
        self.assertEqual((await self.pool.run(lambda: 1, 4), self.pool.stalled_seconds), (1, 0))
        self.assertEqual(len(self.entered), 2)

    async def test_one_stuck_thread_leaves_the_other(self):
        hung = self.pool.run(self.hang, 5)
        await until(lambda: self.entered)
        self.clock.advance(60)
        self.assertEqual((await self.status_of(hung), await self.pool.run(lambda: 1, 5)), (504, 1))

    async def test_progress_puts_off_the_limit(self):
        def work():
            self.entered.append(threading.current_thread())
            while not self.released.wait(0.001):
                self.pool.progressed()

        result = self.pool.run(work, 5)
        await until(lambda: self.entered)
        for _ in range(5):
            self.clock.advance(3)
            await until(lambda: not self.pool.stalled_seconds)
        self.released.set()
        self.assertIsNone(await result)

    async def test_cancelled_work_leaves_the_queue(self):
        *running, queued = (self.pool.run(self.hang) for _ in range(3))
        await until(lambda: len(self.entered) == 2)
        queued.cancel()
        await self.assertFailure(queued, CancelledError)
        self.released.set()
        for each in running:
            await each
        await until(lambda: not self.pool.busy)
        self.assertEqual(len(self.entered), 2)

    async def test_a_pool_lasts_while_it_is_used_or_stuck(self):
        self.pool.run(self.hang)
        await until(lambda: self.entered)
        del self.pool
        gc.collect()
        self.assertTrue(self.runtime.threads_for(Path("/mount"), "tests", 2).busy)
        self.released.set()
        await until(lambda: not self.entered[0].is_alive() and not self.runtime.pools)

    def test_within(self):
        self.assertEqual(threads.call_with_timeout(30, lambda: 1), 1)
        self.assertRaises(ZeroDivisionError, threads.call_with_timeout, 30, lambda: 1 / 0)
        self.assertRaises(TimeoutError, threads.call_with_timeout, 0.01, self.hang)
