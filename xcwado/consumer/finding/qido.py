"""Finding studies, and listing their instances, by QIDO-RS (RAD-129)."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from urllib.parse import quote, urlencode

from xcwado.consumer.finding.model import Findings, FoundStudy, SearchCriteria
from xcwado.consumer.finding.server import MAX_PAGES, SearchServer, ServerResponse
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import PlannedRequest, WantedInstances, base_of
from xcwado.consumer.waiting import run_blocking
from xcwado.dicom.header import Patient
from xcwado.dicom.uid import is_token
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import TOO_MANY, PageSize, Result, ResultReader, text_of, values_of
from xcwado.dicomweb.warnings import says_more

_STUDY, _SERIES, _INSTANCE = "0020000D", "0020000E", "00080018"
_ISSUER, _QUALIFIERS, _DESCRIPTION = "00100021", "00100024", "00081030"
_RETRIEVE_URL = "00081190"
_PAGE = 500
_SLICE_BYTES = 64 * 1024
_NOT_OFFERED = frozenset({400, 403, 404, 405, 406, 501})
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
        criteria = self._findings.criteria
        keys = {"StudyInstanceUID": criteria.study, "AccessionNumber": criteria.accession}
        self._findings.add(await self.of_patient(criteria, keys))

    async def of_patient(self, who: SearchCriteria, keys: Mapping[str, str]) -> list[FoundStudy]:
        """Return the patient's studies that match `keys`.

        The issuer is matched here, since archives ignore that key, or have the OID in the other attribute.
        """
        found = await self._studies(who, {"PatientID": who.patient, **keys})
        number = keys.get("AccessionNumber")
        found = [each for each in found if not number or number in each.accessions]
        found = [await self._with_issuer(who, each) for each in found if who.may_admit(each)]
        matches = Counter[str](who.match_patient(each.patient) for each in found)
        for match, remedy in _REMEDIES.items():
            if count := matches[match]:
                self._findings.add_problem(
                    f"studies with this patient id are left out ({count:,}): they {remedy}"
                )
        return [each for each in found if who.match_patient(each.patient) == "ours"]

    async def by_uid(self, uid: str) -> list[FoundStudy]:
        found = (
            await self._studies(self._findings.criteria, {"StudyInstanceUID": uid}) if is_token(uid) else []
        )
        return [each for each in found if each.uid == uid]

    async def wanted(self, study: FoundStudy) -> list[WantedInstances]:
        """Return the requests that would fetch a study.

        There is one for each series, with its instances, so that gaps show. If the server gives no whole list
        of instances, there is one for the study.
        """
        if not is_token(study.uid):
            raise TransferFailed("its UID cannot be put in a URL")
        results: list[Result] = []
        with _unless_not_offered():
            results, warnings = await self._search(f"/studies/{study.uid}/instances", {}, _INSTANCE)
            self._warn(warnings)
        series: dict[str, dict[str, str]] = {}  # the source of each instance
        for result in results:
            if text_of(result, _STUDY) in ("", study.uid):
                source = base_of(text_of(result, _RETRIEVE_URL)) or study.retrieve_url
                series.setdefault(text_of(result, _SERIES), {})[text_of(result, _INSTANCE)] = source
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

    async def _studies(self, who: SearchCriteria, keys: Mapping[str, str]) -> list[FoundStudy]:
        """Search without the issuer, and then with it: a server in front of a registry needs one."""
        fields = {"includefield": f"{_ISSUER},{_QUALIFIERS},{_DESCRIPTION}"}
        given = {name: value for name, value in keys.items() if value} | fields
        results, warnings = await self._search("/studies", given, _STUDY)
        if not any(who.match_patient(_patient(each)) == "ours" for each in results):
            # Such a server would need the accession number's issuer too.
            given.pop("AccessionNumber", None)
            given |= {"PatientID": who.patient, "IssuerOfPatientID": who.issuer}
            with _unless_not_offered():
                more, later = await self._search("/studies", given, _STUDY)
                results, warnings = results + more, (warnings if results else []) + later
        self._warn(warnings)
        return list({(study.uid, study.patient): study for study in map(_study, results)}.values())

    async def _with_issuer(self, who: SearchCriteria, study: FoundStudy) -> FoundStudy:
        """Take a missing issuer from an instance's metadata, as Orthanc's results hold no sequences."""
        if replace(who, assume_issuer=False).match_patient(study.patient) not in _REMEDIES or not is_token(
            study.uid
        ):
            return study
        with _unless_not_offered():
            instances, *_ = await self._page(f"/studies/{study.uid}/instances?limit=1", "SearchForInstances")
            uids = [text_of(result, tag) for result in instances[:1] for tag in (_SERIES, _INSTANCE)]
            if uids and all(map(is_token, uids)):
                target = f"/studies/{study.uid}/series/{uids[0]}/instances/{uids[1]}/metadata"
                headers, *_ = await self._page(target, "RetrieveMetadata", "RAD-107")
                if headers:
                    return replace(study, patient=_patient(headers[0]))
        return study

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings[:8]:
            self._findings.add_problem(f"{self._server.name} warns of its answer: {warning[:300]}")

    async def _search(
        self, path: str, keys: Mapping[str, str], unique: str
    ) -> tuple[list[Result], list[str]]:
        """Return all results and warnings. Any page may be cut silently, so read until one adds nothing."""
        name, most = self._server.name, self._server.limits.search_depth
        kind = "SearchForStudies" if unique == _STUDY else "SearchForInstances"
        found: dict[tuple[str, Patient | None], Result] = {}
        warnings: dict[str, None] = {}
        size, offset, last_count, more = PageSize(_PAGE, _PAGE), 0, 0, False
        for _ in range(MAX_PAGES):
            limit = size.limit
            paging = {"limit": limit} | ({"offset": offset} if offset else {})
            try:
                page = await self._page(f"{path}?{urlencode({**keys, **paging}, quote_via=quote)}", kind)
            except TransferFailed as error:
                if error.status in TOO_MANY and size.lower(limit):
                    continue
                if not offset:
                    raise
                if not more and error.status in (400, 416):  # there was no need of this offset
                    return list(found.values()), list(warnings)
                raise TransferFailed(f"a later page failed: {error}") from None
            size.accepted(limit)
            warnings.update(dict.fromkeys(page.warnings))
            if not all(text_of(result, unique) for result in page.results):
                raise TransferFailed(f"{name} sent a result without its UID")
            before, count = len(found), len(page.results)
            found.update(((text_of(result, unique), _patient(result)), result) for result in page.results)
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
        with server.recorded(transaction, kind, target=target) as request_id:
            response = await server.get(request_id, target, JSON)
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
def _unless_not_offered() -> Iterator[None]:
    """Ignore a refusal that means that the server lacks this request, which the caller can do without."""
    try:
        yield
    except TransferFailed as error:
        if error.status not in _NOT_OFFERED:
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


def _patient(result: Result) -> Patient | None:
    is_sequence = result.get(_QUALIFIERS, {}).get("vr") == "SQ"
    qualifiers: Result = next(iter(values_of(result, _QUALIFIERS)), {}) if is_sequence else {}
    name = next(iter(values_of(result, "00100010")), "")
    name = name.get("Alphabetic") if isinstance(name, dict) else name
    patient = Patient(
        text_of(result, "00100020"),
        text_of(result, _ISSUER),
        text_of(qualifiers, "00400032"),
        text_of(qualifiers, "00400033"),
        name if isinstance(name, str) else "",
    )
    return patient if patient.id or patient.name else None


def _study(result: Result) -> FoundStudy:
    count = str(next(iter(values_of(result, "00201208")), "")).strip()
    day = re.sub("[.-]", "", text_of(result, "00080020"))
    modalities = (each for value in values_of(result, "00080061") if value for each in str(value).split("\\"))
    return FoundStudy(
        uid=text_of(result, _STUDY),
        date=day if re.fullmatch("[0-9]{8}", day) else "",
        modalities=tuple(modalities),
        accessions=tuple(filter(None, [text_of(result, "00080050")])),
        description=text_of(result, _DESCRIPTION),
        patient=_patient(result),
        instances=int(count) if re.fullmatch("[0-9]{1,9}", count) else None,
        retrieve_url=base_of(text_of(result, _RETRIEVE_URL)),
    )
