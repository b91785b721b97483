"""The roles, as Twisted resources: the two gateways answer RAD-160, and the source RAD-107."""

import os
import re
from dataclasses import dataclass
from typing import Protocol

from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from xcwado.audit.events import MINOR_FAILURE, Access, Alert, Party
from xcwado.audit.spool import SpoolFull
from xcwado.audit.trail import Trail
from xcwado.backends.base import Backend, Retrieval
from xcwado.backends.registry import Backends
from xcwado.backends.union import Union
from xcwado.config.settings import Listener, Settings
from xcwado.dicomweb.uri import Target
from xcwado.gateway import access, routing
from xcwado.gateway.bodies import Disguise
from xcwado.gateway.disclosure import Disclosure, KnownStudies
from xcwado.gateway.exchange import Exchange, Report, no_room
from xcwado.net.channel import Request
from xcwado.refusal import Refusal, unavailable

# No dots, so that a caller cannot carry a UID into the logs this way.
_REQUEST_ID = re.compile(rb"[A-Za-z0-9_-]{8,64}\Z")
_HOST = re.compile(rb"([A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(:[0-9]{1,5})?\Z")


class Host(Protocol):
    """What a front needs of its node."""

    trail: Trail
    studies: KnownStudies
    stopping: bool

    def exchange_began(self, exchange: Exchange) -> None: ...

    def exchange_ended(self, exchange: Exchange, report: Report) -> None: ...


@dataclass(frozen=True)
class Station:
    """The settings under which a front works."""

    settings: Settings
    listener: Listener
    backends: Backends
    public_url: str  # empty if the listener has no address of its own to give
    party: Party
    pseudonym: str


class ImagingGateway(Resource):
    isLeaf = True

    def __init__(self, host: Host, station: Station) -> None:
        Resource.__init__(self)
        self.station = station
        self._host = host

    def render(self, request: Request) -> object:
        host, station = self._host, self.station
        offered = request.fields.get(b"x-request-id", [b""])[0]
        request_id = offered.decode() if _REQUEST_ID.match(offered) else os.urandom(8).hex()
        exchange = Exchange(request, request_id, station.listener.role, host.trail.now, host.exchange_ended)
        host.exchange_began(exchange)
        try:
            self._admit(request, request_id, exchange)
        except SpoolFull as error:
            exchange.refuse(no_room(error))
        except Refusal as refusal:
            exchange.refuse(refusal)
        except Exception:  # noqa: BLE001 - see `crashed`
            exchange.crashed()
        return NOT_DONE_YET

    def _admit(self, request: Request, request_id: str, exchange: Exchange) -> None:
        host, station = self._host, self.station
        settings, listener = station.settings, station.listener
        hops = routing.hops_so_far(request.fields[b"via"]) if b"via" in request.fields else ()
        target = None
        try:
            try:
                target = _read(request, listener, settings)
            finally:  # a caller who is not allowed is told that, and nothing else
                access.check_caller(request.peer, listener, host.trail.now())
            access.check_resource(target.resource, listener)
            routing.check_loop(hops, station.pseudonym, settings.limits.hops)
            route = routing.route(target, listener, settings)
            if host.stopping:
                raise unavailable("the gateway is shutting down")
        except Refusal as refusal:
            self._audit_refusal(request, request_id, exchange, target, hops, refusal)
            raise
        exchange.route = f"{route.kind}:{route.name}"
        if route.kind == "source" and route.name != target.location:
            target = target._replace(location=route.name)
        retrieval = Retrieval(target, request.fields, request_id, (*hops, station.pseudonym))
        backend = station.backends.by_name.get((route.kind, route.name))
        disclosure = self._disclosure(request, request_id, target, hops, backend, bool(route.redirect))
        exchange.disclosure = disclosure
        if route.redirect:
            exchange.redirect(route.redirect)
            return
        links = station.public_url or _as_addressed(request, listener)
        links += "" if listener.role == "dicomweb" else target.location_path
        if backend is not None:
            disguise = Disguise(links, target.resource.study, station.pseudonym, backend.hosts)
            exchange.relay(backend.stream(retrieval, exchange), disguise, settings.limits)
            return

        def chosen(location: str) -> None:
            exchange.route = f"source:{location}"
            disclosure.served_from(location)

        sources = {name: station.backends.by_name["source", name] for name in settings.sources}
        hosts = [host for source in sources.values() for host in source.hosts]
        disguise = Disguise(links, target.resource.study, station.pseudonym, hosts)
        exchange.relay(Union(sources, retrieval, chosen, exchange), disguise, settings.limits)

    def _audit_refusal(
        self,
        request: Request,
        request_id: str,
        exchange: Exchange,
        target: Target | None,
        hops: tuple[str, ...],
        refusal: Refusal,
    ) -> None:
        """A request for a study is a failed transfer. Any other, and any 403, is a Security Alert."""
        trail = self._host.trail
        names_study = target is not None and bool(target.resource.study)
        if refusal.status == 403 or not names_study:
            description = f"a request was refused: {refusal.status} {refusal}"
            alert = Alert("authorization", MINOR_FAILURE, description, _requester(request), request_id)
            trail.reserve().commit(trail.stamp(alert))
        if target is not None and names_study:
            exchange.disclosure = self._disclosure(request, request_id, target, hops, None, False)

    def _disclosure(
        self,
        request: Request,
        request_id: str,
        target: Target,
        hops: tuple[str, ...],
        backend: Backend | None,
        redirected: bool,
    ) -> Disclosure:
        station, resource = self.station, target.resource
        settings = station.settings
        initiating = station.listener.role == "initiating"
        if initiating:
            origin = settings.community
        else:
            origin = routing.first_community(hops)
            if not origin and request.peer is not None:
                origin = access.community_of(request.peer, settings)
        upstream = backend.party if backend else None
        facts = Access(
            request_id=request_id,
            requester=_requester(request),
            gateway=station.party,
            community=target.community,
            location=target.location,
            study=resource.study,
            series=resource.series,
            instance=resource.instance,
            resource=resource.kind,
            requesting_community=origin,
            # With a folder, an initiating gateway is its own source.
            upstream=upstream or (station.party if backend and initiating else None),
            transaction="RAD-107" if station.listener.role == "dicomweb" else "RAD-160",
            upstream_transaction=(backend and backend.transaction) or "RAD-107",
            transferred=not redirected,
            accessed=backend is not None and (initiating or target.community != settings.community),
        )
        return Disclosure(self._host.trail, facts, self._host.studies, settings.limits)


class InitiatingImagingGateway(ImagingGateway):
    """Serves this community's consumers, from other communities and from its own sources."""


class RespondingImagingGateway(ImagingGateway):
    """Serves other communities, from its own sources and from the communities that it federates."""


class ImagingDocumentSource(ImagingGateway):
    """Serves plain WADO-RS (RAD-107) from all of this node's sources."""


ROLES = {
    "initiating": InitiatingImagingGateway,
    "responding": RespondingImagingGateway,
    "dicomweb": ImagingDocumentSource,
}


def _as_addressed(request: Request, listener: Listener) -> str:
    """The listener's URL by the caller's own Host header. Only that caller sees the links made from it."""
    host = request.fields[b"host"][0]
    return f"https://{host.decode()}{listener.path}" if _HOST.match(host) else listener.path


def _read(request: Request, listener: Listener, settings: Settings) -> Target:
    if request.fault is not None:
        raise request.fault
    if request.clientproto != b"HTTP/1.1":
        raise Refusal(505, "HTTP/1.1 is required, since HTTP/1.0 cannot show that a transfer broke")
    if request.method != b"GET":
        raise Refusal(405, "only GET is allowed", headers=[(b"Allow", b"GET")])
    return routing.read_target(request.uri, listener, settings)


def _requester(request: Request) -> Party:
    peer, address = request.peer, request.remote.host
    return Party(peer.subject, address, peer.fingerprint) if peer else Party(address, address)
