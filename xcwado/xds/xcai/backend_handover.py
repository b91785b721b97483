"""Backend: passing a peer's asynchronous response from the worker that it reached to the one that awaits it.

Each worker listens on a Unix socket in a folder that only the service's account can enter. One connection
carries one response, in frames that have a length and begin with a `_Kind`. The sender sends START, DATA and
LAST, and the receiver one verdict. Only the sender closes the connection, so that no verdict is lost. A
receiver that is paused stops reading, which pauses the peer's upload.
"""

import errno
import os
from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import Any

from twisted.internet.endpoints import UNIXClientEndpoint
from twisted.internet.error import CannotListenError, ConnectError
from twisted.internet.protocol import Factory, connectionDone
from twisted.logger import Logger
from twisted.protocols.basic import Int32StringReceiver
from twisted.python.failure import Failure

from xcwado.backends.base import BackendHead, Sink, Stream
from xcwado.net.runtime import Runtime
from xcwado.net.upload import Upload
from xcwado.refusal import Refusal, as_refusal, unavailable
from xcwado.xds.client.soap_call import AsyncCalls

_MAX_PATH_BYTES = 103  # of a socket's address: 107 on Linux, and less on BSD
_DATA_BYTES = 128 * 1024
_BACKLOG = 1024

log = Logger("xcwado")


class _Kind(bytes, Enum):
    START = b"S"  # with the Content-Type, a line break, and the MessageID that the response relates to
    DATA = b"D"
    LAST = b"L"  # the last data


class HandoverVerdict(Enum):
    """How a response that was handed to another worker has ended there."""

    TAKEN = b"T"
    NOT_AWAITED = b"N"
    UNWANTED = b"U"  # the call ended before the response did


def posted_head(content_type: bytes) -> BackendHead:
    """Return the head that a call is given for a response which was posted."""
    return BackendHead(200, {b"content-type": [content_type]}, None, True)


def broken_post(why: str) -> Refusal:
    return Refusal(502, "the peer's asynchronous answer broke", why)


class _Frames(Int32StringReceiver):
    MAX_LENGTH = 16 * 1024 * 1024  # more than the headers of any request
    transport: Any
    sendString: Callable[[bytes], None]

    def __init__(self, connections: set["_Frames"]) -> None:
        self._connections = connections

    def connectionMade(self) -> None:
        self._connections.add(self)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._connections.discard(self)


class HandoverSender(_Frames):
    """The sending end of one connection. It is the `Sink` of the response, and pauses its upload."""

    _relates_to: str
    _ended: Callable[[HandoverVerdict], None] | None = None

    def begin(self, relates_to: str, upload: Upload, ended: Callable[[HandoverVerdict], None]) -> None:
        """`ended` is called once, unless `reply_failed` comes first."""
        self._relates_to, self._ended = relates_to, ended
        self.transport.registerProducer(upload, True)

    def reply_started(self, head: BackendHead) -> None:
        self.sendString(_Kind.START + head.content_type + b"\n" + self._relates_to.encode())

    def reply_data(self, data: bytes, last: bool) -> None:
        starts = range(0, len(data) or 1, _DATA_BYTES)
        for start in starts:
            kind = _Kind.LAST if last and start == starts[-1] else _Kind.DATA
            self.sendString(kind + data[start : start + _DATA_BYTES])

    def reply_failed(self, refusal: Refusal) -> None:
        self._ended = None
        self.transport.abortConnection()

    def stringReceived(self, string: bytes) -> None:
        self._end(HandoverVerdict(string))
        self.transport.abortConnection()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        super().connectionLost(reason)
        self._end(HandoverVerdict.NOT_AWAITED)  # the other worker has ended, and its calls with it

    def _end(self, verdict: HandoverVerdict) -> None:
        ended, self._ended = self._ended, None
        if ended is not None:
            ended(verdict)


class _Receiver(_Frames):
    """The receiving end of one connection."""

    def __init__(self, connections: set[_Frames], async_calls: AsyncCalls) -> None:
        super().__init__(connections)
        self._async_calls = async_calls
        self._stream: _HandedResponse | None = None

    def stringReceived(self, string: bytes) -> None:
        kind, data = string[:1], string[1:]
        if kind == _Kind.START:
            content_type, _, relates_to = data.partition(b"\n")
            if (call := self._async_calls.get(relates_to.decode())) is None:
                self.sendString(HandoverVerdict.NOT_AWAITED.value)
            else:
                self._stream = _HandedResponse(self, content_type)
                call.deliver_async(self._stream.attach)
        elif self._stream is not None:
            self._stream.pass_on(data, kind == _Kind.LAST)

    def finish(self, verdict: HandoverVerdict) -> None:
        """Give the verdict, and drop whatever else comes."""
        self._stream = None
        self.sendString(verdict.value)
        self.transport.resumeProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        super().connectionLost(reason)
        if self._stream is not None:
            self._stream.fail(broken_post("it did not all reach the worker that took it"))


class _HandedResponse:
    """A response that another worker is handing over, as the `Stream` of the call that awaits it."""

    def __init__(self, receiver: _Receiver, content_type: bytes) -> None:
        self._receiver, self._content_type = receiver, content_type
        self._sink: Sink | None = None

    def attach(self, sink: Sink) -> Stream:
        self._sink = sink
        return self

    def start(self) -> None:
        assert self._sink is not None
        self._sink.reply_started(posted_head(self._content_type))

    def pass_on(self, data: bytes, last: bool) -> None:
        if (sink := self._sink) is None:
            return
        if last:
            self._end(HandoverVerdict.TAKEN)
        try:
            sink.reply_data(data, last)
        except Exception as error:  # noqa: BLE001 - the call must end
            self.stopProducing()
            sink.reply_failed(as_refusal(error))

    def fail(self, refusal: Refusal) -> None:
        sink = self._sink
        self.stopProducing()
        if sink is not None:
            sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        if self._sink is not None:
            self._receiver.transport.pauseProducing()

    def resumeProducing(self) -> None:
        if self._sink is not None:
            self._receiver.transport.resumeProducing()

    def stopProducing(self) -> None:
        self._end(HandoverVerdict.UNWANTED)

    def _end(self, verdict: HandoverVerdict) -> None:
        if self._sink is not None:
            self._sink = None
            self._receiver.finish(verdict)


class _HandoverFactory(Factory):
    noisy = False

    def logPrefix(self) -> str:
        """Twisted logs this when it opens the socket."""
        return "the handover of asynchronous answers is"


class Handovers:
    """One worker's socket, and its connections to and from the others. `folder` is made when it is needed."""

    def __init__(self, runtime: Runtime, folder: Path, async_calls: AsyncCalls) -> None:
        self._reactor, self._folder, self._async_calls = runtime.reactor, folder, async_calls
        self._directory: int | None = None
        self._port: Any = None
        self._connections: set[_Frames] = set()

    def _address(self, worker: int) -> str:
        """A path that is too long for a socket goes through a descriptor of the folder, which stays open."""
        path = self._folder / f"worker-{worker}"
        if len(os.fsencode(path)) <= _MAX_PATH_BYTES:
            return str(path)
        if self._directory is None:
            self._directory = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        return f"/proc/self/fd/{self._directory}/{path.name}"

    def listen(self) -> None:
        """Open this worker's socket, unless it is open. The worker's spool partition is its lock."""
        if self._port is not None:
            return
        factory = _HandoverFactory.forProtocol(lambda: _Receiver(self._connections, self._async_calls))
        try:
            self._folder.mkdir(0o700, exist_ok=True)
            address = self._address(self._async_calls.worker)
            Path(address).unlink(missing_ok=True)
            self._port = self._reactor.listenUNIX(address, factory, _BACKLOG, 0o600)
        except (OSError, CannotListenError) as error:
            log.error(
                "asynchronous answers that reach another worker will be lost: no socket in {folder}: {why}",
                folder=self._folder,
                why=error,
            )

    async def connect(self, worker: int) -> HandoverSender | None:
        """Return a connection to that worker, or None if it is not running. Raises a 503 Refusal."""
        factory = _HandoverFactory.forProtocol(lambda: HandoverSender(self._connections))
        try:
            sender: HandoverSender = await UNIXClientEndpoint(self._reactor, self._address(worker)).connect(
                factory
            )
        except (OSError, ConnectError) as error:
            number = error.osError if isinstance(error, ConnectError) else error.errno
            if number in (errno.ENOENT, errno.ECONNREFUSED):
                return None
            raise unavailable("the worker that awaits this answer cannot be reached", str(error)) from None
        return sender

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.stopListening()
        for connection in list(self._connections):
            connection.transport.abortConnection()
