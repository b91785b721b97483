"""Undoing a Content-Encoding, a little at a time."""

import gzip
import random
import zlib

from twisted.trial.unittest import SynchronousTestCase

from tests.backends.test_search_cursor import Turns
from tests.support.generate import pieces
from xcwado.backends.content_encoding import Inflater
from xcwado.inflate import STEP_BYTES, Decompressor


class Ends:
    """Both the source and the sink. Each piece takes `cost` seconds."""

    def __init__(self, cost=0):
        self.turns, self.cost = Turns(), cost
        self.paused = self.stopped = self.whole = False
        self.refusal = None
        self.by_turn = {}
        self.inflater = Inflater(self.turns, self, self, "the source")

    def deliver(self, chunks):
        async def work():
            for number, data in enumerate(chunks, 1):
                while self.paused and not self.stopped:
                    self.turns.count += 1
                    self.turns.advance(1)
                self.inflater.feed(data, number == len(chunks))

        self.turns.run(work()).addErrback(lambda failure: failure.raiseException())
        return b"".join(self.by_turn.values())

    def reply_data(self, data, last):
        self.by_turn[self.turns.count] = self.by_turn.get(self.turns.count, b"") + data
        self.turns.rightNow += self.cost
        self.whole = last

    def reply_failed(self, refusal):
        self.refusal = refusal

    def pauseProducing(self):
        self.paused = True

    def resumeProducing(self):
        self.paused = False

    def stopProducing(self):
        self.stopped = True


class Inflating(SynchronousTestCase):
    def test_any_members_in_any_chunks(self):
        generator = random.Random(1952)
        for _ in range(60):
            sizes = generator.choices([0, 1, STEP_BYTES, 3 * STEP_BYTES + 1, 40 * STEP_BYTES], k=3)
            members = [generator.choice([bytes, generator.randbytes])(size) for size in sizes]
            packed, ends = b"".join(gzip.compress(member, 1) for member in members), Ends()
            self.assertEqual(ends.deliver(list(pieces(generator, packed, 70_000))), b"".join(members))
            self.assertEqual((ends.whole, ends.refusal), (True, None))
            self.assertEqual(b"".join(Decompressor().pieces(packed, 50_000)), b"".join(members))

    def test_a_body_that_is_cut_or_damaged_is_never_whole(self):
        packed = gzip.compress(b"[{},{}]")
        for bad in (*(packed[:size] for size in range(len(packed))), packed + b"\x1f", packed + b"junk"):
            ends = Ends()
            ends.deliver([bad])
            self.assertEqual((ends.whole, ends.refusal.status, ends.stopped), (False, 502, True))

    def test_a_turn_ends_sooner_where_the_sink_is_slow(self):
        for cost, steps in ((0, 32), (0.1, 1)):
            ends = Ends(cost)
            ends.deliver([zlib.compress(b"{}," * 1_000_000)])
            self.assertEqual((max(map(len, ends.by_turn.values())), ends.whole), (steps * STEP_BYTES, True))

    def test_members_that_give_nothing_take_turns_too(self):
        ends = Ends()
        ends.deliver([gzip.compress(b"") * 3200])
        self.assertGreaterEqual(ends.turns.count, 99)
        self.assertTrue(ends.whole)

    def test_an_error_in_a_later_turn_fails_the_reply(self):
        ends = Ends()
        ends.inflater.feed(zlib.compress(bytes(1 << 22)), True)
        ends.cost = None
        ends.turns.advance(1)
        self.assertEqual((ends.refusal.status, ends.stopped, ends.turns.calls), (500, True, []))
