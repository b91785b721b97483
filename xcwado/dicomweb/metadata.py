"""Metadata as it streams by: where each data set begins and ends, and whose it is (PS3.18 F.2, PS3.19 A.1).

Values are never parsed, apart from the few that are wanted, so one of any size passes in constant memory.
"""

import json
import re
from contextlib import suppress
from typing import Any
from xml.parsers import expat

from xcwado.dicomweb.header import Header, Patient
from xcwado.dicomweb.multipart import MultipartError, PartHandler

JSON_TYPES = frozenset({"application/dicom+json", "application/json"})
XML_TYPES = frozenset({"application/dicom+xml", "application/xml"})
MAX_HELD_BYTES = 256 * 1024  # of a data set that has yet to say whose it is

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_MARKS = bytes(set(range(256)) - set(b'"{}'))
# Most closing braces are followed by something that cannot follow a whole data set.
_MAY_END_ITEM = re.compile(rb'\}(?!\s*+(?:\}|,\s*+"|\]\s*+\}))')
_NOT_SPACE = re.compile(rb"[^\s\xef\xbb\xbf]")  # nor a byte order mark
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

_SOP_CLASS, _SOP_INSTANCE, _STUDY = "00080016", "00080018", "0020000D"
_NAME, _ID, _ISSUER, _QUALIFIERS = "00100010", "00100020", "00100021", "00100024"
_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE = "00400032", "00400033"
_WANTED = (_SOP_CLASS, _SOP_INSTANCE, _NAME, _ID, _ISSUER, _QUALIFIERS, _STUDY)
_MARKER = re.compile(rb'"(%b)"\s*+:\s*+(?=\{)' % "|".join(_WANTED).replace("D", "[Dd]").encode())
_STUDY_MARKER = re.compile(rb'"0020000[Dd]"')
_MAX_ATTRIBUTE_BYTES = 4096
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_NAME_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_decode_start = json.JSONDecoder(strict=False).raw_decode


class _Nesting:
    """How deep in braces the JSON so far has ended, found without a step for each token."""

    def __init__(self) -> None:
        self.depth = 0
        self.in_string = self._escaped = False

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
        self.depth += marks.count(b"{") - marks.count(b"}")


class JsonArrayReader:
    """Hands on each data set of a JSON array as a MultipartReader hands on a part, with no headers."""

    def __init__(self) -> None:
        self._seen = "nothing"
        self._item: _Nesting | None = None

    @property
    def empty(self) -> bool:
        """Whether there has been nothing but white space."""
        return self._seen == "nothing"

    def feed(self, data: bytes, handler: PartHandler) -> None:
        position = 0
        while position < len(data):
            if self._item is not None:
                position = self._read_item(self._item, data, position, handler)
                continue
            found = _NOT_SPACE.search(data, position)
            if found is None:
                return
            if (self._seen, found[0]) not in _GRAMMAR:
                raise MultipartError("its JSON is not an array of data sets")
            self._seen, position = _GRAMMAR[self._seen, found[0]], found.end()
            if found[0] == b"{":
                self._item, position = _Nesting(), found.start()
                handler.part_began(())

    def _read_item(self, nesting: _Nesting, data: bytes, start: int, handler: PartHandler) -> int:
        position = start
        for found in _MAY_END_ITEM.finditer(data, start):
            nesting.advance(data[position : found.end()])
            position = found.end()
            if nesting.depth < 0:
                raise MultipartError("its JSON is malformed")
            if not nesting.depth:
                self._item = None
                handler.part_data(data, start, position)
                handler.part_ended()
                return position
        nesting.advance(data[position:])
        if nesting.depth <= 0:
            raise MultipartError("its JSON is malformed")
        handler.part_data(data, start, len(data))
        return len(data)

    def finish(self, _handler: PartHandler) -> None:
        """The body has ended. Raises MultipartError unless it was whole, or empty."""
        if self._item is not None or self._seen not in ("nothing", "end"):
            raise MultipartError("its JSON ended early")


def _first(attribute: Any) -> Any:
    values = attribute.get("Value") if isinstance(attribute, dict) else None
    return values[0] if isinstance(values, list) and values else None


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "=".join(_text(value.get(group)) for group in _NAME_GROUPS).rstrip("=")
    text = str(value) if isinstance(value, str | int) else ""
    return text.encode(errors="replace").decode().strip(" \0")  # JSON can spell half a character


def header_of(dataset: dict[str, Any]) -> Header:
    """Of a data set in the DICOM JSON model."""
    qualifiers = _first(dataset.get(_QUALIFIERS))
    qualifiers = qualifiers if isinstance(qualifiers, dict) else {}
    sop_class, uid, name, patient_id, issuer, _, study = (_text(_first(dataset.get(tag))) for tag in _WANTED)
    universal = (_text(_first(qualifiers.get(tag))) for tag in (_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE))
    patient = Patient(patient_id, issuer, next(universal), next(universal), name)
    return Header(patient if patient_id or name else None, sop_class, uid, "", study, "")


class MetadataHeaderReader:
    """As `header.HeaderReader`, for one data set of metadata. No input makes it raise."""

    def __init__(self, max_bytes: int) -> None:
        self._room = max_bytes
        self._dataset: dict[str, Any] = {}

    def feed(self, data: bytes, start: int = 0, end: int | None = None) -> Header | None:
        end = min(len(data) if end is None else end, start + self._room)
        self._room -= end - start
        self._read(data[start:end])
        if not self._room:
            return self.finish()
        return header_of(self._dataset) if self._learnt else None

    def finish(self) -> Header:
        return header_of(self._dataset)

    @property
    def own_uid(self) -> str:
        return _text(_first(self._dataset.get(_SOP_INSTANCE)))

    @property
    def _learnt(self) -> bool:
        # Attributes need not be in order, so the study alone does not show that the patient has passed.
        return self._dataset.keys() >= {_SOP_INSTANCE, _ID, _STUDY}

    def _read(self, data: bytes) -> None:
        raise NotImplementedError


class _JsonHeaderReader(MetadataHeaderReader):
    def __init__(self, max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._held: list[bytes] = []
        self._tried = False

    def _read(self, data: bytes) -> None:
        self._held.append(data)
        if not self._tried and _STUDY_MARKER.search(data):
            self._tried = True
            self._scan()

    def finish(self) -> Header:
        self._scan()
        return super().finish()

    def _scan(self) -> None:
        text, nesting, position = b"".join(self._held), _Nesting(), 0
        for found in _MARKER.finditer(text):
            nesting.advance(text[position : found.start()])
            position = found.start()
            if nesting.depth == 1 and not nesting.in_string:
                attribute = text[found.end() : found.end() + _MAX_ATTRIBUTE_BYTES].decode(errors="replace")
                with suppress(ValueError, RecursionError):
                    self._dataset[found[1].decode().upper()] = _decode_start(attribute)[0]
                if self._learnt:
                    return


class _Enough(Exception):
    pass


class _XmlHeaderReader(MetadataHeaderReader):
    def __init__(self, max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._path: list[str] = []  # for each open element, its tag or else its name
        self._texts: dict[tuple[str, ...], str] = {}  # of the current top-level attribute, by path
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._opened, self._closed
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._characters, self._stop
        self._parser: expat.XMLParserType | None = parser

    def _read(self, data: bytes) -> None:
        try:
            if self._parser is not None:
                self._parser.Parse(data)
        except (_Enough, expat.ExpatError, ValueError, LookupError):  # the last two are about its encoding
            self._parser = None

    def finish(self) -> Header:
        self._parser = None
        return super().finish()

    def _stop(self, *_: object) -> None:
        raise _Enough

    def _opened(self, name: str, attributes: dict[str, str]) -> None:
        later = attributes.get("number", "1") != "1"
        self._path.append("later" if later else attributes.get("tag", "").upper() or name.rpartition(":")[2])

    def _characters(self, text: str) -> None:
        if 2 < len(self._path) < 6 and self._path[1] in _WANTED:
            path = tuple(self._path[2:])
            self._texts[path] = self._texts.get(path, "") + text

    def _closed(self, _name: str) -> None:
        tag = self._path.pop()
        if len(self._path) != 1 or tag not in _WANTED:
            return
        texts, self._texts = self._texts, {}
        value: object = texts.get(("Value",))
        if tag == _NAME:
            value = {
                group: "^".join(texts.get(("PersonName", group, c), "") for c in _NAME_COMPONENTS).rstrip("^")
                for group in _NAME_GROUPS
            }
        elif tag == _QUALIFIERS:
            inner = (_UNIVERSAL_ID, _UNIVERSAL_ID_TYPE)
            value = {key: {"Value": [texts.get(("Item", key, "Value"))]} for key in inner}
        self._dataset[tag] = {"Value": [value]}
        if self._learnt:
            raise _Enough


def header_reader(media_type: str, max_bytes: int = MAX_HELD_BYTES) -> MetadataHeaderReader:
    """For one data set of a type in XML_TYPES, or else in JSON."""
    return (_XmlHeaderReader if media_type in XML_TYPES else _JsonHeaderReader)(max_bytes)
