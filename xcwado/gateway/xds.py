"""The XDS-I Backend endpoint (WIA 42.2.1): searches go to the registry, and retrievals by its manifests."""

from twisted.internet.defer import CancelledError, Deferred

from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import Retrieval, Sink, Stream
from xcwado.backends.searching.answer import SearchAnswer
from xcwado.backends.searching.page import Page
from xcwado.backends.union import union
from xcwado.backends.xds.client import INCOMPLETE
from xcwado.backends.xds.domain import Domain, Survey
from xcwado.backends.xds.mapping import with_known_names
from xcwado.backends.xds.places import Doubted, Place, Placed, places_of
from xcwado.backends.xds.search import page_of
from xcwado.backends.xds.witness import NodeWitness, Witness
from xcwado.config.settings import Folder
from xcwado.dicomweb.search.query import Search
from xcwado.dicomweb.uri import Target
from xcwado.gateway import rest, routing
from xcwado.gateway.visit import Visit
from xcwado.refusal import Refusal, unavailable


def serve(visit: Visit) -> None:
    """Raises Refusal or SpoolFull, for the exchange."""
    station = visit.station
    domain = station.xds
    assert domain is not None
    target = rest.admit(visit)
    visit.exchange.route = "xds:registry"
    witness = NodeWitness(
        visit.host.trail, station.party, visit.request_id, visit.user, (*visit.hops, station.pseudonym)
    )
    if target.resource.kind == "search":
        _search(visit, target, domain, witness)
        return
    work = Deferred.fromCoroutine(_retrieve(visit, target, domain, witness))
    domain.waiting.add(work)
    work.addBoth(lambda _: domain.waiting.discard(work))


def _search(visit: Visit, target: Target, domain: Domain, witness: Witness) -> None:
    async def find(search: Search) -> Page:
        try:
            return await page_of(domain, target.resource, visit.public_url, witness, search)
        except SpoolFull as error:
            raise unavailable("the audit trail cannot take a record", str(error)) from None

    def opener(retrieval: Retrieval, sink: Sink) -> Stream:
        known = target._replace(source_query=with_known_names(target.source_query))
        return SearchAnswer(retrieval._replace(target=known), find, sink, visit.host.runtime)

    inquiry = visit.exchange.witness = rest.witness_of(visit, target, None, False)
    rest.relay(visit, target, inquiry, opener, (), own=True)


async def _retrieve(visit: Visit, target: Target, domain: Domain, witness: Witness) -> None:
    exchange = visit.exchange
    try:
        try:
            survey = await domain.study(target.resource.study, witness)
            sources, doubts = _sources(visit, target, survey)
        except Refusal as refusal:
            if not exchange.over:
                rest.audit_refusal(visit, target, refusal)
            raise
        if not exchange.over:
            _relay(visit, sources, doubts)
    except Exception as error:  # noqa: BLE001 - every one ends in a reply
        if not exchange.over:
            stopping = isinstance(error, CancelledError)
            exchange.fail(unavailable("the gateway is shutting down") if stopping else error)


def _sources(visit: Visit, target: Target, survey: Survey) -> tuple[dict[str, Placed], list[str]]:
    """Those that can be asked, by their names for the audit, and why their answer may be partial."""
    resource, own = target.resource, visit.station.settings.community
    sources, refusals = {}, []
    for place in places_of(resource, survey.studies[resource.study], own):
        try:
            source = _source(visit, target, place)
        except Refusal as refusal:
            refusals.append(refusal)
            continue
        name = place.location or source.target.location
        sources[name if place.community == own else f"{name}@{place.community}"] = source
    doubts = [*survey.doubts, *(f"{INCOMPLETE}: {refusal.cause}" for refusal in refusals)]
    if not sources and refusals:
        raise Refusal(502, f"the manifest names a place that cannot be asked: {refusals[0].cause}")
    if not sources and doubts:
        raise Refusal(502, f"no manifest that could be read lists this resource. {doubts[0]}")
    if not sources:
        raise Refusal(404, "no manifest of this study lists this resource")
    is_single = resource.instance or resource.kind == "thumbnail"
    return sources, [] if is_single else doubts


def _source(visit: Visit, target: Target, place: Place) -> Placed:
    station = visit.station
    settings = station.settings
    target = target._replace(
        community=place.community,
        location=place.location,
        retrieve_url=place.retrieve_url,
        query=target.source_query,
    )
    route = routing.route_listed(target, station.listener, settings)
    local = settings.sources[route.name] if route.kind == "source" else None
    target = target._replace(location=route.name if local else place.location, retrieve_url="")
    # A folder that is itself behind manifests would select by those alone.
    selects = isinstance(local, Folder) and local.published is None
    backend = station.backends.by_name[route.kind, route.name]
    return Placed(backend, target, place.listing, visit.host.runtime, settings.limits, selects)


def _relay(visit: Visit, sources: dict[str, Placed], doubts: list[str]) -> None:
    settings, exchange = visit.station.settings, visit.exchange
    # A record has one upstream. A remote one is named first, since it makes for a Study-used message.
    first = min(sources.values(), key=lambda source: source.target.community == settings.community)
    target = first.target
    is_local = target.community == settings.community
    exchange.route = f"source:{target.location}" if is_local else f"community:{target.community}"
    witness = exchange.witness = rest.witness_of(visit, target, first, False)
    for source in sources.values():
        source.needed = len(sources) > 1 and not target.resource.instance

    def stream(retrieval: Retrieval, sink: Sink) -> Stream:
        if len(sources) == 1:
            return first.stream(retrieval, sink)
        return union(sources, retrieval, witness.served_from, sink, visit.host.runtime, settings.limits)

    def doubted(retrieval: Retrieval, sink: Sink) -> Stream:
        marker = Doubted(sink, doubts)
        return marker.before(stream(retrieval, marker))

    hosts = tuple(host for source in sources.values() for host in source.hosts)
    rest.relay(visit, target, witness, doubted if doubts else stream, hosts, own=not hosts)
