"""A search of an archive, answered as if it held only what is published.

An archive works out a study's attributes, and whether it matches, from all of its instances. So above the
instance level, only what is known to belong to that level is matched or returned.
"""

from collections import deque
from heapq import nsmallest

from xcwado.backends.base import Backend, Retrieval, SearchBookmark
from xcwado.backends.search.archive import archive_cursor
from xcwado.backends.search.cursor import (
    SearchCursor,
    SearchMatch,
    pack_match,
    related_search,
    uid_of,
)
from xcwado.backends.search.lookup import MOST_TRIED, Scope
from xcwado.backends.search.paging import (
    MODALITIES,
    PATIENT_COUNTS,
    SERIES_INSTANCES,
    SOP_CLASSES,
    STUDY_COUNTS,
    STUDY_INSTANCES,
    STUDY_SERIES,
    MatchPacer,
    SearchPage,
    gather,
)
from xcwado.config.settings import Limits
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS
from xcwado.dicom.uid import is_token
from xcwado.dicom.wildcards import wildcard_test
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning
from xcwado.manifests.folder import Listings
from xcwado.manifests.model import Listing
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

_MODALITY = "00080060"
_NEVER = frozenset({SOP_CLASSES, *PATIENT_COUNTS})
_RECOUNTED = frozenset({*STUDY_COUNTS, SERIES_INSTANCES})
_STUDIES_AT_ONCE = 4
_SERIES_AT_ONCE = 200
_WARNED = "The source warned about this search, and may have ignored a part of it"
_WITHHELD = "Some of the attributes asked for are withheld, since only a part of a study may be published"


def _belongs(tag: str, level: str) -> bool:
    if tag in _NEVER:
        return False
    known = ATTRIBUTES.get(int(tag, 16))
    if known is None:
        return level == "instance" or tag.startswith("0010")
    return LEVELS.index(known.level) <= LEVELS.index(level)


def _check_keys(search: SearchQuery) -> None:
    names = list(search.unknown_keys)
    for key in search.keys:
        tag = f"{key.path[0]:08X}"
        if key.values and (tag in _RECOUNTED or not _belongs(tag, search.level)):
            names.append(key.name)
    if names:
        raise Refusal(400, f"this source serves only what is published, so it cannot match {names[0]} here")


async def filtered_page(
    runtime: Runtime,
    source: Backend,
    retrieval: Retrieval,
    listings: Listings,
    limits: Limits,
    search: SearchQuery,
) -> SearchPage:
    """One page of the archive's published matches. With a bookmark, it goes on where the last page ended."""
    _check_keys(search)
    resource = retrieval.target.resource
    listing = (await listings.study(resource.study)).listing
    if (resource.study and not listing) or (resource.series and resource.series not in listing):
        return SearchPage(search, limits)
    bookmark = retrieval.bookmark or SearchBookmark()
    filtered = bookmark.place
    if not isinstance(filtered, _FilteredSearch) or filtered.start > search.offset:
        filtered = bookmark.place = _FilteredSearch(runtime, source, retrieval, listings, limits, search)
    return await filtered.page(search)


class _FilteredSearch:
    """One pass over an archive's matches, which gives those that are published, a page at a time."""

    def __init__(
        self,
        runtime: Runtime,
        source: Backend,
        retrieval: Retrieval,
        listings: Listings,
        limits: Limits,
        search: SearchQuery,
    ) -> None:
        self.start = 0  # the least offset that a page can still have
        self._kept: deque[SearchMatch] = deque()  # the published matches from there on
        self._runtime = runtime
        self._source = source
        self._retrieval = retrieval._replace(bookmark=None)  # or the bookmark would hold itself
        self._listings = listings
        self._limits = limits
        self._level = search.level
        self._patterns = next((key.values for key in search.keys if key.path == (int(MODALITIES, 16),)), ())
        self._sorted_by = {f"{key.path[0]:08X}" for key in search.order}
        self._cursor = archive_cursor(
            runtime,
            source,
            self._retrieval,
            search,
            limits,
            admit=self._admit,
            choose=self._published_instances,
            later_pages=retrieval.bookmark is not None,
        )
        self._pace = MatchPacer(runtime)
        self._modalities: dict[str, list[str]] = {}  # of the published series, by study
        self._latest: tuple[str, Listing] = "", {}  # the study that was last looked up

    async def page(self, search: SearchQuery) -> SearchPage:
        page = await self._unaltered_page(search)
        page.matches = await self._cursor.with_issuers(page.matches)
        listing_modalities: dict[str, None] = {}
        for match in page.matches:
            await self._pace.spend(match)
            if MODALITIES in (result := match.result):
                listing_modalities[self._uid(result, "study")] = None
        studies = list(listing_modalities)
        for start in range(0, len(studies), _STUDIES_AT_ONCE):
            await gather(map(self._learn_modalities, studies[start : start + _STUDIES_AT_ONCE]))
        for number, match in enumerate(page.matches):
            await self._pace.spend(match)
            page.matches[number] = await self._shown(match, search.level)
        # The archive's own words could tell of what is not published, and so could any on an empty page.
        if page.matches:
            page.warnings += [ReplyWarning(_WARNED, kind) for kind in {w.kind for w in self._cursor.warnings}]
        page.warnings += self._cursor.notes
        if not all(_belongs(f"{key.path[0]:08X}", search.level) for key in (*search.keys, *search.fields)):
            page.warnings.append(ReplyWarning(_WITHHELD))
        return page

    async def _unaltered_page(self, search: SearchQuery) -> SearchPage:
        while self.start < search.offset and (self._kept or await self._read_one()):
            self._kept.popleft()
            self.start += 1
        # They stay kept, since whoever asked may take only a part of the page.
        page, offered = SearchPage(search._replace(offset=0), self._limits), 0
        while not page.more and (offered < len(self._kept) or await self._read_one()):
            page.offer(self._kept[offered])
            offered += 1
        page.close([self._cursor])
        return page

    async def _read_one(self) -> bool:
        """Keep the next published match. Returns False at the end."""
        await self._cursor.fill()
        if not self._cursor.matches:
            return False
        self._kept.append(self._cursor.matches.popleft())
        return True

    async def _admit(self, match: SearchMatch) -> SearchMatch | None:
        """A match if it is published. What it is sorted by must not tell of what is not."""
        await self._pace.spend(match)
        result = match.result
        if not (await self._is_published(result, self._level) and await self._has_modality(result)):
            return None
        if self._sorted_by.isdisjoint({MODALITIES, *_RECOUNTED, *_NEVER}):
            return match
        if MODALITIES in result:
            await self._learn_modalities(self._uid(result, "study"))
        return await self._shown(match, self._level)

    async def _published_instances(self, scope: Scope) -> list[Scope]:
        """A few instances of a study or a series, whose metadata may be read for what a result lacks."""
        study, *only = scope
        listing = await self._listing(study)
        names = only or nsmallest(MOST_TRIED, (series for series, uids in listing.items() if uids))
        found = [(study, name, uid) for name in names for uid in nsmallest(MOST_TRIED, listing.get(name, ()))]
        return list(found[:MOST_TRIED])

    def _uid(self, result: Result, level: str) -> str:
        return uid_of(result, level, self._retrieval.target.resource)

    async def _listing(self, study: str) -> Listing:
        """A study that is too large to stay in memory must not be loaded again for each of its matches."""
        if self._latest[0] != study:
            self._latest = study, (await self._listings.study(study)).listing
        return self._latest[1]

    async def _is_published(self, result: Result, level: str) -> bool:
        listing = await self._listing(self._uid(result, "study"))
        if level == "study":
            return any(listing.values())
        instances = listing.get(self._uid(result, "series"), frozenset())
        return bool(instances) if level == "series" else self._uid(result, level) in instances

    async def _has_modality(self, result: Result) -> bool:
        """The archive may have matched it by a series that is not published."""
        if not self._patterns or "*" in self._patterns:
            return True
        await self._learn_modalities(study := self._uid(result, "study"))
        return any(
            wildcard_test(pattern.upper())(modality.upper())
            for modality in self._modalities[study]
            for pattern in self._patterns
        )

    async def _learn_modalities(self, study: str) -> None:
        if study in self._modalities:
            return
        found: set[str] = set()
        if is_token(study):
            retrieval = related_search(
                self._retrieval, Resource("search", f"/studies/{study}/series", study), b""
            )
            cursor = SearchCursor(
                self._runtime, self._source, retrieval, "series", _SERIES_AT_ONCE, self._limits
            )
            unseen = {series for series, instances in (await self._listing(study)).items() if instances}
            while unseen and (cursor.matches or not cursor.ended):
                await cursor.fill()
                if cursor.matches and (match := cursor.matches.popleft()).uid in unseen:
                    unseen.remove(match.uid)
                    found.add(text_of(match.result, _MODALITY))
            if unseen and (trouble := cursor.problem):
                raise trouble
        self._modalities[study] = sorted(found - {""})

    async def _shown(self, match: SearchMatch, level: str) -> SearchMatch:
        result = {tag: attribute for tag, attribute in match.result.items() if _belongs(tag, level)}
        study = self._uid(result, "study")
        listing = await self._listing(study)
        counts = {
            STUDY_SERIES: sum(map(bool, listing.values())),
            STUDY_INSTANCES: sum(map(len, listing.values())),
            SERIES_INSTANCES: len(listing.get(self._uid(result, "series"), ())),
        }
        result |= {tag: {"vr": "IS", "Value": [count]} for tag, count in counts.items() if tag in result}
        if MODALITIES in result:
            modalities = self._modalities[study]
            result[MODALITIES] = {"vr": "CS", "Value": modalities} if modalities else {"vr": "CS"}
        return pack_match(match.uid, result)
