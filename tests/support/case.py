"""A test case with gateways in its own process: real sockets and TLS, and a clock that the test moves."""

import shutil
import tempfile
import time
from pathlib import Path

import yaml
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import SSL4ClientEndpoint, TCP4ClientEndpoint, connectProtocol
from twisted.internet.protocol import Factory
from twisted.internet.task import Clock
from twisted.logger import formatEvent, globalLogPublisher
from twisted.trial.unittest import TestCase

from tests.support.audit import Message
from tests.support.wire import ContextFactory, Origin, Wire, settle, until
from xcwado.audit import journal, syslog
from xcwado.cli.demo import pki
from xcwado.config.load import load
from xcwado.net.runtime import Runtime
from xcwado.service import GatewayService

CA = pki.issue("Test CA", authority=True)
GATEWAY = pki.issue("gateway.test", CA)
VIEWER = pki.issue("viewer.test", CA)
ARCHIVE = pki.issue("archive.test", CA)

COMMUNITY, LOCATION = "2.999.1", "2.999.1.1"


def url(resource="/studies/1.2.3", community=COMMUNITY, location=LOCATION):
    return f"/wado/homeCommunityId/{community}/RetrieveLocationUID/{location}{resource}"


def request(target=None, *lines, method="GET"):
    return "\r\n".join([f"{method} {target or url()} HTTP/1.1", "Host: gateway", *lines, "", ""]).encode(
        "latin-1"
    )


class Gateway:
    def __init__(self, case, service):
        self.case = case
        self.service = service
        self.ports = {role: address.port for role, address in service.addresses.items()}
        self.spool = service.settings.audit.spool

    def base(self, role="responding"):
        return f"https://127.0.0.1:{self.ports[role]}/wado"

    async def connect(self, role="responding", credential=VIEWER, adjust=None):
        return await self.case.connect(self.ports[role], ContextFactory(credential, CA, adjust))

    async def ask(self, target=None, *lines, method="GET", **connection):
        """Send a request on a new connection, and return the connection."""
        wire = await self.connect(**connection)
        wire.send(request(target, *lines, method=method))
        return wire

    async def get(self, target=None, *lines, **options):
        return await (await self.ask(target, *lines, **options)).reply()

    def messages(self, event=None):
        """What the spool holds, as it would be sent."""
        data = b"".join(path.read_bytes() for path in sorted(self.spool.glob("*/*.log")))
        found = [Message(m) for record in journal.records(data)[0] for m in syslog.messages(record, 8000)]
        return [message for message in found if event in (None, message.event)]

    async def transfers(self, count=1):
        """The Instances Transferred messages, which must come to `count`."""
        await until(lambda: len(self.messages("110104")) >= count)
        self.case.assertEqual(len(self.messages("110104")), count)
        return self.messages("110104")

    async def transfer(self):
        return (await self.transfers())[0]

    async def alert(self):
        return (await until(lambda: self.messages("110113")))[-1]

    async def stop(self):
        if self.service.running:
            await self.case.with_time_passing(self.service.stopService())


class GatewayCase(TestCase):
    timeout = 60

    def setUp(self):
        self.clock = Clock()
        self.clock.advance(time.time())
        self.runtime = Runtime(reactor, self.clock)
        self.folder = Path(tempfile.mkdtemp(prefix="xcwado-test-"))
        self.addCleanup(shutil.rmtree, self.folder)
        self.addCleanup(settle)
        self.logged = []
        observer = lambda event: self.logged.append(formatEvent(event))  # noqa: E731
        globalLogPublisher.addObserver(observer)
        self.addCleanup(globalLogPublisher.removeObserver, observer)
        self._files = 0

    @property
    def log(self):
        return "\n".join(self.logged)

    async def pass_time(self, seconds):
        await settle()
        self.clock.advance(seconds)
        await settle()

    async def tick_until(self, condition, step=0.05):
        """As `until`, with the clock running."""
        return await until(lambda: self.clock.advance(step) or condition())

    async def with_time_passing(self, work, step=0.05):
        outcome = []
        waiting = work if isinstance(work, Deferred) else Deferred.fromCoroutine(work)
        waiting.addBoth(lambda result: outcome.append(True) or result)
        await self.tick_until(lambda: outcome, step)
        return await waiting

    def file(self, content):
        self._files += 1
        path = self.folder / f"file-{self._files}"
        path.write_bytes(content)
        return str(path)

    def pem(self, item):
        """A file with one certificate or CRL."""
        return self.file(getattr(item, "certificate", item).public_bytes(Encoding.PEM))

    def identity(self, credential):
        self._files += 1
        certificate, key = credential.save(self.folder, f"node-{self._files}")
        return {"certificate": str(certificate), "key": str(key)}

    def configuration(self, source=None, **sections):
        """A file for a node with both roles. `source` is an Origin or the keys of one source."""
        community = sections.pop("community", COMMUNITY)
        listener = {"listen": "127.0.0.1:0", "path": "/wado"}
        defaults = {
            "tls": {**self.identity(GATEWAY), "trust": [self.pem(CA)]},
            "initiating": listener,
            "responding": listener,
            "audit": {"spool": f"spool-{community}"},
            "limits": {"fold_seconds": 0},  # so that records need no time to pass
        }
        document = {"community": community, **sections}
        defaults |= {"dicomweb": listener} if "dicomweb" in sections else {}
        for name, keys in defaults.items():
            document[name] = keys | sections.get(name, {})
        if source is not None:
            document["sources"] = {LOCATION: {"url": source.url} if isinstance(source, Origin) else source}
        path = self.folder / f"{community}.yaml"
        path.write_text(yaml.safe_dump(document))
        return path

    def gateway(self, source=None, **sections):
        service = GatewayService(self.runtime, load(self.configuration(source, **sections)))
        service.startService()
        gateway = Gateway(self, service)
        self.addCleanup(gateway.stop)
        return gateway

    def listen(self, new_wire, credential=ARCHIVE, trusted=CA, port=0, adjust=None):
        """A loopback server; plain TCP if `credential` is None."""

        def build():
            wire = new_wire()
            self.addCleanup(self._hang_up, wire)
            return wire

        factory = Factory.forProtocol(build)
        factory.noisy = False
        if credential is None:
            listening = reactor.listenTCP(port, factory, interface="127.0.0.1")
        else:
            contexts = ContextFactory(credential, trusted, adjust)
            listening = reactor.listenSSL(port, factory, contexts, interface="127.0.0.1")
        self.addCleanup(listening.stopListening)
        return listening

    def origin(self, answer=None, credential=ARCHIVE, **options):
        origin = Origin(answer)
        origin.port = self.listen(origin.new_wire, credential, **options).getHost().port
        origin.url = f"{'https' if credential else 'http'}://127.0.0.1:{origin.port}/dicom-web"
        return origin

    async def connect(self, port, contexts=None):
        if contexts is None:
            endpoint = TCP4ClientEndpoint(reactor, "127.0.0.1", port)
        else:
            endpoint = SSL4ClientEndpoint(reactor, "127.0.0.1", port, contexts)
        wire = await connectProtocol(endpoint, Wire())
        self.addCleanup(self._hang_up, wire)
        return wire

    async def _hang_up(self, wire):
        if not wire.lost:
            wire.reset()
            await until(lambda: wire.lost)

    def assertRefused(self, reply, status, words):
        self.assertEqual((reply.status, reply.whole), (status, True), reply.body[:300])
        self.assertIn(words, reply.text)
        self.assertIn(f"request id: {reply.headers['X-Request-Id']}", reply.text)
        self.assertEqual(reply.headers.get_content_type(), "text/plain")

    def assertBroken(self, reply):
        self.assertEqual((reply.status, reply.whole), (200, False))
        self.assertNotIn(b"\r\n--B--", reply.raw)
