"""The folder of retrieved instances. Blocking; its methods raise OSError."""

import contextlib
import errno
import fcntl
import hashlib
import os
import re
import tempfile
import threading
from pathlib import Path
from typing import BinaryIO

from xcwado.config.settings import KIB, Limits
from xcwado.consumer.plan import InstanceKey
from xcwado.dicom.header import Header, HeaderReader
from xcwado.dicom.tags import SERIES

_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}\Z")
_PREFIX, _SUFFIX = ".xcwado-", ".part"


def relative_path(key: InstanceKey) -> str:
    """Return `study/series/instance.dcm`. A UID that is not fit for a file name is replaced by its hash."""
    names = (
        uid if _PLAIN.match(uid) else "_" + hashlib.sha256(uid.encode(errors="replace")).hexdigest()[:32]
        for uid in key
    )
    return "/".join(names) + ".dcm"


def key_of(header: Header) -> InstanceKey:
    return InstanceKey(header.study, header.series, header.sop_instance)


def _header_reader(limits: Limits) -> HeaderReader:
    return HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=SERIES)


class IncomingFile:
    """A temporary file that receives one instance, and reads its header as it is written.

    Its name is hidden, so that nothing takes it for an image. Always `close` it.
    """

    def __init__(self, folder: Path, limits: Limits) -> None:
        descriptor, name = tempfile.mkstemp(_SUFFIX, _PREFIX, folder)
        self._file: BinaryIO = os.fdopen(descriptor, "wb")
        self._path = Path(name)
        self._reader = _header_reader(limits)
        self._header: Header | None = None
        self.size = 0

    def write(self, data: bytes, start: int, end: int) -> None:
        self._header = self._header or self._reader.feed(data, start, end)
        self.size += self._file.write(memoryview(data)[start:end])

    def header(self) -> Header:
        """Return the header. Call this only after the last `write`."""
        self._header = self._header or self._reader.finish()
        return self._header

    def flush(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())

    def move(self, path: Path) -> None:
        self._path.replace(path)

    def close(self) -> None:
        """Close the file, and delete it unless it was moved."""
        with contextlib.suppress(OSError):  # a full disk refuses what is still buffered
            self._file.close()
        self._path.unlink(missing_ok=True)


class OutputFolder:
    """The folder that a retrieval fills, in which a file has its final name only once it is whole.

    Between `open` and `close`, several threads may use it, and other processes may share it.
    """

    def __init__(self, folder: Path, limits: Limits) -> None:
        self.folder = folder
        self._limits = limits
        self._moving = threading.Lock()
        self._directory = -1

    def open(self) -> None:
        """Create the folder, remove what a killed run left in it, and check that it can be written."""
        if self.folder.exists() and not self.folder.is_dir():
            raise OSError(errno.ENOTDIR, "it is not a folder")
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        self._directory = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        # Every run holds a shared lock, so one that is alone can clear up after any that was killed.
        with contextlib.suppress(OSError):
            fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for path in self.folder.glob(f"{_PREFIX}*{_SUFFIX}"):
                path.unlink()
        with contextlib.suppress(OSError):  # a file system without locks
            fcntl.flock(self._directory, fcntl.LOCK_SH)
        self.begin().close()  # so that no image is asked for which could not be kept

    def close(self) -> None:
        if self._directory >= 0:
            os.close(self._directory)
            self._directory = -1

    def path(self, key: InstanceKey) -> Path:
        return self.folder / relative_path(key)

    def find(self, key: InstanceKey) -> Header | None:
        """The header of the instance's file, if that is there and is what its name says."""
        path = self.path(key)
        if not path.is_file():
            return None
        reader, header = _header_reader(self._limits), None
        with path.open("rb") as file:
            while header is None:
                header = reader.feed(data) if (data := file.read(16 * KIB)) else reader.finish()
        return header if key_of(header) == key else None

    def begin(self) -> IncomingFile:
        return IncomingFile(self.folder, self._limits)

    def keep(self, incoming: IncomingFile) -> Header | None:
        """Give the file its final name, and return None.

        If the instance is there already, return the header of that file instead: no reply may replace it.
        """
        key = key_of(incoming.header())
        path = self.path(key)
        incoming.flush()
        with self._moving:
            if before := self.find(key):
                return before
            for folder in (path.parent.parent, path.parent):
                folder.mkdir(0o700, exist_ok=True)
            incoming.move(path)
        return None
