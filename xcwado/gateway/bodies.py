"""An upstream's reply as the caller gets it: checked, watched, and rid of the upstream's address. No I/O.

Image bytes are never altered. Of everything around them, only what is listed here passes.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from xcwado.config.settings import Limits
from xcwado.dicomweb.ending import Ending
from xcwado.dicomweb.links import hide_warning, relocate
from xcwado.dicomweb.media import DICOM, MediaType, parse_media_type
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHeaders,
    closing_delimiter,
    part_opening,
)
from xcwado.gateway.disclosure import Disclosure
from xcwado.net.http1 import ReplyHead

_MAY_BE_DICOM = frozenset({DICOM, "application/octet-stream", ""})
_PARAMETERS = frozenset({"type", "boundary", "transfer-syntax", "charset", "codecs"})
_BYTE_RANGE = re.compile(rb"bytes [0-9]+-[0-9]+/([0-9]+|\*)\Z")
_WORD = re.compile(rb"[\w.-]{1,32}\Z")
_PART_WORDS = {
    b"mime-version": b"MIME-Version",
    b"content-transfer-encoding": b"Content-Transfer-Encoding",
    b"content-encoding": b"Content-Encoding",
}
_MAX_WARNINGS = 8


class BadBody(Exception):
    """The reply is malformed or not whole. The message calls the upstream "it"."""


class Disguise(NamedTuple):
    """What the caller is told in place of the upstream's address."""

    public_base: str  # the gateway's URL, up to and including the location
    agent: str
    hosts: Sequence[str]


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
    """`feed` takes the upstream's bytes and `take` gives the caller's. `feed` raises BadBody."""

    def __init__(self, head: ReplyHead, disclosure: Disclosure, disguise: Disguise, content_type: bytes):
        self.headers = [(b"Content-Type", content_type)] if content_type else []
        self._disclosure = disclosure
        self._disguise = disguise
        self._output: list[bytes | memoryview] = []
        for warning in head.fields.get(b"warning", ())[:_MAX_WARNINGS]:
            hidden = hide_warning(warning.decode("latin-1"), disguise.agent, disguise.hosts)
            self.headers.append((b"Warning", hidden.encode()))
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

    def feed(self, data: bytes, last: bool) -> None:
        raise NotImplementedError

    def take(self) -> bytes:
        output, self._output = self._output, []
        return b"".join(output)


def body_for(head: ReplyHead, disclosure: Disclosure, disguise: Disguise, limits: Limits) -> Body:
    """The reply's own Content-Type chooses, since servers ignore Accept. Raises BadBody."""
    declared = head.fields.get(b"content-type", [b""])
    if len(set(declared)) > 1:
        raise BadBody("its reply has two different Content-Types")
    media, content_type = _content_type(declared[0])
    if not media.name.startswith("multipart/"):
        return _Single(head, disclosure, disguise, content_type, media, limits)
    boundary = media.parameters.get("boundary", "").encode("latin-1")
    if not boundary:
        raise BadBody("its multipart reply declares no boundary")
    if len(boundary) > limits.boundary_bytes:
        raise BadBody(f"its multipart boundary is longer than {limits.boundary_bytes} bytes")
    return _Multipart(head, disclosure, disguise, content_type, boundary, limits)


class _Single(Body):
    def __init__(
        self,
        head: ReplyHead,
        disclosure: Disclosure,
        disguise: Disguise,
        content_type: bytes,
        media: MediaType,
        limits: Limits,
    ) -> None:
        super().__init__(head, disclosure, disguise, content_type)
        if head.length is not None:
            self.headers.append((b"Content-Length", b"%d" % head.length))
        self._dicom = media.name in _MAY_BE_DICOM
        self._ending = None if head.framed else Ending(media.name, limits.dicom_depth)
        self._began = False

    def feed(self, data: bytes, last: bool) -> None:
        if data:
            if not self._began:
                self._began = True
                self._disclosure.instance_began(self._dicom)
            self._disclosure.instance_data(data, 0, len(data))
            self._output.append(data)
            if self._ending is not None:
                self._ending.feed(data)
        if not last:
            return
        if not self._began:
            raise BadBody("its reply is empty")
        if self._ending is not None and not self._ending.seen:
            raise BadBody("it closed the connection, and nothing in its reply shows that that was the end")
        self._disclosure.instance_ended()


class _Multipart(Body):
    """Keeps the upstream's boundary, under which the payloads are known to be safe.

    The closing delimiter is written only once the upstream's reply has ended in good order.
    """

    def __init__(
        self,
        head: ReplyHead,
        disclosure: Disclosure,
        disguise: Disguise,
        content_type: bytes,
        boundary: bytes,
        limits: Limits,
    ) -> None:
        super().__init__(head, disclosure, disguise, content_type)
        self._boundary = boundary
        self._reader = MultipartReader(boundary, limits.part_header_bytes)
        self._first = True
        self._owed = 0  # by the part's Content-Length

    def feed(self, data: bytes, last: bool) -> None:
        try:
            self._reader.feed(data, self)
            if last:
                self._reader.finish(self)
        except MultipartError as error:
            raise BadBody(str(error)) from None
        if last:
            self._output.append(closing_delimiter(self._boundary))

    def part_began(self, headers: PartHeaders) -> None:
        passed, media_name, self._owed = [], "", 0
        for name, value in headers:
            if name == b"content-type":
                media, value = _part_type(value)
                media_name = media.name
                passed += [(b"Content-Type", value)] if value else []
            elif name == b"content-length" and value.isdigit() and len(value) < 20:
                self._owed = int(value)
                passed.append((b"Content-Length", value))
            else:
                passed += self._passed(name, value)
        self._disclosure.instance_began(media_name in _MAY_BE_DICOM)
        self._output.append(part_opening(self._boundary, passed, self._first))
        self._first = False

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._disclosure.instance_data(data, start, end)
        self._owed -= end - start
        self._output.append(data if end - start == len(data) else memoryview(data)[start:end])

    def part_ended(self) -> None:
        if self._owed > 0:
            raise BadBody("a part is shorter than its Content-Length")
        self._disclosure.instance_ended()
