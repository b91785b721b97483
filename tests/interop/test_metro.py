"""Metro, a SOAP stack that is not ours, on either side of two gateways that speak RAD-75 to each other."""

import re
import shutil
import signal
from collections import Counter
from io import BytesIO
from pathlib import Path

import pydicom
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, JPEGLSLossless
from twisted.trial.unittest import SynchronousTestCase

from tests.cli.support import xcwado
from tests.interop import metro
from tests.interop.test_orthanc import payloads
from tests.soak.observe import worker_pids
from tests.support.dicom import instance
from tests.support.peers import Orthanc, Rsyslog
from tests.support.processes import Site, free_port, listening_sockets

SAMPLES = Path(pydicom.__file__).with_name("data") / "test_files"
NEAR, FAR, LOCATION = "2.999.1", "2.999.2", "2.999.2.1"
SUCCESS, FAILURE = (f"urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:{s}" for s in ("Success", "Failure"))
PARTIAL_SUCCESS = "urn:ihe:iti:2007:ResponseStatusType:PartialSuccess"
UNKNOWN = "XDSDocumentUniqueIdError"
EXPLICIT = [ExplicitVRLittleEndian]
TRANSFERRED = "110104"


class Image:
    def __init__(self, data):
        self.data, self.header = data, pydicom.dcmread(BytesIO(data))
        self.study, self.series = self.header.StudyInstanceUID, self.header.SeriesInstanceUID
        self.uid = self.header.SOPInstanceUID
        self.document = f"urn:oid:{FAR}", LOCATION, self.study, self.series, self.uid
        self.resource = f"/studies/{self.study}/series/{self.series}/instances/{self.uid}"
        self.file = Path(self.study, self.series, f"{self.uid}.dcm")


class Chain(SynchronousTestCase):
    def setUp(self):
        self.site = self.enterContext(Site())
        self.study = [Image(path.read_bytes()) for path in sorted(SAMPLES.glob("dicomdirtests/98892001/*/*"))]
        # It spans many chunks, and ends in what a careless MIME reader would strip.
        self.large = Image(instance(pixels=bytes(range(256)) * 12_000 + b"\r\n--\r\n"))
        self.absent = Image(instance(uid="1.2.3.1.404"))

    def start(self, source, community=None, responding=None, initiating=None, **sections):
        self.far = self.site.gateway(
            FAR,
            responding={"soap_path": "/rad-75", **(responding or {})},
            sources={LOCATION: source},
            **sections,
        )
        link = {"protocol": "xca-i", "url": f"https://127.0.0.1:{self.far.ports['responding']}/rad-75"}
        self.near = self.site.gateway(
            NEAR,
            initiating={"soap_path": "/rad-69", **(initiating or {})},
            communities={FAR: link | (community or {})},
            **sections,
        )
        self.consumer = metro.Consumer(
            self.site, f"https://127.0.0.1:{self.near.ports['initiating']}/rad-69?wsdl"
        )

    def ask(self, images, syntaxes=EXPLICIT, reply_url="", **options):
        return self.consumer.retrieve([image.document for image in images], syntaxes, reply_url, **options)

    def assertAnswer(self, answer, status, images, errors=()):
        self.assertEqual((answer.status, answer.errors), (status, sorted(errors)), self.far.log)
        label = f"urn:oid:{FAR}", LOCATION, "application/dicom"
        self.assertEqual(answer.labels, {image.uid: label for image in images})
        self.assertTrue(answer.files == {image.uid: image.data for image in images}, "the bytes differ")

    def stop(self):
        for gateway in (self.near, self.far):
            self.assertEqual(gateway.stop(), 0)
            self.assertNotIn("Traceback", gateway.log)


class AsConsumer(Chain):
    def test_images_of_a_real_orthanc(self):
        orthanc, rsyslog = self.site.run(Orthanc(self.site)), self.site.run(Rsyslog(self.site))
        packed = Image((SAMPLES / "MR_small_jpeg_ls_lossless.dcm").read_bytes())
        everything = [*self.study, self.large, packed]
        self.assertEqual([orthanc.store(image.data) for image in everything], [True] * 9)
        self.start({"url": orthanc.url}, audit={"repositories": rsyslog.url})

        self.assertAnswer(self.ask(everything, [*EXPLICIT, JPEGLSLossless]), SUCCESS, everything)

        accept = f'multipart/related; type="application/dicom"; transfer-syntax={ExplicitVRLittleEndian}'
        (data,) = payloads(orthanc.request("GET", f"/dicom-web{packed.resource}", headers={"Accept": accept}))
        transcoded = Image(data)
        self.assertEqual(transcoded.header.file_meta.TransferSyntaxUID, ExplicitVRLittleEndian)
        self.assertEqual(transcoded.header.PixelData, pydicom.dcmread(SAMPLES / "MR_small.dcm").PixelData)
        answer = self.ask([self.study[0], self.absent, packed])
        self.assertAnswer(answer, PARTIAL_SUCCESS, [self.study[0], transcoded], [(self.absent.uid, UNKNOWN)])

        self.assertAnswer(self.ask([self.absent]), FAILURE, [], [(self.absent.uid, UNKNOWN)])

        self.stop()
        sent = Counter(image.study for image in (*everything, self.study[0], packed))
        for site, requester in ((NEAR, "metro.test"), (FAR, f"gateway-{NEAR}")):
            counted = Counter()
            for record in rsyslog.messages(event=TRANSFERRED, site=f"urn:oid:{site}"):
                self.assertEqual(record.validate().requester, f"CN={requester}")
                counted[record.study] += sum(record.counts.values())
            self.assertEqual(+counted, sent)


class AsSource(Chain):
    def setUp(self):
        super().setUp()
        self.images = self.site.folder / "images"
        for image in (*self.study, self.large):
            (self.images / image.file).parent.mkdir(parents=True, exist_ok=True)
            (self.images / image.file).write_bytes(image.data)
        self.source = self.site.run(metro.Source(self.site, self.images))
        self.assertEqual(listening_sockets(self.source.pid), {("127.0.0.1", self.source.port)})
        self.link = {"protocol": "rad-69", "url": self.source.url}

    def get(self, resource):
        return self.site.session().get(self.near.url("initiating", FAR, LOCATION) + resource, timeout=60)

    def assertParts(self, reply, status, images):
        self.assertEqual(reply.status_code, status, self.far.log)
        self.assertTrue(payloads(reply) == sorted(image.data for image in images), "the bytes differ")

    def test_asked_by_metro_by_wado_rs_and_by_manifest(self):
        manifests, known, out = (self.site.folder / name for name in ("manifests", "known", "out"))
        study = self.study[0].study
        written = xcwado("manifest", self.images / study, "--location", LOCATION, "--out", manifests)
        self.assertEqual(written.returncode, 0, written)
        (manifest,) = manifests.iterdir()
        known.mkdir()
        self.start(self.link, {"manifests": str(known)})

        present, syntaxes = [*self.study, self.large], [JPEGLSLossless, *EXPLICIT, ImplicitVRLittleEndian]
        answer = self.ask([*present, self.absent], syntaxes)
        self.assertAnswer(answer, PARTIAL_SUCCESS, present, [(self.absent.uid, UNKNOWN)])
        self.assertEqual(self.source.asked(), [syntaxes])

        self.assertParts(self.get(self.large.resource), 200, [self.large])
        self.assertEqual(self.get(self.absent.resource).status_code, 404)

        # No gateway has the manifest yet, so the command must ask for single instances.
        self.assertEqual(self.get(f"/studies/{study}").status_code, 501)
        tls = self.site.tls("viewer.test")
        identity = "--cert", tls["certificate"], "--key", tls["key"], "--ca", tls["trust"]
        route = "--community", FAR, "--gateway", self.near.base("initiating")
        result = xcwado("retrieve", manifest, *route, *identity, "--out", out)
        self.assertEqual(result.returncode, 0, result)
        fetched = {path.relative_to(out): path.read_bytes() for path in out.rglob("*") if path.is_file()}
        self.assertEqual(fetched, {image.file: image.data for image in self.study})

        shutil.copy(manifest, known)
        self.near.restart()
        self.assertParts(self.get(f"/studies/{study}"), 200, self.study)
        (self.images / self.study[0].file).unlink()
        self.assertParts(self.get(f"/studies/{study}"), 206, self.study[1:])
        self.stop()

    def test_asynchronous_at_both_ends(self):
        far, reply_url = f"127.0.0.1:{free_port()}", f"https://127.0.0.1:{free_port()}/replies"
        source = self.link | {"reply_url": f"https://{far}/rad-75/replies"}
        self.start(source, responding={"listen": far}, initiating={"reply_to": reply_url})
        present = [*self.study, self.large]
        answer = self.ask([*present, self.absent], reply_url=reply_url)
        self.assertAnswer(answer, PARTIAL_SUCCESS, present, [(self.absent.uid, UNKNOWN)])
        self.assertParts(self.get(self.large.resource), 200, [self.large])
        self.stop()
        self.assertEqual(len(re.findall(r"peer=source\.test .* status=202 outcome=whole", self.far.log)), 2)

    def test_a_node_with_two_workers_is_killed_between_the_202_and_the_answer(self):
        listen, reply_url = f"127.0.0.1:{free_port()}", f"https://127.0.0.1:{free_port()}/replies"
        self.far = gateway = self.site.gateway(
            FAR,
            workers=2,
            initiating={"listen": listen, "soap_path": "/rad-69", "reply_to": reply_url},
            sources={LOCATION: self.link | {"reply_url": f"https://{listen}/rad-69/replies"}},
        )
        self.consumer = metro.Consumer(self.site, f"https://{listen}/rad-69?wsdl")

        def kill_and_restart():
            workers = worker_pids(gateway.log)
            gateway.kill()
            self.assertEqual((len(workers), len(list(store.glob("*.v1")))), (2, 1))
            gateway.start()
            self.source.signal(signal.SIGCONT)

        store, present = self.site.folder / f"spool-{FAR}" / "accepted", [*self.study, self.large]
        self.source.signal(signal.SIGSTOP)  # so that no answer can come before the kill
        answer = self.ask([*present, self.absent], reply_url=reply_url, meanwhile=kill_and_restart)
        self.assertAnswer(answer, PARTIAL_SUCCESS, present, [(self.absent.uid, UNKNOWN)])
        gateway.wait_until(lambda: not list(store.glob("*.v1")))

        # Either worker may take the request, and either the source's answer.
        for _ in range(8):
            reply = self.site.session().get(
                gateway.url("initiating", FAR, LOCATION) + self.large.resource, timeout=60
            )
            self.assertParts(reply, 200, [self.large])
        self.assertEqual((gateway.stop(), gateway.log.count("is resumed")), (0, 1))
        self.assertNotIn("Traceback", gateway.log)
