"""The results of a search (PS3.18 10.6.3): writing them, reading an upstream's, and sizing its pages.

In memory, a result is always a data set in the DICOM JSON Model, whichever form it has on the wire.
"""

import json
import math
import re
import secrets
from collections.abc import Sequence
from typing import Any

from xcwado.dicom.tags import HEX_TAG
from xcwado.dicomweb.media import MULTIPART, MediaType, Offer, acceptable, parse_media_type
from xcwado.dicomweb.metadata import JSON, XML, XML_TYPES, JsonArrayReader
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHeaders,
    boundary_of,
    closing_delimiter,
    part_opening,
)
from xcwado.dicomweb.search.native import from_xml, to_xml
from xcwado.refusal import Refusal

Result = dict[str, Any]

_OFFERS = (Offer(JSON, False), Offer("application/json", False), Offer(XML, True))
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True).encode


def values_of(result: Result, tag: str) -> list[Any]:
    return list(result.get(tag, {}).get("Value", ()))


def text_of(result: Result, tag: str) -> str:
    """The first value of an attribute, without padding, or "" if it is absent or not text."""
    values = values_of(result, tag)
    return values[0].strip(" \0") if values and isinstance(values[0], str) else ""


class ResultWriter:
    """An encoder of search results, as a JSON array or as multipart XML, whichever `accept` prefers.

    Raises a 406 Refusal if neither is acceptable. Send `content_type`, the bytes from `add` for each result,
    and those from `end`. With no results, answer 204 and call neither.
    """

    def __init__(self, accept: Sequence[MediaType]) -> None:
        offers = acceptable(accept, _OFFERS)
        if not offers:
            raise Refusal(406, f'search results come as {JSON}, or as {MULTIPART}; type="{XML}"')
        self._boundary = secrets.token_hex(24).encode() if offers[0][1].multipart else b""
        self._first = True
        self.content_type = offers[0][1].media_type
        if self._boundary:
            self.content_type = f'{MULTIPART}; type="{XML}"; boundary={self._boundary.decode()}'

    def add(self, dataset: Result) -> bytes:
        first, self._first = self._first, False
        if self._boundary:
            opening = part_opening(self._boundary, [(b"Content-Type", XML.encode())], first)
            return opening + to_xml(dataset)
        return (b"[" if first else b",") + _encode(dataset).encode(errors="replace")

    def end(self) -> bytes:
        if self._boundary:
            return closing_delimiter(self._boundary)
        return b"[]" if self._first else b"]"


_VR = re.compile(r"[A-Z]{2}\Z")
_BINARY = ("BulkDataURI", "InlineBinary")
_MAX_DEPTH = 32
_BYTES_FOR_EACH_ITEM = 8  # no real result is denser, and each is parsed in one turn of the reactor
_MAX_BOUNDARY_BYTES = 256
_MAX_PART_HEADER_BYTES = 16 * 1024


def _number(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


_decode = json.JSONDecoder(strict=False, parse_constant=str, parse_float=_number).decode


def _normalised(dataset: Any, depth: int = 0) -> Result:
    """A copy with upper-case tags, a VR for each attribute, and no unknown members. Raises ValueError."""
    if not isinstance(dataset, dict) or depth > _MAX_DEPTH:
        raise ValueError("not a data set")
    normalised: Result = {}
    for tag, attribute in dataset.items():
        if not HEX_TAG.match(tag) or not isinstance(attribute, dict):
            raise ValueError("not an attribute")
        vr, values = attribute.get("vr"), attribute.get("Value")
        normalised[tag.upper()] = kept = {
            key: attribute[key] for key in _BINARY if isinstance(attribute.get(key), str)
        }
        kept["vr"] = vr if isinstance(vr, str) and _VR.match(vr) else "UN"
        if values := values if isinstance(values, list) or values is None else [values]:
            kept["Value"] = [
                _normalised(each or {}, depth + 1) if vr == "SQ" else _checked_value(each) for each in values
            ]
    return normalised


def _checked_value(value: Any) -> Any:
    kind = type(value)
    if kind is list or (kind is dict and any(type(each) in (dict, list) for each in value.values())):
        raise ValueError("not a value")
    return value


class ResultReader:
    """A streaming parser of an upstream's search results: JSON, or multipart XML if it ignores Accept.

    One result is held at a time, of at most `max_result_bytes`. An empty body has no results. The `part_`
    methods are for its own inner reader.
    """

    def __init__(self, media: MediaType, max_result_bytes: int) -> None:
        self._media = media
        self._max_bytes = max_result_bytes
        self._parts: MultipartReader | JsonArrayReader | None = None
        self._is_xml = False
        self._held = bytearray()
        self._results: list[Result] = []

    def feed(self, data: bytes, last: bool) -> list[Result]:
        """Return the results that this chunk completes. Raises MultipartError for a bad or cut body."""
        if self._parts is None and data:
            boundary = boundary_of(self._media, _MAX_BOUNDARY_BYTES)
            self._parts = MultipartReader(boundary, _MAX_PART_HEADER_BYTES) if boundary else JsonArrayReader()
        if self._parts is not None:
            self._parts.feed(data, self)
            if last:
                self._parts.finish(self)
        results, self._results = self._results, []
        return results

    def part_began(self, headers: PartHeaders) -> None:
        name = dict(headers).get(b"content-type", b"").decode("latin-1")
        self._is_xml = parse_media_type(name or self._media.parameters.get("type", "")).name in XML_TYPES

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if len(self._held) + end - start > self._max_bytes:
            raise MultipartError(f"a search result is longer than {self._max_bytes} bytes")
        self._held += memoryview(data)[start:end]

    def part_ended(self) -> None:
        document, self._held = bytes(self._held), bytearray()
        if not document.strip():  # how a multipart says that there are no matches
            return
        items = document.count(b"<") if self._is_xml else document.count(b"{") + document.count(b",")
        if items > self._max_bytes // _BYTES_FOR_EACH_ITEM + 1000:
            raise MultipartError("a search result has too many attributes and values")
        try:
            dataset = from_xml(document) if self._is_xml else _decode(document.decode(errors="replace"))
            self._results.append(_normalised(dataset))
        except (ValueError, RecursionError):
            raise MultipartError("a search result is not a DICOM data set") from None


TOO_MANY = frozenset({400, 413})  # how archives refuse a limit; a 400 may as well be about the query

_FALLBACKS = (100, 10, 1)


class PageSize:
    """The `limit` for the next request to an archive that may refuse a large one.

    It starts at `first`, doubles with each accepted page up to `most`, and stays below any that was refused.
    """

    def __init__(self, first: int, most: int) -> None:
        self.limit = min(first, most)
        self._most = most
        self._accepted = 0
        self._refused = math.inf

    def accepted(self, limit: int) -> None:
        """Record that the archive answered a request with this limit."""
        self._accepted = max(self._accepted, limit)
        if (larger := min(2 * self.limit, self._most)) < self._refused:
            self.limit = larger

    def lower(self, refused: int) -> bool:
        """Reduce the limit after a status in TOO_MANY. Returns False if it cannot have been the cause."""
        smaller = self._accepted or next((limit for limit in _FALLBACKS if limit < refused), refused)
        if smaller >= refused:
            return False
        self.limit, self._refused = smaller, refused
        return True
