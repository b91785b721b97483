"""How pixel data is really stored, which its transfer syntax and its length do not always say."""

from itertools import islice
from typing import NamedTuple

from xcwado.dicom.dataset.reader import ITEM_TAG, DataSet, Element
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.flaws import SEQUENCE_DELIMITERS, UNDEFINED
from xcwado.dicom.pixels.codestream import Codestream, begins_frame, header_of, rle_offsets
from xcwado.dicom.syntaxes import NATIVE, RLE, compression_of

_HEADER_BYTES = 64 * 1024  # of a frame, in which its header is sought
_HEADER_FRAGMENTS = 64
_PIXEL_HEAD = b"\xe0\x7f\x10\0O"  # in Explicit VR Little Endian


class Storage(NamedTuple):
    """What the bytes of some pixel data show."""

    syntax: str  # the file's, unless the first frame is plainly of another codec
    encapsulated: bool
    stop: int | None = None  # where fragments end that have no delimiter
    begins_frame: bool = False  # the bytes, or those of the first fragment, start as a compressed frame does
    header: Codestream | None = None  # of the first frame


def looks_compressed(length: int, start: bytes) -> bool:
    """A quick test of pixel data by its length and its first 64 bytes. `storage_of` makes sure."""
    return length == UNDEFINED or start.startswith(ITEM_TAG) or begins_frame(start)


def shows_compressed_pixels(start: bytes) -> bool:
    """The same test of the start of an explicit file. It parses nothing, so costs next to nothing."""
    at = 0
    while (at := start.find(_PIXEL_HEAD, at)) >= 0:
        length, at = int.from_bytes(start[at + 8 : at + 12], "little"), at + 12
        if looks_compressed(length, start[at : at + 64]):
            return True
        at += length
    return False


def storage_of(data: DataSet, pixels: Element) -> Storage:
    stop = None
    if pixels.length != UNDEFINED:
        start = data.source.read(pixels.at, min(pixels.length, 1024))
        if not start.startswith(ITEM_TAG) or (stop := _end_of_fragments(data, pixels)) is None:
            compressed = start.startswith(ITEM_TAG) or bool(header_of(start) or rle_offsets(start))
            return Storage(data.syntax, False, begins_frame=compressed)
    start = b""
    for at, length in islice(data.fragments(pixels.at, stop), 1, _HEADER_FRAGMENTS):
        start += data.source.read(at, min(length, _HEADER_BYTES - len(start)))
        if (header := header_of(start)) or len(start) == _HEADER_BYTES:
            break
    else:
        header = None
    return Storage(_true_syntax(data.syntax, start, header), True, stop, begins_frame(start), header)


def _end_of_fragments(data: DataSet, pixels: Element) -> int | None:
    """If a value of defined length is an offset table and fragments, with or without a delimiter."""
    stop = pixels.at + pixels.length
    if pixels.length >= 8 and data.source.read(stop - 8, 8) == SEQUENCE_DELIMITERS[False]:
        stop -= 8
    try:
        return stop if sum(1 for _ in data.fragments(pixels.at, stop)) > 1 else None
    except DamagedFile:
        return None


def _true_syntax(label: str, start: bytes, header: Codestream | None) -> str:
    found = header.syntax if header else RLE if rle_offsets(start) else ""
    labelled, real = compression_of(label), compression_of(found)
    if not found or not (labelled.codec or label in NATIVE or not label):
        return label
    agrees = labelled.codec == real.codec and (real.codec != "jpeg" or labelled.lossy == real.lossy)
    # Progressive JPEG has only a retired syntax, and the decoders take it under any lossy one.
    return label if agrees or (not real.codec and labelled.codec == "jpeg" and labelled.lossy) else found
