"""A study's own date and time, which are local, beside its entry's serviceStartTime, which is UTC. No I/O."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from xcwado.dicom.matching import parse_date_time, parse_zone

REGISTRY_MARGIN = timedelta(days=1)  # by which the two may differ

_START_TIME = re.compile(r"([0-9]{8})((?:[0-9]{2}){0,3})")
_ZONES = frozenset({*range(-12 * 60, 14 * 60 + 1, 30), 5 * 60 + 45, 8 * 60 + 45, 12 * 60 + 45})


class StudyMoment(NamedTuple):
    """Study Date, Study Time and Timezone Offset From UTC, as DICOM spells them. An unknown one is ""."""

    date: str = ""
    time: str = ""
    offset: str = ""

    @property
    def has_minutes(self) -> bool:
        return len(self.time) >= len("HHMM")

    def completed_by(self, other: "StudyMoment") -> "StudyMoment":
        """With what it lacks taken from `other`. A time of another day does not count."""
        time = self.time or (other.time if self.date in ("", other.date) else "")
        return StudyMoment(self.date or other.date, time, self.offset or other.offset)


def as_datetime(date: str, time: str) -> datetime:
    """From a DA and a TM at full width, to the second. Raises ValueError or OverflowError for year 0 or 9999.

    A leap second counts as the one before it, and 31 February as a day in March.
    """
    hours, minutes, seconds = int(time[:2]), int(time[2:4]), min(int(time[4:6]), 59)
    since = timedelta(int(date[6:]) - 1, hours=hours, minutes=minutes, seconds=seconds)
    return datetime.fromisoformat(f"{date[:6]}01") + since


def study_moment(own: StudyMoment, start_time: str, *, needs_zone: bool = False) -> StudyMoment:
    """The study's `own` moment, with what it lacks worked out from its entry's `start_time`.

    The registry's is used instead if the two are more than a day apart, or if the search `needs_zone` and the
    study's cannot be told. Otherwise the registry and the gateway could each find it on a different day.
    """
    found = _START_TIME.match(start_time)
    if found is None or (utc := _parsed(*found.groups())) is None:
        return own
    registered = StudyMoment(found[1], found[2], "+0000")
    local, zone = _parsed(own.date, own.time), parse_zone(own.offset)
    if local is not None and abs(local.date() - utc.date()) > REGISTRY_MARGIN:
        return registered
    if zone is not None and registered.has_minutes:
        there = utc + timedelta(minutes=zone)
        moved = StudyMoment(f"{there:%Y%m%d}", f"{there:%H%M%S}"[: len(registered.time)], own.offset)
        return moved if local is None else own.completed_by(moved)
    if local is None:
        return registered
    minutes = (local.replace(second=0) - utc.replace(second=0)) // timedelta(minutes=1)
    if own.has_minutes and registered.has_minutes and minutes in _ZONES:
        hours, rest = divmod(abs(minutes), 60)
        return own._replace(offset=f"{'-' if minutes < 0 else '+'}{hours:02}{rest:02}")
    return registered if needs_zone and zone is None and registered.has_minutes else own


def days_around(date: str) -> list[str]:
    """The dates that a moment of this day in UTC may have in other zones; none if it is no date."""
    day = _parsed(date, "")
    return [f"{day + timedelta(days):%Y%m%d}" for days in (-1, 0, 1)] if day else []


def _parsed(date: str, time: str) -> datetime | None:
    """None unless the date is valid, and far enough from the calendar's ends to be shifted."""
    day, hour = parse_date_time("DA", date), parse_date_time("TM", time)
    if day is None or not "1000" < day.first.text < "9999":
        return None
    return as_datetime(day.first.text, hour.first.text if hour else "000000")
