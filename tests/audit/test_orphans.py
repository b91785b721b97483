from tests.audit.samples import record
from tests.support.case import COMMUNITY, GatewayCase
from xcwado.audit import journal
from xcwado.audit.trail import open_lane


class Orphans(GatewayCase):
    def lane(self, name):
        lane = open_lane(self.folder / f"spool-{COMMUNITY}", name)
        self.addCleanup(lane.close)
        return lane

    async def test_what_was_not_delivered_moves_to_the_main_lane(self):
        url = "tls://127.0.0.1:1"
        lane = self.lane("worker-7")
        lane.append(journal.final(0, record("delivered")))
        lane.save_cursors({url: lane.end})
        lane.append(journal.final(0, record("waiting")))
        lane.append(journal.draft(1, record("interrupted")))
        lane.close()
        (lane.folder.parent / "lost+found").mkdir()
        node = self.gateway(audit={"repositories": [url]})
        await self.tick_until(lambda: not lane.folder.exists())
        self.assertEqual([m.patient for m in node.messages("110104")], ["waiting", "interrupted"])
        self.assertEqual(sorted(path.name for path in node.spool.iterdir()), ["lost+found", "main"])

    async def test_a_lane_in_use_is_left_until_it_is_free(self):
        lane = self.lane("reader-1")
        lane.append(journal.final(0, record()))
        node = self.gateway()
        await self.pass_time(11)
        self.assertTrue(lane.folder.exists())
        lane.close()
        await self.tick_until(lambda: not lane.folder.exists(), step=1)
        self.assertEqual((await node.transfer()).patient, "P1")
