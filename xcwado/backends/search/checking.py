"""Leaving out the matches that an archive should not have given, and adding the issuers that it left out.

`dicomweb.search.forwarding` decides what is checked. A result that cannot be checked against a key is left
out, since it may be another patient's, and the reply says that it is incomplete.
"""

from collections import deque

from xcwado.backends.search.cursor import MatchCursor, SearchMatch, pack_match
from xcwado.backends.search.lookup import LOOKUPS_AT_ONCE, MOST_LOOKUPS, AttributeLookup
from xcwado.backends.search.paging import MatchPacer
from xcwado.dicom.attributes import ATTRIBUTES
from xcwado.dicom.matching import MatchingKey, has_value
from xcwado.dicom.tags import ACCESSION_ISSUER, ACCESSION_NUMBER, UTC_OFFSET
from xcwado.dicomweb.search.forwarding import ISSUERS, ArchiveQuery
from xcwado.dicomweb.search.names import list_names
from xcwado.dicomweb.search.results import Result, values_of
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

_MOST_WAITING = 64  # results that are held as objects while their look-ups are under way
_ZONE = f"{UTC_OFFSET:08X}"
_ZONE_UNKNOWN = "The time zone of some studies could not be read, so their dates were compared as written"
_SORTED_AS_WRITTEN = "A source returned no time zones, so its dates and times are sorted as written"
_ISSUER_UNKNOWN = "The issuers of some results could not be read"


class CheckedCursor(MatchCursor):
    """A reader of those of another's matches that pass the checks of `query`.

    What a result lacks for a check comes from `lookup`.
    """

    def __init__(
        self, runtime: Runtime, cursor: MatchCursor, query: ArchiveQuery, lookup: AttributeLookup
    ) -> None:
        super().__init__()
        self._cursor = cursor
        self._query = query
        self._lookup = lookup
        self._pacer = MatchPacer(runtime)
        self._notes = dict.fromkeys(map(ReplyWarning, query.warnings))
        self._waiting: deque[tuple[SearchMatch, Result]] = deque()  # read, but not yet judged
        self._returned: set[str] = set()  # the known tags that any result has had
        self._has_unread = False  # a match was kept with no look-up

    @property
    def notes(self) -> list[ReplyWarning]:
        notes = [*self._notes, *self._cursor.notes]
        if self._query.sorts_in_zone and self._has_unread and _ZONE not in self._returned:
            notes.append(ReplyWarning(_SORTED_AS_WRITTEN))
        own_dates = (key for key in self._query.dates if not key.path[1:])
        names = list_names(key.name for key in own_dates if f"{key.path[0]:08X}" not in self._returned)
        if names and self._returned and self.ended:
            notes.append(incomplete(f"The results may be incomplete: a source returned no {names}"))
        return notes

    async def fill(self) -> None:
        cursor = self._cursor
        while not self.matches and not self.ended:
            if self._query.dates or self._query.doubted or self._query.sorts_in_zone:
                await self._check_some()
            else:
                await cursor.fill()
                self.matches += cursor.matches
                cursor.matches.clear()
            self._note_problems(cursor)
            self.ended |= cursor.ended and not cursor.matches

    async def _check_some(self) -> None:
        """Judge the next few matches. Their look-ups are made together."""
        cursor, waiting, lookups = self._cursor, self._waiting, 0
        while len(waiting) < _MOST_WAITING and lookups < LOOKUPS_AT_ONCE:
            if lookups or not waiting:  # without a look-up to share, it is not worth a request
                await cursor.fill()
            if not cursor.matches:
                break
            match = cursor.matches.popleft()
            waiting.append((match, result := match.result))
            self._returned.update(tag for tag in result if int(tag, 16) in ATTRIBUTES)
            lookups += self._needs_lookup(result)
            await self._pacer.spend(match)
        await self._lookup.read(result for _, result in waiting if self._needs_lookup(result))
        while waiting and not self.ended:
            self._judge(*waiting.popleft())

    def _lacking(self, result: Result) -> list[MatchingKey]:
        return [key for key in self._query.doubted if not has_value(result, key.path)]

    def _lacks_zone(self, result: Result) -> bool:
        """An archive that returns the zone of one study is believed when it returns none for another."""
        return _ZONE not in self._returned and self._query.depends_on_zone(result)

    def _needs_lookup(self, result: Result) -> bool:
        return bool(self._lacking(result) or self._lacks_zone(result)) and not self._lookup.has_tried(result)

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
            self._has_unread |= not (lacking or lacks_zone)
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
        self.ended = not was_tried  # no further look-up will be made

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
            await self._lookup.read(results.values())
            for number, result in results.items():
                await self._pacer.spend(matches[number])
                if (found := self._lookup.attributes(result)) is not None:
                    completed[number] = pack_match(matches[number].uid, found | result)
                elif not self._lookup.not_offered:  # else it is like any field that an archive lacks
                    self._notes[ReplyWarning(_ISSUER_UNKNOWN)] = None
        return completed
