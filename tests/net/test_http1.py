import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated, pieces
from xcwado.config.settings import Limits
from xcwado.net.http1 import BodyReader, MalformedReply, ReplyReader, RequestReader

REQUEST = b"GET /a?b HTTP/1.1\r\nHost: h\r\nAccept: a/b\r\nACCEPT:  c/d \r\n\r\n"
CHUNKED = (
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3;x=y\r\none\r\n3\r\ntwo\r\n0\r\nT: 1\r\n\r\n"
)
SIZED = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nonetwo"
WORDS = [b"\r\n", b"\n", b" ", b":", b"\0", b"Content-Length: 5\r\n", b"-1", b"f" * 20]


def requests(chunks):
    reader, heads = RequestReader(), []
    for data in chunks:
        reader.feed(data)
        while head := reader.next(Limits()):
            heads.append(head._replace(fault=head.fault and head.fault.status))
            if head.fault:
                return heads
    return heads


def reply(chunks):
    reader, body = ReplyReader(1000), b""
    for data in chunks:
        body += reader.feed(data)
        if reader.complete:
            break
    return reader, body


class Requests(SynchronousTestCase):
    def test_fields(self):
        first, second = requests([REQUEST + b"\r\n" + REQUEST])
        self.assertEqual(first, second)
        self.assertEqual(
            first[:5], (b"GET", b"/a?b", b"HTTP/1.1", {b"host": [b"h"], b"accept": [b"a/b", b"c/d"]}, True)
        )

    def test_chunking_never_changes_the_outcome_and_no_value_can_split_a_header(self):
        generator = random.Random(9112)
        for _ in range(3000):
            data = mutated(generator, REQUEST * 2, WORDS)
            heads = requests([data])
            self.assertEqual(requests(pieces(generator, data, 9)), heads, data)
            for head in heads:
                self.assertNotRegex(head.target + b"".join(map(b"".join, head.fields.values())), rb"[\r\n\0]")


class Replies(SynchronousTestCase):
    def test_at_every_split(self):
        for data in (CHUNKED, SIZED):
            for at in range(1, len(data)):
                reader, body = reply([data[:at], data[at:]])
                self.assertEqual((body, reader.complete, reader.reusable), (b"onetwo", True, True))
                self.assertFalse(reply([data[:at]])[0].complete)

    def test_doubtful_framing(self):
        for lines in (
            b"Content-Length: 1\r\nContent-Length: 2",
            b"Content-Length: 1\r\nTransfer-Encoding: chunked",
            b"Content-Length: -1",
            b"Content-Length: 1, 1",
            b"Content-Length : 1",
            b"Content-Length: 1\r\n 0",
            b"X: a\nContent-Length: 1",
            b"X: a\rContent-Length: 1",
            b"Content-Length: " + b"9" * 20,
            b"Transfer-Encoding: gzip, chunked",
        ):
            self.assertRaises(MalformedReply, reply, [b"HTTP/1.1 200 OK\r\n%b\r\n\r\n" % lines])

    def test_nothing_is_endless(self):
        self.assertRaises(MalformedReply, reply, [b"HTTP/1.1 100 Continue\r\n\r\n"] * 50)
        self.assertRaises(MalformedReply, reply, [CHUNKED[:-2], *[b"T: 1\r\n"] * 200])

    def test_connection_close_is_not_reused(self):
        self.assertFalse(reply([SIZED.replace(b"OK", b"OK\r\nConnection: Close")])[0].reusable)

    def test_only_malformed_is_raised(self):
        generator = random.Random(200)
        refused = 0
        for _ in range(4000):
            try:
                reply(pieces(generator, mutated(generator, generator.choice((CHUNKED, SIZED)), WORDS)))
            except MalformedReply:
                refused += 1
        self.assertTrue(1000 < refused < 4000, refused)


class RequestBodies(SynchronousTestCase):
    def read(self, chunks):
        reader = BodyReader.of_request({b"transfer-encoding": [b"chunked"]}, 1000)
        return b"".join(map(reader.feed, chunks)), reader.complete, reader.reusable

    def test_at_every_split(self):
        data = b"3;a=b\r\nabc\r\n1\r\nd\r\n0\r\nTrailer: x\r\n\r\n"
        for cut in range(len(data)):
            self.assertEqual(self.read([data[:cut], data[cut:]]), (b"abcd", True, True))
            self.assertFalse(self.read([data[:cut]])[1])

    def test_what_follows_is_never_part_of_it(self):
        whole = b"1\r\na\r\n0\r\n\r\n"
        for rest in (b"P", b"POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\nb", b"HTTP/1.1 200 OK\r\n"):
            self.assertEqual(self.read([whole + rest]), (b"a", True, False))
        self.assertRaises(
            MalformedReply, self.read, [whole + b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nb"]
        )
