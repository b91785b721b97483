"""Frames and bulk data from a folder."""

from pydicom.encaps import generate_frames

from tests.backends.folder.formats import OCTETS, FormatCase, related
from tests.dicom.dataset.support import PIXELS, described, encapsulated, file_in, read
from tests.dicom.encoded import EXPLICIT, bundled

RLE = "SC_rgb_rle_2frame.dcm"
PLAIN = [frame.tobytes() for frame in read(bundled(RLE)).pixel_array]
PACKED = list(generate_frames(read(bundled(RLE)).PixelData, number_of_frames=2))
VALUE = bytes(range(256)) * 8
NESTED = EXPLICIT.sequence(
    0x0040A730, EXPLICIT.item(b""), EXPLICIT.item(EXPLICIT.element(0x00420011, "OB", VALUE))
)


class Frames(FormatCase):
    async def test_native_frames_in_the_order_asked_for(self):
        [path] = self.serve("rtdose_expb.dcm")
        expected = read(bundled("rtdose.dcm")).PixelData
        for accept in (None, related(OCTETS), related(OCTETS, "*"), related("*/*")):
            reply = await self.get(f"{path}/frames/15,1%2C3", accept)
            self.assertEqual(reply.payloads, [expected[400 * n : 400 * n + 400] for n in (14, 0, 2)])
        self.assertIn(f"Content-Location: {self.base}{path}/frames/15", reply.parts[0][0])
        self.assertIn(f"{OCTETS}; transfer-syntax={EXPLICIT.uid}", reply.parts[0][0])
        self.assertRefused(await self.get(f"{path}/frames/1", related("image/jpeg")), 406, "uncompressed")

    async def test_bad_frame_lists(self):
        path, plan = self.serve(RLE, "rtplan.dcm")
        for frames, status in (("0", 400), ("1,01", 400), ("1,3", 404), ("9" * 5000, 404)):
            self.assertRefused(await self.get(f"{path}/frames/{frames}"), status, "frame")
        self.assertRefused(await self.get(f"{plan}/frames/1"), 404, "no pixel data")

    async def test_compressed_frames_in_each_spelling(self):
        [path] = self.serve(RLE)
        names = ("image/dicom-rle", "image/x-dicom-rle", "image/dicom+rle")
        for accept, name in (
            *((related(name), name) for name in names),
            (related(OCTETS, "*"), OCTETS),
            (related("*/*", "*"), names[0]),
            (f"{related('image/*')}, {related(names[0], q=0)}", names[1]),
        ):
            reply = await self.get(f"{path}/frames/2,1", accept)
            self.assertEqual((reply.headers.get_param("type"), reply.payloads), (name, PACKED[::-1]))
            self.assertIn(f"{name}; transfer-syntax=1.2.840.10008.1.2.5", reply.parts[0][0])
        self.assertEqual((await self.get(f"{path}/frames/2,1", "*/*")).payloads, PLAIN[::-1])
        self.assertRefused(await self.get(f"{path}/frames/1", related("image/jls")), 406, "does not compress")

    async def test_only_one_frame_can_go_without_multipart(self):
        [path] = self.serve(RLE)
        self.assertEqual((await self.get(f"{path}/frames/2", OCTETS)).body, PLAIN[1])
        self.assertEqual((await self.get(f"{path}/frames/1,2", OCTETS)).status, 406)

    async def test_video(self):
        content = file_in("1.2.840.10008.1.2.4.102", described(8, 8, 8, 30), encapsulated([[b"abcd", b"ef"]]))
        [path] = self.serve(content)
        self.assertEqual((await self.get(path)).payloads, [content])
        self.assertEqual((await self.get(path, related("video/mp4"))).payloads, [b"abcdef"])
        self.assertEqual((await self.get(f"{path}/pixeldata", "video/mp4", "Range: bytes=3-4")).body, b"de")
        self.assertRefused(await self.get(f"{path}/frames/1"), 406, "video")
        self.assertRefused(await self.get(path, related(OCTETS)), 406, "cannot decode")


class BulkData(FormatCase):
    def serve_nested(self):
        return self.serve(file_in(EXPLICIT.uid, NESTED, EXPLICIT.element(PIXELS, "OB", b"px")))[0]

    async def test_paths(self):
        path = self.serve_nested()
        for tail in ("bulkdata/0040A730/2/00420011", "bulk/0040a730/2/00420011"):
            self.assertEqual((await self.get(f"{path}/{tail}")).payloads, [VALUE])
        for tail in ("0040A730/1/00420011", "00420011", "0040A730", "0040A730/2", "x", "7FE00010/frames/1"):
            self.assertRefused(await self.get(f"{path}/bulkdata/{tail}"), 404, "no value")
        self.assertRefused(await self.get("/studies/1.2/bulkdata/7FE00010"), 404, "no value")

    async def test_three_levels(self):
        for path in (self.serve_nested(), "/studies/1.2/series/1.3", "/studies/1.2"):
            self.assertEqual((await self.get(f"{path}/bulkdata")).payloads, [VALUE, b"px"])
            self.assertEqual((await self.get(f"{path}/pixeldata")).payloads, [b"px"])

    async def test_none_at_all(self):
        [path] = self.serve("rtplan.dcm")
        for tail in ("bulkdata", "pixeldata"):
            self.assertRefused(await self.get(f"{path}/{tail}"), 404, "there is no")

    async def test_ranges(self):
        path = f"{self.serve_nested()}/bulkdata/0040A730/2/00420011"
        for text, start, stop in (
            ("3-9", 3, 10),
            ("2040-", 2040, 2048),
            ("-5", 2043, 2048),
            ("0-9999", 0, 2048),
        ):
            expected = f"bytes {start}-{stop - 1}/2048"
            single = await self.get(path, OCTETS, f"Range: bytes={text}")
            self.assertEqual((single.status, single.body), (206, VALUE[start:stop]))
            self.assertEqual(single.headers["Content-Range"], expected)
            [(headers, payload)] = (await self.get(path, related(OCTETS), f"Range: bytes={text}")).parts
            self.assertEqual(payload, VALUE[start:stop])
            self.assertIn(f"Content-Range: {expected}", headers)
        for lines in (["Range: bytes=0-1,4-5"], ["Range: bytes=5-1"], ["Range: bytes=0-1", 'If-Range: "a"']):
            reply = await self.get(path, OCTETS, *lines)
            self.assertEqual((reply.status, reply.body), (200, VALUE))
        for text in ("2048-", "-0"):
            reply = await self.get(path, OCTETS, f"Range: bytes={text}")
            self.assertEqual((reply.status, reply.headers["Content-Range"]), (416, "bytes */2048"))

    async def test_a_range_of_big_endian_words_or_of_decoded_frames(self):
        big, rle = self.serve("MR_small_bigendian.dcm", RLE)
        for path, whole in ((big, read(bundled("MR_small.dcm")).PixelData), (rle, b"".join(PLAIN))):
            reply = await self.get(f"{path}/bulkdata/7FE00010", OCTETS, "Range: bytes=4001-40000")
            self.assertEqual(reply.body, whole[4001:40001])

    async def test_compressed_frames_are_parts_with_links_that_work(self):
        [path] = self.serve(RLE)
        accept = related("image/dicom+rle")
        reply = await self.get(f"{path}/bulkdata/7FE00010", accept)
        self.assertEqual(reply.payloads, PACKED)
        link = reply.parts[1][0].partition("Content-Location: ")[2]
        self.assertEqual((await self.get(link, accept)).payloads, PACKED[1:])
        self.assertEqual((await self.get(link)).payloads, PLAIN[1:])

    async def test_what_is_not_in_the_media_type_is_left_out(self):
        [path] = self.serve(file_in("1.2.840.10008.1.2.4.80", NESTED, encapsulated([[b"ls"]])))
        reply = await self.get(path, related("image/x-jls"))
        self.assertEqual((reply.status, reply.payloads), (206, [b"ls"]))
        self.assertIn("1 value left out", reply.headers["Warning"])
        reply = await self.get(path, f"{related('image/x-jls')}, {related(OCTETS)}")
        self.assertEqual((reply.status, reply.payloads), (200, [VALUE, b"ls"]))
