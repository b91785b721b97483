import random
import warnings
import zlib
from io import BytesIO

import numpy as np
from pydicom import Dataset
from twisted.trial.unittest import SynchronousTestCase

from tests.dicom.dataset.support import (
    LIMIT,
    PIXELS,
    SOUND_FILES,
    described,
    encapsulated,
    file_in,
    ignore_warnings,
    opened,
    read,
)
from tests.dicom.encoded import BIG, EXPLICIT, bundled
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels import decoding
from xcwado.dicom.pixels.frames import FrameReader
from xcwado.dicom.pixels.image import main_image
from xcwado.dicom.transcoding import transcode, why_cannot_transcode

JPEG, UNCOMPRESSED, DEFLATED_FRAMES = (f"1.2.840.10008.1.2.{end}" for end in ("4.50", "1.98", "8.1"))


def pixels_of(content):
    data = opened(content)
    return FrameReader(data, main_image(data), LIMIT)


def frame(content, index=0):
    return b"".join(pixels_of(content).native_frame(index))


def transcoded(content):
    return b"".join(transcode(opened(content), LIMIT))


class Bundled(SynchronousTestCase):
    def test_transcoding_keeps_the_attributes_and_the_picture(self):
        ignore_warnings(self)
        no_picture = ("badVR", "meta_missing_tsyntax", "nested_priv_SQ", "JPEG-lossy")
        for path in SOUND_FILES:
            if path.stem in (*no_picture, "JPEG2000-embedded-sequence-delimiter"):
                continue
            content = path.read_bytes()
            self.assertEqual(why_cannot_transcode(opened(content), LIMIT), "")
            with warnings.catch_warnings(action="error"):
                output = transcoded(content)
            before, after = read(content), read(output)
            self.assertEqual(after.file_meta.TransferSyntaxUID, EXPLICIT.uid)
            for each in before:
                if each.tag.element and each.tag not in (PIXELS, 0x00280004) and each.VR != "SQ":
                    self.assertEqual(after[each.tag].value, each.value, (path.name, each.tag))
            if "PixelData" in before:
                # JPEG decoders may round differently.
                allowed = 3 if before.file_meta.TransferSyntaxUID == JPEG else 0
                self.assertLessEqual(abs(before.pixel_array.astype(int) - after.pixel_array).max(), allowed)
                frames = b"".join(frame(content, n) for n in range(int(before.get("NumberOfFrames") or 1)))
                self.assertEqual(frames, after.PixelData[: len(frames)], path.name)

    def test_colour_is_described_as_it_is_decoded(self):
        for name, expected in (
            ("examples_ybr_color.dcm", "RGB"),
            ("examples_jpeg2k.dcm", "RGB"),
            ("SC_ybr_full_422_uncompressed.dcm", "YBR_FULL_422"),
        ):
            self.assertEqual(read(transcoded(bundled(name))).PhotometricInterpretation, expected)
        self.assertEqual(len(frame(bundled("SC_ybr_full_422_uncompressed.dcm"))), 100 * 100 * 2)

    def test_htj2k(self):
        """OpenJPH 0.31 made this codestream from the ramp."""
        codestream = bytes.fromhex(
            "ff4fff510029400000000008000000080000000000000000000000080000000800000000000000000001070101"
            "ff500008000200000001ff52000c00020001000104044001ff5c00072048484848ff90000a00000000003a0001"
            "ff93c02d60ff7ff7fbfb6d361d0e9e1e170cf80140d70000d0b800c025805480aaa9e27400bef7fec00001ecb600ffd9"
        )
        for end in ("201", "202", "203"):
            content = file_in(f"1.2.840.10008.1.2.4.{end}", described(8, 8, 8), encapsulated([[codestream]]))
            self.assertEqual(read(transcoded(content)).PixelData, bytes(range(0, 256, 4)))

    def test_a_decoded_lossy_image_says_that_it_is_lossy(self):
        for declared in (None, "", "00", "01"):
            data = read(bundled("SC_rgb_jpeg_dcmtk.dcm"))
            del data.LossyImageCompression
            if declared is not None:
                data.LossyImageCompression = declared
            data.ReferencedImageSequence = [Dataset()]
            data.ReferencedImageSequence[0].ContentLabel = "A LATER TAG"
            data.save_as(file := BytesIO())
            output = transcoded(file.getvalue())
            self.assertEqual(read(output).LossyImageCompression, "01", declared)
            self.assertEqual(output.count(b"\x28\0\x10\x21CS"), 1)
            self.assertGreater(output.index(b"\x28\0\x10\x21CS"), output.index(b"\x28\0\x03\x01US"))
        self.assertNotIn("LossyImageCompression", read(transcoded(bundled("MR_small_RLE.dcm"))))

    def test_a_declared_planar_configuration_is_followed(self):
        original, planar = bundled("SC_rgb_rle.dcm"), EXPLICIT.element(0x00280006, "US", b"\1\0")
        changed = original.replace(planar[:-2] + b"\0\0", planar)
        self.assertNotEqual(frame(changed), frame(original))
        self.assertTrue((read(transcoded(changed)).pixel_array == read(original).pixel_array).all())

    def test_a_wrong_last_coefficient_is_forgiven(self):
        self.assertEqual(frame(bundled("JPEG-lossy.dcm")), frame(bundled("JPGExtended.dcm")))

    def test_both_jpeg_libraries_give_the_same_colours(self):
        files = [bundled(name) for name in ("SC_rgb_jpeg_dcmtk.dcm", "SC_jpeg_no_color_transform.dcm")]
        usual = [np.frombuffer(frame(file), "u1").astype(int) for file in files]
        self.patch(decoding, "installed", lambda module: module != "PIL")
        for file, expected in zip(files, usual, strict=True):
            self.assertLessEqual(abs(np.frombuffer(frame(file), "u1") - expected).max(), 3)

    def test_a_codestream_is_checked_before_it_is_decoded(self):
        self.assertRaises(DamagedFile, frame, bundled("JPEG2000-embedded-sequence-delimiter.dcm"))
        for name in (
            "SC_rgb_jpeg_gdcm",
            "MR_small_jp2klossless",
            "MR_small_jpeg_ls_lossless",
            "MR_small_RLE",
        ):
            content = bundled(f"{name}.dcm")
            image, pixels = main_image(opened(content)), pixels_of(content)
            packed = b"".join(pixels.stored(0, 0, pixels.stored_length(0)))
            self.assertRaises(DamagedFile, decoding.decode, image, packed[: len(packed) // 2])
            self.assertRaises(DamagedFile, decoding.decode, image._replace(rows=image.rows + 1), packed)


class Native(SynchronousTestCase):
    def test_one_bit_frames_begin_anywhere_in_a_byte(self):
        bits = np.random.default_rng(1).integers(0, 2, (9, 15), "u1")
        value = np.packbits(bits, bitorder="little").tobytes() + b"\0"
        content = file_in(EXPLICIT.uid, described(3, 5, 1, 9), EXPLICIT.element(PIXELS, "OB", value))
        for index in range(9):
            self.assertEqual(frame(content, index), np.packbits(bits[index], bitorder="little").tobytes())

    def test_bytes_in_big_endian_words(self):
        start = BIG.element(0x00080018, "UI", b"1\0")
        content = BIG.file(start, described(1, 3, 8, 2, BIG), BIG.element(PIXELS, "OW", b"badcfe"))
        self.assertEqual([frame(content, 0), frame(content, 1)], [b"abc", b"def"])

    def test_fewer_frames_than_declared(self):
        content = file_in(EXPLICIT.uid, described(1, 4, 8, 2), EXPLICIT.element(PIXELS, "OB", b"abcdef"))
        self.assertRaises(DamagedFile, frame, content, 1)


class Encapsulated(SynchronousTestCase):
    def test_frames_are_found_with_and_without_tables(self):
        for seed in range(100):
            rng = random.Random(seed)
            frames = [
                [b"\xff\xd8\xff\xe0", *(rng.randbytes(2 * rng.randrange(9)) for _ in range(rng.randrange(3)))]
                for _ in range(rng.randrange(1, 6))
            ]
            value = encapsulated(frames, rng.choice(["", "basic", "extended"]))
            pixels = pixels_of(file_in(JPEG, described(1, 1, 8, len(frames)), value))
            for index, fragments in enumerate(frames):
                whole, start, stop = b"".join(fragments), rng.randrange(9), rng.randrange(30)
                self.assertEqual(pixels.stored_length(index), len(whole))
                self.assertEqual(b"".join(pixels.stored(index, start, stop)), whole[start:stop])

    def test_frames_that_cannot_be_told_apart(self):
        wrong_table = encapsulated([[b"aa"], [b"bb"]], "basic").replace(b"\x0a\0\0\0", b"\x08\0\0\0")
        for value in (encapsulated([[b"aa"]]), encapsulated([[b"aa"]] * 3), encapsulated([]), wrong_table):
            self.assertRaises(
                DamagedFile, pixels_of(file_in(JPEG, described(1, 1, 8, 2), value)).stored_length, 0
            )

    def test_an_icon_is_decoded_too_and_tables_are_dropped(self):
        icon = EXPLICIT.sequence(0x00880200, EXPLICIT.item(described(1, 2, 8) + encapsulated([[b"ic"]])))
        value = encapsulated([[b"abc\0"], [b"def\0"], [b"ghi\0"]], "extended")
        after = read(transcoded(file_in(UNCOMPRESSED, described(1, 3, 8, 3), icon, value)))
        self.assertEqual((after.PixelData, after.IconImageSequence[0].PixelData), (b"abcdefghi\0", b"ic"))
        self.assertNotIn("ExtendedOffsetTable", after)

    def test_deflated_frames(self):
        value = encapsulated([[zlib.compress(b"abcd", wbits=-15)]])
        self.assertEqual(frame(file_in(DEFLATED_FRAMES, described(2, 2, 8), value)), b"abcd")

    def test_what_is_too_large_to_decode(self):
        for size, words in (((20000, 20000, 8), "frame_bytes"), ((1024, 1024, 8, 4096), "4 GiB")):
            content = file_in(JPEG, described(*size), encapsulated([[b"aa"]]))
            self.assertIn(words, why_cannot_transcode(opened(content), LIMIT))
