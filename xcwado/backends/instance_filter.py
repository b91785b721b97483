"""Dropping chosen instances from a streamed reply. No I/O."""

from collections.abc import Callable

from xcwado.backends.base import BackendHead
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header, HeaderReader
from xcwado.dicom.tags import SOP_INSTANCE
from xcwado.dicomweb.datasets import standard_type
from xcwado.dicomweb.gate import AnyHeaderReader, Gate
from xcwado.dicomweb.links import find_resource
from xcwado.dicomweb.media import DICOM, MAY_BE_DICOM, MULTIPART, MediaType, parse_media_type, part_type
from xcwado.dicomweb.metadata import (
    JSON,
    JSON_TYPES,
    XML,
    XML_TYPES,
    JsonArrayReader,
    header_reader,
)
from xcwado.dicomweb.multipart import (
    MultipartReader,
    PartHeaders,
    boundary_of,
    closing_delimiter,
    part_opening,
)
from xcwado.dicomweb.warnings import incomplete
from xcwado.manifests.model import Listing
from xcwado.refusal import Refusal

LACKING = "a source lacks instances that a manifest lists"
LACKING_WARNING = incomplete(LACKING.capitalize())


def marked_as_lacking(head: BackendHead) -> BackendHead:
    return head.with_warnings([LACKING_WARNING])._replace(status=206)


class MissingInstances(Refusal):
    """The failure of a reply that was well formed, but lacked `count` instances of `listing`.

    `rest` is the reply's last chunk. A sink that can get those instances elsewhere may treat it as the end.
    """

    def __init__(self, listing: Listing, count: int, rest: bytes) -> None:
        super().__init__(502, LACKING, f"{count} did not come")
        self.listing, self.count, self.rest = listing, count, rest


class ListedButAbsent(Refusal):
    """A source's 404 or 410 for a study of which, by a manifest, that source holds a part."""


def form_of(media: MediaType) -> str:
    """The media type of a reply's parts (DICOM, JSON or XML) if each is one instance, and otherwise ""."""
    if media.name != MULTIPART:
        return JSON if media.name in JSON_TYPES else ""
    inner = part_type(media) or DICOM
    return XML if standard_type(inner) in XML_TYPES else DICOM if inner == DICOM else ""


class Framing:
    """A writer of what goes around the instances of a body: multipart delimiters, a JSON array, or nothing.

    Several InstanceFilters may share one, to join their replies into one body. The constructor raises
    MultipartError if `media` is multipart and has no usable boundary.
    """

    def __init__(self, media: MediaType, limits: Limits) -> None:
        self.count = 0
        self.boundary = boundary_of(media, limits.boundary_bytes)
        self._json = media.name in JSON_TYPES

    def opening(self, headers: PartHeaders) -> bytes:
        """The bytes that go before the next instance."""
        self.count += 1
        if self.boundary:
            return part_opening(self.boundary, headers, first=self.count == 1)
        return b"" if not self._json else b"[" if self.count == 1 else b","

    def closing(self) -> bytes:
        return closing_delimiter(self.boundary) if self.boundary else b"]" if self._json else b""


class InstanceFilter:
    """An incremental filter that keeps only those instances of a body that `admit` accepts.

    It holds back the start of each instance until its SOP Instance UID is known, and then calls `admit` once
    with that UID, or with "" if there is none. The caller adds `framing.closing()` after the last chunk. The
    constructor and `feed` raise MultipartError for a malformed body.
    """

    def __init__(
        self, admit: Callable[[str], bool], media: MediaType, framing: Framing, limits: Limits
    ) -> None:
        self.unidentified = 0
        self._admit = admit
        self._framing = framing
        self._limits = limits
        self._output: list[bytes | memoryview] = []
        self._gate = Gate(self._reader_for, self._decide, self)
        self._parts: MultipartReader | JsonArrayReader | None = None
        self._default_type = media.name
        if boundary := boundary_of(media, limits.boundary_bytes):
            self._parts = MultipartReader(boundary, limits.part_header_bytes)
            inner = standard_type(part_type(media))
            self._default_type = inner if inner in XML_TYPES else ""
        elif media.name in JSON_TYPES:
            self._parts = JsonArrayReader()
        else:
            self._gate.part_began(())

    def feed(self, data: bytes, last: bool) -> bytes:
        """Take the next chunk of the body, and return the bytes that may be passed on."""
        if self._parts is None:
            self._gate.part_data(data, 0, len(data))
            if last:
                self._gate.part_ended()
        else:
            self._parts.feed(data, self._gate)
            if last:
                self._parts.finish(self._gate)
        output, self._output = self._output, []
        return b"".join(output)

    def _reader_for(self, headers: PartHeaders) -> AnyHeaderReader | None:
        name = parse_media_type(dict(headers).get(b"content-type", b"").decode("latin-1")).name
        name = standard_type(name) or name or self._default_type
        limit = self._limits.dicom_header_bytes
        if name in MAY_BE_DICOM:
            return HeaderReader(max_bytes=limit, max_depth=self._limits.dicom_depth, through=SOP_INSTANCE)
        # JSON inside a multipart could hold several data sets, of which only the first would be seen.
        if name in XML_TYPES or isinstance(self._parts, JsonArrayReader):
            return header_reader(name, limit)
        return None

    def _decide(self, header: Header) -> bool:
        self.unidentified += not header.sop_instance
        return self._admit(header.sop_instance)

    def part_began(self, headers: PartHeaders) -> None:
        self._output.append(self._framing.opening(headers))

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        """There is nothing to write: the next opening, or the closing, ends the part."""


class LocatedPartFilter:
    """As InstanceFilter, for a multipart of pictures or bulk data, in which an instance can have many parts.

    It goes by each part's Content-Location, so it is fit for dropping repeats, and not for withholding.
    `admit` is called for an instance's first part, and for each part that names no instance.
    """

    def __init__(
        self, admit: Callable[[str], bool], media: MediaType, framing: Framing, limits: Limits
    ) -> None:
        self._admit, self._framing = admit, framing
        self._parts = MultipartReader(
            boundary_of(media, limits.boundary_bytes) or b"", limits.part_header_bytes
        )
        self._usual_type = media.parameters.get("type", "").encode("latin-1")
        self._admitted: set[str] = set()
        self._passing = False
        self._output: list[bytes | memoryview] = []

    def feed(self, data: bytes, last: bool) -> bytes:
        """Take the next chunk of the body, and return the bytes that may be passed on."""
        self._parts.feed(data, self)
        if last:
            self._parts.finish(self)
        output, self._output = self._output, []
        return b"".join(output)

    def part_began(self, headers: PartHeaders) -> None:
        fields = dict(headers)
        _, named = find_resource(fields.get(b"content-location", b"").decode("latin-1").partition("?")[0])
        uid = named.instance if named else ""
        self._passing = uid in self._admitted or self._admit(uid)
        if not self._passing:
            return
        if uid:
            self._admitted.add(uid)
        if b"content-type" not in fields:  # the joined reply's `type` may be another
            headers = [(b"content-type", self._usual_type), *headers]
        self._output.append(self._framing.opening(headers))

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._passing:
            self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        """There is nothing to write: the next opening, or the closing, ends the part."""
