"""Backend: a peer's asynchronous response to one of our calls, which arrives at the front as a POST."""

from collections.abc import Callable

from xcwado.backends.base import Sink
from xcwado.gateway.context import RequestContext
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal, as_refusal
from xcwado.xds.soap.addressing import InvalidHeader
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader
from xcwado.xds.soap.names import ADDRESSING_FAULT, SOAP_FAULT
from xcwado.xds.xcai.backend_handover import HandoverVerdict, broken_post, posted_head
from xcwado.xds.xcai.services import XcaiServices

_MAX_HELD_BYTES = 1024 * 1024
_STEP_BYTES = 4096
_NOT_AWAITED = InvalidHeader(
    "RelatesTo", "", "no request awaits this answer; it has ended or timed out, or the gateway has restarted"
)
_UNWANTED = "the rest of this answer is not wanted"


class IncomingResponse:
    """A posted response, as the `Stream` of the `SoapCall` that awaits it. Start it with `upload.start()`.

    The start of the message is held until its RelatesTo header identifies the call, which then reads it from
    the first byte. If the call is another worker's, the message is handed over. The POST is answered with 202
    at its end. If no call awaits it, or it is malformed, `refuse` is called with the error.
    """

    def __init__(
        self,
        context: RequestContext,
        services: XcaiServices,
        envelope: EnvelopeReader,
        refuse: Callable[[Exception], None],
    ) -> None:
        self._context, self._services, self._envelope, self._refuse = context, services, envelope, refuse
        self._content_type = context.request.fields.get(b"content-type", [b""])[0]
        self._message = MessageReader(self._content_type, envelope, None, context.config.settings.limits)
        self._held = bytearray()
        self._sink: Sink | None = None
        self._last = self._handed_over = False
        self.upload = context.request.read_body(self)

    def body_received(self, data: bytes, last: bool) -> None:
        self._last = last
        try:
            if self._sink is not None:
                self._pass_on(self._sink, data)
            else:
                self._held += data
                if not self._handed_over:
                    self._find_call(data, last)
        except Exception as error:  # noqa: BLE001 - both requests must end
            self._failed(error)

    def _failed(self, error: Exception) -> None:
        self._refuse(error)
        self._fail_call(as_refusal(error))

    def _find_call(self, data: bytes, last: bool) -> None:
        for start in range(0, len(data), _STEP_BYTES):
            if not self._envelope.in_body:
                self._message.feed(data[start : start + _STEP_BYTES], False)
        if not self._envelope.in_body:
            if last:
                self._message.feed(b"", True)
            if len(self._held) > _MAX_HELD_BYTES:
                raise SoapFault("the envelope of an asynchronous answer must be its first part")
        if not self._envelope.in_body:
            return
        self._envelope.close()
        async_calls, relates_to = self._services.async_calls, self._envelope.addressing.relates_to
        if (call := async_calls.get(relates_to)) is not None:
            call.deliver_async(self._attach)
        elif (worker := async_calls.other_worker(relates_to)) is not None:
            self._handed_over = True
            self.upload.pauseProducing()
            start_task(self._hand_over(worker, relates_to), self._failed)
        else:
            self._ended(HandoverVerdict.NOT_AWAITED)

    async def _hand_over(self, worker: int, relates_to: str) -> None:
        if (sender := await self._services.handovers.connect(worker)) is None:
            self._ended(HandoverVerdict.NOT_AWAITED)
        elif self._context.exchange.over and not self._last:
            sender.reply_failed(broken_post("its connection ended"))
        else:
            self.upload.resumeProducing()
            sender.begin(relates_to, self.upload, self._ended)
            self._attach(sender).start()

    def _ended(self, verdict: HandoverVerdict) -> None:
        exchange = self._context.exchange
        if exchange.over:
            return
        if verdict is HandoverVerdict.TAKEN:
            exchange.respond(202)
        elif verdict is HandoverVerdict.UNWANTED:
            exchange.refuse(SoapFault(_UNWANTED))
        elif self._envelope.fault or self._envelope.addressing.action in (ADDRESSING_FAULT, SOAP_FAULT):
            # No alert, since a peer may send a fault after an answer that broke, as this gateway does.
            exchange.refuse(SoapFault.invalid_header(_NOT_AWAITED))
        else:
            self._refuse(SoapFault.invalid_header(_NOT_AWAITED))

    def _attach(self, sink: Sink) -> "IncomingResponse":
        self._sink = sink
        return self

    def _pass_on(self, sink: Sink, data: bytes) -> None:
        sink.reply_data(data, self._last)
        if self._last and not self._handed_over:
            self._ended(HandoverVerdict.TAKEN)

    def body_failed(self, refusal: Refusal) -> None:
        self._context.exchange.refuse(refusal)
        self._fail_call(refusal)

    def _fail_call(self, refusal: Refusal) -> None:
        if self._sink is not None:
            self._sink.reply_failed(broken_post(refusal.cause))

    def start(self) -> None:
        assert self._sink is not None
        held, self._held = bytes(self._held), bytearray()
        self._sink.reply_started(posted_head(self._content_type))
        self._pass_on(self._sink, held)

    def pauseProducing(self) -> None:
        self.upload.pauseProducing()

    def resumeProducing(self) -> None:
        self.upload.resumeProducing()

    def stopProducing(self) -> None:
        if not self._last:
            self._ended(HandoverVerdict.UNWANTED)
