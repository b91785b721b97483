"""The roles, as Twisted resources. They find out who asks, and hand the request to its protocol's front."""

import os
import re

from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from xcwado.gateway import access, cors
from xcwado.gateway.tokens.check import TokenCheck
from xcwado.gateway.visit import Host, Station, Visit
from xcwado.net.channel import Request
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal

# No dots, so that a caller cannot carry a UID into the logs this way.
_REQUEST_ID = re.compile(rb"[A-Za-z0-9_-]{8,64}\Z")


class ImagingGateway(Resource):
    isLeaf = True

    def __init__(self, host: Host, station: Station) -> None:
        Resource.__init__(self)
        self.station = station
        self._host = host

    def render(self, request: Request) -> object:
        host, station = self._host, self.station
        listener = station.listener
        offered = request.fields.get(b"x-request-id", [b""])[0]
        request_id = offered.decode() if _REQUEST_ID.match(offered) else os.urandom(8).hex()
        visit = Visit(host, station, request, request_id)
        exchange = visit.exchange
        if listener.cors:
            exchange.headers = (*exchange.headers, *cors.reply_headers(request.fields, listener.cors))
        try:
            access.check_caller(request.peer, listener, host.trail.now())
            if listener.cors and (allowed := cors.preflight(request.method, request.fields, listener.cors)):
                exchange.oblige(204, allowed)
                return NOT_DONE_YET
        except Refusal as refusal:
            visit.denial = refusal
        if station.tokens is None or visit.denial is not None:
            _serve(visit)
        else:
            start_task(_serve_user(visit, station.tokens), exchange.fail)
        return NOT_DONE_YET


async def _serve_user(visit: Visit, tokens: TokenCheck) -> None:
    try:
        visit.user = await tokens.user(visit.request.fields)
    except Refusal as refusal:
        visit.denial = refusal
    if not visit.exchange.over:
        _serve(visit)


def _serve(visit: Visit) -> None:
    try:
        for front in visit.station.fronts:
            if front.handles(visit.request):
                front.serve(visit)
                return
    except Exception as error:  # noqa: BLE001 - every one ends in a reply
        visit.exchange.fail(error)


class InitiatingImagingGateway(ImagingGateway):
    """Serves this community's consumers, from other communities and from its own sources."""


class RespondingImagingGateway(ImagingGateway):
    """Serves other communities, from its own sources and from the communities that it federates."""


class ImagingDocumentSource(ImagingGateway):
    """Serves plain WADO-RS (RAD-107) and QIDO-RS (RAD-129) from all of this node's sources."""


ROLES = {
    "initiating": InitiatingImagingGateway,
    "responding": RespondingImagingGateway,
    "dicomweb": ImagingDocumentSource,
}
