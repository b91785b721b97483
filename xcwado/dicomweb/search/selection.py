"""What a source with just the attributes of our table makes of a search (PS3.18 8.3.4, 10.6.3)."""

from collections.abc import Mapping, Sequence
from typing import Any

from xcwado.dicom.attributes import ATTRIBUTES, LEVELS, attribute_at
from xcwado.dicom.matching import MatchingKey, is_universal, matcher
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.uri import Resource
from xcwado.refusal import Refusal

STUDY_UID, SERIES_UID, INSTANCE_UID = 0x0020000D, 0x0020000E, 0x00080018

_CHARACTER_SET, _ZONE, _AVAILABILITY, _RETRIEVE_URL = 0x00080005, 0x00080201, 0x00080056, 0x00081190
_ONLY_RETURNED = (_ZONE, _RETRIEVE_URL)
_EVEN_IF_EMPTY = (0x00080060, 0x00200011, 0x00200013)  # as are the usual attributes of a study
_MOST_NAMED = 10


class Selection:
    """Raises a 400 Refusal for a key that cannot be matched on."""

    def __init__(self, search: SearchQuery, resource: Resource) -> None:
        self.levels = LEVELS[: LEVELS.index(search.level) + 1]
        self.keys: dict[str, list[MatchingKey]] = {
            level: [] for level in LEVELS
        }  # those that narrow the search
        # PS3.18 8.3 would ignore these too, but then a misspelt key would find other patients.
        ignored = set(search.ignored)
        if attributes := [name for name in search.unknown_keys if name not in ignored]:
            raise Refusal(400, f"the source cannot search by {_named(attributes)}")
        for key in search.keys:
            if key.path != (_CHARACTER_SET,) and not is_universal(key):
                self.keys[self._level_of(key)].append(key)
        self.tests = {level: matcher(keys) for level, keys in self.keys.items()}

        asked = [key for key in (*search.keys, *search.fields) if key.path != (_CHARACTER_SET,)]
        unknown = [*search.unknown_fields, *(key.name for key in asked if not attribute_at(key.path))]
        self.warnings = _warnings(search, unknown)
        # A level that the path names is not described again, and one below the results' cannot be.
        described = self.levels[bool(resource.study) + bool(resource.series) :]
        available = [each for each in ATTRIBUTES.values() if each.level in self.levels]
        usual = [each for each in available if each.usual and each.level in described]
        always = {key.path[0] for key in asked if attribute_at(key.path)} | {STUDY_UID, SERIES_UID}
        always |= {each.tag for each in usual if each.level == "study" or each.tag in _EVEN_IF_EMPTY}
        present = {each.tag for each in (available if search.all_fields else usual)}
        present |= {_ZONE, _AVAILABILITY, _RETRIEVE_URL}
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
        shown = {tag: attribute for tag, attribute in dataset.items() if tag in self._shown}
        return {f"{_CHARACTER_SET:08X}": {"vr": "CS", "Value": ["ISO_IR 192"]}} | self._empty | shown


def _named(names: Sequence[str]) -> str:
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
        texts.append(f"These parameters are not supported, and have been ignored: {_named(search.ignored)}")
    return texts + ([f"The source cannot return these attributes: {_named(unknown)}"] if unknown else [])
