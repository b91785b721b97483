"""Rewriting the links in DICOM JSON and Native DICOM Model XML as they stream by (PS3.18 F.2, PS3.19 A.1).

Nothing else is parsed or changed, so a value of any size passes in constant memory. Between chunks only the
start of a possible link is kept.
"""

import html
import json
import re
from collections.abc import Callable
from typing import NamedTuple, Protocol

from xcwado.batching import Batcher
from xcwado.dicomweb.metadata import JSON_TYPES, XML_TYPES

_MAX_LINK_BYTES = 64 * 1024
_MAX_BULK_LINKS, _MAX_RETRIEVE_URLS = 5000, 30_000  # either takes about a third of a second
_TAIL_BYTES = 64  # longer than any marker

_STRING = rb'"(?:[^"\\]|\\.)*+"'
_JSON_URL = re.compile(rb'"vr"\s*:\s*%b|"Value"|(%b)' % (_STRING, _STRING))
_XML_URI = re.compile(rb"""(\suri\s*=\s*)("[^"]*"|'[^']*')""", re.IGNORECASE)
# An unclosed CDATA section runs to the end. Trying again from each later one would take quadratic time.
_XML_VALUE = re.compile(
    rb"(<(?:\w++:)?Value\b[^<>]*+(?<!/)>)((?:<!\[CDATA\[.*?(?:\]\]>|\Z)|[^<])*+)", re.DOTALL
)
_CDATA = re.compile(r"<!\[CDATA\[(.*?)(?:\]\]>|\Z)", re.DOTALL)


class RelinkError(Exception):
    """A link that cannot be rewritten, so the body must not be sent. The message quotes none of it."""


class LinkMapper(Protocol):
    """The policy of a Relinker: the link to write in place of each BulkDataURI and Retrieve URL."""

    def bulk_data(self, link: str) -> str: ...

    def retrieve_url(self, link: str) -> str: ...


def _json_string(raw: bytes, change: Callable[[str], str]) -> bytes:
    try:
        return json.dumps(change(json.loads(raw))).encode()
    except ValueError:
        raise RelinkError("a link in its JSON is malformed") from None


def _rewrite_json(found: re.Match[bytes], links: LinkMapper) -> bytes:
    if found["bulk"] is not None:
        return b'"BulkDataURI":' + _json_string(found["bulk"], links.bulk_data)
    if found["url"] is not None:
        attribute = _JSON_URL.sub(
            lambda m: _json_string(m[1], links.retrieve_url) if m[1] else m[0], found["url"]
        )
        return b'"00081190":' + attribute
    return found[0]


def _xml_text(raw: bytes, change: Callable[[str], str]) -> bytes:
    text = _CDATA.sub(r"\1", raw.decode(errors="replace"))
    return html.escape(change(html.unescape(text).strip())).encode()


def _rewrite_xml(found: re.Match[bytes], links: LinkMapper) -> bytes:
    rewritten = _XML_URI.sub(lambda m: b'%b"%b"' % (m[1], _xml_text(m[2][1:-1], links.bulk_data)), found[0])
    return _XML_VALUE.sub(lambda m: m[1] + _xml_text(m[2], links.retrieve_url), rewritten)


class _Syntax(NamedTuple):
    """How to find and rewrite the links in JSON, or in XML."""

    marker: re.Pattern[bytes]  # where a link may begin
    whole: re.Pattern[bytes]  # from there to its end; no match means that more is needed
    rewrite: Callable[[re.Match[bytes], LinkMapper], bytes]


_JSON = _Syntax(
    re.compile(rb'"(?:BulkDataURI|00081190)"'),
    re.compile(
        rb'"BulkDataURI"\s*:\s*(?P<bulk>%b)|"00081190"\s*:\s*(?P<url>\{(?:%b|[^{}"])*+\})'
        rb'|"\w+"(?=\s*(?:[,\]}]|:\s*null))' % (_STRING, _STRING)  # a value that is spelt like the key
    ),
    _rewrite_json,
)
_TAG_REST = rb"""(?:"[^"]*+"|'[^']*+'|[^>"'])*?"""
_XML = _Syntax(
    re.compile(rb"""<(?:\w{1,20}:)?BulkData\s|\stag\s{0,4}=\s{0,4}["']00081190["']"""),
    re.compile(
        rb"<%b>|\stag%b(?:/>|>.*?</(?:\w+:)?DicomAttribute\s*>)" % (_TAG_REST, _TAG_REST),
        re.DOTALL,
    ),
    _rewrite_xml,
)
_SYNTAXES = dict.fromkeys(JSON_TYPES, _JSON) | dict.fromkeys(XML_TYPES, _XML)


def check_link_count(text: bytes) -> None:
    """Raise RelinkError if `text` has so many links that rewriting it at once would hold up the reactor."""
    if len(text) > _MAX_LINK_BYTES and (
        text.count(b"BulkData") > _MAX_BULK_LINKS or text.count(b"00081190") > _MAX_RETRIEVE_URLS
    ):
        raise RelinkError("a data set has thousands of links before it has said whose it is")


def holds_links(media_type: str) -> bool:
    return media_type in _SYNTAXES


class Relinker:
    """A filter that rewrites the links of one JSON or XML text, however that is cut into chunks.

    Make one with `of`, pass it every chunk, and set `last` on the final call to get what it has held back.
    """

    def __init__(self, syntax: _Syntax, links: LinkMapper) -> None:
        self._syntax = syntax
        self._links = links
        self._held = b""
        self._batcher = Batcher()

    @classmethod
    def of(cls, media_type: str, links: LinkMapper) -> "Relinker | None":
        """A Relinker for this media type, or None if the type holds no links."""
        return cls(_SYNTAXES[media_type], links) if media_type in _SYNTAXES else None

    def feed(self, data: bytes, last: bool = False) -> bytes:
        """Return the rewritten text that is ready. Raises RelinkError for a malformed or overlong link."""
        data = self._batcher.take(data, len(self._held), last)
        if not (data or last):
            return b""
        data, position = self._held + data, 0
        output: list[bytes] = []
        marker, whole, rewrite = self._syntax
        while start := marker.search(data, position):
            found = whole.match(data, start.start(), start.start() + _MAX_LINK_BYTES)
            if found is None:
                if last or len(data) - start.start() >= _MAX_LINK_BYTES:
                    raise RelinkError("a link in its metadata is malformed or too long")
                safe = start.start()
                break
            output += (data[position : found.start()], rewrite(found, self._links))
            position = found.end()
        else:
            safe = len(data) if last else max(position, len(data) - _TAIL_BYTES)
        output.append(data[position:safe])
        self._held = data[safe:]
        return b"".join(output)
