"""The DICOMweb front: RAD-160 on the two gateways, RAD-107 on the source, and searches on all three."""

from collections.abc import Callable, Iterable

from xcwado.auth import access
from xcwado.backends.base import Backend, BackendHead, Opener, Retrieval, Sink, Stream
from xcwado.backends.merge.streams import open_merged
from xcwado.backends.patients.reply import patient_headers
from xcwado.config.settings import Listener
from xcwado.dicomweb.media import accepts_gzip
from xcwado.dicomweb.rendering import thumbnail_query
from xcwado.dicomweb.search.forwarding import needs_checking
from xcwado.dicomweb.search.query import normalise_query
from xcwado.dicomweb.uri import Target
from xcwado.gateway import routing, zip_body
from xcwado.gateway.auditors.base import PartAuditor
from xcwado.gateway.auditors.search import SearchAuditor
from xcwado.gateway.bodies import ResponseBody, body_for
from xcwado.gateway.context import RequestContext
from xcwado.gateway.links import PublicNames
from xcwado.gateway.preconditions import unmet_precondition
from xcwado.net.channel import Request
from xcwado.refusal import Refusal


class DicomwebFront:
    """The Front for DICOMweb. It comes last, and handles whatever no other front does."""

    def handles(self, request: Request) -> bool:
        return True

    def serve(self, context: RequestContext) -> None:
        _serve(context)


def _serve(context: RequestContext) -> None:
    config, exchange = context.config, context.exchange
    settings, listener = config.settings, config.listener
    target = admit(context)
    try:
        route = routing.route(target, listener, settings)
    except Refusal as refusal:
        audit_refusal(context, target, refusal)
        raise
    exchange.route = f"{route.kind}:{route.name}"
    if route.kind == "source" and route.name != target.location:  # chosen by its RetrieveURL, or the only one
        target = target._replace(location=route.name)
    backend = None if route.to_every_source else config.backends[route.kind, route.name]
    auditor = exchange.auditor = auditor_for(context, target, backend, bool(route.redirect))
    if route.redirect:
        exchange.redirect(route.redirect)
    elif backend is None:
        _relay_merged(context, target, auditor, settings.sources)
    elif route.kind == "source" and backend.party and _is_searched_here(target, listener):
        _relay_merged(context, target, auditor, [route.name])
    else:
        relay(context, target, auditor, backend.stream, backend.hosts)


def admit(context: RequestContext) -> Target:
    """Read what is asked for, and check that this caller may ask. Audits any Refusal that it raises."""
    target = None
    try:
        try:
            target = _read(context)
        finally:
            if context.denial is not None:
                raise context.denial
        access.check_resource(target.resource, context.config.listener)
        context.check_loop_and_shutdown()
        if target.resource.kind == "thumbnail":
            target = _with_query(target, thumbnail_query)
    except Refusal as refusal:
        audit_refusal(context, target, refusal)
        raise
    return target


def _is_searched_here(target: Target, listener: Listener) -> bool:
    """Whether this is a search whose results the node pages and checks itself, even from one archive.

    A gateway passes a search on as it is, unless an archive might get it wrong without saying so.
    """
    if target.resource.kind != "search":
        return False
    return listener.role == "dicomweb" or needs_checking(target.resource, target.source_query)


def _relay_merged(
    context: RequestContext, target: Target, auditor: PartAuditor, names: Iterable[str]
) -> None:
    """Ask each of the named sources, and merge their answers."""
    settings, exchange = context.config.settings, context.exchange
    sources = {name: context.config.backends["source", name] for name in names}

    def chosen(location: str) -> None:
        exchange.route = f"source:{routing.EVERY_SOURCE if ',' in location else location}"
        auditor.served_from(location)

    def opener(retrieval: Retrieval, sink: Sink) -> Stream:
        return open_merged(sources, retrieval, chosen, sink, context.node.runtime, settings.limits)

    hosts = tuple(host for source in sources.values() for host in source.hosts)
    relay(context, target, auditor, opener, hosts)


def relay(
    context: RequestContext, target: Target, auditor: PartAuditor, opener: Opener, hosts: tuple[str, ...]
) -> None:
    """Answer with the stream that `opener` gives. `hosts` are those of its upstreams, which stay hidden."""
    config, request, exchange = context.config, context.request, context.exchange
    role, limits, kind = config.listener.role, config.settings.limits, target.resource.kind
    from_gateway = target.community != config.settings.community
    names = PublicNames(
        context.public_url, target, role != "dicomweb", from_gateway, config.pseudonym, hosts, config.seal
    )
    link = config.seal.open(names.ids(), target.resource) if kind == "bulkdata" else ""
    retrieval = Retrieval(target, request.fields, context.request_id, context.via, link=link)
    zipped = zip_body.multipart_for_zip(retrieval) if kind == "instances" else None

    def make_body(head: BackendHead) -> ResponseBody:
        if zipped and head.status != 204:
            return zip_body.zip_body_for(head, auditor, names, limits)
        body = body_for(head, auditor, names, limits)
        if kind in ("metadata", "search"):
            if head.status != 204 and accepts_gzip(request.fields.get(b"accept-encoding", ())):
                body.compress()
        elif head.contents and role == "responding" and routing.first_community(context.hops):
            body.headers += patient_headers(head.contents)  # for the audit of the gateway that asks
        return body

    exchange.head_only = request.method == b"HEAD"
    exchange.unmet_precondition = unmet_precondition(request.fields)
    exchange.relay(opener(zipped or retrieval, exchange), make_body)


def auditor_for(
    context: RequestContext, target: Target, backend: Backend | None, redirected: bool
) -> PartAuditor:
    """Make the auditor of a search or a retrieval, which reserves room in the spool. Raises SpoolFull."""
    if target.resource.kind == "search":
        return SearchAuditor(context.node.trail, context.access_facts(target, "RAD-129", backend), target)
    transaction = "RAD-107" if context.config.listener.role == "dicomweb" else "RAD-160"
    return context.retrieve_auditor(context.access_facts(target, transaction, backend, redirected))


def audit_refusal(context: RequestContext, target: Target | None, refusal: Refusal) -> None:
    """A retrieval or a search is recorded as failed. Anything else, and any 401 or 403, is an alert."""
    if target is None or context.anonymous or refusal.status in (401, 403):
        context.alert(refusal)
    if target is not None and not context.anonymous:
        context.exchange.auditor = auditor_for(context, target, None, False)


def _read(context: RequestContext) -> Target:
    request = context.request
    request.check_bodiless()
    context.check_version()
    if request.method not in (b"GET", b"HEAD"):
        raise Refusal(405, "only GET and HEAD are allowed", headers=[(b"Allow", b"GET, HEAD")])
    target = routing.read_target(request.uri, context.config.listener, context.config.settings)
    return _with_query(target, normalise_query) if target.resource.kind == "search" else target


def _with_query(target: Target, change: Callable[[bytes], bytes]) -> Target:
    return target._replace(query=change(target.query), source_query=change(target.source_query))
