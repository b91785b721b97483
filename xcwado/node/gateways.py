"""The gateway roles of one process, running on sockets that are already bound."""

import ipaddress
import socket
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from xcwado.audit.events import Party
from xcwado.audit.trail import AuditTrail
from xcwado.auth.tokens.check import TokenCheck
from xcwado.config.settings import Address, BaseUrl, Listener, Settings
from xcwado.dicomweb.sealing import LinkSeal
from xcwado.gateway.auditors.folding import FoldedRecords
from xcwado.gateway.context import Front, ListenerConfig
from xcwado.gateway.dicomweb import DicomwebFront
from xcwado.gateway.exchange import Exchange, RequestSummary
from xcwado.gateway.roles import ROLES, ImagingGateway
from xcwado.gateway.routing import pseudonym
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.server import Server, ServerSettings, bound_address
from xcwado.net.tls import TlsContexts
from xcwado.node.backends import BackendRegistry
from xcwado.xds.xcai.front import XcaiFront
from xcwado.xds.xcai.services import XcaiServices

if TYPE_CHECKING:
    from xcwado.xds.wia.domain import AffinityDomain


class Node:
    """The listeners of one process, with their backends. It is the NodeServices of their requests.

    It accepts connections from the moment that it is made. `observe` is called once for each request that
    ends. `worker` is the number of this worker, or 0 in the main process.
    """

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        sockets: Mapping[str, socket.socket],
        trail: AuditTrail,
        observe: Callable[[RequestSummary], None],
        worker: int,
    ) -> None:
        self.trail = trail
        self.folds = FoldedRecords(trail, runtime.clock)
        self.stopping = False
        self.settings = settings
        self.exchanges: set[Exchange] = set()
        self.runtime = runtime
        self.xcai = XcaiServices(self, settings, worker)
        self.backends = BackendRegistry(runtime, settings, contexts, self.xcai, trail.authentication_failed)
        self.addresses = {role: bound_address(sock) for role, sock in sockets.items()}
        self.servers: dict[str, Server] = {}
        self.xds: AffinityDomain | None = None
        self._configure_xds(contexts)
        self._observe = observe
        self._exchange_ended = Signal()
        self._roles: dict[str, ImagingGateway] = {}
        for listener in self._served():
            role = listener.role
            resource = self._roles[role] = ROLES[role](self, self._listener_config(listener, contexts))
            server_settings = self._server_settings(listener, contexts)
            self.servers[role] = Server(
                runtime, sockets[role], resource, server_settings, partial(self._handshake_failed, role)
            )
        self._configure_xcai()

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        """For every request from now on. Transfers in progress finish as they began."""
        self.settings = settings
        self.backends.configure(settings, contexts)
        self._configure_xds(contexts)
        for listener in self._served():
            self._roles[listener.role].config = self._listener_config(listener, contexts)
            server_settings = self._server_settings(listener, contexts)
            self.servers[listener.role].configure(server_settings)
        self._configure_xcai()

    def _configure_xcai(self) -> None:
        self.xcai.configure(self.settings, {role: resource.config for role, resource in self._roles.items()})

    def _configure_xds(self, contexts: TlsContexts) -> None:
        """With its settings unchanged, it keeps its connections."""
        settings, before = self.settings, self.xds
        served = any(listener.xds_path for listener in settings.listeners)
        if before is not None:
            if served and (before.client.xds, before.client.limits) == (settings.xds, settings.limits):
                return
            before.client.close()
        self.xds = None
        if served:
            from xcwado.xds.client.consumer import XdsClient  # which most nodes do without
            from xcwado.xds.wia.domain import AffinityDomain

            client = XdsClient(self.runtime, settings, contexts, self.trail.authentication_failed)
            self.xds = AffinityDomain(client, self.backends.manifest_store)
            self.xds.waiting = before.waiting if before else set()

    def _served(self) -> list[Listener]:
        return [listener for listener in self.settings.listeners if listener.role in self.addresses]

    def _server_settings(self, listener: Listener, contexts: TlsContexts) -> ServerSettings:
        tls, limits = contexts[listener.tls], self.settings.limits
        return ServerSettings(tls, limits, listener.proxy_protocol, listener.certificate_optional)

    def _token_check(self, listener: Listener, contexts: TlsContexts) -> TokenCheck | None:
        """One whose settings are unchanged keeps the keys that it has fetched."""
        before = self._roles[listener.role].config if listener.role in self._roles else None
        if before is not None and before.tokens is not None:
            if before.listener.tokens == listener.tokens:
                return before.tokens
            before.tokens.close()
        if listener.tokens is None:
            return None
        return TokenCheck(self.runtime, listener.tokens, contexts, self.settings.limits)

    def _listener_config(self, listener: Listener, contexts: TlsContexts) -> ListenerConfig:
        address = self.addresses[listener.role]
        url = listener.public_url or BaseUrl("https", address, listener.path)
        nameless = listener.public_url is None and ipaddress.ip_address(address.host).is_unspecified
        party = Party(str(url), socket.gethostname() if nameless else url.address.host)
        public_url = "" if nameless else str(url)
        name, tokens = pseudonym(listener, self.settings), self._token_check(listener, contexts)
        return ListenerConfig(
            self.settings,
            listener,
            self.backends.by_name,
            public_url,
            party,
            name,
            tokens,
            contexts[listener.tls],
            LinkSeal(listener.tls.key, name),
            self._fronts(listener),
        )

    def _fronts(self, listener: Listener) -> list[Front]:
        fronts: list[Front] = []
        if listener.xds_path:
            from xcwado.xds.wia.front import XdsFront  # which most nodes do without

            assert self.xds is not None
            fronts.append(XdsFront(listener, self.xds))
        if listener.soap_path:
            fronts.append(XcaiFront(listener.soap_path, self.xcai))
        return [*fronts, DicomwebFront()]

    def _handshake_failed(self, role: str, remote: Address, why: str) -> None:
        description = f"{role}: TLS with the caller at {remote.host} failed: {why}"
        self.trail.authentication_failed(Party(str(remote), remote.host), description)

    def exchange_began(self, exchange: Exchange) -> None:
        self.exchanges.add(exchange)

    def exchange_ended(self, exchange: Exchange, summary: RequestSummary) -> None:
        self.exchanges.discard(exchange)
        self._observe(summary)
        self._exchange_ended.fire()

    async def stop(self, grace_seconds: float) -> None:
        """Stop accepting, let transfers finish for a while, and then break those that have not."""
        self.stopping = True
        for server in self.servers.values():
            server.stop_accepting()
        clock = self.runtime.clock
        deadline = clock.seconds() + grace_seconds
        while self.exchanges and clock.seconds() < deadline:
            await self._exchange_ended.wait_at_most(deadline - clock.seconds(), clock)
            await self.runtime.next_turn()  # the exchange that woke us is still ending
        self.abort()
        self.backends.close()
        if self.xds is not None:
            self.xds.client.close()
        for resource in self._roles.values():
            if resource.config.tokens is not None:
                resource.config.tokens.close()

    def abort(self) -> None:
        """Break every transfer, and write every record that is still open."""
        self.xcai.close()  # first, so that no attempt to answer counts as failed
        for work in list(self.xds.waiting) if self.xds else ():
            work.cancel()
        for server in self.servers.values():
            server.abort()
        for exchange in list(self.exchanges):
            exchange.stopProducing()
        self.folds.close()
