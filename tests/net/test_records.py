"""The one module that uses pyOpenSSL's private names, against pyOpenSSL's public calls."""

import contextlib
import random

from OpenSSL import SSL
from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import CA, GATEWAY
from tests.support.wire import ContextFactory
from xcwado.net.records import CHUNK_BYTES, INBOX, TlsProtocolError, TlsRecords


def drained(read):
    pieces = []
    with contextlib.suppress(SSL.WantReadError):
        while True:
            pieces.append(read(1 << 20))
    return b"".join(pieces)


class Bulk(SynchronousTestCase):
    def setUp(self):
        context = ContextFactory(GATEWAY, CA).getContext()
        context.clear_mode(1)  # partial writes, as the gateway does
        ours, self.theirs = SSL.Connection(context, None), SSL.Connection(context, None)
        ours.set_accept_state()
        self.theirs.set_connect_state()
        for sender, receiver in ((self.theirs, ours), (ours, self.theirs)) * 3:
            with contextlib.suppress(SSL.WantReadError):
                sender.do_handshake()
            if data := drained(sender.bio_read):
                receiver.bio_write(data)
        self.records = TlsRecords(ours)
        self.generator = random.Random(8446)

    def arrive(self, data):
        INBOX[: len(data)] = data
        return self.records.decrypt(len(data))

    def test_encrypting_any_sizes(self):
        for sizes in (
            [1],
            [0, 5, 0],
            [16384, 65536, 65537],
            [7, CHUNK_BYTES, 2],
            [3 * CHUNK_BYTES],
            [9000] * 70,
        ):
            pieces = [self.generator.randbytes(size) for size in sizes]
            self.records.encrypt(pieces, sum(sizes), self.theirs.bio_write)
            self.assertEqual(drained(self.theirs.recv), b"".join(pieces))

    def test_decrypting_however_the_records_are_cut(self):
        plain = self.generator.randbytes(6 * CHUNK_BYTES)
        self.theirs.sendall(plain)
        wire, position, found = drained(self.theirs.bio_read), 0, []
        while position < len(wire):
            size = self.generator.choice([1, 16000, 65537, CHUNK_BYTES])
            found.append(self.arrive(wire[position : position + size]))
            position += size
        self.assertEqual({error for _, error in found}, {None})
        self.assertEqual(b"".join(data for data, _ in found), plain)

    def test_data_before_a_close(self):
        self.theirs.send(b"last")
        self.theirs.shutdown()
        data, error = self.arrive(drained(self.theirs.bio_read))
        self.assertEqual((data, type(error)), (b"last", SSL.ZeroReturnError))

    def test_an_altered_record_gives_nothing(self):
        self.theirs.send(b"good")
        self.theirs.send(b"altered")
        wire = drained(self.theirs.bio_read)
        data, error = self.arrive(wire[:-1] + bytes([wire[-1] ^ 1]))
        self.assertEqual((data, type(error)), (b"good", TlsProtocolError))
        self.assertRaises(SSL.Error, self.records.encrypt, [b"x"], 1, self.theirs.bio_write)
