"""Parsing YAML text to a tree of nodes that know their line numbers.

The tree is built from the parser's events, and not by PyYAML's composer and constructor. So every scalar
stays text, duplicate keys survive to be reported, no tag is acted on, and the size and depth that aliases
would expand to are known, and bounded, before anything walks the tree.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import yaml

from xcwado.config.errors import Invalid, quoted

MAX_DEPTH = 64
MAX_SIZE = 200_000  # nodes, with aliases expanded
_CHARACTERS_PER_NODE = 64  # a long scalar counts as several nodes


@dataclass(frozen=True, eq=False)
class YamlScalar:
    """A single YAML value, as text. It is never converted to a number, a boolean or a date."""

    line: int
    text: str
    plain: bool  # written without quotes

    @property
    def empty(self) -> bool:
        return not self.text.strip() or (self.plain and self.text.lower() in ("~", "null"))


@dataclass(frozen=True, eq=False)
class YamlList:
    """A YAML sequence."""

    line: int
    items: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class YamlMap:
    """A YAML mapping, with its pairs in the order of the file and any duplicate keys kept."""

    line: int
    pairs: tuple[tuple[YamlScalar, "Node"], ...]
    merged: tuple["YamlMap", ...]  # from `<<`; `pairs` override them, and an earlier one a later one


Node = YamlScalar | YamlList | YamlMap

# What word processors and web pages put in place of a space, and what they leave unseen.
_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_UNSEEN = re.compile("[\u00ad\u200b\u200e\u200f\u2060]")
# YAML takes U+0085, U+2028 and U+2029 for line ends and editors do not, so a comment could hide a key.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_TAB_INDENT = re.compile(r"^ *+\t[ \t]*+[^#\n]", re.MULTILINE)

# Causes of a syntax error that show on its line.
_HINTS = tuple(
    (re.compile(pattern), hint)
    for pattern, hint in (
        (r"^(<{7}|={7}|>{7})", "this is a merge conflict marker"),
        ("^```", "remove this Markdown code fence"),
        (r"\[[0-9A-Fa-f]{0,4}:[0-9A-Fa-f:.]{1,45}\]", 'put an IPv6 address in quotes, as in "[::1]:8443"'),
        ("[\u2018-\u201e]", "replace the curly (smart) quotes with straight ones"),
        ("^ *[\u2013\u2014\u2022]", 'begin a list item with a plain "-", not a typographic dash or bullet'),
        (r'"[^"]{0,200}\\', "a backslash is an escape within double quotes; use single quotes"),
        (r"[ \[,]\*\.", 'put a value that begins with "*" in quotes'),
        (r"^ *[\w.]{1,128}:(?!oid:|//)[^\s:]", "put a space after the key's colon"),
        (r"^ *\w{1,128} *=", 'write "key: value", with a colon'),
    )
)


def parse(text: str) -> Node | None:
    """The text's one document, or None if there is none. Raises Invalid, with a line."""
    text = _normalise(text)
    try:
        return _Builder(yaml.parse(text, yaml.SafeLoader)).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n")) from None
    except Invalid:
        raise
    except (ValueError, OverflowError):  # PyYAML's scanner gives such numbers to chr() and int() unchecked
        raise Invalid("not valid YAML: a number in an escape or a directive is out of range") from None


def _normalise(text: str) -> str:
    text = _UNSEEN.sub("", _SPACES.sub(" ", text))
    if found := _CONTROL.search(text):
        character = f"U+{ord(found[0]):04X} {unicodedata.name(found[0], '')}".strip()
        raise Invalid(f"holds a control character ({character})", text.count("\n", 0, found.start()) + 1)
    if found := _TAB_INDENT.search(text):
        # The width of a tab would decide which section a key is in, so it cannot be guessed.
        raise Invalid("indented with a tab; YAML needs spaces", text.count("\n", 0, found.start()) + 1)
    return text.replace("\t", " ")


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str]) -> Invalid:
    """Explain the error without PyYAML's excerpt of the file, which might show a password."""
    found = error.problem_mark.line if error.problem_mark else 0
    began = error.context_mark.line if error.context_mark else found
    context, problem = error.context or "", error.problem or ""
    # These are noticed only on a later line.
    if "simple key" in context:
        suspects, cause = [began], 'expected "key: value"'
    elif "quoted scalar" in context and "escape" not in problem:
        suspects, cause = [began], "a quote opens here and is not closed"
    elif "flow" in context and began != found:
        suspects, cause = [began, found], "a bracket opens here and is not closed, or a comma is missing"
    elif "mapping values" in problem:
        suspects, cause = [found, found - 1], "unexpected colon; check the indentation and the line above"
    elif "block" in context:
        suspects, cause = [found], "check this line's indentation, quotes and brackets"
    else:
        suspects, cause = [found], problem
    for index in suspects:
        line = lines[index].partition(" #")[0] if 0 <= index < len(lines) else ""
        for pattern, hint in _HINTS:
            if not line.startswith("#") and pattern.search(line):
                return Invalid(f"not valid YAML: {hint}", index + 1)
    return Invalid(f"not valid YAML: {cause}", suspects[0] + 1)


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


@dataclass(frozen=True)
class _Anchored:
    node: Node
    size: int
    height: int


class _Builder:
    """A builder of the tree from PyYAML's events, which enforces MAX_DEPTH and MAX_SIZE."""

    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str, _Anchored | None] = {}  # None while the anchored node is still open
        self._size = 0

    def document(self) -> Node | None:
        root = None
        for event in self._events:
            if not isinstance(event, yaml.DocumentStartEvent):
                continue
            node, _ = self._node(next(self._events), 0)
            if isinstance(node, YamlScalar) and node.empty:  # a stray "---"
                continue
            if root is not None:
                raise Invalid('a second YAML document begins here; remove the "---"', _line(event))
            root = node
        return root

    def _node(self, event: yaml.Event, depth: int) -> tuple[Node, int]:
        """Build the node that `event` begins, and measure its height."""
        line = _line(event)
        if isinstance(event, yaml.AliasEvent):
            target = self._follow(str(event.anchor), line)
            self._grow(target.size, depth + target.height, line)
            return target.node, target.height

        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise Invalid('YAML tags are not supported; put a value that begins with "!" in quotes', line)
        if event.anchor:
            self._anchors[event.anchor] = None
        size_before, height = self._size, 0
        node: Node
        if isinstance(event, yaml.ScalarEvent):
            self._grow(1 + len(event.value) // _CHARACTERS_PER_NODE, depth, line)
            node = YamlScalar(line, event.value, plain=not event.style and not event.tag)
        else:
            self._grow(1, depth, line)
            children = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                child, child_height = self._node(inner, depth + 1)
                children.append(child)
                height = max(height, child_height + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = YamlList(line, tuple(children)) if is_list else _map(line, children)
        if event.anchor:
            self._anchors[event.anchor] = _Anchored(node, self._size - size_before, height)
        return node, height

    def _follow(self, anchor: str, line: int) -> _Anchored:
        if anchor not in self._anchors:
            raise Invalid(f"the alias {quoted('*' + anchor)} has no anchor above it", line)
        if (target := self._anchors[anchor]) is None:
            raise Invalid(f"the alias {quoted('*' + anchor)} is inside the value that it refers to", line)
        return target

    def _grow(self, size: int, depth: int, line: int) -> None:
        self._size += size
        if depth > MAX_DEPTH:
            raise Invalid(f"nested more than {MAX_DEPTH} levels deep", line)
        if self._size > MAX_SIZE:
            raise Invalid(f"more than {MAX_SIZE:,} values, counting those that aliases repeat", line)


def _map(line: int, children: list[Node]) -> YamlMap:
    pairs, merged = [], []
    for key, value in zip(children[::2], children[1::2], strict=True):
        if isinstance(key, YamlMap):
            raise Invalid("a key must be text; is this a {{ placeholder }} that was not filled in?", key.line)
        if isinstance(key, YamlList):
            raise Invalid('a key must be text; put a value that begins with "[" in quotes', key.line)
        if key.plain and key.text == "<<":
            for other in value.items if isinstance(value, YamlList) else [value]:
                if not isinstance(other, YamlMap):
                    raise Invalid('"<<" takes an alias of a section, or a list of them', key.line)
                merged.append(other)
        else:
            pairs.append((key, value))
    return YamlMap(line, tuple(pairs), tuple(merged))
