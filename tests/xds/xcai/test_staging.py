"""Disks that are slow or fill up, and callers that are slow."""

import os
import threading

from tests.support.dicom import instance, multipart, part
from tests.support.soap import Message, Wish
from tests.support.wire import Firehose, response, settle, until
from tests.xds.xcai.test_bridging import FILES, WISHES, BridgeCase, archive
from xcwado.config.settings import MIB
from xcwado.xds.xcai import staging


async def steady(measure):
    before = None
    while before != (before := measure()):
        for _ in range(3):
            await settle()
    return before


class Disks(BridgeCase):
    def hold_writes(self):
        going, write = threading.Event(), os.pwritev
        self.patch(os, "pwritev", lambda *facts: going.wait(30) and write(*facts))
        self.addCleanup(going.set)
        return going

    async def test_a_slow_disk_pauses_a_large_instance(self):
        source = self.origin()
        self.start(source)
        going = self.hold_writes()
        caller = await self.ask(WISHES[:2])
        await source.request(1)
        asked = next(request for request in source.requests if request.target.endswith("1"))
        hose = Firehose(asked.wire, part(FILES[0])[:-2])
        await until(lambda: self.staging.used > 2 * MIB)
        await hose.blocked()
        self.assertLess(self.staging.used, 4 * MIB)
        going.set()
        await until(lambda: self.staging.used > 4 * MIB)
        caller.reset()
        await until(lambda: not self.staging.used)

    async def test_a_slow_disk_pauses_many_small_ones(self):
        model = instance(uid="1.1000", pixels=bytes(10_000))
        files = {f"1.{n}": model.replace(b"1.1000", b"1.%d" % n) for n in range(1000, 1400)}
        self.start(self.origin(lambda r: response(multipart(files[r.target.rpartition("/")[2]]))))
        going = self.hold_writes()
        caller = await self.ask([Wish(uid) for uid in files])
        await until(lambda: self.staging.used > 2 * MIB)
        self.assertLess(await steady(lambda: self.staging.used), 2.5 * MIB)
        going.set()
        self.assertTrue(Message.of(await caller.reply()).files == sorted(files.values()))

    async def test_what_was_written_before_the_disk_filled_is_sent(self):
        files = [
            instance(uid=wish.uid, pixels=bytes(size))
            for wish, size in zip(WISHES, (9000, 2 * MIB, 9000), strict=True)
        ]
        self.start(self.origin(archive(*files)), limits={"soap_parallel": 1})
        write = os.pwritev
        self.patch(staging, "_SPARED_BYTES", 0)

        def write_and_fill(*facts):
            staging._SPARED_BYTES = 2**70
            return write(*facts)

        self.patch(os, "pwritev", write_and_fill)
        answer = await self.retrieve(WISHES)
        self.assertEqual((answer.files, answer.codes), (files[:1], ["XDSRepositoryOutOfResources"] * 2))
        self.assertIn("nearly full", self.log)
        await until(lambda: not self.staging.used)

    async def test_a_slow_caller_pauses_the_reading_of_a_private_file(self):
        files = [instance(uid=wish.uid, pixels=bytes(12 * MIB)) for wish in WISHES[:2]]
        self.start(self.origin(archive(*files)))
        reads, read = [], os.pread

        def counted(descriptor, size, offset):
            reads.append((size, os.fstat(descriptor)))
            return read(descriptor, size, offset)

        self.patch(os, "pread", counted)
        caller = await self.ask(WISHES[:2])
        await until(lambda: caller.secure)
        caller.pause()
        await until(lambda: reads)
        self.assertLess(await steady(lambda: sum(size for size, _ in reads)), 16 * MIB)
        self.assertEqual((reads[0][1].st_nlink, reads[0][1].st_mode & 0o077), (0, 0))
        caller.reset()
        await until(lambda: not self.staging.used)
        record = await self.node.transfer()
        self.assertEqual((record.outcome, record.patient), (4, "P1"))

    async def test_small_pieces_are_kept_and_read_as_one(self):
        source = self.origin(lambda r: None if r.target.endswith("1") else response(b"", 404))
        self.start(source)
        reads, read = [], os.pread
        self.patch(os, "pread", lambda *facts: reads.append(facts[1]) or read(*facts))
        caller = await self.ask(WISHES[:2])
        await source.request(1)
        wire = next(request.wire for request in source.requests if request.target.endswith("1"))
        reply = response(multipart(FILES[0]))
        for start in range(0, len(reply), 10_000):
            wire.send(reply[start : start + 10_000])
            await settle()
        self.assertEqual((Message.of(await caller.reply()).files, reads), (FILES[:1], [len(FILES[0])]))
