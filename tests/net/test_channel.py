"""A resource that uses only Twisted's own Request methods, on our channel."""

from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from tests.support.case import GatewayCase, request
from tests.support.wire import until
from xcwado.config.settings import Address, Limits
from xcwado.net.http1 import RequestReader
from xcwado.net.records import CHUNK_BYTES
from xcwado.net.server import Server, ServerSettings, bind, bound_address


class Function(Resource):
    def __init__(self, render):
        super().__init__()
        self.render = render


class Resources(GatewayCase):
    async def serving(self, render):
        sock = bind(Address("127.0.0.1", 0), "test")
        port = bound_address(sock).port
        server = Server(self.runtime, sock, Function(render), ServerSettings(None, Limits()), print)
        self.addCleanup(server.abort)
        self.addCleanup(server.stop_accepting)
        return await self.connect(port)

    async def get(self, render, *lines):
        wire = await self.serving(render)
        wire.send(request("/", *lines))
        return await wire.reply()

    async def test_headers_writes_and_the_finish(self):
        finished = []

        def render(asked):
            asked.notifyFinish().addCallback(finished.append)
            asked.setResponseCode(201)
            asked.setHeader(b"Echo", asked.getHeader(b"Word"))
            asked.write(b"body")
            asked.finish()
            return NOT_DONE_YET

        reply = await self.get(render, "WORD: given")
        self.assertEqual(
            (reply.status, reply.headers["Echo"], reply.body, reply.whole), (201, "given", b"body", True)
        )
        self.assertEqual(await until(lambda: finished), [None])

    async def test_no_value_can_add_a_header(self):
        def render(asked):
            asked.set_head(200, [(b"A", b"1\r\nB: 2"), (b"C", b"3\nD: 4\r")])
            asked.finish()
            return NOT_DONE_YET

        headers = (await self.get(render)).headers
        self.assertEqual([headers[name] for name in "ABCD"], ["1 B: 2", None, "3 D: 4", None])

    async def test_a_pipeline_is_read_no_faster_than_it_is_served(self):
        held, feed = [], RequestReader.feed
        self.patch(RequestReader, "feed", lambda it, data: feed(it, data) or held.append(len(it.buffer)))
        wire = await self.serving(lambda _: b"done")
        wire.send(request("/", "Padding: " + "x" * 4000) * 2000)
        await until(lambda: wire.received.count(b"done") == 2000)
        self.assertLessEqual(max(held), 2 * CHUNK_BYTES + Limits().header_bytes)

    async def test_an_error_in_one_watcher_keeps_the_end_from_no_other(self):
        heard = []

        def render(asked):
            asked.when_over(lambda _: 1 / 0)
            asked.when_over(heard.append)
            return b"done"

        self.assertEqual(((await self.get(render)).body, heard), (b"done", [None]))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
