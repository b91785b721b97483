"""Decompressing one frame into the layout that its data set declares.

The codecs are optional, and are called directly with bytes and numbers: pydicom's wrappers log and warn with
text from the file, and decode whatever size a codestream claims.
"""

import sys
import zlib
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

from xcwado.dicom.dataset.memory import TOO_LARGE, is_too_large
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.pixels.codestream import END, JPEG_2000_START, CodestreamHeader, header_of, rle_offsets
from xcwado.dicom.pixels.image import Image
from xcwado.dicom.pixels.padding import MOST_PADDING, fits, padding_start
from xcwado.dicom.syntaxes import compression_of
from xcwado.refusal import Refusal

_MODULES = {"jpeg-ls": "jpeg_ls", "jpeg-2000": "openjpeg", "rle": "rle"}
_WITHOUT_LIBRARY = ("none", "deflate")
_TRANSFORMS = ("YBR_ICT", "YBR_RCT")  # those of JPEG 2000
_BY_LABEL = dict.fromkeys(_TRANSFORMS, "RGB") | {"YBR_FULL_422": "YBR_FULL"}
_SMALLEST_TILE = 14  # bytes: its two markers

FRAME_TOO_LARGE = "a decoded frame would be larger than the source's limit, frame_bytes"


def installed(module: str) -> bool:
    return find_spec(module) is not None


def _missing(extra: str) -> str:
    return f"the source lacks a codec, which its operator can add by installing xcwado[{extra}]"


def memory_to_decode(image: Image, packed: int) -> int:
    """The peak bytes of decoding a frame of `packed` bytes: the input, the codec's work and the result."""
    pixels, work = image.rows * image.columns, 0
    if _suits_pillow(image, image.storage.header):
        work = 4 * pixels if image.samples == 3 else pixels
    elif compression_of(image.syntax).codec in ("jpeg", "jpeg-2000"):  # which work in 32 bits a sample
        work = 4 * pixels * image.samples
    return 2 * packed + work + 3 * image.unpacked_bytes


def _suits_pillow(image: Image, header: CodestreamHeader | None) -> bool:
    return header is not None and header.common and image.samples in (1, 3) and installed("PIL")


def why_cannot_decode(image: Image, frame_bytes: int, decoding_bytes: int = sys.maxsize) -> str:
    """Why encapsulated pixel data cannot be decoded, in words for the caller; empty if it can.

    `frame_bytes` and `decoding_bytes` are the configured limits of those names.
    """
    compression, header = compression_of(image.syntax), image.storage.header
    if not compression.codec:
        return "the source cannot decode the transfer syntax in which it is stored"
    if not image.frame_bits or image.bits not in (1, 8, 16, 32, 64):
        return "its pixel data is not described well enough to decode"
    if image.frame_bits % 8 and image.frames > 1:
        return "the source cannot decode 1-bit frames that end inside a byte"
    if image.unpacked_bytes > frame_bytes:
        return FRAME_TOO_LARGE
    if is_too_large(memory_to_decode(image, 0), decoding_bytes):
        return TOO_LARGE
    if not decoded_photometric(image) and image.photometric:
        return "its photometric interpretation and its compressed data leave its colours in doubt"
    if compression.codec in _WITHOUT_LIBRARY:
        return ""
    if compression.codec != "jpeg":
        needed, extra = _MODULES[compression.codec], "images"
    elif header.common if header else compression.lossy and image.bits_stored <= 8:
        needed, extra = "PIL", "images"
    else:
        needed, extra = "libjpeg", "jpeg"
    return "" if installed(needed) and installed("numpy") else _missing(extra)


def decoded_photometric(image: Image) -> str:
    """The decoded photometric interpretation, by the first frame's header and the label; empty if unclear."""
    return _photometric(image, image.storage.header)


def keeps_colours(image: Image) -> bool:
    """Whether a decoded frame has the colours that its transfer syntax and its label lead one to expect."""
    return decoded_photometric(image) == _photometric(image, None)


def _photometric(image: Image, header: CodestreamHeader | None) -> str:
    """Lossy JPEG becomes RGB. Elsewhere only the codec's own transform is undone."""
    compression, label = compression_of(image.syntax), image.photometric
    if image.samples != 3:
        return label
    if compression.codec == "jpeg" and compression.lossy:
        return "RGB"
    if header is not None and header.ycbcr is False:
        return "RGB"
    if label == "YBR_PARTIAL_422" or (label in _TRANSFORMS and compression.codec != "jpeg-2000"):
        return ""
    if header is not None and compression.codec == "jpeg-2000":
        # The transform is named but absent; or the decoder would guess at a colour space, and convert.
        if label in _TRANSFORMS or header.subsampled:
            return ""
        if header.ycbcr:
            return "YBR_FULL"
    return _BY_LABEL.get(label, label)


def decode(image: Image, data: bytes) -> bytes:
    """Decode one frame to `image.frame_bytes` bytes, little endian, and by plane if `image.planar`.

    The image must have passed `why_cannot_decode`. Raises DamagedFile if the codec fails or the size is
    wrong, and a 406 Refusal if this frame needs a codec that is not installed.
    """
    try:
        decoded = _decode(image, data)
    except (Refusal, ImportError, MemoryError):
        raise
    except BaseException as error:  # noqa: BLE001 - a panic in a codec written in Rust is no Exception
        # Codecs report a failed allocation as they do bad data. If that was it, this raises MemoryError.
        bytes(memory_to_decode(image, 0))
        raise DamagedFile(f"a frame cannot be decoded ({type(error).__name__})") from None
    if len(decoded) != image.frame_bytes:
        raise DamagedFile(_WRONG_SIZE)
    return decoded


def _decode(image: Image, data: bytes) -> bytes:
    size = image.frame_bytes
    match compression_of(image.syntax).codec:
        case "none":
            return _unpadded(image, data)
        case "deflate":
            inflater = zlib.decompressobj(-zlib.MAX_WBITS)
            return _unpadded(image, inflater.decompress(data, size + MOST_PADDING + 1))
        case "rle" if image.bits == 1:  # writers differ on whether the bits are packed first
            with suppress(DamagedFile):
                return bytes(decode_rle(data, size, 1, 1))
            return _arranged(image, decode_rle(data, image.frame_bits, 1, 1), 1)
        case "rle":
            decoded = decode_rle(data, image.rows * image.columns, image.samples, image.bits // 8)
            return _arranged(image, decoded, image.bits, by_plane=True)
        case "jpeg-ls":
            header = _checked_header(image, data)
            decoded, info = import_module("jpeg_ls").decode_buffer(data)
            return _arranged(image, decoded, header.precision, by_plane=info["interleave_mode"] == 0)
        case "jpeg-2000":
            header = _checked_header(image, data)
            bare = data[data.find(JPEG_2000_START) :]
            return _arranged(
                image, import_module("openjpeg").decode_pixel_data(bare, version=2), header.precision
            )
        case _:
            header = _checked_header(image, data)
            return _arranged(image, _jpeg(image, header, data), header.precision)


def _unpadded(image: Image, decoded: bytes) -> bytes:
    if not fits(image.shape._replace(frames=1), len(decoded), lambda start, stop: decoded[start:stop]):
        raise DamagedFile(_WRONG_SIZE)
    return decoded[: image.frame_bytes]


def _checked_header(image: Image, data: bytes) -> CodestreamHeader:
    header = header_of(data)
    # Some decoders make up what is missing.
    if header is None or data.rfind(END, header.data_at) < 0 or header.tiles * _SMALLEST_TILE > len(data):
        raise DamagedFile("a compressed frame is malformed or cut short")
    image.check_header(header)
    if _photometric(image, header) != decoded_photometric(image):
        raise DamagedFile("its frames are not all in one colour space")
    return header


def _jpeg(image: Image, header: CodestreamHeader, data: bytes) -> Any:
    ycbcr = header.ycbcr
    if ycbcr is None:  # only chroma is ever subsampled
        ycbcr = header.subsampled or image.photometric.startswith("YBR")
    to_rgb = ycbcr and image.samples == 3 and compression_of(image.syntax).lossy
    if _suits_pillow(image, header):
        mode = "RGB" if image.samples == 3 else "L"
        size, stored = (image.columns, image.rows), "YCbCr" if to_rgb else mode
        return import_module("PIL.Image").frombytes(mode, size, data, "jpeg", mode, stored).tobytes()
    if not installed("libjpeg"):
        raise Refusal(406, _missing("jpeg"))
    if at := header.last_coefficient_at:  # some writers put 0 there, which this library rejects
        data = data[:at] + b"\x3f" + data[at + 1 :]
    return import_module("libjpeg").decode(data, colour_transform=int(to_rgb), reshape=False)


def _arranged(image: Image, decoded: Any, precision: int, by_plane: bool = False) -> bytes:
    """Convert a codec's output to the declared width, sign and planar configuration.

    Codecs give the narrowest samples that will do, and most know nothing of signs.
    """
    import numpy as np

    width = next(width for width in (1, 2, 4, 8) if precision <= 8 * width)
    samples = np.frombuffer(decoded, f"<u{width}")
    if samples.size != image.rows * image.columns * image.samples:
        raise DamagedFile(_WRONG_SIZE)
    if image.bits == 1:
        return np.packbits(samples, bitorder="little").tobytes()
    if spare := image.bits - precision:
        samples = samples.astype(f"<{'i' if image.signed else 'u'}{image.bits // 8}")
        samples <<= spare
        samples >>= spare
    if by_plane != image.planar:
        samples = samples.reshape((image.samples, -1) if by_plane else (-1, image.samples)).T
    return samples.tobytes()


_UNMEASURED = 64 * 1024  # a segment can grow 64 times, so a longer one is measured before it is decoded
_WRONG_SIZE = "a frame does not decode to the size that is declared"


def decode_rle(data: bytes, pixels: int, samples: int, width: int) -> bytearray:
    """Decode an RLE frame (PS3.5 G) to little-endian samples of `width` bytes, by plane.

    The frame does not give its rows and columns, and the library's own function for frames drops any surplus.
    So each segment is decoded by itself, and its length is checked. Raises DamagedFile, or what the library
    raises.
    """
    offsets = rle_offsets(data)
    if len(offsets) != samples * width:
        raise DamagedFile(_WRONG_SIZE)
    decoded = bytearray(pixels * samples * width)
    for number, (start, stop) in enumerate(pairwise([*offsets, len(data)])):
        segment = data[start:stop]
        padding = padding_start(segment)
        if len(segment) > _UNMEASURED or padding < len(segment) - 1:
            segment = segment[: _end_of_runs(segment, pixels, padding)]
        plane = import_module("rle.rle").decode_segment(segment)
        if not pixels <= len(plane) <= pixels + 1:  # some writers pad a plane before they encode it
            raise DamagedFile(_WRONG_SIZE)
        sample, byte = divmod(number, width)  # the most significant byte comes first
        first = sample * pixels * width
        decoded[first + width - 1 - byte : first + pixels * width : width] = plane[:pixels]
    return decoded


def _end_of_runs(segment: bytes, pixels: int, padding: int) -> int:
    """Where the runs of an RLE segment end. Raises DamagedFile if they would decode to too much.

    Once a whole plane is accounted for, the bytes from `padding` on are not read as runs.
    """
    at, size, end = 0, 0, len(segment) - 1
    while at < end and (size < pixels or at < padding):
        code = segment[at]
        if code < 128:
            at, size = at + code + 2, size + code + 1
        elif code > 128:
            at, size = at + 2, size + 257 - code
        else:
            at += 1
        if size > pixels + 2:
            raise DamagedFile(_WRONG_SIZE)
    return at
