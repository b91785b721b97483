"""The pixels of rendered images. Expected levels are worked out from the formulas of PS3.3 C.11."""

import random
from collections import Counter
from pathlib import Path

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, ImplicitVRLittleEndian
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.pictures import RAMP, SAMPLES, SERIES, RenderingCase, image, item, rendered_sample
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.display.attributes import expand_segments
from xcwado.refusal import Refusal

EVEN = [0, 64, 128, 191, 255]
BIG = {"dtype": ">u2", "syntax": ExplicitVRBigEndian}


def table(first, entries, bits=16, dtype="<u2"):
    descriptor = ("SS" if first < 0 else "US", [len(entries), first, bits])
    return [item(LUTDescriptor=descriptor, LUTData=("OW", np.array(entries, dtype).tobytes()))]


def palette(entries, bits, dtype, prefix="", count=None):
    attributes = {"PhotometricInterpretation": "PALETTE COLOR"}
    for colour, data in zip(("Red", "Green", "Blue"), entries, strict=True):
        attributes[f"{colour}PaletteColorLookupTableDescriptor"] = ("US", [count or len(data), 1, bits])
        attributes[f"{prefix}{colour}PaletteColorLookupTableData"] = np.array(data, dtype).tobytes()
    return attributes


class Pixels(RenderingCase):
    async def check(self, *cases):
        """Each case is the levels of a row, the frames, and the file's attributes."""
        self.serve(*(image(frames, uid=f"1.{n}", **keys) for n, (_, frames, keys) in enumerate(cases)))
        for n, (expected, _, keys) in enumerate(cases):
            picture = await self.picture(f"{SERIES}/instances/1.{n}/rendered")
            self.assertEqual(picture.tolist(), [expected], f"case {n}: {keys}")

    async def test_kinds_of_number(self):
        await self.check(
            (EVEN, RAMP, {}),
            (EVEN, RAMP, BIG),
            (EVEN, RAMP, {"syntax": ImplicitVRLittleEndian}),
            (EVEN, RAMP, {"syntax": DeflatedExplicitVRLittleEndian}),
            (EVEN, np.array(RAMP) - 300, {"dtype": "<i2"}),
            (EVEN, np.array(RAMP) * 10**7, {"dtype": "<u4"}),
            (EVEN, np.array(RAMP) / 1024, {"dtype": "<f4"}),
            ([0, 0, 128, 255, 255], [[[np.nan, -1, 0, 1, np.inf]]], {"dtype": "<f8"}),
            ([0, 255, 128], [[[0xF000, 0x0002, 0x8001]]], {"BitsStored": 12, "HighBit": 11}),
            ([0, 128, 255], [[[0x0FFF, 0, 1]]], {"BitsStored": 12, "HighBit": 11, "PixelRepresentation": 1}),
            ([0, 0], [[[7, 7]]], {}),
            ([0, 0, 255], [[[-2000, 10, 20]]], {"dtype": "<i2", "PixelPaddingValue": ("SS", -2000)}),
        )

    async def test_single_bits(self):
        bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": ("OB", b"\xe5\x03")}
        self.serve(image(np.zeros((2, 1, 5)), "u1", **bits))
        for frame, expected in (1, [255, 0, 255, 0, 0]), (2, [255] * 5):
            picture = await self.picture(f"{SERIES}/instances/1.1/frames/{frame}/rendered")
            self.assertEqual(picture.tolist(), [expected])

    async def test_the_files_own_transforms(self):
        window = {"WindowCenter": [200, 5], "WindowWidth": [200, 5]}
        exact = {**window, "VOILUTFunction": "LINEAR_EXACT"}
        steps = [[[0, 1, 2, 3, 4]]]
        await self.check(
            ([0, 0, 128, 255, 255], RAMP, window),
            ([5, 30, 128, 225, 250], RAMP, {**window, "VOILUTFunction": "SIGMOID"}),
            ([0, 128, 255, 255, 255], RAMP, {**exact, "RescaleSlope": 2, "RescaleIntercept": 0}),
            ([0, 0, 0, 128, 255], RAMP, {**exact, "RescaleSlope": 1, "RescaleIntercept": -100}),
            (EVEN[::-1], RAMP, {"RescaleSlope": -1, "RescaleIntercept": 0}),
            (EVEN, RAMP, {"WindowCenter": 0, "WindowWidth": 0}),
            ([255, 191, 127, 64, 0], RAMP, {"PhotometricInterpretation": "MONOCHROME1"}),
            ([255, 191, 127, 64, 0], RAMP, {"PresentationLUTShape": "INVERSE"}),
            ([255, 255, 0, 128, 128], steps, {**exact, "ModalityLUTSequence": table(1, [300, 100, 200])}),
            ([0, 0, 255, 51, 51], steps, {**window, "VOILUTSequence": table(1, [0, 4095, 819], 12)}),
            ([0, 0, 255, 51, 51], steps, {**BIG, "VOILUTSequence": table(1, [0, 4095, 819], 12, ">u2")}),
            ([9, 8, 7, 6, 6], steps, {"VOILUTSequence": table(0, [9, 8, 7, 6], 8, "u1")}),
            (
                [9, 9, 8, 7, 7],
                steps,
                {
                    "syntax": ImplicitVRLittleEndian,
                    "RescaleSlope": 1,
                    "RescaleIntercept": -3,
                    "VOILUTSequence": table(-2, [9, 8, 7], 8),
                },
            ),
        )

    async def test_the_window_that_is_asked_for(self):
        rescale = {"RescaleSlope": 1, "RescaleIntercept": -200}
        self.serve(image(RAMP, VOILUTSequence=table(0, [1, 2]), **rescale))
        for window, expected in {
            "0,400,linear-exact": EVEN,
            "0,4,linear": [0, 0, 170, 255, 255],
            "0.5,1,linear": [0, 0, 0, 255, 255],
            "-1e2,200,SIGMOID": [30, 128, 225, 250, 254],
        }.items():
            picture = await self.picture(f"{SERIES}/instances/1.1/rendered?window={window}")
            self.assertEqual(picture.tolist(), [expected], window)

    async def test_functional_groups(self):
        def window(center):
            return [item(WindowCenter=center, WindowWidth=256)]

        rescale = [item(RescaleSlope=2, RescaleIntercept=0)]
        groups = {
            "SharedFunctionalGroupsSequence": [
                item(PixelValueTransformationSequence=rescale, FrameVOILUTSequence=window(128))
            ],
            "PerFrameFunctionalGroupsSequence": [item(), item(FrameVOILUTSequence=window(138))],
        }
        self.serve(image([[[50]], [[50]]], **groups))
        for frame, level in (1, 100), (2, 90):
            self.assertEqual(await self.picture(f"{SERIES}/instances/1.1/frames/{frame}/rendered"), level)

    async def test_colour(self):
        red, blue = [255, 0, 0], [0, 0, 255]
        byte, indices = {"dtype": "u1"}, [[[0, 2]]]
        wide = [[0xFF00, 0], [0, 0], [0, 0xFFFF]]
        narrow = [[255, 0], [0, 0], [0, 255]]
        segments = [[0, 1, 65535, 1, 1, 0], [0, 2, 0, 0], [0, 1, 0, 1, 1, 65535]]
        ybr = {**byte, "PhotometricInterpretation": "YBR_FULL"}
        await self.check(
            ([red, blue], [[[red, blue]]], byte),
            ([[255, 255, 0], [0, 0, 0]], [[[[255, 0, 255], [0, 0, 0]]]], {**byte, "PlanarConfiguration": 1}),
            ([[255, 128, 0]], [[[[4095, 2048, 0]]]], {"BitsStored": 12, "HighBit": 11}),
            ([[254, 0, 0], [90, 90, 90]], [[[[76, 85, 255], [90, 128, 128]]]], ybr),
            ([[254, 0, 0], blue], indices, palette(wide, 16, "<u2")),
            ([[254, 0, 0], blue], indices, BIG | palette(wide, 16, ">u2")),
            ([red, blue], indices, byte | palette(narrow, 8, "u1")),
            ([red, blue], indices, byte | palette(narrow, 8, "<u2")),
            ([red, blue], indices, palette(segments, 16, "<u2", "Segmented", 2)),
        )


class Samples(SynchronousTestCase):
    def test_every_encoding_of_one_image_looks_alike(self):
        families = {
            "MR_small.dcm": (0, ["MR_small_*.dcm"]),
            "SC_rgb_rle.dcm": (0, ["SC_rgb_rle_*.dcm", "SC_rgb_jpeg_gdcm.dcm"]),
            "SC_rgb_rle_2frame.dcm": (
                8,
                ["SC_rgb_dcmtk_*", "SC_rgb_jls_*", "SC_ybr_*", "SC_rgb_gdcm_KY.dcm"],
            ),
            "SC_rgb_small_odd.dcm": (0, ["SC_rgb_small_odd_big_endian.dcm"]),
            "liver_1frame.dcm": (0, ["liver_expb_1frame.dcm"]),
            "rtdose.dcm": (0, ["rtdose_*.dcm"]),
        }
        for name, (tolerance, patterns) in families.items():
            expected = rendered_sample(SAMPLES / name)
            self.assertGreater(expected.std(), 20)
            for pattern in patterns:
                paths = list(SAMPLES.glob(pattern))
                self.assertTrue(paths, pattern)
                for path in paths:
                    self.assertLessEqual(abs(rendered_sample(path) - expected).mean(), tolerance, path.name)


class Segments(SynchronousTestCase):
    def test_the_standards_palettes(self):
        for name in ("spring", "summer", "fall", "winter"):
            data = pydicom.dcmread(SAMPLES.with_name("palettes") / f"{name}.dcm")
            expected = apply_color_lut(np.arange(256), data)
            for channel, colour in enumerate(("Red", "Green", "Blue")):
                words = list(data[f"Segmented{colour}PaletteColorLookupTableData"].value)
                self.assertLessEqual(
                    abs(expected[:, channel] - np.array(expand_segments(words, 1, 256))).max(), 1
                )

    def test_an_indirect_segment(self):
        words = [0, 1, 9, 0, 1, 0, 1, 2, 4, 2, 2, 6, 0]
        self.assertEqual(expand_segments(words, 2, 99), [9, 0, 2, 4, 0, 2, 4])

    def test_anything_is_refused_or_bounded(self):
        generator, accepted = random.Random(1), 0
        for _ in range(3000):
            words = [0, 1, 5, *generator.choices([0, 0, 1, 1, 2, 2, 6, 255], k=generator.randint(0, 12))]
            try:
                entries = expand_segments(words, generator.choice([1, 2]), 100)
            except DamagedFile:
                continue
            accepted += 1
            self.assertTrue(1 <= len(entries) <= 100 and 0 <= min(entries) <= max(entries) <= 255, words)
        self.assertGreater(accepted, 300)


class Mutations(SynchronousTestCase):
    def test_any_file_gives_a_picture_or_a_refusal(self):
        originals = [
            image(RAMP, ModalityLUTSequence=table(1, [3, 2]), VOILUTSequence=table(1, [3, 2])),
            image(RAMP, RescaleSlope=2, WindowCenter=1, WindowWidth=9, PixelPaddingValue=("US", 0)),
            image(RAMP, **palette([[0, 1, 7, 1, 3, 0]] * 3, 16, "<u2", "Segmented", 4)),
            image(np.zeros((1, 3, 3, 3)), "u1", PhotometricInterpretation="YBR_FULL_422", Rows=4),
        ]
        generator, path, outcomes = random.Random(1), Path(self.mktemp()), Counter()
        for _ in range(1500):
            content = bytearray(generator.choice(originals))
            for _ in range(2):
                at = generator.randrange(content.index(b"\x28\0\x02\0US"), len(content))
                content[at] = generator.choice([0, 1, 3, 255, generator.randrange(256)])
                if b"\x28\0\x02\0US" not in content:
                    break
            path.write_bytes(content)
            try:
                outcomes[rendered_sample(path).ndim] += 1
            except Refusal as refusal:
                outcomes[refusal.status] += 1
        self.assertEqual(outcomes.keys(), {2, 3, 406, 502})
        self.assertEqual(self.flushWarnings(), [])
