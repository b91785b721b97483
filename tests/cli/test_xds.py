"""What `probe` and `route` say of the xds section."""

from tests.support import xds
from tests.support.case import ARCHIVE, CA, GatewayCase
from xcwado.cli.probe.prober import Prober, links_of
from xcwado.cli.route import explain
from xcwado.config.load import load
from xcwado.net.tls import contexts_for


class XdsCommands(GatewayCase):
    def setUp(self):
        super().setUp()
        self.registry = xds.Registry(self.folder, ARCHIVE, CA)
        self.addCleanup(self.registry.stop)
        self.settings = load(self.configuration(dicomweb={"xds_path": "/xds"}, xds=self.registry.section))

    async def states(self):
        prober = Prober(self.runtime, self.settings, contexts_for(self.settings), 5)
        return {link.name: (await prober.probe(link)).verdict.state for link in links_of(self.settings)}

    async def test_probe(self):
        self.assertEqual(await self.states(), {"registry": "ok", xds.REPOSITORY: "ok"})
        self.registry.status, self.registry.errors = "Failure", ["XDSRegistryError"]
        self.assertEqual(await self.states(), {"registry": "failed", xds.REPOSITORY: "ok"})
        self.registry.http_status = 404
        self.assertEqual(await self.states(), {"registry": "failed", xds.REPOSITORY: "failed"})

    def test_route(self):
        [explanation] = explain(self.settings, "/xds/studies?PatientID=1", None)
        self.assertEqual(dict(explanation.facts)["upstream"], f"{self.registry.url}/iti18")
