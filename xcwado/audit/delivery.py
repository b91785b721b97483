"""One spool with a sender for each repository."""

from collections.abc import Callable
from functools import partial

from twisted.internet.defer import gatherResults

from xcwado.audit.sender import RepositoryLink, Sender
from xcwado.audit.spool import Spool
from xcwado.audit.syslog import TlsLink, UdpLink
from xcwado.config.settings import AuditRepository, Limits, Settings
from xcwado.net.connect import LinkError
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext, TlsContexts

DRAIN_SECONDS = 5


def new_link(
    runtime: Runtime, repository: AuditRepository, tls: TlsContext | None, limits: Limits
) -> RepositoryLink:
    url = repository.url
    if url.scheme == "https":
        from xcwado.audit.feed import FeedLink  # loads treq, which most nodes do without

        return FeedLink(runtime, url, tls, limits)
    if url.scheme == "udp":
        return UdpLink(runtime, url.address, limits)
    return TlsLink(runtime, url.address, tls, limits)


class Delivery:
    def __init__(
        self, runtime: Runtime, spool: Spool, tls_failed: Callable[[AuditRepository, LinkError], None]
    ) -> None:
        self.spool = spool
        self._senders: dict[tuple[AuditRepository, Limits], Sender] = {}
        self._runtime = runtime
        self._tls_failed = tls_failed

    @property
    def senders(self) -> list[Sender]:
        return list(self._senders.values())

    def configure(self, settings: Settings, contexts: TlsContexts) -> None:
        """Senders whose settings are unchanged run on: a new one would send its last round again."""
        limits = settings.limits
        wanted = [(repository, limits) for repository in settings.audit.repositories]
        for key in self._senders.keys() - wanted:
            self._senders.pop(key).stop()
        self.spool.serve(str(repository.url) for repository, _ in wanted)
        for repository, _ in wanted:
            if (repository, limits) not in self._senders:
                tls = contexts[repository.tls] if repository.tls else None
                self._senders[repository, limits] = Sender(
                    self._runtime,
                    self.spool,
                    str(repository.url),
                    partial(new_link, self._runtime, repository, tls, limits),
                    limits.reconnect_seconds,
                    partial(self._tls_failed, repository),
                )

    def _stop_senders(self) -> None:
        for sender in self.senders:
            sender.stop()

    async def close(self) -> None:
        """Deliver what can be delivered in a few seconds; the rest waits on disk for the next start."""
        give_up = self._runtime.clock.callLater(DRAIN_SECONDS, self._stop_senders)
        await gatherResults([sender.drain() for sender in self.senders])
        if give_up.active():
            give_up.cancel()
        await self.spool.close()
