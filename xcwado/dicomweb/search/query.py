"""The query of a search (PS3.18 8.3.4): parsing it, and applying it to a source's own data sets.

Parsing does not interpret the values of keys, which may be meant for an upstream. `dicom.matching` does that.

A raw "+" in a value is itself by PS3.18 8.3.1, but many clients send it for a space. So a key of text has
both readings among its values. An identifier does not, since two readings could be two patients: see
`spaced`.
"""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from xcwado.dicom.attributes import ATTRIBUTES, KEYWORDS, LEVELS, VRS, attribute_at
from xcwado.dicom.matching import NUMBER_VRS, MatchingKey, is_universal, matcher, parse_zone
from xcwado.dicom.tags import (
    ACCESSION_NUMBER,
    CHARACTER_SET,
    PATIENT_ID,
    RETRIEVE_URL,
    SERIES,
    STUDY,
    UTC_OFFSET,
)
from xcwado.dicomweb.search.names import NAME, is_misspelt, list_names, may_be_attribute, path_of, shown_name
from xcwado.dicomweb.search.order import SortKey, parse_order, sort_key
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

_LEVELS = {"studies": "study", "series": "series", "instances": "instance"}
_COUNT = re.compile(r"[0-9]{1,18}\Z")
_FLAGS = ("fuzzymatching", "emptyvaluematching", "multiplevaluematching")
_OPTIONS = ("limit", "offset", *_FLAGS)
_ORDER = "orderby"  # not in PS3.18, but study lists send it
_NOT_KEYS = ("accept", "charset", "_")  # the last is how some scripts get past a cache
_LISTED_VRS = ("UI", "CS")  # no comma can be part of their values, and viewers list modalities with it
_UNSPLIT_VRS = ("LT", "ST", "UR", "UT")
_SIGNED_VRS = ("DT", *NUMBER_VRS)  # a plus is a sign
_PLUSLESS_VRS = ("AS", "CS", "DA", "TM", "UI")  # a plus can only be a space
_WILDCARDS = frozenset("*?")
_IDENTIFIERS = (PATIENT_ID, ACCESSION_NUMBER, 0x00101000)  # the last is Other Patient IDs


class QueryParameter(NamedTuple):
    """One parameter as it can be sent to a source. A raw plus remains only where both readings count."""

    path: tuple[int, ...]  # empty unless it is a key whose tags are known
    pair: bytes  # name=value, still encoded


class SearchQuery(NamedTuple):
    """A parsed QIDO-RS query: its level, its matching keys, the attributes to return, and its options."""

    level: str  # study, series or instance
    keys: tuple[MatchingKey, ...] = ()  # those of the query; the resource has the UIDs of the path
    fields: tuple[MatchingKey, ...] = ()  # from includefield, with no values
    all_fields: bool = False
    limit: int | None = None
    offset: int = 0
    fuzzy: bool = False
    empty_value_matching: bool = False
    multiple_value_matching: bool = False
    # Names that `dicom.attributes` lacks. An archive may know them, and narrow its answer by them.
    unknown_keys: tuple[str, ...] = ()
    unknown_fields: tuple[str, ...] = ()  # also keys with no value, which only ask for the attribute
    zone: int | None = None  # from Timezone Offset From UTC, in minutes east of UTC; each key has it too
    order: tuple[SortKey, ...] = ()  # from orderby
    # The same search with the raw plus of an identifier read as a space. See `choose_reading`.
    spaced: "SearchQuery | None" = None
    parameters: tuple[QueryParameter, ...] = ()  # the keys but the zone, includefield and fuzzymatching
    warnings: tuple[str, ...] = ()  # about the parameters that are ignored, whatever the source


def parse_search(resource: Resource, query: bytes) -> SearchQuery:
    """Parse the query of a search. Raises a 400 Refusal, which may name a parameter but shows no value."""
    level = _LEVELS[resource.path.rpartition("/")[2]]
    literal = _QueryReader(query, b"%2B")
    search = literal.search(level)
    if not literal.ambiguous:
        return search
    note = (
        f"A plus sign in {list_names(literal.ambiguous)} was tried as itself and as a space: send %2B or %20"
    )
    search = search._replace(warnings=(*search.warnings, note))
    return search._replace(
        spaced=_QueryReader(query, b"%20").search(level)._replace(warnings=search.warnings)
    )


def choose_reading(literal_matches: bool, spaced_matches: bool) -> bool:
    """Whether to answer a search's `spaced` in its place, given which of the two has any match at all.

    Raises a 400 Refusal if both have, since either answer could be about a patient who was not meant.
    """
    if literal_matches and spaced_matches:
        raise Refusal(400, "an identifier matches both with a plus sign and with a space: send %2B or %20")
    return spaced_matches


def named_readings(query: bytes, tag: int) -> list[str]:
    """The one value that a query gives an attribute, in each reading of a raw plus, the standard's first.

    It is empty for a list of values, a wildcard, or no value. The rest of the query may be malformed.
    """
    pairs = [pair for pair in query.split(b"&") if path_of(_name_of(pair)) == (tag,)]
    readings: dict[str, None] = {}
    for plus in (b"%2B", b"%20"):
        raws = (pair.partition(b"=")[2].replace(b"+", plus) for pair in pairs)
        texts = (unquote_to_bytes(raw).decode(errors="replace").strip(" \0") for raw in raws)
        values = {value for text in texts for value in _values(tag, text)}
        if len(values) == 1 and not _WILDCARDS & set(value := values.pop()):
            readings[value] = None
    return list(readings)


class _QueryReader:
    """The parameters of a query, sorted by kind. `plus` is what a raw plus in an identifier stands for."""

    def __init__(self, query: bytes, plus: bytes) -> None:
        self.ambiguous: list[str] = []  # the identifiers that have a raw plus
        self._plus = plus
        self._names: dict[tuple[int, ...], str] = {}
        self._values: dict[tuple[int, ...], list[str]] = {}
        self._options: dict[str, str] = {}
        self._included: list[str] = []
        self._order: list[str] = []
        self._zones: set[int] = set()
        self._unknown_keys: list[str] = []
        self._ignored: list[str] = []
        self._parameters: list[QueryParameter] = []
        for pair in filter(None, query.split(b"&")):
            self._read(pair)

    def _read(self, pair: bytes) -> None:
        name, raw = _name_of(pair), pair.partition(b"=")[2]
        if (word := name.lower()) in _NOT_KEYS:
            return
        if word == _ORDER:
            self._order += unquote_to_bytes(raw).decode("latin-1").split(",")
        elif word == "includefield":
            self._included += filter(None, (each.strip() for each in _decoded(name, raw).split(",")))
            self._parameters.append(QueryParameter((), pair.replace(b"+", b"")))
        elif word in _OPTIONS:
            value = _decoded(name, raw).lower()
            if value and self._options.setdefault(word, value) != value:
                raise Refusal(400, f"the query gives two values for {word}")
            if word == "fuzzymatching":
                self._parameters.append(QueryParameter((), pair.replace(b"+", b"")))
        elif word in ("specificcharacterset", f"{CHARACTER_SET:08x}"):  # a query is always UTF-8
            self._ignored += [name] if raw else []
        elif not may_be_attribute(name):
            self._ignored.append(shown_name(name))
        elif not NAME.match(name):
            raise Refusal(400, "the query has a parameter whose name is neither a keyword nor a tag")
        else:
            self._read_key(name, raw)

    def _read_key(self, name: str, raw: bytes) -> None:
        path = path_of(name)
        if path == (UTC_OFFSET,):
            self._read_zone(name, raw)
            raw = b""  # which leaves a key that only asks for the attribute
        raw = self._with_plus_settled(name, path, raw)
        readings = [_decoded(name, raw.replace(b"+", plus)) for plus in (b"%2B", b"%20")]
        self._parameters.append(QueryParameter(path, name.encode() + b"=" + raw))
        if path:
            self._names[path] = name
            self._values.setdefault(path, []).extend(v for each in readings for v in _values(path[-1], each))
        elif not readings[0]:
            self._included.append(name)
        elif is_misspelt(name):
            raise Refusal(400, f"{name} is not a keyword, and to ignore it could find other patients")
        else:
            self._unknown_keys.append(name)

    def _read_zone(self, name: str, raw: bytes) -> None:
        if not (text := _decoded(name, raw)).strip("*"):
            return
        if (zone := parse_zone(text)) is None:
            raise Refusal(400, f"{name} must be an offset such as +0100 or -0500")
        self._zones.add(zone)
        if len(self._zones) > 1:
            raise Refusal(400, f"the query gives two values for {name}")

    def _with_plus_settled(self, name: str, path: tuple[int, ...], raw: bytes) -> bytes:
        """The value with each raw plus encoded as what it stands for, unless both readings count."""
        if b"+" not in raw:
            return raw
        tag, spaced = path[-1] if path else 0, _decoded(name, raw)
        if VRS.get(tag) in _PLUSLESS_VRS:
            return raw.replace(b"+", b"%20")
        # As a space it could leave a value that matches everything.
        if VRS.get(tag) in _SIGNED_VRS or is_universal(MatchingKey(path, tuple(_values(tag, spaced)))):
            return raw.replace(b"+", b"%2B")
        if tag in _IDENTIFIERS and not _WILDCARDS & set(spaced):
            self.ambiguous.append(name)
            return raw.replace(b"+", self._plus)
        return raw

    def search(self, level: str) -> SearchQuery:
        if not all(map(NAME.match, self._included)):
            raise Refusal(400, "includefield must be all, or a list of keywords or tags")
        paths = {name: path_of(name) for name in self._included if name.lower() != "all"}
        fuzzy, empty, multiple = (_flag(self._options, name) for name in _FLAGS)
        zone = next(iter(self._zones), None)
        order, unsortable = parse_order(self._order, level)
        warnings = []
        if empty:
            warnings.append(_unsupported("emptyvaluematching", "Empty Value Matching has not been performed"))
        if multiple:
            effect = "Multiple Value Matching has not been performed"
            warnings.append(_unsupported("multiplevaluematching", effect))
        if ignored := list_names(self._ignored):
            warnings.append(f"These parameters are not supported, and have been ignored: {ignored}")
        if unsortable:
            warnings.append(f"The results cannot be sorted by {list_names(unsortable)}")
        return SearchQuery(
            level,
            tuple(
                MatchingKey(path, tuple(dict.fromkeys(self._values[path])), name, zone)
                for path, name in self._names.items()
            ),
            tuple(MatchingKey(path, (), name) for name, path in paths.items() if path),
            any(name.lower() == "all" for name in self._included),
            _count(self._options, "limit"),
            _count(self._options, "offset") or 0,
            fuzzy,
            empty,
            multiple,
            tuple(dict.fromkeys(self._unknown_keys)),
            tuple(name for name, path in paths.items() if not path),
            zone,
            order,
            parameters=tuple(self._parameters),
            warnings=tuple(warnings),
        )


def _unsupported(name: str, effect: str) -> str:
    """One of the fixed warnings of PS3.18 8.3.4."""
    return f"The {name} parameter is not supported. {effect}."


def normalise_query(query: bytes) -> bytes:
    """The query with its keywords in their proper case, since an archive may pass over any other spelling.

    A bearer token (RFC 6750 2.3) is left out, so that it is neither recorded nor sent on.
    """
    pairs = []
    for pair in query.split(b"&"):
        name, (_, equals, value) = _name_of(pair), pair.partition(b"=")
        proper = ".".join(KEYWORDS.get(step.lower(), step) for step in name.split("."))
        if name.lower() != "access_token":
            pairs.append(proper.encode() + equals + value if proper != name and NAME.match(name) else pair)
    return b"&".join(pairs)


def _name_of(pair: bytes) -> str:
    return unquote_to_bytes(pair.partition(b"=")[0]).decode("latin-1")


def _decoded(name: str, raw: bytes) -> str:
    try:
        return unquote_to_bytes(raw.replace(b"+", b" ")).decode().strip(" \0")
    except UnicodeDecodeError:
        raise Refusal(400, f"the value of {name} is not UTF-8") from None


def _values(tag: int, value: str) -> list[str]:
    vr = VRS.get(tag)
    if vr in _LISTED_VRS:
        value = value.replace(",", "\\")
    values = [value] if vr in _UNSPLIT_VRS else [each.strip(" ") for each in value.split("\\")]
    # A value of nothing but separators must not turn into a match for everything.
    return list(filter(None, values)) or ([value] if value else [])


def _flag(options: dict[str, str], name: str) -> bool:
    if (value := options.get(name, "false")) not in ("true", "false"):
        raise Refusal(400, f"{name} must be true or false")
    return value == "true"


def _count(options: dict[str, str], name: str) -> int | None:
    if name not in options:
        return None
    if not _COUNT.match(options[name]):
        raise Refusal(400, f"{name} must be a whole number, 0 or more, of at most 18 digits")
    return int(options[name])


_AVAILABILITY = 0x00080056
_ONLY_RETURNED = (UTC_OFFSET, RETRIEVE_URL)
_EVEN_IF_EMPTY = (0x00080060, 0x00200011, 0x00200013)  # returned so, like a study's usual attributes


class ResultSelector:
    """A search as this node answers it itself: which data sets match, and which attributes are returned.

    It knows only the attributes of `dicom.attributes` (PS3.18 10.6.3), and raises a 400 Refusal for a key
    that it cannot match on. For each level, `keys` has the keys that narrow the search and `tests` a
    predicate for them, whose data set must have the study's time zone. `levels` runs from the study down to
    the search's own. `sort_key` is None unless the search has an order. `spaced` is the selector for the
    search's `spaced`. `warnings` says what is not supported.
    """

    def __init__(self, search: SearchQuery, resource: Resource) -> None:
        self.levels = LEVELS[: LEVELS.index(search.level) + 1]
        self.keys: dict[str, list[MatchingKey]] = {level: [] for level in LEVELS}
        # PS3.18 8.3 would ignore unknown keys, but then a misspelt key would find other patients.
        if search.unknown_keys:
            raise Refusal(400, f"the source cannot search by {list_names(search.unknown_keys)}")
        for key in search.keys:
            if not is_universal(key):
                self.keys[self._level_of(key)].append(key)
        self.tests = {level: matcher(keys) for level, keys in self.keys.items()}
        self.order, self.zone = search.order, search.zone
        self.sort_key = partial(sort_key, search.order, search.zone) if search.order else None
        self.spaced = ResultSelector(search.spaced, resource) if search.spaced else None

        asked = [key for key in (*search.keys, *search.fields) if key.path != (CHARACTER_SET,)]
        unknown = [*search.unknown_fields, *(key.name for key in asked if not attribute_at(key.path))]
        self.warnings = list(search.warnings)
        if search.fuzzy:
            self.warnings.insert(0, _unsupported("fuzzymatching", "Only literal matching has been performed"))
        if unknown:
            self.warnings.append(f"The source cannot return these attributes: {list_names(unknown)}")
        # A level that the path names is not described again, and one below the results' cannot be.
        described = self.levels[bool(resource.study) + bool(resource.series) :]
        available = [each for each in ATTRIBUTES.values() if each.level in self.levels]
        usual = [each for each in available if each.usual and each.level in described]
        always = {key.path[0] for key in asked if attribute_at(key.path)} | {STUDY, SERIES}
        always |= {each.tag for each in usual if each.level == "study" or each.tag in _EVEN_IF_EMPTY}
        present = {each.tag for each in (available if search.all_fields else usual)}
        present |= {UTC_OFFSET, _AVAILABILITY, RETRIEVE_URL}
        self._empty = {f"{each.tag:08X}": {"vr": each.vr} for each in available if each.tag in always}
        self._shown = {f"{tag:08X}" for tag in always | present}

    def _level_of(self, key: MatchingKey) -> str:
        attribute = attribute_at(key.path)
        if attribute is None or attribute.tag in _ONLY_RETURNED:
            raise Refusal(400, f"the source cannot search by {key.name}")
        if attribute.level not in self.levels:
            raise Refusal(400, f"{key.name} is a key of the {attribute.level} level, below this search's")
        return attribute.level

    def result(self, dataset: Mapping[str, Any]) -> dict[str, Any]:
        """The attributes of a matching data set that are returned, with empty ones where required."""
        shown = {tag: attribute for tag, attribute in dataset.items() if tag in self._shown}
        return {f"{CHARACTER_SET:08X}": {"vr": "CS", "Value": ["ISO_IR 192"]}} | self._empty | shown
