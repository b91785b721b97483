"""Scripted peers on real loopback sockets. They use Twisted's stock TLS, not the product's transport."""

import http.client
from io import BytesIO
from types import SimpleNamespace

from OpenSSL import SSL, crypto
from twisted.internet import reactor
from twisted.internet.interfaces import IHandshakeListener, IOpenSSLContextFactory
from twisted.internet.protocol import Protocol
from twisted.internet.task import deferLater
from zope.interface import implementer

from tests.support.dicom import MULTIPART, split


async def until(condition, turns=4000):
    """Let the reactor do I/O until `condition` returns something true, and return that."""
    for _ in range(turns):
        if result := condition():
            return result
        await deferLater(reactor, 0.002)
    raise AssertionError("the condition never came true")


async def settle():
    """Let what is already on its way through loopback arrive."""
    for _ in range(10):
        await deferLater(reactor, 0.002)


@implementer(IOpenSSLContextFactory)
class ContextFactory:
    def __init__(self, credential, trusted, adjust=None):
        context = self.context = SSL.Context(SSL.TLS_METHOD)
        if adjust:
            adjust(context)
        if credential is not None:
            context.use_certificate(credential.certificate)
            context.use_privatekey(credential.key)
            for certificate in credential.chain[1:]:
                context.add_extra_chain_cert(certificate)
        context.get_cert_store().add_cert(crypto.X509.from_cryptography(trusted.certificate))
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)

    def getContext(self):
        return self.context


@implementer(IHandshakeListener)
class Wire(Protocol):
    """Records what arrives; the test says what to send."""

    def __init__(self, arrived=None):
        self.received = bytearray()
        self.lost = None
        self.secure = False
        self._arrived = arrived

    def connectionMade(self):
        self.transport.setTcpNoDelay(True)

    def handshakeCompleted(self):
        self.secure = True

    def dataReceived(self, data):
        self.received += data
        if self._arrived:
            self._arrived(self)

    def connectionLost(self, reason):
        self.lost = reason

    def send(self, data):
        self.transport.write(data)

    def close(self):
        self.transport.loseConnection()

    def reset(self):
        self.transport.abortConnection()

    def pause(self):
        self.transport.pauseProducing()

    def resume(self):
        self.transport.resumeProducing()

    async def reply(self):
        """Wait for one HTTP reply to end, whole or not, and take it off `received`."""
        reply = await until(self._reply_so_far)
        del self.received[: reply.size]
        return reply

    def _reply_so_far(self):
        if b"\r\n\r\n" not in self.received:
            assert not self.lost, f"closed with no reply: {self.lost.value!r}"
            return None
        reply = Reply(bytes(self.received))
        return reply if reply.whole or self.lost else None


class _Unclosable(BytesIO):
    def close(self):
        """http.client closes its file, whose position is still needed."""


class Reply:
    """As the standard library's client reads it."""

    def __init__(self, raw):
        file = _Unclosable(raw)
        response = http.client.HTTPResponse(SimpleNamespace(makefile=lambda mode: file))
        response.begin()
        self.status, self.headers = response.status, response.headers
        try:
            self.body, self.whole = response.read(), True
        except http.client.IncompleteRead as error:
            self.body, self.whole = error.partial, False
        self.size = file.tell()
        self.raw = raw[: self.size]

    @property
    def text(self):
        return self.body.decode()

    @property
    def parts(self):
        assert self.whole and self.status in (200, 206), (self.status, self.body[:200])
        return split(self.body, self.headers.get_param("boundary").encode())

    @property
    def payloads(self):
        return [payload for _, payload in self.parts]


def head(status=200, content_type=MULTIPART, **headers):
    lines = [f"HTTP/1.1 {status} Whatever"]
    lines += [f"Content-Type: {content_type}"] if content_type else []
    lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode("latin-1")


def response(body=b"", status=200, content_type=MULTIPART, **headers):
    return head(status, content_type, Content_Length=len(body), **headers) + body


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


CHUNKED = head(Transfer_Encoding="chunked")


class Received:
    """A request that reached a scripted server."""

    def __init__(self, wire, raw):
        self.wire = wire
        line, _, rest = raw.partition(b"\r\n")
        self.method, self.target, _ = line.decode().split(" ")
        self.headers = http.client.parse_headers(BytesIO(rest + b"\r\n\r\n"))


class Origin:
    """A scripted HTTP server. `answer` is the bytes of a reply, a function of the request, or None."""

    def __init__(self, answer=None):
        self.answer = answer
        self.wires = []
        self.requests = []
        self.url = self.port = None

    def new_wire(self):
        self.wires.append(Wire(self._arrived))
        return self.wires[-1]

    def _arrived(self, wire):
        raw, found, rest = bytes(wire.received).partition(b"\r\n\r\n")
        if found:
            wire.received[:] = rest
            self.requests.append(Received(wire, raw))
            answer = self.answer(self.requests[-1]) if callable(self.answer) else self.answer
            if answer:
                wire.send(answer)

    async def request(self, number=0):
        await until(lambda: len(self.requests) > number)
        return self.requests[number]


class Firehose:
    """Sends an endless chunked part for as long as it is not paused."""

    def __init__(self, wire, first, opening=CHUNKED):
        self.sent = 0
        self.paused = self.stopped = False
        self._wire = wire
        wire.send(opening + chunk(first))
        wire.transport.registerProducer(self, True)
        self.resumeProducing()

    def resumeProducing(self):
        self.paused = False
        while not self.paused and not self.stopped:
            self.sent += 65536
            self._wire.send(chunk(bytes(65536)))

    def pauseProducing(self):
        self.paused = True

    def stopProducing(self):
        self.stopped = True

    async def blocked(self):
        """Wait until nothing more gets through."""
        for _ in range(200):
            before = self.sent
            await settle()
            if self.sent == before:
                return
        raise AssertionError("the source was never paused")
