"""Multipart bodies of real DICOM: pydicom's CT slice as it is, and blown up to 512 by 512."""

import random
from io import BytesIO
from pathlib import Path

import pydicom

from tests.support.dicom import part

BOUNDARY = b"a7c1f0de-52b9-4c6e-9d34-8e0b6f1a2c57"
CONTENT_TYPE = f'multipart/related; type="application/dicom"; boundary={BOUNDARY.decode()}'
CLOSING = b"--%b--\r\n" % BOUNDARY
_CT = Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm"


def _part(payload):
    return part(
        payload, b"Content-Type: application/dicom\r\nContent-Length: %d\r\n" % len(payload), BOUNDARY
    )


def small_part():
    return _part(_CT.read_bytes())


def slice_part(number=0):
    """Real pixel values, in rows that are shuffled so that no two slices are alike."""
    data = pydicom.dcmread(_CT)
    rows = [data.PixelData[start : start + 256] for start in range(0, len(data.PixelData), 256)]
    data.PixelData = b"".join(random.Random(number).choices(rows, k=2048))
    data.Rows = data.Columns = 512
    data.SOPInstanceUID = data.file_meta.MediaStorageSOPInstanceUID = f"2.999.5.{1000 + number}"
    file = BytesIO()
    data.save_as(file)
    return _part(file.getvalue())


def static_bodies():
    """By the UID of the study under which the origin serves each."""
    return {
        "1": b"".join(map(slice_part, range(500))) + CLOSING,
        "2": slice_part() + CLOSING,
        "3": small_part() + CLOSING,
    }
