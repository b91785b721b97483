"""What every backend takes and gives."""

from typing import NamedTuple, Protocol

from xcwado.audit.events import Party
from xcwado.dicomweb.uri import Target
from xcwado.net.http1 import Fields, ReplyHead
from xcwado.refusal import Refusal


class Retrieval(NamedTuple):
    """One request for images, whatever front it came through."""

    target: Target
    fields: Fields  # the caller's headers; a backend passes on only those it has reason to
    request_id: str
    via: tuple[str, ...]  # the gateways so far, this one last


class Sink(Protocol):
    """Gets `reply_started` and then data, or `reply_failed` at any point.

    Nothing follows `last`, a failure, or the stream's `stopProducing`.
    """

    def reply_started(self, head: ReplyHead) -> None: ...

    def reply_data(self, data: bytes, last: bool) -> None: ...

    def reply_failed(self, refusal: Refusal) -> None: ...


class Stream(Protocol):
    """A push producer that calls its sink only after `start`. Pausing stops it within one chunk."""

    def start(self) -> None: ...

    def pauseProducing(self) -> None: ...

    def resumeProducing(self) -> None: ...

    def stopProducing(self) -> None: ...


class Backend(Protocol):
    party: Party | None  # None if the images are this node's own
    transaction: str
    hosts: tuple[str, ...]  # never to be shown to a caller

    def stream(self, retrieval: Retrieval, sink: Sink) -> Stream: ...
