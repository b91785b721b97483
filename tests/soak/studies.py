"""Synthetic studies, each with patients of its own, so that a record of the wrong one shows."""

import random
from functools import cache
from typing import NamedTuple

from tests.support.dicom import instance, multipart

BOUNDARY = b"soak-7f3a9c1e5b"
CONTENT_TYPE = f'multipart/related; type="application/dicom"; boundary={BOUNDARY.decode()}'
CLOSING = b"\r\n--%b--" % BOUNDARY


class Study(NamedTuple):
    uid: str
    patients: tuple[str, ...]
    payloads: tuple[bytes, ...]
    body: bytes

    def instances_of(self, patient):
        return sum(patient.encode() in payload[:1000] for payload in self.payloads)


@cache
def study(number):
    """Every tenth has two patients, and every fiftieth is more than the sockets on the way can hold."""
    generator = random.Random(number)
    uid = f"2.999.77.{number}"
    patients = tuple(f"PATIENT-{number:04}-{letter}" for letter in ("AB" if number % 10 == 0 else "A"))
    large = number % 50 == 49
    payloads = tuple(
        instance(
            patients[n % len(patients)],
            f"{uid}.{n}",
            pixels=generator.randbytes(526_000 if large else generator.choice((2_000, 40_000, 130_000))),
            StudyInstanceUID=uid,
        )
        for n in range(24 if large else generator.randint(2, 5))
    )
    return Study(uid, patients, payloads, multipart(*payloads, boundary=BOUNDARY))
