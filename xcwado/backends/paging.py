"""The part of a run of matches that a search asks for."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any

from twisted.internet.defer import Deferred, DeferredList

from xcwado.backends.base import Retrieval, Sink, own_head
from xcwado.backends.search_cursor import TURN_BYTES, SearchCursor, SearchMatch
from xcwado.backends.streams import CoroutineStream
from xcwado.config.settings import MIB, Limits
from xcwado.dicom.matching import is_universal, matches
from xcwado.dicomweb.search.query import SearchQuery, parse_search
from xcwado.dicomweb.search.results import ResultWriter
from xcwado.dicomweb.warnings import ReplyWarning, incomplete, more_results
from xcwado.net.runtime import Runtime

STUDY_COUNTS = STUDY_SERIES, STUDY_INSTANCES = "00201206", "00201208"
SERIES_INSTANCES = "00201209"
PATIENT_COUNTS = ("00201200", "00201202", "00201204")
MODALITIES, SOP_CLASSES = "00080061", "00080062"

# Archives pass over these in silence, and a match without them may be another patient's.
_ISSUERS = (0x00100021, 0x00100024, 0x00080051)
_MAX_BYTES = 16 * MIB


class SearchPage:
    """`offer` takes each match in turn, until `more`."""

    def __init__(self, search: SearchQuery, limits: Limits) -> None:
        self.matches: list[SearchMatch] = []
        self.more = False
        self.warnings: list[ReplyWarning] = []
        self._skip = search.offset
        self._size = (
            limits.search_results if search.limit is None else min(search.limit, limits.search_results)
        )
        self._bytes = 0
        self._issuers = [key for key in search.keys if key.path[0] in _ISSUERS and not is_universal(key)]
        self._ignored: dict[str, None] = {}  # those of them that a match lacks, by name
        self.wanted = self._skip + self._size + 1

    def offer(self, match: SearchMatch) -> None:
        if self._skip:
            self._skip -= 1
        elif len(self.matches) < self._size and self._bytes < _MAX_BYTES:
            self.matches.append(match)
            self._bytes += len(match.packed)
            result = match.result if self._issuers else {}
            self._ignored |= {key.name: None for key in self._issuers if not matches(result, [key])}
        else:
            self.more = True

    def close(self, cursors: Iterable[SearchCursor], remaining: int | None = None) -> None:
        """Says what is missing. An empty page would mean that nothing is, so it raises a Refusal instead."""
        troubles = [trouble for cursor in cursors if (trouble := cursor.problem)]
        if troubles and not self.matches:
            raise max(troubles, key=lambda refusal: refusal.status)
        if self.more:
            self.warnings.append(more_results(remaining or ""))
        self.warnings += [incomplete(f"The results may be incomplete: {each.cause}") for each in troubles]
        self.warnings += [
            ReplyWarning(f"A source may have ignored {name}: not every result has it")
            for name in self._ignored
        ]


class MatchPacer:
    """A count of the matches that were worked on, which lets others have a turn of the reactor."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._bytes = 0

    async def spend(self, match: SearchMatch) -> None:
        self._bytes += len(match.packed)
        if self._bytes >= 4 * TURN_BYTES:  # these are checked already, which is most of the work
            self._bytes = 0
            await self._runtime.next_turn()


async def gather(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Cancelling it cancels them all."""
    outcomes: list[tuple[bool, Any]] = await DeferredList(
        [Deferred.fromCoroutine(each) for each in work], consumeErrors=True
    )
    for succeeded, outcome in outcomes:
        if not succeeded:
            outcome.raiseException()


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
