"""Reading an archive's matches for a search, without those that the archive should not have given.

`dicomweb.search.forwarding` decides what is asked and what is checked. A result that cannot be checked
against a key is left out, since it may be another patient's, and the reply says that it is incomplete.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.search.cursor import MatchCursor, SearchCursor, SearchMatch, pack_match, related_search
from xcwado.backends.search.lookup import MOST_LOOKUPS, AttributeLookup, InstanceChooser
from xcwado.backends.search.paging import MatchPacer, gather
from xcwado.config.settings import Limits
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS
from xcwado.dicom.matching import MatchingKey, has_value
from xcwado.dicom.tags import ACCESSION_ISSUER, ACCESSION_NUMBER, UTC_OFFSET
from xcwado.dicomweb.search.forwarding import ISSUERS, ArchiveQuery
from xcwado.dicomweb.search.names import list_names
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.search.results import Result, values_of
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

_LOOKUPS_AT_ONCE = 4
_MOST_WAITING = 64  # results that are held as objects while their look-ups are under way
_ZONE = f"{UTC_OFFSET:08X}"
_ZONE_UNKNOWN = "The time zone of some studies could not be read, so their dates were compared as written"
_ISSUER_UNKNOWN = "The issuers of some results could not be read"

# Gives a match as it may be shown, or None if it may not. It may raise a Refusal.
MatchFilter = Callable[[SearchMatch], Awaitable[SearchMatch | None]]


class ArchiveCursor(MatchCursor):
    """A reader of an archive's matches that checks them, and reads instances' metadata where it must.

    `admit` sees each match before anything else does, and `choose` limits the instances that are read. Making
    one raises a 400 Refusal for a malformed key.
    """

    def __init__(
        self,
        runtime: Runtime,
        backend: Backend,
        retrieval: Retrieval,
        search: SearchQuery,
        wanted: int,
        limits: Limits,
        admit: MatchFilter | None = None,
        choose: InstanceChooser | None = None,
    ) -> None:
        super().__init__()
        self._query = query = ArchiveQuery(search)
        self._admit = admit
        self._pacer = MatchPacer(runtime)
        self._notes = dict.fromkeys(map(ReplyWarning, query.warnings))
        tags = {key.path[0] for key in query.doubted} | {
            *query.issuers,
            *([UTC_OFFSET] if query.dates else []),
        }
        level = max((ATTRIBUTES[tag].level for tag in tags), key=LEVELS.index, default="study")
        self._lookup = AttributeLookup(
            runtime, backend, retrieval, limits, {f"{tag:08X}" for tag in tags}, level, choose
        )
        self._returns_zones = False
        # The dates and times to check that no result has had so far. None until there is a result.
        self._never_returned: list[MatchingKey] | None = None
        self._seen: set[str] = set()
        self._waiting: deque[tuple[SearchMatch, Result]] = deque()
        self._by_wildcard = False

        def cursor_for(text: bytes) -> SearchCursor:
            asked = related_search(retrieval, retrieval.target.resource, text)
            return SearchCursor(runtime, backend, asked, search.level, wanted, limits)

        self._cursors = self._each_spelling(cursor_for)
        self._cursor = next(self._cursors)

    @property
    def notes(self) -> list[ReplyWarning]:
        if not (self._never_returned and self.ended):
            return list(self._notes)
        names = list_names(key.name for key in self._never_returned)
        return [*self._notes, incomplete(f"The results may be incomplete: a source returned no {names}")]

    def _each_spelling(self, cursor_for: Callable[[bytes], SearchCursor]) -> Iterator[SearchCursor]:
        """The cursors to read, in turn. Each must have ended before the next is taken."""
        query = self._query
        for spelling in query.spellings:
            yield (
                cursor := cursor_for(b"&".join([spelling, query.ordering]) if query.ordering else spelling)
            )
            if query.ordering and cursor.failure and cursor.failure.status in (400, 501, 502):
                yield (cursor := cursor_for(spelling))  # it may be orderby that the archive refuses
            self._note_end(cursor)
            if self.failure:
                return
        if query.wildcard_spelling is not None and not self._seen:
            self._by_wildcard = True
            yield (cursor := cursor_for(query.wildcard_spelling))
            if not (cursor.failure and cursor.failure.status == 400):  # it may refuse wildcards
                self._note_end(cursor)

    def _note_end(self, cursor: SearchCursor) -> None:
        self.failure = cursor.failure
        self.incomplete_reason = self.incomplete_reason or cursor.incomplete_reason

    async def fill(self) -> None:
        while not self.matches and not self.ended:
            cursor = self._cursor
            if not self._waiting:
                await cursor.fill()
                self.warnings = list(dict.fromkeys(self.warnings + cursor.warnings))
            await self._take(cursor)
            await self._look_up(result for _, result in self._waiting if self._needs_lookup(result))
            while self._waiting and not self.ended:
                self._judge(*self._waiting.popleft())
            if cursor.ended and not cursor.matches and not self.ended:
                self._cursor = next(self._cursors, cursor)
                self.ended = self._cursor is cursor

    async def _take(self, cursor: SearchCursor) -> None:
        """Pass on the cursor's matches, up to the first few that need a look-up."""
        query = self._query
        is_checked = bool(query.dates or query.doubted or self._by_wildcard)
        lookups = 0
        while cursor.matches and len(self._waiting) < _MOST_WAITING and lookups < _LOOKUPS_AT_ONCE:
            match: SearchMatch | None = cursor.matches[0]  # it stays there if `admit` fails
            if match and self._admit:
                if self.matches:  # admitting may cost a request, so it is done no sooner than needed
                    return
                match = await self._admit(match)
            cursor.matches.popleft()
            if match is None or match.uid in self._seen:
                continue
            self._seen.add(match.uid)
            if not is_checked:
                self.matches.append(match)
                continue
            await self._pacer.spend(match)
            result = match.result
            self._note_attributes(result)
            if self._by_wildcard and not query.wildcard_test(result):
                continue
            lookups += self._needs_lookup(result)
            if self._waiting or lookups:
                self._waiting.append((match, result))
            else:
                self._judge(match, result)

    def _note_attributes(self, result: Result) -> None:
        self._returns_zones |= _ZONE in result
        keys = self._query.dates if self._never_returned is None else self._never_returned
        self._never_returned = [
            key for key in keys if not key.path[1:] and f"{key.path[0]:08X}" not in result
        ]

    def _lacking(self, result: Result) -> list[MatchingKey]:
        return [key for key in self._query.doubted if not has_value(result, key.path)]

    def _lacks_zone(self, result: Result) -> bool:
        """An archive that returns the zone of one study is believed when it returns none for another."""
        return not self._returns_zones and self._query.depends_on_zone(result)

    def _needs_lookup(self, result: Result) -> bool:
        return bool(self._lacking(result) or self._lacks_zone(result)) and not self._lookup.has_tried(result)

    async def _look_up(self, results: Iterable[Result]) -> None:
        queue = deque(results)

        async def work() -> None:
            while queue:
                await self._lookup.read(queue.popleft())

        if queue:
            await gather(work() for _ in range(_LOOKUPS_AT_ONCE))

    def _judge(self, match: SearchMatch, result: Result) -> None:
        """Keep a match if it passes the checks, with what its look-up found."""
        lacking, lacks_zone = self._lacking(result), self._lacks_zone(result)
        if lacking or lacks_zone:
            found = self._lookup.attributes(result)
            if found is None and lacking:
                self._leave_out_unchecked(lacking, self._lookup.has_tried(result))
                return
            if found is None:
                self._notes[incomplete(_ZONE_UNKNOWN)] = None
            else:
                replaced = {f"{key.path[0]:08X}" for key in lacking}
                result |= {
                    tag: a for tag, a in found.items() if tag in replaced or not values_of(result, tag)
                }
                match = pack_match(match.uid, result)
        if self._query.test(result):
            self.matches.append(match)
        elif names := [key.name for key in self._lacking(result) if key.path[0] in ISSUERS]:
            self._notes[ReplyWarning(f"Results with no {list_names(names)} have been left out")] = None

    def _leave_out_unchecked(self, keys: list[MatchingKey], was_tried: bool) -> None:
        names = list_names(key.name for key in keys)
        if was_tried or self._lookup.failing:
            reason = Refusal(502, f"a source did not give the {names} of some results")
        else:
            reason = Refusal(
                400, f"over {MOST_LOOKUPS} results must be checked for {names}; narrow the search"
            )
        self.incomplete_reason = self.incomplete_reason or reason
        self.ended = not was_tried

    async def with_issuers(self, matches: list[SearchMatch]) -> list[SearchMatch]:
        """These matches, with any issuer that was asked for and that the archive does not return."""
        if not self._query.issuers:
            return matches
        returned: set[str] = set()
        absent: dict[int, set[str]] = {}
        for number, match in enumerate(matches):
            await self._pacer.spend(match)
            result = match.result
            has_order = bool(values_of(result, f"{ACCESSION_NUMBER:08X}"))
            tags = {f"{tag:08X}" for tag in self._query.issuers if tag != ACCESSION_ISSUER or has_order}
            absent[number] = tags - result.keys()
            returned |= tags & result.keys()
        numbers = [number for number, tags in absent.items() if tags - returned]
        completed = list(matches)
        for start in range(0, len(numbers), _MOST_WAITING):
            results = {number: matches[number].result for number in numbers[start : start + _MOST_WAITING]}
            await self._look_up(results.values())
            for number, result in results.items():
                await self._pacer.spend(matches[number])
                if (found := self._lookup.attributes(result)) is None:
                    self._notes[ReplyWarning(_ISSUER_UNKNOWN)] = None
                else:
                    completed[number] = pack_match(matches[number].uid, found | result)
        return completed
