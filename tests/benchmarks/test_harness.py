"""The benchmark's own checks work. Nothing here is timed."""

from twisted.trial.unittest import SynchronousTestCase

from tests.benchmarks import bodies, relays, report, soap, speed
from tests.support.peers import Rsyslog
from tests.support.processes import Site


class Harness(SynchronousTestCase):
    def start(self, served):
        site, (core, _) = self.enterContext(Site()), relays.cores()
        origin, rsyslog = relays.static_origin(site, served), site.run(Rsyslog(site))
        gateway = relays.GatewayRelay(site, "initiating", f"https://127.0.0.1:{origin.port}", rsyslog, core)
        return [relays.nginx(site, origin, core), relays.haproxy(site, origin, core), gateway], rsyslog

    def test_links_must_be_rewritten_and_folded_records_are_counted(self):
        served = bodies.frames("5", 3) | {"4/metadata": bodies.metadata("4", range(3))}
        rivals, rsyslog = self.start(served)
        load = speed.Load("Viewer", served.copy, 2, 20)
        table = report.speed_table({load: speed.compare(rivals, load, served, 1)})
        self.assertEqual(len(table.splitlines()), 5)
        requests = [int(m.details.get("Requests", 1)) for m in rsyslog.messages(patient="1CT1")]
        self.assertEqual(sum(requests), 2 * (2 + 20 + 2))
        self.assertGreater(max(requests), 1)
        for path, body in served.items():
            connection = rivals[-1].connect()
            self.addCleanup(connection.close)
            self.assertRaises(AssertionError, connection.get, path, body)

    def test_every_relay_is_measured_and_wrong_bytes_are_noticed(self):
        part = bodies.small_part()
        body = part + bodies.CLOSING
        served = {"3": body}
        rivals, rsyslog = self.start(served)
        gateway, load = rivals[-1], speed.Load("Small", served.copy, 2, 20)
        table = report.speed_table({load: speed.compare(rivals, load, served, 1)})
        self.assertEqual(len(table.splitlines()), 5)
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

    def test_every_soap_way_is_measured_and_a_wrong_series_is_noticed(self):
        site, (core, _) = self.enterContext(Site()), relays.cores()
        series, ways = soap.ways(site, site.run(Rsyslog(site)), core, 5_000_000)
        self.assertEqual([way.measure()[0] > 0 for way in ways], [True] * 4)
        connection = ways[0].relay.connect()
        self.addCleanup(connection.close)
        *others, (number, payload) = soap.by_rad_69(connection, series, series.count)
        soap.check([*others, (number, payload)], series, series.count)
        for last in ([], others[:1], [(number, payload[:-1] + b"x")]):
            self.assertRaises(AssertionError, soap.check, others + last, series, series.count)
