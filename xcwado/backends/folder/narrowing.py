"""SQL that passes over most rows which cannot match a search, and never one that can.

Only `matching` decides. This spares it from parsing every row's JSON.
"""

import json
import re
from collections.abc import Iterable

from xcwado.dicom.attributes import TAGS, VRS
from xcwado.dicom.matching import NUMBER_VRS, TEMPORAL_VRS, MatchingKey, key_ranges, normalise_name
from xcwado.dicomweb.search.query import INSTANCE_UID, STUDY_UID

_LITERAL = re.compile(r"[A-Za-z0-9.-]{1,64}")  # the same in JSON and in a LIKE pattern
_MOST_VALUES = 32  # SQLite limits the depth of an expression
_STUDY_DATE, _INSTANCE_NUMBER = TAGS["studydate"], TAGS["instancenumber"]
_COLUMNS = {
    STUDY_UID: "study",
    INSTANCE_UID: "uid",
    TAGS["sopclassuid"]: "sop_class",
    TAGS["availabletransfersyntaxuid"]: "transfer_syntax",
}


class Where:
    """Text from a query only ever becomes one of `values`."""

    def __init__(self) -> None:
        self.text = "1"
        self.values: list[str] = []

    def add(self, condition: str, *values: str) -> None:
        self.text += f" AND ({condition})"
        self.values += values

    def narrow(self, keys: Iterable[MatchingKey], column: str, is_ascii: str = "0") -> None:
        """`column` holds the JSON of the keys' level. Where `is_ascii`, LIKE is enough to ignore case."""
        for key in keys:
            tag, vr = key.path[0], VRS[key.path[-1]]
            if tag in _COLUMNS:
                self.add(f"{_COLUMNS[tag]} IN (SELECT value FROM json_each(?))", json.dumps(key.values))
            elif tag == _INSTANCE_NUMBER:  # the column is empty for one that is oddly written
                numbers = "SELECT CAST(value AS REAL) FROM json_each(?)"
                self.add(f"number IS NULL OR number IN ({numbers})", json.dumps(key.values))
            elif tag == _STUDY_DATE:
                days = key_ranges(key)
                first, last = min(day.first.text for day in days), max(day.last.text for day in days)
                self.add("moment BETWEEN ? AND ?", first, f"{last}~")
            elif vr in TEMPORAL_VRS | NUMBER_VRS or len(key.values) > _MOST_VALUES:
                self.add(f"instr({column}, ?)", f'"{key.path[-1]:08X}"')
            elif vr == "PN":
                tests = " OR ".join([f"{column} LIKE ?"] * len(key.values))
                self.add(
                    f"NOT {is_ascii} OR {tests}", *(f"%{_literal(normalise_name(v))}%" for v in key.values)
                )
            else:
                self.add(" OR ".join([f"instr({column}, ?)"] * len(key.values)), *map(_literal, key.values))


def _literal(value: str) -> str:
    return max(map(str, _LITERAL.findall(value)), key=len, default="")
