"""Finding studies, and listing their instances, by QIDO-RS (RAD-129)."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from urllib.parse import quote, urlencode

from xcwado.consumer.finding.model import Criteria, Findings, Study
from xcwado.consumer.finding.server import MAX_PAGES, Answer, Server
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.plan import Ask, Wanted
from xcwado.consumer.waiting import blocking
from xcwado.dicomweb.header import Patient
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.reply import ResultReader
from xcwado.dicomweb.search.results import JSON, Result, text_of, values_of
from xcwado.dicomweb.uri import is_token

_STUDY, _SERIES, _INSTANCE = "0020000D", "0020000E", "00080018"
_ISSUER, _QUALIFIERS, _DESCRIPTION = "00100021", "00100024", "00081030"
_PAGE = 500
_SAYS_MORE = re.compile(r"(?i)(additional|more) (results|matches)|results exceed")
_NOT_OFFERED = frozenset({400, 404, 405, 501})
_REMEDIES = {
    "no issuer": "name no issuer; --assume-issuer takes them",
    "named issuer": "give their issuer by a name only; --issuer-name says which is this one's",
}


class Qido:
    """Its methods raise TransferFailed."""

    def __init__(self, server: Server, findings: Findings) -> None:
        self._server, self._findings = server, findings

    async def find(self) -> None:
        criteria = self._findings.criteria
        keys = {"StudyInstanceUID": criteria.study, "AccessionNumber": criteria.accession}
        self._findings.add(await self.of_patient(criteria, keys))

    async def of_patient(self, who: Criteria, keys: Mapping[str, str]) -> list[Study]:
        """The issuer is matched here: archives ignore that key, or have the OID in the other attribute."""
        found = await self._studies({"PatientID": who.patient, **keys})
        doubts = Counter[str](who.whose(each.patient) for each in found if who.may_admit(each))
        for doubt, remedy in _REMEDIES.items():
            if doubts[doubt]:
                self._findings.lack(
                    f"studies with this patient id are left out ({doubts[doubt]:,}): they {remedy}"
                )
        return [each for each in found if who.whose(each.patient) == "ours"]

    async def by_uid(self, uid: str) -> list[Study]:
        found = await self._studies({"StudyInstanceUID": uid}) if is_token(uid) else []
        return [each for each in found if each.uid == uid]

    async def wanted(self, study: Study) -> list[Wanted]:
        """Series by series with their instances, so that gaps show; or the study, if there is no list."""
        if not is_token(study.uid):
            raise TransferFailed("its UID cannot be put in a URL")
        try:
            results = await self._search(f"/studies/{study.uid}/instances", {}, _INSTANCE)
        except TransferFailed as error:
            if error.status not in _NOT_OFFERED:
                raise
            results = []
        series: dict[str, list[str]] = {}
        for result in results:
            if text_of(result, _STUDY) in ("", study.uid):
                series.setdefault(text_of(result, _SERIES), []).append(text_of(result, _INSTANCE))
        usable = all(is_token(uid) and all(map(is_token, listed)) for uid, listed in series.items())
        if not (series and usable) or sum(map(len, series.values())) < (study.instances or 0):
            return [Wanted(Ask("", "", study.uid), (), study.patient)]
        return [Wanted(Ask("", "", study.uid, uid), (*each,), study.patient) for uid, each in series.items()]

    async def _studies(self, keys: Mapping[str, str]) -> list[Study]:
        fields = {"includefield": f"{_ISSUER},{_QUALIFIERS},{_DESCRIPTION}"}
        given = {name: value for name, value in keys.items() if value}
        return list(map(_study, await self._search("/studies", given | fields, _STUDY)))

    async def _search(self, path: str, keys: Mapping[str, str], unique: str) -> list[Result]:
        """Until a page is empty, since an archive may cut one short without a word."""
        name, most = self._server.name, self._server.limits.search_depth
        found: dict[tuple[str, Patient | None], Result] = {}
        offset, more = 0, False
        for _ in range(MAX_PAGES):
            paging = {"limit": _PAGE} | ({"offset": offset} if offset else {})
            try:
                page, says_more = await self._page(f"{path}?{urlencode({**keys, **paging}, quote_via=quote)}")
            except TransferFailed as error:
                if offset and not more and error.status == 400:  # it knows no offset, and needed none
                    return list(found.values())
                raise
            if not all(text_of(result, unique) for result in page):
                raise TransferFailed(f"{name} sent a result without its UID")
            before = len(found)
            found.update(((text_of(result, unique), _patient(result)), result) for result in page)
            if len(found) == before:
                if says_more or (page and more):
                    self._findings.lack(f"{name} has more results, but does not give the next page")
                return list(found.values())
            if len(found) > most:
                break
            offset, more = offset + len(page), says_more or len(page) == _PAGE
        raise TransferFailed(f"{name} has more than {most:,} results or {MAX_PAGES:,} pages")

    async def _page(self, target: str) -> tuple[list[Result], bool]:
        server = self._server
        name = "SearchForStudies" if target.startswith("/studies?") else "SearchForInstances"
        with server.asking("RAD-129", name, target=target) as request_id:
            answer = await server.get(request_id, target, JSON)
            page = await blocking(server.runtime, partial(self._read, answer))
        others = [warning for warning in answer.warnings if not _SAYS_MORE.search(warning)]
        says_more = len(others) < len(answer.warnings)
        for warning in others or (["it is partial (206)"] if answer.status == 206 and not says_more else []):
            self._findings.lack(f"{server.name} warns of its answer: {warning[:300]}")
        return page, says_more

    def _read(self, answer: Answer) -> list[Result]:
        reader = ResultReader(parse_media_type(answer.content_type), self._server.limits.result_bytes)
        try:
            return reader.feed(answer.body, last=True)
        except MultipartError as error:
            raise TransferFailed(f"{self._server.name} sent a malformed answer: {error}") from None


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


def _study(result: Result) -> Study:
    count = str(next(iter(values_of(result, "00201208")), "")).strip()
    day = re.sub("[.-]", "", text_of(result, "00080020"))
    modalities = (each for value in values_of(result, "00080061") if value for each in str(value).split("\\"))
    return Study(
        uid=text_of(result, _STUDY),
        date=day if re.fullmatch("[0-9]{8}", day) else "",
        modalities=tuple(modalities),
        accessions=tuple(filter(None, [text_of(result, "00080050")])),
        description=text_of(result, _DESCRIPTION),
        patient=_patient(result),
        instances=int(count) if re.fullmatch("[0-9]{1,9}", count) else None,
    )
