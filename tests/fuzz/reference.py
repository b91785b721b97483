"""Comparing what is read of a DICOM file with what pydicom reads.

pydicom guesses its way through much that it cannot read. So it counts as having read a file only if it
reaches the end with no error or warning. A file counts as having one meaning only if its tags are in order.
"""

import warnings
from collections import deque
from io import BytesIO
from itertools import pairwise

import numpy as np
import pydicom
from pydicom.pixels import pixel_array

from tests.fuzz.target import LIMITS, Finding, expect
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.syntaxes import compression_of

_PATIENT = {"00100020": "LO", "00100021": "LO", "00100010": "PN"}
_UNDEFINED_LENGTH = 0xFFFFFFFF


def _is_whole_and_in_order(dataset):
    """Whether no value is cut short, and each top-level tag is greater than the last (PS3.5 7.1)."""
    tags = list(dataset.keys())  # as they stand in the file
    raw = [each for tag in tags if (each := dataset.get_item(tag, keep_deferred=True)).is_raw]
    whole = all(each.length in (_UNDEFINED_LENGTH, len(each.value or b"")) for each in raw)
    return whole and all(one < other for one, other in pairwise(tags))


def _by_pydicom(data, take):
    """What `take` makes of the data set, or None if pydicom cannot read that much."""
    with warnings.catch_warnings(action="error"):
        try:
            dataset = pydicom.dcmread(file := BytesIO(data))
            at_end = not file.read(1)  # it stops at a stray delimiter
            return take(dataset) if at_end and _is_whole_and_in_order(dataset) else None
        except (Finding, KeyboardInterrupt):
            raise
        except BaseException:  # noqa: BLE001 - a panic in a codec written in Rust is no Exception
            return None


def is_in_order(data):
    return bool(_by_pydicom(data, lambda _: True))


def _trimmed(text):
    return "\\".join(value.strip(" \0").rstrip("=") for value in text.split("\\"))


def _patient_of(dataset):
    """Id, issuer and name; None unless each is text."""
    texts = []
    for tag, vr in _PATIENT.items():
        element = dataset.get(int(tag, 16))
        if element is not None and vr != element.VR:
            return None
        values = (
            []
            if element is None or element.is_empty
            else element.value
            if element.VM > 1
            else [element.value]
        )
        texts.append("\\".join(map(str, values)))
    return texts


def _compare_patient(data, ours):
    theirs = _by_pydicom(data, _patient_of)
    ours, theirs = list(map(_trimmed, ours)), list(map(_trimmed, theirs or ()))
    if any(theirs[::2]):  # an issuer alone names no patient
        expect(ours == theirs, f"the patient is {ours}, but pydicom reads {theirs}")


def _is_undamaged(data):
    try:
        deque(DataSetWalk(DataSet(BytesIO(data), LIMITS.dicom_depth)), maxlen=0)
    except DamagedFile:
        return False
    return True


def check_patient(data, patient):
    """To find no patient is to refuse, which only a damaged file excuses."""
    if patient:
        _compare_patient(data, (patient.id, patient.issuer, patient.name))
    elif _is_undamaged(data):
        _compare_patient(data, ("", "", ""))


def check_metadata(data, dataset):
    def text(value):
        if isinstance(value, dict):
            return "=".join(value.get(group, "") for group in ("Alphabetic", "Ideographic", "Phonetic"))
        return str(value or "")

    _compare_patient(data, ["\\".join(map(text, dataset.get(tag, {}).get("Value", ()))) for tag in _PATIENT])


def _samples(image, frame):
    """Pixel by pixel, as unsigned numbers."""
    if image.bits == 1:
        values = np.unpackbits(np.frombuffer(frame, np.uint8), count=image.frame_bits, bitorder="little")
    else:
        values = np.frombuffer(frame, f"<u{image.bits // 8}")
    if values.size < image.rows * image.columns * image.samples:  # Y, Y, Cb and Cr for each two pixels
        return values.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]].ravel()
    return values.reshape(image.samples, -1).T.ravel() if image.planar else values


def _arrays(dataset, image, count):
    if image.bits == 1 and image.frames > 1:  # pydicom cannot pick out a frame that begins inside a byte
        return list(pixel_array(dataset, raw=True)[:count])
    return [pixel_array(dataset, index=index, raw=True) for index in range(count)]


def check_pixels(data, image, frames):
    """Only the bits that are stored count. Lossy JPEG is left out, since no two decoders need agree on it."""
    compression = compression_of(image.syntax)
    if compression.lossy and compression.codec == "jpeg":
        return
    theirs = _by_pydicom(data, lambda dataset: _arrays(dataset, image, len(frames)))
    mask = np.uint64(2 ** min(image.bits_stored, image.bits, 64) - 1)
    for frame, array in zip(frames, theirs, strict=True) if theirs else ():
        expect(array.shape[:2] == (image.rows, image.columns), f"pydicom reads a frame of {array.shape}")
        values = array.astype(array.dtype.newbyteorder("<")).ravel().view(f"<u{array.itemsize}")
        expect(np.array_equal(_samples(image, frame) & mask, values & mask), "pydicom reads other pixels")
