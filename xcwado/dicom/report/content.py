"""Making a ReadableReport from a report's attributes (PS3.3 C.17.2, C.17.3 and C.18). No I/O.

The name and the value of each content item are taken from its attributes. All that is left becomes its
details, so an unknown value type, a private attribute or a surplus item is still shown.
"""

from collections.abc import Iterator
from functools import lru_cache

from pydicom.datadict import dictionary_description

from xcwado.dicom import tags
from xcwado.dicom.report.model import CodedEntry, LabelledText, ReadableReport, ReportFlag, ReportItem
from xcwado.dicom.report.reading import (
    COMPLETION,
    DOCUMENT_TITLE,
    HEADER_TAGS,
    PRELIMINARY,
    VALUE_TYPE,
    VERIFICATION,
    ReportAttributes,
)

_SCHEME, _MEANING = 0x00080102, 0x00080104
_CODE_VALUES = (tags.CODE_VALUE, 0x00080119, 0x00080120)  # short, long and URN
_UNITS, _CONTINUITY, _CONCEPT_CODE = 0x004008EA, 0x0040A050, 0x0040A168
_MEASURED_VALUE, _QUALIFIER, _NUMBER = 0x0040A300, 0x0040A301, 0x0040A30A
_REFERENCED_ITEM, _GRAPHIC_DATA, _GRAPHIC_TYPE = 0x0040DB73, 0x00700022, 0x00700023
# The value types whose value is one attribute.
_VALUE_TAGS = {
    "TEXT": 0x0040A160,
    "DATETIME": 0x0040A120,
    "DATE": 0x0040A121,
    "TIME": 0x0040A122,
    "PNAME": 0x0040A123,
    "UIDREF": 0x0040A124,
    "TCOORD": 0x0040A130,
}
_DIMENSIONS = {"SCOORD": 2, "SCOORD3D": 3}
# Each flag, with the one value that calls for no caution.
_FLAGS = (
    (PRELIMINARY, "State", "FINAL"),
    (COMPLETION, "Completion", "COMPLETE"),
    (VERIFICATION, "Verification", "VERIFIED"),
)
_NOT_STATED = "NOT STATED"
_LONGEST_QUOTE = 80  # of the item that a reference leads to, since any number may lead to one


def report_from(attributes: ReportAttributes) -> ReadableReport:
    """The rendering of a structured report or a key object selection. It uses up `attributes`."""
    flags, header = _flags(attributes), _header(attributes)
    items = _with_references(list(_items(attributes)))
    root, *others = items
    notice = "" if others or root.value or any(root.code) else "This report has no content."
    return ReadableReport(root.name.meaning or "Report", flags, header, items, notice)


def cover_page(attributes: ReportAttributes, media_type: str) -> ReadableReport:
    """A page that says what an encapsulated document is, and how to get it. It uses up `attributes`."""
    title = attributes.take(DOCUMENT_TITLE) or _take_code(attributes.first_item(tags.TITLE)).meaning
    flags = [flag for flag in _flags(attributes) if flag.text != _NOT_STATED]
    notice = f"This page is not the document. To get that, add accept={media_type} to the query of this URL."
    return ReadableReport(title or "Document", flags, _header(attributes), (), notice)


def _flags(attributes: ReportAttributes) -> list[ReportFlag]:
    """Preliminary Flag is optional, and a key object selection has no flags."""
    is_selection = tags.KEY_OBJECT_SELECTION in "".join(attributes.values.get(tags.SOP_CLASS, ()))
    flags = []
    for tag, label, settled in _FLAGS:
        if (text := attributes.take(tag)) or not (is_selection or tag == PRELIMINARY):
            flags.append(ReportFlag(label, text or _NOT_STATED, text != settled))
    return flags


def _header(attributes: ReportAttributes) -> list[LabelledText]:
    header = ReportAttributes()
    header.values = {tag: attributes.values.pop(tag) for tag in HEADER_TAGS if tag in attributes.values}
    header.sequences = {tag: attributes.take_items(tag) for tag in HEADER_TAGS}
    return list(_details(header))


def _items(root: ReportAttributes) -> Iterator[ReportItem]:
    waiting = [("1", root)]
    while waiting:
        position, attributes = waiting.pop()
        children = list(enumerate(attributes.take_items(tags.CONTENT), 1))
        waiting += [(f"{position}.{number}", child) for number, child in reversed(children)]
        relationship, value_type = attributes.take(tags.RELATIONSHIP_TYPE), attributes.take(VALUE_TYPE)
        name = _take_code(attributes.first_item(tags.TITLE))
        target = "" if value_type else attributes.take(_REFERENCED_ITEM, ".")
        value, code = _take_value(attributes, value_type)
        details = tuple(_details(attributes))
        yield ReportItem(position, relationship, value_type, name, value, code, details, target)


def _take_value(item: ReportAttributes, value_type: str) -> tuple[str, CodedEntry]:
    if value_type == "CODE":
        return "", _take_code(item.first_item(_CONCEPT_CODE))
    if value_type == "NUM":
        measured = item.first_item(_MEASURED_VALUE)
        if number := measured.take(_NUMBER):
            return number, _take_code(measured.first_item(_UNITS))
        return f"(no number) {_take_code(item.first_item(_QUALIFIER))}".rstrip(), CodedEntry()
    return _take_text(item, value_type), CodedEntry()


def _take_text(item: ReportAttributes, value_type: str) -> str:
    if value_type in _VALUE_TAGS:
        return item.take(_VALUE_TAGS[value_type])
    if value_type in ("COMPOSITE", "IMAGE", "WAVEFORM"):
        reference = item.first_item(tags.SOP_SEQUENCE)
        return f"{reference.take(tags.REFERENCED_CLASS)} {reference.take(tags.REFERENCED_INSTANCE)}".strip()
    if size := _DIMENSIONS.get(value_type):
        numbers = item.values.pop(_GRAPHIC_DATA, [])
        points = (f"({', '.join(numbers[at : at + size])})" for at in range(0, len(numbers), size))
        return " ".join([item.take(_GRAPHIC_TYPE), *points]).strip()
    if value_type == "CONTAINER" and item.values.get(_CONTINUITY) == ["SEPARATE"]:
        item.take(_CONTINUITY)  # that is how all items are shown
    return ""


def _take_code(item: ReportAttributes) -> CodedEntry:
    value = next(filter(None, map(item.take, _CODE_VALUES)), "")
    return CodedEntry(item.take(_MEANING), value, item.take(_SCHEME))


def _details(attributes: ReportAttributes) -> Iterator[LabelledText]:
    """Every value at any depth, labelled with the sequences that it is in."""
    waiting = [("", attributes)]
    while waiting:
        label, item = waiting.pop()
        if label and _MEANING in item.values:
            yield LabelledText(label, str(_take_code(item)))
        prefix = label and f"{label} > "
        for tag, values in item.values.items():
            yield LabelledText(prefix + _name_of(tag), ", ".join(values))
        for tag, items in reversed(item.sequences.items()):
            name = prefix + _name_of(tag).removesuffix(" Sequence")
            numbered = [(f"{name} {n}" if len(items) > 1 else name, each) for n, each in enumerate(items, 1)]
            waiting += reversed(numbered)


@lru_cache(maxsize=1024)
def _name_of(tag: int) -> str:
    return dictionary_description(tag) if tags.keyword_of(tag) else f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


def _with_references(items: list[ReportItem]) -> list[ReportItem]:
    """Give each by-reference relationship a value that says where it leads. None is followed further."""
    targets = {item.target for item in items}
    quotes = {item.position: _quote(item) for item in items if item.position in targets}

    def resolved(item: ReportItem) -> ReportItem:
        if item.target in quotes:
            return item._replace(value=f"see item {item.target}{quotes[item.target]}")
        return item._replace(value=f"see item {item.target}, which this report does not have", target="")

    return [resolved(item) if item.target else item for item in items]


def _quote(item: ReportItem) -> str:
    """The name of an item, in parentheses. Its value is left out, since a part of one could mislead."""
    name = item.name.meaning or item.value_type
    return name and f" ({name if len(name) <= _LONGEST_QUOTE else name[:_LONGEST_QUOTE] + '...'})"
