"""Finding studies, and listing their instances, by QIDO-RS (RAD-129)."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from xcwado.consumer.finding.accession import has_issuer, with_issuers
from xcwado.consumer.finding.model import Findings, FoundStudy, SearchCriteria
from xcwado.consumer.finding.qido_pages import QidoAnswer, all_results, one_page
from xcwado.consumer.finding.rad129 import (
    INSTANCE,
    SERIES,
    STUDY,
    Keys,
    accessions_in,
    essential_keys,
    full_keys,
    is_selective,
    keys_for_registry,
    patient_in,
    query_of,
    source_in,
    study_in,
    without_escapes,
)
from xcwado.consumer.finding.server import SearchServer
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import PlannedRequest, WantedInstances
from xcwado.dicom.header import Patient
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.search.results import Result, text_of

_NOT_OFFERED = frozenset({400, 403, 404, 405, 406, 501})
# How servers refuse a key that they lack. Some also say "no matches" by 404.
_KEY_REFUSED = frozenset({400, 404, 422, 500, 501})
_DOUBTS = {
    "no id": "studies are left out ({:,}): the server does not give their patient id",
    "no issuer": "studies with this patient id are left out ({:,}): they name no issuer; "
    "--assume-issuer takes them",
    "named issuer": "studies with this patient id are left out ({:,}): they give their issuer by a name "
    "only; --issuer-name says which is this one's",
}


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
        found = [
            await self._with_issuers(criteria, each)
            for each in await self._studies(criteria, full_keys(criteria), essential_keys(criteria))
            if _may_be_wanted(criteria, each)
        ]
        found = list(filter(criteria.may_admit, found))
        matches = Counter[str](criteria.match_patient(each.patient) for each in found)
        for match, doubt in _DOUBTS.items():
            if count := matches[match]:
                self._findings.add_problem(doubt.format(count))
        return [each for each in found if criteria.match_patient(each.patient) == "ours"]

    async def by_uid(self, uid: str) -> list[FoundStudy]:
        """Return the study with this UID, whoever its patient is: it may be held under a local id."""
        if not is_token(uid):
            return []
        criteria = self._findings.criteria
        keys, found = essential_keys(SearchCriteria("", "", study=uid)), []
        for study in await self._studies(criteria, [keys], keys):
            if study.uid == uid:
                has_our_id = study.patient and study.patient.id == criteria.patient
                is_settled = has_our_id and not criteria.accession
                found.append(study if is_settled else await self._with_issuers(criteria, study))
        return found

    async def wanted(self, study: FoundStudy) -> list[WantedInstances]:
        """Return the requests that would fetch a study.

        There is one for each series, with its instances, so that gaps show. If the server gives no whole list
        of instances, there is one for the study.
        """
        if not is_token(study.uid):
            raise TransferFailed("its UID cannot be put in a URL")
        results: list[Result] = []
        with _unless_refused(_NOT_OFFERED):
            answer = await all_results(self._server, f"/studies/{study.uid}/instances", {}, INSTANCE)
            self._findings.add_warnings(self._server.name, answer.warnings)
            results = [each for each in answer.results if text_of(each, STUDY) in ("", study.uid)]
        if len({patient.id for patient in map(patient_in, results) if patient and patient.id}) > 1:
            raise TransferFailed("it is not fetched, since its instances have different patient ids")
        series: dict[str, dict[str, str]] = {}  # the source of each instance
        for result in results:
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

    async def _studies(self, who: SearchCriteria, full: list[Keys], essential: Keys) -> list[FoundStudy]:
        """Search by each of `full`, or else by `essential`, and return the results unfiltered."""
        results = await self._by_all_keys(who, full) if full != [essential] else None
        if results is None:
            answer = await self._by_keys(who, essential, _NOT_OFFERED)
            self._findings.add_warnings(self._server.name, answer.warnings)
            results = answer.results
        return list({(study.uid, study.patient): study for study in map(study_in, results)}.values())

    async def _by_all_keys(self, who: SearchCriteria, full: list[Keys]) -> list[Result] | None:
        """Return None if the server refuses or warns, since one of the optional keys may be the cause."""
        found = []
        for keys in full:
            try:
                answer = await self._by_keys(who, keys, _NOT_OFFERED - _KEY_REFUSED)
            except TransferFailed as error:
                if error.status in _KEY_REFUSED:
                    return None
                raise
            if answer.warnings:
                return None
            found += answer.results
        return found

    async def _by_keys(self, who: SearchCriteria, keys: Keys, dispensable: frozenset[int]) -> QidoAnswer:
        """Search without the patient's issuer, and then with it: a server in front of a registry needs it.

        It is not sent at first, since many archives have the OID in another attribute. The second search
        follows no match, a 404, or a 400 if that is `dispensable`, and so cannot be about an optional key. A
        refusal of the second is ignored if its status is `dispensable` and the first was answered.
        """
        try:
            answer = await self._search(keys)
        except TransferFailed as error:
            if not who.patient or error.status not in (404, *dispensable & {400}):
                raise
            return await self._search(keys_for_registry(keys, who))
        if not (answer.warnings or _has_wanted(who, answer)):
            answer = await self._without_escapes(who, keys) or answer
        if who.patient and not any(who.match_patient(patient_in(each)) == "ours" for each in answer.results):
            with _unless_refused(dispensable):
                later = await self._search(keys_for_registry(keys, who))
                warnings = answer.warnings if answer.results else []  # else they may only ask for the issuer
                return QidoAnswer(answer.results + later.results, warnings + later.warnings)
        return answer

    async def _without_escapes(self, who: SearchCriteria, keys: Keys) -> QidoAnswer | None:
        """Search again for a server that takes escapes literally, as Debian 12's Orthanc does.

        Returns None if there is no need, or nothing is found.
        """
        if (wider := without_escapes(keys)) == keys:
            return None
        if is_selective(wider):
            with _unless_refused(_NOT_OFFERED):  # a server may allow no wildcards
                if _has_wanted(who, answer := await self._search(wider)):
                    return answer
        # Even wildcards prove nothing outside ASCII: Orthanc drops what its own character set lacks.
        is_conclusive = is_selective(wider) and "".join(keys.values()).isascii()
        if not (is_conclusive or await self._decodes_escapes(keys)):
            self._findings.add_problem(
                f"{self._server.name} decodes no escapes in a query, so it may not find these characters"
            )
        return None

    async def _decodes_escapes(self, keys: Keys) -> bool:
        """Send the limit 1 as an escape. A server that does not decode it finds no number there."""
        with _unless_refused(frozenset({400})):
            await one_page(self._server, f"/studies?{query_of(keys)}&limit=%31", "SearchForStudies")
            return True
        return False

    async def _search(self, keys: Keys) -> QidoAnswer:
        return await all_results(self._server, "/studies", keys, STUDY)

    async def _with_issuers(self, who: SearchCriteria, study: FoundStudy) -> FoundStudy:
        """Take missing issuers from an instance's metadata, as Orthanc's results hold no sequences."""
        patient, number = study.patient, who.accession
        lacks_patients = who.patient and patient and who.match_issuer(patient) in _DOUBTS
        lacks_accessions = number and has_issuer(number) and not all(map(has_issuer, study.accessions))
        if not (lacks_patients or lacks_accessions) or not (header := await self._first_header(study.uid)):
            return study
        if lacks_patients and patient and (own := patient_in(header)) and own.id:
            if patient.id not in ("", own.id):
                self._findings.add_problem(f"study {study.uid} has an instance with another patient id")
            patient = own
        return replace(
            study, patient=patient, accessions=with_issuers(study.accessions, accessions_in(header))
        )

    async def _first_header(self, study: str) -> Result | None:
        """The metadata of one of the study's instances, if the server offers it."""
        if not is_token(study):
            return None
        with _unless_refused(_NOT_OFFERED):
            listed = await one_page(self._server, f"/studies/{study}/instances?limit=1", "SearchForInstances")
            uids = [text_of(result, tag) for result in listed.results[:1] for tag in (SERIES, INSTANCE)]
            if uids and all(map(is_token, uids)):
                target = f"/studies/{study}/series/{uids[0]}/instances/{uids[1]}/metadata"
                headers = await one_page(self._server, target, "RetrieveMetadata", "RAD-107")
                return next(iter(headers.results), None)
        return None


def _has_wanted(criteria: SearchCriteria, answer: QidoAnswer) -> bool:
    return any(_may_be_wanted(criteria, study_in(each)) for each in answer.results)


def _may_be_wanted(criteria: SearchCriteria, study: FoundStudy) -> bool:
    """An archive knows its accession numbers, so a study that has none does not have the wanted one."""
    return (
        criteria.may_admit(study)
        and criteria.match_patient(study.patient) != "other"
        and bool(study.accessions or not criteria.accession)
    )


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
