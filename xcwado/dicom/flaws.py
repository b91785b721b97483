"""How to read an instance that breaks PS3.5 harmlessly: its start, its encoding, odd VRs and padding.

The streaming reader (`elements`) and the file reader (`dataset.reader`) both decide here, so that they read
an instance alike. A function looks at data[at:end], and at no more than LOOK_AHEAD bytes of it. It returns
None if it needs more bytes, but never when `final` says that none will come. `big` means big endian.
"""

import re
from typing import NamedTuple

from xcwado.dicom import syntaxes
from xcwado.dicom.encoding import (
    EXPLICIT_HEADS,
    ITEM_END,
    ITEM_TAG,
    LENGTHS,
    RAW_VRS,
    SEQUENCE_END,
    UNDEFINED,
)
from xcwado.dicom.tags import PIXEL_DATA

_LONGEST_TRIED = 1024  # of a value that is passed over to see what follows it
LOOK_AHEAD = 8 + 12 + _LONGEST_TRIED + 8

_DELIMITERS = (ITEM_END, SEQUENCE_END)
_PRINTABLE = re.compile(rb"[ -~]{2}|[A-Z][\x7f-\xff]")
_NEARBY = 0x00300000  # how far beyond a tag the next one may be expected

# The groups with which a data set usually begins, as they are written in each byte order.
_LITTLE_STARTS = (b"\x04\0", b"\x08\0", b"\x10\0")
_BIG_STARTS = (b"\0\x02", *(group[::-1] for group in _LITTLE_STARTS))
_COMMAND_LENGTH = b"\0\0\0\0\x04\0\0\0"  # a receiver may have stored the command set too
_STARTS = (b"\x02\0", *_LITTLE_STARTS, *_BIG_STARTS, _COMMAND_LENGTH)

PADDING_TAGS = frozenset({0, 0x20202020, 0xFFFFFFFF})  # what a run of padding reads as
_RUN = re.compile(rb"\0++| ++|\xff++")
_LINE_END = re.compile(rb"\r?\n\x1a?|\x1a")


class Encoding(NamedTuple):
    """The way a data set is written: with or without VRs, its byte order, and whether it is deflated."""

    explicit: bool
    big: bool = False
    deflated: bool = False


_PLAIN = {(explicit, big): Encoding(explicit, big) for explicit in (False, True) for big in (False, True)}


class ElementHead(NamedTuple):
    """The size of an element's tag, VR and length together, and the length of its value."""

    size: int
    length: int
    has_vr: bool = True


def first_element(data: bytes, at: int, end: int) -> int | None:
    """Where the file meta or the data set begins, or None if it is not DICOM. Needs 132 bytes, or all."""
    if data.startswith(b"DICM", at + 128, end):  # a preamble may hold anything, even what looks like elements
        return at + 132
    if data.startswith(b"DICM", at, end):
        return at + 4
    if data.startswith(_STARTS, at, end):
        return at
    if data.startswith(bytes(128), at, end) and data.startswith(_STARTS, at + 128, end):
        return at + 128
    has_vr = at + 8 <= end and data[at + 4 : at + 6] in RAW_VRS
    return at if has_vr and not data[at + 1] else None


def encoding_of(
    data: bytes, at: int, end: int, syntax: str, *, final: bool, inflated: bool
) -> Encoding | None:
    """The encoding of the data set that begins at `at`. `inflated` says that this is an inflater's output.

    Archives that transcode do not always correct the file meta, so the first element outweighs `syntax`.
    """
    if at + 8 > end:
        return Encoding(syntax != syntaxes.IMPLICIT) if final else None
    group, expected, big = data[at : at + 2], syntax != syntaxes.IMPLICIT, False
    if group not in _LITTLE_STARTS:  # no deflater starts so: it would be a stored block, badly padded
        # Without a VR, an element shows itself by a low group, or by a length that is small or undefined.
        is_element = (
            _has_vr(data, at, expected) or 0 in group or data[at + 6 : at + 8] in (b"\0\0", b"\xff\xff")
        )
        if not inflated and (syntax in syntaxes.DEFLATED_DATA_SETS or not is_element):
            return Encoding(True, deflated=True)
        big = group in _BIG_STARTS or syntax == syntaxes.BIG_ENDIAN
    explicit = starts_explicit(data, at, end, big, expected, final=final)
    return None if explicit is None else _PLAIN[explicit, big]


def starts_explicit(data: bytes, at: int, end: int, big: bool, expected: bool, *, final: bool) -> bool | None:
    """Whether the data set or the item whose first element is at `at` has VRs. Needs 8 bytes."""
    if data[at + 4 : at + 6] in RAW_VRS:
        has_vr = _has_vr(data, at, expected)
        if expected or not has_vr:
            return has_vr
        # The implicit length of a long sequence can spell a VR too, but then an item follows it.
        if at + 12 > end and not final:
            return None
        return not data.startswith(ITEM_TAG, at + 8, end)
    if not expected:
        return False
    if (head := odd_head(data, at, end, big, final=final)) is None:
        return None
    if head.has_vr or head.length > _LONGEST_TRIED:
        return head.has_vr
    second = at + head.size + head.length  # the first may be the only one without a VR
    if second + 8 > end:
        return False if final else None
    # In a low group, an implicit length is unlikely to spell a VR.
    return _has_vr(data, second, EXPLICIT_HEADS[big](data, second)[0] < 0x100)


def _has_vr(data: bytes, at: int, expected: bool) -> bool:
    if data[at + 4 : at + 6] not in RAW_VRS:
        return False
    # An empty LO, for one, reads just as well as an implicit length of 20,300. No length is odd, though.
    return expected or bool(data[at + 4] & 1 or data[at + 6] or data[at + 7])


def odd_head(data: bytes, at: int, end: int, big: bool, *, final: bool) -> ElementHead | None:
    """The head of an element that has no known VR, in an explicit data set. Needs 8 bytes.

    Its VR may be blank, misspelt or yet to be defined, and its length short or long; or its writer has
    slipped into implicit VR. Where the bytes allow several of these, what would follow the value decides.
    """
    group, number, vr, short_length = EXPLICIT_HEADS[big](data, at)
    tag, printable, capitals = group << 16 | number, bool(_PRINTABLE.match(vr)), vr.isalpha() and vr.isupper()
    implicit, short = (
        ElementHead(8, LENGTHS[big](data, at + 4)[0], has_vr=False),
        ElementHead(8, short_length),
    )
    if big and vr == b"\0\0":  # both say the same, and no big-endian syntax is implicit
        return short
    if (
        implicit.length == UNDEFINED
        or (tag == PIXEL_DATA and short_length)
        or not (printable or short_length)
    ):
        return implicit
    if short_length > _LONGEST_TRIED:
        return short if printable or vr == b"\0\0" else implicit
    if short_length and capitals:
        return short
    if at + 16 + short_length > end:
        if not final:
            return None
        if tag != PIXEL_DATA and (at + 8 + short_length == end or (printable and short_length)):
            return short
        return implicit if short_length else _long(data, at, end, big)
    if _may_follow(tag, data, at + 8 + short_length, big):
        return short
    if short_length:
        return short if printable and b"AA" <= vr <= b"ZZ" else implicit
    long = _long(data, at, end, big)
    if capitals or long.length == UNDEFINED:  # any VR yet to be defined is long (PS3.5 6.2)
        return long
    if long.length > _LONGEST_TRIED:
        return long if vr.isalpha() else implicit
    if at + 20 + long.length > end:
        return long if final else None
    return long if _may_follow(tag, data, at + 12 + long.length, big) else implicit


def _long(data: bytes, at: int, end: int, big: bool) -> ElementHead:
    return ElementHead(12, LENGTHS[big](data, at + 8)[0] if at + 12 <= end else 0)


def _may_follow(tag: int, data: bytes, at: int, big: bool) -> bool:
    """Whether the bytes at `at` look like the element that comes after `tag`."""
    group, number, vr, _ = EXPLICIT_HEADS[big](data, at)
    following = group << 16 | number
    return vr in RAW_VRS or following in _DELIMITERS or tag < following <= min(tag + _NEARBY, PIXEL_DATA)


def padding_run(data: bytes, at: int, end: int) -> int:
    """How many bytes of padding stand where an element should, in whole heads of 8 bytes."""
    run = _RUN.match(data, at, end)
    return (run.end() - at) // 8 * 8 if run else 0


def ends_in_padding(start: int, run: int, rest: bytes, *, has_pixels: bool, is_image: bool) -> bool:
    """Whether an instance is whole if its last element ends at `start`.

    After that come `run` bytes of `padding_run`, then `rest`. An unfinished copy that has reserved its space
    ends in zeros too, so an image may not be padded before its pixel data. For instances without pixel data,
    `dataset.unwritten` looks closer.
    """
    if rest and not (_RUN.fullmatch(rest) or _LINE_END.fullmatch(rest)):
        return False
    count = run + len(rest)
    if count == 1:  # it could be the first byte of a tag
        return rest != b"\xff" if has_pixels else bool(start % 2) and not is_image
    return not count or has_pixels or not is_image
