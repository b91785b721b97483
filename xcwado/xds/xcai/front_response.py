"""The MTOM answer to one request, as the stream and the body of an exchange."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import NamedTuple

from twisted.logger import Logger
from twisted.python.failure import Failure

from xcwado.audit.events import Party
from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import BackendHead, InstanceRef
from xcwado.backends.streams import CoroutineStream
from xcwado.config.settings import BaseUrl
from xcwado.dicomweb.multipart import Discard, PartHandler, PartHeaders
from xcwado.gateway.bodies import PartWriter
from xcwado.gateway.context import RequestContext
from xcwado.gateway.exchange import Exchange
from xcwado.net.errors import LinkError
from xcwado.net.records import CHUNK_BYTES, Piece
from xcwado.net.runtime import Deadline
from xcwado.net.streamed_post import StreamedPost
from xcwado.refusal import Refusal
from xcwado.xds.soap.envelope import (
    BODY_START,
    ENVELOPE_END,
    PLAIN_TYPE,
    envelope_start,
    fault_envelope,
    in_chunks,
)
from xcwado.xds.soap.mtom import MtomFraming
from xcwado.xds.soap.names import RAD_75, Transaction
from xcwado.xds.soap.retrieve_response import response_body
from xcwado.xds.xcai.front_auditor import SoapAuditor
from xcwado.xds.xcai.front_job import RetrieveJob
from xcwado.xds.xcai.services import XcaiServices
from xcwado.xds.xcai.staging import Extent

PATIENCE_SECONDS = 20  # well within the usual timeouts for a first byte and for silence
_HEAD = BackendHead(200, {}, None, True)


class ResponseAddressing(NamedTuple):
    transaction: Transaction
    message_id: str
    relates_to: str
    to: str = ""


class _Attachments(PartWriter):
    opening = b""  # of the next

    def part_began(self, headers: PartHeaders) -> None:
        self.output.append(self.opening)


class MtomResponse(CoroutineStream):
    """The stream and the body of a SOAP answer. With `ready`, it first stages all, and awaits that."""

    _gate: PartHandler = Discard()  # of the current attachment

    def __init__(
        self,
        context: RequestContext,
        exchange: Exchange,
        gathering: RetrieveJob,
        heading: ResponseAddressing,
        ready: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        super().__init__(exchange)
        self._context, self._exchange, self._gathering, self._ready = context, exchange, gathering, ready
        self._transaction = transaction = heading.transaction
        self._reply_to = heading.to
        self._ledger = SoapAuditor(gathering)
        self._packaging = MtomFraming(transaction.response_action)
        self.headers = [(b"Content-Type", self._packaging.content_type)]
        start = envelope_start(
            transaction.response_action, heading.message_id, to=heading.to, relates_to=heading.relates_to
        )
        self._writer = _Attachments()
        self._output = self._writer.output
        self._output += [self._packaging.root(), start]
        self._numbers: dict[InstanceRef, int] = {}  # of those that are listed and have not yet begun
        self._listed = self._whole = 0
        self._padding: Deadline[None] = Deadline(context.node.runtime.clock, self._pad)

    def relay(self) -> None:
        exchange = self._exchange
        exchange.auditor = self._ledger
        try:
            self._ledger.reserve(self._context, self._transaction.code, self._reply_to)
        except SpoolFull as error:
            exchange.fail(error)
            return
        exchange.relay(self, lambda _: self)

    # As the exchange's body

    def feed(self, data: bytes, last: bool) -> None:
        """What there is to send is in `_output` already."""

    def take(self, last: bool) -> list[Piece]:
        return self._writer.take()

    # As its stream

    async def send(self) -> None:
        gathering = self._gathering
        self._exchange.reply_started(_HEAD)
        if self._ready is None:
            self._padding.set(PATIENCE_SECONDS, None)
        await gathering.run(None if self._ready else self)
        self._padding.close()
        if not gathering.streaming:
            if self._ready is not None:
                await self._ready()
            await self._send_staged()
        if self._whole < self._listed:
            raise Refusal(
                502, "an instance that the answer lists did not come, or not as asked", gathering.detail
            )
        if failures := gathering.failures:
            why = gathering.detail or next(iter(failures.values())).text
            self._exchange.incomplete_reason = (
                f"{len(failures)} of {len(failures) + self._listed} instances not sent: {why}"
            )
        self._ledger.answered = True
        self._output.append(self._packaging.closing())
        if self.sink is not None:
            self.sink.reply_data(b"", True)

    def _pad(self, _: None) -> None:
        """White space before the Body shows a caller that the gateway is still at work."""
        self._padding.set(PATIENCE_SECONDS, None)
        self._output.append(b" ")
        self.chunk_ended()

    def _root(self, documents: Sequence[InstanceRef]) -> Iterator[bytes]:
        self._numbers = {document: number for number, document in enumerate(documents, 1)}
        self._listed = len(documents)
        home = f"urn:oid:{self._gathering.plan.own}"
        sent = ((document, self._packaging.content_id(number)) for document, number in self._numbers.items())
        body = response_body(
            sent,
            self._gathering.failures,
            bool(documents),
            lambda document: home if self._transaction == RAD_75 else document.instance,
        )
        self._output.append(BODY_START)
        yield from in_chunks(body)
        yield ENVELOPE_END

    async def _send_staged(self) -> None:
        staged, stage = self._gathering.staged, self._gathering.stage
        for number, chunk in enumerate(self._root(list(staged)), 1):
            self._output.append(chunk)
            if not number % 4:
                (await self.unpaused()).reply_data(b"", False)
                await self._context.node.runtime.next_turn()
        for batch in _batches(staged):
            await self.unpaused()
            found = await stage.read([extent for _, extent in batch])
            await self.unpaused()
            for (document, extent), data in zip(batch, found, strict=True):
                if extent == staged[document][0]:
                    self.began(document)
                self.data(data, 0, len(data))
                if extent == staged[document][-1]:
                    self.whole()
            self.chunk_ended()

    def refusal_for(self, error: Exception) -> Refusal:
        if isinstance(error, OSError):
            return Refusal(500, "the gateway cannot read what it staged", error.strerror or "")
        return super().refusal_for(error)

    def pauseProducing(self) -> None:
        super().pauseProducing()
        self._gathering.pause()

    def resumeProducing(self) -> None:
        super().resumeProducing()
        self._gathering.resume()

    def stopProducing(self) -> None:
        self._padding.close()
        super().stopProducing()
        if self._ready is None:
            self._gathering.close()

    # As the gathering's passage

    def listed(self, documents: Sequence[InstanceRef]) -> None:
        self._padding.close()
        for chunk in self._root(documents):
            self._output.append(chunk)

    def began(self, document: InstanceRef) -> None:
        if document not in self._numbers:
            self.fail(Refusal(502, "the peer sent an instance that its answer does not list"))
            return
        self._writer.opening = self._packaging.attachment(self._numbers.pop(document))
        self._gate = self._ledger.gate(document, self._writer)
        self._through_gate(self._gate.part_began, ())

    def data(self, data: bytes, start: int, end: int) -> None:
        self._through_gate(self._gate.part_data, data, start, end)

    def whole(self) -> None:
        self._whole += self._through_gate(self._gate.part_ended)

    def chunk_ended(self) -> None:
        if self.sink is not None:
            self.sink.reply_data(b"", False)

    def _through_gate(self, step: Callable[..., None], *arguments: object) -> bool:
        """False if the answer has ended, as it does when the gate refuses."""
        try:
            if self.sink is not None:
                step(*arguments)
        except (SpoolFull, Refusal) as error:
            self._exchange.fail(error)
        return self.sink is not None


def _batches(staged: dict[InstanceRef, list[Extent]]) -> Iterator[list[tuple[InstanceRef, Extent]]]:
    batch, size = [], 0
    for document, extents in staged.items():
        for extent in extents:
            batch.append((document, extent))
            size += extent[1]
            if size >= CHUNK_BYTES:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch


FIRST_WAIT_SECONDS = 5
LONGEST_WAIT_SECONDS = 300

log = Logger("xcwado")


class AsyncResponse:
    """An accepted asynchronous request, from its first attempt to its last."""

    def __init__(
        self,
        context: RequestContext,
        services: XcaiServices,
        gathering: RetrieveJob,
        heading: ResponseAddressing,
        base: BaseUrl,
        target: str,
    ) -> None:
        self._context, self._gathering, self._heading = context, gathering, heading
        self._base, self._target = base, target
        self._services = services
        self._attempts = 0

    def start(self) -> None:
        self._services.pending_replies += 1
        self._attempt(0)

    def _attempt(self, wait: float) -> None:
        context, heading = self._context, self._heading
        runtime, config = context.node.runtime, context.config
        self._attempts += 1
        posting = StreamedPost(
            runtime, self._base, self._target, config.tls, config.settings.limits, context.request.peer
        )
        exchange = context.new_exchange(posting)
        exchange.route = context.exchange.route

        def format_refusal(refusal: Refusal, request_id: str) -> tuple[bytes, bytes]:
            posting.final = True
            return PLAIN_TYPE, fault_envelope(refusal, request_id, heading.relates_to, heading.to)

        async def ready() -> None:
            if wait:
                await runtime.sleep(wait)
            await posting.open()

        exchange.format_refusal = format_refusal
        posting.when_over(lambda reason: self._over(posting, reason, wait))
        try:
            MtomResponse(context, exchange, self._gathering, heading, ready).relay()
        except Exception as error:  # noqa: BLE001 - it posts a fault, whose end frees the rest
            exchange.fail(error)

    def _over(self, posting: StreamedPost, reason: Failure | None, waited: float) -> None:
        context, base = self._context, self._base
        if reason is not None and isinstance(reason.value, LinkError) and reason.value.stage == "tls":
            party = Party(str(base), base.address.host)
            context.node.trail.authentication_failed(party, f"TLS with {base} failed: {reason.value}")
        if reason and not posting.final and self._attempts < context.config.settings.limits.reply_attempts:
            asked = reason.value.wait_seconds if isinstance(reason.value, LinkError) else 0
            self._attempt(min(max(waited * 3 or FIRST_WAIT_SECONDS, asked), LONGEST_WAIT_SECONDS))
            return
        if reason is not None:
            log.warn(
                "request {id}: its answer could not be posted to {base}", id=context.request_id, base=base
            )
        self._services.pending_replies -= 1
        self._gathering.close()
