"""Loading a configuration from disk, which blocks. No other module of this package opens a file."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xcwado.config.errors import ConfigProblem, Invalid
from xcwado.config.files import Disk
from xcwado.config.sections import ParsedConfig, read
from xcwado.config.settings import KIB, MIB, Settings

MAX_CONFIGURATION_BYTES = 4 * MIB


def load(path: Path) -> Settings:
    """Read a configuration and every file it names, or raise ConfigError with all their problems."""
    return examine(path).require()


def examine(path: Path, disk: Disk | None = None) -> ParsedConfig:
    """As `load`, but the problems are returned, together with whatever could be read in spite of them."""
    disk = disk or RealDisk()
    try:
        data = disk.read(path, MAX_CONFIGURATION_BYTES)
    except Invalid as error:
        return ParsedConfig((ConfigProblem(path, None, "", str(error)),))
    # Links are not resolved: a reload must follow one that has since been pointed elsewhere.
    return read(data, path.absolute(), disk, shown_as=path)


def read_file(path: Path, limit: int) -> bytes:
    """Read a file that is named on a command line. Raises Invalid, which does not repeat the path."""
    return RealDisk().read(path, limit)


class RealDisk:
    """The `Disk` that is the real file system. It reads only regular files."""

    def read(self, path: Path, limit: int) -> bytes:
        with _explained("file"):
            # Opening a pipe would block and opening a device can act on it, so look first. O_NONBLOCK
            # covers a file that is swapped for a pipe in between.
            mode = path.stat().st_mode
            if not stat.S_ISREG(mode):
                found = "a folder" if stat.S_ISDIR(mode) else "a pipe, a socket or a device"
                raise Invalid(f"expected a file, but this is {found}")
            with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
                data = file.read(limit + 1) or b""
        if len(data) > limit:
            size = f"{limit // MIB} MiB" if limit >= MIB else f"{limit // KIB} KiB"
            raise Invalid(f"the file is larger than {size}")
        return data

    def check_folder(self, path: Path) -> None:
        with _explained("folder"):
            if not stat.S_ISDIR(path.stat().st_mode):
                raise Invalid("expected a folder, but this is a file")


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise Invalid(f"no such {kind}") from None
    except OSError as error:
        raise Invalid(f"cannot read the {kind}: {error.strerror}") from None
    except UnicodeEncodeError:
        raise Invalid(f"the {kind}'s name cannot be encoded in this locale; use a UTF-8 locale") from None
