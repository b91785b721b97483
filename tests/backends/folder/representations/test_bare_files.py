"""Files with no preamble or no file meta, as some scanners write them."""

import json
from io import BytesIO

import pydicom
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ImplicitVRLittleEndian

from tests.backends.folder.formats import EXPLICIT, OCTETS, related
from tests.backends.folder.index.test_folder_contents import bare
from tests.backends.folder.odd import (
    GREY,
    GREY_JPEG_2000,
    GREY_RLE,
    JPEG_2000,
    PIXELS,
    RLE,
    SERIES,
    OddCase,
    fragments,
    one,
    stored,
)
from tests.dicom.encoded import IMPLICIT, PREAMBLE, meta
from tests.support.dicom import CT, instance

AS_STORED = "application/dicom; transfer-syntax=*"
COMMAND = b"\0\0\0\0\4\0\0\0\0\0\0\0"


def data_set(number, changes=None, syntax=EXPLICIT):
    return stored(number, changes, syntax)[len(PREAMBLE + meta(syntax)) :]


class BareFiles(OddCase):
    async def assertSent(self, path, content, syntax, sop_class="1.8"):
        reply = await self.get(path, AS_STORED)
        self.assertEqual((reply.status, reply.whole, bare(reply.body)), (200, True, content), path)
        self.assertEqual(int(reply.headers["Content-Length"]), len(reply.body))
        self.assertEqual(reply.headers.get_param("transfer-syntax"), syntax)
        found = pydicom.dcmread(BytesIO(reply.body)).file_meta
        self.assertEqual(
            (found.MediaStorageSOPClassUID, found.MediaStorageSOPInstanceUID, found.TransferSyntaxUID),
            (sop_class, path.rpartition("/")[2], syntax),
        )
        [(headers, payload)] = (await self.get(path, related("application/dicom", "*"))).parts
        self.assertEqual(payload, reply.body)
        self.assertIn(f"Content-Length: {len(payload)}\r\n", headers)

    async def test_every_start_and_encoding_in_every_form(self):
        kinds = [
            (start, changes, syntax, evident if b"UI" not in start else syntax)
            for changes, syntax, evident in (
                (None, EXPLICIT, EXPLICIT),
                (None, IMPLICIT.uid, IMPLICIT.uid),
                ({PIXELS: fragments(GREY_RLE)}, RLE, RLE),
                ({PIXELS: fragments(GREY_JPEG_2000)}, JPEG_2000, "1.2.840.10008.1.2.4.91"),
            )
            for start in (b"", PREAMBLE, bytes(128), COMMAND, meta(syntax), b"DICM" + meta(syntax))
        ]
        sets = [data_set(n, changes, syntax) for n, (_, changes, syntax, _) in enumerate(kinds, 10)]
        files = [kind[0] + content for kind, content in zip(kinds, sets, strict=True)]
        self.shelve(*files, stored(99), b"Notes on this folder.\n" * 20, b"DICM is a magic number", b"")
        count = len(kinds) + 1
        for number, (*_, syntax) in enumerate(kinds, 10):
            await self.assertSent(one(number), sets[number - 10], syntax)
            self.assertEqual((await self.get(f"{one(number)}/frames/1", related(OCTETS))).payloads, [GREY])
        decoded = await self.get(SERIES, related("application/dicom", EXPLICIT))
        self.assertEqual([pydicom.dcmread(BytesIO(p)).PixelData for p in decoded.payloads], [GREY] * count)
        pictures = await self.get(f"{SERIES}/rendered", "image/png")
        self.assertEqual((pictures.status, pictures.payloads), (200, pictures.payloads[-1:] * count))
        for tail in ("metadata", "instances?Rows=16"):
            reply = await self.get(f"{SERIES}/{tail}")
            self.assertEqual((reply.status, reply.headers["Warning"]), (200, None))
            self.assertEqual([each["00280010"]["Value"] for each in json.loads(reply.body)], [[16]] * count)

    async def test_large_big_endian_and_deflated_data_sets(self):
        # A second big-endian file is described from what the scan remembers of the first.
        syntaxes = (ImplicitVRLittleEndian, *[ExplicitVRBigEndian] * 2, DeflatedExplicitVRLittleEndian)
        files = [
            instance(uid=f"1.{n}", syntax=syntax, pixels=bytes(range(256)) * 5000, Rows=7)
            for n, syntax in enumerate(syntaxes)
        ]
        self.shelve(*map(bare, files[:3]), files[3][132:])
        series = "/studies/1.2.3/series/1.2.3.1"
        for n, syntax in enumerate(syntaxes):
            await self.assertSent(f"{series}/instances/1.{n}", bare(files[n]), syntax, CT)
        self.assertEqual(len(json.loads((await self.get(f"{series}/instances?Rows=7")).body)), 4)
        self.assertEqual(len((await self.get(series, related("application/dicom"))).payloads), 4)

    async def test_what_is_cut_or_has_no_evident_syntax_is_missed_openly(self):
        self.shelve(stored(1), data_set(2)[:-2], data_set(3, {PIXELS: fragments(b"some video")}))
        reply = await self.get(SERIES, related("application/dicom", "*"))
        self.assertEqual((reply.status, reply.payloads), (206, [stored(1)]))
        self.assertIn("2 instances are damaged", reply.headers["Warning"])
