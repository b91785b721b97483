"""Every kind of resource from every kind of published source, by itself and behind the XDS-I endpoint."""

import re

from tests.backends.test_published import ALL, SERIES, manifest
from tests.backends.test_published_parts import OCTETS, STUDY
from tests.support.case import LOCATION, url
from tests.support.dicom import AS_IMAGE, instance
from tests.support.soap import SoapCase, holding
from tests.support.xds import kos
from tests.xds.wia.test_endpoint import REMOTE, XdsCase

DICOM = 'multipart/related; type="application/dicom"'
PICTURES = 'multipart/related; type="image/png"'
SHOWN, UNPUBLISHED, UNREGISTERED, ABSENT = (f"2.25.7000{number}" for number in range(4))
FILES = [
    instance(f"P-{uid}", uid, pixels=uid.encode().ljust(64), **AS_IMAGE)
    for uid in (SHOWN, UNPUBLISHED, UNREGISTERED)
]
OF_SETS = [
    *(("", accept) for accept in (DICOM, OCTETS, f"{DICOM}, {OCTETS}", f"{OCTETS}, {DICOM}", "*/*")),
    ("", "application/zip"),
    ("/metadata", "application/dicom+json"),
    ("/metadata", 'multipart/related; type="application/dicom+xml"'),
    ("/rendered", PICTURES),
    ("/rendered", "*/*"),
    ("/bulkdata", OCTETS),
    ("/pixeldata", OCTETS),
]
OF_ONE = [*OF_SETS, ("/frames/1", OCTETS), ("/frames/1/rendered", "image/png"), ("/thumbnail", "image/png")]


class PublishedSources(XdsCase, SoapCase):
    def held(self):
        (folder := self.folder / "images").mkdir()
        for number, content in enumerate(FILES):
            (folder / str(number)).write_bytes(content)
        return {"folder": str(folder)}

    async def check(self, source):
        (manifests := self.folder / "manifests").mkdir()
        (manifests / "a").write_text(manifest(SHOWN, UNREGISTERED, ABSENT))
        self.registry.add(kos("1.2.3", {"1.2.3.1": (LOCATION, [SHOWN, UNPUBLISHED])}), "P1")
        self.node = self.gateway(
            source | {"published": "manifests"},
            responding=ALL,
            dicomweb=ALL | {"xds_path": "/xds"},
            xds=self.registry.section,
        )
        await self.studies()

        def direct(path, accept):
            return self.node.get(url(path), accept)

        for get, allowed in ((direct, {SHOWN, UNREGISTERED}), (self.get, {SHOWN})):
            for owner in (STUDY, SERIES):
                for tail, accept in OF_SETS:
                    reply, case = await get(owner + tail, f"Accept: {accept}"), (allowed, owner, tail, accept)
                    self.assertLessEqual(uids_in(reply), allowed, case)
                    if reply.whole:  # each lacks an instance
                        self.assertEqual((reply.status, uids_in(reply)), (206, allowed), case)
                reply = await get(f"{owner}/thumbnail", "Accept: image/png")
                self.assertEqual((reply.status, uids_in(reply) - allowed), (200, set()))
            for uid in (SHOWN, UNPUBLISHED, UNREGISTERED):
                for tail, accept in OF_ONE:
                    reply = await get(f"{SERIES}/instances/{uid}{tail}", f"Accept: {accept}")
                    self.assertEqual(reply.status, 200 if uid in allowed else 404, (uid, tail, accept))
                    self.assertLessEqual(uids_in(reply), {uid} & allowed)
        self.assertNotIn(f"P-{UNPUBLISHED}", {each.patient for each in self.node.messages("110104")})

    async def test_a_folder(self):
        await self.check(self.held())

    async def test_an_archive(self):
        archive = self.gateway(self.held(), community=REMOTE, dicomweb=ALL)
        await self.check({"url": f"https://127.0.0.1:{archive.ports['dicomweb']}/wado"})

    async def test_a_soap_source(self):
        await self.check({"url": self.peer(holding(*FILES)).url, "protocol": "rad-69"})


def uids_in(reply):
    """The instances that a reply names in its headers, its parts or its pixels."""
    return set(re.findall(r"2\.25\.7000[0-9]", reply.raw.decode("latin-1")))
