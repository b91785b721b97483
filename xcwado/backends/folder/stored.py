"""An instance as a folder holds it."""

import contextlib
import io
import os
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from xcwado.backends.base import NOT_FOUND
from xcwado.dicom.dataset.part10 import PrefixedFile, file_start
from xcwado.dicom.header import Header, Patient
from xcwado.manifests.model import Listing
from xcwado.net.records import CHUNK_BYTES
from xcwado.refusal import Refusal


class FileVersion(NamedTuple):
    """Changes when the file does."""

    size: int
    modified: int

    @classmethod
    def of(cls, status: os.stat_result) -> "FileVersion":
        return cls(status.st_size, status.st_mtime_ns)


class StoredInstance(NamedTuple):
    path: str | Path  # text where there are many, since a Path is slow to make and interns every name
    version: FileVersion
    study: str
    series: str
    uid: str
    sop_class: str
    transfer_syntax: str
    patient: Patient | None
    start: int | None = None  # where the data set begins, if a preamble and file meta must be made for it
    opener: Callable[[], BinaryIO] | None = None  # opens one that is staged, and so has no path

    @property
    def added_start(self) -> bytes:
        """What takes the place of the file's bytes before `start`."""
        uids = self.sop_class, self.uid, self.transfer_syntax
        return file_start(*(uid.encode("latin-1", "replace") for uid in uids))

    @property
    def length(self) -> int:
        """As a PS3.10 file."""
        return self.version.size + (0 if self.start is None else len(self.added_start) - self.start)

    @classmethod
    def staged(cls, header: Header, opener: Callable[[], BinaryIO]) -> "StoredInstance":
        facts = header.study, header.series, header.sop_instance, header.sop_class, header.transfer_syntax
        return cls(Path(), FileVersion(0, 0), *facts, header.patient, opener=opener)


class FoundInstances(NamedTuple):
    """What a reply is made from."""

    # By series, and in each by Instance Number. A folder's may be a Snapshot: read it only in a thread, and
    # keep a Subset of it, never a list.
    instances: Sequence[StoredInstance]
    warning: str = ""  # why they may not be all, in words for the caller

    def among(self, listing: Listing | None) -> "FoundInstances":
        """Those that `listing` has, if there is one. Raises a 404 if none is left."""
        instances = [i for i in self.instances if listing is None or i.uid in listing.get(i.series, ())]
        if not instances:
            raise Refusal(404, NOT_FOUND)
        return self._replace(instances=instances)


_UID = re.compile(r"[0-9A-Za-z._-]{1,256}\Z")

_CHANGED = "a file has changed since the folder was scanned"


def is_plain_uid(text: str) -> bool:
    """Whether a UID from a file can stand in a URL or a header."""
    return bool(_UID.match(text))


def url_path(instance: StoredInstance) -> str:
    """Empty if the file's UIDs cannot stand in a URL."""
    series = _series_path(instance.study, instance.series)
    return f"{series}/instances/{instance.uid}" if series and is_plain_uid(instance.uid) else ""


@lru_cache(maxsize=64)
def _series_path(study: str, series: str) -> str:
    return f"/studies/{study}/series/{series}" if is_plain_uid(study) and is_plain_uid(series) else ""


@contextlib.contextmanager
def open_file(instance: StoredInstance) -> Iterator[BinaryIO]:
    """As a PS3.10 file, if it is what the index saw, both before and after the block. Raises OSError."""
    if instance.opener is not None:
        with instance.opener() as file:
            yield file
        return
    with open(instance.path, "rb") as file:  # noqa: PTH123 - see `Instance.path`
        _check_unchanged(file.fileno(), instance)
        start = instance.start
        yield file if start is None else io.BufferedReader(PrefixedFile(instance.added_start, file, start))
        _check_unchanged(file.fileno(), instance)


def stored_pieces(instance: StoredInstance) -> Generator[bytes, None, None]:
    """All that `opened` gives, with fewer system calls. Raises OSError before it ends if the file changes."""
    if instance.opener is not None or instance.start is not None:
        with open_file(instance) as file:
            yield from iter(partial(file.read, CHUNK_BYTES), b"")
        return
    descriptor, left = os.open(instance.path, os.O_RDONLY), instance.version.size
    try:
        while left:
            piece = os.read(descriptor, min(left, CHUNK_BYTES))
            _check_unchanged(descriptor, instance)
            if not piece:
                raise OSError(0, _CHANGED)
            left -= len(piece)
            yield piece
    finally:
        os.close(descriptor)


def _check_unchanged(descriptor: int, instance: StoredInstance) -> None:
    if FileVersion.of(os.fstat(descriptor)) != instance.version:
        raise OSError(0, _CHANGED)
