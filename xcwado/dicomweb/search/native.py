"""Converting a search result between the JSON Model (PS3.18 F.2) and the Native DICOM Model (PS3.19 A.1)."""

import math
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from xcwado.batching import XmlFeeder
from xcwado.dicom.dataset.values import NAME_GROUPS
from xcwado.dicom.dataset.xml_model import (
    ATTRIBUTE_END,
    DOCUMENT_START,
    LONGEST_CREATOR,
    NAME_COMPONENTS,
    attribute_opening,
    person_name,
)
from xcwado.dicom.encoding import NUMBER_FORMATS
from xcwado.dicom.tags import is_private_creator
from xcwado.text import escaped

_NUMERIC = frozenset({"DS", "IS", *NUMBER_FORMATS})


def to_xml(dataset: dict[str, Any]) -> bytes:
    return "".join([DOCUMENT_START, *_attributes(dataset), "</NativeDicomModel>\n"]).encode()


def _attributes(dataset: dict[str, Any]) -> Iterator[str]:
    creators: dict[int, str] = {}
    for key, attribute in sorted(dataset.items()):
        tag, vr, values = int(key, 16), attribute["vr"], attribute.get("Value", ())
        if is_private_creator(tag) and values:
            creators[tag] = escaped(str(values[0])[:LONGEST_CREATOR])
        yield attribute_opening(tag, vr, creators)
        for number, value in enumerate(values, 1):
            if vr == "SQ":
                yield from (f'<Item number="{number}">', *_attributes(value or {}), "</Item>")
            elif vr == "PN":
                if isinstance(value, dict):
                    value = "=".join(str(value.get(group) or "") for group in NAME_GROUPS)
                yield f'<PersonName number="{number}">{person_name(str(value or ""))}</PersonName>'
            else:
                yield f'<Value number="{number}">{escaped("" if value is None else str(value))}</Value>'
        if "BulkDataURI" in attribute:
            yield f'<BulkData uri="{escaped(str(attribute["BulkDataURI"]))}"/>'
        elif "InlineBinary" in attribute:
            yield f"<InlineBinary>{escaped(str(attribute['InlineBinary']))}</InlineBinary>"
        yield ATTRIBUTE_END


def from_xml(document: bytes) -> dict[str, Any]:
    """Parse one NativeDicomModel document. Raises ValueError if malformed, or RecursionError if too deep."""
    tree, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda name, attributes: tree.start(name.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda name: tree.end(name.rpartition(":")[2])
    parser.CharacterDataHandler = tree.data
    parser.StartDoctypeDeclHandler = _refuse_doctype
    try:
        XmlFeeder(parser).feed(document, last=True)
    except expat.ExpatError:
        raise ValueError("not XML") from None
    root = tree.close()
    if root.tag != "NativeDicomModel":
        raise ValueError("not the Native DICOM Model")
    return _dataset(root)


def _refuse_doctype(*_: object) -> None:
    raise ValueError("it could declare entities")


def _dataset(parent: Element) -> dict[str, Any]:
    dataset: dict[str, Any] = {}
    blocks: dict[tuple[int, str], int] = {}
    for element in parent.iterfind("DicomAttribute"):
        tag, vr = int(element.get("tag", ""), 16), element.get("vr", "UN")
        values = [_value(child, vr) for child in element if child.tag in ("Item", "PersonName", "Value")]
        if (creator := element.get("privateCreator")) and tag & 0x1FF00 == 0x10000:
            if (tag >> 16, creator) not in blocks:
                continue  # a private attribute whose creator has no block has no tag in JSON
            tag |= blocks[tag >> 16, creator] << 8
        elif is_private_creator(tag) and values:
            blocks[tag >> 16, str(values[0])] = tag & 0xFF
        dataset[f"{tag:08X}"] = attribute = {"vr": vr, "Value": values} if values else {"vr": vr}
        if (link := element.find("BulkData")) is not None:
            attribute["BulkDataURI"] = link.get("uri", "")
        elif binary := element.findtext("InlineBinary"):
            attribute["InlineBinary"] = binary
    return dataset


def _name_group(group: Element) -> str:
    return "^".join([group.findtext(part, "") for part in NAME_COMPONENTS]).rstrip("^")


def _value(element: Element, vr: str) -> Any:
    if element.tag == "Item":
        return _dataset(element)
    if element.tag == "PersonName":
        groups = {group.tag: _name_group(group) for group in element if group.tag in NAME_GROUPS}
        return {group: text for group, text in groups.items() if text} or None
    text = element.text
    if not text or vr not in _NUMERIC:
        return text or None
    try:
        number = int(text) if text.strip().lstrip("+-").isdigit() else float(text)
    except ValueError:
        return text
    return number if isinstance(number, int) or math.isfinite(number) else text
