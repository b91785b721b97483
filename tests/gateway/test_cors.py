"""What a browser needs before it lets a page read a reply."""

from tests.support.case import GatewayCase, url
from tests.support.dicom import instance, multipart
from tests.support.tokens import Signer, bearer, jwks, tokens_section
from tests.support.wire import response

KEY = Signer()
VIEWER = "https://viewer.test"
FROM_VIEWER = f"Origin: {VIEWER}"
ASKS = "Access-Control-Request-Method: GET"
ALLOW = "Access-Control-Allow-Origin"


def items(reply, name):
    return {item.strip().lower() for line in reply.headers.get_all(name, []) for item in line.split(",")}


class CorsTests(GatewayCase):
    def setUp(self):
        super().setUp()
        self.source = self.origin(response(multipart(instance()), Access_Control_Allow_Origin="*"))
        tokens = tokens_section(self.file(jwks(KEY)))
        self.node = self.gateway(self.source, responding={"cors": [VIEWER], "tokens": tokens})
        self.token = bearer(KEY.token(self.clock.seconds()))

    async def test_a_preflight_needs_no_token(self):
        wanted = "Access-Control-Request-Headers: accept,authorization"
        reply = await self.node.get(None, FROM_VIEWER, ASKS, wanted, method="OPTIONS")
        self.assertEqual((reply.status, reply.headers.get_all(ALLOW)), (204, [VIEWER]))
        self.assertEqual(reply.headers.get_all("Access-Control-Allow-Credentials"), ["true"])
        self.assertEqual(items(reply, "Access-Control-Allow-Headers"), {"accept", "authorization"})
        self.assertEqual(items(reply, "Access-Control-Allow-Methods"), {"get", "head"})
        self.assertEqual(self.source.requests, [])

    async def test_other_origins_get_nothing(self):
        for origin in (f"{VIEWER}.evil.test", f"{VIEWER}:8443", "http://viewer.test", "null"):
            refused = await self.node.get(None, f"Origin: {origin}", ASKS, method="OPTIONS")
            self.assertRefused(refused, 403, "origin")
            served = await self.node.get(None, f"Origin: {origin}", self.token)
            self.assertEqual(
                (served.status, served.headers[ALLOW], refused.headers[ALLOW]), (200, None, None)
            )
            self.assertIn("origin", items(served, "Vary"))

    async def test_every_reply_can_be_read_errors_too(self):
        replies = [await self.node.get(None, FROM_VIEWER, self.token), await self.node.get(None, FROM_VIEWER)]
        replies.append(await self.node.get(url("/studies/1.2%2F.."), FROM_VIEWER, self.token))
        replies.append(await self.node.get(None, FROM_VIEWER, self.token, method="OPTIONS"))
        self.source.answer = response(status=500)
        replies.append(await self.node.get(None, FROM_VIEWER, self.token))
        self.assertEqual([reply.status for reply in replies], [200, 401, 400, 405, 502])
        for reply in replies:
            self.assertEqual(reply.headers.get_all(ALLOW), [VIEWER])
            self.assertIn("origin", items(reply, "Vary"))
            exposed = items(reply, "Access-Control-Expose-Headers")
            self.assertLessEqual({"warning", "content-range", "www-authenticate", "x-request-id"}, exposed)

    async def test_only_header_names_are_echoed(self):
        wanted = "Access-Control-Request-Headers: <a>"
        self.assertRefused(
            await self.node.get(None, FROM_VIEWER, ASKS, wanted, method="OPTIONS"), 400, "names"
        )

    async def test_a_listener_without_the_key_says_nothing(self):
        reply = await self.node.get(None, FROM_VIEWER, role="initiating")
        self.assertEqual((reply.status, reply.headers[ALLOW]), (200, None))
