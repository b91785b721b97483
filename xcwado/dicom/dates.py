"""Dates and times as text of one width, which sorts as they do (PS3.5 6.2, PS3.4 C.2.2.2.5)."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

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

TEMPORAL_VRS = frozenset(_FORMS)


class Moment(NamedTuple):
    text: str
    zone: int | None = None  # minutes east of UTC

    def seen_from(self, zone: int | None) -> str:
        """Unless both zones are known, they are taken to be the same."""
        if zone is None or self.zone is None:
            return self.text
        try:
            minute = datetime.fromisoformat(f"{self.text[:8]}T{self.text[8:12]}")
            minute += timedelta(minutes=zone - self.zone)
        except (ValueError, OverflowError):
            return self.text
        return f"{minute.year:04}{minute:%m%d%H%M}{self.text[12:]}"


class Span(NamedTuple):
    first: Moment
    last: Moment

    def holds(self, moment: Moment) -> bool:
        first, last = self
        return first.text <= moment.seen_from(first.zone) and moment.seen_from(last.zone) <= last.text


def always(vr: str) -> Span:
    return Span(Moment(_EARLIEST[vr]), Moment(_LATEST[vr]))


def span_of(vr: str, text: str) -> Span | None:
    """All that one value covers: 1030 is a whole minute. None if it is malformed."""
    if not (found := _FORMS[vr].match(text.strip(" \0").replace(_OLD_SEPARATORS[vr], ""))):
        return None
    digits, offset = found.groups()
    zone = (int(offset[1:3]) * 60 + int(offset[3:])) * (-1 if offset[0] == "-" else 1) if offset else None
    first, last = (Moment(digits + rest[vr][len(digits) :], zone) for rest in (_EARLIEST, _LATEST))
    return Span(first, last)


def range_of(vr: str, text: str) -> Span | None:
    """A value, or two with a "-" between them, of which one may be left out."""
    if single := span_of(vr, text):
        return single
    if text == "-" or len(text) > _LONGEST_RANGE:
        return None
    for at in (at for at, character in enumerate(text) if character == "-"):  # a zone may have one too
        start, end = (span_of(vr, half) if half else always(vr) for half in (text[:at], text[at + 1 :]))
        if start and end:
            return Span(start.first, end.last)
    return None
