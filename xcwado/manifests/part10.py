"""Chosen attributes, at any depth, of a DICOM file that is all in memory (PS3.5 7, PS3.10 7.1).

The streaming walker keeps what it can of a damaged instance. Here any damage is an error, since part of a
list must never pass for the list. VRs are used only to find lengths, so a wrong one does no harm. pydicom is
not used: it returns a cut sequence as a short one, and quotes values in its warnings.
"""

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

from xcwado.dicom import tags
from xcwado.dicom.encoding import (
    EXPLICIT_HEADS,
    IMPLICIT_HEADS,
    ITEM,
    ITEM_END,
    LENGTHS,
    RAW_SHORT_VRS,
    RAW_VRS,
    SEQUENCE_END,
    UNDEFINED,
)
from xcwado.dicom.flaws import ends_in_padding, odd_head, padding_run
from xcwado.dicom.syntaxes import DEFLATED_DATA_SETS
from xcwado.dicom.tags import TRANSFER_SYNTAX
from xcwado.manifests.model import ManifestError

# For each tag, what is wanted from the items of that sequence, or None for a plain value.
Wanted: TypeAlias = "Mapping[int, Wanted | None]"
# For each tag found, its bytes, or its items.
Found: TypeAlias = dict[int, Any]
# For some sequences' tags, what makes a smaller value of each item as soon as it is read.
Converters: TypeAlias = Mapping[int, Callable[[Found], object]]

MAX_DEPTH = 64
MAX_ITEMS = 1_000_000  # kept ones: an empty item takes far more memory than the 8 bytes it is written in
MAX_UNCONVERTED = 100_000  # of those

_META: Wanted = {tags.MEDIA_SOP_CLASS: None, TRANSFER_SYNTAX: None}
_NOTHING: Wanted = {}
_DEFLATED = frozenset(syntax.encode() for syntax in DEFLATED_DATA_SETS)
_CUT_SHORT = "the file is cut short"
_MALFORMED = "the file's DICOM elements are malformed"


class _Encoding:
    def __init__(self, *, explicit: bool, big: bool = False) -> None:
        self.explicit, self.big = explicit, big
        self.head, self.item, self.length = EXPLICIT_HEADS[big], IMPLICIT_HEADS[big], LENGTHS[big]


_EXPLICIT_LITTLE = _Encoding(explicit=True)
_EXPLICIT_BIG = _Encoding(explicit=True, big=True)
_IMPLICIT_LITTLE = _Encoding(explicit=False)


def start_of(data: bytes) -> int | None:
    """Where the first element is, or None if this is not DICOM."""
    if data[128:132] == b"DICM":
        return 132
    if data.startswith(b"DICM"):
        return 4
    return 0 if data.startswith((b"\x02\0", b"\x08\0", b"\0\x08")) else None


def read_part10(
    data: bytes, start: int, wanted: Wanted, max_bytes: int, converters: Converters | None = None
) -> Found:
    """With the file meta's SOP class and transfer syntax. Raises ManifestError."""
    found: Found = {}
    at = _Parser(data, {}).meta(start, found)
    syntax = found.get(TRANSFER_SYNTAX, b"").strip(b" \0")
    # Archives that transcode do not always correct the file meta, so the first element decides.
    if syntax in _DEFLATED and not data.startswith(b"\x08\0", at):
        data, at = _inflate(data[at:], max_bytes), 0
    if at == len(data):
        raise ManifestError(_CUT_SHORT)
    if data.startswith(b"\0\x08", at):
        encoding = _EXPLICIT_BIG
    else:
        encoding = _EXPLICIT_LITTLE if data[at + 4 : at + 6] in RAW_VRS else _IMPLICIT_LITTLE
    _Parser(data, converters or {}).elements(at, len(data), encoding, wanted, found, 0, delimited=False)
    return found


def _inflate(data: bytes, max_bytes: int) -> bytes:
    wrapped = data.startswith((b"\x78", b"\x1f"))  # as zlib or gzip, against PS3.5 A.5
    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
    try:
        plain = inflater.decompress(data, max_bytes + 1)
    except zlib.error:
        raise ManifestError("the file's deflated data is damaged") from None
    if len(plain) > max_bytes:
        raise ManifestError(f"the file inflates to more than the limit of {max_bytes:,} bytes")
    if not inflater.eof:
        raise ManifestError(_CUT_SHORT)
    return plain


class _Parser:
    """Each method is given a position, and returns the one after what it read."""

    def __init__(self, data: bytes, converters: Converters) -> None:
        self._data = data
        self._converters = converters
        self._kept = self._unconverted = 0

    def meta(self, at: int, found: Found) -> int:
        data = self._data
        while data.startswith(b"\x02\0", at):
            explicit = data[at + 4 : at + 6] in RAW_VRS
            if not explicit and found.get(TRANSFER_SYNTAX, b"").strip(b" \0") in _DEFLATED:
                break  # a deflate stream can begin like a tag
            tag, _, length, at = self._head(at, len(data), _EXPLICIT_LITTLE)
            if at + length > len(data):
                raise ManifestError(_CUT_SHORT)
            if tag in _META:
                found[tag] = data[at : at + length]
            at += length
        return at

    def elements(
        self,
        at: int,
        end: int,
        encoding: _Encoding,
        wanted: Wanted,
        found: Found,
        depth: int,
        *,
        delimited: bool,
    ) -> int:
        data = self._data
        while delimited or at < end:
            if not depth and self._only_padding_from(at):
                break
            tag, vr, length, at = self._head(at, end, encoding)
            if tag >= ITEM:
                if tag == ITEM_END and (delimited or at == end):
                    break
                if tag == SEQUENCE_END and not depth:
                    continue  # some writers also delimit a sequence that has a length
                raise ManifestError(_MALFORMED)
            if not tag or tag in found:
                raise ManifestError(_MALFORMED)
            inner = wanted.get(tag)
            if length != UNDEFINED and at + length > end:
                raise self._overrun(end)
            if inner is not None or length == UNDEFINED:
                items: list[object] = []
                within = self._inside_unknown(at) if vr == b"UN" else encoding
                at = self._items(
                    at, end, length, within, inner or _NOTHING, partial(self._keep, tag, items), depth + 1
                )
                if inner is not None:
                    found[tag] = items
            else:
                if tag in wanted:
                    found[tag] = data[at : at + length]
                at += length
        return at

    def _only_padding_from(self, at: int) -> bool:
        """Any amount will do: a manifest that is cut short lacks its Content Sequence."""
        run = padding_run(self._data, at, len(self._data))
        rest = self._data[at + run : at + run + 8]
        return len(rest) < 8 and ends_in_padding(at, run, rest, has_pixels=True, is_image=False)

    def _items(
        self,
        at: int,
        end: int,
        length: int,
        encoding: _Encoding,
        wanted: Wanted,
        keep: Callable[[Found], None],
        depth: int,
    ) -> int:
        if depth > MAX_DEPTH:
            raise ManifestError(f"the file's sequences are nested more than {MAX_DEPTH} deep")
        delimited = length == UNDEFINED
        end = end if delimited else at + length
        while delimited or at < end:
            if at + 8 > end:
                raise self._overrun(end)
            group, element, size = encoding.item(self._data, at)
            tag, at = group << 16 | element, at + 8
            if tag == SEQUENCE_END and (delimited or at == end):
                break
            if tag != ITEM:
                raise ManifestError(_MALFORMED)
            item: Found = {}
            if size == UNDEFINED:
                at = self.elements(at, end, encoding, wanted, item, depth, delimited=True)
            elif at + size > end:
                raise self._overrun(end)
            elif wanted:
                at = self.elements(at, at + size, encoding, wanted, item, depth, delimited=False)
            else:
                at += size
            if wanted:
                keep(item)
        return at

    def _keep(self, sequence: int, items: list[object], item: Found) -> None:
        convert = self._converters.get(sequence)
        items.append(convert(item) if convert else item)
        self._kept += 1
        self._unconverted += not convert
        if self._kept > MAX_ITEMS:
            raise ManifestError(f"the file has more than {MAX_ITEMS:,} references")
        if self._unconverted > MAX_UNCONVERTED:
            raise ManifestError(f"the file has more than {MAX_UNCONVERTED:,} series, studies and codes")

    def _head(self, at: int, end: int, encoding: _Encoding) -> tuple[int, bytes, int, int]:
        """An element's tag, VR and length, and where its value is."""
        if at + 8 > end:
            raise self._overrun(end)
        group, element, vr, length = encoding.head(self._data, at)
        tag = group << 16 | element
        if not encoding.explicit or tag >= ITEM:
            return tag, b"", encoding.length(self._data, at + 4)[0], at + 8
        if vr not in RAW_VRS:
            odd = odd_head(self._data, at, end, encoding.big, final=True)
            assert odd is not None
            return tag, b"", odd.length, at + odd.size
        if vr in RAW_SHORT_VRS:
            return tag, vr, length, at + 8
        if at + 12 > end:
            raise self._overrun(end)
        return tag, vr, encoding.length(self._data, at + 8)[0], at + 12

    def _overrun(self, end: int) -> ManifestError:
        return ManifestError(_CUT_SHORT if end == len(self._data) else _MALFORMED)

    def _inside_unknown(self, at: int) -> _Encoding:
        """PS3.5 6.2.2 asks for implicit VR, but some writers only change the sequence's own VR."""
        return _EXPLICIT_LITTLE if self._data[at + 12 : at + 14] in RAW_VRS else _IMPLICIT_LITTLE
