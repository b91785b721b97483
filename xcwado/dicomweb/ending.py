"""Whether a body that has no HTTP framing and is not multipart shows its own end."""

from xcwado.dicom.header import EndFinder
from xcwado.dicomweb.media import MAY_BE_DICOM

_LAST_BYTES = {
    # DICOM pads a JPEG to an even length, and a renderer may hand that on.
    "image/jpeg": (b"\xff\xd9", b"\xff\xd9\x00", b"\xff\xd9\xff"),
    "image/jp2": (b"\xff\xd9",),
    "image/png": (b"IEND\xaeB`\x82",),
    "application/pdf": (b"%%EOF", b"%%EOF\n", b"%%EOF\r", b"%%EOF\r\n"),
}


class Ending:
    """The end of one body, which has been `seen` if the bytes so far could be all of it."""

    def __init__(self, media_type: str, max_depth: int) -> None:
        self._endings = _LAST_BYTES.get(media_type, ())
        self._dicom = EndFinder(max_depth=max_depth) if media_type in MAY_BE_DICOM else None
        self._tail = b""

    def feed(self, data: bytes) -> None:
        self._tail = (self._tail + data[-16:])[-16:]
        if self._dicom is not None:
            self._dicom.feed(data)

    @property
    def seen(self) -> bool:
        return self._dicom.complete if self._dicom is not None else self._tail.endswith(self._endings)
