"""What is sent when a request names no transfer syntax."""

import sys
from unittest import mock

from PIL import Image

from tests.backends.folder.formats import EXPLICIT, related
from tests.backends.folder.odd import (
    GREY,
    GREY_JPEG_2000,
    PIXELS,
    SERIES,
    OddCase,
    fragments,
    jpeg_2000,
    one,
    saved,
    stored,
)
from tests.dicom.encoded import bundled

PICTURE = Image.frombytes("L", (16, 16), GREY)
LOSSY_OR_NOT = "1.2.840.10008.1.2.4.91"


def syntaxes(reply):
    return [head.partition("transfer-syntax=")[2].split()[0] for head, _ in reply.parts]


class Defaults(OddCase):
    async def test_a_compressed_type_means_its_lossless_syntax_except_for_frames(self):
        def frame_of(name):
            file = bundled(name)
            return file[file.rindex(b"\xff\xd8\xff") :]

        lossless_jpeg, jpeg_ls = map(frame_of, ("SC_rgb_jpeg_gdcm.dcm", "MR_small_jpeg_ls_lossless.dcm"))
        cases = [
            (name, f"1.2.840.10008.1.2.4.{ending}", frame, ending == endings[0])
            for name, frame, endings in (
                ("image/jpeg", lossless_jpeg, (70, 57)),
                ("image/dicom+jpeg", saved(PICTURE, "JPEG"), (None, 50, 51)),
                ("image/jpeg", saved(PICTURE, "JPEG"), (None, 50, 51)),
                ("image/jls", jpeg_ls, (80, 81)),
                ("image/jp2", GREY_JPEG_2000, (90, 91)),
                ("image/jpx", GREY_JPEG_2000, (92, 93)),
                ("image/jphc", GREY_JPEG_2000, (201, 202, 203)),
                ("image/jxl", b"\xff\x0a..", (110, 111, 112)),
            )
            for ending in filter(None, endings)
        ]
        self.shelve(*(stored(n, {PIXELS: fragments(case[2])}, case[1]) for n, case in enumerate(cases)))
        for n, (name, syntax, _, is_default) in enumerate(cases):
            for path in (f"{one(n)}/frames/1", f"{one(n)}/pixeldata", one(n)):
                reply = await self.get(path, related(name))
                if is_default or ("/frames/" in path and "dicom+" not in name):
                    self.assertEqual(syntaxes(reply), [syntax])
                else:
                    self.assertRefused(reply, 406, "transfer-syntax=*")
                for named in ("*", syntax):
                    self.assertEqual(syntaxes(await self.get(path, related(name, named))), [syntax])
            bare = await self.get(f"{one(n)}/frames/1", name)
            self.assertEqual(bare.status, 200 if is_default or "dicom+" not in name else 406)

    async def test_a_wildcard_gets_what_exists_only_in_a_lossy_form(self):
        self.shelve(stored(1, {PIXELS: fragments(saved(PICTURE, "JPEG"))}, "1.2.840.10008.1.2.4.50"))
        for accept, syntax in (
            (related("*/*"), "1.2.840.10008.1.2.4.50"),
            (f"*/*, {related('image/jpeg', q=0)}, {related('image/dicom+jpeg', q=0)}", EXPLICIT),
        ):
            self.assertEqual(syntaxes(await self.get(f"{one(1)}/frames/1", accept)), [syntax])

    async def test_lossless_data_in_a_syntax_that_allows_loss_is_decoded(self):
        changes = (
            {PIXELS: fragments(GREY_JPEG_2000)},
            {PIXELS: fragments(GREY_JPEG_2000), 0x00282110: ("CS", b"01")},
            {PIXELS: fragments(jpeg_2000(PICTURE, irreversible=True))},
        )
        self.shelve(*(stored(n, change, LOSSY_OR_NOT) for n, change in enumerate(changes)))
        expected = [EXPLICIT, LOSSY_OR_NOT, LOSSY_OR_NOT]
        self.assertEqual(syntaxes(await self.get(SERIES)), expected)
        self.assertEqual([syntaxes(await self.get(f"{one(n)}/frames/1"))[0] for n in range(3)], expected)
        self.assertEqual(
            syntaxes(await self.get(SERIES, related("application/dicom", "*"))), [LOSSY_OR_NOT] * 3
        )
        with mock.patch.dict(sys.modules, {"openjpeg": None}):
            self.assertEqual(syntaxes(await self.get(SERIES)), [LOSSY_OR_NOT] * 3)
            self.assertEqual(syntaxes(await self.get(f"{one(0)}/frames/1")), [LOSSY_OR_NOT])

    async def test_lossless_data_that_is_damaged_goes_only_to_a_caller_that_takes_any_syntax(self):
        frames = (GREY_JPEG_2000, GREY_JPEG_2000[:-20])
        self.shelve(*(stored(n, {PIXELS: fragments(frame)}, LOSSY_OR_NOT) for n, frame in enumerate(frames)))
        reply = await self.get(SERIES)
        self.assertEqual((reply.status, syntaxes(reply)), (206, [EXPLICIT]))
        self.assertRefused(await self.get(one(1)), 502, "damaged")
        self.assertEqual(syntaxes(await self.get(one(1), related("application/dicom", "*"))), [LOSSY_OR_NOT])
