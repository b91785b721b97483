import random
from urllib.parse import parse_qsl

from twisted.trial.unittest import SynchronousTestCase

from tests.support.generate import mutated
from xcwado.dicom.display.settings import JPEG, PNG, Window
from xcwado.dicomweb.media import preferences
from xcwado.dicomweb.rendering import (
    RenderOptions,
    Viewport,
    choose_format,
    lay_out,
    parse_options,
    thumbnail_query,
)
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


class ThumbnailQueries(SynchronousTestCase):
    def test_what_goes_on(self):
        for query, expected in {
            b"": b"",
            b"viewport=64,32&accept=image%2Fpng": b"viewport=64,32&accept=image%2Fpng",
            b"RetrieveURL=a%2fb&View%70ort=99999%2C100": b"RetrieveURL=a%2fb&viewport=256,100",
            b"window=1,2,linear&annotation=patient&rows=4000&quality=5&x": b"quality=5&x",
        }.items():
            self.assertEqual(thumbnail_query(query), expected)

    def test_what_is_refused(self):
        for text in b"|5|0,5|5,-5|5,5,|5,5,0,0,2,2|5,5%2C1|5,5&viewport=6,6|\xff,5".split(b"|"):
            self.assertEqual(self.assertRaises(Refusal, thumbnail_query, b"viewport=" + text).status, 400)

    def test_no_spelling_gets_a_larger_picture(self):
        generator, passed = random.Random(2), 0
        for _ in range(3000):
            query = mutated(generator, b"accept=a&viewport=300,20&x=1", [b",", b"9", b"&", b"%2C", b"="])
            try:
                checked = thumbnail_query(query)
            except Refusal as refusal:
                self.assertEqual(refusal.status, 400)
                continue
            self.assertEqual(thumbnail_query(checked), checked)
            for name, value in parse_qsl(checked.decode("latin-1")):
                if name.lower() == "viewport":
                    passed += 1
                    self.assertEqual([1 <= int(n) <= 256 for n in value.split(",")], [True, True], query)
        self.assertGreater(passed, 100)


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
