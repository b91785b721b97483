"""Loading a configuration for a command that must not wait for a disk that hangs."""

from pathlib import Path

from xcwado.config.load import examine
from xcwado.config.settings import Settings
from xcwado.node.timed_disk import TimedDisk


def load_settings(path: Path) -> Settings:
    """A folder that does not answer in time is taken to be in order; a file is not. Raises ConfigError."""
    return examine(path, TimedDisk()).require()
