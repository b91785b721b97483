"""Dropping from a reply every instance that is not on a list. No I/O."""

from collections.abc import Collection

from xcwado.config.settings import Limits
from xcwado.dicomweb.header import HeaderReader
from xcwado.dicomweb.media import MAY_BE_DICOM, parse_media_type
from xcwado.dicomweb.multipart import MultipartReader, PartHeaders, closing_delimiter, part_opening

_SOP_INSTANCE_UID = 0x00080018
_MAX_HELD_BYTES = 256 * 1024  # of a part whose UID has yet to come


class Sieve:
    """Holds back the start of each part until its header says which instance it is.

    With no `boundary` the whole body is one part. `feed` raises MultipartError.
    """

    def __init__(
        self, allowed: Collection[str], media_type: str, boundary: bytes | None, limits: Limits
    ) -> None:
        self.passed = 0
        self.unidentified = 0
        self._allowed = allowed
        self._boundary = boundary
        self._limits = limits
        self._parts = MultipartReader(boundary, limits.part_header_bytes) if boundary else None
        self._output: list[bytes | memoryview] = []
        self._held: list[bytes] = []
        self._reader: HeaderReader | None = None
        self._passing = False
        if self._parts is None:
            self._begin(media_type)

    def feed(self, data: bytes, last: bool) -> bytes:
        if self._parts is None or self._boundary is None:
            self.part_data(data, 0, len(data))
            if last:
                self.part_ended()
        else:
            self._parts.feed(data, self)
            if last:
                self._parts.finish(self)
                self._output += [closing_delimiter(self._boundary)] if self.passed else []
        output, self._output = self._output, []
        return b"".join(output)

    def _begin(self, media_type: str) -> None:
        self._passing = False
        if media_type in MAY_BE_DICOM:
            limit = min(_MAX_HELD_BYTES, self._limits.dicom_header_bytes)
            self._reader = HeaderReader(
                max_bytes=limit, max_depth=self._limits.dicom_depth, through=_SOP_INSTANCE_UID
            )
        else:
            self.unidentified += 1

    def part_began(self, headers: PartHeaders) -> None:
        assert self._boundary is not None
        self._held = [part_opening(self._boundary, headers, first=not self.passed)]
        self._begin(parse_media_type(dict(headers).get(b"content-type", b"").decode("latin-1")).name)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._reader is not None:
            if self._reader.feed(data, start, end) is None:
                self._held.append(data[start:end])
                return
            self._decide(self._reader.own_uid)
        if self._passing:
            self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        if self._reader is not None:
            self._reader.finish()
            self._decide(self._reader.own_uid)

    def _decide(self, uid: str) -> None:
        self._passing = uid in self._allowed
        self.passed += self._passing
        self.unidentified += not uid
        if self._passing:
            self._output += self._held
        self._reader, self._held = None, []
