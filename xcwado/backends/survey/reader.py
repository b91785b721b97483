"""Requests that a coroutine makes of a source on a caller's behalf, one after another."""

import re
from collections import deque
from collections.abc import Iterable
from typing import Protocol

from twisted.internet.defer import CancelledError

from xcwado.backends.base import BackendHead, Retrieval, Sink, Stream
from xcwado.backends.instance_filter import MissingInstances
from xcwado.backends.streams import CoroutineStream
from xcwado.dicomweb.media import MediaType
from xcwado.dicomweb.uri import Resource, without_parameters
from xcwado.net.runtime import Signal
from xcwado.refusal import Refusal

# The statuses that are about a source's state, and not about what it was asked. More requests would not help.
BUSY = frozenset({429, 500, 503, 504, 508})

_PARAMETERS = ("type", "transfer-syntax", "q")
_PLAIN_VALUE = re.compile(r"[\w.+*/-]{1,128}\Z", re.ASCII)


def accept_line(ranges: Iterable[MediaType]) -> bytes:
    """An Accept header for these ranges. They may come from a query, so a malformed one is left out."""
    kept = (
        MediaType(media.name, {key: media.parameters[key] for key in _PARAMETERS if key in media.parameters})
        for media in ranges
    )
    plain = (media for media in kept if all(map(_PLAIN_VALUE.match, media.parameters.values())))
    return ", ".join(map(str, plain)).encode()


def related_retrieval(retrieval: Retrieval, resource: Resource, accept: bytes) -> Retrieval:
    """The caller's request, for all of another resource, and with `accept` in place of its media types."""
    target = retrieval.target
    query, source_query = (
        b"&".join(without_parameters(text, [b"accept"])) for text in (target.query, target.source_query)
    )
    fields = {name: values for name, values in retrieval.fields.items() if name != b"range"}
    return retrieval._replace(
        target=target._replace(resource=resource, query=query, source_query=source_query),
        fields=fields | {b"accept": [accept]},
        link="",
    )


class Source(Protocol):
    """The part of a Backend that a SourceReader needs."""

    transaction: str

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream: ...


class SourceReader:
    """A coroutine's means to make requests of a source, and to read each reply at its own pace.

    Only one request is open at a time. After `close`, `request` and `read` raise CancelledError.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._reply: _Reply | None = None
        self._closed = False

    async def request(self, retrieval: Retrieval) -> BackendHead:
        """Stop any earlier request, and make this one. Raises Refusal."""
        self.drop()
        if self._closed:
            raise CancelledError
        self._reply = reply = _Reply()
        reply.stream = self.source.stream(retrieval, reply)
        reply.stream.start()
        while reply.head is None:
            await reply.wait()
        return reply.head

    async def read(self) -> tuple[bytes, bool]:
        """The next chunk of the reply, and whether it is the last. Raises Refusal."""
        if (reply := self._reply) is None:
            raise CancelledError
        reply.resume()
        while not reply.unread:
            await reply.wait()
        return reply.unread.popleft()

    def drop(self) -> None:
        """Stop the open request, if there is one."""
        reply, self._reply = self._reply, None
        if reply is not None:
            reply.stop()

    def close(self) -> None:
        self._closed = True
        self.drop()


class _Reply:
    """The Sink of one request. It pauses the stream while a chunk is unread."""

    def __init__(self) -> None:
        self.stream: Stream | None = None  # None once it has ended
        self.head: BackendHead | None = None
        self.unread: deque[tuple[bytes, bool]] = deque()
        self._error: Exception | None = None
        self._paused = False
        self._changed = Signal()

    async def wait(self) -> None:
        if self._error is not None:
            raise self._error
        await self._changed.wait()

    def resume(self) -> None:
        if self._paused and not self.unread and self.stream is not None:
            self._paused = False
            self.stream.resumeProducing()

    def stop(self) -> None:
        stream, self.stream, self._error = self.stream, None, CancelledError()
        self.unread.clear()
        if stream is not None:
            stream.stopProducing()
        self._changed.fire()

    def reply_started(self, head: BackendHead) -> None:
        self.head = head
        self._changed.fire()

    def reply_data(self, data: bytes, last: bool) -> None:
        self.unread.append((data, last))
        if last:
            self.stream = None
        self._changed.fire()
        if self.unread and self.stream is not None:
            self._paused = True
            self.stream.pauseProducing()

    def reply_failed(self, refusal: Refusal) -> None:
        if isinstance(refusal, MissingInstances):  # the source is behind manifests, and the reader counts too
            self.reply_data(refusal.rest, True)
        else:
            self.stream, self._error = None, refusal
            self._changed.fire()


class ReadingStream(CoroutineStream):
    """A base class for a CoroutineStream whose `send` asks a source through `reader`."""

    def __init__(self, source: Source, retrieval: Retrieval, sink: Sink) -> None:
        super().__init__(sink)
        self.reader, self.retrieval = SourceReader(source), retrieval

    async def relay(self, head: BackendHead) -> None:
        """Answer with `head`, and the body of the reader's open request."""
        (await self.unpaused()).reply_started(head)
        last = False
        while not last:
            await self.unpaused()
            data, last = await self.reader.read()
            (await self.unpaused()).reply_data(data, last)
        self.stopProducing()

    def stopProducing(self) -> None:
        super().stopProducing()
        self.reader.close()
