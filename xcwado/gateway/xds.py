"""The XDS-I Backend endpoint (WIA 42.2.1): searches go to the registry, and retrievals by its manifests."""

from functools import partial
from typing import NamedTuple

from twisted.internet.defer import CancelledError

from xcwado.audit.spool import SpoolFull
from xcwado.backends.base import Retrieval, Sink, Stream
from xcwado.backends.searching.answer import SearchAnswer
from xcwado.backends.searching.page import Page
from xcwado.backends.union import union
from xcwado.backends.xds.client import INCOMPLETE
from xcwado.backends.xds.domain import Domain, Survey
from xcwado.backends.xds.mapping import with_known_names
from xcwado.backends.xds.places import Doubted, Place, Placed, listings_by_route
from xcwado.backends.xds.search import page_of
from xcwado.backends.xds.witness import NodeWitness, Witness
from xcwado.config.settings import Folder, Listener
from xcwado.dicomweb.header import Patient
from xcwado.dicomweb.manifest.model import Listing
from xcwado.dicomweb.search.query import Search
from xcwado.dicomweb.uri import Target
from xcwado.gateway import rest, routing
from xcwado.gateway.routing import Kind
from xcwado.gateway.visit import Visit
from xcwado.net.channel import Request
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal, as_refusal, unavailable

_MAX_RETRIEVE_URL = 1024  # a longer one could take the onward request past a peer's limit
_MAX_DESTINATIONS = 64  # all are asked at once


class _Destination(NamedTuple):
    """A backend, and what it is told of a place. Series with the same one come in one request."""

    kind: Kind
    name: str
    place: Place


class XdsFront:
    """The Front for a listener's `xds_path`."""

    def __init__(self, listener: Listener, domain: Domain) -> None:
        self._listener, self._domain = listener, domain

    def handles(self, request: Request) -> bool:
        return routing.is_xds(request.uri, self._listener)

    def serve(self, visit: Visit) -> None:
        _serve(visit, self._domain)


def _serve(visit: Visit, domain: Domain) -> None:
    station = visit.station
    target = rest.admit(visit)
    visit.exchange.route = "xds:registry"
    witness = NodeWitness(
        visit.host.trail, station.party, visit.request_id, visit.user, (*visit.hops, station.pseudonym)
    )
    if target.resource.kind == "search":
        _search(visit, target, domain, witness)
        return
    work = start_task(_retrieve(visit, target, domain, witness), partial(_failed, visit))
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
    rest.relay(visit, target, inquiry, opener, ())


async def _retrieve(visit: Visit, target: Target, domain: Domain, witness: Witness) -> None:
    try:
        survey = await domain.study(target.resource.study, witness)
        sources, doubts = _sources(visit, target, survey)
    except Exception as error:
        if not visit.exchange.over:
            rest.audit_refusal(visit, target, as_refusal(error))
        if isinstance(error, CancelledError):
            raise unavailable("the gateway is shutting down") from None
        raise
    if not visit.exchange.over:
        _relay(
            visit, sources, doubts, Patient(survey.patient, "", domain.client.xds.patient_domain, "ISO", "")
        )


def _failed(visit: Visit, error: Exception) -> None:
    if not visit.exchange.over:
        visit.exchange.fail(error)


def _sources(visit: Visit, target: Target, survey: Survey) -> tuple[list[Placed], list[str]]:
    """Those that can be asked, and why their answer may be partial."""
    resource, own = target.resource, visit.station.settings.community
    route = partial(_destination, visit, target)
    listings = listings_by_route(resource, survey.studies[resource.study], own, route)
    routed = {key: listing for key, listing in listings.items() if isinstance(key, _Destination)}
    causes = [key for key in listings if isinstance(key, str)]
    doubts = [*survey.doubts, *(f"{INCOMPLETE}: {cause}" for cause in causes)]
    if len(routed) > _MAX_DESTINATIONS:
        raise Refusal(502, f"the manifests name more than {_MAX_DESTINATIONS} places; ask for single series")
    if not routed and causes:
        raise Refusal(502, f"the manifest names a place that cannot be asked: {causes[0]}")
    if not routed and doubts:
        raise survey.refusal("no manifest that could be read lists this resource")
    if not routed:
        raise Refusal(404, "no manifest of this study lists this resource")
    sources = [_source(visit, target, destination, listing) for destination, listing in routed.items()]
    is_single = resource.instance or resource.kind == "thumbnail"
    return sources, [] if is_single else doubts


def _at(target: Target, place: Place) -> Target:
    return target._replace(
        community=place.community,
        location=place.location,
        retrieve_url=place.retrieve_url,
        query=target.source_query,
    )


def _destination(visit: Visit, target: Target, place: Place) -> _Destination | str:
    """Or else why the place cannot be asked."""
    settings = visit.station.settings
    try:
        route = routing.route_listed(_at(target, place), visit.station.listener, settings)
    except Refusal as refusal:
        return refusal.cause
    if route.kind == "source":
        place = Place(place.community, route.name, "")
    elif settings.communities[route.name].soap or len(place.retrieve_url) > _MAX_RETRIEVE_URL:
        place = place._replace(retrieve_url="")
    return _Destination(route.kind, route.name, place)


def _source(visit: Visit, target: Target, destination: _Destination, listing: Listing) -> Placed:
    settings = visit.station.settings
    kind, name, place = destination
    selects = kind == "source" and isinstance(settings.sources[name], Folder)
    backend = visit.station.backends[kind, name]
    return Placed(backend, _at(target, place), listing, visit.host.runtime, settings.limits, selects)


def _relay(visit: Visit, sources: list[Placed], doubts: list[str], registered: Patient) -> None:
    settings, exchange = visit.station.settings, visit.exchange
    # A record has one upstream. A remote one is named first, since it makes for a Study-used message.
    first = min(sources, key=lambda source: source.target.community == settings.community)
    target = first.target
    is_local = target.community == settings.community
    exchange.route = f"source:{target.location}" if is_local else f"community:{target.community}"
    witness = exchange.witness = visit.disclosure(visit.access(target, "RAD-107", first))
    witness.presumed = registered
    for source in sources:
        source.needed = len(sources) > 1 and not target.resource.instance
    numbered = {str(number): source for number, source in enumerate(sources)}

    def chosen(numbers: str) -> None:
        names = (_audited_name(numbered[each].target, settings.community) for each in numbers.split(","))
        witness.served_from(",".join(dict.fromkeys(names)))

    def stream(retrieval: Retrieval, sink: Sink) -> Stream:
        if len(sources) == 1:
            return first.stream(retrieval, sink)
        return union(numbered, retrieval, chosen, sink, visit.host.runtime, settings.limits)

    def doubted(retrieval: Retrieval, sink: Sink) -> Stream:
        marker = Doubted(sink, doubts)
        return marker.before(stream(retrieval, marker))

    hosts = tuple(host for source in sources for host in source.hosts)
    rest.relay(visit, target, witness, doubted if doubts else stream, hosts)


def _audited_name(target: Target, own_community: str) -> str:
    return target.location if target.community == own_community else f"{target.location}@{target.community}"
