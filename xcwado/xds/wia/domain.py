"""What this process knows of an affinity domain: the studies that searches found, and their manifests."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from twisted.internet.defer import Deferred

from xcwado.backends.paging import gather
from xcwado.manifests.contents import ManifestContents, read_contents
from xcwado.manifests.reading import ManifestError
from xcwado.net.runtime import Signal
from xcwado.refusal import Refusal
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE, PASSED_ON, QueryResult, XdsClient
from xcwado.xds.soap.stored_query import STUDY, DocumentEntry, StoredQuery
from xcwado.xds.wia.locations import RegisteredManifest

UNKNOWN_STUDY = "no recent search here found this study; search by PatientID and IssuerOfPatientID first"
_MANIFESTS_AT_ONCE = 4


class StudyWithdrawn(Refusal):
    """A study that a search found has left the registry."""

    def __init__(self) -> None:
        super().__init__(404, "the registry no longer has a manifest of this study")


class PatientStudies(NamedTuple):
    """One patient's studies, each with the manifests that could be read."""

    patient: str
    studies: dict[str, list[RegisteredManifest]]
    doubts: list[str]  # Warnings that say why there may be more
    failures: list[Refusal]  # of the manifests that could not be had

    def refusal(self, cause: str) -> Refusal:
        """For when the doubts leave nothing to give. A repository's wish to be asked later is passed on."""
        told = next((failure for failure in self.failures if failure.status in PASSED_ON), None)
        if told is None:
            return Refusal(502, f"{cause}. {self.doubts[0]}")
        return Refusal(told.status, f"{cause}: {told.cause}", told.detail, told.headers)


@dataclass
class _Known:
    patient: str
    entries: list[DocumentEntry] | None  # those that may be its manifests; None if the registry must be asked
    doubts: list[str]  # of the registry's answer
    expires: float
    busy: bool = False
    freed: Signal = field(default_factory=Signal)


class AffinityDomain:
    """The registry and repositories of an affinity domain, with what they have lately said."""

    def __init__(self, client: XdsClient) -> None:
        self.client = client
        self.waiting: set[Deferred[None]] = set()  # retrievals that have no stream yet
        self._limits, self._now = client.limits, client.runtime.clock.seconds
        self._known: dict[str, _Known] = {}
        self._latest: dict[
            str, QueryResult
        ] = {}  # by patient, while a search reads the manifests of that answer
        self._cache: dict[tuple[str, ...], ManifestContents] = {}
        self._cached_bytes = 0

    async def search(self, query: StoredQuery, auditor: LookupAuditor) -> PatientStudies:
        """The studies of the entries that the registry finds. Raises Refusal."""
        found = await self._find(query, auditor)
        patient, wanted = query.patient, {each.id for each in query.references if each.kind == STUDY}
        # Many entries name their study only in the manifest. One that names none shows that all have come.
        named = {study for entry in found.entries for study in entry.studies}
        if wanted - named and all(entry.studies for entry in found.entries):
            found = await self._find(query._replace(references=()), auditor)
        self._latest[patient] = found
        try:
            survey, unread = await self._read(patient, found.entries, wanted, found.warnings, auditor)
        finally:
            if is_latest := self._latest.get(patient) is found:
                del self._latest[patient]
        # A narrowed search may have missed some entries, and a later answer may have withdrawn some.
        has_all = is_latest and query == StoredQuery(patient)
        expires = self._now() + self._limits.xds_study_seconds
        for study, holdings in survey.studies.items():
            entries = found.entries if unread else [holding.entry for holding in holdings]
            self._remember(study, _Known(patient, entries if has_all else None, found.warnings, expires))
        return survey

    async def _find(self, query: StoredQuery, auditor: LookupAuditor) -> QueryResult:
        """Ask the registry, and bring what is known of the patient's studies into line with its answer."""
        found = await self.client.find(query, auditor)
        self._latest.pop(query.patient, None)
        is_whole = query == StoredQuery(query.patient) and not found.warnings
        present = {entry.unique_id for entry in found.entries}
        for known in self._known.values():
            if known.patient != query.patient:
                continue
            if is_whole:
                known.entries, known.doubts = found.entries, []
            elif any(entry.unique_id not in present for entry in known.entries or ()):
                known.entries = None
        return found

    def _remember(self, study: str, known: _Known) -> None:
        self._known.pop(study, None)
        self._known[study] = known
        while self._known and (
            len(self._known) > self._limits.xds_studies
            or next(iter(self._known.values())).expires <= self._now()
        ):
            del self._known[next(iter(self._known))]

    def knows(self, study: str) -> bool:
        return study in self._known and self._known[study].expires > self._now()

    async def study(self, study: str, auditor: LookupAuditor) -> PatientStudies:
        """One that a search has found, with all of its manifests. Raises Refusal."""
        if not self.knows(study):
            raise Refusal(404, UNKNOWN_STUDY)
        known = self._known[study]
        while known.busy:  # a viewer asks for much at once, and one fetch serves it all
            await known.freed.wait()
            known = self._known.get(study, known)
        known.busy = True
        try:
            if known.entries is None:
                found = await self._find(StoredQuery(known.patient), auditor)
                known.entries, known.doubts = found.entries, found.warnings
            entries = known.entries
            survey, unread = await self._read(known.patient, entries, {study}, known.doubts, auditor)
            if known.entries is entries:  # no answer of the registry has come meanwhile
                known.entries = [holding.entry for holding in survey.studies.get(study, ())] + unread
        finally:
            known.busy = False
            known.freed.fire()
        if study not in survey.studies:
            known.entries = None
            if survey.doubts:
                raise survey.refusal("no manifest of this study could be had")
            if self._known.get(study) is known:
                del self._known[study]
            raise StudyWithdrawn
        return survey

    async def _read(
        self,
        patient: str,
        entries: list[DocumentEntry],
        wanted: Collection[str],
        doubts: list[str],
        auditor: LookupAuditor,
    ) -> tuple[PatientStudies, list[DocumentEntry]]:
        """Also returns the entries whose manifests could not be had."""
        entries = _of_studies(entries, wanted) if wanted else entries
        outcomes: dict[int, ManifestContents | Refusal] = {}
        queue = iter(enumerate(entries))
        busy: dict[tuple[str, str], Refusal] = {}  # the repositories that have asked to be left alone

        async def work() -> None:
            for number, entry in queue:
                repository = entry.home, entry.repository
                if repository in busy and _cache_key(entry) not in self._cache:
                    outcomes[number] = busy[repository]
                    continue
                try:
                    outcomes[number] = await self._contents(entry, auditor)
                except Refusal as refusal:
                    outcomes[number] = refusal
                    if refusal.status == 429:
                        busy[repository] = refusal

        await gather(work() for _ in range(_MANIFESTS_AT_ONCE))
        survey, unread = PatientStudies(patient, {}, list(doubts), []), []
        for number, entry in enumerate(entries):
            outcome = outcomes[number]
            if isinstance(outcome, Refusal):
                unread.append(entry)
                survey.failures.append(outcome)
                if (doubt := f"{INCOMPLETE}: {outcome.cause}") not in survey.doubts:
                    survey.doubts.append(doubt)
                continue
            for study in outcome.studies:
                if not wanted or study in wanted:
                    survey.studies.setdefault(study, []).append(RegisteredManifest(entry, outcome))
        return survey, unread

    async def _contents(self, entry: DocumentEntry, auditor: LookupAuditor) -> ManifestContents:
        key = _cache_key(entry)
        contents = self._cache.get(key)
        if contents is None:
            data = await self.client.manifest(entry, auditor)
            try:
                contents = await self.client.runtime.in_thread(
                    partial(read_contents, data, self._limits.manifest_bytes)
                )
            except ManifestError as error:
                raise Refusal(502, "a manifest cannot be read", str(error)) from None
        if older := self._cache.pop(key, None):
            self._cached_bytes -= older.size
        if contents.size <= self._limits.manifest_cache_bytes:
            self._cache[key] = contents
            self._cached_bytes += contents.size
        while self._cached_bytes > self._limits.manifest_cache_bytes:
            self._cached_bytes -= self._cache.pop(next(iter(self._cache))).size
        return contents


def _cache_key(entry: DocumentEntry) -> tuple[str, ...]:
    return entry.home, entry.repository, entry.unique_id, entry.hash


def _of_studies(entries: Iterable[DocumentEntry], studies: Collection[str]) -> list[DocumentEntry]:
    """Those that may be of one of them."""
    return [entry for entry in entries if not entry.studies or any(uid in studies for uid in entry.studies)]
