"""The Retry-After header (RFC 9110 10.2.3). No I/O."""

import re
from datetime import UTC, datetime
from email.utils import format_datetime, parsedate_to_datetime

ASKS_TO_WAIT = frozenset({429, 503})
DEFAULT_SECONDS = 5  # where a peer asks us to wait, and does not say for how long

_SECONDS = re.compile(r"[0-9]{1,10}")
_MAX_CHARACTERS = 64


def _read(value: str) -> int | datetime | None:
    if _SECONDS.fullmatch(value):
        return int(value)
    if len(value) > _MAX_CHARACTERS:
        return None
    try:
        moment = parsedate_to_datetime(value)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def validated(value: bytes) -> bytes | None:
    """Write the value anew, so that none of a peer's text passes on. None if it is no delay or date."""
    when = _read(value.decode("latin-1"))
    if isinstance(when, datetime):
        return format_datetime(when, usegmt=True).encode()
    return None if when is None else b"%d" % when


def seconds_to_wait(value: str, now: float) -> float | None:
    """Return the delay, which is negative for a past date, or None if the value is no delay or date."""
    when = _read(value)
    return when.timestamp() - now if isinstance(when, datetime) else when
