"""What a thumbnail must not show."""

import numpy as np
from pydicom import uid

from tests.backends.folder.pictures import ONE, PNG, SERIES, RenderingCase, image, levels
from tests.support.dicom import CT


def flat(number, **attributes):
    """An image in which every pixel has the level `number`."""
    shown = {"InstanceNumber": number, "WindowCenter": 128, "WindowWidth": 256}
    return image(np.full((1, 20, 40), number), uid=f"1.{number}", **shown, **attributes)


class Thumbnails(RenderingCase):
    async def level(self, path):
        """The level of the image that is shown, or None for the icon."""
        reply = await self.get(f"{path}/thumbnail", PNG)
        self.assertEqual((reply.status, reply.headers["X-Incomplete"]), (200, None))
        self.assertTrue(reply.headers["Content-Location"].endswith(f"/wado{path}/thumbnail"))
        found = set(levels(reply.body).flat)
        if reply.headers["Warning"] is None:
            [level] = found
            return level
        self.assertIn("is an icon", reply.headers["Warning"])
        self.assertGreaterEqual(min(found), 96)
        return None

    async def test_it_is_small_and_takes_no_region_or_window(self):
        self.serve(flat(1))
        self.assertEqual((await self.picture(f"{ONE}/thumbnail?viewport=9000,1024")).shape, (128, 256))
        for viewport in ("64,64,0,0,8,8", "64,64,,,,", "64"):
            self.assertRefused(await self.get(f"{ONE}/thumbnail?viewport={viewport}"), 400, "no region")
        reply = await self.get(f"{ONE}/thumbnail?window=0,1,linear", PNG)
        self.assertEqual(set(levels(reply.body).flat), {1})

    async def test_which_images_are_withheld(self):
        withheld = (
            {"BurnedInAnnotation": "YES"},
            {"BurnedInAnnotation": "Y"},
            {"BurnedInAnnotation": "NO", "RecognizableVisualFeatures": "YES"},
            {"SOPClassUID": uid.VLPhotographicImageStorage},
            {"Modality": "DOC"},
            {"ConversionType": "SD"},
            {"ImageType": ["DERIVED", "SECONDARY", "SCREEN SAVE"]},
            {"ImageType": ["ORIGINAL", "PRIMARY", "LABEL"]},
        )
        shown = (
            {"SOPClassUID": uid.VLPhotographicImageStorage, "BurnedInAnnotation": "NO"},
            {"SOPClassUID": uid.SecondaryCaptureImageStorage},
            {"SOPClassUID": uid.SegmentationStorage},
            {"SOPClassUID": uid.VLWholeSlideMicroscopyImageStorage},
            {"Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]},
        )
        self.serve(*(flat(n, **attributes) for n, attributes in enumerate(withheld + shown)))
        for n, attributes in enumerate(withheld + shown):
            for tail in ("", "/frames/1"):
                level = await self.level(f"{SERIES}/instances/1.{n}{tail}")
                self.assertEqual(level, n if attributes in shown else None, attributes)
        self.assertEqual(set((await self.picture(f"{ONE}/rendered")).flat), {1})

    async def test_which_images_are_blurred(self):
        blurred = (
            {"SOPClassUID": uid.SecondaryCaptureImageStorage},
            {"SOPClassUID": uid.MultiFrameTrueColorSecondaryCaptureImageStorage, "BurnedInAnnotation": ""},
            {"SOPClassUID": uid.UltrasoundImageStorage, "RecognizableVisualFeatures": "NO"},
            {"Modality": "US"},
            {"ConversionType": "DF"},
        )
        sharp = ({"Modality": "US", "BurnedInAnnotation": "NO"}, {})
        frame = np.zeros((128, 256), int)
        frame[:64, ::4] = frame[:64, 1::4] = frame[64:, :128] = 255  # fine stripes over two large blocks
        self.serve(*(image([frame], uid=f"1.{n}", **each) for n, each in enumerate(blurred + sharp)))
        for n, attributes in enumerate(blurred + sharp):
            path = f"{SERIES}/instances/1.{n}"
            picture = await self.picture(f"{path}/thumbnail?viewport=256,256")
            self.assertEqual((picture.shape, picture[100, 64], picture[100, 192]), (frame.shape, 255, 0))
            self.assertEqual(np.ptp(picture[20, 20:-20]) < 3, attributes in blurred, attributes)
            self.assertEqual((await self.picture(f"{path}/rendered")).tolist(), frame.tolist())

    async def test_an_image_too_small_for_text_stays_sharp(self):
        frame = np.indices((128, 128)).sum(0) % 2 * 255
        self.serve(image([frame], SOPClassUID=uid.SecondaryCaptureImageStorage, Modality="OT"))
        self.assertEqual((await self.picture(f"{ONE}/thumbnail")).tolist(), frame.tolist())
        self.assertRefused(await self.get(f"{ONE}/frames/1,2/thumbnail"), 404, "frames")

    async def test_another_instance_takes_its_place(self):
        self.serve(flat(1), *(flat(n, BurnedInAnnotation="YES") for n in (2, 3)))
        self.assertEqual([await self.level(path) for path in ("/studies/1", SERIES)], [1, 1])

    async def test_the_icon_when_none_is_left(self):
        self.serve(*(flat(n, BurnedInAnnotation="YES") for n in (1, 2)))
        self.assertIsNone(await self.level("/studies/1"))
        record = (await self.node.transfer()).validate()
        self.assertEqual((record.patient, record.counts), ("P1", {CT: 1}))
        self.assertRefused(await self.get(f"{ONE}/frames/2/thumbnail"), 404, "frames")
