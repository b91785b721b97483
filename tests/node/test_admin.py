"""Health, metrics and the request log."""

import json
import re

from prometheus_client.parser import text_string_to_metric_families

from tests.audit.samples import record
from tests.support.case import CA, GATEWAY, LOCATION, GatewayCase, request, url
from tests.support.dicom import instance, multipart
from tests.support.shared import ROOT
from tests.support.wire import response, settle, until
from xcwado.cli.demo.pki import issue
from xcwado.node.monitoring import time_sync

STUDY = multipart(instance("ID-771"))
ROUTE = f"source:{LOCATION}"


class Admin(GatewayCase):
    def start(self, **sections):
        self.source = self.origin(response(STUDY))
        self.node = self.gateway(self.source, admin={"listen": "127.0.0.1:0"}, **sections)

    async def get(self, path, **options):
        wire = await self.connect(self.node.ports["admin"])
        wire.send(request(path, **options))
        return await wire.reply()

    async def scrape(self):
        self.text = (await self.get("/metrics")).text
        self.samples = [s for family in text_string_to_metric_families(self.text) for s in family.samples]

    def value(self, name, **labels):
        [value] = [
            s.value for s in self.samples if s.name == f"xcwado_{name}" and labels.items() <= s.labels.items()
        ]
        return value

    async def test_paths(self):
        self.start()
        found = [(await self.get(path)).status for path in ("/healthz", "/readyz", "/metrics?x", "/")]
        self.assertEqual(
            [*found, (await self.get("/healthz", method="POST")).status], [200, 200, 200, 404, 405]
        )

    async def test_http_10_as_load_balancers_send_it(self):
        self.start()
        wire = await self.connect(self.node.ports["admin"])
        wire.send(b"GET /readyz HTTP/1.0\r\n\r\n")
        self.assertEqual((await wire.reply()).text, "ready\n")

    async def test_not_ready_with_a_full_spool(self):
        self.start(limits={"spool_bytes": "256KiB"})
        for _ in range(1000):
            self.node.service.process.trail.spool.add(record())
        reply = await self.get("/readyz")
        self.assertEqual((reply.status, reply.text), (503, "the spool is full (262144 bytes)\n"))
        self.assertEqual((await self.get("/healthz")).status, 200)

    async def test_not_ready_while_stopping(self):
        self.start()
        self.source.answer = None
        await self.node.ask()
        await self.source.request()
        stopped = self.node.service.stopService()
        self.assertEqual((await self.get("/readyz")).text, "the gateway is shutting down\n")
        await self.with_time_passing(stopped, step=1)

    async def test_traffic(self):
        self.start(limits={"upstream_transfers": 1})
        await self.node.get()
        await self.scrape()
        await self.node.get(url(location="ID-771"))
        await self.node.ask(credential=issue("stranger.test"))
        self.source.answer = None
        slow = await self.node.ask()
        upstream = (await self.source.request(1)).wire
        await self.node.ask()
        await self.pass_time(2)
        await self.scrape()
        self.assertEqual(
            [self.value(f"transfers_{how}", route=ROUTE) for how in ("active", "queued")], [1, 1]
        )
        self.source.answer = response(b"", 404)
        upstream.send(response(STUDY))
        await slow.reply()
        await self.node.transfers(4)
        await self.scrape()
        link = {"listener": "responding", "peer": "viewer.test", "route": ROUTE}
        self.assertEqual(self.value("requests_total", status="200", outcome="whole", **link), 2)
        self.assertEqual(self.value("requests_total", status="404", route="-"), 1)
        self.assertEqual(self.value("sent_bytes_total", **link), 2 * len(STUDY))
        self.assertEqual(
            [self.value("first_byte_seconds_bucket", le=le, **link) for le in ("1.0", "2.5")], [1, 2]
        )
        self.assertEqual(self.value("request_duration_seconds_count", **link), 3)
        self.assertEqual(self.value("tls_failures_total"), 1)
        self.assertNotRegex(self.text, r"ID-771|1\.2\.3")

    async def test_audit_backlog_certificates_and_clock(self):
        self.patch(time_sync, "is_synchronised", lambda: False)
        crl, repository = CA.crl(), "tls://127.0.0.1:1"
        self.start(audit={"repositories": [repository]}, tls={"crl": [self.pem(crl)]})
        await self.pass_time(100)
        await until(lambda: "records wait" in self.log)
        await self.scrape()
        self.assertAlmostEqual(self.value("audit_backlog_age_seconds", repository=repository), 100, 3)
        self.assertTrue(100 < self.value("audit_backlog_bytes") <= self.value("audit_spool_bytes"))
        self.assertEqual((self.value("audit_repository_up"), self.value("clock_synchronised")), (0, 0))
        self.assertEqual(self.log.count("clock is not synchronised"), 1)
        self.assertEqual(
            self.value("certificate_expiry_timestamp_seconds", use="own", subject="CN=gateway.test"),
            GATEWAY.certificate.not_valid_after_utc.timestamp(),
        )
        self.assertEqual(self.value("crl_next_update_timestamp_seconds"), crl.next_update_utc.timestamp())

    async def test_the_docs_and_the_alert_rules_name_the_real_metrics(self):
        self.patch(time_sync, "is_synchronised", lambda: True)
        self.start()
        await self.scrape()
        real = set(re.findall(r"^# TYPE (\w+)", self.text, re.MULTILINE))
        self.assertEqual(
            set(re.findall(r"xcwado_\w+", (ROOT / "docs/reference/monitoring.md").read_text())), real
        )
        rules = (ROOT / "etc/prometheus-alerts.yml").read_text()
        self.assertEqual(
            {name.removesuffix("_bucket") for name in re.findall(r"xcwado_\w+", rules)} - real, set()
        )


class RequestLog(GatewayCase):
    async def lines(self, form):
        node = self.gateway(self.origin(response(STUDY)), log={"format": form, "file": "requests.log"})
        path = self.folder / "requests.log"
        odd = issue('a "b"\nstatus=1', CA, names=[])
        self.reply = await node.get(url("/studies/1.2.3?PatientID=ID-771"), credential=odd)
        await self.tick_until(path.read_text)
        path.rename(self.folder / "rotated.log")
        await node.get("/ID-771")
        await settle()
        await node.stop()
        return [*(self.folder / "rotated.log").read_text().splitlines(), *path.read_text().splitlines()]

    async def test_text(self):
        first, second = await self.lines("text")
        self.assertEqual(
            first.partition("Z ")[2],
            f"request id={self.reply.headers['X-Request-Id']} listener=responding "
            'peer="a \\"b\\"\\\\nstatus=1" '
            f"address=127.0.0.1 route={ROUTE} status=200 outcome=whole bytes={len(STUDY)} seconds=0.000",
        )
        self.assertIn('status=404 outcome=refused bytes=0 seconds=0.000 cause="nothing is served', second)

    async def test_json(self):
        lines = await self.lines("json")
        first, second = map(json.loads, lines)
        self.assertEqual((first["route"], first["bytes"], second["status"]), (ROUTE, len(STUDY), 404))
        self.assertNotRegex("".join(lines), r"ID-771|1\.2\.3")
