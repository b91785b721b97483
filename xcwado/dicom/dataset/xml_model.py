"""A data set in the Native DICOM Model (PS3.19 A.1)."""

from base64 import b64encode
from collections.abc import Iterator
from functools import lru_cache

from xcwado.dicom.dataset.reader import DataSet, DataSetWalk, Element
from xcwado.dicom.dataset.source import PIECE
from xcwado.dicom.dataset.values import NAME_GROUPS, UTF_8, bulk_path, is_bulk, texts, usable_vr
from xcwado.dicom.encoding import BINARY_VRS, ITEM, ITEM_END
from xcwado.dicom.tags import CHARACTER_SET, is_private_creator, keyword_of
from xcwado.text import escaped

DOCUMENT_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
)
ATTRIBUTE_END = "</DicomAttribute>"
NAME_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
LONGEST_CREATOR = 64  # as for any LO; it is repeated in each attribute of its block
_MOST_CREATORS = 256


def person_name(text: str) -> str:
    """The content of a PersonName element, for one PN value."""
    output = []
    for key, group in zip(NAME_GROUPS, text.split("=", 2), strict=False):
        components = zip(NAME_COMPONENTS, group.split("^", 4), strict=False)
        if inside := "".join(f"<{name}>{escaped(part)}</{name}>" for name, part in components if part):
            output.append(f"<{key}>{inside}</{key}>")
    return "".join(output)


def _content(vr: str, value: bytes, character_set: bytes) -> str:
    if vr in BINARY_VRS:
        return f"<InlineBinary>{b64encode(value).decode()}</InlineBinary>" if value else ""
    name, spell = ("PersonName", person_name) if vr == "PN" else ("Value", escaped)
    values = enumerate(texts(vr, value, character_set), 1)
    return "".join([f'<{name} number="{number}">{spell(text)}</{name}>' for number, text in values])


@lru_cache(maxsize=4096)
def _public_opening(tag: int, vr: str) -> str:
    keyword = keyword_of(tag)
    return f'<DicomAttribute tag="{tag:08X}" vr="{vr}"' + (f' keyword="{keyword}">' if keyword else ">")


def attribute_opening(tag: int, vr: str, creators: dict[int, str]) -> str:
    """The start tag of a DicomAttribute. `creators` has the escaped private creators of the data set, by tag.

    A private tag is written gggg00ee, with its creator in place of its block (table A.1.5-2).
    """
    if tag & 0x10000 and (creator := creators.get(tag & 0xFFFF0000 | tag >> 8 & 0xFF)):
        return f'<DicomAttribute tag="{tag & 0xFFFF00FF:08X}" vr="{vr}" privateCreator="{creator}">'
    return _public_opening(tag, vr)


def _attribute(
    data: DataSet, walk: DataSetWalk, element: Element, path: str, creators: dict[int, str]
) -> str:
    tag, vr, value, _, _, _ = element
    if is_bulk(element):
        link = f'<BulkData uri="{bulk_path(path, walk.path, tag)}"/>' if path else ""
        return attribute_opening(tag, vr, creators) + link + ATTRIBUTE_END
    if tag == CHARACTER_SET:
        vr, value = "CS", UTF_8
    elif value is None:
        value = b"".join(data.pieces(element))
    elif is_private_creator(tag):
        if len(creators) >= _MOST_CREATORS:
            creators.clear()
        creators[tag] = escaped("\\".join(texts("LO", value, walk.character_set))[:LONGEST_CREATOR])
    vr = usable_vr(vr, value)
    return attribute_opening(tag, vr, creators) + _content(vr, value, walk.character_set) + ATTRIBUTE_END


def write_xml(data: DataSet, instance_path: str) -> Iterator[bytes]:
    """Yield one document in pieces. Without an `instance_path` to link to, bulk data is shown as empty."""
    walk = DataSetWalk(data)
    output, size = [DOCUMENT_START], 0
    creators: list[dict[int, str]] = [{}]  # for each data set that is open
    for element in walk:
        if element.vr == "SQ":
            text = attribute_opening(element.tag, "SQ", creators[-1])
        elif element.vr:
            text = _attribute(data, walk, element, instance_path, creators[-1])
        elif element.tag == ITEM:
            text = f'<Item number="{walk.path[-1]}">'
            creators.append({})
        elif element.tag == ITEM_END:
            text = "</Item>"
            creators.pop()
        else:
            text = ATTRIBUTE_END
        output.append(text)
        size += len(text)
        if size > PIECE:
            yield "".join(output).encode()
            output, size = [], 0
    yield "".join([*output, "</NativeDicomModel>\n"]).encode()
