"""One SOAP request to a peer, and its response, whether synchronous or asynchronous."""

import re
from collections.abc import Callable, Iterable, Iterator

from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.http import HttpUpstream, UpstreamRequest
from xcwado.backends.streams import StreamWrapper
from xcwado.dicomweb.multipart import MultipartError, PartHandler
from xcwado.net.runtime import Deadline
from xcwado.refusal import Refusal
from xcwado.xds.soap.envelope import (
    BodyHandler,
    EnvelopeReader,
    SoapFault,
    in_chunks,
    new_message_id,
)
from xcwado.xds.soap.mtom import MessageReader, request_framing
from xcwado.xds.soap.names import ANONYMOUS, Transaction

_READ_STATUSES = (200, 202, 204, 400, 500)  # SOAP faults come as 400 and 500
# Any other status becomes a 502: a 404, say, is about the endpoint, and not about what was asked for.
_RELAYED_STATUSES = (413, 429, 503, 504, 508)
_WORKER = re.compile("urn:uuid:([0-9a-f]{4})")


class AsyncCalls(dict[str, "SoapCall"]):
    """The calls of one process that await an asynchronous response, by MessageID.

    The response may reach any worker of the node, so a MessageID begins with the number of the worker that
    waits. That is 0 for a node of one process. The other 106 bits of the UUID are random.
    """

    def __init__(self, worker: int = 0) -> None:
        super().__init__()
        self.worker = worker

    def new_message_id(self) -> str:
        return _WORKER.sub(f"urn:uuid:{self.worker:04x}", new_message_id())

    def other_worker(self, message_id: str) -> int | None:
        """Return the worker that would await a response to this message, unless that is this process."""
        named = _WORKER.match(message_id)
        worker = int(named[1], 16) if named else 0
        return worker if self.worker and worker not in (0, self.worker) else None


class SoapCall(StreamWrapper):
    """The base class for one SOAP request, as a `Stream` that can be paused and stopped.

    A subclass supplies `request_body`, `response_readers` and `chunk_read`, and decides what its sink gets of
    a good response. This class sends the request and parses the response. For a transport error, a SOAP fault
    or a malformed response, it calls the sink's `reply_failed` once.

    If the upstream has a `reply_url`, the call is asynchronous. It waits in `async_calls`, for at most
    `limits.reply_seconds`, until the peer posts the response and `deliver_async` is called. The peer may also
    answer on the request's own connection.
    """

    message: MessageReader

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: dict[str, "SoapCall"],
        transaction: Transaction,
        retrieval: Retrieval,
        sink: Sink,
        message_id: str = "",
    ) -> None:
        super().__init__(sink)
        self.http = http
        self._async_calls, self._transaction, self._retrieval = async_calls, transaction, retrieval
        self._message_id = message_id or new_message_id()
        self._deadline: Deadline[None] = Deadline(http.runtime.clock, self._timed_out)
        self._envelope: EnvelopeReader | None = None
        self._status = 0
        self._accepted = False

    @property
    def faulted(self) -> bool:
        """Whether the peer answered with an error that may be about the Body, and not the envelope."""
        envelope = self._envelope
        if envelope is None or envelope.blames_envelope:
            return False
        return bool(envelope.fault) or self._status in (400, 500)

    def request_body(self) -> Iterable[str]:
        """Return the content of the Body. This is called to measure the request, and again to send it."""
        raise NotImplementedError

    def response_readers(self) -> tuple[BodyHandler, PartHandler | None]:
        """Return the handlers for the response's Body and for its attachments."""
        raise NotImplementedError

    def chunk_read(self, last: bool) -> None:
        """Act on a chunk that the readers have just been given. Raising any error fails the call."""
        raise NotImplementedError

    def start(self) -> None:
        upstream = self.http.upstream
        content_type, before, after = request_framing(
            self._transaction, self._message_id, str(upstream.url), str(upstream.reply_url or ANONYMOUS)
        )

        def body() -> Iterator[bytes]:
            chunks = in_chunks(self.request_body())
            held = before + next(chunks)
            for chunk in chunks:
                yield held
                held = chunk
            yield held + after

        lines = self.http.header_lines(self._retrieval)
        lines += b"Content-Type: %b\r\nContent-Length: %d\r\n" % (content_type, sum(map(len, body())))
        if upstream.reply_url is not None:
            self._async_calls[self._message_id] = self
            self._deadline.set(self.http.limits.reply_seconds, None)
        request = UpstreamRequest(upstream.url.path or "/", lines, body, _READ_STATUSES, _RELAYED_STATUSES)
        self.begin(self.http.request(request, self))

    def deliver_async(self, open_stream: Callable[[Sink], Stream]) -> None:
        """Read the response from the stream that `open_stream` makes. It may arrive before the 202 has."""
        self._unregister()
        if self.stream is not None:
            self.stream.stopProducing()
        self.begin(open_stream(self))

    def _unregister(self) -> None:
        self._async_calls.pop(self._message_id, None)
        self._deadline.close()

    def _timed_out(self, _: None) -> None:
        self._unregister()
        self._fail(
            504, "was too slow", f"no asynchronous answer came within {self.http.limits.reply_seconds:g} s"
        )

    def reply_started(self, head: BackendHead) -> None:
        if head.status in (202, 204) or (head.status == 200 and head.length == 0):
            if self._message_id not in self._async_calls:
                self._fail(502, "sent no answer", f"it answered {head.status} to a synchronous request")
            self._accepted = True
            return
        self._unregister()
        self._status = head.status
        body, attachments = self.response_readers() if head.status == 200 else (None, None)
        limits = self.http.limits
        self._envelope = EnvelopeReader(body, limits)
        try:
            self.message = MessageReader(head.content_type, self._envelope, attachments, limits)
        except SoapFault as fault:
            self._unreadable(fault.cause)

    def reply_data(self, data: bytes, last: bool) -> None:
        envelope = self._envelope
        if envelope is None or self.sink is None:
            return
        try:
            self.message.feed(data, last)
            if envelope.in_body and envelope.addressing.relates_to not in ("", self._message_id):
                raise SoapFault("it answers another request")
            if not envelope.fault and self._status == 200:
                self.chunk_read(last)
            elif self.message.root_ended:
                self._fail(502, f"answered with a SOAP fault ({envelope.fault or self._status})", "")
        except (SoapFault, MultipartError) as error:
            self._unreadable(error.cause if isinstance(error, SoapFault) else str(error))
        except Exception as error:  # noqa: BLE001 - no caller catches it if the response is asynchronous
            self.fail(error)

    def _unreadable(self, why: str) -> None:
        cause = "sent a malformed reply" if self._status == 200 else f"failed (it answered {self._status})"
        self._fail(502, cause, why)

    def _fail(self, status: int, cause: str, detail: str) -> None:
        where = f"{self.http.upstream.url}: {detail}" if detail else str(self.http.upstream.url)
        self.reply_failed(Refusal(status, f"{self.http.label} {cause}", where))

    def reply_failed(self, refusal: Refusal) -> None:
        if self._accepted and self._message_id in self._async_calls:
            return  # only the connection of the 202 has failed, and the response may still come
        if sink := self.end():
            sink.reply_failed(refusal)

    def end(self) -> Sink | None:
        self._unregister()
        return super().end()
