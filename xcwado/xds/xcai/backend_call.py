"""RAD-69 or RAD-75 for a list of instances, with the answer as an ordinary multipart of DICOM.

A peer's labels are not relied on: whoever reads the parts knows each by its own DICOM header.
"""

import secrets
from collections import deque
from collections.abc import Iterable
from functools import partial

from xcwado.backends.base import ABSENT, NOT_FOUND, BackendHead, BatchRequest, Retrieval, Sink, own_head
from xcwado.backends.http import HttpUpstream
from xcwado.backends.streams import StreamWrapper
from xcwado.dicom.header import Header
from xcwado.dicomweb.gate import Gate, instance_reader
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.dicomweb.multipart import PartHandler, PartHeaders, closing_delimiter, part_opening
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.records import Piece
from xcwado.refusal import Refusal, unavailable
from xcwado.xds.client.soap_call import AsyncCalls, SoapCall
from xcwado.xds.soap.envelope import BodyHandler
from xcwado.xds.soap.names import ERROR_CODES, RAD_69, RAD_75
from xcwado.xds.soap.retrieve_request import request_body
from xcwado.xds.soap.retrieve_response import NO_SYNTAX, RetrieveResponseReader


class _Request(SoapCall):
    """The request for an Order. Its parts go to `gate`, so its sink gets only empty chunks."""

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: AsyncCalls,
        retrieval: Retrieval,
        batch: BatchRequest,
        gate: Gate,
        sink: Sink,
    ) -> None:
        super().__init__(http, async_calls, RAD_75 if http.is_gateway else RAD_69, retrieval, sink)
        self.documents, self._syntaxes = batch.documents, batch.syntaxes
        self.uids = frozenset(document.instance for document in batch.documents)
        self.response = RetrieveResponseReader(self.uids, gate)
        self._gate = gate

    def request_body(self) -> Iterable[str]:
        return request_body(self.documents, self._syntaxes)

    def response_readers(self) -> tuple[BodyHandler, PartHandler]:
        return self.response, self._gate

    def chunk_read(self, last: bool) -> None:
        if last:
            self.response.finish()
        if sink := self.end() if last else self.sink:
            sink.reply_data(b"", last)

    @property
    def has_listed_all(self) -> bool:
        """Whether the answer has said which instances are still to come."""
        return self.message.root_ended and not self.response.has_inline


class RetrieveCall(StreamWrapper):
    """A reply with each instance that was asked for once, if it is of its study and in a listed syntax.

    It takes several requests, one after another, if the peer takes only so many documents in one.

    A shortfall that is known at the start makes a 206. For one that shows later, the reply breaks, unless the
    caller gave the order itself and so compares for itself.
    """

    _request: _Request

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: AsyncCalls,
        batch: BatchRequest,
        retrieval: Retrieval,
        sink: Sink,
    ) -> None:
        super().__init__(sink)
        self._http, self._async_calls, self._batch, self._retrieval = http, async_calls, batch, retrieval
        self._compared = retrieval.batch is batch
        self._awaited = {document.instance: document for document in batch.documents}
        self._unasked = deque(batch.documents)
        self._most = http.upstream.documents_per_request or len(batch.documents)
        self._boundary = secrets.token_hex(24).encode()
        self._output: list[Piece] = []
        self._syntax = ""
        self._parts = self._parts_before = 0  # in all, and before the current request
        self._status_sent = 0

    def start(self) -> None:
        """Make the next request."""
        documents = [self._unasked.popleft() for _ in range(min(self._most, len(self._unasked)))]
        self._parts_before = self._parts
        try:
            gate = Gate(partial(instance_reader, self._http.limits), self._admit, self)
            batch = BatchRequest(documents, self._batch.syntaxes)
            self._request = _Request(self._http, self._async_calls, self._retrieval, batch, gate, self)
            self.begin(self._request)
        except Exception as error:  # noqa: BLE001 - the request before it has ended, and cannot end the reply
            self.fail(error)

    def _admit(self, header: Header) -> bool:
        document = self._awaited.get(header.sop_instance)
        if document is None:
            return False
        # Many sources look an instance up by its own UID alone, and the record must name the true study.
        if header.study not in ("", document.study):
            self._batch.failures[document.instance] = ABSENT
            return False
        if header.transfer_syntax not in self._batch.syntaxes:
            self._batch.failures[document.instance] = NO_SYNTAX
            return False
        self._batch.failures.pop(document.instance, None)
        del self._awaited[document.instance]
        self._syntax = header.transfer_syntax
        return True

    def part_began(self, _headers: PartHeaders) -> None:
        content_type = b"Content-Type", f"{DICOM}; transfer-syntax={self._syntax}".encode()
        self._output.append(part_opening(self._boundary, [content_type], first=not self._parts))
        self._parts += 1

    def part_data(self, data: bytes, start: int, end: int) -> None:
        self._output.append(memoryview(data)[start:end])

    def part_ended(self) -> None:
        """The next opening, or the closing, ends it."""

    def reply_started(self, head: BackendHead) -> None:
        """The head is made here, once an instance has begun."""

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            if last and self._request.response.may_mean_too_many and self._halve():
                self.start()
            else:
                self._advance(last)
        except Exception as error:  # noqa: BLE001 - as in `start`
            self.fail(error)

    def reply_failed(self, refusal: Refusal) -> None:
        if (refusal.status == 413 or self._request.faulted) and self._halve():
            self.start()
        else:
            self.fail(refusal)

    def _halve(self) -> bool:
        """Put the current request's documents back, if fewer at once may help."""
        documents = self._request.documents
        if self._http.upstream.documents_per_request or len(documents) < 2:
            return False
        if self._parts > self._parts_before or self.sink is None:
            return False
        self._most = (len(documents) + 1) // 2
        self._unasked.extendleft(reversed(documents))
        return True

    def _advance(self, answered: bool) -> None:
        """`answered` says that the current request's answer has ended. Raises Refusal."""
        if answered:
            self._explain(self._request.uids)
            if self._fails_whatever_the_number():
                self._explain(document.instance for document in self._unasked)
                self._unasked.clear()
        last = answered and not self._unasked
        if last and not self._parts:
            raise self._refusal()
        if self._parts and not self._status_sent:
            self._begin_reply(answered)
        if last:
            if self._awaited and self._status_sent == 200 and not self._compared:
                lacking = f"{len(self._awaited)} of {len(self._batch.documents)} instances"
                raise Refusal(502, f"{self._http.label} left out {lacking}, and did not say so at the start")
            self._output.append(closing_delimiter(self._boundary))
        data, self._output = b"".join(self._output), []
        if data and (sink := self.end() if last else self.sink):
            sink.reply_data(data, last)
        if answered and self.sink is not None:
            self.start()

    def _fails_whatever_the_number(self) -> bool:
        """Halving has come down to one document, and none has come."""
        is_halving = not self._http.upstream.documents_per_request
        return is_halving and not self._parts and self._request.response.may_mean_too_many

    def _explain(self, instances: Iterable[str]) -> None:
        for uid in instances:
            if uid in self._awaited:
                self._batch.failures.setdefault(uid, self._request.response.failure_of(uid))

    def _begin_reply(self, answered: bool) -> None:
        batch, request = self._batch, self._request
        if answered or request.has_listed_all:
            self._explain(request.uids - request.response.listed)
            short = any(uid in batch.failures for uid in self._awaited)
            if not self._unasked:
                batch.promised = {d.instance for d in batch.documents if d.instance not in batch.failures}
        else:
            short = bool(batch.failures) or request.response.status not in ("", "Success")
        self._status_sent = 206 if short else 200
        warnings = [incomplete("The source did not send every instance")] if short else []
        content_type = f'{MULTIPART}; type="{DICOM}"; boundary={self._boundary.decode()}'
        if self.sink is not None:
            self.sink.reply_started(own_head(self._status_sent, content_type, warnings))

    def _refusal(self) -> Refusal:
        """For when nothing came. A failure says more than an absence."""
        worst = max((self._batch.failures[uid] for uid in self._awaited), key=lambda failure: failure.status)
        detail = f"{self._http.upstream.url}: {ERROR_CODES[worst.kind]}"
        if worst == ABSENT:
            return Refusal(404, NOT_FOUND, detail)
        cause = f"no instance came: {worst.text}"
        return unavailable(cause, detail) if worst.status == 503 else Refusal(worst.status, cause, detail)
