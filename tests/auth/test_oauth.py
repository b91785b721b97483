"""What an upstream gets as Authorization: nothing, the caller's token, or the gateway's own."""

import gzip
import json
import random
from base64 import b64encode
from urllib.parse import parse_qs

from twisted.internet.defer import Deferred

from tests.support.case import GatewayCase
from tests.support.dicom import instance, multipart
from tests.support.tokens import bearer, json_response
from tests.support.wire import response, settle, until
from xcwado.auth.oauth import read_answer
from xcwado.cli.demo import pki
from xcwado.cli.probe.prober import Prober, links_of
from xcwado.config.load import load
from xcwado.config.settings import Address, Limits
from xcwado.inflate import STEP_BYTES, Decompressor
from xcwado.net.errors import LinkError
from xcwado.net.side_client import SideClient, SideResponse
from xcwado.net.tls import contexts_for

ONE = instance()
FOUND = response(multipart(ONE))


def issued(token, life=600):
    return json_response({"access_token": token, "token_type": "bearer", "expires_in": life})


class OwnToken(GatewayCase):
    def setUp(self):
        super().setUp()
        self.source = self.origin(FOUND)
        self.issuer = self.origin(lambda _: issued(f"t{len(self.issuer.requests)}"))

    def keys(self, **more):
        client = {"client_id": "gate:way", "client_secret_file": self.file(b"s3cret+/")}
        return {"url": self.source.url, "credentials": {"token_url": self.issuer.url, **client, **more}}

    @property
    def sent(self):
        return [" ".join(asked.headers.get_all("Authorization", [])) for asked in self.source.requests]

    async def test_the_callers_token_is_passed_on_only_if_asked(self):
        for more in ({}, {"forward_headers": ["Authorization"]}):
            node = self.gateway({"url": self.source.url, **more})
            await node.get(None, bearer("theirs"))
            await node.stop()
        self.assertEqual(self.sent, ["", "Bearer theirs"])

    async def test_concurrent_requests_share_one_fetch_though_one_leaves(self):
        self.issuer.answer = None
        node = self.gateway(self.keys(scope=["a", "b"], resource="https://pacs.test"))
        leaver, *wires = [await node.ask(None, bearer("theirs")) for _ in range(4)]
        asked = await self.issuer.request()
        await settle()
        leaver.reset()
        await settle()
        form = {"grant_type": ["client_credentials"], "scope": ["a b"], "resource": ["https://pacs.test"]}
        self.assertEqual((asked.method, parse_qs(asked.wire.received.decode())), ("POST", form))
        self.assertEqual(
            asked.headers["Authorization"], "Basic " + b64encode(b"gate%3Away:s3cret%2B%2F").decode()
        )
        asked.wire.send(issued("own"))
        self.assertEqual([(await wire.reply()).payloads for wire in wires], [[ONE]] * 3)
        self.assertEqual((self.sent, len(self.issuer.requests)), (["Bearer own"] * 3, 1))

    async def test_a_fetch_that_no_one_waits_for_is_dropped(self):
        self.issuer.answer = None
        node = self.gateway(self.keys())
        wire = await node.ask()
        asked = await self.issuer.request()
        wire.reset()
        await until(lambda: asked.wire.lost)
        self.issuer.answer = issued("own")
        self.assertEqual((await node.get()).payloads, [ONE])

    async def test_it_is_renewed_early_and_the_old_one_serves_if_that_fails(self):
        node = self.gateway(self.keys())
        for seconds in (0, 569, 2):
            await self.pass_time(seconds)
            await node.get()
        self.issuer.answer = response(status=503)
        await self.pass_time(580)
        await node.get()
        self.assertEqual(self.sent, ["Bearer t1", "Bearer t1", "Bearer t2", "Bearer t2"])
        await self.pass_time(21)
        self.assertRefused(await node.get(), 502, "its own token")

    async def test_one_retry_after_a_401(self):
        node = self.gateway(self.keys())
        self.source.answer = lambda _: response(status=401) if self.sent[-1] == "Bearer t1" else FOUND
        self.assertEqual((await node.get()).payloads, [ONE])
        self.source.answer = response(status=401)
        await self.pass_time(6)
        for _ in range(3):
            self.assertRefused(await node.get(), 502, "answered 401")
        self.assertEqual(self.sent, [f"Bearer t{number}" for number in (1, 2, 2, 3, 3, 3)])

    async def test_a_failing_server_is_named_in_the_log_and_is_not_hammered(self):
        self.issuer.answer = json_response({"error": "invalid_client", "error_description": "s3cret"}, 401)
        node = self.gateway(self.keys())
        for _ in range(3):
            reply = await node.get()
            self.assertRefused(reply, 502, "its own token")
            self.assertNotIn(str(self.issuer.port), reply.text.partition("request id")[0])
        self.assertEqual((len(self.issuer.requests), self.sent), (1, []))
        await self.tick_until(lambda: "it answered 401 (invalid_client)" in self.log)
        self.assertNotIn("s3cret", self.log)
        self.issuer.answer = None
        await self.pass_time(6)
        wire = await node.ask()
        await self.issuer.request(1)
        await self.pass_time(11)
        self.assertRefused(await wire.reply(), 502, "its own token")

    async def test_the_secret_goes_only_to_a_trusted_server(self):
        self.issuer = self.origin(issued("own"), pki.issue("login.test"))
        node = self.gateway(self.keys())
        self.assertRefused(await node.get(), 502, "its own token")
        self.assertIn("unknown CA", (await node.alert()).description)
        self.assertEqual(self.issuer.requests, [])

    async def test_probe(self):
        settings = load(self.configuration(self.keys()))
        prober, [link] = Prober(self.runtime, settings, contexts_for(settings), 5), links_of(settings)
        self.assertEqual(((await prober.probe(link)).verdict.state, self.sent), ("ok", ["Bearer t1"]))
        self.issuer.answer = json_response({"error": "invalid_scope"}, 400)
        verdict = (await prober.probe(link)).verdict
        self.assertEqual(verdict[:2], ("failed", "token"))
        self.assertIn("invalid_scope", verdict.finding)

    def test_any_answer_gives_one_header_value_or_a_plain_error(self):
        chance, outcomes = random.Random(6), set()
        odd = ["t", "t", "Bearer", "a\r\nX: y", "é", "", "60", 60, -1, 10**400, float("nan"), None, [], {}]
        for _ in range(3000):
            names = chance.sample(["access_token", "token_type", "expires_in", "error"], chance.randint(1, 3))
            body = json.dumps({name: chance.choice(odd) for name in names}).encode()
            try:
                value, life = read_answer(SideResponse(chance.choice([200, 200, 400]), body))
            except LinkError:
                continue
            self.assertRegex(value, rb"\ABearer [!-~]+\Z")
            outcomes.add(life)
        self.assertEqual(outcomes, {60, 300})


class SideCalls(GatewayCase):
    def fetch(self, answer, **options):
        server = self.origin(answer, None)
        client = SideClient(self.runtime, Address("127.0.0.1", server.port), None, Limits())
        self.addCleanup(client.close)
        return Deferred.fromCoroutine(client.fetch(server.url, {}, None, seconds=60, **options))

    async def test_every_gzip_member_is_read_and_the_bound_is_exact(self):
        answer = json_response(gzip.compress(bytes(600)) + gzip.compress(bytes(400)), Content_Encoding="gzip")
        self.assertEqual((await self.fetch(answer, max_bytes=1000)).body, bytes(1000))
        self.assertIn("too long", str(await self.assertFailure(self.fetch(answer, max_bytes=999), LinkError)))

    async def test_the_body_of_an_error_need_not_be_waited_for(self):
        unfinished = response(b"busy", 429, Retry_After=7)[:-1]
        answer = await self.fetch(unfinished, max_bytes=1000, read_errors=False)
        self.assertEqual(answer, SideResponse(429, b"", "7"))

    async def test_a_gzipped_answer_is_inflated_only_up_to_a_bound(self):
        answer = json_response(gzip.compress(bytes(50_000_000)), Content_Encoding="gzip")
        step, limit, sizes = Decompressor.step, 4 << 20, []
        self.patch(Decompressor, "step", lambda it: sizes.append(len(output := step(it))) or output)
        error = await self.assertFailure(self.fetch(answer, max_bytes=limit), LinkError)
        self.assertIn("too long", str(error))
        self.assertLessEqual(sum(sizes), limit + STEP_BYTES)
