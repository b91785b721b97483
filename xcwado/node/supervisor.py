"""The main process's control of its workers."""

import contextlib
import os
import signal
import socket
import sys
from collections.abc import Mapping
from typing import Any

from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.logger import Logger, LogLevel
from twisted.python.failure import Failure

from xcwado.config.settings import Settings
from xcwado.net.runtime import Deadline, Runtime, Signal
from xcwado.node import messages
from xcwado.node.messages import Configure, Configured, LogLine, Message, Start, Status, Stop
from xcwado.node.monitoring.measures import ProcessCounts, ProcessState
from xcwado.text import printable

_STEADY_SECONDS = 10  # a worker that lived this long is replaced at once
_MAX_DELAY_SECONDS = 10
_SILENT_SECONDS = 30  # a worker reports every second, so after this it is hung
_CLOSING_SECONDS = 15  # for a worker to deliver and flush its records, after its transfers

log = Logger("xcwado")


def worker_partitions(settings: Settings) -> list[str]:
    """Name the spool partition of each worker. There are none if the main process serves by itself."""
    return [f"worker-{number}" for number in range(1, settings.workers + 1)] if settings.workers > 1 else []


class Supervisor:
    """The manager of a node's worker processes, which it starts on creation. With `workers: 1` it has none.

    Each worker inherits the listening `sockets`. One that dies or stops reporting is replaced, with a growing
    delay if it keeps dying. The workers' counts are added to `counts`, and their log lines go to this
    process's log.
    """

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        sockets: Mapping[str, socket.socket],
        standard_output: bool,
        counts: ProcessCounts,
    ) -> None:
        self.runtime = runtime
        self.settings = settings
        self.sockets = sockets
        self.standard_output = standard_output
        self.counts = counts
        self.restarts = 0
        self.stopping = False
        self.changed = Signal()
        self._workers = [_WorkerProcess(self, *each) for each in enumerate(worker_partitions(settings), 1)]

    @property
    def states(self) -> list[ProcessState]:
        """The last reported state of each worker that is serving."""
        return [worker.state for worker in self._workers if worker.state is not None]

    async def configure(self, settings: Settings) -> None:
        """Send the workers new settings, and return when none of them uses the old ones."""
        self.settings = settings
        for worker in self._workers:
            worker.configure(settings)
        while any(worker.unconfirmed for worker in self._workers):
            await self.changed.wait()

    def abort(self) -> None:
        """Tell the workers to break their transfers now. For use after `stop` has begun."""
        for worker in self._workers:
            worker.stop(0)

    async def stop(self, grace_seconds: float) -> None:
        """Stop the workers, and return when all have exited. One that takes too long is killed."""
        self.stopping = True
        for worker in self._workers:
            worker.stop(grace_seconds)
        for sock in self.sockets.values() if self._workers else ():
            sock.close()
        while any(worker.running for worker in self._workers):
            await self.changed.wait()


class _WorkerProcess(ProcessProtocol):
    """The supervisor's handle on the worker for one spool partition. It lasts through restarts."""

    def __init__(self, supervisor: Supervisor, number: int, partition: str) -> None:
        self.state: ProcessState | None = None
        self.unconfirmed = 0  # Configure messages that have had no answer
        self._supervisor = supervisor
        self._clock = supervisor.runtime.clock
        self._number, self._partition = number, partition
        self._process: Any = None
        self._delay = 0.0
        self._next_start: Deadline[None] = Deadline(self._clock, lambda _: self._start())
        self._watchdog = Deadline(self._clock, self._kill)
        self._start()

    @property
    def running(self) -> bool:
        return self._process is not None

    def _start(self) -> None:
        supervisor = self._supervisor
        numbers = {role: number for number, role in enumerate(supervisor.sockets, messages.FIRST_SOCKET)}
        descriptors: dict[int, int | str] = {
            0: "w",
            1: 1 if supervisor.standard_output else "r",
            2: "r",
            messages.TO_WORKER: "w",
            messages.FROM_WORKER: "r",
        }
        descriptors |= {number: supervisor.sockets[role].fileno() for role, number in numbers.items()}
        # The worker gets this process's import path, and -P keeps the working directory out of it.
        command = [sys.executable, "-P", "-m", "xcwado.node.worker", self._partition]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(path for path in sys.path if path)}
        self._started = self._clock.seconds()
        self._receiver = messages.MessageReceiver(self._message_received)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, messages.HELD_SIGNALS)  # the child inherits this
        try:
            self._process = supervisor.runtime.reactor.spawnProcess(
                self, sys.executable, command, environment, childFDs=descriptors
            )
        except OSError as error:
            self._schedule_restart(f"could not be started: {error.strerror}")
            return
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        log.info("{partition}: started as process {pid}", partition=self._partition, pid=self._process.pid)
        self._send(
            Start(supervisor.settings, self._partition, numbers, supervisor.standard_output, self._number)
        )
        self._reset_watchdog()

    def _send(self, message: Message) -> None:
        if self._process is not None:
            self._process.writeToChild(messages.TO_WORKER, messages.frame(message))

    def configure(self, settings: Settings) -> None:
        self.unconfirmed += self.running
        self._send(Configure(settings))

    def stop(self, grace_seconds: float) -> None:
        self._next_start.close()
        if self.running:
            self._send(Stop(grace_seconds))
            self._watchdog.set(grace_seconds + _CLOSING_SECONDS, "did not stop in time")

    def _reset_watchdog(self) -> None:
        if not self._supervisor.stopping:
            self._watchdog.set(_SILENT_SECONDS, f"has not answered for {_SILENT_SECONDS} s")

    def _kill(self, why: str) -> None:
        log.error("{partition} {why}, and is killed", partition=self._partition, why=why)
        with contextlib.suppress(ProcessExitedAlready):
            self._process.signalProcess("KILL")

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        if childFD == messages.FROM_WORKER:
            self._receiver.feed(data)
        else:  # only an interpreter that fails writes here
            for line in data.decode(errors="replace").splitlines():
                log.error("{partition}: {line}", partition=self._partition, line=printable(line))

    def _message_received(self, message: Message) -> None:
        match message:
            case Status():
                self._supervisor.counts.add(message.counts)
                self.state = message.state
                self._reset_watchdog()
            case LogLine():
                log.emit(
                    LogLevel.levelWithName(message.level),
                    "{partition}: {text}",
                    partition=self._partition,
                    text=message.text,
                )
            case Configured():
                self.unconfirmed -= 1
                self._supervisor.changed.fire()

    def processEnded(self, reason: Failure) -> None:
        self._process, self.state, self.unconfirmed = None, None, 0
        if self._supervisor.stopping:
            self._watchdog.close()
        else:
            self._watchdog.clear()
            ended: Any = reason.value
            self._schedule_restart(
                f"died of signal {ended.signal}" if ended.signal else f"exited with {ended.exitCode}"
            )
        self._supervisor.changed.fire()

    def _schedule_restart(self, why: str) -> None:
        steady = self._clock.seconds() - self._started > _STEADY_SECONDS
        self._delay = 0 if steady else min(self._delay * 2 or 0.1, _MAX_DELAY_SECONDS)
        self._supervisor.restarts += 1
        log.error(
            "{partition} {why}; it is replaced in {delay:g} s",
            partition=self._partition,
            why=why,
            delay=self._delay,
        )
        self._next_start.set(self._delay, None)
