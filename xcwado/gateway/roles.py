"""The roles, as Twisted resources. They find out who asks, and hand the request to its protocol's front."""

import os
import re

from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from xcwado.auth import access
from xcwado.auth.tokens.check import TokenCheck
from xcwado.gateway import cors
from xcwado.gateway.context import ListenerConfig, NodeServices, RequestContext
from xcwado.net.channel import Request
from xcwado.net.runtime import start_task
from xcwado.refusal import Refusal

# No dots, so that a caller cannot carry a UID into the logs this way.
_REQUEST_ID = re.compile(rb"[A-Za-z0-9_-]{8,64}\Z")


class ImagingGateway(Resource):
    """The Twisted resource behind one listener, and the base of the three roles.

    It checks the caller's certificate and token, and hands the request to a Front. What differs between the
    roles is in `routing.py`. The node replaces `config` at each reload.
    """

    isLeaf = True

    def __init__(self, node: NodeServices, config: ListenerConfig) -> None:
        Resource.__init__(self)
        self.config = config
        self._node = node

    def render(self, request: Request) -> object:
        node, config = self._node, self.config
        listener = config.listener
        offered = request.fields.get(b"x-request-id", [b""])[0]
        request_id = offered.decode() if _REQUEST_ID.match(offered) else os.urandom(8).hex()
        context = RequestContext(node, config, request, request_id)
        exchange = context.exchange
        if listener.cors:
            exchange.headers = (*exchange.headers, *cors.reply_headers(request.fields, listener.cors))
        try:
            access.check_caller(request.peer, listener, node.trail.now())
            if listener.cors and (allowed := cors.preflight(request.method, request.fields, listener.cors)):
                exchange.respond(204, allowed)
                return NOT_DONE_YET
        except Refusal as refusal:
            context.denial = refusal
        if config.tokens is None or context.denial is not None:
            _serve(context)
        else:
            start_task(_serve_user(context, config.tokens), exchange.fail)
        return NOT_DONE_YET


async def _serve_user(context: RequestContext, tokens: TokenCheck) -> None:
    try:
        context.user = await tokens.user(context.request.fields)
    except Refusal as refusal:
        context.denial = refusal
    if not context.exchange.over:
        _serve(context)


def _serve(context: RequestContext) -> None:
    try:
        for front in context.config.fronts:
            if front.handles(context.request):
                front.serve(context)
                return
    except Exception as error:  # noqa: BLE001 - every error must end in a reply
        context.exchange.fail(error)


class InitiatingImagingGateway(ImagingGateway):
    """The role that serves this community's consumers, from other communities and from its own sources."""


class RespondingImagingGateway(ImagingGateway):
    """The role that serves other communities, from its own sources and from those that it federates."""


class ImagingDocumentSource(ImagingGateway):
    """The role that serves plain WADO-RS (RAD-107) and QIDO-RS (RAD-129) from all of this node's sources."""


ROLES = {
    "initiating": InitiatingImagingGateway,
    "responding": RespondingImagingGateway,
    "dicomweb": ImagingDocumentSource,
}
