"""From a reply's bytes to whole instances. Blocking."""

import zlib
from collections.abc import Callable

from xcwado.config.settings import MIB, Limits
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.store import IncomingFile, OutputFolder, key_of
from xcwado.dicomweb.media import DICOM, parse_media_type
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders, boundary_of
from xcwado.inflate import Decompressor


class Unpacker:
    """Gives each instance to `whole`. Its methods raise TransferFailed and OSError; `close` it in any case.

    A delimiter alone does not show that a part is whole, since an image could hold those bytes. So a part
    waits for the headers of the next, and the last for the end of the reply.
    """

    def __init__(self, store: OutputFolder, limits: Limits, whole: Callable[[IncomingFile], None]) -> None:
        self._store = store
        self._limits = limits
        self._whole = whole
        self._parts: MultipartReader | None = None
        self._inflater: Decompressor | None = None
        self._incoming: IncomingFile | None = None
        self._unidentified = 0

    def begin(self, content_type: str, gzipped: bool) -> None:
        media = parse_media_type(content_type)
        self._inflater = Decompressor() if gzipped else None
        try:
            boundary = boundary_of(media, self._limits.boundary_bytes)
        except MultipartError as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None
        if boundary:
            self._parts = MultipartReader(boundary, self._limits.part_header_bytes)
        elif media.name == DICOM:
            self.part_began(())
        else:
            raise TransferFailed(f"the reply is {media.name or 'of no type'}, not DICOM")

    def feed(self, data: bytes) -> None:
        try:
            for piece in [data] if self._inflater is None else self._inflater.pieces(data, MIB):
                self._take(piece)
        except (MultipartError, zlib.error) as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None

    def _take(self, data: bytes) -> None:
        if self._parts is None:
            self.part_data(data, 0, len(data))
        else:
            self._parts.feed(data, self)

    def finish(self, framed: bool) -> None:
        """`framed` is whether HTTP itself showed the end of the reply."""
        if self._inflater is not None and not self._inflater.whole:
            raise TransferFailed("the reply is not whole: its gzip stream is cut short")
        if self._parts is not None:
            try:
                self._parts.finish(self)
            except MultipartError as error:
                raise TransferFailed(f"the reply is not whole: {error}") from None
        elif not framed:
            raise TransferFailed("the reply has no length and no delimiter, so may not be whole")
        self._settle()
        if self._unidentified:
            raise TransferFailed(
                f"{self._unidentified:,} of the reply's parts had no DICOM header with study, series and "
                "instance UIDs, and could not be kept"
            )

    def close(self) -> None:
        incoming, self._incoming = self._incoming, None
        if incoming is not None:
            incoming.close()

    def part_began(self, headers: PartHeaders) -> None:
        self._settle()
        self._incoming = self._store.begin()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        assert self._incoming is not None
        self._incoming.write(data, start, end)

    def part_ended(self) -> None:
        """It is kept once the next part, or the end, shows that the delimiter was a true one."""

    def _settle(self) -> None:
        if self._incoming is None:
            return
        if all(key_of(self._incoming.header())):
            self._whole(self._incoming)
        else:
            self._unidentified += 1
        self.close()
