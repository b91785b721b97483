"""Reading the attributes that an archive's search results lack from an instance's metadata."""

from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence

from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.http import NotAllowed
from xcwado.backends.patients.lookup import DECLINED
from xcwado.backends.search.cursor import SearchCursor, read_metadata, related_search, uid_of
from xcwado.backends.search.paging import gather
from xcwado.config.settings import Limits
from xcwado.dicom.attributes import ATTRIBUTES, LEVELS
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.search.results import Result, text_of
from xcwado.dicomweb.uri import Resource
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal

MOST_LOOKUPS = 500  # for one search of one archive
LOOKUPS_AT_ONCE = 4
MOST_TRIED = 3  # instances, for one look-up

_MOST_FAILURES = 8
_MOST_BYTES = 16 * 1024  # of what is kept of an instance
_PATIENT_ID, _ACCESSION_NUMBER, _ACCESSION_ISSUER = "00100020", "00080050", "00080051"

Scope = tuple[str, ...]  # the UIDs of a study, a series or an instance, from the study's down
# Gives a few instances of a study or a series that may be read.
InstanceChooser = Callable[[Scope], Awaitable[Sequence[Scope]]]


class AttributeLookup:
    """A reader of the attributes `tags` for the results of one search, within a budget of requests.

    It reads one instance for each study, series or instance, as the lowest of `tags` needs. `choose` limits
    which.
    """

    def __init__(
        self,
        runtime: Runtime,
        backend: Backend,
        retrieval: Retrieval,
        limits: Limits,
        tags: Collection[int],
        choose: InstanceChooser | None,
    ) -> None:
        self._runtime = runtime
        self._backend = backend
        self._retrieval = retrieval._replace(bookmark=None)
        self._limits = limits
        self._tags = {f"{tag:08X}" for tag in tags}
        self._levels = LEVELS[: 1 + max((LEVELS.index(ATTRIBUTES[tag].level) for tag in tags), default=0)]
        self._choose = choose or self._first_instances
        self._identifiers = [_PATIENT_ID, *([_ACCESSION_NUMBER] if _ACCESSION_ISSUER in self._tags else [])]
        self._found: dict[Scope, Result | None] = {}
        self._failures = self._declined = 0

    @property
    def failing(self) -> bool:
        """Whether it will read no more, because the archive keeps failing."""
        return self._failures >= _MOST_FAILURES

    @property
    def not_offered(self) -> bool:
        """Whether the archive has declined every look-up, as opposed to failing or answering."""
        return 0 < self._declined == len(self._found)

    def _scope_of(self, result: Result) -> Scope:
        """What the look-up for a result is about. Results with the same scope share one."""
        return tuple(uid_of(result, level, self._retrieval.target.resource) for level in self._levels)

    def has_tried(self, result: Result) -> bool:
        return self._scope_of(result) in self._found

    def attributes(self, result: Result) -> Result | None:
        """What `read` found for a result, or None if nothing could be read."""
        found = self._found.get(self._scope_of(result))
        if found is None or not self._agrees(result, found):
            return None
        return {tag: attribute for tag, attribute in found.items() if tag in self._tags}

    async def read(self, results: Iterable[Result]) -> None:
        """Look up the results that have not been tried, until the budget is spent. Raises no Refusal."""
        queue = deque(results)

        async def work() -> None:
            while queue:
                await self._read_one(queue.popleft())

        if queue:
            await gather(work() for _ in range(LOOKUPS_AT_ONCE))

    async def _read_one(self, result: Result) -> None:
        scope = self._scope_of(result)
        if scope in self._found or len(self._found) >= MOST_LOOKUPS or self.failing:
            return
        self._found[scope] = None
        try:
            self._found[scope] = await self._first_agreeing(scope, result)
        except Refusal as refusal:
            self._failures += 1
            self._declined += refusal.status in DECLINED or isinstance(refusal, NotAllowed)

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
