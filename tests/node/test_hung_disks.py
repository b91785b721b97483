"""A disk that hangs fails what needs it, and nothing else."""

import gc
import re
import threading

from tests.backends.test_published import ALL, manifest
from tests.support import case
from tests.support.case import LOCATION, GatewayCase, url
from tests.support.dicom import instance, multipart
from tests.support.mount import Mount
from tests.support.soap import Message
from tests.support.wire import response, until
from tests.xds.xcai.test_bridging import FILES, WISHES, BridgeCase, archive
from xcwado.backends.folder.index import async_index
from xcwado.backends.folder.representations import chunks, pictures
from xcwado.config.load import examine
from xcwado.net import threads
from xcwado.node import process, timed_disk
from xcwado.xds.xcai import staging

ONE = instance(uid="1.1")
INSTANCE = "/studies/1.2.3/series/1.2.3.1/instances/1.1"


class HungCase(GatewayCase):
    def setUp(self):
        super().setUp()
        self.patch(timed_disk, "ANSWER_SECONDS", 0.2)
        self.patch(process, "_CLOSING_SECONDS", 0.2)
        for name in ("mount", "fine"):
            (self.folder / name).mkdir()
            (self.folder / name / "1").write_bytes(ONE)
        self.mount = Mount(self, self.folder / "mount")

    def stalled(self, use):
        text = self.node.service.overview().exposition().decode()
        found = re.findall(rf'^xcwado_disk_stalled_seconds{{path="(.*)",use="{use}"}} (.*)', text, re.M)
        return {path.removeprefix(f"{self.folder}/"): round(float(seconds)) for path, seconds in found}

    async def reload(self, **sections):
        self.configuration(**sections)
        await self.node.service.reload()
        return (await self.node.alert()).description


class Folders(HungCase):
    def setUp(self):
        super().setUp()
        self.archive = self.origin(response(multipart(ONE)), None)
        named = {"url": self.archive.url.replace("127.0.0.1", "localhost"), "allow_plaintext": True}
        self.others = {"fine": {"folder": "fine"}, "archive": named}

    async def start(self, source):
        self.sections = {"responding": ALL, "limits": {"first_byte_seconds": 3, "rescan_seconds": 3600}}
        self.node = self.gateway(sources={LOCATION: source, **self.others}, **self.sections)
        for location in (LOCATION, *self.others):
            self.assertEqual((await self.node.get(url(location=location))).payloads, [ONE])

    async def assertOthersServe(self):
        for location in self.others:
            self.assertEqual((await self.node.get(url(location=location))).payloads, [ONE])

    async def crowd(self, count, target=None):
        """More requests than a pool has threads, the reactor's included."""
        callers = [await self.node.ask(target) for _ in range(count)]
        await until(lambda: self.node.service.process.state().active[f"source:{LOCATION}"] == count)
        return callers

    async def test_a_source_folder(self):
        await self.start({"folder": "mount"})
        self.mount.hang()
        callers = await self.crowd(12)
        await until(lambda: len(self.mount.waiting) == async_index._READING_THREADS)
        await self.assertOthersServe()
        await self.pass_time(4)
        for caller in callers:
            self.assertRefused(await caller.reply(), 504, "too slow")
        for resource in (INSTANCE, f"{INSTANCE}/frames/1", "/studies"):
            self.assertRefused(await self.node.get(url(resource)), 503, "does not answer")
        self.assertEqual(self.stalled("reads"), {"mount": 4, "fine": 0})
        self.assertEqual(len(self.mount.waiting), async_index._READING_THREADS)
        self.mount.recover()
        await until(lambda: not self.stalled("reads")["mount"])
        self.assertEqual((await self.node.get()).payloads, [ONE])

    async def test_reloads_go_on_and_release_its_threads(self):
        self.patch(threads, "IDLE_SECONDS", 0.01)
        await self.start({"folder": "mount"})
        self.mount.hang()
        [caller] = await self.crowd(1)
        kept = {LOCATION: {"folder": "mount"}, "again": {"folder": "fine"}, **self.others}
        self.assertIn("sources.again added", await self.reload(sources=kept, **self.sections))
        self.assertIn("mount did not answer", self.log)
        self.assertIn(f"{LOCATION} removed", await self.reload(sources=self.others, **self.sections))
        await self.assertOthersServe()
        self.mount.recover()
        await caller.reply()
        await until(lambda: not any(f"{self.folder}/mount" in each.name for each in threading.enumerate()))
        caller.reset()
        await until(lambda: gc.collect() >= 0 and self.stalled("reads") == {"fine": 0}, 50)

    async def test_it_starts_and_stops_while_a_scan_hangs(self):
        file = self.configuration(sources={LOCATION: {"folder": "mount"}, **self.others})
        self.mount.hang()
        disk = timed_disk.TimedDisk()
        settings = examine(file, disk).require()
        self.assertEqual(disk.silent, [self.folder / "mount"])
        self.patch(case, "load", lambda _path: settings)
        self.node = self.gateway()
        await until(lambda: len(self.mount.waiting) == 2)
        await self.assertOthersServe()
        self.assertRefused(await self.with_time_passing(self.node.get(), 0.5), 503, "still indexing")
        self.assertGreater(self.stalled("scans")["mount"], 0)
        await self.node.stop()
        self.assertEqual(len(self.mount.waiting), 2)

    async def test_a_folder_of_manifests(self):
        (self.folder / "mount/1").write_text(manifest("1.1"))
        await self.start({"folder": "fine", "published": "mount"})
        self.mount.hang()
        for waiting in (1, 2):
            await self.pass_time(60)
            callers = await self.crowd(12)
            await until(lambda waiting=waiting: len(self.mount.waiting) == waiting)
            await self.assertOthersServe()
            await self.pass_time(4)
            for caller in callers:
                self.assertRefused(await caller.reply(), 504, "too slow")
        self.assertRefused(await self.node.get(), 503, "does not answer")
        self.assertEqual(self.stalled("manifests"), {"mount": 68})
        self.mount.recover()
        await until(lambda: not self.stalled("manifests")["mount"])
        self.assertEqual((await self.node.get()).payloads, [ONE])

    async def test_the_first_chunk_is_due_within_first_byte_seconds(self):
        await self.start({"folder": "mount"})
        reading, going = [], threading.Event()
        self.addCleanup(going.set)
        self.patch(chunks.ChunkReader, "_read", lambda *_: reading.append(1) or going.wait())
        caller = await self.node.ask()
        await until(lambda: reading)
        await self.pass_time(4)
        self.assertRefused(await caller.reply(), 504, "too slow")

    async def test_pictures_leave_threads_for_other_reads(self):
        await self.start({"folder": "mount"})
        drawing, going = [], threading.Event()
        self.addCleanup(going.set)
        self.patch(pictures.FrameRenderer, "rendition", lambda *_: drawing.append(1) or going.wait())
        await self.crowd(12, url(f"{INSTANCE}/rendered"))
        await until(lambda: len(drawing) == async_index._COMPUTING_THREADS)
        for resource in (INSTANCE, f"{INSTANCE}/metadata", f"{INSTANCE}/bulkdata", "/studies"):
            self.assertEqual((await self.node.get(url(resource))).status, 200)


class Files(HungCase):
    async def test_the_request_log(self):
        source = self.origin(response(multipart(ONE)))
        self.node = self.gateway(source, log={"file": "mount/log"})
        self.mount.hang()
        for _ in range(3):
            self.assertEqual((await self.node.get()).status, 200)
            await self.pass_time(1)
            await until(lambda: self.mount.waiting)
        self.assertEqual(self.stalled("request log"), {"mount/log": 2})
        self.assertIn("reloaded", await self.reload(source=source, log={"file": "mount/log"}))
        await self.reload(source=source, log={"file": "fine/log"})
        log = self.folder / "fine/log"
        await self.tick_until(lambda: log.read_text().count("status=200") == 2)

    async def test_it_stops_with_a_hung_request_log(self):
        self.node = self.gateway(self.origin(response(multipart(ONE))), log={"file": "mount/log"})
        self.mount.hang()
        await self.node.get()
        await self.node.stop()
        self.assertEqual(len(self.mount.waiting), 1)

    async def test_it_stops_while_a_reload_hangs(self):
        self.node = self.gateway({"folder": "fine"})
        mount = Mount(self, self.node.service.settings.file)
        mount.hang()
        reloading = self.node.service.reload()
        await until(lambda: mount.waiting)
        await self.node.stop()
        await reloading
        self.assertNotIn("reloaded", self.log)


class Staging(HungCase, BridgeCase):
    async def test_a_request_ends_within_its_limit(self):
        self.patch(staging, "_THREADS", 1)
        self.start(self.origin(archive(*FILES)), staging="mount/staging", limits={"silence_seconds": 3})
        self.mount.hang()
        caller = await self.ask(WISHES)
        await until(lambda: self.mount.waiting)
        reply = await self.with_time_passing(caller.reply())
        self.assertLess(len(Message.of(reply).files), len(FILES))
        self.assertGreaterEqual(self.stalled("staging")["mount/staging"], 3)
        await self.retrieve(WISHES)  # with no time passing
        self.mount.recover()
        await until(lambda: not self.staging.used)
        self.assertEqual(len((await self.retrieve(WISHES)).files), len(FILES))
