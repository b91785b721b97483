"""`tokens`, `cors`, `client_certificate` and OAuth `credentials`."""

import json
import pickle
import random
from datetime import UTC, datetime

from tests.config.support import GATEWAY, ConfigTestCase, key_bytes, pem
from tests.support.tokens import Signer, b64, jwks, rsa_key
from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.config.review import review
from xcwado.config.signing_keys import read_key_file, read_published

KEY, SECRET = Signer(), Signer("HS256")
FILES = {"keys.json": jwks(KEY), "secret.json": jwks(SECRET)}
TOKENS = "tokens: {issuer: i, audience: a, jwks: keys.json, scopes: read}"
OAUTH = "token_url: https://login.example/token/, client_id: me, client_secret_file: pacs.secret"
OPTIONAL = "client_certificate: optional"


def listener(*keys, role="initiating"):
    return f"{role}: {{listen: '127.0.0.1:1', {', '.join(keys)}}}\n"


def source(credentials, more=""):
    return f"sources: {{A: {{url: https://a.example, credentials: {{{credentials}}}{more}}}}}\n"


class SectionTests(ConfigTestCase):
    def test_a_listener_for_viewers(self):
        tokens = "tokens: {issuer: i, audience: [a, b], jwks: keys.json, scopes: [x y, z]}"
        cors = "cors: ['HTTPS://Viewer.Example:443/', 'http://[::1]:3000']"
        settings = self.parse(listener(tokens, cors, OPTIONAL), FILES)
        [found] = settings.listeners
        self.assertEqual((found.tokens.audiences, found.tokens.scopes), (("a", "b"), ("x", "y", "z")))
        self.assertEqual(found.cors, {"https://viewer.example", "http://[::1]:3000"})
        self.assertTrue(found.certificate_optional)
        self.assertEqual(pickle.loads(pickle.dumps(settings)), settings)

    def test_urls_are_kept_exactly_and_have_their_own_tls(self):
        tokens = "tokens: {issuer: i, audience: a, jwks: 'https://l.example/k?p=1', tls: {pin: partner.pem}}"
        settings = self.parse(listener(tokens) + source(OAUTH))
        keys, endpoint = settings.services.values()
        self.assertEqual(
            (keys.url, endpoint.url), ("https://l.example/k?p=1", "https://login.example/token/")
        )
        self.assertEqual((len(keys.tls.pins), len(endpoint.tls.pins)), (1, 0))
        self.assertIn(keys.tls, settings.identities)
        self.assertNotIn("s3cret", repr(settings))

    def test_mistakes(self):
        for text, key, words in (
            (listener(OPTIONAL), "initiating.client_certificate", "only together"),
            (listener("tokens: ", OPTIONAL), "initiating.tokens", "is empty"),
            (listener(TOKENS.replace("audience: a", "audience: []")), "initiating.tokens.audience", "needs"),
            (listener(TOKENS.replace("issuer: i, ", "")), "initiating.tokens.issuer", "required"),
            (listener(TOKENS.replace("read", "")), "initiating.tokens.scopes", "is empty"),
            (listener(TOKENS.replace("read", "'a\"b'")), "initiating.tokens.scopes", "double quote"),
            (listener(TOKENS.replace("keys.json", "http://a/k")), "initiating.tokens.jwks", "https://"),
            (listener(TOKENS.replace("keys.json", "gateway.key")), "initiating.tokens.jwks", "private key"),
            (listener(TOKENS.replace("}", ", tls: {pin: partner.pem}}")), "initiating.tokens.tls", "no use"),
            (listener("cors: '*'"), "initiating.cors", "wildcard"),
            (listener("cors: https://a.example/viewer"), "initiating.cors", "no path"),
            (source(OAUTH.replace("https", "http")), "sources.A.credentials.token_url", "https://"),
            (source(OAUTH.replace("client_id: me, ", "")), "sources.A.credentials.client_id", "required"),
            (source(f"{OAUTH}, username: u"), "sources.A.credentials", "cannot go with"),
            (source(OAUTH, ", forward_headers: Authorization"), "sources.A.forward_headers", "cannot be"),
        ):
            self.assertProblem(text, f"1: {key}", words, files=FILES)
        self.assertInvalid(values.service_url, "https://a.example/k?a b", "percent-encoded")

    def test_warnings(self):
        partner = "communities: {2.9: {url: https://a.example, forward_headers: Authorization}}\n"
        for text, keys in (
            (listener(TOKENS, OPTIONAL, "cors: [http://localhost:3000]"), []),
            (listener(TOKENS, "allow: a.example") + partner, []),
            (listener(TOKENS, OPTIONAL) + partner, ["communities.2.9.forward_headers"]),
            (listener(TOKENS, OPTIONAL, "allow: a.example"), ["initiating.allow"]),
            (listener(TOKENS, OPTIONAL, role="responding"), ["responding.client_certificate"]),
            (listener(TOKENS.replace(", scopes: read", ""), OPTIONAL), ["initiating.tokens.scopes"]),
            (listener(TOKENS.replace("keys", "secret")), ["initiating.tokens.jwks"]),
            (listener("cors: http://viewer.example"), ["initiating.cors"]),
            (listener(TOKENS) + source(OAUTH, ", redirect: true"), ["sources.A.redirect"]),
        ):
            settings = self.parse(text + "audit: {spool: s, repositories: tls://d.example}", FILES)
            self.assertEqual([finding.key for finding in review(settings, datetime.now(UTC))], keys, text)


class KeyTests(ConfigTestCase):
    def test_pem_keys_and_certificates(self):
        keys = read_key_file(b"notes\n" + Signer("RS256").pem + Signer("EdDSA").pem + pem(GATEWAY))
        self.assertEqual([min(key.algorithms) for key in keys], ["PS256", "Ed25519", "ES256"])

    def test_bad_keys_are_errors_in_a_file_and_are_skipped_from_a_server(self):
        for bad, words in (
            (Signer("RS256", key=rsa_key(1024)).jwk, "2,048"),
            (KEY.jwk | {"d": "AA"}, "private"),
            (KEY.jwk | {"alg": "HS256"}, "does not fit"),
            (KEY.jwk | {"y": KEY.jwk["x"]}, "damaged"),
            ({"kty": "oct", "k": b64(b"short")}, "32 bytes"),
            ({"kty": "oct", "k": b64(KEY.pem)}, "key 2"),
        ):
            self.assertInvalid(read_key_file, jwks(KEY, bad), words)
            self.assertEqual(len(read_published(jwks(KEY, bad))), 1)
        self.assertEqual(read_published(jwks(SECRET, KEY.jwk | {"use": "enc"})), ())
        self.assertInvalid(read_key_file, jwks(), "no signing key")
        self.assertInvalid(read_key_file, key_bytes(GATEWAY.key), "private key")

    def test_any_damage_gives_keys_or_a_plain_error(self):
        chance, outcomes = random.Random(6), set()
        odd = [None, 1, True, "", "A", "AQAB", "\ud800", "é", [], {}, ["verify"], "RSA", "OKP", "X25519"]
        signers = [KEY, SECRET, Signer("RS256"), Signer("EdDSA")]
        for _ in range(1500):
            signer = chance.choice(signers)
            name = chance.choice([*signer.jwk, "alg", "use", "key_ops"])
            data = bytearray(json.dumps(signer.jwk | {name: chance.choice(odd)}).encode())
            if chance.random() < 0.3:
                data = bytearray(pem(GATEWAY) if signer is SECRET else signer.pem)
                data[chance.randrange(len(data))] = chance.choice(b"Az09-\xff")
            try:
                outcomes.add(len(read_key_file(bytes(data))))
            except Invalid:
                outcomes.add("refused")
        self.assertEqual(outcomes, {1, "refused"})
