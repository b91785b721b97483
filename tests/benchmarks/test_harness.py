"""The benchmark's own checks work. Nothing here is timed."""

from twisted.trial.unittest import SynchronousTestCase

from tests.benchmarks import bodies, relays, report, speed
from tests.support.peers import Rsyslog
from tests.support.processes import Site


class Harness(SynchronousTestCase):
    def test_every_relay_is_measured_and_wrong_bytes_are_noticed(self):
        site = self.enterContext(Site())
        part, (core, _) = bodies.small_part(), relays.cores()
        body = part + bodies.CLOSING
        origin, rsyslog = relays.static_origin(site, {"3": body}), site.run(Rsyslog(site))
        gateway = relays.GatewayRelay(site, "initiating", f"https://127.0.0.1:{origin.port}", rsyslog, core)
        rivals = [relays.nginx(site, origin, core), relays.haproxy(site, origin, core), gateway]
        load = speed.Load("Small", "3", 2, 20, 1000)
        table = report.speed_table({load: speed.compare(rivals, load, body, 1)})
        self.assertEqual((len(table.splitlines()), table.count("misses 1000")), (5, 1))
        self.assertEqual(len(rsyslog.messages(patient="1CT1")), 2 * (2 + 20 + 2))
        altered = part[:-9] + b"x" + part[-8:]
        for check in (
            lambda connection: connection.get("3", altered + bodies.CLOSING),
            lambda connection: connection.get("3", body + b"x"),
            lambda connection: connection.get_repeated("3", altered, 1, bodies.CLOSING),
            lambda connection: connection.get_repeated("3", part, 2, bodies.CLOSING),
        ):
            connection = gateway.connect()
            self.addCleanup(connection.close)
            self.assertRaises(AssertionError, check, connection)
