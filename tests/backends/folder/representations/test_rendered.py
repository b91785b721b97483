import logging
import subprocess
import sys
import tracemalloc
from io import BytesIO
from unittest import mock

import numpy as np
import pydicom
from PIL import Image

from tests.backends.folder.pictures import ONE, PNG, RAMP, SAMPLES, SERIES, RenderingCase, image, levels
from tests.support.dicom import CT
from tests.support.shared import ROOT


class Resources(RenderingCase):
    async def test_media_types(self):
        self.serve(image(RAMP))
        for accept, name, framed in (
            ("*/*", "JPEG", False),
            ("image/*, image/jpeg; q=0", "PNG", False),
            ("image/jpeg; q=0.5, image/png", "PNG", False),
            ("image/webp, image/*; q=0.1", "JPEG", False),
            ("image/gif", "GIF", False),
            ("multipart/related; type=image/jpeg", "JPEG", True),
            ('image/jpeg; q=0.9, multipart/related; type="image/png"', "PNG", True),
        ):
            reply = await self.get(f"{ONE}/rendered/", f"Accept: {accept}")
            named = reply.headers.get_param("type") if framed else reply.headers["Content-Type"]
            [body] = reply.payloads if framed else [reply.body]
            self.assertEqual((Image.open(BytesIO(body)).format, named), (name, f"image/{name.lower()}"))
        self.assertEqual((await self.get(f"{ONE}/rendered")).headers["Content-Type"], "image/jpeg")
        reply = await self.get(f"{ONE}/rendered?accept=image/png", "Accept: image/jpeg")
        self.assertEqual(reply.headers["Content-Type"], "image/png")
        for accept in ("image/webp", "*/*; q=0", 'multipart/related; type="application/dicom"'):
            self.assertRefused(await self.get(f"{ONE}/rendered", f"Accept: {accept}"), 406, "image/png")

    async def test_frames(self):
        self.serve(image([[[10]], [[20]], [[30]]], WindowCenter=128, WindowWidth=256))
        self.assertEqual(await self.picture(f"{ONE}/frames/2/rendered"), 20)
        self.assertEqual(await self.picture(f"{ONE}/frames/3/thumbnail?viewport=1,1"), 30)
        parts = (await self.get(f"{ONE}/frames/3,1/rendered", PNG)).parts
        self.assertEqual([levels(payload).item() for _, payload in parts], [30, 10])
        self.assertIn(f"/wado{ONE}/frames/3/rendered", parts[0][0])
        for tail in ("4/rendered", "1,4/rendered", "4/thumbnail", "9" * 5000 + "/rendered"):
            self.assertRefused(await self.get(f"{ONE}/frames/{tail}"), 404, "frame")
        self.assertRefused(await self.get(f"{ONE}/frames/0/rendered"), 400, "frame")

    async def test_series_and_study(self):
        window = {"WindowCenter": 128, "WindowWidth": 256}
        self.serve(
            image([[[20]], [[21]]], InstanceNumber=2, **window),
            image([[[10]]], uid="1.2", InstanceNumber=1, **window),
            image(RAMP, uid="1.9", SeriesInstanceUID="3", PixelData=None),
        )
        reply = await self.get("/studies/1/rendered", "Accept: multipart/related; type=image/png")
        self.assertEqual((reply.status, [levels(p).item() for p in reply.payloads]), (206, [10, 20, 21]))
        self.assertIn("1 instance left out", reply.headers["Warning"])
        self.assertEqual((await self.node.transfer()).validate().counts, {CT: 2})
        reply = await self.get(f"{SERIES}/rendered", PNG)
        self.assertEqual((reply.status, len(reply.parts)), (200, 3))
        for path in ("/studies/1/series/3", "/studies/1/series/3/instances/1.9"):
            for kind in ("rendered", "thumbnail"):
                self.assertRefused(await self.get(f"{path}/{kind}"), 406, "no image")

    async def test_thumbnails(self):
        def flat(number):
            pixels = np.full((1, 200, 400), number)
            return image(pixels, uid=f"1.{number}", InstanceNumber=number, WindowCenter=128, WindowWidth=256)

        self.serve(*map(flat, (1, 2, 3)), image(RAMP, uid="1.9", SeriesInstanceUID="1", PixelData=None))
        for path, level in ("/studies/1", 2), (SERIES, 2), (ONE, 1):
            picture = await self.picture(f"{path}/thumbnail")
            self.assertEqual((picture.shape, set(picture.flat)), ((64, 128), {level}))
        self.assertEqual([m.counts for m in await self.node.transfers(3)], [{CT: 1}] * 3)
        self.assertEqual((await self.picture(f"{SERIES}/thumbnail?viewport=50,10")).shape, (10, 20))

    async def test_viewport(self):
        pixels = np.arange(24).reshape(4, 6) * 10
        self.serve(image([pixels], WindowCenter=128, WindowWidth=256))
        for viewport, expected in {
            "6,100": pixels,
            "2,3,1,1,2,3": pixels[1:, 1:3],
            "3,2,,,3,2": pixels[:2, :3],
            "2,2,-4,2": pixels[2:, 4:],
            "2,2,4,2,99,99": pixels[2:, 4:],
            "6,4,0,0,-6,4": pixels[:, ::-1],
            "6,4,0,0,6,-4": pixels[::-1],
            "3,3,2,1,1,1": np.full((3, 3), 80),
        }.items():
            picture = await self.picture(f"{ONE}/rendered?viewport={viewport}")
            self.assertEqual(picture.tolist(), expected.tolist(), viewport)
        self.assertEqual((await self.picture(f"{ONE}/rendered?viewport=60,60")).shape, (40, 60))
        self.assertRefused(await self.get(f"{ONE}/rendered?viewport=9,9,6,0"), 400, "outside the image")

    async def test_quality(self):
        pixels = np.random.default_rng(1).integers(0, 256, (1, 32, 32))
        self.serve(image(pixels, WindowCenter=128, WindowWidth=256))
        errors = [
            abs(levels((await self.get(f"{ONE}/rendered{query}")).body) - pixels[0]).mean()
            for query in ("?quality=100", "", "?quality=10")
        ]
        self.assertTrue(errors[0] < 1 < errors[1] < errors[2], errors)

    async def test_parameters_that_have_no_effect_are_warned_of(self):
        self.serve(image(RAMP))
        plain = await self.get(f"{ONE}/rendered?iccprofile=no&charset=latin1,UTF-8", PNG)
        self.assertIsNone(plain.headers["Warning"])
        self.assertTrue(plain.headers["Content-Location"].endswith(f"/wado{ONE}/rendered"))
        for query, words in {
            "annotation=patient,technique&annotation=x": "values are not supported: patient,technique,x",
            "iccprofile=srgb": "iccprofile parameter is not supported",
            "charset=latin1": "UTF-8",
        }.items():
            reply = await self.get(f"{ONE}/rendered?{query}", PNG)
            self.assertEqual(
                (reply.status, reply.body, reply.headers["X-Incomplete"]), (200, plain.body, None)
            )
            self.assertIn(words, reply.headers["Warning"])
        for kind in ("rendered", "thumbnail"):
            self.assertRefused(
                await self.get(f"{ONE}/{kind}?iccprofile=yes", "Accept: image/gif"), 400, "image/gif"
            )

    async def test_bad_parameters(self):
        self.serve(image(RAMP))
        for query in (
            "window=1,0,linear",
            "viewport=9000,1",
            "quality=0",
            "quality=1&Quality=2",
            "annotation=",
            "annotation=patient,",
            "annotation=a%22b",
            "iccprofile=",
            "iccprofile=cmyk",
            "charset=",
        ):
            self.assertRefused(await self.get(f"{ONE}/rendered?{query}"), 400, query.partition("=")[0])


class Limits(RenderingCase):
    async def test_a_frame_that_is_too_large(self):
        self.serve(image(np.zeros((1, 32, 32))), image(RAMP, uid="1.2"), frame_bytes="1 KiB")
        self.assertRefused(await self.get(f"{ONE}/rendered"), 406, "frame_bytes")
        reply = await self.get(f"{SERIES}/rendered")
        self.assertEqual((reply.status, len(reply.parts)), (206, 1))

    async def test_one_frame_of_two_gigabytes(self):
        side, count = 512, 4096
        header = image(np.zeros((1, side, side)), NumberOfFrames=count)[: -2 * side * side - 4]
        self.serve(image(RAMP, uid="1.2"))
        await self.picture(f"{SERIES}/instances/1.2/rendered")  # loads the modules
        with (self.folder / "large").open("wb") as file:
            file.write(header + (2 * side * side * count).to_bytes(4, "little"))
            file.seek(2 * side * side * count - 2, 1)
            file.write(b"\1\0")
        (self.folder / "large").rename(self.folder / "images/large")
        self.clock.advance(10)
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        picture = await self.picture(f"{ONE}/frames/{count}/rendered")
        self.assertLess(tracemalloc.get_traced_memory()[1], 20_000_000)
        self.assertEqual((picture[-1, -1], picture.sum()), (255, 255))

    async def test_without_the_extra(self):
        self.serve(image(RAMP))
        await self.picture(f"{ONE}/rendered")
        for name in ("numpy", "PIL"):
            with mock.patch.dict(sys.modules, {name: None}):
                self.assertRefused(await self.get(f"{ONE}/rendered"), 406, "xcwado[images]")

    def test_the_module_loads_without_the_extra(self):
        code = (
            "import sys; sys.modules.update(numpy=None, PIL=None)\n"
            "import xcwado.backends.folder.representations.rendered"
        )
        self.assertEqual(subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode, 0)

    async def test_without_a_codec(self):
        files = [SAMPLES / name for name in ("JPGExtended.dcm", "MR_small_jp2klossless.dcm")]
        self.serve(*(path.read_bytes() for path in files))
        for path, module, extra in zip(files, ("libjpeg", "openjpeg"), ("jpeg", "images"), strict=True):
            study = f"/studies/{pydicom.dcmread(path).StudyInstanceUID}"
            await self.picture(f"{study}/thumbnail")
            with mock.patch.dict(sys.modules, {module: None}):
                self.assertRefused(await self.get(f"{study}/rendered"), 406, f"xcwado[{extra}]")

    async def test_a_frame_that_is_not_there(self):
        self.serve(image(RAMP, NumberOfFrames=2))
        self.assertRefused(await self.get(f"{ONE}/frames/2/rendered"), 502, "damaged")
        reply = await self.get(f"{ONE}/frames/1,2/rendered")
        self.assertFalse(reply.status == 200 and reply.whole)

    async def test_nothing_from_a_file_is_logged(self):
        odd = image(RAMP, SpecificCharacterSet="ISO_IR 100", WindowCenter="123456", WindowWidth=9)
        odd = odd.replace(b"ISO_IR 100", b"SECRETNAME").replace(b"123456", b"SECRET")
        unknown = image(RAMP, uid="1.2", PhotometricInterpretation="SECRET")
        self.serve(odd, unknown)
        records = []
        handler = logging.Handler()
        handler.emit = records.append
        logging.getLogger().addHandler(handler)
        self.addCleanup(logging.getLogger().removeHandler, handler)
        self.assertEqual((await self.picture(f"{ONE}/rendered")).tolist(), [[0, 64, 128, 191, 255]])
        refused = await self.get(f"{SERIES}/instances/1.2/rendered")
        self.assertEqual(refused.status, 406)
        self.assertNotIn("SECRET", refused.text + self.log + str(self.flushWarnings()) + str(records))
