"""Choosing which audit messages to show: by their facts, and without repeats. No I/O."""

import re
from collections import deque
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from hashlib import blake2b

from xcwado.audit.summary import RecordSummary
from xcwado.config.errors import Invalid, quoted

_AGO = re.compile(r"([0-9]{1,6}) *([smhd])")
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_UID = re.compile(r"[0-9.]+")
_WORD = re.compile(r"\w+")


@dataclass(frozen=True)
class RecordFilter:
    """The conditions of `xcwado audit tail`. A message must meet every one that is not None."""

    patient: str | None = None
    study: str | None = None
    peer: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    outcome: str | None = None  # "ok" or "failed"

    def matches(self, record: RecordSummary) -> bool:
        when = record.when
        return (
            (self.patient is None or _is_patient(self.patient, record))
            and (self.study is None or self.study in (record.study, *record.other_studies))
            and (self.peer is None or _is_peer(self.peer, record))
            and (self.since is None or (when is not None and when >= self.since))
            and (self.until is None or (when is not None and when <= self.until))
            and (self.outcome is None or (record.outcome == 0) == (self.outcome == "ok"))
        )

    def rules_out(self, message: bytes) -> bool:
        """Whether a whole message plainly lacks the patient or the study. Far quicker than parsing it."""
        if not (self.patient or self.study) or not message.endswith(b"AuditMessage>"):
            return False
        if b"&#" in message or b"<!" in message:  # these can spell or split a word
            return False
        try:
            text = message.decode().casefold()
        except UnicodeDecodeError:
            return False
        words = [*_WORD.findall((self.patient or "").casefold()), *_UID.findall(self.study or "")]
        return not all(word in text for word in words)

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in vars(self).items() if value is not None)


def _is_patient(wanted: str, record: RecordSummary) -> bool:
    if wanted in (
        record.patient_id,
        f"{record.patient_id}@{record.patient_issuer}",
        *record.other_patient_ids,
    ):
        return True
    words = set(_WORD.findall(wanted.casefold()))
    return bool(words) and words <= set(_WORD.findall(record.patient_name.casefold()))


def _is_peer(wanted: str, record: RecordSummary) -> bool:
    names: tuple[str, ...] = (record.who, record.who_name, record.address, record.from_community)
    names += (record.user, record.user.rpartition("@")[0])
    return wanted.casefold().removeprefix("urn:oid:") in {name.casefold() for name in names if name}


def parse_time(text: str, now: datetime, *, end_of_day: bool = False) -> datetime:
    """Read an ISO 8601 date or time, or an age such as 2h, which counts back from `now`. Raises Invalid.

    A time with no zone is in UTC.
    """
    try:
        if ago := _AGO.fullmatch(text.lower()):
            return now - timedelta(seconds=int(ago[1]) * _UNITS[ago[2]])
        if len(text) <= len("2000-01-01"):
            return datetime.combine(date.fromisoformat(text), time.max if end_of_day else time.min, UTC)
        when = datetime.fromisoformat(text.upper())
        return when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        expected = "2026-03-01, 2026-03-01T14:30, or an age such as 90m, 2h or 7d"
        raise Invalid(f"expected {expected}, but found {quoted(text)}") from None


class RepeatDetector:
    """A memory of the latest `size` different messages, to hide the duplicates that delivery can make.

    Only the XML is compared, not the prefix that a syslog server gave it.
    """

    def __init__(self, size: int = 200_000) -> None:
        self._size = size
        self._known: set[bytes] = set()
        self._order: deque[bytes] = deque()

    def seen(self, message: bytes) -> bool:
        """Remember the message, and return whether it was known already."""
        xml = message[max(message.find(b"AuditMessage"), 0) : message.rfind(b"AuditMessage")]
        digest = blake2b(xml, digest_size=16).digest()
        if digest in self._known:
            return True
        self._known.add(digest)
        self._order.append(digest)
        if len(self._order) > self._size:
            self._known.remove(self._order.popleft())
        return False
