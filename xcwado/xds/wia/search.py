"""The answer to a QIDO-RS search of an affinity domain."""

from contextlib import suppress

from xcwado.backends.paging import SearchPage
from xcwado.backends.search_cursor import pack_match
from xcwado.dicom import tags
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.refusal import Refusal
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE
from xcwado.xds.wia.domain import UNKNOWN_STUDY, AffinityDomain, PatientStudies, StudyWithdrawn
from xcwado.xds.wia.mapping import NoMatches, given, stored_query
from xcwado.xds.wia.results import ResultBuilder


async def page_of(
    domain: AffinityDomain, resource: Resource, url: str, auditor: LookupAuditor, search: SearchQuery
) -> SearchPage:
    """`url` is the endpoint's own. Raises Refusal."""
    client = domain.client
    results = ResultBuilder(search, resource, client.xds.patient_domain, url)
    page = SearchPage(search._replace(keys=()), client.limits)  # no source can have passed over a key
    page.warnings += map(ReplyWarning, results.selection.warnings)
    try:
        surveys = await _surveys(domain, resource, search, auditor)
    except NoMatches as reason:
        page.warnings.append(ReplyWarning(f"There are no matches. {reason}"))
        return page

    def fill() -> None:
        for survey in surveys:
            for study in sorted(survey.studies):  # a registry's order may change between pages
                if resource.study in ("", study):
                    for result in results.of_study(study, survey.patient, survey.studies[study]):
                        page.offer(pack_match(study, result))
                        if page.more:
                            return

    await client.runtime.in_thread(fill)
    doubts = [doubt for survey in surveys for doubt in survey.doubts]
    if doubts and not page.matches:
        doubtful = next(survey for survey in surveys if survey.doubts)
        raise doubtful.refusal("nothing was found, but not all could be searched")
    page.close([])
    page.warnings += map(incomplete, doubts)
    return page


async def _surveys(
    domain: AffinityDomain, resource: Resource, search: SearchQuery, auditor: LookupAuditor
) -> list[PatientStudies]:
    studies = (resource.study,) if resource.study else given(search, tags.STUDY)
    if given(search, tags.PATIENT_ID) or not studies:
        return [await domain.search(stored_query(search, resource.study, domain.client.xds), auditor)]
    known, surveys = list(filter(domain.knows, studies)), []
    for study in known:
        with suppress(StudyWithdrawn):
            surveys.append(await domain.study(study, auditor))
    if not surveys:
        raise StudyWithdrawn if known else Refusal(404, UNKNOWN_STUDY)
    if len(known) < len(studies):
        surveys[0].doubts.append(f"{INCOMPLETE}: a study is not known here; search by its patient first")
    return surveys
