"""The pictures and bulk data of a partly published study, from a real Orthanc."""

from email import message_from_string
from io import BytesIO

import pydicom
from PIL import Image
from twisted.trial.unittest import SynchronousTestCase

from tests.backends.test_published import ALL, manifest
from tests.interop.samples import DATA
from tests.support.dicom import split
from tests.support.peers import Orthanc
from tests.support.processes import Site

NEAR, FAR, LOCATION, STUDY = "2.999.1", "2.999.2", "2.999.2.1", "/studies/1.2.3"
FILES = {  # by the UID that each is given; the last is not published
    "1.1": "SC_rgb_rle_2frame.dcm",
    "1.2": "CT_small.dcm",
    "1.3": "test-SR.dcm",
    "1.9": "MR_small.dcm",
}


def restamped(uid):
    data = pydicom.dcmread(DATA / "test_files" / FILES[uid])
    data.StudyInstanceUID, data.SeriesInstanceUID, data.SOPInstanceUID = "1.2.3", "1.2.3.1", uid
    data.PatientID, data.SeriesNumber, data.InstanceNumber = "P1", 1, uid[-1]
    return data


class PublishedOrthanc(SynchronousTestCase):
    def setUp(self):
        site = Site()
        self.addCleanup(site.close)
        self.orthanc = site.run(Orthanc(site))
        for uid in FILES:
            restamped(uid).save_as(file := BytesIO())
            self.assertTrue(self.orthanc.store(file.getvalue()))
        (site.folder / "manifests").mkdir()
        (site.folder / "manifests/a").write_text(manifest("1.1", "1.2", "1.3"))
        sources = {LOCATION: {"url": self.orthanc.url, "published": "manifests"}}
        far = site.gateway(FAR, responding=ALL, sources=sources)
        near = site.gateway(NEAR, initiating=ALL, communities={FAR: {"url": far.base()}})
        self.base, self.session = near.url("initiating", FAR, LOCATION), site.session()

    def parts(self, path, inner):
        """The reply, and its payloads by Content-Location from the instance's UID on."""
        reply = self.session.get(self.base + path, headers={"Accept": f'multipart/related; type="{inner}"'})
        boundary = reply.headers["Content-Type"].rpartition("boundary=")[2].encode()
        prefix, found = f"{self.base}{STUDY}/series/1.2.3.1/instances/", {}
        for headers, payload in split(reply.content, boundary):
            found[message_from_string(headers)["Content-Location"].removeprefix(prefix)] = payload
        return reply, found

    def test_pictures_and_bulk_data(self):
        frames, ct = restamped("1.1").pixel_array, restamped("1.2")
        reply, pictures = self.parts(f"{STUDY}/rendered", "image/png")
        self.assertEqual(reply.status_code, 206)
        self.assertIn("1 instance left out", reply.headers["Warning"])
        self.assertEqual(list(pictures), ["1.1/frames/1/rendered", "1.1/frames/2/rendered", "1.2/rendered"])
        shown = [Image.open(BytesIO(each)) for each in pictures.values()]
        self.assertEqual([each.tobytes() for each in shown[:2]], [frame.tobytes() for frame in frames])
        self.assertEqual(shown[2].size, (ct.Columns, ct.Rows))

        reply, values = self.parts(STUDY, "application/octet-stream")
        self.assertEqual(reply.status_code, 200)
        self.assertEqual([values[f"1.1/frames/{n}"] for n in (1, 2)], [frame.tobytes() for frame in frames])
        self.assertEqual(values["1.2/frames/1"], ct.PixelData)
        self.assertEqual(values["1.2/bulk/00431028"], ct[0x00431028].value)
        self.assertEqual({name[:3] for name in values}, {"1.1", "1.2"})

        reply, values = self.parts(f"{STUDY}/series/1.2.3.1", "image/jpeg")  # which only pixel data can be
        self.assertEqual(
            (reply.status_code, list(values)), (206, ["1.1/frames/1", "1.1/frames/2", "1.2/frames/1"])
        )
        self.assertEqual({each[:2] for each in values.values()}, {b"\xff\xd8"})
