"""Tone mapping: from a frame's stored values to 8 bits of grey or RGB (PS3.4 N.2)."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xcwado.dicom.display import attributes as tags
from xcwado.dicom.display.attributes import DisplayAttributes, LookupTable, palette, table_in
from xcwado.dicom.display.samples import Array, depth_of, photometric_of
from xcwado.dicom.display.settings import LINEAR, LINEAR_EXACT, SIGMOID, Window, function_named
from xcwado.dicom.pixels.image import Image

Step = Callable[[Array], Array]

_STRIP_PIXELS = 1 << 16  # at a time, since the arithmetic takes many times the room of what is stored
_STRIP_BYTES = 96  # for each pixel: four arrays of three doubles
_YBR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])


class ValueRange(NamedTuple):
    """The least and the greatest of some values, after the modality LUT. By default it holds none."""

    low: float = math.inf
    high: float = -math.inf

    @property
    def window(self) -> Window:
        if self.low >= self.high:  # one value or none, shown as the darkest
            return Window(math.inf, 1, LINEAR_EXACT)
        return Window(self.low / 2 + self.high / 2, self.high - self.low, LINEAR_EXACT)


NO_VALUES = ValueRange()


def memory_to_display(image: Image, colour: bool) -> int:
    """The peak bytes of a frame, its array from `as_array`, and its `display_transform` together."""
    pixels = image.rows * image.columns
    rearranged = 4 * image.frame_bytes if image.subsampled else pixels * (image.bits == 1)
    return (
        image.frame_bytes
        + rearranged
        + pixels * (3 if colour else 1)
        + min(pixels, _STRIP_PIXELS) * _STRIP_BYTES
    )


def display_transform(
    image: Image,
    attributes: DisplayAttributes,
    number: int,
    window: Window | None,
    shared: ValueRange = NO_VALUES,
) -> Step:
    """The function that maps frame `number`, counted from 1, to 8 bits. `window` overrides the file's.

    If there is no window at all, one spans both `shared` and the frame's own values.

    All that is needed from the file is read and checked here, which may raise DamagedFile. The function
    itself neither reads nor refuses.
    """
    photometric = photometric_of(image)
    if photometric.startswith("MONOCHROME"):
        return _grey(image, attributes, number, window, shared)
    if image.samples == 1:
        return partial(_by_strips, partial(_looked_up, palette(attributes, image.signed)), (3,))
    return partial(_by_strips, partial(_colour, photometric, depth_of(image)), (3,))


def lacks_window(image: Image, attributes: DisplayAttributes, number: int) -> bool:
    """Whether the file leaves it to the values of a frame to say how bright they are."""
    if image.bits == 1 or not photometric_of(image).startswith("MONOCHROME"):
        return False
    group = attributes.of_frame(number, tags.FRAME_VOI)
    return not (_own_window(group) or table_in(group.first_item(tags.VOI_LUT), image.signed))


def widened(
    known: ValueRange, image: Image, attributes: DisplayAttributes, number: int
) -> Callable[[Array], ValueRange]:
    """The function that adds the values of frame `number` to `known`. Like a Step, it does not read."""
    modality, _ = _modality(attributes.of_frame(number, tags.TRANSFORMATION), image)
    return partial(_whole_range, known, attributes, modality)


def _by_strips(step: Step, channels: tuple[int, ...], pixels: Array) -> Array:
    result = np.empty(pixels.shape[:2] + channels, np.uint8)
    with np.errstate(all="ignore"):
        for rows in _strips(pixels):
            result[rows] = step(pixels[rows])
    return result


def _strips(pixels: Array) -> Iterator[slice]:
    height = max(1, _STRIP_PIXELS // pixels.shape[1])
    return (slice(top, top + height) for top in range(0, len(pixels), height))


def _looked_up(tables: list[LookupTable], strip: Array) -> Array:
    return np.stack([table.look_up(strip) for table in tables], axis=-1)


def _colour(photometric: str, bits: int, strip: Array) -> Array:
    values: Array = strip * (255 / (2**bits - 1))
    if photometric.startswith("YBR_FULL"):
        values = (values - (0, 128, 128)) @ _YBR_TO_RGB
    elif photometric.startswith("YBR_PARTIAL"):
        values = ((values - (16, 128, 128)) * (255 / 219, 255 / 224, 255 / 224)) @ _YBR_TO_RGB
    return _rounded(values)


def _rounded(levels: Array) -> Array:
    return np.asarray(np.fmin(np.fmax(levels, 0), 255) + 0.5, np.uint8)  # NaN becomes 0


def _grey(
    image: Image, attributes: DisplayAttributes, number: int, window: Window | None, shared: ValueRange
) -> Step:
    transformation = attributes.of_frame(number, tags.TRANSFORMATION)
    group = attributes.of_frame(number, tags.FRAME_VOI)
    modality, signed = _modality(transformation, image)
    table = None if window else table_in(group.first_item(tags.VOI_LUT), signed)
    window = window or _own_window(group)
    if (table or window) and not table_in(transformation.first_item(tags.MODALITY_LUT), image.signed):
        transformation.needed_number(tags.INTERCEPT)  # only a window or a table depends on the intercept
    look_up = table.to_8_bits().look_up if table else None
    inverse = image.photometric == "MONOCHROME1" or attributes.text(tags.PRESENTATION_SHAPE) == "INVERSE"

    def transform(pixels: Array) -> Array:
        # A mask is not stretched, or a full one would look like an empty one.
        extent = np.array([[0, 1]]) if image.bits == 1 else pixels
        voi = look_up or partial(
            _windowed, window or _whole_range(shared, attributes, modality, extent).window
        )
        levels = _by_strips(lambda strip: voi(modality(strip)), (), pixels)
        return np.subtract(255, levels, out=levels) if inverse else levels

    return transform


def _modality(group: DisplayAttributes, image: Image) -> tuple[Step, bool]:
    """The modality LUT or rescale as a function, and whether it can give negative values."""
    if table := table_in(group.first_item(tags.MODALITY_LUT), image.signed):
        return lambda strip: table.look_up(strip).astype(np.float64), False
    slope, intercept = group.needed_number(tags.SLOPE) or 1, group.number(tags.INTERCEPT) or 0
    signed = image.signed or min(slope, intercept) < 0
    return lambda strip: strip.astype(np.float64) * slope + intercept, signed


def _own_window(group: DisplayAttributes) -> Window | None:
    center, width = group.number(tags.CENTER), group.number(tags.WIDTH)
    if center is None or width is None or width <= 0:
        return None
    window = Window(center, width, function_named(group.text(tags.FUNCTION)))
    return window if window.valid else Window(center, width, LINEAR if width >= 1 else LINEAR_EXACT)


def _whole_range(
    known: ValueRange, attributes: DisplayAttributes, modality: Step, pixels: Array
) -> ValueRange:
    """The range of `known` and of a frame together, leaving out Pixel Padding Value."""
    padding, limit = attributes.number(tags.PADDING), attributes.number(tags.PADDING_LIMIT)
    low, high = known
    for rows in _strips(pixels):
        stored = pixels[rows]
        if padding is not None:
            start, end = sorted((padding, padding if limit is None else limit))
            stored = stored[(stored < start) | (stored > end)]
        with np.errstate(all="ignore"):
            values = modality(stored)
        if (values := values[np.isfinite(values)]).size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return ValueRange(low, high)


def _windowed(window: Window, values: Array) -> Array:
    """Apply a window (PS3.3 C.11.2.1.2 and C.11.2.1.3)."""
    center, width, function = window
    if function == SIGMOID:
        return _rounded(255 / (1 + np.exp((center - values) * (4 / width))))
    if function == LINEAR:
        center, width = center - 0.5, width - 1
    return _rounded(((values - center) / width + 0.5) * 255 if width else (values > center) * 255.0)
