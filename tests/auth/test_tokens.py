"""Bearer tokens: the check by itself, keys from a URL, and a listener that asks for them."""

import gzip
import random
import subprocess
import sys
from pathlib import Path

from twisted.internet.defer import Deferred, gatherResults

from tests.support.case import CA, GatewayCase, request
from tests.support.dicom import instance, multipart, part
from tests.support.tokens import AUDIENCE, ISSUER, Signer, b64, bearer, json_response, jwks, tokens_section
from tests.support.wire import CHUNKED, chunk, response, settle, until
from xcwado.audit.events import Code, User
from xcwado.auth.tokens import check, jwt, verifier
from xcwado.cli.demo import pki
from xcwado.cli.probe.prober import Prober, links_of
from xcwado.config.load import load
from xcwado.net.tls import contexts_for
from xcwado.refusal import Refusal

KEY, NEXT = Signer(), Signer(kid="two")
ONE = instance()
FOUND = response(multipart(ONE))
TREATMENT = {
    "system": "http://terminology.hl7.org/CodeSystem/v3-ActReason",
    "code": "TREAT",
    "display": "care",
}
IUA = {"ihe_iua": {"subject_name": "Dr Åse", "purpose_of_use": [TREATMENT]}}


class TokenCase(GatewayCase):
    def token(self, signer=KEY, header=None, **claims):
        return signer.token(self.clock.seconds(), header, **claims)

    def use(self, keys, **more):
        place = keys if isinstance(keys, str) else self.file(keys)
        self.settings = load(self.configuration(initiating={"tokens": tokens_section(place, **more)}))
        tokens, contexts = self.settings.listeners[0].tokens, contexts_for(self.settings)
        self.check = check.TokenCheck(self.runtime, tokens, contexts, self.settings.limits)
        self.addCleanup(self.check.close)

    def user(self, token):
        return Deferred.fromCoroutine(self.check.user({b"authorization": [f"Bearer {token}".encode()]}))

    async def refused(self, token, words, status=401):
        refusal = await self.assertFailure(self.user(token), Refusal)
        self.assertEqual(refusal.status, status, refusal)
        self.assertIn(words, str(refusal))
        return dict(refusal.headers)


class Checking(TokenCase):
    async def test_each_algorithm_from_each_form_of_file(self):
        for algorithm in ("RS256", "PS256", "ES256", "EdDSA", "HS256"):
            signer = Signer(algorithm)
            for keys in (jwks(NEXT, signer), *([] if algorithm == "HS256" else [signer.pem])):
                self.use(keys)
                token = self.token(signer, {"typ": "IUA-JWT"})
                self.assertEqual(await self.user(token), User("dr-who", ISSUER, AUDIENCE))
                head, _, signature = token.split(".")
                other = self.token(signer, sub="someone").split(".")[1]
                await self.refused(f"{head}.{other}.{signature}", "not signed by")

    async def test_a_token_has_no_say_in_how_it_is_checked(self):
        rsa, stranger = Signer("RS256", "rsa"), Signer()
        elsewhere = self.origin(json_response(jwks(stranger)))
        self.use(jwks(KEY, rsa.jwk | {"alg": "RS256"}))
        unsigned = self.token(header={"alg": "none"}).rpartition(".")[0] + "."
        await self.refused(unsigned, "accepted algorithm")
        await self.refused(self.token().rpartition(".")[0] + ".", "not signed by")
        await self.refused(self.token(Signer("HS256", "rsa", rsa.pem)), "not signed by")
        await self.refused(self.token(Signer("PS256", "rsa")), "not signed by")
        own = {"jwk": stranger.jwk, "jku": elsewhere.url, "x5u": elsewhere.url}
        await self.refused(self.token(stranger, own), "not signed by")
        await self.refused(self.token(header={"crit": ["b64"]}), "extension")
        self.assertEqual(elsewhere.wires, [])

    async def test_claims(self):
        self.use(jwks(KEY), audience=["x", AUDIENCE])
        now = int(self.clock.seconds())
        for claims, words in (
            ({"iss": ISSUER + "/"}, "issuer"),
            ({"aud": AUDIENCE + ".evil"}, "audience"),
            ({"aud": None}, "audience"),
            ({"exp": None}, "no expiry"),
            ({"exp": now - 31}, "expired"),
            ({"nbf": now + 40}, "not valid yet"),
            ({"iat": now + 40}, "not valid yet"),
            *(
                ({"exp": odd}, "not a time")
                for odd in (str(now + 9), True, float("nan"), now * 1000, 10**400)
            ),
            *(({"sub": odd}, "subject") for odd in (None, "", 7, "x" * 256)),
            ({"pad": "x" * 40000}, "too long"),
        ):
            headers = await self.refused(self.token(**claims), words)
            self.assertIn(b'error="invalid_token"', headers[b"WWW-Authenticate"])
        user = await self.user(self.token(aud=["y", AUDIENCE], exp=now - 20, nbf=now + 20, iat=None))
        self.assertEqual(user.audience, AUDIENCE)

    async def test_scopes(self):
        self.use(jwks(KEY), scopes=["a", "b"])
        for claims in ({"scope": "b c a"}, {"scope": ["a", "b"]}, {"scp": "a b"}):
            self.assertEqual((await self.user(self.token(**claims))).subject, "dr-who")
        for scope in (None, "a", "ab", {"a": 1, "b": 1}):
            challenge = (await self.refused(self.token(scope=scope), "scope"))[b"WWW-Authenticate"]
            self.assertRegex(challenge, b'error="insufficient_scope".*, scope="a b"$')

    async def test_the_user_is_bounded_clean_text(self):
        self.use(jwks(KEY))
        user = await self.user(self.token(extensions=IUA))
        self.assertEqual(
            (user.name, user.purposes), ("Dr Åse", (Code("TREAT", TREATMENT["system"], "care"),))
        )
        odd = {"subject_name": "a\ud800\0\n" * 500, "purpose_of_use": [5, {}, *["x" * 99] * 50]}
        user = await self.user(self.token(sub="\ud800", extensions={"ihe_iua": odd}))
        self.assertTrue((user.name + user.subject).isprintable())
        self.assertEqual((len(user.name), [len(code.code) for code in user.purposes]), (128, [64] * 4))

    async def test_good_tokens_are_remembered_within_a_bound_and_still_expire(self):
        self.use(jwks(KEY))
        self.patch(verifier, "REMEMBERED_TOKENS", 2)
        checked, verifies = [], jwt.KeyRing.verifies
        self.patch(
            jwt.KeyRing, "verifies", lambda ring, it: checked.append(it.claims["sub"]) or verifies(ring, it)
        )
        tokens = {name: self.token(sub=name) for name in "abc"}
        for name in "abacab":
            self.assertEqual((await self.user(tokens[name])).subject, name)
        self.assertEqual(checked, list("abcb"))
        self.clock.advance(331)
        await self.refused(tokens["b"], "expired")

    async def test_any_damage_is_a_401(self):
        self.use(jwks(KEY, Signer("RS256", None), Signer("EdDSA", None), Signer("HS256", None)))
        chance, token = random.Random(6), self.token()
        odd = [b"[]", b"1", b"\xff", b"[" * 9000, b'{"alg":[]}', b'{"alg":"ES256","kid":{}}', b"9" * 5000]
        odd += [b'{"alg":"%b"}' % name.encode() for name in sorted(jwt.ALGORITHMS)]
        for _ in range(600):
            parts = token.split(".")
            index = chance.randrange(3)
            at = chance.randrange(len(parts[index]) - 1)
            cut = parts[index][:at] + chance.choice(["", ".", "=", "é", "AA"]) + parts[index][at + 1 :]
            parts[index] = chance.choice([cut, b64(chance.choice(odd))])
            await self.refused(".".join(parts), "the token")


class Rotation(TokenCase):
    def setUp(self):
        super().setUp()
        self.issuer = self.origin(json_response(jwks(KEY)))
        self.use(self.issuer.url + "/keys/?p=1")

    async def test_one_fetch_serves_all_and_a_withdrawn_key_stops_working(self):
        token = self.token(exp=self.clock.seconds() + 9000)
        await gatherResults([self.user(token) for _ in range(5)])
        self.assertEqual([asked.target for asked in self.issuer.requests], ["/dicom-web/keys/?p=1"])
        self.issuer.answer = json_response(gzip.compress(jwks(NEXT)), Content_Encoding="gzip")
        self.clock.advance(299)
        await self.user(token)
        self.clock.advance(2)
        await self.refused(token, "not signed by")
        await self.user(self.token(NEXT))
        self.assertEqual(len(self.issuer.requests), 2)

    async def test_unknown_keys_cause_one_fetch_in_ten_seconds(self):
        await self.user(self.token())
        self.issuer.answer = json_response(jwks(KEY, NEXT))
        await self.user(self.token(NEXT))  # though the keys were fetched a moment ago
        for fetches in (2, 3):
            for number in range(20):
                await self.refused(self.token(header={"kid": str(number)}), "not signed by")
            self.assertEqual(len(self.issuer.requests), fetches)
            self.clock.advance(11)

    async def test_an_outage(self):
        await self.user(self.token())
        self.issuer.answer = response(status=500)
        self.clock.advance(301)
        await self.user(self.token())
        self.assertIn("it answered 500", self.log)
        await self.refused(self.token(NEXT), "it answered 500", 503)
        await self.refused(self.token(Signer()), "not signed by")
        self.issuer.answer = None
        self.clock.advance(11)
        self.successResultOf(self.user(self.token()))
        await self.issuer.request(2)
        await self.pass_time(3300)
        await self.refused(self.token(), "did not answer", 503)
        await self.refused("junk", "not a signed JWT")
        self.issuer.answer = json_response(jwks(KEY))
        self.clock.advance(11)
        self.assertEqual((await self.user(self.token())).subject, "dr-who")

    async def test_answers_that_give_no_keys(self):
        packed, other = gzip.compress(jwks(KEY)), self.origin(json_response(jwks(KEY)))
        for answer, words in (
            (json_response(b"<html>"), "JWK Set"),
            (json_response(jwks(Signer("HS256"))), "no usable"),
            (json_response(jwks(KEY) + b" " * 300_000), "too long"),
            (json_response(gzip.compress(bytes(20_000_000)), Content_Encoding="gzip"), "too long"),
            (json_response(gzip.compress(packed), Content_Encoding="gzip, gzip"), "JWK Set"),
            (json_response(packed[:-4], Content_Encoding="gzip"), "ended early"),
            (json_response(b"{} " * 9, Content_Encoding="gzip"), "damaged"),
            (response(status=302, Location=other.url), "302"),
        ):
            self.issuer.answer = answer
            self.clock.advance(11)
            await self.refused(self.token(), words, 503)
        await until(lambda: all(wire.lost for wire in self.issuer.wires))
        self.assertEqual(other.wires, [])

    async def test_the_server_must_be_trusted(self):
        ca = pki.issue("Login CA", authority=True)
        issuer = self.origin(json_response(jwks(KEY)), pki.issue("login.test", ca))
        self.use(issuer.url)
        await self.refused(self.token(), "unknown CA", 503)
        self.use(issuer.url, tls={"trust": self.pem(ca)})
        self.assertEqual((await self.user(self.token())).subject, "dr-who")

    async def test_closing_lets_a_waiting_request_finish(self):
        self.issuer.answer = None
        waiting = self.user(self.token())
        asked = await self.issuer.request()
        self.check.close()
        asked.wire.send(json_response(jwks(KEY)))
        self.assertEqual((await waiting).subject, "dr-who")

    async def test_probe(self):
        prober, [link] = (
            Prober(self.runtime, self.settings, contexts_for(self.settings), 5),
            links_of(self.settings),
        )
        self.assertEqual(
            (await prober.probe(link)).verdict[:3], ("ok", "HTTP", "it publishes 1 usable signing key")
        )
        self.issuer.answer = response(status=404)
        self.assertEqual((await prober.probe(link)).verdict[:3], ("failed", "HTTP", "it answered 404"))


class Listening(TokenCase):
    def start(self, **listener):
        self.keys, self.source = self.file(jwks(KEY)), self.origin(FOUND)
        self.node = self.gateway(self.source, responding={"tokens": tokens_section(self.keys), **listener})

    async def test_the_user_is_audited_and_the_token_goes_nowhere(self):
        self.start()
        token = self.token(extensions=IUA)
        self.assertEqual((await self.node.get(None, bearer(token))).payloads, [ONE])
        xml = (await self.node.transfer()).validate().xml
        name = xml.xpath("ActiveParticipant[@UserIsRequestor='true']/@UserName")
        self.assertEqual(name, [f"{AUDIENCE}<dr-who@{ISSUER}>"])
        self.assertEqual(xml.xpath("//PurposeOfUse/@csd-code"), ["TREAT"])
        self.assertNotIn("Authorization", self.source.requests[0].headers)
        expired = self.token(exp=1)
        self.assertRefused(await self.node.get(None, bearer(expired)), 401, "expired")
        await self.node.alert()
        kept = b"".join(path.read_bytes() for path in self.node.spool.glob("*/*.log")) + self.log.encode()
        for piece in (*token.split("."), *expired.split(".")):
            self.assertNotIn(piece.encode(), kept)

    async def test_a_refusal_is_challenged_and_audited(self):
        self.start()
        for lines in ([], ["Authorization: Basic YTpi"]):
            reply = await self.node.get(None, *lines)
            self.assertRefused(reply, 401, "bearer token is required")
            self.assertEqual(reply.headers["WWW-Authenticate"], 'Bearer realm="xcwado"')
        self.assertIn("401", (await self.node.alert()).validate().description)
        self.assertRefused(await self.node.get(None, *[bearer(self.token())] * 2), 401, "more than one")
        self.assertEqual(self.source.requests, [])

    async def test_a_stream_outlasts_its_token(self):
        self.start()
        self.source.answer = CHUNKED + chunk(part(ONE))
        line = bearer(self.token(exp=self.clock.seconds() + 1))
        wire = await self.node.ask(None, line)
        await until(lambda: ONE in wire.received)
        await self.pass_time(40)
        self.source.requests[0].wire.send(chunk(b"--B--") + chunk(b""))
        self.assertEqual((await wire.reply()).payloads, [ONE])
        wire.send(request(None, line))
        self.assertRefused(await wire.reply(), 401, "expired")

    async def test_a_reload_reads_the_key_file_again(self):
        self.start()
        old = bearer(self.token())
        self.assertEqual((await self.node.get(None, old)).status, 200)
        Path(self.keys).write_bytes(jwks(NEXT))
        await self.node.service.reload()
        self.assertEqual((await self.node.get(None, old)).status, 401)
        self.assertEqual((await self.node.get(None, bearer(self.token(NEXT)))).status, 200)

    async def assertShutOut(self, credential):
        wire = await self.node.ask(None, bearer(self.token()), credential=credential)
        await until(lambda: wire.lost)
        self.assertEqual(wire.received, b"")

    async def test_a_token_does_not_replace_a_required_certificate(self):
        self.start()
        await self.assertShutOut(None)

    async def test_an_optional_certificate_is_still_checked_if_it_is_shown(self):
        self.start(client_certificate="optional", allow=["viewer.test"])
        line = bearer(self.token())
        self.assertEqual((await self.node.get(None, line, credential=None)).payloads, [ONE])
        self.assertEqual((await self.node.get(None, credential=None)).status, 401)
        self.assertEqual((await self.node.get(None, line)).status, 200)
        self.assertEqual((await self.node.get()).status, 401)
        self.assertEqual((await self.node.get(None, line, credential=pki.issue("other", CA))).status, 403)
        await self.assertShutOut(pki.issue("viewer.test"))
        await self.assertShutOut(pki.issue("viewer.test", CA, days=-1))

    async def test_requiring_certificates_again_closes_connections_without_one(self):
        self.start(client_certificate="optional")
        wire = await self.node.ask(None, bearer(self.token()), credential=None)
        self.assertEqual((await wire.reply()).status, 200)
        self.configuration(self.source, responding={"tokens": tokens_section(self.keys)})
        await self.node.service.reload()
        await settle()
        await until(lambda: wire.lost)
        await self.assertShutOut(None)

    def test_a_node_without_tokens_does_not_load_their_library(self):
        code = "import sys, xcwado.service, xcwado.node.worker; print('joserfc' in sys.modules)"
        root = Path(__file__).resolve().parents[2]
        self.assertEqual(subprocess.check_output([sys.executable, "-c", code], cwd=root), b"False\n")
