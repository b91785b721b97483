import errno
import os
import random
import shutil
import threading
import zlib
from pathlib import Path

from tests.audit.samples import LOOKUP, SEARCH, record
from tests.support.case import GatewayCase
from tests.support.generate import mutated
from tests.support.wire import until
from xcwado.audit import journal
from xcwado.audit.partition import segment_path
from xcwado.audit.spool import Spool, SpoolFull
from xcwado.audit.trail import open_partition
from xcwado.refusal import StartError

SMALL = 256 * 1024


class Spooling(GatewayCase):
    def open(self, name="spool"):
        spool = Spool(self.runtime, open_partition(self.folder / name, "main"), SMALL)
        self.addCleanup(spool.close)
        return spool

    def crash_copy(self, spool, name="copy"):
        shutil.copytree(spool.partition.folder, self.folder / name / "main")
        return self.folder / name / "main"

    async def contents(self, spool):
        found, position = [], spool.partition.start
        while position < spool.partition.end:
            records, position = await spool.read(position, 3000)
            found += records
        return found

    async def patients(self, spool):
        return [stored.event.patient.id for stored in await self.contents(spool)]

    async def test_format_1_keeps_opening(self):
        """The fixture is what the first release wrote. It is never to be regenerated."""
        shutil.copytree(Path(__file__).with_name("spool-v1"), self.folder / "old")
        spool = self.open("old")
        found = await self.contents(spool)
        self.assertEqual(
            [type(stored.event).__name__ for stored in found],
            ["ActivityEvent", "TransferEvent", "SecurityAlert", "TransferEvent"],
        )
        self.assertEqual((found[1], found[3]), (record("finished"), record("interrupted", 8)))
        spool.serve(["tls://arr.example.com"])
        records, _ = await spool.read(spool.cursor("tls://arr.example.com"), 1)
        self.assertEqual(records, [record("finished")])

    async def test_format_2_keeps_opening(self):
        """A withdrawn draft, a search by a user, a folded record and a lookup. Never to be regenerated."""
        shutil.copytree(Path(__file__).with_name("spool-v2"), self.folder / "old")
        expected = [
            SEARCH,
            record("folded", requests=7, since=1_799_999_991.5),
            LOOKUP,
            record("interrupted", 8),
        ]
        self.assertEqual(await self.contents(self.open("old")), expected)

    def test_a_later_format_is_refused_and_left_alone(self):
        path = segment_path(self.folder / "spool/main", 1)
        path.parent.mkdir(parents=True)
        path.write_bytes(b"xcwado-spool 99\nnew")
        self.assertIn("later release", str(self.assertRaises(StartError, self.open)))
        self.assertEqual(list(path.parent.iterdir()), [path])

    def test_it_is_private_and_has_one_owner(self):
        spool = self.open("a/b")
        self.assertEqual({path.stat().st_mode & 0o077 for path in (self.folder / "a").rglob("*")}, {0})
        self.assertIn(
            "another xcwado",
            str(self.assertRaises(StartError, open_partition, spool.partition.folder.parent, "main")),
        )

    async def test_a_draft_outlives_its_segment_and_is_reported_once(self):
        spool = self.open()
        spool.serve(["r"])
        spool.write_draft(spool.reserve(), record("long"))
        for _ in range(200):
            key = spool.reserve()
            spool.write_draft(key, record("short", 8))
            spool.commit(key, record("short"))
        spool.confirm("r", spool.partition.end)
        await spool.flush()
        self.assertEqual(
            (len(list(spool.partition.folder.glob("*.log"))), spool.partition.current > 3), (1, True)
        )
        self.crash_copy(spool)
        successor = self.open("copy")
        self.crash_copy(successor, "again")
        for later in (successor, self.open("again")):
            self.assertEqual((await self.patients(later)).count("long"), 1)
            self.assertEqual({stored.event.outcome for stored in await self.contents(later)}, {0})

    async def test_a_crash_at_any_byte_loses_nothing_that_was_written(self):
        spool = self.open()
        key = spool.reserve()
        spool.write_draft(key, record("draft"))
        drafted = spool.partition.end.offset
        spool.commit(key, record("final"))
        for size in (*range(drafted, spool.partition.end.offset, 37), spool.partition.end.offset - 1):
            os.truncate(segment_path(self.crash_copy(spool, f"cut{size}"), 1), size)
            expected = "final" if size == spool.partition.end.offset - 1 else "draft"
            self.assertEqual(await self.patients(self.open(f"cut{size}")), [expected])

    async def test_a_crash_while_starting_a_segment(self):
        spool = self.open()
        spool.write_draft(spool.reserve(), record("draft"))
        segment_path(self.crash_copy(spool), 2).write_bytes(journal.HEADER[:5])
        self.assertEqual(await self.patients(self.open("copy")), ["draft"])

    async def test_a_short_write_spoils_only_its_own_line_and_is_made_good(self):
        spool, write = self.open(), os.write
        patch = self.patch(os, "write", lambda file, data: write(file, data[:50]))
        spool.add(record("first"))
        patch.restore()
        self.assertRaises(SpoolFull, spool.reserve)
        spool.add(record("second"))
        await spool.flush()
        spool.commit(spool.reserve(), record("third"))
        self.assertEqual(await self.patients(spool), ["second", "first", "third"])

    async def test_flushed_within_a_second_and_off_the_reactor(self):
        spool, threads = self.open(), []
        self.patch(os, "fsync", lambda _file: threads.append(threading.current_thread()))
        spool.add(record())
        self.clock.advance(1)
        await until(lambda: threads)
        self.assertNotIn(threading.main_thread(), threads)

    async def test_a_failed_flush_refuses_transfers_until_one_succeeds(self):
        spool = self.open()

        def broken(_file):
            raise OSError(errno.EIO, "Input/output error")

        patch = self.patch(os, "fsync", broken)
        spool.add(record())
        for _ in range(2):
            await spool.flush()
            self.assertIn("Input/output", str(self.assertRaises(SpoolFull, spool.reserve)))
        patch.restore()
        await spool.flush()
        self.assertEqual(spool.obstacle, "")

    async def test_the_slowest_repository_decides_what_is_kept(self):
        spool = self.open()
        spool.serve(["fast", "slow"])
        while not spool.obstacle:
            spool.commit(spool.reserve(), record())
        spool.confirm("fast", spool.partition.end)
        await spool.flush()
        self.assertEqual((spool.backlog("fast"), spool.backlog("slow")), (0, spool.partition.size))
        self.assertRaises(SpoolFull, spool.reserve)
        spool.confirm("slow", spool.partition.end)
        await spool.flush()
        self.assertEqual(spool.obstacle, "")

    def test_a_damaged_line_whose_checksum_is_right_is_counted(self):
        for entry in (b"", b"F", b"F 1", b"D 1", b"W", b'F 1 {"origin":{"host":"\xff"}}'):
            data = b"%08x %b\n" % (zlib.crc32(entry), entry) + journal.final(0, record())
            self.assertEqual(journal.records(data), ([record()], 1), entry)
            self.assertEqual(journal.finalize_drafts([data]), [], entry)

    def test_damage_never_invents_a_record(self):
        generator = random.Random(1)
        originals = [record(f"P{number}") for number in range(9)]
        data = b"".join(journal.final(0, original) for original in originals)
        for _ in range(500):
            found, _damaged = journal.records(mutated(generator, data, [b"\n", b" F ", b"\0" * 9]))
            self.assertEqual([stored for stored in found if stored not in originals], [])
            self.assertGreaterEqual(len(found), 1)
