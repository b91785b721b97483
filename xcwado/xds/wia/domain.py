"""An XDS affinity domain as the endpoint sees it: a patient's studies, each with its manifests."""

import json
from collections.abc import Collection
from functools import partial
from hashlib import sha256
from typing import NamedTuple
from weakref import WeakValueDictionary

from twisted.internet.defer import Deferred, DeferredLock

from xcwado.backends.search.paging import gather
from xcwado.config.settings import XdsSettings
from xcwado.manifests.contents import ManifestContents, read_contents
from xcwado.manifests.model import ManifestError
from xcwado.manifests.store import ManifestStore
from xcwado.refusal import Refusal
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE, PASSED_ON, XdsClient
from xcwado.xds.soap.stored_query import STUDY, DocumentEntry, ReferenceId, StoredQuery
from xcwado.xds.wia.found import FoundStudies, RegistryAnswer
from xcwado.xds.wia.header_store import StoredHeaders
from xcwado.xds.wia.locations import RegisteredManifest

_MANIFESTS_AT_ONCE = 4


class StudyUnknown(Refusal):
    """The 404 for a study that no search has found, so that its patient is not known."""

    def __init__(self) -> None:
        super().__init__(
            404, "no recent search here found this study; search by PatientID and IssuerOfPatientID first"
        )


class StudyWithdrawn(Refusal):
    """The 404 for a study that a search found, and that has since left the registry."""

    def __init__(self) -> None:
        super().__init__(404, "the registry no longer has a manifest of this study")


class PatientStudies(NamedTuple):
    """One patient's studies, each with those of its manifests that could be read."""

    patient: str
    studies: dict[str, list[RegisteredManifest]]
    warnings: list[str]  # each says why there may be more
    unread: list[tuple[DocumentEntry, Refusal]]  # the manifests that could not be had

    def refusal(self, cause: str) -> Refusal:
        """The reply when there are warnings and nothing to give. A repository's 429 or 503 is passed on."""
        told = next((failure for _, failure in self.unread if failure.status in PASSED_ON), None)
        if told is None:
            return Refusal(502, f"{cause}. {self.warnings[0]}")
        return Refusal(told.status, f"{cause}: {told.cause}", told.detail, told.headers)

    def entries_of(self, study: str) -> list[DocumentEntry]:
        """The entries that are this study's, or may be."""
        return [each.entry for each in self.studies[study]] + [entry for entry, _ in self.unread]


class AffinityDomain:
    """The registry and repositories of an affinity domain, with what they have lately said.

    What they said is kept in the manifest store, so a study that one worker has found can be retrieved from
    any other, and after a restart. The coroutines raise Refusal, or SpoolFull if a call cannot be recorded.
    """

    def __init__(self, client: XdsClient, store: ManifestStore) -> None:
        self.client = client
        self.waiting: set[Deferred[None]] = set()  # retrievals that have no stream yet
        self._store, self._origin = store, _origin_of(client.xds)
        self._limits, self._now = client.limits, client.runtime.clock.seconds
        self._found = FoundStudies(store, self._origin, self._limits, self._now)
        self.headers = StoredHeaders(store, self._origin, self._limits, self._now)
        self._locks: WeakValueDictionary[str, DeferredLock] = WeakValueDictionary()  # by study

    async def search(self, query: StoredQuery, auditor: LookupAuditor) -> PatientStudies:
        """The studies of the entries that the registry finds. They can be retrieved from then on."""
        answer = await self._ask_registry(query, auditor)
        patient, wanted = query.patient, {each.id for each in query.references if each.kind == STUDY}
        # Many entries name their study only in the manifest. One that names none shows that all have come.
        named = {study for entry in answer.entries for study in entry.studies}
        if wanted - named and all(entry.studies for entry in answer.entries):
            answer = await self._ask_registry(query._replace(references=()), auditor)
        found = await self._read_manifests(patient, answer, wanted, auditor)
        # An unread entry may be any study's, and to list it under each would take quadratic room.
        entries = {study: None if found.unread else found.entries_of(study) for study in found.studies}
        await self._store.run(partial(self._found.save_studies, patient, answer, entries))
        return found

    async def study(self, study: str, auditor: LookupAuditor) -> PatientStudies:
        """A study that a search has found, with all its manifests. Raises StudyUnknown or StudyWithdrawn.

        Once `xds_study_seconds` have passed, the registry must list it again.
        """
        # A viewer asks for much at once, and one call to the registry or a repository serves it all.
        async with self._locks.setdefault(study, DeferredLock()):
            known = await self._store.run(partial(self._found.look_up, study))
            patient, answer = known or (await self._linked_patient(study), None)
            if answer is not None:
                found = await self._read_manifests(patient, answer, {study}, auditor)
            if answer is None or (answer.warnings and study not in found.studies):
                answer = await self._ask_registry(StoredQuery(patient), auditor)
                found = await self._read_manifests(patient, answer, {study}, auditor)
            if study in found.studies:
                entries = found.entries_of(study)
                if known is None:
                    await self._store.run(
                        partial(self._found.save_studies, patient, answer, {study: entries})
                    )
                elif entries != answer.entries:
                    await self._store.run(partial(self._found.save_entries, study, answer, entries))
                return found
            if found.warnings:
                await self._store.run(partial(self._found.forget_answer, patient))
                raise found.refusal("no manifest of this study could be had")
            await self._store.run(partial(self._found.forget_study, study, answer))
            raise StudyWithdrawn

    async def _linked_patient(self, study: str) -> str:
        patient = await self._store.run(partial(self._found.linked_patient, study))
        if patient is None:
            raise StudyUnknown
        return patient

    async def _ask_registry(self, query: StoredQuery, auditor: LookupAuditor) -> RegistryAnswer:
        """Any answer replaces the patient's earlier one, since it may show that a manifest is withdrawn."""
        result = await self.client.find(query, auditor)
        answer = RegistryAnswer.new(result.entries, result.warnings)
        if query == StoredQuery(query.patient):
            await self._store.run(partial(self._found.save_answer, query.patient, answer))
        else:
            await self._store.run(partial(self._found.forget_answer, query.patient))
        return answer

    async def _read_manifests(
        self, patient: str, answer: RegistryAnswer, wanted: Collection[str], auditor: LookupAuditor
    ) -> PatientStudies:
        """Only for the `wanted` studies, unless that is empty.

        Every manifest is read, since it may list another study than its entry references. The references
        decide only whether a manifest that cannot be read is missed.
        """
        entries = answer.entries
        found = PatientStudies(patient, {}, list(answer.warnings), [])
        for entry, outcome in zip(entries, await self._contents_of(entries, auditor), strict=True):
            if isinstance(outcome, Refusal):
                if wanted and entry.studies and not any(uid in wanted for uid in entry.studies):
                    continue
                found.unread.append((entry, outcome))
                if (warning := f"{INCOMPLETE}: {outcome.cause}") not in found.warnings:
                    found.warnings.append(warning)
                continue
            for study in outcome.studies:
                if not wanted or study in wanted:
                    manifest = RegisteredManifest(_referencing(entry, study), outcome)
                    found.studies.setdefault(study, []).append(manifest)
        return found

    async def _contents_of(
        self, entries: list[DocumentEntry], auditor: LookupAuditor
    ) -> list[ManifestContents | Refusal]:
        """For each entry its manifest, from the store or else its repository, or why there is none."""
        outcomes: dict[int, ManifestContents | Refusal] = {}
        queue = iter(enumerate(entries))
        busy: dict[tuple[str, str], Refusal] = {}  # the repositories that have asked to be left alone
        any_fetched = False

        async def work() -> None:
            nonlocal any_fetched
            for number, entry in queue:
                repository = entry.home, entry.repository
                try:
                    outcome = await self._stored(entry) or busy.get(repository)
                    any_fetched |= outcome is None
                    outcomes[number] = outcome or await self._fetch(entry, auditor)
                except Refusal as refusal:
                    outcomes[number] = refusal
                    if refusal.status == 429:
                        busy[repository] = refusal

        await gather(work() for _ in range(_MANIFESTS_AT_ONCE))
        if any_fetched:
            await self._store.run(partial(self._store.trim, self._found.expired_at))
        return [outcomes[number] for number in range(len(entries))]

    async def _stored(self, entry: DocumentEntry) -> ManifestContents | None:
        store, key = self._store, _key_of(entry)
        contents: ManifestContents | None = store.memory.get((self._origin, key))
        if contents is None and (contents := await store.run(partial(store.get, self._origin, key))):
            store.memory.put((self._origin, key), contents, contents.size)
        return contents

    async def _fetch(self, entry: DocumentEntry, auditor: LookupAuditor) -> ManifestContents:
        store, key, limits = self._store, _key_of(entry), self._limits
        data = await self.client.manifest(entry, auditor)
        try:
            contents = await self.client.runtime.in_thread(
                partial(read_contents, data, limits.manifest_bytes)
            )
        except ManifestError as error:
            raise Refusal(502, "a manifest cannot be read", str(error)) from None
        if contents.size <= limits.manifest_cache_bytes:
            store.memory.put((self._origin, key), contents, contents.size)
            await store.run(partial(store.put, self._origin, key, contents, self._now()))
        return contents


def _origin_of(xds: XdsSettings) -> str:
    """What one domain has said must not be taken for another's after a change of the settings."""
    urls = sorted((name, str(upstream.url)) for name, upstream in xds.upstreams.items())
    return sha256(json.dumps([xds.patient_domain, urls]).encode()).hexdigest()[:16]


def _key_of(entry: DocumentEntry) -> str:
    return json.dumps([entry.home, entry.repository, entry.unique_id, entry.hash])


def _referencing(entry: DocumentEntry, study: str) -> DocumentEntry:
    """The entry, put right if it references only other studies than this one, which its manifest lists."""
    if not entry.studies or study in entry.studies:
        return entry
    return entry._replace(references=(*entry.references, ReferenceId(study, STUDY)))
