"""The answer to a search (PS3.18 10.6.3), from data sets in the DICOM JSON Model."""

import json
import secrets
from collections.abc import Sequence
from typing import Any

from xcwado.dicomweb.media import MULTIPART, MediaType
from xcwado.dicomweb.metadata import JSON, XML
from xcwado.dicomweb.multipart import closing_delimiter, part_opening
from xcwado.dicomweb.negotiation import Offer, acceptable
from xcwado.dicomweb.search.native import to_xml
from xcwado.refusal import Refusal

Result = dict[str, Any]

_OFFERS = (Offer(JSON, False), Offer("application/json", False), Offer(XML, True))
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True).encode


def values_of(result: Result, tag: str) -> list[Any]:
    return list(result.get(tag, {}).get("Value", ()))


def text_of(result: Result, tag: str) -> str:
    """The first value, or "" if it is not text."""
    values = values_of(result, tag)
    return values[0].strip(" \0") if values and isinstance(values[0], str) else ""


class ResultWriter:
    """Raises a 406 Refusal if no range of `accept` fits. With no results, answer 204 and write nothing."""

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
