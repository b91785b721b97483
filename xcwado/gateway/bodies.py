"""An upstream's reply as the caller gets it: checked, watched, and rid of the upstream's address. No I/O.

Image bytes are never altered. Of everything around them, only what is listed here passes.
"""

import re
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

from xcwado.backends.base import BackendHead
from xcwado.config.settings import Limits
from xcwado.dicomweb.links import relocate, relocate_bulk_data
from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.dicomweb.metadata import JSON_TYPES, JsonArrayReader
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHeaders,
    boundary_of,
    closing_delimiter,
    part_opening,
)
from xcwado.dicomweb.parts import SingleReader
from xcwado.dicomweb.relink import Links, Relinker, RelinkError
from xcwado.dicomweb.warnings import INCOMPLETE_HEADER
from xcwado.gateway.witness import PartWitness
from xcwado.net.records import Piece

_PARAMETERS = frozenset({"type", "boundary", "transfer-syntax", "charset", "codecs"})
_BYTE_RANGE = re.compile(rb"bytes [0-9]+-[0-9]+/([0-9]+|\*)\Z")
_WORD = re.compile(rb"[\w.-]{1,32}\Z")
_PART_WORDS = {
    b"mime-version": b"MIME-Version",
    b"content-transfer-encoding": b"Content-Transfer-Encoding",
    b"content-encoding": b"Content-Encoding",
}


class BadBody(Exception):
    """The reply is malformed or not whole. The message calls the upstream "it"."""


BAD_BODY = (BadBody, MultipartError, RelinkError)


class Outgoing(Protocol):
    """`feed` takes the upstream's bytes and `take` gives the caller's. `feed` raises one of BAD_BODY."""

    headers: list[tuple[bytes, bytes]]

    def feed(self, data: bytes, last: bool) -> None: ...

    def take(self, last: bool) -> list[Piece]: ...


class Disguise(NamedTuple):
    """What the caller is told in place of the upstream's address."""

    public_base: str  # the gateway's URL, up to and including the location
    study: str
    agent: str
    hosts: Sequence[str]

    def links(self) -> Links:
        return Links(
            lambda link: relocate_bulk_data(link, self.public_base, self.study, self.hosts),
            lambda link: relocate(link, self.public_base) or self.public_base,
        )

    def warnings(self, head: BackendHead) -> list[tuple[bytes, bytes]]:
        headers = [(b"Warning", warning.header(self.agent)) for warning in head.warnings]
        return [*headers, (INCOMPLETE_HEADER, b"true")] if head.incomplete else headers


def _content_type(raw: bytes) -> tuple[MediaType, bytes]:
    """A media type, and its header without the parameters, such as `start`, that may hold a host name."""
    media = parse_media_type(raw.decode("latin-1"))
    if not media.name:
        return media, b""
    if media.parameters.keys() <= _PARAMETERS:
        return media, raw
    kept = {name: value for name, value in media.parameters.items() if name in _PARAMETERS}
    return media, str(MediaType(media.name, kept)).encode("latin-1")


_part_type = lru_cache(maxsize=64)(_content_type)


class Body:
    """The upstream's reply in the form in which it came."""

    def __init__(self, head: BackendHead, witness: PartWitness, disguise: Disguise, content_type: bytes):
        self.headers = [(b"Content-Type", content_type)] if content_type else []
        self._witness = witness
        self._disguise = disguise
        self._output: list[Piece] = []
        self._relinker: Relinker | None = None  # of the current part
        self._gzip: zlib._Compress | None = None
        self._part_start = 0  # in `_output`
        if head.warnings:
            self.headers += disguise.warnings(head)
        for name in (b"content-location", b"content-range"):
            if name in head.fields:
                self.headers += self._passed(name, head.fields[name][0])

    def _passed(self, name: bytes, value: bytes) -> list[tuple[bytes, bytes]]:
        if name == b"content-location":
            link = relocate(value.decode("latin-1"), self._disguise.public_base)
            return [(b"Content-Location", link.encode())] if link else []
        if name == b"content-range" and _BYTE_RANGE.match(value):
            return [(b"Content-Range", value)]
        return [(_PART_WORDS[name], value)] if name in _PART_WORDS and _WORD.match(value) else []

    def compress(self) -> None:
        self.headers = [header for header in self.headers if header[0] != b"Content-Length"]
        self.headers += [(b"Content-Encoding", b"gzip"), (b"Vary", b"Accept-Encoding")]
        self._gzip = zlib.compressobj(1, wbits=16 + zlib.MAX_WBITS)

    def feed(self, data: bytes, last: bool) -> None:
        raise NotImplementedError

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._witness.instance_data(data, start, end)
        if self._relinker is not None:
            self._output.append(self._relinker.feed(data[start:end]))
        else:
            self._output.append(data if end - start == len(data) else memoryview(data)[start:end])

    def part_ended(self) -> None:
        if self._relinker is not None:
            self._output.append(self._relinker.feed(b"", last=True))
        self._witness.instance_ended()

    def take(self, last: bool) -> list[Piece]:
        pieces, self._output = self._output, []
        if self._relinker is not None and self._witness.undecided:
            # Metadata waits until it has said whose it is, which it must do within a limit.
            pieces, self._output = pieces[: self._part_start], pieces[self._part_start :]
        self._part_start = 0
        if self._gzip is None or not (any(pieces) or last):
            return pieces
        packed = self._gzip.compress(b"".join(pieces))
        return [packed, self._gzip.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)]


def body_for(head: BackendHead, witness: PartWitness, disguise: Disguise, limits: Limits) -> Body:
    """The reply's own Content-Type chooses, since servers ignore Accept. Raises one of BAD_BODY."""
    if head.status == 204:
        return Body(head, witness, disguise, b"")
    declared = head.fields.get(b"content-type", [b""])
    if len(set(declared)) > 1:
        raise BadBody("its reply has two different Content-Types")
    media, content_type = _content_type(declared[0])
    boundary = boundary_of(media, limits.boundary_bytes)
    if witness.resource == "search" and head.length == 0:  # as some archives say that nothing matched
        return _NoMatches(head, witness, disguise, b"application/dicom+json")
    if witness.resource == "metadata" and media.name in JSON_TYPES:
        return _JsonMetadata(head, witness, disguise, content_type, media)
    if boundary is None:
        return _Single(head, witness, disguise, content_type, media, limits)
    return _Multipart(head, witness, disguise, content_type, boundary, limits)


class _Single(Body):
    def __init__(
        self,
        head: BackendHead,
        witness: PartWitness,
        disguise: Disguise,
        content_type: bytes,
        media: MediaType,
        limits: Limits,
    ) -> None:
        super().__init__(head, witness, disguise, content_type)
        self._relinker = Relinker.of(media.name, disguise.links)
        if head.length is not None and self._relinker is None:
            self.headers.append((b"Content-Length", b"%d" % head.length))
        self._media_type = media.name
        self._reader = SingleReader(media.name, head.framed, limits)
        self._may_be_empty = head.framed and witness.resource == "search" and media.name in JSON_TYPES

    def feed(self, data: bytes, last: bool) -> None:
        self._reader.feed(data, self)
        if last and self._reader.empty and self._may_be_empty:
            self._output.append(b"[]")
        elif last:
            self._reader.finish(self)

    def part_began(self, _headers: PartHeaders) -> None:
        self._witness.instance_began(self._media_type)


class _NoMatches(Body):
    def feed(self, data: bytes, last: bool) -> None:
        self._output.append(b"[]")


class _JsonMetadata(Body):
    """The array is closed only once the upstream's reply has ended in good order."""

    def __init__(
        self,
        head: BackendHead,
        witness: PartWitness,
        disguise: Disguise,
        content_type: bytes,
        media: MediaType,
    ) -> None:
        super().__init__(head, witness, disguise, content_type)
        self._relinker = Relinker.of(media.name, disguise.links)
        self._media_type = media.name
        self._reader = JsonArrayReader()
        self._first = True

    def feed(self, data: bytes, last: bool) -> None:
        self._reader.feed(data, self)
        if last:
            self._reader.finish(self)
            if self._reader.empty:
                raise BadBody("its reply is empty")
            self._output.append(b"[]" if self._first else b"]")

    def part_began(self, _headers: PartHeaders) -> None:
        self._witness.instance_began(self._media_type)
        self._part_start = len(self._output)
        self._output.append(b"[" if self._first else b",")
        self._first = False


class _Multipart(Body):
    """Keeps the upstream's boundary, under which the payloads are known to be safe.

    The closing delimiter is written only once the upstream's reply has ended in good order.
    """

    def __init__(
        self,
        head: BackendHead,
        witness: PartWitness,
        disguise: Disguise,
        content_type: bytes,
        boundary: bytes,
        limits: Limits,
    ) -> None:
        super().__init__(head, witness, disguise, content_type)
        self._boundary = boundary
        self._reader = MultipartReader(boundary, limits.part_header_bytes)
        self._first = True

    def feed(self, data: bytes, last: bool) -> None:
        self._reader.feed(data, self)
        if last:
            self._reader.finish(self)
            self._output.append(closing_delimiter(self._boundary))

    def part_began(self, headers: PartHeaders) -> None:
        passed, media_name = [], ""
        for name, value in headers:
            if name == b"content-type":
                media, value = _part_type(value)
                media_name = media.name
                passed += [(b"Content-Type", value)] if value else []
            elif name == b"content-length" and value.isdigit() and len(value) < 20:
                passed.append((b"Content-Length", value))
            else:
                passed += self._passed(name, value)
        self._relinker = Relinker.of(media_name, self._disguise.links)
        if self._relinker is not None:
            passed = [header for header in passed if header[0] != b"Content-Length"]
        self._witness.instance_began(media_name)
        self._part_start = len(self._output)
        self._output.append(part_opening(self._boundary, passed, self._first))
        self._first = False
