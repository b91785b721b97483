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
    ages = {url: None if it.oldest is None else max(now - it.oldest, 0) for url, it in backlogs.items()}
    if arguments.json:
        entries = [
            {"repository": url, "records": it.records, "bytes": it.size, "oldest_seconds": ages[url]}
            for url, it in backlogs.items()
        ]
        print(json.dumps({"spool": str(spool), "bytes": size, "limit_bytes": limit, "backlogs": entries}))
        return 0
    page = Output()
    used = f"{_size(size)} of {_size(limit)} used ({size / limit:.0%})"
    page.say(f"{spool}: {used if exists else 'not there yet; the gateway makes it when it first starts'}")
    page.say()
    page.say(f"{'Waiting':>9} {'Size':>10} {'Oldest':>12}  Repository", "bold")
    for url, it in backlogs.items():
        figures = f"{it.records:9,} {_size(it.size):>10} {_age(ages[url]):>12}  "
        page.say(
            url or "none is configured, so records stay here", "yellow" if it.records else "", lead=figures
        )
    return 0


def _size(size: int) -> str:
    units = ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB"))
    return next((f"{size / unit:.1f} {name}" for unit, name in units if size >= unit), f"{size} B")


def _age(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if hours:
        return f"{days} d {hour} h" if days else f"{hour} h {minute} min"
    return f"{minute} min {second} s" if minute else f"{second} s"
