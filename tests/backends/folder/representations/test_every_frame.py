"""Rendering an image that has several frames."""

import random
import tracemalloc
from functools import partial
from io import BytesIO

import numpy as np
from PIL import Image, ImageSequence
from pydicom.encaps import encapsulate
from pydicom.uid import JPEG2000Lossless
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.folder.odd import jpeg_2000
from tests.backends.folder.pictures import ONE, SERIES, RenderingCase, image, item, levels
from tests.support.case import COMMUNITY, GatewayCase, url
from tests.support.dicom import CT
from tests.support.wire import until
from xcwado.dicom.display.gif import GIF_END, GifAnimation
from xcwado.dicom.display.picture import encode_picture
from xcwado.dicom.display.settings import GIF, Layout

AS_STORED = {"WindowCenter": 128, "WindowWidth": 256}
THREE = [[[10]], [[20]], [[30]]]
PARTS = 'Accept: multipart/related; type="image/png"'


def animation(body, mode="L"):
    """The pixels and the milliseconds of each frame of a GIF."""
    frames = ImageSequence.Iterator(Image.open(BytesIO(body)))
    return [(np.asarray(frame.convert(mode)).tolist(), frame.info.get("duration")) for frame in frames]


class Multipart(RenderingCase):
    async def test_each_frame_is_a_part_that_names_itself(self):
        self.serve(
            image(THREE, InstanceNumber=1, **AS_STORED),
            image([[[40]]], uid="1.2", InstanceNumber=2, **AS_STORED),
        )
        places = [*(f"{ONE}/frames/{n}" for n in (1, 2, 3)), f"{SERIES}/instances/1.2/frames/1"]
        for count, (path, frames, instances) in enumerate(
            (("/studies/1", 4, 2), (SERIES, 4, 2), (ONE, 3, 1)), 1
        ):
            reply = await self.get(f"{path}/rendered", PARTS)
            self.assertEqual((reply.status, reply.headers["Warning"]), (200, None))
            self.assertEqual([levels(p).item() for p in reply.payloads], [10, 20, 30, 40][:frames])
            self.assertEqual(
                [head.partition("/wado")[2] for head, _ in reply.parts],
                [f"{place}/rendered" for place in places[:frames]],
            )
            self.assertEqual((await self.node.transfers(count))[-1].counts, {CT: instances})

    async def test_a_whole_form_is_preferred(self):
        self.serve(image(THREE, **AS_STORED))
        for accept, name in {
            "*/*": "image/jpeg",
            "image/png, */*; q=0.1": "image/png",
            "multipart/related; type=image/gif": GIF,
        }.items():
            reply = await self.get(f"{ONE}/rendered", f"Accept: {accept}")
            self.assertEqual(
                (reply.status, reply.headers.get_param("type"), len(reply.parts)), (200, name, 3)
            )
        for accept in ("image/*", "image/webp, image/*, */*; q=0.8", "image/jpeg, image/gif; q=0.1"):
            reply = await self.get(f"{ONE}/rendered", f"Accept: {accept}")
            self.assertEqual((reply.status, len(animation(reply.body))), (200, 3))

    async def test_a_lone_picture_says_what_it_lacks(self):
        self.serve(image(THREE, **AS_STORED))
        for accept in ("image/png", "image/jpeg", "image/*, image/gif; q=0"):
            reply = await self.get(f"{ONE}/rendered", f"Accept: {accept}")
            self.assertEqual(
                (reply.status, reply.headers["X-Incomplete"], levels(reply.body)), (206, "true", 10)
            )
            self.assertIn("only the first of 3 frames", reply.headers["Warning"])
            self.assertTrue(reply.headers["Content-Location"].endswith(f"/wado{ONE}/frames/1/rendered"))

    async def test_an_image_that_lacks_a_frame_is_left_out(self):
        frame = jpeg_2000(Image.new("L", (4, 4)))
        short = image(
            np.zeros((3, 4, 4)), "u1", syntax=JPEG2000Lossless, PixelData=("OB", encapsulate([frame] * 2))
        )
        self.serve(short, image(THREE, uid="1.2"))
        reply = await self.get(f"{SERIES}/rendered")
        self.assertEqual((reply.status, len(reply.parts)), (206, 3))

    async def test_one_frame_is_in_memory_at_a_time(self):
        self.serve(image(np.zeros((120, 512, 512), "u2")))
        await self.picture(f"{ONE}/frames/1/rendered")  # loads the modules
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.assertEqual(len((await self.get(f"{ONE}/rendered", PARTS)).parts), 120)
        body = (await self.get(f"{ONE}/rendered", f"Accept: {GIF}")).body
        self.assertLess(tracemalloc.get_traced_memory()[1], 10_000_000)
        self.assertEqual(Image.open(BytesIO(body)).n_frames, 120)


class Windows(RenderingCase):
    async def shown(self):
        return [levels(p).tolist() for p in (await self.get(f"{ONE}/rendered", PARTS)).payloads]

    async def test_frames_with_no_window_share_one(self):
        self.serve(image([[[0, 10]], [[0, 1020]], [[400, 400]]]))
        expected = [[[0, 3]], [[0, 255]], [[100, 100]]]
        self.assertEqual(await self.shown(), expected)
        self.assertEqual(
            [(await self.picture(f"{ONE}/frames/{n}/rendered")).tolist() for n in (1, 2, 3)], expected
        )

    async def test_a_frame_outside_the_sample_is_not_clipped(self):
        frames = np.tile([[[0, 50, 100]]], (1000, 1, 1))
        frames[1] = [0, 200, 400]
        self.serve(image(frames))
        self.assertEqual(
            [(await self.picture(f"{ONE}/frames/{n}/rendered")).tolist() for n in (2, 3)],
            [[[0, 128, 255]]] * 2,
        )

    async def test_each_frame_has_its_own_rescale_and_window(self):
        def slope(value, **more):
            return item(
                PixelValueTransformationSequence=[item(RescaleSlope=value, RescaleIntercept=0)], **more
            )

        groups = [slope(1), slope(5), slope(1, FrameVOILUTSequence=[item(**AS_STORED)])]
        self.serve(image([[[0, 100]]] * 3, PerFrameFunctionalGroupsSequence=groups))
        self.assertEqual(await self.shown(), [[[0, 51]], [[0, 255]], [[0, 100]]])


class Gif(RenderingCase):
    async def gif(self, path, mode="L"):
        reply = await self.get(f"{path}/rendered", f"Accept: {GIF}")
        self.assertEqual((reply.status, reply.headers["Content-Type"]), (200, GIF))
        return animation(reply.body, mode)

    async def test_greys_are_exact(self):
        pixels = np.random.default_rng(1).permutation(256).reshape(1, 16, 16)
        self.serve(image(pixels, **AS_STORED))
        self.assertEqual(await self.gif(ONE), [(pixels[0].tolist(), None)])

    async def test_each_frame_has_its_own_colours(self):
        pixels = np.random.default_rng(1).integers(0, 256, (3, 16, 16, 3))
        self.serve(image(pixels, "u1"))
        self.assertEqual([frame for frame, _ in await self.gif(ONE, "RGB")], pixels.tolist())

    async def test_frame_times(self):
        cases = (
            ({"FrameTime": "33.333", "CineRate": 5}, [30, 40, 30]),
            ({"FrameTimeVector": [0, 50, 200]}, [50, 200, 200]),
            ({"RecommendedDisplayFrameRate": 25}, [40] * 3),
            ({"FrameTime": 0, "CineRate": 500}, [20] * 3),
            ({"FrameTime": "1e300"}, [655350] * 3),
            ({}, [100] * 3),
        )
        self.serve(
            *(image(THREE, uid=f"1.{n}", **AS_STORED, **timing) for n, (timing, _) in enumerate(cases))
        )
        for n, (_, times) in enumerate(cases):
            self.assertEqual(
                await self.gif(f"{SERIES}/instances/1.{n}"), list(zip(THREE, times, strict=True))
            )
        self.assertEqual(await self.gif(f"{ONE}/frames/3,1"), [([[30]], 200), ([[10]], 50)])


class Animations(SynchronousTestCase):
    def test_any_frames_come_back(self):
        generator = random.Random(1)
        for seed in range(60):
            rows, columns, colour = generator.randint(1, 16), generator.randint(1, 16), seed % 2
            shape = (generator.randint(1, 4), rows, columns, *[3] * colour)
            frames = np.random.default_rng(seed).integers(0, generator.choice((1, 2, 256)), shape, np.uint8)
            layout, writer = Layout((0, 0, columns, rows), (columns, rows)), GifAnimation()
            pieces = [
                piece for each in frames for piece in writer.frame(encode_picture(each, layout, GIF, 90), 70)
            ]
            shown = animation(b"".join([*pieces, GIF_END]), "RGB" if colour else "L")
            self.assertEqual(shown, [(each.tolist(), 70) for each in frames])


class ThroughOtherGateways(GatewayCase):
    async def test_every_frame_comes_and_each_record_counts_one_instance(self):
        (self.folder / "images").mkdir()
        (self.folder / "images/a").write_bytes(image(THREE, **AS_STORED))
        far = self.gateway({"folder": "images"}, responding={"soap_path": "/xcai"})
        by_soap = {"url": far.base().replace("/wado", "/xcai"), "protocol": "xca-i"}
        for number, (peer, path) in enumerate((({"url": far.base()}, SERIES), (by_soap, ONE))):
            near = self.gateway(community=f"2.999.7{number}", initiating={}, communities={COMMUNITY: peer})
            reply = await near.get(url(f"{path}/rendered"), PARTS, role="initiating")
            self.assertEqual((reply.status, [levels(p).item() for p in reply.payloads]), (200, [10, 20, 30]))
            await until(partial(near.messages, "110104"))
            self.assertEqual([record.counts for record in near.messages("110104")], [{CT: 1}])
