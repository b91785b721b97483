"""The stored values of an uncompressed frame, as an array (PS3.5 8.1.1, PS3.3 C.7.6.3.1)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels import decoding
from xcwado.dicom.pixels.image import Image
from xcwado.dicom.syntaxes import compression_of
from xcwado.dicom.tags import PIXEL_DATA

Array = NDArray[Any]

_SAMPLED_FRAMES = 8
_STRIP = 1 << 16  # samples


class BitAlignment:
    """The position of an instance's values within their samples: at the low end, or where High Bit says.

    Writers often give a High Bit that is too high. It is trusted unless the instance has bits below its range
    and none above Bits Stored. Before calling `values`, pass each of the `deciding_frames` to `note`. They
    are the same whichever frame is to be shown, so all frames are read alike.
    """

    def __init__(self, image: Image) -> None:
        self._image = image
        header = image.storage.header
        width = header.precision if header else image.bits
        raised = image.pixels.tag == PIXEL_DATA and image.bits_stored <= image.high_bit < width
        self._shift = image.high_bit + 1 - image.bits_stored if raised else 0  # as labelled
        self._bits_above = self._bits_below = False

    def deciding_frames(self) -> Iterator[int]:
        """Yield the indexes of frames to `note`: a few spread evenly, then others until one decides."""
        last = self._image.frames - 1
        sampled = sorted({last * n // (_SAMPLED_FRAMES - 1) for n in range(_SAMPLED_FRAMES)})
        for index in sampled:
            if not self._shift or self._bits_above:
                return
            yield index
        for index in range(last):
            if self._bits_above or self._bits_below:
                return
            if index not in sampled:
                yield index

    def note(self, frame: bytearray) -> None:
        """Record which bits an uncompressed frame uses."""
        samples = _samples(self._image, frame)
        self._bits_above |= _has_bits_above(self._image, samples)
        self._bits_below |= bool(int(np.bitwise_or.reduce(samples)) % (1 << self._shift))

    def values(self, frame: bytearray) -> Array:
        """The values of a frame of integers, computed in place. Raises DamagedFile if bits would be lost."""
        image = self._image
        samples = _samples(image, frame)
        if (spare := image.bits - image.bits_stored) <= 0:
            return samples
        shift = 0 if self._bits_below and not self._bits_above else self._shift
        if not shift and (self._shift or image.storage.header) and _has_bits_above(image, samples):
            if self._shift:
                raise DamagedFile("its frames disagree on which bits are stored")
            if not _may_be_overlaid(image, samples):
                raise DamagedFile("a compressed frame has more bits than are said to be stored")
        # The other bits may hold an overlay, or anything.
        samples <<= spare - shift
        samples >>= spare
        return samples


def _samples(image: Image, frame: bytearray) -> Array:
    return np.frombuffer(frame, f"<{'i' if image.signed and image.samples == 1 else 'u'}{image.bits // 8}")


def _has_bits_above(image: Image, samples: Array) -> bool:
    """Whether any sample needs more than Bits Stored. Negative ones may be sign-extended or not."""
    least, most, count = int(samples.min()), int(samples.max()), 1 << image.bits_stored
    return most >= count if least >= 0 else least < -count // 2 or most >= count // 2


def _may_be_overlaid(image: Image, samples: Array) -> bool:
    """Whether a compressed frame's bits above Bits Stored may be an overlay, and no part of the values."""
    compression = compression_of(image.syntax)
    # No overlay survives loss, and JPEG 2000 is the authority on its own precision (PS3.5 8.2.4).
    if compression.lossy or (compression.codec == "jpeg-2000" and not image.signed):
        return False
    # Bits that belong to the values change by a carry, where the lower bits wrap round.
    count, step = 1 << image.bits_stored, 1 if image.planar else image.samples
    changes = carries = 0
    for at in range(0, samples.size, _STRIP):
        strip = samples[at : at + _STRIP + step].astype(np.int64)
        changed = strip[step:] // count != strip[:-step] // count
        changes += int(changed.sum())
        carries += int((abs(strip[step:] - strip[:-step])[changed] < count // 2).sum())
    return 2 * carries <= changes


_SAMPLES = dict.fromkeys(["MONOCHROME1", "MONOCHROME2", "PALETTE COLOR"], 1)
_SAMPLES |= dict.fromkeys(["RGB", "YBR_FULL", "YBR_FULL_422", "YBR_PARTIAL_422"], 3)


def photometric_of(image: Image) -> str:
    """The photometric interpretation of the frames once they are uncompressed."""
    return decoding.decoded_photometric(image) if image.encapsulated else image.photometric


def depth_of(image: Image) -> int:
    """The number of significant bits in a sample."""
    header = image.storage.header
    return min(image.bits_stored, image.bits, header.precision if header else image.bits)


def why_cannot_render(image: Image, frame_bytes: int) -> str:
    """Why the image cannot be rendered, in words for the caller; empty if it can."""
    if image.encapsulated and (reason := decoding.why_cannot_decode(image, frame_bytes)):
        return reason
    widths = (1, 8, 16, 32, 64) if image.pixels.tag == PIXEL_DATA else (32, 64)
    if not image.frame_bits or image.bits not in widths:
        return "its pixel data is not described well enough to render"
    if _SAMPLES.get(photometric_of(image)) != image.samples:
        return "the source cannot render its photometric interpretation"
    if not image.encapsulated and image.photometric.endswith("_422") and not image.subsampled:
        return "its pixel data is not subsampled as its label says, which leaves its colours in doubt"
    return decoding.FRAME_TOO_LARGE if image.unpacked_bytes > frame_bytes else ""


def as_array(image: Image, frame: bytearray, alignment: BitAlignment) -> Array:
    """An uncompressed frame as an array of rows by columns, and for colour by samples.

    The image must have passed `why_cannot_render`. `frame` may be overwritten. Raises DamagedFile.
    """
    values, shape = _values(image, frame, alignment), (image.rows, image.columns)
    if image.samples == 1:
        return values.reshape(shape)
    if values.size < 3 * image.rows * image.columns:  # Y, Y, Cb and Cr for each two pixels
        values = np.resize(values, (-(-values.size // 4), 4))[:, [0, 2, 3, 1, 2, 3]]
        return values.reshape(-1, 3)[: image.rows * image.columns].reshape(*shape, 3)
    return values.reshape(3, *shape).transpose(1, 2, 0) if image.planar else values.reshape(*shape, 3)


def _values(image: Image, frame: bytearray, alignment: BitAlignment) -> Array:
    if image.bits == 1:
        return np.unpackbits(np.frombuffer(frame, np.uint8), count=image.frame_bits, bitorder="little")
    if image.pixels.tag != PIXEL_DATA:
        return np.frombuffer(frame, f"<f{image.bits // 8}")
    return alignment.values(frame)
