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
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol
from xml.parsers import expat

from xcwado.batching import Batcher, has_unknown_encoding
from xcwado.config.settings import Limits
from xcwado.refusal import Refusal
from xcwado.text import escaped
from xcwado.xds.soap.addressing import HEADERS, MAX_TEXT, Addressing, AddressingReader, InvalidHeader
from xcwado.xds.soap.names import ADDRESSING_FAULT, SOAP, SOAP_11, SOAP_FAULT, SOAP_XML, WSA, XML

BODY_START, ENVELOPE_END = b"<s:Body>", b"</s:Body></s:Envelope>"
PLAIN_TYPE = f"{SOAP_XML}; charset=UTF-8".encode()
SOAP_11_TYPE = b"text/xml; charset=UTF-8"

_CHUNK_CHARACTERS = 128 * 1024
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
_ENVELOPE, _HEADER, _BODY, _FAULT = (f"{SOAP} {name}" for name in ("Envelope", "Header", "Body", "Fault"))
_ORDER = "an envelope holds a Header, then a Body, and nothing else"
_FAULT_CODE = [_BODY, _FAULT, f"{SOAP} Code", f"{SOAP} Value"]
_FAULT_REASON = [_BODY, _FAULT, f"{SOAP} Reason", f"{SOAP} Text"]
_ENVELOPE_FAULTS = ("MustUnderstand", "VersionMismatch", "DataEncodingUnknown")
_FAULT_CODES = ("Sender", "Receiver", *_ENVELOPE_FAULTS)
_UPGRADE = f'<u:Upgrade xmlns:u="{SOAP}"><u:SupportedEnvelope qname="u:Envelope"/></u:Upgrade>'


class SoapFault(Refusal):
    """A refusal of a SOAP message, with what is needed to write it as a SOAP fault.

    `code` is a SOAP fault code, and `subcodes` are WS-Addressing's, outermost first, all without a prefix.
    `header` is XML for the Header of the fault's envelope, and `details` is XML for the fault's Detail.
    """

    def __init__(
        self,
        cause: str,
        code: str = "Sender",
        subcodes: Sequence[str] = (),
        *,
        header: str = "",
        details: str = "",
        status: int = 0,
    ) -> None:
        super().__init__(status or (400 if code == "Sender" else 500), cause)  # SOAP 1.2 part 2, table 20
        self.code = code
        self.subcodes = tuple(subcodes)
        self.header = header
        self.details = details

    @classmethod
    def of(cls, refusal: Refusal) -> "SoapFault":
        if isinstance(refusal, SoapFault):
            return refusal
        return cls(refusal.cause, "Sender" if refusal.status < 500 else "Receiver", status=refusal.status)

    @classmethod
    def invalid_header(cls, invalid: InvalidHeader) -> "SoapFault":
        subcodes = ["InvalidAddressingHeader", *filter(None, [invalid.code])]
        return cls(invalid.cause, subcodes=subcodes, details=_problem_header(invalid.header))

    @classmethod
    def missing_header(cls, header: str, cause: str) -> "SoapFault":
        return cls(cause, subcodes=["MessageAddressingHeaderRequired"], details=_problem_header(header))

    @classmethod
    def unsupported_action(cls, action: str, cause: str) -> "SoapFault":
        details = f"<a:ProblemAction><a:Action>{escaped(action)}</a:Action></a:ProblemAction>"
        return cls(cause, subcodes=["ActionNotSupported"], details=details)


def _problem_header(name: str) -> str:
    return f"<a:ProblemHeaderQName>a:{name}</a:ProblemHeaderQName>"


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
        self.fault_reason = ""  # the peer's own words, which a gateway must not pass on
        self.is_soap_11 = False
        self._body = body
        self._limits = limits
        self._size = 0  # in bytes, less the text that the handler consumed
        self._fed = self._parsed = self._nodes = 0
        self._batcher = Batcher()
        self._names: list[str] = []  # of the open elements, with their namespaces
        self._path: list[str] = []  # those inside the Body, as the handler gets them
        self._text = ""
        self._headers: AddressingReader | None = AddressingReader(self.addressing, self._in_scope)
        self._not_understood: SoapFault | None = None
        self._declared: dict[str, str] = {}  # the namespaces of the next element, by prefix
        self._scopes: list[dict[str, str]] = []  # and of each open one, until the Body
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

    @property
    def blames_envelope(self) -> bool:
        """Whether the Body is a fault that no change to the request's Body would avoid."""
        return self.fault in _ENVELOPE_FAULTS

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
        parser.StartDoctypeDeclHandler = parser.StartNamespaceDeclHandler = None
        self._body = self._headers = None

    def _doctype(self, *_: object) -> None:
        raise SoapFault("the XML has a DTD; DTDs and entities are not allowed in SOAP")

    def _namespace_declared(self, prefix: str | None, uri: str | None) -> None:
        self._nodes += 1
        if uri and len(uri) > _MAX_NAMESPACE:
            raise SoapFault(f"the XML has a namespace of more than {_MAX_NAMESPACE} characters")
        if self._headers is not None:
            self._declared[prefix or ""] = uri or ""

    def _in_scope(self) -> dict[str, str]:
        return {prefix: uri for scope in self._scopes for prefix, uri in scope.items()}

    def _element_started(self, name: str, attributes: dict[str, str]) -> None:
        self._nodes += 1 + len(attributes)
        names = self._names
        names.append(name)
        self._text = ""
        if len(names) > self._limits.xml_depth:
            raise SoapFault(f"the XML is nested more than {self._limits.xml_depth} levels deep")
        if self._headers is not None:
            self._started_before_body(self._headers, name, attributes)
        elif len(names) == 2:
            raise SoapFault(_ORDER)
        elif self.fault or names[2] == _FAULT:
            self.fault = self.fault or "unknown"
        elif self._body is not None:
            self._path.append(name.rpartition(" ")[2].lower())
            self._body.element_started(self._path, attributes)

    def _started_before_body(self, headers: AddressingReader, name: str, attributes: dict[str, str]) -> None:
        depth, declared, self._declared = len(self._names), self._declared, {}
        self._scopes.append(declared)
        if depth == 1 and name != _ENVELOPE:
            self.is_soap_11 = name == f"{SOAP_11} Envelope"
            raise SoapFault("the message is not a SOAP 1.2 envelope", "VersionMismatch", header=_UPGRADE)
        if depth == 2 and name == _BODY:
            if self._not_understood:  # only now, so that the fault can use the addressing headers
                raise self._not_understood
            self.in_body, self._headers = True, None
        elif depth == 2 and name != _HEADER:
            raise SoapFault(_ORDER)
        elif depth == 3:
            is_ours = attributes.get(f"{SOAP} role", "").strip() in _OUR_ROLES
            must = attributes.get(f"{SOAP} mustUnderstand", "").strip() in ("1", "true")
            if must and is_ours and name not in HEADERS:
                self._not_understood = self._not_understood or _must_understand_fault(name)
            headers.block_started(name, attributes, is_ours)
        elif depth > 3:
            headers.element_started(self._names[2:], attributes, declared)

    def _characters(self, text: str) -> None:
        if self._headers is not None:
            self._headers.characters(self._names[2:], text)
        if self._path and self._body is not None and self._body.consume_text(self._path, text):
            # Discount the most bytes that this text can have been: expat has made each CRLF one character,
            # and a CR that remains was written as a character reference.
            self._size -= len(text) + text.count("\n") + (10 * text.count("\r") if "\r" in text else 0)
        elif len(self._text) < MAX_TEXT:
            self._text = (self._text + text).lstrip()[:MAX_TEXT]

    def _element_ended(self, _name: str) -> None:
        text, self._text = self._text.rstrip(), ""
        if self._path and self._body is not None:
            self._body.element_ended(self._path, text)
            self._path.pop()
        elif self._headers is not None:
            self._scopes.pop()
            self._headers.element_ended(self._names[2:], text)
        elif self._names[1:] == _FAULT_CODE and (code := text.rpartition(":")[2]) in _FAULT_CODES:
            self.fault = code
        elif self._names[1:] == _FAULT_REASON:
            self.fault_reason = self.fault_reason or text
        self._names.pop()


def _must_understand_fault(name: str) -> SoapFault:
    namespace, _, local = name.rpartition(" ")
    qname = f'qname="h:{local}" xmlns:h="{escaped(namespace)}"' if namespace else f'qname="{local}"'
    nameable = _URI.match(namespace) and namespace != XML and len(local) < 256
    header = f"<s:NotUnderstood {qname}/>" if nameable else ""
    return SoapFault("a header with mustUnderstand is not understood here", "MustUnderstand", header=header)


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


def fault_envelope(
    refusal: Refusal,
    request_id: str,
    relates_to: str,
    to: str = "",
    *,
    message_id: str = "",
    extra_headers: str = "",
) -> bytes:
    """Return a whole envelope that reports `refusal` as a SOAP fault."""
    fault = SoapFault.of(refusal)
    subcodes = "".join(f"<s:Subcode><s:Value>a:{subcode}</s:Value>" for subcode in fault.subcodes)
    subcodes += "</s:Subcode>" * len(fault.subcodes)
    body = (
        f"<s:Fault><s:Code><s:Value>s:{fault.code}</s:Value>{subcodes}</s:Code>"
        f'<s:Reason><s:Text xml:lang="en">{_reason(fault, request_id)}</s:Text></s:Reason>'
        f"{fault.details and f'<s:Detail>{fault.details}</s:Detail>'}</s:Fault>"
    )
    start = envelope_start(
        ADDRESSING_FAULT if fault.subcodes else SOAP_FAULT,
        message_id or new_message_id(),
        to=to,
        relates_to=relates_to,
        extra_headers=fault.header + extra_headers,
    )
    return start + BODY_START + body.encode() + ENVELOPE_END


def soap_11_mismatch_envelope(refusal: Refusal, request_id: str) -> bytes:
    """Return the VersionMismatch fault for a SOAP 1.1 message, in the version that its sender can read."""
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><s:Envelope xmlns:s="{SOAP_11}">'
        f"<s:Header>{_UPGRADE}</s:Header><s:Body><s:Fault><faultcode>s:VersionMismatch</faultcode>"
        f"<faultstring>{_reason(refusal, request_id)}</faultstring></s:Fault></s:Body></s:Envelope>"
    ).encode()


def _reason(refusal: Refusal, request_id: str) -> str:
    return f"{escaped(refusal.cause)} (request id: {request_id})"
