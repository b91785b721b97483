"""One odd instance never fails its series."""

import json
import random
from collections import OrderedDict

from tests.backends.folder.formats import EXPLICIT, OCTETS, related
from tests.backends.folder.odd import (
    COLUMNS,
    GREY,
    GREY_RLE,
    PHOTOMETRIC,
    PIXELS,
    RLE,
    ROWS,
    SERIES,
    OddCase,
    fragments,
    one,
    stored,
)
from tests.dicom.dataset.support import read
from tests.dicom.encoded import IMPLICIT
from xcwado.backends.folder.representations import stream
from xcwado.dicom.pixels import decoding

OVERLAY = {0x60003000: fragments(b"\x55" * 32)}
# A scan passes over a sequence that has a length, so it does not see these.
BAD_SEQUENCE = {0x00081140: ("SQ", b"\xfe\xff\0\xe0\x40\0\0\0")}
BAD_FRAME = {PIXELS: fragments(GREY_RLE[:-34])}
DECODED = related("application/dicom", EXPLICIT)
ASKED = (("", DECODED), ("/rendered", "image/png"), ("/pixeldata", related(OCTETS)))
# Its picture is more than the first chunk of a reply, so the status has left before the next is made.
NOISE = {ROWS: 1024, COLUMNS: 1024, PIXELS: ("OB", random.Random(1).randbytes(1 << 20))}
CENTER, WIDTH, INTERCEPT, SLOPE = range(0x00281050, 0x00281054)
NAN = "DS", b"NaN "
METADATA = ("/metadata", related("application/dicom+xml"))


class OddInstances(OddCase):
    def setUp(self):
        super().setUp()
        self.patch(stream, "_failed_studies", OrderedDict())

    async def assertOneLeftOut(self, asked, count):
        for tail, accept in asked:
            stream._failed_studies.clear()
            reply = await self.get(SERIES + tail, accept)
            self.assertEqual((tail, reply.status, len(reply.payloads)), (tail, 206, count))
            self.assertIn("1 instance left out", reply.headers["Warning"])

    async def test_a_malformed_sequence(self):
        self.shelve(stored(1), stored(2, BAD_SEQUENCE, IMPLICIT.uid), stored(3))
        await self.assertOneLeftOut([*ASKED, METADATA], 2)
        found = json.loads((await self.get(f"{SERIES}/metadata")).body)
        self.assertEqual([each["00200013"]["Value"] for each in found], [[1], [3]])
        self.assertRefused(await self.get(f"{one(2)}/metadata"), 502, "damaged")

    async def test_a_frame_that_cannot_be_decoded(self):
        self.shelve(stored(1, BAD_FRAME, RLE), stored(2), stored(3))
        await self.assertOneLeftOut(ASKED, 2)
        self.assertEqual((await self.get(f"{SERIES}/metadata")).status, 200)

    async def test_many_that_cannot_be_decoded_take_linear_time(self):
        decoded, decode = [], decoding._decode
        self.patch(decoding, "_decode", lambda *given: decoded.append(1) or decode(*given))
        sound = {PIXELS: fragments(GREY_RLE)}
        self.shelve(*(stored(n, sound if n < 20 or n > 87 else BAD_FRAME, RLE) for n in range(90)))
        for tail, accept in ASKED:
            decoded.clear()
            reply = await self.get(SERIES + tail, accept)
            self.assertEqual((tail, reply.status, len(reply.payloads)), (tail, 206, 22))
            self.assertIn("68 instances left out", reply.headers["Warning"])
            self.assertIn(len(decoded), range(90, 2 * 90))
        decoded.clear()
        self.assertEqual((await self.get(f"{SERIES}/thumbnail")).status, 200)
        self.assertLess(len(decoded), 60)

    async def test_a_thumbnail_comes_from_another(self):
        self.shelve(stored(1), stored(2, BAD_FRAME, RLE), stored(3, BAD_SEQUENCE))
        self.assertEqual((await self.get(f"{SERIES}/thumbnail")).status, 200)

    async def test_if_all_are_odd_the_cause_is_given(self):
        self.shelve(*(stored(n, BAD_FRAME, RLE) for n in range(30)))
        self.assertRefused(await self.get(SERIES, DECODED), 502, "damaged")

    async def test_one_that_comes_late_breaks_the_transfer_and_is_left_out_of_the_next(self):
        text = {0x0040A160: ("UT", b"x" * 600_000)}
        self.shelve(stored(1, text), stored(2, text), stored(3, BAD_SEQUENCE))
        self.assertBroken(await self.get(f"{SERIES}/metadata"))
        reply = await self.get(f"{SERIES}/metadata")
        self.assertEqual((reply.status, len(json.loads(reply.body))), (206, 2))

    async def test_tones_that_cannot_be_used_are_foreseen(self):
        window = {CENTER: ("DS", b"40"), WIDTH: ("DS", b"80")}
        odd = {SLOPE: NAN}, window | {INTERCEPT: NAN}, {PHOTOMETRIC: ("CS", b"PALETTE COLOR ")}
        self.shelve(stored(1, NOISE), *(stored(n, changes) for n, changes in enumerate(odd, 2)), stored(9))
        reply = await self.get(f"{SERIES}/rendered", "image/png")
        self.assertEqual((reply.status, len(reply.payloads)), (206, 2))
        self.assertIn("3 instances left out", reply.headers["Warning"])

    async def test_numbers_that_the_picture_can_do_without(self):
        odd = {INTERCEPT: NAN}, {CENTER: NAN, WIDTH: NAN}, {CENTER: ("DS", b"40"), WIDTH: ("DS", b"1e999 ")}
        self.shelve(stored(1), *(stored(n, changes) for n, changes in enumerate(odd, 2)))
        reply = await self.get(f"{SERIES}/rendered", "image/png")
        self.assertEqual((reply.status, reply.payloads), (200, reply.payloads[:1] * 4))

    async def test_one_too_small_for_the_region(self):
        self.shelve(stored(1, NOISE), stored(2))
        await self.assertOneLeftOut([("/rendered?viewport=9,9,100,100", "image/png")], 1)
        self.assertRefused(await self.get(f"{SERIES}/rendered?viewport=9,9,5000,0"), 400, "outside the image")

    async def test_missing_frames_are_foreseen(self):
        short = {PIXELS: fragments(GREY_RLE), 0x00280008: ("IS", b"2 ")}
        self.shelve(stored(1, NOISE), stored(2, short, RLE))
        await self.assertOneLeftOut([*ASKED, ("/pixeldata", related(OCTETS, "*"))], 1)

    async def test_an_overlay_in_fragments(self):
        self.shelve(stored(1), stored(2, OVERLAY | {PIXELS: fragments(GREY_RLE)}, RLE))
        for tail, accept in (*ASKED, METADATA):
            reply = await self.get(SERIES + tail, accept)
            self.assertEqual((reply.status, len(reply.payloads)), (200, 2))
        [payload] = (await self.get(one(2), DECODED)).payloads
        self.assertEqual(read(payload).PixelData, GREY)
        self.assertIn(OVERLAY[0x60003000][1], payload)
        self.assertRefused(await self.get(f"{one(2)}/bulkdata/60003000"), 406, "in fragments")
        reply = await self.get(f"{SERIES}/bulkdata")
        self.assertEqual((reply.status, reply.payloads), (206, [GREY, GREY]))

    async def test_too_many_media_ranges(self):
        self.shelve(stored(1))
        self.assertRefused(await self.get(SERIES, ",".join(["*/*"] * 257)), 400, "256")
