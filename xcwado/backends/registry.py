"""The live backend for each configured community and source."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

from xcwado.audit.events import Party
from xcwado.backends.admission import Admission
from xcwado.backends.base import Backend
from xcwado.backends.folder.backend import FolderBackend
from xcwado.backends.wado import WadoBackend
from xcwado.config.settings import Address, BaseUrl, Folder, Settings, Tls, Upstream
from xcwado.net.client import Pool
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContexts

Kind = Literal["community", "source"]


class Backends:
    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        contexts: TlsContexts,
        tls_failed: Callable[[Party, str], None],
    ) -> None:
        self._runtime = runtime
        self._limits = settings.limits
        self._contexts = contexts
        self._tls_failed = tls_failed
        self._pools: dict[tuple[Address, Tls | None], Pool] = {}
        configured: dict[Kind, Mapping[str, Upstream | Folder]] = {
            "community": settings.communities,
            "source": settings.sources,
        }
        self.by_name = {
            (kind, name): Admission(self._build(kind, place), runtime.clock, settings.limits)
            for kind, places in configured.items()
            for name, place in places.items()
        }

    def _build(self, kind: Kind, place: Upstream | Folder) -> Backend:
        if isinstance(place, Folder):
            return FolderBackend(self._runtime, place.path, self._limits)
        return WadoBackend(
            self._runtime,
            place,
            is_gateway=kind == "community",
            pools=partial(self._pool, place),
            limits=self._limits,
            tls_failed=self._tls_failed,
        )

    def _pool(self, upstream: Upstream, base: BaseUrl) -> Pool:
        tls = upstream.tls if base.scheme == "https" else None
        assert tls is not None or base.scheme == "http"
        key = base.address, tls
        if key not in self._pools:
            context = self._contexts[tls] if tls else None
            self._pools[key] = Pool(self._runtime, base.address, context, self._limits)
        return self._pools[key]

    def close(self) -> None:
        """Transfers in progress go on; their connections are not used again."""
        for pool in self._pools.values():
            pool.close()
