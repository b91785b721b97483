"""Report all that is wrong or risky in a configuration, and start nothing.

It looks at the settings, certificates, keys, CRLs, the audit spool, the staging folder and the request log.
The exit status is 1 if there is an error, and 0 if there are only warnings.
"""

import argparse
import os
import pwd
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from xcwado.cli.check.disk import inspect_disk
from xcwado.cli.errors import CommandError
from xcwado.cli.page import Output, counted
from xcwado.config.load import examine
from xcwado.config.reading import ParsedConfig
from xcwado.config.review import Finding, review, review_remains
from xcwado.net.tls import TlsContext
from xcwado.node.account import acting_as
from xcwado.node.timed_disk import TimedDisk
from xcwado.refusal import StartError

_STYLES = {"error": "bold red", "warning": "yellow"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("--user", metavar="NAME", help="for root: check permissions as the service's account")


def run(arguments: argparse.Namespace) -> int:
    uid = _uid(arguments.user) if arguments.user else None
    # First with our own rights, so that a key which the account cannot read does not hide its other faults.
    disk = TimedDisk()
    reading = examine(arguments.file, disk)
    with acting_as(uid, None):
        denied = () if uid is None else examine(arguments.file, disk).problems
        on_disk = list(inspect_disk(reading, disk))
    problems = sorted(dict.fromkeys((*reading.problems, *denied)), key=lambda problem: problem.line or 0)
    findings = [Finding("error", "", str(problem)) for problem in problems]
    findings += [*_review(reading), *_unusable(reading), *on_disk, *disk.findings]
    findings = sorted(dict.fromkeys(findings), key=lambda finding: finding.severity != "error")

    page = Output()
    for finding in findings:
        text = f"{finding.key}: {finding.message}" if finding.key else finding.message
        page.say(text, _STYLES[finding.severity], lead=f"{finding.severity}: ", hang=4)
    errors = sum(finding.severity == "error" for finding in findings)
    tally = f"{counted(errors, 'error')}, {counted(len(findings) - errors, 'warning')}"
    page.say(f"{arguments.file}: {tally if findings else 'no problems'}", "bold")
    return 1 if errors else 0


def _uid(name: str) -> int:
    try:
        uid = int(name) if name.isdecimal() and int(name) < 2**32 - 1 else pwd.getpwnam(name).pw_uid
    except KeyError:
        raise CommandError(f'there is no account "{name}"') from None
    if os.geteuid() not in (0, uid):
        raise CommandError("only root can check as another account")
    return uid


def _review(reading: ParsedConfig) -> list[Finding]:
    now = datetime.now(UTC)
    if reading.problems:
        return review_remains(reading, now)
    settings = reading.require()
    findings = review(settings, now)
    if not settings.listeners:  # such settings load, but twistd refuses them
        return [finding if finding.key else replace(finding, severity="error") for finding in findings]
    return findings


def _unusable(reading: ParsedConfig) -> Iterator[Finding]:
    """What only OpenSSL can tell. Each identity by itself, so that the first does not hide the rest."""
    for tls in dict.fromkeys(tls for _, tls in reading.identities):
        try:
            TlsContext(tls)
        except StartError as error:
            yield Finding("error", "tls", str(error))
