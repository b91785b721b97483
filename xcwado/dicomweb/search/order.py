"""The `orderby` parameter of a search, an extension of PS3.18: parsing it, and sorting by it.

A data set's place in the order is a string of bytes, so that SQLite and Python sort alike.
"""

import math
import struct
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from xcwado.dicom.attributes import LEVELS, VRS, attribute_at
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.matching import (
    NUMBER_VRS,
    TIME_OF_DATE,
    attribute_values,
    date_and_time,
    parse_date_time,
    zone_of,
)
from xcwado.dicom.tags import RETRIEVE_URL
from xcwado.dicomweb.search.names import NAME, path_of, shown_name

_MOST_KEYS = 8
_MOST_CHARACTERS = 128  # of a value; those after them do not count
_DATE_OF_TIME = {time: date for date, time in TIME_OF_DATE.items()}
_DAYS_IN = {"D": 1, "W": 7, "M": 30.4375, "Y": 365.25}
_PRESENT, _EMPTY = b"\0", b"\1"
_INVERTED = bytes(range(255, -1, -1))


class SortKey(NamedTuple):
    """One attribute of `orderby`, and its direction."""

    path: tuple[int, ...]
    descending: bool = False
    name: str = ""  # as the query spelt it; empty if it did not

    def __str__(self) -> str:
        """As `orderby` spells it, with tags."""
        return "-" * self.descending + ".".join(f"{tag:08X}" for tag in self.path)


def parse_order(items: Iterable[str], level: str) -> tuple[tuple[SortKey, ...], list[str]]:
    """The keys from the items of `orderby`, and the names that a search of `level` cannot be sorted by.

    The time of each date is added at the end, to settle ties.
    """
    keys: dict[tuple[int, ...], SortKey] = {}
    unsortable = []
    for item in filter(None, (each.strip("+ ") for each in items)):
        name = item.removeprefix("-")
        attribute = attribute_at(path := path_of(name) if NAME.match(name) else ())
        if (
            attribute is None
            or attribute.vr == "SQ"
            or attribute.tag == RETRIEVE_URL
            or LEVELS.index(attribute.level) > LEVELS.index(level)
            or len(keys) == _MOST_KEYS
        ):
            unsortable.append(shown_name(name))
        else:
            keys.setdefault(path, SortKey(path, name != item, name))
    for key in list(keys.values()):
        if time := TIME_OF_DATE.get(key.path[0]):
            keys.setdefault((time,), SortKey((time,), key.descending))
    return tuple(keys.values()), unsortable


def sort_key(order: Sequence[SortKey], zone: int | None, dataset: Mapping[str, Any]) -> bytes:
    """Bytes that sort as the data set does by `order`. Empty and malformed values are always last.

    Dates and times count as written, or in `zone` if that and the data set's own are known.
    """
    parts = []
    for key in order:
        value = _encoded(dataset, key.path, zone)
        parts.append(
            _PRESENT + (value.translate(_INVERTED) if key.descending else value) if value else _EMPTY
        )
    return b"".join(parts)


def _encoded(dataset: Mapping[str, Any], path: tuple[int, ...], zone: int | None) -> bytes:
    """An attribute in a form of which no value is the start of another, or b"" if it is empty."""
    tag, vr = path[-1], VRS[path[-1]]
    if tag in TIME_OF_DATE:
        return _text(date_and_time(dataset, tag, zone)[0])
    if tag in _DATE_OF_TIME:
        return _text(date_and_time(dataset, _DATE_OF_TIME[tag], zone)[1])
    if not (values := _values_at(dataset, path)):
        return b""
    first = str(values[0]).strip(" \0")
    if vr in NUMBER_VRS:
        return _number(first)
    if vr == "AS":
        return _number(first[:-1], _DAYS_IN.get(first[-1:], math.nan))
    if vr == "DT":
        if not (span := parse_date_time(vr, first)):
            return b""
        own = span.first if span.first.zone is not None else span.first._replace(zone=zone_of(dataset))
        return _text(own.in_zone(zone or 0))
    # The separator sorts before any letter, so that Doe^Zoe comes before Doerr^Al.
    return _text("\1".join(_name(value) if vr == "PN" else str(value).strip(" \0") for value in values))


def _values_at(dataset: Any, path: tuple[int, ...]) -> list[Any]:
    """The values of an attribute. In a sequence, those of the first item."""
    values = attribute_values(dataset, path[0]) if isinstance(dataset, Mapping) else []
    return _values_at(values[0], path[1:]) if path[1:] and values else values


def _name(value: Any) -> str:
    groups = [value.get(group) for group in NAME_GROUPS] if isinstance(value, dict) else str(value).split("=")
    return str(next(filter(None, groups), "")).strip(" \0").rstrip("^ ").replace("^", "\1")


def _text(text: str) -> bytes:
    """Letter case and accents do not count."""
    if not (text := text[:_MOST_CHARACTERS]).isascii():
        text = "".join(
            each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each)
        )
    encoded = text.casefold().replace("\0", "").encode(errors="replace")
    return encoded and encoded + b"\0"


def _number(text: str, unit: float = 1) -> bytes:
    try:
        number = float(text) * unit + 0.0  # the sum makes -0 into 0
    except ValueError:
        return b""
    if not math.isfinite(number):
        return b""
    packed = struct.pack(">d", number)
    return packed.translate(_INVERTED) if number < 0 else bytes([packed[0] | 0x80]) + packed[1:]
