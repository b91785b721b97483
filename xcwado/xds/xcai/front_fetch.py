"""Front: fetching a SOAP request's instances from one backend of any kind.

A SOAP peer gets them as one batch. Any other backend gets one WADO-RS retrieval for each instance.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from twisted.internet.interfaces import IDelayedCall

from xcwado.backends.base import (
    ABSENT,
    Backend,
    BackendHead,
    BatchRequest,
    FailureKind,
    InstanceFailure,
    InstanceRef,
    Retrieval,
)
from xcwado.backends.streams import StreamWrapper
from xcwado.config.settings import Limits
from xcwado.dicom.header import Header
from xcwado.dicom.syntaxes import EXPLICIT, IMPLICIT
from xcwado.dicomweb.gate import Gate, instance_reader
from xcwado.dicomweb.media import DICOM, MULTIPART
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHeaders,
    SinglePartReader,
    parts_reader,
)
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal, as_refusal, malformed
from xcwado.xds.soap.retrieve_response import NO_SYNTAX, UNEXPLAINED, mismatch

_AS_STORED = "*"
_MAX_CONVERSIONS = 8  # transfer syntaxes tried for one instance, after the stored one
_MAX_CONSECUTIVE_ERRORS = 8  # then the rest are not asked for, since each could take a whole timeout
_REQUESTS_PER_TURN = 128  # of the reactor. A request may end at once, as when its instance is not published.

_Step = tuple[list[InstanceRef], tuple[str, ...]]  # what to ask for, and the transfer syntaxes tried so far


class FetchListener(Protocol):
    """The receiver of the instances that `FetchRequest`s bring.

    `instance_began` and `instance_data` may stop the request. An instance that begins is whole only if
    `instance_ended` follows.
    """

    def throttle(self, request: "FetchRequest") -> None:
        """Pause `request`, which is about to start, if there is no room for more data now."""

    def instance_began(self, request: "FetchRequest", document: InstanceRef) -> None: ...

    def instance_data(self, request: "FetchRequest", data: bytes, start: int, end: int) -> None: ...

    def instance_ended(self, request: "FetchRequest", document: InstanceRef) -> None: ...

    def chunk_ended(self, request: "FetchRequest") -> None:
        """All of one chunk of the backend's reply has been passed on."""


class FetchOwner(FetchListener, Protocol):
    """The listener of a `BackendFetch`, which also makes each `Retrieval` and takes the failures."""

    def retrieval_for(self, document: InstanceRef) -> Retrieval: ...

    def instance_failed(self, document: InstanceRef, failure: InstanceFailure, detail: str) -> None:
        """The instance will not come. `detail` is for the operator's log, and may be empty."""

    def request_ended(self, request: "FetchRequest") -> None: ...


def _when_to_retry(refusal: Refusal) -> str:
    """Put a refusal's Retry-After into words, since a RegistryError has no field for it."""
    when = dict(refusal.headers).get(b"Retry-After", b"").decode()
    return when and (f"; ask again in {when} s" if when.isdigit() else f"; ask again on {when}")


class FetchRequest(StreamWrapper):
    """One request to a backend, for some of the instances of a RAD-69 or RAD-75 request.

    Each part of the reply is identified by its own DICOM header, and goes to the listener only if it was
    asked for, is of the right study and is in one of `syntaxes`.

    Calls `done` once when the reply ends or fails, but not after `stopProducing`. The instances then left in
    `awaited` were not received, and `failure_of` says why for each.
    """

    _reader: MultipartReader | SinglePartReader

    def __init__(
        self,
        documents: Sequence[InstanceRef],
        syntaxes: Sequence[str],
        limits: Limits,
        listener: FetchListener,
        done: Callable[["FetchRequest"], None],
    ) -> None:
        super().__init__(self)
        self.awaited = {document.instance: document for document in documents}
        self.refusal: Refusal | None = None
        self._syntaxes, self._limits, self._listener, self._done = syntaxes, limits, listener, done
        self._batch: BatchRequest | None = None
        self._failures: dict[str, InstanceFailure] = {}
        self._gate: Gate | None = None
        self._current: InstanceRef | None = None
        self._remote = False  # whether the backend is another community

    def send(self, backend: Backend, retrieval: Retrieval, remote: bool) -> None:
        self._batch, self._remote = retrieval.batch, remote
        if retrieval.batch is not None:
            self._failures = retrieval.batch.failures
        try:
            self._listener.throttle(self)
            self.begin(backend.stream(retrieval, self))
        except Exception as error:  # noqa: BLE001 - the BackendFetch waits for every request to end
            self.reply_failed(as_refusal(error))

    @property
    def promised(self) -> set[str] | None:
        """The UIDs that the reply will hold, or None if that is unknown. Valid once an instance has begun."""
        return set(self.awaited) if self._batch is None else self._batch.promised

    @property
    def warnings(self) -> list[tuple[str, str]]:
        """A SOAP peer's warnings so far, each as the UID of an instance or an empty one, and a code."""
        by_uid = self._batch.warnings if self._batch else {}
        return [(uid, code) for uid, codes in by_uid.items() for code in codes]

    def failure_of(self, instance: str) -> InstanceFailure:
        refusal = self.refusal
        if instance in self._failures or refusal is None:
            return self._failures.get(instance, UNEXPLAINED)
        if refusal.status in (404, 410) and self._batch is None:
            return ABSENT
        if refusal.status == 406:
            return NO_SYNTAX
        if refusal.status in (429, 503):
            return InstanceFailure(FailureKind.BUSY, refusal.cause + _when_to_retry(refusal))
        if refusal.status == 413:
            return InstanceFailure(FailureKind.OUT_OF_RESOURCES, refusal.cause + _when_to_retry(refusal))
        return InstanceFailure(
            FailureKind.UNAVAILABLE_COMMUNITY if self._remote else FailureKind.SOURCE_ERROR, refusal.cause
        )

    def reply_started(self, head: BackendHead) -> None:
        if head.status == 204:
            self.reply_failed(Refusal(404, ABSENT.text))
            return
        if head.status == 206 and b"content-range" in head.fields:
            self.reply_failed(Refusal(502, "the source sent a range of bytes in place of the instance"))
            return
        self._gate = Gate(partial(instance_reader, self._limits), self._admit, self)
        try:
            self._reader = parts_reader(head.content_type, head.framed, self._limits)
        except MultipartError as error:
            self.reply_failed(malformed(error))

    def reply_data(self, data: bytes, last: bool) -> None:
        if (gate := self._gate) is None:
            return
        try:
            self._reader.feed(data, gate)
            if last:
                self._reader.finish(gate)
                self._confirm_instance()
            if self.sink is not None:
                self._listener.chunk_ended(self)
        except MultipartError as error:
            self.reply_failed(malformed(error))
        except Exception as error:  # noqa: BLE001 - as in `send`
            self.reply_failed(as_refusal(error))
        # Stop as soon as a single instance is rejected, since the rest of it may be gigabytes.
        if last or (self._batch is None and self._failures):
            self._finish()

    def reply_failed(self, refusal: Refusal) -> None:
        self.refusal = self.refusal or refusal
        self._finish()

    def _finish(self) -> None:
        self._gate = None
        if self.end():
            self._done(self)

    def _admit(self, header: Header) -> bool:
        self._confirm_instance()
        document = self.awaited.get(header.sop_instance)
        if document is None or self.sink is None:
            return False
        if failure := mismatch(header, document, self._syntaxes):
            self._failures[document.instance] = failure
        else:
            self._current = document
        return self._current is not None

    def _confirm_instance(self) -> None:
        """Report the current instance as whole.

        Only the next part, or a good end of the reply, shows that the delimiter after it was a true one.
        """
        document, self._current = self._current, None
        if document is not None and self.sink is not None:
            del self.awaited[document.instance]
            self._listener.instance_ended(self, document)

    def part_began(self, _headers: PartHeaders) -> None:
        assert self._current is not None
        self._listener.instance_began(self, self._current)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self.sink is not None:
            self._listener.instance_data(self, data, start, end)

    def part_ended(self) -> None:
        """Nothing to do yet: see `_confirm_instance`."""


def _batches(documents: Sequence[InstanceRef]) -> list[list[InstanceRef]]:
    """Split `documents` so that no batch has a UID twice, since a reply's parts are identified by UID.

    There is more than one batch only if an instance is asked for at two locations.
    """
    batches: list[list[InstanceRef]] = []
    seen: dict[str, int] = {}
    for document in documents:
        number = seen[document.instance] = seen.get(document.instance, -1) + 1
        if number == len(batches):
            batches.append([])
        batches[number].append(document)
    return batches


class BackendFetch:
    """All the requests to one backend for one SOAP request, at most `limits.soap_parallel` at a time.

    Unless it is stopped, each instance is reported to the owner once, as ended or as failed. A backend that
    is not `batched` is asked for an instance as it is stored. If that is in none of `syntaxes`, it is asked
    again for each of them in turn.
    """

    def __init__(
        self,
        backend: Backend,
        documents: Sequence[InstanceRef],
        syntaxes: Sequence[str],
        limits: Limits,
        owner: FetchOwner,
        runtime: Runtime,
        *,
        batched: bool,
        remote: bool,
    ) -> None:
        self.in_flight: set[FetchRequest] = set()
        self._backend, self._syntaxes, self._limits, self._owner = backend, syntaxes, limits, owner
        self._batched, self._remote = batched, remote
        self._batches = deque(_batches(documents) if batched else ())
        self._singles = deque(() if batched else documents)
        self._retries: deque[_Step] = deque()
        # Archives differ in what they make of several Accept ranges, so each request has one.
        lossless_first = sorted(
            dict.fromkeys(syntaxes), key=lambda syntax: syntax not in (EXPLICIT, IMPLICIT)
        )
        self._candidates = [_AS_STORED, *lossless_first[:_MAX_CONVERSIONS]]
        self._series_syntax: dict[str, str] = {}  # the last transfer syntax that worked in each series
        self._consecutive_errors = 0
        self._reactor = runtime.reactor
        self._sending = False
        self._next_turn: IDelayedCall | None = None
        self._done: Callable[[], None] | None = None

    @property
    def requests_left(self) -> int:
        """How many requests are yet to be sent, not counting retries."""
        return len(self._batches) + len(self._singles)

    def start(self, done: Callable[[], None]) -> None:
        """Begin. `done` is called once, perhaps before this returns, but not after `stop`."""
        self._done = done
        self._send_more()

    def _next_step(self) -> _Step | None:
        if self._retries:
            return self._retries.popleft()
        if self._batches:
            return self._batches.popleft(), ()
        return ([self._singles.popleft()], ()) if self._singles else None

    def _send_more(self) -> None:
        if self._sending or self._next_turn:  # a request may end, and call this, from within `_send`
            return
        self._sending = True
        for _ in range(_REQUESTS_PER_TURN):
            if len(self.in_flight) >= self._limits.soap_parallel or not (step := self._next_step()):
                break
            self._send(*step)
        else:
            self._next_turn = self._reactor.callLater(0, self._take_turn)
        self._sending = False
        if not self.in_flight and not self._next_turn and self._done is not None:
            done, self._done = self._done, None
            done()

    def _take_turn(self) -> None:
        self._next_turn = None
        self._send_more()

    def _send(self, documents: list[InstanceRef], tried: tuple[str, ...]) -> None:
        first = documents[0]
        retrieval = self._owner.retrieval_for(first)
        if self._batched:
            named, target = documents, retrieval.target
            if not self._remote:  # a source is told its community and its key, however the caller named it
                named = [d._replace(community=target.community, location=target.location) for d in documents]
            retrieval = retrieval._replace(batch=BatchRequest(named, self._syntaxes))
        else:
            candidates = (self._series_syntax.get(first.series, _AS_STORED), *self._candidates)
            tried = (*tried, next(syntax for syntax in candidates if syntax not in tried))
            accept = f'{MULTIPART}; type="{DICOM}"; transfer-syntax={tried[-1]}'.encode()
            retrieval = retrieval._replace(fields=retrieval.fields | {b"accept": [accept]})
        request = FetchRequest(
            documents, self._syntaxes, self._limits, self._owner, partial(self._request_ended, first, tried)
        )
        self.in_flight.add(request)
        request.send(self._backend, retrieval, self._remote)

    def _request_ended(self, first: InstanceRef, tried: tuple[str, ...], request: FetchRequest) -> None:
        self.in_flight.discard(request)
        self._owner.request_ended(request)
        refusal = request.refusal
        # The rest of the series will likely need the same syntax, but is never made lossy on that guess.
        if tried and not request.awaited and tried[-1] in (_AS_STORED, EXPLICIT, IMPLICIT):
            self._series_syntax[first.series] = tried[-1]
        # An archive may answer 400 to a transfer syntax that it does not know, and 500 if it cannot convert.
        wrong_syntax = bool(tried and request.awaited) and (
            request.failure_of(first.instance) == NO_SYNTAX
            or (refusal is not None and (refusal.status == 400 or (len(tried) > 1 and refusal.status == 502)))
        )
        if wrong_syntax and len(tried) < len(self._candidates):
            self._retries.append(([first], tried))
        else:
            for uid, document in request.awaited.items():
                self._owner.instance_failed(document, request.failure_of(uid), str(refusal or ""))
            backend_error = refusal is not None and (refusal.status >= 500 or refusal.status == 429)
            self._consecutive_errors = (
                self._consecutive_errors + 1 if backend_error and not wrong_syntax else 0
            )
            if self._consecutive_errors >= _MAX_CONSECUTIVE_ERRORS:
                self._fail_unsent(request.failure_of(first.instance))
        self._send_more()

    def _fail_unsent(self, failure: InstanceFailure) -> None:
        while step := self._next_step():
            for document in step[0]:
                self._owner.instance_failed(document, failure, "")

    def fail_remaining(self, failure: InstanceFailure) -> None:
        """Stop the requests, and report `failure` for every instance that has not come."""
        requests, self.in_flight = self.in_flight, set()
        for request in requests:
            request.stopProducing()
            self._owner.request_ended(request)
            for document in request.awaited.values():
                self._owner.instance_failed(document, failure, "")
        self._fail_unsent(failure)
        self._send_more()

    def stop(self) -> None:
        """Stop the requests, and report nothing more."""
        next_turn, self._next_turn, self._done = self._next_turn, None, None
        if next_turn is not None:
            next_turn.cancel()
        for queue in (self._batches, self._singles, self._retries):
            queue.clear()
        requests, self.in_flight = self.in_flight, set()
        for request in requests:
            request.stopProducing()
