"""Bodies of real DICOM: pydicom's CT slice as it is, blown up to 512 by 512, and as metadata and frames."""

import json
import random
import re
from io import BytesIO
from pathlib import Path

import pydicom

from tests.support.dicom import part

BOUNDARY = b"a7c1f0de-52b9-4c6e-9d34-8e0b6f1a2c57"
CONTENT_TYPE = f'multipart/related; type="application/dicom"; boundary={BOUNDARY.decode()}'
FRAMES_TYPE = CONTENT_TYPE.replace("application/dicom", "application/octet-stream")
JSON_TYPE = "application/dicom+json"
ARCHIVE = "https://archive.test/dicom-web"  # what the origin's links begin with
CLOSING = b"--%b--\r\n" % BOUNDARY
_CT = Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm"


def dicom_part(payload):
    return part(
        payload, b"Content-Type: application/dicom\r\nContent-Length: %d\r\n" % len(payload), BOUNDARY
    )


def small_part():
    return dicom_part(_CT.read_bytes())


def _pixels(data, number):
    """Real pixel values, in rows that are shuffled so that no two slices are alike."""
    rows = [data.PixelData[start : start + 256] for start in range(0, len(data.PixelData), 256)]
    return b"".join(random.Random(number).choices(rows, k=2048))


def slice_file(number):
    data = pydicom.dcmread(_CT)
    data.PixelData = _pixels(data, number)
    data.Rows = data.Columns = 512
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = f"2.999.5.{1000 + number}"
    file = BytesIO()
    data.save_as(file)
    return file.getvalue()


def slice_part(number=0):
    return dicom_part(slice_file(number))


def _instance(study, number):
    return f"{study}/series/{study}.1/instances/{study}.1.{number}"


def metadata(study, numbers):
    """The CT slice's whole header in DICOM JSON, for each of these instances."""
    data = pydicom.dcmread(_CT)
    data.StudyInstanceUID, data.SeriesInstanceUID = study, f"{study}.1"
    data.SOPInstanceUID = model_uid = f"{study}.1.999999"
    data.Rows = data.Columns = 512
    link = f"{ARCHIVE}/studies/{_instance(study, 999999)}/bulk"
    model = data.to_json_dict(256, lambda element: f"{link}/{element.tag:08x}")
    one = json.dumps(model, separators=(",", ":"))
    return f"[{','.join(one.replace(model_uid, f'{study}.1.{n}') for n in numbers)}]".encode()


def frames(study, count):
    """The one frame of each of `count` instances, by path, with its absolute address as Orthanc gives it."""
    data, found = pydicom.dcmread(_CT), {}
    for number in range(count):
        path, pixels = f"{_instance(study, number)}/frames/1", _pixels(data, number)
        headers = (
            "Content-Type: application/octet-stream; transfer-syntax=1.2.840.10008.1.2.1\r\n"
            f"Content-Length: {len(pixels)}\r\nContent-Location: {ARCHIVE}/studies/{path}\r\n"
        )
        found[path] = part(pixels, headers.encode(), BOUNDARY) + CLOSING
    return found


def look_ups(paths):
    """For each frame, the metadata that a gateway may ask for to learn the patient."""
    found = (re.match(r"(([^/]+)/.*\.(\d+))/frames/", path) for path in paths)
    return {f"{match[1]}/metadata": metadata(match[2], [match[3]]) for match in found if match}
