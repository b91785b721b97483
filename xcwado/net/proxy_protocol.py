"""HAProxy's PROXY protocol, versions 1 and 2: a load balancer says who the caller really is."""

import ipaddress
import re
import socket
from collections.abc import Callable
from typing import NamedTuple

from twisted.internet.interfaces import IReadDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address
from xcwado.net.errors import PeerSilent, PeerStalled
from xcwado.net.runtime import Deadline, Runtime
from xcwado.net.transport import SocketDescriptor

_V1 = b"PROXY "
_V1_MAX = 107
_V1_LINE = re.compile(
    rb"PROXY (?:UNKNOWN.*|TCP[46] ([0-9A-Fa-f:.]+) [0-9A-Fa-f:.]+ ([0-9]{1,5}) [0-9]{1,5})\r\n"
)
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_V2_MAX = 4096
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
_V2_ADDRESS_BYTES = {0x11: 4, 0x21: 16}  # TCP over IPv4, and over IPv6


class BadProxyHeader(Exception):
    """The error for a load balancer's connection that does not begin with a valid PROXY header."""

    def __init__(self) -> None:
        super().__init__("it is listed under proxy_protocol, but sent no valid PROXY header")


class ProxyHeader(NamedTuple):
    """A parsed PROXY header."""

    size: int  # in bytes
    caller: Address | None  # None: the balancer speaks for itself, as in a health check


def parse(data: bytes) -> ProxyHeader | None:
    """Parse the header at the start of `data`, or return None if more is needed. Raises BadProxyHeader."""
    if _V2.startswith(data[: len(_V2)]):
        return _parse_v2(data)
    if not _V1.startswith(data[: len(_V1)]):
        raise BadProxyHeader
    size = data.find(b"\n", 0, _V1_MAX) + 1
    if not size and len(data) < _V1_MAX:
        return None
    line = _V1_LINE.fullmatch(data[:size])
    if line is None:
        raise BadProxyHeader
    return ProxyHeader(size, _address(line[1].decode(), int(line[2])) if line[1] else None)


def _parse_v2(data: bytes) -> ProxyHeader | None:
    if len(data) < 16:
        return None
    command, size = data[12], 16 + int.from_bytes(data[14:16])
    width = _V2_ADDRESS_BYTES.get(data[13], 0) if command == _V2_PROXY else 0
    if command not in (_V2_LOCAL, _V2_PROXY) or size > _V2_MAX or (width and size < 16 + 2 * width + 4):
        raise BadProxyHeader
    if len(data) < size:
        return None
    port = int.from_bytes(data[16 + 2 * width : 18 + 2 * width])
    return ProxyHeader(size, _address(data[16 : 16 + width], port) if width else None)


def _address(host: str | bytes, port: int) -> Address:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        raise BadProxyHeader from None
    if port > 65535:
        raise BadProxyHeader
    return Address(str(getattr(address, "ipv4_mapped", None) or address), port)


@implementer(IReadDescriptor)
class ProxyHeaderReader(SocketDescriptor):
    """A reader that takes the PROXY header off a new socket, and leaves every later byte for TLS.

    `done` is called once, within `seconds`, with this reader and the header or the error. After an error the
    socket is closed.
    """

    def __init__(
        self,
        runtime: Runtime,
        sock: socket.socket,
        seconds: float,
        done: Callable[["ProxyHeaderReader", ProxyHeader | Exception], None],
    ) -> None:
        super().__init__(runtime, sock)
        self._done = done
        self._taken = b""
        self._deadline: Deadline[Exception] = Deadline(runtime.clock, self._end)
        self._deadline.set(seconds, PeerStalled(f"it sent no PROXY header within {seconds:g} s"))
        self._reactor.addReader(self)

    def doRead(self) -> None:
        try:
            ahead = self._socket.recv(_V2_MAX, socket.MSG_PEEK)
            if not ahead:
                raise ConnectionResetError
            header = parse(self._taken + ahead)
            self._taken += self._socket.recv(header.size - len(self._taken) if header else len(ahead))
        except BlockingIOError:
            return
        except OSError:
            self.abort()
        except BadProxyHeader as error:
            self._end(error)
        else:
            if header is not None:
                self._end(header)

    def abort(self) -> None:
        self._end(PeerSilent())

    def _end(self, result: ProxyHeader | Exception) -> None:
        self._deadline.close()
        self._reactor.removeReader(self)
        if isinstance(result, Exception):
            self._close_socket()
        self._done(self, result)

    def connectionLost(self, reason: Failure) -> None:
        self.abort()
