"""Changing and stopping a gateway without losing a transfer."""

from twisted.internet.error import ConnectionRefusedError

from tests.support.case import ARCHIVE, CA, LOCATION, VIEWER, GatewayCase, request, url
from tests.support.dicom import instance, multipart, part
from tests.support.tokens import Signer, bearer, json_response, jwks, tokens_section
from tests.support.wire import CHUNKED, chunk, response, settle, until
from xcwado.cli.demo.pki import issue

ONE = instance()
FOUND = response(multipart(ONE))


class Running(GatewayCase):
    async def begin(self, **sections):
        """A gateway with one transfer in progress, and one idle connection."""
        self.source = self.origin(FOUND)
        self.node = self.gateway(self.source, **sections)
        self.idle = await self.node.ask()
        await self.idle.reply()
        self.source.answer = CHUNKED + chunk(part(ONE))
        self.busy = await self.node.ask()
        await until(lambda: ONE in self.busy.received)
        self.source.answer = FOUND

    async def finish(self):
        self.source.requests[1].wire.send(chunk(b"--B--") + chunk(b""))
        self.assertEqual((await self.busy.reply()).payloads, [ONE])

    async def reload(self, source=None, **sections):
        self.configuration(source, **sections)
        await self.node.service.reload()
        return (await self.node.alert()).validate()


class Reloading(Running):
    async def test_a_new_route_serves_open_connections_and_the_old_transfer_finishes(self):
        await self.begin()
        other = self.origin(FOUND)
        alert = await self.reload(sources={"9": {"url": other.url}})
        self.assertEqual((alert.type, alert.outcome), ("110129", 0))
        self.assertEqual(alert.description, f"reloaded: sources.{LOCATION} removed, sources.9 added")
        self.idle.send(request(url(location="9")) + request())
        self.assertEqual([(await self.idle.reply()).status for _ in range(2)], [200, 404])
        await self.finish()
        await until(lambda: self.source.wires[0].lost)

    async def test_a_revoked_peer_finishes_but_starts_nothing_even_on_an_open_connection(self):
        await self.begin()
        self.busy.send(request())
        await self.reload(self.source, tls={"crl": [self.pem(CA.crl([VIEWER]))]})
        self.idle.send(request())
        await self.finish()
        fresh = await self.node.ask()
        await until(lambda: self.idle.lost and self.busy.lost and fresh.lost)
        self.assertEqual((self.idle.received, self.busy.received, fresh.received), (b"", b"", b""))
        self.assertEqual(len(self.source.requests), 2)
        self.assertEqual((await self.node.get(credential=ARCHIVE)).status, 200)

    async def test_a_handshake_begun_under_the_old_trust_does_not_finish(self):
        await self.begin()
        early = await self.connect(self.node.ports["responding"])
        await settle()
        await self.reload(self.source, tls={"pin": [self.pem(issue("new.test"))]})
        await until(lambda: early.lost)
        self.assertEqual([alert.type for alert in self.node.messages("110113")], ["110129"])
        await self.finish()

    async def test_a_peer_taken_off_allow(self):
        await self.begin()
        await self.reload(self.source, responding={"allow": ["archive.test"]})
        self.idle.send(request())
        self.assertRefused(await self.idle.reply(), 403, "not allowed")
        await self.finish()

    async def test_a_revoked_source_loses_its_pooled_connection(self):
        await self.begin()
        await self.finish()
        await self.reload(self.source, tls={"crl": [self.pem(CA.crl([ARCHIVE]))]})
        self.assertRefused(await self.node.get(), 502, "revoked")

    async def test_a_new_certificate(self):
        await self.begin()
        await self.reload(self.source, tls=self.identity(issue("renewed.test", CA)))
        wire = await self.node.ask()
        await wire.reply()
        for end in (wire, self.source.requests[-1].wire):
            shown = end.transport.getHandle().get_peer_certificate(as_cryptography=True)
            self.assertEqual(shown.subject.rfc4514_string(), "CN=renewed.test")
        await self.finish()

    async def test_the_limit_on_transfers_spans_a_reload(self):
        await self.begin()
        await self.reload(self.source, limits={"upstream_transfers": 1, "upstream_queue": 0})
        self.assertRefused(await self.node.get(), 503, "too many transfers")
        await self.finish()
        self.assertEqual((await self.node.get()).status, 200)

    async def test_a_queued_request_goes_where_it_was_routed(self):
        await self.begin(limits={"upstream_transfers": 1})
        queued, other = await self.node.ask(), self.origin(FOUND)
        await settle()
        await self.reload(other, limits={"upstream_transfers": 1})
        await self.finish()
        self.assertEqual((await queued.reply()).payloads, [ONE])
        self.assertEqual((len(self.source.requests), other.requests), (3, []))

    async def test_a_request_that_waits_for_keys_keeps_its_routes(self):
        signer, issuer, partner = Signer(), self.origin(), self.origin(FOUND)
        local, listener = self.origin(FOUND), {"tokens": tokens_section(issuer.url)}
        self.node = self.gateway(local, initiating=listener, communities={"2.999.2": {"url": partner.url}})
        token = bearer(signer.token(self.clock.seconds()))
        waiting = await self.node.ask(url(community="2.999.2"), token, role="initiating")
        asked_for_keys = await issuer.request()
        await self.reload(local, initiating=listener)
        asked_for_keys.wire.send(json_response(jwks(signer)))
        self.assertEqual((await waiting.reply()).payloads, [ONE])
        self.assertEqual((len(partner.requests), local.requests), (1, []))

    async def test_a_bad_file_changes_nothing_and_says_why(self):
        await self.begin()
        faults = {
            'responding.alow: unknown key; did you mean "allow"?': {"responding": {"alow": "x"}},
            "responding.listen: a change needs a restart": {"responding": {"listen": "127.0.0.1:1"}},
            "workers: a change needs a restart": {"workers": 2},
            "expired": {"tls": self.identity(issue("old.test", CA, days=-1))},
            "log.file: No such file": {"log": {"file": "absent/requests.log"}},
        }
        for words, sections in faults.items():
            alert = await self.reload(**sections)
            self.assertEqual(alert.outcome, 4)
            self.assertIn(words, alert.description)
            self.assertIn(words, self.log)
            self.idle.send(request())
            self.assertEqual((await self.idle.reply()).status, 200)
        await self.finish()


class Stopping(Running):
    async def test_it_accepts_nothing_more_but_lets_a_transfer_finish(self):
        await self.begin()
        stopped = self.node.service.stopService()
        await self.pass_time(29)
        await until(lambda: self.idle.lost)
        with self.assertRaises(ConnectionRefusedError):
            await self.node.connect()
        await self.finish()
        await self.with_time_passing(stopped)
        self.assertEqual(
            [(m.type, m.outcome) for m in self.node.messages()[-2:]], [("RAD-160", 0), ("110121", 0)]
        )
