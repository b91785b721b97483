"""One ITI-18 or ITI-43 exchange, whose whole answer is awaited."""

from collections.abc import Iterable

from twisted.internet.defer import Deferred

from xcwado.backends.base import BackendHead, Retrieval
from xcwado.backends.http import HttpUpstream
from xcwado.dicomweb.multipart import PartHandler, PartHeaders
from xcwado.dicomweb.uri import Resource, Target
from xcwado.refusal import Refusal
from xcwado.xds.client.soap_call import SoapCall
from xcwado.xds.soap.envelope import BodyHandler
from xcwado.xds.soap.fault import SoapFault
from xcwado.xds.soap.names import Transaction

PASSED_ON = (413, 429, 503, 504)  # of a registry or a repository, to our own caller

_NO_TARGET = Target("", "", Resource("search", ""), b"", b"", "")


class _Outcome:
    def __init__(self, done: Deferred[None]) -> None:
        self._done = done

    def reply_started(self, head: BackendHead) -> None:
        """The readers have the answer, so only its end comes here."""

    def reply_data(self, data: bytes, last: bool) -> None:
        self._done.callback(None)

    def reply_failed(self, refusal: Refusal) -> None:
        # A 404 or 400 from this peer says nothing of what our own caller asked for.
        status = refusal.status if refusal.status in PASSED_ON else 502
        self._done.errback(Refusal(status, refusal.cause, refusal.detail, refusal.headers))


class XdsCall(SoapCall):
    """One request to a registry or a repository, whose answer goes to `readers`."""

    def __init__(
        self,
        http: HttpUpstream,
        transaction: Transaction,
        body: str,
        readers: tuple[BodyHandler, PartHandler | None],
        request_id: str,
        via: tuple[str, ...],
    ) -> None:
        self._done: Deferred[None] = Deferred(lambda _: self.stopProducing())
        retrieval = Retrieval(_NO_TARGET, {}, request_id, via)
        super().__init__(http, {}, transaction, retrieval, _Outcome(self._done))
        self._body, self._readers = body, readers

    def request_body(self) -> Iterable[str]:
        return [self._body]

    def readers(self) -> tuple[BodyHandler, PartHandler | None]:
        return self._readers

    def advanced(self, last: bool) -> None:
        if last and (sink := self.end()):
            sink.reply_data(b"", True)

    async def answered(self) -> None:
        """Raises Refusal."""
        self.start()
        await self._done


class OneDocument:
    """A PartHandler that keeps the only part."""

    def __init__(self, max_bytes: int) -> None:
        self.data: bytearray | None = None
        self._max_bytes = max_bytes

    def part_began(self, headers: PartHeaders) -> None:
        if self.data is not None:
            raise SoapFault("it holds more than the one document that was asked for")
        self.data = bytearray()

    def part_data(self, data: bytes, start: int, end: int) -> None:
        assert self.data is not None
        if len(self.data) + end - start > self._max_bytes:
            raise Refusal(502, f"the manifest is larger than the limit of {self._max_bytes:,} bytes")
        self.data += memoryview(data)[start:end]

    def part_ended(self) -> None:
        """The message's own end says that it is whole."""
