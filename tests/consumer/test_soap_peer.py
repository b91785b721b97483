"""A manifest, through two gateways that speak RAD-75 to each other."""

from types import SimpleNamespace

from tests.consumer.case import ConsumerCase, image, manifest, uids
from tests.support.case import COMMUNITY


class SoapPeer(ConsumerCase):
    def chain(self, *numbers, listed=None):
        for name in ("images", "manifests"):
            (self.folder / name).mkdir()
        for number in numbers:
            (self.folder / f"images/{number}.dcm").write_bytes(image(number))
        if listed:
            (self.folder / "manifests/one.json").write_bytes(listed)
        self.far = self.gateway({"folder": "images"}, responding={"soap_path": "/xcai"})
        url = f"https://127.0.0.1:{self.far.ports['responding']}/xcai"
        peer = {"url": url, "protocol": "xca-i", "manifests": "manifests"}
        near = self.gateway(community="2.999.2", communities={COMMUNITY: peer})
        return SimpleNamespace(url=near.base("initiating"))

    async def test_with_no_manifest_at_the_gateway(self):
        result = await self.start(self.chain(*range(12)), manifest(*range(13)))
        self.assertEqual((result.failures, result.missing), ((), uids(12)))
        self.assertEqual([self.path(n).read_bytes() for n in range(12)], [image(n) for n in range(12)])

    async def test_with_an_older_manifest_at_the_gateway(self):
        result = await self.start(self.chain(1, 2, 3, listed=manifest(1, 2)), manifest(1, 2, 3))
        self.assertEqual((result.complete, len(result.fetched)), (True, 3))
        self.assertEqual(sorted(sum(m.counts.values()) for m in await self.far.transfers(2)), [1, 2])
