"""Where requests go, and what goes with them."""

from base64 import b64encode
from urllib.parse import quote

from tests.support.case import COMMUNITY, LOCATION, GatewayCase, url
from tests.support.dicom import instance, multipart, part
from tests.support.metadata import describing
from tests.support.wire import response
from xcwado.config.settings import Address
from xcwado.net.server import bind, bound_address

ONE = instance()
FOUND = response(multipart(ONE))


def unused_port():
    with bind(Address("127.0.0.1", 0), "test") as sock:
        return bound_address(sock).port


class TheProfilesExample(GatewayCase):
    """XC-WADO 58.4.1.5, hop by hop."""

    STUDY = "1.2.840.113619.2.207.28521.42888.1640475282.450"
    LOCATION = "/homeCommunityId/5.6.7.8/RetrieveLocationUID/1.2.840.9.10.11.12"

    async def test_initiating_gateway(self):
        far = self.origin(FOUND)
        base = f"https://127.0.0.1:{far.port}/wado-rs"
        node = self.gateway(community="1.2.3.4", communities={"urn:oid:5.6.7.8": {"url": base}})
        reply = await node.get(f"/wado{self.LOCATION}/study/{self.STUDY}/", role="initiating")
        self.assertEqual(reply.payloads, [ONE])
        self.assertEqual(far.requests[0].target, f"/wado-rs{self.LOCATION}/studies/{self.STUDY}")

    async def test_responding_gateway(self):
        source = self.origin(FOUND)
        sources = {"1.2.840.9.10.11.12": {"url": f"https://127.0.0.1:{source.port}/pacs/wado-rs"}}
        node = self.gateway(community="5.6.7.8", responding={"path": "wado-rs"}, sources=sources)
        self.assertEqual((await node.get(f"/wado-rs{self.LOCATION}/study/{self.STUDY}/")).payloads, [ONE])
        self.assertEqual(source.requests[0].target, f"/pacs/wado-rs/studies/{self.STUDY}")


class Routes(GatewayCase):
    async def test_every_resource_on_both_roles(self):
        source = self.origin(describing(FOUND))
        node = self.gateway(source)
        levels = ["/studies/1", "/studies/1/series/2", "/studies/1/series/2/instances/3"]
        paths = levels + [f"{level}/rendered" for level in levels]
        for role in ("initiating", "responding"):
            for path in paths:
                self.assertEqual((await node.get(url(path), role=role)).payloads, [ONE])
        asked = [got.target for got in source.requests if not got.target.endswith("/metadata")]
        self.assertEqual(asked, [f"/dicom-web{path}" for path in paths] * 2)

    async def test_a_location_may_be_a_sources_ae_title(self):
        other, titled = self.origin(FOUND), self.origin(FOUND)
        sources = {"2.999.8": {"url": other.url}, "2.999.9": {"url": titled.url, "ae_titles": ["PACS_1"]}}
        node = self.gateway(sources=sources)
        self.assertEqual((await node.get(url(location="PACS_1"))).payloads, [ONE])
        self.assertEqual((len(other.requests), len(titled.requests)), (0, 1))
        self.assertEqual((await node.get(url(location="pacs_1"))).status, 404)

    async def test_query_loses_the_gateways_parameters_only_at_the_source(self):
        peer = self.origin(FOUND)
        node = self.gateway(peer, communities={"2.999.2": {"url": peer.url}})
        query = "?window=1,2,linear&retrieveURL=x.invalid/a&a=%2f+;b&&RetrieveLocationUID=" + LOCATION
        await node.get(url("/studies/1/rendered" + query, "2.999.2"), role="initiating")
        await node.get(url("/studies/1/rendered" + query), role="initiating")
        self.assertEqual(
            [got.target.partition("/rendered")[2] for got in peer.requests if "/rendered" in got.target],
            [query, "?window=1,2,linear&a=%2f+;b&"],
        )

    async def test_redirect_to_a_local_source_only_for_own_consumers(self):
        source = self.origin(FOUND)
        node = self.gateway({"url": source.url, "redirect": True})
        reply = await node.get(url("/study/1.2.3/?a=b&RetrieveURL=x"), role="initiating")
        self.assertEqual((reply.status, reply.headers["Location"]), (307, f"{source.url}/studies/1.2.3?a=b"))
        self.assertEqual((source.requests, [m.event for m in node.messages()][1:]), ([], ["110103"]))
        self.assertEqual((await node.get()).payloads, [ONE])

    async def test_retrieve_url_is_a_key_and_never_an_address(self):
        first, second, stranger = self.origin(FOUND), self.origin(FOUND), self.origin(FOUND)
        sources = {
            LOCATION: {"url": first.url},
            "2.999.1.2": {"url": second.url, "aliases": ["https://pacs.example.com/wado"]},
        }
        node = self.gateway(sources=sources)

        def asking(retrieve_url, location=LOCATION):
            return node.get(url(f"/studies/1?RetrieveURL={quote(retrieve_url, safe='')}", location=location))

        await asking(stranger.url)
        await asking("PACS.example.com/wado/studies/1/series/2")
        await asking(second.url, "9.9")
        self.assertRefused(await asking(stranger.url, "9.9"), 404, "RetrieveLocationUID")
        self.assertEqual((len(first.requests), len(second.requests), stranger.wires), (1, 2, []))
        locations = [record.details["RetrieveLocationUID"] for record in await node.transfers(4)]
        self.assertEqual(locations, [LOCATION, "2.999.1.2", "2.999.1.2", "9.9"])

    async def test_unknown_and_unfederated_communities(self):
        far = self.origin(FOUND)
        node = self.gateway(communities={"2.999.2": {"url": far.url}})
        self.assertRefused(await node.get(url(community="2.999.9"), role="initiating"), 404, "no community")
        self.assertRefused(await node.get(url(community="2.999.2")), 404, "neither serves nor federates")
        self.assertEqual(far.wires, [])

    async def test_federation(self):
        source = self.origin(FOUND)
        far = self.gateway(source)
        middle = self.gateway(
            community="2.999.2",
            responding={"federate": [COMMUNITY]},
            communities={COMMUNITY: {"url": far.base()}},
        )
        near = self.gateway(community="2.999.3", communities={COMMUNITY: {"url": middle.base()}})
        reply = await near.get(role="initiating")
        self.assertEqual(reply.payloads, [ONE])
        await near.transfer()
        expected = {near: ["110103", "110104"], middle: ["110103", "110104"], far: ["110104"]}
        for node, events in expected.items():
            records = [message for message in node.messages() if message.study]
            self.assertEqual([record.event for record in records], events)
            for record in records:
                self.assertEqual(record.details["RequestID"], reply.headers["X-Request-Id"])
                self.assertEqual(record.details["RequestingCommunityID"], "urn:oid:2.999.3")
                self.assertEqual(record.details["ihe:homeCommunityID"], f"urn:oid:{COMMUNITY}")

    async def test_a_loop_ends_in_508(self):
        port = unused_port()
        lost = "2.999.9"
        back = {lost: {"url": f"https://127.0.0.1:{port}/wado"}}
        second = self.gateway(community="2.999.2", responding={"federate": [lost]}, communities=back)
        first = self.gateway(
            responding={"listen": f"127.0.0.1:{port}", "federate": [lost]},
            communities={lost: {"url": second.base()}},
        )
        self.assertRefused(await first.get(url(community=lost)), 508, "loop")
        await first.transfers(2)
        await second.transfers(1)

    async def test_hop_limit(self):
        source = self.origin(FOUND)
        node = self.gateway(source)
        self.assertEqual((await node.get(None, "Via: " + "1.1 inner.host (a, b), " * 7)).status, 200)
        self.assertEqual(
            source.requests[0].headers["Via"], "1.1 proxy, " * 7 + "1.1 xcwado-responding-2.999.1"
        )
        self.assertRefused(await node.get(None, *["Via: 1.1 x"] * 8), 508, "more than 8 hops")


class RequestHeaders(GatewayCase):
    async def sent(self, *lines, target=None, **keys):
        source = self.origin(describing(FOUND))
        node = self.gateway({"url": source.url, **keys})
        self.reply = await node.get(target, *lines)
        await node.stop()
        return source.requests[-1].headers

    async def test_accept_passes_unchanged(self):
        lines = [
            "multipart/related; type=application/dicom",
            'multipart/related; type="application/dicom"; transfer-syntax=*; q=0.5',
            'multipart/related; type="application/dicom; transfer-syntax=1.2.840.10008.1.2.1", */*',
        ]
        self.assertEqual((await self.sent(*(f"Accept: {line}" for line in lines))).get_all("Accept"), lines)
        self.assertIsNone((await self.sent())["Accept"])

    async def test_requoting(self):
        headers = await self.sent(
            'Accept: multipart/related; type="application/dicom"', accept_quoting="unquoted"
        )
        self.assertEqual(headers["Accept"], "multipart/related; type=application/dicom")

    async def test_only_listed_headers_pass(self):
        headers = await self.sent(
            "Authorization: Bearer secret",
            "Cookie: a=b",
            "X-Forwarded-For: 192.0.2.1",
            "Range: bytes=500-",
            "Accept-Encoding: gzip",
            "KOS-SOPInstanceUID: 1.2",
            forward_headers=["KOS-SOPInstanceUID"],
        )
        expected = {"host", "user-agent", "accept-encoding", "via", "x-request-id", "kos-sopinstanceuid"}
        self.assertEqual({name.lower() for name in headers}, expected)
        self.assertEqual((headers["Accept-Encoding"], headers["KOS-SOPInstanceUID"]), ("identity", "1.2"))
        self.assertEqual(headers["X-Request-Id"], self.reply.headers["X-Request-Id"])

    async def test_range_passes_for_rendered_video(self):
        self.assertEqual(
            (await self.sent("Range: bytes=5-", target=url("/studies/1/rendered")))["Range"], "bytes=5-"
        )

    async def test_credentials_held_for_a_source(self):
        credentials = {"username": "gateway", "password_file": self.file(b"s3cret\n")}
        headers = await self.sent("Authorization: Bearer theirs", credentials=credentials)
        self.assertEqual(headers.get_all("Authorization"), ["Basic " + b64encode(b"gateway:s3cret").decode()])
        headers = await self.sent(credentials={"token_file": self.file(b"abc")})
        self.assertEqual(headers["Authorization"], "Bearer abc")

    async def test_a_callers_request_id_is_kept_only_if_harmless(self):
        self.assertEqual((await self.sent("X-Request-Id: viewer-000042"))["X-Request-Id"], "viewer-000042")
        self.assertRegex((await self.sent("X-Request-Id: 1.2.840.10008.1"))["X-Request-Id"], "^[0-9a-f]{16}$")


class UpstreamRedirects(GatewayCase):
    async def test_followed_to_an_alias_with_each_status(self):
        alias = self.origin(FOUND)
        source = self.origin()
        node = self.gateway({"url": source.url, "aliases": [alias.url]})
        for status in (301, 302, 303, 307, 308):
            source.answer = response(b"moved", status, "text/plain", Location=f"{alias.url}/blob/7?key=1")
            self.assertEqual((await node.get(None, "Accept: */*")).payloads, [ONE])
        self.assertEqual(
            {(r.target, r.headers["Accept"]) for r in alias.requests}, {("/dicom-web/blob/7?key=1", "*/*")}
        )

    async def test_not_followed_elsewhere(self):
        stranger, source = self.origin(FOUND), self.origin()
        node = self.gateway(source)
        for location in (stranger.url, "/admin", "/dicom-web/%2e%2e/admin", "/dicom-web-2/x", ""):
            source.answer = response(b"", 307, None, Location=location)
            reply = await node.get()
            self.assertRefused(reply, 502, "not configured")
            self.assertNotIn(b"127.0.0.1", reply.raw)
        self.assertEqual((stranger.wires, len(source.requests)), ([], 5))

    async def test_limit(self):
        source = self.origin(response(b"", 302, None, Location="again"))
        self.assertRefused(await self.gateway(source).get(), 502, "more than 5 times")
        self.assertEqual(len(source.requests), 6)


class HidingTheSource(GatewayCase):
    INNER = "pacs.invalid:8042"

    async def test_statuses_pass_without_their_text(self):
        source = self.origin()
        node = self.gateway(source)
        statuses = {400: 400, 404: 404, 406: 406, 410: 410, 503: 503, 401: 502, 403: 502, 500: 502, 304: 502}
        for theirs, ours in statuses.items():
            body = b"" if theirs == 304 else self.INNER.encode()
            source.answer = response(body, theirs, "text/html", Retry_After=17, WWW_Authenticate=self.INNER)
            reply = await node.get()
            self.assertRefused(reply, ours, "the source")
            self.assertNotIn(b"pacs", reply.raw)
            self.assertEqual(reply.headers["Retry-After"], "17" if ours == 503 else None)
        self.assertEqual([r.outcome for r in await node.transfers(9)], [4, 4, 4, 4, 8, 8, 8, 8, 8])

    async def test_unreachable(self):
        port = unused_port()
        reply = await self.gateway({"url": f"https://127.0.0.1:{port}/x"}).get()
        self.assertRefused(reply, 502, "unreachable")
        self.assertNotIn(str(port), reply.text)
        self.assertIn(f"https://127.0.0.1:{port}/x: cannot connect: Connection refused", self.log)

    async def test_headers_and_part_headers(self):
        inner = f"http://{self.INNER}/dicom-web"
        headers = (
            f'Content-Type: application/dicom; name="{inner}"\r\nContent-ID: <1@{self.INNER}>\r\n'
            f"Content-Location: {inner}/studies/1.2.3/series/4/instances/5\r\nX-Node: {self.INNER}\r\n"
        )
        odd = f"Content-Location: {inner}/studies/1/series/2/instances/3/frames/1/frames/1\r\n"
        body = inner.encode() + b"\r\n" + part(ONE, headers.encode()) + part(ONE, odd.encode())
        source = self.origin(
            response(
                body + b"--B--\r\n" + inner.encode(),
                206,
                f'multipart/related; start="<1@{self.INNER}>"; type="application/dicom"; boundary=B',
                Warning=f"299 {inner}: 2 instances are offline at {self.INNER}",
                Content_Location=f"{inner}/studies/1.2.3",
                Set_Cookie=f"node={self.INNER}",
                Server=self.INNER,
            )
        )
        node = self.gateway(source, responding={"public_url": "https://gateway.example.com/wado"})
        reply = await node.get()
        self.assertNotIn(b"pacs", reply.raw)
        link = "https://gateway.example.com" + url("/studies/1.2.3/series/4/instances/5")
        self.assertEqual(
            reply.parts, [(f"Content-Type: application/dicom\r\nContent-Location: {link}", ONE), ("", ONE)]
        )
        self.assertEqual(
            reply.headers["Warning"], '299 xcwado-responding-2.999.1 "2 instances are offline at [hidden]"'
        )
        self.assertEqual((reply.status, (await node.transfer()).outcome), (206, 4))

    async def test_a_range_is_not_an_incomplete_study(self):
        node = self.gateway(self.origin(response(b"video", 206, "video/mp4", Content_Range="bytes 5-9/100")))
        reply = await node.get(url("/studies/1/rendered"), "Range: bytes=5-9")
        self.assertEqual((reply.status, reply.headers["Content-Range"]), (206, "bytes 5-9/100"))
        self.assertEqual((await node.transfer()).outcome, 0)
