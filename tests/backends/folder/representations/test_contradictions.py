"""Files whose labels and bytes disagree: the true pixels, or a refusal."""

import json
import random
import struct
import tracemalloc
from pathlib import Path

from PIL import Image
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.formats import EXPLICIT, OCTETS, related
from tests.backends.folder.odd import (
    BITS,
    BITS_STORED,
    COLUMNS,
    DELIMITER,
    FRAMES,
    GREY,
    GREY_JPEG_2000,
    GREY_RLE,
    HIGH_BIT,
    JPEG,
    JPEG_2000,
    LOSSLESS_JPEG,
    PHOTOMETRIC,
    PIXELS,
    RLE,
    ROWS,
    SAMPLES,
    OddCase,
    fragments,
    items,
    jpeg_2000,
    one,
    saved,
    stored,
)
from tests.backends.folder.pictures import levels, rendered_sample
from tests.dicom.dataset.support import opened, read
from tests.dicom.encoded import IMPLICIT
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels.decoding import decode_rle
from xcwado.dicom.transcoding import transcode, why_cannot_transcode
from xcwado.refusal import Refusal

DECODED, PLAIN = related("application/dicom", EXPLICIT), related(OCTETS)
AS_IS = "rendered?window=128,256,linear"
RED = (200, 30, 40)
FLAT = Image.new("RGB", (16, 16), RED)
FLAT_YBR = Image.frombytes("RGB", (16, 16), FLAT.convert("YCbCr").tobytes())


def colour(label, pixels):
    return {SAMPLES: 3, PHOTOMETRIC: ("CS", label.ljust(16)), 0x00280006: 0, PIXELS: pixels}


class Storage(OddCase):
    async def test_the_true_pixels(self):
        cases = (
            (RLE, ("OB", items(GREY_RLE))),
            (RLE, ("OB", items(GREY_RLE) + DELIMITER)),
            (RLE, fragments(GREY_RLE[:100], GREY_RLE[100:])),
            (JPEG, ("OB", GREY)),
            (JPEG, fragments(GREY_JPEG_2000)),
            (JPEG_2000, fragments(GREY_RLE)),
            (EXPLICIT, fragments(GREY_RLE)),
            (EXPLICIT, ("OB", items(GREY_RLE))),
            (IMPLICIT.uid, fragments(GREY_RLE)),
            (IMPLICIT.uid, ("OB", items(GREY_JPEG_2000))),
        )
        self.shelve(*(stored(n, {PIXELS: pixels}, syntax) for n, (syntax, pixels) in enumerate(cases)))
        for n in range(len(cases)):
            for tail in ("frames/1", "bulkdata/7FE00010"):
                self.assertEqual((await self.get(f"{one(n)}/{tail}", PLAIN)).payloads, [GREY], n)
            self.assertEqual(read((await self.get(one(n), DECODED)).payloads[0]).PixelData, GREY, n)
            self.assertEqual(
                bytes(levels((await self.get(f"{one(n)}/{AS_IS}", "image/png")).body).flat), GREY
            )
        series = await self.get("/studies/5", DECODED)
        self.assertEqual([read(payload).PixelData for payload in series.payloads], [GREY] * len(cases))

    async def test_a_stored_frame_is_labelled_as_what_it_is(self):
        self.shelve(stored(1, {PIXELS: fragments(GREY_JPEG_2000)}, JPEG))
        [(headers, _)] = (await self.get(f"{one(1)}/frames/1", related("image/*"))).parts
        self.assertIn("image/jp2; transfer-syntax=1.2.840.10008.1.2.4.91", headers)

    async def test_refusals(self):
        huge = GREY_JPEG_2000[:8] + struct.pack(">LL", 60000, 60000) + GREY_JPEG_2000[16:]
        tiled = GREY_JPEG_2000[:24] + struct.pack(">LL", 1, 1) + GREY_JPEG_2000[32:]
        two = {FRAMES: ("IS", b"2 ")}
        compressed = (
            (RLE, {PIXELS: ("OB", GREY_RLE)}),
            (RLE, {PIXELS: ("OB", items(GREY_RLE)[:-2])}),
            (RLE, {PIXELS: fragments(GREY_RLE), COLUMNS: 15}),
            (RLE, {PIXELS: fragments(GREY_RLE), ROWS: 17}),
            (RLE, {PIXELS: fragments(GREY_RLE), BITS: 16}),
            (RLE, {PIXELS: fragments(GREY_RLE, GREY_RLE)}),
            (RLE, {PIXELS: fragments(GREY_RLE[:100], GREY_RLE[100:])} | two),
            (JPEG, {PIXELS: fragments(GREY)}),
            (JPEG_2000, {PIXELS: ("OB", GREY_JPEG_2000.ljust(256, b"\0")[:256])}),
            (JPEG_2000, {PIXELS: fragments(GREY_JPEG_2000, GREY_JPEG_2000)}),
            (JPEG_2000, {PIXELS: fragments(GREY_JPEG_2000), ROWS: 8, COLUMNS: 32}),
            (JPEG_2000, {PIXELS: fragments(huge)}),
            (JPEG_2000, {PIXELS: fragments(tiled)}),
            ("1.2.840.10008.1.2.1.98", {PIXELS: fragments(GREY), ROWS: 15}),
        )
        native = [(EXPLICIT, change) for change in ({COLUMNS: 15}, {ROWS: 8}, {ROWS: 17}, {BITS: 16}, two)]
        cases = [*compressed, *native]
        self.shelve(*(stored(n, changes, syntax) for n, (syntax, changes) in enumerate(cases)))
        for n in range(len(cases)):
            asked = [("/frames/1", PLAIN), ("/rendered", "image/png")]
            asked += [("", DECODED), ("/pixeldata", PLAIN)] * (n < len(compressed))
            for tail, accept in asked:
                reply = await self.get(one(n) + tail, accept)
                self.assertEqual((n, tail, reply.status), (n, tail, 502))
            self.assertEqual((await self.get(one(n), related("application/dicom", "*"))).status, 200)

    async def test_harmless_surplus_and_counts(self):
        self.shelve(
            stored(1, {PIXELS: ("OB", GREY + bytes(14))}),
            stored(2, {PIXELS: ("OB", bytes(256) + GREY), FRAMES: ("IS", b"2.0 ")}),
            stored(3, {PIXELS: ("OB", bytes(256) + GREY), FRAMES: ("IS", b"2?")}),
        )
        for n, frame in ((1, 1), (2, 2), (3, 2)):
            self.assertEqual((await self.get(f"{one(n)}/frames/{frame}", PLAIN)).payloads, [GREY])


class Tones(OddCase):
    async def test_red_stays_red(self):
        cases = (
            (JPEG_2000, b"YBR_FULL_422", jpeg_2000(FLAT, mct=1)),
            (JPEG_2000, b"YBR_FULL", jpeg_2000(FLAT, mct=1)),
            (JPEG_2000, b"RGB", jpeg_2000(FLAT, mct=1)),
            (JPEG_2000, b"YBR_FULL_422", jpeg_2000(FLAT_YBR, mct=0)),
            (JPEG_2000, b"RGB", jpeg_2000(FLAT.convert("YCbCr"), no_jp2=False)),
            (JPEG, b"RGB", saved(FLAT, "JPEG", quality=100)),
            (JPEG, b"RGB", saved(FLAT, "JPEG", quality=100, subsampling=2).replace(b"JFIF", b"none")),
            (JPEG, b"YBR_FULL_422", saved(FLAT, "JPEG", quality=100, keep_rgb=True)),
            (LOSSLESS_JPEG, b"RGB", saved(FLAT, "JPEG", quality=100)),
        )
        self.shelve(
            *(stored(n, colour(name, fragments(data)), ts) for n, (ts, name, data) in enumerate(cases))
        )
        for n in range(len(cases)):
            shown = levels((await self.get(f"{one(n)}/rendered", "image/png")).body)
            decoded = read((await self.get(one(n), DECODED)).payloads[0]).pixel_array.astype(int)
            self.assertLessEqual(max(abs(shown - RED).max(), abs(decoded - RED).max()), 3, n)
        self.assertRefused(await self.get(f"{one(0)}/frames/1", PLAIN), 406, "colour space")

    async def test_colours_in_doubt(self):
        mixed = colour(b"YBR_FULL", fragments(jpeg_2000(FLAT_YBR, mct=0), jpeg_2000(FLAT, mct=1)))
        self.shelve(
            stored(1, colour(b"YBR_ICT", fragments(jpeg_2000(FLAT_YBR, mct=0))), JPEG_2000),
            stored(2, colour(b"YBR_FULL_422", ("OB", FLAT.tobytes()))),
            stored(3, mixed | {FRAMES: ("IS", b"2 ")}, JPEG_2000),
        )
        for n in (1, 2):
            self.assertRefused(await self.get(f"{one(n)}/rendered"), 406, "colours in doubt")
        self.assertRefused(await self.get(f"{one(3)}/frames/2/rendered"), 502, "damaged")

    async def test_high_bit(self):
        def words(shift):
            return "OW", struct.pack("<256H", *(value << shift for value in GREY))

        self.shelve(*(stored(shift, {BITS: 16, HIGH_BIT: 15, PIXELS: words(shift)}) for shift in (0, 8)))
        for shift in (0, 8):
            self.assertEqual(
                bytes(levels((await self.get(f"{one(shift)}/{AS_IS}", "image/png")).body).flat), GREY
            )

    async def test_more_bits_in_a_codestream_than_are_stored(self):
        self.shelve(stored(1, {BITS_STORED: 6, PIXELS: fragments(GREY_JPEG_2000)}, JPEG_2000))
        self.assertRefused(await self.get(f"{one(1)}/rendered"), 502, "damaged")

    async def test_decimal_commas(self):
        values = {0x00281050: b"60.5", 0x00281051: b"120.5 ", 0x00281052: b"-10.5 ", 0x00281053: b"2.5 "}
        marks = b".", b",", b";"
        self.shelve(
            *(
                stored(n, {t: ("DS", v.replace(b".", m)) for t, v in values.items()})
                for n, m in enumerate(marks)
            )
        )
        points, commas, neither = [await self.get(f"{one(n)}/rendered", "image/png") for n in range(3)]
        self.assertEqual((commas.status, commas.body), (200, points.body))
        self.assertRefused(neither, 502, "damaged")
        [found] = json.loads((await self.get(f"{one(1)}/metadata")).body)
        self.assertEqual(found["00281052"]["Value"], [-10.5])


class Properties(SynchronousTestCase):
    def test_an_rle_bomb_is_not_expanded(self):
        bomb = GREY_RLE[:64] + b"\x81\0" * 500_000
        self.assertRaises(DamagedFile, decode_rle, GREY_RLE, 255 - 16, 1, 1)
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.assertRaises(DamagedFile, decode_rle, bomb, 1 << 20, 1, 1)
        self.assertLess(tracemalloc.get_traced_memory()[1], 5_000_000)

    def test_any_damage_gives_output_or_a_refusal(self):
        samples = [
            stored(1, {0x00281053: ("DS", b"2 "), HIGH_BIT: 7}),
            stored(1, colour(b"YBR_FULL_422", ("OB", GREY * 2))),
            stored(1, {PIXELS: ("OB", items(GREY_RLE))}, RLE),
            stored(1, {PIXELS: fragments(GREY_RLE, GREY_RLE), FRAMES: ("IS", b"2 ")}, RLE),
            stored(1, colour(b"YBR_RCT", fragments(jpeg_2000(FLAT, mct=1))), JPEG_2000),
            stored(1, colour(b"YBR_FULL_422", fragments(saved(FLAT, "JPEG"))), JPEG),
        ]
        path, rng, refused = Path(self.mktemp()), random.Random(1), 0
        for sample in samples * 150:
            start = sample.index(b"\x28\0\2\0")
            data = bytearray(sample)
            for _ in range(rng.randrange(1, 3)):
                data[rng.randrange(start, min(len(data), start + 260))] = rng.choice([0, 1, 3, 16, 255])
            path.write_bytes(data)
            try:
                rendered_sample(path)
                if not why_cannot_transcode(opened(data), 1 << 20):
                    b"".join(transcode(opened(data), 1 << 20))
            except Refusal:
                refused += 1
        self.assertTrue(200 < refused < 800, refused)
