"""A page of results as a stream."""

import traceback
from collections.abc import Awaitable, Callable
from pathlib import Path
from urllib.parse import parse_qs

from twisted.internet.defer import CancelledError, Deferred

from xcwado.backends.base import Retrieval, Sink
from xcwado.backends.heads import own_head
from xcwado.backends.searching.page import Page
from xcwado.dicomweb.media import preferences
from xcwado.dicomweb.search.query import Search, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.net.runtime import Runtime, Signal
from xcwado.refusal import Refusal

_PIECE_BYTES = 64 * 1024


class SearchAnswer:
    """`find` may raise a Refusal, and is cancelled if the caller leaves."""

    def __init__(
        self, retrieval: Retrieval, find: Callable[[Search], Awaitable[Page]], sink: Sink, runtime: Runtime
    ) -> None:
        self._retrieval = retrieval
        self._find = find
        self._sink: Sink | None = sink
        self._runtime = runtime
        self._paused = False
        self._resumed = Signal()
        self._running: Deferred[None] | None = None

    def start(self) -> None:
        self._running = Deferred.fromCoroutine(self._run())

    async def _run(self) -> None:
        try:
            await self._send()
        except CancelledError:
            pass
        except Refusal as refusal:
            self._fail(refusal)
        except Exception as error:  # noqa: BLE001 - the request must end; the message may quote a result
            place = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            self._fail(Refusal(500, "the gateway failed; its log has the cause", detail))

    async def _send(self) -> None:
        target = self._retrieval.target
        in_query = parse_qs(target.source_query.decode().replace("+", "%2B")).get("accept", [])
        writer = ResultWriter(preferences(self._retrieval.fields.get(b"accept", []), in_query))
        page = await self._find(parse_search(target.resource, target.source_query))
        self._running = None  # from here on, `_unpaused` notices a stop
        head = own_head(200 if page.matches else 204, writer.content_type, page.warnings)
        (await self._unpaused()).reply_started(head)
        piece = bytearray()
        for match in page.matches:
            piece += writer.add(match.result)
            if len(piece) >= _PIECE_BYTES:
                (await self._unpaused()).reply_data(bytes(piece), False)
                piece.clear()
                await self._runtime.next_turn()
        (await self._unpaused()).reply_data(bytes(piece) + writer.end() if page.matches else b"", True)

    async def _unpaused(self) -> Sink:
        while self._paused and self._sink is not None:
            await self._resumed.wait()
        if self._sink is None:
            raise CancelledError
        return self._sink

    def _fail(self, refusal: Refusal) -> None:
        sink, self._sink, self._running = self._sink, None, None
        if sink is not None:
            sink.reply_failed(refusal)

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._resumed.fire()

    def stopProducing(self) -> None:
        running, self._running, self._sink = self._running, None, None
        if running is not None:
            running.cancel()
        self._resumed.fire()
