"""Two nodes behind the real HAProxy, run from etc/haproxy.cfg."""

import contextlib
import http.client
import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from twisted.trial.unittest import SynchronousTestCase

from tests.soak.client import Client
from tests.soak.observe import ALERT, INTERRUPTED, entries, metric
from tests.soak.plan import Plan
from tests.soak.source import Source
from tests.soak.studies import study
from tests.support.peers import Rsyslog, program
from tests.support.processes import Gateway, Process, Site, free_port, listening_sockets, wait_for
from tests.support.shared import ROOT
from tests.support.xds import DOMAIN, Registry, kos
from xcwado.cli.demo import pki

COMMUNITY = "2.999.1"
CALLER = "127.0.0.9"


class Balancer(Process):
    def __init__(self, site, nodes):
        haproxy = program("haproxy", "haproxy")
        self.port, self.xds_port, own = free_port(), free_port(), {}
        for role, example, port in (("responding", 9443, self.port), ("dicomweb", 8444, self.xds_port)):
            own[f"bind 192.0.2.10:{example}"] = f"bind 127.0.0.1:{port}"
            for number, node in enumerate(nodes, 11):
                address = f"127.0.0.1:{node.ports[role]} port {node.ports['admin']}"
                own[f"192.0.2.{number}:{example} port 9100"] = address
        config = (ROOT / "etc/haproxy.cfg").read_text()
        for example, address in own.items():
            assert config.count(example) == 1, example
            config = config.replace(example, address)
        assert not any("192.0.2." in line.partition("#")[0] for line in config.splitlines())
        file = site.folder / "haproxy.cfg"
        file.write_text(config)
        super().__init__([haproxy, "-db", "-f", file], site.folder / "haproxy.log")

    def ready(self):
        return {("127.0.0.1", self.port), ("127.0.0.1", self.xds_port)} <= set(listening_sockets(self.pid))


class TwoNodes(SynchronousTestCase):
    def setUp(self):
        site = self.site = Site()
        self.addCleanup(site.close)
        self.source, self.rsyslog = site.run(Source(site)), site.run(Rsyslog(site))
        self.registry = Registry(site.folder, pki.issue("registry.test", site.ca), site.ca)
        self.addCleanup(self.registry.stop)
        self.nodes = [self.node(name) for name in ("node-1", "node-2")]
        self.balancer = site.run(Balancer(site, self.nodes))
        self.context = site.ssl_context()
        self.numbers = itertools.count()

    def node(self, name):
        config = self.site.config(
            COMMUNITY,
            responding={"proxy_protocol": "127.0.0.1"},
            dicomweb={"listen": "127.0.0.1:0", "proxy_protocol": "127.0.0.1", "xds_path": "/xds"},
            xds=self.registry.section,
            admin={"listen": "127.0.0.1:0"},
            sources={"archive": {"url": self.source.url}},
            audit={"spool": f"spool-{name}", "repositories": self.rsyslog.url},
            limits={"shutdown_seconds": 600},
        )
        return self.site.run(Gateway(self.site.folder / f"{name}.yaml", config))

    def begin(self, **how):
        """A transfer on a new connection."""
        number = next(self.numbers)
        plan = self.source.plans[f"request-{number}"] = Plan(f"request-{number}", number % 40, **how)
        base = f"https://127.0.0.1:{self.balancer.port}/wado"
        url = f"{base}/homeCommunityId/{COMMUNITY}/RetrieveLocationUID/archive"
        client = Client(url, self.context, CALLER)
        self.addCleanup(client.close)
        return client, client.begin(plan)

    def retrieve(self):
        client, transfer = self.begin()
        with contextlib.closing(client):
            return transfer.finish()

    def hold_on_both_nodes(self):
        held = [self.begin(fault="hold", at=2000)[1].read(1000) for _ in range(4)]
        self.assertEqual([metric(node, "transfers_active") for node in self.nodes], [2, 2])
        return held

    @contextlib.contextmanager
    def load(self, seen):
        over = threading.Event()

        def work():
            while not over.is_set():
                seen.append(self.retrieve())

        with ThreadPoolExecutor(4) as pool:
            workers = [pool.submit(work) for _ in range(4)]
            try:
                yield
            finally:
                over.set()
        for worker in workers:
            worker.result()

    def test_one_is_killed_under_load(self):
        victim, seen = self.nodes[0], []
        held = self.hold_on_both_nodes()
        with self.load(seen):
            wait_for(lambda: len(seen) >= 40, 60)
            victim.kill()
            first_after = next(self.numbers)
            # From the first moment, before any health check has failed.
            self.assertTrue(all(self.retrieve().whole for _ in range(10)))
            self.balancer.wait_for_log("responding/node-1 is DOWN")
            victim.start()
            self.balancer.wait_for_log("responding/node-1 is UP")
            victim.wait_until(lambda: metric(victim, "requests_total", outcome="whole") >= 5)
        self.assertEqual([s for s in seen if int(s.id.partition("-")[2]) > first_after and not s.whole], [])
        self.source.release.set()
        ended = [transfer.finish() for transfer in held]
        self.assertEqual(sorted(s.whole for s in ended), [False, False, True, True])
        for node in self.nodes:
            self.assertEqual(node.stop(), 0)
            self.assertNotIn("Traceback", node.log_file.read_text())

        records = entries(self.rsyslog)
        recorded = {(record.id, record.patient) for record in records if record.instances}
        for s in (*seen, *ended):
            self.assertTrue(s.whole or not (s.framed or s.closed), s)
            self.assertLessEqual({(s.id, patient) for patient in s.patients}, recorded)
        interrupted = {(r.id, r.patient) for r in records if INTERRUPTED in r.description}
        self.assertLessEqual({(s.id, study(s.study).patients[0]) for s in ended if not s.whole}, interrupted)
        self.assertEqual({record.address for record in records}, {CALLER})
        # Health checks have failed and passed again by now, so they did arrive.
        self.assertEqual(self.rsyslog.messages(event=ALERT), [])

    def test_one_is_stopped_and_no_transfer_is_lost(self):
        held = self.hold_on_both_nodes()
        self.nodes[0].signal(signal.SIGTERM)
        self.balancer.wait_for_log("responding/node-1 is DOWN, reason: Layer7 wrong status, code: 503")
        self.assertTrue(all(self.retrieve().whole for _ in range(4)))
        self.source.release.set()
        self.assertEqual([transfer.finish().whole for transfer in held], [True] * 4)
        self.assertEqual(self.nodes[0].wait(), 0)

    def ask_xds(self, viewer, path):
        connection = http.client.HTTPSConnection(
            "127.0.0.1", self.balancer.xds_port, timeout=60, source_address=(viewer, 0), context=self.context
        )
        with contextlib.closing(connection):
            connection.request("GET", f"/xds{path}")
            return connection.getresponse().status

    def test_a_viewer_of_the_xds_endpoint_stays_on_the_node_that_found_its_study(self):
        for number in range(10, 26):
            self.registry.add(kos(f"1.2.{number}", {"1.2.3.1": ("2.999.1.1", ["1.2.3.1.1"])}), f"P{number}")
            search = f"/studies?PatientID=P{number}&IssuerOfPatientID={DOMAIN}"
            paths = search, *[f"/studies/1.2.{number}/series"] * 2
            self.assertEqual([self.ask_xds(f"127.0.0.{number}", path) for path in paths], [200] * 3)
        for node in self.nodes:
            node.wait_until(lambda node=node: metric(node, "requests_total", outcome="whole") > 0)
