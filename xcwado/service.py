"""The twistd plugin: its options, and the wiring of a node."""

import contextlib
import os
import pwd
import resource
import socket
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.python import usage

from xcwado.audit.events import Activity
from xcwado.audit.trail import Trail, open_lane
from xcwado.config.errors import ConfigError
from xcwado.config.load import load
from xcwado.config.review import review
from xcwado.config.settings import Settings
from xcwado.gateway.exchange import Report
from xcwado.gateway.node import Node
from xcwado.net.listener import bind
from xcwado.net.runtime import Runtime
from xcwado.net.tls import contexts_for
from xcwado.refusal import StartError
from xcwado.text import printable

log = Logger("xcwado")


class Options(usage.Options):
    synopsis = "--config FILE"
    longdesc = "Runs the Initiating and the Responding Imaging Gateway that FILE describes."
    optParameters = [["config", "c", None, "The configuration file."]]

    def postOptions(self) -> None:
        if self["config"] is None:
            sys.exit("xcwado: name the configuration file: twistd xcwado --config FILE")


def makeService(options: Options) -> Service:
    """All that can fail is done here, while twistd still has its privileges and its terminal."""
    from twisted.internet import reactor

    twistd = options.parent or {}
    try:
        settings = load(Path(options["config"]))
        if not settings.listeners:
            raise StartError(f"{settings.file}: there is neither an initiating nor a responding section")
        _allow_many_connections()
        return GatewayService(Runtime(reactor, reactor), settings, twistd.get("uid"), twistd.get("gid"))  # type: ignore[arg-type]
    except (ConfigError, StartError) as error:
        sys.exit(f"xcwado: {printable(str(error))}")


def _allow_many_connections() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


@contextlib.contextmanager
def _acting_as(uid: int | None, gid: int | None) -> Iterator[None]:
    """Borrow the identity that twistd will switch to, so that the spool belongs to it."""
    if uid is None or os.geteuid() != 0:
        yield
        return
    groups, own_gid = os.getgroups(), os.getegid()
    account = pwd.getpwuid(uid)
    gid = account.pw_gid if gid is None else gid
    os.initgroups(account.pw_name, gid)
    os.setegid(gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(own_gid)
        os.setgroups(groups)


def _account() -> str:
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return str(os.geteuid())


class GatewayService(Service):
    node: Node
    trail: Trail

    def __init__(self, runtime: Runtime, settings: Settings, uid: int | None = None, gid: int | None = None):
        """Takes the ports and the spool, or raises StartError. Nothing runs until `startService`."""
        self.settings = settings
        self._runtime = runtime
        self._contexts = contexts_for(settings)
        self._sockets: dict[str, socket.socket] = {}
        with contextlib.ExitStack() as undo:
            for listener in settings.listeners:
                self._sockets[listener.role] = undo.enter_context(
                    bind(listener.listen, f"{listener.role}.listen")
                )
            with _acting_as(uid, gid):
                self._lane = open_lane(settings.audit.spool, "main")
            undo.pop_all()

    def startService(self) -> None:
        Service.startService(self)
        settings = self.settings
        for finding in review(settings, datetime.now(UTC)):
            log.warn("{key}: {message}", key=finding.key, message=finding.message)
        self.trail = Trail(self._runtime, self._lane, settings, self._contexts)
        self.trail.record(Activity("start", _account()))
        self.node = Node(self._runtime, settings, self._contexts, self._sockets, self.trail, _log_request)
        for role, address in self.node.addresses.items():
            log.info("{role}: listening on {address}", role=role, address=address)

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        await self.node.stop(self.settings.limits.shutdown_seconds)
        await self.trail.close(Activity("stop", _account()))


def _log_request(report: Report) -> None:
    line = (
        f"request id={report.request_id} listener={report.role} peer={report.peer} route={report.route} "
        f"status={report.status} outcome={report.outcome} bytes={report.sent} {report.cause}"
    )
    log.info("{line}", line=printable(line.rstrip()))
