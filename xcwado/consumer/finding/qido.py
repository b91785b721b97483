"""Finding studies, and listing their instances, by QIDO-RS (RAD-129)."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xcwado.consumer.finding.accession import has_issuer, with_issuers
from xcwado.consumer.finding.model import Findings, FoundStudy, SearchCriteria
from xcwado.consumer.finding.rad129 import (
    INSTANCE,
    SERIES,
    STUDY,
    Keys,
    accessions_in,
    essential_keys,
    full_keys,
    keys_for_registry,
    patient_in,
    query_of,
    source_in,
    study_in,
    without_escapes,
)
from xcwado.consumer.finding.server import MAX_PAGES, SearchServer, ServerResponse
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import PlannedRequest, WantedInstances
from xcwado.consumer.waiting import run_blocking
from xcwado.dicom.header import Patient
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import TOO_MANY, PageSize, Result, ResultReader, text_of
from xcwado.dicomweb.warnings import says_more
from xcwado.manifests.contents import AccessionNumber

_PAGE = 500
_SLICE_BYTES = 64 * 1024
_NOT_OFFERED = frozenset({400, 403, 404, 405, 406, 501})
# How servers refuse a key that they lack. Some also say "no matches" by 404.
_KEY_REFUSED = frozenset({400, 404, 422, 500, 501})
_REMEDIES = {
    "no issuer": "name no issuer; --assume-issuer takes them",
    "named issuer": "give their issuer by a name only; --issuer-name says which is this one's",
}


class _Page(NamedTuple):
    results: list[Result]
    warnings: list[str]  # why it may lack something, other than that there are later pages
    says_more: bool


class QidoSearch:
    """A search of one QIDO-RS server, which adds its problems to `findings`.

    Its methods raise TransferFailed.
    """

    def __init__(self, server: SearchServer, findings: Findings) -> None:
        self._server, self._findings = server, findings

    async def find(self) -> None:
        """Add the studies that meet the criteria to the findings."""
        self._findings.add(await self.of_patient(self._findings.criteria))

    async def of_patient(self, criteria: SearchCriteria) -> list[FoundStudy]:
        """Return the patient's studies that may meet the criteria.

        Every key is matched again here, since a server may ignore any.
        """
        found = await self._of_patient(criteria, criteria)
        if not found and (number := criteria.accession) and has_issuer(number):
            # A server that matches on the issuer omits a study that names none, or names it in another form.
            asked = replace(criteria, accession=AccessionNumber(number.id, "", ""))
            found = await self._of_patient(criteria, asked)
        return found

    async def by_uid(self, uid: str) -> list[FoundStudy]:
        """Return the study with this UID, whoever its patient is: it may be held under a local id."""
        if not is_token(uid):
            return []
        criteria = self._findings.criteria
        keys = essential_keys(SearchCriteria("", "", study=uid))
        found = await self._studies(criteria, [keys], keys)
        return [
            each
            if each.patient and each.patient.id == criteria.patient and not criteria.accession
            else await self._with_issuers(criteria, each)
            for each in found
            if each.uid == uid
        ]

    async def wanted(self, study: FoundStudy) -> list[WantedInstances]:
        """Return the requests that would fetch a study.

        There is one for each series, with its instances, so that gaps show. If the server gives no whole list
        of instances, there is one for the study.
        """
        if not is_token(study.uid):
            raise TransferFailed("its UID cannot be put in a URL")
        results: list[Result] = []
        with _unless_refused(_NOT_OFFERED):
            results, warnings = await self._search(f"/studies/{study.uid}/instances", {}, INSTANCE)
            self._warn(warnings)
        series: dict[str, dict[str, str]] = {}  # the source of each instance
        for result in results:
            if text_of(result, STUDY) in ("", study.uid):
                source = source_in(result) or study.retrieve_url
                series.setdefault(text_of(result, SERIES), {})[text_of(result, INSTANCE)] = source
        whole = PlannedRequest("", "", study.uid, retrieve_url=study.retrieve_url)
        usable = all(is_token(uid) and all(map(is_token, listed)) for uid, listed in series.items())
        counted = study.instances or 0
        if not (series and usable) or len({uid for each in series.values() for uid in each}) < counted:
            return [WantedInstances(whole, (), study.patient, counted)]
        return [
            wanted
            for uid, sources in series.items()
            for wanted in _of_series(whole._replace(series=uid), sources, study.patient)
        ]

    async def _of_patient(self, criteria: SearchCriteria, asked: SearchCriteria) -> list[FoundStudy]:
        found = [
            await self._with_issuers(criteria, each)
            for each in await self._studies(criteria, full_keys(asked), essential_keys(asked))
            if criteria.may_admit(each)
            and criteria.match_patient(each.patient) != "other"
            and (each.accessions or not criteria.accession)
        ]
        found = list(filter(criteria.may_admit, found))
        matches = Counter[str](criteria.match_patient(each.patient) for each in found)
        for match, remedy in _REMEDIES.items():
            if count := matches[match]:
                self._findings.add_problem(
                    f"studies with this patient id are left out ({count:,}): they {remedy}"
                )
        return [each for each in found if criteria.match_patient(each.patient) == "ours"]

    async def _studies(self, who: SearchCriteria, full: list[Keys], essential: Keys) -> list[FoundStudy]:
        """Search by each of `full`, or else by `essential`, and return the results unfiltered."""
        results = await self._by_all_keys(who, full) if full != [essential] else None
        if results is None:
            results, warnings = await self._by_keys(who, essential, _NOT_OFFERED)
            self._warn(warnings)
        return list({(study.uid, study.patient): study for study in map(study_in, results)}.values())

    async def _by_all_keys(self, who: SearchCriteria, full: list[Keys]) -> list[Result] | None:
        """Return None if the server refuses or warns, since one of the optional keys may be the cause."""
        found = []
        for keys in full:
            try:
                results, warnings = await self._by_keys(who, keys, _NOT_OFFERED - _KEY_REFUSED)
            except TransferFailed as error:
                if error.status in _KEY_REFUSED:
                    return None
                raise
            if warnings:
                return None
            found += results
        return found

    async def _by_keys(
        self, who: SearchCriteria, keys: Keys, dispensable: frozenset[int]
    ) -> tuple[list[Result], list[str]]:
        """Search without the patient's issuer, and then with it: a server in front of a registry needs it.

        It is not sent at first, since many archives have the OID in another attribute. A refusal of the
        second search is ignored if its status is `dispensable`.
        """
        try:
            results, warnings = await self._search("/studies", keys, STUDY)
        except TransferFailed as error:
            if error.status != 404 or not who.patient:
                raise
            return await self._search("/studies", keys_for_registry(keys, who), STUDY)
        if not (results or warnings) and (wider := without_escapes(keys)) != keys:
            results, warnings = await self._search("/studies", wider, STUDY)
        if who.patient and not any(who.match_patient(patient_in(each)) == "ours" for each in results):
            with _unless_refused(dispensable):
                more, later = await self._search("/studies", keys_for_registry(keys, who), STUDY)
                results, warnings = results + more, (warnings if results else []) + later
        return results, warnings

    async def _with_issuers(self, who: SearchCriteria, study: FoundStudy) -> FoundStudy:
        """Take missing issuers from an instance's metadata, as Orthanc's results hold no sequences."""
        as_ours = study.patient and study.patient._replace(id=who.patient)
        lacks_patients = replace(who, assume_issuer=False).match_patient(as_ours) in _REMEDIES
        lacks_accessions = (
            who.accession and has_issuer(who.accession) and not all(map(has_issuer, study.accessions))
        )
        if not ((lacks_patients or lacks_accessions) and is_token(study.uid)):
            return study
        with _unless_refused(_NOT_OFFERED):
            instances, *_ = await self._page(f"/studies/{study.uid}/instances?limit=1", "SearchForInstances")
            uids = [text_of(result, tag) for result in instances[:1] for tag in (SERIES, INSTANCE)]
            if uids and all(map(is_token, uids)):
                target = f"/studies/{study.uid}/series/{uids[0]}/instances/{uids[1]}/metadata"
                headers, *_ = await self._page(target, "RetrieveMetadata", "RAD-107")
                if headers:
                    return replace(
                        study,
                        patient=patient_in(headers[0]) if lacks_patients else study.patient,
                        accessions=with_issuers(study.accessions, accessions_in(headers[0])),
                    )
        return study

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings[:8]:
            self._findings.add_problem(f"{self._server.name} warns of its answer: {warning[:300]}")

    async def _search(
        self, path: str, keys: Mapping[str, str], unique: str
    ) -> tuple[list[Result], list[str]]:
        """Return all results and warnings. Any page may be cut silently, so read until one adds nothing."""
        name, most = self._server.name, self._server.limits.search_depth
        kind = "SearchForStudies" if unique == STUDY else "SearchForInstances"
        found: dict[tuple[str, Patient | None], Result] = {}
        warnings: dict[str, None] = {}
        size, offset, last_count, more = PageSize(_PAGE, _PAGE), 0, 0, False
        for _ in range(MAX_PAGES):
            limit = size.limit
            paging = {"limit": limit} | ({"offset": offset} if offset else {})
            try:
                page = await self._page(f"{path}?{query_of({**keys, **paging})}", kind)
            except TransferFailed as error:
                if error.status in TOO_MANY and size.lower(limit):
                    continue
                if not offset:
                    raise
                if not more and error.status in (400, 404, 416):  # there was no need of this offset
                    return list(found.values()), list(warnings)
                raise TransferFailed(f"a later page failed: {error}") from None
            size.accepted(limit)
            warnings.update(dict.fromkeys(page.warnings))
            if not all(text_of(result, unique) for result in page.results):
                raise TransferFailed(f"{name} sent a result without its UID")
            before, count = len(found), len(page.results)
            found.update(((text_of(result, unique), patient_in(result)), result) for result in page.results)
            if len(found) == before:
                if page.says_more or (count and more):
                    self._findings.add_problem(f"{name} has more results, but does not give the next page")
                return list(found.values()), list(warnings)
            if len(found) > most:
                break
            offset, last_count, more = offset + count, count, page.says_more or count in (limit, last_count)
        raise TransferFailed(f"{name} has more than {most:,} results or {MAX_PAGES:,} pages")

    async def _page(self, target: str, kind: str, transaction: str = "RAD-129") -> _Page:
        server = self._server
        with server.recorded(transaction, kind, target=target) as request:
            response = await server.get(request, target, JSON)
            results = await run_blocking(server.runtime, partial(self._read, response))
        more = any(map(says_more, response.warnings))
        if response.incomplete or (response.status == 206 and not response.warnings):
            return _Page(results, response.warnings or [f"it is partial ({response.status})"], more)
        return _Page(results, [each for each in response.warnings if not says_more(each)], more)

    def _read(self, response: ServerResponse) -> list[Result]:
        name, limits, body = self._server.name, self._server.limits, response.body
        reader = ResultReader(parse_media_type(response.content_type), limits.result_bytes)
        results: list[Result] = []
        try:
            for start in range(0, len(body), _SLICE_BYTES):
                end = start + _SLICE_BYTES
                results += reader.feed(body[start:end], last=end >= len(body))
                if len(results) > limits.search_depth:
                    raise TransferFailed(f"{name} has more than {limits.search_depth:,} results")
        except MultipartError as error:
            raise TransferFailed(f"{name} sent a malformed answer: {error}") from None
        return results


@contextlib.contextmanager
def _unless_refused(statuses: frozenset[int]) -> Iterator[None]:
    """Ignore a refusal that means that the server lacks this request, which the caller can do without."""
    try:
        yield
    except TransferFailed as error:
        if error.status not in statuses:
            raise


def _of_series(
    request: PlannedRequest, sources: Mapping[str, str], patient: Patient | None
) -> list[WantedInstances]:
    """One request for the series, or one for each instance if they are at different sources."""
    first, *others = set(sources.values())
    if not others:
        return [WantedInstances(request._replace(retrieve_url=first), (*sources,), patient)]
    return [
        WantedInstances(request._replace(instance=uid, retrieve_url=source), (uid,), patient)
        for uid, source in sources.items()
    ]
