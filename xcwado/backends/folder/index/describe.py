"""Collecting the attributes of a file that the index keeps for searches. Blocking.

The walk that checks a file also collects its top-level values, and for most files that is enough. The slow
reader, which enters sequences, is needed once for each series, and for instances that have sequences of their
own, such as reports.
"""

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from xcwado.config.settings import Limits
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS, TAGS
from xcwado.dicom.dataset.json_model import excerpt, json_member
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.values import UTF_8
from xcwado.dicom.elements import MAX_VALUE
from xcwado.dicom.header import Header
from xcwado.dicom.syntaxes import BIG_ENDIAN
from xcwado.dicom.tags import CHARACTER_SET, PATIENT_ID, TRANSFER_SYNTAX

# These are computed, or have columns of their own. What a file says of them is not kept.
_NOT_STORED = (
    "InstanceAvailability ModalitiesInStudy SOPClassesInStudy RetrieveURL NumberOfStudyRelatedSeries"
    " NumberOfStudyRelatedInstances NumberOfSeriesRelatedInstances AvailableTransferSyntaxUID SOPClassUID"
    " SOPInstanceUID"
)
_STORED = {
    tag: each for tag, each in ATTRIBUTES.items() if tag not in map(TAGS.get, _NOT_STORED.lower().split())
}
_SHARED = (CHARACTER_SET, *(tag for tag, each in _STORED.items() if each.level != "instance"))
_OWN = tuple(tag for tag, each in _STORED.items() if each.level == "instance")
_OWN_SEQUENCES = frozenset(tag for tag in _OWN if _STORED[tag].vr == "SQ")
_MOST_REMEMBERED = 2048

WANTED = frozenset({TRANSFER_SYNTAX, CHARACTER_SET, *_STORED})

to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


class FileDescription(NamedTuple):
    """The searchable attributes of one file, as DICOM JSON."""

    shared: str  # JSON: a list of the study's attributes and the series'
    own: str  # JSON: the instance's


class FileDescriber:
    """The maker of FileDescriptions for one scan, with a cache of what the files of a series share.

    `check` is called during slow reads, and may raise.
    """

    def __init__(self, limits: Limits, check: Callable[[], None]) -> None:
        self._limits, self._check = limits, check
        self._shared: dict[tuple[bytes | None, ...], str] = {}
        self._members: dict[tuple[int, bytes, bytes], str] = {}

    def describe(self, descriptor: int, values: Mapping[int, bytes], header: Header) -> FileDescription:
        """Describe an open file. `values` are what an ElementWalker found of WANTED. Raises OSError."""
        key = tuple(map(values.get, _SHARED))
        # The walker gives nothing of a deflated data set, and numbers in their stored byte order.
        plain = any(key) and header.transfer_syntax != BIG_ENDIAN
        if plain and key in self._shared and _OWN_SEQUENCES.isdisjoint(values):
            character_set = values.get(CHARACTER_SET, b"")
            own = [(tag, values[tag], character_set) for tag in _OWN if tag in values]
            if all(len(value) < MAX_VALUE for _, value, _ in own):
                return FileDescription(
                    self._shared[key], f"{{{','.join(filter(None, map(self._member, own)))}}}"
                )
        study, series, instance = _by_level(
            _out_of_order(values if plain else {}, header) | self._read_slowly(descriptor)
        )
        if len(self._shared) >= _MOST_REMEMBERED:
            self._shared.clear()
        shared = self._shared[key] = to_json([study, series])
        return FileDescription(shared, to_json(instance))

    def _member(self, key: tuple[int, bytes, bytes]) -> str:
        if (text := self._members.get(key)) is None:
            if len(self._members) >= _MOST_REMEMBERED:
                self._members.clear()
            text = self._members[key] = json_member(*key)
        return text

    def _read_slowly(self, descriptor: int) -> dict[str, Any]:
        limits = self._limits
        with os.fdopen(descriptor, "rb", closefd=False) as file:
            try:
                data = DataSet(file, limits.dicom_depth)
            except DamagedFile:
                return {}
            return excerpt(data, _STORED, limits.dicom_header_bytes, self._check)


def _out_of_order(values: Mapping[int, bytes], header: Header) -> dict[str, Any]:
    """The attributes that the slow reader misses if tags are out of order: it stops at the first too high."""
    character_set = values.get(CHARACTER_SET, b"")
    members = [
        json_member(tag, value, character_set)
        for tag, value in values.items()
        if tag in _STORED and _STORED[tag].vr != "SQ" and len(value) < MAX_VALUE
    ]
    if header.patient:
        members.append(json_member(PATIENT_ID, header.patient.id.encode(errors="replace"), UTF_8))
    return dict(json.loads(f"{{{','.join(filter(None, members))}}}"))


def _by_level(found: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {t: a for t, a in sorted(found.items()) if _STORED[int(t, 16)].level == level} for level in LEVELS
    ]
