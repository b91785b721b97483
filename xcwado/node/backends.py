"""The live backend for each configured community and source."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from xcwado.audit.events import Party
from xcwado.backends.base import Backend
from xcwado.backends.budget import DecodingBudget
from xcwado.backends.folder.backend import FolderBackend
from xcwado.backends.http import HttpUpstream
from xcwado.backends.limiter import TransferLimiter, TransferQueue
from xcwado.backends.patients.cache import PatientCache
from xcwado.backends.published.backend import ManifestFilter
from xcwado.backends.wado import WadoBackend
from xcwado.config.settings import Address, BaseUrl, Folder, Settings, Tls, Upstream
from xcwado.gateway.routing import RouteKind
from xcwado.manifests.folder import ManifestFolder
from xcwado.manifests.store import ManifestStore
from xcwado.net.client import ConnectionPool
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts
from xcwado.xds.xcai.backend import SoapBackend
from xcwado.xds.xcai.services import XcaiServices
from xcwado.xds.xcai.staging import StagingFile

if TYPE_CHECKING:
    from xcwado.auth.oauth import ClientCredentials

_PoolKey = tuple[Address, Tls | None]


class BackendRegistry:
    """The maker and keeper of a node's backends, and of what they share, such as connection pools.

    `_build` chooses the class for each source and community. Each configuration has a `by_name` of its own
    that never changes, so a request goes to the addresses under which it was routed and audited, whatever is
    reloaded meanwhile.
    """

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        xcai: XcaiServices,
        tls_failed: Callable[[Party, str], None],
    ) -> None:
        self.by_name: Mapping[tuple[RouteKind, str], TransferLimiter] = {}
        self._xcai = xcai
        self.budget = DecodingBudget(settings.limits.decoding_bytes)
        self.manifest_store = ManifestStore(runtime, settings.manifest_store, settings.limits)
        self._runtime = runtime
        self._tls_failed = tls_failed
        self._patients = PatientCache(runtime.clock.seconds)
        self._limits = settings.limits
        self._places: dict[tuple[RouteKind, str], Upstream | Folder] = {}
        self._pools: dict[_PoolKey, ConnectionPool] = {}
        self.configure(settings, contexts)

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        """What is unchanged keeps its connections and its index, and every name keeps its queue."""
        limits, self._settings, self._contexts = settings.limits, settings, contexts
        self.budget.size = limits.decoding_bytes
        self.manifest_store.configure(limits)
        if limits != self._limits:
            self._close_pools()
            self._limits, self._pools, self._places = limits, {}, {}
        places: dict[tuple[RouteKind, str], Upstream | Folder] = {
            **{("community", name): place for name, place in settings.communities.items()},
            **{("source", name): place for name, place in settings.sources.items()},
        }
        wanted = {
            _pool_key(place, base)
            for place in places.values()
            if isinstance(place, Upstream)
            for base in (place.url, *place.aliases)
        }
        for key in self._pools.keys() - wanted:
            self._pools.pop(key).close()
        for address, tls in wanted - self._pools.keys():
            self._pools[address, tls] = ConnectionPool(
                self._runtime, address, contexts[tls] if tls else None, limits
            )
        before = self.by_name
        kept = {name: before[name] for name, place in places.items() if place == self._places.get(name)}
        for name in before.keys() - kept.keys():
            before[name].close()
        by_name = {}
        for name, place in places.items():
            queue = before[name].queue if name in before else TransferQueue(self._runtime.clock, limits)
            by_name[name] = kept.get(name) or TransferLimiter(self._build(name[0], place, settings), queue)
        self.by_name, self._places = by_name, places
        for backend in by_name.values():
            backend.queue.configure(limits)

    def _build(self, kind: RouteKind, place: Upstream | Folder, settings: Settings) -> Backend:
        backend: Backend
        if isinstance(place, Folder):
            backend = FolderBackend(
                self._runtime, place.path, settings.index_file(place), self._limits, self.budget
            )
        else:
            backend = self._upstream(kind, place)
        if place.published is None:
            return backend
        listings = self._manifest_folder(place.published).listings
        return ManifestFilter(
            backend,
            listings,
            self._runtime,
            self._limits,
            selects=isinstance(place, Folder),
            ae_titles=place.ae_titles,
        )

    def _manifest_folder(self, folder: Path) -> ManifestFolder:
        return ManifestFolder(self._runtime, folder, self.manifest_store, self._limits)

    def _upstream(self, kind: RouteKind, place: Upstream) -> Backend:
        http = HttpUpstream(
            self._runtime,
            place,
            is_gateway=kind == "community",
            pools={base: self._pools[_pool_key(place, base)] for base in (place.url, *place.aliases)},
            limits=self._limits,
            tls_failed=self._tls_failed,
            credentials=self._credentials(place),
        )
        if not place.soap:
            return WadoBackend(http, self._patients)
        manifests = self._manifest_folder(place.manifests) if place.manifests else None
        return SoapBackend(http, self._xcai.async_calls, self._open_staging_file, self.budget, manifests)

    def _open_staging_file(self, drained: Callable[[], None]) -> StagingFile:
        return self._xcai.staging.open(self._settings, drained)

    def _credentials(self, place: Upstream) -> "ClientCredentials | None":
        if place.oauth is None:
            return None
        from xcwado.auth.oauth import ClientCredentials  # loads treq, which most nodes do without

        return ClientCredentials(self._runtime, place.oauth, self._contexts, self._limits, self._tls_failed)

    def close(self) -> None:
        for backend in self.by_name.values():
            backend.close()
        self._close_pools()
        self.manifest_store.close()

    def _close_pools(self) -> None:
        """Transfers in progress go on; their connections are not used again."""
        for pool in self._pools.values():
            pool.close()


def _pool_key(upstream: Upstream, base: BaseUrl) -> _PoolKey:
    if base.scheme == "http":
        return base.address, None
    assert upstream.tls is not None
    return base.address, upstream.tls
