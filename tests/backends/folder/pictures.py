"""Images with known pixels, and what a folder makes of them."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pydicom
from PIL import Image
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.filereader import read_file_meta_info
from pydicom.uid import CTImageStorage, ExplicitVRBigEndian, ExplicitVRLittleEndian

from tests.support.case import GatewayCase
from xcwado.backends.folder.representations import rendered
from xcwado.backends.folder.representations.base import RepresentationRequest
from xcwado.backends.folder.stored import FileVersion, StoredInstance
from xcwado.config.settings import Limits
from xcwado.dicomweb.media import preferences
from xcwado.dicomweb.uri import parse_resource

SAMPLES = Path(pydicom.__file__).with_name("data") / "test_files"
PNG = "Accept: image/png"
SERIES = "/studies/1/series/2"
ONE = f"{SERIES}/instances/1.1"
RAMP = [[[0, 100, 200, 300, 400]]]


def item(**attributes):
    """A value may be a (VR, value) tuple."""
    data = Dataset()
    for keyword, value in attributes.items():
        if isinstance(value, tuple):
            data.add_new(keyword, *value)
        else:
            setattr(data, keyword, value)
    return data


def image(frames, dtype="<u2", uid="1.1", syntax=ExplicitVRLittleEndian, **attributes):
    """A file. `frames` is frames by rows by columns, and for colour by samples."""
    frames = np.array(frames, dtype)
    bits, kind = 8 * frames.itemsize, frames.dtype.kind
    element = {32: "FloatPixelData", 64: "DoubleFloatPixelData"}[bits] if kind == "f" else "PixelData"
    vr = {32: "OF", 64: "OD"}[bits] if kind == "f" else "OB" if bits == 8 else "OW"
    defaults = {
        "SOPClassUID": CTImageStorage,
        "SOPInstanceUID": uid,
        "StudyInstanceUID": "1",
        "SeriesInstanceUID": "2",
        "PatientID": "P1",
        "NumberOfFrames": len(frames),
        "Rows": frames.shape[1],
        "Columns": frames.shape[2],
        "SamplesPerPixel": 3 if frames.ndim == 4 else 1,
        "PhotometricInterpretation": "RGB" if frames.ndim == 4 else "MONOCHROME2",
        "BitsAllocated": bits,
        element: (vr, frames.tobytes()),
    }
    if kind != "f":
        defaults |= {"BitsStored": bits, "HighBit": bits - 1, "PixelRepresentation": int(kind == "i")}
    if frames.ndim == 4:
        defaults["PlanarConfiguration"] = 0
    data = item(**{key: value for key, value in (defaults | attributes).items() if value is not None})
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = syntax
    file = BytesIO()
    pydicom.dcmwrite(file, data, enforce_file_format=True, little_endian=syntax != ExplicitVRBigEndian)
    return file.getvalue()


def levels(picture):
    return np.asarray(Image.open(BytesIO(picture))).astype(int)


def rendered_sample(path):
    """With no index, since many samples share their UIDs."""
    syntax = read_file_meta_info(path).TransferSyntaxUID
    instance = StoredInstance(path, FileVersion.of(path.stat()), "1", "2", "1.1", "", syntax, None)
    resource, accept = parse_resource(f"{ONE}/rendered"), preferences([b"image/png"])
    return levels(
        b"".join(
            rendered.represent(RepresentationRequest(resource, {}, accept, {}, [instance], Limits())).pieces
        )
    )


class RenderingCase(GatewayCase):
    def serve(self, *files, **limits):
        (self.folder / "images").mkdir()
        for number, content in enumerate(files):
            (self.folder / "images" / str(number)).write_bytes(content)
        self.node = self.gateway({"folder": "images"}, dicomweb={}, **({"limits": limits} if limits else {}))

    def get(self, path, *lines):
        return self.node.get(f"/wado{path}", *lines, role="dicomweb")

    async def picture(self, path):
        reply = await self.get(path, PNG)
        self.assertEqual((reply.status, reply.headers["Content-Type"]), (200, "image/png"), reply.body[:200])
        return levels(reply.body)
