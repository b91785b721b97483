"""The streaming reader: a few values from a DICOM instance that arrives in pieces (PS3.5 7, PS3.10 7.1).

It is a state machine. Its steps read the preamble, the file meta, the choice of encoding and then the data
set, directly or through an inflater. They keep these rules:

- A step is given data[at:end], and returns the position that it reached. If that is short of `end`, the rest
  is held until more comes. If it is past `end`, that much of what comes is skipped unseen.
- No step needs more than LOOK_AHEAD bytes to move on. So memory is constant and time is linear, however the
  input is cut into pieces.
- Whatever is not wanted and has a defined length is skipped whole, sequences too.
- Group lengths are never trusted, and the transfer syntax only settles what the bytes leave open (`flaws`).

`dataset.reader` is the reader for files, which can seek.
"""

from collections.abc import Callable, Mapping
from copy import copy
from struct import Struct
from typing import Any, NamedTuple

from xcwado.dicom import flaws
from xcwado.dicom.deflate import DataSetInflater
from xcwado.dicom.encoding import (
    IMPLICIT_HEADS,
    ITEM,
    ITEM_END,
    LENGTHS,
    RAW_LONG_VRS,
    RAW_SHORT_VRS,
    SEQUENCE_DELIMITERS,
    SEQUENCE_END,
    UNDEFINED,
)
from xcwado.dicom.flaws import LOOK_AHEAD, PADDING_TAGS
from xcwado.dicom.syntaxes import DEFLATED_DATA_SETS
from xcwado.dicom.tags import BITS_ALLOCATED, LAST_TAG, PIXEL_TAGS, TRANSFER_SYNTAX

MAX_VALUE = 1024  # room for the longest legal name: three groups of 64 characters of four bytes

_LAST_META_TAG = 0x0002FFFF
_LAST_BEFORE_PIXELS = 0x7FDFFFFF
_MOST_PAST_PIXELS = 1024 * 1024  # searched for a required tag; the caller holds those bytes meanwhile
_ITEM_GROUP = 0xFFFE
_NOTHING: frozenset[int] = frozenset()
_ENDING_TAGS = PIXEL_TAGS | PADDING_TAGS | {BITS_ALLOCATED}  # needed to tell padding from a cut
_USUAL_STARTS = (b"\x08\0\x05\0CS", b"\x08\0\x08\0CS", b"\x08\0\0\0UL")
_MAY_HOLD_NO_ITEMS = RAW_LONG_VRS - {b"SQ", b"UN"}

_MOST_ODD_INFLATED = 32768  # elements with no known VR, which are slow to read and cheap to deflate


class _ByteOrder(NamedTuple):
    """How to unpack the start of an element in one byte order."""

    explicit: Callable[[bytes, int], tuple[Any, ...]]
    implicit: Callable[[bytes, int], tuple[Any, ...]]
    length: Callable[[bytes, int], tuple[Any, ...]]
    short_vrs: frozenset[int]  # as numbers, which are quicker to unpack and look up than bytes
    big: bool


def _byte_order(*, big: bool) -> _ByteOrder:
    explicit = Struct("<>"[big] + "HHHH").unpack_from
    short_vrs = frozenset(int.from_bytes(vr, "big" if big else "little") for vr in RAW_SHORT_VRS)
    return _ByteOrder(explicit, IMPLICIT_HEADS[big], LENGTHS[big], short_vrs, big)


_LITTLE, _BIG = _byte_order(big=False), _byte_order(big=True)


class ElementWalker:
    """A push parser that collects the `wanted` top-level values of one instance, up to the tag `through`.

    Call `feed` until `stopped` is set, or `finish` if the input ends first, and then read `values`.
    No input makes it raise: it stops, and keeps what it has.

    `sequences` names top-level sequences to look into, and the tags wanted from the first item of each.
    `wanted` must include those sequences, and TRANSFER_SYNTAX. Values are cut to MAX_VALUE bytes; one of
    undefined length is noted as empty. Of a repeated element the last counts, as it does for pydicom.

    Tags can be out of order. If one that is `required` has not come by `through`, the walk goes on to the
    pixel data, and if need be some way past.

    Only the first `max_bytes` are read, before and after inflating. Without `read_deflated`, a deflated data
    set is only followed to its end. `limit_expansion` is passed to the DataSetInflater.
    """

    __slots__ = (
        "_base",
        "_closes_at",
        "_entered",
        "_explicit",
        "_fed",
        "_final",
        "_held",
        "_in_meta",
        "_inflater",
        "_inner",
        "_is_inner",
        "_limit_expansion",
        "_max_bytes",
        "_max_depth",
        "_next",
        "_odd",
        "_open",
        "_order",
        "_padding",
        "_read_deflated",
        "_required",
        "_sequences",
        "_step",
        "_through",
        "_wanted",
        "_wanted_here",
        "repeated",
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
        required: frozenset[int] = _NOTHING,
        limit_expansion: bool = False,
    ) -> None:
        self.values: dict[int, bytes] = {}
        # Wanted tags that came again, and whether a value was overwritten.
        self.repeated: dict[int, bool] = {}
        self.stopped = False  # past `through` or a limit, or unable to go on
        self._wanted = self._wanted_here = wanted | _ENDING_TAGS if through == LAST_TAG else wanted
        self._required = required
        self._sequences = sequences
        self._through = through
        self._max_bytes = max_bytes
        self._max_depth = max_depth
        self._read_deflated = read_deflated
        # The step is unbound: a bound method would make a reference cycle for every instance that passes.
        self._step: Callable[[ElementWalker, bytes, int, int], int] = ElementWalker._preamble
        # Offsets in the instance: of the next byte to come, of the next to be read, and of data[0] in a step.
        self._fed = self._next = self._base = 0
        self._held = b""
        self._in_meta = self._explicit = True
        self._order = _LITTLE
        self._open: list[tuple[_ByteOrder, bool]] = []  # the encoding around each sequence that is open
        self._entered = _NOTHING  # what is wanted from the next item
        self._closes_at: int | None = None  # the end of an entered sequence of defined length
        self._limit_expansion = limit_expansion
        self._inflater: DataSetInflater | None = None
        self._inner: ElementWalker | None = None  # a second walker, over the inflater's output
        self._is_inner = False
        self._odd = 0  # how many elements had no known VR
        self._padding = (0, 0)  # where the latest run of padding began and ended
        self._final = False

    @property
    def past_pixels(self) -> bool:
        """Whether there has been pixel data, and the bytes so far end between top-level elements."""
        finished = self._as_finished()
        return finished._could_end() and not PIXEL_TAGS.isdisjoint(finished.values)

    @property
    def inflated_bytes(self) -> int:
        """How much of a deflated data set has been read."""
        return self._inner._fed if self._inner is not None else 0

    @property
    def deflated(self) -> bool:
        return self._inflater is not None

    @property
    def deflate_ended(self) -> bool:
        return not self.stopped and self._inflater is not None and self._inflater.ended

    @property
    def whole(self) -> bool:
        """Whether the bytes so far could be a whole instance, perhaps followed by padding."""
        return self._as_finished()._could_end() if self._inflater is None else self.deflate_ended

    def feed(self, data: bytes, start: int, end: int) -> None:
        """Take data[start:end] as the next piece of the instance."""
        if self.stopped:
            return
        base = self._fed - start
        if base + end > self._max_bytes:
            end = self._max_bytes - base
        self._fed = base + end
        if self._held:
            # Join just enough to finish what was begun, and read the rest where it lies.
            joined = self._held + data[start : min(end, start + LOOK_AHEAD)]
            self._run(joined, self._next, len(joined))
        if self._next >= base + start:
            self._run(data, base, end)
        if self._fed >= self._max_bytes or self._next >= self._max_bytes:
            self.stopped = True

    def skip(self) -> int:
        """Return how many of the next bytes would be skipped unseen. The caller must not feed them."""
        count = max(0, self._next - self._fed)
        self._fed += count
        return count

    def finish(self) -> None:
        """Mark the end of the input, and decide whatever was waiting for more bytes."""
        self._final = True
        self._run(self._held, self._next, len(self._held))
        if self._inner is not None:
            self._inner.finish()

    def _as_finished(self) -> "ElementWalker":
        """This walker as it would be after `finish`: a copy, if `finish` would change it."""
        if len(self._held) < 8:
            return self
        finished = copy(self)
        finished.values, finished._open = dict(self.values), list(self._open)
        finished.repeated = dict(self.repeated)
        finished.finish()
        return finished

    def _could_end(self) -> bool:
        if self.stopped or self._open or self._next > self._fed or len(self._held) >= 8:
            return False
        start = self._padding[0] if self._padding[1] == self._next else self._next
        has_pixels, is_image = not PIXEL_TAGS.isdisjoint(self.values), BITS_ALLOCATED in self.values
        run = self._next - start
        return flaws.ends_in_padding(start, run, self._held, has_pixels=has_pixels, is_image=is_image)

    def _run(self, data: bytes, base: int, end: int) -> None:
        self._base = base
        at = self._next - base
        while at < end and not self.stopped:
            step, before = self._step, at
            at = step(self, data, at, end)
            if base + end > self._max_bytes:
                end = self._max_bytes - base
            if at == before and self._step is step:
                break
        self._next = base + at
        self._held = b"" if self.stopped else data[at:end]

    def _stop(self, at: int) -> int:
        self.stopped = True
        return at

    def _syntax(self) -> str:
        return self.values.get(TRANSFER_SYNTAX, b"").strip(b" \0").decode("latin-1")

    def _preamble(self, data: bytes, at: int, end: int) -> int:
        if at + 132 > end and not self._final:
            return at
        self._step = ElementWalker._elements
        first = flaws.first_element(data, at, min(end, at + 132))
        return self._stop(at) if first is None else first

    def _choose_encoding(self, data: bytes, at: int, end: int) -> int:
        if data.startswith(_USUAL_STARTS, at, end):  # a fast path for nearly every explicit instance
            self._in_meta, self._step = False, ElementWalker._elements
            self._explicit, self._order = True, _LITTLE
            return at
        encoding = flaws.encoding_of(
            data, at, end, self._syntax(), final=self._final, inflated=self._is_inner
        )
        if encoding is not None:
            self._in_meta, self._step = False, ElementWalker._elements
            self._explicit, self._order = encoding.explicit, _BIG if encoding.big else _LITTLE
            if encoding.deflated:
                self._start_inflating(data, at)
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
        explicit, values = self._explicit, self.values
        unpack_explicit, unpack_implicit, unpack_length, short_vrs, big = self._order

        while at <= last:
            if explicit:
                group, element, vr, length = unpack_explicit(data, at)
                usual = vr in short_vrs
            else:
                group, element, length = unpack_implicit(data, at)
                usual = length != UNDEFINED
            tag = group << 16 | element
            if tag > through:
                return self._boundary(tag, data, at, end)
            if usual and tag not in wanted:
                at += 8 + length
                continue

            if tag in PADDING_TAGS and not self._open and (run := flaws.padding_run(data, at, end)):
                return self._pass_padding(at, run)
            value = at + 8
            if explicit and not usual:
                if data[at + 4 : at + 6] in RAW_LONG_VRS:
                    value += 4
                    if value > end:
                        break
                    [length] = unpack_length(data, at + 8)
                elif self._in_meta and self._syntax() in DEFLATED_DATA_SETS:
                    return self._boundary(tag, data, at, end)  # a deflate stream can start like a low tag
                elif head := flaws.odd_head(data, at, end, big, final=self._final):
                    value, length = at + head.size, head.length
                    self._odd += 1
                    if self._odd > _MOST_ODD_INFLATED and self._is_inner:
                        return self._stop(at)
                else:
                    break
            if length == UNDEFINED or (tag in self._sequences and tag in wanted):
                self._open_sequence(tag, length, value, data[at + 4 : at + 6])
                return value
            if tag in wanted:
                cut = value + (length if length < MAX_VALUE else MAX_VALUE)
                if cut > end:
                    break
                if tag in values:
                    self._note_repeat(tag, data[value:cut])
                values[tag] = data[value:cut]
            at = value + length
        return at

    def _note_repeat(self, tag: int, value: bytes) -> None:
        overwrites = self.values[tag].strip(b" \0") not in (b"", value.strip(b" \0"))
        self.repeated[tag] = overwrites or self.repeated.get(tag, False)

    def _boundary(self, tag: int, data: bytes, at: int, end: int) -> int:
        """Deal with a tag that ends the file meta or the walk, or is an item or delimiter (PS3.5 7.5)."""
        if self._in_meta and not self._open:
            self._step = ElementWalker._choose_encoding
            return at
        if tag == ITEM and self._open:
            return self._item(data, at, end)
        if tag <= LAST_TAG and not self._required.issubset(self.values):
            self._through, self._step = _LAST_BEFORE_PIXELS, ElementWalker._read_on
            if tag > _LAST_BEFORE_PIXELS:
                self._through = LAST_TAG
                self._max_bytes = min(self._max_bytes, self._base + at + _MOST_PAST_PIXELS)
            return at
        if tag > LAST_TAG and not self._open and (run := flaws.padding_run(data, at, end)):
            return self._pass_padding(at, run)
        if tag not in (ITEM_END, SEQUENCE_END):
            return self._stop(at)
        # Some writers also delimit a sequence that has a length, which leaves a stray at the top level.
        if tag == SEQUENCE_END and self._open:
            self._close(len(self._open) - 1)
        return at + 8

    def _read_on(self, _data: bytes, at: int, _end: int) -> int:
        """Do nothing. The change of step makes `_run` go on, with the limits that have just been set."""
        self._step = ElementWalker._elements
        return at

    def _pass_padding(self, at: int, run: int) -> int:
        (start, stop), here = self._padding, self._base + at
        self._padding = start if stop == here else here, here + run
        return at + run

    def _item(self, data: bytes, at: int, end: int) -> int:
        length: int = self._order.length(data, at + 4)[0]
        skip = length == 0 or (length != UNDEFINED and not self._entered)
        if not skip:
            if at + 16 > end:
                return at
            # Items are copied between data sets without being encoded afresh.
            if self._order.implicit(data, at + 8)[0] != _ITEM_GROUP:
                big, final = self._order.big, self._final
                explicit = flaws.starts_explicit(data, at + 8, end, big, self._explicit, final=final)
                if explicit is None:
                    return at
                self._explicit = explicit
        if len(self._open) == 1:
            self._wanted_here, self._entered = self._entered, _NOTHING
        return at + 8 + length if skip else at + 8

    def _open_sequence(self, tag: int, length: int, value: int, vr: bytes) -> None:
        """Encapsulated pixel data has the same form (PS3.5 A.4), and is walked as a sequence."""
        if not self._open:
            if tag in self._wanted:
                if tag in self.values:
                    self._note_repeat(tag, b"")
                self.values[tag] = b""
            self._wanted_here = _NOTHING
            self._entered = self._sequences.get(tag, _NOTHING)
            if length != UNDEFINED:
                self._closes_at = self._base + value + length
        self._open.append((self._order, self._explicit))
        if vr == b"UN":  # PS3.5 6.2.2
            self._order, self._explicit = _LITTLE, False
        elif vr in _MAY_HOLD_NO_ITEMS and length == UNDEFINED:
            self._step = ElementWalker._items_or_bytes
        if len(self._open) > self._max_depth:
            self.stopped = True

    def _items_or_bytes(self, data: bytes, at: int, end: int) -> int:
        """Some writers end a plain value with a delimiter, in place of giving its length."""
        if at + 8 <= end:
            has_items = self._order.implicit(data, at)[0] == _ITEM_GROUP
            self._step = ElementWalker._elements if has_items else ElementWalker._to_delimiter
        return at

    def _to_delimiter(self, data: bytes, at: int, end: int) -> int:
        found = data.find(SEQUENCE_DELIMITERS[self._order.big], at, end)
        if found < 0:
            return max(at, end - 7)
        self._step = ElementWalker._elements
        return found

    def _close(self, depth: int) -> None:
        self._order, self._explicit = self._open[depth]
        del self._open[depth:]
        if not depth:
            self._wanted_here, self._entered, self._closes_at = self._wanted, _NOTHING, None

    def _start_inflating(self, data: bytes, at: int) -> None:
        consume = None
        if self._read_deflated:
            self._inner = inner = ElementWalker(
                self._wanted,
                self._sequences,
                through=self._through,
                max_bytes=self._max_bytes - (self._base + at),
                max_depth=self._max_depth,
                required=self._required,
            )
            inner.values, inner.repeated = self.values, self.repeated
            inner._step, inner._is_inner = ElementWalker._choose_encoding, True
            consume = inner._feed_inflated
        self._inflater = DataSetInflater(data[at : at + 1], consume, limit_expansion=self._limit_expansion)
        self._step = ElementWalker._inflate

    def _inflate(self, data: bytes, at: int, end: int) -> int:
        assert self._inflater is not None
        return end if self._inflater.feed(data, at, end) else self._stop(end)

    def _feed_inflated(self, plain: bytes) -> bool:
        self.feed(plain, 0, len(plain))
        return not self.stopped
