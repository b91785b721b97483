"""Finding studies by MHD (ITI-67, ITI-68), alone or in front of QIDO-RS."""

from dataclasses import replace
from functools import partial

from xcwado.config.settings import BaseUrl
from xcwado.consumer.finding.accession import has_issuer, match_accession, with_issuers
from xcwado.consumer.finding.fhir_query import STRICT, applied_filter, search_target
from xcwado.consumer.finding.iti67 import FHIR_JSON, DocumentReference, MhdError, ReferencePage, read_page
from xcwado.consumer.finding.model import Findings, FoundStudy, studies_in
from xcwado.consumer.finding.qido import QidoSearch
from xcwado.consumer.finding.server import MAX_PAGES, SearchServer
from xcwado.consumer.finding.subjects import of_the_patient
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking
from xcwado.manifests.contents import AccessionNumber


class MhdSearch:
    """A search of one MHD Document Responder, which adds its studies and its problems to `findings`."""

    def __init__(self, server: SearchServer, findings: Findings) -> None:
        self._server, self._findings, self._criteria = server, findings, findings.criteria

    async def find(self, *, manifests: bool, qido: QidoSearch | None) -> None:
        """Run the search, or raise TransferFailed if it fails as a whole.

        With `qido`, each study is looked up there. Otherwise, unless `manifests` is set, a manifest is
        fetched only where its reference says too little.
        """
        references, filtered = await self._references()
        for reference in await of_the_patient(self._server, self._findings, references, filtered=filtered):
            entries = [entry for entry in _entries(reference) if self._criteria.may_admit(entry)]
            if not entries:
                continue
            try:
                if qido:
                    self._findings.add(await self._in_archive(qido, reference, entries))
                elif manifests or not self._criteria.is_settled(entries[0]):
                    self._findings.add(await self._from_manifest(reference, entries[0]))
                else:
                    self._findings.add(entries)
            except TransferFailed as error:
                if error.fatal:
                    raise
                self._findings.add_problem(f"document {reference.id}: {error}")

    async def _in_archive(
        self, qido: QidoSearch, reference: DocumentReference, entries: list[FoundStudy]
    ) -> list[FoundStudy]:
        """Look up a reference's studies by QIDO-RS, as in WIA's MHD Document Consumer Integration Option."""
        if reference.accessions and not reference.studies:
            return await self._by_accession(qido, reference, entries[0])
        if not reference.studies:
            entries = await self._from_manifest(reference, entries[0])
        studies = []
        for entry in filter(self._criteria.may_admit, entries):
            if self._criteria.contradicts(entry):
                raise TransferFailed("its manifest is of another patient")
            if not (found := await qido.by_uid(entry.uid)):
                self._findings.add_problem(
                    f"document {reference.id}: the QIDO-RS server has no study {entry.uid}"
                )
            studies += found
        return _sharing(entries[0].accessions, studies)

    async def _by_accession(
        self, qido: QidoSearch, reference: DocumentReference, entry: FoundStudy
    ) -> list[FoundStudy]:
        """Accession numbers collide, so where the issuers leave a doubt the manifest names the study."""
        wanted = self._criteria.accession
        studies = []
        for number in reference.accessions:
            if wanted and match_accession(wanted, [number]) == "other":
                continue
            found, refusal = await self._with_accession(qido, reference, number)
            if doubtful := self._doubtful(found, number):
                listed = await self._listed(reference, entry, number)
                found = [each for each in found if each.uid not in doubtful or each.uid in listed]
            if not found:
                self._findings.add_problem(
                    f"document {reference.id}: the QIDO-RS server has no study of this patient "
                    f"with the accession number {number.id}{_issued_by(number)}{refusal}"
                )
            studies += _sharing((number,), found)
        return studies

    async def _with_accession(
        self, qido: QidoSearch, reference: DocumentReference, number: AccessionNumber
    ) -> tuple[list[FoundStudy], str]:
        """Search under each of the patient's own ids. Also returns any 404, which may mean "no matches"."""
        criteria, refusal = replace(self._criteria.patient_only(), accession=number), ""
        if not has_issuer(number) and self._criteria.accession:
            criteria = replace(criteria, accession=self._criteria.accession)
        local = [
            replace(criteria, patient=each.value, issuer=each.issuer, issuer_names=(), assume_issuer=False)
            for each in reference.local_ids
            if each.value and each.issuer not in ("", criteria.issuer)
        ]
        for who in (*local, criteria):
            try:
                if found := await qido.of_patient(who):
                    return found, ""
            except TransferFailed as error:
                if error.status != 404:
                    raise
                refusal = f" ({error})"
        return [], refusal

    def _doubtful(self, found: list[FoundStudy], number: AccessionNumber) -> set[str]:
        """The UIDs of the studies that may have this number from another issuer than the reference's."""
        if not has_issuer(number):
            numbers = {each for study in found for each in study.accessions}
            is_one_order = len(found) == 1 or (len(numbers) == 1 and all(map(has_issuer, numbers)))
            return set() if is_one_order else {study.uid for study in found}
        sure = ("same", "no issuer") if self._criteria.assume_issuer else ("same",)
        return {study.uid for study in found if match_accession(number, study.accessions) not in sure}

    async def _listed(
        self, reference: DocumentReference, entry: FoundStudy, number: AccessionNumber
    ) -> set[str]:
        """The UIDs of the studies in the manifest. If it cannot be had there are none, and a problem."""
        try:
            return {study.uid for study in await self._from_manifest(reference, entry)}
        except TransferFailed as error:
            if error.fatal:
                raise
            self._findings.add_problem(
                f"document {reference.id}: a study is left out, since only the manifest can tell "
                f"whose accession number {number.id} it has: {error}"
            )
            return set()

    async def _references(self) -> tuple[list[DocumentReference], bool]:
        """Return the references on all pages, and whether the server says that it filtered by patient."""
        server = self._server
        references: dict[DocumentReference, None] = {}
        total: int | None = None
        documents: set[str] = set()
        seen: set[tuple[BaseUrl, str]] = set()
        page, url = await self._first_page()
        filtered, matches = bool(page.own), 0
        while True:
            total = page.total if page.total is not None else total  # some give it on the first page alone
            references.update(dict.fromkeys(page.references))
            matches += len(page.documents)
            documents.update(page.documents)
            self._findings.add_warnings(server.name, page.warnings)
            if matches > server.limits.search_depth or len(seen) >= MAX_PAGES:
                most = f"{server.limits.search_depth:,} results or {MAX_PAGES:,} pages"
                raise TransferFailed(f"{server.name} has more than {most}")
            if not page.next:
                if len(documents) < (total or 0):
                    self._findings.add_problem(
                        f"{server.name} counts {total:,} documents, but sent {len(documents):,}"
                    )
                return list(references), filtered
            if (place := server.locate(page.next, url, "the next page")) in seen:
                raise TransferFailed(f"the pages of {server.name} go round in a circle")
            seen.add(place)
            page, url = await self._page(*place, first=False)

    async def _first_page(self) -> tuple[ReferencePage, str]:
        base, patient, issuer = self._server.base, self._criteria.patient, self._criteria.issuer
        try:
            return await self._page(base, search_target(patient, issuer, count=True), first=True)
        except TransferFailed as error:
            if error.status != 400:
                raise
        # ITI-67 does not require _count, and a strict server refuses what it lacks.
        return await self._page(base, search_target(patient, issuer, count=False), first=True)

    async def _page(self, base: BaseUrl, target: str, *, first: bool) -> tuple[ReferencePage, str]:
        """Return a page and its URL, unless its links show that the server has dropped a parameter."""
        server, criteria = self._server, self._criteria
        with server.recorded("ITI-67", "MobileDocumentReferenceQuery", target=target, base=base) as request:
            response = await server.get(request, target, FHIR_JSON, base=base, headers=STRICT)
            try:
                read = partial(read_page, response.body, server.limits.manifest_bytes)
                page = await run_blocking(server.runtime, read)
            except MhdError as error:
                raise TransferFailed(f"{server.name} failed: {error}") from None
            for name, link in (("self", page.own), ("next", page.next)):
                applied = applied_filter(link, criteria.patient, criteria.issuer)
                if link and (applied == "other" or (applied == "not shown" and first and name == "self")):
                    raise TransferFailed(
                        f"{server.name} did not search for this patient's current documents, "
                        f"as its {name} link shows"
                    )
        return page, response.url

    async def _from_manifest(self, reference: DocumentReference, entry: FoundStudy) -> list[FoundStudy]:
        server = self._server
        base, target = server.locate(reference.url, f"{server.base}/", "the manifest", document=True)
        accept = FHIR_JSON if "json" in reference.content_type else f"application/dicom, {FHIR_JSON};q=0.5"
        with server.recorded(
            "ITI-68", reference.id or reference.url, community=reference.community
        ) as request:
            try:
                response = await server.get(request, target, accept, base=base, document=True)
            except TransferFailed as error:
                if error.status != 401 or base == server.base:
                    raise
                raise TransferFailed(
                    f"{error}; a token for {server.base} is not sent there", status=401
                ) from None
            return await run_blocking(server.runtime, partial(self._read, reference, entry, response.body))

    def _read(self, reference: DocumentReference, entry: FoundStudy, document: bytes) -> list[FoundStudy]:
        if not reference.describes(document):
            raise TransferFailed("the manifest does not have the size and hash of its reference")
        return studies_in(document, entry, self._server.limits.manifest_bytes)


def _sharing(numbers: tuple[AccessionNumber, ...], studies: list[FoundStudy]) -> list[FoundStudy]:
    """Give a reference's accession numbers to its studies, with any issuer that only one side knows.

    A number that the archive has for some of the studies is not given to the others.
    """
    claimed = {number.id for study in studies for number in study.accessions}
    shared = []
    for study in studies:
        own = {number.id for number in study.accessions}
        both = (*study.accessions, *(each for each in numbers if each.id in own or each.id not in claimed))
        shared.append(replace(study, accessions=tuple(dict.fromkeys(with_issuers(both, both)))))
    return shared


def _issued_by(number: AccessionNumber) -> str:
    return f" of {number.issuer or number.namespace}" if has_issuer(number) else ""


def _entries(reference: DocumentReference) -> list[FoundStudy]:
    entry = FoundStudy(
        "",
        reference.date,
        reference.modalities,
        reference.accessions,
        reference.description,
        reference.community,
        reference.id,
    )
    return [replace(entry, uid=uid) for uid in reference.studies] or [entry]
