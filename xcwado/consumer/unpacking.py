"""Splitting a reply's body into files, of which only whole ones are kept. Blocking."""

import zlib
from collections.abc import Callable

from xcwado.config.settings import MIB, Limits
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.store import IncomingFile, OutputFolder, key_of
from xcwado.dicomweb.media import DICOM, parse_media_type
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHeaders, boundary_of
from xcwado.inflate import Decompressor


class PartFiles:
    """A PartHandler that writes each part to a file, and gives each whole instance to `keep`.

    Its methods raise OSError. Always `close` it.

    A delimiter alone does not show that a part is whole, since an image could hold those bytes. So a part
    waits for the headers of the next, and the last for `finish`.
    """

    def __init__(self, output: OutputFolder, keep: Callable[[IncomingFile], None]) -> None:
        self._output = output
        self._keep = keep
        self._incoming: IncomingFile | None = None
        self._without_uids = 0

    @property
    def problem(self) -> str:
        """A sentence about the parts that were not instances; empty if there were none."""
        if not self._without_uids:
            return ""
        return (
            f"{self._without_uids:,} of the reply's parts had no DICOM header with study, series and "
            "instance UIDs, and could not be kept"
        )

    def part_began(self, headers: PartHeaders) -> None:
        self.finish()
        self._incoming = self._output.begin()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        assert self._incoming is not None
        self._incoming.write(data, start, end)

    def part_ended(self) -> None:
        """Do nothing yet: the next part, or the end, must show that the delimiter was a true one."""

    def finish(self) -> None:
        """Keep the latest part, which the caller knows to be whole."""
        if self._incoming is None:
            return
        if all(key_of(self._incoming.header())):
            self._keep(self._incoming)
        else:
            self._without_uids += 1
        self.close()

    def close(self) -> None:
        incoming, self._incoming = self._incoming, None
        if incoming is not None:
            incoming.close()


class Unpacker:
    """The base class for a reader of one reply's body, which undoes gzip and gives the instances to `files`.

    A subclass supplies `take` and `check_whole`. All methods raise TransferFailed and OSError.
    """

    def __init__(self, files: PartFiles, gzipped: bool) -> None:
        self.files = files
        self._inflater = Decompressor() if gzipped else None

    def take(self, data: bytes) -> None:
        """Read the next bytes of the body. This may also raise MultipartError."""
        raise NotImplementedError

    def check_whole(self, framed: bool) -> None:
        """Raise unless the body was whole. This may also raise MultipartError."""
        raise NotImplementedError

    def feed(self, data: bytes) -> None:
        try:
            for piece in [data] if self._inflater is None else self._inflater.pieces(data, MIB):
                self.take(piece)
        except (MultipartError, zlib.error) as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None

    def finish(self, framed: bool) -> None:
        """Keep the last instance, if the reply is whole. `framed` is whether HTTP itself showed its end."""
        if self._inflater is not None and not self._inflater.whole:
            raise TransferFailed("the reply is not whole: its gzip stream is cut short")
        try:
            self.check_whole(framed)
        except MultipartError as error:
            raise TransferFailed(f"the reply is not whole: {error}") from None
        self.files.finish()


class WadoUnpacker(Unpacker):
    """The Unpacker of a WADO-RS reply, which is multipart or one bare instance."""

    def __init__(self, files: PartFiles, gzipped: bool, content_type: str, limits: Limits) -> None:
        super().__init__(files, gzipped)
        media = parse_media_type(content_type)
        try:
            boundary = boundary_of(media, limits.boundary_bytes)
        except MultipartError as error:
            raise TransferFailed(f"the reply is malformed: {error}") from None
        self._parts = MultipartReader(boundary, limits.part_header_bytes) if boundary else None
        if self._parts is None:
            if media.name != DICOM:
                raise TransferFailed(f"the reply is {media.name or 'of no type'}, not DICOM")
            files.part_began(())

    def take(self, data: bytes) -> None:
        if self._parts is None:
            self.files.part_data(data, 0, len(data))
        else:
            self._parts.feed(data, self.files)

    def check_whole(self, framed: bool) -> None:
        if self._parts is not None:
            self._parts.finish(self.files)
        elif not framed:
            raise TransferFailed("the reply has no length and no delimiter, so may not be whole")
