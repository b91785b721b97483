"""Instances that are stored on this host, and reading their bytes. Reading blocks."""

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

_UID = re.compile(r"[0-9A-Za-z._-]{1,256}\Z")
_CHANGED = "a file has changed since the folder was scanned"


class FileVersion(NamedTuple):
    """A file's size and modification time, which show whether it has changed since it was indexed."""

    size: int
    modified: int  # in nanoseconds

    @classmethod
    def of(cls, status: os.stat_result) -> "FileVersion":
        return cls(status.st_size, status.st_mtime_ns)


class StoredInstance(NamedTuple):
    """A DICOM instance in a folder or a staging file: where its bytes are, and what its header says."""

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
        """The preamble and file meta that are sent in place of the file's bytes before `start`."""
        uids = self.sop_class, self.uid, self.transfer_syntax
        return file_start(*(uid.encode("latin-1", "replace") for uid in uids))

    @property
    def length(self) -> int:
        """Its size in bytes as a PS3.10 file."""
        return self.version.size + (0 if self.start is None else len(self.added_start) - self.start)

    @classmethod
    def staged(cls, header: Header, opener: Callable[[], BinaryIO]) -> "StoredInstance":
        """An instance that has no file of its own, and is read through `opener`."""
        facts = header.study, header.series, header.sop_instance, header.sop_class, header.transfer_syntax
        return cls(Path(), FileVersion(0, 0), *facts, header.patient, opener=opener)


class FoundInstances(NamedTuple):
    """The instances that a reply is to be made from."""

    # By series, and in each by Instance Number. A folder's may be an InstanceSnapshot, so read it only in a
    # thread, and select from it with an InstanceSubset, never a list.
    instances: Sequence[StoredInstance]
    warning: str = ""  # why they may not be all, in words for the caller
    sample: bool = False  # they are only some of those that could give a thumbnail

    def among(self, listing: Listing | None) -> "FoundInstances":
        """Keep only the instances in `listing`, if there is one. Raises a 404 Refusal if none is left."""
        instances = [i for i in self.instances if listing is None or i.uid in listing.get(i.series, ())]
        if not instances:
            raise Refusal(404, NOT_FOUND)
        return self._replace(instances=instances)


def is_plain_uid(text: str) -> bool:
    """Whether a UID from a file can stand in a URL or a header."""
    return bool(_UID.match(text))


def url_path(instance: StoredInstance) -> str:
    """The instance's WADO-RS path from "/studies" on, or "" if its UIDs cannot stand in a URL."""
    series = _series_path(instance.study, instance.series)
    return f"{series}/instances/{instance.uid}" if series and is_plain_uid(instance.uid) else ""


@lru_cache(maxsize=64)
def _series_path(study: str, series: str) -> str:
    return f"/studies/{study}/series/{series}" if is_plain_uid(study) and is_plain_uid(series) else ""


@contextlib.contextmanager
def open_file(instance: StoredInstance) -> Iterator[BinaryIO]:
    """Open an instance as a PS3.10 file.

    Raises OSError if the file differs from what was indexed, either before the block or after it.
    """
    if instance.opener is not None:
        with instance.opener() as file:
            yield file
        return
    with open(instance.path, "rb") as file:  # noqa: PTH123 - see `StoredInstance.path`
        _check_unchanged(file.fileno(), instance)
        start = instance.start
        yield file if start is None else io.BufferedReader(PrefixedFile(instance.added_start, file, start))
        _check_unchanged(file.fileno(), instance)


def stored_pieces(instance: StoredInstance) -> Generator[bytes, None, None]:
    """The bytes that `open_file` gives, with fewer system calls.

    If the file changes, OSError is raised before the last piece.
    """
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
