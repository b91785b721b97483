"""What the front of every protocol knows of a request: who asks, of which listener, on which node."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from xcwado.audit.events import MINOR_FAILURE, Access, Party, SecurityAlert, User
from xcwado.audit.trail import AuditTrail
from xcwado.auth import access
from xcwado.auth.tokens.check import TokenCheck
from xcwado.backends.base import Backend
from xcwado.config.settings import Listener, Settings
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.dicomweb.uri import Target
from xcwado.gateway import routing
from xcwado.gateway.auditors.folding import FoldedRecords
from xcwado.gateway.auditors.retrieve import RetrieveAuditor
from xcwado.gateway.exchange import Exchange, RequestSummary, ResponseWriter
from xcwado.gateway.routing import RouteKind
from xcwado.net.channel import Request
from xcwado.net.http1 import Fields
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.trust import Peer
from xcwado.refusal import Refusal, unavailable

BackendMap = Mapping[tuple[RouteKind, str], Backend]

_HOST = re.compile(rb"([A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(:[0-9]{1,5})?\Z")


class NodeServices(Protocol):
    """The parts of a node that a request needs. They last as long as the process, across reloads."""

    runtime: Runtime
    trail: AuditTrail
    folds: FoldedRecords
    stopping: bool

    def exchange_began(self, exchange: Exchange) -> None: ...

    def exchange_ended(self, exchange: Exchange, summary: RequestSummary) -> None: ...


class Front(Protocol):
    """One protocol's part of a listener. It reads a request, asks backends, and sees that the Exchange ends.

    `node/gateways.py` gives each listener its fronts. A front that relays images must first set
    `exchange.auditor`.
    """

    def handles(self, request: Request) -> bool:
        """Whether the request is for this front, judged by its path alone."""

    def serve(self, context: "RequestContext") -> None:
        """Begin to answer. If `context.denial` is set, audit that refusal and raise it.

        Whatever this raises goes to `Exchange.fail`, and so becomes the reply.
        """


@dataclass(frozen=True)
class ListenerConfig:
    """One listener's settings and backends, as one loading of the configuration made them.

    A request keeps the one under which it arrived, so a reload never changes a request that has begun.
    """

    settings: Settings
    listener: Listener
    backends: BackendMap
    public_url: str  # empty if the listener has no address of its own to give
    party: Party  # this listener, as audit records name it
    pseudonym: str  # and as Via headers do
    tokens: TokenCheck | None
    tls: TlsContext
    seal: LinkSeal
    fronts: Sequence[Front]  # the first that handles a request serves it


class Caller(Struct, frozen=True, gc=False):
    """The identity of whoever sent a request, as the listener verified it. It holds no credential.

    An accepted asynchronous request is stored with its caller. So a field may be added with a default, here
    or in a value that this holds, but never renamed.
    """

    address: str
    peer: Peer | None = None  # the holder of the certificate
    user: User | None = None  # from a token that was checked


class CallerContext:
    """One request apart from its connection: who sent it, and the configuration that it runs under.

    That is enough to retrieve and to audit, so an asynchronous answer has one too, even after a restart.
    `fields` are the request's headers.
    """

    def __init__(
        self,
        node: NodeServices,
        config: ListenerConfig,
        request_id: str,
        caller: Caller,
        hops: tuple[str, ...],
        fields: Fields,
    ) -> None:
        self.node, self.config, self.request_id = node, config, request_id
        self.caller, self.hops, self.fields = caller, hops, fields
        peer, address = caller.peer, caller.address
        self.requester = Party(peer.subject, address, peer.fingerprint) if peer else Party(address, address)

    @property
    def user(self) -> User | None:
        return self.caller.user

    @user.setter
    def user(self, user: User | None) -> None:
        self.caller = replace(self.caller, user=user)

    def new_exchange(self, writer: ResponseWriter) -> Exchange:
        """A request has more than one only if its answer is posted later, on a connection of our own."""
        node = self.node
        exchange = Exchange(
            writer, self.request_id, self.config.listener.role, node.trail.now, node.exchange_ended
        )
        node.exchange_began(exchange)
        return exchange

    @property
    def via(self) -> tuple[str, ...]:
        """The Via entries for a request that this one causes: the hops so far, and then this listener."""
        return (*self.hops, self.config.pseudonym)

    @property
    def anonymous(self) -> bool:
        return self.caller.peer is None and self.user is None

    def alert(self, refusal: Refusal) -> None:
        """Record a Security Alert for a refused request. Raises SpoolFull."""
        trail, description = self.node.trail, f"a request was refused: {refusal.status} {refusal}"
        alert = SecurityAlert(
            "authorization", MINOR_FAILURE, description, self.requester, self.request_id, self.user
        )
        if self.anonymous:
            trail.alert_if_room(alert)
        else:
            trail.reserve().commit(alert)

    def access_facts(
        self, target: Target, transaction: str, backend: Backend | None, redirected: bool = False
    ) -> Access:
        """Who asked for what, for an audit record. With no backend, nothing was fetched from anyone."""
        config, resource = self.config, target.resource
        settings = config.settings
        initiating = config.listener.role == "initiating"
        if initiating:
            origin = settings.community
        else:
            origin = routing.first_community(self.hops)
            if not origin and self.caller.peer is not None:
                origin = access.community_of(self.caller.peer, settings)
        upstream = backend.party if backend else None
        return Access(
            request_id=self.request_id,
            requester=self.requester,
            gateway=config.party,
            community=target.community,
            location=target.location,
            study=resource.study,
            series=resource.series,
            instance=resource.instance,
            resource=resource.kind,
            requesting_community=origin,
            # With a folder, an initiating gateway is its own source.
            upstream=upstream or (config.party if backend and initiating else None),
            transaction=transaction,
            upstream_transaction=(backend and backend.transaction) or "RAD-107",
            transferred=not redirected,
            accessed=backend is not None and (initiating or target.community != settings.community),
            user=self.user,
        )

    def retrieve_auditor(self, facts: Access) -> RetrieveAuditor:
        """Make the auditor of a retrieval, which reserves room in the spool. Raises SpoolFull."""
        node = self.node
        return RetrieveAuditor(node.trail, facts, node.folds, self.config.settings.limits)


class RequestContext(CallerContext):
    """One incoming request, with who sent it, the configuration that it runs under, and its Exchange.

    A caller who fails the certificate or token check still reaches a front, with `denial` set, so that the
    refusal is audited with what was asked for and is worded in that front's protocol.
    """

    denial: Refusal | None = None  # it comes before any other refusal, so the caller learns nothing more

    def __init__(self, node: NodeServices, config: ListenerConfig, request: Request, request_id: str) -> None:
        fields = request.fields
        hops = routing.hops_so_far(fields[b"via"]) if b"via" in fields else ()
        super().__init__(node, config, request_id, Caller(request.remote.host, request.peer), hops, fields)
        self.request = request
        self.exchange = self.new_exchange(request)

    @property
    def public_url(self) -> str:
        """The base URL for links in the reply.

        With none configured, it is made from the caller's Host header, which is safe because only that caller
        sees the result.
        """
        listener = self.config.listener
        if routing.is_xds(self.request.uri, listener):
            url = self._listener_url()
            if listener.public_url is not None and not listener.public_url.path.endswith(listener.path):
                return url.removesuffix(listener.public_url.path) + listener.xds_path
            return url.removesuffix(listener.path) + listener.xds_path
        return self._listener_url()

    def _listener_url(self) -> str:
        if self.config.public_url:
            return self.config.public_url
        host, path = self.request.fields[b"host"][0], self.config.listener.path
        return f"https://{host.decode()}{path}" if _HOST.match(host) else path

    def check_version(self) -> None:
        if self.request.clientproto != b"HTTP/1.1":
            raise Refusal(505, "HTTP/1.1 is required, since HTTP/1.0 cannot show that a transfer broke")

    def check_loop_and_shutdown(self) -> None:
        routing.check_loop(self.hops, self.config.pseudonym, self.config.settings.limits.hops)
        if self.node.stopping:
            raise unavailable("the gateway is shutting down")
