import random
from pathlib import Path

from tests.support.case import GatewayCase
from xcwado.backends.folder.snapshot import PAGE, InstanceSnapshot, InstanceSubset


class Sequences(GatewayCase):
    def test_they_agree_with_lists(self):
        chance = random.Random(1)
        for count in (0, 1, PAGE - 1, PAGE, PAGE + 1, 2 * PAGE, 5 * PAGE + 3):
            records = [(n, "é" * (n % 7), b"\xff", None) for n in range(count)]
            snapshot = InstanceSnapshot(iter(records), tuple, self.folder)
            kept = {record for record in records if chance.random() < 0.7}
            for view, plain in (
                (snapshot, records),
                (InstanceSubset(snapshot, kept.__contains__), sorted(kept)),
            ):
                self.assertEqual((len(view), list(view), view[3::50]), (len(plain), plain, plain[3::50]))
                for position in chance.sample(range(-len(plain), len(plain)), min(len(plain), 20)):
                    self.assertEqual(view[position], plain[position])
                self.assertRaises(IndexError, view.__getitem__, len(plain))
            self.assertEqual(list(self.folder.iterdir()), [])

    def test_a_short_list_needs_no_file(self):
        self.assertEqual(len(InstanceSnapshot([(1,)] * PAGE, tuple, Path("/absent"))), PAGE)
        self.assertRaises(OSError, InstanceSnapshot, [(1,)] * (PAGE + 1), tuple, Path("/absent"))
