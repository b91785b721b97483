"""The names of a search's parameters: attributes, misspelt attributes, and others.

PS3.18 8.3 has a server ignore a parameter that it does not support. But to ignore a key would widen the
search, perhaps to other patients, so only a name that cannot be meant as an attribute is ignored.
"""

import re
from collections.abc import Iterable

from xcwado.dicom.attributes import TAGS
from xcwado.dicom.tags import HEX_TAG

_STEP = r"(?:[0-9A-Fa-f]{8}|[A-Za-z][A-Za-z0-9_-]{0,63})"
NAME = re.compile(rf"{_STEP}(?:\.{_STEP}){{0,7}}\Z")  # a dotted path, which is also safe to show

_KEYWORD = re.compile(r"[A-Z][A-Za-z0-9]*\Z")  # PS3.18 8.3.1
_ODD_KEYWORDS = ("dBdt", "RetrieveURI")  # of PS3.6, though they look misspelt
_NOT_ALPHANUMERIC = re.compile(r"[^a-z0-9]")
_LIKE_A_TAG = re.compile(r"0?x?[0-9][0-9a-f]{5,8}\Z")
_PLAIN = re.compile(r"[A-Za-z0-9_.-]{1,64}\Z")
_ODD_NAME = "(an odd name)"
_STEM_LETTERS = 5
_STEMS = frozenset(keyword[:_STEM_LETTERS] for keyword in TAGS)
_LONGEST_KEYWORD = 64
_SHORTEST_COMPARED = 7  # shorter words are too often alike by chance
_MOST_NAMED = 10


def _without_one_letter(word: str) -> set[str]:
    """The word, and each way of dropping a letter. Two words that are one slip apart share one of these."""
    if not _SHORTEST_COMPARED <= len(word) <= _LONGEST_KEYWORD:
        return set()
    return {word[:at] + word[at + 1 :] for at in range(len(word) + 1)}


_NEAR_KEYWORDS = frozenset(near for keyword in TAGS for near in _without_one_letter(keyword))


def _is_near_keyword(word: str) -> bool:
    return not _NEAR_KEYWORDS.isdisjoint(_without_one_letter(word))


def path_of(name: str) -> tuple[int, ...]:
    """The tags of a dotted name. Empty if it has a keyword that `dicom.attributes` lacks."""
    tags = [int(step, 16) if HEX_TAG.match(step) else TAGS.get(step.lower(), -1) for step in name.split(".")]
    return () if -1 in tags else tuple(tags)


def may_be_attribute(name: str) -> bool:
    """Whether a name has the form of a keyword or a tag, or resembles a known one in any spelling."""
    first = re.split(r"[.\[]", name.strip(), maxsplit=1)[0]
    letters = _NOT_ALPHANUMERIC.sub("", name.lower())
    return bool(
        _KEYWORD.match(first)
        or first in _ODD_KEYWORDS
        or HEX_TAG.match(first)
        or _LIKE_A_TAG.match(letters)
        or letters[:_STEM_LETTERS] in _STEMS
        or _is_near_keyword(letters)
    )


def is_misspelt(name: str) -> bool:
    """Whether a name that `path_of` does not know is one that no source can know either."""
    return any(
        not _KEYWORD.match(step) or _is_near_keyword(step.lower())
        for step in name.split(".")
        if not path_of(step) and step not in _ODD_KEYWORDS
    )


def shown_name(name: str) -> str:
    """A caller's name for a parameter, or a stand-in if it is not fit for a header or a log."""
    return name if _PLAIN.match(name) else _ODD_NAME


def list_names(names: Iterable[str]) -> str:
    """The first few of these names, each once, for a message."""
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:_MOST_NAMED]) + (" and others" if unique[_MOST_NAMED:] else "")
