"""Front: sending the response to a RAD-69 or RAD-75 request as MTOM, through the audit gate."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import NamedTuple

from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import BackendHead, InstanceRef
from xcwado.backends.streams import CoroutineStream
from xcwado.dicomweb.multipart import Discard, PartHandler, PartHeaders
from xcwado.gateway.bodies import PartWriter
from xcwado.gateway.context import CallerContext
from xcwado.gateway.exchange import Exchange
from xcwado.net.records import CHUNK_BYTES, Piece
from xcwado.net.runtime import Deadline
from xcwado.refusal import Refusal
from xcwado.xds.soap.addressing import Endpoint
from xcwado.xds.soap.envelope import (
    BODY_START,
    ENVELOPE_END,
    envelope_start,
    in_chunks,
)
from xcwado.xds.soap.mtom import MtomFraming
from xcwado.xds.soap.names import RAD_69, RAD_75, Transaction
from xcwado.xds.soap.retrieve_response import response_body
from xcwado.xds.xcai.front_auditor import SoapAuditor
from xcwado.xds.xcai.front_job import RetrieveJob
from xcwado.xds.xcai.staging import Extent

TRANSACTIONS = {"initiating": RAD_69, "responding": RAD_75}  # by role
PADDING_SECONDS = 20  # well within the usual timeouts for a first byte and for silence
_HEAD = BackendHead(200, {}, None, True)


class ResponseAddressing(NamedTuple):
    """The values for a response's WS-Addressing headers."""

    transaction: Transaction
    message_id: str
    relates_to: str
    to: Endpoint


class _Attachments(PartWriter):
    opening = b""  # the delimiter and headers of the next attachment

    def part_began(self, headers: PartHeaders) -> None:
        self.output.append(self.opening)


class MtomResponse(CoroutineStream):
    """One attempt to send a job's result as MTOM. It is both the stream and the body of `exchange`.

    Every instance passes the `SoapAuditor` on its way out. If one that the envelope lists does not come, the
    response is broken off, so that it cannot look whole.

    An asynchronous response gives `ready`, which is awaited once everything is staged and before anything is
    sent. The job then stays open for another attempt. Without `ready`, the job is closed when the response
    ends.
    """

    _gate: PartHandler = Discard()  # of the current attachment

    def __init__(
        self,
        context: CallerContext,
        exchange: Exchange,
        job: RetrieveJob,
        addressing: ResponseAddressing,
        ready: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        super().__init__(exchange)
        self._context, self._exchange, self._job, self._ready = context, exchange, job, ready
        self._transaction = transaction = addressing.transaction
        self._reply_to = addressing.to.address if addressing.to.is_url else ""
        self._auditor = SoapAuditor(job)
        self._framing = MtomFraming(transaction.response_action)
        self.headers = [(b"Content-Type", self._framing.content_type)]
        start = envelope_start(
            transaction.response_action,
            addressing.message_id,
            to=self._reply_to,
            extra_headers=addressing.to.parameters,
            relates_to=addressing.relates_to,
        )
        self._writer = _Attachments()
        self._output = self._writer.output
        self._output += [self._framing.root(), start]
        self._numbers: dict[InstanceRef, int] = {}  # attachment numbers of listed instances not yet begun
        self._listed_count = self._sent_count = 0
        self._padding: Deadline[None] = Deadline(context.node.runtime.clock, self._pad)

    def relay(self) -> None:
        """Reserve the audit records, and start the exchange. If the spool is full, the exchange fails."""
        exchange = self._exchange
        exchange.auditor = self._auditor
        try:
            self._auditor.reserve(self._context, self._transaction.code, self._reply_to)
        except SpoolFull as error:
            exchange.fail(error)
            return
        exchange.relay(self, lambda _: self)

    # ResponseBody

    def feed(self, data: bytes, last: bool) -> None:
        """Nothing to do: the stream puts its bytes in `_output`, and gives the exchange only empty chunks."""

    def take(self, last: bool) -> list[Piece]:
        return self._writer.take()

    # Stream

    async def send(self) -> None:
        job = self._job
        self._exchange.reply_started(_HEAD)
        if self._ready is None:
            self._padding.set(PADDING_SECONDS, None)
        await job.run(self)
        self._padding.close()
        if not job.streaming:
            if self._ready is not None:
                await self._ready()
            await self._send_staged()
        if self._sent_count < self._listed_count:
            raise Refusal(502, "an instance that the answer lists did not come, or not as asked", job.detail)
        if failures := job.failures:
            why = job.detail or next(iter(failures.values())).text
            self._exchange.incomplete_reason = (
                f"{len(failures)} of {len(failures) + self._listed_count} instances not sent: {why}"
            )
        self._auditor.answered = True
        self._output.append(self._framing.closing())
        if self.sink is not None:
            self.sink.reply_data(b"", True)

    def _pad(self, _: None) -> None:
        """Send white space before the Body, which shows the caller that the gateway is still at work."""
        self._padding.set(PADDING_SECONDS, None)
        self._output.append(b" ")
        self.chunk_ended()

    def _envelope_body(self, documents: Sequence[InstanceRef]) -> Iterator[bytes]:
        self._numbers = {document: number for number, document in enumerate(documents, 1)}
        self._listed_count = len(documents)
        home = f"urn:oid:{self._job.plan.own_community}"
        sent = ((document, self._framing.content_id(number)) for document, number in self._numbers.items())
        body = response_body(
            sent,
            self._job.failures,
            bool(documents),
            lambda instance: home if self._transaction == RAD_75 else instance,
            self._job.warnings,
        )
        self._output.append(BODY_START)
        yield from in_chunks(body)
        yield ENVELOPE_END

    async def _send_staged(self) -> None:
        staged, staging_file = self._job.staged, self._job.staging_file
        for number, chunk in enumerate(self._envelope_body(list(staged)), 1):
            self._output.append(chunk)
            if not number % 4:
                (await self.unpaused()).reply_data(b"", False)
                await self._context.node.runtime.next_turn()
        for batch in _batches(staged):
            await self.unpaused()
            pieces = await staging_file.read([extent for _, extent in batch])
            await self.unpaused()
            for (document, extent), data in zip(batch, pieces, strict=True):
                if extent == staged[document][0]:
                    self.instance_began(document)
                self.instance_data(data, 0, len(data))
                if extent == staged[document][-1]:
                    self.instance_ended()
            self.chunk_ended()

    def refusal_for(self, error: Exception) -> Refusal:
        if isinstance(error, OSError):
            return Refusal(500, "the gateway cannot read what it staged", error.strerror or "")
        return super().refusal_for(error)

    def pauseProducing(self) -> None:
        super().pauseProducing()
        self._job.pause()

    def resumeProducing(self) -> None:
        super().resumeProducing()
        self._job.resume()

    def stopProducing(self) -> None:
        self._padding.close()
        super().stopProducing()
        if self._ready is None:
            self._job.close()

    # InstanceWriter

    def write_list(self, documents: Sequence[InstanceRef]) -> None:
        self._padding.close()
        for chunk in self._envelope_body(documents):
            self._output.append(chunk)

    def instance_began(self, document: InstanceRef) -> None:
        if document not in self._numbers:
            self.fail(Refusal(502, "the peer sent an instance that its answer does not list"))
            return
        self._writer.opening = self._framing.attachment(self._numbers.pop(document))
        self._gate = self._auditor.gate(document, self._writer)
        self._through_gate(self._gate.part_began, ())

    def instance_data(self, data: bytes, start: int, end: int) -> None:
        self._through_gate(self._gate.part_data, data, start, end)

    def instance_ended(self) -> None:
        self._sent_count += self._through_gate(self._gate.part_ended)

    def chunk_ended(self) -> None:
        if self.sink is not None:
            self.sink.reply_data(b"", False)

    def _through_gate(self, step: Callable[..., None], *arguments: object) -> bool:
        """Call a method of the gate. Return False if the response has ended, as when the gate refuses."""
        try:
            if self.sink is not None:
                step(*arguments)
        except (SpoolFull, Refusal) as error:
            self._exchange.fail(error)
        return self.sink is not None


def _batches(staged: dict[InstanceRef, list[Extent]]) -> Iterator[list[tuple[InstanceRef, Extent]]]:
    """Group the extents, in order, into reads of about one chunk."""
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
