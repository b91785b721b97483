"""Loading a configuration for a command that must not wait for a disk that hangs."""

from functools import partial
from pathlib import Path

from xcwado.config.errors import Invalid
from xcwado.config.load import examine
from xcwado.config.settings import Settings
from xcwado.net.threads import within
from xcwado.process.loading import TimedDisk

_READING_SECONDS = 10.0  # longer than a folder gets, since a file that is late ends the command


class _CommandDisk(TimedDisk):
    """The disk, on which a file must answer in time too. The settings cannot be made without it."""

    def read(self, path: Path, limit: int) -> bytes:
        try:
            return within(_READING_SECONDS, partial(super().read, path, limit))
        except TimeoutError:
            raise Invalid(f"the file did not answer within {_READING_SECONDS:g} s") from None


def load_settings(path: Path) -> Settings:
    """A folder that does not answer in time is taken to be in order; a file is not. Raises ConfigError."""
    return examine(path, _CommandDisk()).require()
