"""Encoding a rendered frame as a JPEG, PNG or GIF file, which holds nothing but its pixels."""

import math
from io import BytesIO

import numpy as np
from PIL import Image, ImageDraw

from xcwado.dicom.display.samples import Array
from xcwado.dicom.display.settings import GIF, JPEG, Layout

_BLURRED_SIZE = (64, 64)  # at 128, the text of an ultrasound screen can still be guessed


def memory_to_encode(columns: int, rows: int, colour: bool, layout: Layout, media_type: str) -> int:
    """The peak bytes of `encode_picture`, with its input. Pillow keeps a colour pixel in four bytes."""
    (width, height), (packed, kept) = layout.size, (3, 4) if colour else (1, 1)
    copies = colour + ((layout.box != (0, 0, columns, rows)) or layout.mirrored or layout.upside_down) * 2
    # Resizing goes across and then down, and then the file may be as large as its pixels.
    temporary = max(width * rows * kept, width * height * packed)
    if media_type == GIF:  # choosing colours takes a copy of the pixels, and four bytes for each one's index
        temporary = max(temporary, width * height * (10 if colour else 3))
    return columns * rows * (packed + kept * copies) + width * height * kept + temporary


def encode_picture(levels: Array, layout: Layout, media_type: str, quality: int) -> bytes:
    """Crop, flip and scale an array of 8-bit grey or RGB, and encode it. `quality` is only for JPEG."""
    image = Image.fromarray(levels)
    left, top, right, bottom = layout.box
    if layout.box != (0, 0, *image.size):  # so that no pixel outside the region has a share in the result
        x, y = math.floor(left), math.floor(top)
        image = image.crop((x, y, math.ceil(right), math.ceil(bottom)))
        left, top, right, bottom = left - x, top - y, right - x, bottom - y
    if layout.mirrored:  # before it is enlarged, while a copy costs little
        image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        left, right = image.width - right, image.width - left
    if layout.upside_down:
        image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        top, bottom = image.height - bottom, image.height - top
    # Sharper filters ring, which would add edges to the image.
    image = image.resize(layout.size, Image.Resampling.BILINEAR, (left, top, right, bottom))
    if layout.blurred:  # by way of a smaller picture, since a filter could be undone
        image.thumbnail(_BLURRED_SIZE, Image.Resampling.BILINEAR)
        image = image.resize(layout.size, Image.Resampling.BILINEAR)
    file = BytesIO()
    if media_type == JPEG:
        image.save(file, "JPEG", quality=quality, subsampling=0)  # colour can be one pixel wide
    elif media_type == GIF:
        # All 256 greys fit. Dithering would add a texture that the image does not have.
        indexed = image if image.mode == "L" else image.quantize(dither=Image.Dither.NONE)
        indexed.save(file, "GIF", optimize=False, interlace=False)
    else:
        image.save(file, "PNG", compress_level=3)
    return file.getvalue()


def placeholder(side: int) -> Array:
    """The grey levels of an icon that nobody could take for an image: a crossed frame on a light ground."""
    image = Image.new("L", (side, side), 224)
    low, high, width = side // 4, side - 1 - side // 4, max(1, side // 32)
    draw = ImageDraw.Draw(image)
    draw.rectangle((low, low, high, high), outline=96, width=width)
    draw.line((low, low, high, high), 96, width)
    draw.line((low, high, high, low), 96, width)
    return np.asarray(image)
