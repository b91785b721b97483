"""Show what each audit repository has yet to confirm.

It reads the spool, so the gateway need not be running. It shows no record, and is not audited.
"""

import argparse
import json
import time
from pathlib import Path

from xcwado.audit.partition import UnknownSpoolFormat
from xcwado.audit.reading import SpoolBacklog, backlog, spool_size
from xcwado.cli.common import CommandError, load_settings
from xcwado.cli.output import Output
from xcwado.config.settings import GIB, KIB, MIB


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(arguments.file)
    spool, limit = settings.audit.spool, settings.limits.spool_bytes
    urls: list[str | None] = [str(repository.url) for repository in settings.audit.repositories]
    exists = spool.exists()
    try:
        backlogs = {url: backlog(spool, url) if exists else SpoolBacklog() for url in urls or [None]}
    except UnknownSpoolFormat as error:
        raise CommandError(str(error)) from None
    size, now = spool_size(spool) if exists else 0, time.time()
    ages = {
        url: None if waiting.oldest is None else max(now - waiting.oldest, 0)
        for url, waiting in backlogs.items()
    }
    if arguments.json:
        entries = [
            {
                "repository": url,
                "records": waiting.records,
                "bytes": waiting.size,
                "oldest_seconds": ages[url],
            }
            for url, waiting in backlogs.items()
        ]
        print(json.dumps({"spool": str(spool), "bytes": size, "limit_bytes": limit, "backlogs": entries}))
        return 0
    output = Output()
    used = f"{_format_size(size)} of {_format_size(limit)} used ({size / limit:.0%})"
    output.print(f"{spool}: {used if exists else 'not there yet; the gateway makes it when it first starts'}")
    output.print()
    output.print(f"{'Waiting':>9} {'Size':>10} {'Oldest':>12}  Repository", "bold")
    for url, waiting in backlogs.items():
        figures = f"{waiting.records:9,} {_format_size(waiting.size):>10} {_format_age(ages[url]):>12}  "
        output.print(
            url or "none is configured, so records stay here",
            "yellow" if waiting.records else "",
            prefix=figures,
        )
    return 0


def _format_size(size: int) -> str:
    units = ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB"))
    return next((f"{size / unit:.1f} {name}" for unit, name in units if size >= unit), f"{size} B")


def _format_age(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if hours:
        return f"{days} d {hour} h" if days else f"{hour} h {minute} min"
    return f"{minute} min {second} s" if minute else f"{second} s"
