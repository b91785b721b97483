"""The demo's servers: a gateway process for each community, and an audit repository in this one."""

import contextlib
import re
import socket
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from twisted.internet.protocol import Protocol

from xcwado.audit.summary import NotAuditMessage, RecordSummary, summarise
from xcwado.cli import twistd
from xcwado.cli.common import CommandError
from xcwado.cli.demo.scenario import Community
from xcwado.config.settings import Address, Limits
from xcwado.net.errors import PeerSilent, describe
from xcwado.net.runtime import Runtime
from xcwado.net.server import Acceptor
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport

_START_SECONDS = 60
_STOP_SECONDS = 15
_POLL_SECONDS = 0.05
_LENGTH = re.compile(rb"([1-9][0-9]{0,5}) ")
_LONGEST_LENGTH = 7


@dataclass(frozen=True)
class GatewayProcess:
    """One community's gateway, running under twistd as a child process."""

    community: Community
    process: "subprocess.Popen[bytes]"
    log_file: Path

    def is_listening(self) -> bool:
        """Whether its log announces a listener. Blocking. Raises CommandError if the process has ended."""
        status = self.process.poll()
        log = self.log_file.read_text(encoding="utf-8", errors="replace")
        if status is not None:
            last_line = log.strip().rpartition("\n")[2]
            how = f"was ended by signal {-status}" if status < 0 else f"exited ({status}): {last_line}"
            raise CommandError(f"{self.community.name}'s gateway {how}")
        return bool(twistd.listening(log))


@contextlib.contextmanager
def launch_gateway(community: Community, configuration: Path, log_file: Path) -> Iterator[GatewayProcess]:
    """Start a gateway, and kill it on exit if it is still running. Call this before the reactor runs."""
    command = [*twistd.ending_with_parent("TERM"), *twistd.command(configuration, *twistd.FOREGROUND)]
    with log_file.open("wb") as log:
        # In its own session, so that Ctrl-C reaches only the demo, which then stops it in good order.
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield GatewayProcess(community, process, log_file)
    finally:
        process.kill()
        process.wait()


async def until_listening(runtime: Runtime, gateways: Sequence[GatewayProcess]) -> None:
    """Wait until every gateway listens. Raises CommandError if one ends or takes too long."""
    deadline = runtime.clock.seconds() + _START_SECONDS
    for gateway in gateways:
        while not await runtime.in_thread(gateway.is_listening):
            if runtime.clock.seconds() > deadline:
                raise CommandError(f"{gateway.community.name}'s gateway did not start in {_START_SECONDS} s")
            await runtime.sleep(_POLL_SECONDS)


async def check_running(runtime: Runtime, gateways: Sequence[GatewayProcess]) -> None:
    """Raise CommandError if any gateway has ended."""
    for gateway in gateways:
        if gateway.process.poll() is not None:
            await runtime.in_thread(gateway.is_listening)


async def stop_gateways(runtime: Runtime, gateways: Sequence[GatewayProcess]) -> None:
    """Send SIGTERM, and wait a limited time for the gateways to deliver their last records and exit."""
    for gateway in gateways:
        gateway.process.terminate()
    deadline = runtime.clock.seconds() + _STOP_SECONDS
    while any(gateway.process.poll() is None for gateway in gateways) and runtime.clock.seconds() < deadline:
        await runtime.sleep(_POLL_SECONDS)


class _FrameReader(Protocol):
    """A reader of the octet-counted frames of RFC 5425, which drops a sender whose framing is wrong."""

    def __init__(self, link: Transport, received: Callable[[bytes], None]) -> None:
        self._link = link
        self._received = received
        self._buffer = bytearray()

    def dataReceived(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while length := _LENGTH.match(buffer):
            end = length.end() + int(length[1])
            if len(buffer) < end:
                return
            self._received(bytes(buffer[length.end() : end]))
            del buffer[:end]
        if len(buffer) >= _LONGEST_LENGTH:
            self._link.abortConnection()


class AuditReceiver:
    """An audit repository that takes syslog over mutual TLS (RFC 5425).

    It accepts connections on `sock` until `close`. Messages wait in memory until `take` is called.
    """

    def __init__(self, runtime: Runtime, sock: socket.socket, tls: TlsContext, file: Path) -> None:
        self._runtime, self._tls, self._file = runtime, tls, file
        self._arrived: list[bytes] = []
        self._refusals: list[RecordSummary] = []
        self._acceptor = Acceptor(runtime, sock, self._accepted)

    def _accepted(self, sock: socket.socket, remote: Address) -> None:
        limits = Limits()
        link = Transport(self._runtime, sock, remote, self._tls.accept(), limits.stalled_reader_seconds)
        link.start(_FrameReader(link, self._arrived.append), limits.connect_seconds, self._handshake_ended)

    def _handshake_ended(self, failure: Exception | None) -> None:
        if failure is not None and not isinstance(failure, PeerSilent):
            why = f"the audit receiver refused a sender: {describe(failure)}"
            self._refusals.append(RecordSummary(event="refused", description=why))

    async def take(self) -> list[RecordSummary]:
        """Append the new messages to the file, and return their summaries.

        A sender that was refused, or a message that cannot be parsed, gets a summary that says so.
        """
        messages, self._arrived[:] = list(self._arrived), []
        refusals, self._refusals = self._refusals, []
        if messages:
            await self._runtime.in_thread(partial(self._store, messages))
        return [*map(_read, messages), *refusals]

    def _store(self, messages: list[bytes]) -> None:
        with self._file.open("ab") as file:
            file.writelines(message.replace(b"\n", b" ") + b"\n" for message in messages)

    def close(self) -> None:
        self._acceptor.close()


def _read(message: bytes) -> RecordSummary:
    try:
        return summarise(message)
    except NotAuditMessage as error:
        return RecordSummary(event="unreadable", description=str(error))
