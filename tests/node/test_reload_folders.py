"""A request that reaches a folder only after a reload has closed its backend."""

import shutil
import sqlite3

from tests.support.case import LOCATION, GatewayCase, url
from tests.support.dicom import instance
from tests.support.tokens import Signer, bearer, json_response, jwks, tokens_section
from tests.support.wire import until
from xcwado.backends.folder.index.schema import INDEX_FORMAT

ONE, TWO = instance(uid="1.1"), instance(uid="1.2")
OTHER = instance("P2", "1.9")
OLD = {LOCATION: {"folder": "old"}}
RELOADS = {
    "limits": {"sources": OLD, "limits": {"upstream_queue": 7}},
    "replaced": {"sources": {LOCATION: {"folder": "new"}}},
    "removed": {"sources": {"9": {"folder": "new"}}},
}


class LateRequests(GatewayCase):
    def setUp(self):
        super().setUp()
        for name, content in (("old", ONE), ("new", OTHER)):
            (self.folder / name).mkdir()
            (self.folder / name / "1").write_bytes(content)
        self.connections, connect = [], INDEX_FORMAT.connect
        self.patch(INDEX_FORMAT, "connect", lambda file: self.note(*connect(file)))

    def note(self, connection, version):
        self.connections.append(connection)
        return connection, version

    async def idle(self):
        await until(lambda: not any(pool.busy for pool in self.runtime.pools.values()))

    async def late(self, change, sources=OLD, target=None, meanwhile=lambda: None):
        """The reply to a request that waits for a token's keys until the index is out of date."""
        signer, issuer = Signer(), self.origin()
        listener = {"tokens": tokens_section(issuer.url), "resources": ["instances", "search"]}
        limits = {"rescan_seconds": 2}
        self.node = self.gateway(sources=sources, responding=listener, limits=limits)
        await self.idle()
        waiting = await self.node.ask(target, bearer(signer.token(self.clock.seconds())))
        asked_for_keys = await issuer.request()
        self.configuration(**change | {"responding": listener, "limits": limits | change.get("limits", {})})
        await self.node.service.reload()
        self.assertIn("reloaded", (await self.node.alert()).description)
        await self.idle()
        meanwhile()
        await self.pass_time(3)
        asked_for_keys.wire.send(json_response(jwks(signer)))
        reply = await waiting.reply()
        await self.assertNothingLeft()
        return reply

    async def assertNothingLeft(self):
        await self.node.stop()
        await self.idle()
        self.assertTrue(self.connections)
        for connection in self.connections:
            self.assertRaises(sqlite3.ProgrammingError, connection.execute, "SELECT 1")

    def add_a_file(self):
        (self.folder / "old/2").write_bytes(TWO)

    async def assertWhole(self, change):
        reply = await self.late(RELOADS[change], meanwhile=self.add_a_file)
        self.assertEqual((reply.status, reply.payloads), (200, [ONE, TWO]))

    async def test_a_limit_has_changed(self):
        await self.assertWhole("limits")

    async def test_the_source_is_replaced(self):
        await self.assertWhole("replaced")

    async def test_the_source_is_removed(self):
        await self.assertWhole("removed")

    async def test_a_search(self):
        reply = await self.late(RELOADS["removed"], target=url("/instances"), meanwhile=self.add_a_file)
        self.assertEqual((reply.status, reply.headers["Warning"]), (200, None))
        self.assertEqual(reply.body.count(b'"00080018"'), 2)

    async def test_the_folder_has_gone_too(self):
        reply = await self.late(RELOADS["replaced"], meanwhile=lambda: shutil.rmtree(self.folder / "old"))
        self.assertRefused(reply, 503, "reconfigured")

    async def test_it_leaves_an_index_to_the_folder_that_has_taken_it_over(self):
        old, new = ({LOCATION: {"folder": name, "index": "shared"}} for name in ("old", "new"))
        self.assertRefused(await self.late({"sources": new}, old), 503, "reconfigured")
        connection, _ = INDEX_FORMAT.connect(self.folder / "shared")
        self.addCleanup(connection.close)
        self.assertEqual(connection.execute("SELECT uid FROM files").fetchall(), [("1.9",)])

    async def test_a_queued_request(self):
        large = instance(uid="5.1", StudyInstanceUID="5", pixels=bytes(30_000_000))
        (self.folder / "old/large").write_bytes(large)
        limits = {"upstream_transfers": 1, "rescan_seconds": 2}
        self.node = self.gateway(sources=OLD, limits=limits)
        busy = await self.node.ask(url("/studies/5"))
        await until(lambda: busy.received)
        busy.transport.pauseProducing()
        queued = await self.node.ask()
        await until(lambda: self.node.service.process.state().queued[f"source:{LOCATION}"])
        self.configuration(**RELOADS["replaced"], limits=limits)
        await self.node.service.reload()
        self.add_a_file()
        await self.pass_time(3)
        busy.transport.resumeProducing()
        self.assertEqual((await busy.reply()).payloads, [large])
        reply = await queued.reply()
        self.assertEqual((reply.status, reply.payloads), (200, [ONE, TWO]))
        await self.assertNothingLeft()
