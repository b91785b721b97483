import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.dicom import multipart
from tests.support.generate import mutated, pieces
from xcwado.dicomweb.multipart import MultipartError, MultipartReader


class Parts:
    def __init__(self):
        self.headers, self.payloads, self.ended = [], [], 0

    def part_began(self, headers):
        self.headers.append(list(headers))
        self.payloads.append(b"")

    def part_data(self, data, start, end):
        self.payloads[-1] += data[start:end]

    def part_ended(self):
        self.ended += 1


def read(chunks, limit=100, boundary=b"B"):
    reader, parts = MultipartReader(boundary, limit), Parts()
    for data in chunks:
        reader.feed(data, parts)
    reader.finish(parts)
    assert parts.ended == len(parts.payloads)
    return parts


def outcome(chunks):
    try:
        parts = read(chunks)
    except MultipartError:
        return None
    return parts.headers, parts.payloads


class Reading(SynchronousTestCase):
    def assertAtEverySplit(self, body, payloads):
        for at in range(len(body) + 1):
            self.assertEqual(read([body[:at], body[at:]]).payloads, payloads, at)
        self.assertEqual(read(body[i : i + 1] for i in range(len(body))).payloads, payloads)

    def test_payloads_that_end_like_a_delimiter(self):
        payloads = [
            b"a\r",
            b"b\n",
            b"c-",
            b"",
            b"\r\n",
            b"\r\n--",
            b"\r\n--Bx\r\n--B-x\r\n--B--x",
            b"\n--B\n",
        ]
        self.assertAtEverySplit(multipart(*payloads), payloads)

    def test_line_feeds_keep_a_final_carriage_return(self):
        self.assertAtEverySplit(b"--B\nA: b\n\none\r\n--B\n\ntwo\n--B--", [b"one\r", b"two"])

    def test_preamble_padding_and_epilogue(self):
        self.assertAtEverySplit(b"x --B\r\n--B \t\r\n\r\none\r\n--B-- \r\nbye", [b"one"])

    def test_an_empty_part_with_no_line_of_its_own(self):
        self.assertAtEverySplit(b"--B\r\nA: b\r\n\r\n--B\r\n\r\nx\r\n--B--", [b"", b"x"])

    def test_headers(self):
        parts = read([b"--B\r\nContent-TYPE :a/b;\r\n\tc=d \r\nEmpty:\r\n\r\n\r\n--B--"])
        self.assertEqual(parts.headers, [[(b"content-type", b"a/b; c=d"), (b"empty", b"")]])
        for bad in (b"no colon", b"A: b\rInjected: c", b"A: \0"):
            self.assertRaises(MultipartError, read, [b"--B\r\n%b\r\n\r\n\r\n--B--" % bad])

    def test_header_limit(self):
        body = b"--B\r\nA: %b\r\n\r\n\r\n--B--"
        self.assertEqual(read([body % (b"x" * 95)]).payloads, [b""])
        self.assertRaises(MultipartError, read, [body % (b"x" * 96)])

    def test_an_endless_preamble(self):
        for boundary in (b"B", b"'B'"):
            self.assertRaises(MultipartError, MultipartReader(boundary, 100).feed, bytes(2 << 20), Parts())

    def test_the_body_shows_whether_apostrophes_belong_to_the_boundary(self):
        for used, other in ((b"B", b"'B'"), (b"'B'", b"B")):
            payloads = [b"one", b"\r\n--%b\r\n" % other]
            body = b"\r\n" + multipart(*payloads, boundary=used)
            for at in range(len(body)):
                self.assertEqual(read([body[:at], body[at:]], boundary=b"'B'").payloads, payloads)

    def test_thousands_of_parts_with_nothing_in_them_are_refused(self):
        self.assertEqual(len(read([multipart(*[bytes(30)] * 5000)]).payloads), 5000)
        after_a_large_one = multipart(bytes(1 << 20)).replace(b"--B--", b"--B\r\n\r\n\r\n" * 5000 + b"--B--")
        self.assertRaises(MultipartError, read, [after_a_large_one])

    def test_no_prefix_is_whole(self):
        body = multipart(b"one", b"two")[:-2]
        self.assertEqual([size for size in range(len(body) + 1) if outcome([body[:size]])], [len(body)])

    def test_chunking_never_changes_the_outcome(self):
        generator = random.Random(2046)
        words = [b"\r\n", b"\n", b"--B", b"--", b"\r\n--B\r\n", b"\r\n--B--", b" ", b"\r"]
        whole = 0
        for _ in range(4000):
            body = mutated(generator, multipart(b"first payload", b"second"), words)
            expected = outcome([body])
            whole += expected is not None
            self.assertEqual(outcome(pieces(generator, body, 7)), expected, body)
        self.assertGreater(whole, 500)
