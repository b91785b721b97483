"""The twistd service: its options, and the main process of a node."""

import contextlib
import resource
import signal
import socket
import sys
from functools import partial
from pathlib import Path
from typing import Any

from twisted.application.service import Service
from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred, DeferredLock, gatherResults
from twisted.internet.error import ReactorNotRunning
from twisted.logger import Logger
from twisted.python import usage

from xcwado.audit.events import MINOR_FAILURE, SUCCESS, ActivityEvent, SecurityAlert
from xcwado.audit.orphans import OrphanCollector
from xcwado.audit.partition import MAIN_PARTITION
from xcwado.audit.trail import open_partition
from xcwado.config.errors import ConfigError
from xcwado.config.load import examine
from xcwado.config.settings import Address, Settings
from xcwado.net.runtime import Runtime
from xcwado.net.server import Server, ServerSettings, bind, bound_address
from xcwado.node import memory
from xcwado.node.account import account_name, acting_as
from xcwado.node.monitoring import time_sync
from xcwado.node.monitoring.measures import ProcessCounts
from xcwado.node.monitoring.metrics import AdminResource, NodeOverview
from xcwado.node.process import NodeProcess
from xcwado.node.reload import LoadedConfig, ReloadRejected, changes, check_log, prepare_reload
from xcwado.node.supervisor import Supervisor, worker_partitions
from xcwado.node.timed_disk import TimedDisk
from xcwado.refusal import StartError, place_of
from xcwado.text import printable

_RELOAD_SECONDS = 60
_RELOAD_THREADS = 4  # so that a file which hangs can be replaced

log = Logger("xcwado")


class Options(usage.Options):
    """The command line options of `twistd xcwado`."""

    synopsis = "--config FILE"
    longdesc = "Runs the Initiating and the Responding Imaging Gateway that FILE describes."
    optParameters = [["config", "c", None, "The configuration file."]]

    def postOptions(self) -> None:
        if self["config"] is None:
            sys.exit("xcwado: name the configuration file: twistd xcwado --config FILE")


def makeService(options: Options) -> Service:
    """Build the service, or exit with a message.

    All that can fail is done here, while twistd still has its privileges and its terminal.
    """
    from twisted.internet import reactor

    twistd: Any = options.parent or {}
    logs_elsewhere = twistd.get("syslog") or twistd.get("logger") or twistd.get("logfile") not in (None, "-")
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    memory.share_one_heap()
    disk = TimedDisk()
    try:
        return GatewayService(
            Runtime.of(reactor),
            examine(Path(options["config"]), disk).require(),
            account=(twistd.get("uid"), twistd.get("gid")),
            standard_output=bool(twistd.get("nodaemon")) and not logs_elsewhere,
            handle_signals=True,
            disk=disk,
        )
    except (ConfigError, StartError) as error:
        sys.exit(f"xcwado: {printable(str(error))}")


class GatewayService(Service):
    """The main process of a node: it owns the ports, reloads the configuration and serves the admin pages.

    With one worker it also serves requests. With more, a `Supervisor` runs them as child processes.
    """

    process: NodeProcess

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        *,
        account: tuple[int | None, int | None] = (None, None),
        standard_output: bool = False,
        handle_signals: bool = False,
        disk: TimedDisk | None = None,
    ) -> None:
        """Bind the ports and lock the spool, or raise StartError. Nothing runs until `startService`.

        `account` is the uid and gid that twistd will change to. `standard_output` says that twistd's own log
        goes there. `disk` is the one from which the settings were read.
        """
        if not settings.listeners:
            raise StartError(f"{settings.file}: there is no initiating, responding or dicomweb section")
        self._runtime = Runtime(runtime.reactor, runtime.clock)  # a copy, with thread pools of its own
        disk = disk or TimedDisk()
        self._standard_output = standard_output
        self._handle_signals = handle_signals
        self._current = LoadedConfig.of(settings)
        self._counts = ProcessCounts()
        self._reloading = DeferredLock()
        self._preparing: Deferred[LoadedConfig] | None = None
        self._reload_failed = False
        self._admin: Server | None = None
        addresses: dict[str, Address] = {listener.role: listener.listen for listener in settings.listeners}
        addresses |= {"admin": settings.admin} if settings.admin else {}
        self._sockets: dict[str, socket.socket] = {}
        with contextlib.ExitStack() as undo:
            for name, address in addresses.items():
                self._sockets[name] = undo.enter_context(bind(address, f"{name}.listen"))
            with acting_as(*account):
                check_log(settings, disk)
                self._partition = open_partition(settings.audit.spool, MAIN_PARTITION)
            undo.pop_all()
        self._current = self._current.with_disk_findings(disk)
        self.addresses = {name: bound_address(sock) for name, sock in self._sockets.items()}

    @property
    def settings(self) -> Settings:
        return self._current.settings

    def startService(self) -> None:
        Service.startService(self)
        runtime, settings, sockets = self._runtime, self.settings, dict(self._sockets)
        if admin := sockets.pop("admin", None):
            self._admin = Server(
                runtime,
                admin,
                AdminResource(self.overview),
                ServerSettings(None, settings.limits),
                lambda *_: None,
            )
        own_sockets = sockets if settings.workers == 1 else {}
        self.process = NodeProcess(
            runtime, settings, self._current.contexts, self._partition, own_sockets, self._standard_output
        )
        self.process.trail.record(ActivityEvent("start", account_name()))
        self._supervisor = Supervisor(runtime, settings, sockets, self._standard_output, self._counts)
        self._orphan_collector = OrphanCollector(
            runtime,
            self.process.trail.spool,
            {MAIN_PARTITION, *worker_partitions(settings)},
            lambda: [str(repository.url) for repository in self.settings.audit.repositories],
        )
        self._time_sync = time_sync.TimeSyncMonitor(runtime.clock)
        self._on_signal(signal.SIGHUP, self.reload)
        # This replaces the reactor's own handler, under which twistd would die of SIGTERM and not exit 0.
        runtime.reactor.callWhenRunning(self._on_signal, signal.SIGTERM, self._terminate)
        self._log_findings()
        # Once the reactor runs it has its own signal handlers, so whoever waits for this line may signal.
        for name, address in self.addresses.items():
            runtime.reactor.callWhenRunning(
                log.info, "{name}: listening on {address}", name=name, address=address
            )

    def _on_signal(self, number: int, action: Any) -> None:
        if self._handle_signals:
            signal.signal(number, lambda *_: self._runtime.reactor.callFromThread(action))

    def _terminate(self) -> None:
        with contextlib.suppress(ReactorNotRunning):
            self._runtime.reactor.stop()

    def _log_findings(self) -> None:
        for finding in self._current.findings:
            log.warn("{finding}", finding=str(finding))

    def overview(self) -> NodeOverview:
        """Gather the state of every process, for /readyz and /metrics."""
        self._counts.add(self.process.take_counts())
        workers = self._supervisor.states
        return NodeOverview(
            now=self._runtime.clock.seconds(),
            settings=self.settings,
            expiries=self._current.expiries,
            counts=self._counts,
            states=[self.process.state(), *workers],
            serving=1 if self.settings.workers == 1 else len(workers),
            restarts=self._supervisor.restarts,
            stopping=not self.running,
            reload_failed=self._reload_failed,
            clock_synchronised=time_sync.is_synchronised(),
        )

    def reload(self) -> Deferred[None]:
        """Read the configuration file again and apply it, or log why not. Reloads run one at a time."""
        return self._reloading.run(self._reload)

    async def _reload(self) -> None:
        if not self.running:
            return
        before = self.settings
        try:
            self._current = await self._prepare(before)
        except CancelledError:  # the service is stopping
            return
        except ReloadRejected as rejected:
            self._reload_failed = True
            for reason in rejected.args:
                log.error("{reason}", reason=printable(reason))
            self._report_reload(
                MINOR_FAILURE, f"reload refused, and the old settings stay: {rejected.args[0]}"
            )
            return
        self._reload_failed = False
        self.process.configure(self.settings, self._current.contexts)
        await self._supervisor.configure(self.settings)
        self._log_findings()
        self._report_reload(
            SUCCESS, f"reloaded: {', '.join(changes(before, self.settings)) or 'nothing changed'}"
        )

    async def _prepare(self, before: Settings) -> LoadedConfig:
        """Load the file in a thread. Any failure but a cancellation raises ReloadRejected."""
        threads = self._runtime.threads_for(before.file, "reloads", _RELOAD_THREADS)
        self._preparing = threads.run(partial(prepare_reload, before))
        # On the real clock, since a fake one does not move the thread that is being timed.
        self._preparing.addTimeout(_RELOAD_SECONDS, self._runtime.reactor)
        try:
            return await self._preparing
        except (ReloadRejected, CancelledError):
            raise
        except defer.TimeoutError:
            raise ReloadRejected(f"its files could not be read within {_RELOAD_SECONDS} s") from None
        except Exception as error:  # noqa: BLE001 - the old settings stay, and the operator must hear of it
            raise ReloadRejected(f"reading it failed with {place_of(error)}") from None
        finally:
            self._preparing = None

    def _report_reload(self, outcome: int, description: str) -> None:
        self.process.trail.record(SecurityAlert("configuration", outcome, description))
        (log.error if outcome else log.info)("{description}", description=printable(description))

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        for number in (signal.SIGTERM, signal.SIGINT):
            self._on_signal(number, self._abort_transfers)
        return Deferred.fromCoroutine(self._stop())

    def _abort_transfers(self) -> None:
        """Handle a second signal to stop, by ending the grace period."""
        self.process.node.abort()
        self._supervisor.abort()

    async def _stop(self) -> None:
        grace = self.settings.limits.shutdown_seconds
        log.info("stopping; transfers in progress have {grace:g} s to finish", grace=grace)
        self._time_sync.close()
        if self._preparing is not None:
            self._preparing.cancel()
        stops = (self.process.node.stop(grace), self._supervisor.stop(grace))
        await gatherResults([*map(Deferred.fromCoroutine, stops), self._orphan_collector.stop()])
        await self._reloading.run(self.process.close, ActivityEvent("stop", account_name()))
        if self._admin is not None:
            self._admin.stop_accepting()
            self._admin.abort()
