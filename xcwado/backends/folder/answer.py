"""What each representation of a folder's instances takes and gives.

A representation is a blocking function from a Question to an Answer, which may raise a Refusal. It runs in a
thread, and so does each step of the answer's `pieces`, one at a time but not always in the same thread.
"""

import contextlib
import io
import os
import re
import secrets
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from types import MappingProxyType
from typing import BinaryIO, NamedTuple

from xcwado.backends.folder.stored import FileVersion, StoredInstance
from xcwado.config.settings import Limits
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.part10 import Prefixed
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicomweb.media import MULTIPART, MediaType
from xcwado.dicomweb.multipart import closing_delimiter, part_opening
from xcwado.dicomweb.uri import Resource
from xcwado.net.http1 import Fields
from xcwado.net.records import CHUNK_BYTES
from xcwado.refusal import Refusal

_UID = re.compile(r"[0-9A-Za-z._-]{1,256}\Z")
_CHANGED = "a file has changed since the folder was scanned"


InstanceKey = tuple[str, str]


def key_of(instance: StoredInstance) -> InstanceKey:
    return instance.series, instance.uid


class InstanceRefusal(Refusal):
    """A Refusal that concerns one instance, so that a reply could do without it."""

    def __init__(self, instance: StoredInstance, refusal: Refusal) -> None:
        super().__init__(refusal.status, refusal.cause, refusal.detail, refusal.headers)
        self.key = key_of(instance)

    def plain(self) -> Refusal:
        """A copy to keep, without the traceback and all that it holds."""
        return Refusal(self.status, self.cause, self.detail)


class RepresentationRequest(NamedTuple):
    """What a representation is asked for, and of which instances."""

    resource: Resource
    parameters: dict[str, list[str]]  # the query, decoded, with names in lower case
    accept: list[MediaType]  # best first, as `media.preferences` gives them
    fields: Fields
    instances: Sequence[StoredInstance]  # at least one
    limits: Limits
    # Whether to read each instance through before the status is settled. Few studies need it, and it is slow.
    careful: bool = False
    failed: Mapping[InstanceKey, Refusal] = MappingProxyType({})  # in earlier attempts, so to be left out


class Representation(NamedTuple):
    """A reply. An exception from `pieces` breaks the transfer. Only a Refusal's text is safe to show."""

    content_type: str
    pieces: Iterator[bytes]  # none much over a megabyte; a Claim comes before a step that needs much memory
    instances: Sequence[StoredInstance]  # those that it discloses
    warning: str = ""  # what was left out, which makes the status 206
    headers: Sequence[tuple[bytes, bytes]] = ()  # names in lower case; a content-range makes the status 206
    self_describing: bool = False  # each part is a DICOM instance, which the audit reads for itself
    substitutes: Iterable[StoredInstance] | None = (
        None  # if one instance stands for many: the others, best first
    )


class Part(NamedTuple):
    """One part of a multipart Answer."""

    content_type: str
    pieces: Iterable[bytes]
    location: str = ""  # a path from "/studies" on
    length: int | None = None
    headers: Sequence[tuple[bytes, bytes]] = ()


def multipart(inner_type: str, parts: Iterable[Part | MemoryClaim]) -> tuple[str, Iterator[bytes]]:
    """The Content-Type and the body. There must be at least one part."""
    boundary = secrets.token_hex(24)
    return f'{MULTIPART}; type="{inner_type}"; boundary={boundary}', _framed(parts, boundary.encode())


def _framed(parts: Iterable[Part | MemoryClaim], boundary: bytes) -> Iterator[bytes]:
    first = True
    for part in parts:
        if isinstance(part, MemoryClaim):
            yield part
            continue
        headers = [(b"Content-Type", part.content_type.encode()), *part.headers]
        headers += [(b"Content-Length", b"%d" % part.length)] if part.length is not None else []
        headers += [(b"Content-Location", part.location.encode())] if part.location else []
        yield part_opening(boundary, headers, first=first)
        first = False
        yield from part.pieces
    yield closing_delimiter(boundary)


def is_plain_uid(text: str) -> bool:
    """Whether a UID from a file can stand in a URL or a header."""
    return bool(_UID.match(text))


def path_of(instance: StoredInstance) -> str:
    """Empty if the file's UIDs cannot stand in a URL."""
    series = _series_path(instance.study, instance.series)
    return f"{series}/instances/{instance.uid}" if series and is_plain_uid(instance.uid) else ""


@lru_cache(maxsize=64)
def _series_path(study: str, series: str) -> str:
    return f"/studies/{study}/series/{series}" if is_plain_uid(study) and is_plain_uid(series) else ""


@contextlib.contextmanager
def opened(instance: StoredInstance) -> Iterator[BinaryIO]:
    """As a PS3.10 file, if it is what the index saw, both before and after the block. Raises OSError."""
    if instance.window is not None:
        with instance.window() as file:
            yield file
        return
    with open(instance.path, "rb") as file:  # noqa: PTH123 - see `Instance.path`
        _check_unchanged(file.fileno(), instance)
        start = instance.start
        yield file if start is None else io.BufferedReader(Prefixed(instance.made_start, file, start))
        _check_unchanged(file.fileno(), instance)


def stored_pieces(instance: StoredInstance) -> Generator[bytes, None, None]:
    """All that `opened` gives, with fewer system calls. Raises OSError before it ends if the file changes."""
    if instance.window is not None or instance.start is not None:
        with opened(instance) as file:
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


@contextlib.contextmanager
def concerning(instance: StoredInstance) -> Iterator[None]:
    """Marks a 406 or a 502 from the block as this instance's."""
    try:
        yield
    except Refusal as refusal:
        if refusal.status not in (406, 502):
            raise
        raise InstanceRefusal(instance, refusal) from None


@contextlib.contextmanager
def data_set(instance: StoredInstance, limits: Limits) -> Iterator[DataSet]:
    """As `opened`, and `concerning` it."""
    with opened(instance) as file, concerning(instance):
        yield DataSet(file, limits.dicom_depth)


def _check_unchanged(descriptor: int, instance: StoredInstance) -> None:
    if FileVersion.of(os.fstat(descriptor)) != instance.version:
        raise OSError(0, _CHANGED)
