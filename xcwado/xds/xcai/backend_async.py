"""Backend: a peer's asynchronous response to one of our calls, which arrives at the front as a POST."""

from collections.abc import Callable

from xcwado.backends.base import BackendHead, Sink
from xcwado.gateway.context import RequestContext
from xcwado.refusal import Refusal, as_refusal
from xcwado.xds.client.soap_call import AsyncCalls
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault
from xcwado.xds.soap.mtom import MessageReader

_MAX_HELD_BYTES = 1024 * 1024
_STEP_BYTES = 4096


class IncomingResponse:
    """A posted response, as the `Stream` of the `SoapCall` that awaits it. Start it with `upload.start()`.

    The start of the message is held until its RelatesTo header identifies the call, which then reads it from
    the first byte. The POST is answered with 202 at its end. If no call awaits it, or it is malformed,
    `refuse` is called with the error.
    """

    def __init__(
        self, context: RequestContext, async_calls: AsyncCalls, refuse: Callable[[Exception], None]
    ) -> None:
        self._context, self._async_calls, self._refuse = context, async_calls, refuse
        limits = context.config.settings.limits
        self._content_type = context.request.fields.get(b"content-type", [b""])[0]
        self._envelope = EnvelopeReader(None, limits)
        self._message = MessageReader(self._content_type, self._envelope, None, limits)
        self._held = bytearray()
        self._sink: Sink | None = None
        self._last = False
        self.upload = context.request.read_body(self)

    def body_received(self, data: bytes, last: bool) -> None:
        self._last = last
        try:
            if self._sink is not None:
                self._pass_on(self._sink, data)
            else:
                self._held += data
                self._find_call(data, last)
        except Exception as error:  # noqa: BLE001 - both requests must end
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
        if self._envelope.in_body:
            call = self._async_calls.get(self._envelope.addressing.relates_to)
            if call is None:
                raise SoapFault(
                    "no request awaits this answer; it may have timed out", subcode="InvalidAddressingHeader"
                )
            call.deliver_async(self._attach)

    def _attach(self, sink: Sink) -> "IncomingResponse":
        self._sink = sink
        return self

    def _pass_on(self, sink: Sink, data: bytes) -> None:
        sink.reply_data(data, self._last)
        if self._last and not self._context.exchange.over:
            self._context.exchange.respond(202)

    def body_failed(self, refusal: Refusal) -> None:
        self._context.exchange.refuse(refusal)
        self._fail_call(refusal)

    def _fail_call(self, refusal: Refusal) -> None:
        if self._sink is not None:
            self._sink.reply_failed(Refusal(502, "the peer's asynchronous answer broke", refusal.cause))

    def start(self) -> None:
        assert self._sink is not None
        held, self._held = bytes(self._held), bytearray()
        self._sink.reply_started(BackendHead(200, {b"content-type": [self._content_type]}, None, True))
        self._pass_on(self._sink, held)

    def pauseProducing(self) -> None:
        self.upload.pauseProducing()

    def resumeProducing(self) -> None:
        self.upload.resumeProducing()

    def stopProducing(self) -> None:
        if not self._last:
            self._context.exchange.refuse(SoapFault("the rest of this answer is not wanted"))
