"""The demo's audit repository: syslog over mutual TLS (RFC 5425)."""

import re
import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path

from twisted.internet.protocol import Protocol

from xcwado.audit.summary import NotAuditMessage, RecordSummary, summarise
from xcwado.config.settings import Address, Limits
from xcwado.net.listener import Acceptor
from xcwado.net.runtime import Runtime
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Silent, Transport, describe

_LENGTH = re.compile(rb"([1-9][0-9]{0,5}) ")
_LONGEST_LENGTH = 7


class _Frames(Protocol):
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


class Receiver:
    def __init__(self, runtime: Runtime, sock: socket.socket, tls: TlsContext, file: Path) -> None:
        self._runtime, self._tls, self._file = runtime, tls, file
        self._arrived: list[bytes] = []
        self._complaints: list[RecordSummary] = []
        self._acceptor = Acceptor(runtime, sock, self._accepted)

    def _accepted(self, sock: socket.socket, remote: Address) -> None:
        limits = Limits()
        link = Transport(self._runtime, sock, remote, self._tls.accept(), limits.stalled_reader_seconds)
        link.start(_Frames(link, self._arrived.append), limits.connect_seconds, self._settled)

    def _settled(self, failure: Exception | None) -> None:
        if failure is not None and not isinstance(failure, Silent):
            why = f"the audit receiver refused a sender: {describe(failure)}"
            self._complaints.append(RecordSummary(event="refused", description=why))

    async def take(self) -> list[RecordSummary]:
        """What has arrived since the last call, which is now in the file too."""
        messages, self._arrived[:] = list(self._arrived), []
        complaints, self._complaints = self._complaints, []
        if messages:
            await self._runtime.in_thread(partial(self._store, messages))
        return [*map(_read, messages), *complaints]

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
