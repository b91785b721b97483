"""Backend: asking a peer for a list of instances by RAD-69 or RAD-75, with the result as a WADO-RS reply.

The peer's labels on its attachments are not relied on. Each instance is identified by its own DICOM header.
"""

import secrets
from collections import deque
from collections.abc import Iterable
from functools import partial
from itertools import chain, islice

from xcwado.backends.base import ABSENT, NOT_FOUND, BackendHead, BatchRequest, Retrieval, Sink, own_head
from xcwado.backends.http import HttpUpstream
from xcwado.backends.streams import StreamWrapper
from xcwado.dicom.header import Header
from xcwado.dicomweb.gate import Gate, instance_reader
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.dicomweb.multipart import PartHandler, PartHeaders, closing_delimiter, part_opening
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.records import Piece
from xcwado.refusal import Refusal, unavailable
from xcwado.xds.client.soap_call import AsyncCalls, SoapCall
from xcwado.xds.soap.envelope import BodyHandler
from xcwado.xds.soap.names import ERROR_CODES, RAD_69, RAD_75
from xcwado.xds.soap.retrieve_request import request_body
from xcwado.xds.soap.retrieve_response import RetrieveResponseReader, mismatch

NOT_ALL_SENT = "The source did not send every instance"
_MAX_WARNINGS = 8  # Warning headers that name a code


class _SingleCall(SoapCall):
    """One RAD-69 or RAD-75 request. The documents go to `gate`, so the sink gets only empty chunks."""

    def __init__(
        self,
        http: HttpUpstream,
        async_calls: AsyncCalls,
        retrieval: Retrieval,
        batch: BatchRequest,
        gate: Gate,
        sink: Sink,
    ) -> None:
        super().__init__(
            http,
            async_calls,
            RAD_75 if http.is_gateway else RAD_69,
            retrieval,
            sink,
            async_calls.new_message_id(),
        )
        self.documents, self._syntaxes = batch.documents, batch.syntaxes
        self.uids = frozenset(document.instance for document in batch.documents)
        self.response = RetrieveResponseReader(self.uids, gate, batch.warnings)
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
        """Whether the response has said which instances are still to come."""
        return self.message.root_ended and not self.response.has_inline


class RetrieveCall(StreamWrapper):
    """A `Stream` that gets a batch of instances from a SOAP peer, as a multipart reply of DICOM parts.

    An instance is passed on once at most, and only if it is of the right study and in a listed transfer
    syntax. The reason for each that is missing goes into `batch.failures`, and the peer's warnings into
    `batch.warnings`.

    Some peers limit the documents in one request, so a batch may take several, one after another. Unless
    `documents_per_request` gives the limit, a list that is refused is halved and tried again.

    If instances are known to be missing when the reply starts, it is a 206. If that shows only later, the
    reply breaks, unless the batch is the retrieval's own: that caller checks for itself what came. If none
    comes, the reply is a refusal.
    """

    _call: _SingleCall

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
        self._caller_checks = retrieval.batch is batch
        self._awaited = {document.instance: document for document in batch.documents}
        self._unsent = deque(batch.documents)
        self._batch_size = http.upstream.documents_per_request or len(batch.documents)
        self._boundary = secrets.token_hex(24).encode()
        self._output: list[Piece] = []
        self._syntax = ""
        self._parts = self._parts_before = 0  # parts written in all, and before the current request
        self._status_sent = 0

    def start(self) -> None:
        """Send the next request."""
        documents = [self._unsent.popleft() for _ in range(min(self._batch_size, len(self._unsent)))]
        self._parts_before = self._parts
        try:
            gate = Gate(partial(instance_reader, self._http.limits), self._admit, self)
            batch = BatchRequest(documents, self._batch.syntaxes, warnings=self._batch.warnings)
            self._call = _SingleCall(self._http, self._async_calls, self._retrieval, batch, gate, self)
            self.begin(self._call)
        except Exception as error:  # noqa: BLE001 - the previous request has ended, so nothing else would report it
            self.fail(error)

    def _admit(self, header: Header) -> bool:
        document = self._awaited.get(header.sop_instance)
        if document is None:
            return False
        if failure := mismatch(header, document, self._batch.syntaxes):
            self._batch.failures[document.instance] = failure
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
        """Nothing to write: the next delimiter ends the part."""

    def reply_started(self, head: BackendHead) -> None:
        """Never called: `_begin_reply` makes the head, once an instance has begun."""

    def reply_data(self, data: bytes, last: bool) -> None:
        try:
            if last and self._call.response.may_mean_too_many and self._halve():
                self.start()
            else:
                self._advance(last)
        except Exception as error:  # noqa: BLE001 - as in `start`
            self.fail(error)

    def reply_failed(self, refusal: Refusal) -> None:
        if (refusal.status == 413 or self._call.faulted) and self._halve():
            self.start()
        else:
            self.fail(refusal)

    def _halve(self) -> bool:
        """Queue this request's documents again, for smaller requests. Return False if that cannot help."""
        documents = self._call.documents
        if self._http.upstream.documents_per_request or len(documents) < 2:
            return False
        if self._parts > self._parts_before or self.sink is None:
            return False
        self._batch_size = (len(documents) + 1) // 2
        self._unsent.extendleft(reversed(documents))
        return True

    def _advance(self, answered: bool) -> None:
        """Pass on what was read, and if this request is `answered`, send the next. Raises `Refusal`."""
        if answered:
            self._record_failures(self._call.uids)
            if self._fails_whatever_the_number():
                self._record_failures(document.instance for document in self._unsent)
                self._unsent.clear()
        last = answered and not self._unsent
        if last and not self._parts:
            raise self._nothing_came()
        if self._parts and not self._status_sent:
            self._begin_reply(answered)
        if last:
            if self._awaited and self._status_sent == 200 and not self._caller_checks:
                missing = f"{len(self._awaited)} of {len(self._batch.documents)} instances"
                raise Refusal(502, f"{self._http.label} left out {missing}, and did not say so at the start")
            self._output.append(closing_delimiter(self._boundary))
        data, self._output = b"".join(self._output), []
        if data and (sink := self.end() if last else self.sink):
            sink.reply_data(data, last)
        if answered and self.sink is not None:
            self.start()

    def _fails_whatever_the_number(self) -> bool:
        """Whether halving has come down to one document, and even that failed, with none received so far."""
        is_halving = not self._http.upstream.documents_per_request
        return is_halving and not self._parts and self._call.response.may_mean_too_many

    def _record_failures(self, instances: Iterable[str]) -> None:
        for uid in instances:
            if uid in self._awaited:
                self._batch.failures.setdefault(uid, self._call.response.failure_of(uid))

    def _begin_reply(self, answered: bool) -> None:
        batch, call = self._batch, self._call
        if answered or call.has_listed_all:
            self._record_failures(call.uids - call.response.listed)
            is_partial = any(uid in batch.failures for uid in self._awaited)
            if not self._unsent:
                batch.promised = {d.instance for d in batch.documents if d.instance not in batch.failures}
        else:
            is_partial = bool(batch.failures) or call.response.status not in ("", "Success")
        self._status_sent = 206 if is_partial else 200
        warnings = [incomplete(NOT_ALL_SENT)] if is_partial else []
        codes = dict.fromkeys(chain.from_iterable(batch.warnings.values()))
        warnings += [
            ReplyWarning(f"The source gave the warning {code}") for code in islice(codes, _MAX_WARNINGS)
        ]
        content_type = f'{MULTIPART}; type="{DICOM}"; boundary={self._boundary.decode()}'
        if self.sink is not None:
            self.sink.reply_started(own_head(self._status_sent, content_type, warnings))

    def _nothing_came(self) -> Refusal:
        """Return the refusal for a batch of which nothing came. An error outranks an absence."""
        worst = max((self._batch.failures[uid] for uid in self._awaited), key=lambda failure: failure.status)
        detail = f"{self._http.upstream.url}: {ERROR_CODES[worst.kind]}"
        if worst == ABSENT:
            return Refusal(404, NOT_FOUND, detail)
        cause = f"no instance came: {worst.text}"
        return unavailable(cause, detail) if worst.status == 503 else Refusal(worst.status, cause, detail)
