import io
import random
import zipfile
import zlib
from unittest import mock

from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import GatewayCase, url
from tests.support.dicom import CT, instance, multipart, part
from tests.support.generate import pieces
from tests.support.wire import CHUNKED, chunk, response, until
from xcwado.dicomweb.zipping import ZipWriter

ZIP = "Accept: application/zip"
FILES = [instance(pixels=bytes(range(256)) * 900), instance(uid="1.2.3.1.2")]


def entries(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


class Replies(GatewayCase):
    async def test_a_study(self):
        source = self.origin(response(multipart(*FILES)))
        node = self.gateway(source)
        reply = await node.get(None, ZIP)
        self.assertEqual(reply.headers["Content-Type"], "application/zip")
        self.assertEqual(entries(reply.body), {"000001.dcm": FILES[0], "000002.dcm": FILES[1]})
        self.assertEqual(
            source.requests[0].headers["Accept"],
            'multipart/related; type="application/dicom"; transfer-syntax=*',
        )
        record = await node.transfer()
        self.assertEqual((record.patient, record.counts, record.outcome), ("P1", {CT: 2}, 0))

    async def test_from_a_link_with_a_transfer_syntax(self):
        source = self.origin(response(FILES[0], content_type="application/dicom"))
        link = url("/studies/1/series/2?accept=application/zip;transfer-syntax=1.2.840.10008.1.2.1&x=1")
        reply = await self.gateway(source).get(link, "Accept: text/html, */*;q=0.8")
        self.assertEqual(list(entries(reply.body).values()), FILES[:1])
        self.assertEqual(source.requests[0].target, "/dicom-web/studies/1/series/2?x=1")
        self.assertIn("transfer-syntax=1.2.840.10008.1.2.1", source.requests[0].headers["Accept"])

    async def test_the_parameter_is_read_as_every_backend_reads_it(self):
        source = self.origin(response(FILES[0], content_type="application/dicom"))
        reply = await self.gateway(source).get(url("/studies/1?x=1&%41ccept=application/zip"), "Accept: */*")
        self.assertEqual(list(entries(reply.body).values()), FILES[:1])
        self.assertEqual(source.requests[0].target, "/dicom-web/studies/1?x=1")

    async def test_a_second_choice_is_not_taken(self):
        node = self.gateway(self.origin(response(multipart(*FILES))))
        reply = await node.get(None, "Accept: application/zip;q=0.5, multipart/related")
        self.assertEqual(reply.payloads, FILES)

    async def test_a_cut_one_does_not_open(self):
        source = self.origin(CHUNKED + chunk(multipart(*FILES)))
        caller = await self.gateway(source).ask(None, ZIP)
        await until(lambda: b"000002" in caller.received)
        source.wires[0].close()
        reply = await caller.reply()
        self.assertBroken(reply)
        self.assertRaises(zipfile.BadZipFile, entries, reply.body)

    async def test_a_partial_study_says_so_inside(self):
        reply = await self.gateway(self.origin(response(multipart(*FILES), 206))).get(None, ZIP)
        self.assertEqual((reply.status, list(entries(reply.body))[-1]), (206, "INCOMPLETE.txt"))

    async def test_an_encoded_part_is_not_passed_off_as_a_file(self):
        body = part(b"QUJD", b"Content-Transfer-Encoding: base64\r\n") + b"--B--"
        self.assertRefused(await self.gateway(self.origin(response(body))).get(None, ZIP), 502, "encoding")


class Sparse(io.RawIOBase):
    """A file that keeps only the pieces that are not all zeros."""

    def __init__(self):
        self.kept, self.size, self.position = [], 0, 0

    def append(self, *written):
        for piece in written:
            if len(piece) < 1000:
                self.kept.append((self.size, bytes(piece)))
            self.size += len(piece)

    def seek(self, offset, whence=0):
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def read(self, size=-1):
        start = self.position
        self.position = self.size if size < 0 else min(start + size, self.size)
        data = bytearray(self.position - start)
        for at, piece in self.kept:
            if start - len(piece) < at < self.position:
                wanted = piece[max(start - at, 0) : self.position - at]
                data[max(at - start, 0) : max(at - start, 0) + len(wanted)] = wanted
        return bytes(data)


class Writing(SynchronousTestCase):
    def setUp(self):
        self.writer = ZipWriter((2026, 1, 2, 3, 4, 6))

    def entry(self, name, chunks):
        written = [self.writer.begin(name)]
        for data in chunks:
            written += self.writer.add(memoryview(data))
        return [*written, self.writer.end()]

    def test_any_sizes(self):
        generator = random.Random(64)
        files = {str(size): generator.randbytes(size) for size in (0, 1, 65534, 65535, 65536, 200_000)}
        written = [
            p for name, data in files.items() for p in self.entry(name, pieces(generator, data, 150_000))
        ]
        self.assertEqual(entries(b"".join(written + self.writer.finish())), files)

    def test_more_entries_than_sixteen_bits_count(self):
        written = [piece for number in range(66_000) for piece in self.entry(str(number), [b"x"])]
        with zipfile.ZipFile(io.BytesIO(b"".join(written + self.writer.finish()))) as archive:
            self.assertEqual((len(archive.namelist()), archive.read("65999")), (66_000, b"x"))

    def test_past_four_gigabytes(self):
        file = Sparse()
        with mock.patch.object(zlib, "crc32", return_value=0):  # only to save seconds; it is not read back
            file.append(*self.entry("large", [bytes(0xFFFF * 1100)] * 60))
        file.append(*self.entry("after", [b"text"]), *self.writer.finish())
        with zipfile.ZipFile(file) as archive:
            self.assertEqual(archive.getinfo("large").file_size, 0xFFFF * 66_000)
            self.assertEqual(archive.read("after"), b"text")
