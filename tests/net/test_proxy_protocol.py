import random
import socket

from twisted.internet import reactor
from twisted.internet.endpoints import TCP4ClientEndpoint, connectProtocol
from twisted.trial.unittest import SynchronousTestCase

from tests.support.case import CA, VIEWER, GatewayCase, request
from tests.support.dicom import instance, multipart
from tests.support.generate import mutated
from tests.support.wire import ContextFactory, Wire, response, settle, until
from xcwado.config.settings import Address
from xcwado.net.proxy_protocol import BadProxyHeader, parse

SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
V1 = b"PROXY TCP4 192.0.2.7 192.0.2.1 4711 443\r\n"


def version_2(family, host, extra=b""):
    body = socket.inet_pton(family, host) * 2 + (4711).to_bytes(2) + (443).to_bytes(2) + extra
    return (
        SIGNATURE + (b"\x21\x11" if family == socket.AF_INET else b"\x21\x21") + len(body).to_bytes(2) + body
    )


HEADERS = {
    V1: "192.0.2.7",
    b"PROXY TCP6 2001:DB8::7 2001:db8::1 4711 443\r\n": "2001:db8::7",
    b"PROXY UNKNOWN\r\n": None,
    version_2(socket.AF_INET, "192.0.2.7", b"\x04\0\1\0"): "192.0.2.7",
    version_2(socket.AF_INET6, "::ffff:192.0.2.7"): "192.0.2.7",
    SIGNATURE + b"\x20\0\0\0": None,
}


class Parsing(SynchronousTestCase):
    def test_each_form_at_every_length(self):
        for data, host in HEADERS.items():
            self.assertEqual(parse(data + b"\x16\3\1"), (len(data), host and Address(host, 4711)))
            self.assertEqual({parse(data[:size]) for size in range(len(data))}, {None})

    def test_bad(self):
        for data in (
            b"\x16\3\1",
            b"PROXY " + b"x" * 101,
            V1.replace(b"192.0.2.7", b"192.0.2"),
            V1.replace(b"4711", b"70000"),
            SIGNATURE + b"\x21\x11\0\4abcd",
            SIGNATURE + b"\x21\x11\xff\xff",
            SIGNATURE + b"\x31\x11\0\0",
        ):
            self.assertRaises(BadProxyHeader, parse, data)

    def test_whatever_is_accepted_is_an_address(self):
        generator, accepted = random.Random(2), 0
        for _ in range(4000):
            try:
                header = parse(mutated(generator, generator.choice(list(HEADERS)), [b" ", b"\n", b"1", b"%"]))
            except BadProxyHeader:
                continue
            if header and header.caller:
                accepted += 1
                self.assertRegex(header.caller.host, r"\A[0-9a-f.:]+\Z")
        self.assertGreater(accepted, 50)


class Listening(GatewayCase):
    async def announce(self, balancers, *pieces):
        self.node = self.gateway(
            self.origin(response(multipart(instance()))), responding={"proxy_protocol": balancers}
        )
        endpoint = TCP4ClientEndpoint(reactor, "127.0.0.1", self.node.ports["responding"])
        wire = await connectProtocol(endpoint, Wire())
        self.addCleanup(self._hang_up, wire)
        for piece in pieces:
            wire.send(piece)
            await settle()
        if not wire.lost:
            wire.transport.startTLS(ContextFactory(VIEWER, CA))
            wire.send(request())
        return wire

    async def test_the_record_names_the_true_caller(self):
        wire = await self.announce(["127.0.0.0/8"], V1[:9], V1[9:])
        self.assertEqual((await wire.reply()).status, 200)
        self.assertEqual((await self.node.transfer()).address, "192.0.2.7")

    async def test_nobody_else_is_believed(self):
        wire = await self.announce(["127.0.0.2"], V1)
        await until(lambda: wire.lost)
        self.assertIn("caller at 127.0.0.1", (await self.node.alert()).description)
        self.assertEqual((await self.node.get()).status, 200)

    async def test_a_balancer_must_send_it(self):
        await self.announce(["127.0.0.1"])
        self.assertIn("sent no valid PROXY header", (await self.node.alert()).description)

    async def test_a_health_check_is_no_alert_but_a_stall_is(self):
        node = self.gateway(responding={"proxy_protocol": ["127.0.0.1"]})
        for data in (b"", SIGNATURE + b"\x20\0\0\0", V1):
            wire = await self.connect(node.ports["responding"])
            wire.send(data)
            wire.close()
        await self.connect(node.ports["responding"])
        await self.pass_time(10.5)
        self.assertEqual(
            [m.description[-32:] for m in node.messages("110113")], ["sent no PROXY header within 10 s"]
        )
