"""The HTTP body of a SOAP message: an MTOM/XOP package (ITI TF-2 V.8), or a bare envelope."""

import secrets
from urllib.parse import unquote

from xcwado.config.settings import Limits
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHandler,
    PartHeaders,
    boundary_of,
    closing_delimiter,
    part_opening,
    plain_type,
)
from xcwado.xds.soap.envelope import (
    BODY_START,
    ENVELOPE_END,
    PLAIN_TYPE,
    EnvelopeReader,
    SoapFault,
    envelope_start,
)
from xcwado.xds.soap.names import ANONYMOUS, SOAP_XML, Transaction

_XOP_XML = "application/xop+xml"
_XML_TYPES = (SOAP_XML, _XOP_XML, "text/xml", "application/xml")
# Each part costs time to parse, so their number is bounded by the size. Any real instance is over 200 bytes.
_FREE_PARTS, _BYTES_PER_PART = 1000, 200


def _content_id(text: str) -> str:
    return unquote(text.strip().strip("<>"))


class MessageReader:
    """A streaming reader of a SOAP message's HTTP body, whether that is MTOM or a bare envelope.

    The root part goes to `envelope`. The other parts go to `attachments` as they arrive, which may be before
    the root, or are dropped if that is None. The constructor and `feed` raise `SoapFault`.
    """

    def __init__(
        self, content_type: bytes, envelope: EnvelopeReader, attachments: PartHandler | None, limits: Limits
    ) -> None:
        self.root_ended = False
        self._envelope = envelope
        self._attachments = attachments
        self._in_root = False
        self._size = self._part_count = 0
        media = parse_media_type(content_type.decode("latin-1"))
        self._start = _content_id(media.parameters.get("start", ""))
        try:
            boundary = boundary_of(media, limits.boundary_bytes)
        except MultipartError as error:
            raise _malformed(error) from None
        if boundary is None and media.name not in _XML_TYPES:
            raise SoapFault(f"the Content-Type is neither {SOAP_XML} nor multipart/related", status=415)
        self._parts = MultipartReader(boundary, limits.part_header_bytes) if boundary else None

    def feed(self, data: bytes, last: bool) -> None:
        if self._parts is None:
            self._envelope.feed(data, last)
            self.root_ended = last
            return
        self._size += len(data)
        try:
            self._parts.feed(data, self)
            if last:
                self._parts.finish(self)
        except MultipartError as error:
            raise _malformed(error) from None
        if last and not self.root_ended:
            raise SoapFault("no part has the Content-ID that the start parameter names")

    def part_began(self, headers: PartHeaders) -> None:
        self._part_count += 1
        if self._part_count > _FREE_PARTS + self._size // _BYTES_PER_PART:
            raise SoapFault("the MTOM package has too many parts for its size")
        plain_type(headers)
        content_id = _content_id(dict(headers).get(b"content-id", b"").decode("latin-1"))
        self._in_root = not self.root_ended and self._start in ("", content_id)
        if not self._in_root and self._attachments is not None:
            self._attachments.part_began(headers)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self._in_root:
            self._envelope.feed(memoryview(data)[start:end])
        elif self._attachments is not None:
            self._attachments.part_data(data, start, end)

    def part_ended(self) -> None:
        if self._in_root:
            self._envelope.feed(b"", last=True)
            self.root_ended = True
        elif self._attachments is not None:
            self._attachments.part_ended()


def _malformed(error: MultipartError) -> SoapFault:
    return SoapFault(f"the MTOM package is malformed: {error}")


class MtomFraming:
    """The Content-Type, part headers and delimiters of one outgoing MTOM message.

    Its Content-IDs need no escaping, and name no host.
    """

    def __init__(self, action: str) -> None:
        token = secrets.token_hex(20)
        self._boundary = token.encode()
        self._suffix = f"{token[:12]}@xcwado.invalid"
        self.content_type = (
            f'multipart/related; boundary={token}; type="{_XOP_XML}"; start="<root.{self._suffix}>"; '
            f'start-info="{SOAP_XML}"; action="{action}"'
        ).encode()

    def content_id(self, name: object) -> str:
        return f"{name}.{self._suffix}"

    def root(self) -> bytes:
        """Return the bytes that go before the envelope."""
        return self._opening("root", f'{_XOP_XML}; charset=UTF-8; type="{SOAP_XML}"')

    def attachment(self, number: int) -> bytes:
        """Return the bytes that go before the DICOM instance whose id is `content_id(number)`."""
        return self._opening(number, "application/dicom")

    def closing(self) -> bytes:
        return closing_delimiter(self._boundary)

    def _opening(self, name: object, media_type: str) -> bytes:
        headers = (
            (b"Content-Type", media_type.encode()),
            (b"Content-Transfer-Encoding", b"binary"),
            (b"Content-ID", f"<{self.content_id(name)}>".encode()),
        )
        return part_opening(self._boundary, headers, first=name == "root")


def request_framing(
    transaction: Transaction, message_id: str, to: str, reply_to: str = ANONYMOUS
) -> tuple[bytes, bytes, bytes]:
    """Return a request's Content-Type, and the bytes that go before and after the content of its Body."""
    before = envelope_start(transaction.action, message_id, to=to, reply_to=reply_to) + BODY_START
    if not transaction.mtom:
        return PLAIN_TYPE + f'; action="{transaction.action}"'.encode(), before, ENVELOPE_END
    mtom = MtomFraming(transaction.action)
    return mtom.content_type, mtom.root() + before, ENVELOPE_END + mtom.closing()
