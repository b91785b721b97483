"""Node authentication (ITI-19), in both directions."""

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import SSL

from tests.support.case import ARCHIVE, CA, VIEWER, GatewayCase, request, url
from tests.support.dicom import instance, multipart
from tests.support.wire import response, settle, until
from xcwado.cli.demo.pki import general_name, issue

FOUND = response(multipart(instance()))
OTHER_CA = issue("Other CA", authority=True)
INTERMEDIATE = issue("Intermediate CA", CA, authority=True)


class Callers(GatewayCase):
    def start(self, tls=None, **listener):
        self.source = self.origin(FOUND)
        self.node = self.gateway(self.source, responding={"tls": tls or {}, **listener})

    async def assertAdmitted(self, credential, **options):
        self.assertEqual((await self.node.get(credential=credential, **options)).status, 200)

    async def assertTurnedAway(self, credential, words, **options):
        before = len(self.node.messages("110113"))
        wire = await self.node.ask(credential=credential, **options)
        await until(lambda: wire.lost and len(self.node.messages("110113")) > before)
        alert = await self.node.alert()
        self.assertEqual((bytes(wire.received), alert.type, alert.outcome), (b"", "110126", 4))
        self.assertIn(words, alert.description)
        self.assertIn(alert.description, self.log)
        self.assertIn("127.0.0.1", alert.description)
        return wire

    async def test_each_kind_of_bad_certificate_is_named(self):
        self.start()
        await self.assertTurnedAway(None, "sent no certificate")
        await self.assertTurnedAway(issue("old.test", CA, days=-1), '"CN=old.test" expired on')
        wire = await self.assertTurnedAway(issue("x.test", OTHER_CA), 'unknown CA, "CN=Other CA"')
        self.assertIn("unknown ca", str(wire.lost.value))
        await self.assertTurnedAway(issue("self.test"), "self-signed")
        await self.assertTurnedAway(
            issue("s.test", CA, usages=[ExtendedKeyUsageOID.SERVER_AUTH]), "key usage"
        )
        self.assertEqual(self.source.wires, [])

    async def test_a_certificates_text_cannot_forge_a_log_line(self):
        self.start()
        await self.assertTurnedAway(issue("a\nb\x1b[2J<", OTHER_CA, names=[]), "a\\nb\\x1b[2J")

    async def test_intermediates(self):
        self.start()
        leaf = issue("leaf.test", INTERMEDIATE)
        await self.assertAdmitted(leaf)
        await self.assertTurnedAway(type(leaf)(leaf.certificate, leaf.key), "send its intermediate")

    async def test_trusting_an_intermediate_does_not_trust_its_root(self):
        self.start({"trust": [self.pem(INTERMEDIATE)]})
        await self.assertAdmitted(issue("leaf.test", INTERMEDIATE))
        await self.assertTurnedAway(VIEWER, "unknown CA")

    async def test_pins(self):
        signer = issue("signer.test", authority=True)
        pinned = [
            issue("self.test"),
            issue("issued.test", OTHER_CA),
            issue("deep.test", INTERMEDIATE),
            signer,
        ]
        expired = issue("old.test", OTHER_CA, days=-1)
        self.start({"trust": [], "pin": [self.pem(credential) for credential in (*pinned, expired)]})
        for credential in pinned:
            await self.assertAdmitted(credential)
        await self.assertTurnedAway(expired, "expired")
        await self.assertTurnedAway(issue("issued.test", OTHER_CA), "unknown CA")
        await self.assertTurnedAway(issue("deep.test", INTERMEDIATE), "unknown CA")
        await self.assertTurnedAway(issue("child.test", signer), "unknown CA")

    async def test_pins_beside_chain_trust(self):
        pinned = issue("self.test")
        self.start({"pin": [self.pem(pinned)]})
        await self.assertAdmitted(pinned)
        await self.assertAdmitted(VIEWER)
        await self.assertTurnedAway(issue("x.test", issue("Old CA", CA, authority=True, days=-1)), "expired")

    async def test_revocation(self):
        revoked, pinned_revoked, pinned = issue("gone.test", CA), issue("also.test", CA), issue("self.test")
        crls = [CA.crl([revoked, pinned_revoked, INTERMEDIATE]), INTERMEDIATE.crl()]
        self.start(
            {"crl": [self.pem(crl) for crl in crls], "pin": [self.pem(pinned), self.pem(pinned_revoked)]}
        )
        await self.assertAdmitted(VIEWER)
        await self.assertAdmitted(pinned)
        await self.assertTurnedAway(revoked, "revoked")
        await self.assertTurnedAway(pinned_revoked, "revoked")
        await self.assertTurnedAway(
            issue("leaf.test", INTERMEDIATE), 'CA certificate "CN=Intermediate CA" is revoked'
        )

    async def test_a_stale_or_missing_crl_fails_closed(self):
        self.start({"crl": [self.pem(CA.crl(days=-1))], "trust": [self.pem(CA), self.pem(OTHER_CA)]})
        await self.assertTurnedAway(VIEWER, "CRL is stale")
        await self.assertTurnedAway(issue("x.test", OTHER_CA), "no CRL from its issuer")

    async def test_der_files(self):
        self.start({"trust": [self.file(OTHER_CA.certificate.public_bytes(Encoding.DER))]})
        await self.assertAdmitted(issue("x.test", OTHER_CA))

    async def test_allow(self):
        by_print = issue("printed.test", CA)
        fingerprint = "sha256:" + by_print.certificate.fingerprint(hashes.SHA256()).hex()
        self.start(allow=["Viewer.Test", fingerprint])
        await self.assertAdmitted(VIEWER)
        await self.assertAdmitted(by_print)
        poser = issue("poser.test", CA, names=[x509.UniformResourceIdentifier(fingerprint)])
        for credential, target in ((ARCHIVE, url()), (poser, url()), (ARCHIVE, "/elsewhere")):
            self.assertRefused(await self.node.get(target, credential=credential), 403, "not allowed")
        self.assertEqual(len(self.source.requests), 2)
        self.assertIn("responding.allow lists neither archive.test", (await self.node.alert()).description)
        self.assertEqual((await self.node.transfers(4))[2].requester, "CN=archive.test")
        self.assertEqual((await self.node.get(credential=ARCHIVE, role="initiating")).status, 200)

    async def test_a_certificate_that_expires_on_an_open_connection(self):
        self.start()
        wire = await self.node.ask(credential=issue("brief.test", CA, days=30 / 86400))
        self.assertEqual((await wire.reply()).status, 200)
        await self.pass_time(40)
        wire.send(request())
        self.assertRefused(await wire.reply(), 403, "expired")

    async def test_versions_and_suites(self):
        self.start(self.identity(issue("rsa.test", CA, key=rsa.generate_private_key(65537, 2048))))

        def only(suite, version=SSL.TLS1_2_VERSION):
            def adjust(context):
                context.set_min_proto_version(version)
                context.set_max_proto_version(version)
                context.set_cipher_list(suite.encode() + b":@SECLEVEL=0")

            return {"adjust": adjust}

        for exchange in ("ECDHE", "DHE"):
            for cipher in ("AES128-GCM-SHA256", "AES256-GCM-SHA384"):
                await self.assertAdmitted(VIEWER, **only(f"{exchange}-RSA-{cipher}"))
        await self.assertTurnedAway(VIEWER, "BCP 195", **only("AES128-GCM-SHA256:ECDHE-RSA-AES128-SHA"))
        await self.assertTurnedAway(VIEWER, "older than TLS 1.2", **only("ALL", SSL.TLS1_1_VERSION))

    async def test_http2_is_never_chosen(self):
        self.start()
        for offer, chosen in (([b"h2", b"http/1.1"], b"http/1.1"), ([b"h2"], b"")):
            wire = await self.node.connect(adjust=lambda context, offer=offer: context.set_alpn_protos(offer))
            await until(lambda wire=wire: wire.secure)
            self.assertEqual(wire.transport.getHandle().get_alpn_proto_negotiated(), chosen)

    async def test_plain_http_is_named_and_a_port_probe_is_not(self):
        self.start()
        (await self.connect(self.node.ports["responding"])).close()
        await settle()
        self.assertEqual(self.node.messages("110113"), [])
        (await self.connect(self.node.ports["responding"])).send(request())
        self.assertIn("plain HTTP", (await self.node.alert()).description)

    async def test_a_handshake_has_ten_seconds(self):
        self.start()
        wire = await self.connect(self.node.ports["responding"])
        wire.send(b"\x16")
        await self.pass_time(10.5)
        await until(lambda: wire.lost)
        self.assertIn("within 10 s", (await self.node.alert()).description)

    async def test_a_flood_makes_few_records(self):
        self.start()
        for number in range(50):
            wire = await self.node.ask(credential=issue(f"n{number}.test", OTHER_CA))
            await until(lambda wire=wire: wire.lost)
        await self.pass_time(61)
        alerts = self.node.messages("110113")
        self.assertEqual((len(alerts), self.log.count("TLS with the caller")), (21, 20))
        self.assertIn("30 more TLS handshakes failed", alerts[-1].description)


class Upstreams(GatewayCase):
    async def through(self, credential, host="127.0.0.1", trusted=CA, **tls):
        self.source = self.origin(FOUND, credential, trusted=trusted)
        self.node = self.gateway({"url": f"https://{host}:{self.source.port}/x", "tls": tls})
        return await self.node.get()

    async def assertDistrusted(self, reply, words):
        self.assertRefused(reply, 502, words)
        self.assertEqual(self.source.requests, [])
        alert = await self.node.alert()
        self.assertEqual(alert.type, "110126")
        self.assertIn(f":{self.source.port}/x failed", alert.description)
        self.assertNotIn(str(self.source.port), reply.text.partition("request id")[0])

    async def test_by_host_name_with_sni(self):
        self.assertEqual((await self.through(ARCHIVE, "localhost")).status, 200)
        self.assertEqual(self.source.wires[0].transport.getHandle().get_servername(), b"localhost")

    async def test_wrong_name(self):
        credential = issue("other.test", CA, names=[general_name("other.test")])
        await self.assertDistrusted(await self.through(credential), "wrong name")

    async def test_server_name(self):
        credential = issue("other.test", CA, names=[general_name("other.test")])
        self.assertEqual((await self.through(credential, server_name="other.test")).status, 200)

    # The four certificates that Twisted's own check accepts for any host.

    async def test_no_alternative_name(self):
        await self.assertDistrusted(await self.through(issue("127.0.0.1", CA, names=[])), "wrong name")

    async def test_only_an_email_name(self):
        credential = issue("x", CA, names=[x509.RFC822Name("pacs@example.com")])
        await self.assertDistrusted(await self.through(credential), "wrong name")

    async def test_an_ip_address_as_a_dns_name(self):
        await self.assertDistrusted(
            await self.through(issue("x", CA, names=[x509.DNSName("127.0.0.1")])), "wrong name"
        )

    async def test_only_a_uri_name(self):
        credential = issue("x", CA, names=[x509.UniformResourceIdentifier("urn:oid:1.2.3")])
        await self.assertDistrusted(await self.through(credential), "wrong name")

    async def test_unknown_ca(self):
        await self.assertDistrusted(await self.through(issue("x.test", OTHER_CA)), "unknown CA")

    async def test_a_ca_of_its_own(self):
        self.assertEqual(
            (await self.through(issue("x.test", OTHER_CA), trust=[self.pem(OTHER_CA)])).status, 200
        )

    async def test_the_cause_is_not_taken_from_a_name(self):
        reply = await self.through(issue("wrong name", CA, days=-1))
        await self.assertDistrusted(reply, "authenticated (expired)")

    async def test_expired(self):
        await self.assertDistrusted(await self.through(issue("x.test", CA, days=-1)), "expired")

    async def test_revoked(self):
        await self.assertDistrusted(await self.through(ARCHIVE, crl=[self.pem(CA.crl([ARCHIVE]))]), "revoked")

    async def test_a_pin_with_only_a_common_name(self):
        credential = issue("localhost", names=[])
        self.assertEqual(
            (await self.through(credential, "localhost", pin=[self.pem(credential)])).status, 200
        )

    async def test_one_pinned_partner_cannot_pose_as_another(self):
        credential = issue("other.test", names=[])
        await self.assertDistrusted(await self.through(credential, pin=[self.pem(credential)]), "wrong name")

    async def test_it_does_not_trust_us(self):
        await self.assertDistrusted(await self.through(ARCHIVE, trusted=OTHER_CA), "refused this gateway's")
        self.assertIn("it does not trust our CA", self.log)

    async def test_identities_never_share_a_connection(self):
        source = self.origin(FOUND)
        second = self.identity(issue("second.test", INTERMEDIATE))
        node = self.gateway(sources={"1": {"url": source.url}, "2": {"url": source.url, "tls": second}})
        for location in "1212":
            await node.get(url(location=location))
        seen = [
            got.wire.transport.getHandle().get_peer_certificate(as_cryptography=True)
            for got in source.requests
        ]
        self.assertEqual(
            [c.subject.rfc4514_string() for c in seen], ["CN=gateway.test", "CN=second.test"] * 2
        )
        self.assertEqual(len(source.wires), 2)

    async def test_plaintext_where_allowed(self):
        source = self.origin(FOUND, None)
        self.assertEqual((await self.gateway({"url": source.url, "allow_plaintext": True}).get()).status, 200)
