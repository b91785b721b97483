"""Reading and rewriting Retry-After."""

import random

from twisted.trial.unittest import SynchronousTestCase

from xcwado.net.retry_after import seconds_to_wait, validated

DATE = b"Sun, 06 Nov 1994 08:49:37 GMT"


class RetryAfter(SynchronousTestCase):
    def test_every_form_of_a_date_becomes_the_preferred_one(self):
        for given in (DATE, b"Sunday, 06-Nov-94 08:49:37 GMT", b"Sun Nov  6 08:49:37 1994", DATE + b" pacs"):
            self.assertEqual(validated(given), DATE)
            self.assertEqual(seconds_to_wait(given.decode(), 784111777 - 9), 9)

    def test_seconds(self):
        self.assertEqual([validated(given) for given in (b"0", b"007")], [b"0", b"7"])

    def test_anything_else_is_dropped(self):
        for given in (b"", b"-1", b"1.5", b"soon", b"\xb2", b"9" * 5000, b"31 Dec 9999 23:59:59 -2300"):
            self.assertIsNone(validated(given), given)

    def test_whatever_passes_is_in_its_final_form(self):
        generator, passed = random.Random(9110), 0
        for _ in range(3000):
            place = generator.randrange(len(DATE))
            damage = bytes(generator.choices(b"0199 ,:-+.\0\xffa", k=generator.randrange(12)))
            if value := validated(DATE[:place] + damage + DATE[place + generator.randrange(9) :]):
                self.assertRegex(value, rb"\A\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT\Z")
                passed += 1
        self.assertGreater(passed, 100)
