"""The types and helpers that every representation uses.

A representation module has a blocking function `represent`, from a RepresentationRequest to a Representation.
It keeps these rules:

- `represent` runs in a thread. So does each step of `pieces`, one at a time but not always in the same
  thread.
- What is known to fail is refused, or left out with a warning (Omissions), before the status is sent. One odd
  instance does not fail the others.
- An error that concerns one instance is an InstanceRefusal, so that the reply can begin again without it.
- An exception from `pieces` after the first chunk breaks the transfer. Only a Refusal's text is safe to show.
- No piece is much over a megabyte, and a MemoryClaim comes before any step that needs much memory.
"""

import contextlib
import errno
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from xcwado.backends.folder.snapshot import InstanceSubset
from xcwado.backends.folder.stored import StoredInstance, open_file
from xcwado.config.settings import Limits
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicomweb.media import MULTIPART, MediaType
from xcwado.dicomweb.multipart import closing_delimiter, part_opening
from xcwado.dicomweb.uri import Resource
from xcwado.net.http1 import Fields
from xcwado.refusal import Refusal

InstanceKey = tuple[str, str]  # Series and SOP Instance UID

_SHORTAGES = (errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.EDQUOT)


def key_of(instance: StoredInstance) -> InstanceKey:
    return instance.series, instance.uid


def is_shortage(error: BaseException) -> bool:
    """Whether an error says that the host is short of something, and nothing about the file being read."""
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno in _SHORTAGES)


class InstanceRefusal(Refusal):
    """A Refusal that concerns one instance, so that a reply could do without it."""

    def __init__(self, instance: StoredInstance, refusal: Refusal) -> None:
        super().__init__(refusal.status, refusal.cause, refusal.detail, refusal.headers)
        self.key = key_of(instance)

    def plain(self) -> Refusal:
        """A copy to keep, without the traceback and all that it holds."""
        return Refusal(self.status, self.cause, self.detail)


class RepresentationRequest(NamedTuple):
    """The input of a representation: what the caller asked for, and the instances to make it from."""

    resource: Resource
    parameters: dict[str, list[str]]  # the query, decoded, with names in lower case
    accept: list[MediaType]  # best first, as `media.preferences` gives them
    fields: Fields  # the caller's headers
    instances: Sequence[StoredInstance]  # at least one
    limits: Limits
    # Whether to read each instance through before the status is chosen. Few studies need it, and it is slow.
    verify_first: bool = False
    failed: Mapping[InstanceKey, Refusal] = MappingProxyType({})  # in earlier attempts, so to be left out
    # Whether these are only some of the instances that could give a thumbnail. A 406 then gets the others.
    sample: bool = False


class Representation(NamedTuple):
    """A reply made from stored instances: what its head needs, and a body that is read lazily."""

    content_type: str
    pieces: Iterator[bytes]  # the body
    instances: Sequence[StoredInstance]  # those that the reply discloses, for the audit
    warning: str = ""  # what was left out, which makes the status 206
    headers: Sequence[tuple[bytes, bytes]] = ()  # names in lower case; a content-range makes the status 206
    self_describing: bool = False  # each part is a DICOM instance, which the audit reads for itself
    # If one instance stands for many, as in a thumbnail: those that could take its place, best first.
    substitutes: Iterable[StoredInstance] | None = None
    notes: Sequence[str] = ()  # the texts of Warnings that do not mean that anything is missing


class RepresentationPart(NamedTuple):
    """One part of a reply's body, with the values of its part headers."""

    content_type: str
    pieces: Iterable[bytes]
    location: str = ""  # a path from "/studies" on
    length: int | None = None
    headers: Sequence[tuple[bytes, bytes]] = ()


def multipart(
    inner_type: str, parts: Iterable[RepresentationPart | MemoryClaim]
) -> tuple[str, Iterator[bytes]]:
    """The Content-Type and the body of a multipart/related reply. There must be at least one part."""
    boundary = secrets.token_hex(24)
    return f'{MULTIPART}; type="{inner_type}"; boundary={boundary}', _framed(parts, boundary.encode())


def _framed(parts: Iterable[RepresentationPart | MemoryClaim], boundary: bytes) -> Iterator[bytes]:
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


def single_part(
    part: RepresentationPart, instances: Sequence[StoredInstance], *, self_describing: bool = False
) -> Representation:
    """A reply whose body is this one part, with no multipart framing."""
    length = [] if part.length is None else [(b"content-length", b"%d" % part.length)]
    pieces, headers = _hold_last_piece(part.pieces), [*part.headers, *length, *located_at(part.location)]
    return Representation(part.content_type, pieces, instances, "", headers, self_describing)


def located_at(location: str) -> list[tuple[bytes, bytes]]:
    """The Content-Location of a reply that is not multipart (PS3.18 8.4.2), if there is a location."""
    return [(b"content-location", location.encode())] if location else []


def pieces_of(parts: Iterable[RepresentationPart | MemoryClaim]) -> Iterator[bytes]:
    """The content of some parts, with no framing."""
    for part in parts:
        yield from [part] if isinstance(part, MemoryClaim) else part.pieces


def _hold_last_piece(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Keep the last piece until `pieces` ends without error, since it makes a reply of known length whole."""
    held = b""
    for piece in pieces:
        if isinstance(piece, MemoryClaim):
            yield piece
        elif piece:
            yield held
            held = piece
    yield held


@contextlib.contextmanager
def attributed_to(instance: StoredInstance) -> Iterator[None]:
    """Turn a 406 or 502 Refusal from the block into an InstanceRefusal for this instance."""
    try:
        yield
    except Refusal as refusal:
        if refusal.status not in (406, 502):
            raise
        raise InstanceRefusal(instance, refusal) from None


def attributed_pieces(instance: StoredInstance, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The pieces of a part, with their Refusals `attributed_to` its instance."""
    with attributed_to(instance):
        yield from pieces


@contextlib.contextmanager
def open_data_set(instance: StoredInstance, limits: Limits) -> Iterator[DataSet]:
    """Open an instance for parsing, as `open_file` does. Refusals from the block are `attributed_to` it."""
    with open_file(instance) as file, attributed_to(instance):
        yield DataSet(file, limits.dicom_depth)


class Omissions:
    """A count of the instances and values that are left out of one reply, by reason.

    It is true if anything has been left out.
    """

    def __init__(self, request: RepresentationRequest) -> None:
        self._request = request
        self._reasons: Counter[tuple[str, str]] = Counter()
        self._first_error: Exception | None = None

    def __bool__(self) -> bool:
        return bool(self._reasons)

    def add(self, reason: str, noun: str = "instance") -> None:
        self._reasons[noun, reason] += 1

    def passes(self, instance: StoredInstance, test: Callable[[StoredInstance], object]) -> bool:
        """Whether an instance passes `test`. A test that returns false must `add` its own reason, if any.

        An instance that failed an earlier attempt, or that cannot be read now, is counted as left out.
        """
        error: Exception | None = self._request.failed.get(key_of(instance))
        try:
            if error is None:
                return bool(test(instance))
        except (InstanceRefusal, OSError) as raised:
            if is_shortage(raised):
                raise
            error = raised
        self.add(error.cause if isinstance(error, Refusal) else "a file of the source cannot be read")
        self._first_error = self._first_error or error
        return False

    def select(self, test: Callable[[StoredInstance], object]) -> Sequence[StoredInstance]:
        """The request's instances that pass `test`, as `passes` applies it."""
        return InstanceSubset(self._request.instances, lambda instance: self.passes(instance, test))

    @property
    def warning(self) -> str:
        """The text of the reply's Warning, or "" if nothing is left out."""
        lines = (f"{n} {noun}{'s' * (n != 1)} left out: {why}" for (noun, why), n in self._reasons.items())
        return ". ".join(lines).replace('"', "")

    @property
    def error(self) -> Exception:
        """What to raise if nothing is left."""
        return self._first_error or Refusal(406, ". ".join(why for _, why in self._reasons))
