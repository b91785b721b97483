"""A source's answer to a search, read as it arrives."""

import json
import math
import re
from typing import Any

from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.dicomweb.metadata import XML_TYPES, JsonArrayReader
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders, boundary_of
from xcwado.dicomweb.search.native import from_xml
from xcwado.dicomweb.search.results import Result

_TAG = re.compile(r"[0-9A-Fa-f]{8}\Z")
_VR = re.compile(r"[A-Z]{2}\Z")
_BINARY = ("BulkDataURI", "InlineBinary")
_MAX_DEPTH = 32
_BYTES_FOR_EACH_ITEM = 8  # no true result is so dense, and one result is read in one turn of the reactor
_MAX_BOUNDARY_BYTES = 256
_MAX_PART_HEADER_BYTES = 16 * 1024


def _number(text: str) -> float | str:
    return number if math.isfinite(number := float(text)) else text


_decode = json.JSONDecoder(strict=False, parse_constant=str, parse_float=_number).decode


def _checked(dataset: Any, depth: int = 0) -> Result:
    """With upper-case tags, a VR for each attribute, and nothing that the model lacks. Raises ValueError."""
    if not isinstance(dataset, dict) or depth > _MAX_DEPTH:
        raise ValueError("not a data set")
    checked: Result = {}
    for tag, attribute in dataset.items():
        if not _TAG.match(tag) or not isinstance(attribute, dict):
            raise ValueError("not an attribute")
        vr, values = attribute.get("vr"), attribute.get("Value")
        checked[tag.upper()] = kept = {
            key: attribute[key] for key in _BINARY if isinstance(attribute.get(key), str)
        }
        kept["vr"] = vr if isinstance(vr, str) and _VR.match(vr) else "UN"
        if values := values if isinstance(values, list) or values is None else [values]:
            kept["Value"] = [
                _checked(each or {}, depth + 1) if vr == "SQ" else _flat(each) for each in values
            ]
    return checked


def _flat(value: Any) -> Any:
    kind = type(value)
    if kind is list or (kind is dict and any(type(each) in (dict, list) for each in value.values())):
        raise ValueError("not a value")
    return value


class ResultReader:
    """JSON, or multipart XML from a server that ignores Accept. An empty body has no results.

    Raises MultipartError, whose message holds nothing from the body.
    """

    def __init__(self, media: MediaType, max_result_bytes: int) -> None:
        self._media = media
        self._max_bytes = max_result_bytes
        self._parts: MultipartReader | JsonArrayReader | None = None
        self._is_xml = False
        self._held = bytearray()
        self._results: list[Result] = []

    def feed(self, data: bytes, last: bool) -> list[Result]:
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
            self._results.append(_checked(dataset))
        except (ValueError, RecursionError):
            raise MultipartError("a search result is not a DICOM data set") from None
