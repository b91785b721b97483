"""One answer of a source to a search."""

import json
from collections import deque
from collections.abc import Container
from typing import NamedTuple

from xcwado.backends.base import Backend, BackendHead, Retrieval, Stream
from xcwado.config.settings import KIB, MIB, Limits
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import Result, ResultReader, text_of
from xcwado.dicomweb.warnings import ReplyWarning, WarningKind
from xcwado.net.runtime import Runtime, Signal
from xcwado.refusal import Refusal, malformed

TURN_BYTES = 16 * KIB  # of results, in one turn of the reactor

_BATCH_BYTES = 4 * MIB


class SearchMatch(NamedTuple):
    """One result of a search, as JSON text, with the UID of its level."""

    uid: str
    packed: str  # a tenth of the size of the objects

    @property
    def result(self) -> Result:
        result: Result = json.loads(self.packed)
        return result


def pack(uid: str, result: Result) -> SearchMatch:
    return SearchMatch(uid, json.dumps(result, separators=(",", ":")))


class SearchBatch:
    """The matches of one answer, cut off after `most` results or once it has brought enough to hold."""

    _stream: Stream

    def __init__(self, tag: str, seen: Container[str], most: int, limits: Limits) -> None:
        self.matches: dict[str, SearchMatch] = {}  # the new ones
        self.count = 0
        self.first = ""
        self.says_more = False
        self.incomplete = False
        self.warnings: list[ReplyWarning] = []  # other than about paging
        self._tag = tag
        self._seen = seen
        self._most = most
        self._limits = limits
        self._bytes = 0
        self._head: BackendHead | None = None
        self._unread: deque[bytes] = deque()
        self._whole = False
        self._refusal: Refusal | None = None
        self._changed = Signal()

    async def read(self, backend: Backend, retrieval: Retrieval, runtime: Runtime) -> None:
        """Raises Refusal."""
        self._stream = backend.stream(retrieval, self)
        try:
            self._stream.start()
            while self._head is None:
                await self._wait()
            self._note_warnings(self._head)
            if self._head.status != 204:
                await self._read_results(ResultReader(self._head.media, self._limits.result_bytes), runtime)
        except MultipartError as error:
            raise malformed(error) from None
        finally:
            self._stream.stopProducing()
            del self._stream  # which refers back to this

    async def _wait(self) -> None:
        if self._refusal is not None:
            raise self._refusal
        await self._changed.wait()

    def _note_warnings(self, head: BackendHead) -> None:
        self.warnings = [each for each in head.warnings if each.kind is not WarningKind.MORE_RESULTS]
        self.says_more = len(self.warnings) < len(head.warnings)
        self.incomplete = head.incomplete

    async def _read_results(self, reader: ResultReader, runtime: Runtime) -> None:
        while self._unread or not self._whole:
            if not self._unread:
                await self._wait()
                continue
            data = self._unread.popleft()
            for start in range(0, len(data), TURN_BYTES):
                if not self._take(reader.feed(data[start : start + TURN_BYTES], last=False)):
                    return
                await runtime.next_turn()
            if not (self._unread or self._whole or self._refusal):
                self._stream.resumeProducing()
        self._take(reader.feed(b"", last=True))

    def _take(self, results: list[Result]) -> bool:
        """Returns False if the answer is cut off here."""
        for result in results:
            if self.count >= self._most or self._bytes > _BATCH_BYTES:
                self.says_more = True
                return False
            if not 0 < len(uid := text_of(result, self._tag)) <= 256:
                raise MultipartError("a search result has no UID")
            self.count += 1
            self.first = self.first or uid
            if uid not in self._seen and uid not in self.matches:
                self.matches[uid] = match = pack(uid, result)
                self._bytes += len(match.packed)
        return True

    # From the stream

    def reply_started(self, head: BackendHead) -> None:
        self._head = head
        self._changed.fire()

    def reply_data(self, data: bytes, last: bool) -> None:
        self._unread.append(data)
        self._whole = last
        if not last:
            self._stream.pauseProducing()
        self._changed.fire()

    def reply_failed(self, refusal: Refusal) -> None:
        self._refusal = refusal
        self._changed.fire()
