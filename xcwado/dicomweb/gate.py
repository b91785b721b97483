"""Holding back the start of each part until it has said which instance it is."""

from collections.abc import Callable

from xcwado.config.settings import Limits
from xcwado.dicomweb.header import SERIES, Header, HeaderReader
from xcwado.dicomweb.media import MAY_BE_DICOM
from xcwado.dicomweb.metadata import MAX_HELD_BYTES, MetadataHeaderReader
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.dicomweb.parts import plain_type

Reader = HeaderReader | MetadataHeaderReader
_NOTHING = Header(None, "", "", "", "", "")


def instance_reader(limits: Limits, headers: PartHeaders) -> HeaderReader | None:
    """One that reads a DICOM part as far as its study and series. Raises MultipartError."""
    if plain_type(headers).name not in MAY_BE_DICOM:
        return None
    limit = min(MAX_HELD_BYTES, limits.dicom_header_bytes)
    return HeaderReader(max_bytes=limit, max_depth=limits.dicom_depth, through=SERIES)


class Gate:
    """A PartHandler that hands `onward` the parts that `admit` wants.

    `admit` is asked once for each, with the data set's own SOP Instance UID: "" if it cannot be read.
    """

    def __init__(
        self,
        reader_for: Callable[[PartHeaders], Reader | None],
        admit: Callable[[Header], bool],
        onward: PartHandler,
    ) -> None:
        self._reader_for, self._admit, self._onward = reader_for, admit, onward
        self._headers: PartHeaders = ()
        self._held: list[bytes] = []
        self._reader: Reader | None = None
        self._passing = False

    def part_began(self, headers: PartHeaders) -> None:
        self._headers, self._passing = headers, False
        self._reader = self._reader_for(headers)
        if self._reader is None:
            self._decide(_NOTHING)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._reader is not None:
            if (header := self._reader.feed(data, start, end)) is None:
                self._held.append(data[start:end])
                return
            self._decide(header._replace(sop_instance=self._reader.own_uid))
        if self._passing:
            self._onward.part_data(data, start, end)

    def part_ended(self) -> None:
        if self._reader is not None:
            self._decide(self._reader.finish()._replace(sop_instance=self._reader.own_uid))
        if self._passing:
            self._onward.part_ended()

    def _decide(self, header: Header) -> None:
        held, self._held, self._reader = self._held, [], None
        self._passing = self._admit(header)
        if self._passing:
            self._onward.part_began(self._headers)
            for data in held:
                self._onward.part_data(data, 0, len(data))
