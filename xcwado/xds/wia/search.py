"""The answer to a QIDO-RS search of an affinity domain.

The candidates are narrowed level by level. At each, the keys that the manifests can answer come first, and
headers are read only for the candidates that pass them. What is merely returned is read last, for one page.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from xcwado.backends.search.cursor import pack_match
from xcwado.backends.search.paging import SearchPage
from xcwado.dicom import tags
from xcwado.dicom.attributes import LEVELS
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.net.runtime import Runtime
from xcwado.refusal import Refusal
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE
from xcwado.xds.wia.candidates import Candidate, EndpointNames, InstanceCandidate, StudyCandidate
from xcwado.xds.wia.domain import AffinityDomain, PatientStudies, StudyUnknown, StudyWithdrawn
from xcwado.xds.wia.header_parsers import AVAILABLE_SYNTAX
from xcwado.xds.wia.headers import OVERLOADED, SearchHeaders
from xcwado.xds.wia.mapping import NoMatches, check_issuer, given, stored_query
from xcwado.xds.wia.results import ResultBuilder

C = TypeVar("C", bound=Candidate)
_Samples = list[Sequence[InstanceCandidate]]  # of each group, any one instance's header will do

_STUDY_LIST_SECONDS = 5  # that a list of studies waits for values that are only returned
_MAX_WARNINGS = 4
_NOT_ALL_SEARCHED = "nothing was found, but not all could be searched"
_SOME_UNKNOWN = f"{INCOMPLETE}: a study is not known here; search by its patient first"
_NO_HEADER = "the header of an instance could not be read"


async def page_of(
    domain: AffinityDomain,
    resource: Resource,
    names: EndpointNames,
    auditor: LookupAuditor,
    headers: SearchHeaders,
    search: SearchQuery,
) -> SearchPage:
    """One page of results. Raises Refusal or SpoolFull."""
    runtime, results = domain.client.runtime, ResultBuilder(search, resource)
    # No source can have passed over a key, and the page is cut out here, before its headers are read.
    page = SearchPage(search._replace(keys=(), offset=0), domain.client.limits)
    page.warnings += map(ReplyWarning, results.selection.warnings)
    try:
        patients, warnings = await _find_studies(domain, resource, search, auditor)
    except NoMatches as reason:
        page.warnings.append(ReplyWarning(f"There are no matches. {reason}"))
        return page
    studies = await runtime.in_thread(partial(_studies, patients, resource, names, search.zone is not None))
    named = {key.path for key in (*search.keys, *search.fields)} | {key.path for key in search.order}
    headers.needs_syntax = search.level == "instance" and (AVAILABLE_SYNTAX,) in named
    finder = _MatchFinder(runtime, results, headers)
    matches = await finder.matches(studies, resource, search.level)
    await finder.fill(page, matches[search.offset :], search.level)
    if not page.matches:
        if lacking := next((found for found in patients if found.warnings), None):
            raise lacking.refusal(_NOT_ALL_SEARCHED)
        if finder.undecided is not None:
            raise _not_all_searched(finder.undecided)
    page.close([], len(matches) - search.offset - len(page.matches))
    warnings += (warning for found in patients for warning in found.warnings)
    page.warnings += [*map(incomplete, warnings), *finder.warnings]
    return page


def _not_all_searched(failure: Refusal) -> Refusal:
    cause = f"{_NOT_ALL_SEARCHED}: {_NO_HEADER}: {failure.cause}"
    if failure.status in OVERLOADED:
        return Refusal(failure.status, cause, failure.detail, failure.headers)
    return Refusal(502, cause, failure.detail)


async def _find_studies(
    domain: AffinityDomain, resource: Resource, search: SearchQuery, auditor: LookupAuditor
) -> tuple[list[PatientStudies], list[str]]:
    """By patient if the search names one, and otherwise from the studies that earlier searches found.

    Also returns a warning if only some of those are known. Raises NoMatches if none is.
    """
    studies = (resource.study,) if resource.study else given(search, tags.STUDY)
    if given(search, tags.PATIENT_ID) or not studies:
        return [await domain.search(stored_query(search, resource.study, domain.client.xds), auditor)], []
    check_issuer(search, domain.client.xds, required=False)
    patients, unknown = [], 0
    for study in studies:
        try:
            patients.append(await domain.study(study, auditor))
        except StudyUnknown:
            unknown += 1
        except StudyWithdrawn:
            pass
    if not patients:
        cause = (StudyUnknown if unknown else StudyWithdrawn)().cause
        raise NoMatches(cause[0].upper() + cause[1:])
    return patients, [_SOME_UNKNOWN] if unknown else []


def _studies(
    patients: Iterable[PatientStudies], resource: Resource, names: EndpointNames, needs_zone: bool
) -> list[StudyCandidate]:
    return [
        StudyCandidate(uid, found.patient, found.studies[uid], names, needs_zone)
        for found in patients
        for uid in sorted(found.studies)  # a registry's order may change between pages
        if resource.study in ("", uid)
    ]


class _MatchFinder:
    """The steps of one search that may need headers.

    `undecided` is a failure to read one that left a candidate with no value to match a key on.
    """

    def __init__(self, runtime: Runtime, results: ResultBuilder, headers: SearchHeaders) -> None:
        self._doubtful: Refusal | None = None  # a failure that may have cost a match
        self._causes: dict[str, None] = {}  # of all the failures
        self.undecided: Refusal | None = None
        self._in_thread, self._results, self._headers = runtime.in_thread, results, headers

    @property
    def warnings(self) -> list[ReplyWarning]:
        """A header that could not be read makes the results incomplete only if it may have cost a match."""
        if self._doubtful is not None:
            return [incomplete(f"{INCOMPLETE}: {_NO_HEADER}: {self._doubtful.cause}")]
        causes = list(self._causes)[:_MAX_WARNINGS]
        return [ReplyWarning(f"Some attributes may be missing: {_NO_HEADER}: {cause}") for cause in causes]

    async def matches(
        self, studies: list[StudyCandidate], resource: Resource, level: str
    ) -> Sequence[Candidate]:
        """The candidates of `level` that match, in order."""
        studies = await self._narrow(studies, "study")
        if level == "study":
            return await self._sorted(studies)
        series = [each for study in studies for each in study.series if resource.series in ("", each.uid)]
        series = await self._narrow(series, "series")
        if level == "series":
            return await self._sorted(series)
        instances = await self._in_thread(
            lambda: [InstanceCandidate(each, uid) for each in series for uid in each.instances]
        )
        instances = await self._narrow(instances, "instance")
        return await self._sorted(instances)

    async def fill(self, page: SearchPage, matches: Sequence[Candidate], level: str) -> None:
        """Offer `page` as many of the first matches as it takes."""
        results, shown = self._results, matches[: page.wanted - 1]
        involved = dict.fromkeys(each for match in shown for each in match.lineage)
        samples = await self._in_thread(partial(_samples, involved, results.to_show))
        if level == "study":
            self._headers.limit_time(_STUDY_LIST_SECONDS)
        await self._read(samples, to_match=False)

        def offer() -> None:
            for match in shown:
                page.offer(pack_match(match.uid, results.result(match, self._headers.texts)))
                if page.more:
                    break
            page.more = len(matches) > len(page.matches)

        await self._in_thread(offer)

    async def _narrow(self, candidates: list[C], level: str) -> list[C]:
        results, texts, needed = self._results, self._headers.texts, self._results.to_match[level]
        if not needed and level != "study":  # a study has the anatomic regions too
            return candidates

        def passing_so_far() -> list[C]:
            return [c for c in candidates if results.may_match(c, level, needed.difference(c.known), texts)]

        def passing() -> list[C]:
            kept = []
            for candidate in possible:
                if results.matches(candidate, level, texts):
                    kept.append(candidate)
                elif self.undecided is None and (
                    failures := self._failures(_samples([candidate], results.to_match))
                ):
                    if not needed <= results.dataset(candidate, texts).keys():
                        self.undecided = self._doubtful = failures[0]
                    elif level != "study" or results.may_have_missed(candidate, texts):
                        self._doubtful = failures[0]  # a series' modality from its entry is only a guess
            return kept

        possible = await self._in_thread(passing_so_far)
        await self._read(await self._in_thread(partial(_samples, possible, results.to_match)), to_match=True)
        return await self._in_thread(passing)

    async def _sorted(self, matches: Sequence[Candidate]) -> Sequence[Candidate]:
        results, texts = self._results, self._headers.texts
        if (sort_key := results.selection.sort_key) is None:
            return matches
        return await self._in_thread(
            lambda: sorted(matches, key=lambda c: sort_key(results.dataset(c, texts)))
        )

    async def _read(self, samples: _Samples, *, to_match: bool) -> None:
        headers = self._headers
        await headers.read([group[0] for group in samples], to_match=to_match)
        others = [each for group in samples if group[0].key not in headers.texts for each in group[1:]]
        await headers.read(others, to_match=to_match)
        self._causes |= dict.fromkeys(failure.cause for failure in self._failures(samples))

    def _failures(self, samples: _Samples) -> list[Refusal]:
        texts, failures = self._headers.texts, self._headers.failures
        return [failures[group[0].key] for group in samples if not any(each.key in texts for each in group)]


def _samples(candidates: Iterable[Candidate], needed: Mapping[str, frozenset[str]]) -> _Samples:
    """The headers that would give these candidates the tags that are `needed` at their levels."""
    groups: dict[tuple[InstanceCandidate, ...], None] = {}
    for candidate in candidates:
        if lacking := needed[LEVELS[len(candidate.lineage) - 1]].difference(candidate.known):
            groups |= dict.fromkeys(map(tuple, candidate.samples(lacking)))
    return list(groups)
