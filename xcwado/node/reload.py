"""Reading the configuration again, and deciding whether it may replace the one in force."""

from dataclasses import fields
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from xcwado.config.errors import ConfigError
from xcwado.config.load import examine
from xcwado.config.review import Finding, review
from xcwado.config.settings import Settings
from xcwado.net.tls import TlsContexts, contexts_for
from xcwado.node.monitoring.metrics import Expiries
from xcwado.node.monitoring.request_log import check_writable
from xcwado.node.timed_disk import TimedDisk
from xcwado.refusal import StartError


class LoadedConfig(NamedTuple):
    """Settings, with all that is slow to derive from them."""

    settings: Settings
    contexts: TlsContexts
    expiries: Expiries
    findings: list[Finding]

    @classmethod
    def of(cls, settings: Settings) -> "LoadedConfig":
        return cls(
            settings, contexts_for(settings), Expiries.of(settings), review(settings, datetime.now(UTC))
        )

    def noting(self, disk: TimedDisk) -> "LoadedConfig":
        return self._replace(findings=[*self.findings, *disk.findings])


class ReloadRejected(Exception):
    """The file cannot be put in force. The arguments are the reasons."""


def prepare_reload(current: Settings) -> LoadedConfig:
    """Blocking: for a thread. Raises Rejected."""
    disk = TimedDisk()
    try:
        prepared = LoadedConfig.of(examine(current.file, disk).require())
        check_log(prepared.settings, disk)
    except ConfigError as error:
        raise ReloadRejected(*map(str, error.problems)) from None
    except StartError as error:
        raise ReloadRejected(str(error)) from None
    before, after = _fixed(current), _fixed(prepared.settings)
    reasons = [
        f"{key}: a change needs a restart" for key in before | after if before.get(key) != after.get(key)
    ]
    # A fault that is in force already must not stand in the way of, say, removing a partner.
    known = {finding.message for finding in review(current, datetime.now(UTC))}
    reasons += [
        f"{f.key}: {f.message}" for f in prepared.findings if f.severity == "error" and f.message not in known
    ]
    if reasons:
        raise ReloadRejected(*reasons)
    return prepared.noting(disk)


def check_log(settings: Settings, disk: TimedDisk) -> None:
    """Raises StartError."""
    if settings.log.file is not None:
        disk.ask(settings.log.file, partial(check_writable, settings.log))


def _fixed(settings: Settings) -> dict[str, object]:
    """What belongs to the process and not to its settings."""
    return {
        "workers": settings.workers,
        "audit.spool": settings.audit.spool,
        "admin.listen": settings.admin,
        **{f"{listener.role}.listen": listener.listen for listener in settings.listeners},
    }


def changes(before: Settings, after: Settings) -> list[str]:
    """The sections that differ, by name only: some values are secrets."""
    old, new = _sections(before), _sections(after)
    return [
        f"{key} {'added' if key not in old else 'removed' if key not in new else 'changed'}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]


def _sections(settings: Settings) -> dict[str, object]:
    sections = {field.name: getattr(settings, field.name) for field in fields(settings)}
    sections |= {listener.role: listener for listener in sections.pop("listeners")}
    for table in ("communities", "sources"):
        sections |= {f"{table}.{key}": value for key, value in sections.pop(table).items()}
    return sections
