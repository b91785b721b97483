"""The gate, which holds back each part of a reply until its header shows which instance it is, and whose.

Auditing and filtering both rest on its rules:

- No byte of a part, nor its MIME headers, goes onward before `admit` has returned True for that part.
- `admit` is called once for each part, in order. An unreadable part is put to it too, with empty fields.
- The SOP Instance UID that `admit` sees is the data set's own, never that of the file meta information.
- No more of a part is held than its header reader will read, which `limits.dicom_header_bytes` bounds.
"""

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
    """A reader of a part's header as far as its series, or None if the part cannot be DICOM.

    Raises MultipartError if the part is encoded.
    """
    if plain_type(headers).name not in MAY_BE_DICOM:
        return None
    return HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth, through=SERIES)


def patient_reader(media_type: str, limits: Limits) -> AnyHeaderReader:
    """A reader that finds the patient of one data set: in JSON, in XML, or else in DICOM."""
    if media_type in JSON_TYPES or media_type in XML_TYPES:
        return header_reader(media_type, limits.dicom_header_bytes)
    return HeaderReader(max_bytes=limits.dicom_header_bytes, max_depth=limits.dicom_depth)


class Gate:
    """A PartHandler that passes to `onward` only the parts that `admit` accepts.

    `reader_for` gives the header reader for a part, or None, in which case `admit` gets NO_HEADER. `admit`
    may raise to stop the reply. `passed` is called after each admitted part has gone onward whole.

    Raises MultipartError if the headers of deflated instances expand too much.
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
        self._inflated = 0  # bytes inflated for headers, less _INFLATION for each byte of payload since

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
