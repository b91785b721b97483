"""The headers that one search needs: from the store if it has them, and else from the sources."""

from collections import Counter
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from twisted.internet.defer import Deferred, DeferredSemaphore, TimeoutError

from xcwado.audit.events import AuditedPatient
from xcwado.backends.search.paging import gather
from xcwado.config.settings import MIB, Folder
from xcwado.gateway.context import RequestContext
from xcwado.refusal import Refusal
from xcwado.xds.wia.candidates import InstanceCandidate, InstanceKey, SeriesCandidate
from xcwado.xds.wia.destinations import Destination, ManifestRouter
from xcwado.xds.wia.header_requests import HeaderRequests
from xcwado.xds.wia.header_store import SeriesAtSource, StoredHeaders

OVERLOADED = (429, 503, 504)  # a source that answers so is asked nothing more

_AT_ONCE = 4  # requests of one search
_MAX_BYTES = 64 * MIB  # of one search's headers, as text
_MAX_PLACES = 3  # tried for an instance that several manifests list
_MAX_FAILURES = 8  # in a row, after which the search asks that destination nothing more
_SERIES_SHARE = 10  # an archive is asked for a whole series' metadata if one in so many instances is needed
_ABSENT = (404, 410)


class TooBroad(Refusal):
    """The 413 for a search that would have to read more headers than one search may."""

    def __init__(self) -> None:
        super().__init__(413, "this search needs the headers of too many instances; narrow it")


class _Job(NamedTuple):
    """Instances of one series, whose headers are wanted from one destination."""

    series: SeriesCandidate
    destination: Destination
    stored_as: SeriesAtSource
    instances: list[str]

    def key(self, instance: str) -> InstanceKey:
        return self.series.study.uid, self.series.uid, instance


class SearchHeaders:
    """The reader of the headers that one search needs. `close` it, to commit its audit records.

    `texts` has the headers as DICOM JSON, and `failures` the reason for each one that could not be had. In
    all it takes up to `search_depth` headers, makes up to twice `search_results` requests, and spends up to
    `first_byte_seconds`. Set `needs_syntax` before the first `read` if the transfer syntax must be among the
    attributes: metadata lacks it, so only instances are then requested.
    """

    def __init__(self, context: RequestContext, router: ManifestRouter, stored: StoredHeaders) -> None:
        self.texts: dict[InstanceKey, str] = {}
        self.failures: dict[InstanceKey, Refusal] = {}
        self.needs_syntax = False
        self._context, self._router, self._stored = context, router, stored
        self._limits, self._clock = context.config.settings.limits, context.node.runtime.clock
        self._requests_left, self._bytes_left = 2 * self._limits.search_results, _MAX_BYTES
        self._seconds_left = self._limits.first_byte_seconds
        self._turns = DeferredSemaphore(_AT_ONCE)
        self._requests: dict[tuple[Destination, str], HeaderRequests] = {}
        self._failed_in_a_row: Counter[Destination] = Counter()
        self._given_up: dict[Destination, Refusal] = {}

    def close(self) -> None:
        while self._requests:
            self._requests.popitem()[1].close()

    def limit_time(self, seconds: float) -> None:
        """Spend no more than this on all further reads together."""
        self._seconds_left = min(self._seconds_left, seconds)

    async def read(self, instances: Sequence[InstanceCandidate], *, to_match: bool) -> None:
        """Put each instance in `texts` or in `failures`. Raises SpoolFull, or a Refusal if the store fails.

        Too many for the bounds raise TooBroad if they are needed `to_match`, and otherwise become failures.
        """
        if to_match and len(instances) > self._limits.search_depth:
            raise TooBroad
        wanted = [each for each in instances if each.key not in self.texts and each.key not in self.failures]
        if not wanted:
            return
        failure = await self._read_in_time(wanted, to_match)
        for each in wanted:
            if each.key in self.texts:
                self.failures.pop(each.key, None)
            else:
                self.failures.setdefault(each.key, failure)
        if self._requests:
            await self._stored.trim()

    async def _read_in_time(self, wanted: list[InstanceCandidate], to_match: bool) -> Refusal:
        """Returns the reason for any header that has not come, and whose request has not failed."""
        began, too_slow = self._clock.seconds(), Refusal(504, "the sources were too slow")
        if self._seconds_left <= 0:
            return too_slow
        try:
            await Deferred.fromCoroutine(self._read(wanted, to_match)).addTimeout(
                self._seconds_left, self._clock
            )
        except TooBroad as refusal:
            if to_match:
                raise
            return refusal
        except TimeoutError:
            self._seconds_left = 0
            return too_slow
        finally:
            self._seconds_left -= self._clock.seconds() - began
        return Refusal(502, "a source did not send it")

    async def _read(self, wanted: list[InstanceCandidate], to_match: bool) -> None:
        if len(self.texts) + len(wanted) > self._limits.search_depth:
            raise TooBroad
        for place in range(_MAX_PLACES):
            jobs = self._jobs((each for each in wanted if each.key not in self.texts), place)
            for job in jobs:
                await self._load(job)
            if to_match and sum(map(self._requests_for, jobs)) > self._requests_left:
                raise TooBroad
            await _in_parallel(self._fetch(job) for job in jobs if self._lacking(job))

    def _jobs(self, instances: Iterable[InstanceCandidate], place: int) -> list[_Job]:
        """The work of asking for each instance at the `place`-th of the places that list it."""
        jobs: dict[tuple[SeriesCandidate, Destination], _Job] = {}
        for instance in instances:
            series = instance.series
            for location in instance.locations[place : place + 1]:
                destination = self._router.destination(location)
                if isinstance(destination, str):
                    self.failures.setdefault(instance.key, Refusal(502, destination))
                    continue
                if (series, destination) not in jobs:
                    stored_as = SeriesAtSource(self._source_of(destination), series.study.uid, series.uid)
                    jobs[series, destination] = _Job(series, destination, stored_as, [])
                jobs[series, destination].instances.append(instance.uid)
        return list(jobs.values())

    def _source_of(self, destination: Destination) -> str:
        """What a source told one caller is not for another, if it is sent headers that tell them apart."""
        source = self._router.settings_of(destination)
        if isinstance(source, Folder):
            return repr((destination, self.needs_syntax, source.path, source.published))
        forwarded = [self._context.request.fields.get(name) for name in source.forward_headers]
        return repr((destination, self.needs_syntax, str(source.url), source.published, forwarded))

    def _lacking(self, job: _Job) -> list[str]:
        return [uid for uid in job.instances if job.key(uid) not in self.texts]

    def _has_metadata(self, destination: Destination) -> bool:
        source = self._router.settings_of(destination)
        if destination.kind == "community" and self._stored.refuses_metadata(destination.name):
            return False
        return not self.needs_syntax and (isinstance(source, Folder) or not source.soap)

    def _is_for_series(self, job: _Job) -> bool:
        """Whether one request for the series' metadata is cheaper than one for each instance."""
        count = len(self._lacking(job))
        selects = isinstance(self._router.settings_of(job.destination), Folder)
        worthwhile = selects or count * _SERIES_SHARE >= len(job.series.instances)
        return count > 1 and worthwhile and self._has_metadata(job.destination)

    def _requests_for(self, job: _Job) -> int:
        return 1 if self._is_for_series(job) else len(self._lacking(job))

    async def _load(self, job: _Job) -> None:
        self._keep(job, await self._stored.load(job.stored_as, self._lacking(job)))

    async def _take(self, job: _Job, headers: Mapping[str, str]) -> None:
        self._failed_in_a_row[job.destination] = 0
        self._keep(job, headers)
        await self._stored.save(job.stored_as, headers)

    def _keep(self, job: _Job, headers: Mapping[str, str]) -> None:
        self._bytes_left -= sum(map(len, headers.values()))
        if self._bytes_left < 0:
            raise TooBroad
        self.texts |= {job.key(uid): text for uid, text in headers.items()}

    async def _fetch(self, job: _Job) -> None:
        async with self._stored.lock(job.stored_as):
            await self._load(job)  # another search may have read them meanwhile
            if self._is_for_series(job):
                await self._request(job, "metadata", self._lacking(job))
            await _in_parallel(self._fetch_one(job, uid) for uid in self._lacking(job))

    async def _fetch_one(self, job: _Job, uid: str) -> None:
        """Metadata may be switched off, or too large to read, where the instance itself can be had."""
        destination, refusal = job.destination, None
        if self._has_metadata(destination):
            refusal = await self._request(job, "metadata", [uid])
        if job.key(uid) not in self.texts:
            await self._request(job, "instances", [uid])
            if refusal and job.key(uid) in self.texts and destination.kind == "community":
                self._stored.note_refusal(destination.name)

    async def _request(self, job: _Job, kind: str, instances: list[str]) -> Refusal | None:
        """Make one request, unless its destination is given up. Returns its failure, if any."""
        async with self._turns:
            refusal = self._given_up.get(job.destination) or await self._send(job, kind, instances)
        if refusal is not None:
            self.failures |= dict.fromkeys(map(job.key, instances), refusal)
        return refusal

    async def _send(self, job: _Job, kind: str, instances: list[str]) -> Refusal | None:
        self._requests_left -= 1
        if self._requests_left < 0:
            raise TooBroad
        try:
            await self._requests_to(job).read(kind, job.series.uid, instances, partial(self._take, job))
        except TooBroad:
            raise
        except Refusal as failure:
            refusal = failure
        else:
            return None
        if kind == "instances" and refusal.status not in _ABSENT:
            self._failed_in_a_row[job.destination] += 1
        if refusal.status in OVERLOADED or self._failed_in_a_row[job.destination] >= _MAX_FAILURES:
            self._given_up[job.destination] = refusal
        return refusal

    def _requests_to(self, job: _Job) -> HeaderRequests:
        study = job.series.study
        if (key := (job.destination, study.uid)) not in self._requests:
            patient = AuditedPatient(study.patient, "", study.domain, "ISO")
            self._requests[key] = HeaderRequests(self._context, self._router, *key, patient)
        return self._requests[key]


async def _in_parallel(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run a few at a time, and begin no more after an error. `work` must make each only when it is taken."""
    queue, failed = iter(work), False

    async def worker() -> None:
        nonlocal failed
        try:
            while not failed and (each := next(queue, None)):
                await each
        except BaseException:
            failed = True
            raise

    await gather(worker() for _ in range(_AT_ONCE))
