"""What a caller hears of an HTTP upstream's refusals."""

import subprocess
import sys

from tests.support.case import GatewayCase
from tests.support.shared import ROOT
from tests.support.wire import response

DATE = "Fri, 31 Dec 2027 23:59:59 GMT"


class Statuses(GatewayCase):
    async def test_a_request_to_wait_or_to_ask_for_less_passes_on_every_path(self):
        source = self.origin()
        node = self.gateway(sources={"a": {"url": source.url}, "b": {"url": source.url}}, dicomweb={})
        routed = "/wado/homeCommunityId/2.999.1/RetrieveLocationUID/a/studies/1"
        merged = ("/wado/studies", "/wado/studies/1", "/wado/studies/1/series/2/instances/3")
        for status, given, passed in (
            (429, "17", "17"),
            (429, DATE, DATE),
            (429, "ask pacs.invalid", "5"),
            (503, DATE, DATE),
            (413, "60", "60"),
            (413, "", None),
        ):
            source.answer = response(b"pacs.invalid", status, "text/plain", Retry_After=given)
            for reply in [
                await node.get(routed),
                *[await node.get(url, role="dicomweb") for url in merged],
            ]:
                self.assertRefused(reply, status, "the source")
                self.assertEqual(reply.headers["Retry-After"], passed)
                self.assertNotIn(b"pacs", reply.raw)

    def test_a_node_that_makes_no_side_calls_does_not_load_treq(self):
        code = "import sys, xcwado.service, xcwado.process.worker; print('treq' in sys.modules)"
        self.assertEqual(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT), b"False\n")
