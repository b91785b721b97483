"""The searchable attributes of instances, from their metadata or from an instance's beginning. No I/O.

Both parsers give the searchable attributes in the DICOM JSON Model, without the empty ones. They take a
reply in chunks, raise MultipartError for a bad one, and are slow enough to belong in a thread.
"""

import io
import json
from collections.abc import Mapping
from typing import Any, Protocol

from xcwado.backends.base import BackendHead
from xcwado.config.settings import KIB, MIB, Limits
from xcwado.dicom import tags
from xcwado.dicom.attributes import ATTRIBUTES, Attribute
from xcwado.dicom.dataset.json_model import excerpt
from xcwado.dicom.dataset.reader import DataSet, DataSetWalk
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.elements import MAX_VALUE, ElementWalker
from xcwado.dicomweb.multipart import MultipartError, PartHeaders, parts_reader
from xcwado.dicomweb.search.results import Result, ResultReader, values_of

AVAILABLE_SYNTAX = 0x00083002

_SYNTAX = f"{AVAILABLE_SYNTAX:08X}"
_MAX_ATTRIBUTE_BYTES = 256 * KIB  # as JSON; a longer sequence is left out, so never shown in part
# To cut a transfer off costs a connection, and leaves a failure in the source's audit trail.
_WHOLE_INSTANCE_BYTES = MIB


class HeaderParser(Protocol):
    """A parser of the headers in one reply."""

    done: bool  # it needs no more of the reply

    def feed(self, data: bytes, last: bool) -> list[Result]:
        """Return the headers that this chunk completes."""


class MetadataParser:
    """The HeaderParser for metadata. An instance's may take up to `limits.result_bytes`."""

    def __init__(self, head: BackendHead, limits: Limits) -> None:
        self.done = False
        self._reader = ResultReader(head.media, limits.result_bytes)

    def feed(self, data: bytes, last: bool) -> list[Result]:
        self.done = last
        return [_header(_with_syntax(dataset)) for dataset in self._reader.feed(data, last)]


class InstanceParser:
    """The HeaderParser for a reply of one DICOM instance. The `part_` methods are for its inner reader.

    It holds the instance's beginning: about `limits.dicom_header_bytes` at most.
    """

    def __init__(self, head: BackendHead, limits: Limits) -> None:
        self.done = False
        self._limits = limits
        self._parts = parts_reader(head.content_type, head.framed, limits)
        self._walker = ElementWalker(
            frozenset({tags.TRANSFER_SYNTAX}),
            {},
            through=max(ATTRIBUTES),
            max_bytes=limits.dicom_header_bytes,
            max_depth=limits.dicom_depth,
        )
        self._held = io.BytesIO()
        self._ended = False

    def feed(self, data: bytes, last: bool) -> list[Result]:
        self._parts.feed(data, self)
        if last:
            self._parts.finish(self)
        enough = self._walker.stopped and self._held.tell() >= _WHOLE_INSTANCE_BYTES
        self.done = last or enough
        return [self._read()] if self.done else []

    def part_began(self, headers: PartHeaders) -> None: ...

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if not self._ended:
            self._held.write(memoryview(data)[start:end])
            if not self._walker.stopped:
                self._walker.feed(data, start, end)

    def part_ended(self) -> None:
        self._ended = True

    def _read(self) -> Result:
        limits = self._limits
        try:
            data = DataSet(self._held, limits.dicom_depth)
            if not self._walker.stopped:  # it ends early, as a report does, or else it is cut short
                for _ in DataSetWalk(data):
                    pass
            found = excerpt(data, ATTRIBUTES, limits.dicom_header_bytes, lambda: None)
        except DamagedFile:
            raise MultipartError("an instance is damaged, or is not DICOM") from None
        return _header(found | {_SYNTAX: {"vr": "UI", "Value": [data.syntax]}})


def patient_name(header: Result) -> str:
    name = next(iter(values_of(header, f"{tags.PATIENT_NAME:08X}")), None)
    return str((name.get("Alphabetic") if isinstance(name, dict) else name) or "")


def _with_syntax(dataset: Result) -> Result:
    """Some archives put the file meta's transfer syntax in their metadata."""
    return {_SYNTAX: dataset.get(f"{tags.TRANSFER_SYNTAX:08X}", {})} | dataset


def _header(dataset: Result) -> Result:
    kept = _searchable(dataset, ATTRIBUTES)
    return {
        tag: attribute
        for tag, attribute in kept.items()
        if len(json.dumps(attribute)) <= _MAX_ATTRIBUTE_BYTES
    }


def _searchable(dataset: Result, known: Mapping[int, Attribute]) -> Result:
    """Only the `known` attributes that have a value of a fitting kind. Links to bulk data are dropped."""
    kept: Result = {}
    for tag, attribute in dataset.items():
        expected, values = known.get(int(tag, 16)), attribute.get("Value", [])
        if expected is None or (expected.vr == "SQ") != (attribute.get("vr") == "SQ"):
            continue
        if expected.vr == "SQ":
            values = [_searchable(item, expected.items) for item in values]
        elif not all(_fits(value, expected.vr) for value in values):
            continue
        if any(value not in (None, "", {}) for value in values):
            kept[tag] = {"vr": expected.vr, "Value": values}
    return kept


def _fits(value: Any, vr: str) -> bool:
    return len(str(value)) <= MAX_VALUE and (vr == "PN" or not isinstance(value, dict))
