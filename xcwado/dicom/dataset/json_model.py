"""A data set in the DICOM JSON Model (PS3.18 F.2): whole, or only the attributes that searches know."""

import contextlib
import json
import re
from base64 import b64encode
from collections.abc import Callable, Iterator, Mapping
from json.encoder import encode_basestring as quoted
from typing import Any

from xcwado.dicom.attributes import VRS, Attribute, attribute_at
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import NAME_GROUPS, UTF_8, bulk_path, decimal, is_bulk, texts, usable_vr
from xcwado.dicom.encoding import BINARY_VRS, ITEM, ITEM_END, NUMBER_FORMATS, UNDEFINED
from xcwado.dicom.tags import CHARACTER_SET, PIXEL_TAGS

_JSON_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?\Z")
_WITH_COMMAS = re.compile(r"[0-9 .eE+-]*+,[0-9 ,.eE+-]*+\Z")
_EXACT = 2**53  # the integers that every JSON parser keeps
_BATCH = 256
_MOST_CACHED = 4096
_LONGEST_CACHED = 128


def _decimal(text: str) -> str:
    if _JSON_NUMBER.match(text):
        return text
    if (number := decimal(text)) is None:
        return quoted(text) if _WITH_COMMAS.match(text) else "null"
    return repr(int(number) if number.is_integer() and abs(number) < _EXACT else number)


def _integer(text: str) -> str:
    """An IS with a comma stays a string, since the comma may be a thousands separator."""
    return quoted(text) if _WITH_COMMAS.match(text) else _decimal(text)


def _number(text: str) -> str:
    """A binary number, as a string if JSON has no such number or a parser might round it."""
    exact = text[-1].isdigit() and (not text.lstrip("-").isdigit() or abs(int(text)) <= _EXACT)
    return text if exact else f'"{text}"'


def _name(text: str) -> str:
    groups = zip(NAME_GROUPS, text.split("=", 2), strict=False)
    members = ",".join(f'"{key}":{quoted(group)}' for key, group in groups if group)
    return f"{{{members}}}" if members else "null"


def _string(text: str) -> str:
    return quoted(text) if text else "null"


_FORMATTERS = {"DS": _decimal, "IS": _integer, "PN": _name, **dict.fromkeys(NUMBER_FORMATS, _number)}


def attribute_json(tag: int, vr: str, value: bytes, character_set: bytes) -> str:
    """One attribute that is not a sequence, as a member of a JSON object: `"tag":{...}`."""
    if tag == CHARACTER_SET:
        vr, value = "CS", UTF_8
    vr = usable_vr(vr, value)
    if vr in BINARY_VRS:
        content = f',"InlineBinary":"{b64encode(value).decode()}"' if value else ""
    else:
        values = ",".join(map(_FORMATTERS.get(vr, _string), texts(vr, value, character_set)))
        content = f',"Value":[{values}]' if values else ""
    return f'"{tag:08X}":{{"vr":"{vr}"{content}}}'


class JsonWriter:
    """A writer of instances as DICOM JSON objects.

    Use one for a whole reply: it caches short attributes, most of which the instances of a reply share.
    """

    def __init__(self) -> None:
        self._cache: dict[tuple[int, str, bytes, bytes], str] = {}

    def write(self, data: DataSet, instance_path: str) -> Iterator[bytes]:
        """Yield one object in pieces. Without an `instance_path` to link to, bulk data is shown as empty."""
        walk, cache = DataSetWalk(data), self._cache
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
                if not (text := cache.get(key, "")):
                    text = attribute_json(*key)
                    if len(cache) >= _MOST_CACHED:
                        cache.clear()
                    if len(value) <= _LONGEST_CACHED:
                        cache[key] = text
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


MOST_ELEMENTS = 4096  # of one sequence and all within it; a longer one is left out, so never shown in part


def json_member(tag: int, value: bytes, character_set: bytes) -> str:
    """`attribute_json` for an attribute that searches know, or "" if it has no value."""
    text = attribute_json(tag, VRS[tag], value, character_set)
    return text if text.endswith("]}") else ""


def excerpt(
    data: DataSet, wanted: Mapping[int, Attribute], most_bytes: int, check: Callable[[], None]
) -> dict[str, Any]:
    """The `wanted` attributes within the first `most_bytes`, as parsed DICOM JSON without the empty ones.

    Of a damaged data set it returns what comes before the damage. `check` is called often, and may raise to
    cancel.
    """
    found: dict[str, Any] = {}
    open_items: list[dict[str, Any]] = []  # within one top-level attribute
    walk, last, size = DataSetWalk(data, vr_of=lambda tag: VRS.get(tag, "UN")), max(wanted), 0
    with contextlib.suppress(DamagedFile):
        for number, (tag, vr, value, at, length, _) in enumerate(walk):
            path = walk.path
            if not number % 1024:
                check()
            if not path:
                if tag > last or (length != UNDEFINED and at + length > most_bytes):
                    break
                open_items, size = [{}], 0
            elif at + length > most_bytes:
                break
            tags = path[::2] + ((tag,) if vr else ())
            if tags[0] not in wanted or not (attribute := attribute_at(tags)):
                continue
            size += 1
            if size > MOST_ELEMENTS or (attribute.vr == "SQ") != (vr in ("SQ", "")):
                continue
            if tag == ITEM:
                del open_items[len(tags) :]
                sequence = open_items[-1].setdefault(f"{tags[-1]:08X}", {"vr": "SQ", "Value": []})
                open_items.append({})
                sequence["Value"].append(open_items[-1])
            elif vr and value:
                open_items[len(tags) - 1] |= json.loads(f"{{{json_member(tag, value, walk.character_set)}}}")
            if not path or (len(path) == 1 and tag != ITEM):  # a top-level attribute has ended
                found |= open_items[0]
    return found
