"""Listening sockets."""

import errno
import socket
from collections.abc import Callable

from twisted.internet.interfaces import IReadDescriptor
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from xcwado.config.settings import Address
from xcwado.net.runtime import Deadline, Runtime
from xcwado.refusal import StartError

_BACKLOG = 4096
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)

log = Logger("xcwado")


def bind(address: Address, purpose: str) -> socket.socket:
    """A listening socket, or a StartError that names `purpose`."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind((address.host, address.port))
        sock.listen(_BACKLOG)
    except OSError as error:
        sock.close()
        raise StartError(f"{purpose}: cannot listen on {address}: {error.strerror}") from None
    return sock


def bound_address(sock: socket.socket) -> Address:
    return Address(*sock.getsockname()[:2])


@implementer(IReadDescriptor)
class Acceptor:
    """Hands each new connection of a listening socket to `accepted`, until closed."""

    def __init__(
        self, runtime: Runtime, sock: socket.socket, accepted: Callable[[socket.socket, Address], None]
    ) -> None:
        sock.setblocking(False)
        self._reactor = runtime.reactor
        self._socket = sock
        self._fileno = sock.fileno()
        self._accepted = accepted
        self._retry: Deadline[None] = Deadline(runtime.clock, lambda _: self._reactor.addReader(self))
        self._reactor.addReader(self)

    def doRead(self) -> None:
        # One at a time: where processes share the socket, the least busy then takes the most.
        try:
            sock, remote = self._socket.accept()
        except OSError as error:
            if error.errno in _OUT_OF_RESOURCES:
                log.error("cannot accept connections for now: {why}", why=error.strerror)
                self._reactor.removeReader(self)
                self._retry.set(1, None)
            return
        try:
            self._accepted(sock, Address(remote[0].removeprefix("::ffff:"), remote[1]))
        except OSError:  # gone already
            sock.close()
        except Exception:  # noqa: BLE001 - the reactor would answer by dropping the listener
            log.failure("a new connection could not be set up")
            sock.close()

    def close(self) -> None:
        self._retry.close()
        self._reactor.removeReader(self)
        self._reactor.callLater(0, self._socket.close)

    def connectionLost(self, reason: Failure) -> None:
        self.close()

    def fileno(self) -> int:
        return self._fileno

    def logPrefix(self) -> str:
        return "xcwado"
