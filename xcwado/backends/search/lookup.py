"""Reading the attributes that an archive's search results lack from an instance's metadata."""

from collections.abc import Awaitable, Callable, Collection, Sequence

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.search.cursor import SearchCursor, read_metadata, related_search, uid_of
from xcwado.config.settings import Limits
from xcwado.dicom.attributes import LEVELS
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

MOST_LOOKUPS = 500  # for one search of one archive
MOST_TRIED = 3  # instances, for one look-up

_MOST_FAILURES = 8
_MOST_BYTES = 16 * 1024  # of what is kept of an instance
_PATIENT_ID, _ACCESSION_NUMBER, _ACCESSION_ISSUER = "00100020", "00080050", "00080051"

Scope = tuple[str, ...]  # the UIDs of a study, a series or an instance, from the study's down
# Gives a few instances of a study or a series that may be read.
InstanceChooser = Callable[[Scope], Awaitable[Sequence[Scope]]]


class AttributeLookup:
    """A reader of the attributes `tags` for the results of one search, within a budget of requests.

    It reads one instance for each study, series or instance, as `level` says. `choose` limits which.
    """

    def __init__(
        self,
        runtime: Runtime,
        backend: Backend,
        retrieval: Retrieval,
        limits: Limits,
        tags: Collection[str],
        level: str,
        choose: InstanceChooser | None = None,
    ) -> None:
        self._runtime = runtime
        self._backend = backend
        self._retrieval = retrieval._replace(bookmark=None)
        self._limits = limits
        self._tags = tags
        self._levels = LEVELS[: LEVELS.index(level) + 1]
        self._choose = choose or self._first_instances
        self._identifiers = [_PATIENT_ID, *([_ACCESSION_NUMBER] if _ACCESSION_ISSUER in tags else [])]
        self._found: dict[Scope, Result | None] = {}
        self._failures = 0

    @property
    def exhausted(self) -> bool:
        """Whether it will read no more: it has read enough, or the archive keeps failing."""
        return len(self._found) >= MOST_LOOKUPS or self.failing

    @property
    def failing(self) -> bool:
        return self._failures >= _MOST_FAILURES

    def scope_of(self, result: Result) -> Scope:
        """What the look-up for a result is about. Results with the same scope share one."""
        return tuple(uid_of(result, level, self._retrieval.target.resource) for level in self._levels)

    def has_tried(self, result: Result) -> bool:
        return self.scope_of(result) in self._found

    def attributes(self, result: Result) -> Result | None:
        """What `read` found for a result, or None if nothing could be read."""
        found = self._found.get(self.scope_of(result))
        if found is None or not self._agrees(result, found):
            return None
        return {tag: attribute for tag, attribute in found.items() if tag in self._tags}

    async def read(self, result: Result) -> None:
        """Look a result up, unless that has been tried or the budget is spent. Raises no Refusal."""
        scope = self.scope_of(result)
        if scope in self._found or self.exhausted:
            return
        self._found[scope] = None
        try:
            self._found[scope] = await self._first_agreeing(scope, result)
        except Refusal:
            self._failures += 1

    async def _first_agreeing(self, scope: Scope, result: Result) -> Result | None:
        if not all(map(is_token, scope)):
            return None
        refusal = None
        for uids in [scope] if len(scope) == len(LEVELS) else await self._choose(scope):
            if not all(map(is_token, uids)):
                continue
            try:
                dataset = await read_metadata(
                    self._runtime, self._backend, self._retrieval, uids, self._limits
                )
            except Refusal as error:
                refusal = error
                if error.status not in (404, 410, 502):  # another instance would fare no better
                    break
                continue
            kept = {tag: dataset[tag] for tag in (*self._tags, *self._identifiers) if tag in dataset}
            if self._agrees(result, kept) and len(repr(kept)) <= _MOST_BYTES:
                return kept
        if refusal:
            raise refusal
        return None

    def _agrees(self, result: Result, dataset: Result) -> bool:
        """An instance that names another patient or order says nothing of this one's issuer."""
        return all(text_of(result, tag) in ("", text_of(dataset, tag)) for tag in self._identifiers)

    async def _first_instances(self, scope: Scope) -> list[Scope]:
        resource = Resource.at(*scope).below("search", "instances")
        retrieval = related_search(self._retrieval, resource, b"")
        cursor = SearchCursor(self._runtime, self._backend, retrieval, "instance", MOST_TRIED, self._limits)
        await cursor.fill()
        if not cursor.matches and (problem := cursor.problem):
            raise problem
        results = (cursor.matches.popleft().result for _ in range(min(len(cursor.matches), MOST_TRIED)))
        found = (tuple(uid_of(result, level, resource) for level in LEVELS) for result in results)
        return [uids for uids in found if uids[: len(scope)] == scope]
