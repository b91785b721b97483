"""The stored values of a frame as an array (PS3.5 8.1.1, PS3.3 C.7.6.3.1)."""

import numpy as np

from xcwado.dicom.dataset.reader import PIXEL_DATA
from xcwado.dicom.display.stored_bits import Alignment, Array
from xcwado.dicom.pixels import decoding
from xcwado.dicom.pixels.image import Image

_SAMPLES = dict.fromkeys(["MONOCHROME1", "MONOCHROME2", "PALETTE COLOR"], 1)
_SAMPLES |= dict.fromkeys(["RGB", "YBR_FULL", "YBR_FULL_422", "YBR_PARTIAL_422"], 3)


def photometric_of(image: Image) -> str:
    return decoding.decoded_photometric(image) if image.encapsulated else image.photometric


def depth_of(image: Image) -> int:
    """How many bits of a sample count."""
    header = image.storage.header
    return min(image.bits_stored, image.bits, header.precision if header else image.bits)


def obstacle(image: Image, frame_bytes: int) -> str:
    """Why it cannot be rendered, in words for the caller; empty if it can."""
    if image.encapsulated and (reason := decoding.obstacle(image, frame_bytes)):
        return reason
    widths = (1, 8, 16, 32, 64) if image.pixels.tag == PIXEL_DATA else (32, 64)
    if not image.frame_bits or image.bits not in widths:
        return "its pixel data is not described well enough to render"
    if _SAMPLES.get(photometric_of(image)) != image.samples:
        return "the source cannot render its photometric interpretation"
    if not image.encapsulated and image.photometric.endswith("_422") and not image.halved:
        return "its pixel data is not subsampled as its label says, which leaves its colours in doubt"
    return decoding.FRAME_TOO_LARGE if image.unpacked_bytes > frame_bytes else ""


def as_array(image: Image, plain: bytearray, alignment: Alignment) -> Array:
    """Rows by columns, and for colour by samples. There must be no `obstacle`. Raises Damaged."""
    values, shape = _values(image, plain, alignment), (image.rows, image.columns)
    if image.samples == 1:
        return values.reshape(shape)
    if values.size < 3 * image.rows * image.columns:  # Y, Y, Cb and Cr for each two pixels
        values = np.resize(values, (-(-values.size // 4), 4))[:, [0, 2, 3, 1, 2, 3]]
        return values.reshape(-1, 3)[: image.rows * image.columns].reshape(*shape, 3)
    return values.reshape(3, *shape).transpose(1, 2, 0) if image.planar else values.reshape(*shape, 3)


def _values(image: Image, plain: bytearray, alignment: Alignment) -> Array:
    if image.bits == 1:
        return np.unpackbits(np.frombuffer(plain, np.uint8), count=image.frame_bits, bitorder="little")
    if image.pixels.tag != PIXEL_DATA:
        return np.frombuffer(plain, f"<f{image.bits // 8}")
    return alignment.values(plain)
