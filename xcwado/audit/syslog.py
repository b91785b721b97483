"""Audit messages as RFC 5424 syslog, with ITI-20's header, over TLS (RFC 5425) or UDP (RFC 5426)."""

import os
import re
import socket
from functools import lru_cache

from twisted.internet.error import ConnectionDone
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from xcwado.audit import dicom_xml
from xcwado.audit.events import Origin, Record
from xcwado.config.settings import Address, Limits
from xcwado.net.connect import connect, resolve
from xcwado.net.errors import LinkError
from xcwado.net.runtime import Runtime, Signal
from xcwado.net.tls import TlsContext
from xcwado.net.transport import Transport

SETTLE_SECONDS = 0.5
_MAX_DATAGRAM_BYTES = 65_000
_BURST = 16  # datagrams; about a third of what a receiver's default socket buffer holds
_BURST_SECONDS = 0.002


@lru_cache(maxsize=16)
def _header_end(origin: Origin) -> bytes:
    host = re.sub(r"[^\x21-\x7e]", "_", origin.host)[:255] or "-"
    return f" {host} xcwado {origin.pid} IHE+RFC-3881 - ".encode()


def messages(record: Record, max_bytes: int) -> list[bytes]:
    """Return the syslog messages for a record, each within `max_bytes` with its header."""
    # Facility 10 and severity 5, whatever the outcome (ITI-20 3.20.4.1.2).
    header = b"<85>1 " + dicom_xml.timestamp(record.time).encode() + _header_end(record.origin)
    return [header + message for message in dicom_xml.encode(record, max_bytes - len(header))]


class TlsLink(Protocol):
    """A RepositoryLink for syslog over TLS.

    Syslog has no acknowledgement, and a finished write proves nothing. But a receiver answers our close with
    its own (RFC 5425 4.4) only after reading all that came before; one that dies or gives up with data unread
    resets the connection. So an orderly close, begun by us, confirms the whole connection.
    """

    _connection: Transport

    def __init__(self, runtime: Runtime, address: Address, tls: TlsContext | None, limits: Limits) -> None:
        self._runtime, self._address, self._tls, self._limits = runtime, address, tls, limits
        self._changed = Signal()
        self._lost: BaseException | None = None

    async def open(self) -> None:
        self._connection = await connect(self._runtime, self._address, self._tls, self, self._limits)
        self._connection.registerProducer(self, True)

    async def send(self, records: list[Record]) -> None:
        limit = self._limits.record_bytes
        # RFC 5425 lets frames share a TLS record, but OpenHIM takes a frame only if a read ends with it.
        self._connection.write_records(
            b"%d %b" % (len(m), m) for each in records for m in messages(each, limit)
        )
        while self._connection.backlogged:
            await self._changed.wait()
        self._raise_if_lost()

    async def confirm(self) -> None:
        # The pause keeps a close of the receiver's own, or its refusal of our certificate, from crossing
        # ours and passing for the answer.
        if self._lost is None:
            await self._changed.wait_at_most(SETTLE_SECONDS, self._runtime.clock)
        self._raise_if_lost()
        self._connection.loseConnection()
        while self._lost is None:
            await self._changed.wait()
        if not isinstance(self._lost, ConnectionDone):
            self._raise_if_lost()

    def close(self) -> None:
        if self.connected:
            self._connection.abortConnection()

    def _raise_if_lost(self) -> None:
        if self._lost is not None:
            raise LinkError.of("http", self._lost)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._lost = reason.value
        self._changed.fire()

    def pauseProducing(self) -> None:
        """Do nothing: `send` checks the transport's `backlogged` instead."""

    def resumeProducing(self) -> None:
        self._changed.fire()


class UdpLink:
    """A RepositoryLink for syslog over UDP, with one datagram for each message.

    The only failure that shows is an ICMP error from the far host.
    """

    def __init__(self, runtime: Runtime, address: Address, limits: Limits) -> None:
        self._runtime, self._address, self._limits = runtime, address, limits
        self._socket: socket.socket | None = None

    async def open(self) -> None:
        found = await resolve(self._runtime, self._address, self._limits.connect_seconds)
        family, target = min(found, key=lambda candidate: candidate[0] != socket.AF_INET)
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.connect(target)

    async def send(self, records: list[Record]) -> None:
        assert self._socket is not None
        limit = min(self._limits.record_bytes, _MAX_DATAGRAM_BYTES)
        for number, message in enumerate((m for record in records for m in messages(record, limit)), 1):
            if number % _BURST == 0:
                await self._runtime.sleep(_BURST_SECONDS)
            while True:
                try:
                    self._socket.send(message)
                    break
                except BlockingIOError:
                    await self._runtime.sleep(_BURST_SECONDS)

    async def confirm(self) -> None:
        assert self._socket is not None
        await self._runtime.sleep(SETTLE_SECONDS)
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
