"""Reading the SOAP fault with which a peer refuses a RAD-69 request."""

import contextlib
from collections.abc import Callable

from xcwado.config.settings import KIB, Limits
from xcwado.consumer.client import StreamedReply
from xcwado.consumer.outcome import TransferFailed
from xcwado.text import printable
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.names import SOAP

_REASON = [f"{SOAP} {name}" for name in ("Body", "Fault", "Reason", "Text")]
_ENVELOPE_FAULTS = ("MustUnderstand", "VersionMismatch", "DataEncodingUnknown")
_MAX_FAULT_BYTES = 64 * KIB


class QuotingEnvelopeReader(EnvelopeReader):
    """An EnvelopeReader that also keeps a fault's reason, which a gateway must not pass on."""

    _reason = ""

    def _element_ended(self, _name: str) -> None:
        if self._names[1:] == _REASON:
            self._reason = self._reason or self._text.strip()
        super()._element_ended(_name)

    @property
    def blames_envelope(self) -> bool:
        """Whether the fault is one that no change to the request's Body would avoid."""
        return self.fault in _ENVELOPE_FAULTS

    def describe_fault(self, quotable: Callable[[str], str]) -> str:
        """Return the fault in words; empty if there is none."""
        reason = quotable(printable(self._reason, 200))
        return self.fault and f"SOAP fault {self.fault}{reason and ': '}{reason}"


async def read_fault(reply: StreamedReply, envelope: QuotingEnvelopeReader, limits: Limits) -> str:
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
    return envelope.describe_fault(reply.quotable)
