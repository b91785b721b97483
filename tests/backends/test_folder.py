import shutil

from pydicom.uid import ImplicitVRLittleEndian

from tests.support.case import GatewayCase, url
from tests.support.dicom import CT, instance
from tests.support.wire import until

FILES = {
    "a/1": instance(uid="1.1"),
    "a/deep/Müller 2.dcm": instance(uid="1.2", syntax=ImplicitVRLittleEndian, pixels=b"\1\2" * 400_000),
    "b": instance(uid="1.3", SeriesInstanceUID="1.2.3.2"),
    "c": instance("P2", uid="2.1", StudyInstanceUID="2"),
}
FIRST, SECOND, THIRD, _ = FILES.values()
DICOM = 'Accept: multipart/related; type="application/dicom"'


class Folders(GatewayCase):
    def setUp(self):
        super().setUp()
        self.images = self.folder / "images"
        for name, content in {**FILES, "copy": FIRST, "notes.txt": b"hello", "empty": b""}.items():
            (self.images / name).parent.mkdir(parents=True, exist_ok=True)
            (self.images / name).write_bytes(content)
        self.node = self.gateway({"folder": "images"})

    async def test_study_series_and_instance(self):
        self.assertCountEqual((await self.node.get()).payloads, [FIRST, SECOND, THIRD])
        self.assertEqual((await self.node.transfer()).validate().counts, {CT: 3})
        self.assertEqual((await self.node.get(url("/studies/1.2.3/series/1.2.3.2"))).payloads, [THIRD])
        path = url("/studies/1.2.3/series/1.2.3.1/instances/1.2")
        [(headers, payload)] = (await self.node.get(path, role="initiating")).parts
        self.assertEqual(payload, SECOND)
        self.assertIn("transfer-syntax=1.2.840.10008.1.2\r\n", headers)
        self.assertIn(f"https://127.0.0.1:{self.node.ports['initiating']}{path}", headers)
        self.assertEqual((await until(lambda: self.node.messages("110103")))[0].validate().patient, "P1")
        self.assertIn("4 instances; 3 files skipped", self.log)

    async def test_not_found(self):
        for path in ("/studies/9", "/studies/2/series/9", "/studies/1.2.3/series/1.2.3.2/instances/1.1"):
            self.assertRefused(await self.node.get(url(path)), 404, "does not have")

    async def test_accept(self):
        for line in (
            "Accept: multipart/related; type=application/dicom",
            "Accept: */*",
            f"{DICOM}; transfer-syntax=*",
            f"Accept: image/png, {DICOM[8:]}; q=0.1",
        ):
            self.assertEqual(len((await self.node.get(None, line)).parts), 3, line)
        for line in (
            "Accept: application/dicom+json",
            f"{DICOM}; q=0",
            f"{DICOM}; transfer-syntax=1.2.840.10008.1.2.5",
        ):
            self.assertRefused(await self.node.get(None, line), 406, "the source")
        self.assertRefused(await self.node.get(url("/studies/2/rendered")), 406, "supplies only")

    async def test_only_some_instances_have_the_transfer_syntax(self):
        reply = await self.node.get(None, DICOM[:-1] + '; transfer-syntax=1.2.840.10008.1.2"')
        self.assertEqual((reply.status, reply.payloads), (206, [SECOND]))
        self.assertIn("2 instances are stored in another", reply.headers["Warning"])

    async def test_new_files_are_found(self):
        await self.node.get()
        new = instance(uid="3.1", StudyInstanceUID="3")
        (self.images / "new").write_bytes(new)
        self.clock.advance(10)
        self.assertEqual((await self.node.get(url("/studies/3"))).payloads, [new])

    async def test_a_file_that_changed_is_never_sent_as_whole(self):
        await self.node.get()
        (self.images / "a/deep/Müller 2.dcm").write_bytes(SECOND[:-2])
        reply = await self.node.get()
        self.assertFalse(reply.status == 200 and reply.whole)
        self.assertIn("a file has changed", self.log)
        self.assertNotIn("Müller", self.log)

    async def test_a_folder_that_has_gone_is_not_an_empty_one(self):
        shutil.rmtree(self.images)
        self.assertRefused(await self.node.get(), 502, "cannot be read")
