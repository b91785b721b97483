"""Whether a data set in the DICOM JSON Model matches the keys of a search (PS3.4 C.2.2.2).

Dates and times (PS3.5 6.2) are compared as text, padded to one width so that it sorts as they do.

If a key has a time zone and the data set has Timezone Offset From UTC, the data set's dates and times are
moved into the key's zone before they are compared (PS3.18 8.3.4.1.1). Otherwise they are compared as written.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from xcwado.dicom.attributes import VRS
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.tags import UTC_OFFSET
from xcwado.dicom.wildcards import wildcard_test
from xcwado.refusal import Refusal

_CLOCK = r"(?:[01][0-9]|2[0-3])(?:[0-5][0-9](?:(?:[0-5][0-9]|60)(?:\.[0-9]{1,6})?)?)?"
_MONTH, _DAY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12][0-9]|3[01])"
_ZONE = r"[-+ ](?:0[0-9]|1[0-4])[0-5][0-9]"  # a "+" that a query did not encode has become a space
_FORMS = {
    "DA": re.compile(rf"([0-9]{{4}}{_MONTH}{_DAY})()\Z"),
    "TM": re.compile(rf"({_CLOCK})()\Z"),
    "DT": re.compile(rf"([0-9]{{4}}(?:{_MONTH}(?:{_DAY}(?:{_CLOCK})?)?)?)({_ZONE})?\Z"),
}
_OLD_SEPARATORS = {"DA": ".", "TM": ":", "DT": ":"}  # from ACR-NEMA, and still met in files
_EARLIEST = {"DA": "00000101", "TM": "000000.000000", "DT": "00000101000000.000000"}
_LATEST = {"DA": "99991231", "TM": "235960.999999", "DT": "99991231235960.999999"}
_LONGEST_RANGE = 64
_ANY_DAY = "20000102"
_MOST_DAYS_APART = 2  # the zones at the two ends of the world differ by more than 24 hours

TEMPORAL_VRS = frozenset(_FORMS)


class Moment(NamedTuple):
    """A date, a time or both, as text padded to the full width of its VR."""

    text: str
    zone: int | None = None  # minutes east of UTC

    def in_zone(self, zone: int | None) -> str:
        """The text as it would be in `zone`. Unless both zones are known, they are taken to be the same."""
        if zone is None or self.zone is None:
            return self.text
        try:
            minute = datetime.fromisoformat(f"{self.text[:8]}T{self.text[8:12]}")
            minute += timedelta(minutes=zone - self.zone)
        except (ValueError, OverflowError):
            return self.text
        return f"{minute.year:04}{minute:%m%d%H%M}{self.text[12:]}"


class DateTimeRange(NamedTuple):
    """A range of dates or times, which includes both its ends."""

    first: Moment
    last: Moment

    def contains(self, moment: Moment) -> bool:
        first, last = self
        return first.text <= moment.in_zone(first.zone) and moment.in_zone(last.zone) <= last.text


def unbounded_range(vr: str) -> DateTimeRange:
    """The range that contains every value of a DA, TM or DT."""
    return DateTimeRange(Moment(_EARLIEST[vr]), Moment(_LATEST[vr]))


def parse_zone(text: str) -> int | None:
    """The minutes east of UTC that a text such as "-0500" gives, or None if it is malformed.

    A missing sign is a plus, which a query loses if it is decoded as a space.
    """
    text = text.strip(" \0").replace(":", "", 1)
    if not re.fullmatch(_ZONE, text := text.rjust(5, "+") if len(text) == 4 else text):
        return None
    return (int(text[1:3]) * 60 + int(text[3:])) * (-1 if text[0] == "-" else 1)


def zone_of(dataset: Mapping[str, Any]) -> int | None:
    """The time zone of a data set's dates and times, in minutes east of UTC, if it names one."""
    return parse_zone(_first_text(dataset, UTC_OFFSET))


def date_and_time(dataset: Mapping[str, Any], date_tag: int, zone: int | None) -> tuple[str, str]:
    """A date of TIME_OF_DATE and its time, at full width, and in `zone` if the data set names its own.

    One that is absent or malformed is "". A date without a time cannot be moved, so stays as written.
    """
    day = parse_date_time("DA", _first_text(dataset, date_tag))
    hour = parse_date_time("TM", _first_text(dataset, TIME_OF_DATE[date_tag]))
    date, time = day.first.text if day else "", hour.first.text if hour else ""
    if not time or zone is None:
        return date, time
    moved = Moment((date or _ANY_DAY) + time, zone_of(dataset)).in_zone(zone)
    return date and moved[:8], moved[8:]


def parse_date_time(vr: str, text: str) -> DateTimeRange | None:
    """The range that one DA, TM or DT value covers (1030 is a whole minute), or None if it is malformed."""
    if not (found := _FORMS[vr].match(text.strip(" \0").replace(_OLD_SEPARATORS[vr], ""))):
        return None
    digits, offset = found.groups()
    zone = parse_zone(offset) if offset else None
    first, last = (Moment(digits + rest[vr][len(digits) :], zone) for rest in (_EARLIEST, _LATEST))
    return DateTimeRange(first, last)


def parse_range(vr: str, text: str) -> DateTimeRange | None:
    """Parse a value, or a range "A-B" of which one end may be left out. None if it is malformed."""
    if single := parse_date_time(vr, text):
        return single
    if text == "-" or len(text) > _LONGEST_RANGE:
        return None
    for at in (at for at, character in enumerate(text) if character == "-"):  # a zone may have one too
        start, end = (
            parse_date_time(vr, half) if half else unbounded_range(vr) for half in (text[:at], text[at + 1 :])
        )
        if start and end:
            return DateTimeRange(start.first, end.last)
    return None


class MatchingKey(NamedTuple):
    """One condition of a search: an attribute, and the values that it may have."""

    path: tuple[int, ...]  # the tags of the sequences around the attribute, then its own
    values: tuple[str, ...]  # any one of them may match; none means that everything does
    name: str = ""  # as the query spelt it, which is safe to show
    zone: int | None = None  # of its dates and times, in minutes east of UTC, if the query names one


Test = Callable[[Any], bool]

NUMBER_VRS = frozenset({"DS", "IS", "US"})
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?\Z")
_LONGEST_NAME = 1024  # characters; a valid one has at most 194
TIME_OF_DATE = {
    0x00080020: 0x00080030,
    0x00080021: 0x00080031,
    0x00080023: 0x00080033,
    0x00100030: 0x00100032,
    0x00400244: 0x00400245,
    0x00700082: 0x00700083,
}
_ZONE_TAG = f"{UTC_OFFSET:08X}"
_SHAPES = {"DA": "a date (YYYYMMDD)", "TM": "a time (HHMMSS)", "DT": "a date and time (YYYYMMDDHHMMSS)"}


def matcher(keys: Iterable[MatchingKey]) -> Test:
    """Compile keys into a test of whether a data set matches them all. An absent attribute matches no value.

    Raises a 400 Refusal for a value that is not valid for its key's VR.
    """
    own: dict[int, MatchingKey] = {}
    nested: dict[int, list[MatchingKey]] = {}
    for key in keys:
        if is_universal(key):
            continue
        if key.path[1:]:
            nested.setdefault(key.path[0], []).append(key._replace(path=key.path[1:]))
        else:
            own[key.path[0]] = key
    tests: list[Test] = []
    for date, time in TIME_OF_DATE.items():
        if date in own or time in own:
            tests.append(_date_and_time_test(date, own.pop(date, None), own.pop(time, None)))
    for tag, key in own.items():
        if VRS.get(tag) in TEMPORAL_VRS:
            tests.append(partial(_within, tag, key_ranges(key)))
        else:
            tests.append(partial(_any_value, tag, _value_test(key)))
    tests += [partial(_any_item, tag, matcher(inner)) for tag, inner in nested.items()]
    return lambda dataset: isinstance(dataset, Mapping) and all(test(dataset) for test in tests)


def is_universal(key: MatchingKey) -> bool:
    """Whether the key matches everything (PS3.4 C.2.2.2.3): it has no value, or one of only stars."""
    return not key.values or any(not value.strip("*") for value in key.values)


def has_value(dataset: Mapping[str, Any], path: tuple[int, ...]) -> bool:
    """Whether the attribute at this path of tags is present and not empty, in any item of its sequences."""
    values = attribute_values(dataset, path[0])
    if path[1:]:
        return any(isinstance(item, dict) and has_value(item, path[1:]) for item in values)
    return any(value not in ("", {}) for value in values)


def normalise_name(name: str) -> str:
    """The form in which names are compared. It keeps "ß" one character, for the sake of "?"."""
    if len(name) <= _LONGEST_NAME:  # normalising takes quadratic time for a long run of accents
        name = unicodedata.normalize("NFC", name)
    return name.lower().replace("ς", "σ").strip(" \0").rstrip("^ ")


def key_ranges(key: MatchingKey) -> list[DateTimeRange]:
    """The ranges that the values of a date or time key cover. Raises a 400 Refusal for a malformed one."""
    vr = VRS[key.path[-1]]
    found = [span for value in key.values if (span := parse_range(vr, value))]
    if len(found) < len(key.values):
        raise _bad_key(key, f"must be {_SHAPES[vr]}, or a range of them")
    if vr == "DT":  # a zone in the value itself comes first
        return [DateTimeRange(*(_with_zone(end, key.zone) for end in span)) for span in found]
    return found


def possible_days(key: MatchingKey) -> tuple[str, str]:
    """The first and last date, as written in any zone, that may match a key of a date or a date-time.

    It is for narrowing a search before `matcher` decides. An open end is "".
    """
    spans = key_ranges(key)
    margin = _MOST_DAYS_APART if key.zone is not None else 0
    first, last = min(span.first.text for span in spans)[:8], max(span.last.text for span in spans)[:8]
    return _days_later(first, -margin), _days_later(last, margin)


def _days_later(day: str, days: int) -> str:
    if day in (_EARLIEST["DA"], _LATEST["DA"]):
        return ""
    try:  # counted from the first of the month, since a key may name 31 February
        later = datetime.fromisoformat(f"{day[:6]}01") + timedelta(int(day[6:]) - 1 + days)
    except (ValueError, OverflowError):
        return ""
    return (min if days < 0 else max)(day, f"{later.year:04}{later:%m%d}") if days else day


def is_combined(date: MatchingKey, time: MatchingKey) -> bool:
    """Whether a date and a time are ranges of the same form, and so one span (PS3.4 C.2.2.2.5.4)."""
    forms = [
        [tuple(map(bool, value.partition("-"))) for value in key.values]  # has a start, a dash, an end
        for key in (date, time)
    ]
    return forms[0] == forms[1] and len(date.values) == 1 and "-" in date.values[0]


def _with_zone(moment: Moment, zone: int | None) -> Moment:
    return moment if moment.zone is not None else moment._replace(zone=zone)


def _bad_key(key: MatchingKey, why: str) -> Refusal:
    return Refusal(400, f"{key.name or f'{key.path[-1]:08X}'} {why}")


def attribute_values(dataset: Mapping[str, Any], tag: int) -> list[Any]:
    """The values of an attribute, without nulls. A malformed attribute has none."""
    attribute = dataset.get(f"{tag:08X}")
    values = attribute.get("Value") if isinstance(attribute, dict) else None
    return [value for value in values if value is not None] if isinstance(values, list) else []


def _first_text(dataset: Mapping[str, Any], tag: int) -> str:
    return str(values[0]) if (values := attribute_values(dataset, tag)) else ""


def _any_value(tag: int, test: Test, dataset: Mapping[str, Any]) -> bool:
    return any(map(test, attribute_values(dataset, tag)))


def _any_item(tag: int, test: Test, dataset: Mapping[str, Any]) -> bool:
    """One and the same item must match all the keys of its sequence. It is in its data set's time zone."""
    zone = {_ZONE_TAG: dataset.get(_ZONE_TAG)}
    return any(isinstance(item, dict) and test(zone | item) for item in attribute_values(dataset, tag))


def _value_test(key: MatchingKey) -> Test:
    vr = VRS.get(key.path[0], "")
    if vr == "SQ":
        raise _bad_key(key, "is a sequence: give a value for an attribute in it, after a dot")
    if vr in NUMBER_VRS:
        if not all(map(_NUMBER.match, key.values)):
            raise _bad_key(key, "must be a number")
        numbers = set(map(float, key.values))
        return lambda value: bool(_NUMBER.match(text := str(value).strip())) and float(text) in numbers
    if vr == "UI":
        if any("*" in value or "?" in value for value in key.values):
            raise _bad_key(key, "is a UID, which cannot have wildcards")
        uids = set(key.values)
        return lambda value: str(value).strip(" \0") in uids
    if vr == "PN":
        names = [_name_test(value) for value in key.values]
        return lambda value: any(test(value) for test in names)
    patterns = [wildcard_test(value) for value in key.values]
    return lambda value: any(test(str(value).strip(" \0")) for test in patterns)


def _within(tag: int, wanted: list[DateTimeRange], dataset: Mapping[str, Any]) -> bool:
    zone = zone_of(dataset)
    parsed = (parse_date_time(VRS[tag], str(value)) for value in attribute_values(dataset, tag))
    return any(span.contains(_with_zone(own.first, zone)) for own in parsed if own for span in wanted)


def _date_and_time_test(date_tag: int, date: MatchingKey | None, time: MatchingKey | None) -> Test:
    """Compile the keys of a date, of its time, or of both. Even one alone needs both to change zones."""
    zone = next(key.zone for key in (date, time) if key)
    days, hours = (key_ranges(key) if key else [] for key in (date, time))

    def each_by_itself(dataset: Mapping[str, Any]) -> bool:
        return all(
            not spans or (text and any(span.contains(Moment(text)) for span in spans))
            for spans, text in zip((days, hours), date_and_time(dataset, date_tag, zone), strict=True)
        )

    def as_one_span(dataset: Mapping[str, Any]) -> bool:
        """From the first time on the first day to the last on the last, not those hours of each day."""
        first, last = days[0].first.text + hours[0].first.text, days[0].last.text + hours[0].last.text
        day, hour = date_and_time(dataset, date_tag, zone)
        # With no time, the whole day must lie in the range.
        early, late = hour or "000000.000000", hour or "235959.999999"
        return bool(day) and first <= day + early and day + late <= last

    return as_one_span if date and time and is_combined(date, time) else each_by_itself


def _group_test(pattern: str) -> Callable[[str], bool]:
    test = wildcard_test(pattern)
    # Empty components at the end may be left out, so "Doe^*" must find "Doe".
    endings = ["^" * count for count in range(min(pattern.count("^"), 4) + 1)]
    return lambda group: any(test(group + ending) for ending in endings)


def _name_test(pattern: str) -> Test:
    """Compile a pattern for a name. With "=" it is matched group by group; without, any group may match."""
    tests = {
        at: _group_test(group) for at, group in enumerate(map(normalise_name, pattern.split("=", 2))) if group
    }

    def test(value: Any) -> bool:
        if not tests:
            return False
        given = (
            [value.get(g) or "" for g in NAME_GROUPS] if isinstance(value, dict) else f"{value}==".split("=")
        )
        groups = [normalise_name(str(group)) for group in given]
        if "=" in pattern:
            return all(each(groups[at]) for at, each in tests.items())
        return any(map(tests[0], filter(None, groups)))

    return test
