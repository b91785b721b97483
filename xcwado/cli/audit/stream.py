"""From sources of messages to the summaries that a query wants, with a count of what was left out."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Protocol

from xcwado.audit.filtering import RecordFilter, RepeatDetector
from xcwado.audit.summary import NotAuditMessage, RecordSummary, summarise
from xcwado.cli.page import counted

_SPARE = 2000  # messages, against duplicates and damage among the last ones
_NO_TIME = datetime.min.replace(tzinfo=UTC)


class Source(Protocol):
    name: str
    ended: bool

    @property
    def fault(self) -> str: ...

    def read(self) -> Iterator[bytes]:
        """The messages that have come since the last call."""


class Selection:
    def __init__(self, sources: Sequence[Source], query: RecordFilter, *, fold: bool) -> None:
        self._sources = sources
        self._query = query
        self._repeats = RepeatDetector() if fold else None
        self._read = self._matched = self._folded = self._foreign = self._damaged = 0

    @property
    def ended(self) -> bool:
        return all(source.ended for source in self._sources)

    def read(self) -> Iterator[RecordSummary]:
        """What is new, with the sources merged by time."""
        return self._merged(map(self._messages, self._sources))

    def last(self, count: int) -> Iterable[RecordSummary]:
        """The end of what `read` would give. With no filter, only the end of each source is parsed."""
        if self._query != RecordFilter():
            return deque(self.read(), count)
        ends = (deque(self._messages(source), 2 * count + _SPARE) for source in self._sources)
        return deque(self._merged(ends), count)

    def _merged(self, streams: Iterable[Iterable[bytes]]) -> Iterator[RecordSummary]:
        return heapq.merge(*map(self._wanted, streams), key=lambda record: record.when or _NO_TIME)

    def _messages(self, source: Source) -> Iterator[bytes]:
        for message in source.read():
            if b"AuditMessage" in message:
                yield message
            else:
                self._foreign += 1

    def _wanted(self, messages: Iterable[bytes]) -> Iterator[RecordSummary]:
        for message in messages:
            if self._query.rules_out(message):
                self._read += 1
                continue
            try:
                record = summarise(message)
            except NotAuditMessage:
                self._damaged += 1
                continue
            self._read += 1
            if not self._query.matches(record):
                continue
            if self._repeats is not None and self._repeats.seen(message):
                self._folded += 1
            else:
                self._matched += 1
                yield record

    def notes(self) -> Iterator[str]:
        """What a reader must know before taking the output for the whole story."""
        yield from (f"{source.name}: {source.fault}" for source in self._sources if source.fault)
        counts = {"duplicate": self._folded, "damaged message": self._damaged, "other line": self._foreign}
        if left_out := ", ".join(counted(count, noun) for noun, count in counts.items() if count):
            yield f"left out: {left_out}"
        if not self._matched:
            yield f"no match in {counted(self._read, 'record')}" if self._read else "no audit records"
