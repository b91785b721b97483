"""The attributes of a data set that searches know, in the DICOM JSON Model. Empty ones are left out."""

import contextlib
import json
from collections.abc import Callable, Mapping
from typing import Any

from xcwado.dicom.attributes import VRS, Attribute, attribute_at
from xcwado.dicom.dataset.json_model import attribute_json
from xcwado.dicom.dataset.reader import ITEM, DataSet, DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.flaws import UNDEFINED

MOST_ELEMENTS = 4096  # of one sequence and all within it; a longer one is left out, so never shown in part


def member(tag: int, value: bytes, character_set: bytes) -> str:
    """A name and its value, as they stand in a JSON object, or ""."""
    text = attribute_json(tag, VRS[tag], value, character_set)
    return text if text.endswith("]}") else ""


def excerpt(
    data: DataSet, wanted: Mapping[int, Attribute], most_bytes: int, check: Callable[[], None]
) -> dict[str, Any]:
    """Of a damaged data set, what comes before the damage. `check` is called often, and may raise."""
    found: dict[str, Any] = {}
    around: list[dict[str, Any]] = []  # the items that are open, within one top-level attribute
    walk, last, size = DataSetWalk(data, vr_of=lambda tag: VRS.get(tag, "UN")), max(wanted), 0
    with contextlib.suppress(DamagedFile):
        for number, (tag, vr, value, at, length, _) in enumerate(walk):
            path = walk.path
            if not number % 1024:
                check()
            if not path:
                if tag > last or (length != UNDEFINED and at + length > most_bytes):
                    break
                around, size = [{}], 0
            elif at + length > most_bytes:
                break
            tags = path[::2] + ((tag,) if vr else ())
            if tags[0] not in wanted or not (attribute := attribute_at(tags)):
                continue
            size += 1
            if size > MOST_ELEMENTS or (attribute.vr == "SQ") != (vr in ("SQ", "")):
                continue
            if tag == ITEM:
                del around[len(tags) :]
                sequence = around[-1].setdefault(f"{tags[-1]:08X}", {"vr": "SQ", "Value": []})
                around.append({})
                sequence["Value"].append(around[-1])
            elif vr and value:
                around[len(tags) - 1] |= json.loads(f"{{{member(tag, value, walk.character_set)}}}")
            if not path or (len(path) == 1 and tag != ITEM):  # a top-level attribute has ended
                found |= around[0]
    return found
