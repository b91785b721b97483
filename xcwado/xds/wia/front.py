"""The XDS-I Backend endpoint (WIA 42.2.1): searches go to the registry, and retrievals by its manifests."""

from contextlib import closing
from functools import partial

from twisted.internet.defer import CancelledError

from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import Retrieval, Sink, Stream
from xcwado.backends.merge.streams import open_merged
from xcwado.backends.search.paging import SearchPage, SearchStream
from xcwado.config.settings import Listener
from xcwado.dicom.header import Patient
from xcwado.dicomweb.search.query import SearchQuery
from xcwado.dicomweb.uri import Target
from xcwado.gateway import dicomweb, routing
from xcwado.gateway.context import RequestContext
from xcwado.net.channel import Request
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal, as_refusal, unavailable
from xcwado.xds.client.auditor import LookupAuditor, NodeLookupAuditor
from xcwado.xds.client.consumer import INCOMPLETE
from xcwado.xds.wia.candidates import EndpointNames
from xcwado.xds.wia.destinations import Destination, ManifestRouter
from xcwado.xds.wia.domain import AffinityDomain, PatientStudies
from xcwado.xds.wia.headers import SearchHeaders
from xcwado.xds.wia.locations import ListedBackend, PartialMarker, listings_by_route
from xcwado.xds.wia.mapping import with_known_names
from xcwado.xds.wia.search import page_of

_MAX_DESTINATIONS = 64  # all are asked at once


class XdsFront:
    """The Front for a listener's `xds_path`."""

    def __init__(self, listener: Listener, domain: AffinityDomain) -> None:
        self._listener, self._domain = listener, domain

    def handles(self, request: Request) -> bool:
        return routing.is_xds(request.uri, self._listener)

    def serve(self, context: RequestContext) -> None:
        _serve(context, self._domain)


def _serve(context: RequestContext, domain: AffinityDomain) -> None:
    config = context.config
    target = dicomweb.admit(context)
    context.exchange.route = "xds:registry"
    auditor = NodeLookupAuditor(
        context.node.trail, config.party, context.request_id, context.user, context.via
    )
    if target.resource.kind == "search":
        _search(context, target, domain, auditor)
        return
    work = start_task(_retrieve(context, target, domain, auditor), partial(_failed, context))
    domain.waiting.add(work)
    work.addBoth(lambda _: domain.waiting.discard(work))


def _search(context: RequestContext, target: Target, domain: AffinityDomain, auditor: LookupAuditor) -> None:
    names = EndpointNames(
        domain.client.xds.patient_domain, context.config.settings.community, context.public_url
    )

    async def find(search: SearchQuery) -> SearchPage:
        headers = SearchHeaders(context, ManifestRouter(context, target), domain.headers)
        try:
            with closing(headers):
                return await page_of(domain, target.resource, names, auditor, headers, search)
        except SpoolFull as error:
            raise unavailable("the audit trail cannot take a record", str(error)) from None

    def opener(retrieval: Retrieval, sink: Sink) -> Stream:
        known = target._replace(source_query=with_known_names(target.source_query))
        return SearchStream(retrieval._replace(target=known), find, sink, context.node.runtime)

    search_auditor = context.exchange.auditor = dicomweb.auditor_for(context, target, None, False)
    dicomweb.relay(context, target, search_auditor, opener, ())


async def _retrieve(
    context: RequestContext, target: Target, domain: AffinityDomain, auditor: LookupAuditor
) -> None:
    try:
        found = await domain.study(target.resource.study, auditor)
        sources, warnings = _sources(context, target, found)
    except Exception as error:
        if not context.exchange.over:
            dicomweb.audit_refusal(context, target, as_refusal(error))
        if isinstance(error, CancelledError):
            raise unavailable("the gateway is shutting down") from None
        raise
    if not context.exchange.over:
        _relay(
            context,
            sources,
            warnings,
            Patient(found.patient, "", domain.client.xds.patient_domain, "ISO", ""),
        )


def _failed(context: RequestContext, error: Exception) -> None:
    if not context.exchange.over:
        context.exchange.fail(error)


def _sources(
    context: RequestContext, target: Target, found: PatientStudies
) -> tuple[list[ListedBackend], list[str]]:
    """The backends that hold the resource and can be asked, and any reasons why that may not be all of it."""
    resource, own = target.resource, context.config.settings.community
    router = ManifestRouter(context, target)
    listings = listings_by_route(resource, found.studies[resource.study], own, router.destination)
    routed = {key: listing for key, listing in listings.items() if isinstance(key, Destination)}
    causes = [key for key in listings if isinstance(key, str)]
    warnings = [*found.warnings, *(f"{INCOMPLETE}: {cause}" for cause in causes)]
    if len(routed) > _MAX_DESTINATIONS:
        raise Refusal(502, f"the manifests name more than {_MAX_DESTINATIONS} places; ask for single series")
    if not routed and causes:
        raise Refusal(502, f"the manifest names a place that cannot be asked: {causes[0]}")
    if not routed and warnings:
        raise found.refusal("no manifest that could be read lists this resource")
    if not routed:
        raise Refusal(404, "no manifest of this study lists this resource")
    sources = [router.backend(destination, resource, listing) for destination, listing in routed.items()]
    is_single = resource.instance or resource.kind == "thumbnail"
    return sources, [] if is_single else warnings


def _relay(
    context: RequestContext, sources: list[ListedBackend], warnings: list[str], registered: Patient
) -> None:
    """`registered` is the registry's patient, who is audited for any instance that names none."""
    settings, exchange = context.config.settings, context.exchange
    # A record has one upstream. A remote one is named first, since it makes for a Study-used message.
    first = min(sources, key=lambda source: source.target.community == settings.community)
    target = first.target
    is_local = target.community == settings.community
    exchange.route = f"source:{target.location}" if is_local else f"community:{target.community}"
    auditor = exchange.auditor = context.retrieve_auditor(context.access_facts(target, "RAD-107", first))
    auditor.presumed = registered
    for source in sources:
        source.needed = len(sources) > 1 and not target.resource.instance
    numbered = {str(number): source for number, source in enumerate(sources)}

    def chosen(numbers: str) -> None:
        names = (_audited_name(numbered[each].target, settings.community) for each in numbers.split(","))
        auditor.served_from(",".join(dict.fromkeys(names)))

    def stream(retrieval: Retrieval, sink: Sink) -> Stream:
        if len(sources) == 1:
            return first.stream(retrieval, sink)
        return open_merged(numbered, retrieval, chosen, sink, context.node.runtime, settings.limits)

    def marked_stream(retrieval: Retrieval, sink: Sink) -> Stream:
        marker = PartialMarker(sink, warnings)
        return marker.wrap(stream(retrieval, marker))

    hosts = tuple(host for source in sources for host in source.hosts)
    dicomweb.relay(context, target, auditor, marked_stream if warnings else stream, hosts)


def _audited_name(target: Target, own_community: str) -> str:
    return target.location if target.community == own_community else f"{target.location}@{target.community}"
