"""Probing SOAP peers: real gateways, and scripted servers for what other products may say."""

from tests.cli import test_probe
from tests.support.case import COMMUNITY, LOCATION, GatewayCase
from tests.support.wire import Wire, head, response
from xcwado.refusal import Refusal
from xcwado.xds.soap import names
from xcwado.xds.soap.envelope import BODY_START, ENVELOPE_END, envelope_start, fault_envelope


def answer(code=None):
    error = f'<RegistryErrorList><RegistryError errorCode="{code}"/></RegistryErrorList>' if code else ""
    body = f'<RegistryResponse status="{names.FAILURE}">{error}</RegistryResponse>'
    body = f"<RetrieveDocumentSetResponse>{body}</RetrieveDocumentSetResponse>".encode()
    start = envelope_start(names.RAD_69.response_action, "urn:uuid:1")
    return response(start + BODY_START + body + ENVELOPE_END, 200, names.SOAP_XML)


class SoapLinks(GatewayCase):
    start, verdict = test_probe.LinkTests.start, test_probe.LinkTests.verdict
    assertVerdict = test_probe.LinkTests.assertVerdict

    def peer(self, **keys):
        (self.folder / "images").mkdir(exist_ok=True)
        front = {"soap_path": "/xcai", **keys}
        gateway = self.gateway({"folder": "images"}, initiating=front, responding=front)
        return {role: f"https://127.0.0.1:{port}/xcai" for role, port in gateway.ports.items()}

    def scripted(self, reply):
        """Its URL. The whole request is kept in `posted`."""

        def arrived(wire):
            if wire.received.rstrip().endswith(b"--"):
                self.posted = wire.received.decode()
                wire.send(reply)

        return f"https://127.0.0.1:{self.listen(lambda: Wire(arrived)).getHost().port}/xdsi"

    def community(self, url, oid=COMMUNITY):
        return self.verdict(communities={oid: {"url": url, "protocol": "xca-i"}})

    async def test_a_real_gateway(self):
        urls = self.peer()
        self.assertVerdict(await self.community(urls["responding"]), "ok", "HTTP", "speaks RAD-75")
        other = await self.community(urls["responding"], "2.999.5")
        self.assertVerdict(other, "failed", "HTTP", "XDSUnknownCommunity")
        self.assertVerdict(await self.community(urls["initiating"]), "failed", "HTTP", "SOAP fault (Sender)")
        self.assertVerdict(
            await self.community(urls["responding"] + "x"), "failed", "HTTP", "RAD-75 endpoint"
        )
        itself = {"url": urls["initiating"], "protocol": "rad-69"}
        self.assertVerdict(await self.verdict(itself, community=COMMUNITY), "failed", "HTTP", "leads back")

    async def test_a_gateway_that_does_not_allow_us(self):
        urls = self.peer(allow=["other.test"])
        self.assertVerdict(await self.community(urls["responding"]), "failed", "trust", "allow list")

    async def test_answers(self):
        fault = fault_envelope(Refusal(500, "no"), "id", "")
        for reply, *expected in (
            (answer("XDSMissingDocument"), "ok", "HTTP", "speaks RAD-69"),
            (answer("XDSUnknownRepositoryId"), "failed", "HTTP", "unique id"),
            (answer("XDSRepositoryBusy"), "unknown", "HTTP", "later"),
            (answer(), "unknown", "HTTP", "hide"),
            (response(fault, 500, names.SOAP_XML), "failed", "HTTP", "fault (Receiver)"),
            (response(b"<html>", 200, "text/html"), "failed", "HTTP", "not a SOAP response"),
            (response(b"<a>" * 100_000, 200, "text/xml"), "failed", "HTTP", "SOAP 1.2"),
            (response(status=404), "failed", "HTTP", "RAD-69 endpoint"),
            (response(status=401), "failed", "HTTP", "credentials"),
            (response(status=202), "failed", "HTTP", "reply_url"),
            (head(200, names.SOAP_XML, Content_Length=0), "failed", "HTTP", "no body"),
        ):
            source = {"url": self.scripted(reply), "protocol": "rad-69"}
            self.assertVerdict(await self.verdict(source), *expected)
        self.assertRegex(self.posted, r"\APOST /xdsi ")
        self.assertRegex(self.posted, rf"{names.RAD_69.action}<.*>urn:oid:2.999.9<.*>{LOCATION}<.*>2\.25\.")

    async def test_an_asynchronous_peer_is_asked_synchronously(self):
        for reply, state in ((answer("XDSDocumentUniqueIdError"), "ok"), (response(status=202), "unknown")):
            source = {"url": self.scripted(reply), "protocol": "rad-69", "reply_url": "https://a.test/r"}
            verdict = await self.verdict(source, responding={"soap_path": "/xcai"})
            self.assertVerdict(verdict, state, "HTTP", "synchronous. To be sure")
            self.assertIn(names.ANONYMOUS, self.posted)
