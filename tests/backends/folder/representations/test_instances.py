"""Studies, series and instances from a folder, and their metadata."""

import gzip
import json
import os
import subprocess
import sys
from xml.etree import ElementTree

from pydicom.uid import ImplicitVRLittleEndian, RLELossless

from tests.backends.folder.formats import EXPLICIT, OCTETS, FormatCase, related
from tests.dicom.dataset.support import described, encapsulated, file_in, read
from tests.dicom.encoded import bundled
from tests.support.case import url
from tests.support.dicom import CT, instance
from tests.support.shared import ROOT
from xcwado.backends.folder.representations import bulkdata, instances, metadata
from xcwado.backends.folder.representations.base import RepresentationRequest
from xcwado.backends.folder.stored import FileVersion, StoredInstance
from xcwado.config.settings import Limits
from xcwado.dicom.pixels import decoding
from xcwado.dicomweb.media import preferences
from xcwado.dicomweb.uri import parse_resource

DICOM, IMPLICIT = "application/dicom", str(ImplicitVRLittleEndian)
STUDY = "/studies/1.2.3"
FIRST = instance(uid="1.1")
SECOND = instance(uid="1.2", syntax=ImplicitVRLittleEndian, pixels=b"\1\2" * 400_000)
THIRD = instance(uid="1.3", SeriesInstanceUID="1.2.3.2")


def syntaxes(reply):
    found = [read(payload).file_meta.TransferSyntaxUID for payload in reply.payloads]
    for (headers, _), syntax in zip(reply.parts, found, strict=True):
        assert f"transfer-syntax={syntax}\r\n" in headers
    return found


class Instances(FormatCase):
    def setUp(self):
        super().setUp()
        self.paths = self.serve(FIRST, SECOND, THIRD, instance("P2", uid="2.1", StudyInstanceUID="2"))

    async def test_the_stored_bytes_at_three_levels(self):
        stored = related(DICOM, "*")
        self.assertEqual((await self.get(STUDY, stored)).payloads, [FIRST, SECOND, THIRD])
        self.assertEqual((await self.node.transfer()).validate().counts, {CT: 3})
        self.assertEqual((await self.get(f"{STUDY}/series/1.2.3.2", stored)).payloads, [THIRD])
        path = url(self.paths[1])
        [(headers, payload)] = (await self.node.get(path, f"Accept: {stored}", role="initiating")).parts
        self.assertEqual(payload, SECOND)
        self.assertIn(f"https://127.0.0.1:{self.node.ports['initiating']}{path}", headers)

    async def test_not_found(self):
        for path in ("/studies/9", "/studies/2/series/9", f"{STUDY}/series/1.2.3.2/instances/1.1"):
            self.assertRefused(await self.get(path), 404, "does not have")

    async def test_explicit_little_endian_is_the_default(self):
        for accept in (
            None,
            "*/*",
            "multipart/related",
            "multipart/related; type=application/dicom",
            related("*/*"),
            related(DICOM, EXPLICIT),
            f"image/png, {related(DICOM, q=0.1)}",
            f"{related(DICOM, '*', 0.5)}, {related(DICOM)}",
            f"{related(DICOM, '*')}, {related(DICOM, IMPLICIT, 0)}",
            f"{related(OCTETS, q=0.5)}, {related(DICOM)}",
            f"{related('image/jls')}, {related(DICOM, q=0.5)}",
        ):
            reply = await self.get(STUDY, accept)
            self.assertEqual((reply.status, syntaxes(reply)), (200, [EXPLICIT] * 3), accept)
            self.assertEqual((reply.payloads[0], read(reply.payloads[1])), (FIRST, read(SECOND)))

    async def test_the_accept_parameter_comes_first(self):
        reply = await self.get(f"{self.paths[1]}?accept=application/dicom;transfer-syntax=*", "*/*")
        self.assertEqual(reply.body, SECOND)

    async def test_nothing_acceptable(self):
        for accept in ("application/dicom+json", DICOM, related(DICOM, q=0), related(DICOM, RLELossless)):
            self.assertRefused(await self.get(STUDY, accept), 406, "the source")
        self.assertRefused(await self.get(STUDY, f"*/*, {related(DICOM, q=0)}"), 406, "the source")

    async def test_only_some_instances_have_the_transfer_syntax(self):
        reply = await self.get(STUDY, f'multipart/related; type="{DICOM}; transfer-syntax={IMPLICIT}"')
        self.assertEqual((reply.status, reply.payloads), (206, [SECOND]))
        self.assertIn("2 instances left out", reply.headers["Warning"])

    async def test_one_instance_without_multipart(self):
        reply = await self.get(self.paths[0], DICOM)
        self.assertEqual((reply.headers.get_content_type(), reply.body), (DICOM, FIRST))
        self.assertEqual((await self.node.transfer()).validate().counts, {CT: 1})
        self.assertEqual(read((await self.get(self.paths[1], DICOM)).body), read(SECOND))

    async def test_as_bulk_data(self):
        reply = await self.get(STUDY, related(OCTETS))
        self.assertEqual(reply.payloads, [read(file).PixelData for file in (FIRST, SECOND, THIRD)])
        self.assertIn(f"{self.base}{self.paths[0]}/bulkdata/7FE00010", reply.parts[0][0])
        self.assertEqual((await self.node.transfer()).validate().counts, {CT: 3})

    def test_a_file_that_changes_while_it_is_read_is_never_sent_as_whole(self):
        path = self.images / "Müller 1"
        path.write_bytes(instance(uid="1.2", syntax=ImplicitVRLittleEndian, pixels=bytes(2_000_000)))
        for module, tail, accept in (
            (instances, "", f"{DICOM}; transfer-syntax=*"),
            (instances, "", "*/*"),
            (metadata, "/metadata", "*/*"),
            (bulkdata, "/pixeldata", OCTETS),
        ):
            stored = StoredInstance(
                path, FileVersion.of(path.stat()), "1.2.3", "1.2.3.1", "1.2", CT, IMPLICIT, None
            )
            resource = parse_resource(self.paths[1] + tail)
            request = RepresentationRequest(
                resource, {}, preferences([accept.encode()]), {}, [stored], Limits()
            )
            answer = module.represent(request)
            sent = [next(answer.pieces), next(answer.pieces)]
            os.utime(path, ns=(0, stored.version.modified + 10**9))
            self.assertRaises(OSError, sent.extend, answer.pieces)
            if length := dict(answer.headers).get(b"content-length"):
                self.assertLess(sum(map(len, sent)), int(length))

    async def test_json_metadata_at_three_levels(self):
        for path, count in ((STUDY, 3), (f"{STUDY}/series/1.2.3.1", 2), (self.paths[0], 1)):
            reply = await self.get(f"{path}/metadata")
            self.assertEqual(reply.headers.get_content_type(), "application/dicom+json")
            found = json.loads(reply.body)
            self.assertEqual([each["00080018"]["Value"][0] for each in found], ["1.1", "1.2", "1.3"][:count])
        link = found[0]["7FE00010"]["BulkDataURI"]
        self.assertEqual(link, f"{self.base}{self.paths[0]}/bulkdata/7FE00010")
        self.assertEqual((await self.get(link)).payloads, [read(FIRST).PixelData])

    async def test_other_forms_of_metadata(self):
        path = f"{STUDY}/metadata"
        reply = await self.get(path, f"{related(OCTETS)}, application/json", "Accept-Encoding: gzip")
        self.assertEqual(reply.headers.get_content_type(), "application/json")
        self.assertEqual(len(json.loads(gzip.decompress(reply.body))), 3)
        reply = await self.get(path, related("application/dicom+xml"))
        links = [ElementTree.fromstring(part).find(".//{*}BulkData").get("uri") for part in reply.payloads]
        self.assertEqual(links, [f"{self.base}{each}/bulkdata/7FE00010" for each in self.paths[:3]])
        self.assertRefused(await self.get(path, related(DICOM)), 406, "application/dicom+json")


class Compressed(FormatCase):
    async def test_lossless_is_decoded_by_default_and_lossy_is_not(self):
        lossless, lossy = self.serve("MR_small_RLE.dcm", "SC_rgb_jpeg_dcmtk.dcm")
        [payload] = (await self.get(lossless)).payloads
        self.assertEqual(read(payload).PixelData, read(bundled("MR_small.dcm")).PixelData)
        self.assertEqual((await self.get(lossy)).payloads, [bundled("SC_rgb_jpeg_dcmtk.dcm")])
        self.assertEqual(syntaxes(await self.get(lossy, related(DICOM, EXPLICIT))), [EXPLICIT])
        self.assertEqual(syntaxes(await self.get(lossless, related(DICOM, RLELossless))), [RLELossless])

    async def test_a_missing_codec_is_named(self):
        self.patch(decoding, "installed", lambda module: False)
        paths = self.serve("MR_small_RLE.dcm", "SC_rgb_jpeg_gdcm.dcm", "JPGExtended.dcm")
        for path, extra in zip(paths, ("images", "jpeg", "jpeg"), strict=True):
            self.assertRefused(await self.get(path, related(DICOM, EXPLICIT)), 406, f"xcwado[{extra}]")
            self.assertRefused(await self.get(f"{path}/frames/1", related(OCTETS)), 406, f"xcwado[{extra}]")
        fallback = f"{related(DICOM)}, {related(DICOM, '*', 0.1)}"
        self.assertEqual(syntaxes(await self.get(paths[0], fallback)), [RLELossless])

    async def test_a_frame_over_the_limit(self):
        [path] = self.serve("MR_small_RLE.dcm", limits={"frame_bytes": 4096})
        self.assertRefused(await self.get(path), 406, "frame_bytes")
        self.assertEqual(syntaxes(await self.get(path, related(DICOM, "*"))), [RLELossless])

    async def test_a_bad_frame_late_in_a_file_breaks_the_transfer(self):
        frames = encapsulated([[bytes(1024 * 1024)], [b"SECRET"]])
        [path] = self.serve(file_in("1.2.840.10008.1.2.1.98", described(1024, 1024, 8, 2), frames))
        self.assertBroken(await self.get(path))
        self.assertRefused(await self.get(f"{path}/frames/2"), 502, "damaged")
        self.assertNotIn("SECRET", self.log)


IMPORTS = """
import io, sys
sys.modules.update(numpy=None, PIL=None)
from xcwado.backends.folder.representations import bulkdata, frames, instances, metadata
from xcwado.dicom.dataset.reader import DataSet
assert "pydicom" not in sys.modules
data = DataSet(io.BytesIO(sys.stdin.buffer.read()), 9)
assert b"".join(metadata.write_xml(data, "/i")) and b"".join(metadata.JsonWriter().write(data, "/i"))
sys.stdout.buffer.write(b"".join(instances.transcode(data, 9)))
"""


class Imports(FormatCase):
    def test_pydicom_is_loaded_late_and_numpy_is_not_needed(self):
        output = subprocess.check_output([sys.executable, "-c", IMPORTS], input=SECOND, cwd=ROOT)
        self.assertEqual(read(output), read(SECOND))
