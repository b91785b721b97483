"""Small DICOM files and multipart bodies."""

import re
from io import BytesIO

import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian

CT = str(CTImageStorage)
MULTIPART = 'multipart/related; type="application/dicom"; boundary=B'
AS_IMAGE = {  # what makes the pixels of an `instance` an image
    "Rows": 4,
    "Columns": 8,
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
    "SamplesPerPixel": 1,
    "PixelRepresentation": 0,
    "PhotometricInterpretation": "MONOCHROME2",
}


def instance(
    patient="P1", uid="1.2.3.1.1", *, pixels=b"\0\1" * 32, syntax=ExplicitVRLittleEndian, **attributes
):
    data = Dataset()
    data.SOPClassUID, data.SOPInstanceUID = CT, uid
    data.StudyInstanceUID, data.SeriesInstanceUID = "1.2.3", "1.2.3.1"
    if patient is not None:
        data.PatientID = patient
    for keyword, value in attributes.items():
        setattr(data, keyword, value)
    data.add_new("PixelData", "OW", pixels)
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = syntax
    file = BytesIO()
    pydicom.dcmwrite(file, data, enforce_file_format=True)
    return file.getvalue()


def part(payload, headers=b"Content-Type: application/dicom\r\n", boundary=b"B"):
    return b"--%b\r\n%b\r\n%b\r\n" % (boundary, headers, payload)


def multipart(*payloads, boundary=b"B"):
    return b"".join(part(payload, boundary=boundary) for payload in payloads) + b"--%b--\r\n" % boundary


def split(body, boundary):
    """The headers and payload of each part of a whole, strictly written multipart body."""
    first, *parts, last = re.split(rb"\r\n--%b(?=\r\n|--\r\n)" % re.escape(boundary), b"\r\n" + body)
    assert (first, last) == (b"", b"--\r\n"), "not a whole multipart"
    pairs = (chunk.split(b"\r\n\r\n", 1) for chunk in parts)
    return [(headers.strip().decode(), payload) for headers, payload in pairs]
