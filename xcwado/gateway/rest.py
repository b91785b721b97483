"""The DICOMweb front: RAD-160 on the two gateways, RAD-107 on the source, and searches on all three."""

from xcwado.backends.base import Backend, BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.patients.telling import patient_headers
from xcwado.backends.union import union
from xcwado.dicomweb.media import accepts_gzip
from xcwado.dicomweb.search.query import respelt
from xcwado.dicomweb.uri import Target
from xcwado.gateway import access, archive, routing
from xcwado.gateway.bodies import Outgoing, body_for
from xcwado.gateway.disguise import Disguise
from xcwado.gateway.inquiry import Inquiry
from xcwado.gateway.visit import Visit
from xcwado.gateway.witness import PartWitness
from xcwado.net.channel import Request
from xcwado.refusal import Refusal


class DicomwebFront:
    """The Front for DICOMweb. It comes last, and handles whatever no other front does."""

    def handles(self, request: Request) -> bool:
        return True

    def serve(self, visit: Visit) -> None:
        _serve(visit)


def _serve(visit: Visit) -> None:
    station, exchange = visit.station, visit.exchange
    settings, listener = station.settings, station.listener
    target = admit(visit)
    try:
        route = routing.route(target, listener, settings)
    except Refusal as refusal:
        audit_refusal(visit, target, refusal)
        raise
    exchange.route = f"{route.kind}:{route.name}"
    if route.kind == "source" and route.name != target.location:
        target = target._replace(location=route.name)
    backend = None if route.to_every_source else station.backends[route.kind, route.name]
    witness = exchange.witness = witness_of(visit, target, backend, bool(route.redirect))
    if route.redirect:
        exchange.redirect(route.redirect)
    # The plain listener answers a search itself, so that one archive is paged and checked as several are.
    elif backend is None or (
        listener.role == "dicomweb" and target.resource.kind == "search" and backend.party
    ):
        _relay_from_all(visit, target, witness)
    else:
        relay(visit, target, witness, backend.stream, backend.hosts)


def admit(visit: Visit) -> Target:
    """What is asked for, if this caller may ask. A Refusal has been audited."""
    target = None
    try:
        try:
            target = _read(visit)
        finally:
            if visit.denial is not None:
                raise visit.denial
        access.check_resource(target.resource, visit.station.listener)
        visit.check_may_go_on()
    except Refusal as refusal:
        audit_refusal(visit, target, refusal)
        raise
    return target


def _relay_from_all(visit: Visit, target: Target, witness: PartWitness) -> None:
    settings, exchange = visit.station.settings, visit.exchange
    sources = {name: visit.station.backends["source", name] for name in settings.sources}

    def chosen(location: str) -> None:
        exchange.route = f"source:{routing.EVERY_SOURCE if ',' in location else location}"
        witness.served_from(location)

    def opener(retrieval: Retrieval, sink: Sink) -> Stream:
        return union(sources, retrieval, chosen, sink, visit.host.runtime, settings.limits)

    hosts = tuple(host for source in sources.values() for host in source.hosts)
    relay(visit, target, witness, opener, hosts)


def relay(visit: Visit, target: Target, witness: PartWitness, opener: Opener, hosts: tuple[str, ...]) -> None:
    """Answer with the stream that `opener` gives. `hosts` are its upstreams', which stay hidden."""
    station, request, exchange = visit.station, visit.request, visit.exchange
    role, limits, kind = station.listener.role, station.settings.limits, target.resource.kind
    from_gateway = target.community != station.settings.community
    disguise = Disguise(
        visit.public_url, target, role != "dicomweb", from_gateway, station.pseudonym, hosts, station.seal
    )
    link = station.seal.open(disguise.ids(), target.resource) if kind == "bulkdata" else ""
    via = (*visit.hops, station.pseudonym)
    retrieval = Retrieval(target, request.fields, visit.request_id, via, link=link)
    zipped = archive.as_parts(retrieval) if kind == "instances" else None

    def shape(head: BackendHead) -> Outgoing:
        if zipped and head.status != 204:
            return archive.archive_body(head, witness, disguise, limits)
        body = body_for(head, witness, disguise, limits)
        if kind in ("metadata", "search"):
            if head.status != 204 and accepts_gzip(request.fields.get(b"accept-encoding", ())):
                body.compress()
        elif head.contents and role == "responding" and routing.first_community(visit.hops):
            body.headers += patient_headers(head.contents)  # for the audit of the gateway that asks
        return body

    exchange.relay(opener(zipped or retrieval, exchange), shape)


def witness_of(visit: Visit, target: Target, backend: Backend | None, redirected: bool) -> PartWitness:
    if target.resource.kind == "search":
        return Inquiry(visit.host.trail, visit.access(target, "RAD-129", backend), target)
    transaction = "RAD-107" if visit.station.listener.role == "dicomweb" else "RAD-160"
    return visit.disclosure(visit.access(target, transaction, backend, redirected))


def audit_refusal(visit: Visit, target: Target | None, refusal: Refusal) -> None:
    """A retrieval or a search is recorded as failed. Anything else, and any 401 or 403, is an alert."""
    if target is None or visit.anonymous or refusal.status in (401, 403):
        visit.alert(refusal)
    if target is not None and not visit.anonymous:
        visit.exchange.witness = witness_of(visit, target, None, False)


def _read(visit: Visit) -> Target:
    request = visit.request
    request.check_bodiless()
    visit.check_version()
    if request.method != b"GET":
        raise Refusal(405, "only GET is allowed", headers=[(b"Allow", b"GET")])
    target = routing.read_target(request.uri, visit.station.listener, visit.station.settings)
    if target.resource.kind == "search":
        return target._replace(query=respelt(target.query), source_query=respelt(target.source_query))
    return target
