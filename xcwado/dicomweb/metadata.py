"""Scanning metadata as it streams by, for each data set's bounds and patient (PS3.18 F.2, PS3.19 A.1).

Only the few wanted attributes are parsed. The reason not to use a JSON library is memory, not speed: `json`
and msgspec need the whole reply before they give anything, whereas this relays each data set as it arrives,
and a value of any size passes in constant memory.

Measured on Python 3.11, finding the patients of 3,000 CT data sets (32 MB of JSON, in chunks of 64 KiB):

- this scanner: 0.25 s of CPU, and under 0.1 MB;
- `json.loads`: 2.0 s (0.6 s with the garbage collector off), and 320 MB besides the reply;
- msgspec into dicts: 2.1 s (0.5 s with the collector off), and 310 MB besides the reply;
- msgspec into a Struct of just the wanted attributes: 0.08 s, and 10 MB besides the reply.
"""

import json
import re
from itertools import accumulate
from typing import Any
from xml.parsers import expat

from xcwado.batching import XmlFeeder
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.dataset.xml_model import NAME_COMPONENTS
from xcwado.dicom.header import Header, Patient
from xcwado.dicomweb.multipart import MultipartError, PartHandler, PartSizes

JSON, XML = "application/dicom+json", "application/dicom+xml"
JSON_TYPES = frozenset({JSON, "application/json"})
XML_TYPES = frozenset({XML, "application/xml"})

_MIN_MEAN_ITEM_BYTES = 32  # less than one attribute with a value
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_MARKS = bytes(set(range(256)) - set(b'"{}'))
_STEPS = {ord("{"): 1, ord("}"): -1}
# Most closing braces are followed by something that cannot follow a whole data set.
_MAY_END_ITEM = re.compile(rb'\}(?!\s*+(?:\}|,\s*+"|\]\s*+\}))')
NOT_SPACE = re.compile(rb"[^\s\xef\xbb\xbf]")  # nor a byte order mark
# What may come next outside the data sets: (the last thing seen, a byte) -> what has then been seen.
_GRAMMAR = {
    ("nothing", b"["): "opening",
    ("nothing", b"{"): "end",  # a lone data set, as some archives send for one instance
    ("opening", b"{"): "item",
    ("opening", b"]"): "end",
    ("item", b","): "comma",
    ("item", b"]"): "end",
    ("comma", b"{"): "item",
}

_SOP_CLASS, _SOP_INSTANCE, _STUDY, _SERIES = "00080016", "00080018", "0020000D", "0020000E"
_NAME, _ID, _ISSUER, _QUALIFIERS = "00100010", "00100020", "00100021", "00100024"
_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE = "00400032", "00400033"
_WANTED = (_SOP_CLASS, _SOP_INSTANCE, _NAME, _ID, _ISSUER, _QUALIFIERS, _STUDY, _SERIES)
_MARKER = re.compile(rb'"(00(?:08001[68]|1000(?:10|2[014])|20000[DdEe]))"\s*+:\s*+(?=\{)')  # of each of those
_MAX_ATTRIBUTE_BYTES = 16 * 1024
_USUAL_ATTRIBUTE_BYTES = 256
_MAX_TRIES = 64  # to read a wanted attribute; only a data set that repeats them needs more than one each
_MAX_XML_DEPTH = 512
_MAX_HELD_LINKS = 4000  # with those of one more chunk, still fewer than `check_link_count` refuses
_decode_start = json.JSONDecoder(strict=False).raw_decode


class _Nesting:
    """The depth in braces at the end of the JSON so far, tracked with bytes methods and no loop on tokens."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.in_string = self._escaped = False
        self.has_closed = False  # the depth has been back to 0

    @property
    def at_top(self) -> bool:
        """Whether what comes next is a token of the outermost object."""
        return self.depth == 1 and not (self.in_string or self._escaped)

    def advance(self, text: bytes) -> None:
        if self._escaped and text:
            text, self._escaped = text[1:], False
        if b"\\" in text:
            text = _ESCAPE.sub(b"", text)
            self._escaped = text.endswith(b"\\")
        marks = text.translate(None, _NOT_MARKS).replace(b'""', b"")
        if self.in_string or b'"' in marks:
            runs = (b'"' + marks if self.in_string else marks).split(b'"')
            self.in_string = len(runs) % 2 == 0
            marks = b"".join(runs[::2])
        marks = marks.replace(b"{}", b"")  # so that few marks are left to step through
        closings = marks.count(b"}")
        if closings >= self.depth > 0:
            self.has_closed |= -self.depth in accumulate(map(_STEPS.__getitem__, marks))
        self.depth += len(marks) - 2 * closings


class JsonArrayReader:
    """A PartsReader that presents each data set of a JSON array as a part without headers.

    It checks only the nesting, and not the JSON inside a data set. A lone data set, or an empty body, is
    accepted.
    """

    def __init__(self) -> None:
        self._seen = "nothing"
        self._item: _Nesting | None = None
        self._item_bytes = 0
        self._sizes = PartSizes(_MIN_MEAN_ITEM_BYTES)

    @property
    def empty(self) -> bool:
        """Whether there has been nothing but white space."""
        return self._seen == "nothing"

    def feed(self, data: bytes, handler: PartHandler) -> None:
        position = 0
        while position < len(data):
            if self._item is not None:
                position = self._read_item(self._item, data, position, position, handler)
                continue
            found = NOT_SPACE.search(data, position)
            if found is None:
                return
            if (self._seen, found[0]) not in _GRAMMAR:
                raise MultipartError("its JSON is not an array of data sets")
            self._seen, position = _GRAMMAR[self._seen, found[0]], found.end()
            if found[0] == b"{":
                self._item = _Nesting(1)
                handler.part_began(())
                position = self._read_item(self._item, data, found.start(), position, handler)

    def _read_item(
        self, nesting: _Nesting, data: bytes, start: int, position: int, handler: PartHandler
    ) -> int:
        """Pass on the current data set from `start`, and return the position at which it or `data` ends.

        `nesting` has already seen everything before `position`.
        """
        end = None
        for found in _MAY_END_ITEM.finditer(data, position):
            nesting.advance(data[position : found.start()])
            position = found.start()
            if nesting.at_top:
                end = found.end()
                break
        else:
            nesting.advance(data[position:])
        if nesting.has_closed:  # before something that cannot follow a data set
            raise MultipartError("its JSON is not an array of data sets")
        if end is not None:
            self._sizes.add(self._item_bytes + end - start)
            self._item, self._item_bytes = None, 0
            handler.part_data(data, start, end)
            handler.part_ended()
            return end
        self._item_bytes += len(data) - start
        handler.part_data(data, start, len(data))
        return len(data)

    def finish(self, _handler: PartHandler) -> None:
        """Call once, when the body has ended. Raises MultipartError unless it was whole, or empty."""
        if self._item is not None or self._seen not in ("nothing", "end"):
            raise MultipartError("its JSON ended early")


def _first(attribute: Any) -> Any:
    values = attribute.get("Value") if isinstance(attribute, dict) else None
    return values[0] if isinstance(values, list) and values else None


def _text(value: Any) -> str:
    if isinstance(value, dict):
        groups = (value.get(group) for group in NAME_GROUPS)
        return "=".join(_text(group) if isinstance(group, str) else "" for group in groups).rstrip("=")
    text = str(value) if isinstance(value, str | int) else ""
    return text.encode(errors="replace").decode().strip(" \0")  # JSON can spell half a character


def header_of(dataset: dict[str, Any]) -> Header:
    """The patient and the UIDs of a data set in the DICOM JSON Model. What is malformed counts as absent."""
    qualifiers = _first(dataset.get(_QUALIFIERS))
    qualifiers = qualifiers if isinstance(qualifiers, dict) else {}
    sop_class, uid, name, patient_id, issuer, _, study, series = [
        _text(_first(dataset[tag])) if tag in dataset and tag != _QUALIFIERS else "" for tag in _WANTED
    ]
    universal = (_text(_first(qualifiers.get(tag))) for tag in (_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE))
    patient = Patient(patient_id, issuer, next(universal), next(universal), name)
    return Header(patient if patient_id or name else None, sop_class, uid, "", study, series)


class MetadataHeaderReader:
    """A reader of the patient and the UIDs of one data set of metadata, with HeaderReader's interface.

    Make one with `header_reader`. `feed` returns None until the Header is known, and `finish` returns what
    has been found. No input makes either raise. Attributes may come in any order, so unless all the wanted
    ones appear, it reads to the end of the data set or to `max_bytes`.
    """

    inflated_bytes = 0

    def __init__(self, max_bytes: int) -> None:
        self._bytes_left = max_bytes
        self._links = 0
        self._dataset: dict[str, Any] = {}

    def feed(self, data: bytes, start: int = 0, end: int | None = None) -> Header | None:
        end = min(len(data) if end is None else end, start + self._bytes_left)
        self._bytes_left -= end - start
        self._read(text := data[start:end])
        self._links += text.count(b"BulkData")
        # The links that a Gate holds are all rewritten in one reactor turn. With many, stop waiting for an
        # issuer once there is a Patient ID.
        if not self._bytes_left or (self._links > _MAX_HELD_LINKS and _ID in self._dataset):
            return self.finish()
        return header_of(self._dataset) if self._learnt else None

    def finish(self) -> Header:
        return header_of(self._dataset)

    @property
    def own_uid(self) -> str:
        return _text(_first(self._dataset.get(_SOP_INSTANCE)))

    @property
    def _learnt(self) -> bool:
        return len(self._dataset) == len(_WANTED)

    def _read(self, data: bytes) -> None:
        raise NotImplementedError


class _JsonHeaderReader(MetadataHeaderReader):
    def __init__(self, max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._unscanned = bytearray()
        self._nesting = _Nesting(0)
        self._tries = _MAX_TRIES

    def _read(self, data: bytes) -> None:
        self._unscanned += data
        if len(self._unscanned) > 2 * _MAX_ATTRIBUTE_BYTES:
            self._scan(len(self._unscanned) - _MAX_ATTRIBUTE_BYTES)

    def finish(self) -> Header:
        self._scan(None)
        return super().finish()

    def _scan(self, until: int | None) -> None:
        """Read the wanted attributes that begin before `until`, or all if the text has ended."""
        text, nesting, position = bytes(self._unscanned), self._nesting, 0
        for found in _MARKER.finditer(text):
            if until is not None and found.start() >= until:
                break
            nesting.advance(text[position : found.start()])
            position = found.start()
            if nesting.at_top and self._tries:
                self._tries -= 1
                self._decode(found[1].decode().upper(), text, found.end())
        if until is not None:
            nesting.advance(text[position:until])
        del self._unscanned[:until]

    def _decode(self, tag: str, text: bytes, start: int) -> None:
        for size in (_USUAL_ATTRIBUTE_BYTES, _MAX_ATTRIBUTE_BYTES):
            try:
                self._dataset[tag] = _decode_start(text[start : start + size].decode(errors="replace"))[0]
            except (ValueError, RecursionError):
                continue
            return


class _StopParsing(Exception):
    """Raised by an expat handler when no more of the XML is wanted."""


class _XmlHeaderReader(MetadataHeaderReader):
    def __init__(self, max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._path: list[str] = []  # for each open element, its tag or else its name
        self._texts: dict[tuple[str, ...], str] = {}  # of the current top-level attribute, by path
        self._characters_left = _MAX_ATTRIBUTE_BYTES  # for all of those
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._opened, self._closed
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._characters, self._stop
        self._feeder: XmlFeeder | None = XmlFeeder(parser)

    def _read(self, data: bytes, last: bool = False) -> None:
        try:
            if self._feeder is not None:
                self._feeder.feed(data, last)
        except (_StopParsing, expat.ExpatError):
            self._feeder = None

    def finish(self) -> Header:
        self._read(b"", last=True)
        self._feeder = None
        return super().finish()

    def _stop(self, *_: object) -> None:
        raise _StopParsing

    def _opened(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._path) >= _MAX_XML_DEPTH:
            raise _StopParsing
        later = attributes.get("number", "1") != "1"
        self._path.append("later" if later else attributes.get("tag", "").upper() or name.rpartition(":")[2])

    def _characters(self, text: str) -> None:
        if 2 < len(self._path) < 6 and self._path[1] in _WANTED and self._characters_left > 0:
            self._characters_left -= len(text)
            path = tuple(self._path[2:])
            self._texts[path] = self._texts.get(path, "") + text

    def _closed(self, _name: str) -> None:
        tag = self._path.pop()
        if len(self._path) != 1 or tag not in _WANTED:
            return
        texts, too_long = self._texts, self._characters_left <= 0
        self._texts, self._characters_left = {}, _MAX_ATTRIBUTE_BYTES
        if too_long:  # half an id could be another patient's
            return
        value: object = texts.get(("Value",))
        if tag == _NAME:
            value = {
                group: "^".join(texts.get(("PersonName", group, c), "") for c in NAME_COMPONENTS).rstrip("^")
                for group in NAME_GROUPS
            }
        elif tag == _QUALIFIERS:
            inner = (_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE)
            value = {key: {"Value": [texts.get(("Item", key, "Value"))]} for key in inner}
        self._dataset[tag] = {"Value": [value]}
        if self._learnt:
            raise _StopParsing


def header_reader(media_type: str, max_bytes: int) -> MetadataHeaderReader:
    """A reader for one data set: of XML if `media_type` is in XML_TYPES, and otherwise of JSON."""
    return (_XmlHeaderReader if media_type in XML_TYPES else _JsonHeaderReader)(max_bytes)
