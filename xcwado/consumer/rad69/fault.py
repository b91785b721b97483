"""Reading the SOAP fault with which a peer refuses a RAD-69 request."""

import contextlib
from collections.abc import Callable

from xcwado.config.settings import KIB, Limits
from xcwado.consumer.client import StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.text import printable
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader

_MAX_FAULT_BYTES = 64 * KIB


def describe_fault(envelope: EnvelopeReader, quotable: Callable[[str], str]) -> str:
    """Return the envelope's fault in words; empty if it has none."""
    reason = quotable(printable(envelope.fault_reason.strip(), 200))
    return envelope.fault and f"SOAP fault {envelope.fault}{reason and ': '}{reason}"


async def read_fault(reply: StreamedReply, envelope: EnvelopeReader, limits: Limits) -> str:
    """Read why the server refused, whether it says so in a SOAP fault or in plain text."""
    try:
        message = MessageReader(reply.header("Content-Type").encode("latin-1"), envelope, None, limits)
    except SoapFault:
        return await reply.cause()
    room = 0 if reply.gzipped else _MAX_FAULT_BYTES
    with contextlib.suppress(SoapFault, TransferFailed):  # the status stands, whatever follows it
        while room > 0 and not message.root_ended:
            data = (await reply.read())[:room]
            room -= len(data)
            message.feed(data, last=not (data and room))
    return describe_fault(envelope, reply.quotable)
