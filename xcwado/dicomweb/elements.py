"""A walk over the data elements of a DICOM instance that arrives in pieces (PS3.5 7, PS3.10 7.1).

The walk is a series of steps: preamble, file meta, the choice of encoding, then the data set, directly or
through an inflater. A step is given data[at:end] and returns the position that it reached. Short of `end`,
the rest is held until more comes; past `end`, that much of what comes is skipped unseen. No step needs more
than _MAX_UNIT bytes to move on, so memory is constant and time is linear however the input is cut.

Whatever has a defined length is skipped whole, sequences too. Group lengths are never trusted, and the
transfer syntax only settles what the bytes leave open.
"""

import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from struct import Struct
from typing import Any, NamedTuple

TRANSFER_SYNTAX = 0x00020010
LAST_TAG = 0xFFFDFFFF  # items and delimiters lie above it
MAX_VALUE = 1024  # room for the longest legal name: three groups of 64 characters of four bytes

_LAST_META_TAG = 0x0002FFFF
_ITEM_GROUP = 0xFFFE
_ITEM = 0xFFFEE000
_ITEM_END = 0xFFFEE00D
_SEQUENCE_END = 0xFFFEE0DD
_UNDEFINED = 0xFFFFFFFF
_MAX_UNIT = 12 + MAX_VALUE
_NOTHING: frozenset[int] = frozenset()

# PS3.5 tables 7.1-1 and 7.1-2
_LONG_VRS = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_SHORT_VRS = frozenset(b"AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())
_VRS = _LONG_VRS | _SHORT_VRS

_BIG_ENDIAN = b"1.2.840.10008.1.2.2"
_IMPLICIT = b"1.2.840.10008.1.2"
_DEFLATED = (b"1.2.840.10008.1.2.1.99", b"1.2.840.10008.1.2.4.95", b"1.2.840.10008.1.2.4.205")

# The groups with which an instance can begin, as they are written in each byte order.
_LITTLE_STARTS = (b"\x02\0", b"\x04\0", b"\x08\0", b"\x10\0")
_BIG_STARTS = tuple(group[::-1] for group in _LITTLE_STARTS)

_INFLATE_IN = 4096
_INFLATE_OUT = 32768
_MAX_TRAILER = 9  # a pad byte (PS3.5 A.5), and the gzip trailer that some writers leave on


class _Order(NamedTuple):
    """How to unpack the start of an element in one byte order."""

    explicit: Callable[[bytes, int], tuple[Any, ...]]
    implicit: Callable[[bytes, int], tuple[Any, ...]]
    length: Callable[[bytes, int], tuple[Any, ...]]
    short_vrs: frozenset[int]  # as numbers, which are quicker to unpack and look up than bytes


def _order(prefix: str) -> _Order:
    explicit, implicit, length = (Struct(prefix + fields).unpack_from for fields in ("HHHH", "HHL", "L"))
    short_vrs = frozenset(Struct(prefix + "H").unpack(vr)[0] for vr in _SHORT_VRS)
    return _Order(explicit, implicit, length, short_vrs)


_LITTLE, _BIG = _order("<"), _order(">")


def _is_explicit(data: bytes, at: int, expected: bool) -> bool:
    """Whether the element at `at` has a VR."""
    if data[at + 4 : at + 6] not in _VRS:
        return False
    # An empty LO, for one, reads just as well as an implicit length of 20,300. No length is odd, though.
    return expected or bool(data[at + 4] & 1 or data[at + 6] or data[at + 7])


class Walker:
    """Collects the values of the `wanted` top-level elements, up to the tag `through`.

    `sequences` names top-level sequences to look into, and the tags wanted from the first item of each.
    `wanted` must include those sequences, and TRANSFER_SYNTAX. Values are cut to MAX_VALUE bytes; one of
    undefined length is noted as empty. Only the first `max_bytes` are read, before and after inflating.
    Without `read_deflated`, a deflated data set is only followed to its end.
    """

    __slots__ = (
        "_base",
        "_closes_at",
        "_entered",
        "_explicit",
        "_fed",
        "_held",
        "_in_meta",
        "_inflated",
        "_inflater",
        "_max_bytes",
        "_max_depth",
        "_next",
        "_open",
        "_order",
        "_read_deflated",
        "_sequences",
        "_step",
        "_through",
        "_trailer",
        "_wanted",
        "_wanted_here",
        "stopped",
        "values",
    )

    def __init__(
        self,
        wanted: frozenset[int],
        sequences: Mapping[int, frozenset[int]],
        *,
        through: int,
        max_bytes: int,
        max_depth: int,
        read_deflated: bool = True,
    ) -> None:
        self.values: dict[int, bytes] = {}
        self.stopped = False  # past `through` or a limit, or unable to go on
        self._wanted = self._wanted_here = wanted
        self._sequences = sequences
        self._through = through
        self._max_bytes = max_bytes
        self._max_depth = max_depth
        self._read_deflated = read_deflated
        # Unbound, since a reference cycle for every instance would be left to the garbage collector.
        self._step: Callable[[Walker, bytes, int, int], int] = Walker._preamble
        # Offsets in the instance: of the next byte to come, of the next to be read, and of data[0] in a step.
        self._fed = self._next = self._base = 0
        self._held = b""
        self._in_meta = self._explicit = True
        self._order = _LITTLE
        self._open: list[tuple[_Order, bool]] = []  # the encoding around each sequence that is open
        self._entered = _NOTHING  # what is wanted from the next item
        self._closes_at: int | None = None  # the end of an entered sequence of defined length
        self._inflater: zlib._Decompress | None = None
        self._inflated: Walker | None = None
        self._trailer = 0

    @property
    def between_elements(self) -> bool:
        """Whether the bytes so far end at the top level, with no element begun."""
        return not self.stopped and not self._open and self._next == self._fed

    @property
    def deflate_ended(self) -> bool:
        return not self.stopped and self._inflater is not None and self._inflater.eof

    @property
    def whole(self) -> bool:
        """Whether an instance could end here."""
        return self.between_elements if self._inflater is None else self.deflate_ended

    def feed(self, data: bytes, start: int, end: int) -> None:
        if self.stopped:
            return
        base = self._fed - start
        if base + end > self._max_bytes:
            end = self._max_bytes - base
        self._fed = base + end
        if self._held:
            # Join just enough to finish what was begun, and read the rest where it lies.
            joined = self._held + data[start : min(end, start + _MAX_UNIT)]
            self._run(joined, self._next, len(joined))
        if self._next >= base + start:
            self._run(data, base, end)
        if self._fed >= self._max_bytes or self._next >= self._max_bytes:
            self.stopped = True

    def skip(self) -> int:
        """Take as fed the bytes that would be passed over unseen, and return how many they are."""
        count = max(0, self._next - self._fed)
        self._fed += count
        return count

    def finish(self) -> None:
        """No more is coming, so an instance that is shorter than a preamble has none."""
        if self._step is Walker._preamble:
            self._step = Walker._no_preamble
            self._run(self._held, 0, len(self._held))

    def _run(self, data: bytes, base: int, end: int) -> None:
        self._base = base
        at = self._next - base
        while at < end and not self.stopped:
            step, before = self._step, at
            at = step(self, data, at, end)
            if at == before and self._step is step:
                break
        self._next = base + at
        self._held = b"" if self.stopped else data[at:end]

    def _stop(self, at: int) -> int:
        self.stopped = True
        return at

    def _syntax(self) -> bytes:
        return self.values.get(TRANSFER_SYNTAX, b"").strip(b" \0")

    def _preamble(self, data: bytes, at: int, end: int) -> int:
        if at + 132 > end:  # a preamble may hold anything, even what looks like elements
            return at
        if data[at + 128 : at + 132] != b"DICM":
            self._step = Walker._no_preamble
            return at
        self._step = Walker._elements
        return at + 132

    def _no_preamble(self, data: bytes, at: int, end: int) -> int:
        self._step = Walker._elements
        if data.startswith(b"DICM", at, end):
            return at + 4
        return at if data.startswith(_LITTLE_STARTS + _BIG_STARTS, at, end) else self._stop(at)

    def _choose_encoding(self, data: bytes, at: int, end: int) -> int:
        """Archives that transcode do not always correct the file meta, so the first element decides."""
        if at + 8 > end:
            return at
        syntax, group = self._syntax(), data[at : at + 2]
        self._in_meta = False
        self._explicit = _is_explicit(data, at, syntax != _IMPLICIT)
        self._step = Walker._elements
        if group in _LITTLE_STARTS[1:]:  # no deflater starts so: it would be a stored block, badly padded
            return at
        # Without a VR, an element shows itself by a low group, or by a length that is small or undefined.
        could_be_element = self._explicit or 0 in group or data[at + 6 : at + 8] in (b"\0\0", b"\xff\xff")
        if self._inflater is None and (syntax in _DEFLATED or not could_be_element):
            self._start_inflating(at, wrapped=group[0] in b"\x78\x1f")
        elif group in _BIG_STARTS or syntax == _BIG_ENDIAN:
            self._order = _BIG
        return at

    def _elements(self, data: bytes, at: int, end: int) -> int:
        """Pass over elements until one changes the structure. Nearly all the time is spent in this loop."""
        last = end - 8
        if self._closes_at is not None:
            closes_at = self._closes_at - self._base
            if at > closes_at:
                return self._stop(at)
            if at == closes_at:
                self._close(0)
            else:
                last = min(last, closes_at - 1)
        through = LAST_TAG if self._open else _LAST_META_TAG if self._in_meta else self._through
        wanted = self._wanted_here if len(self._open) < 2 else _NOTHING
        explicit = self._explicit
        unpack_explicit, unpack_implicit, _, short_vrs = self._order

        while at <= last:
            if explicit:
                group, element, vr, length = unpack_explicit(data, at)
                usual = vr in short_vrs
            else:
                group, element, length = unpack_implicit(data, at)
                usual = length != _UNDEFINED
            tag = group << 16 | element
            if tag > through:
                return self._beyond(tag, data, at, end)
            if usual and tag not in wanted:
                at += 8 + length
                continue

            value = at + 8
            if explicit and not usual:
                vr = data[at + 4 : at + 6]
                if vr not in _LONG_VRS and self._in_meta and self._syntax() in _DEFLATED:
                    return self._beyond(tag, data, at, end)  # a deflate stream can start like a low tag
                if not (vr.isalpha() and vr.isupper()):  # some writers slip into implicit VR
                    [length] = self._order.length(data, at + 4)
                elif vr in _LONG_VRS or not length:  # any VR yet to be defined is long (PS3.5 6.2)
                    value += 4
                    if value > end:
                        break
                    [length] = self._order.length(data, at + 8)
            if length == _UNDEFINED or (tag in self._sequences and tag in wanted):
                self._open_sequence(tag, length, value, unknown=data[at + 4 : at + 6] == b"UN")
                return value
            if tag in wanted:
                cut = value + (length if length < MAX_VALUE else MAX_VALUE)
                if cut > end:
                    break
                self.values[tag] = data[value:cut]
            at = value + length
        return at

    def _beyond(self, tag: int, data: bytes, at: int, end: int) -> int:
        """Deal with a tag that ends the file meta or the walk, or is an item or delimiter (PS3.5 7.5)."""
        if self._in_meta and not self._open:
            self._step = Walker._choose_encoding
            return at
        if tag == _ITEM and self._open:
            return self._item(data, at, end)
        if tag not in (_ITEM_END, _SEQUENCE_END):
            return self._stop(at)
        # Some writers also delimit a sequence that has a length, which leaves a stray at the top level.
        if tag == _SEQUENCE_END and self._open:
            self._close(len(self._open) - 1)
        return at + 8

    def _item(self, data: bytes, at: int, end: int) -> int:
        length: int = self._order.length(data, at + 4)[0]
        skip = length == 0 or (length != _UNDEFINED and not self._entered)
        if not skip:
            if at + 16 > end:
                return at
            # Items are copied between data sets without being encoded afresh.
            if self._order.implicit(data, at + 8)[0] != _ITEM_GROUP:
                self._explicit = _is_explicit(data, at + 8, self._explicit)
        if len(self._open) == 1:
            self._wanted_here, self._entered = self._entered, _NOTHING
        return at + 8 + length if skip else at + 8

    def _open_sequence(self, tag: int, length: int, value: int, *, unknown: bool) -> None:
        """Encapsulated pixel data has the same form (PS3.5 A.4), and is walked as a sequence."""
        if not self._open:
            if tag in self._wanted:
                self.values[tag] = b""
            self._wanted_here = _NOTHING
            self._entered = self._sequences.get(tag, _NOTHING)
            if length != _UNDEFINED:
                self._closes_at = self._base + value + length
        self._open.append((self._order, self._explicit))
        if unknown:  # PS3.5 6.2.2
            self._order, self._explicit = _LITTLE, False
        if len(self._open) > self._max_depth:
            self.stopped = True

    def _close(self, depth: int) -> None:
        self._order, self._explicit = self._open[depth]
        del self._open[depth:]
        if not depth:
            self._wanted_here, self._entered, self._closes_at = self._wanted, _NOTHING, None

    def _start_inflating(self, at: int, *, wrapped: bool) -> None:
        # PS3.5 A.5 asks for bare deflate, but zlib and gzip wrappers are met too.
        self._inflater = zlib.decompressobj(32 + zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS)
        self._step = Walker._inflate
        if self._read_deflated:
            self._inflated = inner = Walker(
                self._wanted,
                self._sequences,
                through=self._through,
                max_bytes=self._max_bytes - (self._base + at),
                max_depth=self._max_depth,
            )
            inner.values = self.values
            inner._step = Walker._choose_encoding
            inner._inflater = self._inflater  # so that it does not inflate again

    def _inflate(self, data: bytes, at: int, end: int) -> int:
        inflater = self._inflater
        assert inflater is not None
        while at < end and not inflater.eof and not self.stopped:
            piece = data[at : min(end, at + _INFLATE_IN)]
            self._inflate_piece(inflater, piece)
            at += len(piece) - len(inflater.unused_data)
        self._trailer += end - at
        return self._stop(end) if self._trailer > _MAX_TRAILER else end

    def _inflate_piece(self, inflater: "zlib._Decompress", piece: bytes) -> None:
        inner = self._inflated
        while not self.stopped:
            before = inflater.copy() if inner else inflater
            try:
                plain = inflater.decompress(piece, _INFLATE_OUT)
            except zlib.error:
                self.stopped = True
                if inner:
                    # zlib drops the output of a call that fails, but a receiver could still read it.
                    with suppress(zlib.error):
                        for index in range(len(piece)):
                            plain = before.decompress(piece[index : index + 1])
                            inner.feed(plain, 0, len(plain))
                return
            if inner:
                inner.feed(plain, 0, len(plain))
                self.stopped = inner.stopped
            if inflater.eof or len(plain) < _INFLATE_OUT:
                return
            piece = inflater.unconsumed_tail
