"""Show audit records, one on each line.

They come from syslog files (plain or gzip; lines or octet-counted frames), from standard input, or from a
gateway's spool. Reading a spool is itself audited. Times are in UTC.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from xcwado.audit.filtering import RecordFilter, parse_time
from xcwado.audit.partition import UnknownSpoolFormat
from xcwado.audit.summary import RecordSummary
from xcwado.cli.audit.files import SyslogFile
from xcwado.cli.audit.spool import SpoolMessages
from xcwado.cli.audit.stream import Selection, Source
from xcwado.cli.errors import CommandError
from xcwado.cli.loading import load_settings
from xcwado.cli.options import option
from xcwado.cli.page import Output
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
        selection = Selection(_sources(arguments, query), query, fold=not arguments.duplicates)
        _tail(selection, arguments)
    except UnknownSpoolFormat as error:
        raise CommandError(str(error)) from None
    for note in selection.notes():
        print(f"xcwado: {printable(note)}", file=sys.stderr)
    return 0


def _sources(arguments: argparse.Namespace, query: RecordFilter) -> list[Source]:
    names = list(dict.fromkeys(arguments.files))
    if not (names or arguments.config or arguments.spool):
        raise CommandError("name a syslog file, - for standard input, --config FILE or --spool DIR")
    sources: list[Source] = [SyslogFile(name, arguments.follow) for name in names]
    if arguments.config:
        from xcwado.audit.trail import origin_of  # loads the senders, which reading does without

        settings = load_settings(arguments.config)
        sources.append(SpoolMessages(settings.audit.spool, origin_of(settings), query))
    elif arguments.spool:
        sources.append(SpoolMessages(arguments.spool, None, query))
    return sources


def _tail(selection: Selection, arguments: argparse.Namespace) -> None:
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
