"""Report all that is wrong or risky in a configuration, and start nothing.

It looks at the settings, certificates, keys, CRLs, the audit spool, the staging folder and the request log.
The exit status is 1 if there is an error, and 0 if there are only warnings.
"""

import argparse
import os
import pwd
import stat
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from xcwado.audit.partition import UnknownSpoolFormat, check_format, partition_folders, segment_sizes
from xcwado.backends.folder.index.schema import INDEX_FORMAT
from xcwado.cli.common import CommandError
from xcwado.cli.output import Output, counted
from xcwado.config.load import examine
from xcwado.config.review import Finding, review, review_partial
from xcwado.config.sections import ParsedConfig
from xcwado.config.settings import GIB, Folder, Settings
from xcwado.database import DatabaseFormat, DatabaseUnusable
from xcwado.manifests.store import STORE_FORMAT
from xcwado.net.tls import TlsContext
from xcwado.node.account import account_name, acting_as
from xcwado.node.timed_disk import TimedDisk
from xcwado.refusal import StartError
from xcwado.xds.xcai.front_store import later_formats
from xcwado.xds.xcai.services import ACCEPTED_FOLDER, SOCKETS_FOLDER

_STYLES = {"error": "bold red", "warning": "yellow"}
_FULL_ACCESS = os.R_OK | os.W_OK | os.X_OK


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the configuration")
    parser.add_argument("--user", metavar="NAME", help="for root: check permissions as the service's account")


def run(arguments: argparse.Namespace) -> int:
    uid = _uid(arguments.user) if arguments.user else None
    # First with our own rights, so that a key which the account cannot read does not hide its other faults.
    disk = TimedDisk()
    parsed = examine(arguments.file, disk)
    with acting_as(uid, None):
        denied = () if uid is None else examine(arguments.file, disk).problems
        on_disk = list(_inspect_disk(parsed, disk))
    problems = sorted(dict.fromkeys((*parsed.problems, *denied)), key=lambda problem: problem.line or 0)
    findings = [Finding("error", "", str(problem)) for problem in problems]
    findings += [*_review(parsed), *_check_tls(parsed), *on_disk, *disk.findings]
    findings = sorted(dict.fromkeys(findings), key=lambda finding: finding.severity != "error")

    output = Output()
    for finding in findings:
        text = f"{finding.key}: {finding.message}" if finding.key else finding.message
        output.print(text, _STYLES[finding.severity], prefix=f"{finding.severity}: ", indent=4)
    errors = sum(finding.severity == "error" for finding in findings)
    tally = f"{counted(errors, 'error')}, {counted(len(findings) - errors, 'warning')}"
    output.print(f"{arguments.file}: {tally if findings else 'no problems'}", "bold")
    if not parsed.problems and parsed.require().is_consumer_only:
        output.print("It has no listener, so it is for xcwado find and xcwado retrieve, and not for twistd.")
    return 1 if errors else 0


def _uid(name: str) -> int:
    try:
        uid = int(name) if name.isdecimal() and int(name) < 2**32 - 1 else pwd.getpwnam(name).pw_uid
    except KeyError:
        raise CommandError(f'there is no account "{name}"') from None
    if os.geteuid() not in (0, uid):
        raise CommandError("only root can check as another account")
    return uid


def _review(parsed: ParsedConfig) -> list[Finding]:
    """Warnings about risky settings, from as much of the configuration as could be parsed."""
    now = datetime.now(UTC)
    if parsed.problems:
        return review_partial(parsed, now)
    settings = parsed.require()
    findings = review(settings, now)
    if not settings.listeners:  # such settings load, but twistd refuses them
        return [finding if finding.key else replace(finding, severity="error") for finding in findings]
    return findings


def _check_tls(parsed: ParsedConfig) -> Iterator[Finding]:
    """Errors that only OpenSSL finds. Each identity is tried alone, so that one does not hide the rest."""
    for tls in dict.fromkeys(tls for _, tls in parsed.identities):
        try:
            TlsContext(tls)
        except StartError as error:
            yield Finding("error", "tls", str(error))


def _inspect_disk(parsed: ParsedConfig, disk: TimedDisk) -> Iterator[Finding]:
    """Check that this account can use the files that a gateway needs. Nothing is changed or locked.

    The checks are generators, so that they touch the disk only inside `disk.ask`, which has a time limit. A
    path that does not answer is reported by `disk.findings`.
    """
    checks: list[tuple[Path, Iterator[Finding]]] = []
    if (settings := parsed.settings) is not None:
        checks.append((settings.audit.spool, _check_spool(settings.audit.spool)))
        checks.append((settings.audit.spool, _check_asynchronous(settings.audit.spool)))
        checks += _index_checks(settings)
        checks.append((settings.manifest_store, _check_manifest_store(settings.manifest_store)))
        checks.append((settings.staging_folder, _check_staging(settings)))
    if parsed.log_file is not None:
        checks.append((parsed.log_file, _check_log(parsed.log_file)))
    for name, source in settings.sources.items() if settings else ():
        if isinstance(source, Folder):
            checks.append((source.path, _check_source(name, source.path)))
    for path, findings in checks:
        yield from disk.ask(path, partial(list, findings)) or ()
    for path in parsed.secrets:
        status = _stat(path)
        if status and stat.S_ISREG(status.st_mode) and status.st_mode & (stat.S_IROTH | stat.S_IWOTH):
            yield Finding("warning", "", f"{path} holds a secret, but {_open_to_all(status)}")


def _stat(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (OSError, ValueError):
        return None


def _can_access(path: Path, mode: int) -> bool:
    return os.access(path, mode, effective_ids=True)


def _open_to_all(status: os.stat_result) -> str:
    return f"is open to every account (mode {stat.S_IMODE(status.st_mode):o}); use chmod o-rwx"


def _denied(verb: str, path: Path) -> str:
    message = f"the account {account_name()} cannot {verb} {path}"
    status = _stat(path)
    if status is None:
        return message
    if verb != "read" and os.statvfs(path).f_flag & os.ST_RDONLY:
        return f"{message}, which is on a read-only file system"
    return f"{message} (owner uid {status.st_uid}, mode {stat.S_IMODE(status.st_mode):o})"


def _nearest(path: Path) -> Path:
    """The path itself if it exists, or else its closest parent that does."""
    return next(candidate for candidate in (path, *path.parents) if os.path.lexists(candidate))


def _folder_obstacle(path: Path, mode: int) -> str:
    """Why an existing path cannot be used as a folder with this access, or an empty string."""
    status = _stat(path)
    if status is None:
        return f"{path} is a link that leads nowhere that {account_name()} can reach"
    if not stat.S_ISDIR(status.st_mode):
        return f"{path} is not a folder"
    return "" if _can_access(path, mode) else _denied("write to", path)


def _obstacle_to_making(folder: Path) -> str:
    """Why the folder can be neither used nor created, or an empty string."""
    nearest = _nearest(folder)
    if nearest == folder:
        return _folder_obstacle(folder, _FULL_ACCESS)
    why = _folder_obstacle(nearest, os.W_OK | os.X_OK)
    return why and f"cannot create {folder}: {why}"


def _check_staging(settings: Settings) -> Iterator[Finding]:
    folder, spool = settings.staging_folder, settings.audit.spool
    if not any(listener.soap_path for listener in settings.listeners):
        return
    if why := _obstacle_to_making(folder):
        if settings.staging or not _obstacle_to_making(spool):  # or else the spool's check reports it
            yield Finding("error", "staging", why)
        return
    ours, spools = _stat(_nearest(folder)), _stat(_nearest(spool))
    if ours and spools and ours.st_dev == spools.st_dev:
        disk, quota = os.statvfs(_nearest(folder)), settings.limits.staging_bytes
        if quota > (free := disk.f_bavail * disk.f_frsize):
            message = (
                f"{quota / GIB:,.1f} GiB may be staged on the audit spool's file system, which has "
                f'{free / GIB:,.1f} GiB free; lower this, or put "staging" on another'
            )
            yield Finding("warning", "limits.staging_bytes", message)


def _check_spool(spool: Path) -> Iterator[Finding]:
    if why := _obstacle_to_making(spool):
        yield Finding("error", "audit.spool", why)
        return
    for partition in partition_folders(spool):
        try:
            if why := _folder_obstacle(partition, _FULL_ACCESS):
                yield Finding("error", "audit.spool", why)
                continue
            if (status := partition.stat()).st_mode & spool.stat().st_mode & stat.S_IXOTH:
                yield Finding(
                    "warning", "audit.spool", f"{partition} names patients, but {_open_to_all(status)}"
                )
            check_format(partition, segment_sizes(partition))
        except FileNotFoundError:
            continue  # a running gateway has delivered and removed the partition
        except OSError as error:
            yield Finding("error", "audit.spool", f"cannot read {error.filename}: {error.strerror}")
        except UnknownSpoolFormat as error:
            yield Finding("error", "audit.spool", str(error))


def _check_asynchronous(spool: Path) -> Iterator[Finding]:
    """The spool's folders for asynchronous SOAP, which a node makes when it first needs them."""
    accepted = spool / ACCEPTED_FOLDER
    for folder in (accepted, spool / SOCKETS_FOLDER):
        if os.path.lexists(folder) and (why := _folder_obstacle(folder, _FULL_ACCESS)):
            yield Finding("error", "audit.spool", why)
    if _can_access(accepted, _FULL_ACCESS):
        for file in sorted(accepted.glob("*")):
            if not _can_access(file, os.R_OK | os.W_OK) and file.exists():  # it may just have been answered
                yield Finding("error", "audit.spool", _denied("write to", file))
        yield from (Finding("warning", "audit.spool", line) for line in later_formats(accepted))


def _check_source(name: str, folder: Path) -> Iterator[Finding]:
    if not _can_access(folder, os.R_OK | os.X_OK):
        yield Finding("error", f"sources.{name}.folder", _denied("read", folder))


def _check_log(file: Path) -> Iterator[Finding]:
    if why := _log_obstacle(file):
        yield Finding("error", "log.file", why)


def _index_checks(settings: Settings) -> Iterator[tuple[Path, Iterator[Finding]]]:
    folders: dict[Path, Path] = {}
    for name, source in settings.sources.items():
        if isinstance(source, Folder):
            file = settings.index_file(source)
            yield (
                file,
                _check_index(name, source, file, shared=folders.setdefault(file, source.path) != source.path),
            )


def _check_index(name: str, source: Folder, file: Path, *, shared: bool) -> Iterator[Finding]:
    if shared:
        yield Finding("error", f"sources.{name}.index", f"{file} is the index of another folder too")
    elif (source.index or os.path.lexists(file.parent)) and (why := _database_obstacle(file, INDEX_FORMAT)):
        yield Finding("error", f"sources.{name}.index", why)


def _check_manifest_store(file: Path) -> Iterator[Finding]:
    if os.path.lexists(file) and (why := _database_obstacle(file, STORE_FORMAT)):
        yield Finding("error", "audit.spool", why)


def _database_obstacle(file: Path, database_format: DatabaseFormat) -> str:
    if why := _folder_obstacle(_nearest(file.parent), os.W_OK | os.X_OK):
        return f"cannot keep {file}: {why}"
    try:
        database_format.inspect(file)
    except FileNotFoundError:
        return ""
    except OSError as error:
        return f"cannot read {file}: {error.strerror}"
    except DatabaseUnusable as error:
        return str(error)
    return "" if _can_access(file, os.W_OK) else _denied("write to", file)


def _log_obstacle(file: Path) -> str:
    if status := _stat(file):
        if stat.S_ISDIR(status.st_mode):
            return f"{file} is a folder"
        return "" if _can_access(file, os.W_OK) else _denied("write to", file)
    nearest = _nearest(file.parent)
    if nearest != file.parent and _can_access(nearest, os.X_OK):
        return f"the folder {file.parent} does not exist"
    why = _folder_obstacle(nearest, os.W_OK | os.X_OK)
    return why and f"cannot create {file}: {why}"
