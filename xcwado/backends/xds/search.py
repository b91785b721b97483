"""The answer to a QIDO-RS search of an affinity domain."""

from contextlib import suppress

from xcwado.backends.searching.batch import pack
from xcwado.backends.searching.page import Page
from xcwado.backends.xds.client import INCOMPLETE
from xcwado.backends.xds.domain import UNKNOWN_STUDY, Domain, Survey, Withdrawn
from xcwado.backends.xds.mapping import NoMatches, given, stored_query
from xcwado.backends.xds.results import Results
from xcwado.backends.xds.witness import Witness
from xcwado.dicomweb.manifest import tags
from xcwado.dicomweb.search.query import Search
from xcwado.dicomweb.uri import Resource
from xcwado.dicomweb.warnings import ReplyWarning, incomplete
from xcwado.refusal import Refusal


async def page_of(domain: Domain, resource: Resource, url: str, witness: Witness, search: Search) -> Page:
    """`url` is the endpoint's own. Raises Refusal."""
    client = domain.client
    results = Results(search, resource, client.xds.patient_domain, url)
    page = Page(search._replace(keys=()), client.limits)  # no source can have passed over a key
    page.warnings += map(ReplyWarning, results.selection.warnings)
    try:
        surveys = await _surveys(domain, resource, search, witness)
    except NoMatches as reason:
        page.warnings.append(ReplyWarning(f"There are no matches. {reason}"))
        return page

    def fill() -> None:
        for survey in surveys:
            for study in sorted(survey.studies):  # a registry's order may change between pages
                if resource.study in ("", study):
                    for result in results.of_study(study, survey.patient, survey.studies[study]):
                        page.offer(pack(study, result))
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


async def _surveys(domain: Domain, resource: Resource, search: Search, witness: Witness) -> list[Survey]:
    studies = (resource.study,) if resource.study else given(search, tags.STUDY)
    if given(search, tags.PATIENT_ID) or not studies:
        return [await domain.search(stored_query(search, resource.study, domain.client.xds), witness)]
    known, surveys = list(filter(domain.knows, studies)), []
    for study in known:
        with suppress(Withdrawn):
            surveys.append(await domain.study(study, witness))
    if not surveys:
        raise Withdrawn if known else Refusal(404, UNKNOWN_STUDY)
    if len(known) < len(studies):
        surveys[0].doubts.append(f"{INCOMPLETE}: a study is not known here; search by its patient first")
    return surveys
