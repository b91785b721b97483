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
    """Settings, together with all that is slow to derive from them."""

    settings: Settings
    contexts: TlsContexts
    expiries: Expiries
    findings: list[Finding]

    @classmethod
    def of(cls, settings: Settings) -> "LoadedConfig":
        """Derive the rest from `settings`. Blocking. Raises StartError."""
        return cls(
            settings, contexts_for(settings), Expiries.of(settings), review(settings, datetime.now(UTC))
        )

    def with_disk_findings(self, disk: TimedDisk) -> "LoadedConfig":
        """Return a copy that also warns of each folder that did not answer."""
        return self._replace(findings=[*self.findings, *disk.findings])


class ReloadRejected(Exception):
    """The error for a configuration file that cannot be applied. Its arguments are the reasons."""


def prepare_reload(current: Settings) -> LoadedConfig:
    """Read the file of `current` again, and check that it may replace it. Blocking. Raises ReloadRejected."""
    disk = TimedDisk()
    try:
        loaded = LoadedConfig.of(examine(current.file, disk).require())
        check_log(loaded.settings, disk)
    except ConfigError as error:
        raise ReloadRejected(*map(str, error.problems)) from None
    except StartError as error:
        raise ReloadRejected(str(error)) from None
    before, after = _needing_restart(current), _needing_restart(loaded.settings)
    reasons = [
        f"{key}: a change needs a restart" for key in before | after if before.get(key) != after.get(key)
    ]
    # A fault that is in force already must not stand in the way of, say, removing a partner.
    known = {finding.message for finding in review(current, datetime.now(UTC))}
    reasons += [
        f"{f.key}: {f.message}" for f in loaded.findings if f.severity == "error" and f.message not in known
    ]
    if reasons:
        raise ReloadRejected(*reasons)
    return loaded.with_disk_findings(disk)


def check_log(settings: Settings, disk: TimedDisk) -> None:
    """Raise StartError if the request log's file cannot be written. Blocking."""
    if settings.log.file is not None:
        disk.ask(settings.log.file, partial(check_writable, settings.log))


def _needing_restart(settings: Settings) -> dict[str, object]:
    """The settings that a running process cannot change, by key."""
    return {
        "workers": settings.workers,
        "audit.spool": settings.audit.spool,
        "admin.listen": settings.admin,
        **{f"{listener.role}.listen": listener.listen for listener in settings.listeners},
    }


def changes(before: Settings, after: Settings) -> list[str]:
    """Describe the sections that differ, by name only, since some values are secrets."""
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
