"""The query of a search (PS3.18 8.3.4): parsing it, and applying it to a source's own data sets.

Parsing does not interpret the values of keys, which may be meant for an upstream. `dicom.matching` does that.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from xcwado.dicom.attributes import ATTRIBUTES, KEYWORDS, LEVELS, TAGS, VRS, attribute_at
from xcwado.dicom.matching import MatchingKey, is_universal, matcher
from xcwado.dicom.tags import CHARACTER_SET, HEX_TAG, RETRIEVE_URL, SERIES, STUDY, UTC_OFFSET
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

_LEVELS = {"studies": "study", "series": "series", "instances": "instance"}
_STEP = r"(?:[0-9A-Fa-f]{8}|[A-Za-z][A-Za-z0-9_-]{0,63})"
_NAME = re.compile(rf"{_STEP}(?:\.{_STEP}){{0,7}}\Z")
_COUNT = re.compile(r"[0-9]{1,18}\Z")
_FLAGS = ("fuzzymatching", "emptyvaluematching", "multiplevaluematching")
_OPTIONS = ("includefield", "limit", "offset", *_FLAGS)
_ORDER = "orderby"  # not in PS3.18, but study lists send it
_LOWER_CASE_WORD = re.compile(r"[a-z_$][A-Za-z0-9_]*")
_STEM_LETTERS = 5
_STEMS = frozenset(keyword[:_STEM_LETTERS] for keyword in TAGS)
_PLAIN = re.compile(r"[A-Za-z0-9_.-]{1,64}\Z")
_ODD_NAME = "(an odd name)"
_NOT_KEYS = ("accept", "charset", "_")  # the last is how some scripts get past a cache
_LISTED_VRS = ("UI", "CS")  # no comma can be part of their values, and viewers list modalities with it
_UNSPLIT_VRS = ("LT", "ST", "UR", "UT")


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
    ignored: tuple[str, ...] = ()  # parameters that are no attributes; they may be among `unknown_keys`


def parse_search(resource: Resource, query: bytes) -> SearchQuery:
    """Parse the query of a search. Raises a 400 Refusal, which may name a parameter but shows no value."""
    names: dict[tuple[int, ...], str] = {}
    values: dict[tuple[int, ...], list[str]] = {}
    options: dict[str, str] = {}
    included: list[str] = []
    unknown_keys: list[str] = []
    ignored: list[str] = []
    for pair in filter(None, query.split(b"&")):
        raw_name, _, raw_value = pair.partition(b"=")
        name = unquote_to_bytes(raw_name).decode("latin-1")
        if (word := name.lower()) in _NOT_KEYS:
            continue
        if word == _ORDER or (word not in _OPTIONS and not _may_be_attribute(name)):
            ignored.append(name if _PLAIN.match(name) else _ODD_NAME)
            unknown_keys += ignored[-1:] if raw_value and word != _ORDER else []
            continue
        if not _NAME.match(name):
            raise Refusal(400, "the query has a parameter whose name is neither a keyword nor a tag")
        value = _decoded(name, raw_value)
        if word == "includefield":
            included += filter(None, (each.strip() for each in value.split(",")))
        elif word in _OPTIONS:
            if value and options.setdefault(word, value.lower()) != value.lower():
                raise Refusal(400, f"the query gives two values for {word}")
        elif path := _path(name):
            names[path] = name
            values.setdefault(path, []).extend(_values(path[-1], value))
        else:
            (unknown_keys if value else included).append(name)
    if not all(map(_NAME.match, included)):
        raise Refusal(400, "includefield must be all, or a list of keywords or tags")
    paths = {name: _path(name) for name in included if name.lower() != "all"}
    fuzzy, empty, multiple = (_flag(options, name) for name in _FLAGS)
    return SearchQuery(
        _LEVELS[resource.path.rpartition("/")[2]],
        tuple(MatchingKey(path, tuple(dict.fromkeys(values[path])), name) for path, name in names.items()),
        tuple(MatchingKey(path, (), name) for name, path in paths.items() if path),
        any(name.lower() == "all" for name in included),
        _count(options, "limit"),
        _count(options, "offset") or 0,
        fuzzy,
        empty,
        multiple,
        tuple(dict.fromkeys(unknown_keys)),
        tuple(name for name, path in paths.items() if not path),
        tuple(dict.fromkeys(ignored)),
    )


def _may_be_attribute(name: str) -> bool:
    """Whether a name may be a keyword, perhaps misspelt. To ignore such a key could find other patients.

    Keywords begin with a capital (PS3.18 8.3.1). A name in lower case counts if it starts as a known one
    does.
    """
    found = _LOWER_CASE_WORD.match(name)
    return found is None or found[0].lower().replace("_", "")[:_STEM_LETTERS] in _STEMS


def normalise_query(query: bytes) -> bytes:
    """The query with its keywords in their proper case, since an archive may pass over any other spelling.

    A bearer token (RFC 6750 2.3) is left out, so that it is neither recorded nor sent on.
    """
    pairs = []
    for pair in query.split(b"&"):
        raw_name, equals, value = pair.partition(b"=")
        name = unquote_to_bytes(raw_name).decode("latin-1")
        proper = ".".join(KEYWORDS.get(step.lower(), step) for step in name.split("."))
        if name.lower() != "access_token":
            pairs.append(proper.encode() + equals + value if proper != name and _NAME.match(name) else pair)
    return b"&".join(pairs)


def _decoded(name: str, raw: bytes) -> str:
    try:
        return unquote_to_bytes(raw.replace(b"+", b" ")).decode().strip(" \0")
    except UnicodeDecodeError:
        raise Refusal(400, f"the value of {name} is not UTF-8") from None


def _path(name: str) -> tuple[int, ...]:
    """The tags of a dotted name. Empty if it has a keyword that we do not know."""
    tags = [int(step, 16) if HEX_TAG.match(step) else TAGS.get(step.lower(), -1) for step in name.split(".")]
    return () if -1 in tags else tuple(tags)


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
_MOST_NAMED = 10


class ResultSelector:
    """A search as this node answers it itself: which data sets match, and which attributes are returned.

    It knows only the attributes of `dicom.attributes` (PS3.18 10.6.3), and raises a 400 Refusal for a key
    that it cannot match on. For each level, `keys` has the keys that narrow the search and `tests` a
    predicate for them. `levels` runs from the study down to the search's own. `warnings` says what is not
    supported.
    """

    def __init__(self, search: SearchQuery, resource: Resource) -> None:
        self.levels = LEVELS[: LEVELS.index(search.level) + 1]
        self.keys: dict[str, list[MatchingKey]] = {level: [] for level in LEVELS}
        # PS3.18 8.3 would ignore unknown keys, but then a misspelt key would find other patients.
        ignored = set(search.ignored)
        if attributes := [name for name in search.unknown_keys if name not in ignored]:
            raise Refusal(400, f"the source cannot search by {_list_names(attributes)}")
        for key in search.keys:
            if key.path != (CHARACTER_SET,) and not is_universal(key):
                self.keys[self._level_of(key)].append(key)
        self.tests = {level: matcher(keys) for level, keys in self.keys.items()}

        asked = [key for key in (*search.keys, *search.fields) if key.path != (CHARACTER_SET,)]
        unknown = [*search.unknown_fields, *(key.name for key in asked if not attribute_at(key.path))]
        self.warnings = _warnings(search, unknown)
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


def _list_names(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and others" if names[_MOST_NAMED:] else "")


def _warnings(search: SearchQuery, unknown: list[str]) -> list[str]:
    options = (
        (search.fuzzy, "fuzzymatching", "Only literal matching has been performed"),
        (search.empty_value_matching, "emptyvaluematching", "Empty Value Matching has not been performed"),
        (
            search.multiple_value_matching,
            "multiplevaluematching",
            "Multiple Value Matching has not been performed",
        ),
    )
    texts = [f"The {name} parameter is not supported. {effect}." for asked, name, effect in options if asked]
    if search.ignored:
        texts.append(
            f"These parameters are not supported, and have been ignored: {_list_names(search.ignored)}"
        )
    return texts + ([f"The source cannot return these attributes: {_list_names(unknown)}"] if unknown else [])
