"""One request to a backend, for one instance or for an order of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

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
from xcwado.dicomweb.gate import Gate, instance_reader
from xcwado.dicomweb.multipart import (
    MultipartError,
    MultipartReader,
    PartHeaders,
    SinglePartReader,
    parts_reader,
)
from xcwado.refusal import Refusal, as_refusal, malformed
from xcwado.xds.soap.response import NO_SYNTAX, UNEXPLAINED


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
        self._problems: dict[str, InstanceFailure] = {}
        self._gate: Gate | None = None
        self._current: InstanceRef | None = None
        self._remote = False

    def ask(self, backend: Backend, retrieval: Retrieval, remote: bool) -> None:
        self._batch, self._remote = retrieval.batch, remote
        if retrieval.batch is not None:
            self._problems = retrieval.batch.problems
        try:
            self._shelf.pace(self)
            self.begin(backend.stream(retrieval, self))
        except Exception as error:  # noqa: BLE001 - the errand waits for every leg to end
            self.reply_failed(as_refusal(error))

    @property
    def promised(self) -> set[str] | None:
        """Once an instance has begun: all that are to come, if that is known."""
        return set(self.awaited) if self._batch is None else self._batch.promised

    def problem_of(self, instance: str) -> InstanceFailure:
        refusal = self.refusal
        if instance in self._problems or refusal is None:
            return self._problems.get(instance, UNEXPLAINED)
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
        if last or (self._batch is None and self._problems):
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
            self._problems[document.instance] = ABSENT
        elif header.transfer_syntax not in self._syntaxes:
            self._problems[document.instance] = NO_SYNTAX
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
