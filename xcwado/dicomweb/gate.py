"""Holding back the start of each part until it has said which instance it is, and whose."""

from collections.abc import Callable

from xcwado.config.settings import MIB, Limits
from xcwado.dicom.header import Header, HeaderReader
from xcwado.dicom.tags import SERIES
from xcwado.dicomweb.media import MAY_BE_DICOM
from xcwado.dicomweb.metadata import JSON_TYPES, XML_TYPES, MetadataHeaderReader, header_reader
from xcwado.dicomweb.multipart import MultipartError, PartHandler, PartHeaders, plain_type

AnyHeaderReader = HeaderReader | MetadataHeaderReader
NO_HEADER = Header(None, "", "", "", "", "")

# A few kilobytes of a deflated header can take a third of a second to read, and one chunk can hold dozens. So
# the headers of one reply may expand only so many times the size of their instances, after a first allowance.
_INFLATION = 8
_FREE_INFLATED_BYTES = 4 * MIB


def instance_reader(limits: Limits, headers: PartHeaders) -> HeaderReader | None:
    """One that reads a DICOM part as far as its study and series. Raises MultipartError."""
    if plain_type(headers).name not in MAY_BE_DICOM:
        return None
    return HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=SERIES)


def patient_reader(media_type: str, limits: Limits) -> AnyHeaderReader:
    """One that finds the patient of one data set: in JSON, in XML, or else in DICOM."""
    if media_type in JSON_TYPES or media_type in XML_TYPES:
        return header_reader(media_type, limits.dicom_header_bytes)
    return HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth)


class Gate:
    """A PartHandler that hands `onward` the parts that `admit` wants, and not a byte of them before.

    `admit` is asked once for each, with the data set's own SOP Instance UID: "" if it cannot be read. It may
    raise, to stop the reply. A part for which there is no reader has NO_HEADER. No more is held than the
    reader will read. `passed` is told when an admitted part has passed whole. Raises MultipartError.
    """

    def __init__(
        self,
        reader_for: Callable[[PartHeaders], AnyHeaderReader | None],
        admit: Callable[[Header], bool],
        onward: PartHandler,
        passed: Callable[[], None] | None = None,
    ) -> None:
        self._reader_for, self._admit, self._onward, self._passed = reader_for, admit, onward, passed
        self._headers: PartHeaders = ()
        self._held = bytearray()
        self._reader: AnyHeaderReader | None = None
        self._passing = False
        self._inflated = 0  # bytes of headers, less what their instances' sizes have made up for

    def part_began(self, headers: PartHeaders) -> None:
        if self._inflated > _FREE_INFLATED_BYTES:
            raise MultipartError("its deflated instances have headers that expand out of all proportion")
        self._headers, self._passing = headers, False
        self._reader = self._reader_for(headers)
        if self._reader is None:
            self._decide(NO_HEADER)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._reader is not None:
            if (header := self._reader.feed(data, start, end)) is None:
                self._held += memoryview(data)[start:end]
                return
            self._decide(header)
        if self._inflated:
            self._inflated = max(self._inflated - _INFLATION * (end - start), 0)
        if self._passing:
            self._onward.part_data(data, start, end)

    def part_ended(self) -> None:
        if self._reader is not None:
            self._decide(self._reader.finish())
        if self._passing:
            self._onward.part_ended()
            if self._passed is not None:
                self._passed()

    def _decide(self, header: Header) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            self._inflated += reader.inflated_bytes
            if (uid := reader.own_uid) != header.sop_instance:
                header = header._replace(sop_instance=uid)
        held = bytes(self._held)
        self._held.clear()
        self._passing = self._admit(header)
        if self._passing:
            self._onward.part_began(self._headers)
            if held:
                self._onward.part_data(held, 0, len(held))
