"""The answer to a QIDO-RS search of an affinity domain."""

from xcwado.backends.paging import SearchPage
from xcwado.backends.search_cursor import pack_match
from xcwado.dicom import tags
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.xds.client.auditor import LookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE
from xcwado.xds.wia.domain import AffinityDomain, PatientStudies, StudyUnknown, StudyWithdrawn
from xcwado.xds.wia.mapping import NoMatches, given, stored_query
from xcwado.xds.wia.results import ResultBuilder


async def page_of(
    domain: AffinityDomain, resource: Resource, url: str, auditor: LookupAuditor, search: SearchQuery
) -> SearchPage:
    """One page of results. `url` is the endpoint's own, for the links in them. Raises Refusal."""
    client = domain.client
    results = ResultBuilder(search, resource, client.xds.patient_domain, url)
    page = SearchPage(search._replace(keys=()), client.limits)  # no source can have passed over a key
    page.warnings += map(ReplyWarning, results.selection.warnings)
    try:
        patients = await _find_studies(domain, resource, search, auditor)
    except NoMatches as reason:
        page.warnings.append(ReplyWarning(f"There are no matches. {reason}"))
        return page

    def fill() -> None:
        for found in patients:
            for study in sorted(found.studies):  # a registry's order may change between pages
                if resource.study in ("", study):
                    for result in results.of_study(study, found.patient, found.studies[study]):
                        page.offer(pack_match(study, result))
                        if page.more:
                            return

    await client.runtime.in_thread(fill)
    warnings = [warning for found in patients for warning in found.warnings]
    if warnings and not page.matches:
        lacking = next(found for found in patients if found.warnings)
        raise lacking.refusal("nothing was found, but not all could be searched")
    page.close([])
    page.warnings += map(incomplete, warnings)
    return page


async def _find_studies(
    domain: AffinityDomain, resource: Resource, search: SearchQuery, auditor: LookupAuditor
) -> list[PatientStudies]:
    """By patient if the search names one, and otherwise from the studies that earlier searches found."""
    studies = (resource.study,) if resource.study else given(search, tags.STUDY)
    if given(search, tags.PATIENT_ID) or not studies:
        return [await domain.search(stored_query(search, resource.study, domain.client.xds), auditor)]
    patients, unknown = [], 0
    for study in studies:
        try:
            patients.append(await domain.study(study, auditor))
        except StudyUnknown:
            unknown += 1
        except StudyWithdrawn:
            pass
    if not patients:
        raise StudyUnknown if unknown == len(studies) else StudyWithdrawn
    if unknown:
        patients[0].warnings.append(f"{INCOMPLETE}: a study is not known here; search by its patient first")
    return patients
