"""Bad requests, and each limit on a request just past it."""

from tests.support.case import GatewayCase, request, url
from tests.support.dicom import instance, multipart
from tests.support.wire import response, until

ONE = instance()


class Refusals(GatewayCase):
    def start(self, **sections):
        self.source = self.origin(response(multipart(ONE)))
        self.node = self.gateway(self.source, **sections)

    async def raw(self, data):
        wire = await self.node.connect()
        wire.send(data)
        reply = await wire.reply()
        await until(lambda: wire.lost)
        return reply

    async def test_malformed_urls(self):
        self.start()
        for resource in ("/studies/1.2%2F..", "/studies/..", "/studies/1//x", "/studies/1/oops", ""):
            self.assertRefused(await self.node.get(url(resource)), 400, "U")
        self.assertRefused(await self.node.get(url("/studies/1?homeCommunityId=9")), 400, "disagree")
        self.assertRefused(await self.node.get("/"), 404, "the gateway's is /wado")
        self.assertEqual(self.source.wires, [])
        self.assertEqual([alert.type for alert in self.node.messages("110113")], ["110132"] * 7)

    async def test_rule_breaking_uids_pass(self):
        self.start()
        for uid in ("1.2.abc", "1." + "2" * 68):
            await self.node.get(url(f"/studies/{uid}"))
            self.assertEqual(self.source.requests[-1].target, f"/dicom-web/studies/{uid}")

    async def test_methods(self):
        self.start()
        for method in ("POST", "PUT", "DELETE", "OPTIONS"):
            reply = await self.node.get(method=method)
            self.assertRefused(reply, 405, "only GET")
            self.assertEqual(reply.headers["Allow"], "GET, HEAD")

    async def test_resources_that_are_not_enabled(self):
        self.start(responding={"resources": ["instances"]})
        base = "/studies/1/series/2/instances/3"
        for tail in ("/rendered", "/metadata", "/frames/1,2", "/thumbnail", "/bulk/7FE00010"):
            self.assertRefused(await self.node.get(url(base + tail)), 403, "not enabled")
        self.assertRefused(await self.node.get(url("/studies?PatientID=1")), 403, '"search"')
        self.assertEqual(self.source.wires, [])

    async def test_a_body_is_refused_before_it_is_read_and_never_served_as_a_request(self):
        self.start()
        for framing in ("Content-Length: 1", "Transfer-Encoding: chunked"):
            reply = await self.raw(request(None, framing, "Expect: 100-continue") + request())
            self.assertRefused(reply, 413, "no body")
        self.assertEqual(self.source.wires, [])
        self.assertEqual((await self.node.get(None, "Content-Length: 0")).status, 200)

    async def test_url_length(self):
        self.start()
        longest = url("/studies/1?x=").ljust(8192, "x")
        self.assertEqual((await self.node.get(longest)).status, 200)
        self.assertRefused(await self.raw(request(longest + "x")), 414, "8192")
        self.assertRefused(await self.raw(b"GET /" + b"x" * 9000), 414, "8192")

    async def test_header_size(self):
        self.start()
        room = 65536 - len("Host: gateway\r\nX: \r\n\r\n")
        self.assertEqual((await self.node.get(None, "X: " + "x" * room)).status, 200)
        self.assertRefused(await self.raw(request(None, "X: " + "x" * (room + 1))), 431, "65536")

    async def test_not_http(self):
        self.start()
        bad = [b"hello\n\n", request(None, "Bad Name: x"), request(None, "A: b", " folded"), request("/a b")]
        for data in bad:
            self.assertRefused(await self.raw(data), 400, "not valid HTTP")
        self.assertRefused(await self.raw(request(None, "Host: again")), 400, "one Host")
        self.assertRefused(await self.raw(request().replace(b"P/1.1", b"P/1.0")), 505, "HTTP/1.0 cannot show")

    async def test_an_upgrade_offer_is_ignored(self):
        self.start()
        wire = await self.node.ask(None, "Connection: Upgrade", "Upgrade: h2c")
        wire.send(request())
        self.assertEqual([(await wire.reply()).payloads for _ in range(2)], [[ONE], [ONE]])

    async def test_connection_close(self):
        self.start()
        reply = await self.raw(request(None, "Connection: close"))
        self.assertEqual((reply.payloads, reply.headers["Connection"]), ([ONE], "close"))

    async def test_headers_have_ten_seconds_in_all(self):
        self.start()
        wire = await self.node.ask()
        await wire.reply()
        for piece in (b"GET / HTTP/1.1\r\n", b"A: b\r\n", b"C"):
            self.assertEqual(wire.received, b"")
            wire.send(piece)
            await self.pass_time(3.4)
        self.assertRefused(await wire.reply(), 408, "within 10 s")

    async def test_idle_connections_are_closed(self):
        self.start()
        wire = await self.node.ask()
        await wire.reply()
        await self.pass_time(59)
        self.assertIsNone(wire.lost)
        await self.pass_time(2)
        await until(lambda: wire.lost)

    async def test_connection_limit(self):
        self.start(limits={"connections": 2})
        held = [await self.node.connect(), await self.node.connect()]
        self.assertRefused(await self.raw(request()), 503, "too many connections")
        await until(lambda: held[0].secure)
        held[0].close()
        await until(lambda: held[0].lost)
        self.assertEqual((await self.node.get()).status, 200)

    async def test_pipelined_requests_are_answered_in_order(self):
        self.start()
        wire = await self.node.connect()
        wire.send((request() + request("/nowhere")) * 100 + request(None, "X: " + "x" * 60000) * 3)
        statuses = [(await wire.reply()).status for _ in range(203)]
        self.assertEqual(statuses, [200, 404] * 100 + [200] * 3)
        wire.send(request())
        self.assertEqual((await wire.reply()).status, 200)
