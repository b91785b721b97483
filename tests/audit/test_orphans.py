from tests.audit.samples import record
from tests.support.case import COMMUNITY, GatewayCase
from xcwado.audit import journal
from xcwado.audit.trail import open_partition


class Orphans(GatewayCase):
    def partition(self, name):
        partition = open_partition(self.folder / f"spool-{COMMUNITY}", name)
        self.addCleanup(partition.close)
        return partition

    async def test_what_was_not_delivered_moves_to_the_main_lane(self):
        url = "tls://127.0.0.1:1"
        partition = self.partition("worker-7")
        partition.append(journal.final(0, record("delivered")))
        partition.save_cursors({url: partition.end})
        partition.append(journal.final(0, record("waiting")))
        partition.append(journal.draft(1, record("interrupted")))
        partition.close()
        (partition.folder.parent / "lost+found").mkdir()
        node = self.gateway(audit={"repositories": [url]})
        await self.tick_until(lambda: not partition.folder.exists())
        self.assertEqual([m.patient for m in node.messages("110104")], ["waiting", "interrupted"])
        self.assertEqual(sorted(path.name for path in node.spool.iterdir()), ["lost+found", "main"])

    async def test_a_lane_in_use_is_left_until_it_is_free(self):
        partition = self.partition("reader-1")
        partition.append(journal.final(0, record()))
        node = self.gateway()
        await self.pass_time(11)
        self.assertTrue(partition.folder.exists())
        partition.close()
        await self.tick_until(lambda: not partition.folder.exists(), step=1)
        self.assertEqual((await node.transfer()).patient, "P1")
