"""Which bits of a sample make its picture."""

import jpeg_ls
import numpy as np

from tests.backends.folder.odd import (
    BITS,
    BITS_STORED,
    FRAMES,
    GREY,
    HIGH_BIT,
    PIXELS,
    OddCase,
    fragments,
    one,
    stored,
)
from tests.backends.folder.pictures import levels

JPEG_LS, NEAR_LOSSLESS = "1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81"
SIGNED = 0x00280103
RAMP = np.frombuffer(GREY, "u1").astype("<u2").reshape(16, 16)
BLACK, DARK, BRIGHT = RAMP * 0, RAMP, RAMP * 15


def twelve_bits(number, frames, high_bit, syntax=None, signed=0):
    shape = {BITS: 16, BITS_STORED: 12, HIGH_BIT: high_bit, SIGNED: signed}
    shape[FRAMES] = "IS", b"%02d" % len(frames)
    if syntax is None:
        return stored(number, shape | {PIXELS: ("OW", np.array(frames, "<u2").tobytes())})
    packed = (jpeg_ls.encode_buffer(each.astype("<u2").tobytes(), 16, 16, 1, 16) for each in frames)
    return stored(number, shape | {PIXELS: fragments(*map(bytes, packed))}, syntax)


class StoredBits(OddCase):
    def ask(self, number, frame):
        return self.get(f"{one(number)}/frames/{frame}/rendered?window=128,256,linear", "image/png")

    async def assertShows(self, number, frame, values):
        reply = await self.ask(number, frame)
        self.assertEqual((number, reply.status), (number, 200))
        self.assertEqual(levels(reply.body).tolist(), np.clip(values, 0, 255).tolist(), number)

    async def test_a_dark_frame_is_scaled_as_the_others(self):
        self.shelve(
            twelve_bits(0, [DARK << 4, BRIGHT << 4], 15),
            twelve_bits(1, [DARK << 4 | 1, BRIGHT << 4], 15),
            twelve_bits(2, [DARK << 4, BRIGHT << 4], 15, JPEG_LS),
            twelve_bits(3, [DARK << 4], 15),
        )
        for number in range(4):
            await self.assertShows(number, 1, DARK)
        await self.assertShows(0, 2, BRIGHT)

    async def test_a_high_bit_that_the_instance_contradicts(self):
        negative = (RAMP.astype("<i2") - 100).view("<u2")
        self.shelve(
            twelve_bits(0, [DARK << 4, BRIGHT], 15),
            twelve_bits(1, [BLACK, DARK << 4, BLACK, BLACK, DARK, *[BLACK] * 60], 15),
            twelve_bits(2, [negative], 15, signed=1),
            twelve_bits(3, [negative & 0xFFF], 15, signed=1),
        )
        await self.assertShows(0, 1, DARK << 4)
        await self.assertShows(1, 2, DARK << 4)
        for number in 2, 3:
            await self.assertShows(number, 1, negative.view("<i2"))

    async def test_a_frame_that_contradicts_the_others_is_refused(self):
        self.shelve(twelve_bits(0, [DARK, BRIGHT << 4, *[DARK] * 60], 15))
        await self.assertShows(0, 1, DARK)
        self.assertRefused(await self.ask(0, 2), 502, "damaged")

    async def test_an_overlay_in_a_lossless_codestream(self):
        noise = np.random.default_rng(1).integers(0, 4096, (16, 16), "<u2")
        marks = np.eye(16, dtype="<u2")
        cases = (DARK, marks << 12), (DARK, marks << 15), (noise, marks << 12), (noise, 0xF000)
        self.shelve(*(twelve_bits(n, [values | bits], 11, JPEG_LS) for n, (values, bits) in enumerate(cases)))
        for number, (values, _) in enumerate(cases):
            await self.assertShows(number, 1, values)

    async def test_values_beyond_bits_stored_are_no_overlay(self):
        self.shelve(
            twelve_bits(0, [RAMP * 100], 11, JPEG_LS),
            twelve_bits(1, [RAMP * 100], 11, JPEG_LS, signed=1),
            twelve_bits(2, [DARK | 0x8000], 11, NEAR_LOSSLESS),
        )
        for number in range(3):
            self.assertRefused(await self.ask(number, 1), 502, "damaged")
