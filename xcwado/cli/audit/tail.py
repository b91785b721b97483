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
from xcwado.cli.output import Output, counted
from xcwado.config import values
from xcwado.config.errors import Invalid
from xcwado.text import printable

POLL_SECONDS = 0.2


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
    add("--peer", type=term, help="the requester's certificate name, address or community")
    add("--since", type=option(when), metavar="TIME", help="2026-03-01, 2026-03-01T14:30, or an age: 2h, 7d")
    add("--until", type=option(partial(when, end_of_day=True)), metavar="TIME", help="likewise, inclusive")
    add("--outcome", choices=("ok", "failed"))


def _term(text: str) -> str:
    if not text:  # an unset shell variable
        raise Invalid("is empty")
    return text


def run(arguments: argparse.Namespace) -> int:
    query = RecordFilter(
        arguments.patient,
        arguments.study,
        arguments.peer,
        arguments.since,
        arguments.until,
        arguments.outcome,
    )
    if query.since and query.until and query.since > query.until:
        raise CommandError("--since is later than --until")
    try:
        selection = _RecordSelection(_sources(arguments, query), query, fold=not arguments.duplicates)
        _tail(selection, arguments)
    except UnknownSpoolFormat as error:
        raise CommandError(str(error)) from None
    for note in selection.notes():
        print(f"xcwado: {printable(note)}", file=sys.stderr)
    return 0


def _sources(arguments: argparse.Namespace, query: RecordFilter) -> list[MessageSource]:
    names = list(dict.fromkeys(arguments.files))
    if not (names or arguments.config or arguments.spool):
        raise CommandError("name a syslog file, - for standard input, --config FILE or --spool DIR")
    sources: list[MessageSource] = [SyslogFile(name, arguments.follow) for name in names]
    if arguments.config:
        from xcwado.audit.trail import origin_of  # loads the senders, which reading does without

        settings = load_settings(arguments.config)
        sources.append(SpoolMessages(settings.audit.spool, origin_of(settings), query))
    elif arguments.spool:
        sources.append(SpoolMessages(arguments.spool, None, query))
    return sources


def _tail(selection: "_RecordSelection", arguments: argparse.Namespace) -> None:
    page = Output()

    def show(records: Iterable[RecordSummary]) -> None:
        for record in records:
            if arguments.json:
                print(_as_json(record))
            else:
                page.say(record.line(), "yellow" if record.outcome else "", hang=4)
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


_SPARE = 2000  # messages, against duplicates and damage among the last ones
_NO_TIME = datetime.min.replace(tzinfo=UTC)


class _RecordSelection:
    def __init__(self, sources: Sequence[MessageSource], query: RecordFilter, *, fold: bool) -> None:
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

    def _messages(self, source: MessageSource) -> Iterator[bytes]:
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
