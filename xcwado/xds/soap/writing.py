"""Writing envelopes and faults."""

import uuid
from collections.abc import Iterable, Iterator

from xcwado.refusal import Refusal
from xcwado.text import escaped
from xcwado.xds.soap.fault import SoapFault
from xcwado.xds.soap.names import SOAP, SOAP_XML, WSA

BODY_START, ENVELOPE_END = b"<s:Body>", b"</s:Body></s:Envelope>"
PLAIN_TYPE = f"{SOAP_XML}; charset=UTF-8".encode()

_CHUNK_CHARACTERS = 128 * 1024


def in_chunks(texts: Iterable[str]) -> Iterator[bytes]:
    """A body that lists 100,000 instances is never whole in memory."""
    taken, size = [], 0
    for text in texts:
        taken.append(text)
        size += len(text)
        if size >= _CHUNK_CHARACTERS:
            yield "".join(taken).encode()
            taken, size = [], 0
    yield "".join(taken).encode()


def new_message_id() -> str:
    """Nobody can guess it, so knowing it shows that one was sent the request."""
    return f"urn:uuid:{uuid.uuid4()}"


def envelope_start(
    action: str, message_id: str, *, to: str = "", reply_to: str = "", relates_to: str = "", more: str = ""
) -> bytes:
    """All that comes before the Body (ITI TF-2 V.3.2.2)."""
    header = f'<a:Action s:mustUnderstand="true">{action}</a:Action><a:MessageID>{message_id}</a:MessageID>'
    header += f"<a:RelatesTo>{escaped(relates_to)}</a:RelatesTo>" if relates_to else ""
    header += f"<a:ReplyTo><a:Address>{escaped(reply_to)}</a:Address></a:ReplyTo>" if reply_to else ""
    header += f"<a:To>{escaped(to)}</a:To>" if to else ""
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><s:Envelope xmlns:s="{SOAP}" xmlns:a="{WSA}">'
        f"<s:Header>{header}{more}</s:Header>"
    ).encode()


def fault_envelope(refusal: Refusal, request_id: str, relates_to: str, to: str = "") -> bytes:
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
    start = envelope_start(action, new_message_id(), to=to, relates_to=relates_to, more=header)
    return start + BODY_START + fault.encode() + ENVELOPE_END
