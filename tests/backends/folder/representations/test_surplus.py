"""Bytes beyond the declared pixels: padding if no other shape explains them, or else a refusal."""

import zlib

from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.odd import (
    BITS,
    BITS_STORED,
    COLUMNS,
    FRAMES,
    GREY,
    GREY_RLE,
    PIXELS,
    RLE,
    ROWS,
    fragments,
    stored,
)
from tests.dicom.dataset.support import LIMIT, described, opened, read
from tests.dicom.encoded import EXPLICIT, bundled
from tests.dicom.test_pixels import DEFLATED_FRAMES, UNCOMPRESSED, frame, transcoded
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.transcoding import why_cannot_transcode

PADDINGS = (bytes(2), bytes(4), bytes(14), b"  ", b"\xff" * 8)


def native(rows, columns, value, frames=1, bits=8):
    shape = {ROWS: rows, COLUMNS: columns, BITS: bits, BITS_STORED: bits, FRAMES: ("IS", b"%02d" % frames)}
    return stored(1, shape | {PIXELS: ("OB", value)})


def each_container(plain, changes=None):
    for syntax, pixels in (
        (EXPLICIT.uid, ("OB", plain)),
        (UNCOMPRESSED, fragments(plain)),
        (DEFLATED_FRAMES, fragments(zlib.compress(plain, wbits=-15))),
    ):
        yield stored(1, {PIXELS: pixels} | (changes or {}), syntax)


class Surplus(SynchronousTestCase):
    def test_padding(self):
        for padding in PADDINGS:
            rle = stored(1, {PIXELS: fragments(GREY_RLE + padding)}, RLE)
            for content in (*each_container(GREY + padding), rle):
                self.assertEqual(frame(content), GREY, padding)

    def test_other_bytes_may_be_the_end_of_pixels_that_begin_late(self):
        for content in each_container(bytes(8) + GREY):
            self.assertRaises(DamagedFile, frame, content)

    def test_a_border_is_not_padding(self):
        for shade in b"\0 \xff":
            bordered = (GREY * 224).ljust(256 * 256, bytes([shade]))
            for rows, columns in (256, 255), (255, 255), (250, 250):
                for content in each_container(bordered, {ROWS: rows, COLUMNS: columns}):
                    self.assertRaises(DamagedFile, frame, content)

    def test_padding_as_long_as_a_column_needs_rows_that_line_up(self):
        plain = frame(bundled("MR_small.dcm"))
        self.assertEqual(frame(bundled("MR_small_padded.dcm")), plain)
        self.assertEqual(frame(native(64, 64, plain + b"\xff" * 1000, bits=16)), plain)
        # The one black row begins just where the narrower frame would end.
        self.assertRaises(DamagedFile, frame, native(64, 63, plain[:-128] + bytes(128), bits=16))

    def test_a_border_of_an_rle_frame_is_not_padding(self):
        for last_row in b"\xf1\0", b"\x0f" + bytes(16):
            content = stored(1, {COLUMNS: 15, PIXELS: fragments(GREY_RLE[:-17] + last_row)}, RLE)
            self.assertRaises(DamagedFile, frame, content)

    def test_a_spare_row_moves_only_later_frames(self):
        self.assertEqual(frame(native(63, 4, GREY[:-4] + bytes(4))), GREY[:-4])
        self.assertRaises(DamagedFile, frame, native(31, 4, GREY[:-8] + bytes(8), frames=2), 1)

    def test_frames_that_are_each_padded(self):
        for content in (
            native(3, 3, b"\xff\x01" * 7 + bytes(2), frames=8, bits=1),
            native(15, 15, (b"\xff" * 28 + b"\1") * 3 + bytes(29), frames=4, bits=1),
            native(3, 3, b"\xff\x01" * 2, frames=2, bits=1),
            native(3, 5, b"\xff\x7f" * 2, frames=2, bits=1),
            native(15, 15, (GREY[:224] + bytes(2)) * 2, frames=2),
        ):
            self.assertRaises(DamagedFile, frame, content, 1)

    def test_packed_frames_of_the_same_length(self):
        self.assertEqual(frame(native(3, 3, b"\xff\x01\x03\0", frames=2, bits=1), 1), b"\x80\x01")
        self.assertEqual(frame(native(3, 3, b"\xff\xff\xff\xff", frames=2, bits=1), 1), b"\xff\x01")

    def test_a_native_icon_beside_compressed_pixels_is_copied(self):
        for side, length in (3, 9), (3, 10), (3, 11), (4, 15), (4, 17):
            icon = described(side, side, 8) + EXPLICIT.element(PIXELS, "OB", GREY[:length])
            changes = {0x00880200: ("SQ", EXPLICIT.item(icon, defined=True)), PIXELS: fragments(GREY_RLE)}
            content = stored(1, changes, RLE)
            self.assertEqual(why_cannot_transcode(opened(content), LIMIT), "")
            after = read(transcoded(content))
            self.assertEqual(after.PixelData, GREY)
            self.assertEqual(after.IconImageSequence[0].PixelData[:length], GREY[:length])
