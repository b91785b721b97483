"""Sorting all the matches of an archive, which cannot be relied on to do it, within bounded memory."""

from xcwado.backends.search.cursor import MatchCursor, SearchMatch
from xcwado.backends.search.paging import MatchPacer
from xcwado.config.settings import MIB
from xcwado.dicom.attributes import ATTRIBUTES
from xcwado.dicomweb.search.order import sort_key
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

MOST_BYTES = 32 * MIB  # of the matches that are held

_SPARE = 1000  # matches that are gathered before those beyond `keep` are dropped again
_PARTLY = "Only the matches that could be read have been sorted"


class SortedCursor(MatchCursor):
    """A reader that gives another's matches in the order of a search. UIDs settle ties.

    It reads them all at the first `fill`, which raises a 413 Refusal if too much would be held. If `keep` is
    given, it gives only that many.
    """

    def __init__(self, runtime: Runtime, cursor: MatchCursor, search: SearchQuery, keep: int | None) -> None:
        super().__init__()
        self._cursor = cursor
        self._search = search
        self._keep = keep
        self._pacer = MatchPacer(runtime)
        self._held: list[tuple[bytes, SearchMatch]] = []
        self._bytes = 0
        self._absent = {
            f"{key.path[0]:08X}": ATTRIBUTES[key.path[0]].keyword for key in search.order if key.name
        }

    @property
    def notes(self) -> list[ReplyWarning]:
        notes = self._cursor.notes
        if self._bytes and self._absent:
            names = ", ".join(self._absent.values())
            notes.append(ReplyWarning(f"A source returned no {names}, so its results are not sorted by that"))
        if self._bytes and self.problem:
            notes.append(incomplete(_PARTLY))
        return notes

    async def fill(self) -> None:
        cursor = self._cursor
        if self.ended:
            return
        while self._bytes <= MOST_BYTES and (cursor.matches or not cursor.ended):
            await cursor.fill()
            if cursor.matches:
                self._hold(match := cursor.matches.popleft())
                await self._pacer.spend(match)
        if self._bytes > MOST_BYTES:
            raise Refusal(413, "the matches are too large to be sorted; narrow the search")
        self._sort()
        self.matches += (match for _, match in self._held)
        self._held, self.ended = [], True
        self._note_problems(cursor)

    async def with_issuers(self, matches: list[SearchMatch]) -> list[SearchMatch]:
        return await self._cursor.with_issuers(matches)

    def _hold(self, match: SearchMatch) -> None:
        result = match.result
        self._absent = {tag: name for tag, name in self._absent.items() if tag not in result}
        self._held.append((sort_key(self._search.order, self._search.zone, result), match))
        self._bytes += len(match.packed)
        if self._keep is not None and len(self._held) > self._keep:
            spare = len(self._held) - self._keep
            if spare > max(self._keep, _SPARE) or self._bytes > MOST_BYTES:
                self._sort()

    def _sort(self) -> None:
        self._held.sort()
        if self._keep is not None and len(self._held) > self._keep:
            self._bytes -= sum(len(match.packed) for _, match in self._held[self._keep :])
            del self._held[self._keep :]
            self.gives_all = False
