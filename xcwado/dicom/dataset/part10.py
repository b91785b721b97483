"""Writing elements and the start of a PS3.10 file, for a data set that lacks one or is rewritten."""

import io
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, BinaryIO

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.encoding import LONG_VRS, TEXT_VRS
from xcwado.dicom.flaws import Encoding
from xcwado.dicom.pixels.image import storage_of
from xcwado.dicom.syntaxes import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT
from xcwado.dicom.tags import MEDIA_SOP_CLASS, MEDIA_SOP_INSTANCE, PIXEL_DATA, SOURCE_TITLE, TRANSFER_SYNTAX

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_IMPLEMENTATION = b"2.25.15068895879686963314397707181070301724"
_NATIVE_SYNTAXES = {
    Encoding(explicit=False): IMPLICIT,
    Encoding(explicit=True): EXPLICIT,
    Encoding(explicit=True, big=True): BIG_ENDIAN,
    Encoding(explicit=True, deflated=True): DEFLATED,
}


def element_head(tag: int, vr: str, length: int) -> bytes:
    """An element's tag, VR and length in Explicit VR Little Endian. An item or a delimiter has no `vr`."""
    if not vr:
        return struct.pack("<HHL", tag >> 16, tag & 0xFFFF, length)
    if vr in LONG_VRS or length > 0xFFFF:  # too long for its VR, it becomes UN (PS3.5 6.2.2)
        written = vr.encode() if vr in LONG_VRS else b"UN"
        return struct.pack("<HH2sxxL", tag >> 16, tag & 0xFFFF, written, length)
    return struct.pack("<HH2sH", tag >> 16, tag & 0xFFFF, vr.encode(), length)


def padding_for(vr: str) -> bytes:
    return b" " if vr in TEXT_VRS and vr != "UI" else b"\0"


def whole_element(tag: int, vr: str, value: bytes) -> bytes:
    """An element in Explicit VR Little Endian, with its value padded to an even length."""
    if len(value) % 2:
        value += padding_for(vr)
    return element_head(tag, vr, len(value)) + value


def file_start(sop_class: bytes, sop_instance: bytes, syntax: bytes, source_title: bytes = b"") -> bytes:
    """A blank preamble and the file meta (PS3.10 7.1). An empty argument's element is left out."""
    elements = (
        (0x00020001, "OB", b"\0\1"),
        (MEDIA_SOP_CLASS, "UI", sop_class),
        (MEDIA_SOP_INSTANCE, "UI", sop_instance),
        (TRANSFER_SYNTAX, "UI", syntax),
        (0x00020012, "UI", _IMPLEMENTATION),
        (0x00020013, "SH", b"XCWADO"),
        (SOURCE_TITLE, "AE", source_title),
    )
    group = b"".join(whole_element(tag, vr, value) for tag, vr, value in elements if value)
    return bytes(128) + b"DICM" + whole_element(0x00020000, "UL", struct.pack("<L", len(group))) + group


def evident_syntax(data: DataSet, check: Callable[[], None]) -> str:
    """The transfer syntax that the bytes of a data set show, or "". Raises DamagedFile.

    It is for a data set whose file meta names none. `check` is called often, and may raise to cancel.
    """
    walk = DataSetWalk(data, vr_of=lambda _tag: "UN")
    for number, element in enumerate(walk):
        if not number % 1024:
            check()
        if element.tag == PIXEL_DATA and not walk.path and (stored := storage_of(data, element)).encapsulated:
            return stored.syntax if data.encoding == Encoding(explicit=True) else ""
    return _NATIVE_SYNTAXES.get(data.encoding, "")


class PrefixedFile(io.RawIOBase):
    """A read-only file made of `prefix` and then another file from `start` on. It seeks only by SEEK_SET."""

    def __init__(self, prefix: bytes, file: BinaryIO, start: int) -> None:
        self._prefix, self._file, self._start = prefix, file, start
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET:
            raise io.UnsupportedOperation("only absolute positions")
        self._at = offset
        return offset

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        if not (data := self._prefix[self._at : self._at + len(view)]):
            self._file.seek(self._start + self._at - len(self._prefix))
            data = self._file.read(len(view))
        view[: len(data)] = data
        self._at += len(data)
        return len(data)
