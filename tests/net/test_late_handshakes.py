"""Servers that ask for the client's certificate only after the request, as IIS and Apache can."""

import contextlib
import select
import socket
import ssl
import threading

from OpenSSL import SSL
from twisted.internet.protocol import Protocol

from tests.support.case import ARCHIVE, CA, GATEWAY, VIEWER, GatewayCase
from tests.support.dicom import instance, multipart
from tests.support.wire import ContextFactory, response, until
from xcwado.cli.demo.pki import issue
from xcwado.config.load import load
from xcwado.config.settings import Address, Limits
from xcwado.net.connect import connect
from xcwado.net.tls import contexts_for

IMAGE = instance(pixels=bytes(300_000))
DEMAND = SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT


def renegotiate(connection):
    connection.set_verify(DEMAND)
    connection.renegotiate()
    connection.do_handshake()


def await_certificate(connection):
    """A read drives the handshake, and with no data to come it must not wait for any."""
    connection.setblocking(False)
    while connection.get_peer_certificate() is None or connection.renegotiate_pending():
        with contextlib.suppress(SSL.WantReadError):
            connection.recv(1, socket.MSG_PEEK)
        threading.Event().wait(0.002)
    connection.setblocking(True)


class LateCase(GatewayCase):
    def server(self, serve, trusted=CA):
        """TLS 1.2 on a thread, which asks for no certificate in its first handshake. Returns the port."""
        context = ContextFactory(ARCHIVE, trusted).context
        context.set_max_proto_version(SSL.TLS1_2_VERSION)
        context.set_verify(SSL.VERIFY_NONE)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_options(SSL.OP_NO_TICKET)
        return self.on_a_thread(lambda sock: serve(accepted(context, sock)))

    def on_a_thread(self, serve):
        listening = self.enterContext(socket.create_server(("127.0.0.1", 0)))

        def run():
            with contextlib.suppress(OSError, SSL.Error), listening.accept()[0] as sock:
                serve(sock)
                while sock.recv(65536):  # a close with data unread would be a reset
                    pass

        threading.Thread(target=run, daemon=True).start()
        return listening.getsockname()[1]

    def get(self, port):
        self.node = self.gateway({"url": f"https://127.0.0.1:{port}/x"})
        return self.node.get()


def accepted(context, sock):
    connection = SSL.Connection(context, sock)
    connection.set_accept_state()
    return connection


class Tls13(LateCase):
    def server(self, serve, trusted=CA):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.identity(ARCHIVE).values())
        context.load_verify_locations(self.pem(trusted))
        context.verify_mode, context.post_handshake_auth = ssl.CERT_REQUIRED, True

        def run(sock):
            with context.wrap_socket(sock.dup(), server_side=True) as connection:
                connection.settimeout(0.05)
                while True:
                    with contextlib.suppress(TimeoutError):
                        if not connection.recv(65536):
                            return
                        serve(connection)

        return self.on_a_thread(run)

    def ask_and_answer(self, connection):
        connection.verify_client_post_handshake()
        connection.do_handshake()
        while not self.has_answered(connection):
            pass
        self.subjects.append(connection.getpeercert()["subject"])
        connection.settimeout(None)
        connection.sendall(response(multipart(IMAGE)))

    def has_answered(self, connection):
        with contextlib.suppress(TimeoutError):
            if not connection.recv(1):
                raise ConnectionResetError
        with contextlib.suppress(ValueError):  # the handshake is under way
            return connection.getpeercert()

    async def test_it_gets_our_certificate(self):
        self.subjects = []
        self.assertEqual((await self.get(self.server(self.ask_and_answer))).payloads, [IMAGE])
        self.assertIn("gateway.test", str(self.subjects))

    async def test_its_refusal_is_named(self):
        port = self.server(self.ask_and_answer, trusted=issue("Other CA", authority=True))
        self.assertRefused(await self.get(port), 502, "refused this gateway's certificate")


class Tls12(LateCase):
    async def test_it_gets_our_certificate(self):
        seen = []

        def serve(connection):
            while connection.recv(65536):
                seen.append(connection.get_peer_certificate(as_cryptography=True))
                renegotiate(connection)
                await_certificate(connection)
                connection.sendall(response(multipart(IMAGE)))

        self.assertEqual((await self.get(self.server(serve))).payloads, [IMAGE])
        for _ in range(20):  # more than a peer gets with no data between them
            self.assertEqual((await self.node.get()).payloads, [IMAGE])
        self.assertEqual(seen, [None, *[GATEWAY.certificate] * 20])

    async def test_it_may_not_become_another_server(self):
        other = issue("another.test", CA)

        def serve(connection):
            connection.recv(65536)
            connection.use_certificate(other.certificate)
            connection.use_privatekey(other.key)
            renegotiate(connection)
            await_certificate(connection)
            connection.sendall(response(multipart(IMAGE)))

        self.assertRefused(await self.get(self.server(serve)), 502, "could not be authenticated")
        self.assertIn("another certificate in a renegotiation", (await self.node.alert()).description)

    async def test_it_may_not_go_on_for_ever(self):
        def serve(connection):
            connection.recv(65536)
            while True:
                renegotiate(connection)
                await_certificate(connection)

        self.assertRefused(await self.get(self.server(serve)), 502, "broken or malformed")
        self.assertIn("one TLS handshake message after another", self.log)

    async def test_what_is_written_meanwhile_waits_and_arrives(self):
        received, answered, go_on = bytearray(), threading.Event(), threading.Event()
        self.addCleanup(go_on.set)

        def serve(connection):
            received.extend(connection.recv(5))
            renegotiate(connection)
            select.select([connection], [], [])
            answered.set()
            go_on.wait()
            while True:
                received.extend(connection.recv(65536))

        [tls] = contexts_for(load(self.configuration())).values()
        link = await connect(
            self.runtime, Address("127.0.0.1", self.server(serve)), tls, Protocol(), Limits()
        )
        self.addCleanup(link.abortConnection)
        link.write(b"first")
        await until(answered.is_set)
        link.write(b" second")
        link.write_records([b" third"])
        self.assertTrue(link.backlogged)
        go_on.set()
        await until(lambda: received == b"first second third")
        self.assertFalse(link.backlogged)

    async def test_a_caller_is_told_that_it_may_not_renegotiate(self):
        port = self.gateway().ports["responding"]
        context = ContextFactory(VIEWER, CA).context
        context.set_max_proto_version(SSL.TLS1_2_VERSION)

        def call():
            with socket.create_connection(("127.0.0.1", port)) as sock:
                connection = SSL.Connection(context, sock)
                connection.set_connect_state()
                connection.do_handshake()
                return self.assertRaises(SSL.Error, renegotiate, connection)

        self.assertIn("no renegotiation", str(await self.runtime.in_thread(call)))
