"""A page of results as a stream."""

from collections.abc import Awaitable, Callable

from xcwado.backends.base import Retrieval, Sink
from xcwado.backends.heads import own_head
from xcwado.backends.searching.page import SearchPage
from xcwado.backends.streams import CoroutineStream
from xcwado.dicomweb.search.query import SearchQuery, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.net.runtime import Runtime

_PIECE_BYTES = 64 * 1024


class SearchStream(CoroutineStream):
    """`find` may raise a Refusal, and is cancelled if the caller leaves."""

    def __init__(
        self,
        retrieval: Retrieval,
        find: Callable[[SearchQuery], Awaitable[SearchPage]],
        sink: Sink,
        runtime: Runtime,
    ) -> None:
        super().__init__(sink)
        self._retrieval = retrieval
        self._find = find
        self._runtime = runtime

    async def send(self) -> None:
        target = self._retrieval.target
        writer = ResultWriter(self._retrieval.accepted_types)
        page = await self._find(parse_search(target.resource, target.source_query))
        head = own_head(200 if page.matches else 204, writer.content_type, page.warnings)
        (await self.unpaused()).reply_started(head)
        piece = bytearray()
        for match in page.matches:
            piece += writer.add(match.result)
            if len(piece) >= _PIECE_BYTES:
                (await self.unpaused()).reply_data(bytes(piece), False)
                piece.clear()
                await self._runtime.next_turn()
        (await self.unpaused()).reply_data(bytes(piece) + writer.end() if page.matches else b"", True)
