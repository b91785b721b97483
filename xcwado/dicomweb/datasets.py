"""Splitting a reply of metadata or of search results into its data sets, however it is labelled. No I/O.

A Content-Type is only a first guess. A body that does not begin as its syntax requires is refused, since its
links and its patient could not be found.
"""

from collections.abc import Callable

from xcwado.config.settings import Limits
from xcwado.dicomweb.media import MediaType, part_type
from xcwado.dicomweb.metadata import JSON, JSON_TYPES, NOT_SPACE, XML, XML_TYPES, JsonArrayReader
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHandler,
    PartHeaders,
    PartsReader,
    SinglePartReader,
    boundary_of,
    plain_type,
)


def standard_type(name: str) -> str:
    """A member of JSON_TYPES or XML_TYPES for any media type that mentions JSON or XML; otherwise ""."""
    if name in JSON_TYPES or name in XML_TYPES:
        return name
    return JSON if "json" in name else XML if "xml" in name else ""


def is_metadata(media: MediaType) -> bool:
    """Whether a reply's label says that it, or each of its parts, is JSON or XML."""
    return bool(standard_type(part_type(media)))


def metadata_type(media: MediaType) -> str:
    """The JSON or XML type of a reply's data sets. By default a multipart is XML, and other bodies JSON."""
    return standard_type(part_type(media)) or (XML if media.name.startswith("multipart/") else JSON)


def data_sets_reader(media: MediaType, framed: bool, limits: Limits) -> PartsReader:
    """The reader that feeds a reply to a DataSetSplitter. Raises MultipartError for a bad boundary."""
    if boundary := boundary_of(media, limits.boundary_bytes):
        return MultipartReader(boundary, limits.part_header_bytes)
    name = metadata_type(media)
    return SinglePartReader(name, framed or name in JSON_TYPES, limits)  # JSON shows its own end


class DataSetSplitter:
    """A PartHandler that splits each part into data sets: the items of a JSON array, or one XML document.

    Each data set goes, as a part without headers, to the handler that `handler_for` gives for its media type.
    `usual_type` is assumed for a part that is labelled as neither JSON nor XML. `parts` is told where each
    original part begins and ends, but gets no data. Raises MultipartError for malformed metadata.
    """

    _handler: PartHandler

    def __init__(
        self, usual_type: str, handler_for: Callable[[str], PartHandler], parts: PartHandler
    ) -> None:
        self._usual_type, self._handler_for, self._parts = usual_type, handler_for, parts
        self._array: JsonArrayReader | None = None
        self._xml_began = False

    def part_began(self, headers: PartHeaders) -> None:
        media = plain_type(headers)
        name = standard_type(media.name) or self._usual_type
        if name != media.name:
            label = str(media._replace(name=name)).encode("latin-1")
            headers = [(b"content-type", label), *(each for each in headers if each[0] != b"content-type")]
        self._parts.part_began(headers)
        self._handler = self._handler_for(name)
        self._array, self._xml_began = JsonArrayReader() if name in JSON_TYPES else None, False

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._array is not None:
            self._array.feed(data if end - start == len(data) else data[start:end], self._handler)
            return
        if not self._xml_began:
            if (first := NOT_SPACE.search(data, start, end)) is None:
                return
            # A zero after the "<" would mean UTF-16, in which no link could be found.
            if first[0] != b"<" or data[first.end() : first.end() + 1] == b"\0":
                raise MultipartError("its metadata is neither JSON nor XML")
            self._xml_began, start = True, first.start()
            self._handler.part_began(())
        self._handler.part_data(data, start, end)

    def part_ended(self) -> None:
        if self._array is not None:
            self._array.finish(self._handler)
        elif self._xml_began:
            self._handler.part_ended()
        self._parts.part_ended()
