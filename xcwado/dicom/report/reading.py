"""Reading the attributes of a report from its file, as text. It blocks, and may raise DamagedFile.

A report is held in memory while it is written: an item's coordinates are stored after its children, and a
reference may lead to any other item. `memory_to_read` says beforehand how much that takes.
"""

import re
from collections.abc import Generator, Iterator

from pydicom.config import IGNORE
from pydicom.uid import UID

from xcwado.dicom import tags
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.values import texts, usable_vr
from xcwado.dicom.encoding import BINARY_VRS, ITEM, ITEM_END, UNDEFINED

VALUE_TYPE, DOCUMENT_TITLE = 0x0040A040, 0x00420010
COMPLETION, VERIFICATION, PRELIMINARY = 0x0040A491, 0x0040A493, 0x0040A496

# The top-level attributes that are shown above the content, in this order.
HEADER_TAGS = (
    *(tags.PATIENT_NAME, tags.PATIENT_ID, tags.ISSUER, tags.BIRTH_DATE, tags.SEX),
    *(tags.STUDY_DATE, tags.STUDY_TIME, tags.STUDY_DESCRIPTION, tags.ACCESSION_NUMBER),
    *(tags.REFERRING_PHYSICIAN, tags.CONTENT_DATE, tags.CONTENT_TIME, tags.UTC_OFFSET),
    0x0040A492,  # Completion Flag Description
    0x0040A073,  # Verifying Observer Sequence
    0x0040A078,  # Author Observer Sequence
    0x0040A07A,  # Participant Sequence
    0x0040A07C,  # Custodial Organization Sequence
    0x0040A370,  # Referenced Request Sequence
    0x0040A360,  # Predecessor Documents Sequence
    0x00080080,  # Institution Name
    *(tags.MANUFACTURER, tags.SOP_CLASS, tags.STUDY, tags.SOP_INSTANCE),
)
_OF_THE_ROOT = (
    *(VALUE_TYPE, tags.TITLE, tags.CONTENT),
    0x0040A032,  # Observation DateTime
    0x0040A050,  # Continuity Of Content
    0x0040A171,  # Observation UID
    0x0040A504,  # Content Template Sequence
    # The root must be a CONTAINER, but if it has a value, that is shown.
    *range(0x0040A120, 0x0040A125),  # DateTime, Date, Time, Person Name and UID
    0x0040A160,  # Text Value
    0x0040A168,  # Concept Code Sequence
    0x0040A300,  # Measured Value Sequence
)
_WANTED = frozenset({*HEADER_TAGS, *_OF_THE_ROOT, COMPLETION, VERIFICATION, PRELIMINARY, DOCUMENT_TITLE})
_ADDRESSES = (tags.RETRIEVE_URL, tags.RETRIEVE_AE_TITLE)  # a reply never gives a source's address
_REPORT_CLASSES = b"1.2.840.10008.5.1.4.1.1.88."

_BYTES_PER_ELEMENT = 400
_BYTES_PER_LEVEL = 64  # for the position of an item, and the label of a nested attribute
_BYTES_PER_BYTE = 40  # a value may be many short numbers
_BYTES_TO_ESCAPE = 80  # for each byte of the one value that is being written
_DATE_TIME = re.compile(r"([0-9]{4})([0-9]{2})([0-9]{2})(.*)\Z", re.DOTALL)
_TIME = re.compile(r"([0-9]{2})([0-9]{2})([0-9]{2}(?:\.[0-9]+)?)?([+-][0-9]{4})?\Z")


class ReportAttributes:
    """The attributes of a data set or of a sequence item that have a value, by tag.

    Each `take` method removes what it returns, so whatever is left at the end has not been shown yet.
    """

    __slots__ = ("sequences", "values")

    def __init__(self) -> None:
        self.values: dict[int, list[str]] = {}
        self.sequences: dict[int, list[ReportAttributes]] = {}

    def take(self, tag: int, separator: str = ", ") -> str:
        return separator.join(self.values.pop(tag, ()))

    def take_items(self, tag: int) -> list["ReportAttributes"]:
        return self.sequences.pop(tag, [])

    def first_item(self, tag: int) -> "ReportAttributes":
        """The first item of a sequence, which stays in its place; or an empty one."""
        return next(iter(self.sequences.get(tag, ())), None) or ReportAttributes()


def is_report(data: DataSet) -> bool:
    """Whether the instance is of a class of structured report, or else has a content tree."""
    walk = DataSetWalk(data)
    for tag, _, value, _, _, _ in walk:
        if tag == tags.SOP_CLASS and not walk.path and (value or b"").startswith(_REPORT_CLASSES):
            return True
        if tag == tags.CONTENT and not walk.path:
            return True
    return False


def _wanted_elements(walk: DataSetWalk) -> Iterator[Element]:
    inside = False  # a wanted sequence
    for element in walk:
        if element.vr and not walk.path:
            inside = element.tag in _WANTED
        if inside and element.tag not in _ADDRESSES:
            yield element


def _is_binary(element: Element) -> bool:
    return element.vr in BINARY_VRS or element.length == UNDEFINED


def memory_to_read(data: DataSet) -> int:
    """The peak bytes of reading and writing the report. Finding that reads it through, and keeps nothing."""
    walk, size, longest = DataSetWalk(data), 0, 0
    for element in _wanted_elements(walk):
        size += _BYTES_PER_ELEMENT + _BYTES_PER_LEVEL * (len(walk.path) // 2)
        if not _is_binary(element):
            size, longest = size + _BYTES_PER_BYTE * element.length, max(longest, element.length)
    return size + _BYTES_TO_ESCAPE * longest


def read_attributes(data: DataSet, memory: int) -> Generator[MemoryClaim, None, ReportAttributes]:
    """The attributes that a rendering shows, for `yield from`. `memory` is from `memory_to_read`.

    An attribute that is stored twice keeps the values of both.
    """
    reading = MemoryClaim(memory, reading=True)
    yield reading
    walk, open_items = DataSetWalk(data), [ReportAttributes()]
    for element in _wanted_elements(walk):
        if element.tag == ITEM:
            item = ReportAttributes()
            open_items[-1].sequences.setdefault(walk.path[-2], []).append(item)
            open_items.append(item)
            yield reading
        elif element.tag == ITEM_END:
            open_items.pop()
        elif element.length and (values := _values(data, element, walk.character_set)):
            open_items[-1].values.setdefault(element.tag, []).extend(values)
    yield MemoryClaim(memory)
    return open_items[0]


def _values(data: DataSet, element: Element, character_set: bytes) -> list[str]:
    if not _is_binary(element):
        value = b"".join(data.pieces(element)) if element.value is None else element.value
        if (vr := usable_vr(element.vr, value)) != "UN":
            return [_spelt(vr, text) for text in texts(vr, value, character_set)]
    return ["(binary data, which is not shown)"]


def _spelt(vr: str, text: str) -> str:
    """A value as people write it. One that is malformed stays as it is."""
    if vr == "PN":
        return " = ".join(filter(None, map(_person, text.split("="))))
    if vr in ("DA", "DT") and (date := _DATE_TIME.match(text)):
        return f"{date[1]}-{date[2]}-{date[3]} {_spelt('TM', date[4])}".rstrip()
    if vr == "TM" and (time := _TIME.match(text)):
        return f"{':'.join(filter(None, time.groups()[:3]))} {time[4] or ''}".rstrip()
    if vr == "UI" and (name := UID(text, IGNORE).name) != text.strip():
        return f"{name} ({text})"
    return text


def _person(group: str) -> str:
    family, given, middle, prefix, suffix = [*group.split("^", 4), "", "", "", ""][:5]
    return ", ".join(filter(None, (family, " ".join(filter(None, (prefix, given, middle))), suffix)))
