"""One request from its admission to its end: the relay, its back-pressure, its ending and its record.

Every front answers through an Exchange, which keeps these rules:

- No byte of a body is sent until the auditor has put a draft of its record in the spool.
- The status line waits for the first byte of the body, so a reply that is bad from the start gets an error
  status.
- After the first byte, a failure closes the connection with no final chunk, so a cut reply never looks whole.
- A reply counts as whole only when the kernel has taken its last byte.
- The backend's stream is paused whenever the caller's connection is, so a transfer holds about one chunk.
- It ends exactly once, whatever goes wrong. The end commits the audit record and gives the node one
  RequestSummary.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from msgspec import Struct
from twisted.internet.interfaces import IPushProducer
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.audit.events import MINOR_FAILURE, SERIOUS_FAILURE, SUCCESS
from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import BackendHead, Stream
from xcwado.config.settings import Address
from xcwado.gateway.auditors.base import Auditor
from xcwado.gateway.bodies import BAD_BODY, ResponseBody
from xcwado.net.channel import Watcher
from xcwado.net.errors import describe
from xcwado.net.http1 import Fields
from xcwado.net.records import Piece
from xcwado.net.trust import Peer
from xcwado.refusal import HeaderList, Refusal, malformed, own_fault, unavailable

CALLER_LEFT = 499  # for the log, when no status was sent

_CANNOT_RELAY = (*BAD_BODY, Refusal, SpoolFull)
_MAY_LACK = "the results may be incomplete"
_HEAD_ONLY = "a HEAD request: only the status and the headers were sent"
_NOT_MODIFIED = "a conditional request: only the status 304 was sent"
_ALWAYS = (
    (b"Cache-Control", b"no-store"),  # a reply from a cache would be a disclosure with no record
    (b"X-Content-Type-Options", b"nosniff"),
)

log = Logger("xcwado")


class RequestSummary(Struct, frozen=True, gc=False):
    """How a request ended, for the log and the metrics. It holds no patient data, study UID or query."""

    request_id: str
    role: str
    peer: str
    address: str
    route: str
    status: int
    sent: int
    ended: float
    seconds: float
    first_byte: float | None
    outcome: str  # whole, incomplete, redirected, refused or broken
    cause: str


class ResponseWriter(Protocol):
    """The destination of a reply: the caller's own Request, or a StreamedPost for an asynchronous answer."""

    fields: Fields
    remote: Address
    peer: Peer | None

    def set_head(self, status: int, headers: HeaderList) -> None: ...

    def send(self, pieces: Sequence[Piece], size: int, last: bool) -> None: ...

    def when_over(self, watcher: Watcher) -> None: ...

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None: ...

    def unregisterProducer(self) -> None: ...

    def loseConnection(self) -> None: ...


def _plain_text(refusal: Refusal, request_id: str) -> tuple[bytes, bytes]:
    return (
        b"text/plain; charset=utf-8",
        f"{refusal.status} {refusal.cause}\nrequest id: {request_id}\n".encode(),
    )


@implementer(IPushProducer)
class Exchange:
    """The link between one backend stream and one caller. It is the stream's Sink and the caller's producer.

    A front calls one of `refuse`, `fail`, `redirect`, `respond` and `relay`. Before `relay` it must set
    `auditor`. The exchange also ends if the caller leaves.
    """

    _make_body: Callable[[BackendHead], ResponseBody] | None = None
    _body: ResponseBody

    def __init__(
        self,
        writer: ResponseWriter,
        request_id: str,
        role: str,
        now: Callable[[], float],
        ended: Callable[["Exchange", RequestSummary], None],
    ) -> None:
        self.route = "-"  # for the request log
        self.auditor: Auditor | None = None
        self.headers: HeaderList = _ALWAYS  # for whatever reply it gives
        self.format_refusal = _plain_text  # gives the Content-Type and body of an error
        self.incomplete_reason = ""  # set by a front whose body, not its status, says what is missing
        self.head_only = False  # for HEAD: the relay ends where the body would begin
        self.unmet_precondition: Refusal | None = None  # the answer, if the body would otherwise begin
        self._writer = writer
        self._request_id = request_id
        self._role = role
        self._now = now
        self._began = now()
        self._ended: Callable[[Exchange, RequestSummary], None] | None = ended
        self._stream: Stream | None = None
        self._head: BackendHead | None = None
        self._sent = 0
        self._first_byte: float | None = None
        writer.when_over(self._writer_finished)

    @property
    def over(self) -> bool:
        return self._ended is None

    # Answers with no images

    def refuse(self, refusal: Refusal) -> None:
        """Answer with the refusal, or, if images have left already, break the transfer visibly."""
        self._stop_stream()
        if self._ended is None:
            return
        if self._sent:
            self._break(SERIOUS_FAILURE, str(refusal))
            self._writer.loseConnection()
            return
        severity = MINOR_FAILURE if refusal.status < 500 else SERIOUS_FAILURE
        self._end(refusal.status, "refused", severity, str(refusal))
        self._send_refusal(refusal)

    def fail(self, error: Exception) -> None:
        """End the request because of any error. Call it in the `except` block, to log a fault of ours."""
        if isinstance(error, Refusal):
            self.refuse(error)
        elif isinstance(error, SpoolFull):
            self.refuse(unavailable("the audit trail cannot take a record", str(error)))
        elif isinstance(error, BAD_BODY):
            self.refuse(malformed(error))
        else:
            log.failure("request {id} failed inside the gateway", id=self._request_id)
            self.refuse(own_fault())

    def redirect(self, url: str) -> None:
        self._end(307, "redirected", SUCCESS, "redirected to the source; no image passed the gateway")
        self._send_refusal(
            Refusal(307, "the source answers this request itself", headers=[(b"Location", url.encode())])
        )

    def respond(self, status: int, headers: HeaderList = (), body: bytes = b"") -> None:
        """Answer with something that discloses nothing, such as a WSDL or a 202."""
        self._end(status, "whole", SUCCESS, "")
        self._send_all(status, headers, body)

    def _send_refusal(self, refusal: Refusal) -> None:
        content_type, body = self.format_refusal(refusal, self._request_id)
        self._send_all(refusal.status, [*refusal.headers, (b"Content-Type", content_type)], body)

    def _send_all(self, status: int, headers: HeaderList, body: bytes) -> None:
        self._set_head(
            status, headers if status in (204, 304) else [*headers, (b"Content-Length", b"%d" % len(body))]
        )
        self._writer.send((body,), len(body), last=True)

    def _set_head(self, status: int, headers: HeaderList) -> None:
        self._writer.set_head(status, [*headers, (b"X-Request-Id", self._request_id.encode()), *self.headers])

    # The relay

    def relay(self, stream: Stream, make_body: Callable[[BackendHead], ResponseBody]) -> None:
        """Start `stream`, whose sink must be this exchange, and pass its reply to the caller.

        `make_body` is called with the head of that reply, and chooses the form of the caller's.
        """
        self._make_body, self._stream = make_body, stream
        self._writer.registerProducer(self, True)
        stream.start()

    def reply_started(self, head: BackendHead) -> None:
        assert self.auditor is not None and self._make_body is not None
        self._head = head
        try:
            self._body = self._make_body(head)
            self.auditor.reply_started(head)
        except Exception as error:  # noqa: BLE001 - see `fail`
            self.fail(error)
            return
        if head.status == 204:
            self._stop_stream()
            self._set_head(204, self._body.headers)
            self._writer.send((), 0, last=True)

    def reply_data(self, data: bytes, last: bool) -> None:
        if self.over:
            return
        try:
            try:
                self._body.feed(data, last)
            except _CANNOT_RELAY:
                if self._sent:  # what was counted leaves too, so that the record is true
                    self._pass_on(last=False)
                raise
            self._pass_on(last)
        except Exception as error:  # noqa: BLE001 - see `fail`
            self.fail(error)

    def _pass_on(self, last: bool) -> None:
        assert self.auditor is not None and self._head is not None
        pieces = self._body.take(last)
        if size := sum(map(len, pieces)):
            if self.unmet_precondition is not None:
                self._end_by_precondition(self.unmet_precondition)
                return
            self.auditor.write_draft()
            if not self._sent:
                # The head waits for the first bytes, so a reply that is bad from the start gets a status.
                self._set_head(self._head.status, self._body.headers)
                self._first_byte = self._now() - self._began
                if self.head_only:
                    self._end_after_head()
                    return
            self._sent += size
        if last:
            self._stop_stream()
        if last or size:
            self._writer.send(pieces, size, last)

    def _end_by_precondition(self, answer: Refusal) -> None:
        """A 304 is a success. It has no Content-Type, which would be taken for that of the resource."""
        assert self.auditor is not None
        if answer.status != 304:
            self.refuse(answer)
            return
        self._stop_stream()
        self.auditor.cut()
        self._end(304, "whole", SUCCESS, _NOT_MODIFIED)
        self._send_all(304, (), b"")

    def _end_after_head(self) -> None:
        assert self.auditor is not None and self._head is not None
        self._stop_stream()
        self.auditor.cut()
        self._end(self._head.status, "whole", SUCCESS, _HEAD_ONLY)
        self._writer.send((), 0, last=True)

    def reply_failed(self, refusal: Refusal) -> None:
        self.refuse(refusal)

    def pauseProducing(self) -> None:
        if self._stream is not None:
            self._stream.pauseProducing()

    def resumeProducing(self) -> None:
        if self._stream is not None:
            self._stream.resumeProducing()

    def stopProducing(self) -> None:
        self._writer.loseConnection()

    # The end

    def _stop_stream(self) -> None:
        # The stream and `_make_body` refer back to this exchange, and a reference cycle would keep the
        # reply's buffers until the next garbage collection.
        stream, self._stream, self._make_body = self._stream, None, None
        if stream is not None:
            self._writer.unregisterProducer()
            stream.stopProducing()

    def _writer_finished(self, reason: Failure | None) -> None:
        if reason is not None:
            self._caller_left(reason)
            return
        head = self._head
        if head is None or self._ended is None:
            return
        if self.incomplete_reason:
            self._end(head.status, "incomplete", MINOR_FAILURE, self.incomplete_reason)
        elif head.incomplete:
            cause = "the source sent only some of the instances" if head.status == 206 else _MAY_LACK
            self._end(head.status, "incomplete", MINOR_FAILURE, cause)
        else:
            self._end(head.status, "whole", SUCCESS, "")

    def _caller_left(self, reason: Failure) -> None:
        assert reason.value is not None
        self._stop_stream()
        if self._ended is not None:
            self._break(MINOR_FAILURE, f"the caller did not take the whole reply: {describe(reason.value)}")

    def _break(self, severity: int, cause: str) -> None:
        if self.auditor is None or self._head is None or not self._sent:
            self._end(CALLER_LEFT, "broken", severity, cause)
            return
        self.auditor.cut()
        counts = self.auditor.progress
        self._end(
            self._head.status, "broken", severity, f"broken after {self._sent} bytes ({counts}): {cause}"
        )

    def _end(self, status: int, outcome: str, severity: int, cause: str) -> None:
        ended, self._ended = self._ended, None
        if ended is None:
            return
        if self.auditor is not None:
            description = f"{status} {cause}" if outcome == "refused" else cause
            self.auditor.close(severity, description, disclosed=bool(self._sent))
        writer, now = self._writer, self._now()
        summary = RequestSummary(
            self._request_id,
            self._role,
            writer.peer.name if writer.peer else "-",
            writer.remote.host,
            self.route,
            status,
            self._sent,
            now,
            now - self._began,
            self._first_byte,
            outcome,
            cause,
        )
        ended(self, summary)
