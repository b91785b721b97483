"""An upstream's reply as the caller gets it: checked, audited, and rid of the upstream's address. No I/O.

A body is a chain of three: a reader splits the upstream's bytes into parts, the auditor's gate holds each
part until its patient is known, and a writer frames the parts again. Image bytes are never altered. Of the
headers around them, only those that this module names are passed on.
"""

import re
import secrets
import zlib
from functools import lru_cache, partial
from typing import Protocol

from xcwado.backends.base import BackendHead
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header
from xcwado.dicomweb.datasets import DataSetSplitter, data_sets_reader, is_metadata, metadata_type
from xcwado.dicomweb.gate import NO_HEADER
from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.dicomweb.metadata import JSON_TYPES
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHandler,
    PartHeaders,
    PartsReader,
    SinglePartReader,
    boundary_of,
    closing_delimiter,
    is_ambiguous,
    part_opening,
)
from xcwado.dicomweb.relink import Relinker, RelinkError, check_link_count, holds_links
from xcwado.gateway.auditors.base import PartAuditor
from xcwado.gateway.links import LinkRewriter, PublicNames
from xcwado.net.records import Piece

Headers = list[tuple[bytes, bytes]]

_PARAMETERS = frozenset({"type", "boundary", "transfer-syntax", "charset", "codecs"})
_BYTE_RANGE = re.compile(rb"bytes [0-9]+-[0-9]+/([0-9]+|\*)\Z")
_WORD = re.compile(rb"[\w.-]{1,32}\Z")
# A source's page runs no script in the gateway's origin, and loads nothing that could tell of its reader.
_CONTENT_POLICY = b"sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_PART_WORDS = {
    b"mime-version": b"MIME-Version",
    b"content-transfer-encoding": b"Content-Transfer-Encoding",
    b"content-encoding": b"Content-Encoding",
}


class BadBody(Exception):
    """An upstream's reply that is malformed or not whole. The message calls the upstream "it"."""


BAD_BODY = (BadBody, MultipartError, RelinkError)


class ResponseBody(Protocol):
    """The converter of a backend's reply into the caller's, with the headers that the caller gets."""

    headers: Headers

    def feed(self, data: bytes, last: bool) -> None:
        """Take the backend's next bytes. May raise one of BAD_BODY, a Refusal or SpoolFull."""

    def take(self, last: bool) -> list[Piece]:
        """Give the caller's next bytes: those that have passed the gate since the last call."""


class PartWriter:
    """A PartHandler that collects the payload of each part for `take`. Subclasses add the framing."""

    def __init__(self) -> None:
        self.output: list[Piece] = []

    def take(self) -> list[Piece]:
        pieces = self.output[:]
        self.output.clear()
        return pieces

    def part_began(self, headers: PartHeaders) -> None: ...

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self.output.append(data if end - start == len(data) else memoryview(data)[start:end])

    def part_ended(self) -> None: ...

    def close(self) -> None:
        """The upstream's reply has ended in good order. Only now may ours look whole."""


class RelayedBody:
    """A ResponseBody that leads each part from `reader` through `gate` to `writer`."""

    def __init__(self, headers: Headers, reader: PartsReader, gate: PartHandler, writer: PartWriter) -> None:
        self.headers = headers
        self._reader, self._gate, self._writer = reader, gate, writer
        self._gzip: zlib._Compress | None = None

    def compress(self) -> None:
        self.headers += [(b"Content-Encoding", b"gzip"), (b"Vary", b"Accept-Encoding")]
        self._gzip = zlib.compressobj(1, wbits=16 + zlib.MAX_WBITS)

    def feed(self, data: bytes, last: bool) -> None:
        self._reader.feed(data, self._gate)
        if last:
            self._reader.finish(self._gate)
            self._writer.close()

    def take(self, last: bool) -> list[Piece]:
        pieces = self._writer.take()
        if self._gzip is None or not (any(pieces) or last):
            return pieces
        packed = self._gzip.compress(b"".join(pieces))
        return [packed, self._gzip.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)]


def _content_type(raw: bytes) -> tuple[MediaType, bytes]:
    """A media type, and its header without the parameters, such as `start`, that may hold a host name."""
    media = parse_media_type(raw.decode("latin-1"))
    if not media.name:
        return media, b""
    if media.parameters.keys() <= _PARAMETERS and b"'" not in raw:
        return media, raw
    kept = MediaType(
        media.name, {name: value for name, value in media.parameters.items() if name in _PARAMETERS}
    )
    return kept, str(kept).encode("latin-1")


_part_type = lru_cache(maxsize=64)(_content_type)


def _type_of(headers: PartHeaders) -> str:
    for name, value in headers:
        if name == b"content-type":
            return _part_type(value)[0].name
    return ""


def _allowed_header(name: bytes, value: bytes, names: PublicNames) -> Headers:
    if name == b"content-location":
        link = names.relocate(value.decode("latin-1"))
        return [(b"Content-Location", link.encode())] if link else []
    if name == b"content-range" and _BYTE_RANGE.match(value):
        return [(b"Content-Range", value)]
    return [(_PART_WORDS[name], value)] if name in _PART_WORDS and _WORD.match(value) else []


class _RelinkingWriter(PartWriter):
    """Writes each part with its links rewritten, if its type has any; under `boundary`, if there is one."""

    def __init__(self, boundary: bytes | None, names: PublicNames, links: LinkRewriter) -> None:
        super().__init__()
        self._boundary, self._names, self._links = boundary, names, links
        self._relinker: Relinker | None = None  # of the current part
        self._first = True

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
                passed += _allowed_header(name, value, self._names)
        self._relinker = Relinker.of(media_name, self._links)
        if self._relinker is not None:
            passed = [header for header in passed if header[0] != b"Content-Length"]
        if self._boundary is not None:
            self.output.append(part_opening(self._boundary, passed, self._first))
        self._first = False

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._relinker is not None:
            self.output.append(self._relinker.feed(data[start:end]))
        else:
            PartWriter.part_data(self, data, start, end)

    def part_ended(self) -> None:
        if self._relinker is not None:
            self.output.append(self._relinker.feed(b"", last=True))

    def close(self) -> None:
        if self._boundary is not None:
            self.output.append(closing_delimiter(self._boundary))


class _MetadataWriter(_RelinkingWriter):
    """Writes the framing of each part of metadata. Its `data_sets` writes what is inside the part."""

    def __init__(self, boundary: bytes | None, names: PublicNames, links: LinkRewriter) -> None:
        super().__init__(boundary, names, links)
        self.data_sets = _DataSetWriter(self.output, links)

    def part_began(self, headers: PartHeaders) -> None:
        super().part_began(headers)
        self.data_sets.begin_part(_type_of(headers))

    def part_ended(self) -> None:
        self.data_sets.end_part()


class _DataSetWriter:
    """Writes the data sets of one part after another: an XML document, or a JSON array."""

    def __init__(self, output: list[Piece], links: LinkRewriter) -> None:
        self._output, self._links = output, links
        self._relinker: Relinker
        self._is_json = False
        self._written = 0
        self._was_held = False  # the next data is all that the gate has held

    def identified(self, header: Header) -> None:
        self._links.header, self._was_held = header, header is not NO_HEADER

    def begin_part(self, media_type: str) -> None:
        relinker = Relinker.of(media_type, self._links)
        assert relinker is not None
        self._relinker, self._is_json, self._written = relinker, media_type in JSON_TYPES, 0

    def end_part(self) -> None:
        if self._is_json:
            self._output.append(b"]" if self._written else b"[]")

    def part_began(self, headers: PartHeaders) -> None:
        if self._is_json:
            self._output.append(b"," if self._written else b"[")
        self._written += 1

    def part_data(self, data: bytes, start: int, end: int) -> None:
        text = data[start:end]
        if self._was_held:
            self._was_held = False
            check_link_count(text)
        self._output.append(self._relinker.feed(text))

    def part_ended(self) -> None:
        self._output.append(self._relinker.feed(b"", last=True))


class _EmptyAsNoMatches:
    """The reader of a search's results, where an archive may say with an empty body that nothing matched."""

    def __init__(self, reader: SinglePartReader) -> None:
        self._reader = reader

    def feed(self, data: bytes, handler: PartHandler) -> None:
        self._reader.feed(data, handler)

    def finish(self, handler: PartHandler) -> None:
        if self._reader.empty:
            self._reader.feed(b"[]", handler)
        self._reader.finish(handler)


def body_for(head: BackendHead, auditor: PartAuditor, names: PublicNames, limits: Limits) -> RelayedBody:
    """Choose the body by the reply's own Content-Type, since servers ignore Accept. Raises a BAD_BODY."""
    declared = head.fields.get(b"content-type", [b""]) if head.status != 204 else [b""]
    if len(set(declared)) > 1:
        raise BadBody("its reply has two different Content-Types")
    media, content_type = _content_type(declared[0])
    # The upstream's boundary is used again where possible, since no payload can contain it.
    theirs = ours = boundary_of(media, limits.boundary_bytes)
    if theirs is not None and is_ambiguous(theirs):
        ours = secrets.token_hex(24).encode()
        content_type = str(MediaType(media.name, media.parameters | {"boundary": ours.decode()})).encode(
            "latin-1"
        )
    headers = [(b"Content-Type", content_type)] if content_type else []
    if "html" in media.name or "xml" in media.name:
        headers.append((b"Content-Security-Policy", _CONTENT_POLICY))
    if head.warnings:
        headers += names.warnings(head)
    for name in (b"content-location", b"content-range"):
        if name in head.fields:
            headers += _allowed_header(name, head.fields[name][0], names)
    links, kind = LinkRewriter(names, head), auditor.resource
    reader: PartsReader
    if kind in ("metadata", "search") or (kind == "instances" and is_metadata(media)):
        reader = data_sets_reader(media, head.framed, limits)
        if (
            kind == "search"
            and head.framed
            and media.name in JSON_TYPES
            and isinstance(reader, SinglePartReader)
        ):
            reader = _EmptyAsNoMatches(reader)
        parts = _MetadataWriter(ours, names, links)
        gate_for = partial(_data_set_gate, auditor, parts.data_sets, links)
        return RelayedBody(headers, reader, DataSetSplitter(metadata_type(media), gate_for, parts), parts)
    if theirs is not None:
        reader = MultipartReader(theirs, limits.part_header_bytes)
    else:
        reader = SinglePartReader(media.name, head.framed, limits)
        if head.length is not None and head.status != 204 and not holds_links(media.name):
            headers.append((b"Content-Length", b"%d" % head.length))
    writer = _RelinkingWriter(ours, names, links)
    return RelayedBody(headers, reader, auditor.gate(_type_of, writer), writer)


def _data_set_gate(
    auditor: PartAuditor, writer: _DataSetWriter, links: LinkRewriter, media_type: str
) -> PartHandler:
    def type_of(_: PartHeaders) -> str:
        links.data_set_began()
        return media_type

    return auditor.gate(type_of, writer, writer.identified)
