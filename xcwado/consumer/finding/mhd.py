"""Finding studies by MHD (ITI-67, ITI-68), alone or in front of QIDO-RS."""

from dataclasses import replace
from functools import partial

from xcwado.consumer.finding.iti67 import FHIR_JSON, DocumentReference, MhdError, read_page, search_target
from xcwado.consumer.finding.model import Findings, FoundStudy, studies_in
from xcwado.consumer.finding.qido import QidoSearch
from xcwado.consumer.finding.server import MAX_PAGES, SearchServer
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking
from xcwado.dicomweb.links import follow


class MhdSearch:
    """A search of one MHD Document Responder, which adds its studies and its problems to `findings`."""

    def __init__(self, server: SearchServer, findings: Findings) -> None:
        self._server, self._findings, self._criteria = server, findings, findings.criteria

    async def find(self, *, manifests: bool, qido: QidoSearch | None) -> None:
        """Run the search, or raise TransferFailed if it fails as a whole.

        With `qido`, each study is looked up there. Otherwise, unless `manifests` is set, a manifest is
        fetched only where its reference says too little.
        """
        for reference in await self._references():
            entries = [entry for entry in _entries(reference) if self._criteria.may_admit(entry)]
            issuer, patient = reference.subject
            if issuer == self._criteria.issuer and patient not in ("", self._criteria.patient):
                raise TransferFailed(f"{self._server.name} answered with another patient's documents")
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
            return await self._by_accession(qido, reference)
        if not reference.studies:
            entries = await self._from_manifest(reference, entries[0])
        studies = []
        for entry in filter(self._criteria.may_admit, entries):
            if self._criteria.contradicts(entry.patient):
                raise TransferFailed("its manifest is of another patient")
            if not (found := await qido.by_uid(entry.uid)):
                self._findings.add_problem(
                    f"document {reference.id}: the QIDO-RS server has no study {entry.uid}"
                )
            studies += [
                replace(each, accessions=tuple(dict.fromkeys(each.accessions + entry.accessions)))
                for each in found
            ]
        return studies

    async def _by_accession(self, qido: QidoSearch, reference: DocumentReference) -> list[FoundStudy]:
        """Accession numbers collide, so a study counts only under one of the patient's own ids."""
        criteria = self._criteria
        local = [
            replace(criteria, patient=each.value, issuer=each.issuer, issuer_names=(), assume_issuer=False)
            for each in reference.local_ids
            if each.value and each.issuer not in ("", criteria.issuer)
        ]
        studies = []
        for number in [criteria.accession] if criteria.accession else reference.accessions:
            for who in (*local, criteria):
                if found := await qido.of_patient(who, {"AccessionNumber": number}):
                    break
            else:
                self._findings.add_problem(
                    f"document {reference.id}: the QIDO-RS server has no study of this patient "
                    f"with the accession number {number}"
                )
            studies += found
        return studies

    async def _references(self) -> list[DocumentReference]:
        server = self._server
        target = search_target(self._criteria.patient, self._criteria.issuer)
        references: dict[DocumentReference, None] = {}
        total: int | None = None
        documents: set[str] = set()
        seen, matches = set(), 0
        while target not in seen:
            seen.add(target)
            with server.recorded("ITI-67", "MobileDocumentReferenceQuery", target=target) as request_id:
                response = await server.get(request_id, target, FHIR_JSON)
                try:
                    read = partial(read_page, response.body, server.limits.manifest_bytes)
                    page = await run_blocking(server.runtime, read)
                except MhdError as error:
                    raise TransferFailed(f"{server.name} failed: {error}") from None
            total = page.total if page.total is not None else total  # some give it on the first page alone
            references.update(dict.fromkeys(page.references))
            matches += len(page.documents)
            documents.update(page.documents)
            for warning in page.warnings[:8]:
                self._findings.add_problem(f"{server.name} warns of its answer: {warning[:300]}")
            if matches > server.limits.search_depth or len(seen) >= MAX_PAGES:
                most = f"{server.limits.search_depth:,} results or {MAX_PAGES:,} pages"
                raise TransferFailed(f"{server.name} has more than {most}")
            if not page.next:
                if len(documents) < (total or 0):
                    self._findings.add_problem(
                        f"{server.name} counts {total:,} documents, but sent {len(documents):,}"
                    )
                return list(references)
            target = self._target_of(page.next, response.url, "the next page")
        raise TransferFailed(f"the pages of {server.name} go round in a circle")

    async def _from_manifest(self, reference: DocumentReference, entry: FoundStudy) -> list[FoundStudy]:
        server = self._server
        target = self._target_of(reference.url, f"{server.base}/", "the manifest")
        accept = FHIR_JSON if "json" in reference.content_type else f"application/dicom, {FHIR_JSON};q=0.5"
        with server.recorded(
            "ITI-68", reference.id or reference.url, community=reference.community
        ) as request_id:
            response = await server.get(request_id, target, accept)
            return await run_blocking(server.runtime, partial(self._read, reference, entry, response.body))

    def _read(self, reference: DocumentReference, entry: FoundStudy, document: bytes) -> list[FoundStudy]:
        if not reference.describes(document):
            raise TransferFailed("the manifest does not have the size and hash of its reference")
        return studies_in(document, entry, self._server.limits.manifest_bytes)

    def _target_of(self, link: str, current: str, what: str) -> str:
        """Return a link's path and query below the server's base URL, or raise TransferFailed."""
        base = self._server.base
        if not (found := follow(link.replace(" ", "%20"), current, [base])):
            place = link.partition("?")[0][:200]
            raise TransferFailed(f"{what} is at {place}, outside {base}" if link else f"{what} has no URL")
        return found[1].removeprefix(base.path)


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
