"""A data set in the DICOM JSON Model (PS3.18 F.2)."""

import re
from base64 import b64encode
from collections.abc import Iterator
from json.encoder import encode_basestring as quoted

from xcwado.dicom.dataset.dictionary import BINARY_VRS, NUMBER_FORMATS
from xcwado.dicom.dataset.reader import CHARACTER_SET, ITEM, ITEM_END, DataSet, DataSetWalk
from xcwado.dicom.dataset.values import NAME_GROUPS, UTF_8, bulk_path, decimal, is_bulk, texts, usable_vr
from xcwado.dicom.elements import PIXEL_TAGS

_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?\Z")
_WITH_COMMAS = re.compile(r"[0-9 .eE+-]*+,[0-9 ,.eE+-]*+\Z")
_EXACT = 2**53  # the integers that every JSON parser keeps
_BATCH = 256
_MOST_REMEMBERED = 4096
_LONGEST_REMEMBERED = 128


def _decimal(text: str) -> str:
    if _JSON_NUMBER.match(text):
        return text
    if (number := decimal(text)) is None:
        return quoted(text) if _WITH_COMMAS.match(text) else "null"
    return repr(int(number) if number.is_integer() and abs(number) < _EXACT else number)


def _integer(text: str) -> str:
    """In an integer a comma may as well part thousands, so it is left to the reader."""
    return quoted(text) if _WITH_COMMAS.match(text) else _decimal(text)


def _number(text: str) -> str:
    exact = text[-1].isdigit() and (not text.lstrip("-").isdigit() or abs(int(text)) <= _EXACT)
    return text if exact else f'"{text}"'


def _name(text: str) -> str:
    groups = zip(NAME_GROUPS, text.split("=", 2), strict=False)
    members = ",".join(f'"{key}":{quoted(group)}' for key, group in groups if group)
    return f"{{{members}}}" if members else "null"


def _string(text: str) -> str:
    return quoted(text) if text else "null"


_SPELLINGS = {"DS": _decimal, "IS": _integer, "PN": _name, **dict.fromkeys(NUMBER_FORMATS, _number)}


def attribute_json(tag: int, vr: str, value: bytes, character_set: bytes) -> str:
    if tag == CHARACTER_SET:
        vr, value = "CS", UTF_8
    vr = usable_vr(vr, value)
    if vr in BINARY_VRS:
        content = f',"InlineBinary":"{b64encode(value).decode()}"' if value else ""
    else:
        values = ",".join(map(_SPELLINGS.get(vr, _string), texts(vr, value, character_set)))
        content = f',"Value":[{values}]' if values else ""
    return f'"{tag:08X}":{{"vr":"{vr}"{content}}}'


class JsonWriter:
    """Remembers short attributes, since the instances of one reply share most of theirs."""

    def __init__(self) -> None:
        self._remembered: dict[tuple[int, str, bytes, bytes], str] = {}

    def write(self, data: DataSet, instance_path: str) -> Iterator[bytes]:
        """One object. With no `instance_path` there can be no links, and bulk data is shown as empty."""
        walk, remembered = DataSetWalk(data), self._remembered
        output = ["{"]
        comma = ""  # before the next attribute
        no_items = False  # a sequence has just begun
        for element in walk:
            tag, vr, value, _, _, _ = element
            if len(output) > _BATCH:
                yield "".join(output).encode()
                output = []
            if not vr:
                if tag == ITEM:
                    output.append(',"Value":[{' if no_items else ",{")
                else:
                    output.append("}" if tag == ITEM_END or no_items else "]}")
                comma, no_items = "" if tag == ITEM else ",", False
                continue
            if vr == "SQ":
                text, no_items = f'"{tag:08X}":{{"vr":"SQ"', True
            elif value is not None and tag not in PIXEL_TAGS:
                key = (tag, vr, value, walk.character_set)
                if not (text := remembered.get(key, "")):
                    text = attribute_json(*key)
                    if len(remembered) >= _MOST_REMEMBERED:
                        remembered.clear()
                    if len(value) <= _LONGEST_REMEMBERED:
                        remembered[key] = text
            elif is_bulk(element):
                link = f',"BulkDataURI":"{bulk_path(instance_path, walk.path, tag)}"' if instance_path else ""
                text = f'"{tag:08X}":{{"vr":"{vr}"{link}}}'
            else:
                output += (comma, attribute_json(tag, vr, b"".join(data.pieces(element)), walk.character_set))
                yield "".join(output).encode()
                output, comma = [], ","
                continue
            output += (comma, text)
            comma = ","
        yield "".join([*output, "}"]).encode()
