"""`xcwado retrieve --protocol rad-69` before Metro, a SOAP stack that is not ours."""

import re
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.interop import metro
from tests.interop.test_metro import FAR, LOCATION, NEAR, SAMPLES, Image
from tests.support.dicom import instance
from tests.support.peers import Server
from tests.support.processes import Site
from tests.support.xds import kos, shared


class PlainSource(metro.Source):
    """The source in PlainSource.java."""

    def __init__(self, site, images):
        Server.__init__(self, site, "metro")
        wsdl = shared("schemas/xds/wsdl/XDS-I.b_ImagingDocumentSource.wsdl")
        self.url = f"https://127.0.0.1:{self.port}/source"
        self.command = [*metro._build(site, "PlainSource", wsdl, "source.test"), self.url, str(images)]


class Retrieve(SynchronousTestCase):
    def setUp(self):
        self.site = self.enterContext(Site())
        self.store, self.out = self.site.folder / "images", self.site.folder / "out"
        paths = [*sorted(SAMPLES.glob("dicomdirtests/98892001/*/*")), SAMPLES / "JPEG2000.dcm"]
        self.images = [Image(path.read_bytes()) for path in paths]
        # It spans many chunks, and ends in what a careless MIME reader would strip.
        self.images.append(Image(instance(pixels=bytes(range(256)) * 12_000 + b"\r\n--\r\n")))
        for image in self.images:
            (self.store / image.file).parent.mkdir(parents=True, exist_ok=True)
            (self.store / image.file).write_bytes(image.data)

    def retrieve(self, url, images, *options):
        studies = {}
        for image in images:
            _, series = studies.setdefault(image.study, (image.header.PatientID, {}))
            series.setdefault(image.series, (LOCATION, []))[1].append(image.uid)
        manifests = [self.site.folder / f"{study}.dcm" for study in studies]
        for path, (study, (patient, series)) in zip(manifests, studies.items(), strict=True):
            path.write_bytes(kos(study, series, patient))
        tls = self.site.tls("viewer.test")
        options += "--cert", tls["certificate"], "--key", tls["key"], "--ca", tls["trust"]
        done = xcwado(
            "retrieve", *manifests, "--protocol=rad-69", "--gateway", url, "--out", self.out, *options
        )
        return done.returncode, (done.stdout + done.stderr).replace(str(self.out), "out").splitlines()

    def assertAllKept(self):
        kept = {Path(p).relative_to(self.out): p.read_bytes() for p in self.out.rglob("*") if p.is_file()}
        self.assertEqual(kept, {image.file: image.data for image in self.images})

    def test_attachments_a_partial_success_and_a_second_run(self):
        source = self.site.run(metro.Source(self.site, self.store))
        late = self.images[3]
        (self.store / late.file).unlink()
        status, lines = self.retrieve(source.url, self.images)
        self.assertEqual(
            (status, lines[1:]),
            (1, [f"missing: {late.uid}", "out: 8 instances fetched, 1 missing, 1 failure"]),
        )
        self.assertIn(f"instance {late.uid}: XDSDocumentUniqueIdError (There is no such file)", lines[0])

        (self.store / late.file).write_bytes(late.data)
        before = len(source.asked())
        outcome = self.retrieve(source.url, self.images)
        self.assertEqual(outcome, (0, ["out: 1 instance fetched, 8 already there"]))
        self.assertEqual(len(source.asked()), before + 1)
        self.assertAllKept()

    def test_base64_a_limit_by_fault_and_a_warning(self):
        source = self.site.run(PlainSource(self.site, self.store))
        lines = ["warning: Nearline (It came from tape)", "out: 9 instances fetched, 1 warning"]
        self.assertEqual(self.retrieve(source.url, self.images), (0, lines))
        self.assertIn("5", re.findall(r"asked for (\d+)", source.log))
        self.assertAllKept()

    def test_through_two_gateways(self):
        source = self.site.run(metro.Source(self.site, self.store))
        link = {"protocol": "rad-69", "url": source.url}
        far = self.site.gateway(FAR, responding={"soap_path": "/rad-75"}, sources={LOCATION: link})
        link = {"protocol": "xca-i", "url": f"https://127.0.0.1:{far.ports['responding']}/rad-75"}
        near = self.site.gateway(NEAR, initiating={"soap_path": "/rad-69"}, communities={FAR: link})
        url = f"https://127.0.0.1:{near.ports['initiating']}/rad-69"
        self.assertEqual(
            self.retrieve(url, self.images, "--community", FAR), (0, ["out: 9 instances fetched"])
        )
        self.assertAllKept()
