"""All that could be learnt from a configuration, good or bad."""

from dataclasses import dataclass
from pathlib import Path

from xcwado.config.errors import ConfigError, ConfigProblem
from xcwado.config.settings import Settings, Tls


@dataclass(frozen=True)
class ParsedConfig:
    """With problems, the other fields lack whatever those concern, and are fit only for finding more."""

    problems: tuple[ConfigProblem, ...]
    settings: Settings | None = None  # None if not even the spool is known
    identities: tuple[tuple[str, Tls], ...] = ()  # each with the key of the section that uses it
    log_file: Path | None = None
    secrets: tuple[Path, ...] = ()  # the files that hold keys, passwords and tokens
    identity: Tls | None = None  # the top-level one, which may trust no one

    def require(self) -> Settings:
        if self.problems:
            raise ConfigError(self.problems)
        assert self.settings is not None
        return self.settings
