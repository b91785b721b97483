"""What a result says of a whole study or series, when its source may hold only a part.

Another holder may not have matched the search, or not within this page, so all are asked by UID.
"""

from collections import defaultdict
from collections.abc import Sequence
from urllib.parse import quote

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.searching.batch import pack
from xcwado.backends.searching.cursor import UID_TAGS, SearchCursor, asking
from xcwado.backends.searching.page import (
    MODALITIES,
    PATIENT_COUNTS,
    SERIES_INSTANCES,
    SOP_CLASSES,
    STUDY_COUNTS,
    Pace,
    SearchPage,
    together,
)
from xcwado.config.settings import Limits
from xcwado.dicomweb.search.results import Result, text_of, values_of
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import incomplete
from xcwado.net.runtime import Runtime

_COUNTS = {"study": STUDY_COUNTS, "series": (SERIES_INSTANCES,)}
_LISTS = {"study": (MODALITIES, SOP_CLASSES), "series": ()}
_UIDS_AT_ONCE = 25  # keeps the URL under 2 KB
_UNCHECKED = "Counts and modalities may be incomplete: a source could not say which of these it holds too"


class Totals:
    def __init__(
        self, runtime: Runtime, sources: Sequence[Backend], retrieval: Retrieval, limits: Limits
    ) -> None:
        self._runtime = runtime
        self._sources = sources
        self._retrieval = retrieval
        self._limits = limits
        # For a level and a UID, each holder's lists.
        self._holders: dict[tuple[str, str], list[dict[str, list[str]]]] = defaultdict(list)
        self._unchecked = False

    async def correct(self, page: SearchPage) -> None:
        """Lists are united. Counts are left out, since the holders may or may not have the same instances."""
        wanted: dict[str, dict[str, None]] = {level: {} for level in _COUNTS}
        tags: set[str] = set()
        pace = Pace(self._runtime)
        for match in page.matches:
            await pace.spend(match)
            result = match.result
            for level, uids in wanted.items():
                if present := result.keys() & {*_COUNTS[level], *_LISTS[level]}:
                    tags |= present
                    uids |= {uid: None} if (uid := self._uid(result, level)) else {}
        await together(
            self._ask(source, level, list(uids), [tag for tag in _LISTS[level] if tag in tags])
            for source in self._sources
            for level, uids in wanted.items()
        )
        for number, match in enumerate(page.matches):
            await pace.spend(match)
            page.matches[number] = pack(match.uid, self._corrected(match.result))
        page.warnings += [incomplete(_UNCHECKED)] if self._unchecked else []

    def _uid(self, result: Result, level: str) -> str:
        in_path: str = getattr(self._retrieval.target.resource, level)
        return text_of(result, UID_TAGS[level]) or in_path

    async def _ask(self, source: Backend, level: str, uids: list[str], lists: list[str]) -> None:
        study = self._retrieval.target.resource.study
        resource = Resource("search", "/studies")
        if level == "series":
            resource = Resource("search", f"/studies/{study}/series" if study else "/series", study)
        for start in range(0, len(uids), _UIDS_AT_ONCE):
            batch = uids[start : start + _UIDS_AT_ONCE]
            query = f"{UID_TAGS[level]}={','.join(quote(uid, safe='', errors='replace') for uid in batch)}"
            query += f"&includefield={','.join(lists)}" if lists else ""
            retrieval = asking(self._retrieval, resource, query.encode())
            cursor = SearchCursor(self._runtime, source, retrieval, level, len(batch), self._limits)
            if not await self._note(cursor, level, batch):
                self._unchecked = True
                return

    async def _note(self, cursor: SearchCursor, level: str, uids: list[str]) -> bool:
        for _ in uids:
            await cursor.fill()
            if not cursor.matches:
                return not (cursor.failure or cursor.incomplete_reason)
            match = cursor.matches.popleft()
            if match.uid not in uids:  # it ignores the key
                return False
            result = match.result
            lists = {tag: [v for v in values_of(result, tag) if isinstance(v, str)] for tag in _LISTS[level]}
            self._holders[level, match.uid].append(lists)
        return True

    def _corrected(self, result: Result) -> Result:
        untrue = set(PATIENT_COUNTS)
        for level, counts in _COUNTS.items():
            holders = self._holders.get((level, self._uid(result, level)), [])
            if len(holders) > 1:
                untrue.update(counts)
                for tag in result.keys() & _LISTS[level]:
                    if united := sorted({value for lists in holders for value in lists[tag]}):
                        result[tag]["Value"] = united
            elif not holders and result.keys() & {*counts, *_LISTS[level]}:
                self._unchecked = True  # not even its own source found it, so that cannot match a list
        return {tag: attribute for tag, attribute in result.items() if tag not in untrue}
