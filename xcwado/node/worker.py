"""A worker process: `python -m xcwado.node.worker`, started only by the supervisor.

It gets its settings, keys included, from the supervisor and never from the files. So it needs no privileges,
and a replacement runs what is in force, not what an operator has half edited.
"""

import signal
import socket
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.protocol import connectionDone
from twisted.internet.stdio import StandardIO
from twisted.logger import LogEvent, Logger, LogLevel, eventAsText, globalLogBeginner
from twisted.python.failure import Failure

from xcwado.audit.trail import open_partition
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.tls import contexts_for
from xcwado.node import memory, messages
from xcwado.node.messages import Configure, Configured, LogLine, Message, Start, Status, Stop
from xcwado.node.process import NodeProcess
from xcwado.refusal import StartError

_STATUS_SECONDS = 1

log = Logger("xcwado")


class _Worker(messages.MessageReceiver):
    """The worker's end of the pipes. It runs a `NodeProcess` as the supervisor's messages direct."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(self._message_received)
        self._runtime = runtime
        self._process: NodeProcess | None = None
        self._stopping = False
        self._configuring = DeferredLock()
        self._timer: Deadline[None] = Deadline(runtime.clock, lambda _: self._send_status())

    def _send(self, message: Message) -> None:
        pipe: Any = self.transport
        pipe.write(messages.frame(message))

    def observe_log(self, event: LogEvent) -> None:
        """Forward a log event to the supervisor. Any thread may call it."""
        if event["log_level"] is not LogLevel.debug:
            text = eventAsText(event, includeTimestamp=False, includeSystem=False)
            self._runtime.reactor.callFromThread(self._send, LogLine(event["log_level"].name, text))

    def _message_received(self, message: Message) -> None:
        match message:
            case Start():
                self._start(message)
            case Configure():
                self._configuring.run(self._configure, message)
            case Stop():
                self._stop(message.grace_seconds)

    def _start(self, start: Start) -> None:
        if self._stopping:  # SIGTERM came first
            return
        settings = start.settings
        sockets = {role: socket.socket(fileno=number) for role, number in start.sockets.items()}
        try:
            contexts = contexts_for(settings)
            partition = open_partition(settings.audit.spool, start.partition)
        except StartError as error:
            log.error("{why}", why=str(error))
            self._stop(0)
            return
        self._process = NodeProcess(
            self._runtime, settings, contexts, partition, sockets, start.standard_output, start.number
        )
        self._send_status()

    async def _configure(self, message: Configure) -> None:
        try:
            threads = self._runtime.threads_for(message.settings.file, "reloads", 1)
            contexts = await threads.run(partial(contexts_for, message.settings))
            if self._process is not None and not self._stopping:
                self._process.configure(message.settings, contexts)
        except Exception:  # noqa: BLE001 - to run on would be to go on trusting what the operator removed
            log.failure("the new settings could not be applied")
            self._stop(0)
        self._send(Configured())

    def _send_status(self) -> None:
        if self._process is not None:
            self._timer.set(_STATUS_SECONDS, None)
            self._send(Status(self._process.take_counts(), self._process.state()))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        # The supervisor has gone. Its successor needs the ports and this spool partition.
        self._stop(0)

    def _stop(self, grace_seconds: float) -> None:
        if not self._stopping:
            self._stopping = True
            Deferred.fromCoroutine(self._shut_down(grace_seconds))
        elif self._process is not None and not grace_seconds:
            self._process.node.abort()

    async def _shut_down(self, grace_seconds: float) -> None:
        try:
            if self._process is not None:
                await self._process.node.stop(grace_seconds)
                self._send_status()
                await self._process.close()
        finally:
            await self._runtime.sleep(0.05)  # for the last messages to go
            self._runtime.reactor.stop()

    def terminated(self) -> None:
        """Handle SIGTERM, by stopping with the configured grace period."""
        self._stop(self._process.node.settings.limits.shutdown_seconds if self._process else 0)


def main() -> None:
    from twisted.internet import reactor

    memory.share_one_heap()
    runtime = Runtime.of(reactor)
    worker = _Worker(runtime)
    StandardIO(worker, messages.TO_WORKER, messages.FROM_WORKER, reactor)  # type: ignore[call-arg]
    globalLogBeginner.beginLoggingTo([worker.observe_log], redirectStandardIO=False)  # type: ignore[list-item]
    # A terminal sends these to the whole process group; only the supervisor acts on them.
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: runtime.reactor.callFromThread(worker.terminated))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, messages.HELD_SIGNALS)
    runtime.reactor.run(installSignalHandlers=False)


if __name__ == "__main__":
    main()
