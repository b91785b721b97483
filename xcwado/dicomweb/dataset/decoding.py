"""Decompressing one frame into the layout that its data set declares.

The codecs are optional, and are called directly with bytes and numbers: pydicom's wrappers log and warn with
text from the file, and decode whatever size a codestream claims.
"""

import zlib
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from xcwado.dicomweb.dataset.codestream import JPEG_2000_START, Codestream, jpeg_2000_header, jpeg_header
from xcwado.dicomweb.dataset.image import Image
from xcwado.dicomweb.dataset.source import Damaged
from xcwado.dicomweb.syntaxes import compression_of
from xcwado.refusal import Refusal

_MODULES = {"jpeg-ls": "jpeg_ls", "jpeg-2000": "openjpeg", "rle": "rle"}
_WITHOUT_LIBRARY = ("none", "deflate")
_COLOURS = {"YBR_ICT": "RGB", "YBR_RCT": "RGB", "YBR_FULL_422": "YBR_FULL", "YBR_PARTIAL_422": "YBR_FULL"}


def installed(module: str) -> bool:
    return find_spec(module) is not None


def _missing(extra: str) -> str:
    return f"the source lacks a codec, which its operator can add by installing xcwado[{extra}]"


def obstacle(image: Image, frame_bytes: int) -> str:
    """Why encapsulated pixel data cannot be decoded, in words for the caller; empty if it can."""
    compression = compression_of(image.syntax)
    if not compression.codec:
        return "the source cannot decode the transfer syntax in which it is stored"
    if not image.frame_bits or image.bits not in (1, 8, 16, 32, 64):
        return "its pixel data is not described well enough to decode"
    if image.frame_bits % 8 and image.frames > 1:
        return "the source cannot decode 1-bit frames that end inside a byte"
    if image.rows * image.columns * image.samples * -(-image.bits // 8) > frame_bytes:
        return "a decoded frame would be larger than the source's limit, frame_bytes"
    if compression.codec in _WITHOUT_LIBRARY:
        return ""
    if compression.codec != "jpeg":
        needed, extra = _MODULES[compression.codec], "images"
    elif compression.lossy and image.bits_stored <= 8:
        needed, extra = "PIL", "images"
    else:
        needed, extra = "libjpeg", "jpeg"
    return "" if installed(needed) and installed("numpy") else _missing(extra)


def decoded_photometric(image: Image) -> str:
    """Lossy JPEG becomes RGB. Elsewhere only the codec's own transform is undone."""
    compression = compression_of(image.syntax)
    if compression.codec == "jpeg" and compression.lossy and image.samples == 3:
        return "RGB"
    return _COLOURS.get(image.photometric, image.photometric)


def decode(image: Image, data: bytes) -> bytes:
    """`image.frame_bytes` bytes, little endian, by plane if `image.planar`. There must be no `obstacle`."""
    try:
        plain = _decode(image, data)
    except (Refusal, ImportError, MemoryError):
        raise
    except BaseException as error:  # noqa: BLE001 - a panic in a codec written in Rust is no Exception
        raise Damaged(f"a frame cannot be decoded ({type(error).__name__})") from None
    if len(plain) != image.frame_bytes:
        raise Damaged("a frame does not decode to the size that is declared")
    return plain


def _decode(image: Image, data: bytes) -> bytes:
    match compression_of(image.syntax).codec:
        case "none":
            return data[: image.frame_bytes]
        case "deflate":
            return zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, image.frame_bytes)
        case "rle":
            size = {"rows": image.rows, "columns": image.columns, "bits_allocated": image.bits}
            plain = import_module("rle").decode_pixel_data(data, version=2, **size)
            return _arranged(image, plain, image.bits, by_plane=True)
        case "jpeg-ls":
            header = _checked(image, jpeg_header(data))
            plain, facts = import_module("jpeg_ls").decode_buffer(data)
            return _arranged(image, plain, header.precision, by_plane=facts["interleave_mode"] == 0)
        case "jpeg-2000":
            data = data[max(data.find(JPEG_2000_START), 0) :]  # some writers leave the JP2 boxes on
            header = _checked(image, jpeg_2000_header(data))
            plain = import_module("openjpeg").decode_pixel_data(data, version=2)
            return _arranged(image, plain, header.precision)
        case _:
            header = _checked(image, jpeg_header(data))
            return _arranged(image, _jpeg(image, header, data), header.precision)


def _checked(image: Image, header: Codestream) -> Codestream:
    if header[:3] != (image.rows, image.columns, image.samples):
        raise Damaged("a compressed frame is not of the size that is declared")
    if header.precision > max(image.bits, 8):
        raise Damaged("a compressed frame has more bits than are allocated")
    return header


def _jpeg(image: Image, header: Codestream, data: bytes) -> Any:
    ycbcr = image.photometric.startswith("YBR") if header.ycbcr is None else header.ycbcr
    to_rgb = ycbcr and image.samples == 3 and compression_of(image.syntax).lossy
    if header.common and image.samples in (1, 3) and installed("PIL"):
        mode = "RGB" if image.samples == 3 else "L"
        size, stored = (image.columns, image.rows), "YCbCr" if to_rgb else mode
        return import_module("PIL.Image").frombytes(mode, size, data, "jpeg", mode, stored).tobytes()
    if not installed("libjpeg"):
        raise Refusal(406, _missing("jpeg"))
    if at := header.last_coefficient_at:  # some writers put 0 there, which this library rejects
        data = data[:at] + b"\x3f" + data[at + 1 :]
    return import_module("libjpeg").decode(data, colour_transform=int(to_rgb), reshape=False)


def _arranged(image: Image, plain: Any, precision: int, by_plane: bool = False) -> bytes:
    """Codecs give the narrowest samples that will do, and most know nothing of signs."""
    import numpy as np

    width = next(width for width in (1, 2, 4, 8) if precision <= 8 * width)
    samples = np.frombuffer(plain, f"<u{width}")
    if samples.size != image.rows * image.columns * image.samples:
        raise Damaged("a frame does not decode to the size that is declared")
    if image.bits == 1:
        return np.packbits(samples, bitorder="little").tobytes()
    if spare := image.bits - precision:
        samples = samples.astype(f"<{'i' if image.signed else 'u'}{image.bits // 8}")
        samples <<= spare
        samples >>= spare
    if by_plane != image.planar:
        samples = samples.reshape((image.samples, -1) if by_plane else (-1, image.samples)).T
    return samples.tobytes()
