"""What a SOAP peer cannot give, made from its instances. The peer is a gateway with a folder."""

import json
import shutil
from pathlib import Path

import pydicom
from pydicom.encaps import encapsulate
from pydicom.uid import UID, UID_dictionary

from tests.backends.test_published import manifest
from tests.support.case import COMMUNITY, GatewayCase, url
from tests.support.dicom import AS_IMAGE, instance
from tests.support.wire import until
from xcwado.xds.xcai.backend import ANY_SYNTAX
from xcwado.xds.xcai.backend_derived import LINGER_SECONDS

ALL = {"resources": ["instances", "rendered", "thumbnail", "metadata", "frames", "bulkdata", "search"]}
FILES = Path(pydicom.__file__).parent / "data/test_files"
NAMES = ("rtdose.dcm", "SC_rgb_rle_2frame.dcm", "SC_rgb_jpeg_dcmtk.dcm")


def path_of(name, levels=3):
    data = pydicom.dcmread(FILES / name)
    steps = (
        "studies",
        data.StudyInstanceUID,
        "series",
        data.SeriesInstanceUID,
        "instances",
        data.SOPInstanceUID,
    )
    return "/" + "/".join(steps[: 2 * levels])


class Derived(GatewayCase):
    def start(self, **limits):
        self.images, manifests = self.folder / "images", self.folder / "manifests"
        self.images.mkdir()
        for name in NAMES:
            shutil.copy(FILES / name, self.images)
        self.far = self.gateway({"folder": str(self.images)}, responding=ALL | {"soap_path": "/xcai"})
        peer = {
            "url": self.far.base().replace("/wado", "/xcai"),
            "protocol": "xca-i",
            "manifests": str(manifests),
        }
        manifests.mkdir()
        for name in NAMES:
            _, _, study, _, series, _, uid = path_of(name).split("/")
            (manifests / name).write_text(manifest(uid, study=study, series=series))
        self.near = self.gateway(
            community="2.999.2", responding=ALL, initiating=ALL, communities={COMMUNITY: peer}, limits=limits
        )
        self.staging = self.near.service.process.node.xcai.staging

    def get(self, path):
        return self.near.get(url(path), role="initiating")

    def orders(self):
        return [message for message in self.far.messages("110104") if message.type == "RAD-75"]

    async def test_they_are_what_the_folder_itself_gives(self):
        self.start()
        origins = [
            node.base(role).removesuffix("/wado").encode()
            for node, role in ((self.far, "responding"), (self.near, "initiating"))
        ]
        for name in NAMES[:2]:
            for tail in (
                "/metadata",
                "/frames/2,1",
                "/bulkdata/7fe00010",
                "/frames/1/rendered",
                "/thumbnail",
            ):
                direct, derived = (
                    await self.far.get(url(path_of(name) + tail)),
                    await self.get(path_of(name) + tail),
                )
                self.assertEqual((direct.status, derived.status), (200, 200), tail)
                if derived.headers.get_param("boundary"):
                    self.assertEqual(derived.payloads, direct.payloads, tail)
                else:
                    self.assertEqual(derived.body, direct.body.replace(*origins), tail)
        self.assertEqual(len(self.orders()), 2)
        self.assertEqual({record.patient for record in self.near.messages("110104")}, {"id11111", "ID1"})
        await self.pass_time(LINGER_SECONDS)
        await until(lambda: not self.staging.used)

    async def test_a_studys_metadata_goes_by_its_manifest_and_says_what_is_missing(self):
        self.start()
        study = f"{path_of(NAMES[1], 1)}/metadata"
        self.assertEqual(len(json.loads((await self.get(study)).body)), 2)
        await until(lambda: not self.staging.used)
        (self.images / NAMES[2]).unlink()
        reply = await self.get(study)
        self.assertEqual((reply.status, len(json.loads(reply.body))), (206, 1))
        self.assertRefused(await self.get("/studies/1.2/metadata"), 501, "single instances")
        self.assertRefused(await self.get("/studies"), 501, "cannot search")

    async def test_an_absent_instance_is_not_remembered_as_there(self):
        self.start()
        for _ in range(2):
            self.assertRefused(
                await self.get("/studies/1/series/2/instances/3/metadata"), 404, "does not have"
            )
        self.assertEqual(len(self.orders()), 2)

    async def test_no_room(self):
        self.start(staging_bytes=1024)
        self.assertRefused(await self.get(f"{path_of(NAMES[0])}/frames/1"), 503, "no room to stage")
        await until(lambda: not self.staging.used)

    async def test_bulk_data_and_pictures_of_a_study_are_what_the_folder_itself_gives(self):
        self.start()
        related, octets = (
            "Accept: multipart/related; type=",
            "multipart/related; type=application/octet-stream",
        )
        for levels in (1, 2, 3):
            for name, tail, accept in (
                (NAMES[0], "", f"{related}application/octet-stream"),
                (NAMES[1], "", f"{related}application/octet-stream; transfer-syntax=*"),
                (NAMES[1], "", f"{related}image/dicom-rle"),
                (NAMES[2], "", f"{related}image/jpeg; transfer-syntax=1.2.840.10008.1.2.4.50"),
                (
                    NAMES[0],
                    "",
                    f"{related}application/dicom; transfer-syntax=1.2.3, {octets}",
                ),
                (NAMES[0], "", f"{related}image/jp2"),
                (NAMES[1], "/rendered", f"{related}image/png"),
            ):
                path = url(path_of(name, levels) + tail)
                direct = await self.far.get(path, accept)
                derived = await self.near.get(path, accept, role="initiating")
                self.assertEqual(derived.status, direct.status, (levels, accept))
                self.assertEqual(direct.status == 406, "jp2" in accept)
                if direct.status != 406:
                    self.assertCountEqual(derived.payloads, direct.payloads, (levels, accept))
        reply = await self.near.get(url("/studies/1.2"), f"{related}image/jpeg", role="initiating")
        self.assertRefused(reply, 501, "single instances")

    async def test_any_transfer_syntax_includes_those_that_refer_to_a_jpip_server(self):
        self.start()
        jpip = "1.2.840.10008.1.2.4.94"
        content = instance(uid="1.1", syntax=f"{jpip[:-2]}50", pixels=encapsulate([b"xx"]))
        content = content.partition(b"\xe0\x7f\x10\0")[0].replace(b"4.50", b"4.94")
        (self.images / "jpip").write_bytes(content)
        path = "/studies/1.2.3/series/1.2.3.1/instances/1.1"
        accept = 'Accept: multipart/related; type="application/dicom"; transfer-syntax=*'
        self.assertEqual((await self.near.get(url(path), accept, role="initiating")).payloads, [content])
        self.assertEqual((await self.get(f"{path}/metadata")).status, 200)
        current = {
            uid for uid, facts in UID_dictionary.items() if facts[1] == "Transfer Syntax" and not facts[3]
        }
        self.assertEqual(current - set(ANY_SYNTAX), set())
        self.assertEqual(["JPIP" in UID(each).name for each in ANY_SYNTAX[-5:]], [False, *[True] * 4])

    async def test_frames_reports_and_thumbnails_of_a_study_are_as_the_folders(self):
        self.start()
        for number in range(1, 6):
            burned = instance(uid=f"1.{number}", BurnedInAnnotation="YES", pixels=bytes(64), **AS_IMAGE)
            (self.images / f"burned-{number}").write_bytes(burned)
        two_frames = instance(uid="1.6", NumberOfFrames=2, pixels=bytes(range(128)), **AS_IMAGE)
        (self.images / "two frames").write_bytes(two_frames)
        report = pydicom.dcmread(FILES / "test-SR.dcm")
        report.StudyInstanceUID, report.SeriesInstanceUID, report.SOPInstanceUID = "1.2.3", "1.2.3.1", "1.7"
        report.save_as(self.images / "report")
        (self.folder / "manifests/own").write_text(manifest(*(f"1.{number}" for number in range(1, 8))))
        direct = await self.far.get(url("/studies/1.2.3/rendered"))
        derived = await self.get("/studies/1.2.3/rendered")
        self.assertEqual((derived.status, len(derived.parts)), (200, 8))
        self.assertCountEqual(derived.payloads, direct.payloads)
        self.assertEqual(sum("text/html" in headers for headers, _ in derived.parts), 1)
        own = await self.far.get(url("/studies/1.2.3/series/1.2.3.1/instances/1.6/thumbnail"))
        self.assertEqual((await self.get("/studies/1.2.3/thumbnail")).body, own.body)
