"""Finding out which instance a file holds, and whether all of it is there. Blocking."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from xcwado.backends.folder.index.describe import WANTED, FileDescriber, FileDescription
from xcwado.config.settings import Limits
from xcwado.dicom.dataset.part10 import evident_syntax
from xcwado.dicom.dataset.reader import DataSet
from xcwado.dicom.dataset.source import DamagedFile
from xcwado.dicom.dataset.unwritten import LEAST_ZEROS, is_unwritten
from xcwado.dicom.elements import ElementWalker
from xcwado.dicom.header import HEADER_TAGS, PATIENT, Header, HeaderReader, Patient
from xcwado.dicom.tags import INSTANCE_NUMBER, LAST_TAG, PATIENT_ID

_DICOMDIR = "1.2.840.10008.1.3.10"
# Storage classes of objects that belong to no patient or study (PS3.4 GG.3)
_NON_PATIENT = frozenset(
    f"1.2.840.10008.5.1.4.{end}"
    for end in ["38.1", "39.1", "43.1", "44.1", "45.1", "1.1.200.1", "1.1.200.3", "1.1.200.7", "1.1.201.1"]
)
_NUMBER = re.compile(r"[+-]?[0-9]{1,12}\Z")
_BLOCK = 16384
_MOST_ZEROS = 131072  # no structure has such a run, not even a deflate stream of stored blocks
_UNWRITTEN = "it has zeros in place of elements"
_WANTED = WANTED | HEADER_TAGS
_NO_HEADER = Header(None, "", "", "", "", "")


class FileProblem(IntEnum):
    """The reason why a file is not served, or NONE. The numbers are part of the index's format."""

    NONE = 0
    NOT_DICOM = 1
    DICOMDIR = 2
    NOT_A_FILE = 3
    UNIDENTIFIED = 4  # DICOM, but without a required UID
    DAMAGED = 5
    BROKEN_LINK = 6
    UNREADABLE = 7
    NON_PATIENT = 8


class ExaminedFile(NamedTuple):
    """What `examine` found in one file. A file with a problem has as much of its header as can be trusted."""

    problem: FileProblem
    reason: str = ""  # for the operator; it quotes nothing from the file
    header: Header = _NO_HEADER
    number: int | None = None  # the Instance Number
    description: FileDescription | None = None
    start: int | None = None  # of the data set, if it lacks a preamble or file meta that names its syntax


def stamp_of(status: os.stat_result) -> str:
    """A text that changes when the file does.

    It includes the time of the last status change, which a copy that preserves times cannot set back.
    """
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def examine(
    path: bytes, limits: Limits, check: Callable[[], None], describer: FileDescriber | None = None
) -> ExaminedFile:
    """Read a file's header and check its structure. With a `describer`, also collect its search attributes.

    `check` is called between reads, and may raise to end a long walk. Raises OSError.
    """
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)  # it may be a FIFO by now
    try:
        return _FileExaminer(descriptor, limits, check).examine(describer)
    finally:
        os.close(descriptor)


class _FileExaminer:
    """An open file, and the passes over it."""

    def __init__(self, descriptor: int, limits: Limits, check: Callable[[], None]) -> None:
        self._descriptor, self._limits, self._check = descriptor, limits, check
        self._first = os.pread(descriptor, _BLOCK, 0)
        self._size = os.fstat(descriptor).st_size

    def examine(self, describer: FileDescriber | None) -> ExaminedFile:
        reader = self._read_header(INSTANCE_NUMBER, self._limits.dicom_header_bytes)
        header, number = reader.finish(), reader.instance_number
        if header.sop_class == _DICOMDIR:
            return ExaminedFile(FileProblem.DICOMDIR, "a DICOMDIR")
        if header.sop_class in _NON_PATIENT and not header.study:
            return ExaminedFile(FileProblem.NON_PATIENT, "an object of a kind that belongs to no study")
        has_preamble = self._first[128:132] == b"DICM"
        if not (has_preamble or any(header)):
            return ExaminedFile(FileProblem.NOT_DICOM, "not DICOM: it has no PS3.10 preamble")
        start = None
        try:
            walker = self._walk()
            if not (has_preamble and header.transfer_syntax):
                start, syntax = self._start_and_syntax()
                header = header._replace(transfer_syntax=syntax)
            if missing := _missing_uids(header):
                return ExaminedFile(
                    FileProblem.UNIDENTIFIED, f"it has no {missing}", self._header_before_zeros()
                )
            self._check_written(walker, header)
            self._check_identity(walker, header)
        except DamagedFile as error:
            return ExaminedFile(FileProblem.DAMAGED, f"damaged: {error.detail}", self._header_before_zeros())
        description = None
        if describer:
            description = describer.describe(self._descriptor, walker.values, header)
        instance_number = int(number) if _NUMBER.match(number) else None
        return ExaminedFile(FileProblem.NONE, "", header, instance_number, description, start)

    def _blocks(self) -> Iterator[bytes]:
        position, data = 0, self._first
        while data:
            yield data
            self._check()
            position += len(data)
            data = os.pread(self._descriptor, _BLOCK, position)

    def _read_header(
        self, through: int, max_bytes: int, blocks: Iterable[bytes] | None = None
    ) -> HeaderReader:
        reader = HeaderReader(max_bytes=max_bytes, max_depth=self._limits.dicom_depth, through=through)
        for data in blocks or self._blocks():
            if reader.feed(data) is not None:
                break
        return reader

    def _header_before_zeros(self) -> Header:
        """The header of a file that is not whole, without any value that runs into the final zeros.

        Such a UID or id may be only the start of the real one.
        """
        most = self._limits.dicom_header_bytes
        return self._read_header(INSTANCE_NUMBER, most, _without_last_zeros(self._blocks())).finish()

    def _walk(self) -> ElementWalker:
        """Follow the elements to the end of the file, seeking past their values. Raises DamagedFile."""
        depth = self._limits.dicom_depth
        walker = ElementWalker(
            _WANTED, {}, through=LAST_TAG, max_bytes=sys.maxsize, max_depth=depth, read_deflated=False
        )
        data, position, zeros = self._first, 0, 0
        while data:
            self._check()
            zeros = 0 if data.strip(b"\0") else zeros + len(data)
            walker.feed(data, 0, len(data))
            if zeros > _MOST_ZEROS and not (walker.past_pixels or walker.deflate_ended):
                raise DamagedFile(_UNWRITTEN)
            if walker.stopped:
                raise DamagedFile("its elements are malformed, or nested too deep")
            position += len(data) + walker.skip()
            data = os.pread(self._descriptor, _BLOCK, position) if position < self._size else b""
        if position != self._size or not walker.whole:
            raise DamagedFile("it is cut short")
        walker.finish()
        return walker

    def _start_and_syntax(self) -> tuple[int, str]:
        """The data set's offset and transfer syntax, to make a PS3.10 file of it. Raises DamagedFile.

        The media type application/dicom means a PS3.10 file.
        """
        with os.fdopen(self._descriptor, "rb", closefd=False) as file:
            data = DataSet(file, self._limits.dicom_depth)
            return data.meta_end, data.syntax or evident_syntax(data, self._check)

    def _check_written(self, walker: ElementWalker, header: Header) -> None:
        """Raise DamagedFile if the zeros that end the file are not padding, but a part never written.

        A file with pixel data or a deflate stream needs no check, since those show where it ends.
        """
        if walker.deflated or walker.past_pixels or len(zeros := self._last_zeros()) < LEAST_ZEROS:
            return
        with os.fdopen(self._descriptor, "rb", closefd=False) as file:
            if is_unwritten(DataSet(file, self._limits.dicom_depth), header.sop_class, zeros, self._check):
                raise DamagedFile(_UNWRITTEN)

    def _last_zeros(self) -> range:
        """The offsets of the zeros that end the file."""
        end = self._size
        while end:
            start = max(end - _BLOCK, 0)
            if kept := len(os.pread(self._descriptor, end - start, start).rstrip(b"\0")):
                return range(start + kept, self._size)
            self._check()
            end = start
        return range(self._size)

    def _check_identity(self, walker: ElementWalker, header: Header) -> None:
        """Raise DamagedFile if the index or the audit, which read only its start, would misidentify it."""
        has_id = bool(walker.values.get(PATIENT_ID, b"").strip(b" \0"))
        id_was_missed = has_id and not (header.patient and header.patient.id)
        if not (walker.deflated or id_was_missed) and HEADER_TAGS.isdisjoint(walker.repeated):
            return
        reader = self._read_header(LAST_TAG, sys.maxsize)
        whole = reader.finish()
        audited = self._read_header(PATIENT, self._limits.dicom_header_bytes).finish()
        if reader.names_two_patients:
            raise DamagedFile("it names two patients")
        if not all(_agrees_with(each.patient, whole.patient) for each in (header, audited)):
            raise DamagedFile("its patient is named too far out of place")
        if _uids(header) != _uids(whole):
            raise DamagedFile("it has two values for one of its UIDs")


def _uids(header: Header) -> tuple[str, ...]:
    return header.study, header.series, header.sop_instance


def _missing_uids(header: Header) -> str:
    required = {
        "Study Instance UID": header.study,
        "Series Instance UID": header.series,
        "SOP Instance UID": header.sop_instance,
        "SOP Class UID": header.sop_class,
        "Transfer Syntax UID": header.transfer_syntax,
    }
    return ", ".join(name for name, value in required.items() if not value)


def _agrees_with(early: Patient | None, whole: Patient | None) -> bool:
    """Whether the start of a file names the same patient as all of it. Only the id must not be missed."""
    if whole is None or not whole.id:
        return early is None or (whole is not None and early.name == whole.name)
    return early is not None and early.id == whole.id


def _without_last_zeros(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The blocks without their final zeros. A run longer than any in a header is taken to be final."""
    zeros = 0
    for data in blocks:
        if kept := data.rstrip(b"\0"):
            yield bytes(zeros) + kept
            zeros = 0
        zeros += len(data) - len(kept)
        if zeros > _MOST_ZEROS:
            return
