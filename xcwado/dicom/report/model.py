"""A report as it is shown. Every text here is unescaped, and may come from the file."""

from collections.abc import Sequence
from typing import NamedTuple


class CodedEntry(NamedTuple):
    """A coded concept (PS3.3 8.8). Any of its fields may be empty."""

    meaning: str = ""
    value: str = ""
    scheme: str = ""

    @property
    def identifier(self) -> str:
        """The value and the scheme in brackets, or "" if there is neither."""
        words = ", ".join(filter(None, (self.value, self.scheme)))
        return words and f"[{words}]"

    def __str__(self) -> str:
        return " ".join(filter(None, (self.meaning, self.identifier)))


class LabelledText(NamedTuple):
    """An attribute of a report or of a content item, under its name."""

    label: str
    text: str


class ReportFlag(NamedTuple):
    """One of the flags that say how far a report can be relied on."""

    label: str
    text: str
    caution: bool  # the report is not known to be final, complete or verified


class ReportItem(NamedTuple):
    """One content item, without its children."""

    position: str  # such as "1.2.1", by which other items refer to it (PS3.3 C.17.3.2.5)
    relationship: str  # to its parent
    value_type: str
    name: CodedEntry
    value: str
    code: CodedEntry  # the value of a CODE, or the units of a NUM
    details: Sequence[LabelledText]  # all its other attributes
    target: str = ""  # the position that a by-reference relationship leads to, if there is an item there

    @property
    def depth(self) -> int:
        """How many items it lies within."""
        return self.position.count(".")


class ReadableReport(NamedTuple):
    """A whole report, ready to be written."""

    title: str
    flags: Sequence[ReportFlag]
    header: Sequence[LabelledText]  # the patient, the study and the authors
    items: Sequence[ReportItem]  # in the order of the document, so that each follows its parent
    notice: str = ""  # what the reader must know about this rendering
