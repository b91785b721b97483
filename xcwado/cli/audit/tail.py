"""Show audit records, one on each line.

They come from syslog files (plain or gzip; lines or octet-counted frames), from standard input, or from a
gateway's spool. Reading a spool is itself audited. Times are in UTC.
"""

import argparse
import heapq
import json
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from xcwado.audit.filtering import RecordFilter, RepeatDetector, parse_time
from xcwado.audit.partition import UnknownSpoolFormat
from xcwado.audit.summary import NotAuditMessage, RecordSummary, summarise
from xcwado.cli.audit.sources import MessageSource, SpoolMessages, SyslogFile
from xcwado.cli.common import CommandError, load_settings, option
from xcwado.cli.output import Output, counted, warn
from xcwado.config import values
from xcwado.config.errors import Invalid

POLL_SECONDS = 0.2
_SPARE_MESSAGES = 2000  # parsed in addition, since some of the last messages may be duplicates or damaged
_NO_TIME = datetime.min.replace(tzinfo=UTC)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, term, when = parser.add_argument, option(_term), partial(parse_time, now=datetime.now(UTC))
    add("files", nargs="*", metavar="FILE", help="a syslog file, or - for standard input")
    spool = parser.add_mutually_exclusive_group()
    spool.add_argument("--config", type=Path, metavar="FILE", help="read the spool of this configuration")
    spool.add_argument("--spool", type=Path, metavar="DIR", help="read this spool")
    add("-f", "--follow", action="store_true", help="go on showing records as they come")
    add("-n", "--lines", type=option(values.count), metavar="N", help="only the last N that match so far")
    add("--json", action="store_true", help="one JSON object on each line")
    add("--duplicates", action="store_true", help="show a record again if it was delivered again")
    add = parser.add_argument_group("filters", "A record must meet all that are given.").add_argument
    add("--patient", type=term, help="an ID, ID@ISSUER, or words of the name")
    add("--study", type=term, metavar="UID", help="a Study Instance UID")
    add("--peer", type=term, help="the requester's certificate name, user, address or community")
    add("--since", type=option(when), metavar="TIME", help="2026-03-01, 2026-03-01T14:30, or an age: 2h, 7d")
    add("--until", type=option(partial(when, end_of_day=True)), metavar="TIME", help="likewise, inclusive")
    add("--outcome", choices=("ok", "failed"))


def _term(text: str) -> str:
    if not text:  # probably an unset shell variable
        raise Invalid("is empty")
    return text


def run(arguments: argparse.Namespace) -> int:
    record_filter = RecordFilter(
        arguments.patient,
        arguments.study,
        arguments.peer,
        arguments.since,
        arguments.until,
        arguments.outcome,
    )
    if record_filter.since and record_filter.until and record_filter.since > record_filter.until:
        raise CommandError("--since is later than --until")
    try:
        selection = _RecordSelection(
            _sources(arguments, record_filter), record_filter, drop_duplicates=not arguments.duplicates
        )
        _tail(selection, arguments)
    except UnknownSpoolFormat as error:
        raise CommandError(str(error)) from None
    for note in selection.notes():
        warn(note)
    return 0


def _sources(arguments: argparse.Namespace, record_filter: RecordFilter) -> list[MessageSource]:
    names = list(dict.fromkeys(arguments.files))
    if not (names or arguments.config or arguments.spool):
        raise CommandError("name a syslog file, - for standard input, --config FILE or --spool DIR")
    sources: list[MessageSource] = [SyslogFile(name, arguments.follow) for name in names]
    if arguments.config:
        from xcwado.audit.trail import origin_of  # loads the senders, which reading does without

        settings = load_settings(arguments.config)
        sources.append(SpoolMessages(settings.audit.spool, origin_of(settings), record_filter))
    elif arguments.spool:
        sources.append(SpoolMessages(arguments.spool, None, record_filter))
    return sources


def _tail(selection: "_RecordSelection", arguments: argparse.Namespace) -> None:
    output = Output()

    def show(records: Iterable[RecordSummary]) -> None:
        for record in records:
            if arguments.json:
                print(_as_json(record))
            else:
                output.print(record.line(), "yellow" if record.outcome else "", indent=4)
        sys.stdout.flush()

    show(selection.read() if arguments.lines is None else selection.last(arguments.lines))
    try:
        while arguments.follow and not selection.ended:
            time.sleep(POLL_SECONDS)
            show(selection.read())
    except KeyboardInterrupt:
        return  # the usual way to stop following


def _as_json(record: RecordSummary) -> str:
    when = record.when and record.when.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return json.dumps(asdict(record) | {"when": when, "who_name": record.who_name, "result": record.result})


class _RecordSelection:
    """The records of several sources that match a filter, with counts of what was left out."""

    def __init__(
        self, sources: Sequence[MessageSource], record_filter: RecordFilter, *, drop_duplicates: bool
    ) -> None:
        self._sources = sources
        self._filter = record_filter
        self._repeats = RepeatDetector() if drop_duplicates else None
        self._read = self._matched = self._duplicates = self._foreign = self._damaged = 0

    @property
    def ended(self) -> bool:
        return all(source.ended for source in self._sources)

    def read(self) -> Iterator[RecordSummary]:
        """The records that have arrived since the last call, merged by time."""
        return self._merged(map(self._messages, self._sources))

    def last(self, count: int) -> Iterable[RecordSummary]:
        """The last `count` records of `read`. With no filter, only the end of each source is parsed."""
        if self._filter != RecordFilter():
            return deque(self.read(), count)
        ends = (deque(self._messages(source), 2 * count + _SPARE_MESSAGES) for source in self._sources)
        return deque(self._merged(ends), count)

    def _merged(self, streams: Iterable[Iterable[bytes]]) -> Iterator[RecordSummary]:
        return heapq.merge(*map(self._matching, streams), key=lambda record: record.when or _NO_TIME)

    def _messages(self, source: MessageSource) -> Iterator[bytes]:
        for message in source.read():
            if b"AuditMessage" in message:
                yield message
            else:
                self._foreign += 1

    def _matching(self, messages: Iterable[bytes]) -> Iterator[RecordSummary]:
        for message in messages:
            if self._filter.rules_out(message):
                self._read += 1
                continue
            try:
                record = summarise(message)
            except NotAuditMessage:
                self._damaged += 1
                continue
            self._read += 1
            if not self._filter.matches(record):
                continue
            if self._repeats is not None and self._repeats.seen(message):
                self._duplicates += 1
            else:
                self._matched += 1
                yield record

    def notes(self) -> Iterator[str]:
        """Warnings that the output is incomplete or empty, and why."""
        yield from (f"{source.name}: {source.fault}" for source in self._sources if source.fault)
        counts = {
            "duplicate": self._duplicates,
            "damaged message": self._damaged,
            "other line": self._foreign,
        }
        if left_out := ", ".join(counted(count, noun) for noun, count in counts.items() if count):
            yield f"left out: {left_out}"
        if not self._matched:
            yield f"no match in {counted(self._read, 'record')}" if self._read else "no audit records"
