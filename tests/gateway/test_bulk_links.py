"""Bulk data links that are relative, or that only their archive understands."""

import json

from tests.backends.test_published import manifest
from tests.gateway.test_viewing import ALL
from tests.support.case import COMMUNITY, LOCATION, GatewayCase, url
from tests.support.metadata import as_json, dataset
from tests.support.wire import response

SERIES = "/studies/1.2.3/series/4"
ONE = f"{SERIES}/instances/5"


class Links(GatewayCase):
    def begin(self, **keys):
        self.source = self.origin(self.archive)
        self.node = self.gateway({"url": self.source.url, **keys}, responding=ALL)

    def archive(self, request):
        if request.target.endswith("/metadata"):
            return as_json(dataset(t00282000={"vr": "OB", "BulkDataURI": self.link}))
        return response(request.target.encode(), content_type="application/octet-stream")

    async def rewritten(self, link, node=None, role="responding", target=None):
        """The path of the link that a caller is given."""
        self.link, node = link, node or self.node
        reply = await node.get(target or url(f"{SERIES}/metadata"), role=role)
        self.assertNotIn(f":{self.source.port}".encode(), reply.raw)
        given = json.loads(reply.body)[0]["00282000"]["BulkDataURI"]
        self.assertTrue(given.startswith(node.base(role)), given)
        return given.removeprefix(node.base(role).removesuffix("/wado"))

    async def test_each_form_leads_to_its_data_as_a_request_for_its_instance(self):
        self.begin()
        cases = {
            f"http://other{ONE}/bulkdata/0040A730/1/0070": f"{ONE}/bulkdata/0040A730/1/0070",
            "series/4/instances/5/pixeldata.mp4?offset=0": f"{ONE}/pixeldata.mp4?offset=0",
            "instances/5/bulkdata/1": f"{ONE}/bulkdata/1",
            "../../bulkdata/icc": "/studies/1.2.3/bulkdata/icc",
            f"{ONE}/bulk/1?at=http://127.0.0.1": f"{ONE}/bulk/1?at=http://127.0.0.1",
            "/dicom-web/blobs/7": "/blobs/7",
            f"{self.source.url}/blobs/{'x' * 900}?sig=a%2Fb#end": f"/blobs/{'x' * 900}?sig=a%2Fb",
        }
        for link, expected in cases.items():
            path = await self.rewritten(link)
            self.assertTrue(path.startswith(url(ONE)), path)
            self.assertEqual((await self.node.get(path)).text, f"/dicom-web{expected}")
        records = (await self.node.transfers(2 * len(cases)))[1::2]
        self.assertEqual({(r.patient, r.details["SOPInstanceUID"]) for r in records}, {("P1", "5")})

    async def test_no_link_leads_outside_the_configured_addresses(self):
        self.begin()
        other, origin = self.origin(), self.source.url.removesuffix("/dicom-web")
        self.assertTrue((await self.rewritten("https://elsewhere.invalid/blobs/7")).endswith("/withheld"))
        for link in (f"{other.url}/blobs/7", f"{origin}/tools/reset", f"{self.source.url}/%2e%2e/tools"):
            self.assertRefused(await self.node.get(await self.rewritten(link)), 404, "does not have")
        self.assertEqual(other.wires, [])
        self.assertEqual({r.target for r in self.source.requests}, {f"/dicom-web{SERIES}/metadata"})

    async def test_a_link_in_metadata_that_names_no_instance_is_sealed_under_its_study(self):
        bare = {
            "00100020": {"vr": "LO", "Value": ["P1"]},
            "00282000": {"vr": "OB", "BulkDataURI": "/dicom-web/blobs/7"},
        }
        self.source = self.origin(
            lambda got: as_json(bare) if "metadata" in got.target else self.archive(got)
        )
        self.node = self.gateway(self.source, responding=ALL)
        path = await self.rewritten("", target=url("/studies/1.2.3/metadata"))
        self.assertTrue(path.startswith(url("/studies/1.2.3/bulkdata/")), path)
        self.assertEqual((await self.node.get(path)).text, "/dicom-web/blobs/7")
        self.assertEqual((await self.node.transfers(2))[1].patient, "P1")
        self.assertNotIn("blobs", (await self.node.get(path.replace("/1.2.3/", "/9/"))).text)

    async def test_a_link_under_an_alias(self):
        store = self.origin(self.archive)
        self.begin(aliases=[store.url])
        self.assertEqual((await self.node.get(await self.rewritten(f"{store.url}/7"))).status, 200)
        self.assertEqual([request.target for request in store.requests], ["/dicom-web/7"])

    async def test_a_sealed_link_opens_only_unchanged_and_under_its_own_instance(self):
        self.begin()
        path = await self.rewritten(f"{self.source.url}/blobs/7")
        self.assertEqual((await self.node.get(f"{path}?id=8")).text, "/dicom-web/blobs/7")
        changed = path[:-9] + ("A" if path[-9] != "A" else "B") + path[-8:]
        for forged in (path.replace("/instances/5/", "/instances/6/"), changed, path[:-3], path[:-29] + "."):
            self.assertNotIn("blobs", (await self.node.get(forged)).text)

    async def test_a_sealed_link_is_as_published_as_its_instance(self):
        listed = self.folder / "published"
        listed.mkdir()
        (listed / "one.json").write_text(manifest("5", series="4"))
        self.begin(published=str(listed))
        for link in (f"{ONE}/bulkdata?tag=00282000", "../../bulkdata/icc"):
            path = await self.rewritten(link)
            self.assertEqual((await self.node.get(path)).status, 200)
        (listed / "one.json").write_text(manifest("66", series="4"))
        await self.pass_time(11)
        self.assertRefused(await self.node.get(path), 404, "does not have")

    async def test_through_two_gateways_when_the_retrieve_url_chose_the_source(self):
        self.source = self.origin(self.archive)
        places = {LOCATION: {"url": self.origin(response(b"", 404)).url}, "9": {"url": self.source.url}}
        far = self.gateway(sources=places, responding=ALL)
        near = self.gateway(community="2.999.2", initiating=ALL, communities={COMMUNITY: {"url": far.base()}})
        target = url(f"{SERIES}/metadata?RetrieveURL={self.source.url}")
        for tail in (f"{ONE}/bulk/1", "/blobs/7"):
            path = await self.rewritten(self.source.url + tail, near, "initiating", target)
            self.assertEqual((await near.get(path, role="initiating")).text, f"/dicom-web{tail}")

    async def test_a_partners_link_with_a_query_keeps_its_location(self):
        self.source = self.origin(self.archive)
        near = self.gateway(
            community="2.999.2", initiating=ALL, communities={COMMUNITY: {"url": self.source.url}}
        )
        tail = url(f"{ONE}/bulkdata?tag=00282000", location="9").removeprefix("/wado")
        path = await self.rewritten(self.source.url + tail, near, "initiating")
        self.assertEqual((await near.get(path, role="initiating")).text, f"/dicom-web{tail}")

    async def test_a_sealed_link_opens_only_at_its_own_source(self):
        self.source, other = self.origin(self.archive), self.origin(self.archive)
        places = {LOCATION: {"url": self.source.url}, "9": {"url": other.url}}
        self.node = self.gateway(sources=places, responding=ALL)
        path = await self.rewritten("../../bulkdata/icc")
        self.assertNotIn("icc", (await self.node.get(path.replace(f"/{LOCATION}/", "/9/"))).text)

    async def test_another_study_is_never_sealed_into_an_instance(self):
        self.begin()
        for link in ("/studies/9", "/studies/9/bulkdata/1", "/studies/1.2.3"):
            self.assertEqual(await self.rewritten(link), url(link))

    async def test_merged_metadata_has_each_sources_own_links(self):
        def holding(uid):
            found = dataset(uid=uid, t00282000={"vr": "OB", "BulkDataURI": "/dicom-web/blobs/7"})
            value = response(uid.encode(), content_type="application/octet-stream")
            return self.origin(lambda r: as_json(found) if r.target.endswith("metadata") else value)

        node = self.gateway(sources={uid: {"url": holding(uid).url} for uid in "56"}, dicomweb={})
        found = json.loads((await node.get(f"/wado{SERIES}/metadata", role="dicomweb")).body)
        links = [each["00282000"]["BulkDataURI"] for each in found]
        self.assertEqual([(await node.get(link, role="dicomweb")).text for link in links], ["5", "6"])

    async def test_a_relative_link_follows_a_redirect(self):
        self.begin()
        moved = response(b"", 307, Location=f"{self.source.url}/moved{SERIES}/metadata")
        self.source.answer = lambda r: (
            moved if r.target == f"/dicom-web{SERIES}/metadata" else self.archive(r)
        )
        path = await self.rewritten("../../../../blobs/8")
        self.assertEqual((await self.node.get(path)).text, "/dicom-web/moved/blobs/8")
