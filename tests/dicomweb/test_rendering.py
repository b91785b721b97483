import random

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicom.display.settings import JPEG, PNG, Window
from xcwado.dicomweb.media import preferences
from xcwado.dicomweb.rendering import RenderOptions, Viewport, choose_format, lay_out, parse_options
from xcwado.refusal import Refusal

GOOD = {"window": "-40.5,4e2,linear-exact", "viewport": "64,32,1.5,,-10,20", "quality": "75"}


class Parameters(SynchronousTestCase):
    def test_good(self):
        self.assertEqual(
            parse_options({name: [text, text] for name, text in GOOD.items()} | {"annotation": ["patient"]}),
            RenderOptions(Window(-40.5, 400, "linear-exact"), Viewport(64, 32, 1.5, 0, -10, 20), 75),
        )

    def test_bad(self):
        for name, texts in {
            "window": "|1,2|1,2,cubic|1,0.5,linear|1,0,sigmoid|nan,2,linear|1e999,2,linear|1,2,3,linear",
            "viewport": "|5|0,5|5,-5|5.5,5|8193,5|５,5|5,5,0,0,0,1|5,5,x|5,5,1,1,1,1,1|5,5,inf",
            "quality": "|0|101|7.5|1_0|" + "9" * 5000,
        }.items():
            for text in texts.split("|"):
                refusal = self.assertRaises(Refusal, parse_options, {name: [text]})
                self.assertEqual(refusal.status, 400)
                self.assertIn(name, refusal.cause)

    def test_anything_is_refused_or_gives_a_picture_that_fits(self):
        generator, fitted = random.Random(1), 0
        for _ in range(4000):
            name = generator.choice(list(GOOD))
            text = mutated(generator, GOOD[name].encode(), [b",", b"-", b"0", b"9", b"e-99", b"e99", b"."])
            columns, rows = generator.randint(1, 3000), generator.randint(1, 3000)
            try:
                options = parse_options({name: [text.decode("latin-1")]})
                (left, top, right, bottom), size, *_ = lay_out(columns, rows, options.viewport)
            except Refusal as refusal:
                self.assertEqual(refusal.status, 400)
                continue
            self.assertTrue(0 <= left < right <= columns and 0 <= top < bottom <= rows, text)
            self.assertTrue(1 <= options.quality <= 100 and (not options.window or options.window.width > 0))
            if viewport := options.viewport:
                fitted += 1
                self.assertTrue(1 <= size[0] <= viewport.width and 1 <= size[1] <= viewport.height, text)
                self.assertTrue(size[0] == viewport.width or size[1] == viewport.height, text)
        self.assertGreater(fitted, 50)


class Formats(SynchronousTestCase):
    def test_several_pictures_are_always_multipart(self):
        for accept, name in {
            b"*/*": JPEG,
            b"image/png": PNG,
            b"multipart/related": JPEG,
            b"*/*, multipart/related; type=image/jpeg; q=0": PNG,
            b"image/*, image/jpeg; q=0.2": PNG,
        }.items():
            self.assertEqual(choose_format(preferences([accept]), True), (name, True), accept)
