"""Rewriting an instance in Explicit VR Little Endian as it is read (PS3.5 A.2, PS3.10 7.1).

Sequences and items are given undefined lengths and group lengths are dropped, so nothing needs measuring.
Everything here reads the file, so it blocks, and raises DamagedFile for a malformed one.
"""

import struct
import sys
from collections.abc import Iterator

from xcwado.dicom.dataset.memory import TOO_LARGE, is_too_large
from xcwado.dicom.dataset.part10 import element_head, file_start, padding_for, whole_element
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.encoding import ITEM, SEQUENCE_END, UNDEFINED
from xcwado.dicom.pixels import decoding
from xcwado.dicom.pixels.frames import FrameReader, native_length
from xcwado.dicom.pixels.image import (
    EXTENDED_OFFSETS,
    LOSSY_COMPRESSION,
    PHOTOMETRIC,
    PLANAR,
    Image,
    looks_compressed,
    with_images,
)
from xcwado.dicom.syntaxes import EXPLICIT, NATIVE
from xcwado.dicom.tags import (
    MEDIA_SOP_CLASS,
    MEDIA_SOP_INSTANCE,
    PIXEL_TAGS,
    SOP_CLASS,
    SOP_INSTANCE,
    SOURCE_TITLE,
)

_KEPT_META = (MEDIA_SOP_CLASS, MEDIA_SOP_INSTANCE, SOURCE_TITLE)
_OF_FRAGMENTS = (EXTENDED_OFFSETS, 0x7FE00002, 0x7FE00003)  # the offsets, their lengths, and the total
_MOST_IMAGES = 4096


def _file_meta(data: DataSet) -> bytes:
    """The start of the new file. Its preamble is empty: a TIFF header would point at bytes that moved."""
    sop_class, sop_instance, title = (
        data.meta[tag].value or b"" if tag in data.meta else b"" for tag in _KEPT_META
    )
    for tag, _, value, _, _, _ in DataSetWalk(data):  # the data set is the authority on its own UIDs
        if tag == SOP_CLASS:
            sop_class = value or sop_class
        elif tag == SOP_INSTANCE:
            sop_instance = value or sop_instance
        if tag >= SOP_INSTANCE:
            break
    return file_start(sop_class, sop_instance, EXPLICIT.encode(), title)


def _compressed_images(data: DataSet) -> dict[tuple[int, ...], Image]:
    """The encapsulated images by path. Found in advance, since their attributes come first and may change."""
    found: dict[tuple[int, ...], Image] = {}
    for path, _, image in with_images(data):
        if image is None:
            continue
        image.check_value()
        if image.encapsulated:
            found[path] = image
            if len(found) > _MOST_IMAGES:
                raise DamagedFile("it has too many compressed images")
    return found


def why_cannot_transcode(data: DataSet, frame_bytes: int, decoding_bytes: int = sys.maxsize) -> str:
    """Why the instance cannot be rewritten, in words for the caller; empty if it can."""
    for image in _compressed_images(data).values():
        if reason := decoding.why_cannot_decode(image, frame_bytes, decoding_bytes):
            return reason
        if native_length(image) >= UNDEFINED:
            return "uncompressed, its pixel data would be over the 4 GiB that an element can hold"
        image.check_frames()
        if is_too_large(FrameReader(data, image, frame_bytes).estimated_memory(), decoding_bytes):
            return TOO_LARGE
    return ""


def _copied_fragments(data: DataSet, element: Element) -> Iterator[bytes]:
    """Copy an encapsulated value that is not pixel data. Nothing says how to decode it."""
    yield element_head(element.tag, element.vr, UNDEFINED)
    for at, length in data.fragments(element.at):
        yield element_head(ITEM, "", length)
        yield from data.pieces(Element(ITEM, "OB", None, at, length))
    yield element_head(SEQUENCE_END, "", 0)


def check_native(data: DataSet) -> None:
    """Raise DamagedFile if any pixel data in the file is compressed."""
    if _compressed_images(data):
        raise DamagedFile("it has compressed pixel data where there should be none")


def transcode(data: DataSet, frame_bytes: int, *, examined: bool = False) -> Iterator[bytes]:
    """Yield the rewritten file in pieces, some of which are MemoryClaims.

    A compressed file must have passed `why_cannot_transcode`. A native transfer syntax is trusted, which
    saves a pass, unless `examined` says that the file has been through that check.
    """
    assumed_native = data.syntax in NATIVE and not examined
    images = {} if assumed_native else _compressed_images(data)
    yield _file_meta(data)
    # Once the image is decoded, only Lossy Image Compression shows its loss (PS3.3 C.7.6.1.1.5).
    must_declare_loss = () in images and images[()].lossy and not images[()].declared_lossy
    walk = DataSetWalk(data)
    for element in walk:
        tag, vr, value, _, length, _ = element
        if must_declare_loss and tag >= LOSSY_COMPRESSION and vr and not walk.path:
            must_declare_loss = False
            yield whole_element(LOSSY_COMPRESSION, "CS", b"01")
            if tag == LOSSY_COMPRESSION and value is not None:
                continue
        image = images.get(walk.path) if images else None
        if (
            assumed_native
            and tag in PIXEL_TAGS
            and looks_compressed(length, data.source.read(element.at, 64))
        ):
            check_native(data)
            assumed_native = False
        if vr in ("", "SQ"):
            yield element_head(tag, vr, UNDEFINED if vr or tag == ITEM else 0)
        elif image and image.pixels == element:
            yield element_head(tag, "OW" if image.bits > 8 else "OB", native_length(image))
            yield from FrameReader(data, image, frame_bytes).native_value(0, native_length(image))
        elif length == UNDEFINED and tag in PIXEL_TAGS:
            raise DamagedFile("it has pixel data twice")
        elif length == UNDEFINED:
            yield from _copied_fragments(data, element)
        elif image and tag == PHOTOMETRIC:
            yield whole_element(tag, "CS", decoding.decoded_photometric(image).encode("latin-1"))
            if image.samples > 1:
                yield whole_element(PLANAR, "US", struct.pack("<H", image.planar))
        elif tag >> 16 == 2 or (image and (tag == PLANAR or tag in _OF_FRAGMENTS)):
            continue
        elif value is not None:
            yield whole_element(tag, vr, value)
        else:
            yield element_head(tag, vr, length + length % 2)
            yield from data.pieces(element)
            yield padding_for(vr) * (length % 2)
