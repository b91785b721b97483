"""Walking a configuration's YAML tree, and collecting every problem on the way.

Reading never stops at a problem. The entry concerned is marked `broken` and reads as None or as empty, and
any check that depends on a broken entry keeps quiet, so that one mistake makes one problem.
"""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import TypeVar

from xcwado.config import keys
from xcwado.config.errors import ConfigProblem, Invalid, quoted
from xcwado.config.yaml_tree import Node, YamlList, YamlMap, YamlScalar
from xcwado.text import printable

T = TypeVar("T")
Section = dict[str, "Entry"]

_MAX_GUESSES = 200  # guessing is slow, and a file with this many problems is not a configuration
_CURLY_QUOTES = tuple("\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb")
_DASHES = tuple("\u2013\u2014\u2022")
_RUN_ON = re.compile(r"[:= ].*", re.DOTALL)
_IDENTIFIER = re.compile(r"(urn:oid:)?[0-9]+\.[0-9.]+")


class ProblemList:
    """A collector of the problems of one file, which drops those that only repeat another."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.misplaced: set[str] = set()  # keys found in a section that does not take them
        self._found: dict[object, tuple[ConfigProblem, Collection[str]]] = {}

    def __len__(self) -> int:
        return len(self._found)

    def add(self, origin: object, line: int | None, key: str, message: str, lacks: Collection[str]) -> None:
        """Record a problem, once for each `origin`. `lacks` is as for `Entry.reject`."""
        # YAML aliases and inherited `tls` keys can reach one node many times, so it is keyed by `origin`.
        self._found.setdefault((origin, message), (ConfigProblem(self.file, line, key, message), lacks))

    def in_order(self) -> list[ConfigProblem]:
        # A key that is missing in one section and misplaced in another is one slip of indentation.
        kept = [problem for problem, lacks in self._found.values() if self.misplaced.isdisjoint(lacks)]
        return sorted(kept, key=lambda problem: (problem.line is None, problem.line))


class Entry:
    """One key of the configuration, whether or not the file has a value there.

    Its methods read it as a value, a list, a section or a table. They never raise: they report to the
    ProblemList and return what they can.
    """

    def __init__(
        self,
        problems: ProblemList,
        node: Node | None,
        key: str = "",
        line: int | None = None,
        parent: "Entry | None" = None,
    ) -> None:
        self._problems = problems
        self._parent = parent
        self.node = node  # None if the file does not have this key
        self.key = key  # dotted, such as "initiating.listen"
        self.line = line
        self.broken = False  # a problem has been reported for it, or for something in it

    @property
    def given(self) -> bool:
        """Whether the file has this key, or may have meant to."""
        return self.node is not None or self.broken

    @property
    def empty(self) -> bool:
        """Whether it has no value: it is absent, blank, null, or an empty list or section."""
        match self.node:
            case YamlScalar():
                return self.node.empty
            case YamlList():
                return not self.node.items
            case YamlMap():
                return not self.node.pairs and not self.node.merged
        return True

    @property
    def blank(self) -> bool:
        """Whether the key is there with nothing after it, not even "[]"."""
        return isinstance(self.node, YamlScalar) and self.node.empty

    @property
    def misplaced(self) -> bool:
        """Whether this top-level key, or something of it, has turned up in another section."""
        return self.key in self._problems.misplaced

    def reject(self, message: str, lacks: Collection[str] = ()) -> None:
        """Report a problem here. `lacks` names the keys whose absence is the problem."""
        origin = self.node or (self._parent and self._parent.node) or self.key
        self._problems.add(origin, self.line, self.key, message, lacks)
        entry: Entry | None = self
        while entry:
            entry.broken, entry = True, entry._parent

    def value(self, parse: Callable[[str], T]) -> T | None:
        """The parsed value; None if there is none, or if it was rejected."""
        if self.empty:
            return None
        if not isinstance(self.node, YamlScalar):
            found = "a list" if isinstance(self.node, YamlList) else "a section"
            self.reject(f"expected one value, but found {found}")
            return None
        try:
            return parse(_text(self.node))
        except Invalid as error:
            self.reject(str(error))
            return None

    def require(self, parse: Callable[[str], T]) -> T | None:
        """As `value`, but None always means that a problem has been reported."""
        if self.empty and not self.broken:
            name = self.key.rpartition(".")[2]
            self.reject("needs a value" if self.node else f'the key "{name}" is required', lacks=[name])
        return self.value(parse)

    def items(self) -> list["Entry"]:
        """The items of a list. A single value is a list of one."""
        if self.empty or self.node is None:
            return []
        nodes = self.node.items if isinstance(self.node, YamlList) else [self.node]
        return [Entry(self._problems, node, self.key, node.line, self) for node in nodes]

    def values(self, parse: Callable[[str], T]) -> tuple[T, ...]:
        """The good values of a list, in order and without repeats."""
        parsed = (item.require(parse) for item in self.items())
        return tuple(dict.fromkeys(value for value in parsed if value is not None))

    def section(self, names: Collection[str]) -> Section:
        """An entry for each of `names`, whether it is present or not. Any other key is a problem."""
        unreadable = not self._is_map() or self.broken
        found: Section = {}
        intended = set()
        for name, entry in self._children(keys.normalise, keys.normalise):
            if name is not None and name in names:
                found[name] = entry
                continue
            intended.add(self._unknown(name, entry, names))
            if entry._is_stray_heading(name):
                unreadable = True
                break
        for name in names:
            if name not in found:
                found[name] = self.absent(name)
                found[name].broken = unreadable or name in intended
        return found

    def absent(self, name: str) -> "Entry":
        """The entry of a key that is not written here."""
        return self._child(name, None, self.line)

    def table(self, parse_key: Callable[[str], str]) -> list[tuple[str | None, "Entry"]]:
        """The entries of a section whose keys the operator chooses. A rejected key is None."""
        self._is_map()
        # Keys of other sections that were indented wrongly. An id may be the same word, if it has a route.
        pairs = (pair for layer in _layers(self.node) for pair in layer.pairs)
        strays = {key.text for key, node in pairs if key.text in keys.ALL and not _has_route(node)}

        def parse(text: str) -> str:
            return text if text in strays else parse_key(text)

        found = []
        for name, entry in self._children(parse, str.strip):
            if name in strays:
                self._unknown(name, entry, ())
                if entry._is_stray_heading(name):
                    break
            # A rejected key with no section under it is a stray line, of which there is no more to say.
            elif name or isinstance(entry.node, YamlMap):
                found.append((name, entry))
        return found

    def _is_stray_heading(self, name: str | None) -> bool:
        """Whether this is a top-level heading indented by mistake, so that the next keys are its own."""
        return name in keys.TOP and self.blank

    def _is_map(self) -> bool:
        if self.empty or isinstance(self.node, YamlMap):
            return True
        found = "a list" if isinstance(self.node, YamlList) else "one value"
        self.reject(f'expected "key: value" lines, with a space after each colon, but found {found}')
        return False

    def _child(self, name: str, node: Node | None, line: int | None) -> "Entry":
        name = printable(name, 140)
        return Entry(self._problems, node, f"{self.key}.{name}" if self.key else name, line, self)

    def _children(
        self, parse_key: Callable[[str], str], label: Callable[[str], str]
    ) -> Iterator[tuple[str | None, "Entry"]]:
        taken: set[str] = set()
        for layer in _layers(self.node):
            seen: dict[str, Entry] = {}
            for key, node in layer.pairs:
                entry = self._child(label(key.text), node, key.line)
                try:
                    name = parse_key(_text(key))
                except Invalid as error:
                    self._child(label(key.text), key, key.line).reject(str(error))
                    yield None, entry
                    continue
                if name in seen:
                    seen[name].broken = True  # what it lacks may be under the duplicate
                    message = f"duplicate key; it is also on line {seen[name].line}"
                    self._child(label(key.text), key, key.line).reject(message)
                elif name not in taken:
                    yield name, entry
                seen.setdefault(name, entry)
            taken.update(seen)

    def _unknown(self, name: str | None, entry: "Entry", names: Collection[str]) -> str | None:
        """Report an unknown key, and return the one of `names` that it was probably meant to be."""
        if name is None:  # reported already
            return keys.nearest(entry.key.rpartition(".")[2], names)
        if _IDENTIFIER.fullmatch(name):
            self._problems.misplaced.update(("communities", "sources"))
            entry.reject('unknown key; an id belongs directly under "communities" or "sources"')
            return None
        # In "{password:secret}" the value is part of the key, and must not be shown.
        word = _RUN_ON.sub("", name)
        if word != name:
            entry = self._child(word, entry.node, entry.line)
        intended, advice = None, ""
        if word in names:
            intended, advice = word, f'; write "{word}: ...", with a colon and a space'
        elif len(self._problems) < _MAX_GUESSES:
            # A key that is exactly right for another section is a slip here only if it is very close.
            other = keys.elsewhere(word)
            if intended := keys.nearest(word, names, 0.85 if other and other[0] == word else 0.65):
                advice = f'; did you mean "{intended}"?'
            elif other:
                self._problems.misplaced.add(other[0])
                advice = f"; {quoted(other[0])} belongs {other[1]}"
        entry.reject(f"unknown key{advice}")
        return intended


def _layers(node: Node | None) -> Iterator[YamlMap]:
    """A map and those merged into it, the strongest first."""
    if isinstance(node, YamlMap):
        yield node
        for merged in node.merged:
            yield from _layers(merged)


def _has_route(node: Node) -> bool:
    names = (keys.normalise(key.text) for layer in _layers(node) for key, _ in layer.pairs)
    return not {"url", "folder"}.isdisjoint(names)


def _text(scalar: YamlScalar) -> str:
    text = scalar.text.strip()
    if "-----BEGIN" in text:
        raise Invalid("expected a file's name or a plain value, but found PEM text")
    if not text.isprintable():
        raise Invalid("holds a line break, or a control or invisible character")
    if text.startswith(_CURLY_QUOTES):
        raise Invalid("is in curly (smart) quotes; replace them with straight ones")
    if text.startswith(_DASHES):
        raise Invalid('begins with a typographic dash or bullet; a list item begins with a plain "-"')
    return text
