"""Which instance a file holds, and whether all of it is there. Blocking."""

import os
import re
import sys
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from xcwado.backends.folder.describe import WANTED, Describer, Description
from xcwado.config.settings import Limits
from xcwado.dicomweb.dataset.part10 import evident_syntax
from xcwado.dicomweb.dataset.reader import DataSet
from xcwado.dicomweb.dataset.source import Damaged
from xcwado.dicomweb.elements import LAST_TAG, Walker
from xcwado.dicomweb.header import INSTANCE_NUMBER, Header, HeaderReader

_DICOMDIR = "1.2.840.10008.1.3.10"
# Storage classes of objects that belong to no patient or study (PS3.4 GG.3)
_NON_PATIENT = frozenset(
    f"1.2.840.10008.5.1.4.{end}"
    for end in ["38.1", "39.1", "43.1", "44.1", "45.1", "1.1.200.1", "1.1.200.3", "1.1.200.7", "1.1.201.1"]
)
_NUMBER = re.compile(r"[+-]?[0-9]{1,12}\Z")
_BLOCK = 16384
_MOST_ZEROS = 131072  # no structure has such a run, not even a deflate stream of stored blocks
_NO_HEADER = Header(None, "", "", "", "", "")


class Problem(IntEnum):
    """Why a file is not served. The numbers are part of the index's format."""

    NONE = 0
    NOT_DICOM = 1
    DICOMDIR = 2
    NOT_A_FILE = 3
    UNIDENTIFIED = 4  # DICOM, but without a required UID
    DAMAGED = 5
    BROKEN_LINK = 6
    UNREADABLE = 7
    NON_PATIENT = 8


class Examined(NamedTuple):
    problem: Problem
    reason: str = ""  # for the operator; it quotes nothing from the file
    header: Header = _NO_HEADER
    number: int | None = None
    description: Description | None = None
    start: int | None = None  # of the data set, if it lacks a preamble or file meta that names its syntax


def stamp_of(status: os.stat_result) -> str:
    """With the time of the last status change, which a copy that preserves times cannot set back."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def examine(
    path: bytes, limits: Limits, check: Callable[[], None], describer: Describer | None = None
) -> Examined:
    """`check` is called between reads, and may raise to end a long walk. Raises OSError."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)  # it may be a FIFO by now
    try:
        first = os.pread(descriptor, _BLOCK, 0)
        header, number = _read_header(descriptor, first, limits)
        if header.sop_class == _DICOMDIR:
            return Examined(Problem.DICOMDIR, "a DICOMDIR")
        if header.sop_class in _NON_PATIENT and not header.study:
            return Examined(Problem.NON_PATIENT, "an object of a kind that belongs to no study")
        has_preamble = first[128:132] == b"DICM"
        if not (has_preamble or any(header)):
            return Examined(Problem.NOT_DICOM, "not DICOM: it has no PS3.10 preamble")
        walker = Walker(
            WANTED,
            {},
            through=LAST_TAG,
            max_bytes=sys.maxsize,
            max_depth=limits.dicom_depth,
            read_deflated=False,
        )
        if damage := _damage(descriptor, first, walker, check):
            return Examined(Problem.DAMAGED, f"damaged: {damage}", header)
        start = None
        if not (has_preamble and header.transfer_syntax):
            try:
                start, syntax = _start_and_syntax(descriptor, limits, check)
            except Damaged as error:
                return Examined(Problem.DAMAGED, f"damaged: {error.detail}", header)
            header = header._replace(transfer_syntax=syntax)
        description = None
        if describer:
            description = describer.describe(descriptor, walker.values, header.transfer_syntax)
    finally:
        os.close(descriptor)
    required = {
        "Study Instance UID": header.study,
        "Series Instance UID": header.series,
        "SOP Instance UID": header.sop_instance,
        "SOP Class UID": header.sop_class,
        "Transfer Syntax UID": header.transfer_syntax,
    }
    if lacking := [name for name, value in required.items() if not value]:
        return Examined(Problem.UNIDENTIFIED, f"it has no {', '.join(lacking)}", header)
    place = int(number) if _NUMBER.match(number) else None
    return Examined(Problem.NONE, "", header, place, description, start)


def _start_and_syntax(descriptor: int, limits: Limits, check: Callable[[], None]) -> tuple[int, str]:
    """What it takes to make a PS3.10 file, which application/dicom means, of a data set. Raises Damaged."""
    with os.fdopen(descriptor, "rb", closefd=False) as file:
        data = DataSet(file, limits.dicom_depth)
        return data.meta_end, data.syntax or evident_syntax(data, check)


def _read_header(descriptor: int, data: bytes, limits: Limits) -> tuple[Header, str]:
    reader = HeaderReader(
        max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=INSTANCE_NUMBER
    )
    position = 0
    while data and reader.feed(data) is None:
        position += len(data)
        data = os.pread(descriptor, _BLOCK, position)
    return reader.finish(), reader.instance_number


def _damage(descriptor: int, data: bytes, walker: Walker, check: Callable[[], None]) -> str:
    """Follows the elements to the end of the file, and seeks past their values."""
    size, position, zeros = os.fstat(descriptor).st_size, 0, 0
    while data:
        check()
        zeros = 0 if data.strip(b"\0") else zeros + len(data)
        walker.feed(data, 0, len(data))
        if zeros > _MOST_ZEROS and not walker.whole:  # as when a copy has reserved its space
            return "it has zeros in place of elements"
        if walker.stopped:
            return "its elements are malformed, or nested too deep"
        position += len(data) + walker.skip()
        data = os.pread(descriptor, _BLOCK, position) if position < size else b""
    return "" if position == size and walker.whole else "it is cut short"
