"""Synthetic studies, each with patients of its own, so that a record of the wrong one shows."""

import random
import struct
from functools import cache
from io import BytesIO
from typing import NamedTuple

import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import (
    ExplicitVRLittleEndian,
    KeyObjectSelectionDocumentStorage,
    MultiFrameGrayscaleByteSecondaryCaptureImageStorage,
)

from tests.support import dicom

STUDIES = 200
SIDE = 128  # of every frame: a thumbnail's default size, so that a picture has the frame's own pixels
FRAME_BYTES = SIDE * SIDE

_IMAGE = {
    "SOPClassUID": MultiFrameGrayscaleByteSecondaryCaptureImageStorage,
    "SpecificCharacterSet": "ISO_IR 192",
    "Modality": "OT",
    "BurnedInAnnotation": "NO",  # or its thumbnail would be an icon
    "Rows": SIDE,
    "Columns": SIDE,
    "SamplesPerPixel": 1,
    "PhotometricInterpretation": "MONOCHROME2",
    "BitsAllocated": 8,
    "BitsStored": 8,
    "HighBit": 7,
    "PixelRepresentation": 0,
    "WindowCenter": 128,  # this window changes no value
    "WindowWidth": 256,
}


def _dataset(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


class Patient(NamedTuple):
    id: str
    name: str
    issuer: str = ""
    universal_id: str = ""

    @property
    def identifier(self):
        """As an audit record must have it."""
        authority = self.issuer + (f"&{self.universal_id}&ISO" if self.universal_id else "")
        return f"{self.id}^^^{authority}" if authority else self.id

    @property
    def attributes(self):
        attributes = {"PatientID": self.id, "PatientName": self.name}
        if self.issuer:
            attributes["IssuerOfPatientID"] = self.issuer
        if self.universal_id:
            qualifiers = _dataset(UniversalEntityID=self.universal_id, UniversalEntityIDType="ISO")
            attributes["IssuerOfPatientIDQualifiersSequence"] = [qualifiers]
        return attributes


class Instance(NamedTuple):
    study: str
    series: str
    uid: str
    patient: Patient
    frames: int
    file: bytes

    @property
    def path(self):
        return f"/studies/{self.study}/series/{self.series}/instances/{self.uid}"

    @property
    def pixels(self):
        return self.file[-self.frames * FRAME_BYTES :]

    def frame(self, number):
        start = len(self.file) - (self.frames - number + 1) * FRAME_BYTES
        return self.file[start : start + FRAME_BYTES]

    @property
    def first_mark(self):
        """The first bytes of the file that tell it from any other: its Media Storage SOP Instance UID."""
        value = self.uid.encode() + b"\0" * (len(self.uid) % 2)
        return struct.pack("<HH2sH", 2, 3, b"UI", len(value)) + value


class Study(NamedTuple):
    uid: str
    instances: tuple[Instance, ...]

    @property
    def patients(self):
        return patients_of(self.instances)

    def within(self, series="", instance=""):
        return [i for i in self.instances if series in ("", i.series) and instance in ("", i.uid)]


def patients_of(instances):
    """Their identifiers, each once."""
    return tuple(dict.fromkeys(instance.patient.identifier for instance in instances))


def _patients(number):
    """One study in four has two, and in half of those only the issuer's qualifiers tell them apart."""
    issuer, universal_id = (("", ""), ("HOSPITAL", ""), ("HOSPITAL", "2.999.8.1"))[number % 3]
    family = "Müller" if number % 5 == 3 else "Miller"
    first = Patient(f"PATIENT-{number:04}-A", f"{family}^A{number}", issuer, universal_id)
    if number % 8 == 7:
        return [first, first._replace(id=f"PATIENT-{number:04}-B", name=f"{family}^B{number}")]
    if number % 8 == 0:
        return [first._replace(universal_id=f"2.999.8.{n}") for n in (1, 2)]
    return [first]


@cache
def study(number):
    """It has one series or two. Every fiftieth is more than the sockets on the way can hold."""
    generator, patients = random.Random(number), _patients(number)
    uid, large = f"2.999.77.{number}", number % 50 == 49
    count = 24 if large else generator.randint(2, 5)
    instances = []
    for n in range(count):
        series = f"{uid}.{1 if n < max(2, count // 2) else 2}"
        patient, frames = patients[n % len(patients)], 32 if large else generator.choice((1, 2, 8))
        file = dicom.instance(
            None,
            f"{series}.{n}",
            pixels=generator.randbytes(frames * FRAME_BYTES),
            StudyInstanceUID=uid,
            SeriesInstanceUID=series,
            InstanceNumber=n + 1,
            NumberOfFrames=frames,
            **patient.attributes,
            **_IMAGE,
        )
        instances.append(Instance(uid, series, f"{series}.{n}", patient, frames, file))
    return Study(uid, tuple(instances))


def numbered(uid):
    """The study with this UID, or None if there is no such study."""
    root, _, number = uid.rpartition(".")
    return study(int(number)) if root == "2.999.77" and number.isdigit() and int(number) < STUDIES else None


def manifest(listed, location):
    """A Key Object Selection document that lists a whole study at one Retrieve Location UID."""
    series = [
        _dataset(
            SeriesInstanceUID=uid,
            RetrieveLocationUID=location,
            ReferencedSOPSequence=[
                _dataset(ReferencedSOPClassUID=_IMAGE["SOPClassUID"], ReferencedSOPInstanceUID=instance.uid)
                for instance in listed.within(uid)
            ],
        )
        for uid in dict.fromkeys(instance.series for instance in listed.instances)
    ]
    document = _dataset(
        SOPClassUID=KeyObjectSelectionDocumentStorage,
        SOPInstanceUID=f"{listed.uid}.9.1",
        SeriesInstanceUID=f"{listed.uid}.9",
        StudyInstanceUID=listed.uid,
        PatientID=listed.instances[0].patient.id,
        ContentSequence=[_dataset(RelationshipType="CONTAINS", ValueType="IMAGE")],
        CurrentRequestedProcedureEvidenceSequence=[
            _dataset(StudyInstanceUID=listed.uid, ReferencedSeriesSequence=series)
        ],
    )
    document.file_meta = FileMetaDataset()
    document.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    pydicom.dcmwrite(file := BytesIO(), document, enforce_file_format=True)
    return file.getvalue()
