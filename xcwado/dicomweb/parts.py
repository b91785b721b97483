"""Any reply as a series of parts, whether it is multipart or not."""

from typing import Protocol

from xcwado.config.settings import Limits
from xcwado.dicomweb.ending import Ending
from xcwado.dicomweb.media import MediaType, parse_media_type
from xcwado.dicomweb.multipart import MultipartError, MultipartReader, PartHandler, PartHeaders, boundary_of

_UNENCODED = (b"", b"binary", b"8bit", b"7bit", b"identity")


class PartsReader(Protocol):
    """What hands the parts of a body to a handler, as the body comes. Raises MultipartError."""

    def feed(self, data: bytes, handler: PartHandler) -> None: ...

    def finish(self, handler: PartHandler) -> None:
        """The body has ended. Raises unless it was whole."""


class SingleReader:
    """As a MultipartReader, for a body that is one part. `framed` says that HTTP shows where it ends."""

    def __init__(self, media_type: str, framed: bool, limits: Limits) -> None:
        self.empty = True
        self._headers = [(b"content-type", media_type.encode())]
        self._ending = None if framed else Ending(media_type, limits.dicom_depth)

    def feed(self, data: bytes, handler: PartHandler) -> None:
        if not data:
            return
        if self.empty:
            self.empty = False
            handler.part_began(self._headers)
        handler.part_data(data, 0, len(data))
        if self._ending is not None:
            self._ending.feed(data)

    def finish(self, handler: PartHandler) -> None:
        if self.empty:
            raise MultipartError("its reply is empty")
        if self._ending is not None and not self._ending.seen:
            raise MultipartError(
                "it closed the connection, and nothing in its reply shows that that was the end"
            )
        handler.part_ended()


def parts_reader(content_type: bytes, framed: bool, limits: Limits) -> MultipartReader | SingleReader:
    """Raises MultipartError."""
    media = parse_media_type(content_type.decode("latin-1"))
    boundary = boundary_of(media, limits.boundary_bytes)
    if boundary is None:
        return SingleReader(media.name, framed, limits)
    return MultipartReader(boundary, limits.part_header_bytes)


def plain_type(headers: PartHeaders) -> MediaType:
    """The type of a part that is to be taken out of its multipart. Raises MultipartError if it is encoded."""
    fields = dict(headers)
    for name in (b"content-encoding", b"content-transfer-encoding"):
        if fields.get(name, b"").lower() not in _UNENCODED:
            raise MultipartError("a part has an encoding that cannot be undone here")
    return parse_media_type(fields.get(b"content-type", b"").decode("latin-1"))
