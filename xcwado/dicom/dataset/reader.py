"""The file reader: every element of a PS3.10 file in order, at any depth (PS3.5 7).

`elements.ElementWalker` must take a stream as it comes, and keeps what it can of a damaged one. This reader
seeks past long values and can go back for them, and any damage raises DamagedFile. Both forgive the same
harmless faults of writers, which `flaws` describes. Whatever the file's encoding, values are given in little
endian, and every sequence and item is given with its delimiter.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple, TypeAlias

from xcwado.dicom import flaws, syntaxes
from xcwado.dicom.dataset.source import (
    PIECE,
    ByteSource,
    DamagedFile,
    FileSource,
    InflatedSource,
    NestedTooDeep,
    TruncatedFile,
    read_exactly,
)
from xcwado.dicom.encoding import (
    BINARY_VRS,
    EXPLICIT_HEADS,
    IMPLICIT_HEADS,
    ITEM,
    ITEM_END,
    ITEM_TAG,
    LENGTHS,
    RAW_SHORT_VRS,
    RAW_VRS,
    SEQUENCE_DELIMITERS,
    SEQUENCE_END,
    UNDEFINED,
    WORD_BYTES,
)
from xcwado.dicom.flaws import LOOK_AHEAD, PADDING_TAGS
from xcwado.dicom.tags import (
    BITS_ALLOCATED,
    CHARACTER_SET,
    LAST_TAG,
    PIXEL_DATA,
    PIXEL_REPRESENTATION,
    PIXEL_TAGS,
    TRANSFER_SYNTAX,
    US_OR_SS,
    implicit_vr,
)

SHORT_VALUE = 1024  # a longer value is left in the file until it is asked for

_OVERLAY_DATA = 0x60003000
_BLOCK = 16384
_NEVER = sys.maxsize
_MOST_META = 256
_NOTED = frozenset({CHARACTER_SET, BITS_ALLOCATED, PIXEL_REPRESENTATION})

# For each wanted tag, None for a plain value, or for a sequence what is wanted from its items.
Wanted: TypeAlias = "Mapping[int, Wanted | None]"


class Element(NamedTuple):
    """A data element, or the mark of an item or a delimiter.

    A sequence is followed by ITEM ... ITEM_END for each item, then SEQUENCE_END, however it is stored.
    """

    tag: int
    vr: str  # empty for an item or a delimiter
    value: bytes | None  # little endian; None if over SHORT_VALUE bytes, or encapsulated
    at: int = 0  # where the value is
    length: int = 0  # UNDEFINED only for encapsulated data
    word: int = 1  # how many bytes at a time must be reversed to make it little endian


_ITEM, _ITEM_END, _SEQUENCE_END = (Element(tag, "", b"") for tag in (ITEM, ITEM_END, SEQUENCE_END))


def _reversed_words(data: bytes, word: int) -> bytes:
    result, whole = bytearray(data), len(data) - len(data) % word
    for index in range(word):
        result[index:whole:word] = data[word - 1 - index : whole : word]
    return bytes(result)


def _odd_head(block: bytes, at: int, end: int, big: bool) -> flaws.ElementHead:
    head = flaws.odd_head(block, at, end, big, final=True)
    assert head is not None
    return head


class DataSet:
    """A stored instance, open for reading: its file meta and encoding, and access to long values.

    Use a DataSetWalk for its elements. The constructor and every method read the file, so they may block, and
    may raise DamagedFile. The caller closes the file.
    """

    def __init__(self, file: BinaryIO, max_depth: int, max_inflated: int = _NEVER) -> None:
        self.max_depth = max_depth
        self.source: ByteSource = FileSource(file)
        self.meta: dict[int, Element] = {}
        self.syntax = ""  # as the file meta has it
        self.meta_end = self.start = self._read_meta()  # in the file, and in `source`
        self.encoding = self._encoding(inflated=False)
        if self.encoding.deflated:
            self.source, self.start = InflatedSource(self.source, self.start, max_inflated), 0
            self.encoding = self._encoding(inflated=True)._replace(deflated=True)
        self.explicit, self.big = self.encoding.explicit, self.encoding.big

    def _encoding(self, *, inflated: bool) -> flaws.Encoding:
        head = self.source.read(self.start, LOOK_AHEAD)
        encoding = flaws.encoding_of(head, 0, len(head), self.syntax, final=True, inflated=inflated)
        assert encoding is not None
        return encoding

    def _read_meta(self) -> int:
        start = self.source.read(0, 132)
        if (at := flaws.first_element(start, 0, len(start))) is None:
            raise DamagedFile("it does not begin as DICOM does")
        for _ in range(_MOST_META):
            head = self.source.read(at, LOOK_AHEAD)
            big = head.startswith(b"\0\2")
            group, number, raw_vr, length = EXPLICIT_HEADS[big](head.ljust(8, b"\xff"))
            is_command = (not group and bool(number or raw_vr == b"\4\0")) and not self._is_deflated
            if (
                (group != 2 and not is_command)
                or len(head) < 8
                or (raw_vr not in RAW_VRS and self._is_deflated)
            ):
                return at
            size = 8
            if raw_vr not in RAW_VRS:
                size, length, _ = _odd_head(head, 0, len(head), big)
            elif raw_vr not in RAW_SHORT_VRS:
                size, [length] = 12, LENGTHS[big](head.ljust(12, b"\xff"), 8)
            value = read_exactly(self.source, at + size, length) if length <= SHORT_VALUE else None
            tag = group << 16 | number
            self.meta[tag] = Element(tag, RAW_VRS.get(raw_vr, "UN"), value, at + size, length)
            if tag == TRANSFER_SYNTAX:
                self.syntax = (value or b"").strip(b" \0").decode("latin-1")
            at += size + length
        raise DamagedFile("its file meta has no end")

    @property
    def _is_deflated(self) -> bool:
        """Whether the file meta says so. If it does, what looks like a low tag is the deflate stream."""
        return self.syntax in syntaxes.DEFLATED_DATA_SETS

    def pieces(self, element: Element, start: int = 0, stop: int = _NEVER) -> Iterator[bytes]:
        """Yield value[start:stop] in pieces, in little endian, for an element of defined length."""
        stop, word = min(stop, element.length), element.word
        while start < stop:
            end = min(start + PIECE, stop)
            low, high = start - start % word, min(end + -end % word, element.length)
            data = read_exactly(self.source, element.at + low, high - low)
            yield data if word == 1 else _reversed_words(data, word)[start - low : end - low]
            start = end

    def fragments(self, at: int, stop: int | None = None) -> Iterator[tuple[int, int]]:
        """Yield the offset and length of each fragment of encapsulated data (PS3.5 A.4).

        The fragments end at the offset `stop`, or without one at a delimiter.
        """
        while at != stop:
            group, number, length = IMPLICIT_HEADS[False](read_exactly(self.source, at, 8))
            tag = group << 16 | number
            if tag == SEQUENCE_END and stop is None:
                return
            if tag != ITEM or length == UNDEFINED or (stop is not None and at + 8 + length > stop):
                raise DamagedFile("its pixel data is not a series of fragments where it should be")
            yield at + 8, length
            at += 8 + length

    def delimiter_after(self, at: int, big: bool) -> int:
        """The offset of the next sequence delimiter, which ends a plain value that was given no length."""
        while len(block := self.source.read(at, _BLOCK)) >= 8:
            if (found := block.find(SEQUENCE_DELIMITERS[big])) >= 0:
                return at + found
            at += len(block) - 7
        raise TruncatedFile

    @cached_property
    def signed(self) -> bool:
        """The instance's Pixel Representation, for the elements that need it but come before it."""
        walk = DataSetWalk(self, signed=False)
        for element in walk:
            if not walk.path and PIXEL_REPRESENTATION <= element.tag <= LAST_TAG:
                return element.tag == PIXEL_REPRESENTATION and any(element.value or b"")
        return False


class DataSetWalk:
    """An iterable over the elements of a data set, in the order stored and at every depth.

    Iterate over it once. It reads the file as it goes, and raises DamagedFile when it reaches the damage.
    Group lengths are left out. `path` and `character_set` describe the latest element.

    `vr_of` gives the VR of an element that is stored without one. `signed` overrides the instance's Pixel
    Representation, where that would have to be looked for. `wanted` is for `selection.select`: it alone then
    says which elements of defined length are sequences, and whatever else has a length is skipped whole.
    Such a walk is also stricter: a missing delimiter, or padding anywhere but at the end, is damage.
    """

    def __init__(
        self,
        data: DataSet,
        signed: bool | None = None,
        vr_of: Callable[[int], str] = implicit_vr,
        wanted: "Wanted | None" = None,
    ) -> None:
        self.path: tuple[int, ...] = ()  # the tag of each sequence around it, and the item's number from 1
        self.character_set = b""
        self.end = 0  # once the walk is over: where the last element ends, and any padding begins
        self._data = data
        self._signed = signed
        self._bits = 0
        self._has_pixels = False
        self._vr_of = vr_of
        self._wanted = wanted

    def __iter__(self) -> Iterator[Element]:
        data, new = self._data, tuple.__new__
        at, explicit, big = data.start, data.explicit, data.big
        wanted = self._wanted  # at the present depth
        # For each open sequence and item, the state to go back to at its end.
        stack: list[tuple[Any, ...]] = []
        in_sequence = False  # directly, and not in one of its items
        ends, items = _NEVER, 0  # where the open sequence or item ends; how many items have begun
        block, base, refill_at = b"", 0, -1
        padding = (0, 0)  # where the latest run of padding began and ended
        padded = 0  # the size of all the runs
        read_head, read_length = EXPLICIT_HEADS[big], LENGTHS[big]

        while True:
            if at >= ends:
                if at > ends:
                    raise DamagedFile("an element runs past the end of its sequence")
                yield _SEQUENCE_END if in_sequence else _ITEM_END
                ends, explicit, big, items, wanted, self.path, noted = stack.pop()
                self.character_set, self._signed, self._bits = noted
                read_head, read_length, in_sequence = EXPLICIT_HEADS[big], LENGTHS[big], not in_sequence
                continue
            if at > refill_at:
                base = max(at - 1, 0)  # one byte back, to see that a value which was skipped is all there
                block = data.source.read(base, _BLOCK)
                refill_at = base + len(block) - (LOOK_AHEAD if len(block) == _BLOCK else 8)
                if at > refill_at:
                    start = padding[0] if padding[1] == at else at
                    if stack or at > base + len(block) or not self._may_end(start, at, block[at - base :]):
                        raise TruncatedFile
                    if wanted is not None and padded != at - start:
                        raise DamagedFile("it has padding in place of an element")
                    self.end = start
                    return

            here = at - base
            group, number, raw_vr, length = read_head(block, here)
            tag = group << 16 | number
            if tag in PADDING_TAGS:
                if not stack and (run := flaws.padding_run(block, here, len(block))):
                    padding = padding[0] if padding[1] == at else at, at + run
                    at, padded = at + run, padded + run
                    continue
                if wanted is not None and not tag:
                    raise DamagedFile("it has padding in place of an element")
            at += 8
            vr = RAW_SHORT_VRS.get(raw_vr) if explicit else None
            if tag > LAST_TAG:
                if tag == ITEM and in_sequence:
                    [length] = read_length(block, here + 4)
                    if wanted is not None and not wanted and length != UNDEFINED:
                        at, items = at + length, items + 1
                        continue
                    noted = self.character_set, self._signed, self._bits
                    stack.append((ends, explicit, big, items + 1, wanted, self.path, noted))
                    self.path += (items + 1,)
                    ends, in_sequence = _NEVER if length == UNDEFINED else at + length, False
                    # Items are copied between data sets without being encoded afresh.
                    as_expected = explicit and block[here + 12 : here + 14] in RAW_VRS  # spares a call
                    if not as_expected and here + 16 <= (stop := min(len(block), ends - base)):
                        explicit = bool(
                            flaws.starts_explicit(block, here + 8, stop, big, explicit, final=True)
                        )
                    yield _ITEM
                elif tag not in (ITEM_END, SEQUENCE_END):
                    raise DamagedFile("it has an item outside any sequence")
                elif wanted is not None and (tag == ITEM_END) == (in_sequence or not stack):
                    if here + 8 < len(block):  # it is harmless as the very last thing in the file
                        raise DamagedFile("a delimiter is missing or out of place")
                elif stack and ends == _NEVER:  # some writers also delimit what has a length
                    if tag == SEQUENCE_END and not in_sequence:
                        at -= 8  # the item's own delimiter is missing
                    if tag == SEQUENCE_END or not in_sequence:
                        ends = at
                continue
            if in_sequence:
                raise DamagedFile("a sequence holds something other than items")

            reverse = big
            if vr is None:
                if not explicit:
                    [length], vr = read_length(block, here + 4), "UN"
                elif raw_vr in RAW_VRS:
                    if here + 12 > len(block):
                        raise TruncatedFile
                    [length], at, vr = read_length(block, here + 8), at + 4, RAW_VRS[raw_vr]
                    reverse = big and vr != "UN"  # PS3.5 6.2.2
                else:
                    size, length, _ = _odd_head(block, here, min(len(block), max(ends - base, here + 8)), big)
                    at, vr = at + size - 8, "UN"
                unknown = vr == "UN"
                if wanted is not None:
                    vr = "SQ" if length == UNDEFINED or wanted.get(tag) is not None else "UN"
                    unknown = raw_vr == b"UN"
                elif unknown:
                    vr = self._known_vr(tag, length, block[at - base : at - base + 4])
                self._has_pixels |= tag in PIXEL_TAGS and not stack
                if length == UNDEFINED and vr != "SQ":
                    if tag != PIXEL_DATA and not block.startswith(ITEM_TAG, at - base):
                        length = data.delimiter_after(at, big) - at
                        yield Element(tag, vr, None, at, length, self._word(tag, vr) if reverse else 1)
                        at += length + 8
                        continue
                    yield Element(tag, "OB", None, at, UNDEFINED)
                    for start, size in data.fragments(at):
                        at = start + size
                    at += 8
                    continue
                if vr == "SQ":
                    if len(stack) >= 2 * data.max_depth:
                        raise NestedTooDeep
                    yield Element(tag, vr, b"")
                    noted = self.character_set, self._signed, self._bits
                    stack.append((ends, explicit, big, 0, wanted, self.path, noted))
                    if wanted is not None:
                        wanted = wanted.get(tag) or {}
                    self.path += (tag,)
                    ends, items, in_sequence = _NEVER if length == UNDEFINED else at + length, 0, True
                    explicit, big = explicit and not unknown, reverse
                    read_head, read_length = EXPLICIT_HEADS[big], LENGTHS[big]
                    continue

            if wanted is not None and tag not in wanted:
                at += length
                continue
            word = self._word(tag, vr) if reverse else 1
            value = None
            if length <= SHORT_VALUE:
                value = block[at - base : at - base + length]
                if len(value) != length:
                    raise TruncatedFile
                if word > 1:
                    value = _reversed_words(value, word)
                if tag in _NOTED:
                    self._note(tag, value)
            if number:
                yield new(Element, (tag, vr, value, at, length, word))
            at += length

    def _may_end(self, start: int, at: int, rest: bytes) -> bool:
        # Any amount may follow pixel data, or a selection, whose caller tells a cut by what is missing.
        has_pixels, is_image = self._has_pixels or self._wanted is not None, bool(self._bits)
        return flaws.ends_in_padding(start, at - start, rest, has_pixels=has_pixels, is_image=is_image)

    def _note(self, tag: int, value: bytes) -> None:
        if tag == CHARACTER_SET:
            self.character_set = value
        elif tag == BITS_ALLOCATED:
            self._bits = int.from_bytes(value[:2], "little")
        else:
            self._signed = any(value)

    def _word(self, tag: int, vr: str) -> int:
        if tag == PIXEL_DATA and self._bits in (16, 32, 64):
            return self._bits // 8
        return WORD_BYTES.get(vr, 1)

    def _known_vr(self, tag: int, length: int, start: bytes) -> str:
        """The dictionary's VR, if the value can be of that kind."""
        if length == UNDEFINED:
            return "OB" if tag == PIXEL_DATA or tag & 0xFF01FFFF == _OVERLAY_DATA else "SQ"
        vr = self._vr_of(tag)
        if vr == US_OR_SS:
            vr = "SS" if (self._data.signed if self._signed is None else self._signed) else "US"
        if vr == "SQ":
            return vr if not length or start in (ITEM_TAG, b"\xfe\xff\xdd\xe0") else "UN"
        return vr if vr in BINARY_VRS or not length % WORD_BYTES.get(vr, 1) else "UN"
