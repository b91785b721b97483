"""At-least-once delivery of a spool's records to each audit repository.

Records go out in rounds. A round sends for some seconds over one link, and then has the link confirm them;
only then does the repository's cursor move. A round that fails is sent again whole, so a repository may get
duplicates.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from twisted.internet.defer import CancelledError, Deferred, gatherResults
from twisted.logger import Logger

from xcwado.audit.events import Record
from xcwado.audit.spool import Spool
from xcwado.audit.syslog import TlsLink, UdpLink
from xcwado.config.settings import AuditRepository, Limits, Settings
from xcwado.net.errors import LinkError
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.tls import TlsContext, TlsContexts

ROUND_SECONDS = 10
DRAIN_SECONDS = 5
_BATCH_SECONDS = 0.05
_MAX_RETRY_AFTER_SECONDS = 300
_BATCH_BYTES = 128 * 1024
_MAX_BATCH_BYTES = 2 * 1024 * 1024

log = Logger("xcwado")


class RepositoryLink(Protocol):
    """A connection to a repository, for one round. Each coroutine may raise LinkError or OSError."""

    async def open(self) -> None: ...

    async def send(self, records: list[Record]) -> None: ...

    async def confirm(self) -> None:
        """Return only if the repository has all that was sent."""

    def close(self) -> None: ...


class Sender:
    """The task that delivers one spool to one repository, from its creation until `drain` or `stop`.

    No failure ends it: it tries again after a wait that doubles up to `max_wait` seconds. `tls_failed` is
    called once for each outage in which a handshake fails.
    """

    def __init__(
        self,
        runtime: Runtime,
        spool: Spool,
        url: str,
        new_link: Callable[[], RepositoryLink],
        max_wait: float,
        tls_failed: Callable[[LinkError], None],
    ) -> None:
        self.url = url
        self.problem = ""  # why the last round failed
        self.oldest: float | None = None  # the time of the first record that is not confirmed
        self._runtime = runtime
        self._spool = spool
        self._new_link = new_link
        self._max_wait = max_wait
        self._tls_failed = tls_failed
        self._draining = self._alerted = False
        self._retry_after = 0.0  # the repository's, from the last failure
        self._hurry = Signal()
        self._appended = spool.appended
        self._task = Deferred.fromCoroutine(self._run())

    def drain(self) -> Deferred[None]:
        """Make one last attempt to deliver everything. Cancel the result to give up."""
        self._draining = True
        self._hurry.fire()
        self._spool.changed.fire()
        return self._task

    def stop(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        wait = 0.0
        try:
            while True:
                if self._spool.cursor(self.url) >= self._spool.partition.end:
                    if self._draining:
                        return
                    await self._spool.changed.wait()
                    await self._pause(_BATCH_SECONDS)
                    continue
                last_attempt = self._draining
                if await self._attempt():
                    wait = 0
                elif last_attempt:
                    return
                else:
                    wait = min(wait * 2 or 0.25, self._max_wait)
                    await self._pause(max(wait, self._retry_after))
        except CancelledError:
            return

    async def _pause(self, seconds: float) -> None:
        if not self._draining:
            await self._hurry.wait_at_most(seconds, self._runtime.clock)

    async def _attempt(self) -> bool:
        try:
            await self._round()
        except LinkError as error:
            self._failed(error)
        except CancelledError:
            raise
        except OSError as error:
            self._failed(LinkError("tcp", error.strerror or str(error)))
        except Exception as error:  # noqa: BLE001 - delivery must outlive any fault of its own, and show it
            self._failed(LinkError.raised(error))
        else:
            return True
        return False

    def _failed(self, error: LinkError) -> None:
        self._retry_after = min(error.wait_seconds, _MAX_RETRY_AFTER_SECONDS)
        before, self.problem = self.problem, str(error)
        if self.problem != before:
            log.warn(
                "audit repository {url}: {why}; records wait in the spool", url=self.url, why=self.problem
            )
        # Once for each outage, not each attempt, or the failure to deliver would feed the spool.
        if error.stage == "tls" and not self._alerted:
            self._alerted = True
            with log.failuresHandled("audit repository {url}: its alert was not recorded", url=self.url):
                self._tls_failed(error)

    async def _round(self) -> None:
        spool, clock = self._spool, self._runtime.clock
        position = spool.cursor(self.url)
        records: list[Record] = []
        while not records and position < spool.partition.end:
            spool.confirm(self.url, position)
            records, position = await spool.read(position, self._batch_bytes())
        if not records:
            spool.confirm(self.url, position)
            return
        self.oldest = records[0].time
        link = self._new_link()
        try:
            await link.open()
            # After a failure, confirm early: a link that never lasts a whole round must still advance.
            ends = clock.seconds() + (1 if self.problem else ROUND_SECONDS)
            began_at = spool.appended
            while True:
                await link.send(records)
                if clock.seconds() >= ends or spool.appended - began_at > spool.max_bytes // 4:
                    break
                if position >= spool.partition.end:
                    if self._draining or self.problem or spool.obstacle:
                        break
                    # Wake once a second even with nothing new, so that `send` notices a link that has died.
                    await spool.changed.wait_at_most(1, clock)
                    await self._pause(_BATCH_SECONDS)
                elif spool.partition.end.offset - position.offset < _BATCH_BYTES and (
                    position.segment == spool.partition.current
                ):
                    await self._pause(_BATCH_SECONDS)
                records, position = await spool.read(position, self._batch_bytes())
            await link.confirm()
        finally:
            link.close()
        spool.confirm(self.url, position)
        self.oldest = None
        if self.problem:
            log.info("audit repository {url}: delivering again", url=self.url)
            self.problem, self._alerted = "", False

    def _batch_bytes(self) -> int:
        """How much to read next: more than was written meanwhile, so that writers cannot outrun delivery."""
        written, self._appended = self._spool.appended - self._appended, self._spool.appended
        return min(max(_BATCH_BYTES, 2 * written), _MAX_BATCH_BYTES)


def new_link(
    runtime: Runtime, repository: AuditRepository, tls: TlsContext | None, limits: Limits
) -> RepositoryLink:
    """Return an unopened link of the kind that the repository's URL names."""
    url = repository.url
    if url.scheme == "https":
        from xcwado.audit.feed import FeedLink  # loads treq, which most nodes do without

        return FeedLink(runtime, url, tls, limits)
    if url.scheme == "udp":
        return UdpLink(runtime, url.address, limits)
    return TlsLink(runtime, url.address, tls, limits)


class Delivery:
    """The senders of one spool, one for each configured repository. `close` closes the spool too."""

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
        """Start and stop senders. Unchanged ones run on, since a new one would repeat the last round."""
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
