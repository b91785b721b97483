"""What a caller hears of an HTTP upstream's refusals and failures."""

import gzip
import socket
import subprocess
import sys
import threading

from tests.support.case import GatewayCase, url
from tests.support.dicom import instance, multipart
from tests.support.shared import ROOT
from tests.support.wire import response, until
from xcwado.backends.streams import ForwardingStream
from xcwado.net.tls import TlsContext

FOUND = response(multipart(instance()))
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
                *[await node.get(path, role="dicomweb") for path in merged],
            ]:
                self.assertRefused(reply, status, "the source")
                self.assertEqual(reply.headers["Retry-After"], passed)
                self.assertNotIn(b"pacs", reply.raw)

    def test_a_node_that_makes_no_side_calls_does_not_load_treq(self):
        code = "import sys, xcwado.service, xcwado.node.worker; print('treq' in sys.modules)"
        self.assertEqual(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT), b"False\n")


class Names(GatewayCase):
    async def test_names_that_hang_take_a_thread_each_and_hold_up_nobody(self):
        asked, released, real = [], threading.Event(), socket.getaddrinfo
        self.addCleanup(released.set)

        def look_up(host, *arguments, **options):
            asked.append(host)
            if host.endswith(".invalid"):
                released.wait()
                raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure")
            return real("127.0.0.1", *arguments, **options)

        self.patch(socket, "getaddrinfo", look_up)
        source = self.origin(FOUND)
        hung = {str(number): {"url": f"https://pacs{number}.invalid/x"} for number in range(12)}
        node = self.gateway(sources={**hung, "well": {"url": f"https://localhost:{source.port}/x"}})
        waiting = [await node.ask(url(location=name)) for name in [*hung, *hung]]
        await until(lambda: len(asked) >= len(hung))
        self.assertEqual((await node.get(url(location="well"))).status, 200)
        await self.pass_time(10)
        for caller in waiting:
            self.assertRefused(await caller.reply(), 504, "too slow")
        late = await node.ask(url(location="0"))
        await self.pass_time(1)
        self.assertEqual(len(asked), len(hung) + 1)
        released.set()
        self.assertRefused(await late.reply(), 502, "unreachable")


class OwnFaults(GatewayCase):
    """Errors that nobody foresaw. Their messages could quote a patient's data."""

    def fault(self, *_):
        raise LookupError("Doe^Jane")

    async def assertEnds(self, node):
        self.assertRefused(await node.get(), 500, "the gateway failed")
        self.assertIn("LookupError at test_http.py", self.log)
        self.assertNotIn("Doe^Jane", self.log)

    async def test_while_connecting(self):
        node = self.gateway(self.origin(FOUND))
        self.patch(TlsContext, "connect", self.fault)
        await self.assertEnds(node)

    async def test_in_the_sink(self):
        source = self.origin()
        node = self.gateway(source)
        packed = response(gzip.compress(multipart(instance())), Content_Encoding="gzip")
        for method, source.answer in (
            ("reply_started", FOUND),
            ("reply_data", FOUND),
            ("reply_data", packed),
        ):
            patch = self.patch(ForwardingStream, method, self.fault)
            await self.assertEnds(node)
            patch.restore()
