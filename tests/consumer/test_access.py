"""Which servers the consumer calls, with which tokens, and what the Python API records of it."""

import json
import os
from urllib.parse import parse_qs

import yaml
from twisted.internet import reactor
from twisted.internet.defer import CancelledError, gatherResults

from tests.consumer.case import SERIES, STUDY, ConsumerCase, image, images, manifest, refusal
from tests.consumer.test_rad69 import fault
from tests.support.audit import Message
from tests.support.case import CA, COMMUNITY, LOCATION, VIEWER
from tests.support.dicom import CT, multipart
from tests.support.soap import SoapCase, holding
from tests.support.tokens import Signer, json_response, jwks, tokens_section
from tests.support.wire import Origin, response, until
from xcwado.audit import journal, syslog
from xcwado.cli.demo import pki
from xcwado.consumer import ConsumerError, retrieve

TOKEN, OTHER = "first-token-0123456789", "second-token-9876543210"


class TokenEndpoint(Origin):
    """Answers each form with the next of `answers`."""

    def _arrived(self, wire):
        if b"grant_type=" in wire.received:
            self.form = parse_qs(bytes(wire.received).partition(b"\r\n\r\n")[2].decode())
            super()._arrived(wire)


class AccessCase(ConsumerCase):
    posts, peer = SoapCase.posts, SoapCase.peer
    runs = 0

    def retrieve(self, url, *manifests, **arguments):
        self.runs += 1
        self.out = self.folder / f"out-{self.runs}"
        usual = {
            "gateway": url,
            "out": self.out,
            "community": COMMUNITY,
            "manifests": manifests or [manifest(1)],
        }
        return retrieve(reactor, **usual | ({} if "config" in arguments else self.files) | arguments)

    def redirecting(self, source):
        return self.origin(response(status=307, Location=f"{source.url}/studies/{STUDY}"))

    def sent(self, origin):
        return [request.headers["Authorization"] for request in origin.requests]

    def config(self, **sections):
        tls = {"certificate": self.files["cert"], "key": self.files["key"], "trust": self.files["ca"]}
        document = {"community": "2.999.7", "tls": tls, "audit": {"spool": "spool"}, **sections}
        return self.file(yaml.safe_dump(document).encode())

    def spooled(self):
        data = b"".join(path.read_bytes() for path in sorted(self.folder.glob("spool/reader-*/*.log")))
        return [Message(m).validate() for r in journal.records(data)[0] for m in syslog.messages(r, 8000)]


class Tokens(AccessCase):
    def endpoint(self, *answers):
        remaining = iter(answers)
        server = TokenEndpoint(lambda _: next(remaining))
        url = f"https://127.0.0.1:{self.listen(server.new_wire).getHost().port}/token"
        return server, {"token_url": url, "client_id": "me", "client_secret_file": self.file(b"s3cret\n")}

    async def test_a_source_gets_a_token_only_if_it_is_named(self):
        source = self.origin(images(1))
        gateway = self.redirecting(source)
        for arguments in (
            {"token_file": self.file(f"{TOKEN}\n".encode())},
            {"token": {"gateway": TOKEN, source.url: OTHER}},
            {"token": {source.url: OTHER}},
        ):
            self.assertTrue(
                (await self.retrieve(gateway.url, allow_redirect=[source.url], **arguments)).complete
            )
        self.assertEqual(self.sent(gateway), [f"Bearer {TOKEN}", f"Bearer {TOKEN}", None])
        self.assertEqual(self.sent(source), [None, f"Bearer {OTHER}", f"Bearer {OTHER}"])

    async def test_a_source_below_the_gateways_url_is_another_server(self):
        def answer(request):
            return (
                images(1)
                if "/pacs/" in request.target
                else response(status=307, Location="/dicom-web/pacs/x")
            )

        server = self.origin(answer)
        await self.retrieve(server.url, allow_redirect=[f"{server.url}/pacs"], token=TOKEN)
        self.assertEqual(self.sent(server), [f"Bearer {TOKEN}", None])

    async def test_client_credentials_are_shared_and_renewed_after_a_401(self):
        endpoint, client = self.endpoint(*(json_response({"access_token": each}) for each in (TOKEN, OTHER)))
        series = [f"{STUDY}.{number}" for number in range(6)]

        def answer(request):
            good = request.headers["Authorization"] == f"Bearer {OTHER}"
            return images(1, series=request.target.rpartition("/")[2]) if good else refusal(401)

        result = await self.retrieve(
            self.origin(answer).url, manifest(1, series=series), scope="a b", **client
        )
        self.assertEqual((result.complete, self.sent(endpoint)), (True, ["Basic bWU6czNjcmV0"] * 2))
        self.assertEqual(endpoint.form, {"grant_type": ["client_credentials"], "scope": ["a b"]})

    async def test_the_gateways_secret_does_not_go_to_a_sources_token_endpoint(self):
        (_, client), (theirs, other) = self.endpoint(), self.endpoint()
        source = self.origin(images(1))
        client["token_url"] = {"gateway": client["token_url"], source.url: other["token_url"]}
        client["client_id"] = {"gateway": "me", source.url: "me-there"}
        running = self.retrieve(self.redirecting(source).url, allow_redirect=[source.url], **client)
        self.assertIn('needs "client_secret_file"', str(await self.assertFailure(running, ConsumerError)))
        self.assertEqual(theirs.wires, [])

    async def test_no_token_means_no_request(self):
        _, client = self.endpoint(json_response({"error": "invalid_client", "why": "s3cret"}, 401))
        gateway = self.origin()
        result = await self.retrieve(gateway.url, manifest(1, series=("1.1", "1.2")), **client)
        line = f"no token could be had from {client['token_url']}: it answered 401 (invalid_client)"
        self.assertEqual((result.failures, gateway.wires), ((line,), []))

    async def test_a_server_that_repeats_the_token_is_not_quoted(self):
        echo = self.origin(refusal(401, f"bad token {TOKEN[:15]}...".encode()))
        peer = self.peer(lambda r: holding()(r).replace(b"pacs.inner", TOKEN.encode()))
        moved = self.origin(response(status=307, Location=f"https://127.0.0.1/{TOKEN}"))
        faulting = self.posts(fault("Sender", 401, TOKEN))
        for url, protocol in (
            (echo.url, "wado-rs"),
            (moved.url, "wado-rs"),
            (peer.url, "rad-69"),
            (faulting.url, "rad-69"),
        ):
            result = await self.retrieve(url, token=TOKEN, protocol=protocol, config=self.config())
            self.assertEqual(len(result.failures), 1)
            self.assertNotIn(TOKEN[:12], repr(result) + self.spooled()[-1].raw.decode() + self.log)
        self.assertEqual(peer.requests[0].http.headers["Authorization"], f"Bearer {TOKEN}")

    async def test_our_own_gateway_accepts_it_by_either_protocol(self):
        signer = Signer()
        listener = {"soap_path": "/xcai", "tokens": tokens_section(self.file(jwks(signer)))}
        node = self.gateway(self.origin(images(1)), initiating=listener)
        wado = node.base("initiating")
        for url, protocol in ((wado, "wado-rs"), (wado.replace("/wado", "/xcai"), "rad-69")):
            self.assertFailed(await self.retrieve(url, protocol=protocol), "answered 401 (")
            result = await self.retrieve(url, protocol=protocol, token=signer.token(self.clock.seconds()))
            self.assertEqual((result.failures, result.fetched), ((), (self.path(1),)))

    async def test_mistakes_show_no_secret(self):
        gateway, url = self.origin(), "https://127.0.0.1/token"
        for arguments, words in (
            ({"token_file": TOKEN}, '"token_file": no such file'),
            ({"token_file": f"{TOKEN}\0"}, '"token_file": '),
            ({"token": f"Bearer {TOKEN}"}, "the token alone"),
            ({"token": ""}, "the token alone"),
            ({"token": f"{TOKEN}\r\nX: y"}, "the token alone"),
            ({"token": TOKEN, "token_url": url}, "not both"),
            ({"token": {"mhd": TOKEN}}, "name gateway"),
            ({"token": {url: TOKEN}}, '"allow_redirect" does not name'),
            ({"client_id": "me"}, 'needs "token_url"'),
            ({"token_url": url}, 'needs "client_id"'),
            ({"token_url": "http://127.0.0.1/", "client_id": "me", "client_secret_file": TOKEN}, "https"),
            ({"token_url": url, "client_id": "me", "client_secret_file": TOKEN}, "no such file"),
        ):
            error = await self.assertFailure(self.retrieve(gateway.url, **arguments), ConsumerError)
            self.assertIn(words, str(error))
            self.assertNotIn(TOKEN, str(error))
        self.assertEqual(gateway.wires, [])


class Configured(AccessCase):
    async def test_each_protocol_is_audited(self):
        wado, soap = self.origin(response(multipart(image(1)), 203)), self.peer(holding(image(1)))
        config = self.config()
        results = await gatherResults(
            [
                self.retrieve(wado.url, config=config),
                self.retrieve(soap.url, manifest(1, 2), config=config, protocol="rad-69"),
            ]
        )
        self.assertEqual([result.missing for result in results], [(), (f"{SERIES}.2",)])
        self.assertIn("there is no audit repository", results[0].warnings[0])
        self.assertEqual(
            sorted((m.type, m.event, m.source, m.outcome, m.patient, m.counts) for m in self.spooled()),
            [
                ("RAD-160", "110103", wado.url, 0, "P1", {CT: 1}),
                ("RAD-69", "110103", soap.url, 4, "P1", {CT: 1}),
            ],
        )

    async def test_a_cancelled_retrieval_is_recorded(self):
        silent = self.posts()
        running = self.retrieve(silent.url, config=self.config(), protocol="rad-69")
        await until(lambda: silent.requests)
        running.cancel()
        await self.assertFailure(running, CancelledError)
        self.assertEqual([(m.type, m.outcome) for m in self.spooled()], [("RAD-69", 4)])

    async def test_a_redirecting_source_has_its_own_tls_and_credentials(self):
        authority = pki.issue("Other CA", authority=True)
        source = self.origin(images(1), pki.issue("pacs.test", authority))
        gateway, keys = self.redirecting(source), {"url": source.url, "tls": {"trust": self.pem(authority)}}
        keys["credentials"] = {"token_file": self.file(TOKEN.encode())}
        relaying = self.config(sources={LOCATION: keys})
        self.assertFailed(await self.retrieve(gateway.url, config=relaying), "was not followed")
        config, own = self.config(sources={LOCATION: keys | {"redirect": True}}), self.identity(VIEWER)
        for arguments in (
            {},
            {"token": {source.url: OTHER}},
            {"cert": own["certificate"], "key": own["key"], "ca": self.pem(CA)},
        ):
            self.assertEqual((await self.retrieve(gateway.url, config=config, **arguments)).failures, ())
        self.assertEqual(self.sent(source), [f"Bearer {TOKEN}", f"Bearer {OTHER}", None])
        self.assertEqual(set(self.sent(gateway)), {None})
        self.assertEqual([(m.type, m.source) for m in self.spooled()].count(("RAD-107", source.url)), 3)

    async def test_a_record_names_the_certificate_that_the_source_was_shown(self):
        source = self.origin(images(1))
        keys = {"url": source.url, "redirect": True, "tls": self.identity(pki.issue("for-pacs.test", CA))}
        result = await self.retrieve(
            self.redirecting(source).url, config=self.config(sources={LOCATION: keys})
        )
        self.assertEqual(result.failures, ())
        self.assertEqual([m.requester for m in self.spooled()], ["CN=for-pacs.test"])

    async def test_mistakes(self):
        url, soap = self.origin().url, {"protocol": "rad-69"}
        listener = {"listen": "127.0.0.1:1"}
        own_gateway = self.config(initiating=listener | {"soap_path": "/xcai"})
        for gateway, arguments, words in (
            (None, {}, 'give "gateway", or "config"'),
            (url, {"ca": None}, 'give "ca", or "config"'),
            (url, {"config": self.folder / "absent"}, "no such file"),
            (url, {"config": self.config(audit={"spool": f"{self.files['ca']}/x"})}, "audit record"),
            (None, {"config": self.config(initiating=listener), **soap}, 'has no "soap_path"'),
            (None, {"config": own_gateway, "community": None, **soap}, "names no community"),
            (url, {"config": "a\0"}, '"config": no file can have that name'),
            (url, {"out": "a\0"}, '"out": no file can have that name'),
            (url, {"protocol": "RAD-69", "community": None}, "wado-rs or rad-69"),
            (url, {"transfer_syntax": ["1.2"]}, 'needs "protocol" rad-69'),
            (url, {"transfer_syntax": ["*"], **soap}, "is not a UID"),
            (url, {"documents_per_request": 0, **soap}, "from 1 to 1000"),
            (url, {"manifests": [], "study": STUDY, "location": LOCATION, **soap}, "give its manifest"),
        ):
            error = await self.assertFailure(self.retrieve(gateway, **arguments), ConsumerError)
            self.assertIn(words, str(error))

    async def test_it_never_changes_the_user_of_its_process(self):
        (self.folder / "spool").mkdir()
        other = os.geteuid() + 1
        self.patch(os, "geteuid", lambda: other)
        error = await self.assertFailure(
            self.retrieve(self.origin().url, config=self.config()), ConsumerError
        )
        self.assertIn("only its owner", str(error))


class AeTitles(AccessCase):
    def titled(self, *titles, location=None):
        document = json.loads(manifest(1, location=location))
        document["0040A375"]["Value"][0]["00081115"]["Value"][0]["00080054"] = {"vr": "AE", "Value": titles}
        return json.dumps(document).encode()

    async def test_a_title_stands_in_only_for_a_missing_location(self):
        for listed, given, expected in (
            (self.titled("MY PACS", "PACS_1"), None, "PACS_1"),
            (self.titled("PACS_1"), "2.999.8", "2.999.8"),
            (self.titled("PACS_1", location=LOCATION), "2.999.8", LOCATION),
        ):
            gateway = self.origin(images(1))
            await self.retrieve(gateway.url, listed, location=given)
            self.assertIn(f"/RetrieveLocationUID/{expected}/studies/", gateway.requests[0].target)
        error = await self.assertFailure(self.retrieve(gateway.url, self.titled("A/B")), ConsumerError)
        self.assertIn('AE Title cannot be put in a URL; give one with "location"', str(error))

    async def test_our_own_gateway_maps_it_by_either_protocol(self):
        source = {"url": self.origin(images(1)).url, "ae_titles": ["PACS_1"]}
        sources = {LOCATION: source, "2.999.1.2": {"url": self.origin().url}}
        wado = self.gateway(sources=sources, initiating={"soap_path": "/xcai"}).base("initiating")
        for url, protocol in ((wado, "wado-rs"), (wado.replace("/wado", "/xcai"), "rad-69")):
            result = await self.retrieve(url, self.titled("PACS_1"), protocol=protocol)
            self.assertEqual((result.failures, result.fetched), ((), (self.path(1),)))
