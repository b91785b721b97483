"""From the stored values of a frame to 8 bits of grey or RGB for a display (PS3.4 N.2)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from xcwado.dicomweb.dataset.image import Image
from xcwado.dicomweb.display import attributes as tags
from xcwado.dicomweb.display.attributes import Attributes
from xcwado.dicomweb.display.samples import Array, depth_of, photometric_of
from xcwado.dicomweb.display.tables import Table, palette, table_in
from xcwado.dicomweb.rendering import LINEAR, LINEAR_EXACT, SIGMOID, Window, function_named

Step = Callable[[Array], Array]

_STRIP_PIXELS = 1 << 16  # at a time, since the arithmetic takes many times the room of what is stored
_STRIP_BYTES = 96  # for each pixel: four arrays of three doubles
_YBR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])


def memory_to_display(image: Image, colour: bool) -> int:
    """The most that the stored values, their arrangement and `displayed` take together."""
    pixels = image.rows * image.columns
    rearranged = 4 * image.frame_bytes if image.halved else pixels * (image.bits == 1)
    return (
        image.frame_bytes
        + rearranged
        + pixels * (3 if colour else 1)
        + min(pixels, _STRIP_PIXELS) * _STRIP_BYTES
    )


def displayed(
    image: Image, pixels: Array, attributes: Attributes, number: int, window: Window | None
) -> Array:
    """`pixels` are those of the frame with this `number`, which counts from 1."""
    step: Step
    photometric = photometric_of(image)
    grey = photometric.startswith("MONOCHROME")
    result = np.empty(pixels.shape if grey else (*pixels.shape[:2], 3), np.uint8)
    with np.errstate(all="ignore"):
        if grey:
            step = _grey(image, pixels, attributes, number, window)
        elif image.samples == 1:
            step = partial(_looked_up, palette(attributes, image.signed))
        else:
            step = partial(_colour, photometric, depth_of(image))
        for rows in _strips(pixels):
            result[rows] = step(pixels[rows])
    return result


def _strips(pixels: Array) -> Iterator[slice]:
    height = max(1, _STRIP_PIXELS // pixels.shape[1])
    return (slice(top, top + height) for top in range(0, len(pixels), height))


def _looked_up(tables: list[Table], strip: Array) -> Array:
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


def _grey(image: Image, pixels: Array, attributes: Attributes, number: int, window: Window | None) -> Step:
    modality, signed = _modality(attributes.of_frame(number, tags.TRANSFORMATION), image)
    holder = attributes.of_frame(number, tags.FRAME_VOI)
    voi: Step
    if window is None and (table := table_in(holder.first_item(tags.VOI_LUT), signed)):
        voi = table.to_8_bits().look_up
    else:
        # A mask is not stretched, or a full one would look like an empty one.
        shown = np.array([[0, 1]]) if image.bits == 1 else pixels
        voi = partial(_windowed, window or _own_window(holder) or _whole_range(shown, attributes, modality))
    inverse = image.photometric == "MONOCHROME1" or attributes.text(tags.PRESENTATION_SHAPE) == "INVERSE"
    return lambda strip: 255 - voi(modality(strip)) if inverse else voi(modality(strip))


def _modality(holder: Attributes, image: Image) -> tuple[Step, bool]:
    """The step, and whether it can give negative values."""
    if table := table_in(holder.first_item(tags.MODALITY_LUT), image.signed):
        return lambda strip: table.look_up(strip).astype(np.float64), False
    slope, intercept = holder.needed_number(tags.SLOPE) or 1, holder.needed_number(tags.INTERCEPT) or 0
    signed = image.signed or min(slope, intercept) < 0
    return lambda strip: strip.astype(np.float64) * slope + intercept, signed


def _own_window(holder: Attributes) -> Window | None:
    center, width = holder.number(tags.CENTER), holder.number(tags.WIDTH)
    if center is None or width is None or width <= 0:
        return None
    window = Window(center, width, function_named(holder.text(tags.FUNCTION)))
    return window if window.valid else Window(center, width, LINEAR if width >= 1 else LINEAR_EXACT)


def _whole_range(pixels: Array, attributes: Attributes, modality: Step) -> Window:
    """From the least value to the greatest, without the padding."""
    padding, limit = attributes.number(tags.PADDING), attributes.number(tags.PADDING_LIMIT)
    low, high = math.inf, -math.inf
    for rows in _strips(pixels):
        stored = pixels[rows]
        if padding is not None:
            start, end = sorted((padding, padding if limit is None else limit))
            stored = stored[(stored < start) | (stored > end)]
        values = modality(stored)
        if (values := values[np.isfinite(values)]).size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    if low >= high:  # one value or none, shown as the darkest
        return Window(math.inf, 1, LINEAR_EXACT)
    return Window(low / 2 + high / 2, high - low, LINEAR_EXACT)


def _windowed(window: Window, values: Array) -> Array:
    """PS3.3 C.11.2.1.2 and C.11.2.1.3."""
    center, width, function = window
    if function == SIGMOID:
        return _rounded(255 / (1 + np.exp((center - values) * (4 / width))))
    if function == LINEAR:
        center, width = center - 0.5, width - 1
    return _rounded(((values - center) / width + 0.5) * 255 if width else (values > center) * 255.0)
