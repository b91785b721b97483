"""SOAP 1.2 envelopes with WS-Addressing headers: a streaming reader, faults, and the pieces to write one.

The reader takes XML from strangers, so it keeps these rules:

- It builds no tree. The Body goes to a `BodyHandler` one element at a time.
- It refuses a DTD, so no entity is ever expanded or fetched.
- It bounds the size, the depth, the number of nodes and the length of each tag. Only text that the handler
  consumes, which is an inline document, may be of any size.
- Whatever is wrong with the input, it raises `SoapFault`.
"""

import re
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol
from xml.parsers import expat

from xcwado.batching import Batcher, has_unknown_encoding
from xcwado.config.settings import Limits
from xcwado.refusal import Refusal
from xcwado.text import escaped
from xcwado.xds.soap.names import ANONYMOUS, SOAP, SOAP_XML, WSA

BODY_START, ENVELOPE_END = b"<s:Body>", b"</s:Body></s:Envelope>"
PLAIN_TYPE = f"{SOAP_XML}; charset=UTF-8".encode()

_CHUNK_CHARACTERS = 128 * 1024
_MAX_TEXT = 4096
_URI = re.compile(r"[\w:/.#-]{0,256}\Z", re.ASCII)
_TEXT_BUFFER = 128 * 1024
# Expat holds a tag or a comment whole, reads it again from its start each time that more of it comes, and
# copies a namespace's URI into each name that has it.
_MAX_MARKUP_BYTES = 32 * 1024
_MAX_NAMESPACE = 512
# Each element, attribute and namespace declaration costs a call, and an entry in expat's tables. So
# their number in the Body is bounded by the bytes so far, and by the most that `soap_bytes` allows.
_FREE_NODES = 10_000
_BYTES_PER_NODE, _LIMIT_BYTES_PER_NODE = 12, 32
_OUR_ROLES = ("", f"{SOAP}/role/next", f"{SOAP}/role/ultimateReceiver")
_UNDERSTOOD = frozenset(
    f"{WSA} {name}" for name in ("Action", "MessageID", "To", "From", "ReplyTo", "FaultTo", "RelatesTo")
)
_ADDRESSING_FIELDS = {
    (f"{WSA} Action",): "action",
    (f"{WSA} MessageID",): "message_id",
    (f"{WSA} RelatesTo",): "relates_to",
    (f"{WSA} ReplyTo", f"{WSA} Address"): "reply_to",
}
_ENVELOPE, _HEADER, _BODY, _FAULT = (f"{SOAP} {name}" for name in ("Envelope", "Header", "Body", "Fault"))
_FAULT_CODE = [_BODY, _FAULT, f"{SOAP} Code", f"{SOAP} Value"]
_FAULT_CODES = ("Sender", "Receiver", "MustUnderstand", "VersionMismatch", "DataEncodingUnknown")
_RELATES_TO, _REPLY = f"{WSA} RelatesTo", f"{WSA}/reply"
_UPGRADE = '<s:Upgrade><s:SupportedEnvelope qname="s:Envelope"/></s:Upgrade>'
_XML = "http://www.w3.org/XML/1998/namespace"  # XML forbids binding any prefix but "xml" to it


class SoapFault(Refusal):
    """A refusal of a SOAP message, with what is needed to write it as a SOAP fault.

    `code` is a SOAP fault code, and `subcode` a WS-Addressing one, both without a prefix. `header` is XML for
    the Header of the fault's envelope.
    """

    def __init__(self, cause: str, code: str = "Sender", subcode: str = "", header: str = "") -> None:
        super().__init__(400 if code == "Sender" else 500, cause)  # SOAP 1.2 part 2, table 20
        self.code = code
        self.subcode = subcode
        self.header = header


@dataclass
class Addressing:
    """The WS-Addressing headers of a received message. One that is absent keeps its default."""

    action: str = ""
    message_id: str = ""
    relates_to: str = ""
    reply_to: str = ANONYMOUS


class BodyHandler(Protocol):
    """The receiver of the elements inside an envelope's Body.

    `path` is the local names from the Body's child down to the element. They are in lower case and have no
    namespace, since peers get both wrong. The list is reused after the call. Any method may raise
    `SoapFault`.
    """

    def element_started(self, path: list[str], attributes: dict[str, str]) -> None: ...

    def consume_text(self, path: list[str], text: str) -> bool:
        """Return True to take this run of text, which then counts towards no limit and is not collected."""

    def element_ended(self, path: list[str], text: str) -> None:
        """`text` is the text that was not consumed, trimmed, and cut at 4,096 characters."""


class EnvelopeReader:
    """A streaming parser of one envelope, which fills in `addressing` and passes the Body to `body`.

    With no `body`, the Body is checked and dropped. A Body that is a SOAP fault never reaches the handler,
    and sets `fault` instead. `feed` raises `SoapFault` if the XML is malformed or over a limit.
    """

    def __init__(self, body: BodyHandler | None, limits: Limits) -> None:
        self.addressing = Addressing()
        self.in_body = False  # once the Body has begun, `addressing` is complete
        self.fault = ""  # the fault code, if the Body is a SOAP fault
        self._body = body
        self._limits = limits
        self._size = 0  # in bytes, less the text that the handler consumed
        self._fed = self._parsed = self._nodes = 0
        self._batcher = Batcher()
        self._names: list[str] = []  # of the open elements, with their namespaces
        self._path: list[str] = []  # those inside the Body, as the handler gets them
        self._text = ""
        self._seen_headers: set[str] = set()
        parser = self._parser = expat.ParserCreate(namespace_separator=" ", intern=None)
        # From 2.6 on expat defers by itself, and would seem to hold markup that it has merely not looked at.
        if hasattr(parser, "SetReparseDeferralEnabled"):
            parser.SetReparseDeferralEnabled(False)
        parser.buffer_size, parser.buffer_text = _TEXT_BUFFER, True
        parser.StartDoctypeDeclHandler, parser.StartNamespaceDeclHandler = (
            self._doctype,
            self._namespace_declared,
        )
        parser.StartElementHandler, parser.EndElementHandler = self._element_started, self._element_ended
        parser.CharacterDataHandler = self._characters

    def feed(self, data: bytes | memoryview, last: bool = False) -> None:
        rest = memoryview(self._batcher.take(data, self._fed - self._parsed, last))
        while rest:
            room = _MAX_MARKUP_BYTES - (self._fed - self._parsed)
            self._parse(rest[:room], False)
            rest = rest[room:]
        if last:
            self._parse(rest, True)
            if not self.in_body:
                raise SoapFault("the envelope has no Body")

    def _parse(self, data: memoryview, last: bool) -> None:
        self._size += len(data)
        self._fed += len(data)
        try:
            self._parser.Parse(data, last)
        except expat.ExpatError as error:
            why = expat.ErrorString(error.code)
            raise SoapFault(f"the XML is not well-formed: {why} in line {error.lineno}") from None
        except (LookupError, ValueError):
            if not has_unknown_encoding(self._parser):
                raise
            raise SoapFault("the XML's encoding is not supported; use UTF-8") from None
        self._parsed = max(self._parsed, self._parser.CurrentByteIndex)
        self._size = max(self._size, 0)
        max_bytes = self._limits.soap_bytes
        if self._size > max_bytes:
            raise SoapFault(f"the XML is larger than {max_bytes} bytes")
        if self._fed - self._parsed >= _MAX_MARKUP_BYTES:
            raise SoapFault(f"the XML has a tag or a comment of more than {_MAX_MARKUP_BYTES} bytes")
        allowed_by_size = min(self._fed // _BYTES_PER_NODE, max_bytes // _LIMIT_BYTES_PER_NODE)
        if self._nodes > _FREE_NODES + (allowed_by_size if self.in_body else 0):
            raise SoapFault("the XML has too many elements and attributes")

    def close(self) -> None:
        """Break the reference cycle with expat, so that a large body handler is freed at once."""
        parser = self._parser
        parser.StartElementHandler = parser.EndElementHandler = parser.CharacterDataHandler = None
        parser.StartDoctypeDeclHandler = parser.StartNamespaceDeclHandler = self._body = None

    def _doctype(self, *_: object) -> None:
        raise SoapFault("the XML has a DTD; DTDs and entities are not allowed in SOAP")

    def _namespace_declared(self, _prefix: str | None, uri: str | None) -> None:
        self._nodes += 1
        if uri and len(uri) > _MAX_NAMESPACE:
            raise SoapFault(f"the XML has a namespace of more than {_MAX_NAMESPACE} characters")

    def _element_started(self, name: str, attributes: dict[str, str]) -> None:
        self._nodes += 1 + len(attributes)
        names = self._names
        is_other_relation = (
            name == _RELATES_TO and attributes.get("RelationshipType", _REPLY).strip() != _REPLY
        )
        names.append("" if is_other_relation else name)
        self._text = ""
        if len(names) > self._limits.xml_depth:
            raise SoapFault(f"the XML is nested more than {self._limits.xml_depth} levels deep")
        if len(names) == 1 and name != _ENVELOPE:
            raise SoapFault("the message is not a SOAP 1.2 envelope", "VersionMismatch", header=_UPGRADE)
        if len(names) == 2:
            if self.in_body or name not in (_HEADER, _BODY):
                raise SoapFault("an envelope holds a Header, then a Body, and nothing else")
            self.in_body = name == _BODY
        elif not self.in_body:
            if len(names) == 3:
                self._check_must_understand(name, attributes)
        elif self.fault or names[2] == _FAULT:
            self.fault = self.fault or "unknown"
        elif self._body is not None:
            self._path.append(name.rpartition(" ")[2].lower())
            self._body.element_started(self._path, attributes)

    def _check_must_understand(self, name: str, attributes: dict[str, str]) -> None:
        must = attributes.get(f"{SOAP} mustUnderstand", "").strip() in ("1", "true")
        if must and name not in _UNDERSTOOD and attributes.get(f"{SOAP} role", "").strip() in _OUR_ROLES:
            namespace, _, local = name.rpartition(" ")
            qname = f'qname="h:{local}" xmlns:h="{escaped(namespace)}"' if namespace else f'qname="{local}"'
            nameable = _URI.match(namespace) and namespace != _XML and len(local) < 256
            header = f"<s:NotUnderstood {qname}/>" if nameable else ""
            raise SoapFault(
                "a header with mustUnderstand is not understood here", "MustUnderstand", header=header
            )

    def _characters(self, text: str) -> None:
        if self._path and self._body is not None and self._body.consume_text(self._path, text):
            # Discount the most bytes that this text can have been: expat has made each CRLF one character,
            # and a CR that remains was written as a character reference.
            self._size -= len(text) + text.count("\n") + (10 * text.count("\r") if "\r" in text else 0)
        elif len(self._text) < _MAX_TEXT:
            self._text = (self._text + text).lstrip()[:_MAX_TEXT]

    def _element_ended(self, _name: str) -> None:
        text, self._text = self._text.rstrip(), ""
        if self._path and self._body is not None:
            self._body.element_ended(self._path, text)
            self._path.pop()
        elif not self.in_body and (field := _ADDRESSING_FIELDS.get(tuple(self._names[2:]))):
            if field in self._seen_headers and field != "relates_to":
                raise SoapFault("an addressing header is given twice", subcode="InvalidAddressingHeader")
            self._seen_headers.add(field)
            setattr(self.addressing, field, text)
        elif self._names[1:] == _FAULT_CODE and (code := text.rpartition(":")[2]) in _FAULT_CODES:
            self.fault = code
        self._names.pop()


def in_chunks(texts: Iterable[str]) -> Iterator[bytes]:
    """Encode `texts` in chunks, so that a list of 100,000 instances is never whole in memory.

    Yields at least one chunk, which may be empty.
    """
    pending, size = [], 0
    for text in texts:
        pending.append(text)
        size += len(text)
        if size >= _CHUNK_CHARACTERS:
            yield "".join(pending).encode()
            pending, size = [], 0
    yield "".join(pending).encode()


def new_message_id() -> str:
    """Return a MessageID that cannot be guessed, so a peer that quotes it has been sent the request."""
    return f"urn:uuid:{uuid.uuid4()}"


def envelope_start(
    action: str,
    message_id: str,
    *,
    to: str = "",
    reply_to: str = "",
    relates_to: str = "",
    extra_headers: str = "",
) -> bytes:
    """Return all of an envelope that comes before its Body (ITI TF-2 V.3.2.2)."""
    header = f'<a:Action s:mustUnderstand="true">{action}</a:Action><a:MessageID>{message_id}</a:MessageID>'
    header += f"<a:RelatesTo>{escaped(relates_to)}</a:RelatesTo>" if relates_to else ""
    header += f"<a:ReplyTo><a:Address>{escaped(reply_to)}</a:Address></a:ReplyTo>" if reply_to else ""
    header += f"<a:To>{escaped(to)}</a:To>" if to else ""
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><s:Envelope xmlns:s="{SOAP}" xmlns:a="{WSA}">'
        f"<s:Header>{header}{extra_headers}</s:Header>"
    ).encode()


def fault_envelope(refusal: Refusal, request_id: str, relates_to: str, to: str = "") -> bytes:
    """Return a whole envelope that reports `refusal` as a SOAP fault."""
    code, subcode, header = "Sender" if refusal.status < 500 else "Receiver", "", ""
    if isinstance(refusal, SoapFault):
        code, subcode, header = refusal.code, refusal.subcode, refusal.header
    action = f"{WSA}/fault" if subcode else f"{WSA}/soap/fault"
    subcode = subcode and f"<s:Subcode><s:Value>a:{subcode}</s:Value></s:Subcode>"
    fault = (
        f"<s:Fault><s:Code><s:Value>s:{code}</s:Value>{subcode}</s:Code><s:Reason>"
        f'<s:Text xml:lang="en">{escaped(refusal.cause)} (request id: {request_id})</s:Text>'
        "</s:Reason></s:Fault>"
    )
    start = envelope_start(action, new_message_id(), to=to, relates_to=relates_to, extra_headers=header)
    return start + BODY_START + fault.encode() + ENVELOPE_END
