"""One SOAP request to a peer, and its answer, on the same connection or on one that the peer makes."""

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

AsyncCalls = dict[str, "SoapCall"]  # those that await an asynchronous answer, by MessageID

_READABLE = (200, 202, 204, 400, 500)
_TELLING = (413, 429, 503, 504, 508)  # a 404, say, is about the endpoint, and not about what was asked for
_FAULTS_OF_FORM = ("MustUnderstand", "VersionMismatch", "DataEncodingUnknown")


class SoapCall(StreamWrapper):
    """One SOAP request.

    A subclass gives the request's body and the answer's readers, and hears of each chunk that was read.
    """

    message: MessageReader

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: AsyncCalls,
        transaction: Transaction,
        retrieval: Retrieval,
        sink: Sink,
    ) -> None:
        super().__init__(sink)
        self.http = http
        self._async_calls, self._transaction, self._retrieval = async_calls, transaction, retrieval
        self._id = new_message_id()
        self._deadline: Deadline[None] = Deadline(http.runtime.clock, self._never_came)
        self._envelope: EnvelopeReader | None = None
        self._status = 0
        self._accepted = False

    @property
    def faulted(self) -> bool:
        """Whether the peer answered with an error that may be about what the body asked for."""
        fault = self._envelope.fault if self._envelope else ""
        return fault not in _FAULTS_OF_FORM and (bool(fault) or self._status in (400, 500))

    def request_body(self) -> Iterable[str]:
        raise NotImplementedError

    def readers(self) -> tuple[BodyHandler, PartHandler | None]:
        """Of the answer's body, and of its attachments."""
        raise NotImplementedError

    def advanced(self, last: bool) -> None:
        """May raise a Fault about the answer, or a Refusal."""
        raise NotImplementedError

    def start(self) -> None:
        upstream = self.http.upstream
        content_type, before, after = request_framing(
            self._transaction, self._id, str(upstream.url), str(upstream.reply_url or ANONYMOUS)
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
            self._async_calls[self._id] = self
            self._deadline.set(self.http.limits.reply_seconds, None)
        question = UpstreamRequest(upstream.url.path or "/", lines, body, _READABLE, _TELLING)
        self.begin(self.http.request(question, self))

    def claim(self, delivery: Callable[[Sink], Stream]) -> None:
        """The answer is arriving on another connection, which may be ahead of the 202."""
        self._expect_no_more()
        if self.stream is not None:
            self.stream.stopProducing()
        self.begin(delivery(self))

    def _expect_no_more(self) -> None:
        self._async_calls.pop(self._id, None)
        self._deadline.close()

    def _never_came(self, _: None) -> None:
        self._expect_no_more()
        self._fail(
            504, "was too slow", f"no asynchronous answer came within {self.http.limits.reply_seconds:g} s"
        )

    def reply_started(self, head: BackendHead) -> None:
        if head.status in (202, 204) or (head.status == 200 and head.length == 0):
            if self._id not in self._async_calls:
                self._fail(502, "sent no answer", f"it answered {head.status} to a synchronous request")
            self._accepted = True
            return
        self._expect_no_more()
        self._status = head.status
        body, attachments = self.readers() if head.status == 200 else (None, None)
        limits = self.http.limits
        self._envelope = EnvelopeReader(body, limits)
        try:
            content_type = head.content_type
            self.message = MessageReader(content_type, self._envelope, attachments, limits)
        except SoapFault as fault:
            self._unreadable(fault.cause)

    def reply_data(self, data: bytes, last: bool) -> None:
        envelope = self._envelope
        if envelope is None or self.sink is None:
            return
        try:
            self.message.feed(data, last)
            if envelope.in_body and envelope.addressing.relates_to not in ("", self._id):
                raise SoapFault("it answers another request")
            if not envelope.fault and self._status == 200:
                self.advanced(last)
            elif self.message.root_ended:
                self._fail(502, f"answered with a SOAP fault ({envelope.fault or self._status})", "")
        except (SoapFault, MultipartError) as error:
            self._unreadable(error.cause if isinstance(error, SoapFault) else str(error))
        except Exception as error:  # noqa: BLE001 - an asynchronous answer has no other guard
            self.fail(error)

    def _unreadable(self, why: str) -> None:
        cause = "sent a malformed reply" if self._status == 200 else f"failed (it answered {self._status})"
        self._fail(502, cause, why)

    def _fail(self, status: int, cause: str, detail: str) -> None:
        where = f"{self.http.upstream.url}: {detail}" if detail else str(self.http.upstream.url)
        self.reply_failed(Refusal(status, f"{self.http.label} {cause}", where))

    def reply_failed(self, refusal: Refusal) -> None:
        if self._accepted and self._id in self._async_calls:
            return  # only the connection of the 202 has failed, and the answer may still come
        if sink := self.end():
            sink.reply_failed(refusal)

    def end(self) -> Sink | None:
        self._expect_no_more()
        return super().end()
