"""Getting a list of instances from one backend: in one order if it speaks SOAP, and else one by one."""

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
from xcwado.xds.soap.retrieve_response import NO_SYNTAX, UNEXPLAINED


class FetchListener(Protocol):
    """Takes what the legs bring. `began` and `data` may stop the leg."""

    def pace(self, leg: "FetchRequest") -> None:
        """It is about to start, and may be paused first."""

    def began(self, leg: "FetchRequest", document: InstanceRef) -> None: ...

    def data(self, leg: "FetchRequest", data: bytes, start: int, end: int) -> None: ...

    def whole(self, leg: "FetchRequest", document: InstanceRef) -> None: ...

    def chunk_ended(self, leg: "FetchRequest") -> None: ...


def _when_to_retry(refusal: Refusal) -> str:
    """A registry error has no field for Retry-After, so its text says it."""
    when = dict(refusal.headers).get(b"Retry-After", b"").decode()
    return when and (f"; ask again in {when} s" if when.isdigit() else f"; ask again on {when}")


class FetchRequest(StreamWrapper):
    """One request. `done` is called once, unless it is stopped. What is still `awaited` then did not come."""

    _reader: MultipartReader | SinglePartReader

    def __init__(
        self,
        documents: Sequence[InstanceRef],
        syntaxes: Sequence[str],
        limits: Limits,
        shelf: FetchListener,
        done: Callable[["FetchRequest"], None],
    ) -> None:
        super().__init__(self)
        self.awaited = {document.instance: document for document in documents}
        self.refusal: Refusal | None = None
        self._syntaxes, self._limits, self._shelf, self._done = syntaxes, limits, shelf, done
        self._batch: BatchRequest | None = None
        self._failures: dict[str, InstanceFailure] = {}
        self._gate: Gate | None = None
        self._current: InstanceRef | None = None
        self._remote = False

    def ask(self, backend: Backend, retrieval: Retrieval, remote: bool) -> None:
        self._batch, self._remote = retrieval.batch, remote
        if retrieval.batch is not None:
            self._failures = retrieval.batch.failures
        try:
            self._shelf.pace(self)
            self.begin(backend.stream(retrieval, self))
        except Exception as error:  # noqa: BLE001 - the errand waits for every leg to end
            self.reply_failed(as_refusal(error))

    @property
    def promised(self) -> set[str] | None:
        """Once an instance has begun: all that are to come, if that is known."""
        return set(self.awaited) if self._batch is None else self._batch.promised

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
                self._settle()
            if self.sink is not None:
                self._shelf.chunk_ended(self)
        except MultipartError as error:
            self.reply_failed(malformed(error))
        except Exception as error:  # noqa: BLE001 - as in `ask`
            self.reply_failed(as_refusal(error))
        # The rest of a single instance that is not wanted may be gigabytes.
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
        self._settle()
        document = self.awaited.get(header.sop_instance)
        if document is None or self.sink is None:
            return False
        if header.study not in ("", document.study):
            self._failures[document.instance] = ABSENT
        elif header.transfer_syntax not in self._syntaxes:
            self._failures[document.instance] = NO_SYNTAX
        else:
            self._current = document
        return self._current is not None

    def _settle(self) -> None:
        """An instance is whole once the next part, or a good end, shows that its delimiter was a true one."""
        document, self._current = self._current, None
        if document is not None and self.sink is not None:
            del self.awaited[document.instance]
            self._shelf.whole(self, document)

    def part_began(self, _headers: PartHeaders) -> None:
        assert self._current is not None
        self._shelf.began(self, self._current)

    def part_data(self, data: bytes, start: int, end: int) -> None:
        if self.sink is not None:
            self._shelf.data(self, data, start, end)

    def part_ended(self) -> None:
        """See `_settle`."""


_AS_STORED = "*"
_MAX_CONVERSIONS = 8
_FAILURES_IN_A_ROW = 8  # then the rest are not asked for, since each could take a whole timeout
_LEGS_IN_A_TURN = 128  # a leg may end at once, as for an instance that is not published

_Step = tuple[list[InstanceRef], tuple[str, ...]]  # what to ask for, and the transfer syntaxes tried so far


class FetchOwner(FetchListener, Protocol):
    def retrieval(self, document: InstanceRef) -> Retrieval: ...

    def failed(self, document: InstanceRef, failure: InstanceFailure, detail: str) -> None: ...


def _batches(documents: Sequence[InstanceRef]) -> list[list[InstanceRef]]:
    """One, unless an instance is asked for at two locations, since an answer's parts are known by UID."""
    batches: list[list[InstanceRef]] = []
    seen: dict[str, int] = {}
    for document in documents:
        number = seen[document.instance] = seen.get(document.instance, -1) + 1
        if number == len(batches):
            batches.append([])
        batches[number].append(document)
    return batches


class BackendFetch:
    """The requests to one backend. Each document goes to the client as whole, or as failed."""

    def __init__(
        self,
        backend: Backend,
        documents: Sequence[InstanceRef],
        syntaxes: Sequence[str],
        limits: Limits,
        client: FetchOwner,
        runtime: Runtime,
        *,
        batched: bool,
        remote: bool,
    ) -> None:
        self.legs: set[FetchRequest] = set()
        self._backend, self._syntaxes, self._limits, self._client = backend, syntaxes, limits, client
        self._batched, self._remote = batched, remote
        self._batches = deque(_batches(documents) if batched else ())
        self._singles = deque(() if batched else documents)
        self._retries: deque[_Step] = deque()
        # Archives differ in what they make of several Accept ranges, so each request has one.
        lossless_first = sorted(
            dict.fromkeys(syntaxes), key=lambda syntax: syntax not in (EXPLICIT, IMPLICIT)
        )
        self._ways = [_AS_STORED, *lossless_first[:_MAX_CONVERSIONS]]
        self._worked: dict[str, str] = {}  # by series
        self._consecutive_errors = 0
        self._reactor = runtime.reactor
        self._advancing = False
        self._later: IDelayedCall | None = None
        self._done: Callable[[], None] | None = None

    @property
    def requests(self) -> int:
        """How many it has yet to make, at the least."""
        return len(self._batches) + len(self._singles)

    def start(self, done: Callable[[], None]) -> None:
        self._done = done
        self._advance()

    def _next(self) -> _Step | None:
        if self._retries:
            return self._retries.popleft()
        if self._batches:
            return self._batches.popleft(), ()
        return ([self._singles.popleft()], ()) if self._singles else None

    def _advance(self) -> None:
        if self._advancing or self._later:  # a leg may end before it has returned from starting
            return
        self._advancing = True
        for _ in range(_LEGS_IN_A_TURN):
            if len(self.legs) >= self._limits.soap_parallel or not (step := self._next()):
                break
            self._ask(*step)
        else:
            self._later = self._reactor.callLater(0, self._go_on)
        self._advancing = False
        if not self.legs and not self._later and self._done is not None:
            done, self._done = self._done, None
            done()

    def _go_on(self) -> None:
        self._later = None
        self._advance()

    def _ask(self, documents: list[InstanceRef], tried: tuple[str, ...]) -> None:
        first = documents[0]
        retrieval = self._client.retrieval(first)
        if self._batched:
            own = retrieval.target.community  # which a source is always told
            named = [d if d.community else d._replace(community=own) for d in documents]
            retrieval = retrieval._replace(batch=BatchRequest(named, self._syntaxes))
        else:
            ways = (self._worked.get(first.series, _AS_STORED), *self._ways)
            tried = (*tried, next(way for way in ways if way not in tried))
            accept = f'{MULTIPART}; type="{DICOM}"; transfer-syntax={tried[-1]}'.encode()
            retrieval = retrieval._replace(fields=retrieval.fields | {b"accept": [accept]})
        leg = FetchRequest(
            documents, self._syntaxes, self._limits, self._client, partial(self._ended, first, tried)
        )
        self.legs.add(leg)
        leg.ask(self._backend, retrieval, self._remote)

    def _ended(self, first: InstanceRef, tried: tuple[str, ...], leg: FetchRequest) -> None:
        self.legs.discard(leg)
        refusal = leg.refusal
        # The rest of the series will need the same, but is never made lossy for that reason alone.
        if tried and not leg.awaited and tried[-1] in (_AS_STORED, EXPLICIT, IMPLICIT):
            self._worked[first.series] = tried[-1]
        # An archive may answer 400 to a transfer syntax that it does not know, and 500 if it cannot convert.
        unsuited = bool(tried and leg.awaited) and (
            leg.failure_of(first.instance) == NO_SYNTAX
            or (refusal is not None and (refusal.status == 400 or (len(tried) > 1 and refusal.status == 502)))
        )
        if unsuited and len(tried) < len(self._ways):
            self._retries.append(([first], tried))
        else:
            for uid, document in leg.awaited.items():
                self._client.failed(document, leg.failure_of(uid), str(refusal or ""))
            failing = refusal is not None and (refusal.status >= 500 or refusal.status == 429)
            self._consecutive_errors = self._consecutive_errors + 1 if failing and not unsuited else 0
            if self._consecutive_errors >= _FAILURES_IN_A_ROW:
                self._drop_the_rest(leg.failure_of(first.instance))
        self._advance()

    def _drop_the_rest(self, failure: InstanceFailure) -> None:
        while step := self._next():
            for document in step[0]:
                self._client.failed(document, failure, "")

    def give_up(self, failure: InstanceFailure) -> None:
        """Whatever has not come by now has this problem."""
        legs, self.legs = self.legs, set()
        for leg in legs:
            leg.stopProducing()
            for document in leg.awaited.values():
                self._client.failed(document, failure, "")
        self._drop_the_rest(failure)
        self._advance()

    def stop(self) -> None:
        later, self._later, self._done = self._later, None, None
        if later is not None:
            later.cancel()
        for queue in (self._batches, self._singles, self._retries):
            queue.clear()
        legs, self.legs = self.legs, set()
        for leg in legs:
            leg.stopProducing()
